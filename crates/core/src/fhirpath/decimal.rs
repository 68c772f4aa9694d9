//! Exact decimals of bounded size. A number keeps the digits that it was written with, so `1.50 * 2` is `3.00`.

use std::num::NonZeroU64;

use bigdecimal::num_bigint::BigInt;
use bigdecimal::{BigDecimal, RoundingMode, ToPrimitive, Zero};

use crate::jsonb::Json;
use crate::{Error, Result};

/// On either side of the point, as in a stored document.
const MAX_DIGITS: i64 = 1000;
/// The significant digits of a result that has no finite decimal form.
pub const INEXACT_DIGITS: NonZeroU64 = NonZeroU64::new(28).unwrap();

fn too_long() -> Error {
    Error::limit(format!("a number has more than {MAX_DIGITS} digits before or after its point"))
}

/// None unless the text is digits, with an optional sign and fraction.
pub fn parse(text: &str) -> Result<Option<BigDecimal>> {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, "0"));
    if [whole, fraction].iter().any(|part| part.is_empty() || !part.bytes().all(|byte| byte.is_ascii_digit()))
    {
        return Ok(None);
    }
    if whole.len().max(fraction.len()) > MAX_DIGITS as usize {
        Err(too_long())
    } else {
        Ok(text.parse().ok())
    }
}

pub fn of_json(json: Json) -> Result<Option<BigDecimal>> {
    if let Some((digits, scale)) = json.as_small_number() {
        return Ok(Some(BigDecimal::new(digits.into(), scale)));
    }
    json.as_numeric().map(|_| json.check_limits()).transpose()?;
    Ok(json.as_number_text().and_then(|text| text.parse().ok()))
}

/// Refuses too large a result, and rounds too fine a one.
pub fn bounded(number: BigDecimal) -> Result<BigDecimal> {
    let scale = number.fractional_digit_count();
    if !number.is_zero() && number.digits() as i64 - scale > MAX_DIGITS {
        return Err(too_long());
    }
    Ok(if (0..=MAX_DIGITS).contains(&scale) { number } else { rounded(&number, scale.clamp(0, MAX_DIGITS)) })
}

pub fn rounded(number: &BigDecimal, places: i64) -> BigDecimal {
    number.with_scale_round(places, RoundingMode::HalfUp)
}

/// Without zeros at the end of its fraction.
pub fn trimmed(number: &BigDecimal) -> BigDecimal {
    let shortest = number.normalized();
    if shortest.fractional_digit_count() < 0 { shortest.with_scale(0) } else { shortest }
}

/// Both as whole numbers of the finer one's last digit, and its scale.
fn aligned(a: &BigDecimal, b: &BigDecimal) -> (BigInt, BigInt, i64) {
    let scale = a.fractional_digit_count().max(b.fractional_digit_count());
    (a.with_scale(scale).into_bigint_and_scale().0, b.with_scale(scale).into_bigint_and_scale().0, scale)
}

pub fn add(a: &BigDecimal, b: &BigDecimal) -> BigDecimal {
    let (a, b, scale) = aligned(a, b);
    BigDecimal::new(a + b, scale)
}

pub fn multiply(a: &BigDecimal, b: &BigDecimal) -> BigDecimal {
    let ((a, a_scale), (b, b_scale)) = (a.as_bigint_and_scale(), b.as_bigint_and_scale());
    BigDecimal::new(&*a * &*b, a_scale + b_scale)
}

/// None for a division by zero. A quotient with a finite form is exact.
pub fn divide(a: &BigDecimal, b: &BigDecimal) -> Option<BigDecimal> {
    let (a, b, _) = aligned(a, b);
    if b.is_zero() {
        return None;
    }
    // A finite quotient has no more places than its divisor has bits.
    let places = INEXACT_DIGITS.get() + 2 + b.bits();
    let scaled = a * BigInt::from(10).pow(places as u32);
    let quotient = BigDecimal::new(&scaled / &b, places as i64);
    if (scaled % b).is_zero() {
        return Some(trimmed(&quotient));
    }
    let whole_digits = quotient.digits() as i64 - places as i64;
    Some(trimmed(&rounded(&quotient, (INEXACT_DIGITS.get() as i64 - whole_digits).max(0))))
}

/// The quotient without its fraction, and the remainder. None for a division by zero.
pub fn divide_whole(a: &BigDecimal, b: &BigDecimal) -> Option<(BigDecimal, BigDecimal)> {
    let (a, b, scale) = aligned(a, b);
    (!b.is_zero()).then(|| ((&a / &b).into(), BigDecimal::new(a % b, scale)))
}

/// For logarithms and powers that are not whole, which go through a float and keep its 15 sure digits.
pub fn through_float(
    numbers: [&BigDecimal; 2],
    function: impl Fn(f64, f64) -> f64,
) -> Result<Option<BigDecimal>> {
    let [Some(a), Some(b)] = numbers.map(ToPrimitive::to_f64) else { return Ok(None) };
    let result = Some(function(a, b)).filter(|result| result.is_finite() && a.is_finite() && b.is_finite());
    result
        .and_then(|result| format!("{result:.14e}").parse().ok())
        .map(|exact| bounded(trimmed(&exact)))
        .transpose()
}

/// `~`: equal at the precision of the coarser one.
pub fn are_equivalent(a: &BigDecimal, b: &BigDecimal) -> bool {
    let places = trimmed(a).fractional_digit_count().min(trimmed(b).fractional_digit_count());
    rounded(a, places) == rounded(b, places)
}
