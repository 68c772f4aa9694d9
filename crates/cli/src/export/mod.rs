//! `fhir-ext export`: the store at one `t`, as the files of a Bulk Data export.

mod folder;
mod selection;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::mpsc::{self, Receiver};
use std::time::Instant;

use anyhow::{Result, bail};
use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use tokio_postgres::error::Severity;

use crate::connection::{self, Client};
use crate::stop::{Cause, Stop};
use folder::Folder;
use selection::Selection;

pub const EXAMPLES: &str = "Examples:
  fhir-ext export all/
  fhir-ext export --gzip --type Patient,Observation some/
  fhir-ext export --query 'Patient?address-state=MA&_revinclude=Condition:patient' cohort/
  fhir-ext export --since 2024-05-01T00:00:00Z recent/
  fhir-ext export --after 1042 changes/";

#[derive(clap::Args)]
pub struct Options {
    /// A new or empty folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,

    /// Only these resource types
    #[arg(short, long = "type", visible_alias = "types", value_name = "TYPES", value_delimiter = ',')]
    types: Vec<String>,

    /// Only what this search matches or includes; with several, what any of them does
    #[arg(short, long = "query", value_name = "QUERY")]
    queries: Vec<String>,

    /// Only what has changed since this instant
    #[arg(long, value_name = "INSTANT")]
    since: Option<String>,

    /// Only what has changed after this t, such as that of the last export
    #[arg(long, value_name = "T", conflicts_with = "since", value_parser = clap::value_parser!(i64).range(0..))]
    after: Option<i64>,

    /// The store as it was at this t [default: the newest]
    #[arg(long, value_name = "T", value_parser = clap::value_parser!(i64).range(0..))]
    as_of: Option<i64>,

    /// Write .ndjson.gz
    #[arg(short = 'z', long)]
    gzip: bool,
}

pub fn run(connection: &connection::Options, options: &Options) -> Result<ExitCode> {
    let (server, _) = connection.connect()?;
    let (sender, warnings) = mpsc::channel();
    let mut client = server.connect_with_notices(move |notice| {
        if notice.parsed_severity() == Some(Severity::Warning) {
            let _ = sender.send(notice.message().to_owned());
        }
    })?;
    let stop = Stop::on_signal(vec![client.canceller()])?;
    let outcome = export(&mut client, connection.store.as_deref(), options, &stop, &warnings);
    if let (Err(_), Some(Cause::Signal(number))) = (&outcome, stop.cause()) {
        eprintln!("Interrupted. No file was kept.");
        return Ok(ExitCode::from(128 + *number as u8));
    }
    outcome.map(|()| ExitCode::SUCCESS)
}

fn export(
    client: &mut Client,
    store: Option<&str>,
    options: &Options,
    stop: &Stop,
    warnings: &Receiver<String>,
) -> Result<()> {
    let (started, schema) = (Instant::now(), connection::extension_schema(client)?);
    // A warning at login, such as one about a collation version, does not concern the export.
    warnings.try_iter().for_each(drop);
    client.execute("BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY")?;
    let selection = Selection::new(client, schema, store, options)?;
    let mut folder = Folder::new(&options.folder, options.gzip)?;
    let bar = match selection.count() {
        Some(count) => ProgressBar::new(count)
            .with_style(ProgressStyle::with_template("{wide_bar} {human_pos} of {human_len}, {eta} left")?),
        None => ProgressBar::no_length()
            .with_style(ProgressStyle::with_template("{spinner} {human_pos} written")?),
    };
    let outcome = selection.for_each(client, &mut |resource_type, id, resource| {
        stop.check()?;
        bar.inc(1);
        folder.add(resource_type, id, resource)
    });
    bar.finish_and_clear();
    outcome?;
    client.execute("COMMIT")?;
    if let Ok(warning) = warnings.try_recv() {
        bail!("the export may be incomplete, so no file was kept: {warning}");
    }
    let (resources, deletions) = folder.finish(selection.t, &selection.instant)?;
    let deletions =
        if deletions > 0 { format!(" and {} deletions", HumanCount(deletions)) } else { String::new() };
    println!(
        "Exported {} resources{deletions} at t {} in {:.1} s",
        HumanCount(resources),
        selection.t,
        started.elapsed().as_secs_f64()
    );
    Ok(())
}
