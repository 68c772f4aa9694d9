//! What a job does between rounds: count the stale versions, then start another round or finish.

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::Duration;

use fhir_core::Result;
use fhir_core::packed::hash::Key;
use pgrx::pg_sys::Oid;

use super::control;
use super::task::Task;
use crate::pg::datum::Value;
use crate::pg::lock::Holder;
use crate::pg::scope;
use crate::registry::change::RegistryChange;
use crate::registry::indexer::writer_locks;
use crate::registry::jobs::Job;
use crate::registry::versions::{self, VersionRange};
use crate::store::Store;
use crate::workers::Next;

/// How often to look again while another transaction is in the way.
const WAIT: Next = Next::Continue(Duration::from_millis(50));
const GO_ON: Next = Next::Continue(Duration::ZERO);
/// The pause after a round that found every stale version locked, since each round costs a count.
const BACK_OFF: Next = Next::Continue(Duration::from_millis(500));
const MAX_TASKS_PER_RANGE: i64 = 16;
const MIN_VERSIONS_PER_TASK: i64 = 1000;

/// The writers that were running when this process first saw a generation, and so may still use an older one.
struct Barrier {
    generation: i64,
    writers: Vec<Holder>,
    /// The job whose count found nothing, so that only these writers are left to wait for.
    holds_up: Option<i64>,
}

thread_local! {
    static BARRIERS: RefCell<HashMap<Oid, Barrier>> = RefCell::default();
}

pub fn advance(store: &Store, job: &Job) -> Result<Next> {
    let tasks = Task::all(store, job.id)?;
    if tasks.iter().any(|task| task.next_key.is_some()) {
        return Ok(WAIT);
    }
    let (generation, unsettled) = (store.registry.generation, store.registry.unsettled_types());
    let known = BARRIERS.with_borrow_mut(|barriers| barriers.remove(&store.oid));
    let mut barrier = known.filter(|barrier| barrier.generation == generation).unwrap_or_else(|| {
        let writers = unsettled
            .iter()
            .flat_map(|code| writer_locks(store, *code))
            .flat_map(|lock| lock.holders())
            .collect();
        Barrier { generation, writers, holds_up: None }
    });
    barrier.writers.retain(|writer| !writer.has_ended());
    // A job with a scope marks no parameter as ready, so it need not wait for writers.
    let is_last_check = barrier.writers.is_empty() || job.scope.is_some();
    let (due, stale) = match is_last_check || barrier.holds_up != Some(job.id) {
        true => scope::with_latest_snapshot(|| find_stale(store, job, tasks))?,
        false => (Vec::new(), 0),
    };
    barrier.holds_up = (stale == 0).then_some(job.id);
    BARRIERS.with_borrow_mut(|barriers| barriers.insert(store.oid, barrier));
    if stale == 0 && is_last_check {
        return finish(store, job);
    }
    if stale == 0 && job.status == "running" || !begin_round(store, job, &due, stale)? {
        return Ok(WAIT);
    }
    Ok(if job.round > 0 && job.total == job.completed + stale { BACK_OFF } else { GO_ON })
}

/// The ranges that hold stale versions, and the number of those versions.
fn find_stale(store: &Store, job: &Job, earlier: Vec<Task>) -> Result<(Vec<VersionRange>, i64)> {
    let ranges: Vec<VersionRange> = match job.scope {
        Some(_) => earlier.into_iter().map(|task| task.range).collect(),
        None => versions::affected_types(store, &store.registry.unsettled_types())?
            .into_iter()
            .flat_map(VersionRange::whole)
            .collect(),
    };
    let (mut due, mut stale) = (Vec::new(), 0);
    for range in ranges {
        let count = range.count_stale(store, i64::MAX)?;
        stale += count;
        match (count, &range.keys) {
            (0, _) => {}
            (_, Some(_)) => due.push(range),
            // Keys are hashes, so equal ranges hold equal shares.
            (_, None) => {
                let parts = i128::from((count / MIN_VERSIONS_PER_TASK).clamp(1, MAX_TASKS_PER_RANGE));
                let edge = |part: i128| i128::from(Key::MIN) + (part << 64) / parts;
                due.extend((0..parts).map(|part| VersionRange {
                    first: edge(part) as Key,
                    last: (edge(part + 1) - 1) as Key,
                    ..range.clone()
                }));
            }
        }
    }
    due.sort_by_key(|range| range.is_past);
    Ok((due, stale))
}

/// Returns false if the job has been paused, cancelled or advanced meanwhile, or if its row is locked.
fn begin_round(store: &Store, job: &Job, due: &[VersionRange], stale: i64) -> Result<bool> {
    const LOCK: &str = "
        SELECT FROM @store@.job WHERE id = $1 AND round = $2 AND status IN ('queued', 'running') FOR UPDATE SKIP LOCKED";
    const UPDATE: &str = "
        UPDATE @store@.job
        SET status = 'running', round = round + 1, total = completed + $2, started_at = coalesce(started_at, clock_timestamp())
        WHERE id = $1";
    if store.modify(LOCK, &[Value::Int8(job.id), Value::Int4(job.round)])? == 0 {
        return Ok(false);
    }
    Task::replace_all(store, job.id, due, true)?;
    store.modify(UPDATE, &[Value::Int8(job.id), Value::Int8(stale)]).map(|_| true)
}

fn finish(store: &Store, job: &Job) -> Result<Next> {
    const COMPLETE: &str = "UPDATE @store@.job SET status = 'completed', failures = 0, ended_at = clock_timestamp() WHERE id = $1";
    const FOLLOWER: &str = "SELECT FROM @store@.job WHERE id = $1 AND has_follower";
    // A change of parameters takes this lock too, so either we see that change, or it sees that the job has ended.
    let change = RegistryChange::try_begin(store)?
        .filter(|change| change.before.generation == store.registry.generation);
    let Some(change) = change else { return Ok(WAIT) };
    if !begin_round(store, job, &[], 0)? {
        return Ok(WAIT);
    }
    // If the new definitions have replaced old ones, another round removes the old ones' index entries.
    if job.scope.is_some() || change.mark_indexed()? {
        store.modify(COMPLETE, &[Value::Int8(job.id)])?;
        if store.modify(FOLLOWER, &[Value::Int8(job.id)])? == 1 {
            control::queue_for_change(store)?;
        }
    }
    Ok(GO_ON)
}
