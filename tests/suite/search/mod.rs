//! Searches.

mod bundles;
mod fast_path;
mod forged_pages;
mod hl7_examples;
mod links;
mod plans;
pub mod random;
mod results;
mod values;
