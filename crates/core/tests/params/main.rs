//! The search types.

#[path = "../common/mod.rs"]
mod common;
mod lookups;
mod values;
