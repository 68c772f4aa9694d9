//! Custom search parameters: what is refused, who sees a change when, and the query cache. The shared
//! cluster has no workers, so a job runs only when a test calls for it.

mod in_use;

use fhir_tests::{Checked, Database, run};
use serde_json::{Value, json};

pub const NONE: [&str; 0] = [];

pub fn parameter(code: &str, base: &str, search_type: &str, expression: &str) -> Value {
    json!({"resourceType": "SearchParameter", "id": code, "url": format!("http://example.org/{code}"), "status": "active",
           "code": code, "base": base.split(' ').collect::<Vec<_>>(), "type": search_type, "expression": expression})
}

pub fn with(mut resource: Value, key: &str, value: Value) -> Value {
    resource[key] = value;
    resource
}

pub fn put(resource: &Value) -> String {
    format!("SELECT fhir_put($json${resource}$json$);")
}

pub fn nickname() -> Value {
    parameter("nick", "Patient", "string", "Patient.extension('urn:nick').value")
}

/// The nickname is in one extension, and the same text reversed in another.
pub fn patient(id: &str, nickname: &str) -> Value {
    let reversed: String = nickname.chars().rev().collect();
    json!({"resourceType": "Patient", "id": id, "gender": "other", "name": [{"family": nickname}], "extension": [
        {"url": "urn:nick", "valueString": nickname}, {"url": "urn:other", "valueString": reversed}]})
}

pub fn status(db: &Database, code: &str) -> String {
    db.value_with("SELECT string_agg(DISTINCT status, ',') FROM fhir_parameters() WHERE code = $1", &[&code])
}

pub fn stat(db: &Database, name: &str) -> f64 {
    db.value_with("SELECT sum(value) FROM fhir_stats() WHERE name = $1", &[&name])
}

pub fn assert_sound(db: &Database) {
    assert_eq!(db.column::<String>("SELECT c::text FROM fhir_check() c"), NONE);
}

fn ids(client: &mut postgres::Client, query: &str) -> Result<Vec<String>, String> {
    let rows = client.query("SELECT id FROM fhir_search($1) ORDER BY id", &[&query]);
    rows.map(|rows| rows.iter().map(|row| row.get(0)).collect()).map_err(|e| fhir_tests::server_error(&e).0)
}

#[test]
fn the_manual() {
    Database::new().check_page("docs/parameters.md");
}

#[test]
fn a_bad_parameter_is_refused_with_its_place() {
    let db = Database::new();
    let expression = |text: &str| with(nickname(), "expression", json!(text));
    let part = |url: &str, path: &str| json!({"definition": url, "expression": path});
    let gender = "http://hl7.org/fhir/SearchParameter/individual-gender";
    let composite = |parts| with(parameter("both", "Patient", "composite", "Patient"), "component", parts);
    for (resource, state, said) in [
        (expression("Patient.name.("), "22023", "expression: "),
        (expression("Patient.nmae.given"), "22023", "Did you mean \"name\""),
        (expression("Patient.birthDate"), "22023", "of the type date, which a string parameter cannot index"),
        (expression("Observation.code.text"), "22023", "no part of it starts at the base Patient"),
        (expression("Patient.name.family.nonsense()"), "22023", "expression: "),
        (expression("Patient.name.family.upper() + today().toString()"), "0A000", "today()"),
        (expression("Patient.managingOrganization.resolve().name"), "0A000", "resolve()"),
        (expression("Patient.name.last().famly"), "22023", "Did you mean \"family\""),
        (expression("Patient.name.count()"), "22023", "of the type integer, which a string parameter cannot"),
        (
            expression("name.last() | name.last().period"),
            "22023",
            "a part of its union is of the type Period",
        ),
        (expression("Device.note.count().toString()"), "22023", "no part of it starts at the base Patient"),
        (
            composite(json!([part(gender, "gender"), part(gender, "name.last().uses")])),
            "22023",
            "component[1]: expression: HumanName has no element",
        ),
        (
            composite(json!([part(gender, "name.count()"), part(gender, "gender")])),
            "22023",
            "component[0]: expression: its result is of the type integer",
        ),
        (with(nickname(), "expression", Value::Null), "22023", "expression: an active parameter needs one"),
        (with(nickname(), "code", json!("a.b")), "22023", "code: "),
        (with(nickname(), "code", json!("_id")), "22023", "code: _id is reserved"),
        (with(nickname(), "code", json!("_sort")), "22023", "code: _sort is reserved"),
        (with(nickname(), "base", json!(["Patient", "Pateint"])), "22023", "base[1]: "),
        (with(nickname(), "base", json!([])), "22023", "base: "),
        (with(nickname(), "type", json!("strung")), "22023", "Did you mean \"string\""),
        (with(nickname(), "type", json!("special")), "0A000", "type: "),
        (with(nickname(), "target", json!(["Patient"])), "22023", "target: only a reference"),
        (
            with(with(nickname(), "type", json!("reference")), "target", json!(["Nobody"])),
            "22023",
            "target[0]: ",
        ),
        (composite(json!([part(gender, "gender")])), "22023", "component: a composite needs"),
        (
            composite(json!([part(gender, "gender"), part("urn:no", "active")])),
            "22023",
            "component[1]: definition: ",
        ),
        (
            composite(json!([part(gender, "gendre"), part(gender, "active")])),
            "22023",
            "component[0]: expression: ",
        ),
        (
            composite(json!([part(gender, "gender"), part(gender, "name")])),
            "22023",
            "component[1]: expression: ",
        ),
    ] {
        let (found, message, hint) = db.error(&put(&resource));
        assert!(
            found == state && format!("{message} {hint}").contains(said),
            "{resource}: {found} {message} {hint}"
        );
        assert!(message.starts_with("SearchParameter/"), "{message}");
        db.execute(&put(&with(with(resource, "status", json!("draft")), "id", json!("draft"))));
    }
    db.execute(&put(&nickname()));
    assert_eq!(db.error(&put(&with(nickname(), "id", json!("rival")))).0, "23505");
}

