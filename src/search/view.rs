//! The store as one caller sees it at one moment.
//!
//! Candidates come from the private tables. At a past moment they are the heads that it holds, and the
//! old versions that were alive then. Under row-level security each is then checked as the caller.

use std::cell::{OnceCell, RefCell};
use std::collections::HashSet;
use std::rc::Rc;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::Jsonb;
use fhir_core::limits::SEARCH_MEMORY;
use fhir_core::memory::Budget;
use fhir_core::packed::hash::{self, Key};
use fhir_core::packed::{Packed, Slot};
use fhir_core::params::date;
use fhir_core::params::full_text::TextQuery;
use fhir_core::predicate::{Predicate, Resources, Row, Visitor};
use fhir_core::query::page::LogicalSnapshot;
use fhir_core::search::plan::{Indexes, Lookup, Plan, Planner, Sample};
use fhir_core::search::sort::Hit;
use fhir_core::search::{Estimate, OutgoingReferences, ReferenceTargets, StoreReader};

use super::explain::Trace;
use super::lookup::{EXTRA, PACKED, Statement, TX, VERSION};
use super::sample;
use super::shards::Kept;
use super::unindexed::Unindexed;
use crate::citus::terminology;
use crate::pg::sql::{Flow, OnRow};
use crate::pg::{catalog, datum, sorter::Sorter};
use crate::stats::counters::SearchTimer;
use crate::store::create::{CONTAINS_INDEX, TEXT_INDEX};
use crate::store::{Store, history, policy, read};
use crate::time::moment::{self, Later};

/// Documents are read, and policies checked, this many at a time.
pub const BATCH_ROWS: usize = 1000;
/// A batch of large rows ends early.
pub const BATCH_BYTES: usize = 8 << 20;

/// The history is searched by its own indexes when that is as cheap as this, in microseconds.
const CHEAP_HISTORY_LOOKUP: f64 = 300.0;

pub struct View<'s> {
    pub store: &'s Store,
    /// `None` for the active snapshot, which a distributed store does not have.
    pub moment: Option<LogicalSnapshot>,
    pub(super) later: Later,
    pub has_policies: bool,
    head_blocks: OnceCell<u32>,
    pub trace: Option<RefCell<Trace>>,
    pub timer: Option<SearchTimer>,
    /// While it is set, the index alone cannot answer: every path must end in [`View::scan_past`].
    pub(super) unindexed: Option<Unindexed>,
    /// Whatever a search gathers comes from rows, so this is checked at each.
    pub(super) budget: Budget,
}

impl<'s> View<'s> {
    pub fn current(store: &'s Store) -> Result<Self> {
        Self::at(store, None)
    }

    pub fn as_of(store: &'s Store, t: Option<i64>) -> Result<Self> {
        store.require_read()?;
        let Some(t) = t else { return Self::at(store, None) };
        // Becoming the owner costs about as much as one of the queries inside.
        let (moment, later) = store.as_owner(|| {
            let moment = moment::as_of(store, t)?;
            Later::than(store, &moment).map(|later| (moment, later))
        })?;
        Self::with(store, Some(moment), later)
    }

    pub fn at(store: &'s Store, moment: Option<LogicalSnapshot>) -> Result<Self> {
        store.require_read()?;
        let moment = match moment {
            None if store.cluster().is_some() => Some(moment::current(store)?),
            given => given,
        };
        let later = moment.as_ref().map_or(Ok(Later::NONE), |moment| Later::than(store, moment))?;
        Self::with(store, moment, later)
    }

    pub(super) fn with(store: &'s Store, moment: Option<LogicalSnapshot>, later: Later) -> Result<Self> {
        Ok(Self {
            store,
            moment,
            later,
            has_policies: store.has_policies()?,
            head_blocks: OnceCell::new(),
            trace: None,
            timer: None,
            unindexed: None,
            budget: Budget::start(&SEARCH_MEMORY),
        })
    }

    pub(super) fn run(&self, statement: &Statement, on_row: OnRow) -> Result<()> {
        let Statement { text, access, values, .. } = *statement;
        let Some(trace) = &self.trace else { return self.store.select(text, access, values, on_row) };
        let (mut rows, mut flow) = (0, Flow::Continue);
        self.store.select(text, access, values, &mut |row| {
            (rows, flow) = (rows + 1, on_row(row)?);
            Ok(flow)
        })?;
        // A walk is measured as far as it went.
        let text =
            if flow == Flow::Stop && !self.has_policies { &format!("{text} LIMIT {rows}") } else { text };
        trace.borrow_mut().note(self.store, &Statement { text, ..*statement }, self.has_policies)
    }

