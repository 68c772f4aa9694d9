//! Packed values: the bytes that hold all search values of one resource, and the hashes made from them.
//!
//! This module knows the layout, and nothing of what a value means. The bytes, the hashes and the slot numbers
//! are all on disk, and tests pin them.

pub mod bytes;
pub mod hash;
mod layout;
pub mod lookups;

pub use layout::{Packed, Slot, Tag, Value, ValueSource, Values};
