//! Stores and rights.

use crate::pg::call::export;
use crate::pg::datum::Value;
use crate::store::format::{AnyStore, FORMAT_VERSION};
use crate::store::{Store, create, rights};
use crate::upgrade;

export! { fn fhir_create_store(call) {
    create::create(call.argument(0)?, call.argument(1)?, call.argument(2)?)?;
    call.returns_nothing()
}}

export! { fn fhir_drop_store(call) {
    create::drop(&AnyStore::named(call.argument(0)?)?)?;
    call.returns_nothing()
}}

export! { fn fhir_upgrade(call) {
    call.returns_rows(|rows| {
        upgrade::upgrade(call.argument(0)?, &mut |name, old_format| {
            rows.push([Value::Text(name), Value::Int4(old_format), Value::Int4(FORMAT_VERSION)]);
        })
    })
}}

export! { fn fhir_grant(call) {
    rights::grant(&*Store::current()?, call.argument(0)?, call.argument(1)?)?;
    call.returns_nothing()
}}

export! { fn fhir_revoke(call) {
    rights::revoke(&*Store::current()?, call.argument(0)?)?;
    call.returns_nothing()
}}

export! { fn fhir_set_history_tablespace(call) {
    create::set_history_tablespace(&*Store::current()?, call.argument(0)?)?;
    call.returns_nothing()
}}

export! { fn fhir_set_index(call) {
    create::set_index(&*Store::current()?, call.argument(0)?, call.argument(1)?)?;
    call.returns_nothing()
}}
