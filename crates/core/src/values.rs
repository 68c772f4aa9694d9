//! The values of a FHIRPath expression as SQL's types.
//!
//! A value of another type gives nothing and no error, since a choice element has another type in each
//! resource. The functions on one [`Item`] are the conversions, and [`Column`] applies them to a document.

use std::borrow::Cow;
use std::cell::RefCell;

use bigdecimal::BigDecimal;
use jiff::civil::Date;
pub use jiff::tz::TimeZone;

use crate::definitions::{Definitions, TypeCode};
use crate::error::quoted;
use crate::fhirpath::selection::Found;
use crate::fhirpath::{AnyResource, Class, Context, Host, Item, Purpose, Quantity, Temporal, Type, Value};
use crate::jsonb::{Json, Jsonb, Kind, Tree};
use crate::params::date::Interval;
use crate::resource::bundle_references::{Bundles, is_bundle};
use crate::resource::{Literal, is_id};
use crate::ucum::UCUM_SYSTEM;
use crate::{Error, Result, SqlState, interrupt, limits};

pub const TEXT: Purpose = Purpose::Column { wanted: "text", can_use: |_| true };
pub const BOOLEAN: Purpose =
    Purpose::Column { wanted: "a boolean", can_use: |held| held.class == Class::Boolean };
pub const NUMBER: Purpose = Purpose::Column { wanted: "a number or a Quantity", can_use: is_number };
pub const TIME: Purpose = Purpose::Column { wanted: "a date, a Period or a Timing", can_use: is_time };
pub const REFERENCE: Purpose = Purpose::Column { wanted: "a reference", can_use: is_reference };

fn is_number(held: Type) -> bool {
    matches!(held.class, Class::Integer | Class::Long | Class::Decimal | Class::Quantity)
        || held.name == "Money"
}

fn is_time(held: Type) -> bool {
    matches!(held.class, Class::Date | Class::DateTime) || matches!(held.name, "Period" | "Timing")
}

fn is_reference(held: Type) -> bool {
    held.class == Class::String || matches!(held.name, "Reference" | "CodeableReference")
}

/// An expression for one SQL type, on any number of documents.
pub struct Column(AnyResource);

impl Column {
    pub fn new(definitions: &'static Definitions, expression: &str, purpose: Purpose) -> Result<Self> {
        AnyResource::parse(definitions, expression, purpose).map(Self)
    }

    pub fn definitions(&self) -> &'static Definitions {
        self.0.definitions()
    }

    pub fn expression(&self) -> &str {
        self.0.text()
    }

    #[inline]
    fn each<'a>(&mut self, document: Json<'a>, mut visit: impl FnMut(&Item<'a>) -> Result<()>) -> Result<()> {
        let outcome = self.0.with(document, |expression, items| {
            let context = Context { host: &DocumentAlone, ..Context::new(items) };
            expression.evaluate(&context, &mut |item| if item.has_content() { visit(item) } else { Ok(()) })
        });
        outcome.map_err(|error| located(error, self.expression(), document))
    }

    /// Converts the one value that `counts`. Several are an error, even if only one of them converts.
    #[inline]
    fn single_among<'a, T>(
        &mut self,
        document: Json<'a>,
        counts: impl Fn(&Item) -> bool,
        convert: impl Fn(&Item<'a>) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let mut only = None;
        self.each(document, |item| match (counts(item), &only) {
            (false, _) => Ok(()),
            (true, None) => convert(item).map(|value| only = Some(value)),
            (true, Some(_)) => {
                Err(Error::new(SqlState::SEVERAL_VALUES, "it gives several values, and one is due")
                    .with_hint(
                        "Choose one with where() or first(), or take them all with fhir_texts or fhir_path.",
                    ))
            }
        })?;
        Ok(only.flatten())
    }

    #[inline]
    pub fn single<'a, T>(
        &mut self,
        document: Json<'a>,
        convert: impl Fn(&Item<'a>) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        self.single_among(document, |_| true, convert)
    }

    pub fn texts<'a>(&mut self, document: Json<'a>) -> Result<Vec<Cow<'a, str>>> {
        let (mut texts, mut size) = (Vec::new(), 0);
        self.each(document, |item| {
            let text = text(item)?;
            size += size_of_val(&text) + text.len();
            texts.push(text);
            match size <= limits::MAX_TEXT_BYTES {
                true => Ok(()),
                false => Err(Error::limit(format!(
                    "its values take more than {} MB",
                    limits::MAX_TEXT_BYTES >> 20
                ))),
            }
        })?;
        Ok(texts)
    }

    /// With a type, the references that name another one are left out, and so do not count as several.
    pub fn reference_id(
        &mut self,
        document: Json,
        wanted: Option<TypeCode>,
        base_url: &str,
    ) -> Result<Option<String>> {
        let definitions = self.definitions();
        let counts = |item: &Item| {
            wanted.is_none_or(|wanted| named_type(definitions, item).is_none_or(|named| named == wanted))
        };
        let bundles = RefCell::new(Bundles::new(definitions));
        self.single_among(document, counts, |item| {
            let Some(text) = item.as_reference() else { return Ok(None) };
            let mut bundles = bundles.borrow_mut();
            // In a Bundle's entry, a relative reference is relative to the entry's `fullUrl`.
            let literal = match is_bundle(document).then(|| bundles.origin(document, text)).flatten() {
                Some(origin) => bundles.resolve(origin, text).literal,
                None => Literal::parse(definitions, text),
            };
            Ok(literal.filter(|literal| literal.is_local(base_url)).map(|literal| literal.id.to_owned()))
        })
    }
}

