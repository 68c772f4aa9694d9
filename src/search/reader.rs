//! The store as one caller sees it under one snapshot.
//!
//! The matches come from the store's [`Candidates`], without regard to policies. Under row-level security each is
//! then checked here, as the caller.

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
use fhir_core::search::plan::{Indexes, Plan, Planner, Sample};
use fhir_core::search::sort::{self, Hit, Order};
use fhir_core::search::{Estimate, OutgoingReferences, ReferenceTargets, StoreReader};

use super::candidates::{Candidates, Slots};
use super::explain::Trace;
use super::own_indexes::OwnIndexes;
use super::sample;
use super::timer::SearchTimer;
use super::top_n::TopN;
use super::unindexed::Unindexed;
use crate::log::invisible::Invisible;
use crate::log::{isolation, snapshot};
use crate::pg::sorter::Sorter;
use crate::store::partitions::Relation;
use crate::store::{Store, old_versions, policy, read};

/// Documents are read, and policies checked, this many at a time.
pub const BATCH_ROWS: usize = 1000;
/// A batch of large rows ends early.
pub const BATCH_BYTES: usize = 8 << 20;

pub struct SnapshotReader<'s> {
    pub store: &'s Store,
    /// `None` if the reader uses PostgreSQL's active snapshot alone.
    pub snapshot: Option<LogicalSnapshot>,
    pub invisible: Invisible,
    pub has_policies: bool,
    pub(super) head_blocks: OnceCell<u32>,
    pub trace: Option<RefCell<Trace>>,
    pub timer: Option<SearchTimer>,
    /// Set if stale versions must be extracted afresh. The indexes alone then cannot answer, so every way of searching
    /// must also call [`SnapshotReader::scan_past`].
    pub unindexed: Option<Unindexed>,
    /// The memory budget. A search's memory grows with the rows that it reads, so this is checked at each row.
    pub budget: Budget,
}

impl<'s> SnapshotReader<'s> {
    pub fn current(store: &'s Store) -> Result<Self> {
        Self::at(store, None)
    }

    pub fn as_of(store: &'s Store, t: Option<i64>) -> Result<Self> {
        store.require_read()?;
        let Some(t) = t else { return Self::at(store, None) };
        // One switch to the owner covers both calls, since a switch costs about as much as one of their queries.
        let (snapshot, invisible) = store.as_owner(|| {
            let snapshot = snapshot::as_of(store, t)?;
            isolation::of(store).invisible_to(store, &snapshot).map(|invisible| (snapshot, invisible))
        })?;
        Self::with(store, Some(snapshot), invisible)
    }

    pub fn at(store: &'s Store, snapshot: Option<LogicalSnapshot>) -> Result<Self> {
        store.require_read()?;
        let isolation = isolation::of(store);
        let snapshot = snapshot.map_or_else(|| isolation.current_snapshot(store), |given| Ok(Some(given)))?;
        let invisible = snapshot
            .as_ref()
            .map_or(Ok(Invisible::NONE), |snapshot| isolation.invisible_to(store, snapshot))?;
        Self::with(store, snapshot, invisible)
    }

    pub fn with(store: &'s Store, snapshot: Option<LogicalSnapshot>, invisible: Invisible) -> Result<Self> {
        Ok(Self {
            store,
            snapshot,
            invisible,
            has_policies: store.has_policies()?,
            head_blocks: OnceCell::new(),
            trace: None,
            timer: None,
            unindexed: None,
            budget: Budget::start(&SEARCH_MEMORY),
        })
    }

