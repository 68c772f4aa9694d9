//! Follows a reference to a contained resource or to an entry of the Bundle that is the document.

use std::cell::OnceCell;
use std::collections::HashMap;

use super::evaluate::Scope;
use super::item::{Item, Node};
use super::types::Type;
use crate::jsonb::Json;
use crate::{Result, interrupt};

/// An entry's `fullUrl` alone, or its resource's type and id.
type EntryName<'a> = (&'a str, Option<&'a str>);

#[derive(Default)]
pub(super) struct Resolver<'a> {
    /// Listed when first needed, so that following every reference of a Bundle is not quadratic.
    entries: OnceCell<HashMap<EntryName<'a>, Json<'a>>>,
}

impl<'a> Resolver<'a> {
    /// What the document lacks is asked of the host.
    pub fn resolve(&self, scope: &Scope<'_, 'a>, item: &Item<'a>) -> Result<Option<Item<'a>>> {
        let Some(reference) = item.as_reference() else { return Ok(None) };
        if let Some(target) = self.in_document(scope, item, reference) {
            return Ok(Some(Item::Element(target)));
        }
        let target =
            if reference.starts_with('#') { None } else { scope.context().host.resolve(reference)? };
        Ok(target.map(|target| {
            let type_of = resource_type(scope, target.root()).unwrap_or(Type::UNTYPED);
            Item::made(target, None, type_of)
        }))
    }

    /// A target outside the document has the type that its reference names.
    pub fn target_type(&self, scope: &Scope<'_, 'a>, item: &Item<'a>) -> Option<Type> {
        let named = |name| Type::of_resource(scope.definitions(), name);
        let by_text =
            item.as_reference().and_then(|reference| match self.in_document(scope, item, reference) {
                Some(target) => named(target.type_of.name),
                None if reference.starts_with('#') => None,
                None => named(type_in_url(reference)?),
            });
        by_text.or_else(|| {
            let declared = item.node()?.json.text("type")?;
            named(declared.strip_prefix("http://hl7.org/fhir/StructureDefinition/").unwrap_or(declared))
        })
    }

    fn in_document(&self, scope: &Scope<'_, 'a>, item: &Item<'a>, reference: &str) -> Option<Node<'a>> {
        let [Item::Element(root)] = scope.context().root_resource else { return None };
        let (json, container) = match (reference.strip_prefix('#'), item) {
            (Some(id), Item::Element(Node { container, .. })) => (contained(*container, id)?, *container),
            (Some(id), _) => (contained(root.json, id)?, root.json),
            (None, _) => self.entry(root, reference).map(|resource| (resource, resource))?,
        };
        let type_of = match json.size() == root.json.size() {
            true => root.type_of,
            false => resource_type(scope, json).unwrap_or(Type::UNTYPED),
        };
        Some(Node { json, sibling: Json::null(), type_of, container })
    }

    fn entry(&self, root: &Node<'a>, reference: &str) -> Option<Json<'a>> {
        if root.type_of.name != "Bundle" {
            return None;
        }
        let entries = self.entries.get_or_init(|| entries_by_name(root.json));
        let unversioned = reference.split_once("/_history/").map_or(reference, |(resource, _)| resource);
        let relative = unversioned.split_once('/').map(|(type_name, id)| (type_name, Some(id)));
        [(reference, None), (unversioned, None)]
            .iter()
            .chain(&relative)
            .find_map(|name| entries.get(name).copied())
    }
}

fn resource_type(scope: &Scope, resource: Json) -> Option<Type> {
    Type::of_resource(scope.definitions(), resource.text("resourceType")?)
}

/// `#` alone is the container.
fn contained<'a>(container: Json<'a>, id: &str) -> Option<Json<'a>> {
    if id.is_empty() {
        return Some(container);
    }
    container.list("contained").inspect(|_| interrupt::check()).find(|inner| inner.text("id") == Some(id))
}

fn entries_by_name(bundle: Json<'_>) -> HashMap<EntryName<'_>, Json<'_>> {
    let mut named = HashMap::new();
    for entry in bundle.list("entry") {
        interrupt::check();
        let Some(resource) = entry.get("resource") else { continue };
        let relative = resource.text("resourceType").zip(resource.text("id").map(Some));
        for name in entry.text("fullUrl").map(|url| (url, None)).into_iter().chain(relative) {
            named.entry(name).or_insert(resource);
        }
    }
    named
}

/// The segment where `Type/id`, `base/Type/id/_history/2`, `base/Type/id|1.0` and `Type?query` have
/// their type. The caller checks that it is one.
fn type_in_url(reference: &str) -> Option<&str> {
    match reference.split_once('?') {
        Some((path, _query)) => path.rsplit('/').next(),
        None => reference.split('|').next()?.split("/_history/").next()?.rsplit('/').nth(1),
    }
}
