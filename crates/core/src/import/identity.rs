//! Ids for resources that come without one. Each follows from the input, so a second run finds it again.

use uuid::{Builder, Uuid};

use crate::Result;
use crate::jsonb::Tree;

pub fn hash(mut bytes: &[u8]) -> u128 {
    murmur3::murmur3_x64_128(&mut bytes, 0).expect("reading from memory cannot fail")
}

pub fn from_text(text: &str) -> String {
    Builder::from_custom_bytes(hash(text.as_bytes()).to_be_bytes()).into_uuid().to_string()
}

/// Layout, escapes and the order of keys make no difference.
pub fn from_content(resource: &Tree) -> Result<String> {
    Ok(from_text(&resource.to_jsonb()?.to_string()))
}

/// Only a real UUID will do: a name like `urn:uuid:patient` means someone else in the next Bundle.
pub fn from_urn(url: &str) -> Option<&str> {
    url.strip_prefix("urn:uuid:").filter(|id| id.len() == 36 && Uuid::try_parse(id).is_ok())
}

/// The id in a relative or absolute URL that ends in `Type/id`, with or without a version.
pub fn from_url<'a>(url: &'a str, resource_type: &str) -> Option<&'a str> {
    let mut segments = without_version(url.split('?').next()?).0.rsplit('/');
    let id = segments.next().filter(|id| !id.is_empty())?;
    (segments.next()? == resource_type).then_some(id)
}

/// Splits before `/_history/`.
pub fn without_version(url: &str) -> (&str, &str) {
    url.split_at(url.rfind("/_history/").unwrap_or(url.len()))
}
