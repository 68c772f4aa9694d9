//! Token search. A code is packed as flags, the hash of its system, then the code itself.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::fold::{without_case, without_case_or_accents};
use super::string::{self, Strings};
use super::{ValueTest, syntax};
use crate::fhirpath::selection::Found;
use crate::jsonb::{Json, Kind};
use crate::packed::bytes::{Compact, Reader, Writer};
use crate::packed::hash::{self, SlotAddress, Term, TermKind};
use crate::packed::lookups::CandidateLookups;
use crate::packed::{Tag, Value};
use crate::resource::element::{each_member, has_content, object_member, text, text_member};
use crate::{Error, Result};

pub const MIME_SYSTEM: &str = "urn:ietf:bcp:13";
const BOOLEAN_SYSTEM: &str = "http://hl7.org/fhir/special-values";

const HAS_SYSTEM: u8 = 1;
/// The code is packed without case, and is compared so.
const IGNORES_CASE: u8 = 2;
/// The element has no system in the sense of `|code`, although one is packed.
const SYSTEM_OPTIONAL: u8 = 4;

/// `:text` finds candidates by this many leading bytes.
const TEXT_START_BYTES: usize = 3;

pub fn extract(found: Found, out: &mut Writer) -> Result<()> {
    let (element, start) = (found.value, out.position());
    match found.type_name {
        "CodeableConcept" => {
            let mut texts = Vec::new();
            each_member(element, "coding", Kind::Object, |coding| pack_coding(coding, &mut texts, out))?;
            texts.extend(text_member(element, "text")?);
            pack_texts(texts, out);
        }
        "CodeableReference" => return concept_of(found)?.map_or(Ok(()), |concept| extract(concept, out)),
        "Coding" => {
            let mut texts = Vec::new();
            pack_coding(element, &mut texts, out)?;
            pack_texts(texts, out);
        }
        "Identifier" => pack_identifier(element, out)?,
        "ContactPoint" => {
            pack(text_member(element, "system")?, text_member(element, "value")?, SYSTEM_OPTIONAL, out);
        }
        "boolean" => {
            let truth = element.as_bool().ok_or_else(|| Error::invalid("expected true or false"))?;
            pack(Some(BOOLEAN_SYSTEM), Some(if truth { "true" } else { "false" }), SYSTEM_OPTIONAL, out);
        }
        "code" => {
            let code = text(element)?;
            pack(code.and_then(|code| found.element?.code_system(code)), code, 0, out);
        }
        "string" | "markdown" => pack(None, text(element)?.map(without_case).as_deref(), IGNORES_CASE, out),
        "id" | "uri" | "url" | "canonical" | "oid" | "uuid" => pack(None, text(element)?, 0, out),
        _ => return Ok(()),
    }
    if out.position() == start && has_content(element) {
        out.value(Tag::PRESENT, |_| {});
    }
    Ok(())
}

/// As [`extract`], without the texts of a concept: a composite takes no `:text`.
pub fn extract_codes(found: Found, out: &mut Writer) -> Result<()> {
    match found.type_name {
        "CodeableConcept" => each_member(found.value, "coding", Kind::Object, |coding| {
            pack_coding(coding, &mut Vec::new(), out)
        }),
        "CodeableReference" => concept_of(found)?.map_or(Ok(()), |concept| extract_codes(concept, out)),
        _ => extract(found, out),
    }
}

fn concept_of(found: Found) -> Result<Option<Found>> {
    let concept = object_member(found.value, "concept")?;
    Ok(concept.map(|value| Found { value, type_name: "CodeableConcept", ..found }))
}

fn pack_coding<'a>(coding: Json<'a>, texts: &mut Vec<&'a str>, out: &mut Writer) -> Result<()> {
    pack(text_member(coding, "system")?, text_member(coding, "code")?, 0, out);
    texts.extend(text_member(coding, "display")?);
    Ok(())
}

fn pack_identifier(identifier: Json, out: &mut Writer) -> Result<()> {
    let value = text_member(identifier, "value")?;
    pack(text_member(identifier, "system")?, value, 0, out);
    let Some(kind) = object_member(identifier, "type")? else { return Ok(()) };
    let mut texts = Vec::from_iter(text_member(kind, "text")?);
    each_member(kind, "coding", Kind::Object, |coding| {
        texts.extend(text_member(coding, "display")?);
        if let (Some(code), Some(value)) = (text_member(coding, "code")?, value) {
            let typed = typed_hash(text_member(coding, "system")?.unwrap_or_default(), code, value);
            out.value(Tag::TYPED_IDENTIFIER, |out| _ = out.word(typed));
        }
        Ok(())
    })?;
    pack_texts(texts, out);
    Ok(())
}

fn typed_hash(type_system: &str, type_code: &str, value: &str) -> i64 {
    hash::of([type_system, type_code, value].join("\0").as_bytes())
}

fn pack(system: Option<&str>, code: Option<&str>, flags: u8, out: &mut Writer) {
    if system.is_some() || code.is_some() {
        out.value(Tag::TOKEN, |out| Token::write(system, code, flags, out));
    }
}

