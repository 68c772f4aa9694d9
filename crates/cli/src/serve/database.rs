//! The pool, and calls on it. A call is one prepared statement, and so one round trip and one transaction.
//! It sets its own store, base URL and role, which end with it.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use deadpool::managed::PoolError;
use fhir_core::error::quoted;
use fhir_core::rest::status_of;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_postgres::Row;
use tokio_postgres::error::{DbError, Severity, SqlState};

use super::pool::{self, Pool, Pooled};
use super::refusal::Refusal;
use crate::connection::Server;

/// How long a cancelled statement is waited for.
pub const CANCEL_TIME: Duration = Duration::from_secs(5);
/// A cancel is lost if it arrives before its statement, so it is repeated.
const CANCEL_PACE: Duration = Duration::from_millis(200);
/// A connection's buffers never shrink, so one that has carried more than this is closed.
const LARGE_BYTES: usize = 2 * 1024 * 1024;

/// Whom a call acts as.
pub enum Actor<'a> {
    Shim,
    /// The role that a token names, and its claims.
    Bearer(&'a super::tokens::Bearer),
    /// The role that a subscription belongs to, as the store has named it.
    Subscriber(&'a str),
}

pub struct Scope<'a> {
    pub store: &'a str,
    pub base_url: &'a str,
    pub actor: Actor<'a>,
}

/// One of the extension's functions in a statement for each kind of [`Actor`].
pub struct Function {
    as_shim: Arc<str>,
    as_bearer: Arc<str>,
    as_subscriber: Arc<str>,
}

pub type Argument = Option<Box<dyn AsRef<str> + Send + Sync>>;

pub fn argument(text: impl AsRef<str> + Send + Sync + 'static) -> Argument {
    Some(Box::new(text))
}

pub enum Fault {
    Busy,
    Unreachable(String),
    TimedOut,
    /// Nobody knows whether it committed.
    Lost,
    Raised(Box<DbError>),
    Role(String),
}

pub struct Database {
    pub pool: Pool,
    pub server: Server,
    schema: String,
    /// One for each call that runs or waits.
    places: Arc<Semaphore>,
    place_count: u32,
}

impl Database {
    pub fn new(server: Server, schema: &str, size: u16, queue: u16) -> anyhow::Result<Self> {
        let pool = pool::new(server.clone(), size)?;
        let place_count = u32::from(size) + u32::from(queue);
        let places = Arc::new(Semaphore::new(place_count as usize));
        Ok(Self { pool, server, schema: schema.into(), places, place_count })
    }

    /// The arguments in `call` are texts from `$5` on. Its result is named `r`.
    pub fn function(&self, columns: &str, call: &str) -> Function {
        const SETTINGS: &str = "
            pg_catalog.set_config('fhir.store', $1, true) AS store, pg_catalog.set_config('fhir.base_url', $2, true)";
        // A role is open to tokens only by a grant to the shim's role, even if that is a superuser.
        const BEARER: &str = "
            , pg_catalog.set_config('request.jwt.claims', $4, true), pg_catalog.set_config('role', a.rolname, true)
            FROM pg_catalog.pg_roles a
            WHERE a.rolname = $3 AND NOT a.rolsuper AND NOT pg_catalog.starts_with(a.rolname, 'pg_') AND EXISTS (
                SELECT FROM pg_catalog.pg_auth_members m
                WHERE m.roleid = a.oid AND pg_catalog.pg_get_userbyid(m.member) = SESSION_USER)";
        const SUBSCRIBER: &str = ", pg_catalog.set_config('role', $3, true)";
        // The call depends on the settings' row, and OFFSET keeps the planner from undoing that. The
        // outer join tells a role that was refused, which has no row, from a call that returned none.
        let statement = |actor: &str| {
            format!(
                "SELECT result.* FROM (SELECT {SETTINGS} {actor} OFFSET 0) settings LEFT JOIN LATERAL (
                    SELECT true, {columns} FROM {}.{call} r WHERE settings.store IS NOT NULL OFFSET 0) result ON true",
                self.schema
            )
            .into()
        };
        Function {
            as_shim: statement(""),
            as_bearer: statement(BEARER),
            as_subscriber: statement(SUBSCRIBER),
        }
    }

    /// The function's columns begin at 1. Dropping the future cancels the statement.
    pub async fn call(
        &self,
        function: &Function,
        scope: &Scope<'_>,
        arguments: Vec<Argument>,
        deadline: Instant,
    ) -> Result<Vec<Row>, Fault> {
        let (sql, role, claims) = match scope.actor {
            Actor::Shim => (&function.as_shim, None, None),
            Actor::Bearer(bearer) => (&function.as_bearer, Some(&*bearer.role), Some(&*bearer.claims)),
            Actor::Subscriber(role) => (&function.as_subscriber, Some(role), None),
        };
        let settings = [Some(scope.store), Some(scope.base_url), role, claims];
        let settings = settings.into_iter().map(|text| argument(text?.to_owned()));
        let mut rows = self.run(sql.clone(), settings.chain(arguments).collect(), deadline).await?;
        if rows.is_empty() {
            return Err(Fault::Role(role.unwrap_or_default().to_owned()));
        }
        rows.retain(|row| row.get::<_, Option<bool>>(0).is_some());
        Ok(rows)
    }

    pub async fn ping(&self, deadline: Instant) -> Result<(), Fault> {
        self.run("SELECT".into(), Vec::new(), deadline).await.map(drop)
    }

    /// The same server through connections of their own, so that neither user can starve the other.
    pub fn with_pool(&self, size: u16, queue: u16) -> anyhow::Result<Self> {
        Self::new(self.server.clone(), &self.schema, size, queue)
    }

    /// Waits for the statements that are being cancelled.
    pub async fn settle(&self) {
        let _ = timeout(CANCEL_TIME, self.places.acquire_many(self.place_count)).await;
    }

    async fn run(&self, sql: Arc<str>, values: Vec<Argument>, deadline: Instant) -> Result<Vec<Row>, Fault> {
        let place = self.places.clone().try_acquire_owned().map_err(|_| Fault::Busy)?;
        let client = timeout_at(deadline, self.pool.get()).await.map_err(|_| Fault::Busy)?;
        let client = client.map_err(|error| match error {
            PoolError::Backend(error) => Fault::Unreachable(format!("{error:#}")),
            other => Fault::Unreachable(other.to_string()),
        })?;
        let (mut sender, outcome) = oneshot::channel();
        // A task of its own, since it must outlive a client that hangs up.
        tokio::spawn(async move {
            let given_up = timeout_at(deadline, sender.closed());
            let outcome = execute(client, &sql, &values, given_up).await;
            drop(place);
            let _ = sender.send(outcome);
        });
        outcome.await.unwrap_or(Err(Fault::Lost))
    }
}

