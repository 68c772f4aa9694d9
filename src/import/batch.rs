//! The server's half of `fhir-ext import`, which reads and orders the input itself.

use fhir_core::import::{Answer, Destination, Report, wire};
use fhir_core::{Error, Result};

use super::links::Resolver;
use super::{fault_of, write_counted};
use crate::store::Store;

/// Its report lists every error, since a batch is small and the client shows them all.
pub fn write(store: &Store, batch: &[u8], skip_invalid: bool) -> Result<Report> {
    store.require_write()?;
    let (mut sound, mut report) = (Vec::new(), Report::default());
    for resource in wire::decode(store.definitions(), batch)? {
        match if skip_invalid { fault_of(store, &resource)? } else { None } {
            Some(fault) => report.errors.push(fault.message),
            None => sound.push(resource),
        }
    }
    report.skipped = report.errors.len() as u64;
    write_counted(store, &sound, &mut report)?;
    Ok(report)
}

/// `links` is a JSON array of strings.
pub fn resolve(store: &Store, links: &str) -> Result<Vec<Answer>> {
    store.require_read()?;
    let links: Vec<String> =
        serde_json::from_str(links).map_err(|error| Error::invalid(format!("links: {error}")))?;
    Resolver(store).resolve(&links)
}
