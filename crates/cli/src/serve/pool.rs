//! The pool's connections to the database, each with its prepared statements.

use std::collections::HashMap;
use std::sync::Arc;

use deadpool::managed::{self, Metrics, QueueMode, RecycleError, RecycleResult};
use tokio::task::JoinHandle;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Error, Row, Statement};

use crate::connection::{Canceller, Server, Session};

pub type Pool = managed::Pool<Manager>;
pub type Pooled = managed::Object<Manager>;

pub fn new(server: Server, size: u16) -> anyhow::Result<Pool> {
    // The connection that was used last has the warmest caches.
    Ok(Pool::builder(Manager(server)).max_size(size.into()).queue_mode(QueueMode::Lifo).build()?)
}

pub struct Manager(Server);

impl managed::Manager for Manager {
    type Type = Connection;
    type Error = anyhow::Error;

    async fn create(&self) -> anyhow::Result<Connection> {
        let Session { client, connection, canceller } = self.0.open().await?;
        let (task, canceller) = (tokio::spawn(connection), Arc::new(canceller));
        Ok(Connection { client, task, canceller, statements: HashMap::new() })
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<anyhow::Error> {
        if connection.client.is_closed() { Err(RecycleError::message("it is closed")) } else { Ok(()) }
    }
}

pub struct Connection {
    client: Client,
    task: JoinHandle<Result<(), Error>>,
    pub canceller: Arc<Canceller>,
    /// By their SQL. The shim has only a few, all made at its start.
    statements: HashMap<Arc<str>, Statement>,
}

impl Connection {
    /// Prepares `sql` on its first use. Every parameter is text.
    pub async fn query(&mut self, sql: &Arc<str>, values: &[Option<&str>]) -> Result<Vec<Row>, Error> {
        let statement = match self.statements.get(sql) {
            Some(statement) => statement.clone(),
            None => {
                let statement = self.client.prepare_typed(sql, &vec![Type::TEXT; values.len()]).await?;
                self.statements.insert(sql.clone(), statement.clone());
                statement
            }
        };
        let parameters = Vec::from_iter(values.iter().map(|value| value as &(dyn ToSql + Sync)));
        self.client.query(&statement, &parameters).await
    }
}

impl Drop for Connection {
    /// Closes the socket even if the server never answers a statement that is under way.
    fn drop(&mut self) {
        self.task.abort();
    }
}
