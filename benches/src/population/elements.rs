//! FHIR's data types as JSON.

use serde_json::{Number, Value, json};

/// A code and its display text.
pub type Term = (&'static str, &'static str);

pub const LOINC: &str = "http://loinc.org";
pub const SNOMED: &str = "http://snomed.info/sct";

pub fn hl7_system(name: &str) -> String {
    format!("http://terminology.hl7.org/CodeSystem/{name}")
}

pub fn concept(system: &str, (code, display): Term) -> Value {
    json!({"coding": [{"system": system, "code": code, "display": display}], "text": display})
}

pub fn hl7_concept(system: &str, code: &str) -> Value {
    json!({"coding": [{"system": hl7_system(system), "code": code}]})
}

pub fn quantity(value: f64, decimals: usize, unit: &str) -> Value {
    let value: Number = format!("{value:.decimals$}").parse().expect("a finite number");
    json!({"value": value, "unit": unit, "system": "http://unitsofmeasure.org", "code": unit})
}

pub fn reference(resource: &Value) -> Value {
    let [resource_type, id] = ["resourceType", "id"].map(|key| resource[key].as_str().unwrap_or_default());
    json!({"reference": format!("{resource_type}/{id}")})
}

/// HL7's label for test data.
pub fn test_data_label() -> Value {
    json!({"security": [{"system": hl7_system("v3-ActReason"), "code": "HTEST"}]})
}
