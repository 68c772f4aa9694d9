//! The launcher and its workers, with subscriptions as their work.

use super::*;

pub fn kill(db: &Database, kind: &str) {
    let query =
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE backend_type = 'fhir_ext ' || $1";
    eventually("there is one to kill", || !db.query(query, &[&kind]).is_empty());
}

fn workers(db: &Database) -> i64 {
    db.value("SELECT count(*) FROM pg_stat_activity WHERE backend_type ~ '^fhir_ext (?!launcher)'")
}

fn subscribed(cluster: &Cluster) -> Database {
    let db = cluster.database();
    put(&db, subscription("s", "Encounter", &[]));
    db
}

#[track_caller]
fn await_events(db: &Database, expected: &str) {
    eventually(&format!("the events are {expected}"), || queued(db, "s") == expected);
}

#[test]
fn work_is_found_after_a_restart_and_workers_come_and_go() {
    let cluster = Cluster::start(&[("fsync", "off")]);
    let databases = [(); 3].map(|()| subscribed(&cluster));
    databases.iter().for_each(|db| put(db, encounter("a", "planned", "p")));
    let [db, ..] = &databases;
    assert_eq!((queued(db, "s").as_str(), workers(db)), ("", 0));

    // One seat for three databases, whose workers would otherwise stay.
    cluster.restart_with(&[("shared_preload_libraries", "fhir_ext"), ("fhir.max_workers", "1")]);
    databases.iter().for_each(|db| await_events(db, "1:a/1"));
    for db in &databases {
        put(db, encounter("b", "planned", "p"));
        await_events(db, "1:a/1 2:b/1");
        // One may be on its way out.
        assert!(workers(db) <= 2);
    }
    db.execute("ALTER SYSTEM SET fhir.worker_idle_time = 50");
    db.execute("SELECT pg_reload_conf()");
    eventually("idle workers have left", || workers(db) == 0);
    put(db, encounter("c", "planned", "p"));
    await_events(db, "1:a/1 2:b/1 3:c/1");
}

#[test]
fn workers_make_way_for_copying_and_dropping_a_database() {
    let cluster = preloaded(&[("fhir.worker_idle_time", "1h")]);
    let (db, other) = (cluster.empty_database(), cluster.empty_database());
    let has_worker = |name: &str| {
        let query =
            "SELECT FROM pg_stat_activity WHERE backend_type = 'fhir_ext subscriptions' AND datname = $1";
        !other.query(query, &[&name]).is_empty()
    };
    let mut client = db.connect();
    client.batch_execute("CREATE EXTENSION fhir_ext; SELECT fhir_create_store()").unwrap();
    client.execute("SELECT fhir_put($1)", &[&subscription("s", "Encounter", &[])]).unwrap();
    drop(client);
    eventually("it has a worker", || has_worker(db.name()));
    other.execute(&format!("CREATE DATABASE copy TEMPLATE {}", db.name()));

    let mut copy = db.config().dbname("copy").connect(postgres::NoTls).unwrap();
    copy.batch_execute("LISTEN s").unwrap();
    copy.execute("SELECT fhir_put($1)", &[&encounter("a", "planned", "p")]).unwrap();
    assert_eq!(next_notification(&mut copy)["event_number"], 1);
    drop(copy);
    assert!(has_worker("copy"));
    other.execute("DROP DATABASE copy");
}

#[test]
fn a_store_that_fails_holds_up_no_other_and_recovers() {
    let cluster = preloaded(&[]);
    let db = subscribed(&cluster);
    let owner = db.role("owner");
    db.execute(&format!("GRANT CREATE ON DATABASE {} TO {owner}", db.name()));
    db.execute("ALTER TABLE fhir.queue ADD CONSTRAINT broken CHECK (false)");
    put(&db, encounter("a", "planned", "p"));
    eventually("the error is logged", || cluster.log().contains("subscriptions of store fhir failed"));

    db.execute(&format!("SET ROLE {owner}; SELECT fhir_create_store('second'); SET fhir.store = second"));
    put(&db, subscription("s", "Encounter", &[]));
    put(&db, encounter("b", "planned", "p"));
    await_events(&db, "1:b/1");
    db.execute("RESET ROLE; RESET fhir.store; ALTER TABLE fhir.queue DROP CONSTRAINT broken");
    await_events(&db, "1:a/1");
}

#[test]
fn a_worker_that_is_killed_at_work_is_replaced() {
    let cluster = preloaded(&[]);
    let db = subscribed(&cluster);
    let mut blocker = db.connect();
    blocker.batch_execute("BEGIN; LOCK fhir.queue IN SHARE MODE").unwrap();
    put(&db, encounter("a", "planned", "p"));
    let waiting = "SELECT query FROM pg_stat_activity WHERE backend_type = 'fhir_ext subscriptions' AND wait_event_type = 'Lock'";
    eventually("the worker waits", || db.column::<String>(waiting) == ["subscriptions of store fhir"]);
    kill(&db, "subscriptions");
    blocker.batch_execute("COMMIT").unwrap();
    await_events(&db, "1:a/1");
}

#[test]
fn a_stuck_reindex_batch_delays_no_event() {
    let cluster = preloaded(&[("fhir.max_workers", "2")]);
    let db = subscribed(&cluster);
    db.execute(
        r#"INSERT INTO fhir.resource (resource) SELECT '{"resourceType":"Patient"}' FROM generate_series(1, 500);
           SELECT fhir_put('{"resourceType":"SearchParameter","id":"n","url":"urn:n","name":"n","status":"active",
               "description":"n","code":"n","base":["Patient"],"type":"string","expression":"Patient.name.text"}');
           SELECT fhir_reindex_set(id, batch_size => 1, delay_ms => 100) FROM fhir_reindex_jobs()"#,
    );
    let mut blocker = db.connect();
    blocker.batch_execute("SET lock_timeout = '30s'; BEGIN; LOCK fhir.job_task IN EXCLUSIVE MODE").unwrap();
    let waiting =
        "SELECT FROM pg_stat_activity WHERE backend_type = 'fhir_ext reindex' AND wait_event_type = 'Lock'";
    eventually("the job is stuck", || !db.query(waiting, &[]).is_empty());
    kill(&db, "subscriptions");
    put(&db, encounter("a", "planned", "p"));
    await_events(&db, "1:a/1");
    assert_eq!(db.query(waiting, &[]).len(), 1);
}
