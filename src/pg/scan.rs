//! The executor's node for any [`RowSource`].

use std::ffi::{CStr, c_int, c_void};
use std::ptr;

use fhir_core::Result;
use pgrx::pg_guard;
use pgrx::pg_sys::{self, CustomScanState, NodeTag, TupleTableSlot};

use super::call::Rows;
use super::error::{call_server, called_by_server};
use super::memory::MemoryContext;
use super::planner::{self, Installed, items};
use super::row_source::{Arguments, Progress, RowSource, RowStream, ScanHints};

unsafe extern "C-unwind" {
    /// Not through pgrx, since it runs the conditions and the select list of a user's statement.
    fn ExecScan(
        node: *mut pg_sys::ScanState,
        fetch: unsafe extern "C-unwind" fn(*mut pg_sys::ScanState) -> *mut TupleTableSlot,
        recheck: unsafe extern "C-unwind" fn(*mut pg_sys::ScanState, *mut TupleTableSlot) -> bool,
    ) -> *mut TupleTableSlot;
}

pub(super) struct Methods<T>(pub T);

// SAFETY: a table of methods holds only addresses of static text and code, and never changes.
unsafe impl<T> Sync for Methods<T> {}

// SAFETY: as above.
unsafe impl<T> Send for Methods<T> {}

pub(super) fn plan_methods(name: &'static CStr) -> Methods<pg_sys::CustomScanMethods> {
    Methods(pg_sys::CustomScanMethods { CustomName: name.as_ptr(), CreateCustomScanState: Some(create) })
}

pub(super) fn run_methods(name: &'static CStr) -> Methods<pg_sys::CustomExecMethods> {
    Methods(pg_sys::CustomExecMethods {
        CustomName: name.as_ptr(),
        BeginCustomScan: Some(begin),
        ExecCustomScan: Some(execute),
        EndCustomScan: Some(end),
        ReScanCustomScan: Some(restart),
        ..Default::default()
    })
}

#[repr(C)]
struct Node {
    base: CustomScanState,
    /// Owned. It is dropped with the query's memory, which happens after an error too.
    scan: *mut Scan,
    on_release: pg_sys::MemoryContextCallback,
}

struct Scan {
    source: &'static RowSource,
    hints: ScanHints,
    call: *mut pg_sys::SetExprState,
    memory: MemoryContext,
    /// The arguments that the current rows were found for, as bytes.
    arguments: Option<Vec<Option<Vec<u8>>>>,
    is_stale: Option<Box<dyn Fn() -> bool>>,
    /// Whether the executor has given the node new parameters. Without any, a rescan must repeat its rows.
    has_new_parameters: bool,
    must_evaluate: bool,
    stream: Option<Box<dyn RowStream>>,
    rows: *mut pg_sys::Tuplestorestate,
    slot: *mut TupleTableSlot,
    unread: i64,
    is_past_end: bool,
    /// Where the rows were only counted: how many there are, and how many are left.
    counted: Option<(u64, u64)>,
    has_dropped_rows: bool,
    /// Whether rows are kept for a rescan. Set for a scrollable cursor, and once the same rows were asked for twice.
    keeps_rows: bool,
}

