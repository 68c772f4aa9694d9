//! Decides which resources wait for the end of the input.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use fhir_core::definitions::Definitions;
use fhir_core::import::{Backlog, Record, Scratch};
use fhir_core::resource::Resource;
use fhir_core::{Error, Result, SqlState};

use super::writers::identity_hash;

const FILTER_BITS: usize = 1 << 27;

pub struct Deferred {
    pub backlog: Backlog,
    /// A bit for the hash of each waiting id. A false hit only makes one more resource wait.
    filter: Vec<u8>,
}

impl Deferred {
    pub fn new(definitions: &'static Definitions) -> Self {
        Self { backlog: Backlog::new(definitions, TemporaryFile::create), filter: vec![0; FILTER_BITS / 8] }
    }

    /// Keeps a resource that has links, or whose earlier version waits. Gives any other back.
    pub fn keep(&mut self, record: Record) -> Result<Option<Resource>> {
        let bit = identity_hash(&record.resource) % FILTER_BITS;
        let (byte, mask) = (&mut self.filter[bit / 8], 1 << (bit % 8));
        if record.links.is_empty() && *byte & mask == 0 {
            return Ok(Some(record.resource));
        }
        *byte |= mask;
        self.backlog.add(record).map(|()| None)
    }
}

/// Has no name, so no patient data is left behind however the process ends.
struct TemporaryFile(File);

impl TemporaryFile {
    fn create() -> Result<Box<dyn Scratch>> {
        Ok(Box::new(Self(tempfile::tempfile().map_err(scratch_error)?)))
    }
}

impl Scratch for TemporaryFile {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.0.write_all_at(bytes, offset).map_err(scratch_error)
    }

    fn read_at(&mut self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        self.0.read_exact_at(bytes, offset).map_err(scratch_error)
    }
}

fn scratch_error(error: io::Error) -> Error {
    Error::new(SqlState::IO, format!("could not use a temporary file: {error}"))
        .with_hint("Set TMPDIR to a folder with room for the unpacked input.")
}
