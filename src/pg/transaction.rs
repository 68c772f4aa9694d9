//! The ends of transactions and savepoints, and subtransactions of our own.

use std::cell::Cell;
use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::OnceLock;

use fhir_core::Result;
use pgrx::pg_guard;
use pgrx::pg_sys::{self, SubXactEvent, XactEvent};

use super::error::called_by_server;

pub use super::error::Failure;

/// A module that keeps state for the open transaction, and what it does as that or a savepoint ends.
pub struct Participant {
    /// Before a commit or a `PREPARE TRANSACTION`. It may still run SQL, and an error rolls back.
    pub before_commit: fn(is_preparing: bool) -> Result<()>,
    /// After a commit, a prepare or a rollback. It may not run SQL.
    pub after_transaction: fn(has_committed: bool),
    pub release_savepoint: fn(depth: i32),
    pub roll_back_savepoint: fn(depth: i32),
    /// Before `COMMIT PREPARED` or `ROLLBACK PREPARED`, which call nothing else for the prepared transaction.
    pub before_prepared_end: fn(),
}

impl Participant {
    pub const NONE: Self = Self {
        before_commit: |_| Ok(()),
        after_transaction: |_| {},
        release_savepoint: |_| {},
        roll_back_savepoint: |_| {},
        before_prepared_end: || {},
    };
}

static PARTICIPANTS: OnceLock<Vec<&'static Participant>> = OnceLock::new();

thread_local! {
    static BOUNDARIES: Cell<u64> = const { Cell::new(0) };
}

pub(super) fn participants() -> impl Iterator<Item = &'static Participant> {
    PARTICIPANTS.get().into_iter().flatten().copied()
}

/// Rises whenever a transaction ends or a savepoint is rolled back, so that a cache can tell that it has.
pub fn boundaries_passed() -> u64 {
    BOUNDARIES.get()
}

/// The participants are called in this order.
pub fn listen(participants: Vec<&'static Participant>) {
    PARTICIPANTS.get_or_init(|| participants);
    // SAFETY: both callbacks are static, and the library is never unloaded.
    unsafe {
        pg_sys::RegisterXactCallback(Some(on_transaction), std::ptr::null_mut());
        pg_sys::RegisterSubXactCallback(Some(on_savepoint), std::ptr::null_mut());
    }
}

/// 1 outside any savepoint.
pub fn depth() -> i32 {
    // SAFETY: it only reads process state.
    unsafe { pg_sys::GetCurrentTransactionNestLevel() }
}

/// Has the open transaction flush its commit and wait for synchronous standbys, whatever `synchronous_commit`
/// says. It is for the last moment of the transaction, after which no statement can change the setting again.
pub fn commit_durably() {
    if matches!(super::scope::setting(c"synchronous_commit").as_str(), "off" | "local") {
        super::scope::set_local(c"synchronous_commit", c"on");
    }
}

unsafe extern "C-unwind" fn on_transaction(event: XactEvent::Type, _argument: *mut c_void) {
    // SAFETY: this function holds nothing.
    unsafe { called_by_server(|| follow_transaction(event)) }
}

fn follow_transaction(event: XactEvent::Type) {
    match event {
        XactEvent::XACT_EVENT_PRE_COMMIT | XactEvent::XACT_EVENT_PRE_PREPARE => {
            let is_preparing = event == XactEvent::XACT_EVENT_PRE_PREPARE;
            participants()
                .try_for_each(|participant| (participant.before_commit)(is_preparing))
                .unwrap_or_else(|error| super::error::raise(error));
        }
        XactEvent::XACT_EVENT_COMMIT | XactEvent::XACT_EVENT_PREPARE | XactEvent::XACT_EVENT_ABORT => {
            BOUNDARIES.set(BOUNDARIES.get() + 1);
            let has_committed = event == XactEvent::XACT_EVENT_COMMIT;
            participants().for_each(|participant| (participant.after_transaction)(has_committed));
        }
        _ => {}
    }
}

#[pg_guard]
extern "C-unwind" fn on_savepoint(event: SubXactEvent::Type, _id: u32, _parent: u32, _argument: *mut c_void) {
    match event {
        SubXactEvent::SUBXACT_EVENT_COMMIT_SUB => {
            participants().for_each(|participant| (participant.release_savepoint)(depth()))
        }
        SubXactEvent::SUBXACT_EVENT_ABORT_SUB => {
            BOUNDARIES.set(BOUNDARIES.get() + 1);
            participants().for_each(|participant| (participant.roll_back_savepoint)(depth()));
        }
        _ => {}
    }
}

/// Runs `work` so that an error undoes only what it did. A cancelled statement is not caught.
pub fn attempt<T>(work: impl FnOnce() -> Result<T>) -> std::result::Result<T, Failure> {
    match in_subtransaction(work, Result::is_ok) {
        Ok(outcome) => outcome.map_err(Failure::from),
        Err(panic) => match Failure::of_panic(&*panic).filter(|failure| !failure.is_cancellation()) {
            Some(failure) => Err(failure),
            None => resume_unwind(panic),
        },
    }
}

/// Undoes what `work` wrote, and releases its locks. An error passes through unchanged.
pub fn rolled_back<T>(work: impl FnOnce() -> T) -> T {
    in_subtransaction(work, |_| false).unwrap_or_else(|panic| resume_unwind(panic))
}

fn in_subtransaction<T>(work: impl FnOnce() -> T, is_kept: fn(&T) -> bool) -> std::thread::Result<T> {
    // SAFETY: these are the steps of a PL/pgSQL block with an exception handler. The subtransaction ends
    // on every path, since a handler further out ends only its own.
    unsafe {
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::MemoryContextSwitchTo(context);
        let outcome = catch_unwind(AssertUnwindSafe(work));
        match outcome.as_ref().is_ok_and(is_kept) {
            true => pg_sys::ReleaseCurrentSubTransaction(),
            false => pg_sys::RollbackAndReleaseCurrentSubTransaction(),
        }
        pg_sys::MemoryContextSwitchTo(context);
        pg_sys::CurrentResourceOwner = owner;
        outcome
    }
}
