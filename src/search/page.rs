//! Finds one page: the first matches in a given order.
//!
//! Any plan can find them, by reading all its candidates and keeping the top N. When matches are common, it is quicker
//! to walk an index in the order of the result and stop early. A walk has a budget of rows, since matches may be scarce
//! just where it starts. If the budget runs out, the plan is run after all.

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::predicate::Predicate;
use fhir_core::search::plan::{LOOKUP_ROW_COST, Lookup, Plan};
use fhir_core::search::sort::Order;

use super::by_value::{SortCodes, Walker, rows_before_first_match};
use super::key_buckets::ExpectedRows;
use super::reader::SnapshotReader;
use super::top_n::TopN;
use crate::pg::datum;
use crate::pg::sql::Flow;

/// The microseconds for a row of a walk by key, which needs no descent of the index.
const KEY_WALK_COST: f64 = 0.8;
/// If the sample has no match, a walk gets a smaller budget, so that it adds at most a quarter to the plan's cost.
const UNSEEN_BUDGET_DIVISOR: usize = 8;

impl SnapshotReader<'_> {
    /// Offers enough of one type's matches to `top`, without regard to policies.
    pub(super) fn fill_from_indexes(
        &self,
        top: &mut TopN,
        code: TypeCode,
        predicate: &Predicate,
        order: &Order,
    ) -> Result<()> {
        let plan = self.plan(code, predicate)?;
        let sort_codes = SortCodes::of(&self.store.registry, code, predicate, order)?;
        let (budget, expected) = match &sort_codes {
            Some(sort_codes) => (
                self.walk_budget_under_codes(sort_codes, top, code, predicate, &plan)?,
                ExpectedRows::of(&plan, plan.rows),
            ),
            None => self.walk_budget(top, code, predicate, &plan, order)?,
        };
        let is_filled =
            match (budget, order.leading()) {
                (Some(budget), _) if order.is_by_key_alone() => {
                    self.walk_by_key(top, code, predicate, order, budget)?
                }
                (Some(budget), Some(leading)) => Walker { reader: self, code, predicate, order, budget }
                    .fill(top, &leading, sort_codes.as_ref())?,
                _ => false,
            };
        if !is_filled {
            let mut lookups = plan.lookups.iter();
            self.store.as_owner(|| {
                lookups.try_for_each(|lookup| self.offer_from(top, code, predicate, order, lookup, expected))
            })?;
        }
        self.scan_past(code, predicate, &mut |row| {
            top.offer(row, order);
            Ok(())
        })
    }

    /// Offers the matches that one lookup finds. If the result is in key order, stops once the page is full.
    fn offer_from(
        &self,
        top: &mut TopN,
        code: TypeCode,
        predicate: &Predicate,
        order: &Order,
        lookup: &Lookup,
        expected: ExpectedRows,
    ) -> Result<()> {
        let first = top.first_key(code);
        let offer = |top: &mut TopN, found: datum::Row, may_stop: bool| {
            let Some(row) = self.matching(found, false, code, predicate)? else { return Ok(Flow::Continue) };
            Ok(if !top.offer(row, order) && may_stop { Flow::Stop } else { Flow::Continue })
        };
        let is_done = match lookup {
            _ if !order.is_by_key_alone() => false,
            Lookup::Terms { any, all } => {
                self.offer_by_buckets(top, code, [any, all], expected, &mut |top, found| {
                    offer(top, found, false).map(drop)
                })?
            }
            _ => self.look_up_in_key_order(code, lookup, first, &mut |found| offer(top, found, true))?,
        };
        if is_done { Ok(()) } else { self.look_up(code, lookup, &mut |found| offer(top, found, false)) }
    }

    /// Returns how many rows a walk may read, if a walk is expected to beat the plan, and the plan's estimated result.
    fn walk_budget(
        &self,
        top: &TopN,
        code: TypeCode,
        predicate: &Predicate,
        plan: &Plan,
        order: &Order,
    ) -> Result<(Option<usize>, ExpectedRows)> {
        let limit = top.limit as f64;
        if predicate.is_always() || plan.cost <= limit * LOOKUP_ROW_COST {
            return Ok((predicate.is_always().then_some(usize::MAX), ExpectedRows::of(plan, plan.rows)));
        }
        let sample = self.sample(code)?;
        let population = sample.population().max(1.0);
        let budget = |matches: f64| {
            let expected = ExpectedRows::of(plan, matches.max(sample.weight() / 2.0).min(plan.rows));
            let affordable = if order.is_by_key_alone() {
                let saving = expected.saving_for_page(top.limit);
                (plan.cost_in_key_order(top.limit, (matches / plan.rows).min(1.0)) - saving) / KEY_WALK_COST
            } else {
                plan.cost / LOOKUP_ROW_COST
            };
            ((limit * population / matches < affordable).then_some((affordable * 2.0) as usize), expected)
        };
        // The plan's row estimate is an upper bound on the matches, and is cheaper than testing the sample.
        let hoped = budget(plan.rows);
        if hoped.0.is_none() && (!order.is_by_key_alone() || plan.rows < sample.weight()) {
            return Ok(hoped);
        }
        let seen = sample.share(predicate) * population;
        if seen == 0.0 && order.is_by_key_alone() {
            // Matches too rare to be in the sample may still fill a page long before a costly plan ends.
            let unseen = sample.weight() / 2.0;
            let (walk, expected) = budget(unseen);
            let short = walk.map(|rows| rows / UNSEEN_BUDGET_DIVISOR);
            return Ok((short.filter(|rows| *rows as f64 > limit * population / unseen), expected));
        }
        let (walk, expected) = budget(seen);
        let is_far = |rows: &usize| {
            top.after.is_empty()
                && rows_before_first_match(&sample, code, predicate, order) > *rows as f64 / 2.0
        };
        Ok((walk.filter(|rows| !is_far(rows)), expected))
    }

    /// As [`SnapshotReader::walk_budget`], for a walk that reads only the entries under the [`SortCodes`].
    fn walk_budget_under_codes(
        &self,
        sort_codes: &SortCodes,
        top: &TopN,
        code: TypeCode,
        predicate: &Predicate,
        plan: &Plan,
    ) -> Result<Option<usize>> {
        if predicate.parts().len() == 1 {
            return Ok(Some(usize::MAX));
        }
        let sample = self.sample(code)?;
        let passing = sample.share(predicate) / sample.share(sort_codes.clause).max(f64::MIN_POSITIVE);
        let (rows, affordable) =
            ((top.limit * sort_codes.codes.len()) as f64 / passing, plan.cost / LOOKUP_ROW_COST);
        Ok((rows < affordable).then_some((affordable * 2.0) as usize))
    }

    fn walk_by_key(
        &self,
        top: &mut TopN,
        code: TypeCode,
        predicate: &Predicate,
        order: &Order,
        mut budget: usize,
    ) -> Result<bool> {
        self.walk_keys(code, top.first_key(code), &mut |found| {
            if let Some(row) = self.matching(found, false, code, predicate)? {
                top.offer(row, order);
            }
            budget -= 1;
            Ok(if top.is_full() || budget == 0 { Flow::Stop } else { Flow::Continue })
        })?;
        Ok(top.is_full() || budget > 0)
    }
}
