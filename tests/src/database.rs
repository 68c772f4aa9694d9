//! One test's database, and short ways to talk to it. Every helper panics on an unexpected error.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};
use std::{env, thread};

use postgres::types::{FromSqlOwned, ToSql};
use postgres::{Client, NoTls, Row};
use serde_json::Value;

use crate::cluster::Cluster;
use crate::error::{Checked, server_error};
use crate::paths::{cli_path, postgres_program};

const SUPERUSER: &str = "postgres";

/// A database that is dropped with this value. Its helpers share one superuser session, so a `SET` or
/// a `BEGIN` holds for the calls after it.
pub struct Database {
    name: String,
    /// The session, and how often the cluster had restarted when it was opened.
    session: Mutex<Option<(Client, u64)>>,
    cluster: Cluster,
    /// The same database on each worker of a Citus cluster.
    pub on_workers: Vec<Database>,
}

impl Cluster {
    /// A new database with the extension and the default store.
    pub fn database(&self) -> Database {
        let database = self.empty_database();
        database.execute("CREATE EXTENSION fhir_ext");
        database.execute("SELECT fhir_create_store()");
        database
    }

    pub fn empty_database(&self) -> Database {
        self.empty_database_with("")
    }

    /// `options` are those of `CREATE DATABASE`, such as an encoding or a collation.
    pub fn empty_database_with(&self, options: &str) -> Database {
        Database::create(self.clone(), options)
    }

    /// An empty one, in a cluster that no other test uses.
    pub fn named_database(&self, name: &str) -> Database {
        Database::create_named(self.clone(), name.to_owned(), "")
    }
}

impl Database {
    /// A database on the shared cluster, with the extension and the default store.
    #[expect(clippy::new_without_default, reason = "creating a database is too much for a default")]
    pub fn new() -> Database {
        Cluster::shared().database()
    }

    /// A database on the shared cluster, without the extension.
    pub fn empty() -> Database {
        Cluster::shared().empty_database()
    }

    pub(crate) fn create(cluster: Cluster, options: &str) -> Database {
        Self::create_named(cluster, unique("db"), options)
    }

    pub(crate) fn create_named(cluster: Cluster, name: String, options: &str) -> Database {
        let sql = format!("CREATE DATABASE {name} TEMPLATE template0 {options}");
        cluster.connect("postgres", SUPERUSER).batch_execute(&sql).checked(&sql);
        Database { name, session: Mutex::new(None), cluster, on_workers: Vec::new() }
    }

    /// This database as a standby has it.
    pub fn on(&self, standby: &Cluster) -> Database {
        Database {
            name: self.name.clone(),
            session: Mutex::new(None),
            cluster: standby.clone(),
            on_workers: Vec::new(),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// A new session as the superuser.
    #[track_caller]
    pub fn connect(&self) -> Client {
        self.connect_as(SUPERUSER)
    }

    #[track_caller]
    pub fn connect_as(&self, role: &str) -> Client {
        self.cluster.connect(&self.name, role)
    }

    /// How to connect as the superuser, for a test that adds options or a notice callback.
    pub fn config(&self) -> postgres::Config {
        self.cluster.config(&self.name, SUPERUSER)
    }

    pub fn dsn(&self) -> String {
        self.dsn_as(SUPERUSER)
    }

    pub fn dsn_as(&self, role: &str) -> String {
        let host = self.cluster.socket_folder().to_string_lossy().replace('\\', r"\\").replace('\'', r"\'");
        format!("host='{host}' port={} user={role} dbname={}", self.cluster.port(), self.name)
    }

    /// The superuser over loopback, with the password.
    pub fn tcp_dsn(&self) -> String {
        let (port, password) = (self.cluster.port(), self.cluster.password());
        format!("host=127.0.0.1 port={port} user={SUPERUSER} password={password} dbname={}", self.name)
    }

    /// Creates a role that may log in, and returns its name: `prefix` made unique in the cluster.
    #[track_caller]
    pub fn role(&self, prefix: &str) -> String {
        let role = unique(prefix);
        self.execute(&format!("CREATE ROLE {role} LOGIN"));
        role
    }

    /// A client program of PostgreSQL, such as `psql` or `pg_dump`, whose `PG*` variables point here.
    pub fn program(&self, name: &str) -> Command {
        self.command(postgres_program(name))
    }

    /// The built `fhir-ext`, whose `PG*` variables point here.
    pub fn cli(&self) -> Command {
        self.command(cli_path())
    }

    /// Any program, with `PG*` variables that point here and nowhere else.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        for (name, _) in env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"PG")) {
            command.env_remove(name);
        }
        command
            .env("PGHOST", self.cluster.socket_folder())
            .env("PGPORT", self.cluster.port().to_string())
            .env("PGUSER", SUPERUSER)
            .env("PGDATABASE", &self.name)
            .env("PSQLRC", "/dev/null");
        command
    }

    /// This database's own folder, which both the server and the test may read and write.
    pub fn scratch(&self) -> PathBuf {
        let folder = self.cluster.folder().join("scratch").join(&self.name);
        create_folder_like_parent(&folder);
        folder
    }

