//! Who may read a subscription's events, and what they may learn from them.

use super::*;

fn role_with(db: &Database, level: &str) -> String {
    let role = db.role(level);
    db.execute(&format!("SELECT fhir_grant('{role}', '{level}')"));
    role
}

#[test]
fn events_are_for_the_subscriber_and_admins() {
    let db = Database::new();
    let [subscriber, writer, reader, admin] =
        ["write", "write", "read", "admin"].map(|level| role_with(&db, level));
    let member = db.role("member");
    db.execute(&format!("GRANT {subscriber} TO {member}; SET ROLE {subscriber}"));
    put(&db, subscription("s", "Encounter", &[]));
    put(&db, encounter("a", "planned", "p"));
    db.check_sql("CALL fhir_run_jobs(); --> ERROR 42501…\nRESET ROLE;\nCALL fhir_run_jobs();");
    for role in [&subscriber, &member, &admin] {
        db.execute(&format!("SET ROLE {role}"));
        assert_eq!(queued(&db, "s"), "1:a/1");
    }
    db.execute("RESET ROLE");
    for role in [&db.role("stranger"), &reader, &writer] {
        db.execute(&format!("SET ROLE {role}"));
        for call in [
            "fhir_events('s')",
            "fhir_events('s', 0)",
            "fhir_ack('s', 1)",
            "fhir_notification('s')",
            "fhir_notification('s', 'query-event')",
            "fhir_unsubscribe('s')",
            "fhir_start_subscription('s')",
            "fhir_migrate_subscriptions()",
            "* FROM fhir.queue",
        ] {
            assert_eq!(db.error(&format!("SELECT {call}")).0, "42501", "{call} as {role}");
        }
        refused(&db, subscription("s", "Patient", &[]), "42501", "");
    }
    db.check_sql(&format!(
        "SELECT count(*) FROM fhir_subscriptions(); --> 0
         RESET ROLE;
         SELECT fhir_revoke('{subscriber}');
         SET ROLE {subscriber};
         SELECT fhir_events('s'); --> ERROR 42501…"
    ));
}

#[test]
fn a_policy_hides_events_and_bars_criteria_that_reach_further() {
    let db = Database::new();
    let role = role_with(&db, "write");
    let shape = json!({"notificationShape": [{"resource": "Encounter", "include": ["Encounter:patient"]}]});
    put(&db, with(topic("t", json!({"resource": "Encounter"})), shape));
    put(&db, json!({"resourceType": "Patient", "id": "secret", "gender": "female"}));
    db.execute(&format!("SET ROLE {role}"));
    put(&db, subscription("s", "urn:topic:t", &[]));
    put(&db, subscription("early", "Encounter?patient.gender=female", &[]));
    db.execute(
        "RESET ROLE; ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
         CREATE POLICY open ON fhir.resource USING (id NOT LIKE 'secret%')",
    );
    for id in ["secret1", "a", "secret2", "b"] {
        put(&db, encounter(id, "planned", "secret"));
    }
    db.execute("SELECT fhir_delete('Encounter/secret1'), fhir_delete('Encounter/a')");
    assert_eq!(events(&db, "early"), "");
    assert!(status(&db, "early").starts_with("error: criteria that reach other resources"));

    db.execute(&format!("SET ROLE {role}"));
    assert_eq!(queued(&db, "s"), "2:a/1 4:b/1 6:a/2");
    db.check_sql(
        "SELECT id FROM fhir_events('s', 2, 1); --> b
         SELECT jsonb_array_length(bundle -> 'entry'), bundle::text LIKE '%secret%' FROM fhir_notification('s') bundle;
         --> 4 | f
         SELECT fhir_subscribe('Encounter?patient.gender=female', 'c'); --> ERROR 42501…
         SELECT fhir_subscribe('Patient?_has:Encounter:patient:status=planned', 'c'); --> ERROR 42501…",
    );
    put(
        &db,
        topic("t", json!({"resource": "Encounter", "queryCriteria": {"current": "patient.gender=female"}})),
    );
    put(&db, encounter("probe", "planned", "secret"));
    db.execute("RESET ROLE");
    assert!(!events(&db, "s").contains("probe"));
    assert!(status(&db, "s").starts_with("error: criteria that reach other resources"));
}

