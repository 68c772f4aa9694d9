//! Reference search. A value is packed as the type that it points to, if known, and its form.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::token::{Codes, Token};
use super::uri::{self, version_starts_with};
use super::{Context, Test, syntax};
use crate::definitions::{Definitions, TypeCode};
use crate::index::bundle_references::{Origin, Resolution};
use crate::index::bytes::{Compact, Writer};
use crate::index::entries::Cover;
use crate::index::extract::{Extraction, has_content, object_member, text, text_member};
use crate::index::hash::{self, Key, Place, Term, TermKind};
use crate::index::{Packed, Slot, Tag, Value};
use crate::jsonb::Json;
use crate::path::Found;
use crate::registry::SlotPlan;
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

fn pack_literal(literal: Literal, out: &mut Writer) {
    pack_literal_as(literal, if literal.base.is_empty() { RELATIVE } else { ABSOLUTE }, out);
}

fn pack_literal_as(literal: Literal, form: u8, out: &mut Writer) {
    pack(Some(literal.type_code), form, out, |out| {
        if !literal.base.is_empty() {
            out.word(hash::of(literal.base.as_bytes()));
        }
        out.sized(literal.version.unwrap_or_default().as_bytes()).raw(&Compact::new(literal.id));
    });
}

fn pack_url(target: Option<TypeCode>, url: &str, version: &str, out: &mut Writer) {
    pack(target, URL, out, |out| _ = out.sized(version.as_bytes()).raw(url.as_bytes()));
}

fn pack_embedded(embedded: Option<(TypeCode, usize)>, out: &mut Writer) {
    if let Some((target, ordinal)) = embedded {
        pack(Some(target), EMBEDDED, out, |out| _ = out.number(ordinal));
    }
}

pub fn extract(found: Found, extraction: &mut Extraction) -> Result<()> {
    match found.type_name {
        "Reference" => extract_reference(found.value, extraction)?,
        "CodeableReference" => {
            if let Some(reference) = object_member(found.value, "reference")? {
                extract_reference(reference, extraction)?;
            }
        }
        "canonical" | "uri" | "url" => {
            let Some(text) = text(found.value)? else { return Ok(()) };
            let (url, version) = text.split_once('|').unwrap_or((text, ""));
            let literal = Literal::parse(extraction.definitions(), url);
            let origin = extraction.origin(url);
            let embedded = url.strip_prefix('#').and_then(|id| extraction.contained(id, origin));
            pack_url(literal.map(|literal| literal.type_code), url, version, &mut extraction.out);
            pack_embedded(embedded, &mut extraction.out);
            match (literal.filter(|_| version.is_empty()), origin) {
                (Some(_), Some(origin)) => _ = extract_in_entry(url, origin, None, extraction),
                (Some(literal), None) => pack_literal(literal, &mut extraction.out),
                (None, _) => {}
            }
        }
        _ => {}
    }
    Ok(())
}

/// Packs a whole resource that a parameter selects, as a Bundle's first entry is.
pub fn extract_resource<'a>(resource: Json<'a>, plan: &SlotPlan, extraction: &mut Extraction<'_, 'a>) {
    let type_code =
        resource.text("resourceType").and_then(|name| extraction.definitions().resource_type(name));
    let Some(type_code) = type_code.filter(|code| plan.targets.contains(code)) else { return };
    pack_embedded(extraction.embed(resource, None), &mut extraction.out);
    if let Some(id) = resource.text("id") {
        let relative = format!("{}/{id}", extraction.definitions().type_name(type_code));
        pack_url(Some(type_code), &relative, "", &mut extraction.out);
        pack_url(Some(type_code), id, "", &mut extraction.out);
    }
}

fn extract_reference(element: Json, extraction: &mut Extraction) -> Result<()> {
    let definitions = extraction.definitions();
    let start = extraction.out.position();
    let mut target =
        text_member(element, "type")?.and_then(|name| definitions.resource_type(name.rsplit('/').next()?));
    if let Some(text) = text_member(element, "reference")? {
        let literal = Literal::parse(definitions, text);
        let named =
            literal.map(|literal| literal.type_code).or_else(|| conditional_target(definitions, text));
        target = named.or(target);
        match (text.strip_prefix('#'), extraction.origin(text), literal) {
            (Some(id), origin, _) => {
                let embedded = extraction.contained(id, origin);
                target = embedded.map(|(code, _)| code).or(target);
                pack_embedded(embedded, &mut extraction.out);
            }
            (None, Some(origin), _) => target = extract_in_entry(text, origin, target, extraction),
            (None, None, Some(literal)) => pack_literal(literal, &mut extraction.out),
            (None, None, None) => pack_url(target, text, "", &mut extraction.out),
        }
    }
    if let Some(identifier) = object_member(element, "identifier")? {
        let (system, value) = (text_member(identifier, "system")?, text_member(identifier, "value")?);
        pack(target, IDENTIFIER, &mut extraction.out, |out| Token::write(system, value, 0, out));
    }
    if extraction.out.position() == start && has_content(element) {
        pack(target, OTHER, &mut extraction.out, |_| {});
    }
    Ok(())
}

