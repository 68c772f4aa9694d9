//! The values of a FHIRPath expression: as JSON, and as SQL's types.

use fhir_core::definitions::Definitions;
use fhir_core::fhirpath::{AnyResource, Context, Dialect, Item, Purpose};
use fhir_core::jsonb::Json;
use fhir_core::params::date::Interval;
use fhir_core::registry::{definitions_named, time_zone_named};
use fhir_core::resource::known_type;
use fhir_core::values::{self, Column, TimeZone};
use fhir_core::{Result, SqlState};

use crate::pg::call::{Call, Returned, export};
use crate::pg::call_site::Unpacker;
use crate::pg::datum::Value;
use crate::store::Store;
use crate::{pg, settings};

#[derive(Default)]
struct PathSite {
    /// The setting `fhir.store`, and the FHIR version that follows from it.
    store: Option<(String, &'static Definitions)>,
    expression: Option<(Dialect, AnyResource)>,
    unpacker: Unpacker,
}

export! { fn fhir_path(call) {
    path(call, Dialect::Standard)
}}

export! { fn fhir_path_with_mode(call) {
    path(call, if call.argument(2)? { Dialect::Strict } else { Dialect::Standard })
}}

fn path(call: Call, dialect: Dialect) -> Result<Returned> {
    call.returns_each(|site: &mut PathSite| {
        let (text, store) = (call.argument::<&str>(1)?, settings::store());
        let definitions = match &site.store {
            Some((known, definitions)) if *known == store => definitions,
            _ => {
                let definitions = definitions_of(&store)?;
                site.store.insert((store, definitions)).1
            }
        };
        let expression = match &mut site.expression {
            Some((known, expression))
                if *known == dialect
                    && expression.text() == text
                    && std::ptr::eq(expression.definitions(), definitions) =>
            {
                expression
            }
            other => {
                &mut other.insert((dialect, AnyResource::parse(definitions, text, Purpose::Json(dialect))?)).1
            }
        };
        let document = site.unpacker.json(call.argument(0)?);
        let found = expression.with(document, |expression, items| {
            expression
                .evaluate_to_json(&Context { now: Some(pg::transaction_start()), ..Context::new(items) })
        });
        found.map_err(|error| values::located(error, text, document))
    })
}

/// A store that cannot be read has a version all the same, so only its absence means R4.
fn definitions_of(store: &str) -> Result<&'static Definitions> {
    match Store::definitions_of(store) {
        Err(error) if matches!(error.state, SqlState::UNKNOWN_STORE | SqlState::MISSING_RIGHT) => {
            Ok(Definitions::r4())
        }
        other => other,
    }
}

#[derive(Default)]
struct ColumnSite {
    column: Option<Column>,
    zone: Option<(String, TimeZone)>,
    unpacker: Unpacker,
}

/// One call of a typed function.
struct Reading<'r> {
    column: &'r mut Column,
    document: Json<'r>,
    zone: &'r mut Option<(String, TimeZone)>,
}

/// Every typed function takes the resource and the expression first, and the FHIR version last.
#[inline]
fn read(call: Call, purpose: Purpose, work: impl FnOnce(Reading) -> Result<Returned>) -> Result<Returned> {
    let (Some(document), Some(text), Some(version)) = (
        call.argument(0)?,
        call.argument::<Option<&[u8]>>(1)?,
        call.argument::<Option<&[u8]>>(call.argument_count() - 1)?,
    ) else {
        return call.returns_any(None);
    };
    call.with_state(|site: &mut ColumnSite| {
        let column = match &mut site.column {
            Some(known)
                if known.expression().as_bytes() == text
                    && known.definitions().version().as_bytes() == version =>
            {
                known
            }
            other => {
                let definitions = definitions_named(call.argument(call.argument_count() - 1)?)?;
                other.insert(Column::new(definitions, call.argument(1)?, purpose)?)
            }
        };
        work(Reading { column, document: site.unpacker.json(document), zone: &mut site.zone })
    })
}

impl Reading<'_> {
    fn interval(
        self,
        zone_name: &str,
        of: fn(&Item, &TimeZone) -> Result<Option<Interval>>,
    ) -> Result<Option<Interval>> {
        let zone = match self.zone {
            Some((known, zone)) if known == zone_name => zone,
            other => &mut other.insert((zone_name.to_owned(), time_zone_named(zone_name)?)).1,
        };
        self.column.single(self.document, |item| of(item, zone))
    }
}

export! { fn fhir_text(call) {
    read(call, values::TEXT, |Reading { column, document, .. }| {
        let text = column.single(document, |item| values::text(item).map(Some))?;
        call.returns_any(text.as_deref().map(Value::Text))
    })
}}

export! { fn fhir_texts(call) {
    read(call, values::TEXT, |Reading { column, document, .. }| {
        let texts = column.texts(document)?;
        let texts: Vec<&str> = texts.iter().map(AsRef::as_ref).collect();
        call.returns_any((!texts.is_empty()).then_some(Value::Texts(&texts)))
    })
}}

export! { fn fhir_boolean(call) {
    read(call, values::BOOLEAN, |Reading { column, document, .. }| {
        call.returns_any(column.single(document, |item| Ok(item.as_bool()))?.map(Value::Bool))
    })
}}

export! { fn fhir_numeric(call) {
    read(call, values::NUMBER, |Reading { column, document, .. }| {
        let unit = call.argument(2)?;
        let number = column.single(document, |item| values::number(item, unit))?;
        call.returns_any(number.as_ref().and_then(|number| number.json().as_numeric()).map(Value::Numeric))
    })
}}

export! { fn fhir_period(call) {
    read(call, values::TIME, |reading| {
        let period = reading.interval(call.argument(2)?, values::period)?;
        call.returns_any(period.map(|period| Value::InstantRange(period.start(), period.end())))
    })
}}

export! { fn fhir_timestamp(call) {
    read(call, values::TIME, |reading| {
        call.returns_any(reading.interval(call.argument(2)?, values::beginning)?.and_then(Interval::start).map(Value::Instant))
    })
}}

export! { fn fhir_date(call) {
    read(call, values::TIME, |Reading { column, document, .. }| {
        call.returns_any(column.single(document, values::first_day)?.map(values::unix_days).map(Value::Date))
    })
}}

export! { fn fhir_reference_id(call) {
    read(call, values::REFERENCE, |Reading { column, document, .. }| {
        let wanted = call.argument::<Option<&str>>(2)?.map(|name| known_type(column.definitions(), name)).transpose()?;
        let id = column.reference_id(document, wanted, call.argument::<Option<&str>>(3)?.unwrap_or_default())?;
        call.returns_any(id.as_deref().map(Value::Text))
    })
}}