    pub(super) fn sample(&self, code: TypeCode) -> Result<Rc<Sample>> {
        if let Some(moment) = self.moment.as_ref().filter(|_| self.store.cluster().is_some()) {
            return sample::of(self.store, code, moment.t as u32);
        }
        let head = self.store.relation(c"head")?;
        sample::of(self.store, code, *self.head_blocks.get_or_init(|| catalog::size_in_blocks(head)))
    }

    pub(super) fn plan(&self, code: TypeCode, predicate: &Predicate) -> Result<Plan> {
        let indexes = if self.store.relation(CONTAINS_INDEX).is_ok() {
            Indexes::WithTrigrams
        } else {
            Indexes::Standard
        };
        self.plan_with(code, predicate, indexes)
    }

    fn plan_with(&self, resource_type: TypeCode, predicate: &Predicate, indexes: Indexes) -> Result<Plan> {
        if let Some(plan) = Plan::obvious(predicate) {
            return Ok(plan);
        }
        Ok(Planner { resource_type, sample: &*self.sample(resource_type)?, indexes }.plan(predicate))
    }

    /// Whether the heads that the active snapshot sees are exactly what the caller does.
    pub(super) fn is_as_indexed(&self) -> bool {
        !self.has_policies && self.later.is_none() && self.unindexed.is_none()
    }

    /// Whether the moment holds a transaction, or the start of it.
    pub fn holds(&self, tx: i64) -> Result<bool> {
        Ok(self.own_until(tx).is_some() || !self.later.holds(self.store, tx)?)
    }

    /// Where the moment ends within a transaction, if it was taken inside that one.
    fn own_until(&self, tx: i64) -> Option<i64> {
        self.moment.as_ref().filter(|moment| moment.own == Some(tx)).map(|moment| moment.own_until)
    }

    /// Whether a version had been made by this moment, and not yet replaced.
    pub fn is_alive(&self, values: Packed, number: i32, tx: i64, replaced_by: Option<i64>) -> Result<bool> {
        let instant = |number| history::instant(self.store, (values.resource_type, values.key()), number);
        let is_made = match self.own_until(tx) {
            Some(until) => indexed_instant(values)
                .map_or_else(|| instant(number), |known| Ok(Some(known)))?
                .is_some_and(|at| at <= until),
            None => self.holds(tx)?,
        };
        let Some(replacer) = replaced_by.filter(|_| is_made) else { return Ok(is_made) };
        match self.own_until(replacer) {
            Some(until) => Ok(instant(number + 1)?.is_some_and(|at| at > until)),
            None => Ok(!self.holds(replacer)?),
        }
    }

