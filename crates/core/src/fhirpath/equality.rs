//! Equality, equivalence and order. Sets go by hashes and `~` by sorting, so that neither is quadratic.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, DefaultHasher, Hash, Hasher};

use bigdecimal::{BigDecimal, ToPrimitive};

use super::decimal;
use super::evaluate::Scope;
use super::item::{Item, Value};
use super::temporal::{Precision, Temporal};
use super::types::{Class, Type};
use crate::jsonb::{self, Json, Kind};
use crate::{Error, Result, interrupt};

/// `=`. None where it cannot be known.
pub(super) fn equals(a: &Item, b: &Item) -> Result<Option<bool>> {
    if let Some(order) = quick_order(a, b) {
        return Ok(Some(order.is_eq()));
    }
    if !a.has_content() || !b.has_content() {
        return Ok(None);
    }
    Ok(match (a.value()?, b.value()?, a.node().zip(b.node())) {
        (Some(Value::String(a)), Some(Value::String(b)), _) => Some(a == b),
        (Some(Value::Boolean(a)), Some(Value::Boolean(b)), _) => Some(a == b),
        // `< 5 mg` is not `5 mg`, and a union must keep both.
        (Some(Value::Quantity(a)), Some(Value::Quantity(b)), Some(_)) if a.comparator != b.comparator => {
            Some(false)
        }
        (Some(Value::Quantity(_)), Some(Value::Quantity(_)), Some((a, b)))
            if a.json.text("system").zip(b.json.text("system")).is_some_and(|(a, b)| a != b) =>
        {
            None
        }
        (Some(Value::Quantity(a)), Some(Value::Quantity(b)), _) if a.comparator == b.comparator => {
            a.compare_numbers(&b).map(Ordering::is_eq)
        }
        // A Quantity without a value may be any amount.
        (None, Some(Value::Quantity(_)), _) if a.type_of().class == Class::Quantity => None,
        (Some(Value::Quantity(_)), None, _) if b.type_of().class == Class::Quantity => None,
        (Some(a), Some(b), _) => {
            let is_mixed = matches!(a, Value::Quantity(_)) != matches!(b, Value::Quantity(_));
            let order = order_of(&a, &b).filter(|order| order.is_some() || !is_mixed);
            order.map_or(Some(false), |order| order.map(Ordering::is_eq))
        }
        (None, None, Some((a, b))) => Some(is_same_json(a.json, b.json, jsonb::MAX_DEPTH)?),
        _ => Some(false),
    })
}

/// For `<` and its kin. None where it cannot be known.
pub(super) fn compare(scope: &Scope, a: &Item, b: &Item) -> Result<Option<Ordering>> {
    if let Some(order) = quick_order(a, b) {
        return Ok(Some(order));
    }
    let refusal = || Error::invalid(format!("{} cannot be compared with {}", a.label(), b.label()));
    let is_choice = [a, b].iter().any(|item| item.type_of().element.is_some_and(|element| element.is_choice));
    let (Some(a), Some(b)) = (a.value()?, b.value()?) else { return scope.mismatch(refusal) };
    match (order_of(&a, &b), a, b) {
        (Some(order), ..) => Ok(order),
        (None, Value::Temporal(_), _) | (None, _, Value::Temporal(_)) => scope.mismatch(refusal),
        _ if is_choice => scope.mismatch(refusal),
        _ => Err(refusal()),
    }
}

/// The commonest case, without making a value of either side: an element beside a string or a small number.
#[inline]
fn quick_order(a: &Item, b: &Item) -> Option<Ordering> {
    let (Item::Element(node), Item::Computed(value)) = (a, b) else { return None };
    let (digits, scale) = match value {
        Value::String(text) if node.type_of.class == Class::String => {
            return Some(node.json.as_str_bytes()?.cmp(text.as_bytes()));
        }
        Value::Integer(whole) => (*whole, 0),
        Value::Decimal(number) => (number.as_bigint_and_scale().0.to_i64()?, number.fractional_digit_count()),
        _ => return None,
    };
    let (own_digits, own_scale) = node.json.as_small_number()?;
    let scaled = |digits: i64, by: i64| {
        Some(i128::from(digits) * i128::from(10_i64.checked_pow(by.try_into().ok()?)?))
    };
    Some(scaled(own_digits, scale)?.cmp(&scaled(digits, own_scale)?))
}

