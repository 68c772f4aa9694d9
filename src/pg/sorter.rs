//! The server's external sort over byte strings, in `maintenance_work_mem` of at most 64 MB.

use std::mem::ManuallyDrop;
use std::ptr;

use pgrx::pg_sys::{self, Datum, Oid};

use super::datum::{contents, varlena};
use super::memory::{MemoryContext, Scratch};

const BYTEA_LESS: Oid = Oid::from_u32(1957);
const MAX_KILOBYTES: i32 = 64 << 10;

pub struct Sorter {
    state: *mut pg_sys::Tuplesortstate,
    scratch: ManuallyDrop<Scratch>,
    memory: MemoryContext,
    is_sorted: bool,
    current: Vec<u8>,
}

impl Sorter {
    pub fn new() -> Self {
        Self::in_context(MemoryContext::transaction())
    }

    pub fn in_context(memory: MemoryContext) -> Self {
        // SAFETY: the state lives in its own context, so it may be made inside a row's context.
        let state = unsafe {
            let outer = pg_sys::MemoryContextSwitchTo(memory.context);
            let memory = pg_sys::maintenance_work_mem.min(MAX_KILOBYTES);
            let state = pg_sys::tuplesort_begin_datum(
                pg_sys::BYTEAOID,
                BYTEA_LESS,
                Oid::INVALID,
                false,
                memory,
                ptr::null_mut(),
                0,
            );
            pg_sys::MemoryContextSwitchTo(outer);
            state
        };
        // SAFETY: it is dropped only while its context is open.
        let scratch = ManuallyDrop::new(unsafe { Scratch::below(memory.context) });
        Self { state, scratch, memory, is_sorted: false, current: Vec::new() }
    }

    pub fn put(&mut self, record: &[u8]) {
        assert!(!self.is_sorted, "a finished sort takes no more records");
        // SAFETY: the sort is still taking input, and copies the value.
        self.scratch.run(|| unsafe { pg_sys::tuplesort_putdatum(self.state, varlena(record), false) });
    }

    pub fn finish(&mut self) {
        if !std::mem::replace(&mut self.is_sorted, true) {
            // SAFETY: this happens once.
            unsafe { pg_sys::tuplesort_performsort(self.state) };
        }
    }

    /// The next record in bytewise order.
    pub fn next(&mut self) -> Option<&[u8]> {
        self.finish();
        self.current.clear();
        let (mut datum, mut is_null) = (Datum::null(), false);
        // SAFETY: the sort has been performed, and its bytea is copied out before the scratch is reset.
        let found = self.scratch.run(|| unsafe {
            #[cfg(feature = "pg15")]
            let found =
                pg_sys::tuplesort_getdatum(self.state, true, &mut datum, &mut is_null, ptr::null_mut());
            #[cfg(not(feature = "pg15"))]
            let found = pg_sys::tuplesort_getdatum(
                self.state,
                true,
                false,
                &mut datum,
                &mut is_null,
                ptr::null_mut(),
            );
            found.then(|| self.current.extend_from_slice(contents(datum)))
        });
        found.map(|()| &self.current[..])
    }
}

impl Drop for Sorter {
    fn drop(&mut self) {
        if self.memory.is_open() {
            // SAFETY: neither is used again.
            unsafe {
                pg_sys::tuplesort_end(self.state);
                ManuallyDrop::drop(&mut self.scratch);
            }
        }
    }
}