/// Names the expression that an error is about, and the resource as far as the document tells.
#[cold]
pub fn located(error: Error, expression: &str, document: Json) -> Error {
    let error = error.at(quoted(expression));
    match ["resourceType", "id"].map(|key| document.text(key).filter(|name| is_id(name))) {
        [Some(type_name), Some(id)] => error.at(format_args!("{type_name}/{id}")),
        [Some(type_name), None] => error.at(type_name),
        _ => error,
    }
}

/// To give nothing for a target in the store would pass for a missing value.
struct DocumentAlone;

impl Host for DocumentAlone {
    fn resolve(&self, _reference: &str) -> Result<Option<Jsonb>> {
        Err(Error::unsupported("resolve() would have to read the store, and the value must follow from the resource")
            .with_hint("Join on fhir_reference_id. To follow only contained resources, use where(reference.startsWith('#'))."))
    }
}

/// As `->>` has it: a string as it is, and anything else as JSON.
#[inline]
pub fn text<'a>(item: &Item<'a>) -> Result<Cow<'a, str>> {
    if let Item::Element(node) = item
        && let Some(text) = node.json.as_str()
    {
        return Ok(Cow::Borrowed(text));
    }
    let value = item.to_jsonb()?;
    value.root().check_limits()?;
    Ok(Cow::Owned(value.root().as_str().map_or_else(|| value.to_string(), str::to_owned)))
}

pub enum Number<'a> {
    InDocument(Json<'a>),
    Computed(Jsonb),
}

impl Number<'_> {
    pub fn json(&self) -> Json<'_> {
        match self {
            Self::InDocument(json) => *json,
            Self::Computed(number) => number.root(),
        }
    }
}

/// A number, or the value of a Quantity or of Money. None for a Quantity with a comparator, whose value is
/// only a bound, and for a value that is not in `unit` and does not convert to it.
pub fn number<'a>(item: &Item<'a>, unit: Option<&str>) -> Result<Option<Number<'a>>> {
    let value = match item {
        Item::Element(node) if node.json.kind() == Kind::Object => {
            return amount(node.json, node.type_of, unit);
        }
        Item::Element(node) if node.json.kind() == Kind::Number => {
            return Ok(unit.is_none().then_some(Number::InDocument(node.json)));
        }
        _ => item.value()?,
    };
    match (value, unit) {
        (Some(Value::Quantity(quantity)), _) => in_unit(&quantity, unit),
        (Some(value), None) => value.as_number().map(|number| computed(&number)).transpose(),
        _ => Ok(None),
    }
}

