//! One spelling for the expressions that select the same elements, by which search parameters share slots.
//!
//! Only a *plain* expression has one: paths, unions, `[n]`, `first()`, `where()`, `extension()`, `as`,
//! `ofType()`, `is`, `exists()`, `empty()`, `not()`, `and`, `or`, `resolve() is Type`, and `=` and `!=` with a
//! literal. The slots of the built-in parameters are numbered by it, so what it takes for the same is part
//! of the storage format.

use super::decimal;
use super::item::{Item, Value};
use super::operators::{Logic, Operator, Test};
use super::tree::{Expr, Kind};
use super::types::{Class, Type};
use crate::definitions::{Definitions, TypeCode};

#[derive(Clone, Copy)]
pub(super) struct Printer<'p> {
    pub definitions: &'static Definitions,
    pub resource: &'p str,
    pub focus: &'p str,
    /// Whether a step may go from a primitive to its extensions.
    pub allows_siblings: bool,
}

/// Every method gives None for an expression that is not plain.
impl Printer<'_> {
    pub fn path(self, expr: &Expr) -> Option<String> {
        if is_condition(expr) {
            return Some(format!("({})", self.condition(expr)?));
        }
        let input = match &expr.kind {
            Kind::Focus => return Some(self.focus.to_owned()),
            Kind::Variable(name) if name == "resource" || name == "rootResource" => {
                return Some(self.resource.to_owned());
            }
            Kind::Union(arms) => {
                let arms = arms.iter().map(|arm| self.path(arm)).collect::<Option<Vec<_>>>()?;
                return Some(format!(
                    "({})",
                    arms.into_iter().filter(|arm| arm != NOTHING).collect::<Vec<_>>().join(" | ")
                ));
            }
            Kind::Define(definition) => &definition.input,
            _ => expr.input()?,
        };
        let text = self.path(input)?;
        match text == NOTHING || matches!(&expr.kind, Kind::Narrow(_, names) if names.is_empty()) {
            true => Some(NOTHING.to_owned()),
            false => Some(text + &self.step(expr, input)?),
        }
    }

    fn step(self, expr: &Expr, input: &Expr) -> Option<String> {
        Some(match &expr.kind {
            Kind::Member(_, member) => {
                let is_on_primitive = input.types.known()?.iter().any(|held| held.is_primitive());
                let first = member
                    .fields
                    .first()
                    .filter(|_| !member.needs_subtype && (self.allows_siblings || !is_on_primitive))?;
                if member.fields.iter().all(|field| field.keys.len() == field.element.types.len()) {
                    return Some(format!(".{}", first.element.name));
                }
                let types = member.fields.iter().flat_map(|field| &field.keys).map(|(_, held)| held.name);
                format!(".{}.ofType({})", first.element.name, types.collect::<Vec<_>>().join(", "))
            }
            Kind::Narrow(_, names) => format!(".ofType({})", names.join(", ")),
            Kind::OfType(_, test) => {
                let wanted = test.fhir.filter(|wanted| {
                    input.types.names().len() == 1 || !self.definitions.is_a(wanted, "Resource")
                });
                format!(".ofType({})", wanted?)
            }
            Kind::Call(function, _, arguments) => match (function.name, arguments.as_slice()) {
                ("where", [criteria]) => self.filter(criteria)?,
                ("extension", [url]) => {
                    format!(".where($this.url = {})", quoted(url.as_literal()?.as_str()?))
                }
                ("first", []) => "[0]".to_owned(),
                ("[]", [position]) => match position.as_literal()? {
                    Item::Computed(Value::Integer(position)) if *position == 0 || !can_repeat(input) => {
                        format!("[{position}]")
                    }
                    _ => return None,
                },
                _ => return None,
            },
            _ => return None,
        })
    }

    fn filter(self, criteria: &Expr) -> Option<String> {
        Some(format!(".where({})", Self { focus: "$this", ..self }.condition(criteria)?))
    }

    fn condition(self, expr: &Expr) -> Option<String> {
        let not = |inner: String| format!("({inner}).not()");
        Some(match &expr.kind {
            Kind::Literal(item) => item.as_bool()?.to_string(),
            Kind::Is(input, test) => format!("{} is {}", self.counted(input)?, test.fhir?),
            Kind::ResolvesTo(input, test) => {
                let target = test.fhir.filter(|target| self.definitions.resource_type(target).is_some())?;
                format!("{}.resolve() is {target}", self.counted(input)?)
            }
            Kind::Binary(Operator::Logic(logic @ (Logic::And | Logic::Or)), left, right) => {
                let word = if *logic == Logic::And { "and" } else { "or" };
                format!("({}) {word} ({})", self.condition(left)?, self.condition(right)?)
            }
            Kind::Binary(Operator::Test(Test::Equal), left, right) => self.equation(left, right)?,
            Kind::Binary(Operator::Test(Test::NotEqual), left, right) => not(self.equation(left, right)?),
            Kind::Call(function, input, arguments) if is_condition(expr) => {
                match (function.name, arguments.as_slice()) {
                    ("not", _) => not(self.condition(input)?),
                    ("empty", _) => not(format!("{}.exists()", self.path(input)?)),
                    (_, [criteria]) if !input.types.is_nothing() => {
                        format!("{}{}.exists()", self.path(input)?, self.filter(criteria)?)
                    }
                    _ => format!("{}.exists()", self.path(input)?),
                }
            }
            _ => self.counted(expr).filter(|text| text == NOTHING || expr.types.names() == ["boolean"])?,
        })
    }

    fn equation(self, left: &Expr, right: &Expr) -> Option<String> {
        let (compared, literal) = right
            .as_literal()
            .map(|literal| (left, literal))
            .or(left.as_literal().map(|literal| (right, literal)))?;
        let (classes, written): (&[Class], _) = match literal.value().ok()?? {
            Value::Boolean(truth) => (&[Class::Boolean], truth.to_string()),
            Value::String(text) => (&[Class::String], quoted(&text)),
            number @ (Value::Integer(_) | Value::Decimal(_)) => {
                (&[Class::Integer, Class::Decimal], decimal::trimmed(&*number.as_number()?).to_plain_string())
            }
            _ => return None,
        };
        let (text, can_equal) = (self.counted(compared)?, |held: &Type| classes.contains(&held.class));
        (text == NOTHING || compared.types.known()?.iter().any(can_equal))
            .then(|| format!("{text} = {written}"))
    }

    /// A path in a test whose answer depends on how many items there are.
    fn counted(self, expr: &Expr) -> Option<String> {
        self.path(expr).filter(|text| text == NOTHING || !can_repeat(expr))
    }
}

