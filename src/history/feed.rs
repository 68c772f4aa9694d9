//! The changes of some transactions, in order. A change is a version, found in `head` or `history` by the
//! key of the transaction that made it.

use std::collections::HashMap;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::packed::Packed;
use fhir_core::packed::bytes::Reader;
use fhir_core::packed::hash::Key;
use fhir_core::search::sort::Hit;

use crate::log::{self, LogEntry, snapshot};
use crate::pg::datum::{Instant, Row, Value};
use crate::pg::sorter::Sorter;
use crate::pg::sql::{Access, Flow};
use crate::search::reader::{BATCH_BYTES, BATCH_ROWS, SnapshotReader};
use crate::store::head::{Identity, Operation};
use crate::store::read::{self, Body};
use crate::store::{Store, policy};

/// The `t` of the reader's own transaction, which has none yet and sorts last.
pub const UNCOMMITTED: i64 = i64::MAX;
const POSITION_BYTES: usize = 30;

#[derive(Clone)]
pub struct Change {
    pub t: i64,
    pub committed_at: i64,
    pub last_updated: i64,
    pub resource_type: TypeCode,
    pub key: Key,
    pub version: i32,
    pub operation: Operation,
    /// Whether a later version has replaced it.
    pub is_past: bool,
    pub packed: Vec<u8>,
}

impl Change {
    pub fn values(&self) -> Packed<'_> {
        Packed::new(&self.packed)
    }

    pub fn hit(&self) -> Hit<'_> {
        let Self { resource_type, key, version, is_past, .. } = *self;
        Hit { sort_key: &[], resource_type, key, compact_id: self.values().compact_id, version, is_past }
    }

    /// Bytes that order changes by `t`, and within a transaction as they were made.
    pub fn position(&self, newest_first: bool) -> Vec<u8> {
        let mut bytes = [self.t.to_be_bytes(), self.last_updated.to_be_bytes()].concat();
        bytes.extend(
            self.resource_type
                .0
                .to_be_bytes()
                .into_iter()
                .chain(self.key.to_be_bytes())
                .chain(self.version.to_be_bytes()),
        );
        bytes.iter_mut().for_each(|byte| *byte ^= if newest_first { 0xFF } else { 0 });
        bytes
    }

    fn to_record(&self, newest_first: bool) -> Vec<u8> {
        let words = [self.t, self.committed_at, self.last_updated, self.version.into()].map(i64::to_le_bytes);
        [
            &self.position(newest_first),
            words.as_flattened(),
            &[self.operation as u8, self.is_past.into()],
            &self.packed,
        ]
        .concat()
    }

    fn from_record(record: &[u8]) -> Self {
        let mut rest = Reader(&record[POSITION_BYTES..]);
        let [t, committed_at, last_updated, version] = [(); 4].map(|()| rest.word());
        let (operation, is_past) = (Operation::from_code(rest.byte().into()), rest.byte() != 0);
        let (resource_type, key) = (Packed::new(rest.0).resource_type, Packed::new(rest.0).key());
        Self {
            t,
            committed_at,
            last_updated,
            resource_type,
            key,
            version: version as i32,
            operation,
            is_past,
            packed: rest.0.to_vec(),
        }
    }
}

pub type OnChanges<'a> = &'a mut dyn FnMut(&[Change]) -> Result<Flow>;

/// The `t` and the instant of some transactions, by transaction key.
pub type Commits = HashMap<i64, (i64, i64)>;

pub fn commits<'a>(rows: impl IntoIterator<Item = &'a LogEntry>) -> Commits {
    rows.into_iter().map(|row| (row.tx, (row.t, row.instant))).collect()
}

/// Which changes of some transactions to read, and in which order.
#[derive(Clone, Copy, Default)]
pub struct ChangeFilter<'a> {
    pub resource_type: Option<TypeCode>,
    pub resource: Option<Identity>,
    pub newest_first: bool,
    /// Only those after this position.
    pub after: &'a [u8],
    /// Whether a change comes with its search values, which can be large, or only with its type and id.
    pub with_values: bool,
}

