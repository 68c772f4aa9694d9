//! Index entries for a quantity together with the code that says what it measures.
//!
//! An index on the quantity alone mixes weights with blood pressures. So each quantity is indexed a second time
//! under its code, and `code=X&_sort=value-quantity` reads one range of the btree. A composite such as
//! `code-value-quantity` likewise gets GIN terms that combine the code with the rough size of the number.

use super::decimal::{BUCKETS_PER_DECADE, magnitude_bucket};
use super::token::Token;
use super::{points, quantity};
use crate::definitions::TypeCode;
use crate::packed::hash::{self, SlotAddress, Term, TermKind};
use crate::packed::lookups::{Range, bounded};
use crate::packed::{Packed, Slot, ValueSource, Values};

/// An ordered entry starts with this much of its code's hash.
pub const PREFIX_BYTES: usize = 4;

/// The slots of a type's `code` and `value-quantity`.
#[derive(Debug)]
pub struct Measurement {
    pub code: Vec<ValueSource>,
    pub value: Vec<ValueSource>,
}

impl Measurement {
    /// A resource's ordered entries at [`slot_address`]: its least and its greatest quantity, under each of its
    /// codes.
    pub fn entries(&self, packed: Packed) -> Vec<Vec<u8>> {
        let values = self.value.iter().flat_map(|source| packed.values(source.slot));
        let Some(ends) = extremes(values.filter_map(points)) else { return Vec::new() };
        let tokens = self.code.iter().flat_map(|source| packed.values(source.slot)).filter_map(Token::of);
        tokens.flat_map(|token| ends.map(|point| entry(token.code, point))).collect()
    }
}

pub fn slot_address(resource_type: TypeCode) -> SlotAddress {
    SlotAddress::new(resource_type, Slot::MEASUREMENTS)
}

/// The range at [`slot_address`] that holds one code's quantities within a range of values.
pub fn range_under(code: &[u8], Range { address, from, to }: &Range) -> Range {
    Range { address: slot_address(address.resource_type), from: entry(code, from), to: entry(code, to) }
}

fn entry(code: &[u8], point: &[u8]) -> Vec<u8> {
    [&hash::of(code).to_le_bytes()[..PREFIX_BYTES], bounded(point)].concat()
}

fn extremes<'a>(spans: impl Iterator<Item = [&'a [u8]; 2]>) -> Option<[&'a [u8]; 2]> {
    spans.reduce(|[least, greatest], [low, high]| [least.min(low), greatest.max(high)])
}

/// The rough size of a quantity as it is written. The numbers that these hash to are stored.
#[derive(Clone, Copy)]
enum Class {
    Bucket(i64),
    /// All the buckets of one power of ten, so that a range with an open end needs few terms.
    Decade(i64),
    /// A Range, or a quantity with a comparator.
    NotAPoint,
}

impl Class {
    fn term(self, address: SlotAddress, code: &[u8]) -> Term {
        let number = match self {
            Self::Bucket(bucket) => bucket,
            Self::Decade(decade) => -2 - decade,
            Self::NotAPoint => -1,
        };
        address.hashed_term(TermKind::CodedMagnitude, hash::of(code).wrapping_add(number))
    }
}

/// Adds the terms of a composite's value whose first two components are codes and a quantity.
pub fn terms(codes: Values, quantities: Values, address: SlotAddress, terms: &mut Vec<Term>) {
    let classes = match extremes(quantities.filter_map(quantity::written_points)) {
        Some([low, high]) if low == high => {
            [Class::Bucket(magnitude_bucket(low)), Class::Decade(magnitude_bucket(low) / BUCKETS_PER_DECADE)]
        }
        Some(_) => [Class::NotAPoint; 2],
        None => return,
    };
    for token in codes.filter_map(Token::of) {
        terms.extend(classes.map(|class| class.term(address, token.code)));
    }
}

/// The terms that find the composite values that have one of these codes, and either a number within the limits or
/// a span of numbers.
pub fn terms_between(codes: &[&[u8]], limits: [&[u8]; 2], address: SlotAddress) -> Vec<Term> {
    let ([mut next, last], mut classes) = (limits.map(magnitude_bucket), vec![Class::NotAPoint]);
    while next <= last {
        let is_whole_decade = next % BUCKETS_PER_DECADE == 0 && next + BUCKETS_PER_DECADE - 1 <= last;
        classes.push(if is_whole_decade {
            Class::Decade(next / BUCKETS_PER_DECADE)
        } else {
            Class::Bucket(next)
        });
        next += if is_whole_decade { BUCKETS_PER_DECADE } else { 1 };
    }
    codes.iter().flat_map(|code| classes.iter().map(|class| class.term(address, code))).collect()
}