    /// Writes a file below [`Database::scratch`], with any folders in `name`, and returns its path.
    pub fn scratch_file(&self, name: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.scratch().join(name);
        create_folder_like_parent(path.parent().expect("a file in a folder"));
        fs::write(&path, contents).expect("writing a scratch file");
        fs::set_permissions(&path, Permissions::from_mode(0o644)).expect("opening it to the server");
        path
    }

    /// Lends the shared session, which is opened anew after a restart.
    pub fn with_session<T>(&self, work: impl FnOnce(&mut Client) -> T) -> T {
        let mut session = self.session.lock().unwrap_or_else(PoisonError::into_inner);
        let restarts = self.cluster.restarts();
        session.take_if(|(_, opened)| *opened != restarts);
        work(&mut session.get_or_insert_with(|| (self.connect(), restarts)).0)
    }

    /// Runs one or more statements.
    #[track_caller]
    pub fn execute(&self, sql: &str) {
        self.with_session(|client| client.batch_execute(sql)).checked(sql);
    }

    #[track_caller]
    pub fn query(&self, sql: &str, parameters: &[&(dyn ToSql + Sync)]) -> Vec<Row> {
        self.with_session(|client| client.query(sql, parameters)).checked(&described(sql, parameters))
    }

    /// The first column of the only row.
    #[track_caller]
    pub fn value<T: FromSqlOwned>(&self, sql: &str) -> T {
        self.value_with(sql, &[])
    }

    #[track_caller]
    pub fn value_with<T: FromSqlOwned>(&self, sql: &str, parameters: &[&(dyn ToSql + Sync)]) -> T {
        let rows = self.query(sql, parameters);
        assert_eq!(rows.len(), 1, "rows from: {sql}");
        rows[0].try_get(0).checked(sql)
    }

    /// The first column of every row.
    #[track_caller]
    pub fn column<T: FromSqlOwned>(&self, sql: &str) -> Vec<T> {
        self.query(sql, &[]).iter().map(|row| row.try_get(0)).collect::<Result<_, _>>().checked(sql)
    }

    /// The SQLSTATE, message and hint of statements that must fail.
    #[track_caller]
    pub fn error(&self, sql: &str) -> (String, String, String) {
        match self.with_session(|client| client.batch_execute(sql)) {
            Ok(()) => panic!("expected an error from: {sql}"),
            Err(error) => server_error(&error),
        }
    }

    #[track_caller]
    pub fn error_with(&self, sql: &str, parameters: &[&(dyn ToSql + Sync)]) -> (String, String, String) {
        match self.with_session(|client| client.query(sql, parameters)) {
            Ok(_) => panic!("expected an error from: {}", described(sql, parameters)),
            Err(error) => server_error(&error),
        }
    }

    /// Stores a resource with `fhir_put`, and returns it as stored.
    #[track_caller]
    pub fn put(&self, json: &str) -> Value {
        self.value_with("SELECT fhir_put($1::text::jsonb)", &[&json])
    }

    /// Every row of a search as `Type/id`, sorted.
    #[track_caller]
    pub fn search(&self, query: &str) -> Vec<String> {
        let mut found = self.search_ordered(query);
        found.sort();
        found
    }

    /// Every row of a search as `Type/id`, in the order that the server gave.
    #[track_caller]
    pub fn search_ordered(&self, query: &str) -> Vec<String> {
        let rows = self.query("SELECT resource_type || '/' || id FROM fhir_search($1)", &[&query]);
        rows.iter().map(|row| row.get(0)).collect()
    }

    #[track_caller]
    pub fn search_error(&self, query: &str) -> (String, String, String) {
        self.error_with("SELECT id FROM fhir_search($1)", &[&query])
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if thread::panicking() {
            // A backend that died took every test's session with it, so say what killed it.
            let log = self.cluster.log();
            let signs = ["terminated by signal", "Failed process was running", "PANIC"];
            for line in log.lines().filter(|line| signs.iter().any(|sign| line.contains(sign))) {
                eprintln!("server log: {line}");
            }
        }
        // This only frees space early: whatever stays goes with the cluster.
        self.session = Mutex::new(None);
        if let Ok(mut client) = self.cluster.config("postgres", SUPERUSER).connect(NoTls) {
            let _ = client.batch_execute(&format!("DROP DATABASE {} WITH (FORCE)", self.name));
        }
        let _ = fs::remove_dir_all(self.cluster.folder().join("scratch").join(&self.name));
    }
}

fn unique(prefix: &str) -> String {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    format!("{prefix}_{}", NEXT.fetch_add(1, Ordering::Relaxed))
}

fn described(sql: &str, parameters: &[&(dyn ToSql + Sync)]) -> String {
    if parameters.is_empty() { sql.into() } else { format!("{sql} with {parameters:?}") }
}

/// Under root the server is another user, and each new folder must be handed to it.
fn create_folder_like_parent(folder: &Path) {
    if folder.is_dir() {
        return;
    }
    let parent = folder.parent().expect("a folder inside the cluster's");
    create_folder_like_parent(parent);
    fs::create_dir_all(folder).expect("creating a scratch folder");
    let owner = parent.metadata().expect("the parent folder").uid();
    chown(folder, Some(owner), None).expect("handing the folder to the server");
}
