//! The operators, apart from `|` and those on types.

use std::cmp::Ordering;

use bigdecimal::{BigDecimal, ToPrimitive};

use super::evaluate::Scope;
use super::item::{Item, Value};
use super::quantity::Quantity;
use super::tree::Expr;
use super::types::Class;
use super::{decimal, equality, member};
use crate::jsonb::Kind;
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Operator {
    Logic(Logic),
    Test(Test),
    Arithmetic(Arithmetic),
    Concatenate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Logic {
    And,
    Or,
    Xor,
    Implies,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Test {
    Equal,
    NotEqual,
    Equivalent,
    NotEquivalent,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    In,
    Contains,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Div,
    Mod,
}

impl Logic {
    /// The right side is not evaluated where the left one settles it.
    pub fn evaluate(self, scope: &Scope, left: &Expr, right: &Expr) -> Result<Option<bool>> {
        let left = scope.truth(left)?;
        let (left, decisive) = match self {
            Self::Xor => return Ok(left.zip(scope.truth(right)?).map(|(left, right)| left != right)),
            Self::And => (left, false),
            Self::Or => (left, true),
            Self::Implies => (left.map(|truth| !truth), true),
        };
        if left == Some(decisive) {
            return Ok(left);
        }
        let right = scope.truth(right)?;
        Ok(if right == Some(decisive) { right } else { left.and(right) })
    }
}

impl Test {
    pub fn evaluate(self, scope: &Scope, left: &Expr, right: &Expr) -> Result<Option<bool>> {
        let ordered = |holds: fn(Ordering) -> bool| {
            with_operands(scope, [left, right], "a comparison", |a, b| {
                Ok(equality::compare(scope, a, b)?.map(holds))
            })
        };
        match self {
            Self::Equal => equal(scope, left, right),
            Self::NotEqual => Ok(equal(scope, left, right)?.map(|is_equal| !is_equal)),
            Self::Equivalent | Self::NotEquivalent => {
                let are_equivalent = equality::are_equivalent(&scope.collect(left)?, &scope.collect(right)?)?;
                Ok(Some(are_equivalent == (self == Self::Equivalent)))
            }
            Self::Less => ordered(Ordering::is_lt),
            Self::LessOrEqual => ordered(Ordering::is_le),
            Self::Greater => ordered(Ordering::is_gt),
            Self::GreaterOrEqual => ordered(Ordering::is_ge),
            Self::In => is_in(scope, left, right),
            Self::Contains => is_in(scope, right, left),
        }
    }
}

fn equal(scope: &Scope, left: &Expr, right: &Expr) -> Result<Option<bool>> {
    let (left, right) = if left.as_literal().is_some() { (right, left) } else { (left, right) };
    let collected;
    let wanted = match right.as_literal() {
        Some(literal) => std::slice::from_ref(literal),
        None => {
            collected = scope.collect(right)?;
            &collected
        }
    };
    let (mut count, mut differs, mut is_unknown) = (0, false, false);
    scope.each(left, &mut |item| {
        if let Some(other) = wanted.get(count).filter(|_| !differs) {
            check_form(scope, item, other)?;
            let is_equal = equality::equals(item, other)?;
            (differs, is_unknown) = (is_equal == Some(false), is_unknown || is_equal.is_none());
        }
        count += 1;
        Ok(())
    })?;
    Ok(match () {
        () if count == 0 || wanted.is_empty() => None,
        () if differs || count != wanted.len() => Some(false),
        () => (!is_unknown).then_some(true),
    })
}

/// For the search index, an element that is compared with a value of its own type must be written as one.
/// Otherwise `"deceasedBoolean": "false"` would be indexed as deceased.
#[inline]
pub(super) fn check_form(scope: &Scope, item: &Item, other: &Item) -> Result<()> {
    let (true, Item::Element(node), Item::Computed(value)) = (scope.is_for_index(), item, other) else {
        return Ok(());
    };
    let (kind, expected) = match (node.type_of.class, value) {
        (Class::Boolean, Value::Boolean(_)) => (Kind::Bool, "true or false"),
        (Class::String, Value::String(_)) => (Kind::String, "a string"),
        (Class::Integer | Class::Decimal, Value::Integer(_) | Value::Decimal(_)) => {
            (Kind::Number, "a number")
        }
        _ => return Ok(()),
    };
    match node.type_of.element {
        Some(element) if item.has_content() && node.json.kind() != kind => {
            Err(member::misshapen(element, expected))
        }
        _ => Ok(()),
    }
}

fn is_in(scope: &Scope, item: &Expr, collection: &Expr) -> Result<Option<bool>> {
    let Some(wanted) = scope.single(item, "in")?.filter(Item::has_content) else { return Ok(None) };
    let mut is_found = false;
    // Repeats change nothing here, so a union need not remove them.
    for part in collection.union_arms() {
        scope.each(part, &mut |item| {
            is_found = is_found || equality::equals(&wanted, item)? == Some(true);
            Ok(())
        })?;
    }
    Ok(Some(is_found))
}

/// None for a primitive or a Quantity without a value.
pub(super) fn value_of<'i>(item: &'i Item, user: &str) -> Result<Option<Value<'i>>> {
    match item.value()? {
        None if item.has_content() && item.type_of().class != Class::Quantity => {
            Err(cannot_take(user, item.label()))
        }
        value => Ok(value),
    }
}

