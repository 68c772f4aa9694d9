//! What is stored to make a resource searchable.
//!
//! [`extract`] turns a resource into its packed values. Everything else follows from those bytes
//! alone: the GIN terms and ordered entries that find candidates, and the exact test of each candidate.
//! The bytes, the hashes and the slot numbers are all on disk, and tests pin them.

pub mod bundle_references;
pub mod bytes;
pub mod coded;
pub mod entries;
pub mod extract;
pub mod hash;
pub mod outline;
pub mod packed;

pub use packed::{Packed, Slot, Tag, Value};
