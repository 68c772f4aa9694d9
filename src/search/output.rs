//! A search from its parsed form to rows, a count or a Bundle.

use std::cell::OnceCell;
use std::sync::Arc;

use fhir_core::query::page::Page;
use fhir_core::query::results::Subset;
use fhir_core::query::{Handling, Search};
use fhir_core::search::bundle::BundleWriter;
use fhir_core::search::include::{self, Matches};
use fhir_core::search::resolve::{Expansions, Resolver, Scope};
use fhir_core::search::sort::{Hit, Order};
use fhir_core::search::{Data, Predicate, Visitor, check_step_size, subset};
use fhir_core::{Error, Result};

use super::page::Best;
use super::view::{BATCH_ROWS, View, each_batch, hits};
use crate::pg::sorter::Sorter;
use crate::settings;
use crate::stats::counters::SearchTimer;
use crate::store::read::{self, Body, Document};
use crate::store::{Store, policy};
use crate::time::moment;

/// A longer page goes through the server's sort, which can spill to disk.
const MAX_PAGE_IN_MEMORY: usize = 100_000;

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

/// Parses a query, and opens the view that its page token or `as_of` names.
pub fn open<'s>(
    store: &'s Store,
    query: &str,
    as_of: Option<i64>,
    base_url: &str,
    handling: Handling,
) -> Result<(Arc<Search>, View<'s>)> {
    store.require_read()?;
    let timer = SearchTimer::start(store);
    let search = store.parse(query, base_url, handling)?;
    let mut view = page_view(store, search.page.as_ref(), as_of)?.serve(&search);
    view.timer = Some(timer);
    Ok((search, view))
}

pub fn page_view<'s>(store: &'s Store, page: Option<&Page>, as_of: Option<i64>) -> Result<View<'s>> {
    let Some(Page { moment, .. }) = page else { return View::as_of(store, as_of) };
    if as_of.is_some_and(|t| t != moment.t) {
        return Err(Error::invalid("as_of: the page link is for another t"));
    }
    store.require_read()?;
    if !moment::has_reached(store, moment)? {
        return Err(Error::new(
            fhir_core::SqlState::NOT_READY,
            "the page link is for a t that this server does not see yet",
        ));
    }
    View::at(store, Some(moment.clone()))
}

pub struct Run<'a> {
    view: &'a View<'a>,
    search: &'a Search,
    base_url: &'a str,
    expansions: Expansions,
    /// One for each selection, resolved when first needed.
    predicates: Vec<OnceCell<Predicate>>,
}

impl<'a> Run<'a> {
    pub fn new(view: &'a View<'a>, search: &'a Search, base_url: &'a str) -> Result<Self> {
        let predicates = search.selections.iter().map(|_| OnceCell::new()).collect();
        let run = Self { view, search, base_url, expansions: Expansions::default(), predicates };
        // An unknown ValueSet is an error even where no row would be read.
        (0..search.selections.len().min(1)).try_for_each(|position| run.predicate(position).map(drop))?;
        Ok(run)
    }