#[test]
fn every_kind_of_definition_finds_its_values() {
    let db = Database::new();
    let parts = json!([{"definition": "http://example.org/nick|1", "expression": "extension('urn:nick')"},
                       {"definition": "http://hl7.org/fhir/SearchParameter/individual-gender", "expression": "gender"}]);
    let all = [
        with(parameter("both", "Patient", "composite", "Patient"), "component", parts),
        nickname(),
        parameter(
            "whole",
            "Patient Practitioner",
            "string",
            "Patient.extension('urn:other') | Practitioner.extension('urn:other')",
        ),
        parameter("lang", "Resource", "token", "Resource.language"),
        parameter("names", "Patient", "number", "Patient.name.count()"),
        parameter("initial", "Patient", "token", "Patient.name.family.first().substring(0, 1)"),
        parameter("last", "Patient", "string", "Patient.extension.last()"),
    ];
    db.query("INSERT INTO fhir.resource (resource) SELECT jsonb_array_elements($1)", &[&json!(all)]);
    db.execute(&put(&patient("a", "abc")));
    db.execute(&put(&with(
        with(patient("b", "xyz"), "name", json!([{"family": "P"}, {"family": "Q"}])),
        "language",
        json!("de"),
    )));
    db.execute(&put(&with(
        with(patient("c", "abc"), "resourceType", json!("Practitioner")),
        "language",
        json!("de"),
    )));
    db.check_searches(
        "Patient?both=ab$other → a
         Patient?both=ab$male → nothing
         ?_type=Patient,Practitioner&whole=cb → a, c
         ?lang=de → b, c
         Patient?names=gt1 → b
         Patient?initial=p → b
         Patient?last=zy → b
         Patient?_sort=-nick → b, a",
    );
    assert_eq!(db.value::<i64>("SELECT count(*) FROM fhir_reindex_jobs()"), 0);
    assert_sound(&db);
}

