//! The table `log`, which gives each committed transaction that changed a resource its number `t`.
//!
//! A row of `head` or `history` names its transaction by a key, `tx`, which is drawn at the first write. The `t` is
//! drawn just before the commit, and the log maps one to the other.
//!
//! Transactions can commit in another order than that of their `t`. So from drawing its `t` until it ends, a
//! transaction is undecided, and holds a lock on the number. The lock tells a `t` that may still appear from one
//! that was rolled back. Each row of the log lists the `t`s that were undecided when it was written, so that a
//! standby can tell too. The horizon is the greatest `t` with nothing undecided at or below it.

pub mod invisible;
pub mod isolation;
pub mod pending;
pub mod snapshot;
mod tail;
pub mod tally;

use fhir_core::Result;
use fhir_core::packed::bytes::Reader;

use crate::pg::datum::{Instant, Row, Value};
use crate::store::Store;
use crate::store::feature::Feature;
use tally::Tallies;

pub static FEATURE: Feature = Feature { participant: pending::PARTICIPANT, ..Feature::NONE };

pub struct LogEntry {
    pub t: i64,
    pub tx: i64,
    /// When its `t` was drawn: just before its commit, or when it was prepared.
    pub instant: i64,
    pub was_prepared: bool,
    /// The lower `t`s that were still undecided then, in order.
    pub undecided: Vec<i64>,
    pub tallies: Tallies,
}

impl LogEntry {
    fn read(row: Row) -> Result<Self> {
        let mut tallies = Tallies::default();
        tallies.add(Tallies::decode(row.get(5)?));
        let undecided = row.get::<&[u8]>(4)?.chunks(8).map(|word| Reader(word).word()).collect();
        Ok(Self {
            t: row.get(0)?,
            tx: row.get(1)?,
            instant: row.get::<Instant>(2)?.0,
            was_prepared: row.get(3)?,
            undecided,
            tallies,
        })
    }
}

macro_rules! select {
    ($store:expr, $rest:literal, $values:expr) => {
        $store.collect(
            concat!("SELECT t, tx, instant, was_prepared, undecided, tally FROM @store@.log ", $rest),
            $values,
            LogEntry::read,
        )
    };
}

pub fn append(store: &Store, row: &LogEntry) -> Result<()> {
    let undecided: Vec<u8> = row.undecided.iter().flat_map(|t| t.to_le_bytes()).collect();
    let values = [
        Value::Int8(row.t),
        Value::Int8(row.tx),
        Value::Instant(row.instant),
        Value::Bool(row.was_prepared),
        Value::Bytes(&undecided),
        Value::Bytes(&row.tallies.encode()),
    ];
    store.modify("INSERT INTO @store@.log VALUES ($1, $2, $3, $4, $5, $6)", &values).map(drop)
}

pub fn newest(store: &Store) -> Result<Option<LogEntry>> {
    Ok(select!(store, "ORDER BY t DESC LIMIT 1", &[])?.pop())
}

pub fn with_t(store: &Store, ts: &[i64]) -> Result<Vec<LogEntry>> {
    select!(store, "WHERE t = ANY ($1) ORDER BY t", &[Value::Int8s(ts)])
}

pub fn with_tx(store: &Store, keys: &[i64]) -> Result<Vec<LogEntry>> {
    select!(store, "WHERE tx = ANY ($1) ORDER BY tx", &[Value::Int8s(keys)])
}

/// The first rows from `first` up to `last`.
pub fn ascending(store: &Store, first: i64, last: i64, limit: usize) -> Result<Vec<LogEntry>> {
    select!(
        store,
        "WHERE t BETWEEN $1 AND $2 ORDER BY t LIMIT $3",
        &[Value::Int8(first), Value::Int8(last), Value::Int8(limit as i64)]
    )
}

/// The first rows from `last` down to `first`.
pub fn descending(store: &Store, first: i64, last: i64, limit: usize) -> Result<Vec<LogEntry>> {
    select!(
        store,
        "WHERE t BETWEEN $1 AND $2 ORDER BY t DESC LIMIT $3",
        &[Value::Int8(first), Value::Int8(last), Value::Int8(limit as i64)]
    )
}

pub fn last_until(store: &Store, instant: i64) -> Result<Option<LogEntry>> {
    Ok(select!(
        store,
        "WHERE instant <= $1 ORDER BY instant DESC, t DESC LIMIT 1",
        &[Value::Instant(instant)]
    )?
    .pop())
}
