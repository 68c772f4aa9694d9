//! The first matches in an order.
//!
//! Any plan can find them, by keeping the best of all its candidates. When matches are common, it is
//! quicker to walk an index in the order of the result and stop early. A walk has a budget, since matches
//! may be scarce just where it starts; when that runs out, the plan is run after all.

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::index::entries::{self, Range};
use fhir_core::index::hash::Place;
use fhir_core::index::{Packed, Slot};
use fhir_core::search::Predicate;
use fhir_core::search::bounds::limits_on;
use fhir_core::search::plan::{LOOKUP_ROW_COST, Lookup, Plan, Sample};
use fhir_core::search::sort::{self, Leading, Order};

use super::bands::Yield;
use super::best::Best;
use super::lookup::{EXTRA, PACKED};
use super::view::View;
use crate::pg::datum;
use crate::pg::sql::Flow;

/// With more spread resources than this, reading them all costs more than a bound saves.
const MAX_SPREAD_SHARE: f64 = 0.1;
/// The microseconds for a row of a walk by key, which needs no descent of the index.
const KEY_WALK_COST: f64 = 0.8;
/// Matches are taken to lie far from a walk's start when chance would put them there more rarely than this.
const UNLIKELY: f64 = 0.02;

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
        if let Some(cluster) = self.store.cluster() {
            return self.fill_from_shards(cluster, best, code, predicate, order);
        }
        let plan = self.plan(code, predicate)?;
        let (budget, expected) = self.prospects(best, code, predicate, &plan, order)?;
        let is_filled = match (budget, order.leading()) {
            (Some(budget), _) if order.is_by_key_alone() => {
                self.walk_by_key(best, code, predicate, order, budget)?
            }
            (Some(budget), Some(leading)) => {
                self.walk_by_value(best, code, predicate, order, &leading, budget)?
            }
            _ => false,
        };
        if !is_filled {
            let mut lookups = plan.lookups.iter();
            self.store.as_owner(|| {
                lookups.try_for_each(|lookup| self.offer_from(best, code, predicate, order, lookup, expected))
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
        expected: Yield,
    ) -> Result<()> {
        let first = best.first_key(code);
        let offer = |best: &mut Best, found: datum::Row, may_stop: bool| {
            let Some(row) = self.matching(found, false, code, predicate)? else { return Ok(Flow::Continue) };
            Ok(if !best.offer(row, order) && may_stop { Flow::Stop } else { Flow::Continue })
        };
        let is_done = match lookup {
            _ if !order.is_by_key_alone() => false,
            Lookup::Terms { any, all } => {
                self.offer_by_bands(best, code, [any, all], expected, &mut |best, found| {
                    offer(best, found, false).map(drop)
                })?
            }
            _ => self.look_up_in_key_order(code, lookup, first, &mut |found| offer(best, found, true))?,
        };
        if is_done { Ok(()) } else { self.look_up(code, lookup, &mut |found| offer(best, found, false)) }
    }

    /// How many rows a walk may read, if one is expected to beat the plan, and what the plan should find.
    fn prospects(
        &self,
        best: &Best,
        code: TypeCode,
        predicate: &Predicate,
        plan: &Plan,
        order: &Order,
    ) -> Result<(Option<usize>, Yield)> {
        let limit = best.limit as f64;
        if predicate.is_always() || plan.cost <= limit * LOOKUP_ROW_COST {
            return Ok((predicate.is_always().then_some(usize::MAX), Yield::of(plan, plan.rows)));
        }
        let sample = self.sample(code)?;
        let population = sample.population().max(1.0);
        let budget = |matches: f64| {
            let expected = Yield::of(plan, matches.max(sample.weight() / 2.0).min(plan.rows));
            let affordable = if order.is_by_key_alone() {
                let saving = expected.saving_for_page(best.limit);
                (plan.cost_in_key_order(best.limit, (matches / plan.rows).min(1.0)) - saving) / KEY_WALK_COST
            } else {
                plan.cost / LOOKUP_ROW_COST
            };
            ((limit * population / matches < affordable).then_some((affordable * 2.0) as usize), expected)
        };
        // The plan's candidates bound the matches, and are quicker to ask than the sample.
        let hoped = budget(plan.rows);
        if hoped.0.is_none() && (!order.is_by_key_alone() || plan.rows < sample.weight()) {
            return Ok(hoped);
        }
        let (walk, expected) = budget(sample.share(predicate) * population);
        let is_far = |rows: &usize| {
            best.after.is_empty() && lead_in(&sample, code, predicate, order) > *rows as f64 / 2.0
        };
        Ok((walk.filter(|rows| !is_far(rows)), expected))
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
        let (code, sample) = (place.resource_type, self.sample(place.resource_type)?);
        let Some((range, beyond)) = limits_on(predicate, place, &sample) else { return Ok(None) };
        let spread = vec![beyond];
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

/// How many rows a walk by value must pass before its first match, where the sample shows that clearly. The
/// values of one code, say, may all lie far down the order.
fn lead_in(sample: &Sample, code: TypeCode, predicate: &Predicate, order: &Order) -> f64 {
    let Some(leading) = order.leading() else { return 0.0 };
    if leading
        .sources
        .iter()
        .any(|source| limits_on(predicate, Place::new(code, source.slot), sample).is_some())
    {
        return 0.0;
    }
    let write_key = |row: Packed, key: &mut Vec<u8>| {
        key.clear();
        order.write_key(row, key);
    };
    let (mut key, mut first, mut matches) = (Vec::new(), Vec::new(), 0);
    for row in sample.rows().filter(|row| predicate.accepts(*row)) {
        write_key(row, &mut key);
        if matches == 0 || key < first {
            std::mem::swap(&mut key, &mut first);
        }
        matches += 1;
    }
    let is_before = |row: &Packed| {
        write_key(*row, &mut key);
        key < first
    };
    let before = sample.rows().filter(is_before).count() as f64;
    let chance = (1.0 - before / sample.rows().len() as f64).powi(matches);
    if chance < UNLIKELY { before * sample.weight() } else { 0.0 }
}
