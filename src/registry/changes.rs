//! Changing a registry: by a SearchParameter, by a switch, or because its versions have been indexed.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::{Json, Jsonb};
use fhir_core::packed::hash;
use fhir_core::registry::{
    Component, Declaration, EXTRACTOR_VERSION, Entries, Entry, Registry, State, built_in_component,
};
use fhir_core::resource::{known_type, new_id};
use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::Oid;

use super::indexer::type_lock;
use super::versions;
use crate::jobs;
use crate::pg::datum::{StoredJsonb, Value};
use crate::pg::{scope, transaction};
use crate::store::{Store, write};

pub const SOURCE_TYPE: &str = "SearchParameter";
const FEW_PARAMETERS: usize = 100;
/// An upgrade itself indexes a type that has up to this many current versions, and as many old ones.
const FEW_FOR_UPGRADE: usize = 2000;

/// A store whose registry the open transaction has changed, or did before a rollback to a savepoint.
struct Open {
    schema: Oid,
    /// The types that may turn out to be fully indexed at commit.
    hopeful: BTreeSet<TypeCode>,
}

thread_local! {
    static OPEN: RefCell<BTreeMap<u32, Open>> = RefCell::default();
}

pub fn are_open(store: &Store) -> bool {
    OPEN.with_borrow(|open| open.contains_key(&store.oid.to_u32()))
}

pub fn after_transaction() {
    OPEN.take();
}

/// A change in the making. It holds the lock on the registry's row, which no search takes.
pub struct Change<'s> {
    store: &'s Store,
    pub before: Arc<Registry>,
    entries: Entries,
}

impl<'s> Change<'s> {
    pub fn begin(store: &'s Store) -> Result<Self> {
        store.modify("SELECT FROM @store@.registry FOR UPDATE", &[])?;
        Self::locked(store)
    }

    /// `None` while another transaction is making one.
    pub fn try_begin(store: &'s Store) -> Result<Option<Self>> {
        let is_locked = store.modify("SELECT FROM @store@.registry FOR UPDATE SKIP LOCKED", &[])? == 1;
        is_locked.then(|| Self::locked(store)).transpose()
    }

    fn locked(store: &'s Store) -> Result<Self> {
        let before = super::latest(store)?;
        let entries = Entries { definitions: store.definitions(), list: before.entries().cloned().collect() };
        Ok(Self { store, before, entries })
    }

    /// The entries that are new or altered, and those that are gone.
    fn differences(&self) -> (Vec<&Entry>, Vec<&Entry>) {
        let mut gone: HashMap<_, _> = self.before.entries().map(|entry| (entry.id, entry)).collect();
        let written =
            self.entries.list.iter().filter(|entry| gone.remove(&entry.id) != Some(*entry)).collect();
        (written, gone.into_values().collect())
    }

    fn save(&mut self) -> Result<()> {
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
        // A counter would repeat its numbers after a rollback, or in a copy of the database.
        let generation = hash::of(new_id().as_bytes()) | 1;
        let written = serde_json::to_string(&written).expect("entries are plain data");
        let gone: Vec<_> = gone.iter().map(|entry| entry.id).collect();
        self.hope_for(&[]);
        self.store.modify(SAVE, &[Value::Int8(generation), Value::Int8s(&gone), Value::Text(&written)])?;
        crate::citus::copies::note_registry(self.store);
        self.before = super::keep(self.store, generation, self.entries.list.clone());
        Ok(())
    }

    /// Lets this transaction use what waits on these types, and leaves the proof to its commit.
    fn hope_for(&mut self, types: &[TypeCode]) {
        types.iter().for_each(|code| self.entries.mark_waiting(*code, State::Provisional));
        OPEN.with_borrow_mut(|open| {
            let fresh = Open { schema: self.store.schema, hopeful: BTreeSet::new() };
            open.entry(self.store.oid.to_u32()).or_insert(fresh).hopeful.extend(types);
        });
    }

    /// Saves what a user has asked for, and sees to the versions that are stale by it.
    fn apply(self) -> Result<()> {
        // A parameter for all types is itself a resource that lacks it, even in an empty store.
        let source_type = known_type(self.store.definitions(), SOURCE_TYPE)?;
        self.apply_and_index(|store, code| {
            Ok(code == source_type && jobs::index_few(store, code, FEW_PARAMETERS)?)
        })
    }

