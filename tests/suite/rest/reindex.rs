//! `$reindex`.

use super::*;

fn with_an_unindexed_parameter() -> Database {
    let db = clinic();
    db.execute("SET fhir.auto_reindex = off");
    put(&db, marital());
    db
}

fn partly_indexed(db: &Database) -> Answer {
    ask(db, "GET Patient?marital=M\nx-ms-use-partial-indices: true").is(200)
}

#[test]
fn a_job_is_started_steered_and_followed_to_its_end() {
    let db = with_an_unindexed_parameter();
    let started = send(&db, "POST $reindex", parameters(&[("maximumConcurrency", json!(3))])).is(202);
    let url = format!("{BASE}/$reindex/1");
    assert_eq!(started.header("Content-Location"), Some(&*url));
    let state =
        |job: &Value| json!(["id", "status", "progress", "maximumConcurrency"].map(|name| output(job, name)));
    assert_eq!(state(&started.body), json!(["1", "queued", 0, 3]));
    assert!(output(&started.body, "startTime").is_string() && output(&started.body, "endTime").is_null());
    ask(&db, "POST $reindex").refuses(409, "conflict", "one at a time");

    let steer = |name, value| send(&db, &format!("PATCH {url}"), parameters(&[(name, value)])).is(202).body;
    let shown = || ask(&db, &format!("GET {url}")).is(200).body;
    assert_eq!(state(&steer("status", json!("paused"))), json!(["1", "paused", 0, 3]));
    assert_eq!(state(&steer("maximumConcurrency", json!(2))), json!(["1", "paused", 0, 2]));
    db.execute("CALL fhir_run_jobs()");
    assert_eq!(output(&shown(), "status"), "paused");
    steer("status", json!("Running"));
    db.execute("CALL fhir_run_jobs()");
    let ended = shown();
    assert_eq!(state(&ended), json!(["1", "completed", 100, 2]));
    assert!(output(&ended, "endTime").as_str() >= output(&ended, "startTime").as_str());
    assert_eq!(ask(&db, "GET Patient?marital=M").is(200).ids(), ["a", "b"]);
    ask(&db, &format!("DELETE {url}")).refuses(409, "conflict", "completed");
}

#[test]
fn jobs_are_scoped_cancelled_and_listed() {
    let db = with_an_unindexed_parameter();
    assert_eq!(ask(&db, "GET $reindex").is(200).body["total"], 0);
    ask(&db, "POST $reindex").is(202);
    for _ in 0..2 {
        assert_eq!(output(&ask(&db, "DELETE $reindex/1").is(200).body, "status"), "cancelled");
    }
    let scope = parameters(&[("scope", json!("Patient?family=lind"))]);
    let scoped = send(&db, "POST $reindex\nPrefer: respond-sync", scope).is(202);
    assert_eq!(output(&scoped.body, "scope"), "Patient?family=lind");
    db.execute("CALL fhir_run_jobs()");
    assert_eq!(partly_indexed(&db).ids(), ["b"]);
    let jobs = ask(&db, "GET $reindex").is(200).body;
    let statuses = list(&jobs["entry"]).iter().map(|entry| output(&entry["resource"], "status"));
    assert_eq!(Vec::from_iter(statuses), ["cancelled", "completed"]);
}

#[test]
fn one_resource_is_indexed_at_once() {
    let db = with_an_unindexed_parameter();
    let scope = |reference: &str| parameters(&[("scope", json!(reference))]);
    let done = send(&db, "POST $reindex\nPrefer: respond-sync", scope("Patient/a")).is(200).body;
    assert_eq!((output(&done, "status"), output(&done, "scope")), (&json!("completed"), &json!("Patient/a")));
    let values = list(&done["parameter"]).iter().filter(|parameter| parameter["name"] == "searchParamValue");
    let values = Vec::from_iter(
        values.map(|value| json!([value["part"][0]["valueString"], value["part"][2]["valueString"]])),
    );
    assert!(values.contains(&json!(["family", "van Berg"])), "{values:?}");
    assert!(values.contains(&json!(["marital", r#"{"coding":[{"code":"M"}]}"#])), "{values:?}");
    assert_eq!(partly_indexed(&db).ids(), ["a"]);
    assert_eq!(ask(&db, "GET $reindex").body["total"], 0);

    send(&db, "POST $reindex", scope("Patient/b")).is(202);
    ask(&db, "POST Patient/b/$reindex").is(200);
    assert_eq!(partly_indexed(&db).ids(), ["a", "b"]);
    send(&db, "POST $reindex\nPrefer: respond-sync", scope("Patient/c")).is(404);
}

#[test]
fn bad_requests_change_no_job() {
    let db = with_an_unindexed_parameter();
    for (name, value) in [
        ("maximumConcurrency", json!(-1)),
        ("maximumConcurrency", json!("many")),
        ("scope", json!("Patient?nmae=x")),
        ("scoep", json!("Patient")),
    ] {
        send(&db, "POST $reindex", parameters(&[(name, value)])).refuses(400, "invalid", name);
    }
    ask(&db, "POST $reindex").is(202);
    for values in [
        &[][..],
        &[("maximumConcurrency", json!(2)), ("status", json!("completed"))],
        &[("id", json!("2")), ("status", json!("paused"))],
        &[("scope", json!("Patient"))],
    ] {
        send(&db, "PATCH $reindex/1", parameters(values)).is(400);
    }
    send(&db, "PATCH $reindex/2", parameters(&[("status", json!("paused"))])).is(404);
    check_statuses(
        &db,
        &[
            ("GET $reindex/2", 404),
            ("GET $reindex/x", 404),
            ("DELETE $reindex/2", 404),
            ("DELETE $reindex", 405),
        ],
    );
    db.check_sql("SELECT id, status, concurrency FROM fhir_reindex_jobs(); --> 1 | queued | 1");
}
