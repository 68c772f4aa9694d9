//! Reading and acknowledging a subscription's events.

use std::ops::Range;

use fhir_core::error::quoted;
use fhir_core::packed::Packed;
use fhir_core::{Error, Result, SqlState};

use super::state::{self, State};
use super::{check_may_read_all, jwt_claims};
use crate::history::feed::{self, Change};
use crate::pg::datum::{Instant, Row, Value};
use crate::pg::{self, catalog, scope};
use crate::search::reader::BATCH_ROWS;
use crate::store::Store;
use crate::store::head::Operation;

/// Takes event numbers, and the change of each.
pub type OnEvents<'a> = &'a mut dyn FnMut(&[i64], &[Change]) -> Result<()>;

/// Calls `read` with the event number to read after. By default that is the acknowledged position, which stays locked
/// until the transaction ends. Returns `None` if another consumer holds that lock.
pub fn reading<T>(
    store: &Store,
    id: &str,
    after: Option<i64>,
    read: impl FnOnce(&State, i64) -> Result<T>,
) -> Result<Option<T>> {
    const LOCK: &str = "SELECT FROM @store@.subscription WHERE number = $1 FOR NO KEY UPDATE SKIP LOCKED";
    let takes_position = after.is_none() && !pg::is_read_only();
    if takes_position {
        let state = scope::with_new_snapshot(|| state::of(store, id))?;
        // There are no new events, so skip the row lock, which would cost a write.
        if state.acknowledged == state.last_event {
            return read(&state, state.acknowledged).map(Some);
        }
        if store.modify(LOCK, &[Value::Int8(state.number)])? == 0 {
            return Ok(None);
        }
    }
    scope::with_new_snapshot(|| {
        let mut state = state::of(store, id)?;
        if takes_position {
            pass_unreadable(store, &mut state)?;
        }
        read(&state, after.unwrap_or(state.acknowledged)).map(Some)
    })
}

/// Moves the acknowledged position past erased or hidden events. No client gets those, so none would acknowledge them.
fn pass_unreadable(store: &Store, state: &mut State) -> Result<()> {
    check_readable(store, state, state.acknowledged)?;
    // Hidden events are skipped only if the caller is the subscriber, with the same JWT claims. An event that is hidden
    // from another role or token may still be visible to the subscriber.
    let hides = store.has_policies()?
        && state.subscriber == catalog::role_name(scope::current_role())
        && jwt_claims::are_in_force(&state.claims);
    let mut passed = state.last_event;
    scan(store, state, state.acknowledged..state.last_event, 1, hides, &mut |numbers, _| {
        passed = numbers.first().map_or(passed, |first| first - 1);
        Ok(())
    })?;
    if passed > state.acknowledged {
        move_position(store, state, passed)?;
        state.acknowledged = passed;
    }
    Ok(())
}

/// Passes the events above `numbers.start` and up to `numbers.end` that the caller may see, in batches.
pub fn each(
    store: &Store,
    state: &State,
    numbers: Range<i64>,
    max_events: usize,
    visit: OnEvents,
) -> Result<()> {
    check_readable(store, state, numbers.start)?;
    scan(store, state, numbers, max_events, store.has_policies()?, visit)
}

fn check_readable(store: &Store, state: &State, after: i64) -> Result<()> {
    if after < 0 {
        return Err(Error::invalid("events are numbered from 1"));
    }
    if after < state.trimmed {
        let (id, trimmed) = (&state.id, state.trimmed);
        let message = format!(
            "the events of Subscription {} up to {trimmed} are past their retention and were removed",
            quoted(id)
        );
        return Err(Error::new(SqlState::NOT_READY, message).with_hint(format!(
            "Catch up with fhir_changes or a search, then go on with fhir_ack('{id}', {trimmed})."
        )));
    }
    if state.reads_others {
        check_may_read_all(store, &catalog::role_name(scope::current_role()))?;
    }
    Ok(())
}

fn scan(
    store: &Store,
    state: &State,
    numbers: Range<i64>,
    mut max_events: usize,
    has_policies: bool,
    visit: OnEvents,
) -> Result<()> {
    let (mut after, last) = (numbers.start, numbers.end.min(state.last_event));
    // The batches grow where many events are erased or hidden.
    let mut least = 1;
    while after < last && max_events > 0 {
        pg::check_for_interrupts();
        let size = max_events.max(least).min(BATCH_ROWS);
        least = size * 8;
        let until = last.min(after + size as i64);
        let mut events = queued(store, state, after, until)?;
        if has_policies {
            let mut permitted = feed::permitted(store, events.iter().map(|(_, change)| change))?.into_iter();
            events.retain(|_| permitted.next() == Some(true));
        }
        let (numbers, changes): (Vec<_>, Vec<_>) = events.into_iter().take(max_events).unzip();
        visit(&numbers, &changes)?;
        (after, max_events) = (until, max_events - numbers.len());
    }
    Ok(())
}

