//! Background processes: starting, waking and ending them, and what one needs in order to run.

use std::ffi::{c_char, c_int};
use std::time::Duration;

use pgrx::pg_sys::{self, Datum, Oid};

use super::sql::c_text;

/// The server's own handlers. pgrx wraps the functions that it binds, which a signal handler must not be.
mod raw {
    use std::ffi::c_int;

    unsafe extern "C-unwind" {
        pub fn die(signal: c_int);
        pub fn SignalHandlerForConfigReload(signal: c_int);
        pub fn kill(pid: c_int, signal: c_int) -> c_int;
    }
}

/// Defines a function that a background process can start in. Its body takes the process's argument.
macro_rules! entry_point {
    (fn $name:ident($argument:ident) $body:block) => {
        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        extern "C-unwind" fn $name(argument: pgrx::pg_sys::Datum) {
            fn body($argument: u64) $body
            // SAFETY: this is the boundary with C, where a panic must become a server error.
            unsafe { $crate::pg::error::called_by_server(|| body(argument.value() as u64)) }
        }
    };
}
pub(crate) use entry_point;

/// A handle to another process, to keep in shared memory. The process must remove its handle before it exits.
#[derive(Clone, Copy)]
pub struct Process {
    pid: c_int,
    latch: usize,
}

impl Process {
    pub fn this() -> Self {
        // SAFETY: both are set before a process runs our code, and the latch is in shared memory by then.
        unsafe { Self { pid: pg_sys::MyProcPid, latch: pg_sys::MyLatch.expose_provenance() } }
    }

    /// Ends its [`wait`], or its next one.
    pub fn wake(self) {
        // SAFETY: shared latches last as long as the server, at the same address in every process.
        unsafe { pg_sys::SetLatch(std::ptr::with_exposed_provenance_mut(self.latch)) }
    }

    /// As `pg_terminate_backend` does.
    pub fn terminate(self) {
        // SAFETY: sending a signal touches no memory.
        unsafe { raw::kill(self.pid, pg_sys::SIGTERM as c_int) };
    }
}

/// `kind` is its `backend_type` in `pg_stat_activity`.
fn description(kind: &str, function: &str) -> pg_sys::BackgroundWorker {
    fn fill(place: &mut [c_char], text: &str) {
        let room = place.len() - 1;
        place[..room].iter_mut().zip(text.bytes()).for_each(|(place, byte)| *place = byte as c_char);
    }
    let mut worker = pg_sys::BackgroundWorker {
        bgw_flags: (pg_sys::BGWORKER_SHMEM_ACCESS | pg_sys::BGWORKER_BACKEND_DATABASE_CONNECTION) as c_int,
        bgw_start_time: pg_sys::BgWorkerStartTime::BgWorkerStart_RecoveryFinished,
        bgw_restart_time: pg_sys::BGW_NEVER_RESTART,
        ..Default::default()
    };
    fill(&mut worker.bgw_name, kind);
    fill(&mut worker.bgw_type, kind);
    fill(&mut worker.bgw_library_name, "fhir_ext");
    fill(&mut worker.bgw_function_name, function);
    worker
}

/// A process that runs whenever the server takes writes, and comes back a second after it is ended.
pub fn register_permanent(kind: &str, function: &str) {
    let mut worker = pg_sys::BackgroundWorker { bgw_restart_time: 1, ..description(kind, function) };
    // SAFETY: the server copies the description.
    unsafe { pg_sys::RegisterBackgroundWorker(&mut worker) }
}

/// A background worker that this process has requested. This process is woken when the worker starts and ends.
pub struct Child(*mut pg_sys::BackgroundWorkerHandle);

impl Child {
    /// `None` when all of `max_worker_processes` are in use.
    pub fn start(kind: &str, function: &str, argument: u64) -> Option<Self> {
        let mut worker = description(kind, function);
        (worker.bgw_main_arg, worker.bgw_notify_pid) = (Datum::from(argument), Process::this().pid);
        let mut handle = std::ptr::null_mut();
        // SAFETY: the server copies the description, and the handle goes into a context that lasts.
        unsafe {
            let outer = pg_sys::MemoryContextSwitchTo(pg_sys::TopMemoryContext);
            let is_started = pg_sys::RegisterDynamicBackgroundWorker(&mut worker, &mut handle);
            pg_sys::MemoryContextSwitchTo(outer);
            is_started.then(|| Self(handle))
        }
    }

    pub fn has_ended(&self) -> bool {
        // SAFETY: the handle is valid until it is dropped.
        unsafe { pg_sys::GetBackgroundWorkerPid(self.0, &mut 0) == pg_sys::BgwHandleStatus::BGWH_STOPPED }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // SAFETY: the server allocated it, and nothing else refers to it.
        unsafe { pg_sys::pfree(self.0.cast()) }
    }
}

/// How many background processes the server allows, for all purposes.
pub fn server_limit() -> usize {
    // SAFETY: it only reads a setting.
    unsafe { pg_sys::max_worker_processes as usize }
}

pub fn own_database() -> Oid {
    // SAFETY: it is set once, when the process connects.
    unsafe { pg_sys::MyDatabaseId }
}

