//! What holds for the product as a whole, and belongs to no one module.

mod fhir_versions;
mod harness;
mod jsonb;
mod layers;
mod limits;
mod manual;
mod operations;
mod packaging;
mod security;
mod sessions;
