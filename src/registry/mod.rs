//! Each store's registry of search parameters.
//!
//! The table `parameter` holds the truth, and the one row of `registry` names its contents by a
//! generation. A reader takes that number under its own snapshot, and finds the contents in its own memory,
//! in shared memory or in the table. So commits, rollbacks and replay need no callback.
//!
//! A writer indexes with the latest generation, which it reads after it has locked the resource's type in
//! shared mode. Whoever declares a parameter ready first makes sure that no such lock from before the
//! parameter is still held, and then that no version lacks it.

pub mod changes;
pub mod indexer;
pub mod listing;
pub mod queries;
pub mod shelf;
pub mod versions;

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use fhir_core::definitions::TypeCode;
use fhir_core::registry::{Entry, Registry, State};
use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::Oid;

use crate::pg::scope;
use crate::stats::counters::{self, Counter};
use crate::store::Store;

/// A transaction with an old snapshot reads by one generation and writes by another.
const KEPT_GENERATIONS: usize = 3;

thread_local! {
    /// By store, newest first.
    static KEPT: RefCell<HashMap<Oid, Vec<Arc<Registry>>>> = RefCell::default();
}

/// The registry that the active snapshot sees.
pub fn visible(store: &Store) -> Result<Arc<Registry>> {
    if store.shard().is_some() {
        return Ok(store.registry.clone());
    }
    if !scope::has_snapshot() {
        return scope::with_new_snapshot(|| visible(store));
    }
    of_generation(store, store.status()?.generation)
}

/// The active snapshot must see that generation.
pub fn of_generation(store: &Store, generation: i64) -> Result<Arc<Registry>> {
    if generation == store.registry.generation {
        return Ok(store.registry.clone());
    }
    let kept =
        KEPT.with_borrow(|kept| kept.get(&store.oid)?.iter().find(|r| r.generation == generation).cloned());
    match kept {
        Some(registry) => Ok(registry),
        None => Ok(keep(store, generation, load(store, generation)?)),
    }
}

pub fn latest(store: &Store) -> Result<Arc<Registry>> {
    scope::with_latest_snapshot(|| visible(store))
}

/// Whether versions that are indexed by `latest` may lack values of a type that `seen` searches by.
fn has_dropped(seen: &Registry, latest: &Registry, code: TypeCode) -> bool {
    let [seen, latest] = [seen, latest].map(|registry| registry.entries_of(code));
    let mut in_use = seen.iter().filter(|old| old.is_indexed() && old.source.is_some());
    in_use.any(|old| !latest.iter().any(|new| new.id == old.id && new.is_indexed()))
        || latest.iter().any(|new| new.state == State::Off && !seen.contains(new))
}

/// Fails if the latest versions may lack values that the store's registry searches by.
pub fn check_none_dropped(store: &Store) -> Result<()> {
    // Nobody else can commit a change then, and no job acts on this one before it is committed.
    if changes::are_open(store) {
        return Ok(());
    }
    let (seen, latest) = (&store.registry, latest(store)?);
    let mut types = store.definitions().resource_types();
    match seen.generation != latest.generation && types.any(|code| has_dropped(seen, &latest, code)) {
        true => Err(concurrent_change()),
        false => Ok(()),
    }
}

fn keep(store: &Store, generation: i64, entries: Vec<Entry>) -> Arc<Registry> {
    KEPT.with_borrow_mut(|kept| {
        let kept = kept.entry(store.oid).or_default();
        let registry = Arc::new(kept.first().unwrap_or(&store.registry).with_entries(generation, entries));
        kept.truncate(KEPT_GENERATIONS - 1);
        kept.insert(0, registry.clone());
        registry
    })
}

fn load(store: &Store, generation: i64) -> Result<Vec<Entry>> {
    const SELECT: &str = "
        SELECT changes, (SELECT coalesce(json_agg(entry ORDER BY id), '[]')::text FROM @store@.parameter)
        FROM @store@.registry";
    let damaged = |cause: &dyn std::fmt::Display| {
        Error::new(SqlState::DAMAGED, format!("the registry is damaged: {cause}"))
    };
    if generation == 0 {
        return Ok(Vec::new());
    }
    let flat = match shelf::get(store, generation) {
        Some(flat) => {
            counters::add(store, &[(Counter::LoadsFromMemory, 1)]);
            flat
        }
        None => {
            let read = store
                .collect(SELECT, &[], |row| Ok((row.get(0)?, row.get::<&str>(1)?.as_bytes().to_vec())))?;
            let (serial, flat) = read.into_iter().next().ok_or_else(|| damaged(&"it has no row"))?;
            counters::add(store, &[(Counter::LoadsFromTables, 1)]);
            if !changes::are_open(store) {
                shelf::put(store, generation, serial, &flat);
            }
            flat
        }
    };
    serde_json::from_slice(&flat).map_err(|cause| damaged(&cause))
}

fn concurrent_change() -> Error {
    let message = "could not serialize access due to a concurrent change of a search parameter";
    Error::new(SqlState::SERIALIZATION_FAILURE, message).with_hint("Run the transaction again.")
}

/// Frees what is kept of a store that is being dropped. Should that be rolled back, it is loaded again.
pub fn forget(store: Oid) {
    KEPT.with_borrow_mut(|kept| kept.remove(&store));
    shelf::remove(store);
}
