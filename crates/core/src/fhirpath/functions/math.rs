//! The functions on numbers, and those that also take quantities or dates.

use std::cmp::Ordering;

use bigdecimal::{BigDecimal, Context, One, RoundingMode, Signed, ToPrimitive, Zero};

use super::{Call, Computed};
use crate::Result;
use crate::fhirpath::item::{Item, Value};
use crate::fhirpath::operators::{Arithmetic, exact, value_of, whole_number};
use crate::fhirpath::{Sink, decimal, equality};

/// The places that a decimal's boundary has unless it needs more, and the most that can be asked for.
const BOUNDARY_PLACES: i64 = 8;
const MAX_BOUNDARY_PLACES: i64 = 31;

fn number(call: &Call, value: &Value) -> Result<BigDecimal> {
    value.as_number().map(|number| number.into_owned()).ok_or_else(|| call.refusal(value.type_of().name))
}

/// Maps a number, or the value of a Quantity.
fn map(
    call: &Call,
    value: Value,
    function: impl Fn(&BigDecimal) -> BigDecimal,
    as_value: fn(BigDecimal) -> Result<Value<'static>>,
) -> Computed {
    match value {
        Value::Quantity(quantity) => {
            Ok(exact(&quantity).map(|exact| exact.with_value(function(&exact.value)).into()))
        }
        other => as_value(function(&number(call, &other)?)).map(Some),
    }
}

fn as_decimal(number: BigDecimal) -> Result<Value<'static>> {
    decimal::bounded(number).map(Value::Decimal)
}

pub fn abs(call: &Call, value: Value) -> Computed {
    match value {
        Value::Integer(whole) => Ok(whole.checked_abs().map(Value::Integer)),
        Value::Long(whole) => Ok(whole.checked_abs().map(Value::Long)),
        other => map(call, other, BigDecimal::abs, as_decimal),
    }
}

pub fn ceiling(call: &Call, value: Value) -> Computed {
    map(call, value, |number| number.with_scale_round(0, RoundingMode::Ceiling), whole_number)
}

pub fn floor(call: &Call, value: Value) -> Computed {
    map(call, value, |number| number.with_scale_round(0, RoundingMode::Floor), whole_number)
}

pub fn truncate(call: &Call, value: Value) -> Computed {
    map(call, value, |number| number.with_scale_round(0, RoundingMode::Down), whole_number)
}

pub fn round(call: &Call, value: Value) -> Computed {
    let places = call.whole_argument(0)?.unwrap_or(0);
    if places < 0 {
        return Err(call.refusal("a negative precision"));
    }
    map(
        call,
        value,
        |number| decimal::rounded(number, places.min(number.fractional_digit_count())),
        as_decimal,
    )
}

fn through_float(numbers: [&BigDecimal; 2], function: impl Fn(f64, f64) -> f64) -> Computed {
    Ok(decimal::through_float(numbers, function)?.map(Value::Decimal))
}

pub fn exp(call: &Call, value: Value) -> Computed {
    through_float([&number(call, &value)?; 2], |exponent, _| exponent.exp())
}

pub fn ln(call: &Call, value: Value) -> Computed {
    through_float([&number(call, &value)?; 2], |number, _| number.ln())
}

pub fn log(call: &Call, value: Value) -> Computed {
    let Some(base) = call.value_argument(0)? else { return Ok(None) };
    through_float([&number(call, &value)?, &number(call, &base)?], |number, base| {
        if base > 0.0 { number.log(base) } else { f64::NAN }
    })
}

/// Exact for a whole exponent.
pub fn power(call: &Call, value: Value) -> Computed {
    let Some(written) = call.value_argument(0)? else { return Ok(None) };
    let (base, exponent) = (number(call, &value)?, number(call, &written)?);
    let Some(count) = exponent.is_integer().then(|| exponent.abs().to_u64()).flatten() else {
        return through_float([&base, &exponent], f64::powf);
    };
    let mut result = BigDecimal::one();
    for bit in (0..u64::BITS - count.leading_zeros()).rev() {
        result = decimal::multiply(&result, &result);
        result =
            decimal::bounded(if count >> bit & 1 == 1 { decimal::multiply(&result, &base) } else { result })?;
    }
    match (exponent.is_negative(), value.as_whole().and(written.as_whole())) {
        (true, _) => decimal::divide(&One::one(), &result).map(as_decimal).transpose(),
        (false, Some(_)) => whole_number(result).map(Some),
        (false, None) => as_decimal(result).map(Some),
    }
}

