//! Background workers, and the launcher that starts them.
//!
//! A worker runs the steps of one [`TaskKind`] in each schema of one database, each step in a short transaction. Every
//! kind has workers of its own, so that no kind waits for another's step. The tables say what there is to do. The
//! `scheduler` in shared memory only says where to look, and the `launcher` rebuilds that state at startup by looking
//! into every database. Without `shared_preload_libraries` there are no workers.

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
    /// The scheduler identifies a kind by its position here.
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
    /// The step's name in the server log, if the step fails.
    pub activity: String,
}

static WORKLOAD: OnceLock<Workload> = OnceLock::new();

fn workload() -> &'static Workload {
    WORKLOAD.get().expect("the library has been loaded")
}

pub struct TaskKind {
    /// The workers' `backend_type` is `fhir_ext` followed by this name.
    pub name: &'static str,
    /// Whether every commit that called [`note_write`] wakes this kind, unless its last steps all returned
    /// [`Next::Idle`]. One worker slot is reserved for such kinds.
    pub follows_writes: bool,
    /// The least time between two wake-ups, so that many commits share a step.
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
    /// How many workers the task can use. Only worker 0's answer counts, and only free slots are granted.
    pub workers: usize,
}

impl From<Next> for StepResult {
    fn from(next: Next) -> Self {
        Self { next, workers: 1 }
    }
}

/// The wake-ups to send if the open transaction commits.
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
        // No workers during `pg_upgrade`. It has already noted the next transaction id, so the new cluster would reuse
        // the ids that a worker commits with.
        if !crate::pg::is_binary_upgrade() {
            launcher::register();
        }
    }
}

/// Has a worker take the kind's step in this database, once the open transaction has committed.
pub fn wake_at_commit(kind: &TaskKind) {
    let position =
        workload().kinds.iter().position(|known| known.name == kind.name).expect("the task kind is listed");
    let requests = REQUESTS.get();
    REQUESTS.set(Requests { kinds: requests.kinds | 1 << position, ..requests });
}

pub fn wake_all_at_commit() {
    workload().kinds.iter().for_each(|kind| wake_at_commit(kind));
}

/// Notes that the committing transaction has written data that the steps work on. `object` identifies the schema that
/// was written.
pub fn note_write(object: Oid) {
    REQUESTS.set(Requests { has_written: true, ..REQUESTS.get() });
    // A restored or copied schema may hold work that nobody has asked for, so its first write wakes every kind.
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
