//! Date search. Every value is an interval of nanoseconds, packed as its first and last one.

use jiff::civil::{Date, DateTime};
use jiff::tz::{AmbiguousOffset, TimeZone};
use serde::{Deserialize, Serialize};

use super::syntax::{self, Prefix};
use super::{Context, ValueTest};
use crate::Result;
use crate::fhirpath::selection::Found;
use crate::jsonb::{Json, Kind};
use crate::packed::bytes::Writer;
use crate::packed::hash::SlotAddress;
use crate::packed::lookups::{CandidateLookups, Range};
use crate::packed::{Tag, Value};
use crate::resource::element::{each_member, has_content, object_member, text, text_member};

const SECOND: i128 = 1_000_000_000;
const DAY: i128 = 86_400 * SECOND;
/// A range lookup is widened by this much, so that it finds a resource whose dates span up to a month. A resource
/// whose dates span more has the term `WideSpan`, and is always a candidate.
pub const MONTH_SPAN: i128 = 32 * DAY;
/// As [`MONTH_SPAN`], for the term `LongerThanDay`, which allows a narrower range. A day of 25 hours fits in it.
pub const DAY_SPAN: i128 = DAY + DAY / 12;

const POINT_BYTES: usize = 9;
/// Stands for an open bound, and makes every packed point positive.
const FAR: i128 = 1 << 70;

/// Unix nanoseconds, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interval {
    pub first: i128,
    pub last: i128,
}

impl Interval {
    /// A date, dateTime or instant, as long as its precision.
    pub fn parse(text: &str, zone: &TimeZone) -> Result<Self> {
        parse_interval(text.as_bytes(), zone).ok_or_else(|| {
            syntax::malformed(text, "a date")
                .with_hint("Write 2024, 2024-05, 2024-05-17 or 2024-05-17T09:30:00+02:00.")
        })
    }

    pub fn of(value: Value) -> Option<Self> {
        let (first, last) = value.read(Tag::DATE)?.0.split_at_checked(POINT_BYTES)?;
        Some(Self { first: from_point(first), last: from_point(last) })
    }

    /// None for an element without a value, and for one of another type.
    pub fn of_element(found: Found, zone: &TimeZone) -> Result<Option<Self>> {
        match found.type_name {
            "date" | "dateTime" | "instant" => match text(found.value)? {
                Some(text) if found.type_name == "date" && text.contains('T') => {
                    Err(syntax::malformed(text, "a date without a time"))
                }
                text => text.map(|text| Self::parse(text, zone)).transpose(),
            },
            "Period" => period(found.value, zone),
            "Timing" => timing(found.value, zone),
            _ => Ok(None),
        }
    }

    /// Its first Unix microsecond. None where it is open.
    pub fn start(self) -> Option<i64> {
        (self.first > -FAR).then(|| self.first.div_euclid(1000) as i64)
    }

    /// The first Unix microsecond after it. None where it is open.
    pub fn end(self) -> Option<i64> {
        (self.last < FAR).then(|| self.last.div_euclid(1000) as i64 + 1)
    }

    fn hull(self, other: Self) -> Self {
        Self { first: self.first.min(other.first), last: self.last.max(other.last) }
    }
}

pub fn to_point(nanoseconds: i128) -> [u8; POINT_BYTES] {
    let mut point = [0; POINT_BYTES];
    point.copy_from_slice(&(nanoseconds.clamp(-FAR, FAR) + FAR).to_be_bytes()[16 - POINT_BYTES..]);
    point
}

pub fn from_point(point: &[u8]) -> i128 {
    let padded = point.iter().copied().chain(std::iter::repeat(0)).take(POINT_BYTES);
    padded.fold(0, |sum, byte| sum << 8 | i128::from(byte)) - FAR
}

/// The start and the end of a date. A value of a second or less, as most are, uses its start for both, which halves
/// its index entries.
pub fn points(value: Value<'_>) -> Option<[&[u8]; 2]> {
    let (first, last) = value.body.split_at_checked(POINT_BYTES)?;
    Some([first, if from_point(last) - from_point(first) < SECOND { first } else { last }])
}

pub fn extract(found: Found, zone: &TimeZone, out: &mut Writer) -> Result<()> {
    match Interval::of_element(found, zone)? {
        Some(Interval { first, last }) => {
            out.value(Tag::DATE, |out| _ = out.raw(&to_point(first)).raw(&to_point(last)))
        }
        None if matches!(found.type_name, "Period" | "Timing") && has_content(found.value) => {
            out.value(Tag::PRESENT, |_| {})
        }
        None => {}
    }
    Ok(())
}

