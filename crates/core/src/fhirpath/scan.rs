//! Bounds an expression, and respells it for the parser of octofhir-fhirpath, which is trusted with the
//! structure alone.
//!
//! That parser reads `note` as `not e`, changes white space in strings, cuts decimals to 28 digits and
//! seconds to three places, and recurses without a limit. So names, variables and literals go into a table,
//! and the parser sees their positions: `n4` for a name, and `'4'` for the rest.

use std::borrow::Cow;
use std::fmt::Write;

use super::decimal;
use super::item::Value;
use super::quantity::{self, Quantity};
use super::temporal::Temporal;
use crate::error::quoted;
use crate::{Error, Result};

const MAX_EXPRESSION_BYTES: usize = 32 * 1024;
const MAX_BRACKET_DEPTH: usize = 32;
/// Steps and operators that build on one another, also through brackets. This bounds every recursion.
const MAX_CHAIN_LENGTH: usize = 200;

pub(super) enum Token {
    Name(String),
    Variable(String),
    Literal(Value<'static>),
    /// The parser takes exponential time over `&` and gives `xor` the wrong precedence. So `a & b` reaches
    /// it as `a + marker + b`, and `a xor b` as `a or marker or b`.
    Marker,
    /// `asc` or `desc` after an argument of `sort()`, which reaches the parser after an `implies`.
    Direction {
        is_descending: bool,
    },
}

pub(super) struct Scanned {
    pub text: String,
    pub tokens: Vec<Token>,
}

pub(super) fn malformed(expression: &str, reason: &str) -> Error {
    Error::invalid(format!("{} is not valid FHIRPath: {reason}", quoted(expression)))
}

pub(super) fn scan(expression: &str) -> Result<Scanned> {
    if expression.len() > MAX_EXPRESSION_BYTES {
        return Err(too_large(format!("have at most {MAX_EXPRESSION_BYTES} bytes")));
    }
    let mut scanner = Scanner {
        expression,
        rest: expression,
        out: Scanned { text: String::new(), tokens: Vec::new() },
        expects_operand: true,
        follows_dot: false,
        level: Level::default(),
        outer: Vec::new(),
    };
    while let Some(first) = scanner.next_character()? {
        match scanner.expects_operand {
            true => scanner.operand(first)?,
            false => scanner.operator(first)?,
        }
        scanner.check_limits()?;
    }
    match scanner.level.closer {
        Some(closer) => Err(scanner.fault(&format!("a {closer} is missing"))),
        None if scanner.expects_operand => Err(scanner.fault("it ends too early")),
        None => Ok(scanner.out),
    }
}

fn too_large(rule: String) -> Error {
    Error::limit(format!("a FHIRPath expression may {rule}"))
}

/// The expression inside one pair of brackets, or outside all of them.
#[derive(Default)]
struct Level {
    closer: Option<char>,
    operators: usize,
    /// The height of the operand being read, and the greatest of any so far.
    operand: usize,
    tallest_operand: usize,
}

impl Level {
    fn height(&self) -> usize {
        self.operators + self.tallest_operand.max(self.operand)
    }

    fn next_operand(&mut self) {
        self.tallest_operand = self.tallest_operand.max(std::mem::take(&mut self.operand));
    }
}

struct Scanner<'t> {
    expression: &'t str,
    rest: &'t str,
    out: Scanned,
    /// It tells the element `div` from the operator, and a sign from a subtraction.
    expects_operand: bool,
    follows_dot: bool,
    level: Level,
    outer: Vec<Level>,
}

impl<'t> Scanner<'t> {
    fn fault(&self, reason: &str) -> Error {
        malformed(self.expression, reason)
    }

    fn unexpected(&self) -> Error {
        self.fault(&format!("{} is not expected there", quoted(self.rest)))
    }

    /// Passes white space and comments.
    fn next_character(&mut self) -> Result<Option<char>> {
        loop {
            self.rest = self.rest.trim_start();
            if self.rest.starts_with("//") {
                self.run(|character| character != '\n' && character != '\r');
            } else if let Some(comment) = self.rest.strip_prefix("/*") {
                self.rest = comment.split_once("*/").ok_or_else(|| self.fault("a comment has no end"))?.1;
            } else {
                return Ok(self.rest.chars().next());
            }
        }
    }

