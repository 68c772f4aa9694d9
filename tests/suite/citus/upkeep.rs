//! Custom parameters, reindex jobs and subscriptions on a distributed store.

use postgres::fallible_iterator::FallibleIterator;
use serde_json::json;

use super::writing::transaction;
use super::*;
use crate::parameters::{nickname, parameter, patient};
use crate::reindex::wait_for;

#[test]
fn a_job_indexes_every_shard_and_waits_for_an_earlier_writer() {
    let Some(citus) = shared() else { return };
    let db = distributed(citus);
    for turn in ["old", "n"] {
        db.execute(&transaction((0..200).map(|n| patient(&format!("p{n}"), &format!("{turn}{}", n % 10)))));
    }
    let mut early = db.connect();
    early.batch_execute(&format!("BEGIN; {}", put(&patient("early", "n3")))).unwrap();
    db.check_sql(&format!(
        "SET fhir.auto_reindex = off;
         {}
         SELECT fhir_count('Patient?nick=n3'); --> ERROR 55000
         SET fhir.partial_index = evaluate;
         SELECT fhir_count('Patient?nick=n3'), fhir_count('Patient?nick=old3', 1); --> 20 | 20
         RESET fhir.partial_index;
         SELECT value FROM fhir_reindex_resource('Patient/p3') WHERE code = 'nick'; --> \"n3\"
         SELECT fhir_reindex(batch_size => 30); --> 1",
        put(&nickname())
    ));
    wait_for(&db, "SELECT completed >= 398 FROM fhir_reindex_jobs()");
    db.check_sql("SELECT fhir_count('Patient?nick=n3'); --> ERROR 55000");
    early.batch_execute("COMMIT").unwrap();
    wait_for(&db, "SELECT status = 'completed' FROM fhir_reindex_jobs()");
    db.check_sql(&format!(
        r#"SELECT fhir_count('Patient?nick=n3'), fhir_count('Patient?nick=old3', 1); --> 21 | 20
         SELECT resource #>> '{{name,0,family}}', version_id FROM fhir_search('Patient?_sort=-nick&_count=1'); --> n9 | 2
         BEGIN;
         {}
         {}
         SELECT fhir_count('Flag?why=rain'); --> 1
         COMMIT;
         SELECT status FROM fhir_parameters('Flag') WHERE code = 'why'; --> ready"#,
        put(&parameter("why", "Flag", "string", "Flag.code.text")),
        put(&json!({"resourceType": "Flag", "id": "f", "code": {"text": "Rain"}}))
    ));
    assert_sound(&db);

    db.check_sql("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT fhir_count('Patient?nick=n3'); --> 21");
    let request = |method: &str, url: &str| json!({"request": {"method": method, "url": url}});
    let entries = [request("DELETE", "SearchParameter/nick"), request("GET", "Patient/p1")];
    let bundle = json!({"resourceType": "Bundle", "type": "transaction", "entry": entries});
    early.execute("SELECT fhir_transaction($1)", &[&bundle]).unwrap();
    db.check_sql("SELECT fhir_count('Patient?nick=n3'); --> ERROR 40001\nROLLBACK;");
}

