//! Statements that must be watched, since no trigger or callback tells of them.
//!
//! `COMMIT PREPARED` runs none of the prepared transaction's callbacks, and Citus fires no trigger on the
//! coordinator. The hooks have no guard and hold nothing to drop, so that errors pass through unchanged.

use std::cell::Cell;
use std::ffi::{c_char, c_int};
use std::ptr;

use pgrx::pg_sys::{self, NodeTag, PlannedStmt, QueryDesc, TransactionStmtKind};

use super::error::called_by_server;
use super::planner::items;
use super::{error, scope};
use crate::citus::plain;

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

/// For a library that is being preloaded. Citus insists on being loaded first.
pub fn watch() {
    // SAFETY: the process is single-threaded, and each hook calls the one that it replaces.
    unsafe {
        EARLIER_UTILITY.set((&raw mut pg_sys::ProcessUtility_hook).replace(Some(on_utility)));
        if !scope::setting(c"citus.version").is_empty() {
            EARLIER_START.set((&raw mut pg_sys::ExecutorStart_hook).replace(Some(on_start)));
            EARLIER_FINISH.set((&raw mut pg_sys::ExecutorFinish_hook).replace(Some(on_finish)));
        }
    }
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
        let is_copy = pgrx::is_a(node, NodeTag::T_CopyStmt) && (*node.cast::<pg_sys::CopyStmt>()).is_from;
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
        plain::begin(entry.relid, query.addr()).unwrap_or_else(|failure| error::raise(failure));
    }
}

unsafe fn before_copy(copy: *mut pg_sys::CopyStmt) {
    let (no_lock, if_exists) = (pg_sys::NoLock as c_int, pg_sys::RVROption::RVR_MISSING_OK);
    // SAFETY: a COPY FROM names a table.
    let table = unsafe {
        pg_sys::RangeVarGetRelidExtended((*copy).relation, no_lock, if_exists, None, ptr::null_mut())
    };
    plain::begin(table, copy.addr()).unwrap_or_else(|failure| error::raise(failure));
}

fn after_write(statement: usize) {
    plain::end(statement).unwrap_or_else(|failure| error::raise(failure));
}

fn on_prepared_end() {
    // SAFETY: a catalog lookup by a terminated name, in the statement's transaction.
    if unsafe { pg_sys::get_extension_oid(c"fhir_ext".as_ptr(), true) } != pg_sys::Oid::INVALID {
        crate::workers::wake_all_at_commit();
        if !scope::setting(c"citus.version").is_empty() {
            super::transaction::commit_durably();
        }
    }
}
