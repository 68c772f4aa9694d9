//! The ranges that a search's bounds on a date or a number confine its matches to.
//!
//! One point of a resource can meet a bound while another lies beyond it. So a range is widened by some
//! length, and the resources whose points lie further apart than that are found by a term.

use super::Predicate;
use super::plan::Sample;
use crate::definitions::{SearchType, TypeCode};
use crate::index::Slot;
use crate::index::entries::{Cover, Range};
use crate::index::hash::{Place, Term, TermKind};
use crate::params::date;

struct Reach {
    length: i128,
    /// The term of the resources that exceed it.
    beyond: Term,
}

impl Reach {
    /// The short one, where the sample has no resource that only the long one would hold.
    fn of(place: Place, is_date: bool, sample: Option<&Sample>) -> Self {
        let [lasting, spread] = [TermKind::Lasting, TermKind::Spread].map(|kind| place.term(kind, &[]));
        if !is_date || place.slot == Slot::LAST_UPDATED {
            Self { length: 0, beyond: spread }
        } else if sample.is_some_and(|sample| sample.count_of(lasting) == sample.count_of(spread)) {
            Self { length: date::LASTING, beyond: lasting }
        } else {
            Self { length: date::SPREAD, beyond: spread }
        }
    }

    fn widen(&self, point: &[u8], direction: i128) -> Vec<u8> {
        match self.length {
            0 => point.to_vec(),
            length => date::to_point(date::from_point(point) + direction * length).to_vec(),
        }
    }
}

pub fn is_bounded(predicate: &Predicate, place: Place) -> bool {
    let mut bounds = predicate.parts().iter().filter_map(|part| bound_of(part, place.resource_type));
    bounds.any(|(_, range)| range.place == place)
}

/// If the predicate bounds the place: a range that holds every point of every match without the term.
pub fn limits_on(predicate: &Predicate, place: Place, sample: &Sample) -> Option<(Range, Term)> {
    let bounds = predicate.parts().iter().filter_map(|part| bound_of(part, place.resource_type));
    let (is_date, range) =
        bounds.filter(|(_, range)| range.place == place).reduce(|(is_date, a), (_, b)| {
            (is_date, Range { from: a.from.max(b.from), to: a.to.min(b.to), place })
        })?;
    let reach = Reach::of(place, is_date, Some(sample));
    let from = if range.from.is_empty() { Vec::new() } else { reach.widen(&range.from, -1) };
    let to = if range.has_end() { reach.widen(&range.to, 1) } else { range.to };
    Some((Range { from, to, place }, reach.beyond))
}

/// The ranges between a lower and an upper bound that two clauses put on one slot.
pub fn windows(parts: &[Predicate], resource_type: TypeCode, sample: Option<&Sample>) -> Vec<Cover> {
    let bounds: Vec<_> = parts.iter().filter_map(|part| bound_of(part, resource_type)).collect();
    let mut windows = Vec::new();
    for (is_date, lower) in bounds.iter().filter(|(_, range)| !range.from.is_empty() && !range.has_end()) {
        let uppers = bounds.iter().filter(|(_, upper)| upper.place == lower.place && upper.has_end());
        if let Some(to) = uppers.map(|(_, upper)| &upper.to).min() {
            let (reach, mut window) = (Reach::of(lower.place, *is_date, sample), Cover::default());
            window.range(lower.place, &reach.widen(&lower.from, -1), to);
            window.terms.push(reach.beyond);
            windows.push(window);
        }
    }
    windows
}

/// The one range of a clause on dates or numbers, and whether it is of dates.
fn bound_of(predicate: &Predicate, resource_type: TypeCode) -> Option<(bool, Range)> {
    let Predicate::Values {
        search_type: kind @ (SearchType::Date | SearchType::Number | SearchType::Quantity),
        sources,
        test,
    } = predicate
    else {
        return None;
    };
    let mut cover = Cover::default();
    sources.iter().for_each(|source| test.cover(Place::new(resource_type, source.slot), &mut cover));
    let range = cover.ranges.pop().filter(|_| cover == Cover::default())?;
    Some((*kind == SearchType::Date, range))
}
