//! Planner hooks: row estimates, and replacing a function scan by the custom scan node of `scan`.
//!
//! A row source must have a support function. PostgreSQL calls that before it chooses paths, which loads the library
//! and so installs the hook in time, with or without preloading.

use std::cell::Cell;
use std::ffi::c_int;
use std::ptr;
use std::sync::OnceLock;

use fhir_core::Result;
use pgrx::pg_guard;
use pgrx::pg_sys::{self, Datum, List, Node, NodeTag, PlannerInfo, RelOptInfo};

use super::call::{Call, Returned};
use super::datum::FromSql;
use super::row_source::{RowSource, ScanHints};
use super::scan;

/// The rows to find first for a caller that may stop early, and does not say when.
const FIRST_ROWS: c_int = 50;

thread_local! {
    static EARLIER_HOOK: Cell<pg_sys::set_rel_pathlist_hook_type> = const { Cell::new(None) };
}

/// A row source, with the tables of methods that carry its name.
pub(super) struct Installed {
    pub source: &'static RowSource,
    path_methods: scan::Methods<pg_sys::CustomPathMethods>,
    plan_methods: scan::Methods<pg_sys::CustomScanMethods>,
    pub run_methods: scan::Methods<pg_sys::CustomExecMethods>,
}

/// A plan names its source by the position here.
static INSTALLED: OnceLock<Vec<Installed>> = OnceLock::new();

fn installed() -> &'static [Installed] {
    INSTALLED.get().map_or(&[], Vec::as_slice)
}

pub fn install(sources: impl Iterator<Item = &'static RowSource>) {
    let with_methods = |source: &'static RowSource| Installed {
        source,
        path_methods: scan::Methods(pg_sys::CustomPathMethods {
            CustomName: source.name.as_ptr(),
            PlanCustomPath: Some(make_plan),
            ReparameterizeCustomPathByChild: None,
        }),
        plan_methods: scan::plan_methods(source.name),
        run_methods: scan::run_methods(source.name),
    };
    // SAFETY: the process is single-threaded, the methods are never freed, and our hook calls the one it replaces.
    unsafe {
        for one in INSTALLED.get_or_init(|| sources.map(with_methods).collect()) {
            pg_sys::RegisterCustomScanMethods(&one.plan_methods.0);
        }
        EARLIER_HOOK.set((&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(on_paths)));
    }
}

/// For a support function: plans the statement without parallel workers if `is_unsafe` says so for the current role.
pub fn forbid_parallelism(call: Call, is_unsafe: impl FnOnce() -> bool) {
    // SAFETY: the one argument of a support function is a node, whose tag is checked before its cast. The planner
    // simplifies a query's expressions before it makes that query's paths, and has no root outside a statement.
    unsafe {
        let request = (*call.0).args.as_slice(1)[0].value.cast_mut_ptr::<Node>();
        if pgrx::is_a(request, NodeTag::T_SupportRequestSimplify)
            && let Some(root) = (*request.cast::<pg_sys::SupportRequestSimplify>()).root.as_ref()
            && let Some(statement) = root.glob.as_mut().filter(|statement| statement.parallelModeOK)
        {
            statement.dependsOnRole = true;
            if is_unsafe() {
                (statement.parallelModeOK, statement.parallelModeNeeded) = (false, false);
            }
        }
    }
}

/// Answers a request for the rows of a call whose first argument is a constant text.
pub fn support(call: Call, estimate: impl FnOnce(&str) -> Option<f64>) -> Result<Returned> {
    // SAFETY: the one argument of a support function is a node, and every tag is checked before its cast.
    unsafe {
        let request = (*call.0).args.as_slice(1)[0].value.cast_mut_ptr::<Node>();
        if !pgrx::is_a(request, NodeTag::T_SupportRequestRows) {
            return call.returns_nothing();
        }
        let asked = &mut *request.cast::<pg_sys::SupportRequestRows>();
        if !pgrx::is_a(asked.node, NodeTag::T_FuncExpr) {
            return call.returns_nothing();
        }
        let Some(first) = items::<Node>((*asked.node.cast::<pg_sys::FuncExpr>()).args).next() else {
            return call.returns_nothing();
        };
        // Evaluating anything but a constant could raise an error that execution would never reach.
        let constant = pgrx::is_a(first, NodeTag::T_Const).then(|| &*first.cast::<pg_sys::Const>());
        let text = constant.filter(|value| !value.constisnull && value.consttype == pg_sys::TEXTOID);
        match text.and_then(|text| estimate(<&str>::read(text.constvalue).ok()?)) {
            Some(rows) => asked.rows = rows.max(1.0).round(),
            None => return call.returns_nothing(),
        }
        // A cached plan with this estimate must not be reused by a role under row-level security.
        if let Some(statement) = (*asked.root).glob.as_mut() {
            statement.dependsOnRole = true;
        }
        Ok(Returned(Datum::from(request)))
    }
}

