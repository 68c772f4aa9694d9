//! The first matches in an order.
//!
//! Any plan can find them, by keeping the best of all its candidates. When matches are common, it is
//! quicker to walk an index in the order of the result and stop early. A walk has a budget, since matches
//! may be scarce just where it starts; when that runs out, the plan is run after all.

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::predicate::Predicate;
use fhir_core::search::plan::{LOOKUP_ROW_COST, Lookup, Plan};
use fhir_core::search::sort::{self, Order};

use super::bands::Yield;
use super::best::Best;
use super::by_value::{Measured, Walker, lead_in};
use super::view::View;
use crate::pg::datum;
use crate::pg::sql::Flow;

/// The microseconds for a row of a walk by key, which needs no descent of the index.
const KEY_WALK_COST: f64 = 0.8;
/// A walk for matches that may not exist adds at most a quarter to the plan's cost.
const UNSEEN_BUDGET_DIVISOR: usize = 8;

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
        let measured = Measured::of(&self.store.registry, code, predicate, order)?;
        let (budget, expected) = match &measured {
            Some(measured) => {
                (self.budget_under(measured, best, code, predicate, &plan)?, Yield::of(&plan, plan.rows))
            }
            None => self.prospects(best, code, predicate, &plan, order)?,
        };
        let is_filled = match (budget, order.leading()) {
            (Some(budget), _) if order.is_by_key_alone() => {
                self.walk_by_key(best, code, predicate, order, budget)?
            }
            (Some(budget), Some(leading)) => Walker { view: self, code, predicate, order, budget }.fill(
                best,
                &leading,
                measured.as_ref(),
            )?,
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
        let seen = sample.share(predicate) * population;
        if seen == 0.0 && order.is_by_key_alone() {
            // Matches too scarce for the sample may still fill a page long before a dear plan ends.
            let unseen = sample.weight() / 2.0;
            let (walk, expected) = budget(unseen);
            let short = walk.map(|rows| rows / UNSEEN_BUDGET_DIVISOR);
            return Ok((short.filter(|rows| *rows as f64 > limit * population / unseen), expected));
        }
        let (walk, expected) = budget(seen);
        let is_far = |rows: &usize| {
            best.after.is_empty() && lead_in(&sample, code, predicate, order) > *rows as f64 / 2.0
        };
        Ok((walk.filter(|rows| !is_far(rows)), expected))
    }

    /// As [`View::prospects`], for a walk that meets only the resources of some codes.
    fn budget_under(
        &self,
        measured: &Measured,
        best: &Best,
        code: TypeCode,
        predicate: &Predicate,
        plan: &Plan,
    ) -> Result<Option<usize>> {
        if predicate.parts().len() == 1 {
            return Ok(Some(usize::MAX));
        }
        let sample = self.sample(code)?;
        let passing = sample.share(predicate) / sample.share(measured.clause).max(f64::MIN_POSITIVE);
        let (rows, affordable) =
            ((best.limit * measured.codes.len()) as f64 / passing, plan.cost / LOOKUP_ROW_COST);
        Ok((rows < affordable).then_some((affordable * 2.0) as usize))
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
}