    fn run(&mut self, belongs: impl Fn(char) -> bool) -> &'t str {
        let run;
        (run, self.rest) = self.rest.split_at(self.rest.len() - self.rest.trim_start_matches(belongs).len());
        run
    }

    fn word(&mut self) -> &'t str {
        self.run(|character| character.is_alphanumeric() || character == '_')
    }

    fn take(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    fn push(&mut self, token: Token) {
        let position = self.out.tokens.len();
        _ = match token {
            Token::Name(_) => write!(self.out.text, "n{position}"),
            _ => write!(self.out.text, "'{position}'"),
        };
        self.out.tokens.push(token);
        (self.expects_operand, self.follows_dot) = (false, false);
    }

    fn operand(&mut self, first: char) -> Result<()> {
        let token = match first {
            '`' => Token::Name(self.quoted(first)?),
            _ if first.is_alphabetic() || first == '_' => match self.word() {
                word @ ("true" | "false") if !self.follows_dot => {
                    Token::Literal(Value::Boolean(word == "true"))
                }
                name => Token::Name(name.to_owned()),
            },
            _ if self.follows_dot => return Err(self.unexpected()),
            '\'' => Token::Literal(Value::String(Cow::Owned(self.quoted(first)?))),
            '"' => return Err(self.fault("strings take single quotes")),
            '0'..='9' => Token::Literal(self.number()?),
            '@' => {
                let literal = Temporal::parse_literal(&self.rest[1..]);
                let (value, rest) = literal.ok_or_else(|| self.fault("a date or a time does not exist"))?;
                self.rest = rest;
                Token::Literal(Value::Temporal(value))
            }
            '%' | '$' => Token::Variable(self.variable(first)?),
            '(' | '{' => return self.open(first),
            ')' | '}' if self.out.text.ends_with(['(', '{']) => return self.close(first),
            '+' | '-' => {
                self.rest = &self.rest[1..];
                // The parser has no plus sign, and two minus signs check the operand as one would.
                self.write_operator(if first == '+' { "- -" } else { "-" });
                return Ok(());
            }
            _ => return Err(self.unexpected()),
        };
        self.push(token);
        Ok(())
    }

    fn operator(&mut self, first: char) -> Result<()> {
        const SIGNS: [&str; 13] = ["!=", "!~", "<=", ">=", "<", ">", "=", "~", "+", "-", "*", "/", "|"];
        let before = self.rest;
        match first {
            '(' | '[' => return self.open(first),
            ')' | ']' | '}' => return self.close(first),
            '.' | ',' => {
                self.rest = &self.rest[1..];
                self.out.text.push(first);
                (self.expects_operand, self.follows_dot) = (true, first == '.');
                if first == '.' {
                    self.level.operand += 1
                } else {
                    self.level.next_operand()
                }
                return Ok(());
            }
            _ => {}
        }
        match SIGNS.into_iter().chain(["&"]).find(|sign| self.take(sign)).unwrap_or_else(|| self.word()) {
            "&" => self.write_marked("+"),
            "xor" => self.write_marked("or"),
            word @ ("asc" | "desc") => {
                self.write_operator("implies");
                self.push(Token::Direction { is_descending: word == "desc" });
            }
            word @ ("and" | "or" | "implies" | "is" | "as" | "in" | "contains" | "div" | "mod") => {
                self.write_operator(word)
            }
            sign if SIGNS.contains(&sign) => self.write_operator(sign),
            _ => {
                self.rest = before;
                return Err(self.unexpected());
            }
        }
        Ok(())
    }

    fn write_operator(&mut self, spelling: &str) {
        self.out.text.extend([" ", spelling, " "]);
        self.expects_operand = true;
        self.level.operators += 1;
        self.level.next_operand();
    }

    fn write_marked(&mut self, spelling: &str) {
        self.out.text.extend([" ", spelling, " "]);
        self.push(Token::Marker);
        self.write_operator(spelling);
    }

    fn open(&mut self, opener: char) -> Result<()> {
        let closer = Some(match opener {
            '(' => ')',
            '[' => ']',
            _ => '}',
        });
        self.outer.push(std::mem::replace(&mut self.level, Level { closer, ..Level::default() }));
        self.out.text.push(opener);
        (self.rest, self.expects_operand) = (&self.rest[1..], true);
        Ok(())
    }

    fn close(&mut self, closer: char) -> Result<()> {
        let Some(enclosing) = self.outer.pop().filter(|_| self.level.closer == Some(closer)) else {
            return Err(self.fault(&format!("it has a stray {closer}")));
        };
        let inner = std::mem::replace(&mut self.level, enclosing);
        self.level.operand = self.level.operand.max(inner.height()) + 1;
        self.out.text.push(closer);
        (self.rest, self.expects_operand) = (&self.rest[1..], false);
        Ok(())
    }

    fn check_limits(&self) -> Result<()> {
        if self.outer.len() > MAX_BRACKET_DEPTH {
            return Err(too_large(format!("nest brackets at most {MAX_BRACKET_DEPTH} deep")));
        }
        let above: usize = self.outer.iter().map(|level| level.operators + level.operand).sum();
        if above + self.level.height() > MAX_CHAIN_LENGTH {
            return Err(too_large(format!("chain at most {MAX_CHAIN_LENGTH} steps and operators")));
        }
        Ok(())
    }

    /// `$this`, `$index` and `$total` keep their sign, which no other name has.
    fn variable(&mut self, sign: char) -> Result<String> {
        self.rest = &self.rest[1..];
        match self.rest.chars().next() {
            Some(quote @ ('`' | '\'')) => self.quoted(quote),
            _ => match self.word() {
                "" => Err(self.fault(&format!("a {sign} needs a name after it"))),
                name @ ("this" | "index" | "total") if sign == '$' => Ok(format!("${name}")),
                name => Ok(name.to_owned()),
            },
        }
    }

    fn number(&mut self) -> Result<Value<'static>> {
        let (start, is_digit) = (self.rest, |character: char| character.is_ascii_digit());
        self.run(is_digit);
        if self.rest.strip_prefix('.').is_some_and(|fraction| fraction.starts_with(is_digit)) {
            self.take(".");
            self.run(is_digit);
        }
        let digits = &start[..start.len() - self.rest.len()];
        if self.take("L") {
            return digits.parse().map(Value::Long).map_err(|_| self.fault("a Long is out of range"));
        }
        let number = decimal::parse(digits)?.ok_or_else(|| self.unexpected())?;
        let unit = match self.next_character()? {
            Some('\'') => Some(self.quoted('\'')?),
            _ => {
                let (before, word) = (self.rest, self.word());
                let unit = quantity::is_calendar_word(word).then(|| word.to_owned());
                self.rest = if unit.is_some() { self.rest } else { before };
                unit
            }
        };
        Ok(match unit {
            Some(unit) => Quantity::new(number, unit).into(),
            None => digits.parse().map_or(Value::Decimal(number), Value::Integer),
        })
    }

    /// A string, or a name in backticks.
    fn quoted(&mut self, quote: char) -> Result<String> {
        let mut text = String::new();
        self.rest = &self.rest[1..];
        loop {
            text.push_str(self.run(|character| character != quote && character != '\\'));
            if quote == '\'' && self.take("''") {
                text.push(quote);
            } else if self.rest.starts_with('\\') {
                let (character, rest) = unescape(self.rest).ok_or_else(|| {
                    self.fault("a backslash starts no escape").with_hint(r"Write \\ for a backslash.")
                })?;
                text.push(character);
                self.rest = rest;
            } else {
                self.rest =
                    self.rest.get(1..).ok_or_else(|| self.fault(&format!("a closing {quote} is missing")))?;
                return Ok(text);
            }
        }
    }
}

/// The character of the escape that starts `text`, as FHIRPath and JSON write them, and the text after it.
pub(super) fn unescape(text: &str) -> Option<(char, &str)> {
    let unit_at = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix("\\u").filter(|digits| !digits.starts_with('+'))?;
        u16::from_str_radix(digits, 16).ok()
    };
    let character = match text.chars().nth(1)? {
        'u' => {
            let character = char::decode_utf16([unit_at(0)?, unit_at(6).unwrap_or(0)]).next()?.ok()?;
            return Some((character, &text[6 * character.len_utf16()..]));
        }
        'b' => '\u{8}',
        'f' => '\u{c}',
        'n' => '\n',
        'r' => '\r',
        't' => '\t',
        plain @ ('\'' | '"' | '`' | '\\' | '/') => plain,
        _ => return None,
    };
    Some((character, &text[2..]))
}
