//! Doing some work as another role, with other settings, or under another snapshot.

use std::cell::Cell;
use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid};

const SAFE_PATH: &CStr = c"pg_catalog, pg_temp";

thread_local! {
    /// The role that the innermost `as_role` has taken.
    static ASSUMED: Cell<Option<Oid>> = const { Cell::new(None) };
}

pub fn current_role() -> Oid {
    // SAFETY: it only reads process state.
    unsafe { pg_sys::GetUserId() }
}

/// The role that logged in, whatever `SET ROLE` has done since.
pub fn session_role() -> Oid {
    // SAFETY: it only reads process state.
    unsafe { pg_sys::GetSessionUserId() }
}

/// Works as a security definer function of that role would, with a safe `search_path`, and ignoring
/// `FORCE ROW LEVEL SECURITY`. A setting that the role's code changes is put back, as it is after `VACUUM`.
pub fn as_role<T>(role: Oid, work: impl FnOnce() -> T) -> T {
    struct Forget(Option<Oid>);
    impl Drop for Forget {
        fn drop(&mut self) {
            ASSUMED.set(self.0);
        }
    }

    if ASSUMED.get() == Some(role) && current_role() == role {
        return work();
    }
    let _forget = Forget(ASSUMED.replace(Some(role)));
    let (mut caller, mut context) = (Oid::INVALID, 0);
    let limits = pg_sys::SECURITY_LOCAL_USERID_CHANGE
        | pg_sys::SECURITY_RESTRICTED_OPERATION
        | pg_sys::SECURITY_NOFORCE_RLS;
    // SAFETY: the caller's identity comes back below, or by the abort that follows an error.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut caller, &mut context);
        pg_sys::SetUserIdAndSecContext(role, context | limits as i32);
    }
    let level = set_for_a_while(c"search_path", SAFE_PATH);
    let result = work();
    // SAFETY: as above, and the level was just opened.
    unsafe {
        pg_sys::AtEOXact_GUC(false, level);
        pg_sys::SetUserIdAndSecContext(caller, context);
    }
    result
}

/// Whether `FORCE ROW LEVEL SECURITY` is ignored, as it is inside [`as_role`].
pub fn is_past_forced_policies() -> bool {
    // SAFETY: it only reads process state.
    unsafe { pg_sys::InNoForceRLSOperation() }
}

pub fn with_safe_path<T>(work: impl FnOnce() -> T) -> T {
    with_setting(c"search_path", SAFE_PATH, work)
}

/// Empty if it is not set.
pub fn setting(name: &CStr) -> String {
    // SAFETY: the result is null or a C string, which is copied before any setting can change.
    unsafe {
        let value = pg_sys::GetConfigOption(name.as_ptr(), true, false);
        if value.is_null() { String::new() } else { CStr::from_ptr(value).to_string_lossy().into_owned() }
    }
}

pub fn with_setting<T>(name: &CStr, value: &CStr, work: impl FnOnce() -> T) -> T {
    let level = set_for_a_while(name, value);
    let result = work();
    // SAFETY: the level was opened above.
    unsafe { pg_sys::AtEOXact_GUC(true, level) };
    result
}

/// As `SET LOCAL`.
pub fn set_local(name: &CStr, value: &CStr) {
    set(name, value, pg_sys::GucAction::GUC_ACTION_LOCAL);
}

/// As a function's SET clause. Returns the level that the caller must close.
fn set_for_a_while(name: &CStr, value: &CStr) -> i32 {
    // SAFETY: an abort closes the level too.
    let level = unsafe { pg_sys::NewGUCNestLevel() };
    set(name, value, pg_sys::GucAction::GUC_ACTION_SAVE);
    level
}

fn set(name: &CStr, value: &CStr, action: pg_sys::GucAction::Type) {
    use pg_sys::{GucContext::PGC_USERSET, GucSource::PGC_S_SESSION};
    // SAFETY: the server copies both strings, and raises an error for a bad value.
    unsafe {
        pg_sys::set_config_option(
            name.as_ptr(),
            value.as_ptr(),
            PGC_USERSET,
            PGC_S_SESSION,
            action,
            true,
            0,
            false,
        )
    };
}

/// Lifts `READ ONLY`, to complete what the transaction wrote before it was set.
pub fn writable<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: as below.
            unsafe { pg_sys::XactReadOnly = self.0 };
        }
    }

    // SAFETY: it is a plain variable of this process, without an assign hook.
    let _restore = Restore(unsafe { (&raw mut pg_sys::XactReadOnly).replace(false) });
    work()
}

/// Reads see what a new statement of this transaction would, its own latest writes included.
pub fn with_new_snapshot<T>(work: impl FnOnce() -> T) -> T {
    with_snapshot(pg_sys::GetTransactionSnapshot, !snapshot_is_fixed(), work)
}

/// Reads see everything committed so far, whatever the isolation level.
pub fn with_latest_snapshot<T>(work: impl FnOnce() -> T) -> T {
    with_snapshot(pg_sys::GetLatestSnapshot, true, work)
}

fn with_snapshot<T>(take: unsafe fn() -> pg_sys::Snapshot, is_latest: bool, work: impl FnOnce() -> T) -> T {
    // SAFETY: a copy is pushed, and popped below or by the abort that follows an error.
    unsafe {
        if pg_sys::IsInParallelMode() {
            // A parallel plan writes nothing and may take no new snapshot, except one for a catalog. That
            // one is taken anew for a table that sends no invalidations.
            pg_sys::PushCopiedSnapshot(if is_latest {
                pg_sys::GetCatalogSnapshot(Oid::INVALID)
            } else {
                take()
            });
        } else {
            pg_sys::CommandCounterIncrement();
            pg_sys::PushCopiedSnapshot(take());
            pg_sys::UpdateActiveSnapshotCommandId();
        }
    }
    let result = work();
    // SAFETY: as above.
    unsafe { pg_sys::PopActiveSnapshot() };
    result
}

pub fn has_snapshot() -> bool {
    // SAFETY: it only reads process state.
    unsafe { pg_sys::ActiveSnapshotSet() }
}

/// Whether the transaction keeps one snapshot, as it does above READ COMMITTED.
pub fn snapshot_is_fixed() -> bool {
    // SAFETY: it only reads process state.
    unsafe { pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32 }
}

/// Equal for two reads only if they see the same data with the same rights.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ReadState(i64, u64, u32, u32, u32, Oid);

pub fn read_state() -> Option<ReadState> {
    // SAFETY: the active snapshot is valid while it is set.
    unsafe {
        let snapshot = pg_sys::ActiveSnapshotSet().then(|| &*pg_sys::GetActiveSnapshot())?;
        let statement = pg_sys::GetCurrentStatementStartTimestamp();
        // A rollback changes what a snapshot sees, and none of its numbers.
        let boundaries = super::transaction::boundaries_passed();
        Some(ReadState(
            statement,
            boundaries,
            snapshot.xmax.into_inner(),
            snapshot.xcnt,
            snapshot.curcid,
            current_role(),
        ))
    }
}
