//! `fhir-ext import`.
//!
//! Resources are written while they are read. A resource with a reference that only the store can resolve, such
//! as `Practitioner?identifier=7`, waits in a temporary file until everything else is committed.

mod deferred;
mod session;
mod status;
mod writers;

use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use fhir_core::definitions::Definitions;
use fhir_core::import::{Listing, Record, Report, Sink, Source, SourceFile};
use fhir_core::{Error, Result};

use crate::connection;
use crate::stop::{Cause, Stop};
use deferred::Deferred;
use session::{ReferenceResolver, Session};
use status::Status;
use writers::Writers;

pub const EXAMPLES: &str = "Examples:
  fhir-ext import export/
  fhir-ext import --dsn postgresql://ann@db.example.org/clinic --jobs 8 *.ndjson.gz
  zstdcat Patient.ndjson.zst | fhir-ext import --skip-invalid -";

#[derive(clap::Args)]
pub struct Options {
    /// Files and folders; - is standard input
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,

    /// How many connections write at once [default: this machine's cores, up to 4]
    #[arg(short, long, value_parser = clap::value_parser!(u16).range(1..=64))]
    jobs: Option<u16>,

    /// List bad resources and go on, instead of stopping at the first
    #[arg(long)]
    skip_invalid: bool,

    /// Print the summary as JSON, in the form that fhir_import returns
    #[arg(long)]
    json: bool,
}

enum Input {
    Standard,
    File(SourceFile),
}

pub fn run(connection: &connection::Options, options: &Options) -> anyhow::Result<ExitCode> {
    let (inputs, notes) = list(&options.paths)?;
    let (server, client) = connection.connect()?;
    let session =
        |client| Session { client, store: connection.store.clone(), skip_invalid: options.skip_invalid };
    let mut sessions = vec![session(client)];
    let definitions = sessions[0].begin()?;
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    for _ in 1..options.jobs.map_or(cores.min(4), usize::from) {
        sessions.push(session(server.connect()?));
    }

    let stop = Stop::on_signal(sessions.iter().map(|session| session.client.canceller()).collect())?;
    let status = Status::new(inputs.iter().map(Input::size).sum());
    notes.into_iter().for_each(|note| status.note(note));
    let import = Import { definitions, options, status: &status, stop: &stop };
    if let Err(error) = import.run(&inputs, &mut sessions) {
        stop.fail(error);
    }

    status.finish(options.json, stop.cause())?;
    Ok(match stop.cause() {
        None => ExitCode::SUCCESS,
        Some(Cause::Signal(number)) => ExitCode::from(128 + *number as u8),
        Some(Cause::Failure(_)) => ExitCode::FAILURE,
    })
}

fn list(paths: &[PathBuf]) -> Result<(Vec<Input>, Vec<String>)> {
    let (mut inputs, mut notes) = (Vec::new(), Vec::new());
    for path in paths {
        if path == Path::new("-") {
            inputs.push(Input::Standard);
        } else {
            let listing = Listing::of(path)?;
            inputs.extend(listing.files.into_iter().map(Input::File));
            notes.extend(listing.notes);
        }
    }
    Ok((inputs, notes))
}

impl Input {
    /// `None` for a pipe.
    fn size(&self) -> Option<u64> {
        match self {
            Self::File(file) if file.size > 0 || file.path.is_file() => Some(file.size),
            _ => None,
        }
    }
}

struct Import<'a> {
    definitions: &'static Definitions,
    options: &'a Options,
    status: &'a Status,
    stop: &'a Stop,
}

impl Import<'_> {
    fn run(&self, inputs: &[Input], sessions: &mut [Session]) -> anyhow::Result<()> {
        let mut deferred = Deferred::new(self.definitions);
        Writers::run(sessions, self.status, self.stop, |writers| {
            let mut router = Router { import: self, writers, deferred: &mut deferred };
            inputs.iter().try_for_each(|input| self.read(input, &mut router))
        })?;

        if deferred.backlog.count() > 0 {
            self.status.begin_deferred(deferred.backlog.count());
            let mut resolved =
                deferred.backlog.resolve(&mut ReferenceResolver::new(&mut sessions[0], self.stop))?;
            let mut references = Report::default();
            Writers::run(sessions, self.status, self.stop, |writers| {
                resolved.for_each(&mut references, |resource, _| {
                    self.status.advance();
                    writers.write(resource)
                })
            })?;
            self.status.unresolved(references);
        }
        sessions[0].finish()
    }

    fn read(&self, input: &Input, router: &mut Router) -> Result<()> {
        let (source, bytes): (_, Box<dyn io::Read>) = match input {
            Input::Standard => {
                (Source::stream(Some("standard input")), Box::new(self.stop.interruptible(io::stdin())))
            }
            Input::File(file) if input.size().is_none() => {
                (file.source(), Box::new(self.stop.interruptible(file.open()?)))
            }
            Input::File(file) => (file.source(), Box::new(file.open()?)),
        };
        source.read(self.definitions, self.status.track_progress(bytes), router)
    }
}

struct Router<'a> {
    import: &'a Import<'a>,
    writers: &'a mut Writers,
    deferred: &'a mut Deferred,
}

impl Sink for Router<'_> {
    fn resource(&mut self, record: Record) -> Result<()> {
        self.import.stop.check()?;
        self.import.status.count_read(&record.resource);
        self.deferred.defer(record)?.map_or(Ok(()), |resource| self.writers.write(resource))
    }

    fn invalid(&mut self, error: Error) -> Result<()> {
        if !self.import.options.skip_invalid {
            return Err(error);
        }
        self.import.status.skipped(error.message);
        self.import.stop.check()
    }

    fn note(&mut self, note: String) {
        self.import.status.note(note);
    }
}
