//! Logical snapshots: the store as it is now, as it was at a past `t`, or as it was at a result's first page.

use fhir_core::query::page::LogicalSnapshot;
use fhir_core::{Error, Result, SqlState};

use super::pending;
use crate::log;
use crate::pg::{self, scope};
use crate::store::Store;

/// The state that the active snapshot sees.
pub fn current(store: &Store) -> Result<LogicalSnapshot> {
    let (t, mut undecided) = log::newest(store)?.map_or_else(Default::default, |row| (row.t, row.undecided));
    if !undecided.is_empty() {
        let seen = log::with_t(store, &undecided)?;
        undecided.retain(|t| seen.iter().all(|row| row.t != *t));
    }
    Ok(LogicalSnapshot { t, undecided, own: pending::own_key(store), own_until: pending::own_newest(store) })
}

/// The greatest `t` at which the store can no longer change, under the active snapshot.
pub fn horizon(store: &Store) -> Result<i64> {
    let snapshot = current(store)?;
    for t in &snapshot.undecided {
        if !is_unused(store, *t)? {
            return Ok(t - 1);
        }
    }
    Ok(snapshot.t)
}

/// Whether the transaction that drew a `t` is known to have failed.
fn is_unused(store: &Store, t: i64) -> Result<bool> {
    // A standby has no such locks. It learns of an abort from the next commit.
    let is_over = !pg::is_standby() && pending::undecided_lock(store, t).is_free();
    Ok(is_over && scope::with_latest_snapshot(|| log::with_t(store, &[t]))?.is_empty())
}

/// Whether PostgreSQL's active snapshot sees every transaction that a logical snapshot does.
pub fn has_reached(store: &Store, snapshot: &LogicalSnapshot) -> Result<bool> {
    let now = current(store)?;
    for t in now.undecided.iter().filter(|t| **t <= snapshot.t && !snapshot.undecided.contains(t)) {
        if !is_unused(store, *t)? {
            return Ok(false);
        }
    }
    Ok(snapshot.t <= now.t)
}

pub fn as_of(store: &Store, t: i64) -> Result<LogicalSnapshot> {
    let horizon = horizon(store)?;
    if (0..=horizon).contains(&t) {
        return Ok(LogicalSnapshot::at(t));
    }
    let hint = format!("fhir_t() is {horizon}.");
    if t < 0 || t > current(store)?.t {
        return Err(Error::invalid(format!("as_of: the store has no t {t}")).with_hint(hint));
    }
    Err(Error::new(
        SqlState::NOT_READY,
        format!("as_of: a transaction before t {t} is still committing or prepared"),
    )
    .with_hint(hint))
}
