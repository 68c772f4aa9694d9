//! The index entries that follow from packed values, and the lookups that find them.

use super::hash::{self, Key, Place, Term, TermKind};
use super::packed::Values;
use super::{Packed, Slot, Tag, Value, coded};
use crate::params::{composite, date, number, position, quantity, reference, string, token, uri};

/// An ordered entry keeps this much of its value, far below a btree's limit.
pub const ENTRY_BYTES: usize = 40;

/// The GIN terms of a resource, sorted and distinct.
pub fn terms(packed: Packed) -> Vec<Term> {
    let mut terms = Vec::with_capacity(48);
    for (slot, values) in packed.slots().filter(|(slot, _)| *slot >= Slot::FIRST_BUILT_IN) {
        let place = Place::new(packed.resource_type, slot);
        let mut has_unordered = false;
        for value in values {
            has_unordered |= !is_ordered(value.tag);
            match composite::components(value) {
                Some(components) => tuple_terms(components, place, &mut terms),
                None => value_terms(value, place, &mut terms),
            }
        }
        if has_unordered {
            terms.push(place.term(TermKind::Present, &[]));
        }
        terms.extend(spread_terms(values).iter().map(|kind| place.term(*kind, &[])));
    }
    terms.push(hash::band_term(packed.resource_type, hash::band(packed.key())));
    terms.extend(packed.types().skip(1).map(hash::container_term));
    let others = Place::new(packed.resource_type, Slot::OTHER_REFERENCES);
    packed.values(others.slot).for_each(|value| reference::terms(value, others, &mut terms));
    terms.sort_unstable();
    terms.dedup();
    terms
}

fn value_terms(value: Value, place: Place, terms: &mut Vec<Term>) {
    match value.tag {
        Tag::TOKEN | Tag::TOKEN_TEXT => token::terms(value, place, terms),
        Tag::QUANTITY => quantity::terms(value, place, terms),
        Tag::POSITION => position::terms(value, place, terms),
        Tag::URI => uri::terms(value, place, terms),
        Tag::REFERENCE => reference::terms(value, place, terms),
        _ => {}
    }
}

fn tuple_terms<'a>(components: impl Iterator<Item = Values<'a>>, place: Place, terms: &mut Vec<Term>) {
    let mut first = None;
    for (position, values) in components.enumerate() {
        for value in values.filter(|value| value.tag != Tag::QUANTITY) {
            value_terms(value, place.component(position), terms);
        }
        match (position, first) {
            (1, Some(codes)) => coded::terms(codes, values, place, terms),
            _ => first = Some(values),
        }
    }
}

fn is_ordered(tag: Tag) -> bool {
    matches!(tag, Tag::STRING | Tag::DATE | Tag::NUMBER | Tag::QUANTITY | Tag::POSITION)
}

/// The least and the greatest point of a value that has ordered entries, as bytes that sort like it.
pub fn points(value: Value<'_>) -> Option<[&[u8]; 2]> {
    match value.tag {
        Tag::STRING => string::folded(value).map(|text| [text, text]),
        Tag::DATE => date::points(value),
        Tag::NUMBER => number::Span::of(value).map(number::Span::points),
        Tag::QUANTITY => quantity::points(value),
        Tag::POSITION => position::latitude_point(value).map(|point| [point, point]),
        _ => None,
    }
}

/// These mark a slot whose points lie so far apart that a range between two bounds could hold none of them,
/// although one point meets each bound.
fn spread_terms(values: Values) -> &'static [TermKind] {
    let mut spans = values.filter(|value| value.tag != Tag::STRING).filter_map(|v| Some((v.tag, points(v)?)));
    let Some((tag, first)) = spans.next() else { return &[] };
    let [least, greatest] = spans.fold(first, |[a, b], (_, [low, high])| [a.min(low), b.max(high)]);
    match (tag == Tag::DATE).then(|| date::from_point(greatest) - date::from_point(least)) {
        Some(length) if length > date::SPREAD => &[TermKind::Spread, TermKind::Lasting],
        Some(length) if length > date::LASTING => &[TermKind::Lasting],
        None if least != greatest => &[TermKind::Spread],
        _ => &[],
    }
}

pub fn bounded(point: &[u8]) -> &[u8] {
    &point[..point.len().min(ENTRY_BYTES)]
}

/// The ordered entries of the slots, as lane and value, sorted and distinct.
pub fn ordered(packed: Packed<'_>) -> Vec<(i32, &[u8])> {
    let mut entries = Vec::new();
    for (slot, values) in packed.slots().filter(|(slot, _)| *slot >= Slot::FIRST_BUILT_IN) {
        let lane = Place::new(packed.resource_type, slot).lane();
        entries.extend(values.filter_map(points).flatten().map(|point| (lane, bounded(point))));
    }
    entries.sort_unstable();
    entries.dedup();
    entries
}

/// The terms of a resource in the optional index for `:contains`.
pub fn trigrams(packed: Packed) -> Vec<Term> {
    let mut terms = Vec::new();
    for (slot, values) in packed.slots() {
        let place = Place::new(packed.resource_type, slot);
        values.filter_map(string::folded).for_each(|text| terms.extend(trigrams_of(place, text)));
    }
    terms.sort_unstable();
    terms.dedup();
    terms
}

/// The lane and three bytes fit one number, so these need no hash.
pub fn trigrams_of(place: Place, text: &[u8]) -> Vec<Term> {
    let term =
        |bytes: &[u8]| bytes.iter().fold(i64::from(place.lane()), |term, byte| term << 8 | i64::from(*byte));
    let distinct: std::collections::BTreeSet<Term> = text.windows(3).map(term).collect();
    distinct.into_iter().collect()
}

/// The ordered entries of one slot between two values, both included.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Range {
    pub place: Place,
    pub from: Vec<u8>,
    pub to: Vec<u8>,
}

impl Range {
    /// Sorts after every entry.
    pub const END: &'static [u8] = &[0xFF, 0xFF];

    pub fn has_end(&self) -> bool {
        self.to != Self::END
    }
}

/// Index lookups whose results together hold every match of a test, and perhaps more.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cover {
    pub keys: Vec<Key>,
    pub terms: Vec<Term>,
    pub ranges: Vec<Range>,
    /// Text of at least three bytes that a string of the place must contain.
    pub fragments: Vec<(Place, Vec<u8>)>,
}

impl Cover {
    pub fn range(&mut self, place: Place, from: &[u8], to: &[u8]) {
        self.ranges.push(Range { place, from: bounded(from).to_vec(), to: bounded(to).to_vec() });
    }

    /// A range, and the resources whose points are spread too far for a range to find them.
    pub fn between(&mut self, place: Place, from: &[u8], to: &[u8]) {
        self.range(place, from, to);
        self.terms.push(place.term(TermKind::Spread, &[]));
    }

    /// Every ordered entry of a slot.
    pub fn lane(&mut self, place: Place) {
        self.range(place, &[], Range::END);
    }

    /// Every resource that has an unordered value in a slot.
    pub fn present(&mut self, place: Place) {
        self.terms.push(Place { component: 0, ..place }.term(TermKind::Present, &[]));
    }

    pub fn absorb(&mut self, other: Cover) {
        self.keys.extend(other.keys);
        self.terms.extend(other.terms);
        self.ranges.extend(other.ranges);
        self.fragments.extend(other.fragments);
    }

    pub fn is_only_terms(&self) -> bool {
        self.keys.is_empty() && self.ranges.is_empty() && self.fragments.is_empty()
    }
}
