//! Quantities, with UCUM's units and the calendar's.

use std::cmp::Ordering;

use bigdecimal::{BigDecimal, One, Zero};

use super::decimal;
use super::item::storable;
use crate::Result;
use crate::jsonb::{Json, Tree};
use crate::ucum::{self, UCUM_SYSTEM};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum TimeUnit {
    Year,
    Month,
    Week,
    Day,
    Hour,
    Minute,
    Second,
    Millisecond,
}

/// The calendar's word for each, its UCUM code, and its length in milliseconds.
const TIME_UNITS: [(TimeUnit, &str, &str, i64); 8] = [
    (TimeUnit::Year, "year", "a", 365 * 86_400_000),
    (TimeUnit::Month, "month", "mo", 30 * 86_400_000),
    (TimeUnit::Week, "week", "wk", 7 * 86_400_000),
    (TimeUnit::Day, "day", "d", 86_400_000),
    (TimeUnit::Hour, "hour", "h", 3_600_000),
    (TimeUnit::Minute, "minute", "min", 60_000),
    (TimeUnit::Second, "second", "s", 1000),
    (TimeUnit::Millisecond, "millisecond", "ms", 1),
];

impl TimeUnit {
    pub fn of_word(word: &str) -> Option<Self> {
        let singular = word.strip_suffix('s').unwrap_or(word);
        TIME_UNITS.iter().find(|(_, known, ..)| *known == singular).map(|(unit, ..)| *unit)
    }

    fn code(self) -> &'static str {
        TIME_UNITS[self as usize].2
    }

    /// A year counts as 365 days and a month as 30, as FHIRPath has it for calendar durations.
    pub fn milliseconds(self) -> i64 {
        TIME_UNITS[self as usize].3
    }

    /// Whether its length depends on the date, unlike that of UCUM's unit of the same name.
    pub fn varies(self) -> bool {
        self <= Self::Month
    }
}