#[test]
fn the_writer_sees_a_change_at_once_and_others_at_commit() {
    let db = Database::new();
    let (mut other, mut early) = (db.connect(), db.connect());
    let found = |ids: &[&str]| Ok(ids.iter().map(|id| id.to_string()).collect::<Vec<_>>());
    early.batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1").checked("begin");
    for ending in ["ROLLBACK", "ROLLBACK TO start; COMMIT", "COMMIT"] {
        assert_eq!(db.search_error("Patient?nick=ab").0, "22023");
        db.execute(&format!("BEGIN; SAVEPOINT start; {} {}", put(&nickname()), put(&patient("a", "abc"))));
        assert_eq!(db.search("Patient?nick=ab"), ["Patient/a"]);
        assert_eq!(ids(&mut other, "Patient?nick=ab"), Err("22023".into()));
        db.execute(ending);
    }
    assert_eq!(ids(&mut other, "Patient?nick=ab"), found(&["a"]));
    // It began before the parameter, and still indexes what it writes.
    early.batch_execute(&format!("{} COMMIT", put(&patient("b", "abd")))).checked("late write");
    assert_eq!(ids(&mut other, "Patient?nick=ab"), found(&["a", "b"]));

    early.batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1").checked("begin");
    db.execute(
        "UPDATE fhir.resource SET resource = resource || '{\"status\": \"retired\"}' WHERE id = 'nick'",
    );
    assert!(db.search_error("Patient?nick=ab").1.contains("status \"retired\""));
    assert_eq!(ids(&mut early, "Patient?nick=ab"), found(&["a", "b"]));
    let refused = early.batch_execute(&put(&patient("c", "abe"))).unwrap_err();
    assert_eq!(fhir_tests::server_error(&refused).0, "40001", "its own search would miss that row");
}

#[test]
fn an_empty_type_is_not_ready_past_a_writer_that_does_not_know() {
    for first in [0, 1] {
        let db = Database::new();
        let mut sessions = [db.connect(), db.connect()];
        sessions[0].batch_execute(&format!("BEGIN; {}", put(&nickname()))).checked("parameter");
        sessions[1].batch_execute(&format!("BEGIN; {}", put(&patient("a", "abc")))).checked("patient");
        sessions[first].batch_execute("COMMIT").checked("commit");
        sessions[0].batch_execute("SAVEPOINT asking").ok();
        assert_eq!(ids(&mut sessions[0], "Patient?nick=ab"), Err("55000".into()));
        sessions[1 - first].batch_execute(["COMMIT", "ROLLBACK TO asking; COMMIT"][first]).checked("commit");
        assert_eq!(status(&db, "nick"), "partial");
        db.execute("CALL fhir_run_jobs()");
        assert_eq!(db.search("Patient?nick=ab"), ["Patient/a"]);
    }
    let db = Database::new();
    db.execute(&format!("BEGIN; {}", put(&parameter("note", "Device", "string", "Device.note.text"))));
    db.execute(&format!("PREPARE TRANSACTION '{}'", db.name()));
    db.execute(&put(&json!({"resourceType": "Device", "id": "d", "note": [{"text": "hi"}]})));
    db.execute(&format!("COMMIT PREPARED '{}'", db.name()));
    assert_eq!(db.search_error("Device?note=hi").0, "55000");
    db.execute("CALL fhir_run_jobs()");
    assert_eq!(db.search("Device?note=hi"), ["Device/d"]);
}

#[test]
fn a_changed_parameter_answers_by_its_old_definition_until_it_switches() {
    let db = Database::new();
    db.execute(
        &[nickname(), patient("a", "abc"), patient("b", "abd"), patient("c", "cba")]
            .map(|r| put(&r))
            .concat(),
    );
    let next = "SELECT l ->> 'url' FROM json_array_elements(fhir_search_bundle('Patient?nick=ab&_count=1') -> 'link') l
                WHERE l ->> 'relation' = 'next'";
    let link: String = db.value(next);
    db.execute(&put(&with(nickname(), "description", json!("the same definition"))));
    assert_eq!(status(&db, "nick"), "ready");

    db.execute(&put(&with(nickname(), "expression", json!("Patient.extension('urn:other').value"))));
    db.execute(&put(&patient("d", "abe")));
    assert_eq!((status(&db, "nick").as_str(), db.search(&link).len()), ("replacing", 1));
    db.check_searches("Patient?nick=ab → a, b, d");
    db.execute("CALL fhir_run_jobs()");
    db.check_searches("Patient?nick=ab → c");
    assert_eq!(db.search_error(&link).0, "55000");

    let entries = "SELECT count(*) FROM fhir.ordered WHERE lane & 65535 >= 1024";
    assert_eq!(db.value::<i64>(entries), 4, "the old definition's entries are gone");
    db.execute("SELECT fhir_delete('SearchParameter/nick')");
    assert_eq!([db.search_error(&link).0, db.search_error("Patient?nick=ab").0], ["55000", "22023"]);
    db.execute("CALL fhir_run_jobs()");
    assert_eq!(db.value::<i64>(entries), 0);
    assert_eq!(db.value::<i64>("SELECT count(*) FROM fhir.parameter"), 0);
    assert_sound(&db);
}

