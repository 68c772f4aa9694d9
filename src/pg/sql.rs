//! Running SQL: plans are kept, values are always bound, and rows are streamed.

use std::ffi::{CString, c_char, c_int};
use std::ptr;

use fhir_core::error::quoted;
use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::{self, Datum, Oid};

use super::datum::{Row, Value};
use super::error::{call_server, called_by_server};
use super::memory::Scratch;
use super::plans;

// Not through pgrx, since these run users' triggers, policies and constraints.
unsafe extern "C-unwind" {
    fn SPI_prepare_cursor(
        text: *const c_char,
        count: c_int,
        types: *mut Oid,
        options: c_int,
    ) -> pg_sys::SPIPlanPtr;
    fn SPI_plan_get_cached_plan(plan: pg_sys::SPIPlanPtr) -> *mut pg_sys::CachedPlan;
    fn SPI_execute_plan_extended(
        plan: pg_sys::SPIPlanPtr,
        options: *const pg_sys::SPIExecuteOptions,
    ) -> c_int;
    fn SPI_execute(text: *const c_char, is_read_only: bool, limit: std::ffi::c_long) -> c_int;
}

/// The text of a statement.
pub trait Sql {
    fn text(&self) -> &str;

    /// Fails if the names in the text no longer mean what they were written for.
    fn check_names(&self) -> Result<()> {
        Ok(())
    }
}

impl Sql for str {
    fn text(&self) -> &str {
        self
    }
}

impl Sql for String {
    fn text(&self) -> &str {
        self
    }
}

/// A statement on the tables of one schema. `ALTER SCHEMA … RENAME` waits for no lock, so by the time that PostgreSQL
/// parses the text, the name may belong to another schema.
pub struct InSchema<'a> {
    pub text: String,
    pub schema: Oid,
    pub schema_name: &'a str,
}

impl InSchema<'_> {
    pub fn followed_by(mut self, more: &str) -> Self {
        self.text.push_str(more);
        self
    }
}

impl Sql for InSchema<'_> {
    fn text(&self) -> &str {
        &self.text
    }

    fn check_names(&self) -> Result<()> {
        if super::catalog::schema_name(self.schema).is_some_and(|name| name == self.schema_name) {
            return Ok(());
        }
        let message = format!("the schema {} was renamed while it was in use", quoted(self.schema_name));
        Err(Error::new(SqlState::SERIALIZATION_FAILURE, message).with_hint("Run the transaction again."))
    }
}

/// How a statement must be planned. A kept plan has to suit a table of any size, and the choice of an
/// index has been made before the server sees the statement.
#[derive(Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Access {
    /// Index lookups in nested loops.
    Indexed,
    /// In the order of a btree, so that the first rows come at once.
    InOrder,
    /// In the order of the heap.
    Bitmap,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    Continue,
    Stop,
}

pub type OnRow<'a> = &'a mut dyn FnMut(Row) -> Result<Flow>;

/// Runs a statement and returns how many rows it processed. A read uses the active snapshot, and a
/// write a new one. The same text must always come with values of the same types.
pub fn run(
    sql: &(impl Sql + ?Sized),
    access: Access,
    is_read: bool,
    values: &[Value],
    on_row: OnRow,
) -> Result<u64> {
    sql.check_names()?;
    let (_connection, _generic) = (Connection::open(), GenericPlans::allow());
    let kept =
        plans::cached(sql.text(), || prepare(sql.text(), values, pg_sys::CURSOR_OPT_GENERIC_PLAN as c_int))?;
    plan_now(*kept, access);
    // The plan's tables are locked now, so the server has no reason to read the names again.
    sql.check_names()?;
    let _exhaustive = (access == Access::Bitmap).then(Exhaustive::begin);
    execute(*kept, is_read, values, on_row)
}

/// The plan is made before the statement runs, so that users' triggers and policies never see our planner settings.
fn plan_now(plan: pg_sys::SPIPlanPtr, access: Access) {
    let _settings = PlannerSettings::apply(access);
    // SAFETY: a kept plan's reference belongs to the current resource owner.
    unsafe {
        pg_sys::ReleaseCachedPlan(
            call_server(|| SPI_plan_get_cached_plan(plan)),
            pg_sys::CurrentResourceOwner,
        )
    };
}

/// Runs statements whose plans are not worth keeping, such as DDL. They see the latest writes.
pub fn run_once(sql: &(impl Sql + ?Sized), values: &[Value], on_row: OnRow) -> Result<u64> {
    once(sql, false, values, on_row)
}

