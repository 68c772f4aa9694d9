//! A reverse search index: from the values of a resource to the criteria that may accept it.
//!
//! Each criterion is filed under index keys, of which every resource that it accepts has at least one. So `code=X`
//! is filed under the GIN term of that code, and only a resource with the term is tested against it. A chained
//! criterion is filed in a nested index for the chain's step, which is searched with the step's targets.

mod chain_step;
mod index_keys;
mod intervals;

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet, HashMap};

pub use chain_step::StoreState;
use chain_step::{ChainStep, StepName};
use index_keys::IndexKey;
pub use index_keys::ResourceKeys;
use intervals::Intervals;

use super::criteria::{ChangeData, Criteria};
use crate::definitions::TypeCode;
use crate::packed::hash::SlotAddress;
use crate::packed::lookups::CandidateLookups;
use crate::predicate::Predicate;
use crate::query::Clause;
use crate::search::bounds;
use crate::{Result, interrupt};

/// The target types of an untyped chain multiply with each step. A criterion is filed under at most this many
/// types.
const MAX_FAR_TYPES: usize = 256;
/// A criterion is filed under at most this many keys. A part that would need more is tested on every resource.
const MAX_KEYS: usize = 100_000;

/// Something that a resource must have for a criterion to accept it.
enum Requirement {
    IndexKey(IndexKey),
    /// For each type that the step leads to, the requirements of which such a resource must meet one.
    ChainStep(ChainStep, Vec<(TypeCode, Vec<Requirement>)>),
}

#[derive(Default)]
pub struct ReverseIndex {
    buckets: HashMap<(TypeCode, IndexKey), BTreeSet<i64>>,
    keys_of: HashMap<i64, Vec<(TypeCode, IndexKey)>>,
    /// The keys that are ranges, by lane.
    ranges: HashMap<i32, Intervals>,
    trigram_count: usize,
    steps: HashMap<StepName, (ChainStep, ReverseIndex)>,
    /// The numbers of all the criteria on each type.
    types: BTreeMap<TypeCode, BTreeSet<i64>>,
}

impl ReverseIndex {
    /// Files criteria under the caller's `number`. Without criteria, the number is found for every resource of the
    /// type.
    pub fn insert(&mut self, number: i64, resource_type: TypeCode, criteria: Option<&Criteria>) {
        let requirements = criteria.and_then(|criteria| {
            let keys_left = &Cell::new(MAX_KEYS);
            let chooser =
                KeyChooser { index: self, resource_type, base_url: &criteria.base_url, width: 1, keys_left };
            let others = criteria.others.iter().map(|clause| chooser.clause(clause));
            chooser.most_selective(std::iter::once(chooser.predicate(&criteria.local)).chain(others))
        });
        self.file(number, resource_type, requirements.unwrap_or(vec![Requirement::IndexKey(IndexKey::Any)]));
    }

    fn file(&mut self, number: i64, resource_type: TypeCode, requirements: Vec<Requirement>) {
        self.types.entry(resource_type).or_default().insert(number);
        for requirement in requirements {
            match requirement {
                Requirement::IndexKey(index_key) => {
                    if self.buckets.entry((resource_type, index_key)).or_default().insert(number) {
                        self.keys_of.entry(number).or_default().push((resource_type, index_key));
                        self.trigram_count += usize::from(matches!(index_key, IndexKey::Trigram(_)));
                    }
                    if let IndexKey::Range(lane, interval) = index_key {
                        self.ranges.entry(lane).or_default().insert(interval);
                    }
                }
                Requirement::ChainStep(step, far_ends) => {
                    let (_, far) = self.steps.entry(step.name.clone()).or_insert((step, Self::default()));
                    far_ends
                        .into_iter()
                        .for_each(|(code, requirements)| far.file(number, code, requirements));
                }
            }
        }
    }

    pub fn remove(&mut self, number: i64) {
        for bucket_key @ (_, index_key) in self.keys_of.remove(&number).unwrap_or_default() {
            self.trigram_count -= usize::from(matches!(index_key, IndexKey::Trigram(_)));
            if self
                .buckets
                .get_mut(&bucket_key)
                .is_some_and(|bucket| bucket.remove(&number) && bucket.is_empty())
            {
                self.buckets.remove(&bucket_key);
                if let IndexKey::Range(lane, interval) = index_key {
                    self.ranges.entry(lane).and_modify(|intervals| intervals.remove(interval));
                }
            }
        }
        self.types.retain(|_, numbers| !numbers.remove(&number) || !numbers.is_empty());
        self.steps.retain(|_, (_, far)| {
            far.remove(number);
            !far.types.is_empty()
        });
    }

