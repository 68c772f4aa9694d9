//! Reference search. A value is packed as the type that it points to, if known, and its form.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::token::{Codes, Token};
use super::uri::{self, version_starts_with};
use super::{Context, ValueTest, syntax};
use crate::definitions::{Definitions, TypeCode};
use crate::packed::bytes::{Compact, Writer};
use crate::packed::hash::{self, Key, SlotAddress, Term, TermKind};
use crate::packed::lookups::CandidateLookups;
use crate::packed::{Packed, Tag, Value};
use crate::resource::{self, Literal};
use crate::{Error, Result};

const OTHER: u8 = 0;
const RELATIVE: u8 = 1;
const ABSOLUTE: u8 = 2;
const URL: u8 = 3;
const IDENTIFIER: u8 = 4;
const EMBEDDED: u8 = 5;
const RELATIVE_ENTRY: u8 = 6;
const ABSOLUTE_ENTRY: u8 = 7;

#[derive(Clone, Copy)]
pub enum Form<'a> {
    /// The base is kept as a hash and compared when searching, since `fhir.base_url` can change.
    Literal {
        base: Option<i64>,
        version: &'a [u8],
        compact_id: &'a [u8],
    },
    /// A literal reference inside a stored Bundle that names one of its entries, or whose base is unknown.
    /// It matches as a value, and does not lead to the stored resource of that name.
    Entry {
        base: Option<i64>,
        version: &'a [u8],
        compact_id: &'a [u8],
    },
    /// A canonical, a URN, or any other text that is not a literal reference.
    Url {
        version: &'a [u8],
        url: &'a [u8],
    },
    Identifier(Token<'a>),
    Embedded {
        ordinal: usize,
    },
    /// Only a display or a type.
    Other,
}

#[derive(Clone, Copy)]
pub struct Reference<'a> {
    pub target: Option<TypeCode>,
    pub form: Form<'a>,
}

impl<'a> Reference<'a> {
    pub fn of(value: Value<'a>) -> Option<Self> {
        let mut body = value.read(Tag::REFERENCE)?;
        let target = Some(TypeCode(body.number() as u16)).filter(|code| code.0 != 0);
        let form = match body.byte() {
            RELATIVE => Form::Literal { base: None, version: body.sized(), compact_id: body.0 },
            ABSOLUTE => Form::Literal { base: Some(body.word()), version: body.sized(), compact_id: body.0 },
            RELATIVE_ENTRY => Form::Entry { base: None, version: body.sized(), compact_id: body.0 },
            ABSOLUTE_ENTRY => {
                Form::Entry { base: Some(body.word()), version: body.sized(), compact_id: body.0 }
            }
            URL => Form::Url { version: body.sized(), url: body.0 },
            IDENTIFIER => Form::Identifier(Token::read(body)),
            EMBEDDED => Form::Embedded { ordinal: body.number() },
            _ => Form::Other,
        };
        Some(Self { target, form })
    }

    /// The type and key of the resource in this store that it names.
    pub fn local_target(self, own_base: OwnBase) -> Option<(TypeCode, Key)> {
        match self.form {
            Form::Literal { base, compact_id, .. } if own_base.covers(base) => {
                Some((self.target?, hash::of(compact_id)))
            }
            _ => None,
        }
    }
}

impl<'a> Packed<'a> {
    /// Every reference in the resource that is literal or searchable.
    pub fn references(self) -> impl Iterator<Item = Reference<'a>> {
        self.slots().flat_map(|(_, values)| values).filter_map(Reference::of)
    }
}

/// The hash of `fhir.base_url`.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct OwnBase(i64);

impl OwnBase {
    pub fn new(base_url: &str) -> Self {
        Self(hash::of(base_url.trim_end_matches('/').as_bytes()))
    }

    fn covers(self, base: Option<i64>) -> bool {
        base.is_none_or(|base| base == self.0)
    }
}

fn pack(target: Option<TypeCode>, form: u8, out: &mut Writer, write: impl FnOnce(&mut Writer)) {
    out.value(Tag::REFERENCE, |out| write(out.number(target.map_or(0, |code| code.0.into())).byte(form)));
}

pub(crate) fn pack_literal(literal: Literal, out: &mut Writer) {
    pack_literal_as(literal, if literal.base.is_empty() { RELATIVE } else { ABSOLUTE }, out);
}

