//! Replaces a transaction's `fullUrl`s and conditional references by the `Type/id` that the store gave. FHIR calls
//! each use of a `fullUrl` a link, whether it is in a reference, a URI or the narrative.

use std::collections::HashMap;

use crate::definitions::{Definitions, TypeCode};
use crate::error::quoted;
use crate::jsonb::{Json, Kind, Tree};
use crate::params::syntax;
use crate::query::text::QueryText;
use crate::resource::Literal;
use crate::{Error, Result};

/// The resource that an entry wrote or matched.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EntryTarget {
    /// `Patient/1`.
    pub reference: String,
    /// Its version after the transaction, where that is known before the write.
    pub version: Option<i32>,
    /// The `fullUrl` is also the resource's canonical `url`, so it is replaced only in references and the
    /// narrative.
    pub is_canonical: bool,
}

/// What each `fullUrl` and each conditional reference of a transaction stands for.
pub struct EntryTargets<'a> {
    definitions: &'static Definitions,
    by_full_url: HashMap<&'a str, EntryTarget>,
    has_other_than_urns: bool,
    /// What each conditional reference stands for.
    pub answers: HashMap<String, String>,
}

/// The type that a reference such as `Patient?identifier=x` searches.
pub fn conditional_type(definitions: &Definitions, reference: &str) -> Option<TypeCode> {
    definitions.resource_type(reference.split_once('?')?.0)
}

impl<'a> EntryTargets<'a> {
    pub fn new(definitions: &'static Definitions) -> Self {
        Self { definitions, by_full_url: HashMap::new(), has_other_than_urns: false, answers: HashMap::new() }
    }

    pub fn add(&mut self, full_url: &'a str, link: EntryTarget) -> Result<()> {
        self.has_other_than_urns |= !full_url.starts_with("urn:");
        let reference = link.reference.clone();
        match self.by_full_url.insert(full_url, link) {
            Some(earlier) if earlier.reference != reference => {
                Err(Error::invalid(format!("fullUrl: another entry has {} too", quoted(full_url))))
            }
            _ => Ok(()),
        }
    }

    pub fn get(&self, full_url: &str) -> Option<&EntryTarget> {
        if self.has_other_than_urns || full_url.starts_with("urn:") {
            self.by_full_url.get(full_url)
        } else {
            None
        }
    }

    /// What a query should have in the place of one of its values.
    pub fn for_query(&self, value: &str) -> Option<String> {
        self.get(value).filter(|link| !link.is_canonical).map(|link| link.reference.clone())
    }

    /// The resource of the entry with this `fullUrl`, with its links replaced. Its depth has been checked.
    pub fn rewrite<'j>(&self, resource: Json<'j>, full_url: Option<&str>) -> Tree<'j> {
        if self.by_full_url.is_empty() && self.answers.is_empty() {
            return resource.into();
        }
        let base = full_url.and_then(|url| Literal::parse(self.definitions, url)).map_or("", |url| url.base);
        Rewriting { links: self, base, path: Vec::new() }.visit(resource).unwrap_or(resource.into())
    }
}

/// A query with `replace` applied to each of its values, or `None` if that changed nothing. An
/// identifier is text, and stays as it is even where it looks like a `fullUrl`.
pub fn replace_values(
    query: &str,
    base_url: &str,
    mut replace: impl FnMut(&str) -> Option<String>,
) -> Result<Option<String>> {
    let (mut query, mut is_changed) = (QueryText::parse(query, base_url)?, false);
    for (_, value) in query.parameters.iter_mut().filter(|(name, _)| !name.ends_with("identifier")) {
        let replaced =
            |old: &str| replace(old).inspect(|_| is_changed = true).unwrap_or_else(|| old.to_owned());
        *value = Vec::from_iter(syntax::split(value, ',').into_iter().map(replaced)).join(",");
    }
    Ok(is_changed.then(|| query.to_url("")))
}

struct Rewriting<'l, 'j> {
    links: &'l EntryTargets<'l>,
    /// What the entry's relative references are relative to; empty for this store.
    base: &'l str,
    /// Each object on the way down, with the key that was followed.
    path: Vec<(Json<'j>, &'j str)>,
}