pub(super) fn cannot_take(user: &str, what: &str) -> Error {
    Error::invalid(format!("{user} cannot take {what}"))
}

pub(super) fn negate(item: &Item) -> Result<Option<Value<'static>>> {
    Ok(match value_of(item, "a sign")? {
        None => None,
        Some(Value::Integer(whole)) => whole.checked_neg().map(Value::Integer),
        Some(Value::Long(whole)) => whole.checked_neg().map(Value::Long),
        Some(Value::Decimal(number)) => Some(Value::Decimal(-number)),
        Some(Value::Quantity(quantity)) => {
            exact(&quantity).map(|exact| exact.with_value(-&exact.value).into())
        }
        Some(_) => return Err(cannot_take("a sign", item.label())),
    })
}

/// Arithmetic on `< 5 mg` has no known result.
pub(super) fn exact(quantity: &Quantity) -> Option<&Quantity> {
    quantity.comparator.is_none().then_some(quantity)
}

/// `&` takes an empty side for an empty string.
pub(super) fn concatenate(scope: &Scope, left: &Expr, right: &Expr) -> Result<Option<Value<'static>>> {
    let mut joined = String::new();
    for side in [left, right] {
        let Some(item) = scope.single(side, "&")?.filter(Item::has_content) else { continue };
        match (item.as_str(), item.value()?) {
            (Some(text), _) => joined.push_str(text),
            (_, Some(Value::Quantity(quantity))) => joined.push_str(&quantity.to_string().replace('\'', "")),
            (_, Some(value)) => joined.push_str(&value.to_string()),
            _ => return scope.mismatch(|| cannot_take("&", item.label())),
        }
    }
    Ok(Some(joined.into()))
}

/// Nothing if either side is empty or has no value.
#[inline]
fn with_operands<T>(
    scope: &Scope,
    [left, right]: [&Expr; 2],
    user: &str,
    work: impl FnOnce(&Item, &Item) -> Result<Option<T>>,
) -> Result<Option<T>> {
    let evaluated = if right.as_literal().is_some() { None } else { scope.operand(right, user)? };
    let Some(b) = right.as_literal().or(evaluated.as_ref()).filter(|b| b.has_content()) else {
        return Ok(None);
    };
    match &scope.operand(left, user)? {
        Some(a) if a.has_content() => work(a, b),
        _ => Ok(None),
    }
}

