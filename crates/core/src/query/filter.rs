//! The grammar of `_filter`.

use super::criterion::{ChainStep, Criterion, check_depth, with_modifier};
use crate::error::quoted;
use crate::limits::{MAX_CLAUSES, MAX_NESTING};
use crate::{Error, Result};

pub enum Expression {
    Criterion(Box<Criterion>),
    All(Vec<Expression>),
    Any(Vec<Expression>),
    Not(Box<Expression>),
}

pub fn parse(text: &str) -> Result<Expression> {
    let mut parser = Parser { rest: text, comparisons: 0, nesting: 0, links: 0 };
    let expression = parser.expression()?;
    if parser.rest.trim_start().is_empty() {
        Ok(expression)
    } else {
        Err(parser.expected("\"and\" or \"or\""))
    }
}

struct Parser<'a> {
    rest: &'a str,
    comparisons: usize,
    nesting: usize,
    /// The links that lead to the condition being read.
    links: usize,
}

impl<'a> Parser<'a> {
    fn expected(&self, what: &str) -> Error {
        match self.rest.trim_start() {
            "" => Error::invalid(format!("expected {what} at the end")),
            rest => Error::invalid(format!("expected {what} at {}", quoted(rest))),
        }
    }

    fn skip(&mut self, symbol: char) -> bool {
        self.rest.trim_start().strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    fn take_while(&mut self, belongs: impl Fn(char) -> bool) -> &'a str {
        let rest = self.rest.trim_start();
        let (taken, after) = rest.split_at(rest.find(|character| !belongs(character)).unwrap_or(rest.len()));
        self.rest = after;
        taken
    }

    fn name(&mut self) -> &'a str {
        self.take_while(|character| character.is_ascii_alphanumeric() || "-_.:".contains(character))
    }

    /// `and` and `or` have equal precedence, and apply from the left.
    fn expression(&mut self) -> Result<Expression> {
        let mut left = self.operand()?;
        loop {
            let before = self.rest;
            left = match (self.name(), left) {
                ("and", Expression::All(mut parts)) => {
                    parts.push(self.operand()?);
                    Expression::All(parts)
                }
                ("or", Expression::Any(mut parts)) => {
                    parts.push(self.operand()?);
                    Expression::Any(parts)
                }
                ("and", left) => Expression::All(vec![left, self.operand()?]),
                ("or", left) => Expression::Any(vec![left, self.operand()?]),
                (_, left) => {
                    self.rest = before;
                    return Ok(left);
                }
            };
        }
    }

    fn nested(&mut self, closer: char) -> Result<Expression> {
        self.nesting += 1;
        if self.nesting > MAX_NESTING {
            return Err(Error::limit(format!("a filter can be nested at most {MAX_NESTING} deep")));
        }
        let inner = self.expression()?;
        self.nesting -= 1;
        if self.skip(closer) { Ok(inner) } else { Err(self.expected(&format!("\"{closer}\""))) }
    }

    fn operand(&mut self) -> Result<Expression> {
        match self.name() {
            "" if self.skip('(') => self.nested(')'),
            "not" if self.skip('(') => Ok(Expression::Not(Box::new(self.nested(')')?))),
            "" => Err(self.expected("a parameter")),
            path => self.comparison(path).map(Expression::Criterion),
        }
    }

    fn comparison(&mut self, mut path: &'a str) -> Result<Box<Criterion>> {
        self.comparisons += 1;
        if self.comparisons > MAX_CLAUSES {
            return Err(Error::limit(format!("a filter can have at most {MAX_CLAUSES} comparisons")));
        }
        let outer_links = self.links;
        let mut links = Vec::new();
        while self.rest.starts_with('[') && self.skip('[') {
            let mut leading = Criterion::parse(path, "")?;
            links.append(&mut leading.links);
            self.links = outer_links + links.len() + 1;
            check_depth(self.links)?;
            let (code, target) = with_modifier(path.rsplit('.').next().unwrap_or(path));
            links.push(ChainStep::Forward { code, target, condition: Some(self.nested(']')?) });
            path = self.name().strip_prefix('.').ok_or_else(|| self.expected("a dot and a parameter"))?;
        }
        self.links = outer_links;
        let operator = self.name();
        if operator.is_empty() {
            return Err(self.expected("an operator"));
        }
        let mut criterion = Criterion::parse(path, &self.value()?)?;
        criterion.links.splice(..0, links);
        check_depth(outer_links + criterion.links.len())?;
        criterion.operator = Some(operator.to_owned());
        Ok(criterion)
    }

    /// A JSON string, or a token that ends at white space or a closing bracket.
    fn value(&mut self) -> Result<String> {
        let rest = self.rest.trim_start();
        if rest.starts_with('"') {
            let mut strings = serde_json::Deserializer::from_str(rest).into_iter::<String>();
            let text = strings.next().and_then(std::result::Result::ok).filter(|text| !text.is_empty());
            let text = text.ok_or_else(|| self.expected("a JSON string that is not empty"))?;
            self.rest = &rest[strings.byte_offset()..];
            return Ok(text);
        }
        // A bracket that the value opens is its own, as in the unit mm[Hg].
        let mut open = 0;
        let end = rest.find(|character: char| {
            open += i32::from(character == '[') - i32::from(character == ']');
            character.is_whitespace() || character == ')' || open < 0
        });
        let (token, after) = rest.split_at(end.unwrap_or(rest.len()));
        // The raw plus of `10:30:00+01:00` has arrived as a space.
        if let Some(offset) = after.strip_prefix(' ').and_then(|text| text.get(..5))
            && let [b'0'..=b'9', b'0'..=b'9', b':', b'0'..=b'9', b'0'..=b'9'] = offset.as_bytes()
            && token.contains('T')
        {
            self.rest = &after[6..];
            return Ok(format!("{token}+{offset}"));
        }
        if token.is_empty() {
            return Err(self.expected("a value"));
        }
        self.rest = after;
        Ok(token.to_owned())
    }
}
