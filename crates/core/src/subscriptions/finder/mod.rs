//! The search index turned round: from the values of a resource to the criteria that may accept it.
//!
//! Each criterion is filed under clues of which every accepted resource shows one. One that goes by another
//! resource is filed under its link, in a finder of its own for the resources at the far end.

mod clues;
mod intervals;
mod link;

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use clues::Clue;
pub use clues::Shown;
use intervals::Intervals;
pub use link::Surroundings;
use link::{Link, Name};

use super::criteria::{Criteria, Evidence};
use crate::definitions::TypeCode;
use crate::index::entries::Cover;
use crate::index::hash::Place;
use crate::query::Clause;
use crate::search::{Predicate, bounds};
use crate::{Result, interrupt};

/// Chains without types multiply: a criterion is filed under at most this many types at the far ends.
const MAX_FAR_TYPES: usize = 256;
/// Values and types multiply too. What is left of a criterion past this many clues is tried on every resource.
const MAX_CLUES: usize = 100_000;

enum Need {
    Clue(Clue),
    /// For each type at the far end, the needs of which such a resource must meet one.
    Link(Link, Vec<(TypeCode, Vec<Need>)>),
}

#[derive(Default)]
pub struct Finder {
    buckets: HashMap<(TypeCode, Clue), BTreeSet<i64>>,
    places: HashMap<i64, Vec<(TypeCode, Clue)>>,
    /// The ranges among the clues, by lane.
    ranges: HashMap<i32, Intervals>,
    trigram_count: usize,
    links: HashMap<Name, (Link, Finder)>,
    /// All the numbers of each type.
    types: BTreeMap<TypeCode, BTreeSet<i64>>,
}

impl Finder {
    /// Without criteria, it is found for every resource of the type.
    pub fn insert(&mut self, number: i64, resource_type: TypeCode, criteria: Option<&Criteria>) {
        let needs = criteria.and_then(|criteria| {
            let clues_left = &Cell::new(MAX_CLUES);
            let chooser =
                Chooser { finder: self, resource_type, base_url: &criteria.base_url, width: 1, clues_left };
            let others = criteria.others.iter().map(|clause| chooser.clause(clause));
            chooser.least_crowded(std::iter::once(chooser.predicate(&criteria.local)).chain(others))
        });
        self.file(number, resource_type, needs.unwrap_or(vec![Need::Clue(Clue::Any)]));
    }

    fn file(&mut self, number: i64, resource_type: TypeCode, needs: Vec<Need>) {
        self.types.entry(resource_type).or_default().insert(number);
        for need in needs {
            match need {
                Need::Clue(clue) => {
                    if self.buckets.entry((resource_type, clue)).or_default().insert(number) {
                        self.places.entry(number).or_default().push((resource_type, clue));
                        self.trigram_count += usize::from(matches!(clue, Clue::Trigram(_)));
                    }
                    if let Clue::Range(lane, interval) = clue {
                        self.ranges.entry(lane).or_default().insert(interval);
                    }
                }
                Need::Link(link, far_ends) => {
                    let (_, far) = self.links.entry(link.name.clone()).or_insert((link, Self::default()));
                    far_ends.into_iter().for_each(|(code, needs)| far.file(number, code, needs));
                }
            }
        }
    }

    pub fn remove(&mut self, number: i64) {
        for place @ (_, clue) in self.places.remove(&number).unwrap_or_default() {
            self.trigram_count -= usize::from(matches!(clue, Clue::Trigram(_)));
            if self.buckets.get_mut(&place).is_some_and(|bucket| bucket.remove(&number) && bucket.is_empty())
            {
                self.buckets.remove(&place);
                if let Clue::Range(lane, interval) = clue {
                    self.ranges.entry(lane).and_modify(|intervals| intervals.remove(interval));
                }
            }
        }
        self.types.retain(|_, numbers| !numbers.remove(&number) || !numbers.is_empty());
        self.links.retain(|_, (_, far)| {
            far.remove(number);
            !far.types.is_empty()
        });
    }

    /// Every number whose criteria accept the version that a change is about, and perhaps more.
    pub fn candidates(&self, focus: &Shown, change: &dyn Evidence) -> Vec<i64> {
        let mut found = Vec::new();
        self.find_by_values(focus, &mut found);
        if self.links_from(focus).next().is_some() {
            let mut follow = |around: Surroundings| self.find_by_links(focus, around, &mut found);
            // Each criterion then meets the fault by itself, if it is concerned.
            if change.look_around(change.focus(), &mut follow).is_err() {
                found.extend(self.types.get(&focus.resource_type()).into_iter().flatten());
            }
        }
        found.sort_unstable();
        found.dedup();
        found
    }

    fn find_by_values(&self, resource: &Shown, found: &mut Vec<i64>) {
        let code = resource.resource_type();
        let mut look = |clue| found.extend(self.buckets.get(&(code, clue)).into_iter().flatten());
        [Clue::Any, Clue::Key(resource.values.key())].into_iter().for_each(&mut look);
        resource.terms().iter().for_each(|term| look(Clue::Term(*term)));
        if self.trigram_count > 0 {
            resource.trigrams().iter().for_each(|trigram| look(Clue::Trigram(*trigram)));
        }
        if !self.ranges.is_empty() {
            for (lane, point) in resource.points() {
                if let Some(intervals) = self.ranges.get(lane) {
                    intervals.holding(*point, &mut |interval| look(Clue::Range(*lane, interval)));
                }
            }
        }
    }

    fn links_from(&self, resource: &Shown) -> impl Iterator<Item = &(Link, Finder)> {
        let code = resource.resource_type();
        self.links.values().filter(move |(link, _)| link.name.start == code)
    }

