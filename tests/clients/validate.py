"""Checks each kind of response of the empty server at the URL in the first argument against fhir.resources."""

import sys
from typing import Any

import requests
from fhir.resources import construct_fhir_element
from fhir.resources.core.fhirabstractmodel import FHIRAbstractModel

# The models list only the first codes of a long value set.
OPEN_ENDED = "+"


def check_codes(model: object) -> None:
    """The models know the codes of a required binding, and leave checking them to their user."""
    if isinstance(model, list):
        for item in model:
            check_codes(item)
    elif isinstance(model, FHIRAbstractModel):
        for name, field in model.__fields__.items():
            value, codes = getattr(model, name), field.field_info.extra.get("enum_values")
            if codes and value and not any(OPEN_ENDED in code for code in codes) and name != "format":
                for code in value if isinstance(value, list) else [value]:
                    if code not in codes:
                        raise ValueError(f"{model.resource_type}.{name}: {code} is not among {codes}")
            check_codes(value)


def check_filled(value: object) -> None:
    if value in (None, "", [], {}):
        raise ValueError("FHIR's JSON has no empty values")
    for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else []:
        check_filled(item)


def validate(resource: dict[str, Any]) -> None:
    check_filled(resource)
    check_codes(construct_fhir_element(resource["resourceType"], resource))


def check(kind: str, status: int, request: str, body: object = None, **headers: str) -> Any:
    method, path = request.split(" ")
    response = requests.request(method, f"{sys.argv[1]}/{path}", json=body, headers=headers, timeout=60)
    print(request, response.status_code, response.text[:2000])
    resource = response.json()
    assert (resource["resourceType"], response.status_code) == (kind, status)
    validate(resource)
    return resource


def put(resource: dict[str, Any]) -> dict[str, Any]:
    url = f"{resource['resourceType']}/{resource['id']}"
    return {"resource": resource, "request": {"method": "PUT", "url": url}}


def ask(method: str, url: str) -> dict[str, Any]:
    return {"request": {"method": method, "url": url}}


def bundle(kind: str, *entries: dict[str, Any]) -> dict[str, Any]:
    return {"resourceType": "Bundle", "type": kind, "entry": entries}


invalid: list[dict[str, Any]] = [
    {},
    {"type": "pile"},
    {"type": "batch", "size": 1},
    {"type": "batch", "link": []},
]
for members in invalid:
    try:
        validate({"resourceType": "Bundle", **members})
    except ValueError:
        continue
    sys.exit(f"the check lets {members} through")

check("CapabilityStatement", 200, "GET metadata")

patients = [put({"resourceType": "Patient", "id": name, "active": True}) for name in "abc"]
pulse = {"id": "o", "status": "final", "code": {"text": "pulse"}, "subject": {"reference": "Patient/a"}}
hook = {"id": "s", "status": "requested", "reason": "test", "criteria": "Encounter?status=finished"}
channel = {"type": "rest-hook", "endpoint": "https://hooks.example/"}
observation = put({"resourceType": "Observation", **pulse})
check("Bundle", 200, "POST ", bundle("transaction", *patients, observation))
for wanted in ["minimal", "representation", "OperationOutcome"]:
    entries = [
        patients[0],
        ask("GET", "Patient?active=true"),
        ask("GET", "Patient/x"),
        ask("DELETE", "Patient/c"),
    ]
    check("Bundle", 200, "POST ", bundle("batch", *entries), Prefer=f"return={wanted}")

for path in [
    "Patient?_count=1&_total=accurate",
    "Patient?name=nobody",
    "Patient?_summary=count",
    "Patient?_elements=active",
    "Observation?_include=Observation:patient",
    "Patient/a/Observation",
    "?_type=Patient,Observation",
    "Patient/a/$everything",
    "Patient/c/_history",
    "Patient/_history?_count=1",
    "_history",
    "$reindex",
]:
    check("Bundle", 200, f"GET {path}")
check("Bundle", 200, "GET Patient?unknown=1", Prefer="handling=lenient")
check("Subscription", 201, "PUT Subscription/s", {"resourceType": "Subscription", **hook, "channel": channel})
check("Bundle", 200, "GET Subscription/s/$status")
check("Bundle", 200, "GET Subscription/s/$events")
check("Parameters", 202, "POST $reindex", {"resourceType": "Parameters"})
check("Bundle", 200, "GET $reindex")

check("OperationOutcome", 200, "PUT Patient/a", patients[0]["resource"], Prefer="return=OperationOutcome")
check("OperationOutcome", 400, "GET Patient?birthdate=soon")
check("OperationOutcome", 400, "POST ", bundle("transaction", ask("GET", "Patient?unknown=1")))
check("OperationOutcome", 403, "GET Patient", Origin="https://other.example")
check("OperationOutcome", 404, "GET Patient/x")
check("OperationOutcome", 405, "DELETE metadata")
check("OperationOutcome", 406, "GET Patient?_format=xml")
check("OperationOutcome", 410, "GET Patient/c")
check("OperationOutcome", 412, "PUT Patient/a", patients[0]["resource"], **{"If-Match": 'W/"9"'})
check("OperationOutcome", 415, "POST Patient", {}, **{"Content-Encoding": "br"})
