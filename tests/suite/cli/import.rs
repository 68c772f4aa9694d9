//! `fhir-ext import`.

use std::io::Write;
use std::process::{Child, Command, Output, Stdio};

use fhir_tests::{Database, run};
use serde_json::{Value, json};

use crate::import::*;

fn command(db: &Database, arguments: &[&str]) -> Command {
    let mut command = db.cli();
    command.current_dir(db.scratch()).arg("import").args(arguments);
    command
}

fn report(db: &Database, arguments: &[&str]) -> Value {
    run(command(db, arguments).arg("--json")).parse().unwrap()
}

fn start(db: &Database, arguments: &[&str]) -> Child {
    command(db, arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap()
}

#[track_caller]
pub fn assert_ends(output: Output, code: i32, parts: &[&str]) {
    let said = String::from_utf8([output.stderr, output.stdout].concat()).unwrap();
    assert!(
        output.status.code() == Some(code) && parts.iter().all(|part| said.contains(part)),
        "{}\n{said}",
        output.status
    );
    assert!(!said.contains(['\x1b', '\r']), "a progress bar without a terminal: {said:?}");
}

fn interrupt(child: &Child) {
    run(Command::new("sh").args(["-c", "kill -INT $0", &child.id().to_string()]));
}

#[test]
fn a_folder_is_resolved_in_its_first_version_whatever_its_order() {
    let db = Database::new();
    write_linked_export(&db);
    let parts = ["Imported 4 resources", "4 created", "note: export/log.ndjson: passed over"];
    assert_ends(command(&db, &["export", "--jobs", "3"]).output().unwrap(), 0, &parts);
    assert_eq!(counts(&report(&db, &["export"])), [0, 0, 4, 0]);
    assert_export_is_linked(&db);
}

#[test]
fn the_last_repeat_wins_across_connections_and_deferral() {
    let db = Database::new();
    let mut rng = fastrand::Rng::with_seed(1);
    let version = |n: usize| {
        let reference = if rng.u8(..20) == 0 { "Patient?identifier=p" } else { "Patient/p" };
        let mut encounter = encounter(n % 3000, reference);
        encounter["length"] = json!({"value": n / 3000 + 1});
        encounter
    };
    db.scratch_file("a.ndjson", ndjson((0..12_000).map(version).chain([patient("p")])));
    assert_eq!(counts(&report(&db, &["a.ndjson", "--jobs", "3"])), [3001, 9000, 0, 0]);
    assert_eq!(db.value::<i64>("SELECT fhir_count('Encounter?length=4&subject=Patient/p')"), 3000);
}

#[test]
fn standard_input_goes_to_the_named_store() {
    let db = Database::new();
    db.execute("SELECT fhir_create_store('other')");
    let mut child = start(&db, &["--store", "other", "-"]);
    let text = ndjson([encounter(1, "urn:uuid:p"), encounter(2, "Patient?identifier=nobody"), patient("p")]);
    child.stdin.take().unwrap().write_all(&gzip(&text)).unwrap();
    let parts = ["3 created", "1 unresolved", "Patient?identifier=nobody: no match (standard input, line 2)"];
    assert_ends(child.wait_with_output().unwrap(), 0, &parts);
    assert_eq!((stored(&db), db.value::<i64>("SELECT count(*) FROM other.resource")), (0, 3));
}

#[test]
fn an_error_keeps_what_is_committed_and_the_import_can_be_run_again() {
    for (bad, cause, kept) in
        [("{broken".to_owned(), "22P02", 2500), (bad_date("z").to_string(), "birthDate", 2000)]
    {
        let db = Database::new();
        let write = |line: &str| db.scratch_file("a.ndjson", ndjson((0..2500).map(patient)) + line);
        write(&bad);
        let committed = format!("Committed: 2,{:03} resources", kept - 2000);
        let parts = ["error: a.ndjson, line 2501", cause, &committed];
        assert_ends(command(&db, &["a.ndjson", "-j1"]).output().unwrap(), 1, &parts);
        assert_eq!(stored(&db) as u64, kept);
        write(&patient("z").to_string());
        assert_eq!(counts(&report(&db, &["a.ndjson"])), [2501 - kept, 0, kept, 0]);
    }
}

#[test]
fn every_skipped_resource_is_listed() {
    let db = Database::new();
    let bad = (0..150).map(|n| bad_date(&format!("bad{n}")));
    db.scratch_file("a.ndjson", format!("{}\n{{\n{}{}", patient("a"), ndjson(bad), patient("b")));
    let output = command(&db, &["a.ndjson", "--skip-invalid", "-j1"]).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr).matches("skipped: a.ndjson, line ").count(), 151);
    assert_ends(output, 0, &["2 created", "151 skipped"]);
    assert_eq!(db.search("Patient"), ["Patient/a", "Patient/b"]);
}

#[test]
fn what_is_missing_is_named_before_anything_is_read() {
    let (db, bare) = (Database::new(), Database::empty());
    let (reader, writer) = (db.role("reader"), db.role("writer"));
    db.execute(&format!("SELECT fhir_grant('{reader}', 'read'), fhir_grant('{writer}', 'write')"));
    write_linked_export(&db);
    let cases: [(&[&str], &str); 4] = [
        (&["absent.json"], "absent.json"),
        (&["--store", "no'where"], "no'where"),
        (&["--dsn", &bare.dsn()], "CREATE EXTENSION"),
        (&["--dsn", &db.dsn_as(&reader)], "42501"),
    ];
    for (arguments, part) in cases {
        assert_ends(command(&db, &["export"]).args(arguments).output().unwrap(), 1, &[part]);
    }
    assert_eq!(counts(&report(&db, &["export", "--dsn", &db.dsn_as(&writer)])), [4, 0, 0, 0]);
}

/// Starts an import whose second batch waits for a lock, which lasts as long as the client.
fn blocked_import(db: &Database) -> (Child, postgres::Client) {
    let mut holder = db.connect();
    holder.batch_execute(&format!("BEGIN; SELECT fhir_put('{}')", patient(2100))).unwrap();
    db.scratch_file("a.ndjson", ndjson((0..9000).map(patient)));
    let child = start(db, &["a.ndjson", "-j1"]);
    wait_for_lock_waits(db, 1);
    (child, holder)
}

#[test]
fn ctrl_c_cancels_the_batch_under_way() {
    let db = Database::new();
    let (child, _holder) = blocked_import(&db);
    interrupt(&child);
    assert_ends(child.wait_with_output().unwrap(), 130, &["Interrupted", "Committed: 2,000 resources"]);
    assert_eq!(stored(&db), 2000);
}

#[test]
fn ctrl_c_ends_a_wait_for_input() {
    let db = Database::new();
    let mut child = start(&db, &["-", "-j1"]);
    let mut input = child.stdin.take().unwrap();
    input.write_all(ndjson((0..2001).map(patient)).as_bytes()).unwrap();
    wait_until(&db, "count(*) = 2000 FROM fhir.resource");
    interrupt(&child);
    assert_ends(child.wait_with_output().unwrap(), 130, &["Committed: 2,000 resources"]);
}

#[test]
fn a_dead_connection_ends_the_import() {
    let db = Database::new();
    let (child, _holder) = blocked_import(&db);
    db.execute(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
                WHERE datname = current_database() AND application_name = 'fhir-ext'",
    );
    assert_ends(child.wait_with_output().unwrap(), 1, &["connection", "Committed: 2,000 resources"]);
}

#[test]
fn manual() {
    Database::new().check_page("docs/import.md");
}
