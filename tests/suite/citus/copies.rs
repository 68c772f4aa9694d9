//! Every node has the registry and the terminology, and no answer rests on its copy being current.

use serde_json::{Value, json};

use super::*;
use crate::parameters::{nickname, patient, stat};

const CODES: usize = 2000;

fn value_set(first: usize) -> Value {
    let concepts = Vec::from_iter((first..first + CODES).map(|n| json!({"code": format!("code-{n}")})));
    json!({"resourceType": "ValueSet", "id": "many", "url": "urn:many", "compose": {"include": [{"system": "urn:s", "concept": concepts}]}})
}

fn add_observations(db: &Database) {
    for n in [0, 1, CODES] {
        let code = json!({"coding": [{"system": "urn:s", "code": format!("code-{n}")}]});
        db.execute(&put(&json!({"resourceType": "Observation", "id": format!("o{n}"), "code": code})));
    }
}

/// What an expression gives on each node's copy of a table.
fn on_nodes(db: &Database, table: &str, expression: &str) -> Vec<String> {
    db.column(&format!(
        "SELECT result FROM run_command_on_placements('fhir.{table}', $$SELECT {expression} FROM %s$$)"
    ))
}

/// The ids that a search finds, and the bytes that went to the shards and came back for it.
fn moved(db: &Database, arguments: &str) -> (String, usize) {
    let bytes = || (stat(db, "shard_sent_bytes_total") + stat(db, "shard_received_bytes_total")) as usize;
    let before = bytes();
    let ids = db.value(&format!("SELECT string_agg(id, ' ' ORDER BY id) FROM fhir_search({arguments})"));
    (ids, bytes() - before)
}

#[test]
fn terminology_is_on_every_node_and_its_codes_do_not_travel() {
    const SEARCH: &str = "'Observation?code:in=urn:many'";
    const LISTED: &str = "coalesce(string_agg(id || version_id, ' ' ORDER BY id), 'none')";
    let Some(citus) = shared() else { return };
    let db = citus.empty_database();
    db.execute("SELECT fhir_create_store()");
    add_observations(&db);
    db.execute(&put(&value_set(0)));
    db.execute(&format!("SELECT fhir_distribute_store(shard_count => {SHARDS})"));
    assert_eq!(on_nodes(&db, "node_terminology", LISTED), ["many1"; 3]);
    let (found, bytes) = moved(&db, SEARCH);
    assert!(found == "o0 o1" && bytes < CODES * 2, "{found} for {bytes} bytes");

    // The copies are of neither an open transaction nor the past.
    db.execute(&format!("BEGIN; {}", put(&value_set(1))));
    assert_eq!(moved(&db, SEARCH).0, format!("o1 o{CODES}"));
    db.execute(&format!("SAVEPOINT before; {} ROLLBACK TO before; COMMIT", put(&value_set(2))));
    assert_eq!(on_nodes(&db, "node_terminology", LISTED), ["many2"; 3]);
    db.execute(&put(&value_set(2)));
    let (found, bytes) = moved(&db, &format!("{SEARCH}, fhir_t() - 1"));
    assert_eq!(found, format!("o1 o{CODES}"), "{bytes} bytes");
    let (found, bytes) = moved(&db, SEARCH);
    assert!(found == format!("o{CODES}") && bytes < CODES * 2, "{found} for {bytes} bytes");

    db.execute(
        r#"INSERT INTO fhir.resource (resource, key) VALUES ('{"resourceType":"CodeSystem","id":"plain"}', fhir_key('plain'));
           SELECT fhir_erase('ValueSet/many')"#,
    );
    assert_eq!(on_nodes(&db, "node_terminology", LISTED), ["plain1"; 3]);
    db.check_sql(&format!("SELECT fhir_count({SEARCH}); --> ERROR 22023: …unknown ValueSet"));
}

#[test]
fn a_stale_copy_changes_no_answer() {
    let Some(citus) = shared() else { return };
    let db = distributed(citus);
    add_observations(&db);
    db.execute(&put(&value_set(0)));
    db.execute("CREATE TABLE earlier AS TABLE fhir.node_terminology");
    db.execute(&put(&value_set(2)));
    db.execute("DELETE FROM fhir.node_terminology; INSERT INTO fhir.node_terminology TABLE earlier");
    let (found, bytes) = moved(&db, "'Observation?code:in=urn:many'");
    assert!(found == format!("o{CODES}") && bytes > CODES * SHARDS, "{found} for {bytes} bytes");
}

#[test]
fn a_worker_reads_the_registry_from_its_own_copy() {
    let Some(citus) = shared() else { return };
    let db = distributed(citus);
    db.execute(&put(&nickname()));
    db.execute(&put(&patient("a", "Al")));
    let generation: String = db.value("SELECT generation::text FROM fhir.registry");
    assert_eq!(on_nodes(&db, "node_registry", "generation"), [&*generation; 3]);
    // A new session has new processes on the workers.
    let calls_of_first_search = || {
        let before = stat(&db, "shard_calls_total");
        assert_eq!(
            db.connect().query_one("SELECT fhir_count('Patient?nick=al')", &[]).unwrap().get::<_, i64>(0),
            1
        );
        (stat(&db, "shard_calls_total") - before) as usize
    };
    assert_eq!(calls_of_first_search(), SHARDS);
    db.execute("DELETE FROM fhir.node_registry");
    assert!(calls_of_first_search() > SHARDS);
}

#[test]
fn a_transaction_that_has_read_the_copies_can_drop_the_store() {
    let Some(citus) = shared() else { return };
    let db = citus.empty_database();
    // Citus would not drop a schema after a search.
    db.execute("CREATE SCHEMA fhir; SELECT fhir_create_store()");
    db.execute(&format!("SELECT fhir_distribute_store(shard_count => {SHARDS})"));
    add_observations(&db);
    db.execute(&put(&value_set(0)));
    db.check_sql(&format!(
        "BEGIN;
         SET LOCAL lock_timeout = '30s';
         SELECT fhir_count('Observation?code:in=urn:many'); --> 2
         {}
         SELECT fhir_drop_store('fhir');
         COMMIT;
         SELECT to_regclass('fhir.head'); --> NULL",
        put(&value_set(1))
    ));
}

#[test]
fn a_plain_write_can_hold_a_search_by_terminology() {
    let Some(citus) = shared() else { return };
    let db = distributed(citus);
    add_observations(&db);
    db.execute(&put(&value_set(0)));
    db.check_sql(&format!(
        "DELETE FROM fhir.resource WHERE id IN (SELECT id FROM fhir_search('Observation?code:in=urn:many'));
         SELECT id FROM fhir_search('Observation'); --> o{CODES}"
    ));
}
