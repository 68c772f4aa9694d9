//! Number search. A value is a point, or the span of a Range or a comparator, in sortable bytes.

use bigdecimal::BigDecimal;
use serde::{Deserialize, Serialize};

use super::ValueTest;
use super::decimal::{self, ABOVE_ALL, BELOW_ALL, sortable};
use super::syntax::Prefix;
use crate::Result;
use crate::fhirpath::selection::Found;
use crate::packed::bytes::{Reader, Writer};
use crate::packed::hash::SlotAddress;
use crate::packed::lookups::{CandidateLookups, Range};
use crate::packed::{Tag, Value};
use crate::resource::element::{has_content, object_member};

const IS_POINT: u8 = 1;
const LOW_EXCLUDED: u8 = 2;
const HIGH_EXCLUDED: u8 = 4;

pub fn extract(found: Found, out: &mut Writer) -> Result<()> {
    let bounds = match found.type_name {
        "decimal" | "integer" | "positiveInt" | "unsignedInt" => Bounds::point(decimal::stored(found.value)?),
        // JSON has it as a string, which keeps all its digits.
        "integer64" => {
            let whole = found.value.as_str().and_then(|text| text.parse::<i64>().ok());
            Bounds::point(
                whole.ok_or_else(|| crate::Error::invalid("expected a whole number in a string"))?.into(),
            )
        }
        "Range" => {
            let bound = |key| {
                object_member(found.value, key)?.map_or(Ok(None), |q| decimal::stored_member(q, "value"))
            };
            Bounds { low: bound("low")?, high: bound("high")?, excludes_ends: false }
        }
        _ => return Ok(()),
    };
    if !bounds.is_empty() {
        out.value(Tag::NUMBER, |out| bounds.write(out));
    } else if has_content(found.value) {
        out.value(Tag::PRESENT, |_| {});
    }
    Ok(())
}

/// A span before it is packed. A missing bound is open.
#[derive(Clone, PartialEq)]
pub struct Bounds {
    pub low: Option<BigDecimal>,
    pub high: Option<BigDecimal>,
    pub excludes_ends: bool,
}

impl Bounds {
    pub fn point(number: BigDecimal) -> Self {
        Self { low: Some(number.clone()), high: Some(number), excludes_ends: false }
    }

    pub fn is_empty(&self) -> bool {
        self.low.is_none() && self.high.is_none()
    }

    pub fn write(&self, out: &mut Writer) {
        let low = self.low.as_ref().map_or_else(|| BELOW_ALL.to_vec(), sortable);
        if self.low == self.high {
            out.byte(IS_POINT).sized(&low);
            return;
        }
        let high = self.high.as_ref().map_or_else(|| ABOVE_ALL.to_vec(), sortable);
        let flags = if self.excludes_ends { LOW_EXCLUDED | HIGH_EXCLUDED } else { 0 };
        out.byte(flags).sized((&low).min(&high)).sized((&low).max(&high));
    }
}

/// One end of a span: a number, and +1 or -1 if the span begins just above or ends just below that number.
type Edge<'a> = (&'a [u8], i8);

#[derive(Clone, Copy)]
pub struct Span<'a> {
    low: Edge<'a>,
    high: Edge<'a>,
}

impl<'a> Span<'a> {
    pub fn of(value: Value<'a>) -> Option<Self> {
        value.read(Tag::NUMBER).map(|mut body| Self::read(&mut body))
    }

    pub fn read(body: &mut Reader<'a>) -> Self {
        let (flags, low) = (body.byte(), body.sized());
        let high = if flags & IS_POINT != 0 { low } else { body.sized() };
        Self {
            low: (low, i8::from(flags & LOW_EXCLUDED != 0)),
            high: (high, -i8::from(flags & HIGH_EXCLUDED != 0)),
        }
    }

    pub fn points(self) -> [&'a [u8]; 2] {
        [self.low.0, self.high.0]
    }
}

#[derive(Serialize, Deserialize)]
pub struct Comparison {
    prefix: Prefix,
    from: Vec<u8>,
    to: Vec<u8>,
}

impl Comparison {
    pub fn parse(value: &str) -> Result<Self> {
        Self::converted(value, Clone::clone)
    }

    /// Reads the value, then converts its bounds to other units. `convert` must keep the order of numbers.
    pub fn converted(value: &str, convert: impl Fn(&BigDecimal) -> BigDecimal) -> Result<Self> {
        let (prefix, text) = Prefix::strip(value);
        let number = decimal::parse(text)?;
        let margin = match prefix {
            Prefix::Equal | Prefix::Unequal => decimal::half_unit(&number),
            Prefix::Approximately => decimal::tenth_of_size(&number),
            _ => BigDecimal::default(),
        };
        let [from, to] = [&number - &margin, &number + &margin].map(|bound| sortable(&convert(&bound)));
        Ok(Self { prefix, from, to })
    }

    pub fn holds(&self, Span { low, high }: Span) -> bool {
        let (from, to): (Edge, Edge) = ((&self.from, 0), (&self.to, 0));
        match self.prefix {
            Prefix::Equal => low >= from && high < to,
            Prefix::Unequal => !(low >= from && high < to),
            Prefix::Greater => high > to,
            Prefix::GreaterOrEqual => high >= to,
            Prefix::Less => low < from,
            Prefix::LessOrEqual => low <= from,
            Prefix::StartsAfter => low > to,
            Prefix::EndsBefore => high < from,
            Prefix::Approximately => low <= to && high >= from,
        }
    }

    /// The limits within which a matching point lies.
    pub fn limits(&self) -> [&[u8]; 2] {
        match self.prefix {
            Prefix::Equal | Prefix::Approximately => [&self.from, &self.to],
            Prefix::Unequal => [&[], Range::END],
            Prefix::Greater | Prefix::GreaterOrEqual | Prefix::StartsAfter => [&self.from, Range::END],
            Prefix::Less | Prefix::LessOrEqual | Prefix::EndsBefore => [&[], &self.to],
        }
    }
}

impl ValueTest for Comparison {
    fn accepts(&self, value: Value) -> bool {
        Span::of(value).is_some_and(|span| self.holds(span))
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        let [from, to] = self.limits();
        match self.prefix {
            Prefix::Approximately => lookups.between(address, from, to),
            _ => lookups.range(address, from, to),
        }
    }
}
