//! String search. A value is packed as the hash of its exact text, then its folded text.

use serde::{Deserialize, Serialize};

use super::fold::{composed, without_case_or_accents};
use super::{ValueTest, syntax};
use crate::Result;
use crate::fhirpath::selection::Found;
use crate::jsonb::Kind;
use crate::packed::bytes::Writer;
use crate::packed::hash::{self, SlotAddress};
use crate::packed::lookups::{CandidateLookups, bounded};
use crate::packed::{Tag, Value};
use crate::resource::element::{each_member, has_content, text, text_member};

pub fn extract(found: Found, out: &mut Writer) -> Result<()> {
    let (single, repeating): (&[&str], &[&str]) = match found.type_name {
        "HumanName" => (&["family", "text"], &["given", "prefix", "suffix"]),
        "Address" => (&["city", "district", "state", "postalCode", "country", "text"], &["line"]),
        "string" | "markdown" | "code" | "id" | "uri" | "url" | "canonical" | "oid" | "uuid" => {
            pack(text(found.value)?, out);
            return Ok(());
        }
        _ => return Ok(()),
    };
    let start = out.position();
    for key in single {
        pack(text_member(found.value, key)?, out);
    }
    for key in repeating {
        each_member(found.value, key, Kind::String, |part| text(part).map(|part| pack(part, out)))?;
    }
    if out.position() == start && has_content(found.value) {
        out.value(Tag::PRESENT, |_| {});
    }
    Ok(())
}

fn pack(text: Option<&str>, out: &mut Writer) {
    let Some(text) = text else { return };
    out.value(Tag::STRING, |out| {
        out.word(exact_hash(text)).raw(without_case_or_accents(text).as_bytes());
    });
}

fn exact_hash(text: &str) -> i64 {
    hash::of(composed(text).as_bytes())
}

pub fn folded(value: Value<'_>) -> Option<&[u8]> {
    value.read(Tag::STRING)?.0.get(8..)
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    Start,
    Exact,
    Contains,
    /// The start of the value, or a word of it with the same Soundex code.
    Phonetic,
    Whole,
    End,
    Greater,
    GreaterOrEqual,
    Less,
    LessOrEqual,
}

#[derive(Serialize, Deserialize)]
pub struct Strings {
    mode: Mode,
    /// Folded text and exact hash, sorted.
    wanted: Vec<(Vec<u8>, i64)>,
}

impl Strings {
    pub fn parse(mode: Mode, values: &[&str]) -> Result<Self> {
        let mut wanted = Vec::with_capacity(values.len());
        for value in values {
            let text = syntax::unescape(value)?;
            let folded = without_case_or_accents(&text).as_bytes().to_vec();
            if folded.is_empty() && mode != Mode::Exact {
                return Err(syntax::malformed(value, "a string with a letter, digit or sign in it"));
            }
            wanted.push((folded, exact_hash(&text)));
        }
        wanted.sort();
        if mode == Mode::Start {
            // Once no value is a prefix of another, only the last value that sorts at or before a text can be its
            // prefix.
            wanted.dedup_by(|longer, shorter| longer.0.starts_with(&shorter.0));
        }
        Ok(Self { mode, wanted })
    }

    pub fn accepts_text(&self, text: &[u8]) -> bool {
        let any = |holds: fn(&[u8], &[u8]) -> bool| self.wanted.iter().any(|(wanted, _)| holds(text, wanted));
        let not_after = || &self.wanted[..self.wanted.partition_point(|(wanted, _)| &wanted[..] <= text)];
        match self.mode {
            Mode::Start => not_after().last().is_some_and(|(wanted, _)| text.starts_with(wanted)),
            Mode::Exact | Mode::Whole => not_after().last().is_some_and(|(wanted, _)| text == wanted),
            Mode::Contains => any(|text, wanted| memchr::memmem::find(text, wanted).is_some()),
            Mode::Phonetic => any(|text, wanted| text.starts_with(wanted) || sounds_like(text, wanted)),
            Mode::End => any(<[u8]>::ends_with),
            Mode::Greater => any(|text, wanted| text > wanted),
            Mode::GreaterOrEqual => any(|text, wanted| text >= wanted),
            Mode::Less => any(|text, wanted| text < wanted),
            Mode::LessOrEqual => any(|text, wanted| text <= wanted),
        }
    }

    pub fn folded_values(&self) -> impl Iterator<Item = &[u8]> {
        self.wanted.iter().map(|(folded, _)| &folded[..])
    }
}

impl ValueTest for Strings {
    fn accepts(&self, value: Value) -> bool {
        let Some(mut body) = value.read(Tag::STRING) else { return false };
        let exact = body.word();
        self.accepts_text(body.0)
            && (self.mode != Mode::Exact || self.wanted.iter().any(|(_, hash)| *hash == exact))
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        match self.mode {
            Mode::Start => {
                self.folded_values().for_each(|text| lookups.range(address, text, &[text, &[0xFF]].concat()))
            }
            Mode::Exact | Mode::Whole => {
                self.folded_values().for_each(|text| lookups.range(address, text, text))
            }
            Mode::Contains | Mode::End if self.folded_values().all(|text| text.len() >= 3) => {
                // A few trigrams narrow as well as thousands would.
                lookups.fragments.extend(self.folded_values().map(|text| (address, bounded(text).to_vec())));
            }
            _ => lookups.whole_lane(address),
        }
    }
}

/// Whether every word of `wanted` sounds like some word of `text`.
fn sounds_like(text: &[u8], wanted: &[u8]) -> bool {
    fn sounds(text: &[u8]) -> impl Iterator<Item = Option<[u8; 4]>> {
        text.split(|byte| matches!(byte, b' ' | b'-')).filter(|word| !word.is_empty()).map(soundex)
    }
    sounds(wanted).next().is_some()
        && sounds(wanted).all(|sound| sound.is_some() && sounds(text).any(|other| other == sound))
}

/// American Soundex, for a word that starts with a Latin letter.
fn soundex(word: &[u8]) -> Option<[u8; 4]> {
    const DIGITS: &[u8; 26] = b"01230120022455012623010202";
    let first = *word.first().filter(|letter| letter.is_ascii_lowercase())?;
    let mut code = [first, b'0', b'0', b'0'];
    let (mut length, mut previous) = (1, DIGITS[usize::from(first - b'a')]);
    for letter in word[1..].iter().filter(|letter| letter.is_ascii_lowercase() && !b"hw".contains(letter)) {
        let digit = DIGITS[usize::from(letter - b'a')];
        if digit != b'0' && digit != previous && length < 4 {
            code[length] = digit;
            length += 1;
        }
        previous = digit;
    }
    Some(code)
}
