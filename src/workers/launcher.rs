//! The launcher, our only permanent process. It starts workers for the work items that need them, and shares out the
//! worker slots.

use std::time::Duration;

use super::scheduler::{self, DISCOVERY, MAX_SLOTS, NEVER, Scheduler, WorkKey, WorkerSlot};
use super::workload;
use crate::pg::error::warn;
use crate::pg::process::{self, Child, Process, entry_point};
use crate::pg::{self, commit};
use crate::settings;

/// Microseconds between polls for events that set no latch: a database's lock being released, or a background process
/// becoming free.
const POLL: i64 = 100_000;
const DISCOVERY_INTERVAL: i64 = 60_000_000;

pub fn register() {
    process::register_permanent("fhir_ext launcher", "fhir_launcher_main");
}

entry_point! { fn fhir_launcher_main(_argument) {
    process::connect(None);
    process::at_exit(|| scheduler::with(|scheduler| scheduler.launcher = None));
    scheduler::with(|scheduler| {
        scheduler.launcher = Some(Process::this());
        // Only the launcher that requested a worker is told if that worker fails to start. So after a restart, give up
        // the workers that were still starting.
        let starting: Vec<_> = scheduler.slots.iter().flatten().filter(|slot| slot.process.is_none()).copied().collect();
        starting.iter().for_each(|slot| scheduler.abandon(slot.worker_id, pg::now()));
    });
    let mut launcher = Launcher::default();
    launcher.begin_discovery();
    loop {
        process::catch_up();
        let next = launcher.turn();
        process::wait(Duration::from_micros(next.saturating_sub(pg::now()).max(0) as u64));
    }
}}

#[derive(Default)]
struct Launcher {
    children: Vec<(u64, Child)>,
    undiscovered: Vec<u32>,
    discovered_at: i64,
    has_warned: bool,
    /// When urgent work began to wait for a slot.
    urgent_since: Option<i64>,
}

fn databases() -> Vec<process::Database> {
    commit::transaction(|| Ok(process::databases())).expect("the list of databases can be read")
}

fn is_urgent((_, kind): WorkKey) -> bool {
    workload().kinds.get(kind).is_none_or(|kind| kind.follows_writes)
}

fn slot_limit() -> usize {
    settings::max_workers().unwrap_or(process::server_limit() / 2).clamp(1, MAX_SLOTS)
}

impl Launcher {
    fn begin_discovery(&mut self) {
        let ordinary = databases().into_iter().filter(|database| !database.is_template);
        self.undiscovered = ordinary.map(|database| database.oid.to_u32()).collect();
        self.discovered_at = pg::now();
    }

    /// Returns when the next turn is due.
    fn turn(&mut self) -> i64 {
        let now = pg::now();
        for (worker_id, _) in self.children.extract_if(.., |(_, child)| child.has_ended()) {
            scheduler::with(|scheduler| scheduler.abandon(worker_id, now));
        }
        if now > self.discovered_at + DISCOVERY_INTERVAL
            && scheduler::with(|scheduler| std::mem::take(&mut scheduler.has_overflowed))
        {
            warn("fhir_ext: more databases have background work than the launcher can keep track of");
            self.begin_discovery();
        }
        let (slots, waiting, next) = scheduler::with(|scheduler| {
            while let Some(database) = self.undiscovered.pop_if(|_| scheduler.has_room()) {
                scheduler.want((database, DISCOVERY));
            }
            let (waiting, next) = waiting(scheduler, now);
            (scheduler.slots, waiting, next)
        });
        for slot in slots.iter().flatten().filter(|slot| process::is_locked_by_ddl(slot.key.0.into())) {
            scheduler::with(|scheduler| {
                scheduler.slot(slot.worker_id).and_then(|slot| slot.process).map(Process::terminate)
            });
        }
        let is_quiet = waiting.is_empty() && slots.iter().all(Option::is_none);
        let existing = if waiting.is_empty() { Vec::new() } else { databases() };
        let mut without_slot = Vec::new();
        for (key, number) in waiting {
            if !existing.iter().any(|database| database.oid.to_u32() == key.0) {
                scheduler::with(|scheduler| scheduler.remove_item(key));
            } else if !process::is_locked_by_ddl(key.0.into()) && !self.start(key, number) && number == 0 {
                without_slot.push(key);
            }
        }
        self.ask_for_slots(&without_slot, now);
        if is_quiet { next } else { next.min(now + POLL) }
    }

