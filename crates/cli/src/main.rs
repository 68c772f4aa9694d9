//! `fhir-ext`, the command line of the fhir_ext extension.
//!
//! The modules form layers, lowest first. A module imports only from the layers before its own.
//!
//! 1. `connection`, `errors`
//! 2. `reindex`, `serve`, `stop`
//! 3. `export`, `import`

#![forbid(unsafe_code)]

mod connection;
mod errors;
mod export;
mod import;
mod reindex;
mod serve;
mod stop;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

const EXAMPLES: &str = "Examples:
  fhir-ext import --dsn dbname=clinic export/
  fhir-ext serve --listen 127.0.0.1:8080
  fhir-ext help export";

const COMPLETION_EXAMPLES: &str = "Examples:
  source <(fhir-ext completions bash)
  fhir-ext completions zsh > ~/.zfunc/_fhir-ext
  fhir-ext completions fish > ~/.config/fish/completions/fhir-ext.fish";

#[derive(Parser)]
#[command(name = "fhir-ext", version, about = "Works with FHIR stores in PostgreSQL", after_help = EXAMPLES)]
struct Arguments {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    connection: connection::Options,
}

#[derive(Subcommand)]
enum Command {
    /// Load NDJSON, Bundles, arrays and single resources, gzipped or not
    #[command(after_help = import::EXAMPLES)]
    Import(import::Options),
    /// Write the store as it is at one t, as Bulk Data NDJSON with a file for each type
    #[command(after_help = export::EXAMPLES)]
    Export(export::Options),
    /// Index stored resources for new or changed search parameters, and show the progress
    #[command(after_help = reindex::EXAMPLES)]
    Reindex(reindex::Options),
    /// Serve the FHIR REST API over HTTP, and deliver rest-hooks
    #[command(after_help = serve::EXAMPLES)]
    Serve(Box<serve::Options>),
    /// Print a script that completes these commands in a shell
    #[command(after_help = COMPLETION_EXAMPLES)]
    Completions { shell: clap_complete::Shell },
}

fn main() -> ExitCode {
    let Arguments { command, connection } = Arguments::parse();
    let outcome = match command {
        Command::Import(options) => import::run(&connection, &options),
        Command::Export(options) => export::run(&connection, &options),
        Command::Reindex(options) => reindex::run(&connection, &options),
        Command::Serve(options) => serve::run(&connection, &options),
        Command::Completions { shell } => print_completions(shell),
    };
    outcome.unwrap_or_else(|error| {
        errors::print(&error);
        ExitCode::FAILURE
    })
}

fn print_completions(shell: clap_complete::Shell) -> anyhow::Result<ExitCode> {
    // The generator panics on a closed pipe, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "fhir-ext", &mut script);
    // The bash generator spells the hyphen of `fhir-ext` in two ways, so no subcommand's options would complete.
    let script = String::from_utf8(script)?.replace("fhir__subcmd__ext", "fhir__ext");
    std::io::stdout().write_all(script.as_bytes())?;
    Ok(ExitCode::SUCCESS)
}