/// Packs a [`Form::Entry`].
pub(crate) fn pack_entry(literal: Literal, out: &mut Writer) {
    pack_literal_as(literal, if literal.base.is_empty() { RELATIVE_ENTRY } else { ABSOLUTE_ENTRY }, out);
}

fn pack_literal_as(literal: Literal, form: u8, out: &mut Writer) {
    pack(Some(literal.type_code), form, out, |out| {
        if !literal.base.is_empty() {
            out.word(hash::of(literal.base.as_bytes()));
        }
        out.sized(literal.version.unwrap_or_default().as_bytes()).raw(&Compact::new(literal.id));
    });
}

pub(crate) fn pack_url(target: Option<TypeCode>, url: &str, version: &str, out: &mut Writer) {
    pack(target, URL, out, |out| _ = out.sized(version.as_bytes()).raw(url.as_bytes()));
}

pub(crate) fn pack_embedded(embedded: Option<(TypeCode, usize)>, out: &mut Writer) {
    if let Some((target, ordinal)) = embedded {
        pack(Some(target), EMBEDDED, out, |out| _ = out.number(ordinal));
    }
}

pub(crate) fn pack_identifier(
    target: Option<TypeCode>,
    system: Option<&str>,
    value: Option<&str>,
    out: &mut Writer,
) {
    pack(target, IDENTIFIER, out, |out| Token::write(system, value, 0, out));
}

pub(crate) fn pack_other(target: Option<TypeCode>, out: &mut Writer) {
    pack(target, OTHER, out, |_| {});
}

pub fn terms(value: Value, address: SlotAddress, terms: &mut Vec<Term>) {
    match Reference::of(value).map(|reference| reference.form) {
        Some(Form::Literal { compact_id, .. } | Form::Entry { compact_id, .. }) => {
            terms.push(target_term(address, hash::of(compact_id)))
        }
        // Hashed as an id would be, so that a bare id needs one lookup for both forms.
        Some(Form::Url { url, .. }) => terms.push(target_term(address, url_key(url))),
        Some(Form::Identifier(token)) => token.terms(address, terms),
        Some(Form::Embedded { .. }) => terms.push(address.term(TermKind::Embedded, &[])),
        Some(Form::Other) | None => {}
    }
}

fn target_term(address: SlotAddress, key: Key) -> Term {
    hash::target_term(address.resource_type, key)
}

fn url_key(url: &[u8]) -> Key {
    hash::key(&String::from_utf8_lossy(url))
}

/// One literal reference of a query.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct WantedLiteral {
    compact_id: Vec<u8>,
    target: Option<TypeCode>,
    foreign_base: Option<i64>,
    version: Vec<u8>,
}

/// Accepts the references that a query lists, such as `Patient/1,Patient/2`.
#[derive(Serialize, Deserialize)]
pub struct Targets {
    own_base: OwnBase,
    only: Option<TypeCode>,
    literals: Vec<WantedLiteral>,
    urls: Vec<(Vec<u8>, Vec<u8>)>,
    by_version_start: bool,
}

impl Targets {
    /// `only` is the type that a modifier gives.
    pub fn parse(values: &[&str], only: Option<TypeCode>, context: Context) -> Result<Self> {
        let own_base = OwnBase::new(context.base_url);
        let mut targets =
            Self { own_base, only, literals: Vec::new(), urls: Vec::new(), by_version_start: false };
        for value in values {
            let (text, version) = uri::parse_canonical(value)?;
            if version.is_empty() {
                targets.add_literal(&text, context)?;
            }
            targets.urls.push((text.into(), version.into()));
        }
        targets.literals.sort();
        targets.urls.sort();
        Ok(targets)
    }

    /// For `:below` on a canonical: the version `1.2` then also matches `1.2.3`.
    pub fn by_version_start(self) -> Self {
        Self { by_version_start: true, ..self }
    }

