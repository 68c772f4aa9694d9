//! Measures the extension beside the floor: plain PostgreSQL doing the least that the same work needs, on
//! the same cluster in the same run. `docs/benchmark.md` gives the method.
//!
//! The modules form layers, lowest first. A module imports only from the layers before its own.
//!
//! 1. `memory`, `population`, `table`
//! 2. `data`, `timing`
//! 3. `floor`, `report`
//! 4. `reindex`, `search`, `subscriptions`
//! 5. `additions`, `chart`, `options`, `values`, `write`
//! 6. `load`
//! 7. `churn`, `citus`, `http`
//! 8. `run`

mod additions;
mod chart;
mod churn;
mod citus;
mod data;
mod floor;
mod http;
mod load;
mod memory;
mod options;
mod population;
mod reindex;
mod report;
mod run;
mod search;
mod subscriptions;
mod table;
mod timing;
mod values;
mod write;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use data::{Data, Size};
use options::{Run, Selection};
use population::Population;

#[derive(Parser)]
#[command(about)]
enum Action {
    /// Run the benchmark on a private cluster
    Run(Run),
    /// Load an empty database of your own, for `search`
    Load {
        #[arg(long)]
        dsn: String,
        #[command(flatten)]
        data: Data,
        /// Add a patient with this many Observations
        #[arg(long, default_value_t = 0)]
        big_patient: usize,
    },
    /// Time searches on a database that `load` has prepared
    Search {
        #[arg(long)]
        dsn: String,
        #[command(flatten)]
        selection: Selection,
        /// Print the backend's process id and leave out the floor, for a profiler
        #[arg(long, requires = "shapes", conflicts_with = "only")]
        profile: bool,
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
        Action::Run(options) => return run::everything(&options),
        Action::Load { dsn, data, big_patient } => return load::into_database(&dsn, &data, big_patient),
        Action::Search { dsn, selection, profile } => return run::on_database(&dsn, &selection, profile),
        Action::Generate { folder, size } => (size.population(), folder),
        Action::Sample { folder } => (Population::SAMPLE, folder),
    };
    println!("Wrote {} resources to {}", population.write(&folder)?, folder.display());
    Ok(())
}
