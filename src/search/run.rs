//! Runs a parsed search on a reader. Yields the matches, unordered or a page at a time, and their includes.

use std::cell::OnceCell;
use std::collections::HashSet;
use std::rc::Rc;

use fhir_core::Result;
use fhir_core::predicate::{Predicate, Resources, Visitor};
use fhir_core::query::{Clause, Search};
use fhir_core::search::check_step_size;
use fhir_core::search::include::{self, Matches};
use fhir_core::search::resolve::{Expansions, Resolver, Scope};
use fhir_core::search::sort::{Hit, Order};

use super::reader::{SnapshotReader, hits};
use super::top_n::TopN;
use crate::settings;
use crate::store::policy;

/// A longer page goes through the server's sort, which can spill to disk.
pub const MAX_PAGE_IN_MEMORY: usize = 100_000;

/// A match, encoded as bytes by [`Hit`].
pub type Record = Vec<u8>;

/// The predicates that a search's clauses resolved to. They are valid for one snapshot and one caller.
pub struct Resolved {
    expansions: Expansions,
    /// One for each selection, resolved when first needed.
    predicates: Vec<OnceCell<Predicate>>,
}

pub struct SearchRun<'a> {
    pub(super) reader: &'a SnapshotReader<'a>,
    pub(super) search: &'a Search,
    pub(super) base_url: &'a str,
    resolved: Rc<Resolved>,
}

impl<'a> SearchRun<'a> {
    pub fn new(reader: &'a SnapshotReader<'a>, search: &'a Search, base_url: &'a str) -> Result<Self> {
        let predicates = search.selections.iter().map(|_| OnceCell::new()).collect();
        let resolved = Rc::new(Resolved { expansions: Expansions::default(), predicates });
        let run = Self::resume(reader, search, base_url, resolved);
        // An unknown ValueSet is an error even where no row would be read.
        if let Some(first) = search.selections.first() {
            first.clauses.iter().try_for_each(|clause| run.resolver().expand_all(clause))?;
        }
        Ok(run)
    }

    pub(super) fn resume(
        reader: &'a SnapshotReader<'a>,
        search: &'a Search,
        base_url: &'a str,
        resolved: Rc<Resolved>,
    ) -> Self {
        Self { reader, search, base_url, resolved }
    }

    pub(super) fn resolved(&self) -> Rc<Resolved> {
        self.resolved.clone()
    }

