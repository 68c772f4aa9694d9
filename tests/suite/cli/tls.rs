//! How `fhir-ext` uses TLS, beside `psql`.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::PathBuf;
use std::process::Command;

use fhir_tests::{Cluster, Database, Shim, eventually, run};

use crate::cli::connection::{Attempt, assert_every_command_fails, close_sessions};
use crate::import::patient;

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

/// Runs a script in the database's scratch folder, which is also the home folder of an [`Attempt`].
fn shell(db: &Database, script: &str) {
    run(Command::new("sh").args(["-ec", script]).current_dir(db.scratch()));
}

/// A server that takes TCP connections only with TLS, and authenticates them by `method`. In its scratch folder:
/// `ca.crt` has signed its certificate for `db.test`, which `revoked.crl` revokes and `empty.crl` does not, and
/// `postgres.crt` with `postgres.key` is a client certificate that it accepts.
fn tls_server(method: &str, settings: &[(&str, &str)]) -> Database {
    let cluster = Cluster::start(&[("fsync", "off")]);
    let db = cluster.database();
    let [_, [server, key], [client, _]] = ["ca", "db.test", "postgres"].map(|name| certificate(&db, name));
    shell(
        &db,
        r"openssl req -new -key db.test.key -subj /CN=db.test |
            openssl x509 -req -CA ca.crt -CAkey ca.key -set_serial 2 -days 2 -out db.test.crt
        printf '[ca]\ndefault_ca=own\n[own]\ndatabase=index\ndefault_md=sha256\ndefault_crl_days=2\n' >ca.conf
        : >index
        ca() { openssl ca -config ca.conf -cert ca.crt -keyfile ca.key $1; }
        ca '-gencrl -out empty.crl'; ca '-revoke db.test.crt'; ca '-gencrl -out revoked.crl'
        mkdir .postgresql",
    );
    let rules = format!("local all all trust\nhostssl {} all 127.0.0.1/32 {method}\n", db.name());
    fs::write(cluster.folder().join("data/pg_hba.conf"), rules).unwrap();
    let tls = [("ssl", "on"), ("ssl_cert_file", &server), ("ssl_key_file", &key), ("ssl_ca_file", &client)];
    cluster.restart_with(&[&tls, settings].concat());
    db
}

fn attempt<'a>(db: &'a Database, more: &str) -> Attempt<'a> {
    Attempt::new(db, &format!("hostaddr=127.0.0.1 host=db.test {more}"))
}

#[test]
fn tls_that_is_required_is_never_dropped() {
    let db = Database::new();
    let tcp = |more: &str| Attempt::new(&db, &format!("{} {more}", db.tcp_dsn()));
    tcp("").with("PGSSLMODE", "require").both_fail("does not support TLS");
    tcp("").with("PGREQUIRESSL", "1").both_fail("does not support TLS");
    tcp("requiressl=1").with("PGSSLMODE", "disable").both_fail("does not support TLS");
    tcp("").with("PGREQUIRESSL", "1").with("PGSSLMODE", "prefer").both_connect();
    tcp("").with("PGREQUIRESSL", "0").both_connect();
    tcp("").with("PGSSLMODE", "requier").both_fail("requier");
    tcp("").with("PGSSLMODE", "").both_fail("sslmode");
    tcp("").with("PGCHANNELBINDING", "require").both_fail("channel binding");
    tcp("").with("PGSSLNEGOTIATION", "direct").since(17).both_fail("needs sslmode=require");
    tcp("sslrootcert=system sslmode=disable").since(16).both_fail("needs sslmode=verify-full");
    Attempt::new(&db, &db.dsn()).with("PGSSLMODE", "verify-full").both_connect();
}

