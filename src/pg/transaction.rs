//! The ends of transactions and savepoints, and subtransactions of our own.

use std::ffi::c_void;
use std::panic::AssertUnwindSafe;

use fhir_core::Result;
use pgrx::pg_sys::panic::CaughtError;
use pgrx::pg_sys::{self, SubXactEvent, XactEvent};
use pgrx::{PgTryBuilder, pg_guard};

use crate::citus::{self, intake};
use crate::time::pending;

pub fn listen() {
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

/// Has the open transaction flush its commit, whatever `synchronous_commit` says.
pub fn commit_durably() {
    // SAFETY: it only sets a flag, which the next transaction clears.
    unsafe { pg_sys::ForceSyncCommit() }
}

#[pg_guard]
extern "C-unwind" fn on_transaction(event: XactEvent::Type, _argument: *mut c_void) {
    match event {
        XactEvent::XACT_EVENT_PRE_COMMIT | XactEvent::XACT_EVENT_PRE_PREPARE => {
            let is_preparing = event == XactEvent::XACT_EVENT_PRE_PREPARE;
            crate::registry::changes::before_commit(is_preparing)
                .and_then(|()| citus::copies::before_commit())
                .and_then(|()| pending::before_commit(is_preparing))
                .and_then(|()| intake::before_commit(is_preparing))
                .unwrap_or_else(|e| super::error::raise(e));
        }
        XactEvent::XACT_EVENT_COMMIT | XactEvent::XACT_EVENT_PREPARE | XactEvent::XACT_EVENT_ABORT => {
            pending::forget();
            citus::roll_back(0);
            crate::registry::changes::after_transaction();
            crate::workers::after_transaction(event == XactEvent::XACT_EVENT_COMMIT);
        }
        _ => {}
    }
}

#[pg_guard]
extern "C-unwind" fn on_savepoint(event: SubXactEvent::Type, _id: u32, _parent: u32, _argument: *mut c_void) {
    match event {
        SubXactEvent::SUBXACT_EVENT_COMMIT_SUB => pending::release_savepoint(depth()),
        SubXactEvent::SUBXACT_EVENT_ABORT_SUB => {
            pending::roll_back_savepoint(depth());
            citus::roll_back(depth());
        }
        _ => {}
    }
}

/// An error that a subtransaction was rolled back for.
pub struct Failure {
    pub state: String,
    pub message: String,
    pub hint: Option<String>,
}

impl Failure {
    /// Whether the work itself is at fault, and not a node that it needed or the moment that it ran at.
    pub fn is_own(&self) -> bool {
        ["0A", "2", "38", "39", "42", "54", "P0"].iter().any(|class| self.state.starts_with(class))
    }
}

/// Runs `work` so that an error undoes only what it did. A cancelled statement is not caught.
pub fn attempt<T>(work: impl FnOnce() -> Result<T>) -> std::result::Result<T, Failure> {
    // SAFETY: these are the steps of a PL/pgSQL block with an exception handler.
    unsafe {
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::MemoryContextSwitchTo(context);
        let outcome = PgTryBuilder::new(AssertUnwindSafe(|| {
            work().map_err(|error| Failure {
                state: error.state.0.to_owned(),
                message: error.message,
                hint: error.hint,
            })
        }))
        .catch_others(|caught| match &caught {
            CaughtError::PostgresError(report) | CaughtError::ErrorReport(report)
                if report.sql_error_code() != pgrx::PgSqlErrorCode::ERRCODE_QUERY_CANCELED =>
            {
                let state = super::error::state_text(report.sql_error_code());
                Err(Failure {
                    state,
                    message: report.message().to_owned(),
                    hint: report.hint().map(str::to_owned),
                })
            }
            _ => {
                pg_sys::RollbackAndReleaseCurrentSubTransaction();
                caught.rethrow()
            }
        })
        .execute();
        match outcome {
            Ok(_) => pg_sys::ReleaseCurrentSubTransaction(),
            Err(_) => pg_sys::RollbackAndReleaseCurrentSubTransaction(),
        }
        pg_sys::MemoryContextSwitchTo(context);
        pg_sys::CurrentResourceOwner = owner;
        outcome
    }
}
