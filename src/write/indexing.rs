//! The one entry to indexing: from changed rows of `resource` to heads, ordered entries and old versions.
//!
//! A user's trigger can write a resource again before this runs for the outer statement, so versions may
//! arrive newest first. A head only ever moves forward, and the history takes versions in any order.

use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::Json;
use fhir_core::packed::Packed;
use fhir_core::rest::Revision;
use fhir_core::{Error, Result, SqlState};

use super::tables::{self, LOAD_ROWS};
use super::watched::WatchedWrites;
use super::{context, references, running};
use crate::log::tally::Tallies;
use crate::pg::{self, scope};
use crate::registry::indexer::Indexer;
use crate::store::head::{self, Identity, Operation, Version};
use crate::store::{Store, feature, old_versions};
use crate::write;

const BATCH_ROWS: usize = 2000;
const BATCH_BYTES: usize = 16 << 20;

/// A row as it was before a change, or is after it.
#[derive(Clone, Copy)]
pub struct RowVersion<'a> {
    pub revision: Revision,
    pub document: Json<'a>,
}

/// The changes of one statement, on one partition.
pub struct Indexing<'s> {
    store: &'s Store,
    indexer: Indexer<'s>,
    batch: Vec<IndexedChange>,
    /// The size of `batch`. A replaced document's size stands in for its packed values, which are read later.
    bytes: usize,
    watched: WatchedWrites,
}

struct IndexedChange {
    identity: Identity,
    /// The version that is replaced, with its gzipped document.
    old: Option<(i32, Vec<u8>)>,
    new: Version,
}

/// Indexes rows that this transaction has written. `feed` adds the next few, and returns false when none is left.
pub fn index(store: &Store, feed: &mut dyn FnMut(&mut Indexing) -> Result<bool>) -> Result<()> {
    let (indexer, watched) = (Indexer::new(store), WatchedWrites::default());
    let (mut indexing, mut total) = (Indexing { store, indexer, batch: Vec::new(), bytes: 0, watched }, 0);
    references::deferring(store, || {
        loop {
            pg::check_for_interrupts();
            let is_last = !feed(&mut indexing)?;
            let Indexing { batch, bytes, .. } = &mut indexing;
            if !batch.is_empty() && (is_last || batch.len() >= BATCH_ROWS || *bytes >= BATCH_BYTES) {
                (total, *bytes) = (total + batch.len(), 0);
                apply(store, std::mem::take(batch))?;
            }
            if is_last {
                return Ok(());
            }
        }
    })?;
    indexing.watched.finish(store)?;
    // A write function may have more statements to run, so it merges the pending list itself when it ends.
    if total > LOAD_ROWS && !running::is_running(store) { tables::merge_pending(store) } else { Ok(()) }
}

pub(super) fn check_by_features(store: &Store, code: TypeCode, document: Json) -> Result<()> {
    feature::all().try_for_each(|feature| (feature.check)(store, code, document))
}

impl Indexing<'_> {
    /// For a row that was inserted, or updated from `old`.
    pub fn add_write(
        &mut self,
        code: TypeCode,
        id: &str,
        old: Option<RowVersion>,
        new: RowVersion,
    ) -> Result<()> {
        let (store, Revision { version: number, last_updated }) = (self.store, new.revision);
        let mut check_and_pack = || {
            references::check_resolvable(store, new.document)?;
            let packed = self.indexer.pack(code, new.document)?;
            check_by_features(store, code, new.document).map(|()| packed)
        };
        let (packed, indexed_with) =
            check_and_pack().map_err(|error| write::located(error, store, code, id))?;
        let operation = if old.is_some() { Operation::Update } else { Operation::Create };
        self.add(old, Version { tx: 0, last_updated, number, operation, packed, indexed_with });
        Ok(())
    }

    pub fn add_deletion(&mut self, code: TypeCode, id: &str, old: RowVersion) {
        let deletion = Version {
            tx: 0,
            last_updated: context::of(self.store).now().max(old.revision.last_updated + 1),
            number: old.revision.version + 1,
            operation: Operation::Delete,
            packed: Packed::deleted(code, id),
            indexed_with: 0,
        };
        self.add(Some(old), deletion);
    }

    fn add(&mut self, old: Option<RowVersion>, new: Version) {
        self.bytes += new.packed.len() + old.map_or(0, |old| old.document.size());
        self.watched.note(self.store, new.values());
        let old = old.map(|old| (old.revision.version, old_versions::compress(old.document)));
        self.batch.push(IndexedChange { identity: new.identity(), old, new });
    }
}

