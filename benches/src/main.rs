//! Measures the extension beside the floor: plain PostgreSQL doing the least that the same work needs, on
//! the same cluster in the same run. `docs/performance.md` gives the method.

mod floor;
mod load;
mod plan;
mod population;
mod reindex;
mod report;
mod search;
mod shapes;
mod subscriptions;
mod timing;
mod write;

use std::fs;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, ensure};
use clap::{Args, Parser};
use fhir_tests::{Cluster, Database};

use population::Population;
use report::Report;

/// Nothing runs in the background, so that no timing pays for an earlier step.
const SETTINGS: &[(&str, &str)] = &[
    ("autovacuum", "off"),
    ("checkpoint_timeout", "1d"),
    ("max_wal_size", "16GB"),
    ("shared_buffers", "2GB"),
    ("shared_preload_libraries", "fhir_ext"),
];

#[derive(Parser)]
#[command(about)]
enum Action {
    /// Run the benchmark on a private cluster
    Run {
        /// A file or folder to load in place of a generated population
        #[arg(long, conflicts_with_all = ["patients", "seed"])]
        data: Option<PathBuf>,
        /// How often to repeat each load
        #[arg(long, default_value = "3")]
        rounds: NonZeroUsize,
        /// Measure only reindexing and the registry
        #[arg(long)]
        only_reindex: bool,
        #[command(flatten)]
        size: Size,
    },
    /// Write a generated population into a folder, as NDJSON
    Generate {
        folder: PathBuf,
        #[command(flatten)]
        size: Size,
    },
    /// Write the small population that the demo loads
    Sample { folder: PathBuf },
}

#[derive(Args)]
struct Size {
    /// How many patients to generate
    #[arg(long, default_value = "1000")]
    patients: NonZeroUsize,
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

impl Size {
    fn population(&self) -> Population {
        Population::new(self.patients.get(), self.seed)
    }
}

fn main() -> ExitCode {
    match perform(Action::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn perform(action: Action) -> Result<()> {
    let (population, folder) = match action {
        Action::Run { data, rounds, only_reindex, size } => {
            return run(data.as_deref(), &size, rounds.get(), only_reindex);
        }
        Action::Generate { folder, size } => (size.population(), folder),
        Action::Sample { folder } => (Population::SAMPLE, folder),
    };
    println!("Wrote {} resources to {}", population.write(&folder)?, folder.display());
    Ok(())
}

fn run(data: Option<&Path>, size: &Size, rounds: usize, only_reindex: bool) -> Result<()> {
    let source = data.map(|path| fs::canonicalize(path).with_context(|| path.display().to_string()));
    let source = source.transpose()?;
    let cluster = Cluster::start(SETTINGS);
    let files = cluster.empty_database();

    // The server may be another user, so it gets a copy that it can read.
    let input = files.scratch().join("input");
    let description = if let Some(source) = source {
        fs::create_dir(&input)?;
        fhir_tests::run(Command::new("cp").args(["-RL", "--no-preserve=mode"]).arg(&source).arg(&input));
        source.file_name().unwrap_or_default().to_string_lossy().into_owned()
    } else {
        size.population().write(&input)?;
        format!("{} generated patients, seed {}", size.patients, size.seed)
    };
    fhir_tests::run(Command::new("chmod").args(["-R", "a+rX"]).arg(&input));

    let mut report = Report::default();
    if only_reindex {
        let db = cluster.database();
        db.query("SELECT fhir_import_file($1)", &[&input.to_str()]);
        reindex::measure(&db, &files.scratch(), rounds, &mut report)?;
        println!("\nData: {description}.\nMachine: {}.\n\n{report}", machine(&db));
        return Ok(());
    }
    let db = load::measure(&cluster, &input, &files.scratch(), rounds, &mut report)?;
    let resources: i64 = db.value("SELECT count(*) FROM bare");
    search::measure(&db, &mut report);
    report.attempt("Reindexing", |report| reindex::measure(&db, &files.scratch(), rounds, report));
    report.attempt("One fhir_put", |report| write::measure(&db, report));
    report.attempt("Subscriptions", |report| subscriptions::measure(&cluster, report));

    println!("\nData: {description}; {resources} resources.\nMachine: {}.\n\n{report}", machine(&db));
    ensure!(!report.has_failures(), "some measurements failed");
    Ok(())
}

fn machine(db: &Database) -> String {
    let processors = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    format!(
        "{} cores of {}; PostgreSQL {}",
        std::thread::available_parallelism().map_or(1, NonZeroUsize::get),
        model.map_or("an unknown processor", |(_, name)| name),
        db.value::<String>("SHOW server_version"),
    )
}
