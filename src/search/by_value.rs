//! Fills a page of a `_sort` search by reading the btree of the sort parameter in order, until the page is full.

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::packed::hash::SlotAddress;
use fhir_core::packed::lookups::{self, Range};
use fhir_core::packed::{Packed, Slot};
use fhir_core::params::{self, coded_quantity};
use fhir_core::predicate::Predicate;
use fhir_core::registry::Registry;
use fhir_core::search::bounds::{is_bounded, limits_on};
use fhir_core::search::plan::{Lookup, Sample};
use fhir_core::search::sort::{self, Leading, Order};

use super::lookup::{EXTRA, PACKED, Walk};
use super::reader::SnapshotReader;
use super::top_n::TopN;
use crate::pg::datum;
use crate::pg::sql::Flow;

/// A walk keeps to the search's bounds only if at most this share of the resources could sort outside them. All of
/// those must be read, and more would cost more than the bounds save.
const MAX_SPREAD_SHARE: f64 = 0.1;
/// The first match counts as far from a walk's start only if chance would explain the sample less often than this.
const UNLIKELY: f64 = 0.02;
/// Each code needs an index scan of its own.
const MAX_WALKED_CODES: usize = 64;

/// The clause on `code` in a search such as `code=X&_sort=value-quantity`. Each quantity is indexed a second time under
/// its code, so such a search reads one range of the btree for each code.
pub struct SortCodes<'a> {
    pub clause: &'a Predicate,
    pub codes: Vec<&'a [u8]>,
}

impl<'a> SortCodes<'a> {
    pub fn of(
        registry: &Registry,
        code: TypeCode,
        predicate: &'a Predicate,
        order: &Order,
    ) -> Result<Option<Self>> {
        let Some(leading) = order.leading() else { return Ok(None) };
        let index = registry.type_index(code)?;
        let Some(measurement) = index.measurement.as_ref().filter(|known| known.value == leading.sources)
        else {
            return Ok(None);
        };
        let naming = predicate.parts().iter().filter_map(|clause| match clause {
            Predicate::Values { sources, test, .. } if **sources == measurement.code => {
                Some(Self { clause, codes: test.listed_codes()? })
            }
            _ => None,
        });
        Ok(naming.min_by_key(|found| found.codes.len()).filter(|found| found.codes.len() <= MAX_WALKED_CODES))
    }
}

/// An index scan in sort order that is filling a page.
pub struct Walker<'a> {
    pub reader: &'a SnapshotReader<'a>,
    pub code: TypeCode,
    pub predicate: &'a Predicate,
    pub order: &'a Order,
    /// How many more rows the walk may read.
    pub budget: usize,
}

