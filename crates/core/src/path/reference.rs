//! Reads the type of a reference's target from the reference alone.

/// The segment where `Type/id`, `base/Type/id/_history/2`, `base/Type/id|1.0` and `Type?query` have
/// their type. The caller checks that it is one.
pub(super) fn type_in_url(reference: &str) -> Option<&str> {
    match reference.split_once('?') {
        Some((path, _query)) => path.rsplit('/').next(),
        None => reference.split('|').next()?.split("/_history/").next()?.rsplit('/').nth(1),
    }
}

/// `Reference.type` is a name, or the URL of the type's definition.
pub(super) fn declared_type(uri: &str) -> &str {
    uri.strip_prefix("http://hl7.org/fhir/StructureDefinition/").unwrap_or(uri)
}
