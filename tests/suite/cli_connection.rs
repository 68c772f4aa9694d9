//! How `fhir-ext` connects.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::PathBuf;
use std::process::{Command, Output};

use fhir_tests::{Cluster, Database, run};

use crate::cli_import::assert_ends;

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
fn tls_that_is_required_is_never_dropped() {
    let db = Database::new();
    assert_ends(connect(&db, &db.tcp_dsn(), &[("PGSSLMODE", "require")]), 1, &["does not support TLS"]);
    assert_ends(connect(&db, &db.tcp_dsn(), &[("PGSSLMODE", "requier")]), 1, &["requier"]);
    assert_ends(connect(&db, &db.dsn(), &[("PGSSLMODE", "verify-full")]), 0, &[]);
}

/// A self-signed certificate and its key, which the server may read.
pub fn certificate(db: &Database, name: &str) -> [String; 2] {
    let [certificate, key]: [PathBuf; 2] =
        ["crt", "key"].map(|kind| db.scratch().join(format!("{name}.{kind}")));
    run(Command::new("openssl")
        .args("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj".split(' '))
        .args([format!("/CN={name}"), "-addext".into(), format!("subjectAltName=DNS:{name}")])
        .args(["-out".as_ref(), certificate.as_os_str(), "-keyout".as_ref(), key.as_os_str()]));
    [certificate, key].map(|path| {
        chown(&path, Some(db.scratch().metadata().unwrap().uid()), None).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
        path.display().to_string()
    })
}

#[test]
fn every_sslmode_agrees_with_psql() {
    let cluster = Cluster::start(&[("fsync", "off")]);
    let db = cluster.database();
    let ([server, server_key], [client, client_key]) =
        (certificate(&db, "db.test"), certificate(&db, "postgres"));
    let rules = format!("local all all trust\nhostssl {} all 127.0.0.1/32 cert\n", db.name());
    fs::write(cluster.folder().join("data/pg_hba.conf"), rules).unwrap();
    cluster.restart_with(&[
        ("ssl", "on"),
        ("ssl_cert_file", &server),
        ("ssl_key_file", &server_key),
        ("ssl_ca_file", &client),
    ]);

    let (right, wrong) = (format!("sslrootcert='{server}'"), format!("sslrootcert='{client}'"));
    let cases = [
        ("disable", "db.test", "", false),
        ("allow", "other.test", "", true),
        ("prefer", "other.test", "", true),
        ("require", "other.test", "", true),
        ("require", "db.test", &wrong, false),
        ("require", "db.test", "sslcert=absent", false),
        ("verify-ca", "db.test", "", false),
        ("verify-ca", "db.test", &wrong, false),
        ("verify-ca", "other.test", &right, true),
        ("verify-full", "other.test", &right, false),
        ("verify-full", "db.test", &right, true),
    ];
    for (mode, host, more, works) in cases {
        let dsn = format!(
            "hostaddr=127.0.0.1 host={host} sslmode={mode} sslcert='{client}' sslkey='{client_key}' {more}"
        );
        let psql = db.program("psql").env("HOME", db.scratch()).args(["-c", "", &dsn]).output().unwrap();
        let ours = connect(&db, &dsn, &[]);
        assert_eq!([psql.status.success(), ours.status.success()], [works; 2], "{dsn}\n{psql:?}\n{ours:?}");
    }
}
