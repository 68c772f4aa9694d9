//! `_text` and `_content`: whole words, phrases in quotes, `AND`, `OR`, `NOT` and parentheses.

use std::collections::BTreeSet;
use std::iter::Peekable;

use serde::{Deserialize, Serialize};

use super::fold::without_case_or_accents;
use super::syntax;
use crate::jsonb::{Json, Kind};
use crate::limits::{MAX_CLAUSES, MAX_NESTING};
use crate::{Error, Result, interrupt};

/// A `tsvector` holds at most 1 MB. A resource with more is listed under this lexeme alone.
const OVERFLOW: &str = "*";
const MAX_LEXEME_TOTAL: usize = 500_000;
const LEXEME_BYTES: usize = 64;

#[derive(Clone, Serialize, Deserialize)]
enum Node {
    /// Words with a space before, between and after them.
    Phrase(String),
    All(Vec<Node>),
    Any(Vec<Node>),
    Not(Box<Node>),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct TextQuery {
    root: Node,
    narrative_only: bool,
}

impl TextQuery {
    pub fn parse(values: &[&str], narrative_only: bool) -> Result<Self> {
        let mut alternatives = Vec::new();
        let mut total = 0;
        for value in values {
            let text = syntax::unescape(value)?;
            let tokens = tokens(&text)?;
            total += tokens.len();
            if total > 4 * MAX_CLAUSES {
                return Err(Error::limit(format!(
                    "a text search can have at most {} words",
                    4 * MAX_CLAUSES
                )));
            }
            let mut tokens = tokens.into_iter().peekable();
            alternatives.push(any(&mut tokens, 0)?);
            if tokens.next().is_some() {
                return Err(Error::invalid("a parenthesis closes that did not open"));
            }
        }
        Ok(Self { root: Node::Any(alternatives), narrative_only })
    }

    pub fn matches(&self, resource: Json) -> bool {
        self.root.matches(&text_of(resource, self.narrative_only))
    }

    /// Tests what [`narrative_words`] gave.
    pub fn matches_words(&self, words: &str) -> bool {
        self.root.matches(words)
    }

    /// A `tsquery` that every match meets in the resource's [`lexemes`]; `None` when any resource may match.
    pub fn to_tsquery(&self) -> Option<String> {
        self.root.to_tsquery().map(|query| format!("{query} | '{OVERFLOW}'"))
    }
}

impl Node {
    fn matches(&self, text: &str) -> bool {
        interrupt::check();
        match self {
            Self::Phrase(phrase) => text.contains(phrase),
            Self::All(parts) => parts.iter().all(|part| part.matches(text)),
            Self::Any(parts) => parts.iter().any(|part| part.matches(text)),
            Self::Not(inner) => !inner.matches(text),
        }
    }

