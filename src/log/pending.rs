//! What the open transaction has written to each store, and its row in the log at commit.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};

use fhir_core::definitions::TypeCode;
use fhir_core::{Error, Result};
use pgrx::pg_sys::Oid;

use super::tally::{Tallies, Tally};
use super::{LogEntry, isolation};
use crate::pg::lock::{Lock, LockKind};
use crate::pg::transaction::{self, Participant};
use crate::pg::{self, scope, sequence};
use crate::store::Store;
use crate::{log, workers};

/// Up to this many `t`s since this process's last commit, probing their locks is quicker than reading the log.
const MAX_PROBES_FROM_MEMORY: i64 = 32;

const UNDECIDED: LockKind = LockKind(0x4602);

pub(super) const PARTICIPANT: Participant = Participant {
    before_commit,
    after_transaction: |_| drop(WRITTEN.take()),
    release_savepoint,
    roll_back_savepoint,
    ..Participant::NONE
};

struct PendingWrites {
    schema: Oid,
    tx: i64,
    /// The greatest `last_updated` that the transaction has given a version.
    newest: i64,
    /// The tallies by savepoint depth, so that a rollback to a savepoint can drop its counts.
    levels: BTreeMap<i32, Tallies>,
}

impl PendingWrites {
    fn sum(&self) -> Tallies {
        let mut sum = Tallies::default();
        self.levels.values().for_each(|level| sum.add(level.0.clone()));
        sum
    }
}

thread_local! {
    /// By the store's oid.
    static WRITTEN: RefCell<BTreeMap<u32, PendingWrites>> = RefCell::default();
    /// From this process's last commit to each store: a `t`, and those up to it that were undecided.
    static LAST_LOGGED: RefCell<HashMap<Oid, (i64, Vec<i64>)>> = RefCell::default();
}

/// The key of the open transaction, if it has written to the store.
pub fn own_key(store: &Store) -> Option<i64> {
    WRITTEN.with_borrow(|written| written.get(&store.oid.to_u32()).map(|written| written.tx))
}

pub fn own_newest(store: &Store) -> i64 {
    WRITTEN.with_borrow(|written| written.get(&store.oid.to_u32()).map_or(0, |written| written.newest))
}

pub fn own_tallies(store: &Store) -> Tallies {
    WRITTEN
        .with_borrow(|written| written.get(&store.oid.to_u32()).map(PendingWrites::sum).unwrap_or_default())
}

pub fn transaction_key(store: &Store) -> Result<i64> {
    if let Some(tx) = own_key(store) {
        return Ok(tx);
    }
    let sequence = store.relation(c"next_tx")?;
    let tx = store.as_owner(|| isolation::of(store).draw_key(store, sequence))?;
    let entry = PendingWrites { schema: store.schema, tx, newest: 0, levels: BTreeMap::new() };
    WRITTEN.with_borrow_mut(|written| written.insert(store.oid.to_u32(), entry));
    Ok(tx)
}

pub fn count(store: &Store, tallies: impl IntoIterator<Item = (TypeCode, Tally)>, newest: i64) {
    let depth = transaction::depth();
    WRITTEN.with_borrow_mut(|written| {
        if let Some(written) = written.get_mut(&store.oid.to_u32()) {
            written.newest = written.newest.max(newest);
            written.levels.entry(depth).or_default().add(tallies);
        }
    });
}

fn release_savepoint(depth: i32) {
    WRITTEN.with_borrow_mut(|written| {
        for levels in written.values_mut().map(|written| &mut written.levels) {
            if let Some(released) = levels.remove(&depth) {
                levels.entry(depth - 1).or_default().add(released.0);
            }
        }
    });
}

fn roll_back_savepoint(depth: i32) {
    WRITTEN.with_borrow_mut(|written| {
        written.values_mut().for_each(|written| written.levels.retain(|level, _| *level < depth))
    });
}

fn before_commit(is_preparing: bool) -> Result<()> {
    for (oid, written) in WRITTEN.take() {
        let tallies = written.sum();
        if tallies.0.is_empty() {
            continue;
        }
        scope::with_latest_snapshot(|| match Store::in_any_state(written.schema)? {
            Some(store) if store.oid.to_u32() == oid => {
                workers::note_write(store.oid);
                // A transaction may declare itself read-only after it has written.
                scope::writable(|| store.as_owner(|| draw_and_log(&store, written.tx, tallies, is_preparing)))
            }
            // This transaction has dropped the store.
            _ => Ok(()),
        })?;
    }
    Ok(())
}

pub fn undecided_lock(store: &Store, t: i64) -> Lock {
    Lock::new(store.oid, UNDECIDED, t)
}

fn draw_and_log(store: &Store, tx: i64, tallies: Tallies, is_preparing: bool) -> Result<()> {
    let sequence = store.relation(c"next_t")?;
    // This lock is held for microseconds. It makes drawing and locking a `t` atomic, and makes instants rise with `t`.
    let (t, instant) = Lock::new(store.oid, LockKind::SEQUENCE, 0).while_held(|| {
        let t = sequence::next_value(sequence)?;
        undecided_lock(store, t).take();
        Ok::<_, Error>((t, pg::now()))
    })?;
    let remembered = LAST_LOGGED.with_borrow_mut(|logged| logged.remove(&store.oid));
    let (known_t, mut undecided) =
        match remembered.filter(|(known, _)| (0..=MAX_PROBES_FROM_MEMORY).contains(&(t - 1 - known))) {
            Some(known) => known,
            None => log::newest(store)?.map_or_else(Default::default, |row| (row.t, row.undecided)),
        };
    undecided.extend(known_t + 1..t);
    // A later transaction may have committed first, and listed this one.
    undecided.retain(|earlier| *earlier < t && !undecided_lock(store, *earlier).is_free());
    let row = LogEntry { t, tx, instant, was_prepared: is_preparing, undecided, tallies };
    log::append(store, &row)?;
    // This transaction is itself undecided until it ends.
    LAST_LOGGED.with_borrow_mut(|logged| logged.insert(store.oid, (t - 1, row.undecided)));
    Ok(())
}
