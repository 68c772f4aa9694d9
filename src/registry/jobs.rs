//! The state of reindex jobs, which tells how far pending parameters have come. The feature `reindex` runs them.

use fhir_core::Result;

use crate::pg::datum::{self, Row, Value};
use crate::store::Store;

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
    pub round: i32,
    pub failures: i32,
}

impl Job {
    pub fn select(store: &Store, condition: &str, values: &[Value]) -> Result<Vec<Self>> {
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

    /// All jobs, with the details masked that the caller may not see.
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

    /// The job that is queued, running or paused.
    pub fn open(store: &Store) -> Result<Option<Self>> {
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
pub(super) fn progress(store: &Store) -> Result<String> {
    const OTHERWISE: &str = "Until then, fhir.partial_index = evaluate gives exact results.";
    // The counts would reveal resources that the caller may not see.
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