/// Passes the changes of these transactions in batches, without regard to policies.
pub fn read(store: &Store, commits: &Commits, filter: ChangeFilter, visit: OnChanges) -> Result<Flow> {
    const OF_TRANSACTIONS: &str = "
        SELECT v.* FROM unnest($1) wanted (tx), LATERAL (
            SELECT tx, last_updated, version_id, operation, packed, false FROM @head@ WHERE tx = wanted.tx
            UNION ALL
            SELECT tx, last_updated, version_id, operation, packed, true FROM @history@ WHERE tx = wanted.tx) v";
    const OF_RESOURCE: &str = "
        SELECT tx, last_updated, version_id, operation, packed, false FROM @head@ WHERE type = $1 AND key = $2
        UNION ALL
        SELECT tx, last_updated, version_id, operation, packed, true FROM @history@ WHERE type = $1 AND key = $2";
    let mut sorted = Sorter::new();
    let mut keep = |row: Row| {
        let packed = row.get::<&[u8]>(4)?;
        let (resource_type, key) = (Packed::new(packed).resource_type, Packed::new(packed).key());
        let is_wanted = filter.resource_type.is_none_or(|code| code == resource_type);
        if let Some(&(t, committed_at)) = commits.get(&row.get(0)?).filter(|_| is_wanted) {
            let (Instant(last_updated), version, operation) =
                (row.get(1)?, row.get(2)?, Operation::from_code(row.get(3)?));
            let packed =
                if filter.with_values { packed.to_vec() } else { Packed::new(packed).with_only(None) };
            let is_past = row.get(5)?;
            let change = Change {
                t,
                committed_at,
                last_updated,
                resource_type,
                key,
                version,
                operation,
                is_past,
                packed,
            };
            let record = change.to_record(filter.newest_first);
            if &record[..POSITION_BYTES] > filter.after {
                sorted.put(&record);
            }
        }
        Ok(Flow::Continue)
    };
    match filter.resource {
        Some((code, key)) => store.partitions_of(&[key]).select(
            OF_RESOURCE,
            Access::Indexed,
            &[Value::Int2(code.0 as i16), Value::Int8(key)],
            &mut keep,
        )?,
        None => store.partitions().select(
            OF_TRANSACTIONS,
            Access::Indexed,
            &[Value::Int8s(&Vec::from_iter(commits.keys().copied()))],
            &mut keep,
        )?,
    }
    loop {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while batch.len() < BATCH_ROWS
            && bytes < BATCH_BYTES
            && let Some(record) = sorted.next()
        {
            bytes += record.len();
            batch.push(Change::from_record(record));
        }
        if batch.is_empty() {
            return Ok(Flow::Continue);
        }
        if visit(&batch)? == Flow::Stop {
            return Ok(Flow::Stop);
        }
    }
}

/// Which changes the caller's policies allow. A deletion is visible if the version that it removed is.
pub fn permitted<'a>(store: &Store, changes: impl IntoIterator<Item = &'a Change>) -> Result<Vec<bool>> {
    let hits = changes.into_iter().map(|change| match change.operation {
        Operation::Delete => Hit { version: change.version - 1, is_past: true, ..change.hit() },
        _ => change.hit(),
    });
    policy::permitted(store, &hits.collect::<Vec<_>>())
}

/// As [`read`], for the changes that the caller may see.
pub fn read_permitted(
    reader: &SnapshotReader,
    commits: &Commits,
    filter: ChangeFilter,
    visit: OnChanges,
) -> Result<Flow> {
    read(reader.store, commits, filter, &mut |changes| {
        if !reader.has_policies {
            return visit(changes);
        }
        let permitted = permitted(reader.store, changes)?;
        visit(
            &changes
                .iter()
                .zip(permitted)
                .filter(|(_, is_permitted)| *is_permitted)
                .map(|(c, _)| c.clone())
                .collect::<Vec<_>>(),
        )
    })
}

/// Visits each change with its document; a deletion has none.
pub fn with_documents(
    store: &Store,
    changes: &[Change],
    visit: &mut dyn FnMut(&Change, Option<Body>) -> Result<()>,
) -> Result<()> {
    let is_deletion = |change: &Change| change.operation == Operation::Delete;
    for run in changes.chunk_by(|a, b| !is_deletion(a) && !is_deletion(b)) {
        if is_deletion(&run[0]) {
            visit(&run[0], None)?;
            continue;
        }
        let mut each = run.iter();
        let hits: Vec<_> = run.iter().map(Change::hit).collect();
        read::each_document(store, &hits, &mut |document| {
            document.check_version()?;
            each.next().map_or(Ok(()), |change| visit(change, Some(document.body)))
        })?;
    }
    Ok(())
}

/// The next whole transactions after a `t` and up to `horizon`: as many as have at most `max_changes`
/// changes between them, and at least one.
pub fn next_transactions(
    store: &Store,
    after: i64,
    horizon: i64,
    max_changes: usize,
) -> Result<Vec<LogEntry>> {
    let mut rows = log::ascending(store, after.saturating_add(1), horizon, max_changes.clamp(1, BATCH_ROWS))?;
    let mut changes = 0;
    let fitting = rows.iter().take_while(|row| {
        changes += row.tallies.changes();
        changes <= max_changes
    });
    let count = fitting.count();
    rows.truncate(count.max(1));
    Ok(rows)
}

/// `fhir_changes`. Transactions with no visible change are skipped, so that a reader always makes progress.
pub fn changes_after(
    reader: &SnapshotReader,
    mut after: i64,
    max_rows: usize,
    visit: &mut dyn FnMut(&[Change]) -> Result<()>,
) -> Result<()> {
    let horizon = snapshot::horizon(reader.store)?;
    let mut shown = 0;
    while shown < max_rows {
        let rows = next_transactions(reader.store, after, horizon, max_rows - shown)?;
        let Some(last) = rows.last() else { break };
        if shown > 0 && !fits(reader, &rows[0], max_rows - shown)? {
            break;
        }
        after = last.t;
        read_permitted(reader, &commits(&rows), ChangeFilter::default(), &mut |changes| {
            shown += changes.len();
            visit(changes).map(|()| Flow::Continue)
        })?;
    }
    Ok(())
}

/// Whether the caller may see no more than `room` of a transaction's changes.
fn fits(reader: &SnapshotReader, transaction: &LogEntry, room: usize) -> Result<bool> {
    let all_fit = transaction.tallies.changes() <= room;
    if all_fit || !reader.has_policies {
        return Ok(all_fit);
    }
    let mut visible = 0;
    read_permitted(reader, &commits([transaction]), ChangeFilter::default(), &mut |changes| {
        visible += changes.len();
        Ok(if visible > room { Flow::Stop } else { Flow::Continue })
    })?;
    Ok(visible <= room)
}