fn pack_texts(mut texts: Vec<&str>, out: &mut Writer) {
    texts.sort_unstable();
    texts.dedup();
    for text in texts {
        out.value(Tag::TOKEN_TEXT, |out| _ = out.raw(without_case_or_accents(text).as_bytes()));
    }
}

#[derive(Clone, Copy)]
pub struct Token<'a> {
    flags: u8,
    pub system: Option<i64>,
    /// In compact form.
    pub code: &'a [u8],
}

impl<'a> Token<'a> {
    pub fn write(system: Option<&str>, code: Option<&str>, flags: u8, out: &mut Writer) {
        match system {
            Some(system) => out.byte(flags | HAS_SYSTEM).word(hash::of(system.as_bytes())),
            None => out.byte(flags),
        };
        out.raw(&Compact::new(code.unwrap_or_default()));
    }

    pub fn read(mut body: Reader<'a>) -> Self {
        let flags = body.byte();
        Self { flags, system: (flags & HAS_SYSTEM != 0).then(|| body.word()), code: body.0 }
    }

    pub fn of(value: Value<'a>) -> Option<Self> {
        value.read(Tag::TOKEN).map(Self::read)
    }

    pub fn terms(self, address: SlotAddress, terms: &mut Vec<Term>) {
        terms.push(address.term(TermKind::Code, self.code));
        if let Some(system) = self.system.filter(|_| address.component == 0) {
            terms.extend([
                address.hashed_term(TermKind::System, system),
                coded_term(address, system, self.code),
            ]);
        }
    }
}

fn coded_term(address: SlotAddress, system: i64, code: &[u8]) -> Term {
    address.hashed_term(TermKind::SystemAndCode, system.rotate_left(1) ^ hash::of(code))
}