async fn execute(
    mut client: Pooled,
    sql: &Arc<str>,
    values: &[Argument],
    given_up: impl Future,
) -> Result<Vec<Row>, Fault> {
    let texts = Vec::from_iter(values.iter().map(|value| value.as_deref().map(AsRef::as_ref)));
    let (outcome, is_cancelled) = {
        let canceller = client.canceller.clone();
        let mut query = pin!(client.query(sql, &texts));
        let cancel = async || loop {
            canceller.cancel().await;
            sleep(CANCEL_PACE).await;
        };
        tokio::select! {
            biased;
            outcome = &mut query => (Some(outcome), false),
            _ = given_up => tokio::select! {
                outcome = &mut query => (Some(outcome), true),
                _ = timeout(CANCEL_TIME, cancel()) => (None, true),
            },
        }
    };
    let outcome = outcome.map_or(Err(Fault::Lost), |outcome| outcome.map_err(|error| Fault::of(&error)));
    let sent: usize = texts.iter().flatten().map(|text| text.len()).sum();
    let received: usize = outcome.iter().flatten().map(Row::raw_size_bytes).sum();
    // A cancel that is still on its way must not hit the next request.
    if is_cancelled || matches!(outcome, Err(Fault::Lost)) || sent.max(received) > LARGE_BYTES {
        drop(Pooled::take(client));
    }
    outcome
}

impl Fault {
    fn of(error: &tokio_postgres::Error) -> Self {
        match error.as_db_error().filter(|error| error.parsed_severity() == Some(Severity::Error)) {
            Some(error) if *error.code() == SqlState::QUERY_CANCELED => Self::TimedOut,
            Some(error) => Self::Raised(Box::new(error.clone())),
            None => Self::Lost,
        }
    }
}

impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        let message = fault.to_string();
        match fault {
            Fault::Busy => Self::unavailable(message),
            // The reason is for the operator alone.
            Fault::Unreachable(_) => Self::unavailable("the database cannot be reached"),
            Fault::TimedOut => Self::new(504, "timeout", message),
            Fault::Lost => Self::new(502, "exception", message),
            Fault::Role(_) => Self::forbidden(message),
            Fault::Raised(error) => match status_of(error.code().code()) {
                403 => Self::forbidden(message),
                status => Self::new(status, if status < 500 { "processing" } else { "exception" }, message),
            },
        }
    }
}

impl std::fmt::Display for Fault {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Busy => write!(out, "every connection to the database is busy"),
            Self::Unreachable(reason) => write!(out, "the database cannot be reached: {reason}"),
            Self::TimedOut => {
                write!(out, "the statement was cancelled before it finished, and changed nothing")
            }
            Self::Lost => write!(
                out,
                "the connection to the database was lost; a write may or may not have been committed"
            ),
            Self::Raised(error) => write!(out, "{} (SQLSTATE {})", error.message(), error.code().code()),
            Self::Role(role) => write!(out, "the role {} is not open to tokens", quoted(role)),
        }
    }
}