/// Packs a reference that stands in an entry of a Bundle. Returns the type of its target, or else `declared`.
fn extract_in_entry<'a>(
    text: &str,
    origin: Origin<'a>,
    declared: Option<TypeCode>,
    extraction: &mut Extraction<'_, 'a>,
) -> Option<TypeCode> {
    let Resolution { entry, literal } = extraction.bundles.resolve(origin, text);
    let embedded = entry.and_then(|resource| extraction.embed(resource, None));
    let target = embedded.map(|(code, _)| code).or(declared);
    let (definitions, out) = (extraction.definitions(), &mut extraction.out);
    pack_embedded(embedded, out);
    match literal {
        Some(literal) if embedded.is_none() => pack_literal(literal, out),
        Some(literal) if literal.base.is_empty() => pack_literal_as(literal, RELATIVE_ENTRY, out),
        Some(literal) => pack_literal_as(literal, ABSOLUTE_ENTRY, out),
        None => match Literal::parse(definitions, text) {
            // Its base is unknown, so it matches as it is written and leads to no stored resource.
            Some(written) => pack_literal_as(written, RELATIVE_ENTRY, out),
            None => pack_url(target, text, "", out),
        },
    }
    target
}

/// Packs the literal references that `out` does not hold yet. Those in a Bundle are its own affair.
pub fn extract_others(definitions: &Definitions, resource: Json, out: &mut Writer) {
    let mut texts = Vec::new();
    resource::each_reference(resource, &mut |text| texts.push(text));
    texts.sort_unstable();
    texts.dedup();
    let packed = Packed::new(out.as_bytes()).references().filter_map(|reference| match reference.form {
        Form::Literal { base: None, compact_id, .. } => Some((reference.target?, compact_id)),
        _ => None,
    });
    let mut packed: Vec<_> = packed.collect();
    packed.sort_unstable();
    let is_packed =
        |l: &Literal| l.base.is_empty() && packed.binary_search(&(l.type_code, &Compact::new(l.id))).is_ok();
    let others: Vec<_> =
        texts.iter().filter_map(|text| Literal::parse(definitions, text)).filter(|l| !is_packed(l)).collect();
    if !others.is_empty() {
        let start = out.number(Slot::OTHER_REFERENCES.0.into()).open();
        others.into_iter().for_each(|literal| pack_literal(literal, out));
        out.close(start);
    }
}

fn conditional_target(definitions: &Definitions, text: &str) -> Option<TypeCode> {
    definitions.resource_type(text.split_once('?')?.0)
}

pub fn terms(value: Value, place: Place, terms: &mut Vec<Term>) {
    match Reference::of(value).map(|reference| reference.form) {
        Some(Form::Literal { compact_id, .. } | Form::Entry { compact_id, .. }) => {
            terms.push(target_term(place, hash::of(compact_id)))
        }
        // Hashed as an id would be, so that a bare id needs one lookup for both forms.
        Some(Form::Url { url, .. }) => terms.push(target_term(place, url_key(url))),
        Some(Form::Identifier(token)) => token.terms(place, terms),
        Some(Form::Embedded { .. }) => terms.push(place.term(TermKind::Embedded, &[])),
        Some(Form::Other) | None => {}
    }
}

fn target_term(place: Place, key: Key) -> Term {
    hash::target_term(place.resource_type, key)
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

/// The references that a query names.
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

    /// `:below` on a canonical: a version also matches those that it starts.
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

impl Test for Targets {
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

    fn cover(&self, place: Place, cover: &mut Cover) {
        cover
            .terms
            .extend(self.literals.iter().map(|wanted| target_term(place, hash::of(&wanted.compact_id))));
        cover.terms.extend(self.urls.iter().map(|(url, _)| target_term(place, url_key(url))));
    }
}

/// `:identifier`: the identifier inside the reference, not one of its target's.
#[derive(Serialize, Deserialize)]
pub struct Identified(pub Codes);

impl Test for Identified {
    fn accepts(&self, value: Value) -> bool {
        matches!(Reference::of(value), Some(Reference { form: Form::Identifier(token), .. }) if self.0.holds(token))
    }

    fn cover(&self, place: Place, cover: &mut Cover) {
        self.0.cover(place, cover);
    }
}

/// Stored resources that a step of the search found, as references would name them.
#[derive(Default, Serialize, Deserialize)]
pub struct Reached {
    pub own_base: OwnBase,
    pub resources: HashSet<(TypeCode, Key)>,
    /// The hashes of URL and version; a resource is also listed with the empty version.
    pub canonicals: HashSet<(Key, i64)>,
}

impl Reached {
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

impl Test for Reached {
    fn accepts(&self, value: Value) -> bool {
        Reference::of(value).is_some_and(|reference| match reference.form {
            Form::Url { version, url } => self.canonicals.contains(&Self::canonical_name(url, version)),
            _ => reference.local_target(self.own_base).is_some_and(|target| self.resources.contains(&target)),
        })
    }

    fn cover(&self, place: Place, cover: &mut Cover) {
        let keys =
            self.resources.iter().map(|(_, key)| key).chain(self.canonicals.iter().map(|(key, _)| key));
        cover.terms.extend(keys.map(|key| target_term(place, *key)));
    }
}
