//! The limits on input, on every way in: what users bring passes, and anything more is refused in bounded memory.

use std::io::Write;

use fhir_core::limits::{MAX_ENTRIES, MAX_RESOURCE_BYTES, MAX_TEXT_BYTES, MAX_VALUES};
use fhir_tests::{Checked, Database, server_error};
use flate2::Compression;
use flate2::write::GzEncoder;

use super::{capped_session, database, peak_megabytes};

const INSERT: &str = "INSERT INTO fhir.resource (resource) SELECT document FROM input";
const UPDATE: &str = "UPDATE fhir.resource SET resource = document FROM input";
const PUT: &str = "SELECT fhir_put(document) IS NULL FROM input";
const CREATE: &str = "SELECT fhir_create(document) IS NULL FROM input";
const TRANSACTION: &str = "SELECT fhir_transaction(document) IS NULL FROM input";
const IMPORT: &str = "SELECT fhir_import(bytes) FROM input";
const IMPORT_FILE: &str = "SELECT fhir_import_file(path) FROM input";
const REQUEST_PUT: &str = "SELECT request('PUT', 'Patient/a', text) FROM input";
const REQUEST_BUNDLE: &str = "SELECT request('POST', '', text) FROM input";
const AS_RESOURCE: [&str; 7] = [INSERT, UPDATE, PUT, CREATE, IMPORT, IMPORT_FILE, REQUEST_PUT];
const AS_BUNDLE: [&str; 4] = [TRANSACTION, IMPORT, IMPORT_FILE, REQUEST_BUNDLE];

/// One input, as a file and as a row, so that the session that is measured need not make it.
struct Input(Database);

impl Input {
    fn of(text: &str) -> Self {
        let input = Self::of_bytes(text.as_bytes());
        input.0.execute("UPDATE input SET text = convert_from(bytes, 'UTF8')");
        input
    }

    fn of_bytes(bytes: &[u8]) -> Self {
        let db = database();
        db.put(r#"{"resourceType":"Patient","id":"a"}"#);
        db.execute(
            "CREATE UNLOGGED TABLE input (path text, bytes bytea, text text, document jsonb);
             ALTER TABLE input ALTER bytes SET STORAGE EXTERNAL, ALTER text SET STORAGE EXTERNAL,
                ALTER document SET STORAGE EXTERNAL",
        );
        let path = db.scratch_file("input.json", bytes);
        db.query("INSERT INTO input VALUES ($1, pg_read_binary_file($1))", &[&path.to_str()]);
        Self(db)
    }

    fn with_jsonb(self) -> Self {
        self.0.execute("UPDATE input SET document = text::jsonb");
        self
    }

    /// The statement's outcome in a new session, and that backend's peak memory in MB.
    fn run(&self, sql: &str) -> (Result<(), postgres::Error>, i32) {
        let mut session = capped_session(&self.0, 1024);
        let outcome = session.batch_execute(sql);
        let peak = peak_megabytes(&mut session);
        println!("{peak} MB: {sql}");
        (outcome, peak)
    }

    #[track_caller]
    fn assert_refused(&self, ways: &[&str], message: &str, most_megabytes: i32) {
        for way in ways {
            let (outcome, peak) = self.run(way);
            let (state, text, _) = server_error(&outcome.expect_err(way));
            assert!(state == "54000" && text.contains(message), "{way}: {state} {text}");
            assert!(peak <= most_megabytes, "{way} took {peak} MB");
        }
        let output = self.0.cli().arg("import").arg(self.0.scratch().join("input.json")).output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(1) && errors.contains("SQLSTATE 54000"), "{errors}");
        assert_eq!(self.0.value::<i64>("SELECT count(*) FROM fhir_history()"), 1);
    }
}