fn apply(store: &Store, changes: Vec<IndexedChange>) -> Result<()> {
    let heads = head::latest(store, changes.iter().map(|change| change.identity))?;
    if scope::snapshot_is_fixed() {
        // If a head was erased after the snapshot, the snapshot would see both that head and the new one.
        let new = changes.iter().map(|change| change.identity).filter(|new| !heads.contains_key(new));
        if !scope::with_new_snapshot(|| head::visible(store, new))?.is_empty() {
            return Err(head::concurrent_change());
        }
    }
    let context = context::of(store);
    let tx = context.transaction_key(store)?;
    let mut tallies = Tallies::default();
    let (mut retired, mut installed) = (Vec::new(), Vec::new());
    for IndexedChange { identity, old, mut new, .. } in changes {
        new.tx = tx;
        tallies.0.entry(identity.0).or_default().count(new.operation);
        let head = heads.get(&identity);
        if head.is_some_and(|head| head.values().compact_id != new.values().compact_id) {
            return Err(key_collision(store, &new));
        }
        let mut is_superseded = head.is_some_and(|head| head.number >= new.number);
        if let Some(head) = head.filter(|_| new.operation == Operation::Create && is_superseded)
            && !was_recorded(store, &new)?
        {
            new = renumbered(store, new, head)?;
            is_superseded = false;
        }
        if head.is_none() && new.operation == Operation::Create && new.number > 1 {
            // The new version's number follows a deletion that has since been erased.
            return Err(head::concurrent_change());
        }
        let replaces_head = head.zip(old.as_ref()).is_some_and(|(head, (number, _))| head.number == *number);
        if let Some(head) = head.filter(|_| !replaces_head && !is_superseded) {
            retired.push((head.clone(), Vec::new()));
        }
        if let Some((number, payload)) = old {
            let version = match head {
                Some(head) if replaces_head => head.clone(),
                _ => unrecorded(store, identity.0, number, &payload, head, tx)?,
            };
            retired.push((version, payload));
        }
        if !is_superseded {
            installed.push((head, new));
        }
    }
    store.as_owner(|| {
        tables::add_old_versions(store, &retired, tx)?;
        tables::replace_heads(store, &installed)
    })?;
    context.count(store, tallies, installed.iter().map(|(_, new)| new.last_updated).max().unwrap_or(0));
    context.check_references(store, &Vec::from_iter(installed.iter().map(|(_, version)| version)))
}

fn key_collision(store: &Store, version: &Version) -> Error {
    let values = version.values();
    let error = Error::new(SqlState::CONFLICT, "its id has the same 64-bit hash as another of its type");
    write::located(error.with_hint("Store it under another id."), store, values.resource_type, &values.id())
}

/// Whether a nested write has moved this very version to the history already.
fn was_recorded(store: &Store, version: &Version) -> Result<bool> {
    let recorded =
        scope::with_new_snapshot(|| old_versions::version(store, version.identity(), version.number))?;
    Ok(recorded
        .is_some_and(|(known, _)| (known.tx, known.last_updated) == (version.tx, version.last_updated)))
}

/// Renumbers an insert whose version is stale, because the resource was deleted while the insert waited.
fn renumbered(store: &Store, stale: Version, head: &Version) -> Result<Version> {
    if !head.is_deletion() {
        return Err(Error::new(
            SqlState("27000"),
            "one statement cannot delete a resource and insert it again",
        )
        .with_hint("Use an UPDATE, or two statements."));
    }
    // A plain INSERT has returned the stale number already, but our own functions can read it again.
    if !running::is_running(store) {
        return Err(head::concurrent_change());
    }
    let (code, id, number) = (stale.values().resource_type, stale.values().id(), head.number + 1);
    let (last_updated, document) = running::correct(store, code, &id, number, head.last_updated + 1)?;
    let (packed, indexed_with) = Indexer::new(store)
        .pack(code, document.root())
        .map_err(|error| write::located(error, store, code, &id))?;
    Ok(Version { number, last_updated, packed, indexed_with, ..stale.clone() })
}

/// A version that this transaction wrote, and that a nested write replaced before the version was indexed.
fn unrecorded(
    store: &Store,
    code: TypeCode,
    number: i32,
    payload: &[u8],
    head: Option<&Version>,
    tx: i64,
) -> Result<Version> {
    let document = old_versions::decompress(payload)?;
    let (packed, indexed_with) = Indexer::new(store).pack(code, document.root())?;
    let is_first = head.map_or(number == 1, |head| head.is_deletion() && head.number + 1 == number);
    let operation = if is_first { Operation::Create } else { Operation::Update };
    Ok(Version {
        tx,
        last_updated: fhir_core::resource::instant_of(document.root()),
        number,
        operation,
        packed,
        indexed_with,
    })
}