pub(super) fn is_calendar_word(word: &str) -> bool {
    TimeUnit::of_word(word).is_some()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Origin {
    Expression,
    /// An element, whose `a` and `mo` FHIR also reads as the calendar's.
    Element,
    /// An element of a system other than UCUM, whose unit converts to nothing.
    OtherSystem,
}

#[derive(Clone, Debug)]
pub struct Quantity {
    pub value: BigDecimal,
    /// A code, a word of the calendar, or else the element's text for its unit.
    pub unit: String,
    /// With one, the value is only a bound of the true one.
    pub comparator: Option<String>,
    origin: Origin,
}

impl Quantity {
    pub fn new(value: BigDecimal, unit: String) -> Self {
        Self { value, unit, comparator: None, origin: Origin::Expression }
    }

    /// None without a value.
    pub fn of_json(element: Json) -> Result<Option<Self>> {
        let Some(value) = decimal::of_json(element.get("value").unwrap_or(Json::null()))? else {
            return Ok(None);
        };
        // `unit` is text for people: "ft" is no femtotonne.
        let has_only_text = element.text("code").is_none() && element.text("unit").is_some();
        let is_ucum = !has_only_text && element.text("system").is_none_or(|system| system == UCUM_SYSTEM);
        Ok(Some(Self {
            value,
            unit: element.text("code").or_else(|| element.text("unit")).unwrap_or("1").to_owned(),
            comparator: element.text("comparator").map(str::to_owned),
            origin: if is_ucum { Origin::Element } else { Origin::OtherSystem },
        }))
    }

    pub(super) fn with_value(&self, value: BigDecimal) -> Self {
        Self { value, unit: self.unit.clone(), comparator: self.comparator.clone(), origin: self.origin }
    }

    fn calendar_unit(&self) -> Option<TimeUnit> {
        TimeUnit::of_word(&self.unit)
    }

    /// The unit in which it can be added to a date or a time.
    pub(super) fn time_unit(&self) -> Option<TimeUnit> {
        let coded = TIME_UNITS.iter().find(|(_, _, code, _)| *code == self.unit).map(|(unit, ..)| *unit);
        let fits = |unit: &TimeUnit| {
            self.origin == Origin::Element || (self.origin == Origin::Expression && !unit.varies())
        };
        self.calendar_unit().or(coded.filter(fits))
    }

    fn code(&self) -> &str {
        self.calendar_unit().map_or(&self.unit, |unit| unit.code())
    }

    fn in_ucum(&self) -> Option<std::sync::Arc<ucum::Unit>> {
        (self.origin != Origin::OtherSystem).then(|| ucum::canonical(self.code()))?
    }

    /// Its value in the other's unit, as a numerator and a denominator. None if the units do not convert.
    /// `is_loose` lets a calendar year pass for UCUM's.
    fn as_fraction_of(&self, other: &Self, is_loose: bool) -> Option<(BigDecimal, BigDecimal)> {
        if self.unit == other.unit {
            return Some((self.value.clone(), One::one()));
        }
        let calendar_units = [self.calendar_unit(), other.calendar_unit()];
        if calendar_units.iter().flatten().any(|unit| unit.varies()) {
            let (from, to) = match (self.time_unit(), other.time_unit()) {
                (Some(TimeUnit::Year), Some(TimeUnit::Month)) => (12, 1),
                (Some(TimeUnit::Month), Some(TimeUnit::Year)) => (1, 12),
                (Some(from), Some(to)) => (from.milliseconds(), to.milliseconds()),
                _ if is_loose => return self.ucum_fraction_of(other),
                _ => return None,
            };
            return Some((&self.value * BigDecimal::from(from), to.into()));
        }
        self.ucum_fraction_of(other)
    }

    fn ucum_fraction_of(&self, other: &Self) -> Option<(BigDecimal, BigDecimal)> {
        let (from, to) =
            self.in_ucum().zip(other.in_ucum()).filter(|(from, to)| from.dimension == to.dimension)?;
        let denominator = &from.denominator * &to.numerator;
        let scaled = (&self.value + &from.offset) * &from.numerator * &to.denominator;
        Some((scaled - &to.offset * &denominator, denominator))
    }

    fn value_in_unit_of(&self, other: &Self, is_loose: bool) -> Option<BigDecimal> {
        if self.unit == other.unit {
            return Some(self.value.clone());
        }
        let (numerator, denominator) = self.as_fraction_of(other, is_loose)?;
        decimal::divide(&numerator, &denominator)
    }

    /// None if the units do not convert.
    pub fn converted(&self, unit: &str) -> Option<Self> {
        let wanted = Self { comparator: self.comparator.clone(), ..Self::new(Zero::zero(), unit.to_owned()) };
        let origin = if self.unit == unit { self.origin } else { wanted.origin };
        Some(Self { value: decimal::bounded(self.value_in_unit_of(&wanted, true)?).ok()?, origin, ..wanted })
    }

    /// None where a comparator leaves the order open: `<5 mg` is less than 6 mg, and may be either side of 4 mg.
    pub(super) fn compare(&self, other: &Self) -> Option<Ordering> {
        let order = self.compare_numbers(other)?;
        let is_below = |low: &Self, high: &Self, order: Ordering| match [low, high]
            .map(|quantity| quantity.comparator.as_deref())
        {
            [low @ (None | Some("<" | "<=")), high @ (None | Some(">" | ">="))] => {
                order.is_lt() || order.is_eq() && (low == Some("<") || high == Some(">"))
            }
            _ => false,
        };
        match (&self.comparator, &other.comparator) {
            (None, None) => Some(order),
            _ if is_below(self, other, order) => Some(Ordering::Less),
            _ => is_below(other, self, order.reverse()).then_some(Ordering::Greater),
        }
    }

    /// It ignores comparators. It is exact, even where the conversion has no finite decimal form.
    pub(super) fn compare_numbers(&self, other: &Self) -> Option<Ordering> {
        let (numerator, denominator) = self.as_fraction_of(other, false)?;
        Some(numerator.cmp(&(&other.value * denominator)))
    }

    /// `~`, in the larger of the two units.
    pub(super) fn is_equivalent(&self, other: &Self) -> bool {
        if self.comparator != other.comparator {
            return false;
        }
        let [one, two] = [1, 2].map(|count| self.with_value(count.into()).value_in_unit_of(other, true));
        let is_larger = one.zip(two).is_some_and(|(one, two)| two - one > BigDecimal::one());
        let (larger, smaller) = if is_larger { (self, other) } else { (other, self) };
        smaller
            .value_in_unit_of(larger, true)
            .is_some_and(|value| decimal::are_equivalent(&value, &larger.value))
    }

    /// A dimension and a number that are the same for equal quantities, and order those of one dimension.
    pub(super) fn canonical(&self) -> (String, BigDecimal) {
        match (self.calendar_unit(), self.in_ucum()) {
            (Some(TimeUnit::Year), _) => ("months".to_owned(), &self.value * BigDecimal::from(12)),
            (Some(TimeUnit::Month), _) => ("months".to_owned(), self.value.clone()),
            (_, Some(unit)) => {
                let scaled = (&self.value + &unit.offset) * &unit.numerator;
                (unit.dimension.clone(), decimal::divide(&scaled, &unit.denominator).unwrap_or(scaled))
            }
            _ => (format!("'{}'", self.unit), self.value.clone()),
        }
    }

    /// In this one's unit.
    pub(super) fn plus(&self, other: &Self) -> Option<Self> {
        Some(self.with_value(decimal::add(&self.value, &other.value_in_unit_of(self, false)?)))
    }

    pub(super) fn minus(&self, other: &Self) -> Option<Self> {
        Some(self.with_value(decimal::add(&self.value, &-other.value_in_unit_of(self, false)?)))
    }

    pub(super) fn times(&self, other: &Self) -> Option<Self> {
        let value = decimal::multiply(&self.value, &other.value);
        match (self.unit.as_str(), other.unit.as_str()) {
            (_, "1") => Some(self.with_value(value)),
            ("1", _) => Some(other.with_value(value)),
            _ => Some(Self::new(value, self.joined_unit('.', other)?)),
        }
    }

    pub(super) fn divided_by(&self, other: &Self) -> Option<Self> {
        let value = decimal::divide(&self.value, &other.value)?;
        match other.unit.as_str() {
            "1" => Some(self.with_value(value)),
            same if same == self.unit => Some(Self::new(value, "1".to_owned())),
            _ => Some(Self::new(value, self.joined_unit('/', other)?)),
        }
    }

    /// None unless the product or quotient is a unit of UCUM, which it is not for a temperature scale.
    fn joined_unit(&self, sign: char, other: &Self) -> Option<String> {
        self.in_ucum().and(other.in_ucum())?;
        let (left, right) = (self.code(), other.code());
        let is_simple = !right.contains(['.', '/']);
        let right = if right.starts_with('/') { format!("1{right}") } else { right.to_owned() };
        let unit = match sign {
            '.' if left == right && left.bytes().all(|byte| byte.is_ascii_alphabetic()) => format!("{left}2"),
            _ if is_simple => format!("{left}{sign}{right}"),
            _ => format!("{left}{sign}({right})"),
        };
        ucum::canonical(&unit).map(|_| unit)
    }

    pub(super) fn to_tree(&self) -> Result<Tree<'_>> {
        let unit = storable(&self.unit)?;
        let mut members =
            vec![("value", Tree::Number(self.value.to_plain_string().into())), ("unit", unit.into())];
        members.push(("code", unit.into()));
        if self.calendar_unit().is_none() && self.in_ucum().is_some() {
            members.push(("system", UCUM_SYSTEM.into()));
        }
        members.extend(self.comparator.as_deref().map(|comparator| ("comparator", comparator.into())));
        Ok(Tree::object(members))
    }
}

impl std::fmt::Display for Quantity {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let quote = if self.calendar_unit().is_some() { "" } else { "'" };
        let comparator = self.comparator.as_deref().unwrap_or_default();
        write!(f, "{comparator}{} {quote}{}{quote}", self.value.to_plain_string(), self.unit)
    }
}
