//! How `fhir-ext` connects, beside `psql`. TLS is in `tls.rs`.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Output, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use fhir_tests::{Cluster, Database, Shim, eventually, run};

use crate::cli::import::assert_ends;

/// One connection string and one environment, for `psql` and for `fhir-ext`.
pub struct Attempt<'a> {
    db: &'a Database,
    psql: Command,
    ours: Command,
    psql_knows_it: bool,
}

impl<'a> Attempt<'a> {
    /// The database's scratch folder is the home folder and the current one.
    pub fn new(db: &'a Database, dsn: &str) -> Self {
        let (mut psql, mut ours) = (db.program("psql"), db.cli());
        psql.args(["--no-password", "--command", "", "--dbname", dsn]).current_dir(db.scratch());
        ours.args(["import", "--jobs", "2", "--dsn", dsn, "-"]).current_dir(db.scratch());
        Self { db, psql, ours, psql_knows_it: true }.with("HOME", db.scratch())
    }

    pub fn with(mut self, variable: &str, value: impl AsRef<OsStr>) -> Self {
        self.psql.env(variable, &value);
        self.ours.env(variable, &value);
        self
    }

    pub fn without(mut self, variable: &str) -> Self {
        self.psql.env_remove(variable);
        self.ours.env_remove(variable);
        self
    }

    /// Before this major version `psql` lacks the option, and only `fhir-ext` is run.
    pub fn since(self, major: i32) -> Self {
        let found: i32 = self.db.value("SELECT current_setting('server_version_num')::int / 10000");
        Self { psql_knows_it: found >= major, ..self }
    }

    #[track_caller]
    pub fn both_connect(self) {
        self.both_end(None);
    }

    /// `words` are in the error of `fhir-ext`.
    #[track_caller]
    pub fn both_fail(self, words: &str) {
        self.both_end(Some(words));
    }

    #[track_caller]
    pub fn both_end(mut self, error: Option<&str>) {
        if self.psql_knows_it {
            let psql = output_in_time(&mut self.psql);
            assert_eq!(psql.status.success(), error.is_none(), "{:?}\n{psql:?}", self.psql);
        }
        assert_ends(output_in_time(&mut self.ours), error.is_some().into(), error.as_slice());
    }

    /// For what `fhir-ext` refuses, whatever `psql` does.
    #[track_caller]
    pub fn only_ours_fails(mut self, words: &str) {
        assert_ends(output_in_time(&mut self.ours), 1, &[words]);
    }
}

/// Kills a program that hangs, so that its test fails and does not hang too. The output must fit in a pipe.
pub fn output_in_time(command: &mut Command) -> Output {
    let mut child =
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let deadline = Instant::now() + Duration::from_secs(60);
    while child.try_wait().unwrap().is_none() {
        if Instant::now() > deadline {
            child.kill().unwrap();
        }
        thread::sleep(Duration::from_millis(5));
    }
    child.wait_with_output().unwrap()
}

#[track_caller]
pub fn assert_every_command_fails(db: &Database, dsn: &str, words: &str) {
    for arguments in
        [&["import", "-"][..], &["export", "out"], &["reindex"], &["serve", "--listen", "127.0.0.1:0"]]
    {
        let mut command = db.cli();
        command.args(arguments).args(["--dsn", dsn]).env("HOME", db.scratch()).current_dir(db.scratch());
        assert_ends(output_in_time(&mut command), 1, &[words]);
    }
}

/// Ends the sessions that `fhir-ext` has in this database.
pub fn close_sessions(db: &Database) {
    db.execute(
        "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity
         WHERE datname = current_database() AND application_name = 'fhir-ext'",
    );
}

fn connect(db: &Database, dsn: &str, variables: &[(&str, &str)]) -> Output {
    let mut command = db.cli();
    command.env("HOME", db.scratch()).envs(variables.iter().copied());
    command.args(["import", "--dsn", dsn, "-"]).output().unwrap()
}

