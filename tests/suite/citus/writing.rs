//! Writes across shards, by the functions and by plain SQL.

use std::io::Write;
use std::thread;

use fhir_tests::server_error;
use serde_json::{Value, json};

use super::*;

pub fn transaction(resources: impl IntoIterator<Item = Value>) -> String {
    let entry = |resource: Value| {
        let url =
            format!("{}/{}", resource["resourceType"].as_str().unwrap(), resource["id"].as_str().unwrap());
        json!({"resource": resource, "request": {"method": "PUT", "url": url}})
    };
    let entries = Vec::from_iter(resources.into_iter().map(entry));
    format!(
        "SELECT fhir_transaction('{}');",
        json!({"resourceType": "Bundle", "type": "transaction", "entry": entries})
    )
}

pub fn born(id: impl std::fmt::Display, date: &str) -> Value {
    json!({"resourceType": "Patient", "id": format!("p{id}"), "birthDate": date})
}

#[test]
fn a_bundle_is_stored_whole_or_not_at_all() {
    let Some(citus) = shared() else { return };
    let db = distributed(citus);
    let bundle = |last: &str| transaction((0..20).map(|n| born(n, if n == 19 { last } else { "2001" })));
    db.check_sql(&format!(
        "{} --> ERROR 22…: …Patient/p19…
         SELECT count(*), fhir_t() FROM fhir.resource; --> 0 | 0
         {}
         SELECT fhir_count('Patient'), fhir_t(); --> 20 | 1
         SELECT * FROM fhir_totals(); --> Patient | 20 | 20",
        bundle("never"),
        bundle("2002")
    ));
    assert_sound(&db);
}

#[test]
fn writers_of_the_same_resources_take_turns_and_others_do_not_wait() {
    let Some(citus) = shared() else { return };
    let db = &distributed(citus);
    let mut open = db.connect();
    open.batch_execute(&format!("BEGIN; {}", people(100, 120, "Open"))).unwrap();
    thread::scope(|scope| {
        for writer in 0..4 {
            scope.spawn(move || {
                let mut client = db.connect();
                for round in 0..10 {
                    let create =
                        format!("SELECT fhir_create(person(NULL, 'Once{round}'), 'family=Once{round}')");
                    client.batch_execute(&create).unwrap();
                    client
                        .batch_execute(&transaction((0..8).map(|n| born(n, &format!("19{writer}{round}")))))
                        .unwrap();
                }
            });
        }
    });
    db.check_sql(
        "SELECT fhir_count('Patient?family=once'), fhir_count('Patient?family=open'); --> 10 | 0
         SELECT DISTINCT version_id FROM fhir_search('Patient?birthdate:missing=false'); --> 40
         SELECT fhir_put(person('p1', 'Late'), '39'); --> ERROR 23000
         SELECT fhir_delete('Patient/p1', '40'); --> 1
         SELECT fhir_put(person('p1', 'Back')) #>> '{meta,versionId}'; --> 42
         BEGIN ISOLATION LEVEL REPEATABLE READ;
         SELECT fhir_put(person('p1', 'Fixed')); --> ERROR 0A000: …READ COMMITTED
         ROLLBACK;",
    );
    assert_sound(db);
}

#[test]
fn plain_sql_is_versioned_and_logged_or_refused_with_a_hint() {
    let Some(citus) = shared() else { return };
    let db = distributed(citus);
    db.check_sql(
        r#"INSERT INTO fhir.resource (resource, key) SELECT person('p' || n, 'Ames'), fhir_key('p' || n) FROM generate_series(1, 9) n;
         UPDATE fhir.resource SET resource = resource || '{"active":true}' WHERE id > 'p4';
         WITH gone AS (DELETE FROM fhir.resource WHERE id = 'p9' RETURNING id) SELECT * FROM gone; --> p9
         SELECT fhir_t(), fhir_count('Patient?active=true'), fhir_count('Patient?active=true', 2); --> 3 | 4 | 5
         SELECT * FROM fhir_totals(); --> Patient | 8 | 15
         INSERT INTO fhir.resource (resource) VALUES (person('q', 'Q')); --> ERROR 0A000: … HINT: …fhir_key…
         INSERT INTO fhir.resource (resource, key) VALUES (person('q', 'Q'), 1); --> ERROR 0A000: … HINT: …fhir_key…
         TRUNCATE fhir.resource; --> ERROR 0A000
         BEGIN;
         SAVEPOINT s;
         UPDATE fhir.resource SET resource = resource || '{"birthDate":"never"}'; --> ERROR 22
         ROLLBACK TO s;
         DELETE FROM fhir.resource WHERE id = 'p8';
         SELECT fhir_count('Patient'); --> 7
         COMMIT;"#,
    );
    let key: i64 = db.value("SELECT fhir_key('pc')");
    db.with_session(|client| {
        let mut copy = client.copy_in("COPY fhir.resource (resource, key) FROM STDIN").unwrap();
        writeln!(copy, "{}\t{key}", born("c", "2001")).unwrap();
        copy.finish().unwrap();
    });
    db.on_workers[0].check_sql("DELETE FROM fhir.resource; --> ERROR 0A000: …past its coordinator");
    db.check_sql("SELECT t, id FROM fhir_changes(3); --> 4 | p8\n--> 5 | pc");
    assert_sound(&db);
}

