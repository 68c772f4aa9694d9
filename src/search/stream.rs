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
use super::output::{Mode, page_view};
use super::run::{Resolved, Run};
use super::view::View;
use crate::pg::call::Rows;
use crate::pg::datum::Value;
use crate::pg::error::warn;
use crate::pg::memory::Home;
use crate::pg::scope;
use crate::settings;
use crate::stats::counters::SearchTimer;
use crate::store::Store;
use crate::store::read::Document;

/// How much of each row the caller reads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Columns {
    None,
    /// Those that the index knows.
    Names,
    Documents,
}

impl Columns {
    pub const ALL: [Self; 3] = [Self::None, Self::Names, Self::Documents];

    pub fn for_positions(is_read: impl Fn(usize) -> bool) -> Self {
        const FROM_DOCUMENTS: [usize; 2] = [3, 5];
        match FROM_DOCUMENTS.into_iter().any(&is_read) {
            true => Self::Documents,
            false if (0..6).any(is_read) => Self::Names,
            false => Self::None,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Demand {
    pub columns: Columns,
    /// How many rows the caller is likely to stop after.
    pub first_rows: Option<usize>,
}

impl Demand {
    pub const WHOLE: Self = Self { columns: Columns::Documents, first_rows: None };
}

pub enum Progress {
    More,
    Done,
    /// No column is read, so this number stands for all the rows.
    Counted(u64),
}

/// What the first batch has settled.
struct Begun {
    moment: Option<LogicalSnapshot>,
    resolved: Rc<Resolved>,
    /// The role whose policies decided, if any did.
    policed: Option<Oid>,
}

/// What a search's answer depends on besides its arguments and the snapshot.
pub struct SessionState {
    settings: (String, String, Handling, PartialIndex, Oid),
    has_policies: bool,
}

impl SessionState {
    fn settings() -> (String, String, Handling, PartialIndex, Oid) {
        let (handling, partial_index) = (settings::handling(), settings::partial_index());
        (settings::store(), settings::base_url(), handling, partial_index, scope::current_role())
    }

    /// A policy can read any setting.
    pub fn may_have_changed(&self) -> bool {
        self.has_policies || self.settings != Self::settings()
    }
}

pub struct Stream {
    store: Rc<Store>,
    search: Arc<Search>,
    base_url: String,
    as_of: Option<i64>,
    demand: Demand,
    begun: Option<Begun>,
    cursor: Cursor,
}

impl Stream {
    pub fn open(query: &str, as_of: Option<i64>, demand: Demand, home: Home) -> Result<Self> {
        let (store, base_url) = (Store::current()?, settings::base_url());
        store.require_read()?;
        let _timer = SearchTimer::start(&store);
        let search = store.parse(query, &base_url, settings::handling())?;
        // Now, since the caller may never ask for the last row.
        search.warnings.iter().for_each(|warning| warn(warning));
        let cursor = Cursor::new(&search, demand.first_rows, home);
        Ok(Self { store, search, base_url, as_of, demand, begun: None, cursor })
    }

    pub fn session_state(&self) -> Result<SessionState> {
        Ok(SessionState { settings: SessionState::settings(), has_policies: self.store.has_policies()? })
    }

    pub fn next_batch(&mut self, rows: &mut Rows) -> Result<Progress> {
        let (store, search) = (&*self.store, &*self.search);
        let _timer = SearchTimer::resume(store);
        let view = match &self.begun {
            Some(begun) => View::at(store, begun.moment.clone())?,
            None => page_view(store, search.page.as_ref(), self.as_of)?,
        };
        let (view, base_url) = (view.serve(search), &self.base_url);
        let policed = view.has_policies.then(scope::current_role);
        let run = match &self.begun {
            Some(begun) if begun.policed != policed => return Err(changed_role()),
            Some(begun) => Run::resume(&view, search, base_url, begun.resolved.clone()),
            None => Run::new(&view, search, base_url)?,
        };
        if self.is_count() {
            return run.count().map(Progress::Counted);
        }
        self.begun.get_or_insert_with(|| Begun {
            moment: view.moment.clone(),
            resolved: run.resolved(),
            policed,
        });
        let (mode, records) = self.cursor.next(&run)?;
        if self.demand.columns == Columns::Documents {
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

    fn is_count(&self) -> bool {
        let Search { includes, count, page, subset, .. } = &*self.search;
        let is_plain = includes.is_empty() && count.is_none() && page.is_none() && *subset != Subset::Count;
        is_plain && self.demand.columns == Columns::None && self.demand.first_rows.is_none()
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
