//! A resource's identity, its references, and the two members of `meta` that the store keeps.

pub mod bundle_references;
pub mod dangling;
pub mod element;

use crate::definitions::{Definitions, TypeCode};
use crate::error::quoted;
use crate::jsonb::{Json, Jsonb, Kind, Tree};
use crate::{Error, Result, limits};

/// A document whose type and id are known to be valid.
#[derive(Clone, Debug)]
pub struct Resource {
    pub type_code: TypeCode,
    pub id: String,
    pub document: Jsonb,
    /// Where it came from, such as a file and line, for errors to name.
    pub origin: Option<String>,
}

impl Resource {
    pub fn new(definitions: &'static Definitions, document: Jsonb) -> Result<Self> {
        check_size(document.root())?;
        let type_code = type_of(definitions, document.root())?;
        let id = id_of(document.root())?.ok_or_else(|| {
            Error::invalid("id: the resource has no id").with_hint("Use fhir_create to have one assigned.")
        })?;
        Ok(Self { type_code, id: id.to_owned(), document, origin: None })
    }

    /// Gives the document this id, whatever it had.
    pub fn with_id(definitions: &'static Definitions, document: Json, id: &str) -> Result<Self> {
        check_size(document)?;
        type_of(definitions, document)?;
        let mut tree = Tree::from(document);
        tree.set("id", id);
        Self::new(definitions, tree.to_jsonb()?)
    }
}

pub fn check_size(resource: Json) -> Result<()> {
    if resource.size() > limits::MAX_RESOURCE_BYTES { Err(limits::too_large()) } else { Ok(()) }
}

pub fn new_id() -> String {
    uuid::Uuid::new_v4().to_string()
}

pub fn is_id(text: &str) -> bool {
    (1..=64).contains(&text.len())
        && text.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'.')
}

pub fn check_id(text: &str) -> Result<&str> {
    if is_id(text) {
        return Ok(text);
    }
    Err(Error::invalid(format!("{} is not a valid id", quoted(text)))
        .with_hint("An id is 1 to 64 ASCII letters, digits, hyphens and dots."))
}

pub fn known_type(definitions: &'static Definitions, name: &str) -> Result<TypeCode> {
    definitions.resource_type(name).ok_or_else(|| {
        Error::invalid(format!("unknown resource type {}", quoted(name)))
            .suggesting(name, definitions.resource_types().map(|code| definitions.type_name(code)))
    })
}

pub fn type_of(definitions: &'static Definitions, document: Json) -> Result<TypeCode> {
    if document.kind() != Kind::Object {
        return Err(Error::invalid("a resource must be a JSON object"));
    }
    let name =
        document.text("resourceType").ok_or_else(|| Error::invalid("expected the name of a resource type"));
    name.and_then(|name| known_type(definitions, name)).map_err(|error| error.at("resourceType"))
}

pub fn id_of(document: Json<'_>) -> Result<Option<&str>> {
    let id = document
        .get("id")
        .map(|id| id.as_str().ok_or_else(|| Error::invalid("expected a string")).and_then(check_id));
    id.transpose().map_err(|error| error.at("id"))
}

/// The document as it is stored: with this id, and with this version and instant (Unix microseconds) in `meta`.
pub fn with_meta(document: Json, id: &str, version: i32, instant: i64) -> Result<Jsonb> {
    check_size(document)?;
    let mut meta = match document.get("meta") {
        None => Tree::Object(Vec::new()),
        Some(meta) if meta.kind() == Kind::Object => meta.into(),
        Some(_) => return Err(Error::invalid("meta: expected an object")),
    };
    meta.set("versionId", version.to_string());
    meta.set("lastUpdated", instant_text(instant));
    let mut tree = Tree::from(document);
    tree.set("id", id);
    tree.set("meta", meta);
    let stored = tree.to_jsonb()?;
    // What is stored must pass as input again. A value takes four bytes or more.
    if stored.root().size() > 4 * limits::MAX_VALUES {
        check_size(stored.root())?;
        stored.root().check_limits()?;
    }
    Ok(stored)
}

