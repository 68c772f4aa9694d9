//! Topics and subscriptions, as R4B, R5 and the Subscriptions Backport guide define them, apart from the SQL.

mod basic;
pub mod criteria;
pub mod filters;
pub mod hook;
pub mod matcher;
mod native;
pub mod notification;
mod path_criteria;
mod reverse_index;
pub mod subscription;
pub mod topic;

pub use reverse_index::StoreState;

use crate::jsonb::{Json, Kind};
use crate::{Error, Result};

/// Where the Backport guide's extensions and profiles are.
const BACKPORT: &str = "http://hl7.org/fhir/uv/subscriptions-backport/StructureDefinition/";

// A member of the wrong kind is refused, since passing over it would widen what a subscriber gets.

fn member<'a>(parent: Json<'a>, key: &str, kind: Kind, expected: &str) -> Result<Option<Json<'a>>> {
    match parent.get(key) {
        Some(value) if value.kind() != kind => Err(Error::invalid(format!("expected {expected}")).at(key)),
        found => Ok(found),
    }
}

fn text<'a>(parent: Json<'a>, key: &str) -> Result<Option<&'a str>> {
    Ok(member(parent, key, Kind::String, "a string")?.and_then(Json::as_str))
}

fn required_text<'a>(parent: Json<'a>, key: &str) -> Result<&'a str> {
    text(parent, key)?.filter(|text| !text.is_empty()).ok_or_else(|| Error::invalid("it is required").at(key))
}

/// Null when it is absent, which has no members.
fn object<'a>(parent: Json<'a>, key: &str) -> Result<Json<'a>> {
    Ok(member(parent, key, Kind::Object, "an object")?.unwrap_or(Json::null()))
}

fn list<'a>(parent: Json<'a>, key: &str, kind: Kind, expected: &str) -> Result<Vec<Json<'a>>> {
    let items: Vec<_> =
        member(parent, key, Kind::Array, expected)?.into_iter().flat_map(Json::elements).collect();
    if items.iter().any(|item| item.kind() != kind) {
        return Err(Error::invalid(format!("expected {expected}")).at(key));
    }
    Ok(items)
}

fn objects<'a>(parent: Json<'a>, key: &str) -> Result<Vec<Json<'a>>> {
    list(parent, key, Kind::Object, "an array of objects")
}

fn texts<'a>(parent: Json<'a>, key: &str) -> Result<Vec<&'a str>> {
    Ok(list(parent, key, Kind::String, "an array of strings")?.into_iter().filter_map(Json::as_str).collect())
}
