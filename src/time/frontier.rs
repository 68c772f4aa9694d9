//! Which transactions a moment does not hold, told by their keys alone, for a shard that has no log.
//!
//! Keys are drawn in order, and a writer of a distributed store holds a lock on its key until it ends.

use std::cell::RefCell;
use std::collections::HashMap;

use fhir_core::Result;
use fhir_core::query::page::LogicalSnapshot;
use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};

use crate::pg::datum::Value;
use crate::pg::lock::{Lock, Purpose};
use crate::pg::{scope, sequence};
use crate::store::Store;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Frontier {
    /// The greatest key that is held.
    pub last: i64,
    /// Lesser ones that are not, sorted. Those that were rolled back may be missing.
    pub open: Vec<i64>,
}

thread_local! {
    /// The latest of each store, which holds for its moment for good.
    static KNOWN: RefCell<HashMap<Oid, (LogicalSnapshot, Frontier)>> = RefCell::default();
}

/// The next key, with its lock. No key is drawn before the one before it is locked.
pub fn draw_key(store: &Store, sequence: Oid) -> Result<i64> {
    Lock::new(store.oid, Purpose::Drawing, 1).while_held(|| {
        let tx = sequence::next_value(sequence)?;
        Lock::new(store.oid, Purpose::Writing, tx).take_past_savepoints();
        Ok(tx)
    })
}

impl Frontier {
    pub fn of(store: &Store, moment: &LogicalSnapshot) -> Result<Self> {
        let committed = LogicalSnapshot { own: None, own_until: 0, ..moment.clone() };
        let known =
            KNOWN.with_borrow(|known| known.get(&store.oid).filter(|(at, _)| *at == committed).cloned());
        if let Some((_, frontier)) = known {
            return Ok(frontier);
        }
        let frontier = store.as_owner(|| Self::find(store, moment))?;
        KNOWN.with_borrow_mut(|known| known.insert(store.oid, (committed, frontier.clone())));
        Ok(frontier)
    }

    fn find(store: &Store, moment: &LogicalSnapshot) -> Result<Self> {
        const LAST: &str =
            "SELECT tx FROM @store@.log WHERE t + 0 <= $1 AND t <> ALL ($2) ORDER BY tx DESC LIMIT 1";
        const WRITING: &str = "
            SELECT objid FROM pg_lock_status() WHERE locktype = 'advisory' AND classid = $1::oid AND objsubid = $2
              AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";
        const LATER: &str = "
            SELECT tx FROM @store@.log WHERE t > $1 AND tx + 0 <= $3
            UNION ALL SELECT tx FROM @store@.log WHERE t = ANY ($2) AND tx + 0 <= $3
            UNION ALL SELECT tx FROM unnest($4) writing (tx) WHERE NOT EXISTS (SELECT FROM @store@.log WHERE tx = writing.tx)";
        let (t, undecided) = (Value::Int8(moment.t), Value::Int8s(&moment.undecided));
        let Some(last) = store.collect(LAST, &[t, undecided], |row| row.get::<i64>(0))?.pop() else {
            return Ok(Self::default());
        };
        // A lock has room for the low half of a key.
        let whole = |low: Oid| last - i64::from((last as u32).wrapping_sub(low.to_u32()) as i32);
        let locks = [Value::Int8(store.oid.to_u32().into()), Value::Int2(Purpose::Writing as i16)];
        let mut writing = store.collect(WRITING, &locks, |row| row.get(0).map(whole))?;
        writing.retain(|tx| *tx < last);
        // Whoever has let go of the lock by now is in the log, unless it was rolled back.
        let values = [t, undecided, Value::Int8(last), Value::Int8s(&writing)];
        let mut open =
            scope::with_latest_snapshot(|| store.collect(LATER, &values, |row| row.get::<i64>(0)))?;
        open.sort_unstable();
        Ok(Self { last, open })
    }

    pub fn is_later(&self, tx: i64) -> bool {
        tx > self.last || self.open.binary_search(&tx).is_ok()
    }
}
