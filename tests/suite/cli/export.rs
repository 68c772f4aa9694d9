//! `fhir-ext export`.

use std::fs::{self, File};
use std::io::read_to_string;
use std::process::{Command, Stdio};

use fhir_tests::{Database, cli_path, project_root, run};
use flate2::read::GzDecoder;
use serde_json::{Value, json};

use crate::cli::import::assert_ends;
use crate::import::{encounter, patient, stored, wait_for_lock_waits};

fn command(db: &Database, folder: &str, arguments: &[&str]) -> Command {
    let mut command = db.cli();
    command.current_dir(db.scratch()).args(["export", folder]).args(arguments);
    command
}

fn manifest(db: &Database, folder: &str) -> Value {
    fs::read_to_string(db.scratch().join(folder).join("manifest.json")).unwrap().parse().unwrap()
}

/// Each resource as `id/version` and each deletion as `-Type/id`, sorted. The manifest must agree with the files.
fn contents(db: &Database, folder: &str) -> String {
    let path = db.scratch().join(folder);
    let deletions = fs::read_to_string(path.join("deleted.txt")).unwrap_or_default();
    let mut found = Vec::from_iter(deletions.lines().map(|line| format!("-{line}")));
    let outputs = manifest(db, folder)["output"].as_array().unwrap().clone();
    assert_eq!(path.read_dir().unwrap().count(), outputs.len() + 1 + usize::from(!found.is_empty()));
    for output in outputs {
        let name = output["url"].as_str().unwrap();
        let file = File::open(path.join(name)).unwrap();
        let text =
            if name.ends_with(".gz") { read_to_string(GzDecoder::new(file)) } else { read_to_string(file) }
                .unwrap();
        assert_eq!(output["count"], text.lines().count());
        for resource in text.lines().map(|line| line.parse::<Value>().unwrap()) {
            assert_eq!(resource["resourceType"], output["type"]);
            found.push(format!("{}/{}", resource["id"], resource["meta"]["versionId"]).replace('"', ""));
        }
    }
    found.sort();
    found.join(" ")
}

fn exported(db: &Database, arguments: &[&str]) -> String {
    let _ = fs::remove_dir_all(db.scratch().join("out"));
    run(&mut command(db, "out", arguments));
    contents(db, "out")
}

/// Its t is 3.
fn small_store() -> Database {
    let db = Database::new();
    for resource in [patient("a"), patient("b"), encounter("e", "Patient/a")] {
        db.put(&resource.to_string());
    }
    db
}

#[test]
fn importing_an_export_gives_the_same_current_resources() {
    let db = Database::new();
    run(db.cli().arg("import").arg(project_root().join("sample")));
    let urn = "urn:uuid:0b0f6c1e-5c58-4a0e-9d0c-3f1f6a3b7a11";
    let entries =
        json!([{"fullUrl": urn, "resource": patient("inner")}, {"resource": encounter("inner", urn)}]);
    for kind in ["transaction", "collection", "searchset", "document"] {
        db.put(&json!({"resourceType": "Bundle", "id": kind, "type": kind, "entry": entries}).to_string());
    }
    db.put(&patient(urn.trim_start_matches("urn:uuid:")).to_string());
    db.put_lines(
        r#"
        {"resourceType":"Observation","id":"odd","valueQuantity":{"value":1.500},"note":[{"text":"a\nb\u2028\\ \"é\" 😀"}]}
        {"resourceType":"Patient","id":"changed"}
        {"resourceType":"Patient","id":"changed","active":true}
        {"resourceType":"Patient","id":"gone"}
        {"resourceType":"SearchParameter","id":"note","url":"urn:note","status":"active","code":"note","base":["Observation"],"type":"string","expression":"Observation.note.text"}
        "#,
    );
    db.execute("SELECT fhir_delete('Patient/gone'), fhir_subscribe('Patient?active=true', 'c')");
    let current = "SELECT (resource #- '{meta,versionId}' #- '{meta,lastUpdated}')::text FROM fhir.resource ORDER BY resource_type, id";
    for (folder, arguments) in [("plain", &[][..]), ("packed", &["--gzip"])] {
        assert_ends(
            command(&db, folder, arguments).output().unwrap(),
            0,
            &[&format!("Exported {} resources", stored(&db))],
        );
        let copy = Database::new();
        run(copy.cli().arg("import").arg(db.scratch().join(folder)));
        let (copied, original) = (copy.column::<String>(current), db.column::<String>(current));
        assert_eq!(copied.len(), original.len());
        copied.iter().zip(&original).for_each(|(copied, original)| assert_eq!(copied, original));
    }
    assert_eq!(contents(&db, "plain"), contents(&db, "packed"));
    assert!(db.scratch().join("packed/Patient.ndjson.gz").is_file());
}

