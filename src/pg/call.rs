//! A call from SQL: its arguments and its result.

use std::marker::PhantomData;

use fhir_core::jsonb::Json;
use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::{self, Datum, FunctionCallInfo};

use super::datum::{FromSql, StoredJsonb, Value, has_column};
use super::memory::Scratch;

/// Defines the C function that a `CREATE FUNCTION … LANGUAGE c` of the same name calls. The body takes
/// a [`Call`], and returns one of its results. The SQL declaration must agree on every type.
macro_rules! export {
    ($(#[$doc:meta])* fn $name:ident($call:ident) $body:block) => {
        $(#[$doc])*
        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        pub(crate) extern "C-unwind" fn $name(info: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
            fn body($call: $crate::pg::call::Call) -> fhir_core::Result<$crate::pg::call::Returned> $body
            // SAFETY: only the server calls this, with the information of a call in progress.
            unsafe { $crate::pg::call::enter(info, body) }
        }

        #[allow(unsafe_code)]
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", stringify!($name)))]
            extern "C" fn calling_convention() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }
        };
    };
}
pub(crate) use export;

/// # Safety
/// `info` must describe the call in progress, and the caller must hold nothing that needs dropping.
pub unsafe fn enter(info: FunctionCallInfo, body: fn(Call) -> Result<Returned>) -> Datum {
    // The SQL of another version could declare other types than the body takes.
    let checked = || super::extension::check_version().and_then(|()| body(Call(info, PhantomData)));
    let run = || checked().unwrap_or_else(|error| super::error::raise(error)).0;
    // SAFETY: this is the boundary with C, where a panic must become a server error.
    unsafe { super::error::called_by_server(run) }
}

pub struct Returned(pub(super) Datum);

#[derive(Clone, Copy)]
pub struct Call<'a>(pub(super) FunctionCallInfo, PhantomData<&'a ()>);

impl<'a> Call<'a> {
    /// NULL is an error unless `T` is an `Option`.
    pub fn argument<T: FromSql<'a>>(self, position: usize) -> Result<T> {
        // SAFETY: the server passes `nargs` arguments, of the declared types, that outlive the call.
        unsafe {
            let argument = (*self.0).args.as_slice((*self.0).nargs as usize)[position];
            if !argument.isnull {
                return T::read(argument.value);
            }
        }
        T::null()
            .ok_or_else(|| Error::new(SqlState("22004"), format!("argument {} cannot be NULL", position + 1)))
    }

    pub fn argument_count(self) -> usize {
        // SAFETY: the call is in progress.
        unsafe { (*self.0).nargs as usize }
    }

    /// A jsonb argument that is safe to recurse into.
    pub fn json_argument(self, position: usize) -> Result<Json<'a>> {
        let json = self.argument::<StoredJsonb>(position)?.json();
        json.check_limits().map(|()| json)
    }

    pub fn returns(self, value: Value) -> Result<Returned> {
        let datum = value.to_datum();
        // SAFETY: the call is in progress.
        unsafe { (*self.0).isnull = datum.is_none() };
        Ok(Returned(datum.unwrap_or(Datum::null())))
    }

    /// `None` is NULL.
    pub fn returns_any(self, value: Option<Value>) -> Result<Returned> {
        self.returns(value.unwrap_or(Value::Null(pg_sys::Oid::INVALID)))
    }

    pub fn returns_nothing(self) -> Result<Returned> {
        Ok(Returned(Datum::null()))
    }

    /// For a function with OUT arguments.
    pub fn returns_record<const N: usize>(self, values: [Value; N]) -> Result<Returned> {
        // SAFETY: the server describes the result's columns, the values are checked against them, and the
        // tuple is a copy that holds nothing stored out of line.
        unsafe {
            let mut columns = std::ptr::null_mut();
            pg_sys::get_call_result_type(self.0, std::ptr::null_mut(), &mut columns);
            let (mut words, mut nulls) = checked_row(columns, values);
            let tuple = pg_sys::heap_form_tuple(
                pg_sys::BlessTupleDesc(columns),
                words.as_mut_ptr(),
                nulls.as_mut_ptr(),
            );
            Ok(Returned(pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data)))
        }
    }

    /// For a set-returning function. The server keeps the rows, on disk when they are many.
    pub fn returns_rows(self, produce: impl FnOnce(&mut Rows) -> Result<()>) -> Result<Returned> {
        // SAFETY: the server checks that the caller takes a set, and fills in the result's store and columns.
        let mut rows = unsafe {
            pg_sys::InitMaterializedSRF(self.0, pg_sys::MAT_SRF_USE_EXPECTED_DESC);
            let result = &*(*self.0).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            Rows::new(result.setResult, result.setDesc)
        };
        produce(&mut rows)?;
        self.returns_nothing()
    }
}

pub struct Rows {
    store: *mut pg_sys::Tuplestorestate,
    columns: pg_sys::TupleDesc,
    scratch: Scratch,
}

impl Rows {
    /// # Safety
    /// The store must be for rows of these columns, and both must outlive the result.
    pub(super) unsafe fn new(store: *mut pg_sys::Tuplestorestate, columns: pg_sys::TupleDesc) -> Self {
        Self { store, columns, scratch: Scratch::new() }
    }

    pub fn push<const N: usize>(&mut self, values: [Value; N]) {
        // SAFETY: the values are checked against the columns, and the store copies them.
        self.scratch.run(|| unsafe {
            let (mut words, mut nulls) = checked_row(self.columns, values);
            pg_sys::tuplestore_putvalues(self.store, self.columns, words.as_mut_ptr(), nulls.as_mut_ptr());
        });
    }
}

/// The values as the server takes a row, with which of them are NULL.
///
/// # Safety
/// `columns` must be valid or null.
unsafe fn checked_row<const N: usize>(
    columns: pg_sys::TupleDesc,
    values: [Value; N],
) -> ([Datum; N], [bool; N]) {
    // SAFETY: as the caller promises.
    let is_fitting = unsafe {
        let fits = |(column, value): (usize, &Value)| has_column(columns, column, value.type_oid());
        !columns.is_null() && (*columns).natts as usize == N && values.iter().enumerate().all(fits)
    };
    assert!(is_fitting, "result columns differ");
    let datums = values.map(Value::to_datum);
    (datums.map(|datum| datum.unwrap_or(Datum::null())), datums.map(|datum| datum.is_none()))
}
