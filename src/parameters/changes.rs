//! Applying a change of parameters: indexing at once where that is cheap, and otherwise queueing a job.

use std::collections::BTreeSet;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::registry::{EXTRACTOR_VERSION, Entries, State};
use fhir_core::resource::known_type;

use super::SOURCE_TYPE;
use crate::pg::datum::Value;
use crate::pg::lock::Lock;
use crate::pg::{scope, transaction};
use crate::registry::change::{self, Provisional, RegistryChange};
use crate::registry::indexer::writer_locks;
use crate::registry::versions;
use crate::reindex;
use crate::store::Store;

const FEW_PARAMETERS: usize = 100;
/// An upgrade itself indexes a type that has up to this many current versions, and as many old ones.
const FEW_FOR_UPGRADE: usize = 2000;

/// Saves a user's change, and has the versions that it makes stale indexed again.
pub(super) fn apply(change: RegistryChange) -> Result<()> {
    // A SearchParameter for all types applies to itself, so even an empty store would have one stale resource.
    let source_type = known_type(change.store.definitions(), SOURCE_TYPE)?;
    apply_and_index(change, |store, code| {
        Ok(code == source_type && reindex::index_few(store, code, FEW_PARAMETERS)?)
    })
}

/// `index_now` may index a type in this transaction, which spares its searches the wait for a job.
fn apply_and_index(
    mut change: RegistryChange,
    index_now: impl Fn(&Store, TypeCode) -> Result<bool>,
) -> Result<()> {
    let (written, gone) = change.differences();
    let in_use = written.into_iter().chain(gone).filter(|entry| entry.state != State::Inactive);
    let (mut is_in_use, mut touched) = (false, BTreeSet::new());
    for entry in in_use {
        is_in_use = true;
        let earlier = change.before.entries_of(entry.resource_type).iter().find(|known| known.id == entry.id);
        if entry.is_unsettled() && earlier.is_none_or(|earlier| earlier.state != entry.state) {
            touched.insert(entry.resource_type);
        }
    }
    if is_in_use {
        change.store.require_admin()?;
    }
    let mut waiting = BTreeSet::new();
    for code in touched {
        if scope::with_latest_snapshot(|| versions::is_empty(change.store, code))? {
            change.mark_provisional(&[code]);
        } else {
            change.entries.mark_waiting(code, State::Pending);
            waiting.insert(code);
        }
    }
    change.save()?;
    for code in waiting.clone() {
        if index_now(change.store, code)? {
            waiting.remove(&code);
            change.mark_provisional(&[code]);
            change.save()?;
        }
    }
    if waiting.is_empty() { Ok(()) } else { reindex::control::after_change(change.store) }
}

/// Marks the fully indexed types as such, and queues a job for the others. The writers' locks are held until the
/// commit, so no writer can go on with the older registry.
fn confirm(mut change: RegistryChange, types: BTreeSet<TypeCode>, is_preparing: bool) -> Result<()> {
    let store = change.store;
    // A prepared transaction would hold up the type's writers for as long as it stays open.
    let (mut locked, mut unconfirmed): (Vec<_>, Vec<_>) = types
        .into_iter()
        .filter(|code| change.entries.is_unsettled(*code))
        .partition(|code| !is_preparing && writer_locks(store, *code).iter().all(Lock::try_take));
    // A second round removes the old definitions that the first round has replaced.
    while !locked.is_empty() {
        for code in std::mem::take(&mut locked) {
            if scope::with_latest_snapshot(|| {
                versions::is_indexed(&store.with_registry(change.before.clone()), code)
            })? {
                change.entries.mark_indexed(code);
                locked.extend(change.entries.is_unsettled(code).then_some(code));
            } else {
                unconfirmed.push(code);
            }
        }
        change.save()?;
    }
    unconfirmed.iter().for_each(|code| change.entries.mark_waiting(*code, State::Pending));
    change.save()?;
    if unconfirmed.is_empty() { Ok(()) } else { reindex::control::after_change(store) }
}

pub(super) fn before_commit(is_preparing: bool) -> Result<()> {
    for Provisional { store: oid, schema, types } in change::take_provisional() {
        scope::with_latest_snapshot(|| match Store::in_any_state(schema)? {
            Some(store) if store.oid == oid => confirm(RegistryChange::begin(&store)?, types, is_preparing),
            // This transaction has dropped the store.
            _ => Ok(()),
        })?;
    }
    Ok(())
}

/// Reindexes the parameters that this release extracts differently, or keeps in other slots.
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
    let mut change = RegistryChange::begin(store)?;
    upgraded(&mut change.entries)?;
    store.modify("UPDATE @store@.registry SET extractor_version = $1", &[Value::Int4(EXTRACTOR_VERSION)])?;
    // A resource that cannot be indexed is for the job to report.
    apply_and_index(change, |store, code| {
        Ok(transaction::attempt(|| reindex::index_few(store, code, FEW_FOR_UPGRADE)).unwrap_or(false))
    })
}

pub fn switch(store: &Store, type_name: &str, code: &str, is_on: bool) -> Result<()> {
    store.require_admin()?;
    let mut change = RegistryChange::begin(store)?;
    change.entries.switch(known_type(store.definitions(), type_name)?, code, is_on)?;
    apply(change)
}