    fn find_by_links(&self, resource: &Shown, around: Surroundings, found: &mut Vec<i64>) -> Result<()> {
        for (link, far) in self.links_from(resource) {
            let mut reached = BTreeSet::new();
            link.follow(resource, &mut far.types.keys().copied(), around, &mut |other| {
                interrupt::check();
                let mut numbers = Vec::new();
                far.find_by_values(other, &mut numbers);
                far.find_by_links(other, around, &mut numbers)?;
                reached.extend(numbers);
                Ok(())
            })?;
            found.extend(reached);
        }
        Ok(())
    }

    /// Roughly how many others would be found together with what has these needs.
    fn crowd(&self, resource_type: TypeCode, needs: &[Need]) -> usize {
        let crowd = |need: &Need| match need {
            Need::Clue(clue) => self.crowd_at(resource_type, *clue),
            Need::Link(link, far_ends) => {
                let empty = Self::default();
                let far = self.links.get(&link.name).map_or(&empty, |(_, far)| far);
                // Following it costs a query.
                1 + far_ends.iter().map(|(code, needs)| far.crowd(*code, needs)).max().unwrap_or(0)
            }
        };
        needs.iter().map(crowd).sum()
    }

    fn crowd_at(&self, resource_type: TypeCode, clue: Clue) -> usize {
        let sharing = self.buckets.get(&(resource_type, clue)).map_or(0, BTreeSet::len);
        match clue {
            // A range with an open end overlaps most others.
            Clue::Range(lane, (from, to)) if from == 0 || to >> 112 == 0xFFFF => {
                1 + sharing + self.ranges.get(&lane).map_or(0, Intervals::count)
            }
            _ => sharing,
        }
    }
}

/// Chooses the needs of a criterion. `None` stands for one that any resource may meet.
#[derive(Clone, Copy)]
struct Chooser<'a> {
    finder: &'a Finder,
    resource_type: TypeCode,
    base_url: &'a str,
    /// The product of the numbers of types that the links so far have led to.
    width: usize,
    clues_left: &'a Cell<usize>,
}

impl Chooser<'_> {
    /// Of conditions that must all hold, any one will do.
    fn least_crowded(self, choices: impl Iterator<Item = Option<Vec<Need>>>) -> Option<Vec<Need>> {
        choices.flatten().min_by_key(|needs| self.finder.crowd(self.resource_type, needs))
    }

    fn each_of(choices: impl Iterator<Item = Option<Vec<Need>>>) -> Option<Vec<Need>> {
        Some(choices.collect::<Option<Vec<_>>>()?.into_iter().flatten().collect())
    }

    fn cover(self, cover: Cover) -> Option<Vec<Need>> {
        let clues = clues::of_cover(cover, |clue| self.finder.crowd_at(self.resource_type, clue));
        self.clues_left.set(self.clues_left.get().checked_sub(clues.len())?);
        Some(clues.into_iter().map(Need::Clue).collect())
    }

    fn predicate(self, predicate: &Predicate) -> Option<Vec<Need>> {
        let mut cover = Cover::default();
        let place = |slot| Place::new(self.resource_type, slot);
        match predicate {
            Predicate::All(parts) => {
                let windows = bounds::windows(parts, self.resource_type, None).into_iter();
                return self.least_crowded(
                    windows
                        .map(|window| self.cover(window))
                        .chain(parts.iter().map(|part| self.predicate(part))),
                );
            }
            Predicate::Any(parts) => return Self::each_of(parts.iter().map(|part| self.predicate(part))),
            Predicate::Not(_) | Predicate::Embedded { .. } => return None,
            Predicate::Keys(keys) => cover.keys.extend(keys.iter()),
            Predicate::Values { sources, test, .. } => {
                sources.iter().for_each(|source| test.cover(place(source.slot), &mut cover))
            }
        }
        self.cover(cover)
    }

    fn clause(self, clause: &Clause) -> Option<Vec<Need>> {
        let (parameter, referrer, far_ends): (_, _, Vec<_>) = match clause {
            Clause::Local(predicate) => return self.predicate(predicate),
            Clause::All(parts) => return self.least_crowded(parts.iter().map(|part| self.clause(part))),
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
        self.clues_left.set(self.clues_left.get().checked_sub(far_ends.len())?);
        let (code, base_url) = (parameter.code().to_owned(), self.base_url.to_owned());
        let name = Name { start: self.resource_type, referrer, code, base_url };
        let empty = Finder::default();
        let finder = self.finder.links.get(&name).map_or(&empty, |(_, far)| far);
        let far_ends = far_ends.into_iter().map(|(resource_type, clause)| {
            let needs = Chooser { finder, resource_type, width, ..self }.clause(clause);
            (resource_type, needs.unwrap_or(vec![Need::Clue(Clue::Any)]))
        });
        let far_ends = far_ends.collect();
        Some(vec![Need::Link(Link { name, parameter: parameter.clone() }, far_ends)])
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
            Environment { registry, base_url: "", handling: Handling::Strict, now: 0, lookups: None };
        let code = registry.definitions.resource_type("Observation").unwrap();
        let ids = Vec::from_iter((0..2000).map(|id| id.to_string())).join(",");
        let clauses = CriteriaParser::new(environment).clauses(code, &format!("focus._id={ids}")).unwrap();
        let mut finder = Finder::default();
        finder.insert(1, code, Some(&Criteria::of(&clauses, environment)));
        let (link, far) = finder.links.values().next().unwrap();
        assert!(far.buckets.len() <= MAX_CLUES, "{} clues", far.buckets.len());
        for target in link.parameter.targets() {
            let is_filed = |clue| far.buckets.contains_key(&(target, clue));
            assert!(is_filed(Clue::Any) || is_filed(Clue::Key(crate::index::hash::key("7"))));
        }
    }
}
