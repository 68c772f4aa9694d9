//! Turns a search's bounds on a date or a number into one range of the ordered entries.
//!
//! A resource can meet `date=ge2015&date=le2016` with a Period that begins before 2015 and ends after 2016, so that
//! no entry lies in the range. The range is therefore widened by a margin, and the resources whose values span more
//! than the margin are found by a GIN term.

use super::plan::Sample;
use crate::definitions::{SearchType, TypeCode};
use crate::packed::Slot;
use crate::packed::hash::{SlotAddress, Term, TermKind};
use crate::packed::lookups::{CandidateLookups, Range};
use crate::params::date;
use crate::predicate::Predicate;

struct Margin {
    length: i128,
    /// The term of the resources whose values span more than `length`.
    beyond: Term,
}

impl Margin {
    /// Takes the margin of a day, unless some sampled resource spans more than a day but less than a month.
    fn of(address: SlotAddress, is_date: bool, sample: Option<&Sample>) -> Self {
        let [over_a_day, wide] =
            [TermKind::LongerThanDay, TermKind::WideSpan].map(|kind| address.term(kind, &[]));
        if !is_date || address.slot == Slot::LAST_UPDATED {
            Self { length: 0, beyond: wide }
        } else if sample.is_some_and(|sample| sample.count_of(over_a_day) == sample.count_of(wide)) {
            Self { length: date::DAY_SPAN, beyond: over_a_day }
        } else {
            Self { length: date::MONTH_SPAN, beyond: wide }
        }
    }

    fn widen(&self, point: &[u8], direction: i128) -> Vec<u8> {
        match self.length {
            0 => point.to_vec(),
            length => date::to_point(date::from_point(point) + direction * length).to_vec(),
        }
    }
}

pub fn is_bounded(predicate: &Predicate, address: SlotAddress) -> bool {
    let mut bounds = predicate.parts().iter().filter_map(|part| bound_of(part, address.resource_type));
    bounds.any(|(_, range)| range.address == address)
}

/// If the predicate bounds this slot: a range and a term, such that each match has the term or has all its points
/// in the range.
pub fn limits_on(predicate: &Predicate, address: SlotAddress, sample: &Sample) -> Option<(Range, Term)> {
    let bounds = predicate.parts().iter().filter_map(|part| bound_of(part, address.resource_type));
    let (is_date, range) =
        bounds.filter(|(_, range)| range.address == address).reduce(|(is_date, a), (_, b)| {
            (is_date, Range { from: a.from.max(b.from), to: a.to.min(b.to), address })
        })?;
    let margin = Margin::of(address, is_date, Some(sample));
    let from = if range.from.is_empty() { Vec::new() } else { margin.widen(&range.from, -1) };
    let to = if range.has_end() { margin.widen(&range.to, 1) } else { range.to };
    Some((Range { from, to, address }, margin.beyond))
}

/// The ranges between a lower and an upper bound that two clauses put on one slot.
pub fn windows(
    parts: &[Predicate],
    resource_type: TypeCode,
    sample: Option<&Sample>,
) -> Vec<CandidateLookups> {
    let bounds: Vec<_> = parts.iter().filter_map(|part| bound_of(part, resource_type)).collect();
    let mut windows = Vec::new();
    for (is_date, lower) in bounds.iter().filter(|(_, range)| !range.from.is_empty() && !range.has_end()) {
        let uppers = bounds.iter().filter(|(_, upper)| upper.address == lower.address && upper.has_end());
        if let Some(to) = uppers.map(|(_, upper)| &upper.to).min() {
            let (margin, mut window) =
                (Margin::of(lower.address, *is_date, sample), CandidateLookups::default());
            window.range(lower.address, &margin.widen(&lower.from, -1), to);
            window.terms.push(margin.beyond);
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
    let mut lookups = CandidateLookups::default();
    sources
        .iter()
        .for_each(|source| test.add_lookups(SlotAddress::new(resource_type, source.slot), &mut lookups));
    let range = lookups.ranges.pop().filter(|_| lookups == CandidateLookups::default())?;
    Some((*kind == SearchType::Date, range))
}
