//! Entries for a quantity under the code that says what it measures.
//!
//! The values of one code lie among those of all others, so no entry of either alone finds its highest.

use super::entries::{Range, bounded, points};
use super::hash::{self, Place, Term, TermKind};
use super::packed::Values;
use super::{Packed, Slot};
use crate::definitions::TypeCode;
use crate::params::decimal::{GRADES_PER_POWER, grade};
use crate::params::quantity;
use crate::params::token::Token;
use crate::registry::Source;

/// An ordered entry starts with this much of its code's hash.
pub const PREFIX_BYTES: usize = 4;

/// The slots of a type's `code` and `value-quantity`.
#[derive(Debug)]
pub struct Measurement {
    pub code: Vec<Source>,
    pub value: Vec<Source>,
}

impl Measurement {
    /// The values of the ordered entries that a resource has in [`lane`]: its extremes, under each code.
    pub fn entries(&self, packed: Packed) -> Vec<Vec<u8>> {
        let values = self.value.iter().flat_map(|source| packed.values(source.slot));
        let Some(ends) = extremes(values.filter_map(points)) else { return Vec::new() };
        let tokens = self.code.iter().flat_map(|source| packed.values(source.slot)).filter_map(Token::of);
        tokens.flat_map(|token| ends.map(|point| entry(token.code, point))).collect()
    }
}

pub fn lane(resource_type: TypeCode) -> Place {
    Place::new(resource_type, Slot::MEASUREMENTS)
}

/// The part of [`lane`] that stands for a range of values under one code.
pub fn range_under(code: &[u8], Range { place, from, to }: &Range) -> Range {
    Range { place: lane(place.resource_type), from: entry(code, from), to: entry(code, to) }
}

fn entry(code: &[u8], point: &[u8]) -> Vec<u8> {
    [&hash::of(code).to_le_bytes()[..PREFIX_BYTES], bounded(point)].concat()
}

fn extremes<'a>(spans: impl Iterator<Item = [&'a [u8]; 2]>) -> Option<[&'a [u8]; 2]> {
    spans.reduce(|[least, greatest], [low, high]| [least.min(low), greatest.max(high)])
}

/// Where a written number lies. The numbers are stored.
#[derive(Clone, Copy)]
enum Class {
    Grade(i64),
    /// All the grades of one power of ten, so that an open range needs few terms.
    Power(i64),
    /// It is no single point.
    Wide,
}

impl Class {
    fn term(self, place: Place, code: &[u8]) -> Term {
        let number = match self {
            Self::Grade(grade) => grade,
            Self::Power(power) => -2 - power,
            Self::Wide => -1,
        };
        place.hashed_term(TermKind::Graded, hash::of(code).wrapping_add(number))
    }
}

/// Adds the terms of a composite's value whose first two components are codes and a quantity.
pub fn terms(codes: Values, quantities: Values, place: Place, terms: &mut Vec<Term>) {
    let classes = match extremes(quantities.filter_map(quantity::written_points)) {
        Some([low, high]) if low == high => {
            [Class::Grade(grade(low)), Class::Power(grade(low) / GRADES_PER_POWER)]
        }
        Some(_) => [Class::Wide; 2],
        None => return,
    };
    for token in codes.filter_map(Token::of) {
        terms.extend(classes.map(|class| class.term(place, token.code)));
    }
}

/// The terms that find the values with one of these codes, and a point within the limits or no single point.
pub fn terms_between(codes: &[&[u8]], limits: [&[u8]; 2], place: Place) -> Vec<Term> {
    let ([mut next, last], mut classes) = (limits.map(grade), vec![Class::Wide]);
    while next <= last {
        let is_whole_power = next % GRADES_PER_POWER == 0 && next + GRADES_PER_POWER - 1 <= last;
        classes.push(if is_whole_power { Class::Power(next / GRADES_PER_POWER) } else { Class::Grade(next) });
        next += if is_whole_power { GRADES_PER_POWER } else { 1 };
    }
    codes.iter().flat_map(|code| classes.iter().map(|class| class.term(place, code))).collect()
}
