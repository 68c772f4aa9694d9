//! Finding the registry of search parameters that a snapshot sees.
//!
//! The table `parameter` holds the truth, and the one row of `registry` names its contents by a generation. A
//! reader takes that number under its own snapshot, and finds the contents in its own memory, in shared memory
//! or in the table. So commits, rollbacks and replay on a standby need no callback.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use fhir_core::registry::{Entry, Registry};
use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::Oid;

use super::{Store, shared_registry};
use crate::counters::Counter;
use crate::counters::figures::Figures;
use crate::pg::scope;

/// A transaction with an old snapshot reads by one generation and writes by another.
const CACHED_GENERATIONS: usize = 3;

static SHARED_LOADS: Counter =
    Counter::new("registry_shared_loads_total", "Registries read from shared memory.");
static TABLE_LOADS: Counter = Counter::new("registry_table_loads_total", "Registries read from the tables.");

thread_local! {
    /// By store, newest first.
    static CACHED: RefCell<HashMap<Oid, Vec<Arc<Registry>>>> = RefCell::default();
    /// The stores whose registry the open transaction has changed, even if a savepoint has rolled the change back.
    static CHANGED: RefCell<Vec<Oid>> = RefCell::default();
}

impl Store {
    /// The registry that the active snapshot sees.
    pub fn visible_registry(&self) -> Result<Arc<Registry>> {
        if !scope::has_snapshot() {
            return scope::with_new_snapshot(|| self.visible_registry());
        }
        of_generation(self, self.status()?.generation)
    }

    pub fn latest_registry(&self) -> Result<Arc<Registry>> {
        scope::with_latest_snapshot(|| self.visible_registry())
    }
}

/// The active snapshot must see that generation.
pub(super) fn of_generation(store: &Store, generation: i64) -> Result<Arc<Registry>> {
    if generation == store.registry.generation {
        return Ok(store.registry.clone());
    }
    let cached = CACHED
        .with_borrow(|cached| cached.get(&store.oid)?.iter().find(|r| r.generation == generation).cloned());
    match cached {
        Some(registry) => Ok(registry),
        None => Ok(keep(store, generation, load(store, generation)?)),
    }
}

pub fn keep(store: &Store, generation: i64, entries: Vec<Entry>) -> Arc<Registry> {
    CACHED.with_borrow_mut(|cached| {
        let cached = cached.entry(store.oid).or_default();
        let registry = Arc::new(cached.first().unwrap_or(&store.registry).with_entries(generation, entries));
        cached.truncate(CACHED_GENERATIONS - 1);
        cached.insert(0, registry.clone());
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
    let json = match shared_registry::get(store, generation) {
        Some(json) => {
            store.counters().add(&[(&SHARED_LOADS, 1)]);
            json
        }
        None => {
            let read = store
                .collect(SELECT, &[], |row| Ok((row.get(0)?, row.get::<&str>(1)?.as_bytes().to_vec())))?;
            let (serial, json) = read.into_iter().next().ok_or_else(|| damaged(&"it has no row"))?;
            store.counters().add(&[(&TABLE_LOADS, 1)]);
            if !has_uncommitted_change(store) {
                shared_registry::put(store, generation, serial, &json);
            }
            json
        }
    };
    serde_json::from_slice(&json).map_err(|cause| damaged(&cause))
}

pub fn note_change(store: &Store) {
    if !has_uncommitted_change(store) {
        CHANGED.with_borrow_mut(|changed| changed.push(store.oid));
    }
}

pub fn has_uncommitted_change(store: &Store) -> bool {
    CHANGED.with_borrow(|changed| changed.contains(&store.oid))
}

pub(super) fn forget_changes() {
    CHANGED.take();
}

/// Frees what is cached of a store that is being dropped. Should that be rolled back, it is loaded again.
pub(super) fn forget(store: Oid) {
    CACHED.with_borrow_mut(|cached| cached.remove(&store));
    shared_registry::remove(store);
}

pub(super) fn report(store: &Store, figures: &mut Figures) -> Result<()> {
    let bytes = shared_registry::size(store) as f64;
    figures.add("registry_shared_bytes", "The registry's size in shared memory.", bytes);
    figures.add_counters(&[&SHARED_LOADS, &TABLE_LOADS]);
    Ok(())
}
