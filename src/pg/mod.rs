//! Safe wrappers over the server. They know nothing of FHIR, and the compiler denies `unsafe` elsewhere.
//!
//! Every call is made on the backend's only thread, from a function that the server called. pgrx turns a
//! server error into a panic and back, so guards drop as usual; those that hold something which an
//! aborting transaction releases by itself do nothing while unwinding.

#![allow(unsafe_code)]

pub mod allocator;
pub mod bitmap;
pub mod call;
pub mod call_site;
pub mod catalog;
pub mod commit;
pub mod datum;
pub mod error;
pub mod extension;
pub mod lock;
pub mod memory;
pub mod planner;
pub mod plans;
pub mod process;
pub mod row_source;
mod scan;
pub mod scope;
pub mod sequence;
pub mod shared;
pub mod single_row;
pub mod sorter;
pub mod sql;
pub mod statements;
pub mod temporary_file;
pub mod transaction;
pub mod trigger;

use std::ffi::CStr;

use pgrx::pg_sys;

/// Microseconds from the Unix epoch to the server's, which is the year 2000.
const EPOCH_OFFSET: i64 = 946_684_800_000_000;

/// Makes the crate a PostgreSQL module, which runs `$load` when the server loads it.
macro_rules! module {
    ($load:path) => {
        #[allow(unsafe_code)]
        mod entry {
            pgrx::pg_module_magic!();

            #[pgrx::pg_guard]
            pub extern "C-unwind" fn _PG_init() {
                $load();
            }
        }
    };
}
pub(crate) use module;

pub fn check_for_interrupts() {
    pgrx::check_for_interrupts!();
}

/// The clock, in Unix microseconds.
pub fn now() -> i64 {
    // SAFETY: it only reads the clock.
    unsafe { pg_sys::GetCurrentTimestamp() + EPOCH_OFFSET }
}

/// What `now()` gives in SQL, in Unix microseconds.
pub fn transaction_start() -> i64 {
    // SAFETY: it only reads process state.
    unsafe { pg_sys::GetCurrentTransactionStartTimestamp() + EPOCH_OFFSET }
}

pub fn is_standby() -> bool {
    // SAFETY: it only reads shared state.
    unsafe { pg_sys::RecoveryInProgress() }
}

/// Every transaction on a standby is.
pub fn is_read_only() -> bool {
    // SAFETY: it only reads process state.
    unsafe { pg_sys::XactReadOnly }
}

/// Whether `session_replication_role` keeps ordinary triggers from firing.
pub fn is_replica_session() -> bool {
    // SAFETY: it only reads a setting.
    unsafe { pg_sys::SessionReplicationRole == pg_sys::SESSION_REPLICATION_ROLE_REPLICA as i32 }
}

/// Whether this process applies the changes of a logical subscription.
pub fn is_applying_subscription() -> bool {
    unsafe extern "C-unwind" {
        fn IsLogicalWorker() -> bool;
    }
    // SAFETY: it only reads process state, and raises no error.
    unsafe { IsLogicalWorker() }
}

/// Whether `pg_upgrade` has started this server.
pub fn is_binary_upgrade() -> bool {
    // SAFETY: it is set once, from the server's command line.
    unsafe { pg_sys::IsBinaryUpgrade }
}

pub fn reserve_setting_prefix(prefix: &CStr) {
    // SAFETY: the server copies the string.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) }
}
