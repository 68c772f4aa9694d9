//! A resource's outline: its type, and which of its slots have values.
//!
//! The resources of a type have few outlines between them, so an index on those finds the ones that lack a slot.

use super::{Packed, Slot};
use crate::definitions::TypeCode;

/// Keeps an entry within what a btree takes. A slot past these may be taken to be lacking, which only adds candidates.
const MAX_SLOTS: usize = 500;

pub fn of(resource: Packed) -> Vec<u8> {
    let filled = resource.slots().filter(|(_, values)| !values.0.0.is_empty()).map(|(slot, _)| slot.0);
    [resource.resource_type.0].into_iter().chain(filled.take(MAX_SLOTS)).flat_map(u16::to_be_bytes).collect()
}

/// The least outline of a type, and the least after all of its.
pub fn bounds(resource_type: TypeCode) -> [[u8; 2]; 2] {
    [resource_type.0, resource_type.0 + 1].map(u16::to_be_bytes)
}

pub fn lacks_all(outline: &[u8], slots: &[Slot]) -> bool {
    outline.as_chunks().0.iter().skip(1).all(|number| !slots.contains(&Slot(u16::from_be_bytes(*number))))
}
