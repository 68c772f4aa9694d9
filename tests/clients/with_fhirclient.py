"""Uses the empty server at the URL in the first argument through fhirclient, whose models are strict."""

import sys

from fhirclient.client import FHIRClient
from fhirclient.models.bundle import Bundle
from fhirclient.models.observation import Observation
from fhirclient.models.patient import Patient

client = FHIRClient(settings={"app_id": "test", "api_base": sys.argv[1]})
client.prepare()
server = client.server
assert server.capabilityStatement.fhirVersion == "4.0.1"

ids = [Patient({"name": [{"family": "Lind"}], "birthDate": f"197{n}"}).create(server)["id"] for n in range(7)]

patient = Patient.read(ids[0], server)
patient.gender = "female"
patient.update()
assert Patient.read(ids[0], server).meta.versionId == "2"

search = Patient.where({"family": "lind", "_sort": "birthdate", "_count": "3"})
assert [len(page.entry) for page in search.perform_iter(server)] == [3, 3, 1]
assert [found.id for found in search.perform_resources_iter(server)] == ids
later = Patient.where({"birthdate": "gt1975"})
assert [found.id for found in later.perform_resources_iter(server)] == ids[6:]

urn = "urn:uuid:0b0f6c1e-5c58-4a0e-9d0c-3f1f6a3b7a11"
pulse = {"status": "final", "code": {"text": "pulse"}, "subject": {"reference": urn}}
entries = [
    {
        "fullUrl": urn,
        "resource": {"resourceType": "Patient", "name": [{"family": "Berg"}]},
        "request": {"method": "POST", "url": "Patient"},
    },
    {
        "resource": {"resourceType": "Observation", **pulse},
        "request": {"method": "POST", "url": "Observation"},
    },
]
response = Bundle(Bundle({"type": "transaction", "entry": entries}).create(server))
assert [entry.response.status[:3] for entry in response.entry] == ["201", "201"]
observation, subject = (
    Observation.where({"status": "final"}).include("subject").perform_resources_iter(server)
)
assert (observation.subject.reference, subject.name[0].family) == (f"Patient/{subject.id}", "Berg")
