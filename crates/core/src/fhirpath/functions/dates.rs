//! The functions on dates and times.

use bigdecimal::BigDecimal;

use super::{Call, Computed};
use crate::error::quoted;
use crate::fhirpath::decimal;
use crate::fhirpath::item::Value;
use crate::fhirpath::quantity::{Quantity, TimeUnit};
use crate::fhirpath::temporal::{Precision, Temporal};
use crate::fhirpath::types::Class;
use crate::{Error, Result};

/// A string is read as a date or a time, since untyped JSON has only strings.
pub fn temporal(value: &Value) -> Option<Temporal> {
    match value {
        Value::Temporal(temporal) => Some(*temporal),
        Value::String(text) => {
            Temporal::parse(text, Class::Date).or_else(|| Temporal::parse(text, Class::Time))
        }
        _ => None,
    }
}

fn required(call: &Call, value: &Value) -> Result<Temporal> {
    temporal(value).ok_or_else(|| call.refusal(value.type_of().name))
}

pub fn clock(call: &Call, part: fn(Temporal) -> Option<Temporal>) -> Computed {
    let refusal =
        || Error::unsupported(format!("{}() cannot be used here: it reads the clock", call.function.name));
    Ok(Temporal::at(call.scope.context().now.ok_or_else(refusal)?).and_then(part).map(Value::Temporal))
}

pub fn part(call: &Call, value: Value, part: fn(Temporal) -> Option<Temporal>) -> Computed {
    Ok(part(required(call, &value)?).map(Value::Temporal))
}

/// The field that the function is named for, if the value has it.
pub fn field(call: &Call, value: Value) -> Computed {
    let Temporal { clock, class, precision, fraction_digits, .. } = required(call, &value)?;
    let (needed, field) = match call.function.name {
        "yearOf" => (Precision::Year, clock.year()),
        "monthOf" => (Precision::Month, clock.month().into()),
        "dayOf" => (Precision::Day, clock.day().into()),
        "hourOf" => (Precision::Hour, clock.hour().into()),
        "minuteOf" => (Precision::Minute, clock.minute().into()),
        "secondOf" => (Precision::Second, clock.second().into()),
        _ if fraction_digits == 0 => return Ok(None),
        _ => (Precision::Second, clock.millisecond()),
    };
    Ok((needed <= precision && (class != Class::Time || needed >= Precision::Hour))
        .then_some(Value::Integer(field.into())))
}

/// In hours.
pub fn offset(call: &Call, value: Value) -> Computed {
    let minutes = required(call, &value)?.offset.map(|offset| BigDecimal::from(offset.minutes()));
    Ok(minutes.and_then(|minutes| decimal::divide(&minutes, &60.into())).map(Value::Decimal))
}

/// With arguments, the whole units from the input to the first. Without, the time between its two items.
pub fn duration(call: &Call) -> Computed {
    if !call.arguments.is_empty() {
        return units_between(call, false);
    }
    let items = call.scope.collect(call.input)?;
    let [start, end] = items.as_slice() else { return Ok(None) };
    let [start, end] = [start.value()?, end.value()?].map(|value| temporal(&value?));
    Ok(start.zip(end).filter(|(start, end)| start.class == end.class).map(|(start, end)| {
        let (unit, word) =
            if start.class == Class::Date { (TimeUnit::Day, "day") } else { (TimeUnit::Millisecond, "ms") };
        Quantity::new(((end.position() - start.position()) / nanoseconds(unit)).into(), word.to_owned())
            .into()
    }))
}

/// The boundaries of a unit that lie between the input and the first argument.
pub fn difference(call: &Call) -> Computed {
    units_between(call, true)
}

fn nanoseconds(unit: TimeUnit) -> i128 {
    i128::from(unit.milliseconds()) * 1_000_000
}

/// Nothing unless both values are as precise as the unit.
fn units_between(call: &Call, counts_boundaries: bool) -> Computed {
    let Some(word) = call.text_argument(1)? else { return Ok(None) };
    let unit =
        TimeUnit::of_word(&word).ok_or_else(|| call.refusal(&format!("the unit {}", quoted(&word))))?;
    let (input, other) = (call.single_input()?, call.value_argument(0)?);
    let Some((start, end)) = input.as_ref().map(|item| item.value()).transpose()?.flatten().zip(other) else {
        return Ok(None);
    };
    let (mut start, mut end) = (required(call, &start)?, required(call, &end)?);
    let needed = match unit {
        TimeUnit::Year => Precision::Year,
        TimeUnit::Month => Precision::Month,
        TimeUnit::Week | TimeUnit::Day => Precision::Day,
        TimeUnit::Hour => Precision::Hour,
        TimeUnit::Minute => Precision::Minute,
        TimeUnit::Second | TimeUnit::Millisecond => Precision::Second,
    };
    let (shared, is_time) = (start.precision.min(end.precision), start.class == Class::Time);
    if shared < needed || is_time != (end.class == Class::Time) || (is_time && needed < Precision::Hour) {
        return Ok(None);
    }
    let precision = if counts_boundaries { needed } else { shared };
    if precision < Precision::Second || (counts_boundaries && unit == TimeUnit::Second) {
        (start, end) = (start.cut(precision), end.cut(precision));
    }
    let count = match unit {
        TimeUnit::Year => whole_months(start, end) / 12,
        TimeUnit::Month => whole_months(start, end),
        TimeUnit::Week if counts_boundaries => {
            let week = |day: Temporal| {
                day.position() / nanoseconds(TimeUnit::Day)
                    - i128::from(day.clock.weekday().to_sunday_zero_offset())
            };
            (week(end) - week(start)) / 7
        }
        _ => (end.position() - start.position()) / nanoseconds(unit),
    };
    Ok(Some(Value::Integer(count as i64)))
}

/// By the calendar, as both are written.
fn whole_months(start: Temporal, end: Temporal) -> i128 {
    let month = |moment: Temporal| i128::from(moment.clock.year()) * 12 + i128::from(moment.clock.month());
    let rest = |moment: Temporal| (moment.clock.day(), moment.clock.time());
    match month(end) - month(start) {
        months if months > 0 && rest(end) < rest(start) => months - 1,
        months if months < 0 && rest(end) > rest(start) => months + 1,
        months => months,
    }
}