impl Scan {
    /// # Safety
    /// `node` must be the one that this scan belongs to, and running.
    unsafe fn next(&mut self, node: &mut pg_sys::ScanState) -> Result<()> {
        // SAFETY: the store and both slots have the function's columns, and live as long as the query. The
        // node's slot points into ours, which holds its row until the next call.
        unsafe {
            let (row, columns) = (&mut *node.ss_ScanTupleSlot, (*self.slot).tts_tupleDescriptor);
            if !self.must_evaluate
                && let Some((_, left @ 1..)) = &mut self.counted
            {
                // The slot still holds the row of NULLs that stands for each counted row.
                *left -= 1;
                return Ok(());
            }
            pg_sys::ExecClearTuple(row);
            if std::mem::take(&mut self.must_evaluate) {
                self.start(&self.evaluate(node.ps.ps_ExprContext))?;
            }
            let is_forward = (*node.ps.state).es_direction != pg_sys::ScanDirection::BackwardScanDirection;
            // While more rows may come, never read the tuplestore past its end, since its read pointer would stay
            // there.
            while is_forward
                && self.unread == 0
                && let Some(stream) = &mut self.stream
            {
                if !self.keeps_rows {
                    self.has_dropped_rows |= pg_sys::tuplestore_tuple_count(self.rows) > 0;
                    pg_sys::tuplestore_clear(self.rows);
                }
                let before = pg_sys::tuplestore_tuple_count(self.rows);
                match stream.next_batch(&mut Rows::new(self.rows, columns))? {
                    Progress::More => {}
                    Progress::Done => self.stream = None,
                    Progress::Counted(count) => (self.stream, self.counted) = (None, Some((count, count))),
                }
                self.unread = pg_sys::tuplestore_tuple_count(self.rows) - before;
            }
            if let Some((_, left @ 1..)) = &mut self.counted {
                *left -= 1;
                pg_sys::ExecStoreAllNullTuple(row);
                return Ok(());
            }
            let is_found = pg_sys::tuplestore_gettupleslot(self.rows, is_forward, false, self.slot);
            let was_past_end = std::mem::replace(&mut self.is_past_end, is_forward && !is_found);
            self.unread = match is_forward {
                true => self.unread - i64::from(is_found),
                false => {
                    (self.unread + i64::from(!was_past_end)).min(pg_sys::tuplestore_tuple_count(self.rows))
                }
            };
            if !is_found {
                return Ok(());
            }
            pg_sys::slot_getallattrs(self.slot);
            row.tts_values.copy_from((*self.slot).tts_values, (*columns).natts as usize);
            row.tts_isnull.copy_from((*self.slot).tts_isnull, (*columns).natts as usize);
            pg_sys::ExecStoreVirtualTuple(row);
        }
        Ok(())
    }

    /// The result lasts until the executor moves on to the next row.
    unsafe fn evaluate(&self, context: *mut pg_sys::ExprContext) -> Arguments {
        // SAFETY: each value has the type of its expression, and is unpacked into the memory of the current row.
        unsafe {
            let outer = pg_sys::MemoryContextSwitchTo((*context).ecxt_per_tuple_memory);
            let values = items((*self.call).args).map(|argument: *mut pg_sys::ExprState| {
                let (evaluate, mut is_null) =
                    ((*argument).evalfunc.expect("the argument is ready to run"), false);
                let value = call_server(|| evaluate(argument, context, &mut is_null));
                let type_oid = pg_sys::exprType((*argument).expr.cast());
                let unpacked = || match pg_sys::get_typlen(type_oid) {
                    -1 => pg_sys::pg_detoast_datum_packed(value.cast_mut_ptr()).into(),
                    _ => value,
                };
                (type_oid, (!is_null).then(unpacked))
            });
            let arguments = Arguments::new(values.collect());
            pg_sys::MemoryContextSwitchTo(outer);
            arguments
        }
    }

    fn start(&mut self, arguments: &Arguments) -> Result<()> {
        let earlier = self.arguments.replace(arguments.to_bytes());
        let is_repeated = earlier == self.arguments
            && !(self.has_new_parameters && self.is_stale.as_ref().is_some_and(|is_stale| is_stale()));
        self.keeps_rows |= is_repeated;
        self.is_past_end = false;
        self.counted = self.counted.filter(|_| is_repeated).map(|(count, _)| (count, count));
        // SAFETY: the store is alive.
        unsafe {
            if is_repeated && !self.has_dropped_rows {
                pg_sys::tuplestore_rescan(self.rows);
                self.unread = pg_sys::tuplestore_tuple_count(self.rows);
                return Ok(());
            }
            pg_sys::tuplestore_clear(self.rows);
        }
        (self.stream, self.unread, self.has_dropped_rows) = (None, 0, false);
        self.stream = (self.source.open)(arguments, &self.hints, self.memory.clone())?;
        self.is_stale = self.stream.as_ref().map(|stream| stream.staleness_test()).transpose()?;
        Ok(())
    }
}

unsafe fn source_of(plan: *const pg_sys::CustomScan) -> (&'static Installed, ScanHints) {
    // SAFETY: the callers pass a plan of ours, whose one private item is the planner's list.
    unsafe { planner::read_hints(items((*plan).custom_private).next().expect("the plan holds its hints")) }
}