#[test]
fn a_write_to_one_shard_commits_in_two_phases_whatever_the_store_is_called() {
    const PREPARED: &str = "SELECT count(DISTINCT gid) FROM pg_dist_transaction";
    let Some(citus) = private(&[("citus.recover_2pc_interval", "-1")]) else { return };
    let db = citus.empty_database();
    add_people(&db);
    db.execute(
        r#"SET fhir.store = 'it''s $$ a \ "store"'; SET citus.function_opens_transaction_block = off"#,
    );
    db.execute("SELECT fhir_create_store(current_setting('fhir.store')); SELECT fhir_distribute_store(shard_count => 1)");
    for write in ["SELECT fhir_put(person('a', 'Ames'))", r#"DELETE FROM "it's $$ a \ ""store""".resource"#] {
        let before: i64 = db.value(PREPARED);
        db.execute(write);
        assert_eq!(db.value::<i64>(PREPARED), before + 1, "{write}");
    }
    db.check_sql("SELECT count(*) FROM fhir_history(); --> 2");
}

#[test]
fn a_statement_with_too_much_for_the_coordinator_to_check_is_refused() {
    let Some(citus) = shared() else { return };
    let db = citus.database(1);
    add_people(&db);
    db.check_sql(
        "INSERT INTO fhir.resource (resource, key)
         SELECT person('p' || n, repeat('x', 100000)), fhir_key('p' || n) FROM generate_series(1, 200) n;
         SET fhir.check_references = on;
         UPDATE fhir.resource SET resource = jsonb_set(resource, '{active}', 'true'); --> ERROR 54000: one statement…",
    );
}

#[test]
fn references_are_checked_and_erasure_reaches_every_shard() {
    let Some(citus) = shared() else { return };
    let db = distributed(citus);
    let flag = |n: usize| json!({"resourceType": "Flag", "id": format!("f{n}"), "subject": {"reference": "Patient/p0"}});
    db.check_sql(&format!(
        "SET fhir.check_references = on;
         {} --> ERROR 23503
         {}
         SELECT fhir_delete('Patient/p0'); --> ERROR 23503
         SELECT fhir_put(person('p0', 'Two')), fhir_put(person('p1', 'Two'));
         SELECT fhir_delete_history('Patient/p1'), fhir_purge_patient('Patient/p0'); --> 1 | 12
         SELECT id, version_id FROM fhir_history(); --> p1 | 2
         SELECT sum(resources), fhir_count('Flag', 1) FROM fhir_totals(); --> 1 | 0",
        put(&flag(0)),
        transaction((0..10).map(flag).chain([born(0, "2001"), born(1, "2001")]))
    ));
    assert_sound(&db);
}

#[test]
fn policies_allow_the_writes_that_they_allow_on_one_server() {
    const POLICIES: [&str; 5] = [
        "reading ON fhir.resource FOR SELECT USING (resource::text !~ 'Hidden')",
        "adding ON fhir.resource FOR INSERT WITH CHECK (resource::text !~ 'NotNew')",
        "changing ON fhir.resource FOR UPDATE USING (resource::text !~ 'Fixed') WITH CHECK (resource::text !~ 'NotLater')",
        "removing ON fhir.resource FOR DELETE USING (true)",
        "keeping ON fhir.resource AS RESTRICTIVE FOR DELETE USING (resource::text !~ 'Kept')",
    ];
    const FAMILIES: [&str; 6] = ["Open", "Hidden", "NotNew", "Fixed", "NotLater", "Kept"];
    let Some(citus) = shared() else { return };
    let single = Database::new();
    add_people(&single);
    let [expected, actual] = [single, distributed(citus)].map(|db| {
        let admin = db.role("admin");
        FAMILIES.iter().for_each(|family| {
            db.execute(&format!("SELECT fhir_put(person(lower('{family}'), '{family}'))"))
        });
        db.execute(&format!("SELECT fhir_grant('{admin}', 'admin')"));
        db.execute("ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY");
        POLICIES.iter().for_each(|policy| db.execute(&format!("CREATE POLICY {policy}")));
        let mut outcomes = Vec::new();
        for id in FAMILIES.into_iter().chain(["absent"]).map(str::to_lowercase) {
            let puts = FAMILIES.into_iter().flat_map(|family| {
                ["NULL", "'1'", "NULL, '*'"].map(|condition| {
                    format!("fhir_put(person('{id}', '{family}'), {condition}) #>> '{{meta,versionId}}'")
                })
            });
            for call in
                puts.chain(["fhir_delete", "fhir_erase"].map(|name| format!("{name}('Patient/{id}')::text")))
            {
                db.execute(&format!("BEGIN; SET LOCAL ROLE {admin}"));
                let outcome = db.with_session(|client| client.query_one(&format!("SELECT {call}"), &[]));
                outcomes.push((
                    outcome.map(|row| row.get::<_, String>(0)).map_err(|error| server_error(&error).0),
                    call,
                ));
                db.execute("ROLLBACK");
            }
        }
        outcomes
    });
    let differences = Vec::from_iter(expected.iter().zip(&actual).filter(|(one, other)| one != other));
    assert!(differences.is_empty(), "{differences:?}");
    assert!(
        [Ok("2".to_owned()), Err("42501".to_owned())]
            .iter()
            .all(|kind| actual.iter().any(|(outcome, _)| outcome == kind))
    );
}
