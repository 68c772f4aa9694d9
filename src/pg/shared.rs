//! Areas of shared memory, each behind a lock of its own. They exist only when the library is preloaded,
//! and start afresh after a restart or a crash.

use std::cell::{Cell, RefCell};
use std::ffi::CStr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicUsize};

use pgrx::pg_guard;
use pgrx::pg_sys::{self, LWLockMode};

/// A `T` and some bytes after it. `T` must hold no pointer into one process's memory. Declare it as a
/// static, and call [`Shared::reserve`] from `_PG_init`.
pub struct Shared<T> {
    name: &'static CStr,
    extra_bytes: AtomicUsize,
    place: AtomicPtr<T>,
    lock: AtomicPtr<pg_sys::LWLock>,
}

trait Area {
    fn request(&self);
    fn attach(&self);
}

thread_local! {
    static AREAS: RefCell<Vec<&'static dyn Area>> = RefCell::default();
    static EARLIER_HOOKS: Cell<(pg_sys::shmem_request_hook_type, pg_sys::shmem_startup_hook_type)> =
        const { Cell::new((None, None)) };
}

/// Whether `_PG_init` is running for `shared_preload_libraries`.
pub fn is_preloading() -> bool {
    // SAFETY: it only reads process state.
    unsafe { pg_sys::process_shared_preload_libraries_in_progress }
}

impl<T: Default + Sync + 'static> Shared<T> {
    pub const fn new(name: &'static CStr) -> Self {
        Self {
            name,
            extra_bytes: AtomicUsize::new(0),
            place: AtomicPtr::new(std::ptr::null_mut()),
            lock: AtomicPtr::new(std::ptr::null_mut()),
        }
    }

    /// Does nothing unless the library is being preloaded.
    pub fn reserve(&'static self, extra_bytes: usize) {
        if !is_preloading() {
            return;
        }
        self.extra_bytes.store(extra_bytes, Relaxed);
        if AREAS.with_borrow(Vec::is_empty) {
            // SAFETY: the postmaster is single-threaded, and our hooks call those that they replace.
            EARLIER_HOOKS.set(unsafe {
                (
                    (&raw mut pg_sys::shmem_request_hook).replace(Some(on_request)),
                    (&raw mut pg_sys::shmem_startup_hook).replace(Some(on_startup)),
                )
            });
        }
        AREAS.with_borrow_mut(|areas| areas.push(self));
    }

    /// `None` without preloading. `work` must be short, run no SQL, and not lock this area again.
    pub fn read<R>(&self, work: impl FnOnce(&T, &[u8]) -> R) -> Option<R> {
        let (place, _held) = self.acquire(LWLockMode::LW_SHARED)?;
        // SAFETY: the area was initialised at this size, and the lock keeps writers out.
        Some(unsafe {
            work(&*place, std::slice::from_raw_parts(place.add(1).cast(), self.extra_bytes.load(Relaxed)))
        })
    }

    /// As [`Shared::read`], under an exclusive lock.
    pub fn write<R>(&self, work: impl FnOnce(&mut T, &mut [u8]) -> R) -> Option<R> {
        let (place, _held) = self.acquire(LWLockMode::LW_EXCLUSIVE)?;
        // SAFETY: the area was initialised at this size, and the lock keeps all others out.
        Some(unsafe {
            let bytes = std::slice::from_raw_parts_mut(place.add(1).cast(), self.extra_bytes.load(Relaxed));
            work(&mut *place, bytes)
        })
    }

    fn acquire(&self, mode: LWLockMode::Type) -> Option<(*mut T, Held)> {
        let (place, lock) = (self.place.load(Relaxed), self.lock.load(Relaxed));
        (!place.is_null()).then(|| {
            // SAFETY: the lock was assigned together with the place.
            unsafe { pg_sys::LWLockAcquire(lock, mode) };
            (place, Held(lock))
        })
    }

    fn size(&self) -> usize {
        size_of::<T>() + self.extra_bytes.load(Relaxed)
    }
}

impl<T: Default + Sync + 'static> Area for Shared<T> {
    fn request(&self) {
        // SAFETY: this runs in the request hook, and the server copies the name.
        unsafe {
            pg_sys::RequestAddinShmemSpace(self.size());
            pg_sys::RequestNamedLWLockTranche(self.name.as_ptr(), 1);
        }
    }

    fn attach(&self) {
        let mut existed = false;
        // SAFETY: the postmaster runs this before any other process, and the place has the size that was
        // requested and is aligned to a cache line.
        unsafe {
            let place = pg_sys::ShmemInitStruct(self.name.as_ptr(), self.size(), &mut existed).cast::<T>();
            if !existed {
                place.cast::<u8>().write_bytes(0, self.size());
                place.write(T::default());
            }
            self.lock.store(pg_sys::GetNamedLWLockTranche(self.name.as_ptr()).cast(), Relaxed);
            self.place.store(place, Relaxed);
        }
    }
}

struct Held(*mut pg_sys::LWLock);

impl Drop for Held {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: this process holds it.
            unsafe { pg_sys::LWLockRelease(self.0) }
        }
    }
}

#[pg_guard]
extern "C-unwind" fn on_request() {
    if let Some(earlier) = EARLIER_HOOKS.get().0 {
        // SAFETY: it is another library's hook for this same moment.
        unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| earlier()) }
    }
    AREAS.with_borrow(|areas| areas.iter().for_each(|area| area.request()));
}

#[pg_guard]
extern "C-unwind" fn on_startup() {
    if let Some(earlier) = EARLIER_HOOKS.get().1 {
        // SAFETY: it is another library's hook for this same moment.
        unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| earlier()) }
    }
    AREAS.with_borrow(|areas| areas.iter().for_each(|area| area.attach()));
}
