//! The FHIRPath engine.

mod branches;
mod checking;
mod evaluation;
mod examples;
mod functions;
mod limits;
mod oracle;
mod random;

use std::path::{Path, PathBuf};
use std::process::Command;

use fhir_core::Result;
use fhir_core::definitions::Definitions;
use fhir_core::fhirpath::selection::{Branch, Selection};
use fhir_core::fhirpath::{AnyResource, Context, Dialect, Purpose};
use fhir_core::jsonb::{Json, Jsonb};

const PATIENT: &str = r##"{"resourceType":"Patient","id":"p","active":true,"gender":"male","birthDate":"1974-12-25",
    "_birthDate":{"extension":[{"url":"time","valueDateTime":"1974-12-25T14:35:45.12345Z"}]},
    "_deceasedBoolean":{"extension":[{"url":"absent","valueCode":"unknown"}]},"multipleBirthInteger":2,
    "name":[{"use":"official","family":"Chalmers","given":["Peter","James"]},
        {"use":"usual","given":["Jim",null],"_given":[{"id":"g"},{"extension":[{"url":"u","valueTime":"10:30:00"}]}]}],
    "contained":[{"resourceType":"Organization","id":"o","name":"Acme"}],"managingOrganization":{"reference":"#o"},
    "generalPractitioner":[{"reference":"Practitioner/1"},{"reference":"Organization/2"}]}"##;

/// 2024-02-29T12:00:00.123456Z.
const NOW: i64 = 1_709_208_000_123_456;

fn values(dialect: Dialect, document: Json, expression: &str) -> Result<Vec<Jsonb>> {
    AnyResource::parse(Definitions::r4(), expression, Purpose::Json(dialect))?
        .with(document, |expression, items| {
            expression.evaluate_to_json(&Context { now: Some(NOW), ..Context::new(items) })
        })
}

/// The values as JSON, with spaces between them.
fn evaluate_in(dialect: Dialect, document: &str, expression: &str) -> Result<String> {
    let values = values(dialect, Jsonb::parse(document.as_bytes()).unwrap().root(), expression)?;
    Ok(values.iter().map(Jsonb::to_string).collect::<Vec<_>>().join(" "))
}

fn evaluate(document: &str, expression: &str) -> Result<String> {
    evaluate_in(Dialect::Standard, document, expression)
}

/// Each line is an expression, `=>`, and its values or `ERROR` and a SQLSTATE.
#[track_caller]
fn check_in(dialect: Dialect, document: &str, cases: &str) {
    let mut wrong = Vec::new();
    for line in cases.trim().lines() {
        let (expression, expected) = line.split_once("=>").unwrap();
        let actual = evaluate_in(dialect, document, expression);
        if actual.clone().unwrap_or_else(|error| format!("ERROR {}", error.state.0)) != expected.trim() {
            wrong.push(format!("{}, but gave {actual:?}", line.trim()));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[track_caller]
fn check(document: &str, cases: &str) {
    check_in(Dialect::Standard, document, cases);
}

/// As a search parameter is checked.
fn selection(type_name: &str, expression: &str) -> Result<Selection> {
    let definitions = Definitions::r4();
    let selection =
        Selection::compile(definitions, definitions.resource_type(type_name).unwrap(), expression)?;
    selection.expression().mistake().map(|()| selection)
}

/// None for an expression that is not plain.
fn branches(type_name: &str, expression: &str) -> Result<Option<Vec<Branch>>> {
    Ok(selection(type_name, expression)?.branches())
}

fn package(name: &str) -> PathBuf {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../scripts/hl7-package");
    let output = Command::new(script).arg(name).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).trim_end().into()
}
