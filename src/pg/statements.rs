//! Hooks for the statements that no trigger or transaction callback reports.
//!
//! The hooks have no guard and hold nothing to drop, so that errors pass through unchanged.

use std::cell::Cell;
use std::ffi::{c_char, c_int};
use std::ptr;
use std::sync::OnceLock;

use fhir_core::Result;
use pgrx::pg_sys::{self, NodeTag, Oid, PlannedStmt, QueryDesc, TransactionStmtKind};

use super::error::{self, called_by_server};
use super::planner::items;
use super::transaction;

/// Hears of each `INSERT`, `UPDATE`, `DELETE`, `MERGE` and `COPY FROM`. The number is the statement's address,
/// which is unique while it runs.
pub struct WriteWatcher {
    /// Once for each table that the statement writes.
    pub before: fn(table: Oid, statement: usize) -> Result<()>,
    pub after: fn(statement: usize) -> Result<()>,
}

static WRITE_WATCHER: OnceLock<WriteWatcher> = OnceLock::new();

thread_local! {
    static EARLIER_UTILITY: Cell<pg_sys::ProcessUtility_hook_type> = const { Cell::new(None) };
    static EARLIER_START: Cell<pg_sys::ExecutorStart_hook_type> = const { Cell::new(None) };
    static EARLIER_FINISH: Cell<pg_sys::ExecutorFinish_hook_type> = const { Cell::new(None) };
}

unsafe extern "C-unwind" {
    fn standard_ExecutorStart(query: *mut QueryDesc, flags: c_int);
    fn standard_ExecutorFinish(query: *mut QueryDesc);
    fn standard_ProcessUtility(
        statement: *mut PlannedStmt,
        text: *const c_char,
        is_read_only: bool,
        context: pg_sys::ProcessUtilityContext::Type,
        params: pg_sys::ParamListInfo,
        environment: *mut pg_sys::QueryEnvironment,
        destination: *mut pg_sys::DestReceiver,
        completion: *mut pg_sys::QueryCompletion,
    );
}

/// For a library that is being preloaded.
pub fn watch_utility_statements() {
    // SAFETY: the process is single-threaded, and the hook calls the one that it replaces.
    unsafe { EARLIER_UTILITY.set((&raw mut pg_sys::ProcessUtility_hook).replace(Some(on_utility))) }
}

/// For a library that is being preloaded. There can be one watcher.
pub fn watch_writes(watcher: WriteWatcher) {
    if WRITE_WATCHER.set(watcher).is_ok() {
        // SAFETY: the process is single-threaded, and each hook calls the one that it replaces.
        unsafe {
            EARLIER_START.set((&raw mut pg_sys::ExecutorStart_hook).replace(Some(on_start)));
            EARLIER_FINISH.set((&raw mut pg_sys::ExecutorFinish_hook).replace(Some(on_finish)));
        }
    }
}

fn tell_watcher(tell: impl FnOnce(&WriteWatcher) -> Result<()>) {
    WRITE_WATCHER.get().map_or(Ok(()), tell).unwrap_or_else(|failure| error::raise(failure));
}

unsafe extern "C-unwind" fn on_utility(
    statement: *mut PlannedStmt,
    text: *const c_char,
    is_read_only: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    params: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    destination: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    // SAFETY: the server passes a utility statement, whose tag says what it is; the rest is passed on.
    unsafe {
        let node = (*statement).utilityStmt;
        let is_copy = WRITE_WATCHER.get().is_some()
            && pgrx::is_a(node, NodeTag::T_CopyStmt)
            && (*node.cast::<pg_sys::CopyStmt>()).is_from;
        if is_copy {
            called_by_server(|| before_copy(node.cast()));
        } else if pgrx::is_a(node, NodeTag::T_TransactionStmt)
            && matches!(
                (*node.cast::<pg_sys::TransactionStmt>()).kind,
                TransactionStmtKind::TRANS_STMT_COMMIT_PREPARED
                    | TransactionStmtKind::TRANS_STMT_ROLLBACK_PREPARED
            )
        {
            called_by_server(on_prepared_end);
        }
        let next = EARLIER_UTILITY.get().unwrap_or(standard_ProcessUtility);
        next(statement, text, is_read_only, context, params, environment, destination, completion);
        if is_copy {
            called_by_server(|| after_write(node.addr()));
        }
    }
}

unsafe extern "C-unwind" fn on_start(query: *mut QueryDesc, flags: c_int) {
    // SAFETY: the server passes a query with its plan.
    unsafe {
        let writes =
            (*query).operation != pg_sys::CmdType::CMD_SELECT || (*(*query).plannedstmt).hasModifyingCTE;
        if writes && flags as u32 & pg_sys::EXEC_FLAG_EXPLAIN_ONLY == 0 {
            called_by_server(|| before_write(query));
        }
        EARLIER_START.get().unwrap_or(standard_ExecutorStart)(query, flags);
    }
}

unsafe extern "C-unwind" fn on_finish(query: *mut QueryDesc) {
    // SAFETY: the query is passed on as it came.
    unsafe {
        EARLIER_FINISH.get().unwrap_or(standard_ExecutorFinish)(query);
        called_by_server(|| after_write(query.addr()));
    }
}

unsafe fn before_write(query: *mut QueryDesc) {
    // SAFETY: a plan's range table holds entries of this type.
    let entries =
        unsafe { items::<pg_sys::RangeTblEntry>((*(*query).plannedstmt).rtable).map(|entry| &*entry) };
    for entry in entries.filter(|entry| entry.rellockmode == pg_sys::RowExclusiveLock as c_int) {
        tell_watcher(|watcher| (watcher.before)(entry.relid, query.addr()));
    }
}

unsafe fn before_copy(copy: *mut pg_sys::CopyStmt) {
    let (no_lock, if_exists) = (pg_sys::NoLock as c_int, pg_sys::RVROption::RVR_MISSING_OK);
    // SAFETY: a COPY FROM names a table.
    let table = unsafe {
        pg_sys::RangeVarGetRelidExtended((*copy).relation, no_lock, if_exists, None, ptr::null_mut())
    };
    tell_watcher(|watcher| (watcher.before)(table, copy.addr()));
}

fn after_write(statement: usize) {
    tell_watcher(|watcher| (watcher.after)(statement));
}

fn on_prepared_end() {
    // SAFETY: a catalog lookup by a terminated name, in the statement's transaction.
    if unsafe { pg_sys::get_extension_oid(c"fhir_ext".as_ptr(), true) } != pg_sys::Oid::INVALID {
        transaction::participants().for_each(|participant| (participant.before_prepared_end)());
    }
}