fn patient(members: &str) -> String {
    format!(r#"{{"resourceType":"Patient","id":"a",{members}}}"#)
}

fn with_photo(data: &str) -> String {
    patient(&format!(r#""photo":[{{"data":"{data}"}}]"#))
}

fn list(element: &str, count: usize) -> String {
    format!("[{}{element}]", format!("{element},").repeat(count - 1))
}

fn bundle(entries: &str) -> String {
    format!(r#"{{"resourceType":"Bundle","type":"transaction","entry":{entries}}}"#)
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap()
}

#[test]
fn an_attachment_of_50_mb_is_stored_by_every_way() {
    let mut random = fastrand::Rng::with_seed(1);
    let input =
        Input::of(&with_photo(&String::from_iter((0..1 << 20).map(|_| random.alphanumeric())).repeat(50)));
    let input = input.with_jsonb();
    let whole = "SELECT fhir_read('Patient/a') - 'meta' = document FROM input";
    // There the ways that return the resource hold one more copy of it.
    let on_18 =
        if input.0.value("SELECT current_setting('server_version_num')::int >= 180000") { 50 } else { 0 };
    for (way, most_megabytes) in
        [(INSERT, 250), (IMPORT_FILE, 300), (IMPORT, 350), (PUT, 350 + on_18), (REQUEST_PUT, 400 + on_18)]
    {
        input.0.execute("SELECT fhir_erase('Patient/a')");
        let (outcome, peak) = input.run(way);
        outcome.checked(way);
        assert!(peak <= most_megabytes, "{way} took {peak} MB");
        assert!(input.0.value::<bool>(whole), "{way}");
    }
    let (outcome, peak) = input.run(r#"UPDATE fhir.resource SET resource = resource || '{"active":true}'"#);
    assert!(outcome.is_ok() && peak <= 350, "an update took {peak} MB");
    assert!(input.0.value::<bool>("SELECT fhir_read('Patient/a/_history/1') - 'meta' = document FROM input"));
}

#[test]
fn a_bundle_of_20_000_entries_is_stored_by_every_way() {
    let entry = |n: usize| {
        format!(
            r#"{{"fullUrl":"urn:x:{n}","request":{{"method":"POST","url":"Flag"}},
                "resource":{{"resourceType":"Flag","subject":{{"reference":"urn:x:{}"}}}}}}"#,
            n / 2
        )
    };
    let input =
        Input::of(&bundle(&format!("[{}]", Vec::from_iter((0..20_000).map(entry)).join(",")))).with_jsonb();
    for (done, way) in (1..).zip([TRANSACTION, IMPORT, REQUEST_BUNDLE]) {
        let (outcome, peak) = input.run(way);
        outcome.checked(way);
        assert!(peak <= 160, "{way} took {peak} MB");
        let linked = "SELECT count(*) FROM fhir.resource WHERE resource #>> '{subject,reference}' ^@ 'Flag/'";
        assert_eq!(input.0.value::<i64>(linked), done * 20_000, "{way}");
    }
}

#[test]
fn a_larger_resource_is_refused() {
    let input = Input::of(&with_photo(&"A".repeat(MAX_RESOURCE_BYTES))).with_jsonb();
    input.assert_refused(&AS_RESOURCE, "larger than 128 MB", 450);
}

#[test]
fn a_longer_text_is_refused() {
    let input = Input::of(&bundle(&format!("[{}]", " ".repeat(MAX_TEXT_BYTES))));
    input.assert_refused(&[IMPORT_FILE], "larger than 256 MB", 320);
    input.assert_refused(&[REQUEST_BUNDLE], "at most 268435456 bytes", 320);
}

#[test]
fn deeper_nesting_is_refused() {
    let nested =
        |depth: usize| patient(&format!(r#""a":{}{}"#, "[".repeat(depth - 1), "]".repeat(depth - 1)));
    Database::new().query("SELECT fhir_import($1)", &[&nested(120).as_bytes()]);
    for depth in [121, 5000] {
        Input::of(&nested(depth)).with_jsonb().assert_refused(&AS_RESOURCE, "120 levels", 60);
    }
}

#[test]
fn a_greater_exponent_is_refused() {
    Database::new().put(&patient(r#""a":[9e999,1e-1000]"#));
    for number in ["1e1000", "1e-1001"] {
        let input = Input::of(&patient(&format!(r#""a":{number}"#))).with_jsonb();
        input.assert_refused(&AS_RESOURCE, "1000 digits", 60);
    }
    let input = Input::of(&patient(&format!(r#""a":{}"#, list("1e999", 140_000)))).with_jsonb();
    input.assert_refused(&AS_RESOURCE, "larger than 128 MB", 110);
}

#[test]
fn more_values_are_refused() {
    let input =
        Input::of(&patient(&format!(r#""a":{}"#, list(&list("true", 1000), MAX_VALUES / 1000)))).with_jsonb();
    input.assert_refused(&[&AS_RESOURCE[..], &[TRANSACTION]].concat(), "5000000 values", 110);
}

#[test]
fn more_search_values_are_refused() {
    let name = format!(r#"{{"given":{}}}"#, list(&format!(r#""{}""#, "x".repeat(1000)), 40_000));
    let input = Input::of(&patient(&format!(r#""name":[{name}]"#))).with_jsonb();
    input.assert_refused(&[UPDATE, IMPORT_FILE], "search values", 330);
}

#[test]
fn more_entries_are_refused() {
    let entry = r#"{"request":{"method":"POST","url":"Flag"},"resource":{"resourceType":"Flag"}}"#;
    let input = Input::of(&bundle(&list(entry, MAX_ENTRIES + 1))).with_jsonb();
    input.assert_refused(&AS_BUNDLE, "100000 entries", 160);
}

#[test]
fn gzip_that_unpacks_out_of_proportion_is_refused() {
    let [blanks, letters] = [b' ', b'A'].map(|byte| gzip(&vec![byte; 4 << 20]).repeat(2500));
    let endless_string = [gzip(br#"{"resourceType":"Binary","data":""#), letters].concat();
    let endless_padding = [gzip(&gzip(b"")), gzip(&vec![0; 4 << 20]).repeat(2500)].concat();
    for bomb in [gzip(&blanks), blanks, endless_string, endless_padding] {
        Input::of_bytes(&bomb).assert_refused(&[IMPORT, IMPORT_FILE], "250 times its size", 250);
    }
    let blank_attachment = gzip(with_photo(&"A".repeat(50 << 20)).as_bytes());
    Input::of_bytes(&blank_attachment).run(IMPORT).0.checked(IMPORT);
}

#[test]
fn a_resource_past_a_limit_costs_only_itself_when_bad_input_is_skipped() {
    let lines = [
        patient(&format!(r#""a":{}"#, list("1e999", 140_000))),
        patient(r#""a":1e1000"#),
        patient(r#""a":1"#),
    ];
    let sql = "SELECT concat_ws(' ', r -> 'skipped', r -> 'created') FROM fhir_import($1, true) r";
    assert_eq!(Database::new().value_with::<String>(sql, &[&lines.join("\n").as_bytes()]), "2 1");
}