#[test]
fn a_password_comes_from_the_uri_the_environment_or_the_password_file() {
    let db = Database::new();
    let (port, password) = (db.cluster().port(), db.cluster().password());
    assert_ends(
        connect(&db, &format!("postgresql://postgres:{password}@127.0.0.1:{port}/{}", db.name()), &[]),
        0,
        &[],
    );
    assert_ends(connect(&db, "host=127.0.0.1", &[("PGPASSWORD", &password)]), 0, &[]);
    assert_ends(
        connect(&db, "host=127.0.0.1 password=wrong", &[("PGPASSWORD", &password)]),
        1,
        &["authentication failed"],
    );
    assert_ends(connect(&db, "host=127.0.0.1", &[]), 1, &["PGPASSWORD"]);

    let file = db.scratch_file(".pgpass", format!("127.0.0.1:{port}:*:postgres:{password}\n"));
    assert_ends(connect(&db, "host=127.0.0.1", &[]), 1, &["chmod 600"]);
    fs::set_permissions(file, Permissions::from_mode(0o600)).unwrap();
    assert_ends(connect(&db, "host=127.0.0.1", &[]), 0, &[]);
}

#[test]
fn hosts_are_tried_in_turn() {
    let db = Database::new();
    let (empty, socket) = (db.scratch().display().to_string(), db.cluster().socket_folder());
    assert_ends(connect(&db, &format!("host='{empty},{}'", socket.display()), &[]), 0, &[]);
    assert_ends(connect(&db, &format!("host='{empty}'"), &[]), 1, &["could not connect", &empty]);
}

#[test]
fn a_host_that_refuses_the_login_ends_the_search() {
    let db = Database::new();
    let socket = db.cluster().socket_folder();
    let dsn = format!("host='127.0.0.1,{}' password=wrong", socket.display());
    Attempt::new(&db, &dsn).both_fail("authentication failed");
    Attempt::new(&db, &format!("host='a.test,{}' hostaddr=127.0.0.1", socket.display()))
        .both_fail("do not match");
}

#[test]
fn connect_timeout_limits_each_host_that_says_nothing() {
    let db = Database::new();
    // The kernel completes a connection to a listener, whether or not the listener ever reads it.
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let silent_port = silent.local_addr().unwrap().port();
    let (port, password) = (db.cluster().port(), db.cluster().password());
    let dsn = format!("host=127.0.0.1,127.0.0.1 port={silent_port},{port} password={password}");
    Attempt::new(&db, &dsn).with("PGCONNECT_TIMEOUT", "4").both_connect();
    let dsn = format!("host=127.0.0.1 port={silent_port} sslmode=disable connect_timeout=1");
    assert_every_command_fails(&db, &dsn, "connect_timeout");
}

#[test]
fn target_session_attrs_picks_the_host_that_psql_picks() {
    // Neither store exists, so an error says which server was asked.
    let primary = Cluster::start(&[("fsync", "off"), ("fhir.store", "on_primary")]);
    let db = primary.database();
    let standby = primary.standby(&[("fsync", "off"), ("fhir.store", "on_standby")]);
    let check = |attributes: &str, hosts: &[&Cluster], more: &str, picked: Option<&str>| {
        let folders = Vec::from_iter(hosts.iter().map(|host| host.socket_folder().display().to_string()));
        let ports = Vec::from_iter(hosts.iter().map(|host| host.port().to_string()));
        let dsn = format!(
            "host='{}' port={} target_session_attrs={attributes} {more}",
            folders.join(","),
            ports.join(",")
        );
        let psql = db.program("psql").args(["-Atc", "SHOW fhir.store", &dsn]).output().unwrap();
        assert_eq!(str::from_utf8(&psql.stdout).unwrap().trim(), picked.unwrap_or_default(), "{dsn}");
        let ours = db.cli().args(["export", "--dsn", &dsn]).arg(db.scratch().join("out")).output().unwrap();
        assert_ends(ours, 1, &[picked.unwrap_or("target_session_attrs does not allow")]);
    };
    let (on_primary, on_standby) = (Some("on_primary"), Some("on_standby"));
    check("any", &[&standby, &primary], "", on_standby);
    for attributes in ["primary", "read-write"] {
        check(attributes, &[&standby, &primary], "", on_primary);
        check(attributes, &[&standby], "", None);
    }
    for attributes in ["standby", "read-only", "prefer-standby"] {
        check(attributes, &[&primary, &standby], "", on_standby);
        check(attributes, &[&primary], "", on_primary.filter(|_| attributes == "prefer-standby"));
    }
    let read_only = "options=-cdefault_transaction_read_only=on";
    check("primary", &[&primary], read_only, on_primary);
    check("read-only", &[&primary], read_only, on_primary);
    check("read-write", &[&primary], read_only, None);
}