#[test]
fn a_built_in_parameter_can_be_restated_replaced_and_turned_off() {
    let db = Database::new();
    db.execute(&put(&with(patient("a", "abc"), "birthDate", json!("1990"))));
    db.execute(&put(
        &json!({"resourceType": "Observation", "id": "o", "subject": {"reference": "Patient/a"}}),
    ));
    db.execute(&put(&parameter("family", "Patient", "string", "(name.family)")));
    for (code, kind, path) in
        [("_id", "token", "Resource.id"), ("_lastUpdated", "date", "Resource.meta.lastUpdated")]
    {
        db.execute(&put(&with(parameter(code, "Patient", kind, path), "id", json!(kind))));
    }
    assert_eq!(db.value::<i64>("SELECT fhir_registry_generation()"), 0);
    db.execute(&put(&parameter("surname", "Patient", "string", "Patient.name.family")));
    db.check_searches("Patient?surname=ab → a");
    assert_eq!(db.value::<i64>("SELECT count(*) FROM fhir_reindex_jobs()"), 0);

    db.execute(&put(&parameter("family", "Patient", "string", "Patient.extension('urn:other')")));
    db.check_searches("Patient?family=ab → a");
    db.execute("CALL fhir_run_jobs()");
    db.check_searches("Patient?family=ab → nothing\nPatient?family=cb → a");
    db.execute("SELECT fhir_delete('SearchParameter/family')");
    db.check_searches("Patient?family=ab → a");

    let entries = "SELECT count(*) FROM fhir.ordered o JOIN fhir.resource r USING (key) WHERE id = 'a'";
    db.execute("CALL fhir_run_jobs()");
    let before: i64 = db.value(entries);
    let switch = |is_on: bool| {
        let off = "VALUES ('Patient', 'birthdate'), ('Observation', 'subject'), ('Observation', 'patient')";
        db.execute(&format!("SELECT fhir_set_parameter(column1, column2, {is_on}) FROM ({off}) off"));
    };
    switch(false);
    db.execute("CALL fhir_run_jobs()");
    assert!(db.value::<i64>(entries) < before);
    db.check_searches("Patient?birthdate=1990 → ERROR 55000: …is turned off…\nPatient/a/Observation → o");
    assert!(
        db.value::<String>("SELECT fhir_search_bundle('Observation?_include=*')::text")
            .contains("is turned off")
    );
    switch(true);
    db.check_searches(
        "Patient?birthdate=1990 → ERROR 55000: …not fully indexed…\nObservation?subject=Patient/a → o",
    );
    db.execute("CALL fhir_run_jobs()");
    db.check_searches("Patient?birthdate=1990 → a");
    assert_sound(&db);
}

