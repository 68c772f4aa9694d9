//! The GIN terms and the ordered entries that follow from a resource's packed values.

use std::borrow::Cow;

use crate::Result;
use crate::packed::hash::{self, SlotAddress, Term, TermKind};
use crate::packed::lookups::{bounded, trigrams_of};
use crate::packed::{Packed, Slot, Tag, Value, Values};
use crate::params::{
    coded_quantity, composite, date, points, position, quantity, reference, string, token, uri,
};
use crate::registry::Registry;

/// The GIN terms of a resource, sorted and distinct.
pub fn terms(packed: Packed) -> Vec<Term> {
    let mut terms = Vec::with_capacity(48);
    for (slot, values) in packed.slots().filter(|(slot, _)| *slot >= Slot::FIRST_BUILT_IN) {
        let address = SlotAddress::new(packed.resource_type, slot);
        let mut has_unordered = false;
        for value in values {
            has_unordered |= !is_ordered(value.tag);
            match composite::components(value) {
                Some(components) => tuple_terms(components, address, &mut terms),
                None => value_terms(value, address, &mut terms),
            }
        }
        if has_unordered {
            terms.push(address.term(TermKind::Present, &[]));
        }
        terms.extend(span_terms(values).iter().map(|kind| address.term(*kind, &[])));
    }
    terms.push(hash::key_bucket_term(packed.resource_type, hash::key_bucket(packed.key())));
    terms.extend(packed.types().skip(1).map(hash::container_term));
    let others = SlotAddress::new(packed.resource_type, Slot::OTHER_REFERENCES);
    packed.values(others.slot).for_each(|value| reference::terms(value, others, &mut terms));
    terms.sort_unstable();
    terms.dedup();
    terms
}

fn value_terms(value: Value, address: SlotAddress, terms: &mut Vec<Term>) {
    match value.tag {
        Tag::TOKEN | Tag::TOKEN_TEXT => token::terms(value, address, terms),
        Tag::QUANTITY => quantity::terms(value, address, terms),
        Tag::POSITION => position::terms(value, address, terms),
        Tag::URI => uri::terms(value, address, terms),
        Tag::REFERENCE => reference::terms(value, address, terms),
        _ => {}
    }
}

fn tuple_terms<'a>(
    components: impl Iterator<Item = Values<'a>>,
    address: SlotAddress,
    terms: &mut Vec<Term>,
) {
    let mut first = None;
    for (position, values) in components.enumerate() {
        for value in values.filter(|value| value.tag != Tag::QUANTITY) {
            value_terms(value, address.component(position), terms);
        }
        match (position, first) {
            (1, Some(codes)) => coded_quantity::terms(codes, values, address, terms),
            _ => first = Some(values),
        }
    }
}

fn is_ordered(tag: Tag) -> bool {
    matches!(tag, Tag::STRING | Tag::DATE | Tag::NUMBER | Tag::QUANTITY | Tag::POSITION)
}

/// The terms for a slot whose values span far. A Period from 2000 to 2030 matches `date=ge2015&date=le2016`,
/// although neither of its ends lies in that range. Such a resource is found by these terms instead.
fn span_terms(values: Values) -> &'static [TermKind] {
    let mut spans = values.filter(|value| value.tag != Tag::STRING).filter_map(|v| Some((v.tag, points(v)?)));
    let Some((tag, first)) = spans.next() else { return &[] };
    let [least, greatest] = spans.fold(first, |[a, b], (_, [low, high])| [a.min(low), b.max(high)]);
    match (tag == Tag::DATE).then(|| date::from_point(greatest) - date::from_point(least)) {
        Some(length) if length > date::MONTH_SPAN => &[TermKind::WideSpan, TermKind::LongerThanDay],
        Some(length) if length > date::DAY_SPAN => &[TermKind::LongerThanDay],
        None if least != greatest => &[TermKind::WideSpan],
        _ => &[],
    }
}

/// The ordered entries of the slots, as lane and value, sorted and distinct.
pub fn ordered(packed: Packed<'_>) -> Vec<(i32, &[u8])> {
    let mut entries = Vec::new();
    for (slot, values) in packed.slots().filter(|(slot, _)| *slot >= Slot::FIRST_BUILT_IN) {
        let lane = SlotAddress::new(packed.resource_type, slot).lane();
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
        let address = SlotAddress::new(packed.resource_type, slot);
        values.filter_map(string::folded).for_each(|text| terms.extend(trigrams_of(address, text)));
    }
    terms.sort_unstable();
    terms.dedup();
    terms
}

impl Registry {
    /// The rows of a resource in the ordered table, as lane and value, sorted and distinct.
    pub fn ordered_entries<'p>(&self, packed: Packed<'p>) -> Result<Vec<(i32, Cow<'p, [u8]>)>> {
        let mut rows = Vec::from_iter(ordered(packed).into_iter().map(|(lane, value)| (lane, value.into())));
        if let Some(measurement) = &self.type_index(packed.resource_type)?.measurement {
            let lane = coded_quantity::slot_address(packed.resource_type).lane();
            rows.extend(measurement.entries(packed).into_iter().map(|value| (lane, value.into())));
            rows.sort_unstable();
            rows.dedup();
        }
        Ok(rows)
    }
}