#[test]
fn the_shim_checks_the_session_again_when_it_reconnects() {
    let db = Database::new();
    let shim = Shim::start(&db, &["--dsn", "target_session_attrs=read-write"]);
    assert_eq!(shim.get("healthz").status, 200);
    db.execute(&format!("ALTER DATABASE {} SET default_transaction_read_only = on", db.name()));
    close_sessions(&db);
    eventually("the shim refuses the session", || {
        shim.get("healthz").status == 503 && shim.log().contains("target_session_attrs")
    });
}

#[test]
fn require_auth_is_obeyed() {
    let db = Database::new();
    let (scram, trust) = (db.tcp_dsn(), db.dsn());
    for (dsn, methods, error) in [
        (&scram, "scram-sha-256", None),
        (&scram, "!password,!md5,!none", None),
        (&scram, "md5,none", Some("\"scram-sha-256\"")),
        (&scram, "!scram-sha-256", Some("\"scram-sha-256\"")),
        (&trust, "none", None),
        (&trust, "!password", None),
        (&trust, "scram-sha-256", Some("\"none\"")),
        (&trust, "none,!md5", Some("cannot mix")),
        (&trust, "none,scram", Some("no method")),
    ] {
        Attempt::new(&db, dsn).with("PGREQUIREAUTH", methods).since(16).both_end(error);
    }
}

#[test]
fn a_server_that_asks_for_a_forbidden_method_gets_no_password() {
    let db = Database::new();
    for (methods, gets_password) in [("password", true), ("scram-sha-256", false)] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let server = thread::spawn(move || {
            let (mut client, mut bytes) = (listener.accept().unwrap().0, [0; 1000]);
            assert!(client.read(&mut bytes).unwrap() > 0);
            client.write_all(b"R\0\0\0\x08\0\0\0\x03").unwrap();
            let count = client.read(&mut bytes).unwrap_or_default();
            String::from_utf8_lossy(&bytes[..count]).contains("sesame")
        });
        let dsn =
            format!("host=127.0.0.1 port={port} sslmode=disable password=sesame require_auth={methods}");
        assert_ends(connect(&db, &dsn, &[]), 1, &["could not connect"]);
        assert_eq!(server.join().unwrap(), gets_password, "{methods}");
    }
}

#[test]
fn requirepeer_names_the_account_of_the_server() {
    let db = Database::new();
    let account = run(Command::new("stat").args(["--format", "%U"]).arg(db.cluster().socket_folder()));
    Attempt::new(&db, &db.dsn()).with("PGREQUIREPEER", account.trim()).both_connect();
    Attempt::new(&db, &db.dsn()).with("PGREQUIREPEER", "someone-else").both_fail("requirepeer");
}

#[test]
fn a_service_file_is_read_whole_or_refused() {
    let db = Database::new();
    let service = |text: &[u8]| {
        db.scratch_file(".pg_service.conf", text);
        Attempt::new(&db, &format!("{} service=clinic", db.tcp_dsn())).with("PGSYSCONFDIR", db.scratch())
    };
    db.scratch_file("pg_service.conf", "[clinic]\nsslmode=disable\n");
    service(b"[other]\nsslmode=require\n").both_connect();
    service(b"[clinic] # in use\nsslmode=require\n").both_fail("does not support TLS");
    service(b"# in Latin-1: \xe9\n[clinic]\nsslmode=require\n").both_fail("does not support TLS");
    service(b"[clinic]\nsslmode require\n").both_fail("line 2");
    service(b"[clinic]\nservice=other\n[other]\nsslmode=require\n").both_fail("line 2");
    service(b"").with("PGSERVICEFILE", "absent").both_fail("absent");
}

#[test]
fn an_option_is_obeyed_or_refused() {
    let db = Database::new();
    let tcp = |more: &str| Attempt::new(&db, &format!("{} {more}", db.tcp_dsn()));
    tcp("keepalives_count=3 tcp_user_timeout=60000 sslcompression=0 krbsrvname=postgres").both_connect();
    tcp("load_balance_hosts=random").since(16).both_connect();
    tcp("").with("PGGSSENCMODE", "require").both_fail("GSSAPI");
    tcp("").with("PGGSSENCMODE", "required").both_fail("gssencmode");
    tcp("").with("PGCHANNELBINDING", "").both_fail("channel_binding");
    tcp("").with("PGTARGETSESSIONATTRS", "").both_fail("target_session_attrs");
    tcp("connect_timeout=soon").both_fail("connect_timeout");
    tcp("ssl_mode=require").both_fail("ssl_mode");
    tcp("").with("PGMINPROTOCOLVERSION", "3.2").only_ours_fails("min_protocol_version");
}