    fn resolver(&self) -> Resolver<'_> {
        Resolver::new(self.view, &self.view.store.registry, self.base_url, &self.expansions)
    }

    fn predicate(&self, position: usize) -> Result<&Predicate> {
        if let Some(predicate) = self.predicates[position].get() {
            return Ok(predicate);
        }
        let selection = &self.search.selections[position];
        let resolved = self.resolver().all(
            selection.resource_type,
            &selection.clauses,
            Scope::Stored(&Predicate::ALWAYS),
        )?;
        Ok(self.predicates[position].get_or_init(|| resolved))
    }

    fn orders(&self) -> Result<Vec<Order<'a>>> {
        let selections = self.search.selections.iter().enumerate();
        selections
            .map(|(at, s)| Order::new(&s.sort, s.resource_type, self.predicate(at)?, &self.resolver()))
            .collect()
    }

    fn after(&self) -> &[u8] {
        self.search.page.as_ref().map_or(&[], |page| &page.after)
    }

    /// In no order.
    pub fn each_match(&self, visit: Visitor) -> Result<()> {
        let mut selections = self.search.selections.iter().enumerate();
        selections.try_for_each(|(at, selection)| {
            self.view.scan(selection.resource_type, self.predicate(at)?, visit)
        })
    }

    pub fn count(&self) -> Result<u64> {
        let mut count = 0;
        for (position, selection) in self.search.selections.iter().enumerate() {
            self.view.scan(selection.resource_type, self.predicate(position)?, &mut |_| {
                count += 1;
                Ok(())
            })?;
        }
        Ok(count)
    }

    /// The records of the first matches after the page token, in order.
    pub fn first(&self, limit: usize) -> Result<Vec<Vec<u8>>> {
        let orders = self.orders()?;
        let (mut page, mut after, mut wanted) = (Vec::new(), self.after().to_vec(), limit);
        // A policy can hide some of a round's rows, and then a longer round follows.
        while page.len() < limit {
            let mut best = Best::new(wanted, &after);
            for (position, order) in orders.iter().enumerate() {
                self.view.fill(
                    &mut best,
                    self.search.selections[position].resource_type,
                    self.predicate(position)?,
                    order,
                )?;
            }
            let is_last_round = !best.is_full();
            let mut records = Vec::from_iter(best.records);
            after = records.last().map_or(after, |last| Hit::read(last).sort_key.to_vec());
            if self.view.has_policies {
                let mut permitted = policy::permitted(self.view.store, &hits(&records))?.into_iter();
                records.retain(|_| permitted.next() == Some(true));
            }
            page.append(&mut records);
            if is_last_round {
                break;
            }
            wanted = wanted.saturating_mul(8).min(MAX_PAGE_IN_MEMORY.max(limit));
        }
        page.truncate(limit);
        Ok(page)
    }

    /// Passes every match after the page token, in order and in batches.
    fn each_batch(&self, visit: &mut dyn FnMut(&[Vec<u8>]) -> Result<()>) -> Result<()> {
        let mut few = Vec::new();
        let mut many: Option<Sorter> = None;
        for (position, order) in self.orders()?.iter().enumerate() {
            self.view.scan(
                self.search.selections[position].resource_type,
                self.predicate(position)?,
                &mut |row| {
                    let mut record = Vec::with_capacity(64);
                    order.write_key(row.packed(), &mut record);
                    if &record[..] > self.after() {
                        Hit::append(row, &mut record);
                        few.push(record);
                    }
                    if few.len() == BATCH_ROWS {
                        let sorter = many.get_or_insert_with(Sorter::new);
                        few.drain(..).for_each(|record| sorter.put(&record));
                    }
                    Ok(())
                },
            )?;
        }
        let Some(mut sorter) = many else {
            few.sort_unstable();
            return visit(&few);
        };
        few.iter().for_each(|record| sorter.put(record));
        each_batch(&mut sorter, visit)
    }

    /// Emits the matches, up to `_count` if there is one, then the includes. Returns the warnings.
    pub fn rows(&self, emit: Emit) -> Result<Vec<String>> {
        let mut matches = Matches::new();
        let mut left = if self.search.subset == Subset::Count { Some(0) } else { self.search.count };
        match left {
            Some(count) if count <= MAX_PAGE_IN_MEMORY => {
                self.emit_matches(&self.first(count)?, &mut matches, emit)?
            }
            _ => self.each_batch(&mut |batch| {
                let taken = left.map_or(batch.len(), |left| left.min(batch.len()));
                left = left.map(|left| left - taken);
                self.emit_matches(&batch[..taken], &mut matches, emit)
            })?,
        }
        self.emit_includes(&matches, emit)
    }

    fn emit_matches(&self, records: &[Vec<u8>], matches: &mut Matches, emit: Emit) -> Result<()> {
        let hits = hits(records);
        if !self.search.includes.is_empty() {
            hits.iter().for_each(|hit| {
                _ = matches.entry(hit.resource_type).or_default().insert(hit.key, hit.version)
            });
            check_step_size(matches.values().map(|keys| keys.len()).sum())?;
        }
        self.emit(Mode::Match, hits, emit)
    }

    fn emit_includes(&self, matches: &Matches, emit: Emit) -> Result<Vec<String>> {
        let mut warnings = self.search.warnings.clone();
        if !matches.is_empty() {
            let (included, warning) = include::collect(&self.search.includes, matches, &self.resolver())?;
            let rows = included.iter().map(include::Included::row);
            let mut records: Vec<_> = rows.map(Hit::unsorted).collect();
            records.sort_unstable();
            records.chunks(BATCH_ROWS).try_for_each(|batch| self.emit(Mode::Include, hits(batch), emit))?;
            warnings.extend(warning);
        }
        Ok(warnings)
    }

    fn emit(&self, mode: Mode, mut hits: Vec<Hit>, emit: Emit) -> Result<()> {
        if let Some(types) = self.search.shown.as_ref().and_then(|shown| shown.types.as_ref()) {
            hits.retain(|hit| types.contains(&hit.resource_type));
        }
        let store = self.view.store;
        let since = self.search.shown.as_ref().and_then(|shown| shown.since);
        read::each_document(store, &hits, &mut |_, document| {
            self.view.moment.as_ref().map_or(Ok(()), |_| document.check_version())?;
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
        self.emit_matches(&records, &mut matches, &mut emit)?;
        let warnings = self.emit_includes(&matches, &mut emit)?;
        writer.warnings(&warnings);

        let mut next = None;
        if let Some(last) = records.last().filter(|_| has_more) {
            let moment = self.view.moment.clone().map_or_else(|| moment::current(self.view.store), Ok)?;
            let page = Page { moment, after: Hit::read(last).sort_key.to_vec() };
            next = Some(search.link(self.base_url, Some(size), Some(&page)));
        }
        let own = search.link(self.base_url, search.count.map(|_| size), search.page.as_ref());
        Ok(writer.finish("searchset", total, &own, next.as_deref()))
    }
}
