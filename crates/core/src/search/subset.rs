//! `_summary` and `_elements`: part of a resource, tagged so that nobody takes it for the whole.

use crate::Result;
use crate::definitions::{Definitions, Element};
use crate::jsonb::{Json, Jsonb, Kind, Tree};
use crate::query::results::Subset;

const TAG_SYSTEM: &str = "http://terminology.hl7.org/CodeSystem/v3-ObservationValue";

/// `None` when the whole resource is wanted. `_elements` does not apply to included resources.
pub fn apply(
    subset: &Subset,
    is_match: bool,
    definitions: &'static Definitions,
    resource: Json,
) -> Result<Option<Jsonb>> {
    let elements =
        resource.text("resourceType").and_then(|name| definitions.elements(name)).unwrap_or_default();
    let keeping = |keep: &dyn Fn(&Element) -> bool| {
        let is_kept = |key| {
            matches!(key, "resourceType" | "id" | "meta")
                || element_of(elements, key).is_some_and(|e| keep(e.0))
        };
        Tree::object(
            resource.entries().filter(|(key, _)| is_kept(key)).map(|(key, value)| (key, value.into())),
        )
    };
    let mut tree = match subset {
        Subset::Elements(names) if is_match => {
            keeping(&|e| e.required || e.modifier || names.contains(&e.name))
        }
        Subset::Whole | Subset::Count | Subset::Elements(_) => return Ok(None),
        Subset::Text => keeping(&|element| element.required || element.name == "text"),
        Subset::Summary => summary(definitions, "Resource", resource),
        Subset::Data => {
            Tree::object(resource.entries().filter(|(key, _)| *key != "text").map(|(key, v)| (key, v.into())))
        }
    };
    let mut meta = resource.get("meta").map_or(Tree::Object(Vec::new()), Tree::from);
    let known = resource.get("meta").unwrap_or(Json::null()).list("tag");
    let others =
        known.filter(|tag| (tag.text("system"), tag.text("code")) != (Some(TAG_SYSTEM), Some("SUBSETTED")));
    let tag = Tree::object([("system", TAG_SYSTEM.into()), ("code", "SUBSETTED".into())]);
    meta.set("tag", Tree::Array(others.map(Tree::from).chain([tag]).collect()));
    tree.set("meta", meta);
    tree.to_jsonb().map(Some)
}

/// The element that a JSON key, or its `_key` of extensions, belongs to, and the type that the key gives it.
fn element_of<'e>(elements: &'e [Element], key: &str) -> Option<(&'e Element, &'e str)> {
    let key = key.strip_prefix('_').unwrap_or(key);
    elements
        .iter()
        .find_map(|element| Some((element, &*element.types.iter().find(|kind| kind.json_key == key)?.name)))
}

/// Recurses as deep as the document, which was checked when it was stored.
fn summary<'a>(definitions: &'static Definitions, type_name: &str, value: Json<'a>) -> Tree<'a> {
    let type_name = value.text("resourceType").filter(|_| type_name == "Resource").unwrap_or(type_name);
    match (value.kind(), definitions.elements(type_name)) {
        (Kind::Array, _) => {
            let parts = value.elements().map(|element| summary(definitions, type_name, element));
            Tree::Array(parts.filter(|part| !is_emptied(part)).collect())
        }
        (Kind::Object, Some(elements)) if type_name != "Extension" => {
            Tree::object(value.entries().filter_map(|(key, member)| {
                let Some((element, member_type)) = element_of(elements, key) else {
                    return (key == "resourceType").then_some((key, member.into()));
                };
                let part = if key.starts_with('_') {
                    member.into()
                } else {
                    summary(definitions, member_type, member)
                };
                ((element.summary || element.required || element.modifier) && !is_emptied(&part))
                    .then_some((key, part))
            }))
        }
        _ => value.into(),
    }
}

fn is_emptied(part: &Tree) -> bool {
    matches!(part, Tree::Object(members) if members.is_empty())
        || matches!(part, Tree::Array(parts) if parts.is_empty())
}