    /// `index_now` may index a type in this transaction, which spares its searches the wait for a job.
    fn apply_and_index(mut self, index_now: impl Fn(&Store, TypeCode) -> Result<bool>) -> Result<()> {
        let (written, gone) = self.differences();
        let in_use = written.into_iter().chain(gone).filter(|entry| entry.state != State::Inactive);
        let (mut is_in_use, mut touched) = (false, BTreeSet::new());
        for entry in in_use {
            is_in_use = true;
            let earlier =
                self.before.entries_of(entry.resource_type).iter().find(|known| known.id == entry.id);
            if entry.is_unsettled() && earlier.is_none_or(|earlier| earlier.state != entry.state) {
                touched.insert(entry.resource_type);
            }
        }
        if is_in_use {
            self.store.require_admin()?;
        }
        let mut waiting = BTreeSet::new();
        for code in touched {
            if scope::with_latest_snapshot(|| versions::is_empty(self.store, code))? {
                self.hope_for(&[code]);
            } else {
                self.entries.mark_waiting(code, State::Pending);
                waiting.insert(code);
            }
        }
        self.save()?;
        for code in waiting.clone() {
            if index_now(self.store, code)? {
                waiting.remove(&code);
                self.hope_for(&[code]);
                self.save()?;
            }
        }
        if waiting.is_empty() { Ok(()) } else { jobs::control::after_change(self.store) }
    }

    /// For a job that has found no stale version. Returns whether that leaves nothing more to do.
    pub fn mark_indexed(mut self) -> Result<bool> {
        let types = self.before.unsettled_types();
        // Other writers do not know of a change that is not committed, so for that no check is the last.
        let is_deferred = are_open(self.store);
        if is_deferred {
            self.hope_for(&types);
        } else {
            types.iter().for_each(|code| self.entries.mark_indexed(*code));
        }
        self.save().map(|()| is_deferred || self.before.unsettled_types().is_empty())
    }

    /// With the type's lock held to the commit, no writer can be unaware of the change.
    fn prove(mut self, types: BTreeSet<TypeCode>, is_preparing: bool) -> Result<()> {
        let store = self.store;
        // A prepared transaction would hold up the type's writers for as long as it stays open.
        let (mut locked, mut unproven): (Vec<_>, Vec<_>) = types
            .into_iter()
            .filter(|code| self.entries.is_unsettled(*code))
            .partition(|code| !is_preparing && type_lock(store, *code).try_take());
        // A second round lets go of the definitions that the first has replaced.
        while !locked.is_empty() {
            for code in std::mem::take(&mut locked) {
                if scope::with_latest_snapshot(|| versions::is_indexed(store, &self.before, code))? {
                    self.entries.mark_indexed(code);
                    locked.extend(self.entries.is_unsettled(code).then_some(code));
                } else {
                    unproven.push(code);
                }
            }
            self.save()?;
        }
        unproven.iter().for_each(|code| self.entries.mark_waiting(*code, State::Pending));
        self.save()?;
        if unproven.is_empty() { Ok(()) } else { jobs::control::after_change(store) }
    }
}

pub fn before_commit(is_preparing: bool) -> Result<()> {
    let hopes: Vec<_> = OPEN.with_borrow_mut(|open| {
        open.iter_mut().map(|(oid, open)| (*oid, open.schema, std::mem::take(&mut open.hopeful))).collect()
    });
    for (oid, schema, types) in hopes.into_iter().filter(|(_, _, types)| !types.is_empty()) {
        scope::with_latest_snapshot(|| match Store::in_any_state(schema)? {
            Some(store) if store.oid.to_u32() == oid => Change::begin(&store)?.prove(types, is_preparing),
            // This transaction has dropped the store.
            _ => Ok(()),
        })?;
    }
    Ok(())
}