#[test]
fn every_sslmode_agrees_with_psql() {
    let db = tls_server("cert", &[]);
    for (mode, host, more, error) in [
        ("disable", "db.test", "", Some("no pg_hba.conf entry")),
        ("allow", "other.test", "", None),
        ("prefer", "other.test", "", None),
        ("prefer", "db.test", "sslrootcert=postgres.crt", Some("certificate is not accepted")),
        ("require", "other.test", "", None),
        ("require", "db.test", "sslrootcert=postgres.crt", Some("certificate is not accepted")),
        ("require", "db.test", "sslcert=absent", Some("requires a valid client certificate")),
        ("verify-ca", "db.test", "", Some("needs a root certificate")),
        ("verify-ca", "db.test", "sslrootcert=postgres.crt", Some("certificate is not accepted")),
        ("verify-ca", "other.test", "sslrootcert=ca.crt", None),
        ("verify-full", "other.test", "sslrootcert=ca.crt", Some("mismatch")),
        ("verify-full", "127.0.0.1", "sslrootcert=ca.crt", Some("mismatch")),
        ("verify-full", "db.test", "sslrootcert=ca.crt", None),
    ] {
        let more = format!("host={host} sslmode={mode} sslcert=postgres.crt sslkey=postgres.key {more}");
        attempt(&db, &more).both_end(error);
    }

    let system = |more: &str| {
        attempt(&db, &format!("sslrootcert=system sslcert=postgres.crt sslkey=postgres.key {more}"))
    };
    system("").since(16).both_fail("certificate is not accepted");
    system("").with("SSL_CERT_FILE", "ca.crt").since(16).both_connect();
    system("host=other.test").with("SSL_CERT_FILE", "ca.crt").since(16).both_fail("mismatch");
}

#[test]
fn a_client_key_must_be_private() {
    let db = tls_server("cert", &[]);
    shell(
        &db,
        "cp postgres.crt .postgresql/postgresql.crt; install -m 600 postgres.key .postgresql/postgresql.key
        install -m 604 postgres.key open.key; install -m 660 postgres.key group.key
        openssl pkey -in postgres.key -aes128 -passout pass:sesame -out locked.key
        openssl pkey -in postgres.key -outform DER -out binary.key; chmod 600 locked.key binary.key",
    );
    let required = |more: &str| attempt(&db, &format!("sslmode=require {more}"));
    required("").both_connect();
    required("sslkey=open.key").both_fail("chmod 600");
    required("sslkey=group.key").both_fail("chmod 600");
    required("sslkey=ca.key").both_fail("is not the key of");
    required("sslkey=binary.key").both_connect();
    required("sslkey=locked.key sslpassword=sesame").both_connect();
    required("sslkey=locked.key sslpassword=wrong").both_fail("sslpassword");
    required("").with("PGSSLCERTMODE", "disable").since(16).both_fail("requires a valid client certificate");
    required("").with("PGSSLCERTMODE", "require").only_ours_fails("not supported");
}

#[test]
fn a_revoked_certificate_is_refused() {
    let db = tls_server("trust", &[]);
    shell(&db, "for list in empty revoked; do mkdir $list; cp $list.crl $list; openssl rehash $list; done");
    let required = |more: &str| attempt(&db, &format!("sslmode=require {more}"));
    required("sslcrl=revoked.crl").only_ours_fails("need a root certificate");

    shell(&db, "cp ca.crt .postgresql/root.crt");
    required("sslcrl=empty.crl").both_connect();
    required("sslcrldir=empty").both_connect();
    required("sslcrl=revoked.crl").both_fail("revoked");
    required("").with("PGSSLCRLDIR", "revoked").both_fail("revoked");
    required("sslcrldir=absent").both_fail("CRL");
    required("sslcrl=absent").only_ours_fails("revocation list");

    let dsn = "hostaddr=127.0.0.1 host=db.test sslmode=verify-full";
    let shim =
        Shim::of(db.cli().env("HOME", db.scratch()).args(["serve", "--listen", "127.0.0.1:0", "--dsn", dsn]));
    assert_eq!(shim.get("healthz").status, 200);
    shell(&db, "cp revoked.crl .postgresql/root.crl");
    required("").both_fail("revoked");
    required("sslcrl=empty.crl").both_connect();
    assert_every_command_fails(&db, dsn, "revoked");
    close_sessions(&db);
    eventually("the running shim reads the new list", || {
        shim.get("healthz").status == 503 && shim.log().contains("revoked")
    });
}

