//! The FHIR logic of fhir_ext that needs no server.
//!
//! The modules form layers, lowest first. A module imports only from the layers before its own.
//!
//! 1. `error`, `interrupt`: the error type, and the check for a cancelled statement
//! 2. `memory`, `wire_format`: budgets for memory, and the encoding of messages between nodes
//! 3. `limits`: the limits on input
//! 4. `definitions`, `jsonb`, `ucum`: FHIR's types and parameters, PostgreSQL's binary jsonb, and units
//! 5. `resource`: a resource's identity, elements and references
//! 6. `fhirpath`, `packed`: FHIRPath, and the bytes that hold a resource's search values with their index lookups
//! 7. `params`: the search types: how each packs a value, reads a query value and compares the two
//! 8. `predicate`, `registry`, `values`: the exact test of one resource, a store's search parameters, and the
//!    values of FHIRPath as SQL's types
//! 9. `index`, `terminology`: extraction and index entries, and the expansion of ValueSets
//! 10. `query`: query text to clauses
//! 11. `search`: clauses to a predicate, a plan, an order and includes
//! 12. `import`, `rest`, `subscriptions`: reading files, the REST rules, and topics with their filters

#![forbid(unsafe_code)]

pub mod definitions;
pub mod error;
pub mod fhirpath;
pub mod import;
pub mod index;
pub mod interrupt;
pub mod jsonb;
pub mod limits;
pub mod memory;
pub mod packed;
pub mod params;
pub mod predicate;
pub mod query;
pub mod registry;
pub mod resource;
pub mod rest;
pub mod search;
pub mod subscriptions;
pub mod terminology;
pub mod ucum;
pub mod values;
pub mod wire_format;

pub use error::{Error, Result, SqlState};
