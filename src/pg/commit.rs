//! Whole transactions: those of a background process, those of a procedure, and prepared ones.

use std::cell::Cell;
use std::ffi::c_char;
use std::panic::AssertUnwindSafe;

use fhir_core::Result;
use pgrx::pg_sys::panic::CaughtError;
use pgrx::pg_sys::{self, NodeTag, TransactionStmtKind};
use pgrx::{PgTryBuilder, pg_guard};

use super::call::Call;

/// Runs `work` in a transaction of its own, in a background process. After any error it is rolled back,
/// and the message is returned.
pub fn transaction<T>(work: impl FnOnce() -> Result<T>) -> std::result::Result<T, String> {
    // SAFETY: no transaction is open before or after, and an abort releases whatever an error left held.
    unsafe {
        let outcome = PgTryBuilder::new(AssertUnwindSafe(|| {
            pg_sys::SetCurrentStatementStartTimestamp();
            pg_sys::StartTransactionCommand();
            let result = work().map_err(|error| error.message)?;
            pg_sys::CommitTransactionCommand();
            Ok(result)
        }))
        .catch_others(|caught| match caught {
            CaughtError::PostgresError(report)
            | CaughtError::ErrorReport(report)
            | CaughtError::RustPanic { ereport: report, .. } => Err(report.message().to_owned()),
        })
        .execute();
        if outcome.is_err() {
            pg_sys::AbortOutOfAnyTransaction();
        }
        outcome
    }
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

    /// Inside a transaction block this does nothing. Nothing of the server's may be in use.
    pub fn commit(&self) {
        if self.may_commit {
            // SAFETY: the connection is not atomic, and the server begins the next transaction.
            unsafe { pg_sys::SPI_commit() }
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

thread_local! {
    static EARLIER_HOOK: Cell<pg_sys::ProcessUtility_hook_type> = const { Cell::new(None) };
}

/// `COMMIT PREPARED` and `ROLLBACK PREPARED` run none of the prepared transaction's callbacks, so the
/// statements themselves are watched.
pub fn watch_prepared() {
    // SAFETY: the process is single-threaded, and our hook calls the one that it replaces.
    EARLIER_HOOK.set(unsafe { (&raw mut pg_sys::ProcessUtility_hook).replace(Some(on_utility)) });
}

/// It has no guard and holds nothing to drop, so that other statements' errors pass through unchanged.
unsafe extern "C-unwind" fn on_utility(
    statement: *mut pg_sys::PlannedStmt,
    text: *const c_char,
    is_read_only: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    params: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    destination: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    unsafe extern "C-unwind" {
        fn standard_ProcessUtility(
            statement: *mut pg_sys::PlannedStmt,
            text: *const c_char,
            is_read_only: bool,
            context: pg_sys::ProcessUtilityContext::Type,
            params: pg_sys::ParamListInfo,
            environment: *mut pg_sys::QueryEnvironment,
            destination: *mut pg_sys::DestReceiver,
            completion: *mut pg_sys::QueryCompletion,
        );
    }
    // SAFETY: the server passes a utility statement, whose tag says what it is; the rest is passed on.
    unsafe {
        let node = (*statement).utilityStmt;
        if pgrx::is_a(node, NodeTag::T_TransactionStmt)
            && matches!(
                (*node.cast::<pg_sys::TransactionStmt>()).kind,
                TransactionStmtKind::TRANS_STMT_COMMIT_PREPARED
                    | TransactionStmtKind::TRANS_STMT_ROLLBACK_PREPARED
            )
        {
            on_prepared_end();
        }
        let next = EARLIER_HOOK.get().unwrap_or(standard_ProcessUtility);
        next(statement, text, is_read_only, context, params, environment, destination, completion);
    }
}

#[pg_guard]
extern "C-unwind" fn on_prepared_end() {
    // SAFETY: a catalog lookup by a terminated name, in the statement's transaction.
    if unsafe { pg_sys::get_extension_oid(c"fhir_ext".as_ptr(), true) } != pg_sys::Oid::INVALID {
        crate::workers::wake_all_at_commit();
    }
}
