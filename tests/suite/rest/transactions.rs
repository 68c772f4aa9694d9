//! A request inside the caller's SQL transaction, on a primary and on a standby.

use fhir_tests::Cluster;

use super::*;

#[test]
fn a_failed_request_undoes_only_its_own_work() {
    let db = database();
    let failing =
        bundle("transaction", &[("PUT Patient/b", patient("b", "Ek")), ("GET Patient/none", Value::Null)]);
    db.execute("BEGIN");
    send(&db, "PUT Patient/a", patient("a", "Ek")).is(201);
    send(&db, "POST /", failing).is(404);
    send(&db, "PUT Patient/c", patient("c", "Ek")).is(201);
    assert_eq!(ask(&db, "GET Patient?family=ek").ids(), ["a", "c"]);
    db.execute("COMMIT; BEGIN");
    ask(&db, "DELETE Patient/a").is(204);
    db.check_sql(
        "ROLLBACK;
         SELECT t, id FROM fhir_history() ORDER BY id;
         --> 1 | a
         --> 1 | c
         SELECT * FROM fhir_totals(); --> Patient | 2 | 2
         SELECT * FROM fhir_check(); --> (no rows)",
    );
}

#[test]
fn the_requests_of_one_statement_see_each_other() {
    database().check_sql(
        r#"SELECT string_agg(status::text, ' ') FROM unnest('{GET,PUT,GET,DELETE,GET}'::text[]) method,
               fhir_request(method, 'Patient/a', '{"resourceType":"Patient","id":"a"}');
           --> 404 201 200 204 410"#,
    );
}

#[test]
fn a_lock_timeout_is_answered_and_a_cancellation_is_raised() {
    let db = clinic();
    let mut holder = db.connect();
    holder.batch_execute("BEGIN; SELECT fhir_delete('Patient/a')").unwrap();
    db.execute("SET lock_timeout = '1ms'");
    ask(&db, "DELETE Patient/a").refuses(409, "transient", "lock timeout");
    db.execute("RESET lock_timeout; BEGIN; SET LOCAL statement_timeout = '200ms'");
    assert_eq!(db.error("SELECT fhir_request('DELETE', 'Patient/a')").0, "57014");
    db.execute("ROLLBACK");
    ask(&db, "GET Patient/a").is(200);
}

#[test]
fn a_server_error_is_answered_and_logged() {
    let db = database();
    db.execute(&format!(
        "ALTER TABLE fhir.resource ADD CHECK (current_setting('missing.{}') = id)",
        db.name()
    ));
    send(&db, "PUT Patient/a", patient("a", "Ek")).refuses(500, "exception", db.name());
    assert!(
        db.cluster()
            .log()
            .contains(&format!("42704: unrecognized configuration parameter \"missing.{}\"", db.name()))
    );
}

fn prepare_for_reading(db: &Database) {
    put(db, patient("a", "Ek"));
    let id: String = db.value("SELECT fhir_subscribe('Patient', 'patients')");
    put(db, patient("a", "Holm"));
    put(db, observation("oa", "a"));
    db.execute("SELECT fhir_reindex()");
    db.execute("CALL fhir_run_jobs()");
    db.execute(&format!("CREATE TABLE subscribed AS SELECT '{id}' AS id"));
}

#[track_caller]
fn check_reads_work_and_writes_do_not(db: &Database) {
    let subscription: String = db.value("TABLE subscribed");
    for url in [
        "Patient/a",
        "Patient/a/_history/1",
        "Observation?patient.family=holm&_include=Observation:patient",
        "?_count=1",
        "_history?_count=2",
        "Patient/a/$everything?_count=1",
        "metadata?_summary=true",
        "$reindex",
        "$reindex/1",
        &format!("Subscription/{subscription}/$status"),
        &format!("Subscription/{subscription}/$events"),
    ] {
        pages(db, ask(db, &format!("GET {url}\nPrefer: handling=lenient")));
    }
    assert_eq!(send(db, "POST Patient/_search", "family=holm").ids(), ["a"]);
    for bundle_type in ["batch", "transaction"] {
        let request = bundle(bundle_type, &[("GET Patient/a", Value::Null), ("GET Patient", Value::Null)]);
        assert_eq!(send(db, "POST /", request).is(200).each("/response/status"), ["200 OK"; 2]);
    }
    for head in
        ["POST Patient", "POST Patient\nIf-None-Exist: family=ek", "PUT Patient/a", "DELETE Patient/a"]
    {
        send(db, head, patient("a", "Moe")).refuses(503, "transient", "read-only");
    }
    check_statuses(db, &[("POST Patient/a/$erase", 503), ("POST $reindex", 503), ("GET Patient/b", 404)]);
}

#[test]
fn reads_work_in_a_read_only_transaction() {
    let db = database();
    prepare_for_reading(&db);
    db.execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY");
    check_reads_work_and_writes_do_not(&db);
    assert!(db.value::<bool>("SELECT pg_current_xact_id_if_assigned() IS NULL"));
}

#[test]
fn reads_work_on_a_hot_standby() {
    let cluster = Cluster::start(&[("fsync", "off")]);
    let db = cluster.database();
    prepare_for_reading(&db);
    std::fs::write(cluster.folder().join("data/standby.signal"), "").unwrap();
    cluster.restart();
    assert!(db.value::<bool>("SELECT pg_is_in_recovery()"));
    check_reads_work_and_writes_do_not(&db);
}