/// Has the parameters indexed again that this release extracts differently, or lays out in other slots.
pub fn upgrade(store: &Store) -> Result<()> {
    let upgraded = |entries: &mut Entries| {
        let status = scope::with_latest_snapshot(|| store.status())?;
        if status.extractor_version > EXTRACTOR_VERSION {
            store.check_extractor(status)?;
        }
        let is_stored =
            |code| scope::with_latest_snapshot(|| versions::is_empty(store, code)).map(|is_empty| !is_empty);
        entries.upgrade(status.extractor_version, &is_stored).map(|()| status.extractor_version)
    };
    // A store that needs nothing is not locked.
    let mut trial =
        Entries { definitions: store.definitions(), list: store.registry.entries().cloned().collect() };
    if upgraded(&mut trial)? == EXTRACTOR_VERSION && trial.list.iter().eq(store.registry.entries()) {
        return Ok(());
    }
    store.any().check_may_upgrade()?;
    let mut change = Change::begin(store)?;
    upgraded(&mut change.entries)?;
    store.modify("UPDATE @store@.registry SET extractor_version = $1", &[Value::Int4(EXTRACTOR_VERSION)])?;
    // A resource that cannot be indexed is for the job to report.
    change.apply_and_index(|store, code| {
        Ok(transaction::attempt(|| jobs::index_few(store, code, FEW_FOR_UPGRADE)).unwrap_or(false))
    })
}

pub fn switch(store: &Store, type_name: &str, code: &str, is_on: bool) -> Result<()> {
    store.require_admin()?;
    let mut change = Change::begin(store)?;
    change.entries.switch(known_type(store.definitions(), type_name)?, code, is_on)?;
    change.apply()
}

/// Brings the registry in step with the SearchParameters that a statement has written or deleted.
pub fn declare(store: &Store, ids: &[String]) -> Result<()> {
    const SELECT: &str =
        "SELECT resource FROM @store@.resource WHERE resource_type = 'SearchParameter' AND id = $1";
    if ids.is_empty() {
        return Ok(());
    }
    let source_type = known_type(store.definitions(), SOURCE_TYPE)?;
    let located = |error: Error, id: &str| write::located(error, store, source_type, id);
    let registry = super::latest(store)?;
    let known: BTreeSet<_> = registry.entries().filter_map(|entry| entry.source.as_ref()).collect();
    let mut declarations = Vec::new();
    for id in ids {
        let declaration = scope::with_latest_snapshot(|| {
            let copy = |row: crate::pg::datum::Row| {
                Ok(Jsonb::from_bytes(row.get::<StoredJsonb>(0)?.bytes().to_vec()))
            };
            let Some(document) = store.collect_for(&[hash::key(id)], SELECT, &[Value::Text(id)], copy)?.pop()
            else {
                return Ok(Declaration::default());
            };
            let resource = document.root();
            Declaration::read(store.definitions(), resource, &mut |url| {
                component(store, &registry, resource, url)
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
    let mut change = Change::begin(store)?;
    // One parameter may take the code that another gives up in the same statement.
    declarations.iter().for_each(|(id, declaration)| change.entries.withdraw(id, declaration));
    for (id, declaration) in &declarations {
        change.entries.declare(id, declaration).map_err(|error| located(error, id))?;
    }
    change.apply()
}

/// Raises what storing a SearchParameter would, short of what depends on other ones.
pub fn check(store: &Store, resource: Json) -> Result<()> {
    let later = Error::new(SqlState::NOT_READY, "");
    let found = Declaration::read(store.definitions(), resource, &mut |url| {
        component(store, &store.registry, resource, url)?.map(Some).ok_or(later.clone())
    });
    found.map(drop).or_else(|error| if error.state == later.state { Ok(()) } else { Err(error) })
}

fn component(store: &Store, registry: &Registry, composite: Json, url: &str) -> Result<Option<Component>> {
    const SELECT: &str = "
        SELECT resource FROM @store@.resource WHERE resource_type = 'SearchParameter' AND resource ->> 'url' = $1 LIMIT 1";
    if let Some(built_in) = built_in_component(store.definitions(), composite, url) {
        return Ok(Some(built_in));
    }
    // The resource knows better than the registry, which this statement may be about to change.
    let read = |row: crate::pg::datum::Row| {
        Declaration::component(store.definitions(), row.get::<StoredJsonb>(0)?.json())
    };
    let stored = store.collect(SELECT, &[Value::Text(url)], read)?.pop();
    let in_use = || registry.by_url(url).find_map(|entry| entry.definition.as_ref());
    Ok(stored.or_else(|| in_use().map(|known| (known.search_type, known.targets.clone()))))
}
