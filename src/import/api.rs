//! The SQL functions that load many resources.

use std::path::Path;

use fhir_core::Result;
use fhir_core::jsonb::Jsonb;
use serde_json::json;

use super::batch;
use crate::import;
use crate::pg::call::{Call, Returned, export};
use crate::pg::datum::Value;
use crate::store::Store;
use crate::write::tables;

export! { fn fhir_import(call) {
    returns_json(call, json!(import::from_bytes(&*Store::current()?, call.argument(0)?, call.argument(1)?)?))
}}

export! { fn fhir_import_file(call) {
    let path = Path::new(call.argument::<&str>(0)?);
    returns_json(call, json!(import::from_path(&*Store::current()?, path, call.argument(1)?)?))
}}

export! { fn fhir_internal_import_begin(call) {
    let store = Store::current()?;
    store.require_write()?;
    call.returns(Value::Text(store.definitions().version()))
}}

export! { fn fhir_internal_import_batch(call) {
    returns_json(call, json!(batch::write(&*Store::current()?, call.argument(0)?, call.argument(1)?)?))
}}

export! { fn fhir_internal_import_resolve(call) {
    returns_json(call, json!(batch::resolve(&*Store::current()?, call.argument(0)?)?))
}}

export! { fn fhir_internal_import_finish(call) {
    let store = Store::current()?;
    store.require_write()?;
    tables::merge_pending(&store)?;
    call.returns_nothing()
}}

fn returns_json(call: Call, value: serde_json::Value) -> Result<Returned> {
    call.returns(Value::Jsonb(Jsonb::parse(value.to_string().as_bytes())?.as_bytes()))
}
