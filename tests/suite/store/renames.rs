//! Two stores that swap their names while they are in use.

use std::thread;

use fhir_tests::{eventually, server_error};

use fhir_tests::Database;

use crate::parameters::assert_sound;
use crate::write::triggers::with_two;

const SWAP: &str = "ALTER SCHEMA fhir RENAME TO old; ALTER SCHEMA staging RENAME TO fhir";

fn with_staging() -> Database {
    let db = with_two();
    db.execute(
        "SELECT fhir_create_store('staging');
         INSERT INTO fhir.resource (resource) SELECT person('p' || n, 'Own') FROM generate_series(1, 3000) n;
         INSERT INTO staging.resource (resource) SELECT person('p' || n, 'Other') FROM generate_series(1, 3000) n",
    );
    db
}

#[test]
fn a_write_stays_with_its_store_or_fails() {
    for write in [
        "INSERT INTO fhir.resource (resource) SELECT person('new', 'New') FROM pg_advisory_xact_lock(1)",
        "SELECT fhir_put(person('new', 'New'))",
    ] {
        let db = with_staging();
        db.execute(
            "CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_xact_lock(2); RETURN NULL; END';
             CREATE TRIGGER early AFTER INSERT ON fhir.resource EXECUTE FUNCTION pause();
             SELECT pg_advisory_lock(2)",
        );
        let outcome = thread::scope(|scope| {
            let writer = scope.spawn(|| db.connect().batch_execute(write));
            let waiting = "SELECT count(*) > 0 FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'";
            eventually("the writer waits", || db.value(waiting));
            db.execute(SWAP);
            db.execute("SELECT pg_advisory_unlock(2)");
            writer.join().unwrap()
        });
        let stored = outcome.map_or_else(|error| (assert_eq!(server_error(&error).0, "40001"), 0).1, |()| 1);
        for (store, count) in [("fhir", 0), ("old", stored)] {
            db.check_sql(&format!(
                "SET fhir.store = {store};\nSELECT fhir_count('Patient?family=new'); --> {count}"
            ));
            assert_sound(&db);
        }
    }
}

#[test]
fn an_open_cursor_never_returns_the_other_stores_resources() {
    let db = with_staging();
    let mut reader = db.connect();
    reader
        .batch_execute(
            "BEGIN;
             DECLARE found CURSOR FOR SELECT resource #>> '{name,0,family}' FROM fhir_search('Patient?family=own');
             FETCH 1 FROM found",
        )
        .unwrap();
    db.execute(SWAP);
    // Taking a lock makes the session learn of the swap.
    reader.batch_execute("SELECT FROM pg_seclabel").unwrap();
    match reader.query("FETCH ALL FROM found", &[]) {
        Ok(rows) => assert!(rows.len() == 2999 && rows.iter().all(|row| row.get::<_, &str>(0) == "Own")),
        Err(error) => assert_eq!(server_error(&error).0, "40001"),
    }
}