#[test]
fn only_the_subscriber_reads_its_position_past_hidden_events() {
    let db = Database::new();
    let [subscriber, admin] = ["write", "admin"].map(|level| role_with(&db, level));
    db.execute(&format!("SET ROLE {subscriber}"));
    put(&db, subscription("s", "Patient", &[]));
    db.check_sql(&format!(
        "RESET ROLE;
         ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
         CREATE POLICY open ON fhir.resource TO {subscriber} USING (id NOT LIKE 'secret%');
         CREATE POLICY upkeep ON fhir.resource TO {admin} USING (resource_type = 'Subscription');
         SELECT fhir_put(jsonb_build_object('resourceType', 'Patient', 'id', CASE n WHEN 20 THEN 'a' ELSE 'secret' || n END))
             FROM generate_series(1, 100) n;
         CALL fhir_run_jobs();
         SET ROLE {admin};
         SELECT count(*) FROM fhir_events('s'); --> 0
         SET ROLE {subscriber};
         SELECT event_number, id FROM fhir_events('s'); --> 20 | a
         SELECT fhir_ack('s', 20);
         SELECT count(*) FROM fhir_events('s'); --> 0
         SELECT acknowledged, last_event FROM fhir_subscriptions(); --> 100 | 100"
    ));
}

#[test]
fn a_topic_that_another_role_subscribes_to_is_for_admins_to_change() {
    let db = Database::new();
    let [author, subscriber, admin] = ["write", "write", "admin"].map(|level| role_with(&db, level));
    let be = |role: &str| db.execute(&format!("SET ROLE {role}"));
    let [first, second] = ["Encounter", "Patient"].map(|name| topic("t", json!({"resource": name})));
    be(&author);
    put(&db, second.clone());
    put(&db, subscription("own", "urn:topic:t", &[]));
    put(&db, subscription("own-classic", "Device", &[]));
    put(&db, first.clone());

    // The change waits for a subscription that is not committed yet.
    let mut other = db.connect();
    other
        .batch_execute(&format!("SET ROLE {subscriber}; BEGIN; SELECT fhir_subscribe('Device', 'c')"))
        .unwrap();
    other.execute("SELECT fhir_put($1)", &[&subscription("s", "urn:topic:t", &[])]).unwrap();
    db.execute("SET lock_timeout = 50");
    refused(&db, second.clone(), "55P03", "");
    db.execute("RESET lock_timeout");
    other.batch_execute("COMMIT").unwrap();

    let words = "another role subscribes";
    for changes in
        [json!({"status": "retired"}), json!({"url": "urn:other"}), json!({"notificationShape": []})]
    {
        refused(&db, with(first.clone(), changes), "42501", words);
    }
    refused(&db, second.clone(), "42501", words);
    assert_eq!(db.error_with("SELECT fhir_import($1)", &[&second.to_string().as_bytes()]).0, "42501");
    db.check_sql(
        "SELECT fhir_delete('SubscriptionTopic/t'); --> ERROR 42501…
         DELETE FROM fhir.resource WHERE id LIKE 'criteria-%'; --> ERROR 42501…",
    );
    put(&db, with(first.clone(), json!({"title": "Any encounter"})));

    be(&admin);
    put(&db, second);
    db.execute("DELETE FROM fhir.resource WHERE resource_type = 'SubscriptionTopic'");
    be(&author);
    refused(&db, first.clone(), "42501", words);
    db.execute("SELECT fhir_subscribe('Device', 'c')");
    other.batch_execute("SELECT fhir_unsubscribe('s')").unwrap();
    put(&db, first);
}
