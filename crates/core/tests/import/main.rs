//! Reading input, and resolving its links, without a server.

mod backlog;
mod bundles;
mod folders;
mod framing;
mod properties;
mod wire;

use std::io::{Read, Write};

use fhir_core::definitions::Definitions;
use fhir_core::import::{Record, Sink, Source};
use fhir_core::{Error, Result};
use serde_json::Value;

/// Goes on after bad input, as the option to skip does.
#[derive(Default)]
struct Collected {
    records: Vec<Record>,
    errors: Vec<Error>,
    notes: Vec<String>,
}

impl Sink for Collected {
    fn resource(&mut self, record: Record) -> Result<()> {
        self.records.push(record);
        Ok(())
    }

    fn invalid(&mut self, error: Error) -> Result<()> {
        self.errors.push(error);
        Ok(())
    }

    fn note(&mut self, note: String) {
        self.notes.push(note);
    }
}

impl Collected {
    fn ids(&self) -> Vec<&str> {
        self.records.iter().map(|record| record.resource.id.as_str()).collect()
    }

    fn origins(&self) -> Vec<&str> {
        self.records.iter().filter_map(|record| record.resource.origin.as_deref()).collect()
    }

    fn documents(&self) -> Vec<Value> {
        self.records.iter().map(|record| record.resource.document.to_string().parse().unwrap()).collect()
    }

    #[track_caller]
    fn only_error(&self) -> (&str, &str) {
        assert_eq!(self.errors.len(), 1, "{:?}", self.errors);
        (self.errors[0].state.0, &self.errors[0].message)
    }
}

fn read_from(input: impl Read) -> Collected {
    let mut collected = Collected::default();
    Source::stream(None).read(Definitions::r4(), input, &mut collected).unwrap();
    collected
}

fn read(input: impl AsRef<[u8]>) -> Collected {
    read_from(input.as_ref())
}

fn patient(id: &str) -> String {
    format!(r#"{{"resourceType":"Patient","id":"{id}"}}"#)
}

fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}
