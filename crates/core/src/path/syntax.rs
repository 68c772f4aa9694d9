//! Parses with octofhir-fhirpath, behind a scanner that bounds the input and steers round the
//! parser's faults: it reads `note` as `not e`, collapses white space inside strings, loses track
//! of strings at `\'`, and recurses without a limit.

use std::fmt::Write;
use std::panic::catch_unwind;

use octofhir_fhirpath::ast::{ExpressionNode as Node, LiteralValue, VariableNode};

use crate::error::quoted;
use crate::{Error, Result};

pub const MAX_EXPRESSION_BYTES: usize = 32 * 1024;
pub const MAX_BRACKET_DEPTH: usize = 32;
/// Steps and operators that build on one another, also through brackets. This bounds every recursion.
pub const MAX_CHAIN_LENGTH: usize = 200;
/// On a syntax error the parser reads what follows a `&` twice, at every level of brackets.
const MAX_NESTED_CONCATENATIONS: usize = 6;

/// FHIRPath's own types, which literals and computed values have.
pub const SYSTEM_TYPES: [&str; 8] =
    ["Boolean", "String", "Integer", "Decimal", "Date", "DateTime", "Time", "Quantity"];

const WORD_OPERATORS: [&str; 10] =
    ["and", "or", "xor", "implies", "is", "as", "in", "contains", "div", "mod"];

pub(super) fn parse(expression: &str) -> Result<Node> {
    let prepared = prepare(expression)?;
    match catch_unwind(|| octofhir_fhirpath::parser::pratt::parse(&prepared)) {
        Ok(Ok(tree)) => Ok(tree),
        Ok(Err(octofhir_fhirpath::FhirPathError::ParseError { message, .. })) => {
            Err(malformed(expression, message.split(" expected ").next().unwrap_or_default()))
        }
        _ => Err(malformed(expression, "it does not parse")),
    }
}

fn malformed(expression: &str, reason: &str) -> Error {
    Error::invalid(format!("{} is not valid FHIRPath: {reason}", quoted(expression)))
}

/// The expression inside one pair of brackets, or outside all of them.
#[derive(Default)]
struct Level {
    closer: Option<char>,
    operators: usize,
    /// The height of the operand being read, and the greatest of any so far.
    operand: usize,
    tallest_operand: usize,
    concatenates: bool,
}

impl Level {
    fn height(&self) -> usize {
        self.operators + self.tallest_operand.max(self.operand)
    }

    fn next_operand(&mut self) {
        self.tallest_operand = self.tallest_operand.max(std::mem::take(&mut self.operand));
    }

    fn operator(&mut self) {
        self.operators += 1;
        self.next_operand();
    }
}

/// Checks the limits, and spells the expression so that the parser reads it right.
fn prepare(expression: &str) -> Result<String> {
    if expression.len() > MAX_EXPRESSION_BYTES {
        return Err(Error::limit(format!(
            "a FHIRPath expression may have at most {MAX_EXPRESSION_BYTES} bytes"
        )));
    }
    let mut prepared = String::with_capacity(expression.len());
    let (mut level, mut outer) = (Level::default(), Vec::<Level>::new());
    let mut rest = expression;
    while let Some(first) = rest.chars().next() {
        let token;
        (token, rest) = rest.split_at(token_length(rest, first).map_err(|why| malformed(expression, why))?);
        let follows_dot = prepared.trim_end().ends_with('.');
        match first {
            '(' | '[' | '{' => {
                let closer = Some(if first == '(' {
                    ')'
                } else if first == '[' {
                    ']'
                } else {
                    '}'
                });
                outer.push(std::mem::replace(&mut level, Level { closer, ..Level::default() }));
            }
            ')' | ']' | '}' => {
                let Some(enclosing) = outer.pop().filter(|_| level.closer == Some(first)) else {
                    return Err(malformed(expression, &format!("it has a stray {first}")));
                };
                let inner = std::mem::replace(&mut level, enclosing);
                level.operand = level.operand.max(inner.height()) + 1;
            }
            '.' => level.operand += 1,
            ',' => level.next_operand(),
            '/' if token.len() > 1 => {}
            '+' | '-' | '*' | '/' | '|' | '=' | '~' | '<' | '>' | '&' => level.operator(),
            _ if !follows_dot && WORD_OPERATORS.contains(&token) => level.operator(),
            _ => {}
        }
        level.concatenates |= first == '&';
        check_limits(&level, &outer)?;
        respell(token, first, follows_dot, &mut prepared);
    }
    match level.closer {
        Some(closer) => Err(malformed(expression, &format!("a {closer} is missing"))),
        None => Ok(prepared),
    }
}

fn check_limits(level: &Level, outer: &[Level]) -> Result<()> {
    let message = if outer.len() > MAX_BRACKET_DEPTH {
        format!("nest brackets at most {MAX_BRACKET_DEPTH} deep")
    } else if level.height() + outer.iter().map(|level| level.operators + level.operand).sum::<usize>()
        > MAX_CHAIN_LENGTH
    {
        format!("chain at most {MAX_CHAIN_LENGTH} steps and operators")
    } else if outer.iter().filter(|level| level.concatenates).count() > MAX_NESTED_CONCATENATIONS {
        format!("nest the operator & at most {MAX_NESTED_CONCATENATIONS} deep")
    } else {
        return Ok(());
    };
    Err(Error::limit(format!("a FHIRPath expression may {message}")))
}