/// A path that starts at another resource type.
pub(super) const NOTHING: &str = "()";

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\\', "\\\\").replace('\'', "\\'"))
}

fn is_condition(expr: &Expr) -> bool {
    match &expr.kind {
        Kind::Literal(item) => item.as_bool().is_some(),
        Kind::Is(..) | Kind::ResolvesTo(..) => true,
        Kind::Binary(operator, ..) => {
            matches!(
                operator,
                Operator::Logic(Logic::And | Logic::Or) | Operator::Test(Test::Equal | Test::NotEqual)
            )
        }
        Kind::Call(function, ..) => matches!(function.name, "exists" | "empty" | "not"),
        _ => false,
    }
}

/// A union keeps its repeats for the index, so nothing may count its items.
fn can_repeat(expr: &Expr) -> bool {
    match &expr.kind {
        Kind::Union(_) => true,
        Kind::Call(function, ..) if matches!(function.name, "first" | "[]") => false,
        _ => !is_condition(expr) && expr.input().is_some_and(can_repeat),
    }
}

/// Removes a trailing `where(resolve() is X)`, and returns X.
pub(super) fn take_target(definitions: &Definitions, expr: &mut Expr) -> Option<TypeCode> {
    let Kind::Call(function, input, arguments) = &expr.kind else { return None };
    let ("where", [Expr { kind: Kind::ResolvesTo(reference, test), .. }]) =
        (function.name, arguments.as_slice())
    else {
        return None;
    };
    let target = definitions.resource_type(test.fhir?).filter(|_| matches!(reference.kind, Kind::Focus))?;
    *expr = (**input).clone();
    Some(target)
}

/// The keys of the focus of which one must be present for a plain expression to yield anything. None when
/// it can yield regardless.
pub(super) fn root_keys(expr: &Expr, is_last_step: bool) -> Option<Vec<String>> {
    match &expr.kind {
        _ if expr.types.is_nothing() => Some(Vec::new()),
        Kind::Member(input, member) if matches!(input.kind, Kind::Focus) => {
            let keys = member.fields.iter().flat_map(|field| &field.keys);
            let siblings = keys.clone().filter(|(_, held)| held.is_primitive() && !is_last_step);
            Some(
                keys.map(|(key, _)| (*key).to_owned())
                    .chain(siblings.map(|(key, _)| format!("_{key}")))
                    .collect(),
            )
        }
        Kind::Union(arms) => arms
            .iter()
            .map(|arm| root_keys(arm, is_last_step))
            .collect::<Option<Vec<_>>>()
            .map(|keys| keys.concat()),
        _ if is_condition(expr) => None,
        _ => root_keys(expr.input()?, false),
    }
}

/// Whether a primitive that has only extensions can change what a plain expression yields, by being counted.
pub(super) fn counts_primitives(expr: &Expr) -> bool {
    let has_primitives = |counted: &Expr| {
        counted
            .types
            .known()
            .is_none_or(|held| held.iter().any(|held| held.is_primitive() && !held.is_system))
    };
    match &expr.kind {
        Kind::Call(function, input, arguments) => {
            (matches!(function.name, "exists" | "empty" | "first" | "[]") && has_primitives(input))
                || arguments.iter().chain([&**input]).any(counts_primitives)
        }
        Kind::Is(input, _) => has_primitives(input) || counts_primitives(input),
        Kind::Binary(_, left, right) => [left, right]
            .into_iter()
            .any(|side| (!side.is_single && has_primitives(side)) || counts_primitives(side)),
        Kind::Union(arms) => arms.iter().any(counts_primitives),
        Kind::ResolvesTo(input, _) => counts_primitives(input),
        _ => expr.input().is_some_and(counts_primitives),
    }
}
