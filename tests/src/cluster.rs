//! A cluster's life. `scripts/cluster` does the work, so that tests and people get the same cluster.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use postgres::{Client, Config, NoTls};

use crate::error::Checked;
use crate::paths::{Server, postgres_program, project_root};
use crate::program::run;
use crate::wait::eventually;

/// A running cluster. It is removed when its last clone and its last `Database` are dropped, or when
/// this process ends in any way.
#[derive(Clone)]
pub struct Cluster(Arc<Running>);

struct Running {
    server: Server,
    folder: PathBuf,
    /// Removes the cluster when its standard input closes.
    holder: Child,
    restarts: AtomicU64,
}

impl Drop for Running {
    fn drop(&mut self) {
        // `wait` closes the standard input first.
        let _ = self.holder.wait();
    }
}

impl Cluster {
    /// A cluster with PostgreSQL's defaults, but for `settings`.
    pub fn start(settings: &[(&str, &str)]) -> Cluster {
        Self::start_on(&Server::current(), settings)
    }

    pub fn start_on(server: &Server, settings: &[(&str, &str)]) -> Cluster {
        let mut holder = script(server, "hold")
            .args(assignments(settings))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            // Outside our process group, it outlives a signal to that group and can clean up.
            .process_group(0)
            .spawn()
            .expect("scripts/cluster runs");
        let mut line = String::new();
        let output = holder.stdout.take().expect("a pipe");
        BufReader::new(output).read_line(&mut line).expect("scripts/cluster prints a folder");
        let running = Running {
            server: server.clone(),
            folder: line.trim_end().into(),
            holder,
            restarts: AtomicU64::new(0),
        };
        assert!(!line.is_empty(), "the cluster did not start; scripts/cluster says why above");
        Cluster(Arc::new(running))
    }

