//! Bounds what one evaluation makes, in estimated bytes, whether or not it is freed again.

use std::cell::Cell;

use octofhir_fhirpath::FhirPathValue as Value;

use crate::{Error, interrupt};

const BASE_BYTES: usize = 128 << 20;
/// An expression may also go over its whole document many times.
const BYTES_PER_DOCUMENT_BYTE: usize = 32;
pub const ITEM_BYTES: usize = size_of::<Value>();

thread_local! {
    /// None once it is spent.
    static LEFT: Cell<Option<usize>> = const { Cell::new(None) };
}

pub fn start(document_bytes: usize) {
    LEFT.set(Some(BASE_BYTES.saturating_add(document_bytes.saturating_mul(BYTES_PER_DOCUMENT_BYTE))));
}

pub fn is_spent() -> bool {
    LEFT.get().is_none()
}

pub fn exceeded() -> Error {
    Error::limit("the FHIRPath expression makes too many values, or too large ones")
        .with_hint("Narrow it with where(), or split it into several calls.")
}

pub fn charge(bytes: usize) -> octofhir_fhirpath::Result<()> {
    interrupt::check();
    LEFT.set(LEFT.get().and_then(|left| left.checked_sub(bytes)));
    if is_spent() { Err(super::failure(exceeded().message)) } else { Ok(()) }
}

/// What a copy of the item takes. Objects of the document are shared, not copied.
pub fn weight(item: &Value) -> usize {
    let source =
        item.wrapped_primitive_element().and_then(|element| element.id.as_ref()).map_or(0, String::len);
    let content = match item {
        Value::String(text, ..) => text.len(),
        Value::Quantity { unit, .. } => unit.as_ref().map_or(0, String::len),
        Value::Collection(items) => items.iter().map(weight).sum(),
        _ => 0,
    };
    ITEM_BYTES + source + content
}
