//! What the other tests take for granted: clusters are private, run this build, and go away.

use std::io::{BufRead, BufReader, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fs, io, thread};

use fhir_tests::{Cluster, Database, project_root, run, server_error};
use postgres::{Client, NoTls};

#[test]
fn the_staged_extension_has_the_version_of_the_workspace() {
    let db = Database::empty();
    db.execute("CREATE EXTENSION fhir_ext");
    let version: String = db.value("SELECT extversion FROM pg_extension WHERE extname = 'fhir_ext'");
    assert_eq!(version, env!("CARGO_PKG_VERSION"));
    assert_eq!(db.value::<String>("SHOW server_encoding"), "UTF8");
}

#[test]
fn a_cluster_is_closed_to_other_users() {
    let db = Database::empty();
    let socket_folder = db.cluster().socket_folder().metadata().unwrap();
    assert_eq!(socket_folder.permissions().mode() & 0o077, 0);
    assert_eq!(db.value::<String>("SHOW listen_addresses"), "127.0.0.1");

    Client::connect(&db.tcp_dsn(), NoTls).unwrap();
    let guess = db.tcp_dsn().replace(&db.cluster().password(), "guess");
    assert_eq!(server_error(&Client::connect(&guess, NoTls).err().unwrap()).0, "28P01");
}

#[test]
fn programs_roles_and_scratch_files_reach_the_database() {
    let db = Database::empty();
    let name = run(db.program("psql").args(["-Atc", "SELECT current_database()"]));
    assert_eq!(name.trim_end(), db.name());

    let role = db.role("reader");
    let row = db.connect_as(&role).query_one("SELECT current_user::text", &[]).unwrap();
    assert_eq!(row.get::<_, String>(0), role);

    let path = db.scratch_file("a folder/note.txt", "hello");
    assert_eq!(db.value_with::<String>("SELECT pg_read_file($1)", &[&path.to_str()]), "hello");
}

#[test]
fn a_cluster_keeps_settings_and_commits_through_a_crash_and_goes_when_dropped() {
    let cluster = Cluster::start(&[("cluster_name", r"it's a\b")]);
    let db = cluster.empty_database();
    db.execute("CREATE TABLE logged AS SELECT 1; CREATE UNLOGGED TABLE unlogged AS SELECT 1");
    let counts = "SELECT ARRAY[(SELECT count(*) FROM logged), (SELECT count(*) FROM unlogged)]";

    cluster.restart();
    assert_eq!(db.value::<Vec<i64>>(counts), [1, 1]);
    cluster.crash();
    assert_eq!(db.value::<Vec<i64>>(counts), [1, 0], "only crash recovery empties an unlogged table");
    assert_eq!(db.value::<String>("SHOW cluster_name"), r"it's a\b");

    let folder = cluster.folder().to_owned();
    drop((db, cluster));
    assert!(!folder.exists());
}

#[test]
fn a_cluster_ends_when_its_test_is_killed() {
    // The test runs a second copy of itself as the victim.
    if env::var_os("FHIR_TEST_VICTIM").is_some() {
        let cluster = Cluster::start(&[]);
        println!("\ncluster in {}", cluster.folder().display());
        io::stdin().read_to_end(&mut Vec::new()).unwrap();
        return;
    }
    let mut victim = Command::new(env::current_exe().unwrap())
        .args(["--exact", "product::harness::a_cluster_ends_when_its_test_is_killed", "--nocapture"])
        .env("FHIR_TEST_VICTIM", "1")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(victim.stdout.take().unwrap()).lines().map(Result::unwrap);
    let folder = lines.find_map(|line| line.strip_prefix("cluster in ").map(PathBuf::from)).unwrap();
    let pid_file = fs::read_to_string(folder.join("data/postmaster.pid")).unwrap();
    // An ended process has no command line, even before it is reaped.
    let command_line = Path::new("/proc").join(pid_file.lines().next().unwrap()).join("cmdline");
    let is_running = || fs::read(&command_line).is_ok_and(|line| !line.is_empty());
    assert!(is_running());

    victim.kill().unwrap();
    victim.wait().unwrap();
    for _ in 0..600 {
        if !folder.exists() && !is_running() {
            return;
        }
        thread::sleep(Duration::from_millis(100));
    }
    panic!("the cluster in {} outlived its test", folder.display());
}

#[test]
fn the_cluster_script_leaves_a_folder_of_other_files_alone() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("precious");
    fs::write(&file, "").unwrap();
    for action in ["start", "remove"] {
        let mut script = Command::new(project_root().join("scripts/cluster"));
        assert!(!script.arg(action).arg(folder.path()).output().unwrap().status.success());
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
