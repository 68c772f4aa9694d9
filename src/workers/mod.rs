//! Background workers, and the launcher that starts them.
//!
//! A worker takes the steps of one [`TaskKind`] in each schema of one database, each step in a short transaction.
//! Every kind has workers of its own, so that one never waits for another's step. The tables say what there is to
//! do. The `scheduler` in shared memory only says where to look, and the `launcher` fills it anew by looking into
//! every database when it starts. Without preloading there are no workers.

mod launcher;
mod scheduler;
mod worker;

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::sync::OnceLock;
use std::time::Duration;

use fhir_core::Result;
use pgrx::pg_sys::Oid;

use crate::pg::transaction::Participant;
use crate::pg::{process, shared};

/// What the workers are to do.
pub struct Workload {
    /// The scheduler knows each by its position.
    pub kinds: Vec<&'static TaskKind>,
    /// The schemas of this database that may have work.
    pub schemas: fn() -> Result<Vec<u32>>,
    /// After an error the transaction is rolled back, the message is logged, and the step is tried again later.
    pub step: fn(&mut Step) -> Result<StepResult>,
}

pub struct Step {
    /// A position in [`Workload::kinds`].
    pub kind: usize,
    pub schema: Oid,
    /// 0, or more for the workers that [`StepResult::workers`] asked for.
    pub worker: usize,
    /// What the log calls the step if it fails.
    pub activity: String,
}

static WORKLOAD: OnceLock<Workload> = OnceLock::new();

fn workload() -> &'static Workload {
    WORKLOAD.get().expect("the library has been loaded")
}

pub struct TaskKind {
    /// Its workers' `backend_type` is `fhir_ext` and this.
    pub name: &'static str,
    /// Whether every commit with a [`note_write`] wakes it, unless its last steps all said [`Next::Idle`].
    /// One worker of our share is kept for such kinds.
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
pub struct StepResult {
    pub next: Next,
    /// How many workers the task can use, as worker 0 sees it. It gets those that are free.
    pub workers: usize,
}

impl From<Next> for StepResult {
    fn from(next: Next) -> Self {
        Self { next, workers: 1 }
    }
}

/// What the open transaction asks for, should it commit.
#[derive(Clone, Copy, Default)]
struct Requests {
    /// A bit for each kind.
    kinds: u32,
    has_written: bool,
}

thread_local! {
    static REQUESTS: Cell<Requests> = Cell::default();
    static WRITTEN_OBJECTS: RefCell<HashSet<Oid>> = RefCell::default();
}

pub const PARTICIPANT: Participant =
    Participant { after_transaction, before_prepared_end: wake_all_at_commit, ..Participant::NONE };

pub fn install(workload: Workload) {
    WORKLOAD.get_or_init(|| workload);
    if shared::is_preloading() {
        scheduler::reserve();
        // `pg_upgrade` has noted the next transaction id by now, and the new cluster would give out again
        // those that a worker commits with.
        if !crate::pg::is_binary_upgrade() {
            launcher::register();
        }
    }
}

/// Has a worker take the kind's step in this database, once the open transaction has committed.
pub fn wake_at_commit(kind: &TaskKind) {
    let position =
        workload().kinds.iter().position(|known| known.name == kind.name).expect("the duty is listed");
    let requests = REQUESTS.get();
    REQUESTS.set(Requests { kinds: requests.kinds | 1 << position, ..requests });
}

pub fn wake_all_at_commit() {
    workload().kinds.iter().for_each(|kind| wake_at_commit(kind));
}

/// The committing transaction has written data that the steps work on. The object stands for its schema.
pub fn note_write(object: Oid) {
    REQUESTS.set(Requests { has_written: true, ..REQUESTS.get() });
    // A schema that was restored or copied brings work that nobody has asked for.
    if WRITTEN_OBJECTS.with_borrow_mut(|objects| objects.insert(object))
        && scheduler::write(|scheduler| scheduler.remember(process::own_database(), object)) == Some(true)
    {
        wake_all_at_commit();
    }
}

fn after_transaction(has_committed: bool) {
    let Requests { kinds, has_written } = REQUESTS.take();
    if has_committed && (kinds != 0 || has_written) {
        for (position, kind) in workload().kinds.iter().enumerate() {
            let is_asked = kinds & 1 << position != 0;
            if is_asked || has_written && kind.follows_writes {
                scheduler::wake((process::own_database().to_u32(), position), is_asked);
            }
        }
    }
}
