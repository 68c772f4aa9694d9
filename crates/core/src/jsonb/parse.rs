//! JSON text to a [`Tree`], refusing what jsonb would lose or reject.

use std::borrow::Cow;
use std::fmt;

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};

use super::{Tree, key_order, view};
use crate::error::quoted;
use crate::{Error, Result, SqlState};

/// serde_json hands over an exact decimal as an object with this one key.
const NUMBER_MARK: &str = "$serde_json::private::Number";

impl<'a> Tree<'a> {
    pub fn parse(text: &'a [u8]) -> Result<Self> {
        Self::parse_located(text).map_err(|fault| match fault.error.state {
            SqlState::INVALID_JSON => {
                fault.error.at(format_args!("line {}, column {}", fault.line, fault.column))
            }
            _ => fault.error,
        })
    }

    /// As [`Tree::parse`], with the position apart from the message.
    pub fn parse_located(text: &'a [u8]) -> std::result::Result<Self, ParseFault> {
        let input = std::str::from_utf8(text).map_err(|fault| {
            let before = &text[..fault.valid_up_to()];
            ParseFault {
                error: Error::new(SqlState::INVALID_ENCODING, "the text is not valid UTF-8"),
                line: 1 + memchr::memchr_iter(b'\n', before).count(),
                column: before.len() - memchr::memrchr(b'\n', before).map_or(0, |at| at + 1) + 1,
            }
        })?;
        let mut parser = serde_json::Deserializer::from_str(input);
        let tree = TreeSeed { input }.deserialize(&mut parser);
        tree.and_then(|tree| parser.end().map(|()| tree)).map_err(|fault| {
            let message = fault.to_string();
            let reason = message.rsplit_once(" at line ").map_or(message.as_str(), |(reason, _)| reason);
            let error = match reason {
                "recursion limit exceeded" => view::too_deep(),
                "expected value" => {
                    let found = quoted(&word_at(text, fault.line(), fault.column()));
                    Error::new(
                        SqlState::INVALID_JSON,
                        format!("invalid JSON: expected a value, found {found}"),
                    )
                }
                _ => Error::new(SqlState::INVALID_JSON, format!("invalid JSON: {reason}")),
            };
            ParseFault { error, line: fault.line(), column: fault.column() }
        })
    }
}

/// What stands at a position in the place of a value, such as the `NaN` that Python writes.
fn word_at(text: &[u8], line: usize, column: usize) -> Cow<'_, str> {
    let line = text.split(|byte| *byte == b'\n').nth(line.saturating_sub(1)).unwrap_or_default();
    let rest = line.get(column.saturating_sub(1)..).unwrap_or_default();
    let others = rest.iter().skip(1).take(20).take_while(|byte| !b",]} \r".contains(byte)).count();
    String::from_utf8_lossy(&rest[..rest.len().min(1 + others)])
}

/// An error and its position in the parsed text, counted from 1.
#[derive(Debug)]
pub struct ParseFault {
    pub error: Error,
    pub line: usize,
    pub column: usize,
}

#[derive(Clone, Copy)]
struct TreeSeed<'a> {
    input: &'a str,
}

impl<'a> DeserializeSeed<'a> for TreeSeed<'a> {
    type Value = Tree<'a>;

    fn deserialize<D: de::Deserializer<'a>>(self, parser: D) -> std::result::Result<Tree<'a>, D::Error> {
        parser.deserialize_any(self)
    }
}

impl<'a> Visitor<'a> for TreeSeed<'a> {
    type Value = Tree<'a>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> std::result::Result<Tree<'a>, E> {
        Ok(Tree::Null)
    }

    fn visit_bool<E>(self, value: bool) -> std::result::Result<Tree<'a>, E> {
        Ok(Tree::Bool(value))
    }

    fn visit_u64<E>(self, value: u64) -> std::result::Result<Tree<'a>, E> {
        Ok(Tree::Number(value.to_string().into()))
    }

    fn visit_i64<E>(self, value: i64) -> std::result::Result<Tree<'a>, E> {
        Ok(Tree::Number(value.to_string().into()))
    }

    fn visit_borrowed_str<E>(self, text: &'a str) -> std::result::Result<Tree<'a>, E> {
        Ok(text.into())
    }

    fn visit_str<E: de::Error>(self, unescaped: &str) -> std::result::Result<Tree<'a>, E> {
        if unescaped.contains('\0') {
            return Err(E::custom("\\u0000 cannot be stored"));
        }
        Ok(unescaped.to_owned().into())
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut source: A) -> std::result::Result<Tree<'a>, A::Error> {
        let mut elements = Vec::new();
        while let Some(element) = source.next_element_seed(self)? {
            elements.push(element);
        }
        Ok(Tree::Array(elements))
    }

    fn visit_map<A: MapAccess<'a>>(self, mut source: A) -> std::result::Result<Tree<'a>, A::Error> {
        let mut members = Vec::new();
        while let Some(Tree::String(key)) = source.next_key_seed(self)? {
            // A user's key of the same spelling lies inside the input, or was unescaped into a copy.
            if let Cow::Borrowed(mark @ NUMBER_MARK) = key
                && !self.input.as_bytes().as_ptr_range().contains(&mark.as_ptr())
            {
                return Ok(Tree::Number(source.next_value::<String>()?.into()));
            }
            members.push((key, source.next_value_seed(self)?));
        }
        members.sort_unstable_by(|a, b| key_order(a.0.as_bytes(), b.0.as_bytes()));
        if let Some(pair) = members.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            return Err(de::Error::custom(format!("the key {} appears twice", quoted(&pair[0].0))));
        }
        Ok(Tree::Object(members))
    }
}
