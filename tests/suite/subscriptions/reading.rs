//! Positions, payloads, Bundles, retention and erasure.

use super::*;

fn with_three_events(changes: Value) -> Database {
    let db = Database::new();
    let shape = json!([{"resource": "Encounter", "revInclude": ["Observation:encounter"],
        "include": ["Encounter:patient&iterate=Patient.organization", "Encounter:unknown"]}]);
    put(&db, with(topic("t", json!({"resource": "Encounter"})), json!({"notificationShape": shape})));
    put(&db, with(subscription("s", "urn:topic:t", &[]), changes));
    db.put_lines(
        r#"{"resourceType":"Organization","id":"o"}
           {"resourceType":"Patient","id":"p","managingOrganization":{"reference":"Organization/o"}}
           {"resourceType":"Observation","id":"v","encounter":{"reference":"Encounter/b"}}"#,
    );
    for (id, status) in [("a", "planned"), ("a", "finished"), ("b", "planned")] {
        put(&db, encounter(id, status, "p"));
    }
    put(&db, json!({"resourceType": "Patient", "id": "p"}));
    db.execute("CALL fhir_run_jobs()");
    db
}

#[test]
fn positions_only_move_forward() {
    with_three_events(content("full-resource")).check_sql(
        "SELECT event_number, resource ->> 'status', operation FROM fhir_events('s', max_rows => 2);
         --> 1 | planned | create
         --> 2 | finished | update
         SELECT fhir_ack('s', 2), fhir_ack('s', 1);
         SELECT event_number FROM fhir_events('s'); --> 3
         SELECT count(*) FROM fhir_events('s', 0); --> 3
         SELECT count(*) FROM fhir_events('s', 9223372036854775807); --> 0
         SELECT fhir_ack('s', 4); --> ERROR 22023: …has no event 4…
         SELECT fhir_events('s', -1); --> ERROR 22023…
         SELECT fhir_events('s', 0, -1); --> ERROR 22023…
         BEGIN READ ONLY;
         SELECT event_number FROM fhir_events('s'); --> 3
         COMMIT;",
    );
}

#[test]
fn two_consumers_never_take_the_same_events_or_hold_up_others() {
    let db = with_three_events(json!({}));
    let mut first = db.connect();
    first.batch_execute("BEGIN").unwrap();
    assert_eq!(first.query("SELECT fhir_events('s', NULL, 2)", &[]).unwrap().len(), 2);
    db.check_sql("SELECT count(*), fhir_notification('s') FROM fhir_events('s'); --> 0 | NULL");
    first.batch_execute("SELECT fhir_ack('s', 2)").unwrap();
    put(&db, encounter("c", "planned", "p"));
    assert_eq!(events(&db, "s"), "1:a/1 2:a/2 3:b/1 4:c/1");
    first.batch_execute("COMMIT").unwrap();
    db.check_sql("SELECT min(event_number), count(*) FROM fhir_events('s'); --> 3 | 2");
}

/// The Bundle's parameters and entries, in brief.
fn outline(db: &Database, arguments: &str) -> String {
    fn brief(parameter: &Value) -> String {
        let value = parameter.as_object().unwrap().iter().find(|(key, _)| *key != "name").unwrap().1;
        match value {
            Value::Array(parts) => {
                format!(
                    "({})",
                    Vec::from_iter(parts.iter().filter(|part| part["name"] != "timestamp").map(brief))
                        .join(" ")
                )
            }
            _ => value.get("reference").unwrap_or(value).as_str().unwrap().to_owned(),
        }
    }
    let bundle: Value = db.value(&format!("SELECT fhir_notification({arguments})"));
    let (status, entries) = bundle["entry"].as_array().unwrap().split_first().unwrap();
    assert_eq!([&bundle["type"], &status["resource"]["resourceType"]], ["history", "Parameters"]);
    let entries = entries.iter().map(|entry| {
        let version = entry["resource"]["meta"]["versionId"].as_str().unwrap_or("-");
        format!("{}@{version}", entry["fullUrl"].as_str().unwrap())
    });
    Vec::from_iter(status["resource"]["parameter"].as_array().unwrap().iter().map(brief).chain(entries))
        .join(" ")
}

#[test]
fn bundles_follow_the_payload_the_count_and_the_shape() {
    let mut changes = content("full-resource");
    changes["channel.extension"] = json!([extension("backport-max-count", "valuePositiveInt", 2)]);
    let db = with_three_events(changes);
    assert_eq!(
        outline(&db, "'s'"),
        "Subscription/s urn:topic:t active event-notification 2 (1 Encounter/a Organization/o Patient/p) \
         (2 Encounter/a Organization/o Patient/p) Encounter/a@1 Organization/o@1 Patient/p@1 Encounter/a@2"
    );
    for purpose in ["handshake", "heartbeat", "query-status"] {
        assert_eq!(
            outline(&db, &format!("'s', '{purpose}'")),
            format!("Subscription/s urn:topic:t active {purpose} 3")
        );
    }
    db.check_sql(
        "SELECT fhir_ack('s', 3);
         SELECT fhir_notification('s'); --> NULL
         SELECT fhir_notification('s', 'ping'); --> ERROR 22023…
         SELECT fhir_notification('s', 'heartbeat', 1); --> ERROR 22023…
         SELECT fhir_notification('s', 'query-event', 0); --> ERROR 22023…",
    );

    put(&db, subscription("s", "urn:topic:t", &[]));
    assert_eq!(
        outline(&db, "'s', 'query-event', 3, 9"),
        "Subscription/s urn:topic:t active query-event 3 (3 Encounter/b Observation/v Organization/o Patient/p) \
         Encounter/b@- Observation/v@- Organization/o@- Patient/p@-"
    );
    db.check_sql("SELECT id, resource FROM fhir_events('s', 2); --> b | NULL");
    put(&db, with(subscription("s", "urn:topic:t", &[]), content("empty")));
    assert_eq!(outline(&db, "'s', 'query-event', NULL, 2"), "Subscription/s active query-event 3 (1) (2)");
    db.check_sql("SELECT event_number, resource_type, id, resource FROM fhir_events('s', 2); --> 3 | NULL | NULL | NULL");
}

