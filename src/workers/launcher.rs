//! The one permanent process. It starts workers for the desks that need them, and shares out the seats.

use std::time::Duration;

use super::DUTIES;
use super::board::{self, Board, NEVER, Post, SEATS, SURVEY, Seat};
use crate::pg::error::warn;
use crate::pg::process::{self, Child, Process, entry_point};
use crate::pg::{self, commit};
use crate::settings;

/// Microseconds between looks at what wakes nobody: a database's lock, and the server's free processes.
const POLL: i64 = 100_000;
const SURVEY_INTERVAL: i64 = 60_000_000;

pub fn register() {
    process::register_permanent("fhir_ext launcher", "fhir_launcher_main");
}

entry_point! { fn fhir_launcher_main(_argument) {
    process::connect(None);
    process::at_exit(|| board::with(|board| board.launcher = None));
    board::with(|board| {
        board.launcher = Some(Process::this());
        // Only the launcher that asked for a worker can learn that it failed to start.
        let starting: Vec<_> = board.seats.iter().flatten().filter(|seat| seat.process.is_none()).copied().collect();
        starting.iter().for_each(|seat| board.abandon(seat.ticket, pg::now()));
    });
    let mut launcher = Launcher::default();
    launcher.begin_survey();
    loop {
        process::catch_up();
        let next = launcher.turn();
        process::wait(Duration::from_micros(next.saturating_sub(pg::now()).max(0) as u64));
    }
}}

#[derive(Default)]
struct Launcher {
    children: Vec<(u64, Child)>,
    unsurveyed: Vec<u32>,
    surveyed_at: i64,
    has_warned: bool,
    /// Since when urgent work has been without a seat.
    pressed_since: Option<i64>,
}

fn databases() -> Vec<process::Database> {
    commit::transaction(|| Ok(process::databases())).expect("the list of databases can be read")
}

fn is_urgent((_, duty): Post) -> bool {
    DUTIES.get(duty).is_none_or(|duty| duty.follows_writes)
}

fn share() -> usize {
    settings::max_workers().unwrap_or(process::server_limit() / 2).clamp(1, SEATS)
}

impl Launcher {
    fn begin_survey(&mut self) {
        let ordinary = databases().into_iter().filter(|database| !database.is_template);
        self.unsurveyed = ordinary.map(|database| database.oid.to_u32()).collect();
        self.surveyed_at = pg::now();
    }

    /// Returns when the next turn is due.
    fn turn(&mut self) -> i64 {
        let now = pg::now();
        for (ticket, _) in self.children.extract_if(.., |(_, child)| child.has_ended()) {
            board::with(|board| board.abandon(ticket, now));
        }
        if now > self.surveyed_at + SURVEY_INTERVAL
            && board::with(|board| std::mem::take(&mut board.has_overflowed))
        {
            warn("fhir_ext: more databases have background work than the launcher can keep track of");
            self.begin_survey();
        }
        let (seats, waiting, next) = board::with(|board| {
            while let Some(database) = self.unsurveyed.pop_if(|_| board.has_room()) {
                board.want((database, SURVEY));
            }
            let (waiting, next) = waiting(board, now);
            (board.seats, waiting, next)
        });
        for seat in seats.iter().flatten().filter(|seat| process::is_being_vacated(seat.post.0.into())) {
            board::with(|board| {
                board.seat(seat.ticket).and_then(|seat| seat.process).map(Process::terminate)
            });
        }
        let is_quiet = waiting.is_empty() && seats.iter().all(Option::is_none);
        let existing = if waiting.is_empty() { Vec::new() } else { databases() };
        let mut unseated = Vec::new();
        for (post, number) in waiting {
            if !existing.iter().any(|database| database.oid.to_u32() == post.0) {
                board::with(|board| board.remove_desk(post));
            } else if !process::is_being_vacated(post.0.into()) && !self.start(post, number) && number == 0 {
                unseated.push(post);
            }
        }
        self.ask_for_seats(&unseated, now);
        if is_quiet { next } else { next.min(now + POLL) }
    }

    fn start(&mut self, post: Post, number: usize) -> bool {
        let Some(ticket) = board::with(|board| assign(board, post, number)) else { return false };
        let kind = format!("fhir_ext {}", DUTIES.get(post.1).map_or("survey", |duty| duty.name));
        if let Some(child) = Child::start(&kind, "fhir_worker_main", ticket) {
            self.children.push((ticket, child));
            self.has_warned = false;
            return true;
        }
        // Not by `vacate`, which would wake this process at once.
        board::with(|board| {
            board.seats.iter_mut().for_each(|place| _ = place.take_if(|seat| seat.ticket == ticket))
        });
        if !std::mem::replace(&mut self.has_warned, true) {
            warn("fhir_ext: work is waiting for a background process; consider raising max_worker_processes");
        }
        false
    }

    /// Urgent workers are asked last: when no other has a seat, or a slow step keeps urgent work waiting.
    fn ask_for_seats(&mut self, unseated: &[Post], now: i64) {
        let has_urgent = unseated.iter().copied().any(is_urgent);
        self.pressed_since = has_urgent.then(|| self.pressed_since.unwrap_or(now));
        let is_overdue = self.pressed_since.is_some_and(|since| now >= since + POLL);
        board::with(|board| {
            let asks_all = is_overdue || board.seats.iter().flatten().all(|seat| is_urgent(seat.post));
            for seat in board.seats.iter_mut().flatten() {
                let must_yield = !unseated.is_empty() && (asks_all || !is_urgent(seat.post));
                if !std::mem::replace(&mut seat.must_yield, must_yield) && must_yield {
                    seat.process.inspect(|process| process.wake());
                }
            }
        });
    }
}

/// The workers that should start now, most deserving first, and when more will be due.
fn waiting(board: &Board, now: i64) -> (Vec<(Post, usize)>, i64) {
    let (mut waiting, mut next) = (Vec::new(), NEVER);
    for desk in board.desks() {
        let (numbers, due) = match board.seated(desk.post, 0) {
            Some(_) => (1..desk.workers.min(SEATS), desk.not_before),
            None => (0..1, desk.not_before.max(if desk.is_wanted { 0 } else { desk.due })),
        };
        for number in numbers.filter(|number| board.seated(desk.post, *number).is_none()) {
            if due <= now {
                waiting.push((number, desk.not_before, desk.post));
            } else {
                next = next.min(due);
            }
        }
    }
    waiting.sort_unstable();
    (waiting.into_iter().map(|(number, _, post)| (post, number)).collect(), next)
}

/// Finds a seat, and returns its ticket.
fn assign(board: &mut Board, post: Post, number: usize) -> Option<u64> {
    let taken = || board.seats.iter().flatten();
    let is_full = taken().count() >= share();
    let is_reserved =
        !is_urgent(post) && taken().filter(|seat| !is_urgent(seat.post)).count() >= (share() - 1).max(1);
    if is_full || is_reserved {
        return None;
    }
    board.last_ticket += 1;
    let ticket = board.last_ticket;
    *board.seats.iter_mut().find(|place| place.is_none())? =
        Some(Seat { ticket, post, number, process: None, must_yield: false });
    Some(ticket)
}