#[test]
fn a_subscription_gets_each_matching_change_once_and_in_order() {
    let Some(citus) = shared() else { return };
    let db = distributed(citus);
    let mut listener = db.connect();
    listener.batch_execute("LISTEN flags").unwrap();
    db.execute("SELECT fhir_put(person('a', 'Ames')), fhir_put(person('b', 'Berg'))");
    let id: String = db.value("SELECT fhir_subscribe('Flag?patient.family=ames', 'flags')");
    let flag = |n: usize, patient: &str| {
        put(
            &json!({"resourceType": "Flag", "id": format!("f{n}"), "subject": {"reference": format!("Patient/{patient}")}}),
        )
    };
    for n in 0..30 {
        db.execute(&format!(
            "BEGIN; {} {}",
            flag(n, ["a", "b"][n % 2]),
            if n % 3 == 0 { "ROLLBACK" } else { "COMMIT" }
        ));
    }
    let expected = Vec::from_iter((0..30).filter(|n| n % 2 == 0 && n % 3 > 0).map(|n| format!("f{n}")));
    wait_for(&db, &format!("SELECT last_event = {} FROM fhir_subscriptions()", expected.len()));
    assert_eq!(db.column::<String>(&format!("SELECT resource ->> 'id' FROM fhir_events('{id}')")), expected);
    assert!(
        listener.notifications().timeout_iter(std::time::Duration::from_secs(60)).next().unwrap().is_some()
    );
    wait_for(&db, &format!("fhir_read('Subscription/{id}') ->> 'status' = 'active'"));
    db.check_sql(&format!(
        "SELECT fhir_ack('{id}', 8), fhir_erase('Flag/f28');
         SELECT event_number, id FROM fhir_events('{id}'); --> 9 | f26
         SELECT fhir_unsubscribe('{id}'); --> t"
    ));
}

#[test]
fn an_event_outlasts_a_fault_of_the_cluster_while_its_criteria_are_tried() {
    let Some(citus) = shared() else { return };
    let db = distributed(citus);
    db.execute("SELECT fhir_put(person('a', 'Ames'))");
    let id: String = db.value("SELECT fhir_subscribe('Flag?patient.family=ames', 'flags')");
    wait_for(&db, &format!("fhir_read('Subscription/{id}') ->> 'status' = 'active'"));
    // The dispatcher stops in the middle of the chain, and then finds that an erasure has committed.
    let mut eraser = db.connect();
    eraser.batch_execute("BEGIN; LOCK TABLE fhir.shard_erasure").unwrap();
    db.execute(&put(&json!({"resourceType": "Flag", "id": "f", "subject": {"reference": "Patient/a"}})));
    wait_for(
        &db,
        "SELECT count(*) > 0 FROM pg_locks WHERE relation = 'fhir.shard_erasure'::regclass AND NOT granted",
    );
    eraser.batch_execute("SELECT fhir_erase('Patient/none'); COMMIT").unwrap();
    wait_for(&db, "SELECT last_event = 1 OR status = 'error' FROM fhir_subscriptions()");
    db.check_sql("SELECT last_event, status FROM fhir_subscriptions(); --> 1 | active");
}

#[test]
fn shards_are_repaired_and_no_write_gets_past_their_triggers() {
    let Some(citus) = shared() else { return };
    let db = distributed(citus);
    db.execute(&people(1, 20, "Ames"));
    db.check_sql(
        r#"SELECT fhir_put(person('p1', 'Berg'));
        DELETE FROM fhir.head WHERE key IN (fhir_key('p1'), fhir_key('p2'));
        DELETE FROM fhir.ordered WHERE key = fhir_key('p3');
        SELECT string_agg(DISTINCT id, ' ') FROM fhir_repair(); --> p1 p2 p3
        SELECT fhir_count('Patient?family=ames'), fhir_count('Patient?family=berg'); --> 19 | 1
        SELECT resources, changes FROM fhir_totals(); --> 20 | 21
        SET fhir.check_references = on;
        SELECT fhir_put('{"resourceType":"Flag","id":"f","subject":{"reference":"urn:uuid:1"}}'); --> ERROR 23503
        SET session_replication_role = replica;
        DELETE FROM fhir.resource; --> ERROR 55000
        RESET session_replication_role;
        SET citus.enable_unsafe_triggers = on;
        ALTER TABLE fhir.resource DISABLE TRIGGER fhir_deleted;
        DELETE FROM fhir.resource; --> ERROR 55000
        SELECT repair FROM fhir_repair(); --> the triggers were made again
        SELECT fhir_delete('Patient/p4'); --> 1
        SELECT fhir_count('Patient'); --> 19"#,
    );
    assert_sound(&db);
}
