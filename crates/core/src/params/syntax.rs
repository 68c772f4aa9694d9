//! Separators, escapes and prefixes in query values.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::error::quoted;
use crate::{Error, Result};

/// Splits at each separator that no backslash escapes. The parts keep their escapes.
pub fn split(text: &str, separator: char) -> Vec<&str> {
    let mut parts = Vec::new();
    let (mut start, mut escaped) = (0, false);
    for (at, character) in text.char_indices() {
        if character == separator && !escaped {
            parts.push(&text[start..at]);
            start = at + 1;
        }
        escaped = character == '\\' && !escaped;
    }
    parts.push(&text[start..]);
    parts
}

pub fn unescape(text: &str) -> Result<Cow<'_, str>> {
    if !text.contains('\\') {
        return Ok(text.into());
    }
    let mut plain = String::with_capacity(text.len());
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        plain.push(match character {
            '\\' => {
                characters.next().filter(|next| matches!(next, '\\' | ',' | '|' | '$')).ok_or_else(|| {
                    Error::invalid(format!("a backslash in {} escapes nothing", quoted(text)))
                        .with_hint(r"Only \, \| \$ and \\ are escapes.")
                })?
            }
            other => other,
        });
    }
    Ok(plain.into())
}

pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if matches!(character, '\\' | ',' | '|' | '$') {
            escaped.push('\\');
        }
        escaped.push(character);
    }
    escaped
}

/// The unescaped parts between bars.
pub fn fields(text: &str) -> Result<Vec<Cow<'_, str>>> {
    split(text, '|').into_iter().map(unescape).collect()
}

pub fn malformed(text: &str, what: &str) -> Error {
    Error::invalid(format!("{} is not {what}", quoted(text)))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Prefix {
    Equal,
    Unequal,
    Greater,
    Less,
    GreaterOrEqual,
    LessOrEqual,
    StartsAfter,
    EndsBefore,
    Approximately,
}

impl Prefix {
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "eq" => Self::Equal,
            "ne" => Self::Unequal,
            "gt" => Self::Greater,
            "lt" => Self::Less,
            "ge" => Self::GreaterOrEqual,
            "le" => Self::LessOrEqual,
            "sa" => Self::StartsAfter,
            "eb" => Self::EndsBefore,
            "ap" => Self::Approximately,
            _ => return None,
        })
    }

    pub fn strip(text: &str) -> (Self, &str) {
        match text.get(..2).and_then(Self::named) {
            Some(prefix) => (prefix, &text[2..]),
            None => (Self::Equal, text),
        }
    }
}