/// The events after `after` and up to `until`, except those whose version has been erased.
fn queued(store: &Store, state: &State, after: i64, until: i64) -> Result<Vec<(i64, Change)>> {
    const QUEUED: &str = "
        SELECT e.number, q.t, q.committed_at, q.type, q.key, q.version_id, q.tx FROM (
            SELECT topic, positions, last_event - cardinality(positions) AS before FROM @store@.run
            WHERE subscription = $1 AND last_event > $2 AND last_event <= (
                SELECT last_event FROM @store@.run WHERE subscription = $1 AND last_event >= $3 ORDER BY last_event LIMIT 1)
            OFFSET 0) r,
        LATERAL (
            SELECT position, r.before + ordinal AS number FROM unnest(r.positions) WITH ORDINALITY p (position, ordinal)
            WHERE r.before + ordinal > $2 AND r.before + ordinal <= $3 OFFSET 0) e,
        LATERAL (SELECT * FROM @store@.queue WHERE topic = r.topic AND position = e.position OFFSET 0) q";
    const VERSIONS: &str = "
        SELECT q.position, v.* FROM unnest($1, $2, $3, $4) WITH ORDINALITY q (type, key, version_id, tx, position),
        LATERAL (SELECT last_updated, operation, packed, is_past FROM (
            (SELECT tx, last_updated, version_id, operation, packed, false AS is_past FROM @head@
                WHERE type = q.type AND key = q.key OFFSET 0)
            UNION ALL
            (SELECT tx, last_updated, version_id, operation, packed, true FROM @history@
                WHERE type = q.type AND key = q.key AND version_id = q.version_id OFFSET 0)) found
            WHERE version_id = q.version_id AND tx = q.tx LIMIT 1) v";
    let queued = store.collect(QUEUED, &[state.number, after, until].map(Value::Int8), |row| {
        let event = (row.get::<i64>(0)?, row.get::<i64>(1)?, row.get::<Instant>(2)?.0);
        Ok((event, row.get::<i16>(3)?, row.get::<i64>(4)?, row.get::<i32>(5)?, row.get::<i64>(6)?))
    })?;
    let (numbered, types, keys, versions, txs): (Vec<_>, Vec<_>, Vec<_>, Vec<_>, Vec<_>) =
        queued.into_iter().collect();
    let values = [Value::Int2s(&types), Value::Int8s(&keys), Value::Int4s(&versions), Value::Int8s(&txs)];
    let mut events = store.partitions_of(&keys).collect(VERSIONS, &values, |row: Row| {
        let (position, packed) = (row.get::<i64>(0)? as usize - 1, row.get::<&[u8]>(3)?);
        let (number, t, committed_at) = numbered[position];
        let change = Change {
            t,
            committed_at,
            last_updated: row.get::<Instant>(1)?.0,
            resource_type: Packed::new(packed).resource_type,
            key: keys[position],
            version: versions[position],
            operation: Operation::from_code(row.get(2)?),
            is_past: row.get(4)?,
            packed: packed.to_vec(),
        };
        Ok((number, change))
    })?;
    events.sort_by_key(|(number, _)| *number);
    Ok(events)
}

/// A number at or below the acknowledged position changes nothing, so that a client can safely retry.
pub fn acknowledge(store: &Store, id: &str, event_number: i64) -> Result<()> {
    let state = scope::with_new_snapshot(|| state::of(store, id))?;
    if !(0..=state.last_event).contains(&event_number) {
        return Err(Error::invalid(format!(
            "the Subscription {} has no event {event_number}",
            quoted(&state.id)
        ))
        .with_hint(format!("Its newest is {}.", state.last_event)));
    }
    move_position(store, &state, event_number)
}

fn move_position(store: &Store, state: &State, event_number: i64) -> Result<()> {
    const UPDATE: &str =
        "UPDATE @store@.subscription SET acknowledged = $2 WHERE number = $1 AND acknowledged < $2";
    store.modify(UPDATE, &[state.number, event_number].map(Value::Int8)).map(drop)
}
