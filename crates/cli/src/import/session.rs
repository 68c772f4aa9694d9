//! The import's calls to the server. None relies on session state, so they work through PgBouncer.

use anyhow::{Context, Result, anyhow};
use fhir_core::definitions::Definitions;
use fhir_core::import::{Answer, Destination, Report, wire};
use fhir_core::resource::Resource;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};

use crate::connection::{self, Client};
use crate::stop::{Stop, stopped};

const MAX_RETRIES: usize = 10;

pub struct Session {
    pub client: Client,
    pub store: Option<String>,
    pub skip_invalid: bool,
}

impl Session {
    /// Fails early if the store is missing, or this role may not write to it.
    pub fn begin(&mut self) -> Result<&'static Definitions> {
        connection::extension_schema(&mut self.client)?;
        let version = self.call("import_begin()", &[])?;
        Definitions::get(&version)
            .ok_or_else(|| anyhow!("this fhir-ext is too old for a store of FHIR {version}"))
    }

    /// Writes in a transaction of its own.
    pub fn commit(&mut self, resources: &[Resource]) -> Result<Report> {
        let mut retries = 0;
        loop {
            match self.write(resources) {
                Err(error) if retries < MAX_RETRIES && is_transient(&error) => retries += 1,
                outcome => return outcome,
            }
        }
    }

    pub fn finish(&mut self) -> Result<()> {
        self.call("import_finish()", &[]).map(drop)
    }

    fn write(&mut self, resources: &[Resource]) -> Result<Report> {
        let (batch, skip_invalid) = (wire::encode(resources), self.skip_invalid);
        let report =
            self.call("import_batch($2, $3)", &[(&batch, Type::BYTEA), (&skip_invalid, Type::BOOL)])?;
        serde_json::from_str(&report).context("the server's report has an unknown form")
    }

    fn resolve(&mut self, links: &[String]) -> Result<Vec<Answer>> {
        let answers = self.call("import_resolve($2)", &[(&serde_json::to_string(links)?, Type::TEXT)])?;
        serde_json::from_str(&answers).context("the server's answers have an unknown form")
    }

    /// The arguments are numbered from `$2`.
    fn call(&mut self, function: &str, arguments: &[(&(dyn ToSql + Sync), Type)]) -> Result<String> {
        let sql = format!(
            "SELECT fhir_internal.{function}::text \
             WHERE $1 IS NULL OR pg_catalog.set_config('fhir.store', $1, true) IS NOT NULL"
        );
        let all = [&[(&self.store as _, Type::TEXT)], arguments].concat();
        let row = self.client.query_one(&sql, &all).map_err(|error| match error.as_db_error() {
            Some(_) => anyhow!(error),
            None => anyhow!("the connection to the server was lost: {:#}", anyhow!(error)),
        })?;
        Ok(row.try_get(0)?)
    }
}

fn is_transient(error: &anyhow::Error) -> bool {
    let state = error.downcast_ref().and_then(tokio_postgres::Error::code);
    state == Some(&SqlState::T_R_SERIALIZATION_FAILURE) || state == Some(&SqlState::T_R_DEADLOCK_DETECTED)
}

/// Resolves references by searching the store, inside a transaction that is rolled back. An error stops the import.
pub struct ReferenceResolver<'a> {
    session: &'a mut Session,
    stop: &'a Stop,
}

impl<'a> ReferenceResolver<'a> {
    pub fn new(session: &'a mut Session, stop: &'a Stop) -> Self {
        Self { session, stop }
    }

    fn attempt<T>(&mut self, work: impl FnOnce(&mut Session) -> Result<T>) -> fhir_core::Result<T> {
        self.stop.check()?;
        work(self.session).map_err(|error| {
            self.stop.fail(error);
            stopped()
        })
    }
}

impl Destination for ReferenceResolver<'_> {
    fn resolve(&mut self, links: &[String]) -> fhir_core::Result<Vec<Answer>> {
        self.attempt(|session| session.resolve(links))
    }

    /// After a failure the connection closes, which rolls back as well.
    fn dry_run<T>(&mut self, work: impl FnOnce(&mut Self) -> fhir_core::Result<T>) -> fhir_core::Result<T> {
        self.attempt(|session| Ok(session.client.execute("BEGIN ISOLATION LEVEL READ COMMITTED")?))?;
        let outcome = work(self)?;
        self.attempt(|session| Ok(session.client.execute("ROLLBACK")?))?;
        Ok(outcome)
    }

    fn write_provisionally(&mut self, resources: Vec<Resource>) -> fhir_core::Result<()> {
        self.attempt(|session| session.write(&resources).map(drop))
    }
}
