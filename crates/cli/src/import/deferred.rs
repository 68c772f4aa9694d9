//! Decides which resources wait for the end of the input.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use fhir_core::definitions::Definitions;
use fhir_core::import::{Backlog, Record, Scratch};
use fhir_core::resource::Resource;
use fhir_core::{Error, Result, SqlState};

use super::writers::identity_hash;

const ID_FILTER_BITS: usize = 1 << 27;

pub struct Deferred {
    pub backlog: Backlog,
    /// A Bloom filter of the deferred ids, with one hash. A false positive only defers one more resource.
    id_filter: Vec<u8>,
}

impl Deferred {
    pub fn new(definitions: &'static Definitions) -> Self {
        Self {
            backlog: Backlog::new(definitions, TemporaryFile::create),
            id_filter: vec![0; ID_FILTER_BITS / 8],
        }
    }

    /// Defers a resource that has unresolved references. A later version of it is deferred too, so that versions
    /// keep their order. Any other resource is returned, to be written now.
    pub fn defer(&mut self, record: Record) -> Result<Option<Resource>> {
        let bit = identity_hash(&record.resource) % ID_FILTER_BITS;
        let (byte, mask) = (&mut self.id_filter[bit / 8], 1 << (bit % 8));
        if record.deferred_references.is_empty() && *byte & mask == 0 {
            return Ok(Some(record.resource));
        }
        *byte |= mask;
        self.backlog.add(record).map(|()| None)
    }
}

/// The file has no name, so no patient data is left behind however the process ends.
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