#[test]
fn the_home_folder_is_found_without_home() {
    // A stand-in for the user database, so that the test leaves the account's real home folder alone.
    const GETPWUID: &str = r#"
        #include <pwd.h>
        #include <stdlib.h>
        int getpwuid_r(uid_t id, struct passwd *entry, char *buffer, size_t size, struct passwd **found) {
            *entry = (struct passwd){"test", "", id, 0, "", getenv("ACCOUNT_HOME"), ""};
            *found = entry;
            return 0;
        }"#;
    let db = tls_server("trust", &[]);
    db.scratch_file("accounts.c", GETPWUID);
    shell(&db, "cc -shared -fPIC -o accounts.so accounts.c");
    for (root, error) in [("postgres.crt", Some("certificate is not accepted")), ("ca.crt", None)] {
        shell(&db, &format!("cp {root} .postgresql/root.crt"));
        let required = || {
            let attempt =
                attempt(&db, "sslmode=require").with("LD_PRELOAD", db.scratch().join("accounts.so"));
            attempt.with("ACCOUNT_HOME", db.scratch())
        };
        required().without("HOME").both_end(error);
        required().with("HOME", "").both_end(error);
    }
}

#[test]
fn protocol_versions_and_channel_binding_are_obeyed() {
    let db = tls_server("scram-sha-256", &[("ssl_max_protocol_version", "TLSv1.2")]);
    let password = db.cluster().password();
    let required = |more: &str| attempt(&db, &format!("sslmode=require password={password} {more}"));
    required("channel_binding=require").both_connect();
    required("require_auth=scram-sha-256").since(16).both_connect();
    required("require_auth=md5").since(16).both_fail("require_auth");
    required("ssl_max_protocol_version=TLSv1.2").both_connect();
    required("ssl_min_protocol_version=TLSv1.3").both_fail("handshake");
    required("ssl_min_protocol_version=tlsv1.3").both_fail("handshake");
    required("ssl_min_protocol_version=TLSv1_3").both_fail("TLSv1_3");
    required("").with("PGSSLMAXPROTOCOLVERSION", "TLSv1.1").both_fail("is below");
    let takes_direct_tls = db.value("SELECT current_setting('server_version_num')::int >= 170000");
    let error = if takes_direct_tls { None } else { Some("handshake") };
    required("").with("PGSSLNEGOTIATION", "direct").since(17).both_end(error);

    db.cluster().restart_with(&[("ssl_max_protocol_version", ""), ("ssl_min_protocol_version", "TLSv1.3")]);
    required("ssl_min_protocol_version=TLSv1.3 channel_binding=require").both_connect();
    required("").with("PGSSLMAXPROTOCOLVERSION", "TLSv1.2").both_fail("handshake");
}

#[test]
fn large_messages_and_cancellation_work_over_tls() {
    let db = tls_server("trust", &[]);
    let dsn = "host=127.0.0.1 sslmode=require";
    let serve = |timeout| {
        let arguments = ["serve", "--listen", "127.0.0.1:0", "--dsn", dsn, "--timeout", timeout];
        Shim::of(db.cli().env("HOME", db.scratch()).args(arguments))
    };
    let mut large = patient("large");
    large["photo"] = serde_json::json!([{"data": "QUJD".repeat(1_500_000)}]);
    let reply = serve("60").send("PUT", "Patient/large", &[], large.to_string());
    assert!(reply.status == 201 && reply.json()["photo"] == large["photo"], "{}", reply.status);

    let mut locker = db.connect();
    locker.batch_execute("BEGIN; LOCK fhir.resource IN SHARE MODE").unwrap();
    let reply = serve("2").send("PUT", "Patient/a", &[], patient("a").to_string());
    assert_eq!(reply.status, 504, "{}", reply.text());
}
