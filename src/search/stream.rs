//! The rows of `fhir_search`, a batch at a time, with only the columns that are read.
//!
//! Every batch must be asked for under the same snapshot.

use std::rc::Rc;
use std::sync::Arc;

use fhir_core::query::page::LogicalSnapshot;
use fhir_core::query::results::Subset;
use fhir_core::query::{Handling, PartialIndex, Search};
use fhir_core::search::sort::Hit;
use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::Oid;

use super::cursor::Cursor;
use super::estimate;
use super::output::{Mode, page_reader};
use super::reader::SnapshotReader;
use super::run::{Resolved, SearchRun};
use super::timer::SearchTimer;
use crate::pg::call::{Rows, export};
use crate::pg::datum::Value;
use crate::pg::error::warn;
use crate::pg::memory::MemoryContext;
use crate::pg::row_source::{Progress, RowSource, RowStream, ScanHints};
use crate::pg::{planner, scope};
use crate::settings;
use crate::store::read::Document;
use crate::store::{Store, policy};

pub(super) static ROW_SOURCE: RowSource = RowSource {
    name: c"fhir_search",
    function: fhir_search,
    is_enabled: settings::fast_path,
    // High enough that the planner does not repeat a search lightly.
    start_cost: 25.0,
    open: |arguments, hints, memory| {
        let Some(query) = arguments.get(0)? else { return Ok(None) };
        Ok(Some(Box::new(Stream::open(query, arguments.get(1)?, hints, memory)?)))
    },
};

/// The positions of the columns `last_updated` and `resource`. The other columns come from the index.
const COLUMNS_FROM_DOCUMENTS: [usize; 2] = [3, 5];

export! { fn fhir_search(call) {
    call.returns_rows(|rows| {
        // A NULL query has no rows, as an outer join needs.
        let Some(query) = call.argument(0)? else { return Ok(()) };
        let mut stream = Stream::open(query, call.argument(1)?, &ScanHints::EVERYTHING, MemoryContext::transaction())?;
        while let Progress::More = stream.next_batch(rows)? {}
        Ok(())
    })
}}

export! { fn fhir_internal_search_support(call) {
    planner::forbid_parallelism(call, policy::limit_current_role);
    planner::support(call, estimate::rows)
}}

/// What the first batch fixed for all later batches.
struct FirstBatchState {
    snapshot: Option<LogicalSnapshot>,
    resolved: Rc<Resolved>,
    /// The role whose row-level security policies applied, if any did.
    policy_role: Option<Oid>,
}

/// What a search's answer depends on besides its arguments and the snapshot.
fn session_state() -> (String, String, Handling, PartialIndex, Oid) {
    let (handling, partial_index) = (settings::handling(), settings::partial_index());
    (settings::store(), settings::base_url(), handling, partial_index, scope::current_role())
}

struct Stream {
    store: Rc<Store>,
    search: Arc<Search>,
    base_url: String,
    as_of: Option<i64>,
    reads_documents: bool,
    wants_only_count: bool,
    begun: Option<FirstBatchState>,
    cursor: Cursor,
}

impl Stream {
    fn open(query: &str, as_of: Option<i64>, hints: &ScanHints, memory: MemoryContext) -> Result<Self> {
        let (store, base_url) = (Store::current()?, settings::base_url());
        store.require_read()?;
        let _timer = SearchTimer::start(&store);
        let search = store.parse(query, &base_url, settings::handling())?;
        // Warn now, since the caller may never ask for the last row.
        search.warnings.iter().for_each(|warning| warn(warning));
        let cursor = Cursor::new(&search, hints.first_rows, memory);
        let reads_documents = COLUMNS_FROM_DOCUMENTS.into_iter().any(|column| hints.reads(column));
        let wants_only_count = hints.wants_only_count;
        Ok(Self { store, search, base_url, as_of, reads_documents, wants_only_count, begun: None, cursor })
    }

    fn is_count(&self) -> bool {
        let Search { includes, count, page, subset, .. } = &*self.search;
        let is_plain = includes.is_empty() && count.is_none() && page.is_none() && *subset != Subset::Count;
        is_plain && self.wants_only_count
    }
}

impl RowStream for Stream {
    fn staleness_test(&self) -> Result<Box<dyn Fn() -> bool>> {
        let (state, has_policies) = (session_state(), self.store.has_policies()?);
        // A policy can read any setting, so a result under a policy is never reused.
        Ok(Box::new(move || has_policies || state != session_state()))
    }

    fn next_batch(&mut self, rows: &mut Rows) -> Result<Progress> {
        let (store, search) = (&*self.store, &*self.search);
        let _timer = SearchTimer::resume(store);
        let reader = match &self.begun {
            Some(begun) => SnapshotReader::at(store, begun.snapshot.clone())?,
            None => page_reader(store, search.page.as_ref(), self.as_of)?,
        };
        let (reader, base_url) = (reader.for_search(search), &self.base_url);
        let policy_role = reader.has_policies.then(scope::current_role);
        let run = match &self.begun {
            Some(begun) if begun.policy_role != policy_role => return Err(changed_role()),
            Some(begun) => SearchRun::resume(&reader, search, base_url, begun.resolved.clone()),
            None => SearchRun::new(&reader, search, base_url)?,
        };
        if self.is_count() {
            return run.count().map(Progress::Counted);
        }
        self.begun.get_or_insert_with(|| FirstBatchState {
            snapshot: reader.snapshot.clone(),
            resolved: run.resolved(),
            policy_role,
        });
        let (mode, records) = self.cursor.next(&run)?;
        if self.reads_documents {
            run.emit(mode, &records, &mut |mode, document| {
                push_document(rows, mode, document);
                Ok(())
            })?;
        } else {
            records.iter().for_each(|record| push_names(rows, store, mode, Hit::read(record)));
        }
        self.cursor.warning.take().iter().for_each(|warning| warn(warning));
        Ok(if self.cursor.is_done() { Progress::Done } else { Progress::More })
    }
}

fn changed_role() -> Error {
    Error::new(SqlState::MISSING_RIGHT, "a search that has begun cannot go on under other row-level policies")
        .with_hint("Fetch all of a cursor's rows as one role.")
}

pub fn push_document(rows: &mut Rows, mode: Mode, document: Document) {
    rows.push([
        Value::Text(document.type_name),
        Value::Text(document.id),
        Value::Int4(document.version),
        Value::Instant(document.last_updated),
        Value::Text(mode.name()),
        document.body.value(),
    ]);
}

fn push_names(rows: &mut Rows, store: &Store, mode: Mode, hit: Hit) {
    rows.push([
        Value::Text(store.type_name(hit.resource_type)),
        Value::Text(&hit.id()),
        Value::Int4(hit.version),
        Value::NO_INSTANT,
        Value::Text(mode.name()),
        Value::NO_JSONB,
    ]);
}
