//! Running SQL: plans are kept, values are always bound, and rows are streamed.

use std::ffi::{CString, c_int};
use std::ptr;

use fhir_core::{Error, Result};
use pgrx::pg_guard;
use pgrx::pg_sys::{self, Datum, Oid};

use super::datum::{Row, Value};
use super::memory::Scratch;
use super::plans;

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
pub fn run(text: &str, access: Access, is_read: bool, values: &[Value], on_row: OnRow) -> Result<u64> {
    let _connection = Connection::open();
    let kept = plans::kept(text, || prepare(text, values, pg_sys::CURSOR_OPT_GENERIC_PLAN as c_int))?;
    let plan = *kept;
    {
        // Planning apart from running keeps the steering away from users' triggers and policies.
        let _steering = Steering::apply(access);
        // SAFETY: a kept plan's reference belongs to the current resource owner.
        unsafe {
            pg_sys::ReleaseCachedPlan(pg_sys::SPI_plan_get_cached_plan(plan), pg_sys::CurrentResourceOwner)
        };
    }
    let _exhaustive = (access == Access::Bitmap).then(Exhaustive::begin);
    execute(plan, is_read, values, on_row)
}

/// Runs statements whose plans are not worth keeping, such as DDL. They see the latest writes.
pub fn run_once(text: &str, values: &[Value], on_row: OnRow) -> Result<u64> {
    let _connection = Connection::open();
    execute(prepare(text, values, 0)?, false, values, on_row)
}

/// Reads under the active snapshot, with a plan for just these values, which Citus needs to pick the shards.
pub fn read_once(text: &str, values: &[Value], on_row: OnRow) -> Result<u64> {
    let _connection = Connection::open();
    execute(prepare(text, values, 0)?, true, values, on_row)
}

/// Runs several statements, of which each may need those before it.
pub fn run_script(text: &str) -> Result<()> {
    let _connection = Connection::open();
    // SAFETY: connected, and the text outlives the call.
    unsafe { pg_sys::SPI_execute(c_text(text)?.as_ptr(), false, 0) };
    Ok(())
}

/// The lines of the plan that [`run`] would use.
pub fn explain(text: &str, access: Access, values: &[Value], analyze: bool) -> Result<Vec<String>> {
    let _steering = Steering::apply(access);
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
    // SAFETY: connected; the server copies the text and the types, and raises an error if it fails.
    Ok(unsafe {
        pg_sys::SPI_prepare_cursor(c_text(text)?.as_ptr(), types.len() as c_int, types.as_mut_ptr(), options)
    })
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
        let status = pg_sys::SPI_execute_plan_extended(plan, &options);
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

#[pg_guard]
unsafe extern "C-unwind" fn receive(
    slot: *mut pg_sys::TupleTableSlot,
    receiver: *mut pg_sys::DestReceiver,
) -> bool {
    // SAFETY: the server passes back the `Receiver` that begins with this struct.
    let Receiver { on_row, scratch, failure, .. } = unsafe { &mut *receiver.cast::<Receiver>() };
    // SAFETY: the slot holds the row, and `on_row` cannot keep it or anything unpacked from it.
    match scratch.get_or_insert_with(Scratch::new).run(|| on_row(unsafe { Row::new(slot) })) {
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

/// Sets `gin_fuzzy_search_limit` aside, under which an index scan drops rows at random.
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

/// The planner's switches, set for a moment and put back even after an error.
struct Steering([(*mut bool, bool); 10]);

impl Steering {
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

impl Drop for Steering {
    fn drop(&mut self) {
        // SAFETY: as above.
        self.0.iter().for_each(|(switch, value)| unsafe { switch.write(*value) });
    }
}