    fn to_tsquery(&self) -> Option<String> {
        let (parts, operator): (Vec<String>, _) = match self {
            // A word holds only letters, digits and marks, so it needs no escaping.
            Self::Phrase(phrase) => {
                (phrase.split_whitespace().map(|word| format!("'{}'", lexeme(word))).collect(), " & ")
            }
            Self::All(parts) => (parts.iter().filter_map(Self::to_tsquery).collect(), " & "),
            Self::Any(parts) => (parts.iter().map(Self::to_tsquery).collect::<Option<_>>()?, " | "),
            Self::Not(_) => return None,
        };
        (!parts.is_empty()).then(|| format!("({})", parts.join(operator)))
    }
}

type Tokens<'a> = Peekable<std::vec::IntoIter<&'a str>>;

fn tokens(text: &str) -> Result<Vec<&str>> {
    let mut tokens = Vec::new();
    let mut rest = text.trim_start();
    while let Some(first) = rest.chars().next() {
        let end = match first {
            '(' | ')' => 1,
            '"' => 2 + rest[1..].find('"').ok_or_else(|| Error::invalid("a quotation does not end"))?,
            _ => rest.find(|c: char| c.is_whitespace() || "()\"".contains(c)).unwrap_or(rest.len()),
        };
        if matches!(first, '(' | ')') || rest[..end].contains(char::is_alphanumeric) {
            tokens.push(&rest[..end]);
        }
        rest = rest[end..].trim_start();
    }
    Ok(tokens)
}

fn any(tokens: &mut Tokens, nesting: usize) -> Result<Node> {
    let mut alternatives = Vec::new();
    loop {
        let mut parts = vec![term(tokens, nesting)?];
        while tokens.peek().is_some_and(|next| !matches!(*next, "OR" | ")")) {
            tokens.next_if_eq(&"AND");
            parts.push(term(tokens, nesting)?);
        }
        alternatives.push(Node::All(parts));
        if tokens.next_if_eq(&"OR").is_none() {
            return Ok(Node::Any(alternatives));
        }
    }
}

fn term(tokens: &mut Tokens, nesting: usize) -> Result<Node> {
    if nesting > MAX_NESTING {
        return Err(Error::limit(format!("a text search can be nested at most {MAX_NESTING} deep")));
    }
    match tokens.next() {
        Some("NOT") => Ok(Node::Not(Box::new(term(tokens, nesting + 1)?))),
        Some("(") => {
            let inner = any(tokens, nesting + 1)?;
            tokens
                .next_if_eq(&")")
                .map(|_| inner)
                .ok_or_else(|| Error::invalid("a parenthesis does not close"))
        }
        None | Some(")" | "AND" | "OR") => Err(Error::invalid("expected a word")),
        Some(words) => {
            let mut phrase = String::from(" ");
            push_words(words, &mut phrase);
            if phrase.len() > 1 { Ok(Node::Phrase(phrase)) } else { Err(syntax::malformed(words, "a word")) }
        }
    }
}

fn push_words(text: &str, out: &mut String) {
    let is_letter = |c: char| c.is_alphanumeric() || unicode_normalization::char::is_combining_mark(c);
    for word in without_case_or_accents(text).split(|c| !is_letter(c)).filter(|word| !word.is_empty()) {
        out.push_str(word);
        out.push(' ');
    }
}

fn push_narrative(markup: &str, out: &mut String) {
    const INLINE: [&str; 12] =
        ["a", "abbr", "b", "big", "em", "i", "small", "span", "strong", "sub", "sup", "u"];
    let mut plain = String::with_capacity(markup.len());
    let mut rest = markup;
    while let Some((before, tag)) = rest.split_once('<') {
        plain.push_str(before);
        let name =
            tag.trim_start_matches('/').split(|c: char| !c.is_ascii_alphanumeric()).next().unwrap_or("");
        if !INLINE.contains(&name) {
            plain.push(' ');
        }
        rest = after_tag(tag);
    }
    plain.push_str(rest);
    push_words(&html_escape::decode_html_entities(&plain), out);
}

/// The folded words of some XHTML.
pub fn narrative_words(markup: &str) -> String {
    let mut words = String::from(" ");
    push_narrative(markup, &mut words);
    words
}

fn after_tag(tag: &str) -> &str {
    if tag.starts_with("!--") {
        return tag.split_once("-->").map_or("", |(_, rest)| rest);
    }
    let mut quote = None;
    let end = tag.find(|character| {
        if matches!(character, '"' | '\'') && quote.is_none_or(|open| open == character) {
            quote = quote.xor(Some(character));
        }
        character == '>' && quote.is_none()
    });
    end.map_or("", |end| &tag[end + 1..])
}

/// The folded words, with a line break between values so that no phrase spans two.
fn text_of(resource: Json, narrative_only: bool) -> String {
    let mut text = String::from(" ");
    let narrative = || resource.get("text").and_then(|narrative| narrative.get("div"));
    let mut pending = if narrative_only {
        Vec::from_iter(narrative().map(|div| ("div", div)))
    } else {
        vec![("", resource)]
    };
    while let Some((key, value)) = pending.pop() {
        interrupt::check();
        match value.kind() {
            Kind::Object => pending.extend(value.entries()),
            Kind::Array => pending.extend(value.elements().map(|element| (key, element))),
            Kind::String if key == "div" => push_narrative(value.as_str().unwrap_or_default(), &mut text),
            Kind::String => push_words(value.as_str().unwrap_or_default(), &mut text),
            Kind::Number | Kind::Bool => push_words(&value.to_string(), &mut text),
            Kind::Null => {}
        }
        text.push_str("\n ");
    }
    text
}

fn lexeme(word: &str) -> &str {
    &word[..word.floor_char_boundary(LEXEME_BYTES)]
}

/// The distinct words of a resource, for the text index.
pub fn lexemes(resource: Json) -> Vec<String> {
    let text = text_of(resource, false);
    let distinct: BTreeSet<&str> = text.split_whitespace().map(lexeme).collect();
    if distinct.iter().map(|word| word.len() + 4).sum::<usize>() > MAX_LEXEME_TOTAL {
        return vec![OVERFLOW.to_owned()];
    }
    distinct.into_iter().map(str::to_owned).collect()
}
