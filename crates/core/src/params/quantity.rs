//! Quantity search.
//!
//! A value is packed as it is written and, if UCUM converts its unit, again in canonical units. The ordered entries
//! hold the canonical number. A search without a UCUM unit compares the written number, and so finds its candidates
//! by GIN terms for that number's rough size.

use std::num::NonZeroU64;
use std::sync::Arc;

use bigdecimal::{BigDecimal, One, RoundingMode, Zero};
use serde::{Deserialize, Serialize};

use super::number::{self, Bounds, Span};
use super::{ValueTest, decimal, syntax};
use crate::fhirpath::selection::Found;
use crate::jsonb::Json;
use crate::packed::bytes::Writer;
use crate::packed::hash::{self, SlotAddress, Term, TermKind};
use crate::packed::lookups::CandidateLookups;
use crate::packed::{Tag, Value};
use crate::resource::element::{has_content, object_member, text_member};
use crate::ucum::{self, UCUM_SYSTEM, Unit};
use crate::{Result, interrupt};

const CURRENCY_SYSTEM: &str = "urn:iso:std:iso:4217";

/// A conversion that has no finite decimal form keeps this many digits.
const CONVERTED_DIGITS: NonZeroU64 = NonZeroU64::new(34).unwrap();

const IS_CONVERTIBLE: u8 = 1;
const HAS_CANONICAL: u8 = 2;
/// The magnitude term of every value that is not a point.
const WIDE: i64 = i64::MAX;

#[derive(Clone, Copy, Default, PartialEq)]
struct UnitNames<'a> {
    system: &'a str,
    code: &'a str,
    display: &'a str,
}

impl<'a> UnitNames<'a> {
    fn of(quantity: Json<'a>) -> Result<Self> {
        let [system, code, display] = ["system", "code", "unit"].map(|key| text_member(quantity, key));
        let (system, code, display) = (system?.unwrap_or(""), code?.unwrap_or(""), display?.unwrap_or(""));
        Ok(Self { system, code, display })
    }

    fn convertible(self) -> Option<Arc<Unit>> {
        (self.system == UCUM_SYSTEM && !self.code.is_empty()).then(|| ucum::canonical(self.code))?
    }
}

fn to_canonical(number: &BigDecimal, unit: &Unit) -> BigDecimal {
    let scaled = if unit.offset.is_zero() {
        number * &unit.numerator
    } else {
        (number + &unit.offset) * &unit.numerator
    };
    if unit.denominator.is_one() {
        return scaled;
    }
    (scaled / &unit.denominator).with_precision_round(CONVERTED_DIGITS, RoundingMode::HalfEven)
}

pub fn extract(found: Found, out: &mut Writer) -> Result<()> {
    let (element, start) = (found.value, out.position());
    match found.type_name {
        "Quantity" | "Age" | "Count" | "Distance" | "Duration" | "SimpleQuantity" | "MoneyQuantity" => {
            if let Some(number) = decimal::stored_member(element, "value")? {
                pack(
                    &compared(number, text_member(element, "comparator")?)?,
                    [UnitNames::of(element)?; 2],
                    out,
                );
            }
        }
        "Money" => {
            let code = text_member(element, "currency")?.unwrap_or("");
            if let Some(number) = decimal::stored_member(element, "value")? {
                pack(
                    &Bounds::point(number),
                    [UnitNames { system: CURRENCY_SYSTEM, code, display: "" }; 2],
                    out,
                );
            }
        }
        "Range" => pack_range(element, out)?,
        "SampledData" => pack_samples(element, out)?,
        _ => return Ok(()),
    }
    if out.position() == start && has_content(element) {
        out.value(Tag::PRESENT, |_| {});
    }
    Ok(())
}

fn compared(number: BigDecimal, comparator: Option<&str>) -> Result<Bounds> {
    Ok(match comparator {
        None => Bounds::point(number),
        Some(sign @ ("<" | "<=")) => Bounds { low: None, high: Some(number), excludes_ends: sign == "<" },
        Some(sign @ (">" | ">=")) => Bounds { low: Some(number), high: None, excludes_ends: sign == ">" },
        Some(other) => return Err(syntax::malformed(other, "one of <, <=, >= and >").at("comparator")),
    })
}

