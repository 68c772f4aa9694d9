//! After each statement: bring the heads, the ordered entries and the history in step with its rows.
//!
//! A user's trigger can write a resource again before this runs for the outer statement, so versions may
//! arrive newest first. A head only ever moves forward, and the history takes versions in any order.

use std::collections::HashMap;

use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::Json;
use fhir_core::packed::Packed;
use fhir_core::packed::hash::{self, Key};
use fhir_core::registry::ParametersHash;
use fhir_core::resource::known_type;
use fhir_core::rest::Revision;
use fhir_core::{Error, Result, SqlState};

use super::head::{self, Identity, LOAD_ROWS, Operation, Version};
use super::stamp::{DOCUMENT, ID, KEY, LAST_UPDATED, TYPE, VERSION};
use super::{Store, history, references, write};
use crate::citus::terminology;
use crate::pg::datum::{Instant, Row, StoredJsonb};
use crate::pg::trigger::Trigger;
use crate::pg::{self, scope};
use crate::registry::changes;
use crate::registry::indexer::Indexer;
use crate::subscriptions;
use crate::time::pending;
use crate::time::tally::Tally;

const BATCH_ROWS: usize = 2000;
const BATCH_BYTES: usize = 16 << 20;

struct Change {
    identity: Identity,
    /// The version that is replaced, with its gzipped document.
    old: Option<(i32, Vec<u8>)>,
    new: Version,
    /// The size of the replaced document, which stands for that of its packed values until those are read.
    old_bytes: usize,
}

/// The resources of a statement that change how the store works.
#[derive(Default)]
pub struct Followup {
    parameters: Vec<String>,
    written: subscriptions::Written,
}

impl Followup {
    pub fn note(&mut self, store: &Store, version: &Version) -> Result<()> {
        let values = version.values();
        let is_parameter = store.type_name(values.resource_type) == changes::SOURCE_TYPE;
        if let Some(intake) = store.intake().filter(|_| terminology::is_copied(store, values.resource_type)) {
            intake.note_terminology((values.resource_type, values.id().into_owned()))?;
        }
        match store.intake() {
            // A shard leaves them to the coordinator.
            Some(intake)
                if is_parameter
                    || intake.terms.reports_all
                    || subscriptions::Written::concerns(store, values) =>
            {
                intake.note(version)?;
            }
            Some(_) => {}
            None if is_parameter => self.parameters.push(values.id().into_owned()),
            None => self.written.note(store, values),
        }
        Ok(())
    }

    pub fn finish(self, store: &Store) -> Result<()> {
        changes::declare(store, &self.parameters)?;
        self.written.register(store)
    }
}

pub fn after_statement(trigger: &Trigger) -> Result<()> {
    let store = Store::of_trigger(trigger, &[c"fhir_inserted", c"fhir_updated", c"fhir_deleted"])?;
    let mut rows = trigger.changes()?;
    let (mut batch, mut bytes, mut total) = (Vec::new(), 0, 0);
    let (mut indexer, mut followup) = (Indexer::new(&store), Followup::default());
    references::deferring(&store, || {
        loop {
            pg::check_for_interrupts();
            let next = rows.next(|old, new| read_change(&store, &mut indexer, old, new)).transpose()?;
            let is_last = next.is_none();
            if let Some(change) = next.flatten() {
                bytes += change.new.packed.len() + change.old_bytes;
                followup.note(&store, &change.new)?;
                batch.push(change);
            }
            if !batch.is_empty() && (is_last || batch.len() >= BATCH_ROWS || bytes >= BATCH_BYTES) {
                (total, bytes) = (total + batch.len(), 0);
                apply(&store, std::mem::take(&mut batch))?;
            }
            if is_last {
                return Ok(());
            }
        }
    })?;
    followup.finish(&store)?;
    if total > LOAD_ROWS && !write::is_running(&store) { head::merge_pending(&store) } else { Ok(()) }
}

/// `None` for an update that changed nothing.
fn read_change(
    store: &Store,
    indexer: &mut Indexer,
    old: Option<Row>,
    new: Option<Row>,
) -> Result<Option<Change>> {
    let Some(row) = new.or(old) else { return Ok(None) };
    let (code, id) = (known_type(store.definitions(), row.get(TYPE)?)?, row.get::<&str>(ID)?);
    let identity = (code, hash::key(id));
    let (number, Instant(last_updated)) = (row.get::<i32>(VERSION)?, row.get(LAST_UPDATED)?);
    let old_number = old.map(|old| old.get::<i32>(VERSION)).transpose()?;
    let new = match new {
        None => Version {
            tx: 0,
            last_updated: store.now().max(last_updated + 1),
            number: number + 1,
            operation: Operation::Delete,
            packed: Packed::deleted(code, id),
            stamp: 0,
        },
        Some(_) if old.is_some() && write::correction(store, identity).is_some() => return Ok(None),
        Some(new) => {
            let document = new.get::<StoredJsonb>(DOCUMENT)?.json();
            check_stamp(store, document, old, new, identity)?;
            if old_number == Some(number) {
                return Ok(None);
            }
            references::check_none_leads_nowhere(store, document)
                .map_err(|error| write::located(error, store, code, id))?;
            let operation = if old.is_some() { Operation::Update } else { Operation::Create };
            let (packed, stamp) = pack(store, indexer, code, id, document)?;
            Version { tx: 0, last_updated, number, operation, packed, stamp }
        }
    };
    let old_document = old.map(|old| old.get(DOCUMENT).map(StoredJsonb::json)).transpose()?;
    let old_bytes = old_document.map_or(0, |document| document.size());
    Ok(Some(Change { identity, old: old_number.zip(old_document.map(history::compress)), new, old_bytes }))
}

