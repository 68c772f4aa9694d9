//! Choosing the index lookups that drive a search.
//!
//! Keys are hashes, so the first rows of a type in key order are a fair sample of it, and the last key
//! among them tells how many rows there are. The choice rests on that, and so needs no `ANALYZE`.

use std::collections::{HashMap, HashSet};

use super::bounds::windows;
use crate::definitions::TypeCode;
use crate::index::{entries, outline};
use crate::packed::hash::{Key, SlotAddress, Term, TermKind};
use crate::packed::lookups::{self, CandidateLookups, Range, TERMS_PER_LOOKUP};
use crate::packed::{Packed, Slot};
use crate::params;
use crate::predicate::Predicate;

pub const SAMPLE_SIZE: usize = 256;

// Rough microseconds, with everything in memory.
pub const TERM_COST: f64 = 5.0;
pub const POSTING_COST: f64 = 0.01;
pub const BITMAP_ROW_COST: f64 = 0.6;
const RANGE_COST: f64 = 15.0;
const OUTLINE_COST: f64 = 10.0;
const SCAN_ROW_COST: f64 = 0.4;
pub const LOOKUP_ROW_COST: f64 = 2.0;
const KEY_SORT_COST: f64 = 0.25;
/// Added to the cost of a full scan, since a type that looks small may have grown after its sample was taken.
const FULL_SCAN_PENALTY: f64 = 500.0;
/// What a term is taken to find when the sample does not hold it.
const RARE_TERM_ROWS: f64 = 50.0;
/// Many terms make GIN slower for each row, so the finer terms are used only if they find at most this share of the
/// rows.
const MAX_FINER_SHARE: f64 = 0.3;

#[derive(Default)]
pub struct Sample {
    rows: Vec<Vec<u8>>,
    population: f64,
    outlines: usize,
    terms: HashMap<Term, u16>,
    entries: Vec<(i32, Vec<u8>)>,
}

impl Sample {
    /// From the first [`SAMPLE_SIZE`] resources of a type in key order, or all of a smaller type.
    pub fn new(rows: Vec<Vec<u8>>) -> Self {
        let mut sample = Self { population: rows.len() as f64, ..Self::default() };
        if let Some(last) = rows.last().filter(|_| rows.len() >= SAMPLE_SIZE) {
            let share = (Packed::new(last).key() as f64 - i64::MIN as f64 + 1.0) / 2_f64.powi(64);
            sample.population /= share.clamp(1e-12, 1.0);
        }
        for packed in rows.iter().map(|row| Packed::new(row)) {
            entries::terms(packed).into_iter().for_each(|term| *sample.terms.entry(term).or_default() += 1);
            let lane = SlotAddress::new(packed.resource_type, Slot::LAST_UPDATED).lane();
            let updated =
                packed.values(Slot::LAST_UPDATED).filter_map(params::points).map(|[first, _]| (lane, first));
            sample
                .entries
                .extend(entries::ordered(packed).into_iter().chain(updated).map(|(l, v)| (l, v.to_vec())));
        }
        sample.entries.sort_unstable();
        sample.outlines = rows.iter().map(|row| outline::of(Packed::new(row))).collect::<HashSet<_>>().len();
        Self { rows, ..sample }
    }

    pub fn rows(&self) -> impl ExactSizeIterator<Item = Packed<'_>> {
        self.rows.iter().map(|row| Packed::new(row))
    }

    pub fn population(&self) -> f64 {
        self.population
    }

    /// How many resources one sampled row stands for.
    pub fn weight(&self) -> f64 {
        self.population / self.rows.len().max(1) as f64
    }

    /// The share of the type that a predicate accepts; zero when no sampled row passes.
    pub fn share(&self, predicate: &Predicate) -> f64 {
        if predicate.is_always() {
            return 1.0;
        }
        let accepted = self.rows().filter(|row| predicate.accepts(*row)).count();
        accepted as f64 / self.rows.len().max(1) as f64
    }

    /// How many sampled rows have a term.
    pub(super) fn count_of(&self, term: Term) -> u16 {
        self.terms.get(&term).copied().unwrap_or(0)
    }

    pub fn term_rows(&self, terms: &[Term]) -> f64 {
        let seen: f64 =
            terms.iter().filter_map(|term| self.terms.get(term)).map(|count| f64::from(*count)).sum();
        (seen * self.weight()).max((RARE_TERM_ROWS * terms.len() as f64).min(self.weight() / 2.0))
    }

    fn range_rows(&self, range: &Range) -> f64 {
        let lane = range.address.lane();
        let first = self.entries.partition_point(|(l, value)| (*l, value) < (lane, &range.from));
        let end = self.entries.partition_point(|(l, value)| (*l, value) <= (lane, &range.to));
        (end.saturating_sub(first) as f64).max(0.5) * self.weight()
    }
}

