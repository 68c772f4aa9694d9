//! Connects to PostgreSQL by libpq's rules. "Connecting" in `docs/import.md` lists them.
//!
//! This module opens the socket and negotiates TLS by itself, and gives the driver the finished stream. The
//! driver's own way to connect lacks revocation lists, `requirepeer` and a timeout for the whole attempt.

mod authentication;
mod blocking;
mod dsn;
mod failure;
mod hosts;
mod parameters;
mod password;
mod server;
mod service;
mod settings;
mod stream;
mod tls;

use anyhow::Result;

pub use blocking::Client;
pub use server::{Canceller, Server, Session};

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
#[group(id = "connection")]
pub struct Options {
    /// A connection string, a postgresql:// URI or a database name [default: from the PG* variables]
    #[arg(short, long, global = true)]
    dsn: Option<String>,

    /// The store to work on [default: the server's fhir.store]
    #[arg(long, global = true)]
    pub store: Option<String>,
}

impl Options {
    /// Opens a command's first connection. The [`Server`] opens any further ones, to the same host.
    pub fn connect(&self) -> Result<(Server, Client)> {
        let settings = settings::Settings::gather(self.dsn.as_deref(), &|name| std::env::var_os(name))?;
        let parameters = parameters::Parameters::new(&settings)?;
        let runtime = blocking::runtime()?;
        let (server, session) = runtime.block_on(Server::find(parameters))?;
        Ok((server, Client::new(runtime, session, drop)))
    }
}

/// The schema that the extension is in, quoted.
pub fn extension_schema(client: &mut Client) -> Result<String> {
    const SCHEMA: &str =
        "SELECT extnamespace::regnamespace::text FROM pg_catalog.pg_extension WHERE extname = 'fhir_ext'";
    let missing = || {
        fhir_core::Error::new(fhir_core::SqlState::NOT_READY, "this database has no fhir_ext")
            .with_hint("Run CREATE EXTENSION fhir_ext, then SELECT fhir_create_store().")
    };
    Ok(client.query(SCHEMA, &[])?.first().ok_or_else(missing)?.get(0))
}
