//! `fhir_upgrade`: brings stores to this release's format, and to its rules of extraction.

use fhir_core::Result;
use fhir_core::error::quoted;

use crate::parameters::changes;
use crate::pg::call::export;
use crate::pg::datum::Value;
use crate::pg::error::warn;
use crate::pg::scope;
use crate::store::Store;
use crate::store::format::{AnyStore, FORMAT_VERSION};
use crate::workers;

/// Upgrades every store, or the one named, and passes on its name and the format that it had.
fn upgrade(name: Option<&str>, done: &mut dyn FnMut(&str, i32)) -> Result<()> {
    let stores =
        name.map_or_else(|| AnyStore::find(None), |name| AnyStore::named(name).map(|one| vec![one]))?;
    for store in &stores {
        store
            .require_owner()
            .map_err(|error| error.with_hint("Name a store of your own, as in fhir_upgrade('fhir')."))?;
        store.check_owners()?;
        if name.is_none() && store.format()?.is_none() {
            warn(&format!(
                "store {} is left as it is, since its tables have no rows yet",
                quoted(&store.name)
            ));
            continue;
        }
        let old_format = store.migrate()?;
        scope::with_new_snapshot(|| match Store::in_any_state(store.schema)? {
            Some(opened) => opened.as_owner(|| changes::upgrade(&opened)),
            None => Ok(()),
        })?;
        done(&store.name, old_format);
    }
    // Wake the workers, which have been backing off from a store that they could not open.
    workers::wake_all_at_commit();
    Ok(())
}

export! { fn fhir_upgrade(call) {
    call.returns_rows(|rows| {
        upgrade(call.argument(0)?, &mut |name, old_format| {
            rows.push([Value::Text(name), Value::Int4(old_format), Value::Int4(FORMAT_VERSION)]);
        })
    })
}}
