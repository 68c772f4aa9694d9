//! Writing and reading resources.

use fhir_core::resource::{Literal, Resource, new_id, type_of};
use fhir_core::rest::Body;
use fhir_core::rest::precondition::Preconditions;
use fhir_core::{Error, Result};

use crate::pg::call::{Call, Returned, export};
use crate::pg::datum::Value;
use crate::rest::command::{Action, Command, Subject};
use crate::rest::{self, Return};
use crate::search::reader::SnapshotReader;
use crate::settings;
use crate::store::Store;
use crate::write::conditions::Criteria;
use crate::write::{self, Existing};

/// A write without a condition needs no plan.
fn returns_put(call: Call, store: &Store, resource: &Resource) -> Result<Returned> {
    call.returns(Value::Jsonb(write::put(store, resource, Existing::Replace)?.1.as_bytes()))
}

fn returns_stored(call: Call, store: &Store, command: &Command) -> Result<Returned> {
    match rest::write_one(store, command, Return::Representation)?.body {
        Body::Resource(stored) => call.returns(Value::Jsonb(stored.as_bytes())),
        _ => call.returns(Value::NO_JSONB),
    }
}

fn returns_deleted(call: Call, store: &Store, command: &Command) -> Result<Returned> {
    store.require_write()?;
    call.returns(Value::Int8(rest::write_one(store, command, Return::Minimal)?.deleted as i64))
}

export! { fn fhir_create(call) {
    let (store, document) = (Store::current()?, call.json_argument(0)?);
    match call.argument(1)? {
        None => returns_put(call, &store, &Resource::with_id(store.definitions(), document, &new_id())?),
        if_none_exist => returns_stored(call, &store, &Command::create(&store, document, if_none_exist)?),
    }
}}

export! { fn fhir_put(call) {
    let store = Store::current()?;
    let document = call.json_argument(0)?;
    fhir_core::resource::check_size(document)?;
    let resource = Resource::new(store.definitions(), document.to_jsonb()?)?;
    let preconditions = Preconditions::parse(call.argument(1)?, call.argument(2)?)?;
    if preconditions.is_empty() {
        return returns_put(call, &store, &resource);
    }
    let action = Action::Update(resource.type_code, resource.document.root());
    let subject = Subject::Named((resource.type_code, resource.id.clone()));
    returns_stored(call, &store, &Command::new(action, subject, preconditions))
}}

export! { fn fhir_put_where(call) {
    let (store, document) = (Store::current()?, call.json_argument(0)?);
    let code = type_of(store.definitions(), document)?;
    let subject = Subject::Matching(Criteria::of_type(&store, code, call.argument(1)?)?);
    let preconditions = Preconditions::parse(call.argument(2)?, None)?;
    returns_stored(call, &store, &Command::new(Action::Update(code, document), subject, preconditions))
}}

export! { fn fhir_read(call) {
    let store = Store::current()?;
    let reader = SnapshotReader::as_of(&store, call.argument(1)?)?;
    let Some(reference) = call.argument(0)? else { return call.returns(Value::NO_JSONB) };
    let Literal { type_code, id, version, .. } = Literal::local(store.definitions(), reference, &settings::base_url())?;
    // No version of ours has the number 0.
    let document = reader.read_version(type_code, id, version.map(|text| text.parse().unwrap_or(0)))?;
    call.returns(document.as_ref().map_or(Value::NO_JSONB, |document| Value::Jsonb(document.as_bytes())))
}}

export! { fn fhir_delete(call) {
    let store = Store::current()?;
    let literal = Literal::local(store.definitions(), call.argument(0)?, &settings::base_url())?;
    if literal.version.is_some() {
        return Err(Error::invalid("a delete takes a reference without a version").with_hint("Give the version as if_match."));
    }
    let subject = Subject::Named((literal.type_code, literal.id.to_owned()));
    let preconditions = Preconditions::parse(call.argument(1)?, None)?;
    returns_deleted(call, &store, &Command::new(Action::Delete { allow_multiple: false }, subject, preconditions))
}}

export! { fn fhir_delete_where(call) {
    let store = Store::current()?;
    let subject = Subject::Matching(Criteria::parse(&store, call.argument(0)?)?);
    let action = Action::Delete { allow_multiple: call.argument(1)? };
    returns_deleted(call, &store, &Command::new(action, subject, Preconditions::default()))
}}

export! { fn fhir_transaction(call) {
    let response = rest::bundle::process(&*Store::current()?, call.json_argument(0)?, Return::Minimal)?;
    call.returns(Value::Jsonb(response.as_bytes()))
}}
