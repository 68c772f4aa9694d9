//! The program `fhir-ext`.

pub mod connection;
mod export;
mod help;
pub mod import;
mod serve;
pub mod tls;
