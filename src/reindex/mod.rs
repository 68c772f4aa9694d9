//! Reindex jobs.
//!
//! A job runs in rounds. A round counts the stale versions and divides them into tasks. Workers then index the tasks a
//! batch at a time, each batch in its own transaction. So a job resumes from its tables after a crash, and picks up
//! parameters that change while it runs. A job is complete when a count finds nothing stale, and every writer that
//! might use the older parameters had ended before that count.

mod api;
mod batch;
pub mod control;
mod round;
mod task;

use std::time::{Duration, Instant};

use fhir_core::Result;
use fhir_core::definitions::TypeCode;

use crate::counters::figures::Figures;
use crate::counters::{self, Counter};
use crate::pg::datum::Value;
use crate::pg::{scope, transaction};
use crate::registry::jobs::Job;
use crate::registry::versions::{self, VersionRange};
use crate::settings;
use crate::store::Store;
use crate::store::background::BackgroundTask;
use crate::store::feature::{Erased, Feature, Tables};
use crate::workers::{Next, StepResult, TaskKind};
use task::Task;

pub static FEATURE: Feature = Feature {
    tables: Tables {
        definition: include_str!("../../sql/store/reindex.sql"),
        names: &["job_audit"],
        ..Tables::NONE
    },
    after_erase: forget_errors,
    background_tasks: &[&REINDEX],
    partition_tasks: &[&batch::NEXT, &batch::RESOURCE],
    report,
    ..Feature::NONE
};

static REINDEX: BackgroundTask =
    BackgroundTask { kind: TaskKind { name: "reindex", follows_writes: false, pace: Duration::ZERO }, step };

static BATCHES: Counter = Counter::new("reindex_batches_total", "Batches of reindex jobs.");
static BATCH_TIME: Counter = Counter::new("reindex_batch_seconds_total", "Time spent in those batches.");
static FAILURES: Counter = Counter::new("reindex_failures_total", "Batches that failed.");
static VERSIONS: Counter = Counter::new("reindex_versions_total", "Versions that jobs have indexed.");

/// More than a server is likely to have free; the launcher gives what it can.
const MAX_CONCURRENCY: i32 = 64;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

fn report(store: &Store, figures: &mut Figures) -> Result<()> {
    let open = Job::open(store)?;
    figures.add(
        "reindex_open_jobs",
        "1 while a job is queued, running or paused.",
        f64::from(open.is_some()),
    );
    // These figures would reveal how many resources a policy hides.
    if !store.has_policies()? {
        figures.add_counters(&[&BATCHES, &BATCH_TIME, &FAILURES, &VERSIONS]);
        let left = open.map_or(0, |job| job.total - job.completed);
        figures.add(
            "reindex_remaining_versions",
            "Versions that the open job has yet to index.",
            left as f64,
        );
    }
    Ok(())
}

/// Indexes one batch of a type in this transaction, and returns whether that has indexed the whole type.
pub fn index_few(store: &Store, code: TypeCode, size: usize) -> Result<bool> {
    scope::with_latest_snapshot(|| {
        let store = store.refreshed()?;
        VersionRange::whole(code)
            .iter()
            .try_for_each(|range| store.as_owner(|| batch::next(&store, range, size)).map(drop))?;
        scope::with_latest_snapshot(|| versions::is_indexed(&store, code))
    })
}

fn step(store: &Store, worker: usize) -> Result<StepResult> {
    let Some(job) = Job::open(store)?.filter(|job| job.status != "paused") else {
        return Ok(Next::Idle.into());
    };
    let workers = if job.concurrency == 0 { MAX_CONCURRENCY } else { job.concurrency } as usize;
    if worker >= workers {
        return Ok(Next::Idle.into());
    }
    let attempt = transaction::attempt(|| match Task::take_next(store, job.id)? {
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
    Ok(StepResult { next, workers })
}

fn run_batch(store: &Store, job: &Job, task: Task) -> Result<()> {
    const RESET_FAILURES: &str = "
        UPDATE @store@.job SET failures = 0 WHERE ctid = (SELECT ctid FROM @store@.job WHERE id = $1 FOR UPDATE SKIP LOCKED)";
    let start = Instant::now();
    let (completed, next_key) = batch::next(store, &task.remaining(), job.batch_size as usize)?;
    task.advance(store, completed, next_key)?;
    if job.failures > 0 && completed > 0 {
        store.modify(RESET_FAILURES, &[Value::Int8(job.id)])?;
    }
    let time = counters::nanoseconds_since(start);
    store.counters().add(&[(&BATCHES, 1), (&BATCH_TIME, time), (&VERSIONS, completed)]);
    Ok(())
}

/// A job's error message can quote a value of the resource that it names, so an erasure must remove the message.
fn forget_errors(store: &Store, Erased { name: (code, id), .. }: &Erased) -> Result<()> {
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
    store.counters().add(&[(&FAILURES, 1)]);
    store
        .modify(
            UPDATE,
            &[Value::Int8(job.id), Value::Text(message), Value::Int4(settings::reindex_max_failures())],
        )
        .map(drop)
}
