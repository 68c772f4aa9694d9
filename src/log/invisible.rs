//! The transactions whose versions a reader of a logical snapshot must leave out.

use std::cell::RefCell;
use std::collections::HashMap;

use fhir_core::Result;
use fhir_core::query::page::LogicalSnapshot;
use serde::{Deserialize, Serialize};

use super::{pending, tail};
use crate::log;
use crate::pg::datum::Value;
use crate::store::Store;

const MAX_REMEMBERED: usize = 1 << 20;

/// The transactions that the active snapshot sees and a logical snapshot does not, or sees only in part.
pub enum Invisible {
    /// Their transaction keys, sorted.
    Few(Vec<i64>),
    /// Too many to list, so each row's transaction is looked up in the log.
    Many { snapshot: LogicalSnapshot, known: RefCell<HashMap<i64, bool>> },
    /// Decided by transaction key alone, for shards, which have no log and may be ahead of it.
    ByKey(KeySnapshot),
}

impl Invisible {
    pub const NONE: Self = Self::Few(Vec::new());

    pub(super) fn from_log(store: &Store, snapshot: &LogicalSnapshot) -> Result<Self> {
        let Some(mut keys) = tail::keys_after(store, snapshot.t)? else {
            return Ok(Self::Many { snapshot: snapshot.clone(), known: RefCell::default() });
        };
        if !snapshot.undecided.is_empty() {
            keys.extend(log::with_t(store, &snapshot.undecided)?.iter().map(|row| row.tx));
        }
        keys.extend(pending::own_key(store));
        keys.sort_unstable();
        Ok(Self::Few(keys))
    }

    pub fn is_none(&self) -> bool {
        matches!(self, Self::Few(keys) if keys.is_empty())
    }

    pub fn contains(&self, store: &Store, tx: i64) -> Result<bool> {
        let (snapshot, known) = match self {
            Self::Few(keys) => return Ok(keys.binary_search(&tx).is_ok()),
            Self::ByKey(key_snapshot) => return Ok(key_snapshot.hides(tx)),
            Self::Many { snapshot, known } => (snapshot, known),
        };
        if let Some(is_invisible) = known.borrow().get(&tx) {
            return Ok(*is_invisible);
        }
        let t = store
            .collect("SELECT t FROM @store@.log WHERE tx = $1", &[Value::Int8(tx)], |row| row.get::<i64>(0))?
            .pop();
        let is_invisible = t.is_none_or(|t| t > snapshot.t || snapshot.undecided.contains(&t));
        let mut known = known.borrow_mut();
        if known.len() == MAX_REMEMBERED {
            known.clear();
        }
        known.insert(tx, is_invisible);
        Ok(is_invisible)
    }
}

/// A logical snapshot in terms of transaction keys, much as PostgreSQL's own has `xmax` and `xip`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct KeySnapshot {
    /// The greatest key that is visible.
    pub last: i64,
    /// The lesser keys that are not visible, sorted. Those of rolled-back transactions may be missing.
    pub open: Vec<i64>,
}

impl KeySnapshot {
    pub fn hides(&self, tx: i64) -> bool {
        tx > self.last || self.open.binary_search(&tx).is_ok()
    }
}