/// Reads under the active snapshot, with a plan for just these values.
pub fn read_once(sql: &(impl Sql + ?Sized), values: &[Value], on_row: OnRow) -> Result<u64> {
    once(sql, true, values, on_row)
}

fn once(sql: &(impl Sql + ?Sized), is_read: bool, values: &[Value], on_row: OnRow) -> Result<u64> {
    sql.check_names()?;
    let _connection = Connection::open();
    let plan = prepare(sql.text(), values, 0)?;
    sql.check_names()?;
    execute(plan, is_read, values, on_row)
}

/// The first column of each row, which must be text.
pub fn texts(sql: &(impl Sql + ?Sized), values: &[Value]) -> Result<Vec<String>> {
    let mut texts = Vec::new();
    run_once(sql, values, &mut |row| {
        texts.push(row.get::<&str>(0)?.to_owned());
        Ok(Flow::Continue)
    })?;
    Ok(texts)
}

/// Runs several statements, of which each may need those before it.
pub fn run_script(sql: &(impl Sql + ?Sized)) -> Result<()> {
    sql.check_names()?;
    let (_connection, text) = (Connection::open(), c_text(sql.text())?);
    // SAFETY: connected, and the text outlives the call.
    unsafe { call_server(|| SPI_execute(text.as_ptr(), false, 0)) };
    Ok(())
}

/// The lines of the plan that [`run`] would use.
pub fn explain(text: &str, access: Access, values: &[Value], analyze: bool) -> Result<Vec<String>> {
    let _settings = PlannerSettings::apply(access);
    let options = if analyze { "ANALYZE, COSTS OFF, TIMING OFF" } else { "COSTS OFF" };
    let mut lines = Vec::new();
    let _connection = Connection::open();
    let plan = prepare(&format!("EXPLAIN ({options}) {text}"), values, 0)?;
    execute_with(plan, false, values, 0, &mut |row| {
        lines.push(row.get::<&str>(0)?.to_owned());
        Ok(Flow::Continue)
    })?;
    Ok(lines)
}

pub fn c_text(text: &str) -> Result<CString> {
    CString::new(text).map_err(|_| Error::invalid("text cannot hold a zero byte"))
}

fn prepare(text: &str, values: &[Value], options: c_int) -> Result<pg_sys::SPIPlanPtr> {
    let mut types: Vec<Oid> = values.iter().map(Value::type_oid).collect();
    let (text, count) = (c_text(text)?, types.len() as c_int);
    // SAFETY: connected; the server copies the text and the types, and raises an error if it fails.
    Ok(unsafe { call_server(|| SPI_prepare_cursor(text.as_ptr(), count, types.as_mut_ptr(), options)) })
}

fn execute(plan: pg_sys::SPIPlanPtr, is_read: bool, values: &[Value], on_row: OnRow) -> Result<u64> {
    execute_with(plan, is_read, values, pg_sys::PARAM_FLAG_CONST as u16, on_row)
}

fn execute_with(
    plan: pg_sys::SPIPlanPtr,
    is_read: bool,
    values: &[Value],
    flags: u16,
    on_row: OnRow,
) -> Result<u64> {
    let base = pg_sys::DestReceiver {
        receiveSlot: Some(receive),
        rStartup: Some(start),
        rShutdown: Some(finish),
        rDestroy: Some(finish),
        mydest: pg_sys::CommandDest::DestTuplestore,
    };
    let mut receiver = Receiver { base, on_row, scratch: None, failure: None };
    // SAFETY: connected. The list has room for every value, the executor checks each value's type against
    // the plan, and the receiver outlives the call.
    let processed = unsafe {
        // Citus crashes on a list that is empty.
        let params =
            if values.is_empty() { ptr::null_mut() } else { pg_sys::makeParamList(values.len() as c_int) };
        for (position, value) in values.iter().enumerate() {
            let datum = value.to_datum();
            (*params).params.as_mut_ptr().add(position).write(pg_sys::ParamExternData {
                value: datum.unwrap_or(Datum::null()),
                isnull: datum.is_none(),
                pflags: flags,
                ptype: value.type_oid(),
            });
        }
        let dest = ptr::from_mut(&mut receiver).cast();
        let options = pg_sys::SPIExecuteOptions { params, read_only: is_read, dest, ..Default::default() };
        let status = call_server(|| SPI_execute_plan_extended(plan, &options));
        assert!(status >= 0, "SPI failed with {status}");
        pg_sys::SPI_processed
    };
    receiver.failure.map_or(Ok(processed), Err)
}

