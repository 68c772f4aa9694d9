//! Finding matches in the tables of one partition.
//!
//! A plan's lookups find candidates, and each is tested against the predicate. Under a logical snapshot, the candidates
//! are the heads that are visible in it, and the rows of `history` that were current at that snapshot.

use std::collections::HashSet;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::Jsonb;
use fhir_core::packed::hash::{self, Key};
use fhir_core::params::full_text::TextQuery;
use fhir_core::predicate::{Predicate, Resources, Row, Visitor};
use fhir_core::search::plan::{Indexes, Lookup, Plan};
use fhir_core::search::sort::{Hit, Order};
use fhir_core::search::{OutgoingReferences, ReferenceTargets};

use super::candidates::{Candidates, Slots};
use super::lookup::{EXTRA, PACKED, TX, VERSION};
use super::reader::{SnapshotReader, each_batch, hits};
use super::top_n::TopN;
use crate::log::invisible::Invisible;
use crate::pg::sorter::Sorter;
use crate::pg::sql::Flow;
use crate::pg::{catalog, datum};
use crate::settings;
use crate::store::partitions::Relation;
use crate::store::{Store, read};

/// Up to this cost in microseconds, `history` is searched by its GIN index. Above it, reading the versions that a few
/// invisible transactions replaced is preferred.
const CHEAP_HISTORY_LOOKUP: f64 = 300.0;

pub struct OwnIndexes;

impl Candidates for OwnIndexes {
    fn scan(
        &self,
        reader: &SnapshotReader,
        code: TypeCode,
        predicate: &Predicate,
        _: Slots,
        visit: Visitor,
    ) -> Result<()> {
        let plan = reader.plan(code, predicate)?;
        reader.store.as_owner(|| {
            reader.scan_heads(code, predicate, &plan, visit)?;
            reader.scan_past(code, predicate, visit)
        })
    }

    fn count(&self, reader: &SnapshotReader, code: TypeCode, predicate: &Predicate) -> Result<Option<u64>> {
        if settings::fast_path() && reader.is_as_indexed() {
            reader.count_in_index(code, predicate)
        } else {
            Ok(None)
        }
    }

    fn fill(
        &self,
        reader: &SnapshotReader,
        top: &mut TopN,
        code: TypeCode,
        predicate: &Predicate,
        order: &Order,
    ) -> Result<()> {
        reader.fill_from_indexes(top, code, predicate, order)
    }

    fn reference_targets(
        &self,
        reader: &SnapshotReader,
        code: TypeCode,
        predicate: &Predicate,
        references: &OutgoingReferences,
    ) -> Result<ReferenceTargets> {
        ReferenceTargets::by_scanning(reader, code, predicate, references)
    }

    fn text_matches(
        &self,
        reader: &SnapshotReader,
        code: TypeCode,
        words: &TextQuery,
        within: &Predicate,
    ) -> Result<HashSet<Key>> {
        let mut candidates = Sorter::new();
        let mut keep = |row: Row| {
            candidates.put(&Hit::unsorted(row));
            Ok(())
        };
        let is_indexed = reader.store.oid_of(Relation::RESOURCE_WORDS).is_ok();
        match words.to_tsquery().filter(|_| is_indexed) {
            Some(query) => {
                let mut keys = Vec::new();
                reader.look_up_words(code, &query, &mut |row| {
                    keys.push(row.get(0)?);
                    fhir_core::search::check_step_size(keys.len()).map(|()| Flow::Continue)
                })?;
                let narrowed = within.and(&Predicate::keys(keys));
                let plan = reader.plan(code, &narrowed)?;
                reader.permitted(&mut keep, |visit| {
                    reader.scan_heads(code, &narrowed, &plan, visit)?;
                    reader.scan_past(code, within, visit)
                })?;
            }
            None => reader.scan(code, within, &mut keep)?,
        }
        let mut found = HashSet::new();
        each_batch(&mut candidates, |batch| {
            read::each_document(reader.store, &hits(batch), &mut |document| {
                found.extend(words.matches(document.body.json()).then(|| hash::key(document.id)));
                fhir_core::search::check_step_size(found.len())
            })
        })?;
        Ok(found)
    }

    fn store_size(&self, reader: &SnapshotReader) -> Result<u32> {
        let head = reader.store.oid_of(Relation::HEAD)?;
        Ok(*reader.head_blocks.get_or_init(|| catalog::size_in_blocks(head)))
    }

    fn nearby_copy(&self, _: &Store, _: TypeCode, _: &str, _: (i32, i64)) -> Result<Option<Jsonb>> {
        Ok(None)
    }
}

impl SnapshotReader<'_> {
    /// Returns the candidate if it meets the predicate and is current at the reader's snapshot.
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
            && (self.invisible.is_none()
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

    /// The matches among the versions that were replaced after the logical snapshot, and among the stale versions that
    /// `fhir.partial_index = evaluate` extracts afresh. Applies no policy.
    pub(super) fn scan_past(&self, code: TypeCode, predicate: &Predicate, visit: Visitor) -> Result<()> {
        self.scan_unindexed(code, predicate, visit)?;
        if self.invisible.is_none() {
            return Ok(());
        }
        let plan = self.plan_with(code, predicate, Indexes::TermsOnly)?;
        let mut seen = plan.can_repeat_rows().then(HashSet::new);
        let mut on_row =
            |found: datum::Row| self.pass(self.matching(found, true, code, predicate)?, &mut seen, visit);
        match &self.invisible {
            Invisible::Few(invisible)
                if plan.cost > CHEAP_HISTORY_LOOKUP || plan.lookups == [Lookup::WholeType] =>
            {
                self.look_up_replaced(code, invisible, &mut on_row)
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
}
