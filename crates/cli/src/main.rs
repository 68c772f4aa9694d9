//! `fhir-ext`, the command line of the fhir_ext extension.

#![forbid(unsafe_code)]

mod connection;
mod import;
mod reindex;
mod stop;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[derive(Parser)]
#[command(name = "fhir-ext", version, about = "Works with FHIR stores in PostgreSQL")]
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
    /// Index stored resources for new or changed search parameters, and show the progress
    #[command(after_help = reindex::EXAMPLES)]
    Reindex(reindex::Options),
}

fn main() -> ExitCode {
    let Arguments { command, connection } = Arguments::parse();
    let outcome = match command {
        Command::Import(options) => import::run(&connection, &options),
        Command::Reindex(options) => reindex::run(&connection, &options),
    };
    outcome.unwrap_or_else(|error| {
        print_error(&error);
        ExitCode::FAILURE
    })
}

fn print_error(error: &anyhow::Error) {
    let from_server = error.downcast_ref::<postgres::Error>().and_then(postgres::Error::as_db_error);
    let (message, state, hint) = match (error.downcast_ref::<fhir_core::Error>(), from_server) {
        (Some(own), _) => (own.message.as_str(), own.state.0, own.hint.as_deref()),
        (_, Some(server)) if error.chain().count() <= 2 => {
            (server.message(), server.code().code(), server.hint())
        }
        _ => return eprintln!("error: {error:#}"),
    };
    eprintln!("error: {message} (SQLSTATE {state})");
    if let Some(hint) = hint {
        eprintln!("hint: {hint}");
    }
}