pub fn sqrt(call: &Call, value: Value) -> Computed {
    let context = Context::new(decimal::INEXACT_DIGITS, RoundingMode::HalfUp);
    number(call, &value)?
        .sqrt_with_context(&context)
        .map(|root| as_decimal(decimal::trimmed(&root)))
        .transpose()
}

/// The sum and the number of the values. There is no sum of units that do not convert.
fn total(call: &Call) -> Result<(Option<Value<'static>>, usize)> {
    let (mut sum, mut count) = (None, 0);
    call.each_input(&mut |item| {
        let Some(value) = value_of(item, call.function.name)? else { return Ok(()) };
        value.as_quantity().ok_or_else(|| call.refusal(item.label()))?;
        sum = match (&sum, count) {
            (_, 0) => Some(value.into_owned()),
            (Some(sum), _) => Arithmetic::Add.apply(call.scope, sum, &value)?,
            (None, _) => None,
        };
        count += 1;
        Ok(())
    })?;
    Ok((sum, count))
}

pub fn sum(call: &Call) -> Computed {
    Ok(total(call)?.0)
}

pub fn average(call: &Call) -> Computed {
    let (sum, count) = total(call)?;
    sum.map_or(Ok(None), |sum| Arithmetic::Divide.apply(call.scope, &sum, &count.into()))
}

/// Nothing if the order of two items cannot be known.
pub fn extreme<'a>(call: &Call<'_, 'a>, wanted: Ordering, sink: Sink<'_, 'a>) -> Result<()> {
    let mut items = call.scope.collect(call.input)?;
    items.retain(Item::has_content);
    let Some(mut best) = items.first() else { return Ok(()) };
    for item in &items {
        crate::interrupt::check();
        best = if equality::compare(call.scope, item, best)? == Some(wanted) { item } else { best };
    }
    for item in &items {
        crate::interrupt::check();
        if equality::compare(call.scope, item, best)?.is_none_or(|order| order == wanted) {
            return Ok(());
        }
    }
    sink(best)
}

pub fn boundary(call: &Call, value: Value, is_high: bool) -> Computed {
    let digits = call.whole_argument(0)?;
    if digits.map_or(!call.arguments.is_empty(), |digits| !(0..=MAX_BOUNDARY_PLACES).contains(&digits)) {
        return Ok(None);
    }
    if let Some(temporal) = super::dates::temporal(&value) {
        return Ok(temporal.boundary(is_high, digits).map(Value::Temporal));
    }
    let bound = |number: &BigDecimal| {
        let scale = number.fractional_digit_count() + 1;
        let edge = decimal::add(number, &BigDecimal::new(if is_high { 5 } else { -5 }.into(), scale));
        let places = digits.unwrap_or(scale.max(BOUNDARY_PLACES));
        // HL7's tests give zero for a number that is too small to show at that precision.
        let vanishes = decimal::rounded(&edge, places).is_zero();
        let mode = if is_high { RoundingMode::Ceiling } else { RoundingMode::Floor };
        if vanishes && !number.is_zero() {
            BigDecimal::zero().with_scale(places)
        } else {
            edge.with_scale_round(places, mode)
        }
    };
    map(call, value, bound, as_decimal)
}

pub fn precision(call: &Call, value: Value) -> Computed {
    Ok(Some(Value::Integer(match (super::dates::temporal(&value), value.as_quantity()) {
        (Some(temporal), _) => temporal.digits(),
        (_, Some(quantity)) => quantity.value.fractional_digit_count(),
        _ => return Err(call.refusal(value.type_of().name)),
    })))
}

pub fn comparable(call: &Call, value: Value) -> Computed {
    let Some(other) = call.value_argument(0)? else { return Ok(None) };
    Ok(value
        .as_quantity()
        .zip(other.as_quantity())
        .map(|(a, b)| Value::Boolean(a.compare_numbers(&b).is_some())))
}
