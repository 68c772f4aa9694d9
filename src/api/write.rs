//! Writing and reading single resources.

use fhir_core::Error;
use fhir_core::resource::{Literal, Resource};

use crate::pg::call::export;
use crate::pg::datum::Value;
use crate::search::view::View;
use crate::settings;
use crate::store::conditions::{self, Preconditions};
use crate::store::{Store, write};

export! { fn fhir_create(call) {
    let (_, stored) = conditions::create(&*Store::current()?, call.json_argument(0)?, call.argument(1)?)?;
    call.returns(Value::Jsonb(stored.as_bytes()))
}}

export! { fn fhir_put(call) {
    let store = Store::current()?;
    let resource = Resource::new(store.definitions(), call.json_argument(0)?.to_jsonb()?)?;
    let (_, stored) = conditions::put(&store, &resource, &Preconditions::parse(call.argument(1)?, call.argument(2)?)?)?;
    call.returns(Value::Jsonb(stored.as_bytes()))
}}

export! { fn fhir_read(call) {
    let store = Store::current()?;
    let view = View::as_of(&store, call.argument(1)?)?;
    let Some(reference) = call.argument(0)? else { return call.returns(Value::NO_JSONB) };
    let Literal { type_code, id, version, .. } = Literal::local(store.definitions(), reference, &settings::base_url())?;
    // No version of ours has the number 0.
    let document = view.read_version(type_code, id, version.map(|text| text.parse().unwrap_or(0)))?;
    call.returns(document.as_ref().map_or(Value::NO_JSONB, |document| Value::Jsonb(document.as_bytes())))
}}

export! { fn fhir_delete(call) {
    let store = Store::current()?;
    let literal = Literal::local(store.definitions(), call.argument(0)?, &settings::base_url())?;
    if literal.version.is_some() {
        return Err(Error::invalid("a delete takes a reference without a version"));
    }
    call.returns(Value::Int8(write::delete_all(&store, &[(literal.type_code, literal.id.to_owned())])? as i64))
}}