    /// Every number whose criteria accept the version that a change is about, and perhaps more.
    pub fn candidates(&self, focus: &ResourceKeys, change: &dyn ChangeData) -> Vec<i64> {
        let mut found = Vec::new();
        self.find_by_values(focus, &mut found);
        if self.steps_from(focus).next().is_some() {
            let mut follow = |store: StoreState| self.find_by_steps(focus, store, &mut found);
            // If reading the store fails, test every criterion, so that only those that need the store report the
            // error.
            if change.read_store(change.focus(), &mut follow).is_err() {
                found.extend(self.types.get(&focus.resource_type()).into_iter().flatten());
            }
        }
        found.sort_unstable();
        found.dedup();
        found
    }

    fn find_by_values(&self, resource: &ResourceKeys, found: &mut Vec<i64>) {
        let code = resource.resource_type();
        let mut look = |index_key| found.extend(self.buckets.get(&(code, index_key)).into_iter().flatten());
        [IndexKey::Any, IndexKey::Key(resource.values.key())].into_iter().for_each(&mut look);
        resource.terms().iter().for_each(|term| look(IndexKey::Term(*term)));
        if self.trigram_count > 0 {
            resource.trigrams().iter().for_each(|trigram| look(IndexKey::Trigram(*trigram)));
        }
        if !self.ranges.is_empty() {
            for (lane, point) in resource.points() {
                if let Some(intervals) = self.ranges.get(lane) {
                    intervals.holding(*point, &mut |interval| look(IndexKey::Range(*lane, interval)));
                }
            }
        }
    }

    fn steps_from(&self, resource: &ResourceKeys) -> impl Iterator<Item = &(ChainStep, ReverseIndex)> {
        let code = resource.resource_type();
        self.steps.values().filter(move |(step, _)| step.name.start == code)
    }

    fn find_by_steps(&self, resource: &ResourceKeys, store: StoreState, found: &mut Vec<i64>) -> Result<()> {
        for (step, far) in self.steps_from(resource) {
            let mut reached = BTreeSet::new();
            step.follow(resource, &mut far.types.keys().copied(), store, &mut |other| {
                interrupt::check();
                let mut numbers = Vec::new();
                far.find_by_values(other, &mut numbers);
                far.find_by_steps(other, store, &mut numbers)?;
                reached.extend(numbers);
                Ok(())
            })?;
            found.extend(reached);
        }
        Ok(())
    }

    /// Roughly how many other criteria are filed under the same keys as these requirements.
    fn collisions(&self, resource_type: TypeCode, requirements: &[Requirement]) -> usize {
        let collisions = |requirement: &Requirement| match requirement {
            Requirement::IndexKey(index_key) => self.collisions_at(resource_type, *index_key),
            Requirement::ChainStep(step, far_ends) => {
                let empty = Self::default();
                let far = self.steps.get(&step.name).map_or(&empty, |(_, far)| far);
                // Following a step costs a query.
                1 + far_ends
                    .iter()
                    .map(|(code, requirements)| far.collisions(*code, requirements))
                    .max()
                    .unwrap_or(0)
            }
        };
        requirements.iter().map(collisions).sum()
    }

    fn collisions_at(&self, resource_type: TypeCode, index_key: IndexKey) -> usize {
        let sharing = self.buckets.get(&(resource_type, index_key)).map_or(0, BTreeSet::len);
        match index_key {
            // A range with an open end overlaps most others.
            IndexKey::Range(lane, (from, to)) if from == 0 || to >> 112 == 0xFFFF => {
                1 + sharing + self.ranges.get(&lane).map_or(0, Intervals::count)
            }
            _ => sharing,
        }
    }
}

/// Chooses the requirements under which a criterion is filed. `None` means that any resource may match.
#[derive(Clone, Copy)]
struct KeyChooser<'a> {
    index: &'a ReverseIndex,
    resource_type: TypeCode,
    base_url: &'a str,
    /// The product of the numbers of target types of the steps so far.
    width: usize,
    keys_left: &'a Cell<usize>,
}

