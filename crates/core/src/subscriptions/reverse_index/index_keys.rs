//! The keys of the reverse index. They are the entries that a resource has in the search index.

use std::cell::OnceCell;

use super::intervals::Interval;
use crate::definitions::TypeCode;
use crate::index::entries;
use crate::packed::Packed;
use crate::packed::hash::{Key, SlotAddress, Term};
use crate::packed::lookups::{self, CandidateLookups};
use crate::params;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum IndexKey {
    Term(Term),
    Key(Key),
    Trigram(Term),
    /// Some ordered entry of a lane lies in the interval.
    Range(i32, Interval),
    /// Every resource has this key.
    Any,
}

/// The first 16 bytes of an ordered entry, as a number. This keeps the order, though long entries may become equal.
fn number(point: &[u8]) -> u128 {
    let mut bytes = [0; 16];
    bytes.iter_mut().zip(point).for_each(|(byte, given)| *byte = *given);
    u128::from_be_bytes(bytes)
}

/// Keys of which every resource that the lookups find has one. For a `:contains` text, the trigram with the fewest
/// collisions is taken.
pub fn of_lookups(lookups: CandidateLookups, collisions: impl Fn(IndexKey) -> usize) -> Vec<IndexKey> {
    let ranges = lookups.ranges.iter().filter(|range| range.from <= range.to);
    let ranges =
        ranges.map(|range| IndexKey::Range(range.address.lane(), (number(&range.from), number(&range.to))));
    let fragments = lookups.fragments.iter().map(|(address, text)| {
        let trigrams = lookups::trigrams_of(*address, text).into_iter().map(IndexKey::Trigram);
        trigrams.min_by_key(|index_key| collisions(*index_key)).unwrap_or(IndexKey::Any)
    });
    let exact =
        lookups.keys.into_iter().map(IndexKey::Key).chain(lookups.terms.into_iter().map(IndexKey::Term));
    exact.chain(ranges).chain(fragments).collect()
}

/// The keys of one resource. They are computed once, however many reverse indexes are searched with them.
pub struct ResourceKeys<'a> {
    pub values: Packed<'a>,
    /// The resource that it lies in, or itself.
    pub root: Packed<'a>,
    terms: OnceCell<Vec<Term>>,
    trigrams: OnceCell<Vec<Term>>,
    points: OnceCell<Vec<(i32, u128)>>,
}

impl<'a> ResourceKeys<'a> {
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

    /// The ordered entries, with their lanes. Unlike the table `ordered`, they include `_lastUpdated`.
    pub fn points(&self) -> &[(i32, u128)] {
        self.points.get_or_init(|| {
            let mut points = Vec::new();
            for (slot, values) in self.values.slots() {
                let lane = SlotAddress::new(self.resource_type(), slot).lane();
                points.extend(values.filter_map(params::points).flatten().map(|point| (lane, number(point))));
            }
            points.dedup();
            points
        })
    }
}
