//! One consistent snapshot across the shards, which share no PostgreSQL snapshot and cannot read the log.
//!
//! Transaction keys are drawn in order, and a writer holds a lock on its key until it ends. So the coordinator can list
//! the transactions that a logical snapshot does not see: all after some key, and a few before that key.

use std::cell::RefCell;
use std::collections::HashMap;

use fhir_core::Result;
use fhir_core::query::page::LogicalSnapshot;
use pgrx::pg_sys::Oid;

use super::layout::Shards;
use crate::log::invisible::{Invisible, KeySnapshot};
use crate::log::isolation::Isolation;
use crate::log::snapshot;
use crate::pg::datum::Value;
use crate::pg::lock::{Lock, LockKind};
use crate::pg::{scope, sequence};
use crate::store::Store;

const WRITING_KEY: LockKind = LockKind(0x4603);

thread_local! {
    /// Each store's latest key snapshot. It stays valid for the logical snapshot that it was made from.
    static KNOWN: RefCell<HashMap<Oid, (LogicalSnapshot, KeySnapshot)>> = RefCell::default();
}

impl Isolation for Shards {
    /// Draws a transaction key and locks it, before any other transaction can draw the next key.
    fn draw_key(&self, store: &Store, sequence: Oid) -> Result<i64> {
        Lock::new(store.oid, LockKind::SEQUENCE, 1).while_held(|| {
            let tx = sequence::next_value(sequence)?;
            Lock::new(store.oid, WRITING_KEY, tx).take_past_savepoints();
            Ok(tx)
        })
    }

    fn current_snapshot(&self, store: &Store) -> Result<Option<LogicalSnapshot>> {
        snapshot::current(store).map(Some)
    }

    fn invisible_to(&self, store: &Store, snapshot: &LogicalSnapshot) -> Result<Invisible> {
        key_snapshot_of(store, snapshot).map(Invisible::ByKey)
    }
}

fn key_snapshot_of(store: &Store, snapshot: &LogicalSnapshot) -> Result<KeySnapshot> {
    let committed = LogicalSnapshot { own: None, own_until: 0, ..snapshot.clone() };
    let known = KNOWN.with_borrow(|known| known.get(&store.oid).filter(|(at, _)| *at == committed).cloned());
    if let Some((_, key_snapshot)) = known {
        return Ok(key_snapshot);
    }
    let key_snapshot = store.as_owner(|| read_key_snapshot(store, snapshot))?;
    KNOWN.with_borrow_mut(|known| known.insert(store.oid, (committed, key_snapshot.clone())));
    Ok(key_snapshot)
}

fn read_key_snapshot(store: &Store, snapshot: &LogicalSnapshot) -> Result<KeySnapshot> {
    const LAST: &str =
        "SELECT tx FROM @store@.log WHERE t + 0 <= $1 AND t <> ALL ($2) ORDER BY tx DESC LIMIT 1";
    const WRITING: &str = "
            SELECT objid FROM pg_lock_status() WHERE locktype = 'advisory' AND classid = $1::oid AND objsubid = $2
              AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";
    const LATER: &str = "
            SELECT tx FROM @store@.log WHERE t > $1 AND tx + 0 <= $3
            UNION ALL SELECT tx FROM @store@.log WHERE t = ANY ($2) AND tx + 0 <= $3
            UNION ALL SELECT tx FROM unnest($4) writing (tx) WHERE NOT EXISTS (SELECT FROM @store@.log WHERE tx = writing.tx)";
    let (t, undecided) = (Value::Int8(snapshot.t), Value::Int8s(&snapshot.undecided));
    let Some(last) = store.collect(LAST, &[t, undecided], |row| row.get::<i64>(0))?.pop() else {
        return Ok(KeySnapshot::default());
    };
    // A lock tag holds only the low 32 bits of a transaction key.
    let whole = |low: Oid| last - i64::from((last as u32).wrapping_sub(low.to_u32()) as i32);
    let locks = [Value::Int8(store.oid.to_u32().into()), Value::Int2(WRITING_KEY.0 as i16)];
    let mut writing = store.collect(WRITING, &locks, |row| row.get(0).map(whole))?;
    writing.retain(|tx| *tx < last);
    // A writer that has released its lock by now is in the log, unless it rolled back.
    let values = [t, undecided, Value::Int8(last), Value::Int8s(&writing)];
    let mut open = scope::with_latest_snapshot(|| store.collect(LATER, &values, |row| row.get::<i64>(0)))?;
    open.sort_unstable();
    Ok(KeySnapshot { last, open })
}

/// On a shard: the invisible transactions that have written to this shard. Usually there are none.
pub fn invisible_on_shard(store: &Store, key_snapshot: KeySnapshot) -> Result<Invisible> {
    const HEADS: &str = "
            SELECT tx, tx FROM @head@ WHERE tx > $1 UNION ALL SELECT tx, tx FROM @head@ WHERE tx = ANY ($2)
            LIMIT $3";
    const REPLACED: &str = "
            SELECT tx, replaced_by FROM @history@ WHERE replaced_by > $1
            UNION ALL SELECT tx, replaced_by FROM @history@ WHERE replaced_by = ANY ($2)
            LIMIT $3";
    const MAX_ROWS: usize = 500;
    let values =
        [Value::Int8(key_snapshot.last), Value::Int8s(&key_snapshot.open), Value::Int8(MAX_ROWS as i64)];
    let mut keys = Vec::new();
    for template in [HEADS, REPLACED] {
        let rows =
            store.partitions().collect(template, &values, |row| Ok([row.get::<i64>(0)?, row.get(1)?]))?;
        match rows.len() {
            // Only an invisible transaction can replace an invisible version. So if no head is invisible, `history` has
            // nothing to add.
            0 => break,
            MAX_ROWS => return Ok(Invisible::ByKey(key_snapshot)),
            _ => keys.extend(rows.into_iter().flatten().filter(|tx| key_snapshot.hides(*tx))),
        }
    }
    keys.sort_unstable();
    keys.dedup();
    Ok(Invisible::Few(keys))
}