    fn start(&mut self, key: WorkKey, number: usize) -> bool {
        let Some(worker_id) = scheduler::with(|scheduler| assign(scheduler, key, number)) else {
            return false;
        };
        let kind = format!("fhir_ext {}", workload().kinds.get(key.1).map_or("survey", |kind| kind.name));
        if let Some(child) = Child::start(&kind, "fhir_worker_main", worker_id) {
            self.children.push((worker_id, child));
            self.has_warned = false;
            return true;
        }
        // Frees the slot directly, since `release` would wake the launcher again at once.
        scheduler::with(|scheduler| {
            scheduler.slots.iter_mut().for_each(|place| _ = place.take_if(|slot| slot.worker_id == worker_id))
        });
        if !std::mem::replace(&mut self.has_warned, true) {
            warn("fhir_ext: work is waiting for a background process; consider raising max_worker_processes");
        }
        false
    }

    /// Asks running workers to give up their slots to waiting work. A worker of an urgent kind is asked only if all
    /// running workers are urgent, or if urgent work has waited a whole `POLL`.
    fn ask_for_slots(&mut self, without_slot: &[WorkKey], now: i64) {
        let has_urgent = without_slot.iter().copied().any(is_urgent);
        self.urgent_since = has_urgent.then(|| self.urgent_since.unwrap_or(now));
        let is_overdue = self.urgent_since.is_some_and(|since| now >= since + POLL);
        scheduler::with(|scheduler| {
            let asks_all = is_overdue || scheduler.slots.iter().flatten().all(|slot| is_urgent(slot.key));
            for slot in scheduler.slots.iter_mut().flatten() {
                let must_yield = !without_slot.is_empty() && (asks_all || !is_urgent(slot.key));
                if !std::mem::replace(&mut slot.must_yield, must_yield) && must_yield {
                    slot.process.inspect(|process| process.wake());
                }
            }
        });
    }
}

/// The workers that should start now, highest priority first, and the time at which the next one is due.
fn waiting(scheduler: &Scheduler, now: i64) -> (Vec<(WorkKey, usize)>, i64) {
    let (mut waiting, mut next) = (Vec::new(), NEVER);
    for item in scheduler.items() {
        let (numbers, due) = match scheduler.slot_for(item.key, 0) {
            Some(_) => (1..item.workers.min(MAX_SLOTS), item.not_before),
            None => (0..1, item.not_before.max(if item.is_wanted { 0 } else { item.due })),
        };
        for number in numbers.filter(|number| scheduler.slot_for(item.key, *number).is_none()) {
            if due <= now {
                waiting.push((number, item.not_before, item.key));
            } else {
                next = next.min(due);
            }
        }
    }
    waiting.sort_unstable();
    (waiting.into_iter().map(|(number, _, key)| (key, number)).collect(), next)
}

/// Takes a free slot for a new worker, and returns that worker's id.
fn assign(scheduler: &mut Scheduler, key: WorkKey, number: usize) -> Option<u64> {
    let taken = || scheduler.slots.iter().flatten();
    let is_full = taken().count() >= slot_limit();
    let is_reserved =
        !is_urgent(key) && taken().filter(|slot| !is_urgent(slot.key)).count() >= (slot_limit() - 1).max(1);
    if is_full || is_reserved {
        return None;
    }
    scheduler.last_worker_id += 1;
    let worker_id = scheduler.last_worker_id;
    *scheduler.slots.iter_mut().find(|place| place.is_none())? =
        Some(WorkerSlot { worker_id, key, number, process: None, must_yield: false });
    Some(worker_id)
}
