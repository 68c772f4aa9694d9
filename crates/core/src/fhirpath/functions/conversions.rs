//! `toString()`, `convertsToString()` and their kin.

use bigdecimal::{BigDecimal, One, Zero};

use super::{Call, Computed};
use crate::Result;
use crate::fhirpath::decimal;
use crate::fhirpath::item::{Item, Value};
use crate::fhirpath::quantity::{self, Quantity};
use crate::fhirpath::temporal::Temporal;
use crate::fhirpath::types::Class;

pub fn converts(call: &Call, item: &Item) -> Computed {
    item.has_content().then(|| Ok(Value::Boolean(convert(call, item)?.is_some()))).transpose()
}

/// To the type that ends the function's name.
pub fn convert(call: &Call, item: &Item) -> Computed {
    let Some(value) = item.value()? else { return Ok(None) };
    Ok(match call.function.name.trim_start_matches("to").trim_start_matches("convertsTo") {
        "Boolean" => to_boolean(&value).map(Value::Boolean),
        "Integer" => to_whole(&value).map(Value::Integer),
        "Long" => to_whole(&value).map(Value::Long),
        "Decimal" => to_decimal(&value)?.map(Value::Decimal),
        "Date" => to_temporal(&value, Class::Date).and_then(Temporal::date).map(Value::Temporal),
        "DateTime" => to_temporal(&value, Class::DateTime).map(Value::Temporal),
        "Time" => to_temporal(&value, Class::Time).map(Value::Temporal),
        "Quantity" if call.arguments.is_empty() => to_quantity(&value)?.map(Value::from),
        "Quantity" => {
            let both = to_quantity(&value)?.zip(call.text_argument(0)?);
            both.and_then(|(quantity, unit)| quantity.converted(&unit)).map(Value::from)
        }
        // An element keeps its spelling.
        _ => Some(item.as_str().map_or_else(|| value.to_string(), str::to_owned).into()),
    })
}

fn to_boolean(value: &Value) -> Option<bool> {
    let is_among = |text: &str, words: [&str; 6]| words.iter().any(|word| text.eq_ignore_ascii_case(word));
    match value {
        Value::Boolean(truth) => Some(*truth),
        Value::String(text) if is_among(text, ["true", "t", "yes", "y", "1", "1.0"]) => Some(true),
        Value::String(text) if is_among(text, ["false", "f", "no", "n", "0", "0.0"]) => Some(false),
        _ => value
            .as_number()
            .filter(|number| number.is_one() || number.is_zero())
            .map(|number| number.is_one()),
    }
}

fn to_whole(value: &Value) -> Option<i64> {
    match value {
        Value::Boolean(truth) => Some((*truth).into()),
        Value::String(text) => text.parse().ok(),
        _ => value.as_whole(),
    }
}

fn to_decimal(value: &Value) -> Result<Option<BigDecimal>> {
    match value {
        Value::Boolean(truth) => Ok(Some(BigDecimal::from(u8::from(*truth)).with_scale(1))),
        Value::String(text) => decimal::parse(text),
        _ => Ok(value.as_number().map(|number| number.into_owned())),
    }
}

fn to_temporal(value: &Value, class: Class) -> Option<Temporal> {
    let temporal = match value {
        Value::Temporal(temporal) if class == Class::Time => temporal.time()?,
        Value::Temporal(temporal) => *temporal,
        Value::String(text) => {
            Temporal::parse(text.strip_prefix('T').filter(|_| class == Class::Time).unwrap_or(text), class)?
        }
        _ => return None,
    };
    ((temporal.class == Class::Time) == (class == Class::Time)).then_some(Temporal { class, ..temporal })
}

/// A string is a number, and then a unit in quotes or a word of the calendar.
fn to_quantity(value: &Value) -> Result<Option<Quantity>> {
    let text = match value {
        Value::Quantity(quantity) => return Ok(Some((**quantity).clone())),
        Value::String(text) => text,
        _ => return Ok(to_decimal(value)?.map(|number| Quantity::new(number, "1".to_owned()))),
    };
    let written =
        text.trim_start_matches(|character: char| character.is_ascii_digit() || "+-.".contains(character));
    let unit = match written.trim_start() {
        "" => Some("1"),
        word if quantity::is_calendar_word(word) => Some(word),
        quoted => quoted.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\'')),
    };
    let unit = unit.filter(|unit| !unit.is_empty() && !unit.contains('\''));
    let number = decimal::parse(&text[..text.len() - written.len()])?;
    Ok(number.zip(unit).map(|(number, unit)| Quantity::new(number, unit.to_owned())))
}