/// `callback` runs however this process ends, short of a crash.
pub fn at_exit(callback: fn()) {
    #[pgrx::pg_guard]
    extern "C-unwind" fn run(_code: c_int, callback: Datum) {
        // SAFETY: the datum was made from a `fn()` below.
        unsafe { std::mem::transmute::<*mut (), fn()>(callback.cast_mut_ptr())() }
    }
    // SAFETY: both functions are static.
    unsafe { pg_sys::before_shmem_exit(Some(run), Datum::from(callback as *mut ())) }
}

/// Connects a background process to a database, or to the shared catalogs alone.
pub fn connect(database: Option<Oid>) {
    #[cfg(not(feature = "pg18"))]
    use pg_sys::pqsignal;
    #[cfg(feature = "pg18")]
    use pg_sys::pqsignal_be as pqsignal;
    use pg_sys::{GucContext::PGC_SUSET, GucSource::PGC_S_OVERRIDE};
    // SAFETY: these are the first steps of any background process.
    unsafe {
        pqsignal(pg_sys::SIGTERM as c_int, Some(raw::die));
        pqsignal(pg_sys::SIGHUP as c_int, Some(raw::SignalHandlerForConfigReload));
        pg_sys::BackgroundWorkerUnblockSignals();
        pg_sys::BackgroundWorkerInitializeConnectionByOid(database.unwrap_or(Oid::INVALID), Oid::INVALID, 0);
        // Overrides these settings, since a database's owner can choose their defaults.
        for (name, value) in [
            (c"search_path", c"pg_catalog, pg_temp"),
            (c"default_transaction_isolation", c"read committed"),
            (c"default_transaction_read_only", c"off"),
            (c"session_replication_role", c"origin"),
        ] {
            pg_sys::SetConfigOption(name.as_ptr(), value.as_ptr(), PGC_SUSET, PGC_S_OVERRIDE);
        }
    }
}

/// Returns when the time is up or the process is woken, and ends the process when it is told to end.
pub fn wait(time: Duration) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    let milliseconds = time.as_micros().div_ceil(1000).min(60_000);
    // SAFETY: the latch is this process's own.
    unsafe {
        pg_sys::WaitLatch(pg_sys::MyLatch, events as c_int, milliseconds as _, pg_sys::PG_WAIT_EXTENSION);
        pg_sys::ResetLatch(pg_sys::MyLatch);
    }
    super::check_for_interrupts();
}

/// What a backend does between statements: reloads the configuration if asked to, and reports its statistics.
pub fn catch_up() {
    // SAFETY: no transaction is open, and the flag is only ever set by the signal handler.
    unsafe {
        if (&raw const pg_sys::ConfigReloadPending).read_volatile() != 0 {
            (&raw mut pg_sys::ConfigReloadPending).write_volatile(0);
            pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
        }
        pg_sys::pgstat_report_stat(false);
    }
}

/// The `state` and `query` of this process in `pg_stat_activity`.
pub fn report(activity: Option<&str>) {
    let text = activity.and_then(|text| c_text(text).ok());
    // SAFETY: the server copies the text.
    unsafe {
        match text {
            Some(text) => pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_RUNNING, text.as_ptr()),
            None => pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_IDLE, std::ptr::null()),
        }
    }
}

pub struct Database {
    pub oid: Oid,
    pub is_template: bool,
}

/// The databases that take connections. It needs a transaction, but no connection to any of them.
pub fn databases() -> Vec<Database> {
    /// The connection limit of a database whose drop was interrupted.
    const INVALID: i32 = -2;
    let mut found = Vec::new();
    // SAFETY: the catalog is open and locked while it is scanned, and each row is a `pg_database` row.
    unsafe {
        let table = pg_sys::table_open(pg_sys::DatabaseRelationId, pg_sys::AccessShareLock as c_int);
        let scan = pg_sys::table_beginscan_catalog(table, 0, std::ptr::null_mut());
        while let Some(tuple) =
            pg_sys::heap_getnext(scan, pg_sys::ScanDirection::ForwardScanDirection).as_mut()
        {
            let row = &*pg_sys::GETSTRUCT(tuple).cast::<pg_sys::FormData_pg_database>();
            if row.datallowconn && row.datconnlimit != INVALID {
                found.push(Database { oid: row.oid, is_template: row.datistemplate });
            }
        }
        pg_sys::heap_endscan(scan);
        pg_sys::table_close(table, pg_sys::AccessShareLock as c_int);
    }
    found
}

/// Whether a command is dropping, renaming, moving or copying the database. Each of those locks it, and
/// then waits five seconds for others to leave.
pub fn is_locked_by_ddl(database: Oid) -> bool {
    const MODE: c_int = pg_sys::RowExclusiveLock as c_int;
    let tag = pg_sys::LOCKTAG {
        locktag_field1: 0,
        locktag_field2: pg_sys::DatabaseRelationId.to_u32(),
        locktag_field3: database.to_u32(),
        locktag_field4: 0,
        locktag_type: pg_sys::LockTagType::LOCKTAG_OBJECT as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
    };
    // SAFETY: a session's lock needs no transaction, and is released only if it was granted.
    unsafe {
        pg_sys::LockAcquire(&tag, MODE, true, true) == pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
            || !pg_sys::LockRelease(&tag, MODE, true)
    }
}