/// The outer None is for types that do not compare.
fn order_of(a: &Value, b: &Value) -> Option<Option<Ordering>> {
    match (a, b) {
        (Value::Integer(a), Value::Integer(b)) => Some(Some(a.cmp(b))),
        (Value::String(a), Value::String(b)) => Some(Some(a.cmp(b))),
        (Value::Temporal(_), _) | (_, Value::Temporal(_)) => temporals(a, b).map(|(a, b)| a.compare(b)),
        (Value::Quantity(_), _) | (_, Value::Quantity(_)) => {
            Some(a.as_quantity()?.compare(&*b.as_quantity()?))
        }
        _ => Some(Some(a.as_number()?.cmp(&b.as_number()?))),
    }
}

/// Two dates or two times. A string beside one is read as one, since untyped JSON has only strings.
fn temporals(a: &Value, b: &Value) -> Option<(Temporal, Temporal)> {
    let pair = match (a, b) {
        (Value::Temporal(a), Value::Temporal(b)) => (*a, *b),
        (Value::Temporal(a), Value::String(b)) => (*a, Temporal::parse(b, a.class)?),
        (Value::String(a), Value::Temporal(b)) => (Temporal::parse(a, b.class)?, *b),
        _ => return None,
    };
    ((pair.0.class == Class::Time) == (pair.1.class == Class::Time)).then_some(pair)
}

fn deeper(levels_left: usize) -> Result<usize> {
    interrupt::check();
    levels_left.checked_sub(1).ok_or_else(jsonb::too_deep)
}

/// As `Json`'s own equality, except that `1.0` equals `1`.
fn is_same_json(a: Json, b: Json, levels_left: usize) -> Result<bool> {
    match (a.kind(), b.kind()) {
        (Kind::Number, Kind::Number) => Ok(decimal::of_json(a)? == decimal::of_json(b)?),
        (Kind::Object, Kind::Object) | (Kind::Array, Kind::Array) => {
            if a.len() != b.len() || !a.key_bytes().eq(b.key_bytes()) {
                return Ok(false);
            }
            for (a, b) in a.values().zip(b.values()) {
                if !is_same_json(a, b, deeper(levels_left)?)? {
                    return Ok(false);
                }
            }
            Ok(true)
        }
        (a_kind, b_kind) => Ok(a_kind == b_kind && a == b),
    }
}

fn hash_json(json: Json, levels_left: usize, hasher: &mut impl Hasher) -> Result<()> {
    match json.kind() {
        Kind::Number => decimal::of_json(json)?
            .map(|number| decimal::trimmed(&number).into_bigint_and_scale())
            .hash(hasher),
        Kind::Object | Kind::Array => {
            json.len().hash(hasher);
            json.key_bytes().for_each(|key| key.hash(hasher));
            for value in json.values() {
                hash_json(value, deeper(levels_left)?, hasher)?;
            }
        }
        _ => (json.as_str(), json.as_bool()).hash(hasher),
    }
    Ok(())
}

/// The same for equal values. Those of one kind are in a total order, which `sort()` needs and `<` lacks.
#[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Key<'v> {
    Boolean(bool),
    /// A number has the dimension `1`.
    Amount {
        dimension: String,
        amount: BigDecimal,
        comparator: Option<String>,
    },
    String(Cow<'v, str>),
    Temporal {
        is_time: bool,
        position: i128,
        precision: Precision,
        has_offset: bool,
    },
}

impl<'v> Key<'v> {
    pub fn of(value: Value<'v>) -> Self {
        let amount = |(dimension, amount), comparator| Self::Amount {
            dimension,
            amount: decimal::trimmed(&amount),
            comparator,
        };
        match value {
            Value::Boolean(truth) => Self::Boolean(truth),
            Value::String(text) => Self::String(text),
            Value::Temporal(temporal) => Self::Temporal {
                is_time: temporal.class == Class::Time,
                position: temporal.position(),
                precision: temporal.precision,
                has_offset: temporal.offset.is_some(),
            },
            Value::Quantity(quantity) => amount(quantity.canonical(), quantity.comparator),
            Value::Integer(whole) | Value::Long(whole) => amount(("1".to_owned(), whole.into()), None),
            Value::Decimal(number) => amount(("1".to_owned(), number), None),
        }
    }

    pub fn is_like(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Amount { dimension: a, .. }, Self::Amount { dimension: b, .. }) => a == b,
            (Self::Temporal { is_time: a, .. }, Self::Temporal { is_time: b, .. }) => a == b,
            _ => std::mem::discriminant(self) == std::mem::discriminant(other),
        }
    }
}