    fn resolver(&self) -> Resolver<'_> {
        Resolver::new(self.reader, &self.reader.store.registry, self.base_url, &self.resolved.expansions)
    }

    fn predicate(&self, position: usize) -> Result<&Predicate> {
        let (selection, known) = (&self.search.selections[position], &self.resolved.predicates[position]);
        if let Some(predicate) = known.get() {
            return Ok(predicate);
        }
        let resolved = self.resolver().all(
            selection.resource_type,
            &selection.clauses,
            Scope::Stored(&Predicate::ALWAYS),
        )?;
        Ok(known.get_or_init(|| resolved))
    }

    fn orders(&self) -> Result<Vec<Order>> {
        let selections = self.search.selections.iter().enumerate();
        selections
            .map(|(at, s)| Order::new(&s.sort, s.resource_type, self.predicate(at)?, &self.resolver()))
            .collect()
    }

    /// Visits every match, in no order.
    pub fn each_match(&self, visit: Visitor) -> Result<()> {
        let mut selections = self.search.selections.iter().enumerate();
        selections.try_for_each(|(at, selection)| {
            self.reader.scan(selection.resource_type, self.predicate(at)?, visit)
        })
    }

    pub fn count(&self) -> Result<u64> {
        let selections = self.search.selections.iter().enumerate();
        selections
            .map(|(at, selection)| self.reader.count(selection.resource_type, self.predicate(at)?))
            .sum()
    }

    /// The first matches after the page token, in order.
    pub fn first(&self, limit: usize) -> Result<Vec<Record>> {
        self.first_after(self.search.page.as_ref().map_or(&[], |page| &page.after), limit)
    }

    pub(super) fn first_after(&self, after: &[u8], limit: usize) -> Result<Vec<Record>> {
        let mut page = Page { records: Vec::new(), limit, after: after.to_vec(), is_complete: limit == 0 };
        self.probe(&mut page)?;
        let orders = if page.is_complete { Vec::new() } else { self.orders()? };
        let mut wanted = limit.saturating_sub(page.records.len());
        // A policy can hide some of a round's rows, and then a longer round follows.
        while !page.is_complete {
            let mut top = TopN::new(wanted, &page.after);
            for (position, order) in orders.iter().enumerate() {
                let code = self.search.selections[position].resource_type;
                self.reader.fill(&mut top, code, self.predicate(position)?, order)?;
            }
            let found = Vec::from_iter(top.records);
            let kept = match self.reader.has_policies {
                true => policy::permitted(self.reader.store, &hits(&found))?,
                false => vec![true; found.len()],
            };
            page.add(wanted, found, kept);
            wanted = wanted.saturating_mul(8).min(MAX_PAGE_IN_MEMORY.max(limit));
        }
        page.records.truncate(limit);
        Ok(page.records)
    }

    /// Tries to fill a page without resolving chains and `_has` in full: takes the next resources that meet the other
    /// clauses, and follows only their references. Gives up once that has cost as much as resolving in full.
    fn probe(&self, page: &mut Page) -> Result<()> {
        let [selection] = &self.search.selections[..] else { return Ok(()) };
        let (code, resolver) = (selection.resource_type, self.resolver());
        let is_resolved = self.resolved.predicates[0].get().is_some();
        let has_links = selection.clauses.iter().any(Clause::is_link);
        if is_resolved
            || !has_links
            || !settings::fast_path()
            || selection.sort.iter().any(|key| key.follows_link())
        {
            return Ok(());
        }
        let (links, own): (Vec<_>, Vec<_>) = selection.clauses.iter().cloned().partition(Clause::is_link);
        let own = resolver.all(code, &own, Scope::Stored(&Predicate::ALWAYS))?;
        let order = Order::new(&selection.sort, code, &own, &resolver)?;
        let mut rounds = resolver.probing(code, &own, &links)?;
        while !page.is_complete
            && let Some(wanted) = rounds.next(page.records.len(), page.limit, MAX_PAGE_IN_MEMORY)
        {
            let mut top = TopN::new(wanted, &page.after);
            self.reader.fill(&mut top, code, &own, &order)?;
            let found = Vec::from_iter(top.records);
            let keys = Vec::from_iter(found.iter().map(|record| Hit::read(record).key));
            let (within, mut linked) = (Predicate::keys(keys.iter().copied()), HashSet::new());
            let predicate = within.and(&resolver.all(code, &links, Scope::Stored(&within))?);
            self.reader.scan_slot(code, &predicate, None, &mut |row| {
                linked.insert(row.packed().key());
                Ok(())
            })?;
            page.add(wanted, found, keys.iter().map(|key| linked.contains(key)).collect());
        }
        Ok(())
    }

    /// Visits the record of every match that sorts after `after`, in no order.
    pub(super) fn each_record_after(&self, after: &[u8], visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        let mut record = Vec::new();
        for (position, order) in self.orders()?.iter().enumerate() {
            self.reader.scan(
                self.search.selections[position].resource_type,
                self.predicate(position)?,
                &mut |row| {
                    record.clear();
                    order.write_key(row.packed(), &mut record);
                    if &record[..] > after {
                        Hit::append(row, &mut record);
                        visit(&record);
                    }
                    Ok(())
                },
            )?;
        }
        Ok(())
    }

    /// Adds to the matches that includes will start from.
    pub(super) fn note_matches(&self, records: &[Record], matches: &mut Matches) -> Result<()> {
        if self.search.includes.is_empty() {
            return Ok(());
        }
        for hit in hits(records) {
            matches.entry(hit.resource_type).or_default().insert(hit.key, hit.version);
        }
        check_step_size(matches.values().map(|keys| keys.len()).sum())
    }

    /// The resources that `_include` and `_revinclude` add, and a warning if their list was cut short.
    pub(super) fn includes(&self, matches: &Matches) -> Result<(Vec<Record>, Option<String>)> {
        if matches.is_empty() {
            return Ok((Vec::new(), None));
        }
        let (included, warning) = include::collect(&self.search.includes, matches, &self.resolver())?;
        let mut records = Vec::from_iter(included.iter().map(include::Included::row).map(Hit::unsorted));
        records.sort_unstable();
        Ok((records, warning))
    }
}

/// A page that is filled in rounds.
struct Page {
    records: Vec<Record>,
    limit: usize,
    /// The sort key that the next round starts after.
    after: Vec<u8>,
    is_complete: bool,
}

impl Page {
    /// A round that finds fewer than `wanted` matches is the last.
    fn add(&mut self, wanted: usize, found: Vec<Record>, kept: Vec<bool>) {
        match found.get(wanted - 1) {
            Some(last) => self.after = Hit::read(last).sort_key.to_vec(),
            None => self.is_complete = true,
        }
        self.records
            .extend(found.into_iter().zip(kept).filter_map(|(record, is_kept)| is_kept.then_some(record)));
        self.is_complete |= self.records.len() >= self.limit;
    }
}
