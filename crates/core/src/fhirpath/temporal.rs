//! Dates and times, each with the precision and the offset that it was written with.

use std::cmp::Ordering;

use bigdecimal::{BigDecimal, RoundingMode, ToPrimitive};
use jiff::civil::{Date, DateTime, Time};
use jiff::{SignedDuration, Span};

use super::quantity::{Quantity, TimeUnit};
use super::types::Class;
use crate::{Error, Result};

const EPOCH: DateTime = jiff::civil::datetime(1970, 1, 1, 0, 0, 0, 0);
const MILLISECOND: i128 = 1_000_000;
const MINUTE: i128 = 60_000 * MILLISECOND;
const DAY: i128 = 1440 * MINUTE;
/// The offsets, in minutes, at which a clock shows a time first and last.
const EARLIEST_OFFSET: i16 = 14 * 60;
const LATEST_OFFSET: i16 = -12 * 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Precision {
    Year,
    Month,
    Day,
    Hour,
    Minute,
    /// With any fraction.
    Second,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Offset {
    Z,
    Minutes(i16),
}

impl Offset {
    pub fn minutes(self) -> i16 {
        if let Self::Minutes(minutes) = self { minutes } else { 0 }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Temporal {
    /// `Date`, `DateTime` or `Time`.
    pub(super) class: Class,
    /// Its first moment, as written. A time is on the first day of 1970.
    pub(super) clock: DateTime,
    pub(super) precision: Precision,
    /// Up to nine.
    pub(super) fraction_digits: u8,
    pub(super) offset: Option<Offset>,
}

struct Scanner<'t>(&'t str);

impl Scanner<'_> {
    /// Takes nothing unless all of it is there.
    fn digits_after(&mut self, separator: &str, count: usize) -> Option<i16> {
        let (digits, rest) = self.0.strip_prefix(separator)?.split_at_checked(count)?;
        let number = digits.bytes().all(|byte| byte.is_ascii_digit()).then(|| digits.parse().ok())??;
        self.0 = rest;
        Some(number)
    }

    /// The nanoseconds, and how many digits give them.
    fn fraction(&mut self) -> Option<(i32, u8)> {
        let all = self.0.strip_prefix('.')?;
        let rest = all.trim_start_matches(|digit: char| digit.is_ascii_digit());
        let digits = &all[..(all.len() - rest.len()).min(9)];
        let nanoseconds = digits.parse::<i32>().ok()? * 10_i32.pow(9 - digits.len() as u32);
        self.0 = rest;
        Some((nanoseconds, digits.len() as u8))
    }

    fn offset(&mut self) -> Option<Offset> {
        if let Some(rest) = self.0.strip_prefix('Z') {
            self.0 = rest;
            return Some(Offset::Z);
        }
        let (mut ahead, sign) = (Scanner(self.0), if self.0.starts_with('-') { "-" } else { "+" });
        let (hours, minutes) = (ahead.digits_after(sign, 2)?, ahead.digits_after(":", 2)?);
        let size = Some(hours * 60 + minutes).filter(|size| minutes < 60 && *size <= EARLIEST_OFFSET)?;
        self.0 = ahead.0;
        Some(Offset::Minutes(if sign == "-" { -size } else { size }))
    }

    /// Reads as many fields as there are, from the one of this precision to the seconds.
    fn fields(&mut self, first: Precision, class: Class) -> Option<Temporal> {
        use Precision::{Day, Hour, Minute, Month, Second, Year};
        let separators = [(Year, ""), (Month, "-"), (Day, "-"), (Hour, "T"), (Minute, ":"), (Second, ":")];
        let (mut fields, mut precision) = ([1970, 1, 1, 0, 0, 0], None);
        for (next, separator) in separators.into_iter().skip(first as usize) {
            let separator = if next == first { "" } else { separator };
            let Some(field) = self.digits_after(separator, if next == Year { 4 } else { 2 }) else { break };
            (fields[next as usize], precision) = (field, Some(next));
        }
        let (precision, [year, month, day, hour, minute, second]) = (precision?, fields);
        let (nanoseconds, fraction_digits) =
            (precision == Second).then(|| self.fraction()).flatten().unwrap_or((0, 0));
        // A leap second counts as the second before it, as in search.
        let second = if second == 60 { 59 } else { second };
        let clock =
            DateTime::new(year, month as i8, day as i8, hour as i8, minute as i8, second as i8, nanoseconds);
        let offset = (precision >= Hour && class != Class::Time).then(|| self.offset()).flatten();
        let class = if class == Class::Date && precision >= Hour { Class::DateTime } else { class };
        Some(Temporal { class, clock: clock.ok().filter(|_| year > 0)?, precision, fraction_digits, offset })
    }
}

impl Temporal {
    /// As FHIR's JSON writes a value of this class. A date with a time is read as a dateTime.
    pub fn parse(text: &str, class: Class) -> Option<Self> {
        let mut scanner = Scanner(text);
        let first = if class == Class::Time { Precision::Hour } else { Precision::Year };
        scanner.fields(first, class).filter(|_| scanner.0.is_empty())
    }

    /// The literal that follows an `@`, and the text after it.
    pub(super) fn parse_literal(text: &str) -> Option<(Self, &str)> {
        if let Some(time) = text.strip_prefix('T') {
            let mut scanner = Scanner(time);
            return Some((scanner.fields(Precision::Hour, Class::Time)?, scanner.0));
        }
        let mut scanner = Scanner(text);
        let value = scanner.fields(Precision::Year, Class::Date)?;
        Some(match scanner.0.strip_prefix('T').filter(|_| value.class == Class::Date) {
            Some(rest) => (Self { class: Class::DateTime, ..value }, rest),
            None => (value, scanner.0),
        })
    }

    /// An instant in UTC, to the millisecond.
    pub(super) fn at(unix_microseconds: i64) -> Option<Self> {
        let clock =
            EPOCH.checked_add(SignedDuration::from_millis(unix_microseconds.div_euclid(1000))).ok()?;
        let offset = Some(Offset::Minutes(0));
        Some(Self { class: Class::DateTime, clock, precision: Precision::Second, fraction_digits: 3, offset })
    }

    /// The first day, as written. None for a time.
    pub fn first_day(self) -> Option<Date> {
        (self.class != Class::Time).then(|| self.clock.date())
    }

    pub(super) fn date(self) -> Option<Self> {
        (self.class != Class::Time)
            .then(|| Self { class: Class::Date, ..self.cut(self.precision.min(Precision::Day)) })
    }

    pub(super) fn time(self) -> Option<Self> {
        let clock = EPOCH.date().to_datetime(self.clock.time());
        (self.precision >= Precision::Hour).then_some(Self {
            class: Class::Time,
            clock,
            offset: None,
            ..self
        })
    }

    /// Without the fields below a precision. At `Second` it loses its fraction.
    pub(super) fn cut(self, precision: Precision) -> Self {
        let clock = self.clock;
        let field = |own, value: i8, least| if own <= precision { value } else { least };
        let date = jiff::civil::date(
            clock.year(),
            field(Precision::Month, clock.month(), 1),
            field(Precision::Day, clock.day(), 1),
        );
        let (hour, minute) =
            (field(Precision::Hour, clock.hour(), 0), field(Precision::Minute, clock.minute(), 0));
        let clock = date.at(hour, minute, field(Precision::Second, clock.second(), 0), 0);
        let offset = self.offset.filter(|_| precision >= Precision::Hour);
        Self { clock, precision, fraction_digits: 0, offset, ..self }
    }

    /// The last nanosecond that it stands for.
    fn last_moment(self) -> DateTime {
        let (date, end_of_day) = (self.clock.date(), Time::MAX);
        let length = match self.precision {
            Precision::Year => return date.last_of_year().to_datetime(end_of_day),
            Precision::Month => return date.last_of_month().to_datetime(end_of_day),
            Precision::Day => return date.to_datetime(end_of_day),
            Precision::Hour => 3_600_000_000_000,
            Precision::Minute => 60_000_000_000,
            Precision::Second => 10_i64.pow(9 - u32::from(self.fraction_digits)),
        };
        self.clock.saturating_add(SignedDuration::from_nanos(length - 1))
    }

    /// Nanoseconds from 1970 to its first moment, in UTC if it has an offset.
    pub(super) fn position(self) -> i128 {
        nanoseconds(self.clock) - i128::from(self.offset.map_or(0, Offset::minutes)) * MINUTE
    }

    /// Its first and last nanosecond, to be compared with the other's.
    fn range_beside(self, other: Self) -> (i128, i128) {
        let last = if self.precision == Precision::Second { self.clock } else { self.last_moment() };
        let (earliest, latest) = match (self.offset, other.offset) {
            // A date is compared with the day that is written.
            _ if self.precision.min(other.precision) < Precision::Hour => (0, 0),
            (Some(own), _) => (own.minutes(), own.minutes()),
            (None, Some(_)) => (EARLIEST_OFFSET, LATEST_OFFSET),
            (None, None) => (0, 0),
        };
        (
            nanoseconds(self.clock) - i128::from(earliest) * MINUTE,
            nanoseconds(last) - i128::from(latest) * MINUTE,
        )
    }

    /// None where the precision or the offset that one of them lacks would decide.
    pub(super) fn compare(self, other: Self) -> Option<Ordering> {
        let (own, others) = (self.range_beside(other), other.range_beside(self));
        match () {
            () if own.1 < others.0 => Some(Ordering::Less),
            () if own.0 > others.1 => Some(Ordering::Greater),
            () => (own == others).then_some(Ordering::Equal),
        }
    }

    /// The part of a duration that is finer than the value is dropped.
    pub(super) fn plus(self, duration: &Quantity) -> Result<Self> {
        let unit = duration.time_unit().filter(|unit| self.class != Class::Time || *unit >= TimeUnit::Hour);
        let unit = unit.ok_or_else(|| {
            Error::invalid("the unit of this Quantity cannot be added to a date or a time")
                .with_hint("Write years and months as words, as in 3 months. A time takes hours or less.")
        })?;
        self.shifted(&duration.value, unit)
            .filter(|sum| sum.clock.year() > 0)
            .ok_or_else(|| Error::invalid("a date is outside the years 1 to 9999"))
    }

    fn shifted(self, amount: &BigDecimal, unit: TimeUnit) -> Option<Self> {
        let whole = |number: &BigDecimal| number.with_scale_round(0, RoundingMode::Down).to_i128();
        let unit_length = i128::from(unit.milliseconds()) * MILLISECOND;
        let length = match unit >= TimeUnit::Second {
            true => whole(&(amount * BigDecimal::from(unit_length)))?,
            false => whole(amount)?.checked_mul(unit_length)?,
        };
        let in_units_of = |unit: TimeUnit| length / (i128::from(unit.milliseconds()) * MILLISECOND);
        let months = match (self.precision, unit) {
            (Precision::Year, TimeUnit::Month) => Some(whole(amount)? / 12 * 12),
            (Precision::Year, _) | (_, TimeUnit::Year) => Some(in_units_of(TimeUnit::Year) * 12),
            (Precision::Month, _) | (_, TimeUnit::Month) => Some(in_units_of(TimeUnit::Month)),
            _ => None,
        };
        if let Some(months) = months {
            let span = Span::new().try_months(i64::try_from(months).ok()?).ok()?;
            return Some(Self { clock: self.clock.checked_add(span).ok()?, ..self });
        }
        let needs_fraction = self.precision == Precision::Second && length % (1000 * MILLISECOND) != 0;
        let fraction_digits = if needs_fraction { self.fraction_digits.max(3) } else { self.fraction_digits };
        let step = match self.precision {
            Precision::Second => 10_i128.pow(9 - u32::from(fraction_digits)),
            Precision::Minute => MINUTE,
            Precision::Hour => 60 * MINUTE,
            _ => DAY,
        };
        let moved = nanoseconds(self.clock).checked_add(length / step * step)?;
        let moved = if self.class == Class::Time { moved.rem_euclid(DAY) } else { moved };
        let seconds = i64::try_from(moved.div_euclid(1000 * MILLISECOND)).ok()?;
        let since_epoch = SignedDuration::from_secs(seconds)
            .checked_add(SignedDuration::from_nanos(moved.rem_euclid(1000 * MILLISECOND) as i64))?;
        Some(Self { clock: EPOCH.checked_add(since_epoch).ok()?, fraction_digits, ..self })
    }

    /// How many digits it is written with, the offset aside.
    pub(super) fn digits(self) -> i64 {
        let date_digits = if self.class == Class::Time { 8 } else { 0 };
        4 + 2 * self.precision as i64 + i64::from(self.fraction_digits) - date_digits
    }

    /// The least or greatest value that it can stand for, written with so many digits.
    pub(super) fn boundary(mut self, is_high: bool, digits: Option<i64>) -> Option<Self> {
        use Precision::{Day, Hour, Minute, Month, Second, Year};
        // FHIR has no dateTime that ends with the hour, and HL7's tests read one as on the hour.
        if self.class == Class::DateTime && self.precision == Hour {
            self.precision = Minute;
        }
        let finest = (Second, self.fraction_digits.max(3));
        let (precision, fraction_digits) = match (self.class, digits) {
            (Class::Date, None) => (Day, 0),
            (_, None) | (Class::DateTime, Some(17)) | (Class::Time, Some(9)) => finest,
            (Class::Time, Some(digits @ (2 | 4 | 6))) => ([Hour, Minute, Second][digits as usize / 2 - 1], 0),
            (Class::DateTime, Some(digits @ (10 | 12 | 14))) => {
                ([Hour, Minute, Second][digits as usize / 2 - 5], 0)
            }
            (Class::Date | Class::DateTime, Some(digits @ (4 | 6 | 8))) => {
                ([Year, Month, Day][digits as usize / 2 - 2], 0)
            }
            _ => return None,
        };
        let clock = if is_high { self.last_moment() } else { self.clock };
        let extreme = Offset::Minutes(if is_high { LATEST_OFFSET } else { EARLIEST_OFFSET });
        let offset = self.offset.or((self.class == Class::DateTime).then_some(extreme));
        let cut = Self { clock, offset, ..self }.cut(precision);
        let step = 10_i32.pow(9 - u32::from(fraction_digits));
        let clock =
            cut.clock.with().subsec_nanosecond(clock.subsec_nanosecond() / step * step).build().ok()?;
        Some(Self { clock, fraction_digits, ..cut })
    }
}

fn nanoseconds(clock: DateTime) -> i128 {
    clock.duration_since(EPOCH).as_nanos()
}

/// As FHIR's JSON writes it.
impl std::fmt::Display for Temporal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (clock, is_time) = (self.clock, self.class == Class::Time);
        let before_hour = if is_time { "" } else { "T" };
        let fields = [
            ("-", clock.month()),
            ("-", clock.day()),
            (before_hour, clock.hour()),
            (":", clock.minute()),
            (":", clock.second()),
        ];
        if !is_time {
            write!(f, "{:04}", clock.year())?;
        }
        for (separator, field) in
            fields.into_iter().take(self.precision as usize).skip(if is_time { 2 } else { 0 })
        {
            write!(f, "{separator}{field:02}")?;
        }
        if self.fraction_digits > 0 {
            write!(f, ".{}", &format!("{:09}", clock.subsec_nanosecond())[..self.fraction_digits.into()])?;
        }
        match self.offset {
            None => Ok(()),
            Some(Offset::Z) => f.write_str("Z"),
            Some(Offset::Minutes(minutes)) => {
                write!(
                    f,
                    "{}{:02}:{:02}",
                    if minutes < 0 { '-' } else { '+' },
                    minutes.abs() / 60,
                    minutes.abs() % 60
                )
            }
        }
    }
}
