//! `fhir_import` and `fhir_import_file`.

use std::io::Write;
use std::time::{Duration, Instant};
use std::{iter, thread};

use fhir_tests::{Checked, Database, server_error};
use serde_json::{Value, json};

const IMPORT: &str = "SELECT fhir_import($1)";

pub fn ndjson(resources: impl IntoIterator<Item = Value>) -> String {
    resources.into_iter().map(|resource| format!("{resource}\n")).collect()
}

pub fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

pub fn patient(id: impl ToString) -> Value {
    let id = id.to_string();
    json!({"resourceType": "Patient", "id": id, "identifier": [{"system": "urn:mrn", "value": id}]})
}

pub fn encounter(id: impl ToString, subject: &str) -> Value {
    json!({"resourceType": "Encounter", "id": id.to_string(), "subject": {"reference": subject}})
}

pub fn bad_date(id: &str) -> Value {
    json!({"resourceType": "Patient", "id": id, "birthDate": "yesterday"})
}

/// Created, updated, unchanged and unresolved.
pub fn counts(report: &Value) -> [u64; 4] {
    ["created", "updated", "unchanged", "unresolved"].map(|key| report[key].as_u64().unwrap())
}

pub fn stored(db: &Database) -> i64 {
    db.value("SELECT count(*) FROM fhir.resource")
}

pub fn read(db: &Database, reference: &str) -> Value {
    db.value_with("SELECT fhir_read($1)", &[&reference])
}

#[track_caller]
pub fn wait_until(db: &Database, condition: &str) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !db.value::<bool>(&format!("SELECT {condition}")) {
        assert!(Instant::now() < deadline, "never true: {condition}");
        thread::sleep(Duration::from_millis(10));
    }
}

pub fn wait_for_lock_waits(db: &Database, count: usize) {
    let waiting = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
    wait_until(db, &format!("({waiting}) >= {count}"));
}

/// Files whose names put each reference before its target, with a cycle and a search on a link.
pub fn write_linked_export(db: &Database) {
    let partner = |id: &str, other: &str| {
        let mut partner = patient(id);
        partner["link"] = json!([{"other": {"reference": format!("Patient?identifier=urn:mrn|{other}")}}]);
        partner
    };
    let observation = json!({"resourceType": "Observation", "id": "o", "subject": {"reference": "urn:uuid:a"},
        "encounter": {"reference": "Encounter?subject.identifier=urn:mrn|b"}});
    db.scratch_file("export/1.json", format!("{observation:#}"));
    db.scratch_file(
        "export/2.ndjson.gz",
        gzip(&ndjson([encounter("e", "Patient?identifier=urn%3Amrn%7Cb")])),
    );
    db.scratch_file("export/more/3.ndjson", ndjson([partner("a", "b"), partner("b", "a")]));
    db.scratch_file("export/log.ndjson", r#"{"exportId":"1","eventId":"kickoff"}"#);
}

pub fn assert_export_is_linked(db: &Database) {
    assert_eq!(db.search("Observation?subject=Patient/a&encounter=Encounter/e"), ["Observation/o"]);
    assert_eq!(db.search("Encounter?subject=Patient/b"), ["Encounter/e"]);
    assert_eq!(db.search("Patient?link=Patient/a"), ["Patient/b"]);
    assert_eq!(db.search("Patient?link=Patient/b"), ["Patient/a"]);
    assert!(db.value::<bool>("SELECT bool_and(version_id = 1) FROM fhir.resource"));
}

#[track_caller]
fn import(db: &Database, text: &str) -> Value {
    db.value_with(IMPORT, &[&text.as_bytes()])
}

#[test]
fn a_second_import_changes_nothing() {
    let db = Database::new();
    let urn = "urn:uuid:0b1f3a52-7c0e-4d0a-9a55-3f0c1d2e4b6a";
    let text = format!(
        r#"{{"resourceType":"Bundle","type":"transaction","entry":[
            {{"resource":{{"resourceType":"Observation","subject":{{"reference":"{urn}"}},"valueQuantity":{{"value":1.50}}}}}},
            {{"fullUrl":"{urn}","resource":{{"resourceType":"Patient"}}}}]}}
        {{"resourceType":"Bundle","type":"document"}}"#
    );
    assert_eq!(counts(&import(&db, &text)), [3, 0, 0, 0]);
    assert_eq!(counts(&db.value_with(IMPORT, &[&gzip(&text)])), [0, 0, 3, 0]);
    let sql =
        "SELECT resource #>> '{valueQuantity,value}' FROM fhir_search('Observation?subject=Patient/' || $1)";
    assert_eq!(db.value_with::<String>(sql, &[&&urn[9..]]), "1.50");
}