fn amount<'a>(element: Json<'a>, held: Type, unit: Option<&str>) -> Result<Option<Number<'a>>> {
    let is_amount = (is_number(held) || held.class == Class::Untyped) && element.text("comparator").is_none();
    let Some(value) = element.get("value").filter(|value| is_amount && value.kind() == Kind::Number) else {
        return Ok(None);
    };
    let is_ucum = || element.text("system") == Some(UCUM_SYSTEM) && element.text("code").is_some();
    // A UCUM code overrules the text beside it.
    let is_spelt_so = || {
        unit == element.text("code")
            || unit == element.text("currency")
            || unit == element.text("unit") && !is_ucum()
    };
    if unit.is_none() || is_spelt_so() {
        return Ok(Some(Number::InDocument(value)));
    }
    // As in search, only a code that is declared as UCUM's converts.
    Quantity::of_json(element)?.filter(|_| is_ucum()).map_or(Ok(None), |quantity| in_unit(&quantity, unit))
}

fn in_unit(quantity: &Quantity, unit: Option<&str>) -> Result<Option<Number<'static>>> {
    let converted =
        quantity.converted(unit.unwrap_or(&quantity.unit)).filter(|_| quantity.comparator.is_none());
    converted.map(|quantity| computed(&quantity.value)).transpose()
}

fn computed(number: &BigDecimal) -> Result<Number<'static>> {
    Tree::Number(number.to_plain_string().into()).to_jsonb().map(Number::Computed)
}

/// Lends the JSON of a date, a Period or a Timing. Untyped JSON counts as what it looks like.
fn as_time<T>(item: &Item, work: impl FnOnce(Found) -> Result<Option<T>>) -> Result<Option<T>> {
    let computed = item.node().is_none().then(|| item.to_jsonb()).transpose()?;
    let (value, held) = match (item.node(), &computed) {
        (Some(node), _) => (node.json, node.type_of),
        (_, computed) => (computed.as_ref().map_or(Json::null(), Jsonb::root), item.type_of()),
    };
    let type_name = match (held.class, value.as_str()) {
        (Class::Untyped, Some(text)) if Temporal::parse(text, Class::DateTime).is_some() => "dateTime",
        (Class::Untyped, None) if value.get("event").or(value.get("repeat")).is_some() => "Timing",
        (Class::Untyped, None) => "Period",
        _ if is_time(held) => held.name,
        _ => return Ok(None),
    };
    work(Found { value, type_name, element: held.element })
}

/// The interval that search gives it.
pub fn period(item: &Item, zone: &TimeZone) -> Result<Option<Interval>> {
    as_time(item, |found| Interval::of_element(found, zone))
}

/// As [`period`], but of a Period its `start` alone. That can lie after the end, as when the end is a date in another zone.
pub fn beginning(item: &Item, zone: &TimeZone) -> Result<Option<Interval>> {
    as_time(item, |found| match found.value.text("start").filter(|_| found.type_name == "Period") {
        Some(start) => Interval::parse(start, zone).map(Some),
        None => Interval::of_element(found, zone),
    })
}

/// The first day as it is written, in whatever zone that is. None where the start is open.
pub fn first_day(item: &Item) -> Result<Option<Date>> {
    as_time(item, |found| {
        if Interval::of_element(found, &TimeZone::UTC)?.and_then(Interval::start).is_none() {
            return Ok(None);
        }
        let value = found.value;
        let bounds = value.get("repeat").and_then(|repeat| repeat.get("boundsPeriod")).unwrap_or(value);
        let starts = [value]
            .into_iter()
            .chain(bounds.get("start"))
            .chain(value.list("event"))
            .inspect(|_| interrupt::check());
        Ok(starts.filter_map(|start| Temporal::parse(start.as_str()?, Class::DateTime)?.first_day()).min())
    })
}

/// Days since the start of 1970.
pub fn unix_days(day: Date) -> i32 {
    (day.duration_since(jiff::civil::date(1970, 1, 1)).as_hours() / 24) as i32
}

/// The type that a reference names: in its text, as a literal or a conditional one does, or else in `type`.
fn named_type(definitions: &Definitions, item: &Item) -> Option<TypeCode> {
    let in_text = item.as_reference().and_then(|text| match text.split_once('?') {
        Some((type_name, _)) => definitions.resource_type(type_name),
        None => Literal::parse(definitions, text).map(|literal| literal.type_code),
    });
    in_text.or_else(|| definitions.resource_type(item.node()?.json.text("type")?))
}