fn period(period: Json, zone: &TimeZone) -> Result<Option<Interval>> {
    let bound = |key| {
        text_member(period, key)?.map(|text| Interval::parse(text, zone).map_err(|e| e.at(key))).transpose()
    };
    Ok(match (bound("start")?, bound("end")?) {
        // Real data has periods that end before they start; they count by their outer limits.
        (Some(start), Some(end)) if end.last < start.first => Some(start.hull(end)),
        (None, None) => None,
        (start, end) => {
            Some(Interval { first: start.map_or(-FAR, |s| s.first), last: end.map_or(FAR, |e| e.last) })
        }
    })
}

fn timing(timing: Json, zone: &TimeZone) -> Result<Option<Interval>> {
    let bounds =
        object_member(timing, "repeat")?.map_or(Ok(None), |repeat| object_member(repeat, "boundsPeriod"))?;
    let mut limits = bounds.map_or(Ok(None), |bounds| period(bounds, zone))?;
    each_member(timing, "event", Kind::String, |event| {
        let event = Interval::parse(event.as_str().unwrap_or_default(), zone)?;
        limits = Some(limits.map_or(event, |limits| limits.hull(event)));
        Ok(())
    })?;
    Ok(limits)
}

struct Scanner<'a>(&'a [u8]);

impl Scanner<'_> {
    fn skip(&mut self, expected: u8) -> bool {
        self.0.strip_prefix(&[expected]).map(|rest| self.0 = rest).is_some()
    }

    fn digits(&mut self, count: usize) -> Option<i32> {
        let (digits, rest) = self.0.split_at_checked(count)?;
        self.0 = rest;
        digits
            .iter()
            .try_fold(0, |sum, digit| digit.is_ascii_digit().then(|| sum * 10 + i32::from(digit - b'0')))
    }

    fn pair_after(&mut self, separator: u8) -> Option<i8> {
        self.skip(separator).then(|| self.digits(2))?.map(|number| number as i8)
    }

    /// The nanoseconds after a decimal point, and the size of the last digit.
    fn fraction(&mut self) -> Option<(i32, i128)> {
        let count = self.0.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let unit = 10_i32.pow(9 - count.min(9) as u32);
        let nanoseconds = self.digits(count.min(9))? * unit;
        self.0 = &self.0[count.saturating_sub(9)..];
        (count > 0).then_some((nanoseconds, unit.into()))
    }

    fn offset_seconds(&mut self) -> Option<i32> {
        if self.skip(b'Z') {
            return Some(0);
        }
        let sign = if self.skip(b'-') { -1 } else { self.skip(b'+').then_some(1)? };
        let (hours, minutes) = (self.digits(2)?, i32::from(self.pair_after(b':')?));
        (minutes < 60 && hours * 60 + minutes <= 14 * 60).then_some(sign * (hours * 3600 + minutes * 60))
    }
}

fn parse_interval(text: &[u8], zone: &TimeZone) -> Option<Interval> {
    let mut scanner = Scanner(text);
    let days = |first: Date, last: Date| {
        // The calendar ends with 9999, whose last day is taken to be of the usual length.
        let end = last
            .tomorrow()
            .map_or_else(|_| in_zone(last.into(), zone) + DAY, |next| in_zone(next.into(), zone));
        let first = in_zone(first.into(), zone);
        Some(Interval { first, last: (end - 1).max(first) })
    };
    let year = scanner.digits(4).filter(|year| *year > 0)? as i16;
    if scanner.0.is_empty() {
        return days(Date::new(year, 1, 1).ok()?, Date::new(year, 12, 31).ok()?);
    }
    let month = Date::new(year, scanner.pair_after(b'-')?, 1).ok()?;
    if scanner.0.is_empty() {
        return days(month, month.last_of_month());
    }
    let day = Date::new(year, month.month(), scanner.pair_after(b'-')?).ok()?;
    if scanner.0.is_empty() {
        return days(day, day);
    }
    let (hour, minute) = (scanner.pair_after(b'T')?, scanner.pair_after(b':')?);
    let (mut second, mut nanosecond, mut length) = (0, 0, 60 * SECOND);
    if scanner.0.starts_with(b":") {
        // A leap second counts as the second before it.
        second = scanner.pair_after(b':').filter(|second| *second <= 60)?.min(59);
        (nanosecond, length) = if scanner.skip(b'.') { scanner.fraction()? } else { (0, SECOND) };
    }
    let clock = day.to_datetime(jiff::civil::Time::new(hour, minute, second, nanosecond).ok()?);
    let first =
        if scanner.0.is_empty() { in_zone(clock, zone) } else { at_offset(clock, scanner.offset_seconds()?) };
    scanner.0.is_empty().then_some(Interval { first, last: first + length - 1 })
}

