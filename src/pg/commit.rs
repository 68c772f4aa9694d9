//! Whole transactions: those of a background process, and those of a procedure.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use fhir_core::Result;
use pgrx::pg_sys::{self, NodeTag};

use super::call::Call;
use super::error::{Failure, call_server};

unsafe extern "C-unwind" {
    fn SPI_commit();
}

/// Runs `work` in a transaction of its own, in a background process. After any error it is rolled back,
/// and the message is returned.
pub fn transaction<T>(work: impl FnOnce() -> Result<T>) -> std::result::Result<T, String> {
    // SAFETY: no transaction is open before or after, and an abort releases whatever an error left held.
    unsafe {
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            pg_sys::SetCurrentStatementStartTimestamp();
            pg_sys::StartTransactionCommand();
            let result = work().map_err(|error| error.message)?;
            pg_sys::CommitTransactionCommand();
            Ok(result)
        }))
        .unwrap_or_else(|panic| Err(message_of(&*panic)));
        if outcome.is_err() {
            pg_sys::AbortOutOfAnyTransaction();
        }
        outcome
    }
}

fn message_of(panic: &(dyn Any + Send)) -> String {
    let of_bug = || {
        panic.downcast_ref::<String>().cloned().or(panic.downcast_ref::<&str>().map(|text| (*text).into()))
    };
    Failure::of_panic(panic).map(|failure| failure.message).or_else(of_bug).unwrap_or_default()
}

/// Lets a procedure commit, where its caller allows that.
pub struct Procedure {
    may_commit: bool,
}

impl Procedure {
    pub fn enter(call: Call) -> Self {
        // SAFETY: the context of a call is null or a node, and the connection is closed on drop.
        unsafe {
            let context = (*call.0).context;
            let may_commit = pgrx::is_a(context, NodeTag::T_CallContext)
                && !(*context.cast::<pg_sys::CallContext>()).atomic
                && !pg_sys::IsSubTransaction();
            pg_sys::SPI_connect_ext(if may_commit { pg_sys::SPI_OPT_NONATOMIC as i32 } else { 0 });
            Self { may_commit }
        }
    }

    /// Does nothing inside a transaction block. The caller must hold no server resource, since the commit frees them.
    pub fn commit(&self) {
        if self.may_commit {
            // SAFETY: the connection is not atomic, and the server begins the next transaction.
            unsafe { call_server(|| SPI_commit()) }
        }
    }
}

impl Drop for Procedure {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: this is the innermost connection.
            unsafe { pg_sys::SPI_finish() };
        }
    }
}
