//! Exact decimals, and bytes that sort as they do.

use bigdecimal::num_bigint::Sign;
use bigdecimal::{BigDecimal, One};

use super::syntax;
use crate::jsonb::{Json, Kind};
use crate::{Error, Result};

pub const BELOW_ALL: &[u8] = &[0x00];
pub const ABOVE_ALL: &[u8] = &[0xFF];
const NEGATIVE: u8 = 0x40;
const ZERO: u8 = 0x80;
const POSITIVE: u8 = 0xC0;

const MAX_QUERY_DIGITS: usize = 1000;

/// A FHIR decimal from a query.
pub fn parse(text: &str) -> Result<BigDecimal> {
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, "0"));
    // Form decoding turns the plus of an exponent into a space.
    let magnitude = exponent.strip_prefix(['+', '-', ' ']).unwrap_or(exponent);
    if ![whole, fraction, magnitude].into_iter().all(is_digits) {
        return Err(syntax::malformed(text, "a number"));
    }
    if mantissa.len() > MAX_QUERY_DIGITS
        || !magnitude.parse().is_ok_and(|size: usize| size <= MAX_QUERY_DIGITS)
    {
        return Err(Error::limit(format!(
            "a number's digits and exponent are limited to {MAX_QUERY_DIGITS}"
        )));
    }
    text.replace(' ', "+").parse().map_err(|_| syntax::malformed(text, "a number"))
}

/// A JSON number.
pub fn stored(value: Json) -> Result<BigDecimal> {
    let number = value.as_number_text().and_then(|text| text.parse().ok());
    number.ok_or_else(|| Error::invalid("expected a number"))
}

pub fn stored_member(parent: Json, key: &str) -> Result<Option<BigDecimal>> {
    let member = parent.get(key).filter(|member| member.kind() != Kind::Null);
    member.map(stored).transpose().map_err(|error| error.at(key))
}

/// Half a unit of the number's last digit.
pub fn half_unit(number: &BigDecimal) -> BigDecimal {
    BigDecimal::new(5.into(), number.fractional_digit_count() + 1)
}

pub fn tenth_of_size(number: &BigDecimal) -> BigDecimal {
    number.abs() * BigDecimal::new(One::one(), 1)
}

/// Bytes that sort as the number does: the sign, the power of ten of the first digit, then the digits in pairs. A
/// negative number has its bytes inverted.
pub fn sortable(number: &BigDecimal) -> Vec<u8> {
    let (integer, scale) = number.as_bigint_and_scale();
    if integer.sign() == Sign::NoSign {
        return vec![ZERO];
    }
    let mut digits = integer.magnitude().to_radix_be(10);
    let power = (digits.len() as i64 - scale).clamp(-0x7FFF, 0x7FFF);
    while digits.pop_if(|digit| *digit == 0).is_some() {}
    let mut bytes = Vec::with_capacity(4 + digits.len().div_ceil(2));
    bytes.push(POSITIVE);
    bytes.extend(((power + 0x8000) as u16).to_be_bytes());
    bytes.extend(digits.chunks(2).map(|pair| 1 + pair[0] * 10 + pair.get(1).unwrap_or(&0)));
    if integer.sign() == Sign::Minus {
        bytes.iter_mut().for_each(|byte| *byte = !*byte);
        bytes[0] = NEGATIVE;
        // Without an end mark, -1 would sort before -1.5.
        bytes.push(0xFF);
    }
    bytes
}

/// The rough size of a sortable number, made of its sign, its power of ten (within fixed limits) and its first
/// digit. A greater number never has a lesser magnitude.
pub fn magnitude(sortable: &[u8]) -> i64 {
    const POWERS: i64 = 7;
    const LARGEST: i64 = (2 * POWERS + 1) * 10;
    let size = |invert: u8| {
        let byte = |at: usize| i64::from(sortable.get(at).unwrap_or(&0) ^ invert);
        match (byte(1) << 8 | byte(2)) - 0x8000 {
            power if power < -POWERS => 0,
            power if power > POWERS => LARGEST,
            power => (power + POWERS) * 10 + (byte(3) - 1) / 10,
        }
    };
    match sortable.first().copied().unwrap_or(0) {
        POSITIVE => size(0),
        NEGATIVE => -size(0xFF),
        ZERO => 0,
        mark if mark < NEGATIVE => -LARGEST,
        _ => LARGEST,
    }
}

pub const BUCKETS_PER_DECADE: i64 = 20;

/// As [`magnitude`] but finer, with 20 buckets for each power of ten from 0.001 to a million. Numbers outside that
/// range share the first or the last bucket.
pub fn magnitude_bucket(sortable: &[u8]) -> i64 {
    /// The first two digits at which each bucket of a power of ten begins.
    const STARTS: [u8; BUCKETS_PER_DECADE as usize] =
        [10, 11, 12, 13, 14, 15, 16, 18, 20, 22, 25, 28, 32, 36, 40, 45, 50, 60, 70, 80];
    const LEAST_POWER: i64 = -2;
    const LAST: i64 = 9 * BUCKETS_PER_DECADE - 1;
    match *sortable {
        [POSITIVE, high, low, digits, ..] => {
            let power = i64::from(u16::from_be_bytes([high, low])) - 0x8000;
            let step = STARTS[1..].partition_point(|start| *start < digits) as i64;
            ((power - LEAST_POWER) * BUCKETS_PER_DECADE + step).clamp(0, LAST)
        }
        [POSITIVE..=u8::MAX, ..] => LAST,
        _ => 0,
    }
}