    /// The candidate as a match, if it is one at this moment.
    pub(super) fn matching<'r>(
        &self,
        found: datum::Row<'r>,
        is_past: bool,
        code: TypeCode,
        predicate: &Predicate,
    ) -> Result<Option<Row<'r>>> {
        self.budget.check()?;
        let row = Row { values: found.get(PACKED)?, version: found.get(VERSION)?, is_past };
        let packed = row.packed();
        let is_match = packed.resource_type == code
            && predicate.accepts(packed)
            && !self.is_unindexed(row)?
            && (self.later.is_none()
                || self.is_alive(
                    packed,
                    row.version,
                    found.get(TX)?,
                    is_past.then(|| found.get(EXTRA)).transpose()?,
                )?);
        Ok(is_match.then_some(row))
    }

    /// The matches among the heads, without regard to policies.
    pub(super) fn scan_heads(
        &self,
        code: TypeCode,
        predicate: &Predicate,
        plan: &Plan,
        visit: Visitor,
    ) -> Result<()> {
        let mut seen = plan.can_repeat_rows().then(HashSet::new);
        let mut on_row =
            |found: datum::Row| self.pass(self.matching(found, false, code, predicate)?, &mut seen, visit);
        self.store
            .as_owner(|| plan.lookups.iter().try_for_each(|lookup| self.look_up(code, lookup, &mut on_row)))
    }

    /// The matches among the versions that have been replaced since the moment, and among those that are
    /// evaluated for want of an index, without regard to policies.
    pub(super) fn scan_past(&self, code: TypeCode, predicate: &Predicate, visit: Visitor) -> Result<()> {
        self.scan_unindexed(code, predicate, visit)?;
        if self.later.is_none() {
            return Ok(());
        }
        let plan = self.plan_with(code, predicate, Indexes::TermsOnly)?;
        let mut seen = plan.can_repeat_rows().then(HashSet::new);
        let mut on_row =
            |found: datum::Row| self.pass(self.matching(found, true, code, predicate)?, &mut seen, visit);
        match &self.later {
            Later::Few(later) if plan.cost > CHEAP_HISTORY_LOOKUP || plan.lookups == [Lookup::WholeType] => {
                self.look_up_replaced(code, later, &mut on_row)
            }
            _ => plan.lookups.iter().try_for_each(|lookup| self.look_up_past(code, lookup, &mut on_row)),
        }
    }

    fn pass(&self, row: Option<Row>, seen: &mut Option<HashSet<Key>>, visit: Visitor) -> Result<Flow> {
        match row {
            Some(row) if seen.as_mut().is_none_or(|seen| seen.insert(row.packed().key())) => {
                visit(row).map(|()| Flow::Continue)
            }
            _ => Ok(Flow::Continue),
        }
    }

    /// Passes on the rows of `produce` that the caller may see.
    fn permitted(&self, visit: Visitor, produce: impl FnOnce(Visitor) -> Result<()>) -> Result<()> {
        if !self.has_policies {
            return produce(visit);
        }
        // Policies must run as the caller, so the rows wait until the owner's statements have ended.
        let mut waiting = Sorter::new();
        produce(&mut |row| {
            waiting.put(&[row.values, &row.version.to_le_bytes(), &[u8::from(row.is_past)]].concat());
            Ok(())
        })?;
        each_batch(&mut waiting, |batch| {
            self.budget.check()?;
            let rows = batch.iter().filter_map(|record| record.split_last_chunk());
            let rows = rows.map(|(values, [a, b, c, d, past])| Row {
                values,
                version: i32::from_le_bytes([*a, *b, *c, *d]),
                is_past: *past != 0,
            });
            let records: Vec<_> = rows.clone().map(Hit::unsorted).collect();
            let permitted = policy::permitted(self.store, &hits(&records))?;
            rows.zip(permitted).filter(|(_, is_permitted)| *is_permitted).try_for_each(|(row, _)| visit(row))
        })
    }

    /// One version of a resource, or the one that is current at this moment.
    pub fn read_version(&self, code: TypeCode, id: &str, version: Option<i32>) -> Result<Option<Jsonb>> {
        if version.is_none() && self.moment.is_none() {
            return read::current(self.store, code, id);
        }
        let (mut record, mut revision) = (None, None);
        let mut keep = |row: Row| {
            if row.packed().id() == id && version.is_none_or(|version| version == row.version) {
                record = Some(Hit::unsorted(row));
                revision = indexed_instant(row.packed()).map(|instant| (row.version, instant));
            }
            Ok(())
        };
        self.scan_slot(code, &Predicate::keys([hash::key(id)]), Some(Slot::LAST_UPDATED), &mut keep)?;
        version.map_or(Ok(()), |version| self.past_version(code, hash::key(id), version, &mut keep))?;
        let mut found =
            revision.map_or(Ok(None), |revision| terminology::copy_of(self.store, code, id, revision))?;
        if found.is_some() {
            return Ok(found);
        }
        read::each_document(self.store, &hits(record.as_slice()), &mut |_, document| {
            found = Some(document.body.to_owned());
            document.check_version()
        })?;
        Ok(found)
    }
}

/// `None` while `_lastUpdated` is off.
fn indexed_instant(values: Packed) -> Option<i64> {
    let [first, _] = values.values(Slot::LAST_UPDATED).find_map(date::points)?;
    Some((date::from_point(first) / 1000) as i64)
}

pub fn hits(records: &[Vec<u8>]) -> Vec<Hit<'_>> {
    records.iter().map(|record| Hit::read(record)).collect()
}

pub fn each_batch(records: &mut Sorter, mut visit: impl FnMut(&[Vec<u8>]) -> Result<()>) -> Result<()> {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    while let Some(record) = records.next() {
        bytes += record.len();
        batch.push(record.to_vec());
        if batch.len() == BATCH_ROWS || bytes >= BATCH_BYTES {
            visit(&batch)?;
            batch.clear();
            bytes = 0;
        }
    }
    if batch.is_empty() { Ok(()) } else { visit(&batch) }
}

