//! Clinics, their practitioners, and patients.

use jiff::civil::Date;
use serde_json::{Value, json};

use super::chance::Chance;
use super::elements::{hl7_concept, reference, test_data_label};
use super::vocabulary::{CITIES, FAMILY_NAMES, FEMALE_NAMES, MALE_NAMES};

/// References to an Organization and to those who work there.
pub struct Clinic {
    pub organization: Value,
    pub practitioners: Vec<Value>,
}

pub fn clinic(chance: &mut Chance, resources: &mut Vec<Value>) -> Clinic {
    let organization = json!({
        "resourceType": "Organization",
        "id": chance.id(),
        "meta": test_data_label(),
        "active": true,
        "type": [hl7_concept("organization-type", "prov")],
        "name": format!("Example Clinic {}", chance.between(1, 9999)),
        "address": [address(chance)],
    });
    let practitioners: Vec<Value> = (0..chance.between(2, 6)).map(|_| practitioner(chance)).collect();
    let clinic = Clinic {
        organization: reference(&organization),
        practitioners: practitioners.iter().map(reference).collect(),
    };
    resources.push(organization);
    resources.extend(practitioners);
    clinic
}

fn practitioner(chance: &mut Chance) -> Value {
    let (gender, name) = gender_and_name(chance);
    json!({
        "resourceType": "Practitioner",
        "id": chance.id(),
        "meta": test_data_label(),
        "active": true,
        "name": [name],
        "gender": gender,
    })
}

pub fn patient(chance: &mut Chance, number: usize, born: Date, clinic: &Clinic) -> Value {
    let (gender, name) = gender_and_name(chance);
    let mut patient = json!({
        "resourceType": "Patient",
        "id": chance.id(),
        "meta": test_data_label(),
        "identifier": [{
            "type": hl7_concept("v2-0203", "MR"),
            "system": "http://example.org/record-number",
            "value": format!("TEST-{number:07}"),
        }],
        "active": true,
        "name": [name],
        "gender": gender,
        "birthDate": born.to_string(),
        "address": [address(chance)],
        "generalPractitioner": [chance.pick(&clinic.practitioners)],
        "managingOrganization": clinic.organization,
    });
    if chance.happens(0.8) {
        patient["telecom"] = json!([{"system": "email", "value": format!("patient{number}@example.org")}]);
    }
    patient
}

/// The digits in a family name show that nobody has it, and make most names rare.
fn gender_and_name(chance: &mut Chance) -> (&'static str, Value) {
    let (gender, names) = if chance.happens(0.51) { ("female", FEMALE_NAMES) } else { ("male", MALE_NAMES) };
    let family = format!("{}{}", chance.pick(FAMILY_NAMES), chance.between(10, 99));
    (gender, json!({"use": "official", "family": family, "given": [chance.pick(names)]}))
}

fn address(chance: &mut Chance) -> Value {
    json!({
        "line": [format!("{} Example Street", chance.between(1, 999))],
        "city": chance.pick(CITIES),
        "postalCode": format!("00{:03}", chance.between(1, 400)),
    })
}