#[test]
fn queues_are_trimmed_by_acknowledgement_and_by_age() {
    let db = with_three_events(json!({}));
    put(&db, encounter("c", "planned", "p"));
    db.check_sql(
        "SELECT fhir_ack('s', 3);
         CALL fhir_run_jobs();
         SELECT count(*) FROM fhir_events('s', 0); --> 4
         SET fhir.event_replay_time = 0;
         CALL fhir_run_jobs();
         SELECT fhir_events('s', 2); --> ERROR 55000: …up to 3 are past their retention…
         SELECT event_number, (SELECT count(*) FROM fhir.queue) FROM fhir_events('s'); --> 4 | 1
         SET fhir.event_retention = 0;
         CALL fhir_run_jobs();
         SELECT fhir_events('s'); --> ERROR 55000: …fhir_ack('s', 4)…
         SELECT fhir_notification('s'); --> ERROR 55000…
         SELECT count(*) FROM fhir.queue; --> 0
         SELECT fhir_ack('s', 4), fhir_delete('Encounter/c');",
    );
    db.connect().batch_execute("CALL fhir_run_jobs()").unwrap();
    db.check_sql("SELECT event_number, operation FROM fhir_events('s'); --> 5 | delete");
}

#[test]
fn erased_versions_leave_the_queues() {
    let db = with_three_events(content("full-resource"));
    db.execute("SELECT fhir_delete_history('Encounter/a')");
    assert_eq!(events(&db, "s"), "2:a/2 3:b/1");
    db.execute("SELECT fhir_erase('Encounter/b')");
    db.check_sql("SELECT count(*) FROM fhir.queue; --> 1");
    put(&db, encounter("b", "arrived", "q"));
    assert_eq!(events(&db, "s"), "2:a/2 4:b/1");
}

#[test]
fn a_dump_keeps_positions_and_unread_changes() {
    let db = with_three_events(json!({}));
    db.execute("SELECT fhir_ack('s', 1)");
    put(&db, encounter("c", "planned", "p"));
    let (copy, file) = (Database::empty(), db.scratch().join("dump"));
    fhir_tests::run(db.program("pg_dump").args(["-Fc", "-f"]).arg(&file));
    fhir_tests::run(copy.program("pg_restore").args(["--exit-on-error", "-d", copy.name()]).arg(&file));
    put(&copy, encounter("d", "planned", "p"));
    assert_eq!(events(&copy, "s"), "1:a/1 2:a/2 3:b/1 4:c/1 5:d/1");
    copy.check_sql("SELECT acknowledged FROM fhir_subscriptions(); --> 1\nSELECT fhir_drop_store('fhir');");
}

#[test]
fn backlog_and_lag_are_in_the_statistics() {
    let db = with_three_events(json!({}));
    let figures = "SELECT sum(value) FILTER (WHERE name = 'subscription_backlog'),
        sum(value) FILTER (WHERE name = 'subscription_lag_seconds') > 0,
        sum(value) FILTER (WHERE name = 'subscription_unacknowledged_events') FROM fhir_stats();";
    db.check_sql(&format!(
        "SELECT fhir_ack('s', 1), fhir_delete('Encounter/a'), fhir_delete('Patient/p');
         {figures} --> 2 | t | 2
         CALL fhir_run_jobs();
         {figures} --> 0 | f | 3"
    ));
}

#[test]
fn reading_moves_the_position_past_erased_events() {
    let db = with_three_events(json!({}));
    db.check_sql(
        "SELECT fhir_erase('Encounter/b'), fhir_delete_history('Encounter/a');
         SELECT count(*) FROM fhir_events('s', 0); --> 1
         SELECT acknowledged FROM fhir_subscriptions(); --> 0
         SELECT event_number FROM fhir_events('s'); --> 2
         SELECT event_number FROM fhir_events('s'); --> 2
         SELECT fhir_ack('s', 2);
         SELECT fhir_notification('s'); --> NULL
         SELECT value FROM fhir_stats() WHERE name = 'subscription_unacknowledged_events'; --> 0
         SET fhir.event_retention = 0;
         CALL fhir_run_jobs();
         SELECT count(*) FROM fhir_events('s'); --> 0",
    );
}
