//! Custom parameters where they meet other features.

use fhir_tests::{Checked, Database};
use serde_json::json;

use crate::parameters::{assert_sound, nickname, parameter, patient, put, status, with};

#[test]
fn an_ignored_parameter_does_not_spoil_the_next_link() {
    let db = Database::new();
    db.execute(&[put(&patient("a", "peg")), put(&patient("b", "meg")), put(&nickname())].concat());
    db.execute("SET fhir.handling = lenient");
    for query in ["nick=peg", "_sort=nick"] {
        db.check_sql(&format!(
            "SELECT fhir_search_bundle(fhir_search_bundle('Patient?{query}&_count=1') #>> '{{link,1,url}}')
                #>> '{{entry,0,search,mode}}'; --> match"
        ));
    }
}

#[test]
fn a_chain_back_to_the_container_reads_an_evaluated_parameter() {
    let db = Database::new();
    db.execute(&put(&parameter("surname", "Patient", "string", "Patient.name.select(family)")));
    db.put(
        r##"{"resourceType":"Patient","id":"a","name":[{"family":"Zed"}],"link":[{"other":{"reference":"#r"}}],
            "contained":[{"resourceType":"RelatedPerson","id":"r","patient":{"reference":"#"}}]}"##,
    );
    let query = "Patient?link:RelatedPerson.patient.surname=zed";
    db.check_sql(&format!(
        "SELECT id, fhir_matches(resource, '{query}') FROM fhir_search('{query}'); --> a | t"
    ));
}

#[test]
fn evaluated_parameters_answer_as_compiled_ones_do() {
    let db = Database::new();
    let part = |name: &str, path: &str| json!({"definition": format!("http://hl7.org/fhir/SearchParameter/{name}"), "expression": path});
    let composite =
        |code, path, parts| with(parameter(code, "Patient", "composite", path), "component", parts);
    let all = [
        parameter(
            "names",
            "Patient Practitioner",
            "number",
            "Patient.name.count() | Practitioner.name.count()",
        ),
        parameter("last-use", "Patient", "token", "name.last().use"),
        parameter("spoken", "Patient", "string", "name.select(family & ' now()')"),
        composite(
            "loud",
            "name",
            json!([part("individual-gender", "use"), part("individual-family", "family.upper() & '!'")]),
        ),
        composite(
            "later",
            "name.tail()",
            json!([
                part("individual-family", "family"),
                part("individual-given", "%resource.extension('urn:nick')")
            ]),
        ),
    ];
    let names =
        json!([{"use": "old", "family": "Ash"}, {"use": "usual", "family": "Birch"}, {"use": "temp"}]);
    db.execute(&[with(patient("a", "peg"), "name", names), patient("b", "meg")].map(|r| put(&r)).concat());
    db.execute(&all.map(|r| put(&r)).concat());
    db.execute("CALL fhir_run_jobs()");
    db.check_searches(
        "Patient?names=0 → nothing
         Patient?names=3 → a
         Patient?last-use=http://hl7.org/fhir/name-use|temp → a
         Patient?spoken=meg now() → b
         Patient?loud=old$ash! → a
         Patient?loud=old$birch → nothing
         Patient?later=birch$peg → a
         Patient?later=ash$peg → nothing",
    );
    db.check_sql(
        "SELECT value ->> 'family' FROM fhir_reindex_resource('Patient/a') WHERE code = 'later'; --> Birch",
    );
    assert_sound(&db);
}

#[test]
fn a_job_makes_no_subscription_event() {
    let db = Database::new();
    db.execute("SELECT fhir_subscribe('Patient', 'all')");
    db.execute(&[patient("a", "peg"), patient("a", "meg"), nickname()].map(|r| put(&r)).concat());
    db.check_sql(
        "CALL fhir_run_jobs();
         SELECT status, completed FROM fhir_reindex_jobs(); --> completed | 2
         SELECT count(*) > 0 FROM fhir_reindex_resource('Patient/a'); --> t
         CALL fhir_run_jobs();
         SELECT last_event FROM fhir_subscriptions(); --> 2",
    );
}

#[test]
fn a_running_statement_keeps_its_registry_through_a_switch() {
    const SEARCHES: &str = "
        SELECT (SELECT string_agg(id, '') FROM fhir_search('Patient?nick=ab' || CASE turn
            WHEN 1 THEN '' ELSE pg_advisory_lock_shared(1)::text END)) FROM generate_series(1, 2) turn";
    let db = Database::new();
    db.execute(&[nickname(), patient("a", "abc"), patient("c", "cba")].map(|r| put(&r)).concat());
    db.execute("SELECT pg_advisory_lock(1)");
    let mut reader = db.connect();
    let running = std::thread::spawn(move || {
        let mut answers = || {
            Vec::from_iter(
                reader.query(SEARCHES, &[]).checked("search").iter().map(|row| row.get::<_, String>(0)),
            )
        };
        [answers(), answers()]
    });
    let waits = "SELECT count(*) = 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'";
    while !db.value::<bool>(waits) && !running.is_finished() {
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    db.execute(&put(&with(nickname(), "expression", json!("Patient.extension('urn:other').value"))));
    db.execute("CALL fhir_run_jobs()");
    db.check_sql(
        "SELECT count(*) FROM fhir.parameter; --> 1\nSELECT id FROM fhir_search('Patient?nick=ab'); --> c",
    );
    db.execute("SELECT pg_advisory_unlock(1)");
    assert_eq!(running.join().unwrap(), [["a", "a"], ["c", "c"]]);
}

#[test]
fn a_policy_hides_rows_from_a_custom_parameter_but_not_from_its_job() {
    let db = Database::new();
    let [reader, admin] = ["read", "admin"].map(|level| {
        let role = db.role(level);
        db.execute(&format!("SELECT fhir_grant('{role}', '{level}')"));
        role
    });
    let about = |id| json!({"resourceType": "Observation", "id": format!("o-{id}"), "subject": {"reference": format!("Patient/{id}")}});
    db.execute(
        &[patient("a", "peg"), patient("secret", "peg"), about("a"), about("secret")]
            .map(|r| put(&r))
            .concat(),
    );
    db.execute(&format!(
        "ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
         CREATE POLICY open ON fhir.resource USING (id <> 'secret');
         CREATE POLICY patients ON fhir.resource AS RESTRICTIVE TO {reader} USING (resource_type <> 'SearchParameter');
         SET ROLE {admin}; {}",
        put(&nickname())
    ));
    db.check_sql("SELECT fhir_reindex_resource('Patient/secret'); --> ERROR 22023: there is no resource…");
    let sees_only_its_own = || {
        db.check_searches("Patient?nick=peg → a\nObservation?subject.nick=peg → o-a\nPatient?_sort=nick → a");
        assert_eq!(db.value::<i64>("SELECT fhir_count('Patient?nick=peg')"), 1);
    };
    db.execute(&format!("SET ROLE {reader}"));
    assert_eq!(db.search_error("Patient?nick=peg").0, "55000");
    assert_eq!(db.error("SELECT fhir_reindex_jobs()").0, "42501", "its totals count hidden rows");
    db.execute("SET fhir.partial_index = evaluate");
    sees_only_its_own();

    db.execute(&format!("RESET fhir.partial_index; SET ROLE {admin}"));
    db.execute("CALL fhir_run_jobs()");
    db.execute(&format!("SET ROLE {reader}"));
    assert_eq!(status(&db, "nick"), "ready");
    sees_only_its_own();
    db.execute("RESET ROLE");
    db.check_searches("Patient?nick=peg → a, secret");
    assert_sound(&db);
}
