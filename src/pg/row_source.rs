//! A set-returning function that finds its rows as they are asked for.
//!
//! PostgreSQL's function scan stores every row before it returns the first. For a [`RowSource`], `planner` puts
//! the node of `scan` in its place, so a `LIMIT` ends the work early and unread columns need not be computed.

use std::ffi::CStr;

use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::{self, Datum, Oid};

use super::call::Rows;
use super::datum::{self, FromSql};
use super::memory::MemoryContext;

pub struct RowSource {
    /// What `EXPLAIN` calls the node.
    pub name: &'static CStr,
    /// The function's ordinary body, which runs wherever the node cannot. Both must give the same rows.
    pub function: extern "C-unwind" fn(pg_sys::FunctionCallInfo) -> Datum,
    pub is_enabled: fn() -> bool,
    /// The planner's cost of the first row.
    pub start_cost: f64,
    pub open: Open,
}

/// `None` if these arguments give no rows. Whatever the stream has the server allocate goes in the context.
pub type Open = fn(&Arguments, &ScanHints, MemoryContext) -> Result<Option<Box<dyn RowStream>>>;

pub trait RowStream {
    /// A batch may be empty although more follow.
    fn next_batch(&mut self, rows: &mut Rows) -> Result<Progress>;

    /// Returns a test of whether the same arguments might now give other rows under the same snapshot, as after a
    /// change of settings.
    fn staleness_test(&self) -> Result<Box<dyn Fn() -> bool>>;
}

pub enum Progress {
    More,
    Done,
    /// Under [`ScanHints::wants_only_count`], the number of rows instead of the rows.
    Counted(u64),
}

/// What the statement needs of the rows.
#[derive(Clone)]
pub struct ScanHints {
    /// The positions of the columns that are read, from 0. The others may be NULL. `None` stands for all.
    pub columns: Option<Vec<usize>>,
    /// How many rows the statement is likely to stop after.
    pub first_rows: Option<usize>,
    pub wants_only_count: bool,
}

impl ScanHints {
    pub const EVERYTHING: Self = Self { columns: None, first_rows: None, wants_only_count: false };

    pub fn reads(&self, column: usize) -> bool {
        self.columns.as_ref().is_none_or(|columns| columns.contains(&column))
    }
}

/// The values of a call's arguments, each with its type. None is stored out of line or compressed.
pub struct Arguments(Vec<(Oid, Option<Datum>)>);

impl Arguments {
    /// # Safety
    /// Each value must be of its type, unpacked, and must outlive the result.
    pub(super) unsafe fn new(values: Vec<(Oid, Option<Datum>)>) -> Self {
        Self(values)
    }

    /// `None` for NULL.
    pub fn get<'a, T: FromSql<'a>>(&'a self, position: usize) -> Result<Option<T>> {
        let Some((_, value)) = self.0.get(position).filter(|(type_oid, _)| *type_oid == T::TYPE) else {
            return Err(Error::new(SqlState::DAMAGED, "the function is declared with other arguments"));
        };
        // SAFETY: the type has been checked, and the value lives as long as `self`.
        value.map(|datum| unsafe { T::read(datum) }).transpose()
    }

    /// Bytes that are equal for two calls only if their arguments are.
    pub(super) fn to_bytes(&self) -> Vec<Option<Vec<u8>>> {
        let bytes = |type_oid, datum: Datum| {
            let (mut length, mut is_by_value) = (0, false);
            // SAFETY: the catalog says how a value of the type is laid out, and a `cstring` is terminated.
            unsafe {
                pg_sys::get_typlenbyval(type_oid, &mut length, &mut is_by_value);
                match length {
                    _ if is_by_value => datum.value().to_ne_bytes().to_vec(),
                    -1 => datum::contents(datum).to_vec(),
                    -2 => CStr::from_ptr(datum.cast_mut_ptr()).to_bytes().to_vec(),
                    _ => std::slice::from_raw_parts(datum.cast_mut_ptr::<u8>(), length as usize).to_vec(),
                }
            }
        };
        self.0.iter().map(|(type_oid, value)| value.map(|datum| bytes(*type_oid, datum))).collect()
    }
}
