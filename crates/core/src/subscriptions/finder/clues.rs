//! What a resource shows, and what a predicate needs it to show: the search index's entries, as keys.

use std::cell::OnceCell;

use super::intervals::Interval;
use crate::definitions::TypeCode;
use crate::index::Packed;
use crate::index::entries::{self, Cover};
use crate::index::hash::{Key, Place, Term};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Clue {
    Term(Term),
    Key(Key),
    Trigram(Term),
    /// Some ordered entry of a lane lies in the interval.
    Range(i32, Interval),
    /// Every resource shows it.
    Any,
}

/// Keeps the order of entries, though not that they differ: longer ones are told apart by their start.
fn number(point: &[u8]) -> u128 {
    let mut bytes = [0; 16];
    bytes.iter_mut().zip(point).for_each(|(byte, given)| *byte = *given);
    u128::from_be_bytes(bytes)
}

/// Every resource that the cover finds shows one of these. Of a text's trigrams, the least crowded is taken.
pub fn of_cover(cover: Cover, crowd: impl Fn(Clue) -> usize) -> Vec<Clue> {
    let ranges = cover.ranges.iter().filter(|range| range.from <= range.to);
    let ranges =
        ranges.map(|range| Clue::Range(range.place.lane(), (number(&range.from), number(&range.to))));
    let fragments = cover.fragments.iter().map(|(place, text)| {
        let trigrams = entries::trigrams_of(*place, text).into_iter().map(Clue::Trigram);
        trigrams.min_by_key(|clue| crowd(*clue)).unwrap_or(Clue::Any)
    });
    let exact = cover.keys.into_iter().map(Clue::Key).chain(cover.terms.into_iter().map(Clue::Term));
    exact.chain(ranges).chain(fragments).collect()
}

/// One resource, for any number of finders to look at.
pub struct Shown<'a> {
    pub values: Packed<'a>,
    /// The resource that it lies in, or itself.
    pub root: Packed<'a>,
    terms: OnceCell<Vec<Term>>,
    trigrams: OnceCell<Vec<Term>>,
    points: OnceCell<Vec<(i32, u128)>>,
}

impl<'a> Shown<'a> {
    pub fn new(values: Packed<'a>, root: Packed<'a>) -> Self {
        Self { values, root, terms: OnceCell::new(), trigrams: OnceCell::new(), points: OnceCell::new() }
    }

    pub fn resource_type(&self) -> TypeCode {
        self.values.resource_type
    }

    pub fn terms(&self) -> &[Term] {
        self.terms.get_or_init(|| entries::terms(self.values))
    }

    pub fn trigrams(&self) -> &[Term] {
        self.trigrams.get_or_init(|| entries::trigrams(self.values))
    }

    /// With their lanes. Unlike the ordered table, they include `_lastUpdated`.
    pub fn points(&self) -> &[(i32, u128)] {
        self.points.get_or_init(|| {
            let mut points = Vec::new();
            for (slot, values) in self.values.slots() {
                let lane = Place::new(self.resource_type(), slot).lane();
                points
                    .extend(values.filter_map(entries::points).flatten().map(|point| (lane, number(point))));
            }
            points.dedup();
            points
        })
    }
}
