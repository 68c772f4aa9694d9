//! The `log` table: one row for each committed transaction that changed a resource.

use fhir_core::Result;
use fhir_core::packed::bytes::Reader;

use super::tally::Tallies;
use crate::pg::datum::{Instant, Row, Value};
use crate::store::Store;

pub struct Logged {
    pub t: i64,
    pub tx: i64,
    /// When its `t` was drawn: just before its commit, or when it was prepared.
    pub instant: i64,
    pub was_prepared: bool,
    /// The lower `t`s that were still undecided then, in order.
    pub undecided: Vec<i64>,
    pub tallies: Tallies,
}

impl Logged {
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
            Logged::read,
        )
    };
}

pub fn append(store: &Store, row: &Logged) -> Result<()> {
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

pub fn newest(store: &Store) -> Result<Option<Logged>> {
    Ok(select!(store, "ORDER BY t DESC LIMIT 1", &[])?.pop())
}

pub fn with_t(store: &Store, ts: &[i64]) -> Result<Vec<Logged>> {
    select!(store, "WHERE t = ANY ($1) ORDER BY t", &[Value::Int8s(ts)])
}

pub fn with_tx(store: &Store, keys: &[i64]) -> Result<Vec<Logged>> {
    select!(store, "WHERE tx = ANY ($1) ORDER BY tx", &[Value::Int8s(keys)])
}

/// The first rows from `first` up to `last`.
pub fn ascending(store: &Store, first: i64, last: i64, limit: usize) -> Result<Vec<Logged>> {
    select!(
        store,
        "WHERE t BETWEEN $1 AND $2 ORDER BY t LIMIT $3",
        &[Value::Int8(first), Value::Int8(last), Value::Int8(limit as i64)]
    )
}

/// The first rows from `last` down to `first`.
pub fn descending(store: &Store, first: i64, last: i64, limit: usize) -> Result<Vec<Logged>> {
    select!(
        store,
        "WHERE t BETWEEN $1 AND $2 ORDER BY t DESC LIMIT $3",
        &[Value::Int8(first), Value::Int8(last), Value::Int8(limit as i64)]
    )
}

pub fn last_until(store: &Store, instant: i64) -> Result<Option<Logged>> {
    Ok(select!(
        store,
        "WHERE instant <= $1 ORDER BY instant DESC, t DESC LIMIT 1",
        &[Value::Instant(instant)]
    )?
    .pop())
}
