//! Reads an element's members, and refuses one whose JSON type FHIR does not allow.

use crate::jsonb::{Json, Kind};
use crate::{Error, Result};

fn expected(what: &str) -> Error {
    Error::invalid(format!("expected {what}"))
}

/// A primitive's text. FHIR forbids an empty string, which counts as no value.
pub fn text(value: Json<'_>) -> Result<Option<&str>> {
    match value.kind() {
        Kind::Null => Ok(None),
        _ => value
            .as_str()
            .map(|text| Some(text).filter(|t| !t.is_empty()))
            .ok_or_else(|| expected("a string")),
    }
}

pub fn text_member<'a>(parent: Json<'a>, key: &str) -> Result<Option<&'a str>> {
    parent.get(key).map_or(Ok(None), text).map_err(|error| error.at(key))
}

pub fn object_member<'a>(parent: Json<'a>, key: &str) -> Result<Option<Json<'a>>> {
    match parent.get(key).filter(|member| member.kind() != Kind::Null) {
        Some(member) if member.kind() != Kind::Object => Err(expected("an object").at(key)),
        member => Ok(member),
    }
}

/// Calls `visit` for each element of a repeating member, which must be of `kind`.
pub fn each_member<'a>(
    parent: Json<'a>,
    key: &str,
    kind: Kind,
    mut visit: impl FnMut(Json<'a>) -> Result<()>,
) -> Result<()> {
    let Some(list) = parent.get(key).filter(|member| member.kind() != Kind::Null) else { return Ok(()) };
    if list.kind() != Kind::Array {
        return Err(expected("an array").at(key));
    }
    list.elements().filter(|element| element.kind() != Kind::Null).try_for_each(|element| {
        let wanted = if kind == Kind::Object { "objects" } else { "strings" };
        if element.kind() == kind { visit(element) } else { Err(expected(wanted)) }
            .map_err(|error| error.at(key))
    })
}

/// Whether a complex element holds more than an id and extensions, which stand in for a missing value.
pub fn has_content(element: Json) -> bool {
    element.keys().any(|key| !matches!(key, "id" | "extension") && !key.starts_with('_'))
}
