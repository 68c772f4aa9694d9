//! Which transactions a reader sees: now, at a past `t`, or at the first page of a result.

use std::cell::RefCell;
use std::collections::HashMap;

use fhir_core::query::page::LogicalSnapshot;
use fhir_core::{Error, Result, SqlState};

use super::frontier::Frontier;
use super::{log, pending, tail};
use crate::pg::datum::Value;
use crate::pg::{self, scope};
use crate::store::Store;

const MAX_REMEMBERED: usize = 1 << 20;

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
    let moment = current(store)?;
    for t in &moment.undecided {
        if !is_unused(store, *t)? {
            return Ok(t - 1);
        }
    }
    Ok(moment.t)
}

/// Whether the transaction that drew a `t` is known to have failed.
fn is_unused(store: &Store, t: i64) -> Result<bool> {
    // A standby has no such locks. It learns of an abort from the next commit.
    let is_over = !pg::is_standby() && pending::undecided_lock(store, t).is_free();
    Ok(is_over && scope::with_latest_snapshot(|| log::with_t(store, &[t]))?.is_empty())
}

/// Whether the active snapshot sees every transaction that a moment holds.
pub fn has_reached(store: &Store, moment: &LogicalSnapshot) -> Result<bool> {
    let now = current(store)?;
    for t in now.undecided.iter().filter(|t| **t <= moment.t && !moment.undecided.contains(t)) {
        if !is_unused(store, *t)? {
            return Ok(false);
        }
    }
    Ok(moment.t <= now.t)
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

/// The transactions that the active snapshot sees and a moment does not hold, or holds only in part.
pub enum Later {
    /// Their keys, sorted.
    Few(Vec<i64>),
    /// Too many to list, so each row's is looked up.
    Many { moment: LogicalSnapshot, known: RefCell<HashMap<i64, bool>> },
    /// On a distributed store, where the shards may have more than any snapshot of the log sees.
    Beyond(Frontier),
}

impl Later {
    pub const NONE: Self = Self::Few(Vec::new());

    pub fn than(store: &Store, moment: &LogicalSnapshot) -> Result<Self> {
        if store.cluster().is_some() {
            return Frontier::of(store, moment).map(Self::Beyond);
        }
        let Some(mut keys) = tail::keys_after(store, moment.t)? else {
            return Ok(Self::Many { moment: moment.clone(), known: RefCell::default() });
        };
        if !moment.undecided.is_empty() {
            keys.extend(log::with_t(store, &moment.undecided)?.iter().map(|row| row.tx));
        }
        keys.extend(pending::own_key(store));
        keys.sort_unstable();
        Ok(Self::Few(keys))
    }

    /// Those beyond the frontier that have written to a shard, which most of the time are none.
    pub fn on_shard(store: &Store, frontier: Frontier) -> Result<Self> {
        const HEADS: &str = "
            SELECT tx, tx FROM @store@.head WHERE tx > $1 UNION ALL SELECT tx, tx FROM @store@.head WHERE tx = ANY ($2)
            LIMIT $3";
        const REPLACED: &str = "
            SELECT tx, replaced_by FROM @store@.history WHERE replaced_by > $1
            UNION ALL SELECT tx, replaced_by FROM @store@.history WHERE replaced_by = ANY ($2)
            LIMIT $3";
        const MAX_ROWS: usize = 500;
        let values = [Value::Int8(frontier.last), Value::Int8s(&frontier.open), Value::Int8(MAX_ROWS as i64)];
        let mut keys = Vec::new();
        for template in [HEADS, REPLACED] {
            let rows = store.collect(template, &values, |row| Ok([row.get::<i64>(0)?, row.get(1)?]))?;
            match rows.len() {
                // Whatever follows a later version is later too, so without a later head there is nothing.
                0 => break,
                MAX_ROWS => return Ok(Self::Beyond(frontier)),
                _ => keys.extend(rows.into_iter().flatten().filter(|tx| frontier.is_later(*tx))),
            }
        }
        keys.sort_unstable();
        keys.dedup();
        Ok(Self::Few(keys))
    }

    pub fn is_none(&self) -> bool {
        matches!(self, Self::Few(keys) if keys.is_empty())
    }

    pub fn holds(&self, store: &Store, tx: i64) -> Result<bool> {
        let (moment, known) = match self {
            Self::Few(keys) => return Ok(keys.binary_search(&tx).is_ok()),
            Self::Beyond(frontier) => return Ok(frontier.is_later(tx)),
            Self::Many { moment, known } => (moment, known),
        };
        if let Some(is_later) = known.borrow().get(&tx) {
            return Ok(*is_later);
        }
        let t = store
            .collect("SELECT t FROM @store@.log WHERE tx = $1", &[Value::Int8(tx)], |row| row.get::<i64>(0))?
            .pop();
        let is_later = t.is_none_or(|t| t > moment.t || moment.undecided.contains(&t));
        let mut known = known.borrow_mut();
        if known.len() == MAX_REMEMBERED {
            known.clear();
        }
        known.insert(tx, is_later);
        Ok(is_later)
    }
}
