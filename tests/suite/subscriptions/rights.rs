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
