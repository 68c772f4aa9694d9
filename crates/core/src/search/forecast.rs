//! What resolving clauses will find and cost, from samples alone. It steers a search, and never its result.

use std::sync::Arc;

use super::Predicate;
use super::plan::{BITMAP_ROW_COST, LOOKUP_ROW_COST, TERM_COST};
use super::resolve::Resolver;
use crate::definitions::TypeCode;
use crate::query::Clause;
use crate::query::clause::{Chain, Has};
use crate::{Result, interrupt};

/// What a clause is taken to let through when only running it could tell.
const UNKNOWN_SHARE: f64 = 0.1;
/// The microseconds to read a document and test its text.
const DOCUMENT_COST: f64 = 15.0;
/// The microseconds of the statements in one round of probing.
const ROUND_COST: f64 = 100.0;

#[derive(Clone, Copy)]
pub struct Forecast {
    pub rows: f64,
    /// In microseconds.
    pub cost: f64,
}

/// A clause as seen from the type that it filters. Costs are in microseconds.
#[derive(Clone, Copy)]
pub(super) struct Link {
    share: f64,
    /// Of resolving it for every resource, from the far end.
    far_cost: f64,
    /// Of resolving it for one resource, from the near end.
    step_cost: f64,
}

impl Link {
    const FREE: Self = Self { share: 1.0, far_cost: 0.0, step_cost: 0.0 };

    fn with(self, other: Self, share: f64) -> Self {
        Self { share, far_cost: self.far_cost + other.far_cost, step_cost: self.step_cost + other.step_cost }
    }

    fn near_cost(self, near: Forecast) -> f64 {
        near.cost + near.rows * self.step_cost
    }
}

