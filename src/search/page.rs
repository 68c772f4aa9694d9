//! The first matches in an order.
//!
//! Any plan can find them, by keeping the best of all its candidates. When matches are common, it is
//! quicker to walk an index in the order of the result and stop early. A walk has a budget, since matches
//! may be scarce just where it starts; when that runs out, the plan is run after all.

use std::collections::BTreeSet;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::index::entries::{self, Range};
use fhir_core::index::hash::{Key, Place, TermKind};
use fhir_core::index::{Packed, Slot};
use fhir_core::search::plan::{LOOKUP_ROW_COST, Lookup, Plan, limits_on};
use fhir_core::search::sort::{self, Hit, Leading, Order};
use fhir_core::search::{Predicate, Row};

use super::lookup::{EXTRA, PACKED};
use super::view::View;
use crate::pg::datum;
use crate::pg::sql::Flow;

/// With more spread resources than this, reading them all costs more than a bound saves.
const MAX_SPREAD_SHARE: f64 = 0.1;

/// The least records after a sort key.
pub struct Best<'a> {
    pub records: BTreeSet<Vec<u8>>,
    limit: usize,
    after: &'a [u8],
    buffer: Vec<u8>,
}

impl<'a> Best<'a> {
    pub fn new(limit: usize, after: &'a [u8]) -> Self {
        Self { records: BTreeSet::new(), limit, after, buffer: Vec::new() }
    }

    pub fn is_full(&self) -> bool {
        self.records.len() >= self.limit
    }

    /// Whether nothing that starts with these bytes, or sorts after them, can get in any more.
    fn is_closed_to(&self, start: &[u8]) -> bool {
        self.is_full() && self.records.last().is_none_or(|worst| start > &worst[..])
    }

    /// Where a result in key order goes on within a type.
    fn first_key(&self, code: TypeCode) -> Key {
        sort::unique_part(self.after).filter(|(reached, _)| *reached == code).map_or(i64::MIN, |(_, key)| key)
    }

    /// Returns false if the row sorts after a full page.
    fn offer(&mut self, row: Row, order: &Order) -> bool {
        self.buffer.clear();
        order.write_key(row.packed(), &mut self.buffer);
        if self.is_closed_to(&self.buffer) {
            return false;
        }
        if &self.buffer[..] > self.after {
            Hit::append(row, &mut self.buffer);
            self.records.insert(self.buffer.clone());
            if self.records.len() > self.limit {
                self.records.pop_last();
            }
        }
        true
    }
}

