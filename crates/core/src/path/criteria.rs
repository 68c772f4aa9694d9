//! Compiles the parts of an expression that are true or false.

use octofhir_fhirpath::ast::{BinaryOperator, ExpressionNode as Node, LiteralValue};

use super::compile::{Compiler, Selection, Typed, unsupported};
use super::plan::{Condition, Literal, Path};
use super::syntax::{self, Call};
use crate::definitions::Definitions;
use crate::{Error, Result};

impl Compiler {
    /// Compiles a node that stands where a boolean is due.
    pub fn condition(&mut self, node: &Node, focus: &[Typed]) -> Result<Condition> {
        if let Some(condition) = self.test(node, focus)? {
            return Ok(condition);
        }
        let selection = self.select(node, focus)?;
        if selection.types.iter().any(|typed| typed.name != "boolean") {
            let error = unsupported(format!("{} as a condition", selection.label()));
            return Err(error.with_hint("Compare it with a value, or add exists()."));
        }
        Ok(Condition::IsTrue(countable(selection)?))
    }

    /// None when the node selects elements instead of computing a boolean.
    pub fn test(&mut self, node: &Node, focus: &[Typed]) -> Result<Option<Condition>> {
        if let Some(call) = Call::of(node) {
            return self.test_call(call, focus);
        }
        Ok(Some(match node {
            Node::Parenthesized(inner) => return self.test(inner, focus),
            Node::TypeCheck(check) => self.is(Some(&check.expression), &check.target_type, focus)?,
            Node::BinaryOperation(operation) => {
                let (left, right) = (&*operation.left, &*operation.right);
                let mut side = |node| self.condition(node, focus).map(Box::new);
                match operation.operator {
                    BinaryOperator::And => Condition::And(side(left)?, side(right)?),
                    BinaryOperator::Or => Condition::Or(side(left)?, side(right)?),
                    BinaryOperator::Equal => self.equals(left, right, focus)?,
                    BinaryOperator::NotEqual => not(self.equals(left, right, focus)?),
                    _ => return Ok(None),
                }
            }
            _ => match syntax::literal(node) {
                Some(&LiteralValue::Boolean(value)) => Condition::Constant(value),
                _ => return Ok(None),
            },
        }))
    }

    fn test_call(&mut self, call: Call, focus: &[Typed]) -> Result<Option<Condition>> {
        Ok(Some(match (call.name, call.arguments) {
            ("exists", []) => Condition::Exists(self.input_of(call, focus)?.path),
            ("exists", [criteria]) => {
                let input = self.input_of(call, focus)?;
                Condition::Exists(self.filter(input, criteria)?.path)
            }
            ("empty", []) => not(Condition::Exists(self.input_of(call, focus)?.path)),
            ("not", []) => not(self.condition(call.input.unwrap_or(&syntax::this()), focus)?),
            ("is", [name]) => self.is(call.input, &syntax::type_name(name)?, focus)?,
            _ => return Ok(None),
        }))
    }

    fn is(&mut self, input: Option<&Node>, name: &str, focus: &[Typed]) -> Result<Condition> {
        let wanted = self.known_type(name)?;
        let Some(resolve) =
            input.and_then(Call::of).filter(|c| c.name == "resolve" && c.arguments.is_empty())
        else {
            let input = self.select(input.unwrap_or(&syntax::this()), focus)?;
            return Ok(Condition::Is(countable(input)?, wanted));
        };
        let target = self.defs.resource_type(wanted);
        let target = target
            .ok_or_else(|| unsupported(format!("resolve() is {wanted}, which is no resource type,")))?;
        let references = self.input_of(resolve, focus)?;
        let can_resolve = |typed: &Typed| typed.name == "Reference" || self.defs.is_a(typed.name, "uri");
        if !references.types.is_empty() && !references.types.iter().any(can_resolve) {
            return Err(Error::invalid(format!("resolve() needs a reference, not {}", references.label())));
        }
        Ok(Condition::ResolvesTo(countable(references)?, target))
    }

    fn equals(&mut self, left: &Node, right: &Node, focus: &[Typed]) -> Result<Condition> {
        let (compared, literal) = match (syntax::literal(left), syntax::literal(right)) {
            (_, Some(literal)) => (left, literal),
            (Some(literal), None) => (right, literal),
            (None, None) => return Err(unsupported("a comparison without a literal on one side")),
        };
        let literal = match literal {
            LiteralValue::Boolean(value) => Some(Literal::Boolean(*value)),
            LiteralValue::String(value) => Some(Literal::Text(value.clone())),
            LiteralValue::Integer(value) => Some(Literal::Number((*value).into())),
            LiteralValue::Decimal(value) => value.to_string().parse().ok().map(Literal::Number),
            _ => None,
        };
        let literal = literal.ok_or_else(|| unsupported("a comparison with a date, a time or a quantity"))?;
        let compared = self.select(compared, focus)?;
        let can_equal = |typed: &Typed| literal.compares_with(self.defs, typed.name);
        if !compared.types.is_empty() && !compared.types.iter().any(can_equal) {
            return Err(unsupported(format!("comparing {} with {literal}", compared.label())));
        }
        Ok(Condition::Equals(countable(compared)?, literal))
    }
}

impl Literal {
    /// Whether a value of this FHIR type can equal the literal.
    pub fn compares_with(&self, defs: &Definitions, type_name: &str) -> bool {
        match self {
            Self::Boolean(_) => type_name == "boolean",
            Self::Number(_) => type_name == "decimal" || defs.is_a(type_name, "integer"),
            Self::Text(_) => {
                matches!(type_name, "uri" | "code" | "string" | "base64Binary" | "xhtml")
                    || matches!(defs.base_type(type_name), Some("string" | "uri"))
            }
        }
    }
}

fn not(condition: Condition) -> Condition {
    Condition::Not(Box::new(condition))
}

/// The path, for a test whose answer depends on how many items there are.
fn countable(selection: Selection) -> Result<Path> {
    if selection.path.can_repeat_items() && !selection.types.is_empty() {
        return Err(unsupported("testing a union with anything but exists()"));
    }
    Ok(selection.path)
}