/// One way to fetch candidates, which takes one SQL statement.
#[derive(Debug, PartialEq, Eq)]
pub enum Lookup {
    Keys(Vec<Key>),
    /// Resources with one of `any` and all of `all`.
    Terms {
        any: Vec<Term>,
        all: Vec<Term>,
    },
    Range(Range),
    /// Resources with all of these in the optional index for `:contains`.
    Trigrams(Vec<Term>),
    /// Resources that have no value in any of these slots.
    Lacking(Vec<Slot>),
    WholeType,
}

pub struct Plan {
    pub lookups: Vec<Lookup>,
    /// The candidates expected, and the microseconds to read them.
    pub rows: f64,
    pub cost: f64,
    /// The candidates whose keys are known before they are read.
    keyed_rows: f64,
}

impl Plan {
    pub fn rows_by_term(&self) -> f64 {
        (self.rows - self.keyed_rows).max(0.0)
    }

    /// The microseconds to find the `limit` matches with the least keys, when this share of the candidates match.
    pub fn cost_in_key_order(&self, limit: usize, share: f64) -> f64 {
        let unread = (self.keyed_rows - limit as f64 / share).max(0.0);
        self.cost - unread * (LOOKUP_ROW_COST - KEY_SORT_COST)
    }

    /// The plan for a few known keys, which needs no sample.
    pub fn obvious(predicate: &Predicate) -> Option<Self> {
        const FEW_KEYS: usize = 100;
        let mut keys = predicate.parts().iter().find_map(|part| match part {
            Predicate::Keys(keys) if keys.len() <= FEW_KEYS => Some(Vec::from_iter(keys.iter().copied())),
            _ => None,
        })?;
        keys.sort_unstable();
        let rows = keys.len() as f64;
        Some(Self { lookups: vec![Lookup::Keys(keys)], rows, cost: rows * LOOKUP_ROW_COST, keyed_rows: rows })
    }

    pub fn can_repeat_rows(&self) -> bool {
        self.lookups.len() > 1 || matches!(self.lookups[..], [Lookup::Range(_)])
    }
}

pub struct Planner<'a> {
    pub resource_type: TypeCode,
    pub sample: &'a Sample,
    pub indexes: Indexes,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Indexes {
    Standard,
    WithTrigrams,
    /// The history has no ordered entries, and no index of outlines.
    TermsOnly,
}

struct AccessPath {
    needed: CandidateLookups,
    rows: f64,
    cost: f64,
    keyed_rows: f64,
}

