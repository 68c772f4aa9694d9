//! A subtransaction that is always rolled back.

use std::panic::AssertUnwindSafe;

use pgrx::{PgTryBuilder, pg_sys};

/// Undoes what `work` wrote, and releases its locks. An error of the server passes through unchanged.
pub fn rolled_back<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: these are the steps of a PL/pgSQL block with an exception handler. The subtransaction ends
    // on both paths, since a handler further out ends only its own.
    unsafe {
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::MemoryContextSwitchTo(context);
        let roll_back = move || {
            pg_sys::RollbackAndReleaseCurrentSubTransaction();
            pg_sys::MemoryContextSwitchTo(context);
            pg_sys::CurrentResourceOwner = owner;
        };
        let result = PgTryBuilder::new(AssertUnwindSafe(work))
            .catch_others(move |caught| {
                roll_back();
                caught.rethrow()
            })
            .execute();
        roll_back();
        result
    }
}