impl Resources for View<'_> {
    fn scan(&self, code: TypeCode, predicate: &Predicate, visit: Visitor) -> Result<()> {
        if predicate.is_never() {
            return Ok(());
        }
        if let Some(cluster) = self.store.cluster() {
            return self
                .permitted(visit, |visit| self.scan_shards(cluster, code, predicate, Kept::All, visit));
        }
        let plan = self.plan(code, predicate)?;
        self.permitted(visit, |visit| {
            self.store.as_owner(|| {
                self.scan_heads(code, predicate, &plan, visit)?;
                self.scan_past(code, predicate, visit)
            })
        })
    }

    fn scan_slot(
        &self,
        code: TypeCode,
        predicate: &Predicate,
        slot: Option<Slot>,
        visit: Visitor,
    ) -> Result<()> {
        match self.store.cluster().filter(|_| !predicate.is_never()) {
            Some(cluster) => self.permitted(visit, |visit| {
                self.scan_shards(cluster, code, predicate, Kept::Only(slot), visit)
            }),
            None => self.scan(code, predicate, visit),
        }
    }

    fn read(&self, code: TypeCode, id: &str) -> Result<Option<Jsonb>> {
        self.read_version(code, id, None)
    }
}

impl StoreReader for View<'_> {
    fn reference_targets(
        &self,
        code: TypeCode,
        predicate: &Predicate,
        outlet: &OutgoingReferences,
    ) -> Result<ReferenceTargets> {
        match self.store.cluster().filter(|_| !self.has_policies) {
            Some(cluster) => self.named_on_shards(cluster, code, predicate, outlet),
            None => ReferenceTargets::by_scanning(self, code, predicate, outlet),
        }
    }

    fn estimate(&self, code: TypeCode, predicate: &Predicate) -> Result<Estimate> {
        let (sample, plan) = (self.sample(code)?, self.plan(code, predicate)?);
        let sampled = match predicate {
            Predicate::Keys(_) => sample.population(),
            _ => (sample.share(predicate) * sample.population()).max(sample.weight()),
        };
        Ok(Estimate { rows: plan.rows.min(sampled), cost: plan.cost })
    }

    fn has_index_for(&self, words: &TextQuery) -> bool {
        self.store.relation(TEXT_INDEX).is_ok() && words.to_tsquery().is_some()
    }

    fn past_version(&self, code: TypeCode, key: Key, number: i32, visit: Visitor) -> Result<()> {
        self.budget.check()?;
        match history::version(self.store, (code, key), number)? {
            Some((version, replaced_by)) if !version.is_deletion() && self.holds(version.tx)? => {
                let fresh = self.evaluated_past(&version, replaced_by)?;
                let values = fresh.as_ref().unwrap_or(&version.packed);
                self.permitted(visit, |visit| visit(Row { values, version: number, is_past: true }))
            }
            _ => Ok(()),
        }
    }

    fn text_matches(&self, code: TypeCode, words: &TextQuery, within: &Predicate) -> Result<HashSet<Key>> {
        if let Some(cluster) = self.store.cluster() {
            let keys = self.text_on_shards(cluster, code, words, within)?;
            if !self.has_policies {
                return Ok(keys.into_iter().collect());
            }
            let mut visible = HashSet::new();
            self.scan(code, &Predicate::keys(keys), &mut |row| {
                visible.insert(row.packed().key());
                Ok(())
            })?;
            return Ok(visible);
        }
        let mut candidates = Sorter::new();
        let mut keep = |row: Row| {
            candidates.put(&Hit::unsorted(row));
            Ok(())
        };
        let is_indexed = self.store.relation(TEXT_INDEX).is_ok();
        match words.to_tsquery().filter(|_| is_indexed) {
            Some(query) => {
                let mut keys = Vec::new();
                self.look_up_words(code, &query, &mut |row| {
                    keys.push(row.get(0)?);
                    fhir_core::search::check_step_size(keys.len()).map(|()| Flow::Continue)
                })?;
                let narrowed = within.and(&Predicate::keys(keys));
                let plan = self.plan(code, &narrowed)?;
                self.permitted(&mut keep, |visit| {
                    self.scan_heads(code, &narrowed, &plan, visit)?;
                    self.scan_past(code, within, visit)
                })?;
            }
            None => self.scan(code, within, &mut keep)?,
        }
        let mut found = HashSet::new();
        each_batch(&mut candidates, |batch| {
            read::each_document(self.store, &hits(batch), &mut |hit, document| {
                found.extend(words.matches(document.body.json()).then_some(hit.key));
                fhir_core::search::check_step_size(found.len())
            })
        })?;
        Ok(found)
    }
}
