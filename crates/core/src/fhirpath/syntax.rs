//! The syntax tree. No other file sees the tree of octofhir-fhirpath.

use octofhir_fhirpath::ast::{BinaryOperator, ExpressionNode as Node, LiteralValue};

use super::item::Value;
use super::operators::{Arithmetic, Logic, Operator, Test};
use super::scan::{self, Token};
use crate::Result;

#[derive(Clone, Debug)]
pub(super) enum Syntax {
    Literal(Value<'static>),
    /// `{}`, which may also list expressions.
    List(Vec<Syntax>),
    Variable(String),
    /// Without a start, the steps begin at the focus.
    Path(Option<Box<Syntax>>, Vec<Step>),
    Negate(Box<Syntax>),
    Union(Vec<Syntax>),
    Binary(Operator, Box<Syntax>, Box<Syntax>),
    /// An argument of `sort()` with `asc` or `desc`.
    Ordered {
        key: Box<Syntax>,
        is_descending: bool,
    },
}

#[derive(Clone, Debug)]
pub(super) enum Step {
    Name(String),
    /// Also the operators `is` and `as`.
    Call(String, Vec<Syntax>),
    Index(Syntax),
}

impl Syntax {
    fn then(self, step: Step) -> Self {
        match self {
            Self::Path(start, mut steps) => {
                steps.push(step);
                Self::Path(start, steps)
            }
            start => Self::Path(Some(Box::new(start)), vec![step]),
        }
    }

    /// `Quantity` or `FHIR.Quantity`, where a type is due.
    pub fn as_type_name(&self) -> Option<String> {
        match self {
            Self::Path(None, steps) => match steps.as_slice() {
                [Step::Name(name)] => Some(name.clone()),
                [Step::Name(namespace), Step::Name(name)] => Some(format!("{namespace}.{name}")),
                _ => None,
            },
            _ => None,
        }
    }
}

pub(super) fn parse(expression: &str) -> Result<Syntax> {
    let scanned = scan::scan(expression)?;
    let tree = octofhir_fhirpath::parser::pratt::parse(&scanned.text).ok();
    tree.and_then(|tree| Reader { tokens: &scanned.tokens }.read(&tree))
        .ok_or_else(|| scan::malformed(expression, "a bracket, a comma or an operator is out of place"))
}

/// Copies the parser's tree, with the scanner's tokens put back. None is a syntax error.
struct Reader<'t> {
    tokens: &'t [Token],
}

