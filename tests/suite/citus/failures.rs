//! A worker that dies, before a commit and between its two phases.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use fhir_tests::eventually;

use super::writing::{born, transaction};
use super::*;

const YEARS: &str =
    "SELECT count(*), string_agg(DISTINCT resource ->> 'birthDate', ' ') FROM fhir_search('Patient');";

fn bundle(year: &str) -> String {
    transaction((0..40).map(|n| born(n, year)))
}

#[test]
fn a_worker_that_dies_leaves_all_of_a_bundle_or_none_and_no_partial_answer() {
    let Some(citus) = private(&[("citus.recover_2pc_interval", "-1")]) else { return };
    let (db, worker) = (distributed(&citus), &citus.workers[1]);
    db.execute(&bundle("2001"));
    let is_waiting = |node: &Database| {
        let waiting = "SELECT count(*) > 0 FROM pg_locks WHERE NOT granted";
        eventually("the Bundle waits", || node.value(waiting));
    };

    // In the middle: the other worker has written its rows, and this one waits for a lock.
    let mut blocker = db.on_workers[1].connect();
    let shard: String = db.value(&format!(
        "SELECT min(shard_name) FROM citus_shards WHERE table_name = 'fhir.history'::regclass AND nodeport = {}",
        worker.port()
    ));
    blocker
        .batch_execute(&format!("BEGIN; SET citus.enable_manual_changes_to_shards = on; LOCK TABLE {shard}"))
        .unwrap();
    thread::scope(|scope| {
        let writer = scope.spawn(|| db.connect().batch_execute(&bundle("2002")));
        is_waiting(&db.on_workers[1]);
        worker.crash_and(|| {
            assert!(writer.join().unwrap().is_err());
            for sql in
                [YEARS, "SELECT fhir_count('Patient');", "SELECT * FROM fhir_changes(0);", &bundle("2003")]
            {
                assert!(db.connect().batch_execute(sql).is_err(), "{sql}");
            }
        });
    });
    // The first statement may still meet a connection to the old server.
    _ = db.with_session(|client| client.batch_execute(YEARS));
    db.check_sql(&format!("{YEARS} --> 40 | 2001\nSELECT fhir_t(); --> 1"));

    // Between the phases: both workers have prepared, and the coordinator waits for a standby that it does not have.
    let set_standby = |name: &str| {
        db.execute(&format!("ALTER SYSTEM SET synchronous_standby_names = '{name}'"));
        db.execute("SELECT pg_reload_conf()");
    };
    set_standby("absent");
    eventually("commits wait for the standby", || {
        db.value::<String>("SHOW synchronous_standby_names") == "absent"
    });
    db.execute("CHECKPOINT");
    thread::scope(|scope| {
        let writer = scope.spawn(|| db.connect().batch_execute(&bundle("2004")));
        eventually("the commit waits", || {
            db.value(
                "SELECT count(*) > 0 FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND query ~ '2004'",
            )
        });
        worker.crash();
        set_standby("");
        writer.join().unwrap().unwrap();
    });
    _ = db.with_session(|client| client.batch_execute("SELECT count(*) FROM fhir.resource"));
    db.check_sql(&format!(
        "SELECT fhir_t(); --> 2
         {YEARS} --> ERROR 55000: …prepared and not finished
         DELETE FROM fhir.resource; --> ERROR 55000: …prepared and not finished
         SELECT recover_prepared_transactions() > 0; --> t
         {YEARS} --> 40 | 2004
         SELECT count(*) FROM fhir_changes(1); --> 40"
    ));
    assert_sound(&db);
}

#[test]
fn a_coordinator_that_crashes_keeps_the_log_of_what_the_workers_have_committed() {
    let Some(citus) = private(&[("synchronous_commit", "off"), ("wal_writer_delay", "10s")]) else { return };
    let db = distributed(&citus);
    db.execute("CHECKPOINT");
    db.execute("SELECT fhir_put(person('a', 'Ames'))");
    citus.coordinator.crash();
    db.check_sql("SELECT id FROM fhir.resource; --> a\nSELECT t, id FROM fhir_changes(0); --> 1 | a");
}

#[test]
fn a_commit_waits_for_the_synchronous_standby_of_every_node_whatever_the_setting_says() {
    let Some(citus) = private(&[("synchronous_commit", "local")]) else { return };
    let db = distributed(&citus);
    for node in [&db, &db.on_workers[0]] {
        let set = |names: &str| {
            node.execute(&format!("ALTER SYSTEM SET synchronous_standby_names = '{names}'"));
            node.execute("SELECT pg_reload_conf()");
        };
        let is_waiting =
            || node.value::<bool>("SELECT count(*) > 0 FROM pg_stat_activity WHERE wait_event = 'SyncRep'");
        let is_over = AtomicBool::new(false);
        set("absent");
        thread::scope(|scope| {
            // The checkpointer takes a moment to learn of the setting, and until then nobody waits.
            let writer = scope.spawn(|| {
                let mut client = db.connect();
                for year in (1000..3000).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                    client.batch_execute(&bundle(&year.to_string())).unwrap();
                }
            });
            let waited = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                eventually("a commit waits", is_waiting)
            }));
            is_over.store(true, Ordering::Relaxed);
            set("");
            writer.join().unwrap();
            waited.unwrap();
        });
    }
}
