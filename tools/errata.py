"""Corrections to HL7's definitions, where a search parameter cannot work as it was published."""

from typing import Any

Json = dict[str, Any]


def correct(release: str, parameters: dict[str, Json]) -> None:
    """`parameters` are by id."""
    # Each component has the other's expression. The order stays: the target, then the relation.
    target, relation = parameters["DocumentReference-relationship"]["component"]
    target["expression"], relation["expression"] = "target", "code"
    value = parameters["Observation-code-value-date"]["component"][1]
    value["expression"] = value["expression"].replace("DateTime", "dateTime")
    if release == "R4B":
        parameters["Ingredient-manufacturer"]["expression"] = "Ingredient.manufacturer.manufacturer"
    if release == "R5":
        correct_r5(parameters)


R5_EXPRESSIONS = {
    # These were published without one.
    "ImagingStudy-reason": "ImagingStudy.reason.concept",
    "Medication-form": "Medication.doseForm",
    "MedicationKnowledge-packaging-cost": "MedicationKnowledge.packaging.cost.cost.ofType(Money)",
    "MedicationKnowledge-packaging-cost-concept": "MedicationKnowledge.packaging.cost.cost.ofType(CodeableConcept)",
    # As in R4, the target chooses the type. Only a whole resource of any type is indexed as a reference.
    "Bundle-composition": "Bundle.entry[0].resource",
    "Bundle-message": "Bundle.entry[0].resource",
    # These name an element or a type that R5 does not have there.
    "Device-code-value-concept": "Device.conformsTo",
    "Device-serial-number": "Device.serialNumber | Device.identifier.where(type.coding.exists(code = 'SNO')).value",
    "Observation-value-markdown": "Observation.value.ofType(string) | Observation.value.ofType(CodeableConcept).text",
    # No Observation can hold a canonical, so these are known and match nothing.
    "Observation-value-canonical": "Observation.value.ofType(string).where(false)",
    "Observation-component-value-canonical": "Observation.component.value.ofType(string).where(false)",
}

# The search type and the expression of each component. Most name a parameter that was never published.
R5_COMPONENTS = {
    "Composition-section-code-text": [("token", "code"), ("narrative", "text")],
    "Device-code-value-concept": [("token", "specification"), ("string", "version")],
    "DeviceDefinition-specification-version": [("token", "specification"), ("string", "version")],
    "Encounter-location-period": [("reference", "location"), ("date", "period")],
    "Ingredient-strength-concentration-ratio": [("quantity", "numerator"), ("quantity", "denominator")],
    "Ingredient-strength-presentation-ratio": [("quantity", "numerator"), ("quantity", "denominator")],
    "Observation-code-value-string": [("token", "code"), ("string", "value.ofType(string)")],
    "ResearchStudy-progress-status-state-actual": [("token", "state"), ("token", "actual")],
    "ResearchStudy-progress-status-state-period": [("token", "state"), ("date", "period")],
    "ResearchStudy-progress-status-state-period-actual": [
        ("token", "state"),
        ("date", "period"),
        ("token", "actual"),
    ],
    "TestScript-scope-artifact-conformance": [("reference", "artifact"), ("token", "conformance")],
    "TestScript-scope-artifact-phase": [("reference", "artifact"), ("token", "phase")],
}


def correct_r5(parameters: dict[str, Json]) -> None:
    for name, expression in R5_EXPRESSIONS.items():
        parameters[name]["expression"] = expression
    for name, components in R5_COMPONENTS.items():
        for component, (kind, expression) in zip(parameters[name]["component"], components, strict=True):
            component |= {"type": kind, "expression": expression}
    # Without its type, Appointment's arm would count for every base. CareTeam's is missing.
    date = parameters["clinical-date"]
    date["expression"] = date["expression"].replace(
        "(start | requestedPeriod.start)", "(Appointment.start | Appointment.requestedPeriod.start)"
    )
    date["expression"] += " | CareTeam.participant.coverage"
    # It has no such element.
    parameters["MetadataResource-topic"]["base"].remove("EvidenceVariable")
