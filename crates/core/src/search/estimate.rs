//! Estimates the rows and the cost of resolving clauses, from samples alone. An estimate chooses how a search runs,
//! and never changes its result. [`super::resolve`] explains the near and the far end of a chain.

use std::sync::Arc;

use super::plan::{BITMAP_ROW_COST, LOOKUP_ROW_COST, TERM_COST};
use super::resolve::Resolver;
use crate::definitions::TypeCode;
use crate::predicate::Predicate;
use crate::query::Clause;
use crate::query::clause::{Chain, Has};
use crate::{Result, interrupt};

/// The selectivity that is assumed for a clause that no sample can estimate.
const UNKNOWN_SHARE: f64 = 0.1;
/// The microseconds to read a document and test its text.
const DOCUMENT_COST: f64 = 15.0;
/// The microseconds of the statements in one round of probing.
const ROUND_COST: f64 = 100.0;

#[derive(Clone, Copy)]
pub struct Estimate {
    pub rows: f64,
    /// In microseconds.
    pub cost: f64,
}

/// The selectivity (`share`) and the costs of one clause on the type that it filters. Costs are in microseconds.
#[derive(Clone, Copy)]
pub(super) struct ClauseCost {
    share: f64,
    /// The cost of resolving the clause for all resources at once, from the far end.
    far_cost: f64,
    /// The cost of resolving the clause for one resource, from the near end.
    step_cost: f64,
}

impl ClauseCost {
    const FREE: Self = Self { share: 1.0, far_cost: 0.0, step_cost: 0.0 };

    fn with(self, other: Self, share: f64) -> Self {
        Self { share, far_cost: self.far_cost + other.far_cost, step_cost: self.step_cost + other.step_cost }
    }

    fn near_cost(self, near: Estimate) -> f64 {
        near.cost + near.rows * self.step_cost
    }
}

