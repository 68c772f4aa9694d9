//! Background work that must not delay notifications: removing old events, and writing a new status into the
//! Subscription.

use std::time::Duration;

use fhir_core::Result;
use fhir_core::jsonb::Jsonb;
use fhir_core::packed::hash::{self, Key};
use fhir_core::rest::Revision;
use fhir_core::subscriptions::subscription::{Status, with_status};

use super::register::restating;
use super::{document, subscription_type, text};
use crate::pg::datum::Value;
use crate::pg::error::warn;
use crate::pg::lock::{Lock, LockKind};
use crate::pg::{self, scope, transaction};
use crate::settings;
use crate::store::{Store, head};
use crate::workers::{Next, StepResult};

const HOUSEKEEPING_LOCK: LockKind = LockKind(0x4621);
const BATCH_ROWS: u64 = 5000;
const STATUS_BATCH_ROWS: usize = 50;
const RETRY: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(600);

/// Writes `changed`, unless the stored Subscription is locked or is no longer the version that `changed` was made from.
pub(super) fn store_status(store: &Store, changed: &Jsonb) -> Result<u64> {
    const UPDATE: &str = "
        UPDATE @resource@ SET resource = $1 WHERE ctid = (
            SELECT ctid FROM @resource@
            WHERE resource_type = 'Subscription' AND id = $1 ->> 'id' AND version_id::text = $1 #>> '{meta,versionId}'
            FOR NO KEY UPDATE SKIP LOCKED)";
    store.triggers.check_they_fire()?;
    store.partitions_of(&[key_of(changed)]).modify(UPDATE, &[Value::Jsonb(changed.as_bytes())])
}

fn key_of(resource: &Jsonb) -> Key {
    hash::key(resource.root().text("id").unwrap_or_default())
}

pub fn step(store: &Store, _worker: usize) -> Result<StepResult> {
    if !Lock::new(store.oid, HOUSEKEEPING_LOCK, 0).try_take() {
        return Ok(Next::Continue(RETRY).into());
    }
    if store.collect("SELECT FROM @store@.stream ORDER BY number LIMIT 1", &[], |_| Ok(()))?.is_empty() {
        return Ok(Next::Idle.into());
    }
    let (written, left) = show_statuses(store)?;
    let next = if written == STATUS_BATCH_ROWS || trim_runs(store)? || trim_queues(store)? {
        Next::Continue(Duration::ZERO)
    } else {
        drop_deleted(store)?;
        let shortest = settings::event_retention().min(settings::event_replay_time());
        Next::Rest(if left > 0 { RETRY } else { (shortest / 2).clamp(RETRY, LONGEST_REST) })
    };
    Ok(next.into())
}

/// Writes new statuses into their Subscriptions. Returns how many were written, and how many were locked. Each write
/// leaves an amendment, which clears `is_stale`.
fn show_statuses(store: &Store) -> Result<(usize, usize)> {
    const SELECT: &str = "SELECT definition, status, error FROM @store@.stream WHERE is_stale AND definition IS NOT NULL ORDER BY number";
    let stale = store
        .collect(SELECT, &[], |row| Ok((document(row, 0)?, Status::parse(row.get(1)?)?, text(row, 2)?)))?;
    let code = subscription_type(store)?;
    let heads = head::visible(
        store,
        stale.iter().filter_map(|(resource, ..)| Some((code, key_of(resource.as_ref()?)))),
    )?;
    let is_current = |resource: &Jsonb| {
        heads
            .get(&(code, key_of(resource)))
            .is_some_and(|head| head.number == Revision::of(resource.root()).version)
    };
    let (mut written, mut locked) = (0, 0);
    for (resource, status, error) in stale {
        let Some(resource) = resource.filter(|resource| written < STATUS_BATCH_ROWS && is_current(resource))
        else {
            continue;
        };
        let changed = with_status(store.definitions(), resource.root(), status, error.as_deref())?;
        if changed.root() == resource.root() {
            continue;
        }
        match transaction::attempt(|| restating(|| store_status(store, &changed))) {
            Ok(0) => locked += 1,
            Ok(_) => written += 1,
            Err(failure) => {
                warn(&format!("fhir_ext: the status of a Subscription cannot be stored: {}", failure.message))
            }
        }
    }
    Ok((written, locked))
}

/// Deletes expired rows of `run`, and returns whether there may be more. A subscription is skipped unless its oldest
/// run has expired.
fn trim_runs(store: &Store) -> Result<bool> {
    const IS_DUE: &str =
        "(acknowledged IS NULL OR queued_at <= $1 OR last_event <= acknowledged AND queued_at <= $2)";
    let oldest = |count| {
        format!(
            "LATERAL (SELECT ctid FROM (
                SELECT ctid, last_event, queued_at FROM @store@.run WHERE subscription = s.number
                ORDER BY last_event LIMIT {count}) r WHERE {IS_DUE} OFFSET 0)"
        )
    };
    let delete = format!(
        "WITH gone AS (
            DELETE FROM @store@.run WHERE ctid = ANY (ARRAY(
                SELECT due.ctid FROM (
                    SELECT s.* FROM (
                        SELECT number, (SELECT acknowledged FROM @store@.subscription WHERE number = stream.number)
                        FROM @store@.stream WHERE number > 0 OFFSET 0) s, {} first OFFSET 0) s, {} due
                LIMIT {BATCH_ROWS}))
            RETURNING subscription, last_event)
        INSERT INTO @store@.trimmed AS t SELECT subscription, max(last_event) FROM gone GROUP BY subscription
        ON CONFLICT (subscription) DO UPDATE SET last_event = greatest(t.last_event, excluded.last_event)",
        oldest(1),
        oldest(BATCH_ROWS)
    );
    let ages = [settings::event_retention(), settings::event_replay_time()];
    Ok(store.modify(&delete, &ages.map(|age| Value::Instant(pg::now() - age.as_micros() as i64)))? > 0)
}

/// Deletes the rows of each topic's queue that precede all of its runs. Returns whether there may be more.
fn trim_queues(store: &Store) -> Result<bool> {
    const NEXT_TOPIC: &str = "SELECT topic FROM @store@.queue WHERE topic >= $1 ORDER BY topic LIMIT 1";
    const DELETE: &str = "
        DELETE FROM @store@.queue WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM @store@.queue WHERE topic = $1 AND position < coalesce(
                (SELECT positions[1] FROM @store@.run WHERE topic = $1 ORDER BY positions[1] LIMIT 1), $3)
            LIMIT $2 FOR UPDATE SKIP LOCKED))";
    let (mut from, mut removed) = (Some(i64::MIN), 0);
    while let Some(least) = from.filter(|_| removed < BATCH_ROWS) {
        let next = scope::with_new_snapshot(|| {
            store.collect(NEXT_TOPIC, &[Value::Int8(least)], |row| row.get::<i64>(0))
        });
        let Some(topic) = next?.pop() else { break };
        removed += store.modify(DELETE, &[topic, BATCH_ROWS as i64, i64::MAX].map(Value::Int8))?;
        from = topic.checked_add(1);
    }
    Ok(removed >= BATCH_ROWS)
}

fn drop_deleted(store: &Store) -> Result<()> {
    const DELETE: &str = "
        WITH gone AS (
            DELETE FROM @store@.stream s WHERE number > 0 AND definition IS NULL
              AND NOT EXISTS (SELECT FROM @store@.run WHERE subscription = s.number)
            RETURNING number)
        DELETE FROM @store@.trimmed WHERE subscription = ANY (ARRAY(SELECT number FROM gone))";
    store.modify(DELETE, &[]).map(drop)
}