impl Walker<'_> {
    /// Returns whether the walk has found the whole page.
    ///
    /// A resource has an entry for each of its values, and the walk first meets the one that the resource sorts by. So
    /// once an entry sorts after a full page, so does every resource that the walk has not met yet.
    pub fn fill(mut self, top: &mut TopN, leading: &Leading, sort_codes: Option<&SortCodes>) -> Result<bool> {
        let (reader, descending) = (self.reader, leading.descending);
        let resumed = sort::leading_value(top.after, descending);
        if resumed.is_none() && !top.after.is_empty() {
            return Ok(false);
        }
        if leading.sources.is_empty() {
            let from = resumed.as_deref().map(String::from_utf8_lossy);
            reader.walk_ids(self.code, from.as_deref(), descending, &mut |found| {
                self.step(top, (found.get::<&str>(EXTRA)?.as_bytes(), descending), false, found)
            })?;
            return Ok(self.budget > 0);
        }
        // Under a code, the entries of all source slots share one range, so one source is enough. With several sources,
        // a bound on the value is never one range.
        let sources = if sort_codes.is_some() { &leading.sources[..1] } else { leading.sources };
        let mut every_match_has_a_value = false;
        for source in sources {
            let address = SlotAddress::new(self.code, source.slot);
            let limits =
                if sources.len() == leading.sources.len() { self.limits(top, address)? } else { None };
            every_match_has_a_value |= limits.is_some();
            let range = limits.unwrap_or(Range { address, from: Vec::new(), to: Range::END.to_vec() });
            let walk = self.resume(Walk::new(range, descending), top, resumed.as_deref());
            let Some(SortCodes { codes, .. }) = sort_codes else {
                self.walk(top, &walk, 0)?;
                continue;
            };
            for code in codes {
                self.walk(
                    top,
                    &Walk { range: coded_quantity::range_under(code, &walk.range), ..walk },
                    coded_quantity::PREFIX_BYTES,
                )?;
            }
        }
        // Resources without a value have no entry, and come last.
        Ok(self.budget > 0 && (every_match_has_a_value || top.is_closed_to(&[sort::MISSING])))
    }

    /// Leaves out the entries before the value that the page starts after.
    fn resume(&self, mut walk: Walk, top: &TopN, value: Option<&[u8]>) -> Walk {
        let Some(value) = value else { return walk };
        let (entry, Range { from, to, .. }) = (lookups::bounded(value), &mut walk.range);
        let start = if walk.descending { to } else { from };
        let is_past_start =
            if walk.descending { entry <= start.as_slice() } else { entry >= start.as_slice() };
        if is_past_start {
            *start = entry.to_vec();
            let tie = sort::unique_part(top.after).filter(|(code, _)| *code == self.code);
            walk.first_key = tie.filter(|_| self.order.follows_entries_of(value)).map(|(_, key)| key);
        }
        walk
    }

    /// `skipped` is the length of the prefix, such as a code, that precedes the value in each entry.
    fn walk(&mut self, top: &mut TopN, walk: &Walk, skipped: usize) -> Result<()> {
        let (reader, slot) = (self.reader, walk.range.address.slot);
        reader.walk_range(walk, &mut |found| match slot {
            Slot::LAST_UPDATED => {
                let instant = Packed::new(found.get(PACKED)?).values(slot).find_map(params::points);
                self.step(top, (instant.unwrap_or_default()[0], walk.descending), false, found)
            }
            _ => self.step(top, (&found.get::<&[u8]>(EXTRA)?[skipped..], walk.descending), true, found),
        })
    }

    fn step(
        &mut self,
        top: &mut TopN,
        (value, descending): (&[u8], bool),
        has_keys_in_order: bool,
        found: datum::Row,
    ) -> Result<Flow> {
        let mut reached = Vec::with_capacity(64);
        if has_keys_in_order && self.order.follows_entries_of(value) {
            self.order.write_key_at(value, Packed::new(found.get(PACKED)?), &mut reached);
        } else {
            sort::write_start(value, descending, &mut reached);
        }
        if top.is_closed_to(&reached) || self.budget == 0 {
            return Ok(Flow::Stop);
        }
        self.budget -= 1;
        self.offer(top, found)
    }

    fn offer(&self, top: &mut TopN, found: datum::Row) -> Result<Flow> {
        if let Some(row) = self.reader.matching(found, false, self.code, self.predicate)? {
            top.offer(row, self.order);
        }
        Ok(Flow::Continue)
    }

    /// The range that a walk can keep to when the search bounds its sort parameter, as `date=ge2020&_sort=date` does. A
    /// match with several values or a long period can sort outside that range, so those matches are offered here.
    fn limits(&self, top: &mut TopN, address: SlotAddress) -> Result<Option<Range>> {
        if !is_bounded(self.predicate, address) {
            return Ok(None);
        }
        let sample = self.reader.sample(self.code)?;
        let Some((range, beyond)) = limits_on(self.predicate, address, &sample) else { return Ok(None) };
        let spread = vec![beyond];
        if sample.term_rows(&spread) > sample.population() * MAX_SPREAD_SHARE {
            return Ok(None);
        }
        let lookup = Lookup::Terms { any: spread, all: Vec::new() };
        self.reader.look_up(self.code, &lookup, &mut |found| self.offer(top, found))?;
        Ok(Some(range))
    }
}

/// How many rows a walk by value must skip before its first match, where the sample shows that clearly. For example,
/// all values of the wanted code may sort near the end.
pub(super) fn rows_before_first_match(
    sample: &Sample,
    code: TypeCode,
    predicate: &Predicate,
    order: &Order,
) -> f64 {
    let Some(leading) = order.leading() else { return 0.0 };
    if leading.sources.iter().any(|source| is_bounded(predicate, SlotAddress::new(code, source.slot))) {
        return 0.0;
    }
    let write_key = |row: Packed, key: &mut Vec<u8>| {
        key.clear();
        order.write_key(row, key);
    };
    let (mut key, mut first, mut matches) = (Vec::new(), Vec::new(), 0);
    for row in sample.rows().filter(|row| predicate.accepts(*row)) {
        write_key(row, &mut key);
        if matches == 0 || key < first {
            std::mem::swap(&mut key, &mut first);
        }
        matches += 1;
    }
    let is_before = |row: &Packed| {
        write_key(*row, &mut key);
        key < first
    };
    let before = sample.rows().filter(is_before).count() as f64;
    let chance = (1.0 - before / sample.rows().len() as f64).powi(matches);
    if chance < UNLIKELY { before * sample.weight() } else { 0.0 }
}
