//! Reindex jobs.
//!
//! A job goes in rounds. Each begins with a survey, which divides the stale versions into tasks; workers
//! then take a batch of a task at a time, each in its own transaction. So a job needs nothing but its tables
//! to go on after a crash, and it takes in parameters that change while it runs. It is complete when a
//! survey finds nothing, and every writer that might not know the parameters had ended before that survey.

pub mod batch;
pub mod control;
mod round;
mod task;

use std::time::{Duration, Instant};

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::rest::Name;

use crate::pg::datum::{self, Row, Value};
use crate::pg::{scope, transaction};
use crate::registry::versions::{self, Span};
use crate::settings;
use crate::stats::Report;
use crate::stats::counters::{self, Counter};
use crate::store::Store;
use crate::workers::{Duty, Next, Outcome};
use task::Task;

pub static DUTY: Duty = Duty { name: "reindex", step, follows_writes: false, pace: Duration::ZERO };

/// More than a server is likely to have free; the launcher gives what it can.
const MAX_CONCURRENCY: i32 = 64;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub struct Job {
    pub id: i64,
    pub status: String,
    pub total: i64,
    pub completed: i64,
    pub scope: Option<String>,
    pub concurrency: i32,
    pub batch_size: i32,
    pub delay_ms: i32,
    pub queued_at: i64,
    pub started_at: Option<i64>,
    pub ended_at: Option<i64>,
    pub errors: Vec<String>,
    round: i32,
    failures: i32,
}

impl Job {
    fn select(store: &Store, condition: &str, values: &[Value]) -> Result<Vec<Self>> {
        let text = format!(
            "SELECT id, status, total, completed + (SELECT coalesce(sum(completed), 0)::bigint FROM @store@.job_task WHERE job = j.id),
                    scope, concurrency, batch_size, delay_ms, queued_at, started_at, ended_at, to_json(errors)::text, round, failures
             FROM @store@.job j WHERE {condition}"
        );
        store.collect(&text, values, Self::read)
    }

    fn read(row: Row) -> Result<Self> {
        let instant =
            |column| row.get::<Option<datum::Instant>>(column).map(|instant| instant.map(|at| at.0));
        let (total, completed): (i64, i64) = (row.get(2)?, row.get(3)?);
        Ok(Self {
            id: row.get(0)?,
            status: row.get::<&str>(1)?.to_owned(),
            total: total.max(completed),
            completed,
            scope: row.get::<Option<&str>>(4)?.map(str::to_owned),
            concurrency: row.get(5)?,
            batch_size: row.get(6)?,
            delay_ms: row.get(7)?,
            queued_at: row.get::<datum::Instant>(8)?.0,
            started_at: instant(9)?,
            ended_at: instant(10)?,
            errors: serde_json::from_str(row.get(11)?).unwrap_or_default(),
            round: row.get(12)?,
            failures: row.get(13)?,
        })
    }

    /// All of them, as the caller may see them.
    pub fn shown(store: &Store) -> Result<Vec<Self>> {
        store.require_read()?;
        if store.has_policies()? {
            store.require_admin()?;
        }
        let mut jobs = Self::select(store, "true ORDER BY id", &[])?;
        // A scope holds what an admin searched for.
        if store.require_admin().is_err() {
            jobs.iter_mut().filter_map(|job| job.scope.as_mut()).for_each(|scope| "…".clone_into(scope));
        }
        // An error names a resource, and can quote it.
        if store.has_policies()? && store.require_owner().is_err() {
            jobs.iter_mut().flat_map(|job| &mut job.errors).for_each(|error| "…".clone_into(error));
        }
        Ok(jobs)
    }

    /// The one that is queued, running or paused.
    fn open(store: &Store) -> Result<Option<Self>> {
        Ok(Self::select(store, "ended_at IS NULL", &[])?.pop())
    }

    fn newest(store: &Store) -> Result<Option<Self>> {
        Self::open(store)?.map_or_else(
            || Ok(Self::select(store, "true ORDER BY id DESC LIMIT 1", &[])?.pop()),
            |job| Ok(Some(job)),
        )
    }
}

