//! The FHIR logic of fhir_ext that needs no server.

#![forbid(unsafe_code)]

pub mod definitions;
pub mod error;
pub mod interrupt;
pub mod jsonb;
pub mod path;
pub mod ucum;

pub use error::{Error, Result, SqlState};