impl<'j> Rewriting<'_, 'j> {
    /// `None` when nothing inside changes.
    fn visit(&mut self, value: Json<'j>) -> Option<Tree<'j>> {
        let mut changed: Option<Tree> = None;
        match value.kind() {
            Kind::String => return self.replacement(value.as_str()?).map(Tree::from),
            Kind::Array => {
                for (position, element) in value.elements().enumerate() {
                    if let Some(new) = self.visit(element)
                        && let Tree::Array(elements) = changed.get_or_insert(value.into()).open()
                    {
                        elements[position] = new;
                    }
                }
            }
            // The links in a stored Bundle lead to its own entries.
            Kind::Object if value.text("resourceType") != Some("Bundle") => {
                for (key, member) in value.entries() {
                    self.path.push((value, key));
                    if let Some(new) = self.visit(member) {
                        changed.get_or_insert(value.into()).set(key, new);
                    }
                    self.path.pop();
                }
            }
            _ => {}
        }
        changed
    }

    fn replacement(&self, text: &str) -> Option<String> {
        match self.path.last()?.1 {
            "reference" => {
                self.links.answers.get(text).cloned().or_else(|| self.resolve(text).map(|(new, _)| new))
            }
            "div" => self.narrative(text),
            _ if !self.links.has_other_than_urns && !text.starts_with("urn:") => None,
            _ => {
                let (new, _) = self.resolve(text).filter(|(_, link)| !link.is_canonical)?;
                matches!(self.element_type()?, "uri" | "url" | "oid" | "uuid").then_some(new)
            }
        }
    }

    /// The replacement of a link. It keeps any `#fragment`. A link to a version still names a version, if the new
    /// version is known.
    fn resolve(&self, text: &str) -> Option<(String, &EntryTarget)> {
        let (url, fragment) = text.split_at(text.find('#').unwrap_or(text.len()));
        let (url, version) = url.split_once("/_history/").map_or((url, None), |(url, v)| (url, Some(v)));
        let link = self.links.get(url).or_else(|| {
            let is_relative = !self.base.is_empty() && url.contains('/') && !url.contains(':');
            self.links.get(&is_relative.then(|| format!("{}/{url}", self.base))?)
        })?;
        let version = match (version, link.version) {
            (Some(_), Some(known)) => format!("/_history/{known}"),
            (Some(given), None) if url.ends_with(&link.reference) => format!("/_history/{given}"),
            _ => String::new(),
        };
        Some((format!("{}{version}{fragment}", link.reference), link))
    }

    /// Looked up only for text that names an entry, which is rare outside references.
    fn element_type(&self) -> Option<&'static str> {
        let mut current = "Resource";
        for (parent, key) in &self.path {
            let owner = if current == "Resource" { parent.text("resourceType")? } else { current };
            let mut types = self.links.definitions.elements(owner)?.iter().flat_map(|element| &element.types);
            current = &types.find(|candidate| candidate.json_key == key.trim_start_matches('_'))?.name;
        }
        Some(current)
    }

    /// Replaces the values of `href` and `src` in the tags of XHTML.
    fn narrative(&self, xhtml: &str) -> Option<String> {
        let (mut rewritten, mut copied, mut at, mut is_in_tag) = (String::new(), 0, 0, false);
        while let Some(offset) = xhtml[at..].find(['<', '>', '"', '\'']) {
            let mark = char::from(xhtml.as_bytes()[at + offset]);
            let before = &xhtml[at..at + offset];
            at += offset + 1;
            if mark == '<' || mark == '>' {
                is_in_tag = mark == '<';
            } else if is_in_tag {
                let Some(length) = xhtml[at..].find(mark) else { break };
                let name = before.trim_end().trim_end_matches('=').split_ascii_whitespace().next_back();
                if matches!(name, Some("href" | "src"))
                    && let Some((new, _)) = self.resolve(&xhtml[at..at + length])
                {
                    rewritten.extend([&xhtml[copied..at], &new]);
                    copied = at + length;
                }
                at += length + 1;
            }
        }
        (copied > 0).then(|| rewritten + &xhtml[copied..])
    }
}