#[repr(C)]
struct Receiver<'a> {
    base: pg_sys::DestReceiver,
    on_row: OnRow<'a>,
    scratch: Option<Scratch>,
    failure: Option<Error>,
}

unsafe extern "C-unwind" fn receive(
    slot: *mut pg_sys::TupleTableSlot,
    receiver: *mut pg_sys::DestReceiver,
) -> bool {
    // SAFETY: the server passes back the `Receiver` that begins with this struct.
    let Receiver { on_row, scratch, failure, .. } = unsafe { &mut *receiver.cast::<Receiver>() };
    // SAFETY: the slot holds the row, and `on_row` cannot keep it or anything unpacked from it.
    match unsafe {
        called_by_server(|| scratch.get_or_insert_with(Scratch::new).run(|| on_row(Row::new(slot))))
    } {
        Ok(flow) => flow == Flow::Continue,
        Err(error) => {
            *failure = Some(error);
            false
        }
    }
}

extern "C-unwind" fn start(_: *mut pg_sys::DestReceiver, _: c_int, _: pg_sys::TupleDesc) {}

extern "C-unwind" fn finish(_: *mut pg_sys::DestReceiver) {}

struct Connection;

impl Connection {
    fn open() -> Self {
        // SAFETY: connections nest, and guards close them in order.
        unsafe { pg_sys::SPI_connect() };
        Self
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: this is the innermost connection.
            unsafe { pg_sys::SPI_finish() };
        }
    }
}

/// Overrides `plan_cache_mode = force_custom_plan`, under which a prepared statement is planned for every call.
struct GenericPlans(bool);

impl GenericPlans {
    const FORCE_CUSTOM: c_int = pg_sys::PlanCacheMode::PLAN_CACHE_MODE_FORCE_CUSTOM_PLAN as c_int;

    fn allow() -> Self {
        // SAFETY: it is a plain variable of this process, without an assign hook.
        unsafe {
            let was_forced = pg_sys::plan_cache_mode == Self::FORCE_CUSTOM;
            if was_forced {
                pg_sys::plan_cache_mode = pg_sys::PlanCacheMode::PLAN_CACHE_MODE_AUTO as c_int;
            }
            Self(was_forced)
        }
    }
}

impl Drop for GenericPlans {
    fn drop(&mut self) {
        if self.0 {
            // SAFETY: as above.
            unsafe { pg_sys::plan_cache_mode = Self::FORCE_CUSTOM };
        }
    }
}

/// Turns off `gin_fuzzy_search_limit`, under which an index scan drops rows at random.
pub(super) struct Exhaustive(c_int);

impl Exhaustive {
    pub(super) fn begin() -> Self {
        // SAFETY: it is a plain variable of this process, without an assign hook.
        Self(unsafe { (&raw mut pg_sys::GinFuzzySearchLimit).replace(0) })
    }
}

impl Drop for Exhaustive {
    fn drop(&mut self) {
        // SAFETY: as above.
        unsafe { pg_sys::GinFuzzySearchLimit = self.0 };
    }
}

/// The `enable_*` settings that force an [`Access`]. Dropping this restores them, after an error too.
struct PlannerSettings([(*mut bool, bool); 10]);

impl PlannerSettings {
    fn apply(access: Access) -> Self {
        let wanted = [
            (&raw mut pg_sys::jit_enabled, false),
            (&raw mut pg_sys::enable_seqscan, false),
            (&raw mut pg_sys::enable_hashjoin, false),
            (&raw mut pg_sys::enable_mergejoin, false),
            (&raw mut pg_sys::enable_material, false),
            (&raw mut pg_sys::enable_memoize, false),
            (&raw mut pg_sys::enable_nestloop, true),
            (&raw mut pg_sys::enable_sort, access != Access::InOrder),
            (&raw mut pg_sys::enable_bitmapscan, access == Access::Bitmap),
            (&raw mut pg_sys::enable_indexscan, access != Access::Bitmap),
        ];
        // SAFETY: these are plain variables of this process, without assign hooks.
        Self(wanted.map(|(switch, value)| (switch, unsafe { switch.replace(value) })))
    }
}

impl Drop for PlannerSettings {
    fn drop(&mut self) {
        // SAFETY: as above.
        self.0.iter().for_each(|(switch, value)| unsafe { switch.write(*value) });
    }
}
