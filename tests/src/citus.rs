//! A Citus cluster: a coordinator and its workers, which reach each other by their private sockets.

use std::path::Path;
use std::process::Command;
use std::sync::{LazyLock, Mutex, PoisonError};

use crate::cluster::Cluster;
use crate::database::Database;
use crate::error::Checked;
use crate::paths::postgres_program;
use crate::program::run;

pub struct Citus {
    pub coordinator: Cluster,
    pub workers: Vec<Cluster>,
}

impl Citus {
    pub fn is_installed() -> bool {
        static FOUND: LazyLock<bool> = LazyLock::new(|| {
            let shared = run(Command::new(postgres_program("pg_config")).arg("--sharedir"));
            Path::new(shared.trim_end()).join("extension/citus.control").exists()
        });
        *FOUND
    }

    /// False, after saying so where no test runner hides it, if this PostgreSQL has no Citus.
    pub fn is_installed_or_skips() -> bool {
        if !Self::is_installed() {
            crate::error::say_skipped("Citus is not installed for this PostgreSQL");
        }
        Self::is_installed()
    }

    /// A coordinator and two workers.
    pub fn start(settings: &[(&str, &str)]) -> Citus {
        Citus { coordinator: Self::node(settings), workers: vec![Self::node(settings), Self::node(settings)] }
    }

    /// A server that is ready to be added to a cluster.
    pub fn node(settings: &[(&str, &str)]) -> Cluster {
        let needed = [
            ("shared_preload_libraries", "citus,fhir_ext"),
            ("citus.node_conninfo", "sslmode=disable"),
            ("max_worker_processes", "48"),
            ("wal_level", "logical"),
        ];
        let node = Cluster::start(&[&needed, settings].concat());
        let own_socket =
            format!("ALTER SYSTEM SET citus.local_hostname = '{}'", node.socket_folder().display());
        let mut session = node.connect("postgres", "postgres");
        [&own_socket, "SELECT pg_reload_conf()"]
            .iter()
            .for_each(|sql| session.batch_execute(sql).checked(sql));
        node
    }

    /// A new database on every node, with the extension and without a store.
    pub fn empty_database(&self) -> Database {
        let mut database = self.coordinator.empty_database();
        let (host, port) = (self.coordinator.socket_folder(), self.coordinator.port());
        database.execute("CREATE EXTENSION citus");
        database.execute(&format!("SELECT citus_set_coordinator_host('{}', {port})", host.display()));
        self.workers.iter().for_each(|worker| database.add_worker(worker));
        database.execute("CREATE EXTENSION fhir_ext");
        database
    }

    /// As [`Citus::empty_database`], with the default store distributed.
    pub fn database(&self, shard_count: usize) -> Database {
        let database = self.empty_database();
        database.execute("SELECT fhir_create_store()");
        database.execute(&format!("SELECT fhir_distribute_store(shard_count => {shard_count})"));
        database
    }
}

impl Database {
    /// Makes a database of this name on a node, and adds it to the Citus cluster of this one.
    pub fn add_worker(&mut self, worker: &Cluster) {
        // Adding a node alters its roles, which all of its databases share.
        static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
        let _turn = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
        let twin = Database::create_named(worker.clone(), self.name().to_owned(), "");
        twin.execute("CREATE EXTENSION citus");
        self.execute(&format!(
            "SELECT citus_add_node('{}', {})",
            worker.socket_folder().display(),
            worker.port()
        ));
        self.on_workers.push(twin);
    }
}
