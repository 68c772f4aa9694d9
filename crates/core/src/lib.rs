//! The FHIR logic of fhir_ext that needs no server.

#![forbid(unsafe_code)]

pub mod dangling;
pub mod definitions;
pub mod error;
pub mod import;
pub mod index;
pub mod interrupt;
pub mod jsonb;
pub mod limits;
pub mod memory;
pub mod params;
pub mod path;
pub mod portable;
pub mod query;
pub mod registry;
pub mod resource;
pub mod rest;
pub mod search;
pub mod subscriptions;
pub mod ucum;

pub use error::{Error, Result, SqlState};