    fn add_literal(&mut self, text: &str, context: Context) -> Result<()> {
        let wanted = match Literal::parse(context.definitions, text) {
            Some(literal) if self.only.is_some_and(|only| only != literal.type_code) => {
                return Err(syntax::malformed(text, "of the type that the modifier names"));
            }
            Some(literal) => WantedLiteral {
                compact_id: Compact::new(literal.id).to_vec(),
                target: Some(literal.type_code),
                foreign_base: (!literal.is_local(context.base_url))
                    .then(|| hash::of(literal.base.as_bytes())),
                version: literal.version.unwrap_or_default().into(),
            },
            None if resource::is_id(text) => WantedLiteral {
                compact_id: Compact::new(text).to_vec(),
                target: None,
                foreign_base: None,
                version: Vec::new(),
            },
            None if text.contains([':', '?', '#']) => return Ok(()),
            None => return Err(malformed_reference(text, context.definitions)),
        };
        self.literals.push(wanted);
        Ok(())
    }
}

fn malformed_reference(text: &str, definitions: &'static Definitions) -> Error {
    let unknown_type =
        text.split_once('/').and_then(|(name, _)| resource::known_type(definitions, name).err());
    unknown_type.unwrap_or_else(|| syntax::malformed(text, "an id, a Type/id or a URL"))
}

impl ValueTest for Targets {
    fn accepts(&self, value: Value) -> bool {
        let Some(Reference { target, form }) = Reference::of(value) else { return false };
        if self.only.zip(target).is_some_and(|(only, target)| only != target) {
            return false;
        }
        match form {
            Form::Literal { base, version, compact_id } | Form::Entry { base, version, compact_id } => {
                let first = self.literals.partition_point(|wanted| &wanted.compact_id[..] < compact_id);
                self.literals[first..].iter().take_while(|wanted| wanted.compact_id == compact_id).any(
                    |wanted| {
                        wanted.target.is_none_or(|code| target == Some(code))
                            && wanted
                                .foreign_base
                                .map_or(self.own_base.covers(base), |foreign| base == Some(foreign))
                            && (wanted.version.is_empty() || wanted.version == version)
                    },
                )
            }
            Form::Url { version, url } => {
                let first = self.urls.partition_point(|(wanted, _)| &wanted[..] < url);
                self.urls[first..].iter().take_while(|(wanted, _)| wanted == url).any(|(_, wanted)| {
                    wanted.is_empty()
                        || wanted == version
                        || self.by_version_start && version_starts_with(version, wanted)
                })
            }
            _ => false,
        }
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        lookups
            .terms
            .extend(self.literals.iter().map(|wanted| target_term(address, hash::of(&wanted.compact_id))));
        lookups.terms.extend(self.urls.iter().map(|(url, _)| target_term(address, url_key(url))));
    }
}

/// `:identifier`: the identifier inside the reference, not one of its target's.
#[derive(Serialize, Deserialize)]
pub struct Identified(pub Codes);

impl ValueTest for Identified {
    fn accepts(&self, value: Value) -> bool {
        matches!(Reference::of(value), Some(Reference { form: Form::Identifier(token), .. }) if self.0.holds(token))
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        self.0.add_lookups(address, lookups);
    }
}

/// The stored resources that one step of a search found. As a test, it accepts the references that lead to any of
/// them.
#[derive(Default, Serialize, Deserialize)]
pub struct FoundResources {
    pub own_base: OwnBase,
    pub resources: HashSet<(TypeCode, Key)>,
    /// The hashes of URL and version; a resource is also listed with the empty version.
    pub canonicals: HashSet<(Key, i64)>,
}

impl FoundResources {
    pub fn new(own_base: OwnBase) -> Self {
        Self { own_base, ..Self::default() }
    }

    pub fn canonical_name(url: &[u8], version: &[u8]) -> (Key, i64) {
        (url_key(url), hash::of(version))
    }

    pub fn add_canonical(&mut self, uri: uri::Uri) {
        self.canonicals.extend([uri.version, &[]].map(|version| Self::canonical_name(uri.url, version)));
    }
}

impl ValueTest for FoundResources {
    fn accepts(&self, value: Value) -> bool {
        Reference::of(value).is_some_and(|reference| match reference.form {
            Form::Url { version, url } => self.canonicals.contains(&Self::canonical_name(url, version)),
            _ => reference.local_target(self.own_base).is_some_and(|target| self.resources.contains(&target)),
        })
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        let keys =
            self.resources.iter().map(|(_, key)| key).chain(self.canonicals.iter().map(|(key, _)| key));
        lookups.terms.extend(keys.map(|key| target_term(address, *key)));
    }
}
