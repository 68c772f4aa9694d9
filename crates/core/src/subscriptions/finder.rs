//! The search index turned round: from the values of a resource to the predicates that may accept it.

use std::collections::{BTreeSet, HashMap};

use crate::definitions::TypeCode;
use crate::index::entries::Cover;
use crate::index::hash::{Key, Place, Term};
use crate::search::Predicate;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Clue {
    Term(Term),
    Key(Key),
    /// For predicates that ask for no exact value.
    Any,
}

#[derive(Default)]
pub struct Finder {
    buckets: HashMap<(TypeCode, Clue), BTreeSet<i64>>,
    places: HashMap<i64, Vec<(TypeCode, Clue)>>,
}

impl Finder {
    pub fn insert(&mut self, number: i64, resource_type: TypeCode, predicate: &Predicate) {
        for clue in self.clues(resource_type, predicate).unwrap_or(vec![Clue::Any]) {
            self.buckets.entry((resource_type, clue)).or_default().insert(number);
            self.places.entry(number).or_default().push((resource_type, clue));
        }
    }

    pub fn remove(&mut self, number: i64) {
        for place in self.places.remove(&number).unwrap_or_default() {
            if self.buckets.get_mut(&place).is_some_and(|bucket| bucket.remove(&number) && bucket.is_empty())
            {
                self.buckets.remove(&place);
            }
        }
    }

    /// Every number whose predicate accepts a resource with this key and these terms, and perhaps more.
    pub fn candidates(&self, resource_type: TypeCode, key: Key, terms: &[Term]) -> Vec<i64> {
        let clues = [Clue::Any, Clue::Key(key)].into_iter().chain(terms.iter().copied().map(Clue::Term));
        let mut found: Vec<i64> =
            clues.filter_map(|clue| self.buckets.get(&(resource_type, clue))).flatten().copied().collect();
        found.sort_unstable();
        found.dedup();
        found
    }

    /// Every accepted resource has one of these. Of several conditions, the least shared one is taken.
    fn clues(&self, resource_type: TypeCode, predicate: &Predicate) -> Option<Vec<Clue>> {
        match predicate {
            Predicate::All(parts) => {
                let crowd = |clue: &Clue| self.buckets.get(&(resource_type, *clue)).map_or(0, BTreeSet::len);
                let choices = parts.iter().filter_map(|part| self.clues(resource_type, part));
                choices.min_by_key(|clues| clues.iter().map(crowd).sum::<usize>())
            }
            Predicate::Any(parts) => Some(
                parts
                    .iter()
                    .map(|part| self.clues(resource_type, part))
                    .collect::<Option<Vec<_>>>()?
                    .concat(),
            ),
            Predicate::Keys(keys) => Some(keys.iter().copied().map(Clue::Key).collect()),
            Predicate::Values { sources, test, .. } => {
                let mut cover = Cover::default();
                sources
                    .iter()
                    .for_each(|source| test.cover(Place::new(resource_type, source.slot), &mut cover));
                cover.is_only_terms().then(|| cover.terms.into_iter().map(Clue::Term).collect())
            }
            _ => None,
        }
    }
}