fn at_offset(clock: DateTime, offset_seconds: i32) -> i128 {
    const EPOCH: DateTime = jiff::civil::datetime(1970, 1, 1, 0, 0, 0, 0);
    clock.duration_since(EPOCH).as_nanos() - i128::from(offset_seconds) * SECOND
}

/// A time that the zone skips or repeats takes the offset from before the change.
fn in_zone(clock: DateTime, zone: &TimeZone) -> i128 {
    let (AmbiguousOffset::Unambiguous { offset }
    | AmbiguousOffset::Gap { before: offset, .. }
    | AmbiguousOffset::Fold { before: offset, .. }) = zone.to_ambiguous_timestamp(clock).offset();
    at_offset(clock, offset.seconds())
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Relation {
    Prefix(Prefix),
    /// The stored interval holds the whole of the wanted one: `co` in a `_filter`.
    Contains,
    Overlaps,
}

#[derive(Serialize, Deserialize)]
pub struct Comparison {
    relation: Relation,
    wanted: Interval,
}

impl Comparison {
    pub fn parse(value: &str, context: Context) -> Result<Self> {
        let (prefix, text) = Prefix::strip(value);
        Self::new(Relation::Prefix(prefix), text, context)
    }

    pub fn new(relation: Relation, text: &str, context: Context) -> Result<Self> {
        // Form decoding turns the plus of an offset into a space.
        let mut wanted = Interval::parse(&text.replace(' ', "+"), context.time_zone)?;
        if let Relation::Prefix(Prefix::Approximately) = relation {
            let now = i128::from(context.now) * 1000;
            let margin = (now - now.clamp(wanted.first, wanted.last)).abs() / 10;
            wanted = Interval { first: wanted.first - margin, last: wanted.last + margin };
        }
        Ok(Self { relation, wanted })
    }
}

impl ValueTest for Comparison {
    fn accepts(&self, value: Value) -> bool {
        let (Some(stored), wanted) = (Interval::of(value), self.wanted) else { return false };
        let inside = stored.first >= wanted.first && stored.last <= wanted.last;
        match self.relation {
            Relation::Prefix(Prefix::Equal) => inside,
            Relation::Prefix(Prefix::Unequal) => !inside,
            Relation::Prefix(Prefix::Greater) => stored.last > wanted.last,
            Relation::Prefix(Prefix::Less) => stored.first < wanted.first,
            Relation::Prefix(Prefix::GreaterOrEqual) => inside || stored.last > wanted.last,
            Relation::Prefix(Prefix::LessOrEqual) => inside || stored.first < wanted.first,
            Relation::Prefix(Prefix::StartsAfter) => stored.first > wanted.last,
            Relation::Prefix(Prefix::EndsBefore) => stored.last < wanted.first,
            Relation::Prefix(Prefix::Approximately) | Relation::Overlaps => {
                stored.first <= wanted.last && stored.last >= wanted.first
            }
            Relation::Contains => stored.first <= wanted.first && stored.last >= wanted.last,
        }
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        let Interval { first, last } = self.wanted;
        match self.relation {
            Relation::Prefix(Prefix::Equal) => lookups.range(address, &to_point(first), &to_point(last)),
            Relation::Prefix(Prefix::Unequal) => lookups.whole_lane(address),
            Relation::Prefix(Prefix::Greater | Prefix::StartsAfter) => {
                lookups.range(address, &to_point(last - SECOND), Range::END);
            }
            Relation::Prefix(Prefix::GreaterOrEqual) => {
                lookups.range(address, &to_point(first - SECOND), Range::END)
            }
            Relation::Prefix(Prefix::Less | Prefix::EndsBefore) => {
                lookups.range(address, &[], &to_point(first))
            }
            Relation::Prefix(Prefix::LessOrEqual) => lookups.range(address, &[], &to_point(last)),
            Relation::Prefix(Prefix::Approximately) | Relation::Overlaps | Relation::Contains => {
                lookups.between(address, &to_point(first - SECOND - MONTH_SPAN), &to_point(last));
            }
        }
    }
}
