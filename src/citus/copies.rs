//! The registry and the terminology, of which every node has a copy in a reference table.
//!
//! A transaction updates the copies as it commits, after it has locked its resources, so that waiting for a copy cannot
//! deadlock. No snapshot spans the nodes, so a reader first checks that a copy is the version that it needs.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use fhir_core::Result;
use fhir_core::registry::Registry;
use fhir_core::rest::Name;
use pgrx::pg_sys::Oid;

use super::call::Cluster;
use super::{layout, terminology};
use crate::pg::datum::{Row, Value};
use crate::pg::sql::{self, Access, Flow, OnRow};
use crate::pg::{catalog, lock, scope};
use crate::store::Store;

pub const TABLES: [&str; 2] = ["node_registry", "node_terminology"];

/// What may have changed in one store.
#[derive(Default)]
struct Stale {
    has_registry: bool,
    terminology: BTreeSet<Name>,
}

thread_local! {
    /// Sorted by schema, so that all transactions lock the copies in the same order.
    static STALE: RefCell<BTreeMap<u32, Stale>> = RefCell::default();
}

fn note(store: &Store, change: impl FnOnce(&mut Stale)) {
    if Cluster::of(store).is_some() {
        STALE.with_borrow_mut(|stale| change(stale.entry(store.schema.to_u32()).or_default()));
    }
}

pub fn note_registry(store: &Store) {
    note(store, |stale| stale.has_registry = true);
}

pub fn note_terminology(store: &Store, names: Vec<Name>) {
    if !names.is_empty() {
        note(store, |stale| stale.terminology.extend(names));
    }
}

pub fn note_all(store: &Store) -> Result<()> {
    if Cluster::of(store).is_some() {
        note_registry(store);
        note_terminology(store, terminology::all_names(store)?);
    }
    Ok(())
}

pub fn before_commit() -> Result<()> {
    for (schema, stale) in STALE.take() {
        scope::writable(|| scope::with_latest_snapshot(|| renew(schema.into(), stale)))?;
    }
    Ok(())
}

pub fn after_transaction() {
    STALE.take();
}

fn renew(schema: Oid, stale: Stale) -> Result<()> {
    const REGISTRY: &str = "
        INSERT INTO @store@.node_registry VALUES (true, $1, $2)
        ON CONFLICT (is_only) DO UPDATE SET generation = excluded.generation, entries = excluded.entries";
    // The transaction may have dropped the store, or rolled back its distribution.
    let Some(store) = Store::in_any_state(schema)? else { return Ok(()) };
    let Some(cluster) = Cluster::of(&store) else { return Ok(()) };
    if stale.has_registry {
        let entries = registry_text(&store.registry);
        change(&store, REGISTRY, &[Value::Int8(store.registry.generation), Value::Text(&entries)])?;
    }
    terminology::renew(cluster, &Vec::from_iter(stale.terminology))
}

pub fn registry_text(registry: &Registry) -> String {
    serde_json::to_string(&Vec::from_iter(registry.entries())).expect("entries are plain data")
}

pub fn registry_on_node(schema: Oid, owner: Oid, generation: i64) -> Result<Option<String>> {
    let (mut text, select) = (None, "SELECT entries FROM @copy@ WHERE generation = $1");
    read(schema, owner, "node_registry", select, &[Value::Int8(generation)], &mut |row: Row| {
        text = Some(row.get::<&str>(0)?.to_owned());
        Ok(Flow::Stop)
    })?;
    Ok(text)
}

/// Writes every node's copy.
pub(super) fn change(store: &Store, template: &str, values: &[Value]) -> Result<()> {
    store.as_owner(|| sql::run_once(&store.sql(template), values, &mut |_| Ok(Flow::Continue))).map(drop)
}

/// Reads this node's copy of a table, which is `@copy@` in the statement. A node without one has no rows.
pub(super) fn read(
    schema: Oid,
    owner: Oid,
    table: &str,
    template: &str,
    values: &[Value],
    on_row: OnRow,
) -> Result<()> {
    // Citus does not know of this read, so a lock that was kept could block the transaction's own DDL.
    lock::briefly(|| {
        let Some(copy) =
            layout::local_copy(schema, table)?.filter(|copy| catalog::table_owner(*copy) == Some(owner))
        else {
            return Ok(());
        };
        let names = catalog::schema_name(schema).zip(catalog::relation_place(copy));
        let Some((schema, (_, name))) = names else { return Ok(()) };
        let text =
            template.replace("@copy@", &[schema, name].map(|name| catalog::quoted_name(&name)).join("."));
        scope::as_role(owner, || {
            scope::with_latest_snapshot(|| sql::run(&text, Access::Indexed, true, values, on_row))
        })
        .map(drop)
    })
}
