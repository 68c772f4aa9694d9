//! Safe wrappers over the server. All of the extension's `unsafe` is here.
//!
//! Every call is made on the backend's only thread, from a function that the server called. pgrx turns a
//! server error into a panic and back, so guards drop as usual; those that hold something which an
//! aborting transaction releases by itself do nothing while unwinding.

pub mod allocator;
pub mod bitmap;
pub mod call;
pub mod catalog;
pub mod commit;
pub mod datum;
pub mod error;
pub mod extension;
pub mod lock;
pub mod memory;
pub mod planner;
mod plans;
pub mod process;
pub mod rehearsal;
mod scan;
pub mod scope;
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

pub fn check_for_interrupts() {
    pgrx::check_for_interrupts!();
}

/// The clock, in Unix microseconds.
pub fn now() -> i64 {
    // SAFETY: it only reads the clock.
    unsafe { pg_sys::GetCurrentTimestamp() + EPOCH_OFFSET }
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

pub fn reserve_setting_prefix(prefix: &CStr) {
    // SAFETY: the server copies the string.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) }
}
