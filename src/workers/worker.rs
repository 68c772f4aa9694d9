//! A worker runs one task kind's steps in the schemas of one database, and exits when there are none left.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use super::scheduler::{self, DISCOVERY, NEVER, Scheduler, WorkerSlot};
use super::{Next, Step, TaskKind, workload};
use crate::pg::error::warn;
use crate::pg::process::{self, Process, entry_point};
use crate::pg::{self, commit};
use crate::settings;

/// Microseconds for which a worker keeps its slot when other work is waiting, or when it has no work at all.
const TURN: i64 = 500_000;
/// Microseconds between polls by an extra worker (not worker 0) that found nothing to do.
const HELPER_POLL: i64 = 200_000;

thread_local! {
    static WORKER_ID: Cell<u64> = const { Cell::new(0) };
}

entry_point! { fn fhir_worker_main(worker_id) {
    WORKER_ID.set(worker_id);
    process::at_exit(|| scheduler::with(|scheduler| scheduler.abandon(WORKER_ID.get(), pg::now())));
    let slot = scheduler::with(|scheduler| {
        let slot = scheduler.slot(worker_id)?;
        slot.process = Some(Process::this());
        Some(*slot)
    });
    let Some(slot) = slot else { return };
    process::connect(Some(slot.key.0.into()));
    if slot.key.1 == DISCOVERY {
        discover(slot);
    } else {
        let now = pg::now();
        Worker { slot, kind: workload().kinds[slot.key.1], schemas: BTreeMap::new(), started_at: now, woken_at: 0, stepped_at: now }.run();
    }
}}

fn discover(slot: WorkerSlot) {
    let has_schemas = commit::transaction(workload().schemas).map_or(true, |schemas| !schemas.is_empty());
    for kind in (0..workload().kinds.len()).filter(|_| has_schemas) {
        scheduler::wake((slot.key.0, kind), true);
    }
    scheduler::with(|scheduler| {
        scheduler.remove_item(slot.key);
        scheduler.release(slot.worker_id);
    });
}

#[derive(Default)]
struct Progress {
    due: i64,
    workers: usize,
    failures: u32,
}

struct Worker {
    slot: WorkerSlot,
    kind: &'static TaskKind,
    schemas: BTreeMap<u32, Progress>,
    started_at: i64,
    woken_at: i64,
    stepped_at: i64,
}

enum Action {
    ListSchemas,
    Step,
    WaitUntil(i64),
    Leave,
}

fn micros(time: Duration) -> i64 {
    time.as_micros().min(1 << 50) as i64
}

impl Worker {
    fn run(mut self) {
        loop {
            pg::check_for_interrupts();
            process::catch_up();
            match scheduler::with(|scheduler| self.decide(scheduler, pg::now())) {
                Action::ListSchemas => {
                    self.list_schemas();
                    self.step_due_schemas();
                }
                Action::Step => self.step_due_schemas(),
                Action::WaitUntil(time) => {
                    process::report(None);
                    process::wait(Duration::from_micros((time - pg::now()).max(0) as u64));
                }
                Action::Leave => return,
            }
        }
    }

    fn decide(&self, scheduler: &mut Scheduler, now: i64) -> Action {
        let must_yield = scheduler.slot(self.slot.worker_id).is_none_or(|slot| slot.must_yield);
        let action = match self.slot.number {
            0 => self.decide_as_first(scheduler, now, must_yield),
            _ => self.decide_as_helper(scheduler, now, must_yield),
        };
        if matches!(action, Action::Leave) {
            scheduler.release(self.slot.worker_id);
        }
        action
    }

    fn due(&self) -> i64 {
        self.schemas.values().map(|progress| progress.due).min().unwrap_or(NEVER)
    }

    fn decide_as_first(&self, scheduler: &mut Scheduler, now: i64, must_yield: bool) -> Action {
        let launcher = scheduler.launcher;
        let Some(item) = scheduler.item(self.slot.key) else { return Action::Leave };
        let is_new = self.woken_at == 0;
        if !is_new {
            let workers = self.schemas.values().map(|progress| progress.workers).max().unwrap_or(1);
            if workers > item.workers {
                launcher.inspect(|launcher| launcher.wake());
            }
            (item.due, item.workers, item.failures) = (self.due(), workers, 0);
            item.is_idle = item.due == NEVER;
        }
        let woken = if item.is_wanted || is_new { self.woken_at + micros(self.kind.pace) } else { NEVER };
        let idle_time = micros(settings::worker_idle_time()).min(if item.is_idle { TURN } else { NEVER });
        let (next, idle_until) = (woken.min(item.due), self.stepped_at + idle_time);
        let has_had_turn = now > self.started_at + TURN || next > now + micros(self.kind.pace);
        if !is_new && (must_yield && has_had_turn || now >= idle_until && next > now && !item.is_wanted) {
            item.not_before = now;
            if item.is_idle && !item.is_wanted {
                scheduler.remove_item(self.slot.key);
            }
            Action::Leave
        } else if woken <= now {
            (item.is_wanted, item.is_idle) = (false, false);
            Action::ListSchemas
        } else if next <= now {
            Action::Step
        } else {
            Action::WaitUntil(if item.is_wanted { next } else { next.min(idle_until) })
        }
    }

    fn decide_as_helper(&self, scheduler: &mut Scheduler, now: i64, must_yield: bool) -> Action {
        let is_needed = scheduler.slot_for(self.slot.key, 0).is_some()
            && scheduler.item(self.slot.key).is_some_and(|item| item.workers > self.slot.number);
        let next_look = self.woken_at + HELPER_POLL;
        if must_yield || !is_needed {
            Action::Leave
        } else if next_look <= now {
            Action::ListSchemas
        } else if self.due() <= now {
            Action::Step
        } else {
            Action::WaitUntil(self.due().min(next_look))
        }
    }

    /// Lists the schemas and makes them due. A schema that has failed keeps its delay, and so does, in an extra worker,
    /// a schema that is pausing.
    fn list_schemas(&mut self) {
        self.woken_at = pg::now();
        // Should this fail the process ends, and the launcher tries again later.
        let found = commit::transaction(workload().schemas).expect("the catalog can be read");
        self.schemas.retain(|schema, _| found.contains(schema));
        for schema in found {
            let progress = self.schemas.entry(schema).or_default();
            if progress.failures == 0 && (self.slot.number == 0 || progress.due == NEVER) {
                progress.due = 0;
            }
        }
    }

    fn step_due_schemas(&mut self) {
        for (schema, progress) in self.schemas.iter_mut().filter(|(_, progress)| progress.due <= pg::now()) {
            let (kind, worker) = (self.slot.key.1, self.slot.number);
            let mut step =
                Step { kind, schema: (*schema).into(), worker, activity: self.kind.name.to_owned() };
            let outcome = commit::transaction(|| (workload().step)(&mut step));
            *progress = match outcome {
                Ok(outcome) => {
                    let due = match outcome.next {
                        Next::Continue(time) | Next::Rest(time) => pg::now() + micros(time),
                        Next::Idle => NEVER,
                    };
                    Progress { due, workers: outcome.workers, failures: 0 }
                }
                Err(message) => {
                    warn(&format!("fhir_ext: {} failed and will be tried again: {message}", step.activity));
                    let due = pg::now() + (100_000 << progress.failures.min(8));
                    Progress { due, workers: 1, failures: progress.failures.saturating_add(1) }
                }
            };
        }
        self.stepped_at = pg::now();
    }
}