impl Resolver<'_> {
    /// Estimates the search for the resources that `within` accepts and that meet every clause.
    pub fn estimate(&self, code: TypeCode, within: &Predicate, clauses: &[Clause]) -> Result<Estimate> {
        let clauses = Vec::from_iter(clauses.iter().flat_map(Clause::parts));
        let own = clauses.iter().filter_map(|clause| clause.as_local()).chain([within]);
        let near = self.data.estimate(code, &Predicate::all(own.cloned().collect()))?;
        if clauses.iter().all(|clause| clause.as_local().is_some()) {
            return Ok(near);
        }
        let cost =
            self.cost_of_all(code, clauses.into_iter().filter(|clause| clause.as_local().is_none()))?;
        let following = (self.population(code)? * cost.share * BITMAP_ROW_COST).min(near.cost);
        Ok(Estimate {
            rows: near.rows * cost.share,
            cost: cost.near_cost(near).min(cost.far_cost + following),
        })
    }

    /// Whether a link is cheaper to follow from the resources that `within` accepts than from its far end.
    pub(super) fn is_near_cheaper(
        &self,
        code: TypeCode,
        within: &Predicate,
        cost: ClauseCost,
    ) -> Result<bool> {
        Ok(cost.near_cost(self.data.estimate(code, within)?) < cost.far_cost)
    }

    /// Plans how to fill a first page by testing `links` on the first resources that `own` accepts.
    pub fn probing(&self, code: TypeCode, own: &Predicate, links: &[Clause]) -> Result<Probing> {
        let (cost, near) = (self.cost_of_all(code, links.iter())?, self.data.estimate(code, own)?);
        // What an index walk costs for each resource that `own` accepts, counting the rows that it passes over.
        let walk = LOOKUP_ROW_COST * self.population(code)? / near.rows.max(1.0);
        Ok(Probing {
            budget: cost.far_cost.min(cost.near_cost(near)),
            share: cost.share,
            tried: 0.0,
            walk,
            near_cost: near.cost,
            step_cost: cost.step_cost + 2.0 * LOOKUP_ROW_COST,
        })
    }

    fn population(&self, code: TypeCode) -> Result<f64> {
        Ok(self.data.estimate(code, &Predicate::ALWAYS)?.rows.max(1.0))
    }

    fn cost_of_all<'c>(
        &self,
        code: TypeCode,
        mut clauses: impl Iterator<Item = &'c Clause>,
    ) -> Result<ClauseCost> {
        clauses.try_fold(ClauseCost::FREE, |all, clause| {
            self.cost_of(code, clause).map(|cost| all.with(cost, all.share * cost.share))
        })
    }

    fn cost_of(&self, code: TypeCode, clause: &Clause) -> Result<ClauseCost> {
        interrupt::check();
        Ok(match clause {
            Clause::Local(predicate) => ClauseCost {
                share: self.data.estimate(code, predicate)?.rows / self.population(code)?,
                ..ClauseCost::FREE
            },
            Clause::All(parts) => self.cost_of_all(code, parts.iter())?,
            Clause::Any(parts) => {
                parts.iter().try_fold(ClauseCost { share: 0.0, ..ClauseCost::FREE }, |any, part| {
                    self.cost_of(code, part).map(|cost| any.with(cost, (any.share + cost.share).min(1.0)))
                })?
            }
            Clause::Not(inner) => {
                self.cost_of(code, inner).map(|cost| ClauseCost { share: 1.0 - cost.share, ..cost })?
            }
            Clause::Chain(chain) => self.chain_cost(chain)?,
            Clause::Has(has) => self.has_cost(code, has)?,
            Clause::Text(words) => {
                let documents = if self.data.has_index_for(words) { UNKNOWN_SHARE.powi(3) } else { 1.0 };
                let far_cost = self.population(code)? * documents * DOCUMENT_COST;
                ClauseCost { share: UNKNOWN_SHARE, far_cost, step_cost: DOCUMENT_COST }
            }
            Clause::List(_) | Clause::Terminology(..) | Clause::Hierarchy(_) => {
                ClauseCost { share: UNKNOWN_SHARE, ..ClauseCost::FREE }
            }
        })
    }

    /// The branches of an untyped chain share their later steps, so the cost of each step is computed once.
    fn remembered<T>(
        &self,
        cost: &Arc<T>,
        work_out: impl FnOnce() -> Result<ClauseCost>,
    ) -> Result<ClauseCost> {
        let address = Arc::as_ptr(cost).addr();
        if let Some(known) = self.clause_costs.borrow().get(&address) {
            return Ok(*known);
        }
        work_out().inspect(|cost| _ = self.clause_costs.borrow_mut().insert(address, *cost))
    }

    pub(super) fn chain_cost(&self, chain: &Arc<Chain>) -> Result<ClauseCost> {
        self.remembered(chain, || {
            let (mut rows, mut population, mut far_cost, mut further) = (0.0, 0.0, 0.0, 0.0_f64);
            for (target, clause) in &chain.targets {
                let far = self.estimate(*target, &Predicate::ALWAYS, std::slice::from_ref(clause))?;
                rows += far.rows;
                population += self.population(*target)?;
                far_cost += far.cost;
                if clause.as_local().is_none() {
                    further = further.max(self.cost_of(*target, clause)?.step_cost + LOOKUP_ROW_COST);
                }
            }
            Ok(ClauseCost {
                share: (rows / population.max(1.0)).min(1.0),
                far_cost,
                step_cost: LOOKUP_ROW_COST + further,
            })
        })
    }

    pub(super) fn has_cost(&self, code: TypeCode, has: &Arc<Has>) -> Result<ClauseCost> {
        let work_out = || {
            let far =
                self.estimate(has.source_type, &Predicate::ALWAYS, std::slice::from_ref(&has.condition))?;
            let population = self.population(code)?;
            // Assumes that the referrers are spread over the resources at random.
            let share = 1.0 - (-far.rows / population).exp();
            // One resource's referrers are scattered over the table, and only some of their clauses narrow the
            // lookup.
            Ok(ClauseCost { share, far_cost: far.cost, step_cost: TERM_COST + 2.0 * far.cost / population })
        };
        self.remembered(has, work_out)
    }
}

/// Fills a first page in rounds, each of which tests the chains of a few more candidates. It gives up once that
/// has cost as much as resolving the chains for the whole type would.
pub struct Probing {
    budget: f64,
    share: f64,
    tried: f64,
    walk: f64,
    near_cost: f64,
    step_cost: f64,
}

impl Probing {
    /// How many resources to try next, given how many have matched so far, or `None` if it would not pay.
    pub fn next(&mut self, found: usize, limit: usize, most: usize) -> Option<usize> {
        // The share of matches so far, with the estimate weighing as much as one observed match.
        let share = (found as f64 + 1.0) / (self.tried + 1.0 / self.share.max(1e-9));
        let missing = limit.saturating_sub(found) as f64;
        let wanted = ((missing + missing.sqrt() + 1.0) / share).ceil();
        self.budget -= ROUND_COST + (wanted * self.walk).min(self.near_cost) + wanted * self.step_cost;
        self.tried += wanted;
        (self.budget > 0.0 && wanted <= most as f64).then_some(wanted as usize)
    }
}
