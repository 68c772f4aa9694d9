//! `near`. A position is packed as its latitude, in sortable bytes, and its longitude.

use bigdecimal::{BigDecimal, ToPrimitive};
use serde::{Deserialize, Serialize};

use super::{ValueTest, decimal, syntax};
use crate::fhirpath::selection::Found;
use crate::packed::bytes::Writer;
use crate::packed::hash::{SlotAddress, Term, TermKind};
use crate::packed::lookups::CandidateLookups;
use crate::packed::{Tag, Value};
use crate::{Error, Result, ucum};

/// The mean radius.
const EARTH_METRES: f64 = 6_371_008.8;
/// The specification leaves it to the server how near is near when no distance is given.
const DEFAULT_METRES: f64 = 10_000.0;
/// Each position has a term for its cell of a grid. The size is part of the storage format.
const CELLS_PER_DEGREE: i64 = 2;
const MAX_CELLS: usize = 64;
/// The degrees that absorb rounding.
const MARGIN: f64 = 1e-6;

pub(super) fn degrees(number: &BigDecimal, limit: f64, name: &str) -> Result<f64> {
    let degrees = number.to_f64().filter(|degrees| degrees.abs() <= limit);
    degrees.ok_or_else(|| Error::invalid(format!("the {name} must lie between -{limit} and {limit}")))
}

/// The bits of a float that is not negative sort as it does.
fn to_point(latitude: f64) -> [u8; 8] {
    (latitude + 90.0).max(0.0).to_be_bytes()
}

pub fn extract(found: Found, out: &mut Writer) -> Result<()> {
    let [latitude, longitude] = ["latitude", "longitude"].map(|key| decimal::stored_member(found.value, key));
    if let Some((latitude, longitude)) = latitude?.zip(longitude?) {
        let (latitude, longitude) =
            (degrees(&latitude, 90.0, "latitude")?, degrees(&longitude, 180.0, "longitude")?);
        out.value(Tag::POSITION, |out| {
            out.raw(&to_point(latitude)).word(latitude.to_bits() as i64).word(longitude.to_bits() as i64);
        });
    }
    Ok(())
}

pub fn latitude_point(value: Value<'_>) -> Option<&[u8]> {
    value.body.get(..8)
}

fn coordinates(value: Value) -> Option<[f64; 2]> {
    let mut body = value.read(Tag::POSITION)?;
    body.raw(8);
    Some([body.word(), body.word()].map(|bits| f64::from_bits(bits as u64)))
}

fn cell(degrees: f64) -> i64 {
    (degrees * CELLS_PER_DEGREE as f64).floor() as i64
}

fn cell_term(address: SlotAddress, [row, column]: [i64; 2]) -> Term {
    let around = 360 * CELLS_PER_DEGREE;
    address.hashed_term(TermKind::Cell, row.wrapping_mul(around).wrapping_add(column.rem_euclid(around)))
}

pub fn terms(value: Value, address: SlotAddress, terms: &mut Vec<Term>) {
    terms.extend(coordinates(value).map(|both| cell_term(address, both.map(cell))));
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Circle {
    latitude: f64,
    longitude: f64,
    metres: f64,
}

impl Circle {
    pub fn parse(value: &str) -> Result<Self> {
        let fields = syntax::fields(value)?;
        if !(2..=4).contains(&fields.len()) {
            return Err(syntax::malformed(value, "of the form latitude|longitude|distance|unit"));
        }
        let given = |position: usize| {
            fields.get(position).map(AsRef::as_ref).filter(|field: &&str| !field.is_empty())
        };
        let unit_metres = length_in_metres(given(3).unwrap_or("km"))?;
        let metres = match given(2) {
            None => DEFAULT_METRES,
            Some(distance) => {
                let units = decimal::parse(distance)?.to_f64().filter(|units| *units >= 0.0);
                units.ok_or_else(|| syntax::malformed(distance, "a distance"))? * unit_metres
            }
        };
        let latitude = degrees(&decimal::parse(&fields[0])?, 90.0, "latitude")?;
        Ok(Self { latitude, longitude: degrees(&decimal::parse(&fields[1])?, 180.0, "longitude")?, metres })
    }

    /// The degrees of latitude from its centre to its edge.
    fn radius_degrees(&self) -> f64 {
        (self.metres / EARTH_METRES).to_degrees() + MARGIN
    }

    /// The great-circle distance from the centre, by the haversine formula.
    pub fn metres_to(&self, value: Value) -> Option<f64> {
        let [latitude, longitude] = coordinates(value)?;
        let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
        let narrowing = latitude.to_radians().cos() * self.latitude.to_radians().cos();
        let chord = haversine(latitude - self.latitude) + narrowing * haversine(longitude - self.longitude);
        Some(2.0 * EARTH_METRES * chord.clamp(0.0, 1.0).sqrt().asin())
    }
}

fn length_in_metres(code: &str) -> Result<f64> {
    let lengths = ucum::canonical(code)
        .zip(ucum::canonical("m"))
        .filter(|(unit, metre)| unit.dimension == metre.dimension);
    let size =
        lengths.and_then(|(unit, metre)| (&unit.numerator / &unit.denominator / &metre.numerator).to_f64());
    size.ok_or_else(|| syntax::malformed(code, "a UCUM unit of length").with_hint("Use km, m or [mi_i]."))
}

impl ValueTest for Circle {
    fn accepts(&self, value: Value) -> bool {
        self.metres_to(value).is_some_and(|metres| metres <= self.metres)
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        lookups.range(
            address,
            &to_point(self.latitude - self.radius_degrees()),
            &to_point(self.latitude + self.radius_degrees()),
        );
    }

    fn finer_terms(&self, address: SlotAddress) -> Option<Vec<Term>> {
        let radius_degrees = self.radius_degrees();
        // Towards a pole, a circle takes in ever more meridians.
        let across = (self.latitude.abs() + radius_degrees < 85.0).then(|| {
            (radius_degrees.to_radians().sin() / self.latitude.to_radians().cos()).asin().to_degrees()
                + MARGIN
        })?;
        let rows = cell(self.latitude - radius_degrees)..=cell(self.latitude + radius_degrees);
        let columns = cell(self.longitude - across)..=cell(self.longitude + across);
        let cells = rows.flat_map(|row| columns.clone().map(move |column| cell_term(address, [row, column])));
        Some(Vec::from_iter(cells.take(MAX_CELLS + 1))).filter(|terms| terms.len() <= MAX_CELLS)
    }
}