impl Arithmetic {
    fn sign(self) -> &'static str {
        ["+", "-", "*", "/", "div", "mod"][self as usize]
    }

    #[inline(never)]
    pub fn evaluate(self, scope: &Scope, left: &Expr, right: &Expr) -> Result<Option<Value<'static>>> {
        with_operands(scope, [left, right], self.sign(), |a, b| match a.value()?.zip(b.value()?) {
            Some((a, b)) => self.apply(scope, &a, &b),
            None => scope.mismatch(|| self.refusal(a.label(), b.label())),
        })
    }

    fn refusal(self, a: &str, b: &str) -> Error {
        cannot_take(self.sign(), &format!("{a} and {b}"))
    }

    /// None for a division by zero, a whole number that overflows, and units that do not convert.
    pub fn apply(self, scope: &Scope, a: &Value, b: &Value) -> Result<Option<Value<'static>>> {
        if let (Some(x), Some(y), true) = (a.as_whole(), b.as_whole(), self != Self::Divide) {
            let is_long = [a, b].iter().any(|value| value.type_of().class == Class::Long);
            return Ok(self.on_whole_numbers(x, y).map(if is_long { Value::Long } else { Value::Integer }));
        }
        if let (Some(a), Some(b)) = (a.as_number(), b.as_number()) {
            return self.on_decimals(&a, &b);
        }
        match (self, a, b, a.as_quantity().zip(b.as_quantity())) {
            (Self::Add, Value::String(a), Value::String(b), _) => Ok(Some([&**a, b].concat().into())),
            (Self::Add | Self::Subtract, Value::Temporal(start), Value::Quantity(duration), _) => {
                let signed = duration.with_value(if self == Self::Add {
                    duration.value.clone()
                } else {
                    -&duration.value
                });
                exact(&signed).map(|duration| start.plus(duration).map(Value::Temporal)).transpose()
            }
            (Self::Add | Self::Subtract | Self::Multiply | Self::Divide, _, _, Some((a, b))) => {
                let result = exact(&a).zip(exact(&b)).and_then(|(a, b)| match self {
                    Self::Add => a.plus(b),
                    Self::Subtract => a.minus(b),
                    Self::Multiply => a.times(b),
                    _ => a.divided_by(b),
                });
                result
                    .map(|result| Ok(result.with_value(decimal::bounded(result.value.clone())?).into()))
                    .transpose()
            }
            (Self::Subtract, Value::String(_), Value::String(_), _)
            | (Self::Add | Self::Subtract, Value::Temporal(_), Value::Integer(_) | Value::Decimal(_), _) => {
                Err(self.refusal(a.type_of().name, b.type_of().name))
            }
            _ => scope.mismatch(|| self.refusal(a.type_of().name, b.type_of().name)),
        }
    }

    fn on_whole_numbers(self, a: i64, b: i64) -> Option<i64> {
        match self {
            Self::Add => a.checked_add(b),
            Self::Subtract => a.checked_sub(b),
            Self::Multiply => a.checked_mul(b),
            Self::Divide | Self::Div => a.checked_div(b),
            Self::Mod => a.checked_rem(b),
        }
    }

    fn on_decimals(self, a: &BigDecimal, b: &BigDecimal) -> Result<Option<Value<'static>>> {
        let result = match self {
            Self::Add => Some(decimal::add(a, b)),
            Self::Subtract => Some(decimal::add(a, &-b)),
            Self::Multiply => Some(decimal::multiply(a, b)),
            Self::Divide => decimal::divide(a, b),
            Self::Div => {
                return decimal::divide_whole(a, b).map(|(quotient, _)| whole_number(quotient)).transpose();
            }
            Self::Mod => decimal::divide_whole(a, b).map(|(_, remainder)| remainder),
        };
        result.map(|result| decimal::bounded(result).map(Value::Decimal)).transpose()
    }
}

/// An Integer, unless it is too large for one.
pub(super) fn whole_number(number: BigDecimal) -> Result<Value<'static>> {
    number
        .to_i64()
        .map_or_else(|| decimal::bounded(number).map(Value::Decimal), |whole| Ok(Value::Integer(whole)))
}