fn pack_range(range: Json, out: &mut Writer) -> Result<()> {
    let end = |key| -> Result<_> {
        let Some(quantity) = object_member(range, key)? else { return Ok((None, UnitNames::default())) };
        Ok((
            decimal::stored_member(quantity, "value").map_err(|error| error.at(key))?,
            UnitNames::of(quantity)?,
        ))
    };
    let ((low, low_unit), (high, high_unit)) = (end("low")?, end("high")?);
    // An end without a unit has the other's.
    let or = |unit, other| if unit == UnitNames::default() { other } else { unit };
    let bounds = Bounds { low, high, excludes_ends: false };
    if !bounds.is_empty() {
        pack(&bounds, [or(low_unit, high_unit), or(high_unit, low_unit)], out);
    }
    Ok(())
}

/// Sampled data counts by its least and greatest measurement.
fn pack_samples(samples: Json, out: &mut Writer) -> Result<()> {
    let (Some(origin), Some(data)) = (object_member(samples, "origin")?, text_member(samples, "data")?)
    else {
        return Ok(());
    };
    let zero = decimal::stored_member(origin, "value")?.unwrap_or_default();
    let factor = decimal::stored_member(samples, "factor")?.unwrap_or_else(One::one);
    let mut extremes: Option<[BigDecimal; 2]> = None;
    for sample in data.split_ascii_whitespace().filter(|sample| !matches!(*sample, "E" | "L" | "U")) {
        interrupt::check();
        let sample = decimal::parse(sample).map_err(|error| error.at("data"))?;
        extremes = Some(match extremes {
            None => [sample.clone(), sample],
            Some([least, greatest]) => [least.min(sample.clone()), greatest.max(sample)],
        });
    }
    if let Some([low, high]) = extremes.map(|ends| ends.map(|sample| Some(&zero + sample * &factor))) {
        pack(&Bounds { low, high, excludes_ends: false }, [UnitNames::of(origin)?; 2], out);
    }
    Ok(())
}

fn pack(written: &Bounds, [low_names, high_names]: [UnitNames; 2], out: &mut Writer) {
    let low_unit = low_names.convertible();
    let high_unit = if low_names == high_names { low_unit.clone() } else { high_names.convertible() };
    let units = low_unit.zip(high_unit).filter(|(low, high)| low.dimension == high.dimension);
    let canonical = units.as_ref().map(|(low_unit, high_unit)| {
        let low = written.low.as_ref().map(|number| to_canonical(number, low_unit));
        let is_point = written.low == written.high && low_names == high_names;
        let high =
            if is_point { low.clone() } else { written.high.as_ref().map(|n| to_canonical(n, high_unit)) };
        Bounds { low, high, ..*written }
    });
    let canonical = canonical.filter(|canonical| canonical != written);
    let shared = |low, high| if low == high { low } else { "" };
    let (code, display) =
        (shared(low_names.code, high_names.code), shared(low_names.display, high_names.display));
    out.value(Tag::QUANTITY, |out| {
        let (flags, family) = match &units {
            Some((unit, _)) => (IS_CONVERTIBLE, unit.dimension.as_str()),
            None => (0, low_names.system),
        };
        written.write(out.byte(flags | if canonical.is_some() { HAS_CANONICAL } else { 0 }));
        if let Some(canonical) = &canonical {
            canonical.write(out);
        }
        out.word(hash::of(family.as_bytes())).sized(code.as_bytes());
        out.raw(if display == code { &[] } else { display.as_bytes() });
    });
}

struct Quantity<'a> {
    is_convertible: bool,
    written: Span<'a>,
    canonical: Span<'a>,
    /// The hash of the dimension when convertible, and otherwise of the system.
    family: i64,
    code: &'a [u8],
    display: &'a [u8],
}

