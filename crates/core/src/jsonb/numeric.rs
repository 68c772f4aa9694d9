//! The server's `numeric`: base-10000 digits, the weight of the first, and a display scale.

use crate::error::quoted;
use crate::{Error, Result};

/// The most digits that a number may have on either side of the point, once its exponent is applied.
const MAX_DIGITS: i64 = 1000;

const SHORT_FORM: u16 = 0x8000;
const SHORT_NEGATIVE: u16 = 0x2000;
const SHORT_WEIGHT_SIGN: u16 = 0x0040;
const LONG_NEGATIVE: u16 = 0x4000;

struct Numeric<'a> {
    negative: bool,
    weight: i64,
    scale: i64,
    digits: &'a [u8],
}

fn read(varlena: &[u8]) -> Numeric<'_> {
    let has_one_byte_header = varlena[0] & 1 == 1;
    let body = &varlena[if has_one_byte_header { 1 } else { 4 }..];
    let header = u16::from_le_bytes([body[0], body[1]]);
    if header & SHORT_FORM != 0 {
        let weight = i64::from(header & 0x3F) - if header & SHORT_WEIGHT_SIGN != 0 { 64 } else { 0 };
        let scale = i64::from(header >> 7 & 0x3F);
        Numeric { negative: header & SHORT_NEGATIVE != 0, weight, scale, digits: &body[2..] }
    } else {
        let weight = i64::from(i16::from_le_bytes([body[2], body[3]]));
        let scale = i64::from(header & 0x3FFF);
        Numeric { negative: header & LONG_NEGATIVE != 0, weight, scale, digits: &body[4..] }
    }
}

fn too_long() -> Error {
    Error::limit(format!("a number has more than {MAX_DIGITS} digits before or after its point"))
}

/// How many digits the number is printed with, or up to three more.
pub(super) fn checked_digits(varlena: &[u8]) -> Result<usize> {
    let number = read(varlena);
    if number.weight >= MAX_DIGITS / 4 || number.scale > MAX_DIGITS {
        return Err(too_long());
    }
    Ok(((number.weight.max(0) + 1) * 4 + number.scale) as usize)
}

/// The digits as one whole number, and the scale.
pub(super) fn to_small(varlena: &[u8]) -> Option<(i64, i64)> {
    let number = read(varlena);
    let groups = number.digits.as_chunks().0;
    let push =
        |sum: i64, group: &[u8; 2]| sum.checked_mul(10_000)?.checked_add(u16::from_le_bytes(*group).into());
    let digits = groups.iter().try_fold(0, push).filter(|_| number.scale <= 18)?;
    let shift = (number.weight + 1 - groups.len() as i64) * 4 + number.scale;
    let factor = 10_i64.checked_pow(u32::try_from(shift.abs()).ok()?)?;
    let digits = if shift < 0 { digits / factor } else { digits.checked_mul(factor)? };
    Some((if number.negative { -digits } else { digits }, number.scale))
}

pub(super) fn to_text(varlena: &[u8]) -> String {
    let number = read(varlena);
    let digit_at = |power: i64| {
        let group = usize::try_from(number.weight - power.div_euclid(4))
            .ok()
            .and_then(|index| number.digits.get(index * 2..index * 2 + 2))
            .map_or(0, |pair| u16::from_le_bytes([pair[0], pair[1]]));
        b'0' + (group / [1, 10, 100, 1000][power.rem_euclid(4) as usize] % 10) as u8
    };
    let mut text = String::with_capacity(24);
    if number.negative {
        text.push('-');
    }
    let whole = (1..(number.weight + 1) * 4).rev().map(digit_at).skip_while(|digit| *digit == b'0');
    text.extend(whole.chain([digit_at(0)]).map(char::from));
    if number.scale > 0 {
        text.push('.');
        text.extend((1..=number.scale).map(|place| char::from(digit_at(-place))));
    }
    text
}

/// Appends the varlena that the server's own parser makes of this JSON number.
pub(super) fn write(text: &str, out: &mut Vec<u8>) -> Result<()> {
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = || whole.bytes().chain(fraction.bytes());
    if whole.is_empty() || !digits().all(|digit| digit.is_ascii_digit()) {
        return Err(Error::invalid(format!("{} is not a number", quoted(text))));
    }
    let exponent = i64::from(exponent.parse::<i32>().map_err(|_| too_long())?);
    let scale = (fraction.len() as i64 - exponent).max(0);
    let leading_zeros = digits().take_while(|digit| *digit == b'0').count();
    let is_zero = leading_zeros == whole.len() + fraction.len();
    let first_power = whole.len() as i64 + exponent - leading_zeros as i64 - 1;
    if scale > MAX_DIGITS || (!is_zero && first_power >= MAX_DIGITS) {
        return Err(too_long());
    }

    let weight = if is_zero { 0 } else { first_power.div_euclid(4) };
    let negative = !is_zero && unsigned.len() < text.len();
    let start = out.len();
    out.extend([0; 4]);
    if scale < 64 && (-64..64).contains(&weight) {
        let sign = if negative { SHORT_NEGATIVE } else { 0 };
        out.extend((SHORT_FORM | sign | (scale as u16) << 7 | (weight & 0x7F) as u16).to_le_bytes());
    } else {
        out.extend((if negative { LONG_NEGATIVE } else { 0 } | scale as u16).to_le_bytes());
        out.extend((weight as i16).to_le_bytes());
    }
    let mut end = out.len();
    let mut power = first_power;
    let mut rest = digits().skip(leading_zeros).peekable();
    while rest.peek().is_some() {
        let mut group = 0;
        for _ in 0..=power.rem_euclid(4) {
            group = group * 10 + u16::from(rest.next().unwrap_or(b'0') - b'0');
            power -= 1;
        }
        out.extend(group.to_le_bytes());
        if group != 0 {
            end = out.len();
        }
    }
    out.truncate(end);
    out[start..start + 4].copy_from_slice(&(((end - start) as u32) << 2).to_le_bytes());
    Ok(())
}
