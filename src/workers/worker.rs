//! A worker: it takes one duty's steps over the stores of one database, and ends when there are none.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use fhir_core::Result;

use super::board::{self, Board, NEVER, SURVEY, Seat};
use super::{DUTIES, Duty, Next};
use crate::pg::datum::Value;
use crate::pg::error::warn;
use crate::pg::process::{self, Process, entry_point};
use crate::pg::sql::{self, Access, Flow};
use crate::pg::{self, commit, scope};
use crate::settings;
use crate::store::{Store, create};

/// Microseconds for which a busy worker keeps its seat while others wait, and one with no work at all.
const TURN: i64 = 500_000;
/// Microseconds between the looks of a further worker that found nothing to do.
const HELPER_POLL: i64 = 200_000;

thread_local! {
    static TICKET: Cell<u64> = const { Cell::new(0) };
}

entry_point! { fn fhir_worker_main(ticket) {
    TICKET.set(ticket);
    process::at_exit(|| board::with(|board| board.abandon(TICKET.get(), pg::now())));
    let seat = board::with(|board| {
        let seat = board.seat(ticket)?;
        seat.process = Some(Process::this());
        Some(*seat)
    });
    let Some(seat) = seat else { return };
    process::connect(Some(seat.post.0.into()));
    if seat.post.1 == SURVEY {
        survey(seat);
    } else {
        let now = pg::now();
        Worker { seat, duty: DUTIES[seat.post.1], stores: BTreeMap::new(), started_at: now, woken_at: 0, stepped_at: now }.run();
    }
}}

/// The schemas that look like stores, less those that are still being filled: by `pg_restore`, which indexes
/// a table once it has its rows, or by logical replication.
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

fn survey(seat: Seat) {
    let has_stores = commit::transaction(schemas).map_or(true, |schemas| !schemas.is_empty());
    for duty in (0..DUTIES.len()).filter(|_| has_stores) {
        board::wake((seat.post.0, duty), true);
    }
    board::with(|board| {
        board.remove_desk(seat.post);
        board.vacate(seat.ticket);
    });
}

#[derive(Default)]
struct Progress {
    due: i64,
    workers: usize,
    failures: u32,
}

struct Worker {
    seat: Seat,
    duty: &'static Duty,
    /// By schema.
    stores: BTreeMap<u32, Progress>,
    started_at: i64,
    woken_at: i64,
    stepped_at: i64,
}

enum Action {
    ListStores,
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
            match board::with(|board| self.decide(board, pg::now())) {
                Action::ListStores => {
                    self.list_stores();
                    self.step_due_stores();
                }
                Action::Step => self.step_due_stores(),
                Action::WaitUntil(time) => {
                    process::report(None);
                    process::wait(Duration::from_micros((time - pg::now()).max(0) as u64));
                }
                Action::Leave => return,
            }
        }
    }

    fn decide(&self, board: &mut Board, now: i64) -> Action {
        let must_yield = board.seat(self.seat.ticket).is_none_or(|seat| seat.must_yield);
        let action = match self.seat.number {
            0 => self.decide_as_first(board, now, must_yield),
            _ => self.decide_as_helper(board, now, must_yield),
        };
        if matches!(action, Action::Leave) {
            board.vacate(self.seat.ticket);
        }
        action
    }

    fn due(&self) -> i64 {
        self.stores.values().map(|store| store.due).min().unwrap_or(NEVER)
    }

    fn decide_as_first(&self, board: &mut Board, now: i64, must_yield: bool) -> Action {
        let launcher = board.launcher;
        let Some(desk) = board.desk(self.seat.post) else { return Action::Leave };
        let is_new = self.woken_at == 0;
        if !is_new {
            let workers = self.stores.values().map(|store| store.workers).max().unwrap_or(1);
            if workers > desk.workers {
                launcher.inspect(|launcher| launcher.wake());
            }
            (desk.due, desk.workers, desk.failures) = (self.due(), workers, 0);
            desk.is_idle = desk.due == NEVER;
        }
        let woken = if desk.is_wanted || is_new { self.woken_at + micros(self.duty.pace) } else { NEVER };
        let idle_time = micros(settings::worker_idle_time()).min(if desk.is_idle { TURN } else { NEVER });
        let (next, patience) = (woken.min(desk.due), self.stepped_at + idle_time);
        let has_had_turn = now > self.started_at + TURN || next > now + micros(self.duty.pace);
        if !is_new && (must_yield && has_had_turn || now >= patience && next > now && !desk.is_wanted) {
            desk.not_before = now;
            if desk.is_idle && !desk.is_wanted {
                board.remove_desk(self.seat.post);
            }
            Action::Leave
        } else if woken <= now {
            (desk.is_wanted, desk.is_idle) = (false, false);
            Action::ListStores
        } else if next <= now {
            Action::Step
        } else {
            Action::WaitUntil(if desk.is_wanted { next } else { next.min(patience) })
        }
    }

    fn decide_as_helper(&self, board: &mut Board, now: i64, must_yield: bool) -> Action {
        let is_needed = board.seated(self.seat.post, 0).is_some()
            && board.desk(self.seat.post).is_some_and(|desk| desk.workers > self.seat.number);
        let next_look = self.woken_at + HELPER_POLL;
        if must_yield || !is_needed {
            Action::Leave
        } else if next_look <= now {
            Action::ListStores
        } else if self.due() <= now {
            Action::Step
        } else {
            Action::WaitUntil(self.due().min(next_look))
        }
    }

    /// Makes the stores due, except those that have failed and, for a further worker, those that are pausing.
    fn list_stores(&mut self) {
        self.woken_at = pg::now();
        // Should this fail the process ends, and the launcher tries again later.
        let schemas = commit::transaction(schemas).expect("the catalog can be read");
        self.stores.retain(|schema, _| schemas.contains(schema));
        for schema in schemas {
            let store = self.stores.entry(schema).or_default();
            if store.failures == 0 && (self.seat.number == 0 || store.due == NEVER) {
                store.due = 0;
            }
        }
    }

    fn step_due_stores(&mut self) {
        for (schema, progress) in self.stores.iter_mut().filter(|(_, store)| store.due <= pg::now()) {
            let mut activity = self.duty.name.to_owned();
            let outcome = commit::transaction(|| {
                let Some(store) = scope::with_new_snapshot(|| Store::in_schema((*schema).into()))? else {
                    return Ok(Next::Idle.into());
                };
                activity = format!("{} of store {}", self.duty.name, store.name);
                process::report(Some(&activity));
                super::step(self.duty, &store, self.seat.number)
            });
            *progress = match outcome {
                Ok(outcome) => {
                    let due = match outcome.next {
                        Next::Continue(time) | Next::Rest(time) => pg::now() + micros(time),
                        Next::Idle => NEVER,
                    };
                    Progress { due, workers: outcome.workers, failures: 0 }
                }
                Err(message) => {
                    warn(&format!("fhir_ext: {activity} failed and will be tried again: {message}"));
                    let due = pg::now() + (100_000 << progress.failures.min(8));
                    Progress { due, workers: 1, failures: progress.failures.saturating_add(1) }
                }
            };
        }
        self.stepped_at = pg::now();
    }
}