    /// The cluster of `Database::new`. Other tests are using it: do not restart or reconfigure it.
    pub fn shared() -> &'static Cluster {
        static SHARED: OnceLock<Cluster> = OnceLock::new();
        SHARED.get_or_init(|| {
            Cluster::start(&[
                ("fsync", "off"),
                ("full_page_writes", "off"),
                ("max_connections", "300"),
                ("max_prepared_transactions", "20"),
                ("max_wal_size", "4GB"),
                ("shared_buffers", "256MB"),
            ])
        })
    }

    /// A clean shutdown, then a start.
    pub fn restart(&self) {
        self.restart_with(&[]);
    }

    pub fn restart_with(&self, settings: &[(&str, &str)]) {
        run(script(&self.0.server, "start").arg(self.folder()).args(assignments(settings)));
        self.0.restarts.fetch_add(1, Ordering::SeqCst);
    }

    /// Restarts it with the SQL of other sources, and the library of another build.
    pub fn install(&self, sources: &Path, build: &Path) {
        run(script(&self.0.server, "start")
            .arg(self.folder())
            .env("FHIR_SOURCE_DIR", sources)
            .env("FHIR_BUILD_DIR", build));
        self.0.restarts.fetch_add(1, Ordering::SeqCst);
    }

    /// Ends the server without a checkpoint, starts it again, and returns when it has recovered.
    pub fn crash(&self) {
        self.crash_and(|| {});
    }

    /// `meanwhile` runs while there is no server.
    pub fn crash_and(&self, meanwhile: impl FnOnce()) {
        run(script(&self.0.server, "crash").arg(self.folder()));
        meanwhile();
        self.restart();
    }

    /// Sends SIGKILL to one of this cluster's processes, and returns when the server has recovered.
    pub fn kill(&self, process: i32) {
        let mut client = self.connect("postgres", "postgres");
        let known = client.query("SELECT FROM pg_stat_activity WHERE pid = $1", &[&process]);
        assert_eq!(known.checked("looking for the process").len(), 1, "{process} is not of this cluster");
        self.through_recovery(|| {
            _ = run(Command::new("sh").args(["-c", "kill -KILL $0", &process.to_string()]))
        });
    }

    /// `fault` must end a process so that the server starts afresh. Returns when it has.
    pub fn through_recovery(&self, fault: impl FnOnce()) {
        let starts = || self.log().matches("ready to accept connections").count();
        let before = starts();
        fault();
        eventually("the server has recovered", || starts() > before);
        self.0.restarts.fetch_add(1, Ordering::SeqCst);
    }

    /// A hot standby that streams from this cluster. Of this one's settings it has none.
    pub fn standby(&self, settings: &[(&str, &str)]) -> Cluster {
        let standby = Cluster::start(settings);
        let data = standby.folder().join("data");
        run(script(&self.0.server, "stop").arg(standby.folder()));
        fs::remove_dir_all(&data).expect("emptying the standby");
        run(Command::new(postgres_program("pg_basebackup"))
            .env_clear()
            .args(["--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--username=postgres"])
            .args(["--port", &self.port().to_string(), "--host"])
            .arg(self.socket_folder())
            .arg("--pgdata")
            .arg(&data));
        run(Command::new("chown").args(["-R", "--reference"]).arg(standby.socket_folder()).arg(&data));
        standby.restart();
        standby
    }

    /// Stops this cluster, and returns the one that `pg_upgrade` makes of it. Both have `settings` meanwhile.
    pub fn pg_upgrade(&self, settings: &[(&str, &str)]) -> Cluster {
        let new = Cluster::start(&[&[("fsync", "off")], settings].concat());
        let data = [self, &new].map(|cluster| {
            run(script(&cluster.0.server, "stop").arg(cluster.folder()));
            cluster.folder().join("data")
        });
        let owner = data[1].metadata().expect("the new cluster's folder");
        let as_server = |program: PathBuf| {
            let mut command = Command::new(program);
            command.env_clear().current_dir(new.folder().join("scratch")).uid(owner.uid()).gid(owner.gid());
            command
        };
        // From PostgreSQL 18 a new cluster has checksums, and both must agree.
        for (cluster, data) in [self, &new].into_iter().zip(&data) {
            let program = cluster.0.server.program("pg_checksums");
            as_server(program).arg("--disable").arg(data).output().expect("pg_checksums runs");
        }
        run(as_server(postgres_program("pg_upgrade"))
            .args(["--username=postgres", "--no-sync", "--old-bindir"])
            .arg(self.0.server.program(""))
            .args(assignments(settings).iter().map(|setting| format!("--old-options=-c {setting}")))
            .args([Path::new("--old-datadir"), &data[0], Path::new("--new-datadir"), &data[1]]));
        new.restart();
        new
    }

    pub fn folder(&self) -> &Path {
        &self.0.folder
    }

    pub fn socket_folder(&self) -> PathBuf {
        self.folder().join("socket")
    }

    pub fn port(&self) -> u16 {
        self.read("port").trim_end().parse().expect("a port number")
    }

    /// What `postgres` needs over TCP. The socket asks for no password.
    pub fn password(&self) -> String {
        self.read("pgpass").trim_end().rsplit(':').next().unwrap_or_default().into()
    }

    pub fn log(&self) -> String {
        self.read("server.log")
    }

    fn read(&self, name: &str) -> String {
        let bytes = fs::read(self.folder().join(name)).unwrap_or_else(|error| panic!("{name}: {error}"));
        String::from_utf8_lossy(&bytes).into_owned()
    }

    pub(crate) fn restarts(&self) -> u64 {
        self.0.restarts.load(Ordering::SeqCst)
    }

    pub(crate) fn config(&self, database: &str, role: &str) -> Config {
        let mut config = Config::new();
        config.host_path(self.socket_folder()).port(self.port()).dbname(database).user(role);
        config
    }

    #[track_caller]
    pub(crate) fn connect(&self, database: &str, role: &str) -> Client {
        self.config(database, role).connect(NoTls).checked(&format!("connecting to {database} as {role}"))
    }
}

fn script(server: &Server, action: &str) -> Command {
    let mut command = Command::new(project_root().join("scripts/cluster"));
    // A panic in the server then says where it came from.
    command.arg(action).envs(server.variables()).env("RUST_BACKTRACE", "1");
    command
}

fn assignments(settings: &[(&str, &str)]) -> Vec<String> {
    settings.iter().map(|(name, value)| format!("{name}={value}")).collect()
}
