//! One change of a registry, under the lock on its row.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::packed::hash;
use fhir_core::registry::{Entries, Entry, Registry, State};
use fhir_core::resource::new_id;
use pgrx::pg_sys::Oid;

use crate::pg::datum::Value;
use crate::store::{Store, feature, registry_cache};

/// The types of one store whose parameters the open transaction treats as indexed, until its commit checks that.
pub struct Provisional {
    pub store: Oid,
    pub schema: Oid,
    pub types: BTreeSet<TypeCode>,
}

thread_local! {
    static PROVISIONAL: RefCell<BTreeMap<u32, Provisional>> = RefCell::default();
}

pub fn take_provisional() -> impl Iterator<Item = Provisional> {
    PROVISIONAL.take().into_values()
}

/// A change in progress. It holds the lock on the registry's row, which no search takes.
pub struct RegistryChange<'s> {
    pub store: &'s Store,
    pub before: Arc<Registry>,
    pub entries: Entries,
}

impl<'s> RegistryChange<'s> {
    pub fn begin(store: &'s Store) -> Result<Self> {
        store.modify("SELECT FROM @store@.registry FOR UPDATE", &[])?;
        Self::locked(store)
    }

    /// `None` while another transaction is changing the registry.
    pub fn try_begin(store: &'s Store) -> Result<Option<Self>> {
        let is_locked = store.modify("SELECT FROM @store@.registry FOR UPDATE SKIP LOCKED", &[])? == 1;
        is_locked.then(|| Self::locked(store)).transpose()
    }

    fn locked(store: &'s Store) -> Result<Self> {
        let before = store.latest_registry()?;
        let entries = Entries { definitions: store.definitions(), list: before.entries().cloned().collect() };
        Ok(Self { store, before, entries })
    }

    /// The entries that are new or altered, and those that are gone.
    pub fn differences(&self) -> (Vec<&Entry>, Vec<&Entry>) {
        let mut gone: HashMap<_, _> = self.before.entries().map(|entry| (entry.id, entry)).collect();
        let written =
            self.entries.list.iter().filter(|entry| gone.remove(&entry.id) != Some(*entry)).collect();
        (written, gone.into_values().collect())
    }

    pub fn save(&mut self) -> Result<()> {
        const SAVE: &str = "
            WITH gone AS (DELETE FROM @store@.parameter WHERE id = ANY ($2)),
            written AS (
                INSERT INTO @store@.parameter SELECT (entry ->> 'id')::bigint, entry FROM jsonb_array_elements($3::jsonb) entry
                ON CONFLICT (id) DO UPDATE SET entry = excluded.entry)
            UPDATE @store@.registry SET generation = $1, changes = changes + 1";
        let (written, gone) = self.differences();
        if written.is_empty() && gone.is_empty() {
            return Ok(());
        }
        // The generation is random, since a counter would repeat after a rollback, or in a copy of the database.
        let generation = hash::of(new_id().as_bytes()) | 1;
        let written = serde_json::to_string(&written).expect("entries are plain data");
        let gone: Vec<_> = gone.iter().map(|entry| entry.id).collect();
        registry_cache::note_change(self.store);
        self.store.modify(SAVE, &[Value::Int8(generation), Value::Int8s(&gone), Value::Text(&written)])?;
        feature::all().for_each(|feature| (feature.after_registry_change)(self.store));
        self.before = registry_cache::keep(self.store, generation, self.entries.list.clone());
        Ok(())
    }

    /// Lets this transaction use the pending parameters of these types. Its commit checks that they are indexed.
    pub fn mark_provisional(&mut self, types: &[TypeCode]) {
        types.iter().for_each(|code| self.entries.mark_waiting(*code, State::Provisional));
        registry_cache::note_change(self.store);
        PROVISIONAL.with_borrow_mut(|stores| {
            let none =
                Provisional { store: self.store.oid, schema: self.store.schema, types: BTreeSet::new() };
            stores.entry(self.store.oid.to_u32()).or_insert(none).types.extend(types);
        });
    }

    /// For a job that has found no stale version. Returns whether that leaves nothing more to do.
    pub fn mark_indexed(mut self) -> Result<bool> {
        let types = self.before.unsettled_types();
        // Other writers cannot see an uncommitted change and may still add stale versions, so the commit must check
        // again.
        let is_deferred = registry_cache::has_uncommitted_change(self.store);
        if is_deferred {
            self.mark_provisional(&types);
        } else {
            types.iter().for_each(|code| self.entries.mark_indexed(*code));
        }
        self.save().map(|()| is_deferred || self.before.unsettled_types().is_empty())
    }
}
