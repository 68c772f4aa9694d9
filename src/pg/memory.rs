//! Memory contexts: one for what a row needs, and one that outlasts a call.

use std::cell::Cell;
use std::rc::Rc;

use pgrx::pg_sys;

/// A context to keep things in. After an error the server frees it, with all that it holds.
#[derive(Clone)]
pub struct MemoryContext {
    pub(super) context: pg_sys::MemoryContext,
    is_closed: Rc<Cell<bool>>,
}

impl MemoryContext {
    /// For what is dropped before the current call returns.
    pub fn transaction() -> Self {
        // SAFETY: a transaction is open whenever the extension runs.
        unsafe { Self::new(pg_sys::CurTransactionContext) }
    }

    /// # Safety
    /// If the context goes before what is kept in it has been dropped, [`MemoryContext::close`] must be called.
    pub(super) unsafe fn new(context: pg_sys::MemoryContext) -> Self {
        Self { context, is_closed: Rc::default() }
    }

    pub(super) fn close(&self) {
        self.is_closed.set(true);
    }

    /// Whether what is kept here is still ours to release.
    pub(super) fn is_open(&self) -> bool {
        !self.is_closed.get() && !std::thread::panicking()
    }
}

pub struct Scratch(pg_sys::MemoryContext);

impl Scratch {
    /// Lives until it is dropped or the transaction ends.
    pub fn new() -> Self {
        // SAFETY: a transaction is open whenever the extension runs.
        unsafe { Self::below(pg_sys::CurTransactionContext) }
    }

    /// # Safety
    /// It must be dropped before `parent` goes, or not at all.
    pub(super) unsafe fn below(parent: pg_sys::MemoryContext) -> Self {
        // SAFETY: the name is static.
        Self(unsafe {
            pg_sys::AllocSetContextCreateInternal(parent, c"fhir_ext row".as_ptr(), 0, 8 << 10, 8 << 20)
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

/// `maintenance_work_mem`.
pub fn allowed_bytes() -> usize {
    // SAFETY: it only reads a setting.
    unsafe { pg_sys::maintenance_work_mem as usize * 1024 }
}
