//! A memory context for what one row needs.

use pgrx::pg_sys;

pub struct Scratch(pg_sys::MemoryContext);

impl Scratch {
    /// Lives until it is dropped or the transaction ends.
    pub fn new() -> Self {
        // SAFETY: the name is static, and a transaction is open whenever the extension runs.
        Self(unsafe {
            pg_sys::AllocSetContextCreateInternal(
                pg_sys::CurTransactionContext,
                c"fhir_ext row".as_ptr(),
                0,
                8 << 10,
                8 << 20,
            )
        })
    }

    /// Frees whatever `work` has the server allocate, so its result must not point there.
    pub fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: both contexts are alive. After an error the server picks a context of its own.
        unsafe {
            let outer = pg_sys::MemoryContextSwitchTo(self.0);
            let result = work();
            pg_sys::MemoryContextSwitchTo(outer);
            if !(*self.0).isReset || !(*self.0).firstchild.is_null() {
                pg_sys::MemoryContextReset(self.0);
            }
            result
        }
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: it is not current, and nothing in it is in use.
            unsafe { pg_sys::MemoryContextDelete(self.0) }
        }
    }
}
