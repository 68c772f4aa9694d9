//! What a function keeps between its calls from one place in a statement.

use std::any::Any;
use std::cell::RefCell;
use std::ffi::c_void;
use std::rc::{Rc, Weak};
use std::vec::IntoIter;

use fhir_core::jsonb::{Json, Jsonb};
use fhir_core::{Error, Result};
use pgrx::pg_guard;
use pgrx::pg_sys::{self, Datum, ExprDoneCond};

use super::call::{Call, Returned};
use super::datum::{StoredJsonb, Value};

struct CallSite {
    state: RefCell<Box<dyn Any>>,
    /// The rows of a set that are yet to be returned.
    rows: RefCell<Option<IntoIter<Jsonb>>>,
}

impl<'a> Call<'a> {
    fn site<T: Default + 'static>(self) -> &'a CallSite {
        // SAFETY: `fn_extra` is this function's own, and only this sets it. The box lives until the server
        // frees `fn_mcxt`, which outlives every call.
        unsafe {
            let function = (*self.0).flinfo;
            if (*function).fn_extra.is_null() {
                let size = size_of::<pg_sys::MemoryContextCallback>();
                let callback = pg_sys::MemoryContextAlloc((*function).fn_mcxt, size)
                    .cast::<pg_sys::MemoryContextCallback>();
                let site = CallSite { state: RefCell::new(Box::new(T::default())), rows: RefCell::default() };
                let arg = Box::into_raw(Box::new(site)).cast();
                callback.write(pg_sys::MemoryContextCallback {
                    func: Some(free),
                    arg,
                    next: std::ptr::null_mut(),
                });
                pg_sys::MemoryContextRegisterResetCallback((*function).fn_mcxt, callback);
                (*function).fn_extra = arg;
            }
            &*(*function).fn_extra.cast()
        }
    }

    /// Lends the state of this call site, which starts as the default. A function must always ask for one type.
    #[inline]
    pub fn with_state<T: Default + 'static, R>(self, work: impl FnOnce(&mut T) -> R) -> R {
        match self
            .site::<T>()
            .state
            .try_borrow_mut()
            .as_deref_mut()
            .ok()
            .and_then(|state| state.downcast_mut())
        {
            Some(state) => work(state),
            // The function has been called from within itself.
            None => work(&mut T::default()),
        }
    }

    /// For a function that returns `SETOF jsonb`, and is called for many rows. It hands its values over one
    /// in each call, which for a few costs far less than a tuplestore.
    pub fn returns_each<T: Default + 'static>(
        self,
        produce: impl FnOnce(&mut T) -> Result<Vec<Jsonb>>,
    ) -> Result<Returned> {
        // SAFETY: the server passes null or a node, whose tag is checked.
        let set = unsafe { (*self.0).resultinfo.cast::<pg_sys::ReturnSetInfo>().as_mut() };
        let set = set.filter(|set| set.type_ == pg_sys::NodeTag::T_ReturnSetInfo);
        let set =
            set.ok_or_else(|| Error::unsupported("a function that returns a set cannot be called here"))?;
        let site = self.site::<T>();
        let address = Datum::from(std::ptr::from_ref(site));
        let is_first = site.rows.borrow().is_none();
        if is_first {
            let rows = self.with_state(produce)?;
            if !rows.is_empty() {
                // SAFETY: the executor shuts the expression's context down before it frees the call site.
                unsafe { pg_sys::RegisterExprContextCallback(set.econtext, Some(abandon), address) };
                site.rows.replace(Some(rows.into_iter()));
            }
        }
        let next = site.rows.borrow_mut().as_mut().and_then(Iterator::next);
        if let Some(row) = next {
            set.isDone = ExprDoneCond::ExprMultipleResult;
            return self.returns(Value::Jsonb(row.as_bytes()));
        }
        if site.rows.take().is_some() {
            // SAFETY: it was registered above, by an earlier call.
            unsafe { pg_sys::UnregisterExprContextCallback(set.econtext, Some(abandon), address) };
        }
        set.isDone = ExprDoneCond::ExprEndResult;
        self.returns(Value::NO_JSONB)
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn free(site: *mut c_void) {
    // SAFETY: `site` made the box, and the server calls this once.
    drop(unsafe { Box::from_raw(site.cast::<CallSite>()) });
}

/// The executor has stopped reading the set, as under a `LIMIT`, and may start another.
#[pg_guard]
unsafe extern "C-unwind" fn abandon(site: Datum) {
    // SAFETY: see where it is registered.
    unsafe { &*site.cast_mut_ptr::<CallSite>() }.rows.take();
}

/// Enough for a join that reads a document of each of its tables.
const SHARED_DOCUMENTS: usize = 4;

thread_local! {
    /// Newest first. Only call sites keep them alive, so none outlasts its statement.
    static UNPACKED: RefCell<Vec<Weak<Unpacked>>> = RefCell::default();
}

struct Unpacked {
    /// The compressed bytes, or the pointer into the TOAST table.
    packed: Box<[u8]>,
    bytes: Box<[u8]>,
}

/// Unpacks a row's document once, however many call sites read it.
#[derive(Default)]
pub struct Unpacker(Option<Rc<Unpacked>>);

impl Unpacker {
    #[inline]
    pub fn json<'u>(&'u mut self, stored: StoredJsonb<'u>) -> Json<'u> {
        let Some(packed) = stored.packed() else {
            let bytes = stored.bytes();
            prefetch(bytes);
            return Json::from_bytes(bytes);
        };
        let is_same = |known: &Rc<Unpacked>| *known.packed == *packed;
        let known = self.0.take().filter(is_same);
        let known =
            known.or_else(|| UNPACKED.with_borrow(|all| all.iter().filter_map(Weak::upgrade).find(is_same)));
        let unpacked = known.unwrap_or_else(|| {
            let new = Rc::new(Unpacked { packed: packed.into(), bytes: stored.unpacked() });
            UNPACKED.with_borrow_mut(|all| {
                all.retain(|known| known.strong_count() > 0);
                all.truncate(SHARED_DOCUMENTS - 1);
                all.insert(0, Rc::downgrade(&new));
            });
            new
        });
        Json::from_bytes(&self.0.insert(unpacked).bytes)
    }
}

/// A path through a document would wait for each of its cache lines in turn, which takes longer than the
/// path itself. This asks for them together, and for those before the document: a page fills from its end,
/// so a scan reads the row there next.
#[inline]
#[cfg_attr(not(target_arch = "x86_64"), expect(unused_variables))]
fn prefetch(document: &[u8]) {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        let reach = document.len().min(1536) as isize;
        for offset in (0..reach).step_by(64).chain((-reach - 256..0).step_by(64)) {
            // SAFETY: a prefetch is a hint, which reads nothing and never faults, whatever the address.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(document.as_ptr().wrapping_offset(offset).cast()) };
        }
    }
}