impl<'a> Quantity<'a> {
    fn of(value: Value<'a>) -> Option<Self> {
        let mut body = value.read(Tag::QUANTITY)?;
        let flags = body.byte();
        let written = Span::read(&mut body);
        let canonical = if flags & HAS_CANONICAL != 0 { Span::read(&mut body) } else { written };
        let (family, code) = (body.word(), body.sized());
        Some(Self {
            is_convertible: flags & IS_CONVERTIBLE != 0,
            written,
            canonical,
            family,
            code,
            display: body.0,
        })
    }
}

pub fn points(value: Value<'_>) -> Option<[&[u8]; 2]> {
    Quantity::of(value).map(|quantity| quantity.canonical.points())
}

pub fn written_points(value: Value<'_>) -> Option<[&[u8]; 2]> {
    Quantity::of(value).map(|quantity| quantity.written.points())
}

pub fn terms(value: Value, address: SlotAddress, terms: &mut Vec<Term>) {
    if let Some([low, high]) = written_points(value) {
        terms.push(
            address
                .hashed_term(TermKind::Magnitude, if low == high { decimal::magnitude(low) } else { WIDE }),
        );
    }
}

#[derive(Serialize, Deserialize)]
enum UnitTest {
    Any,
    /// The code or the display, in any system.
    Named(String),
    System {
        system: i64,
        is_ucum: bool,
    },
    Coded {
        system: i64,
        code: String,
    },
    Dimension(i64),
}

#[derive(Serialize, Deserialize)]
pub struct Comparison {
    number: number::Comparison,
    unit: UnitTest,
}

impl Comparison {
    pub fn parse(value: &str) -> Result<Self> {
        let fields = syntax::fields(value)?;
        let (number, system, code): (&str, &str, &str) = match &fields[..] {
            [number] => (number, "", ""),
            [number, system, code] => (number, system, code),
            _ => {
                let hint = "Write 5.4, 5.4||mg or 5.4|http://unitsofmeasure.org|mg.";
                return Err(syntax::malformed(value, "a quantity").with_hint(hint));
            }
        };
        if let Some(unit) = (UnitNames { system, code, display: "" }).convertible() {
            let number = number::Comparison::converted(number, |bound| to_canonical(bound, &unit))?;
            return Ok(Self { number, unit: UnitTest::Dimension(hash::of(unit.dimension.as_bytes())) });
        }
        let unit = match (system, code) {
            ("", "") => UnitTest::Any,
            ("", name) => UnitTest::Named(name.to_owned()),
            (_, "") => {
                UnitTest::System { system: hash::of(system.as_bytes()), is_ucum: system == UCUM_SYSTEM }
            }
            _ => UnitTest::Coded { system: hash::of(system.as_bytes()), code: code.to_owned() },
        };
        Ok(Self { number: number::Comparison::parse(number)?, unit })
    }
}

impl ValueTest for Comparison {
    fn accepts(&self, value: Value) -> bool {
        let Some(stored) = Quantity::of(value) else { return false };
        let has_system = |system: &i64| !stored.is_convertible && stored.family == *system;
        let has_unit = match &self.unit {
            UnitTest::Dimension(dimension) => {
                return stored.is_convertible
                    && stored.family == *dimension
                    && self.number.holds(stored.canonical);
            }
            UnitTest::Any => true,
            UnitTest::Named(name) => stored.code == name.as_bytes() || stored.display == name.as_bytes(),
            UnitTest::System { system, is_ucum } => has_system(system) || *is_ucum && stored.is_convertible,
            UnitTest::Coded { system, code } => has_system(system) && stored.code == code.as_bytes(),
        };
        has_unit && self.number.holds(stored.written)
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        if matches!(self.unit, UnitTest::Dimension(_) | UnitTest::Coded { .. }) {
            return self.number.add_lookups(address, lookups);
        }
        let [from, to] = self.number.limits().map(decimal::magnitude);
        lookups
            .terms
            .extend((from..=to).chain([WIDE]).map(|class| address.hashed_term(TermKind::Magnitude, class)));
    }

    fn written_limits(&self) -> Option<[&[u8]; 2]> {
        (!matches!(self.unit, UnitTest::Dimension(_))).then(|| self.number.limits())
    }
}