impl Reader<'_> {
    fn token(&self, node: &Node) -> Option<&Token> {
        let Node::Literal(literal) = node else { return None };
        let LiteralValue::String(position) = &literal.value else { return None };
        self.tokens.get(position.parse::<usize>().ok()?)
    }

    fn name(&self, placeholder: &str) -> Option<String> {
        match self.tokens.get(placeholder.strip_prefix('n')?.parse::<usize>().ok()?)? {
            Token::Name(name) => Some(name.clone()),
            _ => None,
        }
    }

    fn all(&self, nodes: &[Node]) -> Option<Vec<Syntax>> {
        nodes.iter().map(|node| self.read(node)).collect()
    }

    fn read(&self, node: &Node) -> Option<Syntax> {
        let first = |step| Syntax::Path(None, vec![step]);
        Some(match node {
            Node::Parenthesized(inner) => self.read(inner)?,
            Node::Literal(_) => match self.token(node)? {
                Token::Literal(value) => Syntax::Literal(value.clone()),
                Token::Variable(name) => Syntax::Variable(name.clone()),
                _ => return None,
            },
            Node::Collection(list) => Syntax::List(self.all(&list.elements)?),
            Node::Identifier(identifier) => first(Step::Name(self.name(&identifier.name)?)),
            Node::FunctionCall(call) => first(Step::Call(self.name(&call.name)?, self.all(&call.arguments)?)),
            Node::PropertyAccess(access) => {
                self.read(&access.object)?.then(Step::Name(self.name(&access.property)?))
            }
            Node::MethodCall(call) => self
                .read(&call.object)?
                .then(Step::Call(self.name(&call.method)?, self.all(&call.arguments)?)),
            Node::IndexAccess(access) => {
                self.read(&access.object)?.then(Step::Index(self.read(&access.index)?))
            }
            Node::TypeCast(cast) => {
                self.read(&cast.expression)?.then(self.type_call("as", &cast.target_type)?)
            }
            Node::TypeCheck(test) => {
                self.read(&test.expression)?.then(self.type_call("is", &test.target_type)?)
            }
            Node::UnaryOperation(negation) => Syntax::Negate(Box::new(self.read(&negation.operand)?)),
            Node::Union(union) => {
                let arms_of = |side| match side {
                    Syntax::Union(arms) => arms,
                    arm => vec![arm],
                };
                let mut arms = arms_of(self.read(&union.left)?);
                arms.extend(arms_of(self.read(&union.right)?));
                Syntax::Union(arms)
            }
            Node::BinaryOperation(operation) => {
                self.binary(operation.operator, &operation.left, &operation.right)?
            }
            _ => return None,
        })
    }

    fn type_call(&self, function: &str, placeholders: &str) -> Option<Step> {
        let names = placeholders.split('.').map(|part| self.name(part).map(Step::Name));
        Some(Step::Call(function.to_owned(), vec![Syntax::Path(None, names.collect::<Option<_>>()?)]))
    }

    fn binary(&self, parsed: BinaryOperator, left: &Node, right: &Node) -> Option<Syntax> {
        use BinaryOperator as Parsed;
        let marked = match left {
            Node::BinaryOperation(inner) if matches!(self.token(&inner.right), Some(Token::Marker)) => {
                Some(&*inner.left)
            }
            _ => None,
        };
        let operator = match parsed {
            Parsed::Implies => return self.implications(self.read(left)?, right),
            Parsed::Add if marked.is_some() => Operator::Concatenate,
            Parsed::Or if marked.is_some() => Operator::Logic(Logic::Xor),
            Parsed::Or => Operator::Logic(Logic::Or),
            Parsed::And => Operator::Logic(Logic::And),
            Parsed::Add => Operator::Arithmetic(Arithmetic::Add),
            Parsed::Subtract => Operator::Arithmetic(Arithmetic::Subtract),
            Parsed::Multiply => Operator::Arithmetic(Arithmetic::Multiply),
            Parsed::Divide => Operator::Arithmetic(Arithmetic::Divide),
            Parsed::IntegerDivide => Operator::Arithmetic(Arithmetic::Div),
            Parsed::Modulo => Operator::Arithmetic(Arithmetic::Mod),
            Parsed::Equal => Operator::Test(Test::Equal),
            Parsed::NotEqual => Operator::Test(Test::NotEqual),
            Parsed::Equivalent => Operator::Test(Test::Equivalent),
            Parsed::NotEquivalent => Operator::Test(Test::NotEquivalent),
            Parsed::LessThan => Operator::Test(Test::Less),
            Parsed::LessThanOrEqual => Operator::Test(Test::LessOrEqual),
            Parsed::GreaterThan => Operator::Test(Test::Greater),
            Parsed::GreaterThanOrEqual => Operator::Test(Test::GreaterOrEqual),
            Parsed::In => Operator::Test(Test::In),
            Parsed::Contains => Operator::Test(Test::Contains),
            _ => return None,
        };
        Some(Syntax::Binary(
            operator,
            Box::new(self.read(marked.unwrap_or(left))?),
            Box::new(self.read(right)?),
        ))
    }

    /// The parser groups `a implies b implies c` from the right, and FHIRPath's grammar from the left.
    fn implications(&self, mut left: Syntax, rest: &Node) -> Option<Syntax> {
        let mut rest = Some(rest);
        while let Some(node) = rest {
            let next;
            (next, rest) = match node {
                Node::BinaryOperation(more) if more.operator == BinaryOperator::Implies => {
                    (&*more.left, Some(&*more.right))
                }
                last => (last, None),
            };
            left = match self.token(next) {
                Some(&Token::Direction { is_descending }) => {
                    Syntax::Ordered { key: Box::new(left), is_descending }
                }
                _ => Syntax::Binary(
                    Operator::Logic(Logic::Implies),
                    Box::new(left),
                    Box::new(self.read(next)?),
                ),
            };
        }
        Some(left)
    }
}
