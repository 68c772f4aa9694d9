//! Runs a search from its query text, and outputs documents or a Bundle.

use std::sync::Arc;

use fhir_core::query::page::Page;
use fhir_core::query::results::Subset;
use fhir_core::query::{Handling, Search};
use fhir_core::search::bundle::BundleWriter;
use fhir_core::search::include::Matches;
use fhir_core::search::sort::Hit;
use fhir_core::search::subset;
use fhir_core::{Error, Result};

use super::cursor::Cursor;
use super::reader::{BATCH_ROWS, SnapshotReader, hits};
use super::run::Record;
use super::timer::SearchTimer;
use crate::log::snapshot;
use crate::pg::memory::MemoryContext;
use crate::settings;
use crate::store::Store;
use crate::store::read::{self, Body, Document};

pub use super::run::SearchRun;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Match,
    Include,
}

impl Mode {
    pub fn name(self) -> &'static str {
        if self == Self::Match { "match" } else { "include" }
    }
}

pub type Emit<'a> = &'a mut dyn FnMut(Mode, Document) -> Result<()>;

/// Parses a query, and opens the reader that its page token or `as_of` names.
pub fn open<'s>(
    store: &'s Store,
    query: &str,
    as_of: Option<i64>,
    base_url: &str,
    handling: Handling,
) -> Result<(Arc<Search>, SnapshotReader<'s>)> {
    store.require_read()?;
    let timer = SearchTimer::start(store);
    let search = store.parse(query, base_url, handling)?;
    let mut reader = page_reader(store, search.page.as_ref(), as_of)?.for_search(&search);
    reader.timer = Some(timer);
    Ok((search, reader))
}

pub fn page_reader<'s>(
    store: &'s Store,
    page: Option<&Page>,
    as_of: Option<i64>,
) -> Result<SnapshotReader<'s>> {
    let Some(Page { snapshot, .. }) = page else { return SnapshotReader::as_of(store, as_of) };
    if as_of.is_some_and(|t| t != snapshot.t) {
        return Err(Error::invalid("as_of: the page link is for another t"));
    }
    store.require_read()?;
    if !snapshot::has_reached(store, snapshot)? {
        return Err(Error::new(
            fhir_core::SqlState::NOT_READY,
            "the page link is for a t that this server does not see yet",
        ));
    }
    SnapshotReader::at(store, Some(snapshot.clone()))
}

impl SearchRun<'_> {
    /// Emits the matches, up to `_count` if there is one, then the includes. Returns the warnings.
    pub fn rows(&self, emit: Emit) -> Result<Vec<String>> {
        let mut cursor = Cursor::new(self.search, None, MemoryContext::transaction());
        while !cursor.is_done() {
            let (mode, records) = cursor.next(self)?;
            self.emit(mode, &records, emit)?;
        }
        Ok(self.search.warnings.iter().cloned().chain(cursor.warning).collect())
    }

    pub(super) fn emit(&self, mode: Mode, records: &[Record], emit: Emit) -> Result<()> {
        let mut hits = hits(records);
        if let Some(types) = self.search.result_filter.as_ref().and_then(|shown| shown.types.as_ref()) {
            hits.retain(|hit| types.contains(&hit.resource_type));
        }
        let store = self.reader.store;
        let since = self.search.result_filter.as_ref().and_then(|shown| shown.since);
        read::each_document(store, &hits, &mut |document| {
            self.reader.snapshot.as_ref().map_or(Ok(()), |_| document.check_version())?;
            if since.is_some_and(|since| document.last_updated < since) {
                return Ok(());
            }
            if self.search.subset == Subset::Whole {
                return emit(mode, document);
            }
            let part = subset::apply(
                &self.search.subset,
                mode == Mode::Match,
                store.definitions(),
                document.body.json(),
            )?;
            emit(mode, Document { body: part.as_ref().map_or(document.body, Body::Unpacked), ..document })
        })
    }

    pub fn bundle(&self) -> Result<String> {
        let search = self.search;
        let size = if search.subset == Subset::Count { 0 } else { settings::page_size(search.count) };
        let mut records = if size == 0 { Vec::new() } else { self.first(size + 1)? };
        let has_more = records.len() > size;
        records.truncate(size);
        let total = match search.wants_total {
            Some(false) if search.subset != Subset::Count => None,
            _ if size > 0 && !has_more && search.page.is_none() => Some(records.len() as u64),
            wanted if size == 0 || wanted == Some(true) => Some(self.count()?),
            _ => None,
        };

        let mut writer = BundleWriter::new(self.base_url);
        let mut emit = |mode: Mode, document: Document| {
            let members = if mode == Mode::Match {
                r#""search":{"mode":"match"}"#
            } else {
                r#""search":{"mode":"include"}"#
            };
            writer.entry(document.type_name, document.id, Some(document.body.json()), members)
        };
        let mut matches = Matches::new();
        self.note_matches(&records, &mut matches)?;
        // The includes are found before the Bundle's text is built, since that text has a memory limit of its own.
        let (included, warning) = self.includes(&matches)?;
        self.emit(Mode::Match, &records, &mut emit)?;
        included.chunks(BATCH_ROWS).try_for_each(|batch| self.emit(Mode::Include, batch, &mut emit))?;
        writer.warnings(&Vec::from_iter(search.warnings.iter().cloned().chain(warning)));

        let mut next = None;
        if let Some(last) = records.last().filter(|_| has_more) {
            let snapshot =
                self.reader.snapshot.clone().map_or_else(|| snapshot::current(self.reader.store), Ok)?;
            let page = Page { snapshot, after: Hit::read(last).sort_key.to_vec() };
            next = Some(search.link(self.base_url, Some(size), Some(&page)));
        }
        let own = search.link(self.base_url, search.count.map(|_| size), search.page.as_ref());
        Ok(writer.finish("searchset", total, &own, next.as_deref()))
    }
}