#[test]
fn a_partial_parameter_is_refused_allowed_or_evaluated() {
    let db = Database::new();
    let observation =
        |id, subject| json!({"resourceType": "Observation", "id": id, "subject": {"reference": subject}});
    let link = json!([{"url": "urn:buddy", "valueReference": {"reference": "Patient/b"}}]);
    let stored = [
        patient("a", "old"),
        patient("b", "abd"),
        observation("o", "Patient/a"),
        with(observation("in", "#p"), "contained", json!([patient("p", "abz")])),
    ];
    db.execute(&stored.map(|resource| put(&resource)).concat());
    let then: i64 = db.value("SELECT fhir_t()");
    db.execute(
        &[patient("a", "abc"), with(patient("e", ""), "extension", link), nickname()]
            .map(|r| put(&r))
            .concat(),
    );
    db.execute(&put(&parameter("buddy", "Patient", "reference", "Patient.extension('urn:buddy')")));
    db.execute(&put(&patient("c", "abe")));

    for query in [
        "Patient?nick=ab",
        "Observation?subject.nick=ab",
        "Patient?_sort=nick",
        "Patient?_include=*",
        "Patient?_filter=nick eq a",
    ] {
        let (state, _, hint) = db.search_error(query);
        assert!(state == "55000" && hint.starts_with("Reindex job 1 is queued"), "{query}: {state} {hint}");
    }
    let bundle = || db.value::<String>("SELECT fhir_search_bundle('Patient?nick=ab')::text");
    db.execute("SET fhir.handling = lenient");
    assert!(bundle().contains("is ignored") && bundle().contains("not fully indexed"));
    db.execute("RESET fhir.handling; SET fhir.partial_index = allow");
    assert_eq!(db.search("Patient?nick=ab"), ["Patient/c"]);
    assert!(bundle().contains("OperationOutcome") && bundle().contains("the result is partial"));
    assert_eq!(db.error("SELECT fhir_create('{\"resourceType\": \"Patient\"}', 'nick=abc')").0, "55000");

    let exact = || {
        db.check_searches(
            "Patient?nick=ab → a, b, c
             Patient?nick:missing=true → e
             Patient?_sort=-nick&_count=2 → c, b
             Observation?subject.nick=ab → in, o
             Patient?_id=e&_include=* → e, +b
             Patient?_has:Patient:buddy:gender=other → b",
        );
        assert_eq!(
            db.column::<String>(&format!("SELECT id FROM fhir_search('Patient?nick=old', {then})")),
            ["a"]
        );
        assert_eq!(db.value::<i64>("SELECT fhir_count('Patient?nick=ab')"), 3);
        assert!(!bundle().contains("OperationOutcome"));
        assert_sound(&db);
    };
    db.execute("SET fhir.partial_index = evaluate");
    exact();
    let condition = "SELECT fhir_create('{\"resourceType\": \"Patient\"}', 'nick=abc') ->> 'id'";
    assert_eq!(db.value::<String>(condition), "a");
    db.execute("RESET fhir.partial_index");
    db.execute("CALL fhir_run_jobs()");
    exact();
}

#[test]
fn a_type_that_is_only_contained_is_not_empty() {
    let db = Database::new();
    db.execute(&put(&json!({"resourceType": "Observation", "id": "o", "subject": {"reference": "#p"}, "contained": [patient("p", "abc")]})));
    db.execute(&put(&nickname()));
    assert_eq!(db.search_error("Observation?subject.nick=ab").0, "55000");
    db.execute("CALL fhir_run_jobs()");
    assert_eq!(db.search("Observation?subject.nick=ab"), ["Observation/o"]);
}

#[test]
fn the_cache_drops_only_what_a_change_touches() {
    let db = Database::new();
    let is_hit = |query: &str| {
        let before = stat(&db, "cache_hits_total");
        db.search(query);
        stat(&db, "cache_hits_total") > before
    };
    db.execute(&put(&nickname()));
    let queries = ["Patient?nick=a", "Patient?gender=male", "Observation?subject.nick=a"];
    assert_eq!([queries.map(is_hit), queries.map(is_hit)], [[false; 3], [true; 3]]);
    db.execute(&put(&parameter("nick2", "Patient", "string", "Patient.contact.name")));
    assert_eq!(queries.map(is_hit), [true; 3]);
    // The chain has looked for this code on Device before, and not found it.
    db.execute(&put(&with(parameter("nick", "Device", "string", "Device.note.text"), "id", json!("device"))));
    assert_eq!(queries.map(is_hit), [true, true, false]);
    db.execute(&put(&with(nickname(), "expression", json!("Patient.contact.name"))));
    assert_eq!(queries.map(is_hit), [false, true, false]);

    assert_eq!(["Patient?birthdate=ap2020"; 2].map(is_hit), [false; 2]);
    db.execute("SET fhir.base_url = 'http://example.org/fhir'");
    assert!(!is_hit(queries[0]));
    db.execute("SET fhir.cache_capacity = 2");
    assert_eq!([0, 1, 0, 2, 0, 1].map(|at| is_hit(queries[at])), [true, false, true, false, true, false]);
    assert_eq!(stat(&db, "cache_entries"), 2.0);
    db.execute("SET fhir.cache_capacity = 0");
    assert_eq!([0, 0].map(|at| is_hit(queries[at])), [false; 2]);
    let uses = "SELECT uses FROM fhir_parameters('Patient') WHERE code IN ('gender', 'given') ORDER BY code";
    assert_eq!(db.column::<i64>(uses), [7, 0]);
}