/// # Safety
/// `list` must be null or a list of pointers to `T`, and must not change while it is read.
pub(super) unsafe fn items<T>(list: *const List) -> impl ExactSizeIterator<Item = *mut T> {
    // SAFETY: as the caller promises.
    unsafe {
        let length = list.as_ref().map_or(0, |list| list.length as usize);
        (0..length).map(move |position| (*(*list).elements.add(position)).ptr_value.cast())
    }
}

/// It has no guard and holds nothing to drop, so that another hook's errors pass through unchanged.
unsafe extern "C-unwind" fn on_paths(
    root: *mut PlannerInfo,
    relation: *mut RelOptInfo,
    index: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    // SAFETY: the server's own arguments are passed on.
    unsafe {
        if let Some(earlier) = EARLIER_HOOK.get() {
            earlier(root, relation, index, entry);
        }
        if (*entry).rtekind == pg_sys::RTEKind::RTE_FUNCTION {
            replace_path(root, relation, entry);
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn replace_path(
    root: *mut PlannerInfo,
    relation: *mut RelOptInfo,
    entry: *mut pg_sys::RangeTblEntry,
) {
    // SAFETY: these describe a function in FROM that is being planned. The new path is in the planner's
    // memory, and starts as a copy of one for the same relation.
    unsafe {
        let plain = items::<pg_sys::Path>((*relation).pathlist)
            .find(|path| (**path).pathtype == NodeTag::T_FunctionScan);
        let (Some(plain), Some((call, position))) = (plain, source_call(entry)) else { return };
        let Installed { source, path_methods, .. } = &installed()[position];
        let Some(columns) = columns_read(relation) else { return };
        let path = &mut *pg_sys::palloc0(size_of::<pg_sys::CustomPath>()).cast::<pg_sys::CustomPath>();
        path.path = pg_sys::Path {
            type_: NodeTag::T_CustomPath,
            pathtype: NodeTag::T_CustomScan,
            startup_cost: (*plain).startup_cost + source.start_cost,
            total_cost: (*plain).total_cost + source.start_cost,
            ..*plain
        };
        let numbers = [position as c_int, first_rows(root)].into_iter().chain(columns);
        let numbers = numbers.fold(ptr::null_mut(), |list, number| pg_sys::lappend_int(list, number));
        path.custom_private = pg_sys::lappend(pg_sys::lappend(ptr::null_mut(), call.cast()), numbers.cast());
        path.flags = pg_sys::CUSTOMPATH_SUPPORT_BACKWARD_SCAN | pg_sys::CUSTOMPATH_SUPPORT_PROJECTION;
        path.methods = &path_methods.0;
        (*relation).pathlist = ptr::null_mut();
        pg_sys::add_path(relation, &mut path.path);
    }
}

/// The call and the position of its source, if the entry is one row source alone, with no volatile argument.
unsafe fn source_call(entry: *mut pg_sys::RangeTblEntry) -> Option<(*mut Node, usize)> {
    // SAFETY: the entry is of a function, and the tag is checked before the cast.
    unsafe {
        let mut functions = items::<pg_sys::RangeTblFunction>((*entry).functions);
        let node = (*functions.next().filter(|_| functions.len() == 0 && !(*entry).funcordinality)?).funcexpr;
        let call = pgrx::is_a(node, NodeTag::T_FuncExpr).then(|| &*node.cast::<pg_sys::FuncExpr>())?;
        if pg_sys::get_func_support(call.funcid) == pg_sys::Oid::INVALID {
            return None;
        }
        // A function that was altered to `SECURITY DEFINER` or given `SET` options has the address of a wrapper, and so
        // does not match.
        let mut function = pg_sys::FmgrInfo::default();
        pg_sys::fmgr_info(call.funcid, &mut function);
        let address = function.fn_addr? as usize;
        let position = installed()
            .iter()
            .position(|one| one.source.function as usize == address && (one.source.is_enabled)())?;
        (!pg_sys::contain_volatile_functions(node)).then_some((node, position))
    }
}

/// `None` if the whole row is read, as it is for the recheck of an `UPDATE`, which the node cannot serve.
unsafe fn columns_read(relation: *mut RelOptInfo) -> Option<Vec<c_int>> {
    // SAFETY: the lists hold the expressions that read the relation, and its own conditions.
    unsafe {
        let mut numbers = ptr::null_mut();
        let conditions = items::<pg_sys::RestrictInfo>((*relation).baserestrictinfo);
        for node in conditions
            .map(|condition| (*condition).clause.cast())
            .chain([(*(*relation).reltarget).exprs.cast()])
        {
            pg_sys::pull_varattnos(node, (*relation).relid, &mut numbers);
        }
        let is_read = |number: c_int| {
            pg_sys::bms_is_member(number - pg_sys::FirstLowInvalidHeapAttributeNumber, numbers)
        };
        (!is_read(0)).then(|| {
            (0..c_int::from((*relation).max_attr)).filter(|position| is_read(position + 1)).collect()
        })
    }
}

/// How many rows the caller is expected to stop after, or 0. A wrong guess costs only time.
unsafe fn first_rows(root: *mut PlannerInfo) -> c_int {
    // SAFETY: the planner has filled these in before it makes paths.
    let (root, has_aggregates) = unsafe { (&*root, (*(*root).parse).hasAggs) };
    match root.tuple_fraction > 0.0 && root.query_pathkeys.is_null() && !has_aggregates {
        true if root.limit_tuples > 0.0 => root.limit_tuples as c_int,
        true => FIRST_ROWS,
        false => 0,
    }
}

/// The source and the hints that [`replace_path`] has left for the node.
///
/// # Safety
/// `numbers` must be the list of integers that it made.
pub(super) unsafe fn read_hints(numbers: *const List) -> (&'static Installed, ScanHints) {
    // SAFETY: as the caller promises.
    let numbers = Vec::from_iter(unsafe {
        (0..(*numbers).length as usize)
            .map(|position| (*(*numbers).elements.add(position)).int_value as usize)
    });
    let (first_rows, columns) = (Some(numbers[1]).filter(|rows| *rows > 0), &numbers[2..]);
    let wants_only_count = columns.is_empty() && first_rows.is_none();
    (&installed()[numbers[0]], ScanHints { columns: Some(columns.to_vec()), first_rows, wants_only_count })
}

#[pg_guard]
unsafe extern "C-unwind" fn make_plan(
    root: *mut PlannerInfo,
    relation: *mut RelOptInfo,
    path: *mut pg_sys::CustomPath,
    targets: *mut List,
    conditions: *mut List,
    _children: *mut List,
) -> *mut pg_sys::Plan {
    // SAFETY: the path is ours. A scan of no table describes its own row, here the function's columns.
    unsafe {
        let private = Vec::from_iter(items::<Node>((*path).custom_private));
        let plan = &mut *pg_sys::palloc0(size_of::<pg_sys::CustomScan>()).cast::<pg_sys::CustomScan>();
        plan.scan.plan.type_ = NodeTag::T_CustomScan;
        plan.scan.plan.targetlist = targets;
        plan.scan.plan.qual = pg_sys::extract_actual_clauses(conditions, false);
        plan.flags = (*path).flags;
        plan.custom_scan_tlist = pg_sys::build_physical_tlist(root, relation);
        plan.custom_exprs = pg_sys::lappend(ptr::null_mut(), private[0].cast());
        // Citus reads the first item of every custom scan's list as a node.
        plan.custom_private = pg_sys::lappend(ptr::null_mut(), private[1].cast());
        plan.methods = &read_hints(private[1].cast()).0.plan_methods.0;
        &mut plan.scan.plan
    }
}