fn pack(
    store: &Store,
    indexer: &mut Indexer,
    code: TypeCode,
    id: &str,
    document: Json,
) -> Result<(Vec<u8>, ParametersHash)> {
    indexer.pack(code, document).map_err(|error| write::located(error, store, code, id))
}

/// A user's trigger that fires after ours could have changed what ours stamped.
fn check_stamp(
    store: &Store,
    document: Json,
    old: Option<Row>,
    new: Row,
    (code, key): Identity,
) -> Result<()> {
    let mut is_sound = document.text("resourceType") == Some(store.type_name(code))
        && document.text("id") == Some(new.get(ID)?)
        && new.get::<Key>(KEY)? == key;
    if store.triggers.have_company {
        document.check_limits()?;
        let revision =
            Revision { version: new.get(VERSION)?, last_updated: new.get::<Instant>(LAST_UPDATED)?.0 };
        is_sound &= Revision::of(document) == revision;
    }
    if let Some(old) = old {
        let step = new.get::<i32>(VERSION)? - old.get::<i32>(VERSION)?;
        is_sound &= old.get::<Key>(KEY)? == key
            && (step == 1 || step == 0 && old.get::<StoredJsonb>(DOCUMENT)?.json() == document);
    }
    if is_sound {
        return Ok(());
    }
    Err(Error::new(SqlState("27000"), "a trigger changed a resource after it was given its version")
        .with_hint("Name your BEFORE triggers so that they sort before \"zz_fhir_stamp\"."))
}

fn apply(store: &Store, changes: Vec<Change>) -> Result<()> {
    let heads = head::latest(store, changes.iter().map(|change| change.identity))?;
    if scope::snapshot_is_fixed() {
        // A head that was erased after the snapshot would show beside the new one.
        let new = changes.iter().map(|change| change.identity).filter(|new| !heads.contains_key(new));
        if !scope::with_new_snapshot(|| head::visible(store, new))?.is_empty() {
            return Err(head::concurrent_change());
        }
    }
    let tx = pending::transaction_key(store)?;
    let mut tally: HashMap<TypeCode, Tally> = HashMap::new();
    let (mut retired, mut installed) = (Vec::new(), Vec::new());
    for Change { identity, old, mut new, .. } in changes {
        new.tx = tx;
        tally.entry(identity.0).or_default().count(new.operation);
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
            // The deletion that it was numbered after has been erased since.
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
        history::add(store, &retired, tx)?;
        head::replace(store, &installed)
    })?;
    pending::count(store, tally, installed.iter().map(|(_, new)| new.last_updated).max().unwrap_or(0));
    references::check(store, installed.iter().map(|(_, version)| version))
}

fn key_collision(store: &Store, version: &Version) -> Error {
    let values = version.values();
    let error = Error::new(SqlState::CONFLICT, "its id has the same 64-bit hash as another of its type");
    write::located(error.with_hint("Store it under another id."), store, values.resource_type, &values.id())
}

/// Whether a nested write has moved this very version to the history already.
fn was_recorded(store: &Store, version: &Version) -> Result<bool> {
    let recorded = scope::with_new_snapshot(|| history::version(store, version.identity(), version.number))?;
    Ok(recorded
        .is_some_and(|(known, _)| (known.tx, known.last_updated) == (version.tx, version.last_updated)))
}

/// An insert whose version turned out stale, since the resource was deleted while the insert waited.
fn renumbered(store: &Store, stale: Version, head: &Version) -> Result<Version> {
    if !head.is_deletion() {
        return Err(Error::new(
            SqlState("27000"),
            "one statement cannot delete a resource and insert it again",
        )
        .with_hint("Use an UPDATE, or two statements."));
    }
    // A plain INSERT has returned the stale number already, but our own functions can read it again.
    if !write::is_running(store) {
        return Err(head::concurrent_change());
    }
    let (code, id, number) = (stale.values().resource_type, stale.values().id(), head.number + 1);
    let (last_updated, document) = write::correct(store, code, &id, number, head.last_updated + 1)?;
    let (packed, stamp) = pack(store, &mut Indexer::new(store), code, &id, document.root())?;
    Ok(Version { number, last_updated, packed, stamp, ..stale.clone() })
}

/// A version that this transaction wrote and replaced before its own statement was recorded.
fn unrecorded(
    store: &Store,
    code: TypeCode,
    number: i32,
    payload: &[u8],
    head: Option<&Version>,
    tx: i64,
) -> Result<Version> {
    let document = history::decompress(payload)?;
    let (packed, stamp) = Indexer::new(store).pack(code, document.root())?;
    let is_first = head.map_or(number == 1, |head| head.is_deletion() && head.number + 1 == number);
    let operation = if is_first { Operation::Create } else { Operation::Update };
    Ok(Version {
        tx,
        last_updated: fhir_core::resource::instant_of(document.root()),
        number,
        operation,
        packed,
        stamp,
    })
}