/// Unix microseconds as a FHIR instant in UTC.
pub fn instant_text(instant: i64) -> String {
    format!("{:.6}", jiff::Timestamp::from_microsecond(instant).unwrap_or(jiff::Timestamp::MAX))
}

/// Whether two documents are equal apart from the version and instant. `1.5` and `1.50` differ.
pub fn same_content(a: Json, b: Json) -> bool {
    fn body(document: Json<'_>) -> impl Iterator<Item = (&str, Json<'_>)> {
        document.entries().filter(|(key, _)| *key != "meta")
    }
    fn meta(document: Json<'_>) -> impl Iterator<Item = (&str, Json<'_>)> {
        let meta = document.get("meta").unwrap_or(Json::null());
        meta.entries().filter(|(key, _)| !matches!(*key, "versionId" | "lastUpdated"))
    }
    let is_sound = |document: Json| document.get("meta").is_none_or(|meta| meta.kind() == Kind::Object);
    is_sound(a) && is_sound(b) && body(a).eq(body(b)) && meta(a).eq(meta(b))
}

/// Visits the text of every `reference` in a document whose depth has been checked, except inside Bundles.
pub fn each_reference<'a>(value: Json<'a>, visit: &mut dyn FnMut(&'a str)) {
    if value.text("resourceType") == Some("Bundle") {
        return;
    }
    value.text("reference").into_iter().for_each(&mut *visit);
    value.values().filter(|child| !child.is_empty()).for_each(|child| each_reference(child, visit));
}

/// A literal reference: `Patient/1`, `Patient/1/_history/2`, or either after a base URL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Literal<'a> {
    /// Without its last slash; empty in a relative reference.
    pub base: &'a str,
    pub type_code: TypeCode,
    pub id: &'a str,
    pub version: Option<&'a str>,
}

impl<'a> Literal<'a> {
    pub fn parse(definitions: &Definitions, text: &'a str) -> Option<Self> {
        let (mut before, mut id) = text.rsplit_once('/')?;
        let mut version = None;
        if let Some(unversioned) = before.strip_suffix("/_history") {
            version = Some(id);
            (before, id) = unversioned.rsplit_once('/')?;
        }
        let (base, type_name) = before.rsplit_once('/').unwrap_or(("", before));
        let is_sound = is_id(id) && version.is_none_or(is_id) && (base.is_empty() || base.contains("://"));
        let type_code = definitions.resource_type(type_name).filter(|_| is_sound && !base.contains('?'))?;
        Some(Self { base, type_code, id, version })
    }

    /// A reference that a user gave to name a resource of this store.
    pub fn local(definitions: &'static Definitions, text: &'a str, base_url: &str) -> Result<Self> {
        if let Some(literal) = Self::parse(definitions, text).filter(|literal| literal.is_local(base_url)) {
            return Ok(literal);
        }
        if let Some((type_name, _)) = text.split_once('/').filter(|_| !text.contains("://")) {
            known_type(definitions, type_name)?;
        }
        Err(Error::invalid(format!("{} is not a reference to a resource of this store", quoted(text)))
            .with_hint("Write Patient/1 or Patient/1/_history/2."))
    }

    pub fn is_local(&self, base_url: &str) -> bool {
        self.base.is_empty() || self.base == base_url.trim_end_matches('/')
    }
}

/// The `meta.lastUpdated` of a stored document, in Unix microseconds; 0 if it has none.
pub fn instant_of(document: Json) -> i64 {
    let text = document.get("meta").and_then(|meta| meta.text("lastUpdated"));
    text.and_then(|text| text.parse::<jiff::Timestamp>().ok()).map_or(0, jiff::Timestamp::as_microsecond)
}