    pub(super) fn candidates(&self) -> &'s dyn Candidates {
        self.store.placement.get::<dyn Candidates>().unwrap_or(&OwnIndexes)
    }

    pub(super) fn sample(&self, code: TypeCode) -> Result<Rc<Sample>> {
        sample::of(self.store, code, self.candidates().store_size(self)?)
    }

    pub(super) fn plan(&self, code: TypeCode, predicate: &Predicate) -> Result<Plan> {
        let indexes = if self.store.oid_of(Relation::HEAD_TRIGRAMS).is_ok() {
            Indexes::WithTrigrams
        } else {
            Indexes::Standard
        };
        self.plan_with(code, predicate, indexes)
    }

    pub(super) fn plan_with(
        &self,
        resource_type: TypeCode,
        predicate: &Predicate,
        indexes: Indexes,
    ) -> Result<Plan> {
        if let Some(plan) = Plan::obvious(predicate) {
            return Ok(plan);
        }
        Ok(Planner { resource_type, sample: &*self.sample(resource_type)?, indexes }.plan(predicate))
    }

    /// Whether the indexes alone give the exact answer: no policy, invisible transaction or stale version interferes.
    pub(super) fn is_as_indexed(&self) -> bool {
        !self.has_policies && self.invisible.is_none() && self.unindexed.is_none()
    }

    /// Whether the logical snapshot sees the transaction `tx`, or at least its first writes.
    pub fn sees(&self, tx: i64) -> Result<bool> {
        Ok(self.own_until(tx).is_some() || !self.invisible.contains(self.store, tx)?)
    }

    /// If the logical snapshot was taken inside the transaction `tx`, the instant of the last write of `tx` that it
    /// sees.
    fn own_until(&self, tx: i64) -> Option<i64> {
        self.snapshot.as_ref().filter(|snapshot| snapshot.own == Some(tx)).map(|snapshot| snapshot.own_until)
    }

    /// Whether a version is current at the logical snapshot: already written, and not yet replaced.
    pub fn is_alive(&self, values: Packed, number: i32, tx: i64, replaced_by: Option<i64>) -> Result<bool> {
        let instant =
            |number| old_versions::instant(self.store, (values.resource_type, values.key()), number);
        let is_made = match self.own_until(tx) {
            Some(until) => indexed_instant(values)
                .map_or_else(|| instant(number), |known| Ok(Some(known)))?
                .is_some_and(|at| at <= until),
            None => self.sees(tx)?,
        };
        let Some(replacer) = replaced_by.filter(|_| is_made) else { return Ok(is_made) };
        match self.own_until(replacer) {
            Some(until) => Ok(instant(number + 1)?.is_some_and(|at| at > until)),
            None => Ok(!self.sees(replacer)?),
        }
    }

    fn scan_for(&self, code: TypeCode, predicate: &Predicate, slots: Slots, visit: Visitor) -> Result<()> {
        if predicate.is_never() {
            return Ok(());
        }
        self.permitted(visit, |visit| self.candidates().scan(self, code, predicate, slots, visit))
    }

    pub fn count(&self, code: TypeCode, predicate: &Predicate) -> Result<u64> {
        if !self.has_policies
            && !predicate.is_never()
            && let Some(count) = self.candidates().count(self, code, predicate)?
        {
            return Ok(count);
        }
        let mut count = 0;
        self.scan(code, predicate, &mut |_| {
            count += 1;
            Ok(())
        })?;
        Ok(count)
    }

    /// Offers enough of one type's matches to the page, without regard to policies.
    pub fn fill(&self, top: &mut TopN, code: TypeCode, predicate: &Predicate, order: &Order) -> Result<()> {
        let is_passed =
            || top.is_full() || sort::unique_part(top.after).is_some_and(|(reached, _)| reached > code);
        if predicate.is_never() || order.is_by_key_alone() && is_passed() {
            return Ok(());
        }
        self.candidates().fill(self, top, code, predicate, order)
    }

    /// Passes on the rows of `produce` that the caller may see.
    pub(super) fn permitted(
        &self,
        visit: Visitor,
        produce: impl FnOnce(Visitor) -> Result<()>,
    ) -> Result<()> {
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

    /// One version of a resource, or the one that is current at this snapshot.
    pub fn read_version(&self, code: TypeCode, id: &str, version: Option<i32>) -> Result<Option<Jsonb>> {
        if version.is_none() && self.snapshot.is_none() {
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
        let mut found = revision
            .map_or(Ok(None), |revision| self.candidates().nearby_copy(self.store, code, id, revision))?;
        if found.is_some() {
            return Ok(found);
        }
        read::each_document(self.store, &hits(record.as_slice()), &mut |document| {
            found = Some(document.body.to_owned());
            document.check_version()
        })?;
        Ok(found)
    }
}

/// The version's `meta.lastUpdated`, from its packed values. `None` while the parameter `_lastUpdated` is off.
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

impl Resources for SnapshotReader<'_> {
    fn scan(&self, code: TypeCode, predicate: &Predicate, visit: Visitor) -> Result<()> {
        self.scan_for(code, predicate, Slots::All, visit)
    }

    fn scan_slot(
        &self,
        code: TypeCode,
        predicate: &Predicate,
        slot: Option<Slot>,
        visit: Visitor,
    ) -> Result<()> {
        self.scan_for(code, predicate, Slots::Only(slot), visit)
    }

    fn read(&self, code: TypeCode, id: &str) -> Result<Option<Jsonb>> {
        self.read_version(code, id, None)
    }
}

impl StoreReader for SnapshotReader<'_> {
    fn reference_targets(
        &self,
        code: TypeCode,
        predicate: &Predicate,
        references: &OutgoingReferences,
    ) -> Result<ReferenceTargets> {
        match self.has_policies {
            true => ReferenceTargets::by_scanning(self, code, predicate, references),
            false => self.candidates().reference_targets(self, code, predicate, references),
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
        self.store.oid_of(Relation::RESOURCE_WORDS).is_ok() && words.to_tsquery().is_some()
    }

    fn past_version(&self, code: TypeCode, key: Key, number: i32, visit: Visitor) -> Result<()> {
        self.budget.check()?;
        match old_versions::version(self.store, (code, key), number)? {
            Some((version, replaced_by)) if !version.is_deletion() && self.sees(version.tx)? => {
                let fresh = self.evaluated_past(&version, replaced_by)?;
                let values = fresh.as_ref().unwrap_or(&version.packed);
                self.permitted(visit, |visit| visit(Row { values, version: number, is_past: true }))
            }
            _ => Ok(()),
        }
    }

    fn text_matches(&self, code: TypeCode, words: &TextQuery, within: &Predicate) -> Result<HashSet<Key>> {
        self.candidates().text_matches(self, code, words, within)
    }
}