#[pg_guard]
unsafe extern "C-unwind" fn create(plan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    // SAFETY: the plan is ours. Zero is a valid start for every field, and the server fills in its own.
    unsafe {
        let node = pg_sys::palloc0(size_of::<Node>()).cast::<Node>();
        (*node).base.ss.ps.type_ = NodeTag::T_CustomScanState;
        (*node).base.methods = &source_of(plan).0.run_methods.0;
        node.cast()
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, query: *mut pg_sys::EState, flags: c_int) {
    let may_scroll = flags as u32 & pg_sys::EXEC_FLAG_BACKWARD != 0;
    // SAFETY: the node is from `create` and its plan from the planner's hook. The query's memory is current,
    // and runs the callback once before it goes.
    unsafe {
        let Node { base, scan, on_release } = &mut *node.cast::<Node>();
        let plan = &*base.ss.ps.plan.cast::<pg_sys::CustomScan>();
        let call = items(plan.custom_exprs).next().expect("the plan holds the call");
        let columns = (*base.ss.ss_ScanTupleSlot).tts_tupleDescriptor;
        let (Installed { source, .. }, mut hints) = source_of(plan);
        hints.wants_only_count &= !may_scroll;
        *scan = Box::into_raw(Box::new(Scan {
            source,
            hints,
            // This also checks the right to execute the function.
            call: pg_sys::ExecInitTableFunctionResult(call, base.ss.ps.ps_ExprContext, &mut base.ss.ps),
            memory: MemoryContext::new((*query).es_query_cxt),
            arguments: None,
            is_stale: None,
            has_new_parameters: false,
            must_evaluate: true,
            stream: None,
            rows: pg_sys::tuplestore_begin_heap(may_scroll, false, pg_sys::work_mem),
            slot: pg_sys::ExecInitExtraTupleSlot(query, columns, &raw const pg_sys::TTSOpsMinimalTuple),
            unread: 0,
            is_past_end: false,
            counted: None,
            has_dropped_rows: false,
            keeps_rows: may_scroll,
        }));
        on_release.func = Some(release);
        on_release.arg = scan.cast();
        pg_sys::MemoryContextRegisterResetCallback((*query).es_query_cxt, on_release);
    }
}

/// It holds nothing to drop, so errors may jump over it.
unsafe extern "C-unwind" fn execute(node: *mut CustomScanState) -> *mut TupleTableSlot {
    // SAFETY: the server applies the node's conditions and projection to the rows of `fetch`.
    unsafe { ExecScan(&raw mut (*node).ss, fetch, recheck) }
}

unsafe extern "C-unwind" fn fetch(node: *mut pg_sys::ScanState) -> *mut TupleTableSlot {
    // SAFETY: the state is the start of our node, which has begun.
    unsafe {
        advance(node);
        (*node).ss_ScanTupleSlot
    }
}

/// During EvalPlanQual, the recheck of a concurrently updated row, PostgreSQL gets each row of a scan without a table
/// from this function, and not from [`fetch`].
unsafe extern "C-unwind" fn recheck(node: *mut pg_sys::ScanState, slot: *mut TupleTableSlot) -> bool {
    // SAFETY: as for `fetch`, whose slot this is.
    unsafe {
        advance(node);
        u32::from((*slot).tts_flags) & pg_sys::TTS_FLAG_EMPTY == 0
    }
}

unsafe fn advance(node: *mut pg_sys::ScanState) {
    // SAFETY: the state is the start of our node, which has begun.
    unsafe {
        let scan = &mut *(*node.cast::<Node>()).scan;
        called_by_server(|| scan.next(&mut *node).unwrap_or_else(|error| super::error::raise(error)));
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn restart(node: *mut CustomScanState) {
    // SAFETY: the node is ours, and has begun.
    unsafe {
        let scan = &mut *(*node.cast::<Node>()).scan;
        let has_new_parameters = !(*node).ss.ps.chgParam.is_null();
        scan.has_new_parameters = has_new_parameters || scan.must_evaluate && scan.has_new_parameters;
        scan.must_evaluate = true;
        pg_sys::ExecScanReScan(&raw mut (*node).ss);
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    // SAFETY: the node is ours, and is not run again. Ending the stream and the store closes their files.
    unsafe {
        let scan = &mut *(*node.cast::<Node>()).scan;
        scan.stream = None;
        pg_sys::ExecClearTuple(scan.slot);
        pg_sys::tuplestore_end(std::mem::replace(&mut scan.rows, ptr::null_mut()));
    }
}

unsafe extern "C-unwind" fn release(scan: *mut c_void) {
    // SAFETY: `begin` gave up this box, and nothing else frees it.
    let scan = unsafe { Box::from_raw(scan.cast::<Scan>()) };
    scan.memory.close();
}
