//! The SQL functions that remove versions for good.

use fhir_core::Error;
use fhir_core::resource::Literal;

use crate::history::compartment::Compartment;
use crate::pg::call::export;
use crate::pg::datum::{Instant, Value};
use crate::pg::sql::{Access, Flow};
use crate::store::Store;
use crate::{erase, settings};

export! { fn fhir_delete_history(call) {
    let store = Store::current()?;
    match Literal::local(store.definitions(), call.argument(0)?, &settings::base_url())? {
        Literal { version: Some(_), .. } => {
            Err(Error::invalid("expected a reference without a version").with_hint("fhir_erase removes one old version."))
        }
        Literal { type_code, id, .. } => call.returns(Value::Int8(erase::delete_history(&store, type_code, id)? as i64)),
    }
}}

export! { fn fhir_erase(call) {
    let store = Store::current()?;
    let Literal { type_code, id, version, .. } = Literal::local(store.definitions(), call.argument(0)?, &settings::base_url())?;
    let count = match version {
        Some(text) => erase::erase_version(&store, type_code, id, text.parse().unwrap_or(0))?,
        None => erase::erase(&store, type_code, id)?,
    };
    call.returns(Value::Int8(count as i64))
}}

export! { fn fhir_purge_patient(call) {
    let store = Store::current()?;
    call.returns(Value::Int8(erase::purge(&store, &Compartment::of(&store, call.argument(0)?)?)? as i64))
}}

export! { fn fhir_erasures(call) {
    call.returns_rows(|rows| {
        let store = Store::current()?;
        store.require_admin_of_all()?;
        store.select("SELECT * FROM @store@.erasure ORDER BY erased_at", Access::InOrder, &[], &mut |row| {
            let text = |column| row.get(column).map(Value::Text);
            rows.push([Value::Instant(row.get::<Instant>(0)?.0), text(1)?, text(2)?, text(3)?, text(4)?, text(5)?, Value::Int4(row.get(6)?)]);
            Ok(Flow::Continue)
        })
    })
}}