impl KeyChooser<'_> {
    /// Of conditions that must all hold, any one is enough to file under. This takes the one shared with the fewest
    /// others.
    fn most_selective(
        self,
        choices: impl Iterator<Item = Option<Vec<Requirement>>>,
    ) -> Option<Vec<Requirement>> {
        choices.flatten().min_by_key(|requirements| self.index.collisions(self.resource_type, requirements))
    }

    fn each_of(choices: impl Iterator<Item = Option<Vec<Requirement>>>) -> Option<Vec<Requirement>> {
        Some(choices.collect::<Option<Vec<_>>>()?.into_iter().flatten().collect())
    }

    fn lookups(self, lookups: CandidateLookups) -> Option<Vec<Requirement>> {
        let index_keys = index_keys::of_lookups(lookups, |index_key| {
            self.index.collisions_at(self.resource_type, index_key)
        });
        self.keys_left.set(self.keys_left.get().checked_sub(index_keys.len())?);
        Some(index_keys.into_iter().map(Requirement::IndexKey).collect())
    }

    fn predicate(self, predicate: &Predicate) -> Option<Vec<Requirement>> {
        let mut lookups = CandidateLookups::default();
        let address = |slot| SlotAddress::new(self.resource_type, slot);
        match predicate {
            Predicate::All(parts) => {
                let windows = bounds::windows(parts, self.resource_type, None).into_iter();
                return self.most_selective(
                    windows
                        .map(|window| self.lookups(window))
                        .chain(parts.iter().map(|part| self.predicate(part))),
                );
            }
            Predicate::Any(parts) => return Self::each_of(parts.iter().map(|part| self.predicate(part))),
            Predicate::Not(_) | Predicate::Embedded { .. } => return None,
            Predicate::Keys(keys) => lookups.keys.extend(keys.iter()),
            Predicate::Values { sources, test, .. } => {
                sources.iter().for_each(|source| test.add_lookups(address(source.slot), &mut lookups))
            }
        }
        self.lookups(lookups)
    }

    fn clause(self, clause: &Clause) -> Option<Vec<Requirement>> {
        let (parameter, referrer, far_ends): (_, _, Vec<_>) = match clause {
            Clause::Local(predicate) => return self.predicate(predicate),
            Clause::All(parts) => return self.most_selective(parts.iter().map(|part| self.clause(part))),
            Clause::Any(parts) => return Self::each_of(parts.iter().map(|part| self.clause(part))),
            Clause::Chain(chain) => {
                (&chain.parameter, None, chain.targets.iter().map(|(code, clause)| (*code, clause)).collect())
            }
            Clause::Has(has) => {
                (&has.parameter, Some(has.source_type), vec![(has.source_type, &has.condition)])
            }
            _ => return None,
        };
        let width = Some(self.width * far_ends.len()).filter(|width| *width <= MAX_FAR_TYPES)?;
        self.keys_left.set(self.keys_left.get().checked_sub(far_ends.len())?);
        let (code, base_url) = (parameter.code().to_owned(), self.base_url.to_owned());
        let name = StepName { start: self.resource_type, referrer, code, base_url };
        let empty = ReverseIndex::default();
        let index = self.index.steps.get(&name).map_or(&empty, |(_, far)| far);
        let far_ends = far_ends.into_iter().map(|(resource_type, clause)| {
            let requirements = KeyChooser { index, resource_type, width, ..self }.clause(clause);
            (resource_type, requirements.unwrap_or(vec![Requirement::IndexKey(IndexKey::Any)]))
        });
        let far_ends = far_ends.collect();
        Some(vec![Requirement::ChainStep(ChainStep { name, parameter: parameter.clone() }, far_ends)])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::query::{Environment, Handling};
    use crate::registry::Registry;
    use crate::subscriptions::criteria::CriteriaParser;

    #[test]
    fn values_times_far_types_are_bounded_and_no_type_is_lost() {
        let registry = &Registry::new("R4", "UTC").unwrap();
        let environment =
            Environment { registry, base_url: "", handling: Handling::Strict, now: 0, usage: None };
        let code = registry.definitions.resource_type("Observation").unwrap();
        let ids = Vec::from_iter((0..2000).map(|id| id.to_string())).join(",");
        let clauses = CriteriaParser::new(environment).clauses(code, &format!("focus._id={ids}")).unwrap();
        let mut index = ReverseIndex::default();
        index.insert(1, code, Some(&Criteria::of(&clauses, environment)));
        let (step, far) = index.steps.values().next().unwrap();
        assert!(far.buckets.len() <= MAX_KEYS, "{} keys", far.buckets.len());
        for target in step.parameter.targets() {
            let is_filed = |index_key| far.buckets.contains_key(&(target, index_key));
            assert!(is_filed(IndexKey::Any) || is_filed(IndexKey::Key(crate::packed::hash::key("7"))));
        }
    }
}