impl Planner<'_> {
    pub fn plan(&self, predicate: &Predicate) -> Plan {
        let by_absence = predicate.parts().iter().filter_map(|part| self.by_absence(part));
        by_absence
            .fold(self.by_values(predicate), |best, other| if other.cost < best.cost { other } else { best })
    }

    /// The plan for a clause with `:missing=true`.
    fn by_absence(&self, clause: &Predicate) -> Option<Plan> {
        let Predicate::Not(inner) = clause else { return None };
        let Predicate::Values { sources, test, .. } = &**inner else { return None };
        let is_of_whole_slots =
            test.accepts_everything() && sources.iter().all(|source| source.target.is_none());
        (is_of_whole_slots && self.indexes != Indexes::TermsOnly).then(|| {
            let rows = (self.sample.share(clause) * self.sample.population).max(self.sample.weight() / 2.0);
            let cost = RANGE_COST + self.sample.outlines as f64 * OUTLINE_COST + rows * BITMAP_ROW_COST;
            let lookups = vec![Lookup::Lacking(sources.iter().map(|source| source.slot).collect())];
            Plan { lookups, rows, cost, keyed_rows: 0.0 }
        })
    }

    fn by_values(&self, predicate: &Predicate) -> Plan {
        let population = self.sample.population;
        let whole = Plan {
            lookups: vec![Lookup::WholeType],
            rows: population,
            cost: population * SCAN_ROW_COST,
            keyed_rows: 0.0,
        };
        let mut access_paths = self.access_paths(predicate);
        access_paths.sort_by(|a, b| a.cost.total_cmp(&b.cost));
        let mut access_paths = access_paths.into_iter();
        let Some(AccessPath { needed, mut rows, mut cost, keyed_rows }) = access_paths.next() else {
            return whole;
        };
        if cost > whole.cost + FULL_SCAN_PENALTY {
            return whole;
        }
        let mut all = Vec::new();
        if needed.is_only_terms() && needed.terms.len() <= TERMS_PER_LOOKUP {
            // A term that the sample lacks may still have nearly as many rows as one sampled row stands for.
            let mut at_stake = rows.max(self.sample.weight() / 2.0);
            // Another clause's term is worth intersecting when its postings cost less than the rows it saves.
            for other in
                access_paths.filter(|other| other.needed.is_only_terms() && other.needed.terms.len() == 1)
            {
                let (kept, postings) =
                    ((other.rows / population.max(1.0)).min(1.0), other.rows * POSTING_COST);
                if at_stake * (1.0 - kept) * BITMAP_ROW_COST > postings {
                    all.extend(other.needed.terms);
                    cost -= (rows * (1.0 - kept) * BITMAP_ROW_COST - postings).max(0.0);
                    (rows, at_stake) = (rows * kept, at_stake * kept);
                }
            }
        }
        let mut lookups = Vec::from_iter((!needed.keys.is_empty()).then_some(Lookup::Keys(needed.keys)));
        lookups.extend(
            needed
                .terms
                .chunks(TERMS_PER_LOOKUP)
                .map(|any| Lookup::Terms { any: any.to_vec(), all: all.clone() }),
        );
        lookups.extend(needed.ranges.into_iter().map(Lookup::Range));
        lookups.extend(
            needed
                .fragments
                .iter()
                .map(|(address, text)| Lookup::Trigrams(lookups::trigrams_of(*address, text))),
        );
        Plan { lookups, rows, cost, keyed_rows }
    }

    /// The ways to find the predicate's candidates. Each of them alone finds every match.
    fn access_paths(&self, predicate: &Predicate) -> Vec<AccessPath> {
        let mut needed = CandidateLookups::default();
        let address = |slot| SlotAddress::new(self.resource_type, slot);
        match predicate {
            Predicate::Not(_) => return Vec::new(),
            Predicate::All(parts) => {
                let mut found: Vec<_> = parts.iter().flat_map(|part| self.access_paths(part)).collect();
                found.extend(
                    windows(parts, self.resource_type, Some(self.sample))
                        .into_iter()
                        .filter_map(|window| self.costed(window)),
                );
                return found;
            }
            Predicate::Any(parts) => {
                for part in parts {
                    match self.access_paths(part).into_iter().min_by(|a, b| a.cost.total_cmp(&b.cost)) {
                        Some(best) => needed.absorb(best.needed),
                        None => return Vec::new(),
                    }
                }
            }
            Predicate::Keys(keys) => needed.keys.extend(keys.iter()),
            Predicate::Values { sources, test, .. } => {
                sources.iter().for_each(|s| test.add_lookups(address(s.slot), &mut needed));
                let finer: Option<Vec<_>> =
                    sources.iter().map(|s| test.finer_terms(address(s.slot))).collect();
                let finer = finer.and_then(|lists| {
                    self.costed(CandidateLookups { terms: lists.concat(), ..CandidateLookups::default() })
                });
                let plain = self.costed(needed);
                let most = plain.as_ref().map_or(f64::MAX, |plain| plain.rows * MAX_FINER_SHARE);
                return plain.into_iter().chain(finer.filter(|finer| finer.rows <= most)).collect();
            }
            Predicate::Embedded { sources, .. } => {
                needed
                    .terms
                    .extend(sources.iter().map(|source| address(source.slot).term(TermKind::Embedded, &[])));
            }
        }
        Vec::from_iter(self.costed(needed))
    }

    fn costed(&self, mut needed: CandidateLookups) -> Option<AccessPath> {
        if self.indexes != Indexes::WithTrigrams {
            std::mem::take(&mut needed.fragments)
                .into_iter()
                .for_each(|(address, _)| needed.whole_lane(address));
        }
        if self.indexes == Indexes::TermsOnly && !needed.ranges.is_empty() {
            return None;
        }
        for list in [&mut needed.keys, &mut needed.terms] {
            list.sort_unstable();
            list.dedup();
        }
        needed
            .ranges
            .sort_by(|a, b| (a.address.lane(), &a.from, &a.to).cmp(&(b.address.lane(), &b.from, &b.to)));
        needed.ranges.dedup();
        let by_term =
            self.sample.term_rows(&needed.terms) + needed.fragments.len() as f64 * self.sample.weight();
        let by_key = needed.keys.len() as f64
            + needed.ranges.iter().map(|range| self.sample.range_rows(range)).sum::<f64>();
        let starts = needed.terms.len() as f64 * TERM_COST
            + (needed.ranges.len() + needed.fragments.len()) as f64 * RANGE_COST;
        Some(AccessPath {
            needed,
            rows: by_term + by_key,
            keyed_rows: by_key,
            cost: starts + by_term * BITMAP_ROW_COST + by_key * LOOKUP_ROW_COST,
        })
    }
}