/// The hint of an error about a parameter that is not ready.
pub fn progress(store: &Store) -> Result<String> {
    const OTHERWISE: &str = "Until then, fhir.partial_index = evaluate gives exact results.";
    // The figures would tell of resources that the caller may not see.
    let may_count = store.require_read().is_ok() && !store.has_policies()?;
    let state = match Job::newest(store)? {
        Some(Job { id, status, total, completed, ended_at: None, .. }) if may_count && total > 0 => {
            format!("Reindex job {id} is {status}, with {completed} of {total} versions done.")
        }
        Some(Job { id, status, ended_at: None, .. }) => format!("Reindex job {id} is {status}."),
        Some(Job { id, status, .. }) if status == "failed" => {
            format!("Reindex job {id} has failed; fhir_reindex_jobs() says why.")
        }
        _ => "No reindex job is under way; fhir_reindex() starts one.".to_owned(),
    };
    Ok(format!("{state} {OTHERWISE}"))
}

pub fn report(store: &Store, report: &mut Report) -> Result<()> {
    let open = Job::open(store)?;
    report.add("reindex_open_jobs", "1 while a job is queued, running or paused.", f64::from(open.is_some()));
    if !store.has_policies()? {
        let left = open.map_or(0, |job| job.total - job.completed);
        report.add("reindex_remaining_versions", "Versions that the open job has yet to index.", left as f64);
    }
    Ok(())
}

/// Indexes a type in this transaction if one batch of this size can, and returns whether it is then indexed.
pub fn index_few(store: &Store, code: TypeCode, size: usize) -> Result<bool> {
    scope::with_latest_snapshot(|| {
        let store = store.refreshed()?;
        Span::whole(code)
            .iter()
            .try_for_each(|span| store.as_owner(|| batch::next(&store, span, size)).map(drop))?;
        scope::with_latest_snapshot(|| versions::is_indexed(&store, &store.registry, code))
    })
}

fn step(store: &Store, worker: usize) -> Result<Outcome> {
    let Some(job) = Job::open(store)?.filter(|job| job.status != "paused") else {
        return Ok(Next::Idle.into());
    };
    let workers = if job.concurrency == 0 { MAX_CONCURRENCY } else { job.concurrency } as usize;
    if worker >= workers {
        return Ok(Next::Idle.into());
    }
    let attempt = transaction::attempt(|| match Task::claim(store, job.id)? {
        Some(task) => {
            run_batch(store, &job, task).map(|()| Next::Continue(Duration::from_millis(job.delay_ms as u64)))
        }
        None if worker == 0 => round::advance(store, &job),
        None => Ok(Next::Idle),
    });
    let next = match attempt {
        Ok(next) => next,
        Err(failure) => {
            record_failure(store, &job, &failure.message).map(|()| Next::Continue(RETRY_PAUSE))?
        }
    };
    Ok(Outcome { next, workers })
}

fn run_batch(store: &Store, job: &Job, task: Task) -> Result<()> {
    const FORGIVE: &str = "
        UPDATE @store@.job SET failures = 0 WHERE ctid = (SELECT ctid FROM @store@.job WHERE id = $1 FOR UPDATE SKIP LOCKED)";
    let start = Instant::now();
    let (completed, next_key) = batch::next(store, &task.remaining(), job.batch_size as usize)?;
    task.advance(store, completed, next_key)?;
    if job.failures > 0 && completed > 0 {
        store.modify(FORGIVE, &[Value::Int8(job.id)])?;
    }
    let time = counters::since(start);
    counters::add(
        store,
        &[(Counter::Batches, 1), (Counter::BatchTime, time), (Counter::Reindexed, completed)],
    );
    Ok(())
}

/// A job's error can quote a value of the resource that it names, and so must go with an erasure.
pub fn forget_errors(store: &Store, (code, id): &Name) -> Result<()> {
    const UPDATE: &str = "
        UPDATE @store@.job SET errors = ARRAY(SELECT error FROM unnest(errors) error WHERE NOT error ^@ $1)
        WHERE id > 0 AND EXISTS (SELECT FROM unnest(errors) error WHERE error ^@ $1)";
    store.modify(UPDATE, &[Value::Text(&format!("{}/{id}: ", store.type_name(*code)))]).map(drop)
}

fn record_failure(store: &Store, job: &Job, message: &str) -> Result<()> {
    const UPDATE: &str = "
        UPDATE @store@.job SET
            failures = failures + 1,
            errors = CASE WHEN $2 = ANY (errors) THEN errors ELSE ($2 || errors)[:20] END,
            status = CASE WHEN failures + 1 >= $3 THEN 'failed' ELSE status END,
            ended_at = CASE WHEN failures + 1 >= $3 THEN clock_timestamp() END
        WHERE id = $1 AND ended_at IS NULL";
    counters::add(store, &[(Counter::BatchFailures, 1)]);
    store
        .modify(
            UPDATE,
            &[Value::Int8(job.id), Value::Text(message), Value::Int4(settings::reindex_max_failures())],
        )
        .map(drop)
}
