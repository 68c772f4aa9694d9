//! Import inside the server. `fhir_core::import` reads the input and decides the order of the writes.

mod api;
mod batch;
mod links;

use std::path::Path;

use fhir_core::import::{Backlog, Batch, Listing, Record, Report, Sink, Source, is_skippable};
use fhir_core::resource::Resource;
use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::{self, Oid};

use crate::pg::catalog;
use crate::pg::temporary_file::TemporaryFile;
use crate::store::Store;
use crate::write::{self, Outcome, references, tables};
use links::Resolver;

pub fn from_bytes(store: &Store, data: &[u8], skip_invalid: bool) -> Result<Report> {
    let mut import = Import::begin(store, skip_invalid)?;
    Source::stream(None).read(store.definitions(), data, &mut import)?;
    import.finish()
}

pub fn from_path(store: &Store, path: &Path, skip_invalid: bool) -> Result<Report> {
    if !catalog::has_rights_of(Oid::from(pg_sys::ROLE_PG_READ_SERVER_FILES)) {
        return Err(Error::new(SqlState::MISSING_RIGHT, "permission denied to import a file of the server")
            .with_hint(
                "It takes membership of pg_read_server_files. fhir-ext import reads the client's files.",
            ));
    }
    let mut import = Import::begin(store, skip_invalid)?;
    let listing = Listing::of(path).map_err(|error| {
        error.with_hint(
            "The server opens this path, as its own user. fhir-ext import reads the client's files.",
        )
    })?;
    listing.notes.into_iter().for_each(|note| import.note(note));
    for file in listing.files {
        file.source().read(store.definitions(), file.open()?, &mut import)?;
    }
    import.finish()
}

/// Reads everything before it writes anything, so that it can write in the one order that cannot deadlock.
struct Import<'a> {
    store: &'a Store,
    skip_invalid: bool,
    backlog: Backlog,
    report: Report,
}

impl<'a> Import<'a> {
    fn begin(store: &'a Store, skip_invalid: bool) -> Result<Self> {
        store.require_write()?;
        let backlog = Backlog::new(store.definitions(), || Ok(Box::new(SpillFile(TemporaryFile::create()))));
        Ok(Self { store, skip_invalid, backlog, report: Report::default() })
    }

    fn finish(self) -> Result<Report> {
        let Self { store, backlog, mut report, .. } = self;
        references::deferring(store, || {
            let mut batch = Batch::default();
            backlog.resolve(&mut Resolver(store))?.for_each(&mut report, |resource, report| {
                batch.add(resource).map_or(Ok(()), |full| write_counted(store, &full, report))
            })?;
            batch.take().map_or(Ok(()), |rest| write_counted(store, &rest, &mut report))
        })?;
        if report.created + report.updated > 0 {
            tables::merge_pending(store)?;
        }
        Ok(report)
    }
}

impl Sink for Import<'_> {
    fn resource(&mut self, record: Record) -> Result<()> {
        if self.skip_invalid
            && let Some(fault) = fault_of(self.store, &record.resource)?
        {
            return self.invalid(fault);
        }
        self.backlog.add(record)
    }

    fn invalid(&mut self, error: Error) -> Result<()> {
        if !self.skip_invalid {
            return Err(error);
        }
        self.report.add_error(error.message);
        Ok(())
    }

    fn note(&mut self, note: String) {
        self.report.add_note(note);
    }
}

/// Why the resource cannot be written, if the fault is its own.
fn fault_of(store: &Store, resource: &Resource) -> Result<Option<Error>> {
    let Err(error) = write::check(store, resource) else { return Ok(None) };
    let origin = resource.origin.as_deref().unwrap_or_default();
    let error = error.at(format_args!("{origin}: {}/{}", store.type_name(resource.type_code), resource.id));
    if is_skippable(error.state.0) { Ok(Some(error)) } else { Err(error) }
}

fn write_counted(store: &Store, resources: &[Resource], report: &mut Report) -> Result<()> {
    for (resource, outcome) in
        resources.iter().zip(write::as_import(store, || write::put_all(store, resources))?)
    {
        match outcome {
            Outcome::Created => report.created += 1,
            Outcome::Updated => report.updated += 1,
            Outcome::Unchanged => report.unchanged += 1,
            Outcome::Skipped => {
                let error = write::skipped(store, resource.type_code, &resource.id);
                report.add_error(error.at(resource.origin.as_deref().unwrap_or_default()).message);
            }
        }
    }
    Ok(())
}

struct SpillFile(TemporaryFile);

impl fhir_core::import::Scratch for SpillFile {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.0.write_at(offset, bytes)
    }

    fn read_at(&mut self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        self.0.read_at(offset, bytes)
    }
}