/// Items without repeats, by `=`.
#[derive(Default)]
pub(super) struct ItemSet<'a> {
    /// Most sets never get a second item, and need no hash.
    first: Option<Item<'a>>,
    others: HashMap<u64, Vec<Item<'a>>>,
}

impl<'a> ItemSet<'a> {
    fn hash_of(&self, item: &Item) -> Result<u64> {
        let mut hasher = self.others.hasher().build_hasher();
        match (item.value()?, item.node()) {
            (Some(value), _) => Key::of(value).hash(&mut hasher),
            (None, node) => {
                node.map_or(Ok(()), |node| hash_json(node.children(), jsonb::MAX_DEPTH, &mut hasher))?
            }
        }
        Ok(hasher.finish())
    }

    fn is_among(item: &Item, candidates: &[Item]) -> Result<bool> {
        interrupt::check();
        for candidate in candidates {
            let is_same =
                match (item.node().zip(candidate.node()), item.has_content() || candidate.has_content()) {
                    (Some((a, b)), false) => is_same_json(a.sibling, b.sibling, jsonb::MAX_DEPTH)?,
                    _ => equals(item, candidate)? == Some(true),
                };
            if is_same {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn contains(&self, item: &Item) -> Result<bool> {
        Ok(Self::is_among(item, self.first.as_slice())?
            || Self::is_among(item, self.others.get(&self.hash_of(item)?).map_or(&[], Vec::as_slice))?)
    }

    /// False if an equal item is in it already.
    pub fn insert(&mut self, scope: &Scope, item: &Item<'a>) -> Result<bool> {
        if self.first.is_none() {
            self.first = Some(item.clone());
            return Ok(true);
        }
        if Self::is_among(item, self.first.as_slice())? {
            return Ok(false);
        }
        let alike = self.others.entry(self.hash_of(item)?).or_default();
        if Self::is_among(item, alike)? {
            return Ok(false);
        }
        scope.charge(item.weight())?;
        alike.reserve_exact(1);
        alike.push(item.clone());
        Ok(true)
    }
}

/// `~`: whether each item has an equivalent of its own on the other side, in any order.
pub(super) fn are_equivalent(a: &[Item], b: &[Item]) -> Result<bool> {
    pair_up(a, b, jsonb::MAX_DEPTH)
}

fn pair_up(a: &[Item], b: &[Item], levels_left: usize) -> Result<bool> {
    if let ([a], [b]) = (a, b) {
        return is_equivalent(a, b, levels_left);
    }
    if a.len() != b.len() {
        return Ok(false);
    }
    // Equivalence is not transitive: 1 ~ 1.2 and 1 ~ 1.4. So items with exact partners are paired first.
    let (mut candidates, mut unpaired, mut left_over) = (ranked(b)?, Vec::new(), VecDeque::new());
    for (rank, item) in ranked(a)? {
        while let Some(passed) = candidates.pop_front_if(|(other, _)| *other < rank) {
            left_over.push_back(passed.1);
        }
        match candidates.front() {
            Some((other, partner)) if *other == rank && is_equivalent(item, partner, levels_left)? => {
                _ = candidates.pop_front()
            }
            _ => unpaired.push(item),
        }
    }
    left_over.extend(candidates.into_iter().map(|(_, item)| item));
    // Both sides are in order, so a partner is at the front or near it.
    for item in unpaired {
        let mut position = 0;
        loop {
            let Some(candidate) = left_over.get(position) else { return Ok(false) };
            if is_equivalent(item, candidate, levels_left)? {
                break;
            }
            position += 1;
        }
        left_over.remove(position);
    }
    Ok(true)
}

/// A hash of all that equivalence takes exactly, and a sum of the numbers, which it takes roughly.
type Rank = (u64, BigDecimal);

fn ranked<'i, 'a>(items: &'i [Item<'a>]) -> Result<VecDeque<(Rank, &'i Item<'a>)>> {
    let mut ranked = items.iter().map(|item| Ok((rank_of(item)?, item))).collect::<Result<Vec<_>>>()?;
    ranked.sort_unstable_by(|a, b| {
        interrupt::check();
        a.0.cmp(&b.0)
    });
    Ok(ranked.into())
}

fn hashed(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn rank_of(item: &Item) -> Result<Rank> {
    interrupt::check();
    let mut sum = BigDecimal::default();
    let hash = match (item.value()?.map(Key::of), codings(item), item.node()) {
        (Some(Key::Amount { dimension, amount, .. }), ..) => return Ok((hashed(dimension), amount)),
        (Some(Key::String(text)), ..) => hashed(folded(&text)),
        (Some(key), ..) => hashed(key),
        (None, Some(codings), _) => hashed(codings.iter().min()),
        (None, None, node) => {
            node.map_or(Ok(0), |node| rank_json(node.json, 1, jsonb::MAX_DEPTH, &mut sum))?
        }
    };
    Ok((hash, sum))
}

/// Each key gives its number another weight, so that ranges from -n to n do not all tie.
fn rank_json(json: Json, weight: u64, levels_left: usize, sum: &mut BigDecimal) -> Result<u64> {
    let mut hash = hashed((json.as_str().map(folded), json.as_bool()));
    *sum += decimal::of_json(json)?.unwrap_or_default() * BigDecimal::from(weight);
    for (key, value) in content_of(json).chain(json.elements().map(|element| ("", element))) {
        hash = hash.wrapping_add(hashed((
            key,
            rank_json(value, hashed((weight, key)) % 9973 + 1, deeper(levels_left)?, sum)?,
        )));
    }
    Ok(hash)
}

/// FHIR leaves ids out of equivalence.
fn content_of(object: Json<'_>) -> impl Iterator<Item = (&str, Json<'_>)> {
    object.entries().filter(|(key, _)| *key != "id")
}

/// In lower case, with every kind of white space as a space.
fn folded(text: &str) -> String {
    let mut folded = String::with_capacity(text.len());
    for character in text.chars() {
        interrupt::check();
        if character.is_whitespace() { folded.push(' ') } else { folded.extend(character.to_lowercase()) }
    }
    folded
}

/// The systems and codes of a Coding or a CodeableConcept, sorted. FHIR takes two for equivalent if they
/// share one.
fn codings(item: &Item) -> Option<Vec<(String, String)>> {
    let node = item.node()?;
    let of_coding = |coding: Json| {
        Some((folded(coding.text("system").unwrap_or_default()), folded(coding.text("code")?)))
    };
    let mut codings: Vec<_> = match node.type_of.name {
        "Coding" => of_coding(node.json).into_iter().collect(),
        "CodeableConcept" => node.json.list("coding").filter_map(of_coding).collect(),
        _ => return None,
    };
    codings.sort_unstable_by(|a, b| {
        interrupt::check();
        a.cmp(b)
    });
    Some(codings).filter(|codings| !codings.is_empty())
}

fn is_equivalent(a: &Item, b: &Item, levels_left: usize) -> Result<bool> {
    interrupt::check();
    Ok(match (a.value()?, b.value()?) {
        (Some(Value::String(a)), Some(Value::String(b))) => folded(&a) == folded(&b),
        (Some(a), Some(b)) if a.as_quantity().is_some() => match (a.as_number(), b.as_number()) {
            (Some(a), Some(b)) => decimal::are_equivalent(&a, &b),
            _ => a.as_quantity().zip(b.as_quantity()).is_some_and(|(a, b)| a.is_equivalent(&b)),
        },
        (None, None) => match (codings(a), codings(b), a.node().zip(b.node())) {
            (Some(a), Some(b), _) => a.iter().any(|coding| b.binary_search(coding).is_ok()),
            (.., Some((a, b))) => is_equivalent_json(a.json, b.json, levels_left)?,
            _ => false,
        },
        _ => equals(a, b)? == Some(true),
    })
}

fn is_equivalent_json(a: Json, b: Json, levels_left: usize) -> Result<bool> {
    let untyped = |json| Item::of_type(json, Type::UNTYPED);
    match (a.kind(), b.kind()) {
        (Kind::Array, Kind::Array) => {
            let [a, b] = [a, b].map(|array| array.elements().map(untyped).collect::<Vec<_>>());
            pair_up(&a, &b, deeper(levels_left)?)
        }
        (Kind::Object, Kind::Object) => {
            if !content_of(a).map(|(key, _)| key).eq(content_of(b).map(|(key, _)| key)) {
                return Ok(false);
            }
            for ((_, a), (_, b)) in content_of(a).zip(content_of(b)) {
                if !is_equivalent(&untyped(a), &untyped(b), deeper(levels_left)?)? {
                    return Ok(false);
                }
            }
            Ok(true)
        }
        (a_kind, b_kind) => Ok(a_kind == b_kind),
    }
}
