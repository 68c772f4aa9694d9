//! This process's copy of the end of each store's log, so that a reader of a recent `t` fetches only the
//! rows that are new. A row of the log never changes, so the copy cannot go stale.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};

use fhir_core::Result;
use pgrx::pg_sys::Oid;

use crate::pg::datum::Value;
use crate::store::Store;

/// Up to this many later transactions are listed.
const MAX_LISTED: usize = 2000;

/// The keys of the transactions `start + 1`, `start + 2` and so on, without a gap.
#[derive(Default)]
struct Tail {
    start: i64,
    keys: VecDeque<i64>,
}

impl Tail {
    fn end(&self) -> i64 {
        self.start + self.keys.len() as i64
    }
}

thread_local! {
    static TAILS: RefCell<HashMap<Oid, Tail>> = RefCell::default();
}

/// The key of every transaction after `t` that the active snapshot sees, and perhaps of some that it does
/// not. `None` when they are many.
pub fn keys_after(store: &Store, t: i64) -> Result<Option<Vec<i64>>> {
    const SELECT: &str = "SELECT t, tx FROM @store@.log WHERE t > $1 ORDER BY t LIMIT $2";
    let known = TAILS.with_borrow_mut(|tails| tails.remove(&store.oid));
    let mut tail = known
        .filter(|tail| (tail.start..=tail.end()).contains(&t))
        .unwrap_or(Tail { start: t, ..Tail::default() });
    let mut keys = Vec::from_iter(tail.keys.range((t - tail.start) as usize..).copied());
    let values = [Value::Int8(tail.end()), Value::Int8((MAX_LISTED - keys.len()) as i64)];
    for (later, tx) in store.collect(SELECT, &values, |row| Ok((row.get::<i64>(0)?, row.get::<i64>(1)?)))? {
        keys.push(tx);
        // A missing number may yet be filled, so the copy stops before it.
        if later == tail.end() + 1 {
            tail.keys.push_back(tx);
        }
    }
    let excess = tail.keys.len().saturating_sub(MAX_LISTED);
    tail.keys.drain(..excess);
    tail.start += excess as i64;
    TAILS.with_borrow_mut(|tails| tails.insert(store.oid, tail));
    Ok((keys.len() < MAX_LISTED).then_some(keys))
}