#[test]
fn changes_need_the_admin_right_and_stay_in_their_store() {
    let db = Database::new();
    let [writer, admin] = ["writer", "admin"].map(|prefix| db.role(prefix));
    db.execute(&format!(
        "SELECT fhir_grant('{writer}', 'write'), fhir_grant('{admin}', 'admin'), fhir_create_store('second')"
    ));
    db.execute(&format!("SET ROLE {admin}; {} {}", put(&patient("a", "abc")), put(&nickname())));
    db.execute(&format!(
        "SET ROLE {writer}; {}",
        put(&with(parameter("x", "Patient", "string", ""), "status", json!("draft")))
    ));
    for sql in [
        &put(&parameter("more", "Patient", "string", "Patient.contact.name")),
        "DELETE FROM fhir.resource WHERE id = 'nick'",
        "SELECT fhir_set_parameter('Patient', 'gender', false)",
        "SELECT fhir_reindex()",
        "SELECT fhir_reindex_pause(1)",
        "SELECT fhir_reindex_resume(1)",
        "SELECT fhir_reindex_cancel(1)",
        "SELECT fhir_reindex_set(1, 2)",
        "SELECT fhir_reindex_resource('Patient/a')",
        "SELECT fhir_reindex_audit()",
        "SELECT fhir_check()",
        "SELECT FROM fhir.parameter",
    ] {
        assert_eq!(db.error(sql).0, "42501", "{sql}");
    }
    db.execute(&format!("SET ROLE {admin}; SELECT fhir_reindex_set(1, batch_size => 7)"));
    db.execute("CALL fhir_run_jobs()");
    db.check_sql(&format!("SELECT done_by, job, action, detail FROM fhir_reindex_audit();\n--> {admin} | 1 | start | …\n--> {admin} | 1 | set | batch_size 7"));
    assert_eq!(db.search("Patient?nick=ab"), ["Patient/a"]);
    db.execute("RESET ROLE; SET fhir.store = second");
    assert_eq!(db.search_error("Patient?nick=ab").0, "22023");
}

#[test]
fn a_guide_is_imported_from_its_package() {
    let db = Database::new();
    let parts = json!([{"definition": "http://example.org/nick", "expression": "extension('urn:nick').value"},
                       {"definition": "http://hl7.org/fhir/SearchParameter/individual-gender", "expression": "gender"}]);
    for (name, contents) in [
        ("package.json", json!({"name": "example.guide", "version": "1.0.0"})),
        (".index.json", json!({"files": [{"resourceType": "SearchParameter"}]})),
        (
            "SearchParameter-both.json",
            with(parameter("both", "Patient", "composite", "Patient"), "component", parts),
        ),
        (&format!("SearchParameter-{}.json", "long".repeat(30)), nickname()),
        ("example/Patient-made-up.json", patient("made-up", "abc")),
    ] {
        db.scratch_file(format!("package/{name}"), contents.to_string());
    }
    run(db.command("tar").current_dir(db.scratch()).args(["--sort=name", "-czf", "guide.tgz", "package"]));
    let package = std::fs::read(db.scratch().join("guide.tgz")).unwrap();
    let cut = db.error_with("SELECT fhir_import($1)", &[&&package[..package.len() - 20]]);
    assert!(cut.0.starts_with("22"), "{cut:?}");
    let report: Value = db.value_with("SELECT fhir_import($1)", &[&package]);
    assert_eq!(report["created"], 2, "{report}");
    db.execute(&put(&patient("a", "abc")));
    db.check_searches("Patient?both=ab$other → a");
    assert!(
        run(db.cli().args(["import", "--json"]).arg(db.scratch().join("guide.tgz")))
            .replace(' ', "")
            .contains("\"unchanged\":2")
    );
}