/// The length of the string, name, comment, run of spaces or single character that starts `text`.
fn token_length(text: &str, first: char) -> std::result::Result<usize, &'static str> {
    let is_in_name = |c: char| c.is_alphanumeric() || c == '_';
    let run_of = |belongs: &dyn Fn(char) -> bool| text.find(|c| !belongs(c)).unwrap_or(text.len());
    match first {
        '\'' => {
            let mut is_escaped = false;
            let end = text[1..].find(|c| {
                let is_end = c == '\'' && !is_escaped;
                is_escaped = c == '\\' && !is_escaped;
                is_end
            });
            end.map(|end| end + 2).ok_or("a string has no closing quote")
        }
        '`' => match text[1..].find(|c| !is_in_name(c) && !"-.: ".contains(c)) {
            Some(end) if text[1 + end..].starts_with('`') => Ok(end + 2),
            _ => Err("a name in backticks is not closed, or has a character that no name has"),
        },
        '"' => Err("strings take single quotes"),
        '/' if text.starts_with("//") => Ok(run_of(&|c| c != '\n' && c != '\r')),
        '/' if text.starts_with("/*") => {
            text[2..].find("*/").map(|end| end + 4).ok_or("a comment has no end")
        }
        _ if first.is_whitespace() => Ok(run_of(&char::is_whitespace)),
        _ if first.is_ascii_digit() => Ok(run_of(&|c| c.is_ascii_digit())),
        _ if is_in_name(first) => Ok(run_of(&is_in_name)),
        _ => Ok(first.len_utf8()),
    }
}

fn respell(token: &str, first: char, follows_dot: bool, prepared: &mut String) {
    let starts_as = |words: &[&str]| words.iter().any(|word| token.starts_with(word) && token != *word);
    if first == '\'' {
        let mut characters = token[1..token.len() - 1].chars();
        prepared.push('\'');
        while let Some(character) = characters.next() {
            match (character, (character == '\\').then(|| characters.next()).flatten()) {
                (_, Some('\'')) => prepared.push_str("\\u0027"),
                (_, Some(escaped)) => prepared.extend(['\\', escaped]),
                (space, None) if space.is_whitespace() => _ = write!(prepared, "\\u{:04x}", u32::from(space)),
                (plain, None) => prepared.push(plain),
            }
        }
        prepared.push('\'');
    } else if first.is_whitespace() || (first == '/' && token.len() > 1) {
        if !prepared.ends_with(' ') {
            prepared.push(' ');
        }
    } else if first == '&' {
        // Or the parser would decode `&lt;` as HTML.
        prepared.push_str("& ");
    } else if !follows_dot
        && !prepared.ends_with('$')
        && (token == "not" || starts_as(&["not", "true", "false"]) || starts_as(&WORD_OPERATORS))
    {
        prepared.extend(["`", token, "`"]);
    } else {
        prepared.push_str(token);
    }
}

/// A function call, on an explicit input or on the focus.
#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub input: Option<&'a Node>,
    pub name: &'a str,
    pub arguments: &'a [Node],
}

impl<'a> Call<'a> {
    pub fn of(node: &'a Node) -> Option<Self> {
        match node {
            Node::Parenthesized(inner) => Self::of(inner),
            Node::FunctionCall(call) => {
                Some(Self { input: None, name: &call.name, arguments: &call.arguments })
            }
            Node::MethodCall(call) => {
                Some(Self { input: Some(&call.object), name: &call.method, arguments: &call.arguments })
            }
            _ => None,
        }
    }
}

pub(super) fn union_arms(node: &Node) -> Vec<&Node> {
    let (mut arms, mut pending) = (Vec::new(), vec![node]);
    while let Some(node) = pending.pop() {
        match node {
            Node::Parenthesized(inner) => pending.push(inner),
            Node::Union(union) => pending.extend([&*union.right, &*union.left]),
            arm => arms.push(arm),
        }
    }
    arms
}

pub(super) fn literal(node: &Node) -> Option<&LiteralValue> {
    match node {
        Node::Parenthesized(inner) => literal(inner),
        Node::Literal(literal) => Some(&literal.value),
        _ => None,
    }
}

/// The argument of `as()`, `is()` or `ofType()`.
pub(super) fn type_name(node: &Node) -> Result<String> {
    match node {
        Node::Identifier(identifier) => Ok(identifier.name.clone()),
        Node::PropertyAccess(access) => Ok(format!("{}.{}", type_name(&access.object)?, access.property)),
        other => Err(Error::invalid(format!("expected the name of a type, not this {}", other.node_type()))),
    }
}

pub(super) fn this() -> Node {
    Node::Variable(VariableNode { name: "this".to_owned(), location: None })
}
