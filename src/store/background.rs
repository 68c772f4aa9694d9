//! Background tasks on stores: in the workers, or by `fhir_run_jobs` in the caller's session.

use std::time::Instant;

use fhir_core::Result;

use super::{Store, create, feature};
use crate::pg::commit::Procedure;
use crate::pg::datum::Value;
use crate::pg::sql::{self, Access, Flow};
use crate::pg::{process, scope};
use crate::settings;
use crate::workers::{self, Next, Step, StepResult, TaskKind, Workload};

pub struct BackgroundTask {
    pub kind: TaskKind,
    /// Runs as the store's owner under a new snapshot, and may be called at any time.
    pub step: fn(&Store, worker: usize) -> Result<StepResult>,
}

impl BackgroundTask {
    /// Has a worker take a step in this database, once the open transaction has committed.
    pub fn wake_at_commit(&self) {
        workers::wake_at_commit(&self.kind);
    }

    fn run(&self, store: &Store, worker: usize) -> Result<StepResult> {
        scope::with_new_snapshot(|| store.as_owner(|| (self.step)(store, worker)))
    }
}

fn tasks() -> Vec<&'static BackgroundTask> {
    feature::all().flat_map(|feature| feature.background_tasks).copied().collect()
}

pub fn workload() -> Workload {
    Workload { kinds: tasks().into_iter().map(|task| &task.kind).collect(), schemas, step }
}

/// The schemas that look like stores. Leaves out those that are still being filled, by logical replication or by
/// `pg_restore`, which creates a table's indexes only after loading its rows.
fn schemas() -> Result<Vec<u32>> {
    const SELECT: &str = "
        SELECT c.relnamespace::bigint FROM pg_trigger t JOIN pg_class c ON c.oid = t.tgrelid
        WHERE t.tgname = 'zz_fhir_stamp' AND c.relname = 'resource' AND NOT EXISTS (
            SELECT FROM pg_class o WHERE o.relnamespace = c.relnamespace AND o.relname = ANY ($1::name[])
              AND (NOT o.relhasindex OR EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = o.oid)))";
    let mut schemas = Vec::new();
    scope::with_new_snapshot(|| {
        sql::run(SELECT, Access::Indexed, true, &[Value::Texts(&create::private_tables())], &mut |row| {
            schemas.push(row.get::<i64>(0)? as u32);
            Ok(Flow::Continue)
        })
    })?;
    Ok(schemas)
}

fn step(step: &mut Step) -> Result<StepResult> {
    let Some(store) = scope::with_new_snapshot(|| Store::in_schema(step.schema))? else {
        return Ok(Next::Idle.into());
    };
    let task = tasks()[step.kind];
    step.activity = format!("{} of store {}", task.kind.name, store.name);
    process::report(Some(&step.activity));
    task.run(&store, step.worker)
}

/// Takes the steps of the current store in this session, until no task has more to do.
pub fn run_here(procedure: &Procedure) -> Result<()> {
    // Read the store's name once, since a `SET LOCAL` ends with the first commit.
    let (name, tasks) = (settings::store(), tasks());
    let mut due = vec![Some(Instant::now()); tasks.len()];
    while let Some((time, position)) = due.iter().zip(0..).filter_map(|(time, at)| Some(((*time)?, at))).min()
    {
        while Instant::now() < time {
            process::wait(time.saturating_duration_since(Instant::now()));
        }
        let store = scope::with_new_snapshot(|| {
            Store::named(&name).and_then(|store| store.require_admin().map(|()| store))
        })?;
        due[position] = match tasks[position].run(&store, 0)?.next {
            Next::Continue(pause) => Some(Instant::now() + pause),
            Next::Rest(_) | Next::Idle => None,
        };
        procedure.commit();
    }
    Ok(())
}
