//! Calls of the extension's functions. A call is one prepared statement, and so one round trip and one transaction.
//! The statement sets the store, the base URL and the role for that transaction alone.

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

use super::error::HttpError;
use super::pool::{self, Pool, Pooled};
use crate::connection::Server;

/// How long a cancelled statement is waited for.
pub const CANCEL_TIMEOUT: Duration = Duration::from_secs(5);
/// The server ignores a cancel request that arrives before its statement, so the request is repeated.
const CANCEL_INTERVAL: Duration = Duration::from_millis(200);
/// A connection's buffers never shrink, so a connection that has carried more than this is closed.
const LARGE_BYTES: usize = 2 * 1024 * 1024;

/// Whom a call acts as.
pub enum Actor<'a> {
    Shim,
    /// The role that a token names, and its claims.
    Bearer(&'a super::tokens::Bearer),
    /// The role that a subscription belongs to, as the store has named it.
    Subscriber(&'a str),
}

pub struct CallContext<'a> {
    pub store: &'a str,
    pub base_url: &'a str,
    pub actor: Actor<'a>,
}

/// The SQL that calls one of the extension's functions, in a variant for each kind of [`Actor`].
pub struct Function {
    as_shim: Arc<str>,
    as_bearer: Arc<str>,
    as_subscriber: Arc<str>,
}

pub type Argument = Option<Box<dyn AsRef<str> + Send + Sync>>;

pub fn argument(text: impl AsRef<str> + Send + Sync + 'static) -> Argument {
    Some(Box::new(text))
}

pub enum CallError {
    Busy,
    Unreachable(String),
    TimedOut,
    /// The statement may or may not have committed.
    ConnectionLost,
    Sql(Box<DbError>),
    RoleNotGranted(String),
}

pub struct Database {
    pub pool: Pool,
    pub server: Server,
    schema: String,
    /// Each call that runs or waits for the pool holds one. A call that gets none is refused.
    permits: Arc<Semaphore>,
    permit_count: u32,
}

impl Database {
    pub fn new(server: Server, schema: &str, size: u16, queue: u16) -> anyhow::Result<Self> {
        let pool = pool::new(server.clone(), size)?;
        let permit_count = u32::from(size) + u32::from(queue);
        let permits = Arc::new(Semaphore::new(permit_count as usize));
        Ok(Self { pool, server, schema: schema.into(), permits, permit_count })
    }