#[test]
fn types_queries_and_times_narrow_it() {
    let db = small_store();
    let since: String = db.value("SELECT to_json(clock_timestamp()) #>> '{}'");
    db.put_lines(
        r#"{"resourceType":"Patient","id":"a","active":false}
           {"resourceType":"Patient","id":"a","active":true}
           {"resourceType":"Patient","id":"c"}"#,
    );
    db.execute("SELECT fhir_delete('Patient/b')");
    for (arguments, expected) in [
        (&[][..], "a/3 c/1 e/1"),
        (&["--type", "Encounter,Device"], "e/1"),
        (&["--query", "Encounter?_include=Encounter:patient", "--query", "Patient?active=true"], "a/3 e/1"),
        (&["--query", "Encounter?_include=Encounter:patient", "--type", "Patient"], "a/3"),
        (&["--query", "Patient?name=nobody"], ""),
        (&["--since", &since], "-Patient/b a/3 c/1"),
        (&["--since", "2001-01-01T00:00:00Z"], "-Patient/b a/3 c/1 e/1"),
        (&["--after", "5", "--gzip"], "-Patient/b c/1"),
        (&["--after", "3", "--query", "Patient/a/*"], "a/3"),
        (&["--after", "3", "--as-of", "4"], "a/2"),
        (&["--after", "7"], ""),
        (&["--as-of", "3"], "a/1 b/1 e/1"),
    ] {
        assert_eq!(exported(&db, arguments), expected, "{arguments:?}");
    }
    let manifest = manifest(&db, "out");
    assert_eq!(manifest["extension"]["t"], 3);
    assert_eq!(
        exported(&db, &["--since", manifest["transactionTime"].as_str().unwrap()]),
        "-Patient/b a/3 c/1"
    );
}

/// Holds an export at its first Encounter, until the returned session ends.
fn held_export(db: &Database) -> (std::process::Child, postgres::Client) {
    let role = db.role("exporter");
    db.execute(&format!(
        "SELECT fhir_grant('{role}', 'read'); ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
         CREATE POLICY slow ON fhir.resource USING (id <> 'b' AND pg_advisory_xact_lock_shared(1) IS NOT NULL)"
    ));
    let mut lock = db.connect();
    lock.batch_execute("SELECT pg_advisory_lock(1)").unwrap();
    let mut command = command(db, "out", &["--dsn", &db.dsn_as(&role)]);
    let export = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    wait_for_lock_waits(db, 1);
    (export, lock)
}

