//! A resource's outline: its type, and the list of its slots that have values.
//!
//! The resources of a type share a few distinct outlines. So for `:missing=true`, an index on the outline finds the
//! resources that lack a slot.

use crate::definitions::TypeCode;
use crate::packed::{Packed, Slot};

/// Keeps an outline within the size of a btree entry. Later slots look empty, which only adds candidates.
const MAX_SLOTS: usize = 500;

pub fn of(resource: Packed) -> Vec<u8> {
    let filled = resource.slots().filter(|(_, values)| !values.0.0.is_empty()).map(|(slot, _)| slot.0);
    [resource.resource_type.0].into_iter().chain(filled.take(MAX_SLOTS)).flat_map(u16::to_be_bytes).collect()
}

/// The range of a type's outlines in the index: from the first, up to but not including the second.
pub fn bounds(resource_type: TypeCode) -> [[u8; 2]; 2] {
    [resource_type.0, resource_type.0 + 1].map(u16::to_be_bytes)
}

pub fn lacks_all(outline: &[u8], slots: &[Slot]) -> bool {
    outline.as_chunks().0.iter().skip(1).all(|number| !slots.contains(&Slot(u16::from_be_bytes(*number))))
}