#[test]
fn a_folder_is_resolved_in_its_first_version_whatever_its_order() {
    let db = Database::new();
    write_linked_export(&db);
    let run =
        || db.value_with::<Value>("SELECT fhir_import_file($1)", &[&db.scratch().join("export").to_str()]);
    let report = run();
    assert_eq!((counts(&report), &report["noted"]), ([4, 0, 0, 0], &json!(1)));
    assert_eq!(counts(&run()), [0, 0, 4, 0]);
    assert_export_is_linked(&db);
}

#[test]
fn references_are_checked_at_the_end() {
    let db = Database::new();
    db.execute("SET fhir.check_references = on");
    write_linked_export(&db);
    db.query("SELECT fhir_import_file($1)", &[&db.scratch().join("export").to_str()]);
    assert_export_is_linked(&db);
    let dangling = encounter("x", "Patient/absent").to_string();
    assert_eq!(db.error_with(IMPORT, &[&dangling.as_bytes()]).0, "23503");
}

#[test]
fn links_resolve_to_what_is_stored_and_not_to_what_is_deleted() {
    let db = Database::new();
    import(&db, &ndjson([patient("p"), patient("gone")]));
    db.execute("SELECT fhir_delete('Patient/gone')");
    let input =
        [encounter(1, "urn:uuid:p"), encounter(2, "Patient?identifier=p"), encounter(3, "urn:uuid:gone")];
    assert_eq!(counts(&import(&db, &ndjson(input))), [3, 0, 0, 1]);
    assert_eq!(db.search("Encounter?subject=Patient/p"), ["Encounter/1", "Encounter/2"]);
}

#[test]
fn what_cannot_be_resolved_stays_as_written_and_is_reported() {
    let db = Database::new();
    db.execute("SET fhir.handling = lenient");
    let cases = [
        ("Patient?identifier=nobody", "no match"),
        ("urn:uuid:it's no id", "no match"),
        ("Patient?identifier=urn:mrn|", "several matches"),
        ("Patient?identifier=urn:mrn|&_count=1", "selects nothing"),
        ("Patient?_id=a&identifier=", "no value"),
        ("Patient?_id=a&colour=red", "colour"),
        ("Nonsense?identifier=a", "Nonsense"),
    ];
    let encounters = cases.iter().enumerate().map(|(id, (reference, _))| encounter(id, reference));
    let report = import(&db, &ndjson(encounters.chain([patient("a"), patient("b")])));
    assert_eq!(counts(&report), [9, 0, 0, 7]);
    for (id, (reference, reason)) in cases.into_iter().enumerate() {
        let entry = &report["unresolved_references"][id];
        assert!(
            entry["reference"] == reference && entry["reason"].as_str().unwrap().contains(reason),
            "{entry}"
        );
        assert_eq!(entry["origin"], format!("line {}", id + 1));
        assert_eq!(read(&db, &format!("Encounter/{id}"))["subject"]["reference"], reference);
    }
}

