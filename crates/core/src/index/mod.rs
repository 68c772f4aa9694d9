//! What is stored to make a resource searchable.
//!
//! [`extract`] turns a resource into its packed values. The GIN terms and ordered [`entries`] that find
//! candidates, and the [`outline`], follow from those bytes alone. All of them are on disk, and tests pin them.

pub mod entries;
pub mod extract;
pub mod outline;
