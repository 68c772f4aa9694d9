//! The SQL functions `fhir_check` and `fhir_repair`.

use super::Finding;
use crate::pg::call::{Rows, export};
use crate::pg::datum::Value;
use crate::repair;

fn push(rows: &mut Rows, finding: &Finding) {
    rows.push([
        Value::text_or_null(finding.resource_type.as_deref()),
        Value::text_or_null(finding.id.as_deref()),
        finding.version.map_or(Value::NO_INT4, Value::Int4),
        Value::Text(&finding.text),
    ]);
}

export! { fn fhir_check(call) {
    call.returns_rows(|rows| repair::check(&mut |finding| push(rows, &finding)))
}}

export! { fn fhir_repair(call) {
    call.returns_rows(|rows| repair::repair(&mut |finding| push(rows, &finding)))
}}