impl Resolver<'_> {
    /// For the resources that `within` accepts and that meet every clause.
    pub fn forecast(&self, code: TypeCode, within: &Predicate, clauses: &[Clause]) -> Result<Forecast> {
        let clauses = Vec::from_iter(clauses.iter().flat_map(Clause::parts));
        let own = clauses.iter().filter_map(|clause| clause.as_local()).chain([within]);
        let near = self.data.estimate(code, &Predicate::all(own.cloned().collect()))?;
        if clauses.iter().all(|clause| clause.as_local().is_some()) {
            return Ok(near);
        }
        let link = self.links(code, clauses.into_iter().filter(|clause| clause.as_local().is_none()))?;
        let following = (self.population(code)? * link.share * BITMAP_ROW_COST).min(near.cost);
        Ok(Forecast {
            rows: near.rows * link.share,
            cost: link.near_cost(near).min(link.far_cost + following),
        })
    }

    /// Whether a link is cheaper to follow from the resources that `within` accepts than from its far end.
    pub(super) fn is_near_cheaper(&self, code: TypeCode, within: &Predicate, link: Link) -> Result<bool> {
        Ok(link.near_cost(self.data.estimate(code, within)?) < link.far_cost)
    }

    /// The rounds in which to try `links` on the first resources that `own` accepts.
    pub fn probing(&self, code: TypeCode, own: &Predicate, links: &[Clause]) -> Result<Probing> {
        let (link, near) = (self.links(code, links.iter())?, self.data.estimate(code, own)?);
        // Finding the first of them costs at most all of them, and about as much each when they are walked to.
        let walk = LOOKUP_ROW_COST * self.population(code)? / near.rows.max(1.0);
        Ok(Probing {
            budget: link.far_cost.min(link.near_cost(near)),
            share: link.share,
            tried: 0.0,
            walk,
            near_cost: near.cost,
            step_cost: link.step_cost + 2.0 * LOOKUP_ROW_COST,
        })
    }

    fn population(&self, code: TypeCode) -> Result<f64> {
        Ok(self.data.estimate(code, &Predicate::ALWAYS)?.rows.max(1.0))
    }

    fn links<'c>(&self, code: TypeCode, mut clauses: impl Iterator<Item = &'c Clause>) -> Result<Link> {
        clauses.try_fold(Link::FREE, |all, clause| {
            self.link(code, clause).map(|link| all.with(link, all.share * link.share))
        })
    }

    fn link(&self, code: TypeCode, clause: &Clause) -> Result<Link> {
        interrupt::check();
        Ok(match clause {
            Clause::Local(predicate) => Link {
                share: self.data.estimate(code, predicate)?.rows / self.population(code)?,
                ..Link::FREE
            },
            Clause::All(parts) => self.links(code, parts.iter())?,
            Clause::Any(parts) => parts.iter().try_fold(Link { share: 0.0, ..Link::FREE }, |any, part| {
                self.link(code, part).map(|link| any.with(link, (any.share + link.share).min(1.0)))
            })?,
            Clause::Not(inner) => {
                self.link(code, inner).map(|link| Link { share: 1.0 - link.share, ..link })?
            }
            Clause::Chain(chain) => self.chain_link(chain)?,
            Clause::Has(has) => self.has_link(code, has)?,
            Clause::Text(words) => {
                let documents = if self.data.has_index_for(words) { UNKNOWN_SHARE.powi(3) } else { 1.0 };
                let far_cost = self.population(code)? * documents * DOCUMENT_COST;
                Link { share: UNKNOWN_SHARE, far_cost, step_cost: DOCUMENT_COST }
            }
            Clause::List(_) | Clause::Terminology(..) | Clause::Hierarchy(_) => {
                Link { share: UNKNOWN_SHARE, ..Link::FREE }
            }
        })
    }

    /// The links of an untyped chain share their later parts, so each is worked out once.
    fn remembered<T>(&self, link: &Arc<T>, work_out: impl FnOnce() -> Result<Link>) -> Result<Link> {
        let address = Arc::as_ptr(link).addr();
        if let Some(known) = self.forecasts.borrow().get(&address) {
            return Ok(*known);
        }
        work_out().inspect(|link| _ = self.forecasts.borrow_mut().insert(address, *link))
    }

    pub(super) fn chain_link(&self, chain: &Arc<Chain>) -> Result<Link> {
        self.remembered(chain, || {
            let (mut rows, mut population, mut far_cost, mut further) = (0.0, 0.0, 0.0, 0.0_f64);
            for (target, clause) in &chain.targets {
                let far = self.forecast(*target, &Predicate::ALWAYS, std::slice::from_ref(clause))?;
                rows += far.rows;
                population += self.population(*target)?;
                far_cost += far.cost;
                if clause.as_local().is_none() {
                    further = further.max(self.link(*target, clause)?.step_cost + LOOKUP_ROW_COST);
                }
            }
            Ok(Link {
                share: (rows / population.max(1.0)).min(1.0),
                far_cost,
                step_cost: LOOKUP_ROW_COST + further,
            })
        })
    }

    pub(super) fn has_link(&self, code: TypeCode, has: &Arc<Has>) -> Result<Link> {
        let work_out = || {
            let far =
                self.forecast(has.source_type, &Predicate::ALWAYS, std::slice::from_ref(&has.condition))?;
            let population = self.population(code)?;
            // As if the referrers fell on the resources at random.
            let share = 1.0 - (-far.rows / population).exp();
            // The referrers of one resource lie scattered, and not all of their other clauses narrow the lookup.
            Ok(Link { share, far_cost: far.cost, step_cost: TERM_COST + 2.0 * far.cost / population })
        };
        self.remembered(has, work_out)
    }
}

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
        // The forecast counts for as much as one match.
        let share = (found as f64 + 1.0) / (self.tried + 1.0 / self.share.max(1e-9));
        let missing = limit.saturating_sub(found) as f64;
        let wanted = ((missing + missing.sqrt() + 1.0) / share).ceil();
        self.budget -= ROUND_COST + (wanted * self.walk).min(self.near_cost) + wanted * self.step_cost;
        self.tried += wanted;
        (self.budget > 0.0 && wanted <= most as f64).then_some(wanted as usize)
    }
}
