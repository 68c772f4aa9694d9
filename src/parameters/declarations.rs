//! From stored SearchParameters to entries of the registry.

use std::collections::BTreeSet;

use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::{Json, Jsonb};
use fhir_core::packed::hash;
use fhir_core::registry::{Component, Declaration, built_in_component};
use fhir_core::resource::known_type;
use fhir_core::{Error, Result, SqlState};

use super::{SOURCE_TYPE, changes};
use crate::pg::datum::{Row, StoredJsonb, Value};
use crate::pg::scope;
use crate::registry::change::RegistryChange;
use crate::store::Store;
use crate::write;

/// Brings the registry in step with the SearchParameters that a statement has written or deleted.
pub(super) fn declare(store: &Store, ids: &[String]) -> Result<()> {
    const SELECT: &str =
        "SELECT resource FROM @resource@ WHERE resource_type = 'SearchParameter' AND id = $1";
    if ids.is_empty() {
        return Ok(());
    }
    let source_type = known_type(store.definitions(), SOURCE_TYPE)?;
    let located = |error: Error, id: &str| write::located(error, store, source_type, id);
    let registry = store.latest_registry()?;
    let known: BTreeSet<_> = registry.entries().filter_map(|entry| entry.source.as_ref()).collect();
    let mut declarations = Vec::new();
    for id in ids {
        let declaration = scope::with_latest_snapshot(|| {
            let copy = |row: Row| Ok(Jsonb::from_bytes(row.get::<StoredJsonb>(0)?.bytes().to_vec()));
            let Some(document) =
                store.partitions_of(&[hash::key(id)]).collect(SELECT, &[Value::Text(id)], copy)?.pop()
            else {
                return Ok(Declaration::default());
            };
            let resource = document.root();
            Declaration::read(store.definitions(), resource, &mut |url| {
                let in_use = || registry.by_url(url).find_map(|entry| entry.definition.as_ref());
                // Prefer the stored resource to the registry, which this statement may be about to change.
                Ok(component(store, resource, url)?
                    .or_else(|| in_use().map(|known| (known.search_type, known.targets.clone()))))
            })
        });
        let declaration = declaration.map_err(|error| located(error, id))?;
        if known.contains(id) || !declaration.definitions.is_empty() || !declaration.inactive_on.is_empty() {
            declarations.push((id, declaration));
        }
    }
    if declarations.is_empty() {
        return Ok(());
    }
    let mut change = RegistryChange::begin(store)?;
    // One parameter may take the code that another gives up in the same statement.
    declarations.iter().for_each(|(id, declaration)| change.entries.withdraw(id, declaration));
    for (id, declaration) in &declarations {
        change.entries.declare(id, declaration).map_err(|error| located(error, id))?;
    }
    changes::apply(change)
}

/// Reads every SearchParameter again, after writes that the triggers did not see.
pub fn declare_all(store: &Store) -> Result<()> {
    const STORED: &str = "SELECT id FROM @resource@ WHERE resource_type = $1";
    let stored = || {
        store
            .partitions()
            .collect(STORED, &[Value::Text(SOURCE_TYPE)], |row| Ok(row.get::<&str>(0)?.to_owned()))
    };
    let mut ids = scope::with_new_snapshot(stored)?;
    ids.extend(store.registry.entries().filter_map(|entry| entry.source.clone()));
    ids.sort_unstable();
    ids.dedup();
    declare(store, &ids)
}

/// Refuses a SearchParameter that is invalid by itself. A composite's components need not be stored yet.
pub(super) fn check(store: &Store, code: TypeCode, resource: Json) -> Result<()> {
    if store.type_name(code) != SOURCE_TYPE {
        return Ok(());
    }
    let undecided = Error::new(SqlState::NOT_READY, "");
    let found = Declaration::read(store.definitions(), resource, &mut |url| {
        scope::with_latest_snapshot(|| component(store, resource, url))?.map(Some).ok_or(undecided.clone())
    });
    found.map(drop).or_else(|error| if error.state == undecided.state { Ok(()) } else { Err(error) })
}

/// The built-in or stored parameter that a composite names by its URL.
fn component(store: &Store, composite: Json, url: &str) -> Result<Option<Component>> {
    const SELECT: &str = "
        SELECT resource FROM @resource@ WHERE resource_type = 'SearchParameter' AND resource ->> 'url' = $1 LIMIT 1";
    if let Some(built_in) = built_in_component(store.definitions(), composite, url) {
        return Ok(Some(built_in));
    }
    let read = |row: Row| Declaration::component(store.definitions(), row.get::<StoredJsonb>(0)?.json());
    Ok(store.partitions().collect(SELECT, &[Value::Text(url)], read)?.pop())
}