#[test]
fn repeats_apply_in_input_order_across_batches() {
    let db = Database::new();
    let input = iter::once(encounter("e", "Patient?identifier=7"))
        .chain((0..2500).map(|n| encounter("e", &format!("Patient/{n}"))))
        .chain([patient(7), patient(7)]);
    assert_eq!(counts(&import(&db, &ndjson(input))), [2, 2500, 1, 0]);
    let last = read(&db, "Encounter/e");
    assert_eq!([&last["subject"]["reference"], &last["meta"]["versionId"]], ["Patient/2499", "2501"]);
    assert_eq!(read(&db, "Encounter/e/_history/1")["subject"]["reference"], "Patient/7");
}

#[test]
fn bad_input_is_located_and_stores_nothing() {
    let db = Database::new();
    let in_bundle = json!({"resourceType": "Bundle", "type": "batch", "entry": [{"resource": patient(2)}, {"resource": bad_date("z")}]});
    let cases = [
        (r#"{"resourceType":"Patient","#.to_owned(), "line 2, column"),
        (json!({"resourceType": "Pateint"}).to_string(), "line 2: resourceType"),
        (patient("a b").to_string(), "line 2: id"),
        (bad_date("z").to_string(), "birthDate"),
        (in_bundle.to_string(), "line 2, entry[1]"),
    ];
    for (line, part) in cases {
        let path = db.scratch_file("bad.ndjson", format!("{}\n{line}\n{}", patient(1), patient(3)));
        let (state, message, _) = db.error_with("SELECT fhir_import_file($1)", &[&path.to_str()]);
        assert!(state.starts_with("22") && message.contains("bad.ndjson, line 2"), "{state} {message}");
        assert!(message.contains(part), "{message}");
    }
    assert_eq!(stored(&db), 0);
}

#[test]
fn an_error_while_resolving_can_be_caught() {
    let db = Database::new();
    db.execute(
        "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE division_by_zero; END';
        CREATE TRIGGER refuse BEFORE INSERT ON fhir.resource FOR EACH ROW
            WHEN (NEW.resource ->> 'id' = 'refused') EXECUTE FUNCTION refuse()",
    );
    for (target, condition) in [(bad_date("z"), "data_exception"), (patient("refused"), "division_by_zero")] {
        let text = ndjson([encounter("e", "Patient?identifier=1"), patient(1), target]);
        db.execute(&format!(
            "DO $$ BEGIN PERFORM fhir_import('{text}'); RAISE 'no error';
             EXCEPTION WHEN {condition} THEN PERFORM fhir_put('{}'); END $$",
            patient("after")
        ));
        assert_eq!(
            (stored(&db), db.search("Patient?identifier=urn:mrn|")),
            (1, vec!["Patient/after".into()])
        );
    }
}

#[test]
fn bad_resources_can_be_skipped() {
    let db = Database::new();
    let bad_meta = json!({"resourceType": "Patient", "id": "m", "meta": 1});
    let text = format!(
        "{{\"cut\n{}",
        ndjson([bad_date("z"), patient("a"), bad_meta, encounter("e", "Patient?_id=a,z")])
    );
    let report: Value = db.value_with("SELECT fhir_import($1, skip_invalid => true)", &[&text.as_bytes()]);
    assert_eq!((counts(&report), &report["skipped"]), ([2, 0, 0, 0], &json!(3)));
    for part in ["line 1, ", "line 2: ", "birthDate", "line 4: "] {
        assert!(report["errors"].to_string().contains(part), "{report}");
    }
    assert_eq!(db.search("Encounter?subject=Patient/a"), ["Encounter/e"]);
}

#[test]
fn input_larger_than_memory_goes_through_temporary_files() {
    let db = Database::new();
    let binary = |n: usize| json!({"resourceType": "Binary", "id": (n % 30).to_string(), "data": format!("{n:04}").repeat(300_000)});
    let text = ndjson((0..40).map(binary).chain([encounter("e", "Patient?identifier=p"), patient("p")]));
    db.execute("SET temp_file_limit = '1MB'");
    assert_eq!(db.error_with(IMPORT, &[&text.as_bytes()]).0, "53400");
    db.execute("RESET temp_file_limit");
    assert_eq!(counts(&import(&db, &text)), [32, 10, 0, 0]);
    assert!(read(&db, "Binary/9")["data"] == binary(39)["data"]);
}

#[test]
fn server_files_need_their_own_right() {
    let db = Database::new();
    let path = db.scratch_file("a.json", patient("a").to_string());
    let (reader, writer) = (db.role("reader"), db.role("writer"));
    db.execute(&format!("SELECT fhir_grant('{reader}', 'read'), fhir_grant('{writer}', 'write')"));
    let state = |role: &str, path: Option<&str>| {
        let outcome = db.connect_as(role).execute("SELECT fhir_import_file($1)", &[&path]);
        outcome.map_or_else(|error| server_error(&error).0, |_| "ok".into())
    };
    assert_eq!([state(&writer, path.to_str()), state(&writer, Some("absent"))], ["42501"; 2]);
    db.connect_as(&writer).execute(IMPORT, &[&patient("b").to_string().as_bytes()]).checked(IMPORT);

    db.execute(&format!("GRANT pg_read_server_files TO {reader}, {writer}"));
    assert_eq!([state(&reader, path.to_str()), state(&writer, Some("absent"))], ["42501", "58P01"]);
    assert_eq!(state(&writer, path.to_str()), "ok");
    assert_eq!(db.search("Patient"), ["Patient/a", "Patient/b"]);
}

#[test]
fn imports_of_different_ids_do_not_wait() {
    let db = Database::new();
    let input = |id: &str| ndjson([patient(id), encounter(id, &format!("Patient?identifier={id}"))]);
    let mut open = db.connect();
    let mut open = open.transaction().unwrap();
    open.execute(IMPORT, &[&input("a").as_bytes()]).checked(IMPORT);
    db.execute("SET statement_timeout = '30s'");
    assert_eq!(counts(&import(&db, &input("b"))), [2, 0, 0, 0]);
    open.commit().unwrap();
    assert_eq!(stored(&db), 4);
}

/// Each import's references point at the type that the other would write last.
#[test]
fn overlapping_imports_do_not_deadlock() {
    let db = Database::new();
    let input = |seed: u64| {
        let mut resources = Vec::new();
        for n in 0..1500 {
            let (mut patient, mut encounter) = (patient(n), encounter(n, "Patient/0"));
            match seed % 2 {
                0 => encounter["subject"]["reference"] = "Patient?identifier=1".into(),
                _ => {
                    patient["extension"] =
                        json!([{"url": "x", "valueReference": {"reference": "Encounter?_id=1"}}])
                }
            }
            resources.extend([patient, encounter]);
        }
        fastrand::Rng::with_seed(seed).shuffle(&mut resources);
        ndjson(resources)
    };
    let created: u64 = thread::scope(|scope| {
        let start = |seed| {
            let (mut client, text) = (db.connect(), input(seed));
            scope.spawn(move || {
                counts(&client.query_one(IMPORT, &[&text.as_bytes()]).checked(IMPORT).get(0))[0]
            })
        };
        // All four are under way before any can finish.
        let mut gate = db.connect();
        gate.batch_execute(&format!("BEGIN; SELECT fhir_put('{}')", patient(999))).unwrap();
        let imports = [0, 1, 2, 3].map(start);
        wait_for_lock_waits(&db, 4);
        gate.batch_execute("ROLLBACK").unwrap();
        imports.into_iter().map(|import| import.join().unwrap()).sum()
    });
    assert_eq!((created, stored(&db)), (3000, 3000));
}

#[test]
fn a_refusal_carries_no_backtrace() {
    let line = r#"{"resourceType":"Patient","id":"a","birthDate":"17.05.1986"}"#;
    let db = Database::new();
    let error = db.connect().query_one(IMPORT, &[&line.as_bytes()]).unwrap_err();
    let error = error.as_db_error().unwrap();
    assert_eq!((error.code().code(), error.detail()), ("22023", None));
}
