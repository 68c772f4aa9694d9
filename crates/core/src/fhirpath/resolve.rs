//! Follows a reference to a contained resource or to an entry of the Bundle that is the document.

use std::cell::RefCell;

use super::evaluate::Scope;
use super::item::{Item, Node};
use super::types::Type;
use crate::jsonb::Json;
use crate::resource::bundle_references::Bundles;
use crate::{Result, interrupt};

#[derive(Default)]
pub(super) struct Resolver<'a> {
    /// Read when first needed, so that following every reference of a Bundle is not quadratic.
    bundles: RefCell<Option<Bundles<'a>>>,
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
            (None, _) => self.entry(scope, root, reference).map(|resource| (resource, resource))?,
        };
        let type_of = match json.size() == root.json.size() {
            true => root.type_of,
            false => resource_type(scope, json).unwrap_or(Type::UNTYPED),
        };
        Some(Node { json, sibling: Json::null(), type_of, container })
    }

    fn entry(&self, scope: &Scope, root: &Node<'a>, reference: &str) -> Option<Json<'a>> {
        if root.type_of.name != "Bundle" {
            return None;
        }
        let mut bundles = self.bundles.borrow_mut();
        bundles.get_or_insert_with(|| Bundles::new(scope.definitions())).entry_named(root.json, reference)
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

/// The segment where `Type/id`, `base/Type/id/_history/2`, `base/Type/id|1.0` and `Type?query` have
/// their type. The caller checks that it is one.
fn type_in_url(reference: &str) -> Option<&str> {
    match reference.split_once('?') {
        Some((path, _query)) => path.rsplit('/').next(),
        None => reference.split('|').next()?.split("/_history/").next()?.rsplit('/').nth(1),
    }
}
