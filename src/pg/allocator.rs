//! Rust's allocator: the system's, with a count of what is held, and an orderly end when it has no more.
//!
//! Rust aborts on a failed allocation, and the postmaster then restarts every session. An allocator may not
//! unwind, so an ordinary error is impossible here. `FATAL` rolls back and ends only this process.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

use fhir_core::memory;
use pgrx::{PgLogLevel, PgSqlErrorCode};

/// Freed when memory runs out, to make room for the error message and the rollback. It is never written to.
static RESERVE: AtomicPtr<u8> = AtomicPtr::new(ptr::null_mut());
const RESERVE_LAYOUT: Layout = Layout::new::<[u8; 4 << 20]>();

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

pub fn set_reserve_aside() {
    // SAFETY: the layout is not empty.
    RESERVE.store(unsafe { System.alloc(RESERVE_LAYOUT) }, Relaxed);
}

// SAFETY: every block comes from `System` and goes back to it, with the caller's layout. Nothing unwinds.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as the caller promises.
        counted(unsafe { System.alloc(layout) }, 0, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as the caller promises.
        counted(unsafe { System.alloc_zeroed(layout) }, 0, layout.size())
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as the caller promises.
        counted(unsafe { System.realloc(block, layout, size) }, layout.size(), size)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        memory::note_resized(layout.size(), 0);
        // SAFETY: as the caller promises.
        unsafe { System.dealloc(block, layout) }
    }
}

#[inline]
fn counted(block: *mut u8, old_bytes: usize, new_bytes: usize) -> *mut u8 {
    if !block.is_null() {
        memory::note_resized(old_bytes, new_bytes);
    } else if !memory::is_failure_expected() {
        end_process(new_bytes);
    }
    block
}

/// Ends the backend with `FATAL`. Returns only if the reserve is spent already, and Rust then aborts. Being
/// `extern "C"`, it cannot unwind.
#[cold]
extern "C" fn end_process(wanted_bytes: usize) {
    let reserve = RESERVE.swap(ptr::null_mut(), Relaxed);
    if reserve.is_null() {
        return;
    }
    // SAFETY: it was allocated with this layout, and the swap has made it ours alone.
    unsafe { System.dealloc(reserve, RESERVE_LAYOUT) };
    pgrx::ereport!(
        PgLogLevel::FATAL,
        PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY,
        "out of memory",
        format!("fhir_ext could not allocate {wanted_bytes} bytes.")
    );
}