    /// `call` is such as `fhir_hooks($5)`: its arguments are text, numbered from `$5`. `columns` names its result `r`.
    pub fn function(&self, columns: &str, call: &str) -> Function {
        const SETTINGS: &str = "
            pg_catalog.set_config('fhir.store', $1, true) AS store, pg_catalog.set_config('fhir.base_url', $2, true)";
        // A token may name only a role that is granted to the shim's role, even if the shim is a superuser.
        const BEARER: &str = "
            , pg_catalog.set_config('request.jwt.claims', $4, true), pg_catalog.set_config('role', a.rolname, true)
            FROM pg_catalog.pg_roles a
            WHERE a.rolname = $3 AND NOT a.rolsuper AND NOT pg_catalog.starts_with(a.rolname, 'pg_') AND EXISTS (
                SELECT FROM pg_catalog.pg_auth_members m
                WHERE m.roleid = a.oid AND pg_catalog.pg_get_userbyid(m.member) = SESSION_USER)";
        const SUBSCRIBER: &str = ", pg_catalog.set_config('role', $3, true)";
        // The settings must be made before the call, so the call is lateral to their row, and `OFFSET 0` keeps the
        // planner from flattening the two. A refused role gives no row. A call without rows gives one row of NULLs.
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

    /// The function's columns begin at index 1. Dropping the future cancels the statement.
    pub async fn call(
        &self,
        function: &Function,
        context: &CallContext<'_>,
        arguments: Vec<Argument>,
        deadline: Instant,
    ) -> Result<Vec<Row>, CallError> {
        let (sql, role, claims) = match context.actor {
            Actor::Shim => (&function.as_shim, None, None),
            Actor::Bearer(bearer) => (&function.as_bearer, Some(&*bearer.role), Some(&*bearer.claims)),
            Actor::Subscriber(role) => (&function.as_subscriber, Some(role), None),
        };
        let settings = [Some(context.store), Some(context.base_url), role, claims];
        let settings = settings.into_iter().map(|text| argument(text?.to_owned()));
        let mut rows = self.run(sql.clone(), settings.chain(arguments).collect(), deadline).await?;
        if rows.is_empty() {
            return Err(CallError::RoleNotGranted(role.unwrap_or_default().to_owned()));
        }
        rows.retain(|row| row.get::<_, Option<bool>>(0).is_some());
        Ok(rows)
    }

    pub async fn ping(&self, deadline: Instant) -> Result<(), CallError> {
        self.run("SELECT".into(), Vec::new(), deadline).await.map(drop)
    }

    /// A second pool to the same server, so that requests and rest-hooks cannot starve each other.
    pub fn with_pool(&self, size: u16, queue: u16) -> anyhow::Result<Self> {
        Self::new(self.server.clone(), &self.schema, size, queue)
    }

    /// Waits for the statements that are being cancelled.
    pub async fn wait_until_idle(&self) {
        let _ = timeout(CANCEL_TIMEOUT, self.permits.acquire_many(self.permit_count)).await;
    }

    async fn run(
        &self,
        sql: Arc<str>,
        values: Vec<Argument>,
        deadline: Instant,
    ) -> Result<Vec<Row>, CallError> {
        let permit = self.permits.clone().try_acquire_owned().map_err(|_| CallError::Busy)?;
        let client = timeout_at(deadline, self.pool.get()).await.map_err(|_| CallError::Busy)?;
        let client = client.map_err(|error| match error {
            PoolError::Backend(error) => CallError::Unreachable(format!("{error:#}")),
            other => CallError::Unreachable(other.to_string()),
        })?;
        let (mut sender, outcome) = oneshot::channel();
        // A task of its own, which can still cancel the statement after the HTTP client has hung up.
        tokio::spawn(async move {
            let abandoned = timeout_at(deadline, sender.closed());
            let outcome = execute(client, &sql, &values, abandoned).await;
            drop(permit);
            let _ = sender.send(outcome);
        });
        outcome.await.unwrap_or(Err(CallError::ConnectionLost))
    }
}

async fn execute(
    mut client: Pooled,
    sql: &Arc<str>,
    values: &[Argument],
    abandoned: impl Future,
) -> Result<Vec<Row>, CallError> {
    let texts = Vec::from_iter(values.iter().map(|value| value.as_deref().map(AsRef::as_ref)));
    let (outcome, is_cancelled) = {
        let canceller = client.canceller.clone();
        let mut query = pin!(client.query(sql, &texts));
        let cancel = async || loop {
            canceller.cancel().await;
            sleep(CANCEL_INTERVAL).await;
        };
        tokio::select! {
            biased;
            outcome = &mut query => (Some(outcome), false),
            _ = abandoned => tokio::select! {
                outcome = &mut query => (Some(outcome), true),
                _ = timeout(CANCEL_TIMEOUT, cancel()) => (None, true),
            },
        }
    };
    let outcome = outcome
        .map_or(Err(CallError::ConnectionLost), |outcome| outcome.map_err(|error| CallError::of(&error)));
    let sent: usize = texts.iter().flatten().map(|text| text.len()).sum();
    let received: usize = outcome.iter().flatten().map(Row::raw_size_bytes).sum();
    // After a cancel the connection is closed, or a late cancel request could hit the next call.
    if is_cancelled || matches!(outcome, Err(CallError::ConnectionLost)) || sent.max(received) > LARGE_BYTES {
        drop(Pooled::take(client));
    }
    outcome
}

impl CallError {
    fn of(error: &tokio_postgres::Error) -> Self {
        match error.as_db_error().filter(|error| error.parsed_severity() == Some(Severity::Error)) {
            Some(error) if *error.code() == SqlState::QUERY_CANCELED => Self::TimedOut,
            Some(error) => Self::Sql(Box::new(error.clone())),
            None => Self::ConnectionLost,
        }
    }
}

impl From<CallError> for HttpError {
    fn from(error: CallError) -> Self {
        let message = error.to_string();
        match error {
            CallError::Busy => Self::unavailable(message),
            // The reason is for the operator alone.
            CallError::Unreachable(_) => Self::unavailable("the database cannot be reached"),
            CallError::TimedOut => Self::new(504, "timeout", message),
            CallError::ConnectionLost => Self::new(502, "exception", message),
            CallError::RoleNotGranted(_) => Self::forbidden(message),
            CallError::Sql(error) => match status_of(error.code().code()) {
                403 => Self::forbidden(message),
                status => Self::new(status, if status < 500 { "processing" } else { "exception" }, message),
            },
        }
    }
}

impl std::fmt::Display for CallError {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Busy => write!(out, "every connection to the database is busy"),
            Self::Unreachable(reason) => write!(out, "the database cannot be reached: {reason}"),
            Self::TimedOut => {
                write!(out, "the statement was cancelled before it finished, and changed nothing")
            }
            Self::ConnectionLost => write!(
                out,
                "the connection to the database was lost; a write may or may not have been committed"
            ),
            Self::Sql(error) => write!(out, "{} (SQLSTATE {})", error.message(), error.code().code()),
            Self::RoleNotGranted(role) => write!(out, "the role {} is not open to tokens", quoted(role)),
        }
    }
}
