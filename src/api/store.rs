//! Stores and rights.

use crate::pg::call::export;
use crate::store::format::AnyStore;
use crate::store::{Store, create, rights};

export! { fn fhir_create_store(call) {
    create::create(call.argument(0)?, call.argument(1)?, call.argument(2)?)?;
    call.returns_nothing()
}}

export! { fn fhir_drop_store(call) {
    create::drop(&AnyStore::named(call.argument(0)?)?)?;
    call.returns_nothing()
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
