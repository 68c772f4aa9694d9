//! Background work.
//!
//! A [`Duty`] is a step that is run over each store of a database, each time in a short transaction. Every
//! duty has workers of its own, so that one never waits for another's step. The tables say what there is
//! to do; the `board` in shared memory only says where to look, and the `launcher` fills it anew by looking
//! into every database when it starts. Without preloading there is no board, and `fhir_run_jobs` takes
//! the steps.

mod board;
mod launcher;
mod worker;

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::time::{Duration, Instant};

use fhir_core::Result;
use pgrx::pg_sys::Oid;

use crate::pg::commit::Procedure;
use crate::pg::{process, scope, shared};
use crate::settings;
use crate::store::Store;

/// Every duty. The board knows each by its position.
static DUTIES: &[&Duty] =
    &[&crate::subscriptions::DISPATCH, &crate::subscriptions::HOUSEKEEPING, &crate::jobs::DUTY];

pub struct Duty {
    /// Its workers' `backend_type` is `fhir_ext` and this.
    pub name: &'static str,
    /// Runs as the store's owner under a new snapshot, and may be called at any time. The number is the
    /// worker's: 0, or more for those that [`Outcome::workers`] asked for. After an error the transaction
    /// is rolled back, the message is logged, and the step is tried again later.
    pub step: fn(&Store, usize) -> Result<Outcome>,
    /// Whether every commit that changes a resource wakes it, unless its last steps all said [`Next::Idle`].
    /// One worker of our share is kept for such duties.
    pub follows_writes: bool,
    /// The least time from one waking to the next, so that many commits share a step.
    pub pace: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Next {
    /// There is more to do, after this pause.
    Continue(Duration),
    /// All is done for now. Call again when woken, or after this time.
    Rest(Duration),
    /// Nothing until [`wake_at_commit`].
    Idle,
}

#[derive(Clone, Copy)]
pub struct Outcome {
    pub next: Next,
    /// How many workers the duty can use, as worker 0 sees it. It gets those that are free.
    pub workers: usize,
}

impl From<Next> for Outcome {
    fn from(next: Next) -> Self {
        Self { next, workers: 1 }
    }
}

/// What the open transaction asks for, should it commit.
#[derive(Clone, Copy, Default)]
struct Requests {
    /// A bit for each duty.
    duties: u32,
    has_written: bool,
}

thread_local! {
    static REQUESTS: Cell<Requests> = Cell::default();
    static WRITTEN_STORES: RefCell<HashSet<Oid>> = RefCell::default();
}

pub fn install() {
    if shared::is_preloading() {
        board::reserve();
        crate::pg::statements::watch();
        // `pg_upgrade` has noted the next transaction id by now, and the new cluster would give out again
        // those that a worker commits with.
        if !crate::pg::is_binary_upgrade() {
            launcher::register();
        }
    }
}

/// Has a worker take the duty's step in this database, once the open transaction has committed.
pub fn wake_at_commit(duty: &Duty) {
    let position = DUTIES.iter().position(|known| known.name == duty.name).expect("the duty is listed");
    let requests = REQUESTS.get();
    REQUESTS.set(Requests { duties: requests.duties | 1 << position, ..requests });
}

pub fn wake_all_at_commit() {
    DUTIES.iter().for_each(|duty| wake_at_commit(duty));
}

/// The committing transaction has changed resources of the store.
pub fn note_write(store: &Store) {
    REQUESTS.set(Requests { has_written: true, ..REQUESTS.get() });
    // A store that was restored or copied brings work that nobody has asked for.
    if WRITTEN_STORES.with_borrow_mut(|stores| stores.insert(store.oid))
        && board::write(|board| board.meet(process::own_database(), store.oid)) == Some(true)
    {
        wake_all_at_commit();
    }
}

pub fn after_transaction(has_committed: bool) {
    let Requests { duties, has_written } = REQUESTS.take();
    if has_committed && (duties != 0 || has_written) {
        for (position, duty) in DUTIES.iter().enumerate() {
            let is_asked = duties & 1 << position != 0;
            if is_asked || has_written && duty.follows_writes {
                board::wake((process::own_database().to_u32(), position), is_asked);
            }
        }
    }
}

fn step(duty: &Duty, store: &Store, worker: usize) -> Result<Outcome> {
    scope::with_new_snapshot(|| store.as_owner(|| (duty.step)(store, worker)))
}

/// Takes the steps of the current store in this session, until no duty has more to do.
pub fn run_here(procedure: &Procedure) -> Result<()> {
    // A `SET LOCAL` ends with the first commit.
    let name = settings::store();
    let mut due = vec![Some(Instant::now()); DUTIES.len()];
    while let Some((time, position)) = due.iter().zip(0..).filter_map(|(time, at)| Some(((*time)?, at))).min()
    {
        while Instant::now() < time {
            process::wait(time.saturating_duration_since(Instant::now()));
        }
        let store = scope::with_new_snapshot(|| {
            Store::named(&name).and_then(|store| store.require_admin().map(|()| store))
        })?;
        due[position] = match step(DUTIES[position], &store, 0)?.next {
            Next::Continue(pause) => Some(Instant::now() + pause),
            Next::Rest(_) | Next::Idle => None,
        };
        procedure.commit();
    }
    Ok(())
}
