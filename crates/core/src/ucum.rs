//! Exact conversion of UCUM units, from a table that `tools/generate_ucum.py` makes.
//!
//! octofhir-ucum 0.5.2 supplies UCUM's published table, and nothing else. Of 255 codes compared with
//! that table it refused 3 (`s-1`), had 112 factors off by more than a millionth (`[ppm]` is 1e-12,
//! `mo` a twelfth of a month) and 75 more inexact (`ug`, `[lb_av]`). Its parser keeps `10*-3` as an
//! f64, and takes `g/L.s` for `g/(L.s)`.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use bigdecimal::num_bigint::BigInt;
use bigdecimal::{BigDecimal, One, Zero};
use dashmap::DashMap;
use once_cell::sync::Lazy;

pub const UCUM_SYSTEM: &str = "http://unitsofmeasure.org";

const MAX_CODE_BYTES: usize = 256;
const MAX_NESTING: usize = 16;
/// For each side of a factor's fraction: about 300 digits.
const MAX_FACTOR_BITS: u64 = 1024;
const MAX_CACHED_CODES: usize = 4096;

/// A value in this unit is `(value + offset) × numerator / denominator` in the canonical unit.
#[derive(Debug, PartialEq, Eq)]
pub struct Unit {
    /// The canonical unit, such as `g.m-3`, or `1`. It is equal exactly for convertible units.
    pub dimension: String,
    pub numerator: BigDecimal,
    /// A whole number with no factor 2 or 5, and so 1 whenever the factor is a terminating decimal.
    pub denominator: BigDecimal,
    pub offset: BigDecimal,
}

/// None for a code that is not UCUM, is past the limits above, or has a scale that is not linear.
pub fn canonical(code: &str) -> Option<Arc<Unit>> {
    static CACHE: Lazy<DashMap<String, Option<Arc<Unit>>>> = Lazy::new(|| DashMap::with_shard_amount(2));
    if code.len() > MAX_CODE_BYTES {
        return None;
    }
    if let Some(cached) = CACHE.get(code) {
        return cached.clone();
    }
    let unit = convert(code).map(Arc::new);
    if CACHE.len() >= MAX_CACHED_CODES {
        CACHE.clear();
    }
    CACHE.insert(code.to_owned(), unit.clone());
    unit
}

fn convert(code: &str) -> Option<Unit> {
    // A temperature scale has a meaning only on its own: not in a product, nor with an exponent.
    let mut parser = Parser { rest: code };
    if let Some((prefix, atom)) = TABLE.find(parser.symbol())
        && let Some(offset) = atom.offset
    {
        parser.annotation()?;
        let offset = offset.parse::<BigDecimal>().ok()? / prefix.parse::<BigDecimal>().ok()?;
        let scale = atom.scale()?.times(Scale::decimal(prefix)?, 1)?;
        return parser.rest.is_empty().then(|| scale.into_unit(offset));
    }
    Some(Parser::whole(code)?.into_unit(BigDecimal::zero()))
}

struct Table {
    prefixes: Vec<(&'static str, &'static str)>,
    atoms: HashMap<&'static str, Atom>,
}

struct Atom {
    code: &'static str,
    takes_prefix: bool,
    /// A value and a unit. An atom without them is a dimension.
    definition: Option<(&'static str, &'static str)>,
    offset: Option<&'static str>,
}

static TABLE: Lazy<Table> = Lazy::new(|| {
    let mut table = Table { prefixes: Vec::new(), atoms: HashMap::new() };
    for line in include_str!("../definitions/ucum.tsv").lines().filter(|line| !line.starts_with('#')) {
        let mut columns = line.split('\t');
        let [code, kind, value, unit, offset] = std::array::from_fn(|_| columns.next());
        if kind == Some("prefix") {
            table.prefixes.extend(code.zip(value));
        } else if let Some(code) = code {
            let takes_prefix = kind == Some("metric");
            table.atoms.insert(code, Atom { code, takes_prefix, definition: value.zip(unit), offset });
        }
    }
    table
});

impl Table {
    /// The value of a symbol's prefix, and its atom.
    fn find(&self, symbol: &str) -> Option<(&'static str, &Atom)> {
        self.atoms.get(symbol).map(|atom| ("1", atom)).or_else(|| {
            self.prefixes.iter().find_map(|&(prefix, value)| {
                let atom = self.atoms.get(symbol.strip_prefix(prefix)?)?;
                atom.takes_prefix.then_some((value, atom))
            })
        })
    }
}

impl Atom {
    fn scale(&self) -> Option<Scale> {
        match self.definition {
            Some((value, unit)) => Parser::whole(unit)?.times(Scale::decimal(value)?, 1),
            None => Some(Scale { powers: BTreeMap::from([(self.code, 1)]), ..Scale::one() }),
        }
    }
}

/// A fraction in lowest terms, times a power of each dimension.
struct Scale {
    numerator: BigInt,
    denominator: BigInt,
    powers: BTreeMap<&'static str, i32>,
}

