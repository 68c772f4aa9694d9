"""Uses the empty server at the URL in the first argument through fhirpy."""

import asyncio
import sys

from fhirpy import AsyncFHIRClient, SyncFHIRClient
from fhirpy.base.exceptions import OperationOutcome, ResourceNotFound

client = SyncFHIRClient(sys.argv[1])

patients = [client.resource("Patient", name=[{"family": "Lind"}], birthDate=f"197{n}") for n in range(7)]
for patient in patients:
    patient.save()
ids = [patient.id for patient in patients]

patients[0]["gender"] = "female"
patients[0].save()
patients[1].patch(active=True)
assert client.reference("Patient", ids[0]).to_resource()["meta"]["versionId"] == "2"
assert [found.id for found in client.resources("Patient").search(active=True).fetch()] == [ids[1]]

search = client.resources("Patient").search(family="lind").sort("birthdate").limit(3)
assert [found.id for found in search.fetch()] == ids[:3]
assert [found.id for found in search.fetch_all()] == ids
assert search.search(birthdate__ge="1975").count() == 2
found, is_new = client.resources("Patient").search(birthdate="1972").get_or_create(client.resource("Patient"))
assert (found.id, is_new) == (ids[2], False)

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
response = client.resource("Bundle", type="transaction", entry=entries).create()
assert [entry["response"]["status"][:3] for entry in response["entry"]] == ["201", "201"]
assert client.resources("Observation").get()["subject"].to_resource()["name"][0]["family"] == "Berg"

gone = client.resource("Patient").save()
gone.delete()
for action, error in [
    (gone.refresh, ResourceNotFound),
    (search.search(birthdate="x").fetch, OperationOutcome),
]:
    try:
        action()
    except error:
        continue
    sys.exit(f"expected {error}")

paged = AsyncFHIRClient(sys.argv[1]).resources("Patient").search(family="lind").sort("birthdate").limit(2)
assert [found.id for found in asyncio.run(paged.fetch_all())] == ids
