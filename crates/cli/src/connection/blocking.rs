//! A session for commands that use threads. The `postgres` crate's client cannot take an open stream.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::time::Duration;

use anyhow::Context;
use futures_util::TryStreamExt;
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;
use tokio_postgres::error::DbError;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{AsyncMessage, Error, Row};

use super::server::{Canceller, Server, Session};

/// How long a dropped client waits to end its session in order.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// The values of `$1`, `$2` and so on. With their types given, a statement takes one round trip.
pub type Values<'a> = &'a [(&'a (dyn ToSql + Sync), Type)];

pub struct Client {
    // Fields are dropped in this order, and the connection ends only once the client is gone.
    client: tokio_postgres::Client,
    connection: ConnectionTask,
    canceller: Canceller,
}

struct ConnectionTask {
    runtime: Runtime,
    task: Option<JoinHandle<Result<(), Error>>>,
}

pub fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}

impl Server {
    pub fn connect(&self) -> anyhow::Result<Client> {
        self.connect_with_notices(drop)
    }

    /// A statement's notices reach `on_notice` before the statement returns.
    pub fn connect_with_notices(
        &self,
        on_notice: impl Fn(DbError) + Send + 'static,
    ) -> anyhow::Result<Client> {
        let runtime = runtime()?;
        let session = runtime.block_on(self.open()).context("could not open another connection")?;
        Ok(Client::new(runtime, session, on_notice))
    }
}

impl Canceller {
    pub fn cancel_blocking(&self) {
        if let Ok(runtime) = runtime() {
            runtime.block_on(self.cancel());
        }
    }
}

impl Client {
    pub(super) fn new(
        runtime: Runtime,
        session: Session,
        on_notice: impl Fn(DbError) + Send + 'static,
    ) -> Self {
        let Session { client, mut connection, canceller } = session;
        let task = runtime.spawn(async move {
            while let Some(message) = poll_fn(|context| connection.poll_message(context)).await {
                if let AsyncMessage::Notice(notice) = message? {
                    on_notice(notice);
                }
            }
            Ok(())
        });
        Self { client, connection: ConnectionTask { runtime, task: Some(task) }, canceller }
    }

    pub fn canceller(&self) -> Canceller {
        self.canceller.clone()
    }

    pub fn execute(&mut self, sql: &str) -> Result<(), Error> {
        self.connection.wait(self.client.batch_execute(sql))
    }

    pub fn query(&mut self, sql: &str, values: Values) -> Result<Vec<Row>, Error> {
        self.connection.wait(self.client.query_typed(sql, values))
    }

    pub fn query_one(&mut self, sql: &str, values: Values) -> Result<Row, Error> {
        self.connection.wait(self.client.query_typed_one(sql, values))
    }

    /// Visits the rows as they arrive, without collecting them.
    pub fn for_each_row(
        &mut self,
        sql: &str,
        values: Values,
        mut visit: impl FnMut(Row) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        self.connection.wait(async {
            let mut rows = pin!(self.client.query_typed_raw(sql, values.iter().cloned()).await?);
            while let Some(row) = rows.try_next().await? {
                if let Err(error) = visit(row) {
                    return Ok(Err(error));
                }
            }
            Ok(Ok(()))
        })?
    }
}

impl ConnectionTask {
    /// If the connection breaks, a request only learns that it is closed. The task has the reason.
    fn wait<T>(&mut self, request: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        self.runtime.block_on(request).map_err(|error| {
            let ended = self.task.take_if(|task| error.is_closed() && task.is_finished());
            ended.and_then(|task| self.runtime.block_on(task).ok()?.err()).unwrap_or(error)
        })
    }
}

impl Drop for ConnectionTask {
    fn drop(&mut self) {
        if let Some(task) = self.task.take() {
            let _ = self.runtime.block_on(async { tokio::time::timeout(CLOSE_TIMEOUT, task).await });
        }
    }
}
