//! Which transactions a reader sees: now, at a past `t`, or at the first page of a result.

use std::cell::RefCell;
use std::collections::HashMap;

use fhir_core::query::page::Moment;
use fhir_core::{Error, Result, SqlState};

use super::{log, pending, tail};
use crate::pg::datum::Value;
use crate::pg::{self, scope};
use crate::store::Store;

const MAX_REMEMBERED: usize = 1 << 20;

/// The state that the active snapshot sees.
pub fn current(store: &Store) -> Result<Moment> {
    let (t, mut undecided) = log::newest(store)?.map_or_else(Default::default, |row| (row.t, row.undecided));
    if !undecided.is_empty() {
        let seen = log::with_t(store, &undecided)?;
        undecided.retain(|t| seen.iter().all(|row| row.t != *t));
    }
    Ok(Moment { t, undecided, own: pending::own_key(store), own_until: pending::own_newest(store) })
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
pub fn has_reached(store: &Store, moment: &Moment) -> Result<bool> {
    let now = current(store)?;
    for t in now.undecided.iter().filter(|t| **t <= moment.t && !moment.undecided.contains(t)) {
        if !is_unused(store, *t)? {
            return Ok(false);
        }
    }
    Ok(moment.t <= now.t)
}

pub fn as_of(store: &Store, t: i64) -> Result<Moment> {
    let horizon = horizon(store)?;
    if (0..=horizon).contains(&t) {
        return Ok(Moment::at(t));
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
    Many { moment: Moment, known: RefCell<HashMap<i64, bool>> },
}

impl Later {
    pub const NONE: Self = Self::Few(Vec::new());

    pub fn than(store: &Store, moment: &Moment) -> Result<Self> {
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

    pub fn is_none(&self) -> bool {
        matches!(self, Self::Few(keys) if keys.is_empty())
    }

    pub fn holds(&self, store: &Store, tx: i64) -> Result<bool> {
        let (moment, known) = match self {
            Self::Few(keys) => return Ok(keys.binary_search(&tx).is_ok()),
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