impl Scale {
    fn one() -> Self {
        Self::whole(BigInt::one())
    }

    fn whole(numerator: BigInt) -> Self {
        Self { numerator, denominator: BigInt::one(), powers: BTreeMap::new() }
    }

    fn decimal(text: &str) -> Option<Self> {
        let (digits, places) = text.parse::<BigDecimal>().ok()?.into_bigint_and_exponent();
        Self::whole(digits).times(Self::whole(10.into()), i8::try_from(-places).ok()?)
    }

    /// Multiplies by a power of another scale.
    fn times(mut self, other: Self, exponent: i8) -> Option<Self> {
        let (above, below) = match exponent < 0 {
            true => (other.denominator, other.numerator),
            false => (other.numerator, other.denominator),
        };
        self.numerator *= above.pow(exponent.unsigned_abs().into());
        self.denominator *= below.pow(exponent.unsigned_abs().into());
        let common = greatest_common_divisor(self.numerator.clone(), self.denominator.clone());
        self.numerator /= &common;
        self.denominator /= &common;
        for (dimension, power) in other.powers {
            *self.powers.entry(dimension).or_default() += power * i32::from(exponent);
        }
        (self.numerator.bits().max(self.denominator.bits()) <= MAX_FACTOR_BITS).then_some(self)
    }

    fn into_unit(self, offset: BigDecimal) -> Unit {
        let Self { mut numerator, mut denominator, powers } = self;
        let mut places = 0;
        for (factor, complement) in [(2u8, 5u8), (5, 2)] {
            while (&denominator % factor).is_zero() {
                denominator /= factor;
                numerator *= complement;
                places += 1;
            }
        }
        let dimensions =
            powers.into_iter().filter(|&(_, power)| power != 0).map(|(code, power)| match power {
                1 => code.to_owned(),
                _ => format!("{code}{power}"),
            });
        Unit {
            dimension: dimensions.reduce(|all, next| all + "." + &next).unwrap_or_else(|| "1".to_owned()),
            numerator: BigDecimal::new(numerator, places).normalized(),
            denominator: denominator.into(),
            offset,
        }
    }
}

fn greatest_common_divisor(mut a: BigInt, mut b: BigInt) -> BigInt {
    while !b.is_zero() {
        (a, b) = (b.clone(), a % b);
    }
    a
}

/// UCUM's grammar, in which `.` and `/` bind alike, from left to right.
struct Parser<'a> {
    rest: &'a str,
}

impl<'a> Parser<'a> {
    fn whole(code: &'a str) -> Option<Scale> {
        let mut parser = Self { rest: code };
        let first_exponent = if parser.take('/') { -1 } else { 1 };
        parser.term(first_exponent, 0).filter(|_| parser.rest.is_empty())
    }

    fn term(&mut self, mut exponent: i8, depth: usize) -> Option<Scale> {
        let mut product = Scale::one();
        loop {
            product = product.times(self.component(depth)?, exponent)?;
            exponent = match () {
                () if self.take('.') => 1,
                () if self.take('/') => -1,
                () => return Some(product),
            };
        }
    }

    fn component(&mut self, depth: usize) -> Option<Scale> {
        let scale = if self.rest.starts_with('{') {
            Scale::one()
        } else if depth < MAX_NESTING && self.take('(') {
            self.term(1, depth + 1).filter(|_| self.take(')'))?
        } else {
            scale_of(self.symbol())?
        };
        self.annotation().map(|()| scale)
    }

    /// The text up to the next operator, parenthesis or annotation.
    fn symbol(&mut self) -> &'a str {
        let end = self.rest.find(['.', '/', '(', ')', '{']).unwrap_or(self.rest.len());
        let symbol;
        (symbol, self.rest) = self.rest.split_at(end);
        symbol
    }

    /// Skips an annotation, if there is one. None when it is malformed.
    fn annotation(&mut self) -> Option<()> {
        if self.take('{') {
            self.rest = self.rest.trim_start_matches(|c: char| c.is_ascii_graphic() && c != '{' && c != '}');
            return self.take('}').then_some(());
        }
        Some(())
    }

    fn take(&mut self, character: char) -> bool {
        self.rest.strip_prefix(character).map(|rest| self.rest = rest).is_some()
    }
}

/// A whole number, or an atom with an optional prefix and exponent.
fn scale_of(symbol: &str) -> Option<Scale> {
    let unsigned = symbol.trim_end_matches(|c: char| c.is_ascii_digit());
    if unsigned.is_empty() {
        return symbol.parse().ok().filter(|factor: &BigInt| !factor.is_zero()).map(Scale::whole);
    }
    let (name, exponent) = symbol.split_at(unsigned.strip_suffix(['+', '-']).unwrap_or(unsigned).len());
    let exponent = if exponent.is_empty() { 1 } else { exponent.parse().ok()? };
    let (prefix, atom) = TABLE.find(name).filter(|(_, atom)| atom.offset.is_none())?;
    Scale::one().times(atom.scale()?.times(Scale::decimal(prefix)?, 1)?, exponent)
}