#[test]
fn it_holds_one_t_and_only_what_the_role_may_read() {
    let db = small_store();
    let (export, lock) = held_export(&db);
    db.put(r#"{"resourceType":"Patient","id":"a","active":true}"#);
    db.put(&patient("late").to_string());
    db.execute("SELECT fhir_delete('Encounter/e')");
    drop(lock);
    assert_ends(export.wait_with_output().unwrap(), 0, &["2 resources at t 3"]);
    assert_eq!(contents(&db, "out"), "a/1 e/1");
}

#[test]
fn a_commit_past_an_undecided_one_is_left_for_the_next_export() {
    let db = small_store();
    let name = db.name();
    db.execute(&format!("BEGIN; SELECT fhir_put('{}'); PREPARE TRANSACTION '{name}'", patient("slow")));
    db.put(r#"{"resourceType":"Patient","id":"a","active":true}"#);
    let first = exported(&db, &[]);
    db.execute(&format!("COMMIT PREPARED '{name}'"));
    assert_eq!((first.as_str(), &manifest(&db, "out")["extension"]["t"]), ("a/1 b/1 e/1", &json!(3)));
    let instant = manifest(&db, "out")["transactionTime"].clone();
    assert_eq!(exported(&db, &["--since", instant.as_str().unwrap()]), "a/2 slow/1");
    assert_eq!(exported(&db, &["--after", "3"]), "a/2 slow/1");

    assert_eq!(exported(&db, &["--as-of", "0"]), "");
    let instant = manifest(&db, "out")["transactionTime"].clone();
    assert_eq!(exported(&db, &["--since", instant.as_str().unwrap()]), "a/2 b/1 e/1 slow/1");
}

#[test]
fn an_include_of_an_old_version_exports_the_current_one() {
    let db = small_store();
    db.put(&encounter("e", "Patient/a/_history/1").to_string());
    db.put(&encounter("f", "Patient/b/_history/1").to_string());
    db.put(r#"{"resourceType":"Patient","id":"a","active":true}"#);
    db.execute("SELECT fhir_delete('Patient/b')");
    let query = "Encounter?_include=Encounter:patient";
    assert_eq!(exported(&db, &["--query", query]), "a/2 e/2 f/1");
    assert_eq!(exported(&db, &["--query", query, "--query", "Patient"]), "a/2 e/2 f/1");
    assert_eq!(exported(&db, &["--query", query, "--after", "5"]), "a/2");
    assert_eq!(exported(&db, &["--query", query, "--as-of", "6"]), "a/2 b/1 e/2 f/1");
}

#[test]
fn a_search_that_warns_fails_the_export() {
    let db = small_store();
    db.execute(
        "INSERT INTO fhir.resource (resource) SELECT jsonb_build_object('resourceType', 'Location', 'id', 'l' || n,
            'partOf', jsonb_build_object('reference', 'Location/l' || n + 1)) FROM generate_series(1, 110) n",
    );
    db.put(
        r#"{"resourceType":"SearchParameter","id":"own","url":"urn:own","status":"active","code":"own","base":["Patient"],"type":"token","expression":"Patient.maritalStatus"}"#,
    );
    for (query, words) in [
        ("Patient?own=M", "the result is partial"),
        ("Location?_id=l1&_include:iterate=Location:partof", ":iterate stopped"),
    ] {
        let mut export = command(&db, "out", &["--query", query]);
        export.env("PGOPTIONS", "-c fhir.partial_index=allow -c client_min_messages=error");
        assert_ends(export.output().unwrap(), 1, &["may be incomplete", words]);
        assert_eq!(db.scratch().join("out").read_dir().unwrap().count(), 0);
    }
}

#[test]
fn a_failed_export_leaves_no_file() {
    let db = small_store();
    let is_empty = || db.scratch().join("out").read_dir().map_or(true, |mut files| files.next().is_none());
    for (arguments, words) in [
        (["--type", "Patients"], "Patients"),
        (["--type", "Resource"], "Resource"),
        (["--query", "Patient?nmae=x"], "nmae"),
        (["--query", "Patient?_elements=name"], "cannot have _elements"),
        (["--query", "Patient?%5Fsummary=count"], "cannot have _summary"),
        (["--query", "Patient?_count=1"], "cannot have _count"),
        (["--since", "lately"], "lately"),
        (["--as-of", "99"], "99"),
        (["--after", "99"], "later than t 3"),
        (["--store", "missing"], "missing"),
    ] {
        let output = command(&db, "out", &arguments).env("PGOPTIONS", "-c fhir.handling=lenient").output();
        assert_ends(output.unwrap(), 1, &[words]);
        assert!(is_empty(), "{arguments:?}");
    }
    db.scratch_file("used/Patient.ndjson", "mine");
    assert_ends(command(&db, "used", &[]).output().unwrap(), 1, &["not empty"]);

    let (export, _lock) = held_export(&db);
    run(Command::new("sh").args(["-c", "kill -INT $0", &export.id().to_string()]));
    assert_ends(export.wait_with_output().unwrap(), 130, &["No file was kept"]);
    assert!(is_empty());
}

#[test]
fn a_terminal_gets_a_progress_bar() {
    let db = small_store();
    let mut in_terminal = db.command("python3");
    in_terminal.args(["-c", "import pty, sys; pty.spawn(sys.argv[1:])"]).arg(cli_path()).env("TERM", "xterm");
    let shown = run(in_terminal.arg("export").arg(db.scratch().join("out")).env_remove("NO_COLOR"));
    assert!(shown.contains(" of 3, ") && shown.contains("Exported 3 resources"), "{shown:?}");
}