pub fn terms(value: Value, address: SlotAddress, terms: &mut Vec<Term>) {
    match Token::of(value) {
        Some(token) => token.terms(address, terms),
        None if address.component == 0 => {
            terms.extend(
                value.body.get(..TEXT_START_BYTES).map(|start| address.term(TermKind::TextStart, start)),
            );
        }
        None => {}
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum System {
    Any,
    Absent,
    Is(i64),
}

type SortedCodes = Vec<(Box<[u8]>, System)>;

/// A set of codes and whole systems. A lookup takes a binary search, however large the set.
#[derive(Default, Serialize, Deserialize)]
pub struct Codes {
    exact: SortedCodes,
    caseless: SortedCodes,
    systems: Vec<i64>,
    /// Codes that a whole system leaves out.
    exceptions: SortedCodes,
}

impl Codes {
    pub fn parse(values: &[&str]) -> Result<Self> {
        let mut codes = Self::default();
        for value in values {
            let fields = syntax::fields(value)?;
            match fields.iter().map(AsRef::as_ref).collect::<Vec<&str>>()[..] {
                [code] => codes.add(System::Any, code),
                ["", code] if !code.is_empty() => codes.add(System::Absent, code),
                [system, ""] if !system.is_empty() => codes.add_system(system, []),
                [system, code] if !system.is_empty() => codes.add_code(system, code),
                _ => {
                    return Err(syntax::malformed(value, "a token").with_hint(
                        r"Write code, system|code, |code or system|, and \| for a bar inside them.",
                    ));
                }
            }
        }
        Ok(codes.sorted())
    }

    /// Forgets the caseless forms, for a parameter that has no `string` element to match them.
    pub fn case_sensitive(self) -> Self {
        Self { caseless: Vec::new(), ..self }
    }

    pub fn add_code(&mut self, system: &str, code: &str) {
        self.add(System::Is(hash::of(system.as_bytes())), code);
    }

    pub fn add_system<'a>(&mut self, system: &str, exceptions: impl IntoIterator<Item = &'a str>) {
        let system = hash::of(system.as_bytes());
        self.systems.push(system);
        self.exceptions
            .extend(exceptions.into_iter().map(|code| (Compact::new(code)[..].into(), System::Is(system))));
    }

    fn add(&mut self, system: System, code: &str) {
        self.exact.push((Compact::new(code)[..].into(), system));
        // A `string` element has no system.
        if !matches!(system, System::Is(_)) {
            self.caseless.push((Compact::new(&without_case(code))[..].into(), system));
        }
    }

    /// Must follow the last addition.
    pub fn sorted(mut self) -> Self {
        for codes in [&mut self.exact, &mut self.caseless, &mut self.exceptions] {
            codes.sort_unstable();
        }
        self.systems.sort_unstable();
        self
    }

    pub fn holds(&self, token: Token) -> bool {
        let listed = |codes: &SortedCodes| {
            let first = codes.partition_point(|(code, _)| &code[..] < token.code);
            codes[first..].iter().take_while(|(code, _)| &code[..] == token.code).any(|(_, system)| {
                match system {
                    System::Any => true,
                    System::Absent => token.system.is_none() || token.flags & SYSTEM_OPTIONAL != 0,
                    System::Is(system) => token.system == Some(*system),
                }
            })
        };
        listed(if token.flags & IGNORES_CASE != 0 { &self.caseless } else { &self.exact })
            || token.system.is_some_and(|system| self.systems.binary_search(&system).is_ok())
                && !listed(&self.exceptions)
    }
}

impl ValueTest for Codes {
    fn accepts(&self, value: Value) -> bool {
        Token::of(value).is_some_and(|token| self.holds(token))
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        let codes = self.exact.iter().chain(&self.caseless);
        lookups.terms.extend(codes.map(|(code, system)| match system {
            System::Is(system) if address.component == 0 => coded_term(address, *system, code),
            _ => address.term(TermKind::Code, code),
        }));
        for system in &self.systems {
            match address.component {
                0 => lookups.terms.push(address.hashed_term(TermKind::System, *system)),
                _ => lookups.present(address),
            }
        }
    }

    fn exact_terms(&self, address: SlotAddress) -> Option<Vec<Term>> {
        let without_system = self.exact.iter().filter(|(_, system)| !matches!(system, System::Is(_)));
        // Terms cannot tell that a system is absent, nor whether an element is compared with or without case.
        let is_exact = self.exceptions.is_empty()
            && without_system.clone().all(|(_, system)| *system == System::Any)
            && (self.caseless.is_empty() || without_system.eq(&self.caseless));
        let mut lookups = CandidateLookups::default();
        self.add_lookups(address, &mut lookups);
        is_exact.then_some(lookups.terms)
    }

    fn listed_codes(&self) -> Option<Vec<&[u8]>> {
        let codes = self.exact.iter().chain(&self.caseless).map(|(code, _)| &code[..]);
        self.systems.is_empty().then(|| BTreeSet::from_iter(codes).into_iter().collect())
    }
}

/// `:text`: the start of a display or of a concept's text.
#[derive(Serialize, Deserialize)]
pub struct Texts(Strings);

impl Texts {
    pub fn parse(values: &[&str]) -> Result<Self> {
        Strings::parse(string::Mode::Start, values).map(Self)
    }
}

impl ValueTest for Texts {
    fn accepts(&self, value: Value) -> bool {
        value.tag == Tag::TOKEN_TEXT && self.0.accepts_text(value.body)
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        for text in self.0.folded_values() {
            match text.get(..TEXT_START_BYTES) {
                Some(start) => lookups.terms.push(address.term(TermKind::TextStart, start)),
                None => lookups.present(address),
            }
        }
    }
}

/// `:code-text`: the start of the code itself.
#[derive(Serialize, Deserialize)]
pub struct CodeTexts(Strings);

impl CodeTexts {
    pub fn parse(values: &[&str]) -> Result<Self> {
        Strings::parse(string::Mode::Start, values).map(Self)
    }
}

impl ValueTest for CodeTexts {
    fn accepts(&self, value: Value) -> bool {
        let folded =
            Token::of(value).map(|token| without_case_or_accents(&Compact::expand(token.code)).to_string());
        folded.is_some_and(|code| self.0.accepts_text(code.as_bytes()))
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        lookups.present(address);
    }
}

/// `:of-type`: an identifier's type and value.
#[derive(Serialize, Deserialize)]
pub struct TypedIdentifier {
    typed: i64,
    value: String,
}

impl TypedIdentifier {
    pub fn parse(value: &str) -> Result<Self> {
        match &syntax::fields(value)?[..] {
            [system, code, identifier]
                if [system, code, identifier].iter().all(|field| !field.is_empty()) =>
            {
                Ok(Self { typed: typed_hash(system, code, identifier), value: identifier.to_string() })
            }
            _ => Err(syntax::malformed(value, "of the form system|code|value")),
        }
    }
}

impl ValueTest for TypedIdentifier {
    fn accepts(&self, value: Value) -> bool {
        value.read(Tag::TYPED_IDENTIFIER).is_some_and(|mut body| body.word() == self.typed)
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        lookups.terms.push(address.term(TermKind::Code, &Compact::new(&self.value)));
    }
}

/// `:below` on a MIME type: `text/plain` with any parameters, or `text` with any subtype.
#[derive(Serialize, Deserialize)]
pub struct MimeBelow(String);

impl MimeBelow {
    pub fn parse(value: &str) -> Result<Self> {
        match &syntax::fields(value)?[..] {
            [mime] => Ok(Self(mime.to_string())),
            [system, mime] if system == MIME_SYSTEM => Ok(Self(mime.to_string())),
            _ => Err(syntax::malformed(value, "a MIME type")),
        }
    }
}

impl ValueTest for MimeBelow {
    fn accepts(&self, value: Value) -> bool {
        Token::of(value).and_then(|token| token.code.split_at_checked(self.0.len())).is_some_and(
            |(start, rest)| {
                start.eq_ignore_ascii_case(self.0.as_bytes())
                    && rest.first().is_none_or(|next| b";/ ".contains(next))
            },
        )
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        lookups.present(address);
    }
}