impl View<'_> {
    /// Offers enough of one type's matches to `best`, without regard to policies.
    pub(super) fn fill(
        &self,
        best: &mut Best,
        code: TypeCode,
        predicate: &Predicate,
        order: &Order,
    ) -> Result<()> {
        let is_passed =
            || best.is_full() || sort::unique_part(best.after).is_some_and(|(reached, _)| reached > code);
        if predicate.is_never() || order.is_by_key_alone() && is_passed() {
            return Ok(());
        }
        let plan = self.plan(code, predicate)?;
        let is_filled =
            match (self.walking_budget(code, predicate, &plan, order, best.limit)?, order.leading()) {
                (Some(budget), _) if order.is_by_key_alone() => {
                    self.walk_by_key(best, code, predicate, order, budget)?
                }
                (Some(budget), Some(leading)) => {
                    self.walk_by_value(best, code, predicate, order, &leading, budget)?
                }
                _ => false,
            };
        if !is_filled {
            self.store.as_owner(|| {
                plan.lookups
                    .iter()
                    .try_for_each(|lookup| self.offer_from(best, code, predicate, order, lookup))
            })?;
        }
        self.scan_past(code, predicate, &mut |row| {
            best.offer(row, order);
            Ok(())
        })
    }

    /// Offers the matches that one lookup finds, or in key order as few of them as fill the page.
    fn offer_from(
        &self,
        best: &mut Best,
        code: TypeCode,
        predicate: &Predicate,
        order: &Order,
        lookup: &Lookup,
    ) -> Result<()> {
        let first = best.first_key(code);
        let mut offer = |found: datum::Row, may_stop: bool| {
            let Some(row) = self.matching(found, false, code, predicate)? else { return Ok(Flow::Continue) };
            Ok(if !best.offer(row, order) && may_stop { Flow::Stop } else { Flow::Continue })
        };
        if order.is_by_key_alone()
            && self.look_up_in_key_order(code, lookup, first, &mut |found| offer(found, true))?
        {
            return Ok(());
        }
        self.look_up(code, lookup, &mut |found| offer(found, false))
    }

    /// How many rows a walk may read, if one is expected to beat the plan.
    fn walking_budget(
        &self,
        code: TypeCode,
        predicate: &Predicate,
        plan: &Plan,
        order: &Order,
        limit: usize,
    ) -> Result<Option<usize>> {
        if predicate.is_always() {
            return Ok(Some(usize::MAX));
        }
        if plan.cost <= limit as f64 * LOOKUP_ROW_COST {
            return Ok(None);
        }
        let sample = self.sample(code)?;
        let candidates = plan.rows / sample.population().max(1.0);
        let budget = |share: f64| {
            let cost = match order.is_by_key_alone() {
                true => plan.cost_in_key_order(limit, (share / candidates).min(1.0)),
                false => plan.cost,
            };
            let affordable = cost / LOOKUP_ROW_COST;
            (limit as f64 / share < affordable).then_some((affordable * 2.0) as usize)
        };
        // The plan's candidates bound the matches, and are quicker to ask than the sample.
        Ok(budget(candidates).and_then(|_| budget(sample.share(predicate))))
    }

    fn walk_by_key(
        &self,
        best: &mut Best,
        code: TypeCode,
        predicate: &Predicate,
        order: &Order,
        mut budget: usize,
    ) -> Result<bool> {
        self.walk_keys(code, best.first_key(code), &mut |found| {
            if let Some(row) = self.matching(found, false, code, predicate)? {
                best.offer(row, order);
            }
            budget -= 1;
            Ok(if best.is_full() || budget == 0 { Flow::Stop } else { Flow::Continue })
        })?;
        Ok(best.is_full() || budget > 0)
    }

    /// A resource turns up at each of its entries, first at the one that it sorts by. So once the page is
    /// closed to an entry, it is closed to every resource that has not turned up yet.
    fn walk_by_value(
        &self,
        best: &mut Best,
        code: TypeCode,
        predicate: &Predicate,
        order: &Order,
        leading: &Leading,
        mut budget: usize,
    ) -> Result<bool> {
        let resumed = sort::leading_value(best.after, leading.descending);
        if resumed.is_none() && !best.after.is_empty() {
            return Ok(false);
        }
        let mut start = Vec::new();
        let mut step = |best: &mut Best, entry: &[u8], found: datum::Row| {
            start.clear();
            sort::write_start(entry, leading.descending, &mut start);
            if best.is_closed_to(&start) || budget == 0 {
                return Ok(Flow::Stop);
            }
            budget -= 1;
            if let Some(row) = self.matching(found, false, code, predicate)? {
                best.offer(row, order);
            }
            Ok(Flow::Continue)
        };
        let mut every_match_has_a_value = leading.sources.is_empty();
        if leading.sources.is_empty() {
            let from = resumed.as_deref().map(String::from_utf8_lossy);
            self.walk_ids(code, from.as_deref(), leading.descending, &mut |found| {
                step(best, found.get::<&str>(EXTRA)?.as_bytes(), found)
            })?;
        }
        for source in leading.sources {
            let place = Place::new(code, source.slot);
            let limits = self.limits(best, predicate, order, place)?;
            every_match_has_a_value |= limits.is_some();
            let mut range = limits.unwrap_or(Range { place, from: Vec::new(), to: Range::END.to_vec() });
            match resumed.as_deref().map(|value| entries::bounded(value).to_vec()) {
                Some(value) if leading.descending => range.to = range.to.min(value),
                Some(value) => range.from = range.from.max(value),
                None => {}
            }
            self.walk_range(&range, leading.descending, &mut |found| match source.slot {
                Slot::LAST_UPDATED => {
                    let instant =
                        Packed::new(found.get(PACKED)?).values(source.slot).find_map(entries::points);
                    step(best, instant.unwrap_or_default()[0], found)
                }
                _ => step(best, found.get(EXTRA)?, found),
            })?;
        }
        // Resources without a value have no entry, and come last.
        Ok(budget > 0 && (every_match_has_a_value || best.is_closed_to(&[sort::MISSING])))
    }

    /// The range that a walk can keep to, when the search bounds what it sorts by. The few matches that
    /// can sort outside it, since their points are spread, are offered here.
    fn limits(
        &self,
        best: &mut Best,
        predicate: &Predicate,
        order: &Order,
        place: Place,
    ) -> Result<Option<Range>> {
        let (code, spread) = (place.resource_type, vec![place.term(TermKind::Spread, &[])]);
        let Some(range) = limits_on(predicate, place) else { return Ok(None) };
        let sample = self.sample(code)?;
        if sample.term_rows(&spread) > sample.population() * MAX_SPREAD_SHARE {
            return Ok(None);
        }
        self.look_up(code, &Lookup::Terms { any: spread, all: Vec::new() }, &mut |found| {
            self.matching(found, false, code, predicate)?
                .into_iter()
                .for_each(|row| _ = best.offer(row, order));
            Ok(Flow::Continue)
        })?;
        Ok(Some(range))
    }
}