#[test]
fn the_check_names_what_is_wrong() {
    let db = Database::new();
    db.execute(&["a", "b", "c", "d", "e"].map(|id| put(&patient(id, "abc"))).concat());
    assert_sound(&db);
    db.execute(&format!(
        "DELETE FROM fhir.ordered WHERE key = (SELECT key FROM fhir.resource WHERE id = 'a');
         INSERT INTO fhir.ordered SELECT key, lane, 'stray' FROM fhir.ordered JOIN fhir.resource USING (key) WHERE id = 'b' LIMIT 1;
         ALTER TABLE fhir.resource DISABLE TRIGGER USER;
         UPDATE fhir.resource SET resource = resource || '{}' WHERE id = 'c';
         UPDATE fhir.resource SET version_id = 2 WHERE id = 'd';
         ALTER TABLE fhir.resource ENABLE TRIGGER USER",
        json!({"gender": "male"})
    ));
    db.check_sql(
        "SELECT id, version_id, problem FROM fhir_check() ORDER BY 1, 2;
         --> a | 1 | … ordered entries are missing
         --> b | NULL | an ordered entry …
         --> c | 1 | … fresh extraction for gender
         --> d | 1 | the index has a version that the store does not hold
         --> d | 2 | the index does not have this version
         SELECT count(*) > 0 FROM fhir_repair(); --> t
         SELECT value FROM fhir_reindex_resource('Patient/c') WHERE code = 'gender'; --> \"male\"
         SELECT id FROM fhir_search('Patient?gender=male'); --> c",
    );
}

/// Whatever happens, a search is refused or exactly follows the newest definition or the one that it replaces.
#[test]
fn no_sequence_of_changes_gives_a_partial_answer() {
    const PATHS: [(&str, &str); 3] = [
        ("Patient.extension('urn:nick')", "extension,0,valueString"),
        ("Patient.extension('urn:other').value", "extension,1,valueString"),
        ("Patient.name.family", "name,0,family"),
    ];
    let mut answers = [0; 2];
    for seed in 0..4 {
        let (db, mut random) = (Database::new(), fastrand::Rng::with_seed(seed));
        let (mut newest, mut answering) = (None, None);
        for step in 0..80 {
            let (id, path) = (format!("p{}", random.u8(0..6)), random.usize(..PATHS.len()));
            let sql = match random.u8(0..12) {
                0..3 => {
                    newest = Some(path);
                    put(&with(nickname(), "expression", json!(PATHS[path].0)))
                }
                3 => {
                    (newest, answering) = (None, None);
                    "SELECT fhir_delete('SearchParameter/nick')".to_owned()
                }
                4 => format!(
                    "SELECT fhir_set_parameter('Patient', code, {}) FROM unnest('{{family,name,phonetic}}'::text[]) code",
                    random.bool()
                ),
                5 => format!("SELECT fhir_delete('Patient/{id}')"),
                6 => format!(
                    "SELECT fhir_reindex_resource('Patient/' || id) FROM fhir.resource WHERE id = '{id}'"
                ),
                7 | 8 => "CALL fhir_run_jobs()".to_owned(),
                _ => put(&patient(&id, ["ab", "ba", "aa", "bb"][random.usize(..4)])),
            };
            db.execute(&sql);
            let state: Option<String> =
                db.value("SELECT min(status) FROM fhir_parameters('Patient') WHERE code = 'nick'");
            if state.as_deref() == Some("ready") {
                answering = newest;
            }
            assert!(!sql.starts_with("CALL") || answering == newest, "seed {seed}, step {step}");
            let expected = answering.ok_or(if newest.is_some() { "55000" } else { "22023" }.to_owned()).map(
                |path: usize| {
                    db.column(&format!(
                        "SELECT id FROM fhir.resource WHERE resource #>> '{{{}}}' LIKE 'a%' ORDER BY id",
                        PATHS[path].1
                    ))
                },
            );
            answers[usize::from(expected.is_ok())] += 1;
            assert_eq!(
                db.with_session(|client| ids(client, "Patient?nick=a")),
                expected,
                "seed {seed}, step {step}: {sql}"
            );
        }
        assert_sound(&db);
    }
    assert!(answers.iter().all(|count| *count > 50), "{answers:?}");
}

#[test]
fn a_bundle_searches_by_the_parameter_that_it_stores() {
    let db = Database::new();
    let entry =
        |method, url, resource| json!({"request": {"method": method, "url": url}, "resource": resource});
    let entries = [
        entry("PUT", "SearchParameter/nick", nickname()),
        json!({"request": {"method": "GET", "url": "Patient?nick=ab"}}),
    ];
    let bundle = json!({"resourceType": "Bundle", "type": "transaction", "entry": entries});
    let response: Value = db.value_with("SELECT fhir_transaction($1)", &[&bundle]);
    assert_eq!(response["entry"][1]["resource"]["total"], 0, "{response}");
}
