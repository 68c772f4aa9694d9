//! Reindex jobs, with workers and without.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use fhir_tests::{Checked, Cluster, Database, run};
use serde_json::json;

use crate::parameters::{NONE, assert_sound, nickname, parameter, patient, put, stat, status, with};

const WORKERS: &str =
    "FROM pg_stat_activity WHERE backend_type = 'fhir_ext reindex' AND datname = current_database()";

fn preloaded(more: &[(&str, &str)]) -> Cluster {
    let settings =
        [("shared_preload_libraries", "fhir_ext"), ("fsync", "off"), ("fhir.worker_idle_time", "200")];
    Cluster::start(&[&settings, more].concat())
}

#[track_caller]
pub fn wait_for(db: &Database, condition: &str) {
    let start = Instant::now();
    while db.value::<Option<bool>>(&format!("SELECT ({condition})")) != Some(true) {
        let jobs = || db.column::<String>("SELECT j::text FROM fhir_reindex_jobs() j");
        assert!(
            start.elapsed() < Duration::from_secs(120),
            "never true: {condition}\n{:?}\n{}",
            jobs(),
            db.cluster().log()
        );
        thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
fn wait_for_job(db: &Database, id: i64, condition: &str) {
    wait_for(db, &format!("SELECT {condition} FROM fhir_reindex_jobs() WHERE id = {id}"));
}

/// Patients `p1` and on, whose nicknames are `n0` to `n9`.
fn populate(db: &Database, count: usize) {
    db.execute(&format!(
        "INSERT INTO fhir.resource (resource) SELECT replace(replace('{}', '@', n::text), '#', (n % 10)::text)::jsonb
         FROM generate_series(1, {count}) n",
        patient("p@", "n#")
    ));
}

#[test]
fn a_job_touches_only_stale_versions_and_makes_no_new_ones() {
    let db = Database::new();
    populate(&db, 50);
    db.execute(
        &[patient("p1", "new"), json!({"resourceType": "Device", "id": "d"})].map(|r| put(&r)).concat(),
    );
    db.execute(&format!(
        "SELECT fhir_delete('Patient/p2'); SET fhir.auto_reindex = off; {}",
        put(&nickname())
    ));
    db.execute(&put(&patient("fresh", "n3")));
    assert!(db.search_error("Patient?nick=n3").2.starts_with("No reindex job"));
    let state = "SELECT concat_ws(' ', fhir_t(), (SELECT count(*) FROM fhir_history()),
        (SELECT md5(string_agg(concat(id, version_id, last_updated), '' ORDER BY id)) FROM fhir.resource),
        (SELECT md5(string_agg(ctid::text, '' ORDER BY ctid)) FROM fhir.ordered WHERE lane & 65535 < 1024),
        (SELECT string_agg(h.ctid::text, '' ORDER BY id) FROM fhir.head h JOIN fhir.resource USING (key) WHERE id IN ('d', 'fresh')))";
    let before: String = db.value(state);

    db.execute("SELECT fhir_reindex('Patient?family=n3')");
    let (refusal, message, _) = db.error("SELECT fhir_reindex()");
    assert!(refusal == "55000" && message.contains("job 1 is queued"), "{message}");
    db.execute("CALL fhir_run_jobs()");
    assert_eq!(status(&db, "nick"), "partial");
    db.execute("SET fhir.partial_index = allow");
    assert_eq!([3, 4].map(|n| db.search(&format!("Patient?nick=n{n}")).len()), [6, 0]);
    db.execute("RESET fhir.partial_index; SELECT fhir_reindex(batch_size => 1)");
    db.execute("CALL fhir_run_jobs()");
    db.check_sql(
        "SELECT id, status, total, completed, ended_at >= started_at FROM fhir_reindex_jobs();
         --> 1 | completed | 5 | 5 | t
         --> 2 | completed | 46 | 46 | t
         SELECT fhir_count('Patient?nick=n1'), fhir_count('Patient?nick=n1', 1); --> 4 | 5
         SELECT fhir_reindex_pause(2); --> ERROR 55000: …its status is completed
         SELECT fhir_reindex_pause(9); --> ERROR 22023…
         SELECT fhir_reindex(batch_size => 0); --> ERROR 22023: batch_size…
         SELECT fhir_reindex('Patient?nonsense=1'); --> ERROR 22023: scope…
         SELECT fhir_reindex_resource('Patient/p2'); --> ERROR 22023…",
    );
    assert_eq!(db.value::<String>(state), before);
    assert_sound(&db);
}

#[test]
fn a_change_during_a_scoped_job_gets_a_job_after_it() {
    let db = Database::new();
    populate(&db, 5);
    db.execute(&format!("SELECT fhir_reindex('Patient/p1'); {}", put(&nickname())));
    db.execute("CALL fhir_run_jobs()");
    assert_eq!(db.column::<i64>("SELECT completed FROM fhir_reindex_jobs()"), [1, 4]);
    assert_eq!(status(&db, "nick"), "ready");

    let other =
        with(parameter("other", "Patient", "string", "Patient.extension('urn:other')"), "id", json!("o"));
    db.execute(&format!("BEGIN; {}", put(&other)));
    db.execute("CALL fhir_run_jobs()");
    assert_eq!(db.search("Patient?other=3n"), ["Patient/p3"]);
    db.execute("COMMIT");
    assert_eq!(status(&db, "other"), "ready");
}

#[test]
fn a_malformed_value_fails_the_job_until_it_is_mended() {
    let db = Database::new();
    let born = |text| with(patient("bad", ""), "extension", json!([{"url": "urn:day", "valueDate": text}]));
    db.execute(&put(&born("yesterday")));
    db.execute(&put(&parameter("day", "Patient", "date", "Patient.extension('urn:day')")));
    assert_eq!(db.error(&put(&with(born("never"), "id", json!("new")))).0, "22023");
    let output = db.cli().args(["reindex", "--run"]).output().unwrap();
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("Patient/bad"));
    db.check_sql("SELECT status, errors FROM fhir_reindex_jobs(); --> failed | {\"Patient/bad: …");
    assert_eq!(db.value::<i32>("SELECT failures FROM fhir.job"), 5);
    assert!(db.search_error("Patient?day=2020").2.contains("job 1 has failed"));

    db.execute(&format!("{} SELECT fhir_reindex_resume(1)", put(&born("2020-02-02"))));
    assert!(
        run(db.cli().args(["reindex", "--run", "--batch-size", "5"])).starts_with("Reindex job 1 completed")
    );
    db.check_sql("SELECT fhir_count('Patient?day=2020'), fhir_count('Patient?day=2020', 1), fhir_count('Patient?day:missing=false', 1); --> 1 | 0 | 1");
    assert_sound(&db);
}

#[test]
fn an_erasure_takes_the_errors_that_quote_the_resource() {
    let db = Database::new();
    db.execute(&put(&with(
        patient("bad", ""),
        "extension",
        json!([{"url": "urn:day", "valueDate": "secret"}]),
    )));
    db.execute(&put(&parameter("day", "Patient", "date", "Patient.extension('urn:day')")));
    db.check_sql(
        "CALL fhir_run_jobs();
         SELECT errors FROM fhir_reindex_jobs(); --> …secret…
         SELECT fhir_purge_patient('bad');
         SELECT errors FROM fhir_reindex_jobs(); --> {}",
    );
}

#[test]
fn workers_are_steered_and_wait_for_earlier_writers() {
    let db = preloaded(&[("max_prepared_transactions", "2")]).database();
    populate(&db, 3000);
    let mut early = db.connect();
    early
        .batch_execute(&format!("BEGIN; {} PREPARE TRANSACTION 'early'", put(&patient("prepared", "late"))))
        .checked("prepare");
    early.batch_execute(&format!("BEGIN; {}", put(&patient("open", "late")))).checked("begin");

    db.execute(&format!("{} SELECT fhir_reindex_set(1, batch_size => 10, delay_ms => 20)", put(&nickname())));
    wait_for_job(&db, 1, "completed > 0 AND total = 3000 AND status = 'running'");
    assert_eq!(db.value::<i64>(&format!("SELECT count(*) {WORKERS}")), 1);
    db.execute("SELECT fhir_reindex_set(1, concurrency => 2)");
    wait_for(&db, &format!("SELECT count(*) = 2 {WORKERS}"));
    db.execute("SELECT fhir_reindex_pause(1)");
    wait_for(&db, &format!("SELECT count(*) = 0 {WORKERS}"));
    let done: i64 = db.value("SELECT completed FROM fhir_reindex_jobs() WHERE status = 'paused'");
    db.execute("SELECT fhir_reindex_resume(1)");
    wait_for_job(&db, 1, &format!("completed > {done}"));
    db.execute("SELECT fhir_reindex_cancel(1)");
    wait_for(&db, &format!("SELECT count(*) = 0 {WORKERS}"));
    let done: i64 = db.value("SELECT completed FROM fhir_reindex_jobs() WHERE status = 'cancelled'");

    assert_eq!(run(db.cli().args(["reindex", "--detach", "--concurrency", "0"])), "2\n");
    wait_for_job(&db, 2, &format!("completed = 3000 - {done} AND total = completed"));
    // A change during the job extends it.
    db.execute(&put(&parameter("other", "Patient", "string", "Patient.extension('urn:other')")));
    wait_for_job(&db, 2, &format!("completed = 6000 - {done}"));
    for ending in ["COMMIT", "COMMIT PREPARED 'early'"] {
        thread::sleep(Duration::from_millis(700));
        assert_eq!(db.search_error("Patient?nick=late").0, "55000");
        early.batch_execute(ending).checked(ending);
    }
    assert!(run(db.cli().args(["reindex", "--job", "2"])).starts_with("Reindex job 2 completed"));
    db.check_searches("Patient?nick=late&other=etal → open, prepared");
    assert_sound(&db);
    assert!(stat(&db, "reindex_batches_total") >= 5.0 && stat(&db, "reindex_batch_seconds_total") > 0.0);
    let metrics: String = db.value("SELECT fhir_metrics()");
    assert!(
        metrics.contains("# TYPE fhir_searches_total counter\nfhir_searches_total{store=\"fhir\"} 3\n"),
        "{metrics}"
    );
    assert!(metrics.contains("fhir_registry_entries{store=\"fhir\",state=\"ready\"} 2\n"), "{metrics}");

    let busy = db.cluster().database();
    populate(&busy, 100);
    busy.execute(&format!(
        "{} SELECT fhir_reindex_set(1, batch_size => 1, delay_ms => 100)",
        put(&nickname())
    ));
    wait_for_job(&busy, 1, "completed > 0");
    db.execute(&format!("SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = '{}' AND backend_type = 'client backend'", busy.name()));
    db.execute(&format!("DROP DATABASE {}", busy.name()));
}

/// `FHIR_REINDEX_DATA` names a folder of Synthea's Bundles, readable by the server, to use in place of generated data.
#[test]
fn a_job_outlasts_writers_a_killed_worker_and_a_crash() {
    const MAIDEN_NAME: &str = "http://hl7.org/fhir/StructureDefinition/patient-mothersMaidenName";
    let db = preloaded(&[("shared_buffers", "512MB"), ("max_wal_size", "4GB")]).database();
    let maiden = |id: &str, name: &str| {
        with(patient(id, ""), "extension", json!([{"url": MAIDEN_NAME, "valueString": name}]))
    };
    let issued = |id: &str, year: &str| json!({"resourceType": "Observation", "id": id, "issued": format!("{year}-06-01T00:00:00Z")});
    match std::env::var("FHIR_REINDEX_DATA") {
        Ok(folder) => _ = db.query("SELECT fhir_import_file($1)", &[&folder]),
        Err(_) => db.execute(&format!(
            "INSERT INTO fhir.resource (resource) SELECT replace(replace(template, '@', n::text), '#', (n % 10)::text)::jsonb
             FROM generate_series(1, 2000) n, unnest(ARRAY['{}', '{}']) template",
            maiden("p@", "A#"),
            issued("o@", "201#")
        )),
    }
    let written = |n: usize, turn: usize| {
        [
            maiden(&format!("w{n}"), ["Ann", "Bo"][turn % 2]),
            issued(&format!("w{n}"), ["2015", "2001"][turn % 2]),
        ]
    };
    db.execute(&(0..200).flat_map(|n| written(n, 0)).map(|resource| put(&resource)).collect::<String>());
    let versions =
        "SELECT md5(string_agg(concat(id, version_id, last_updated), '' ORDER BY resource_type, id))
                    FROM fhir.resource WHERE id NOT LIKE 'w%' AND resource_type <> 'SearchParameter'";
    let before: String = db.value(versions);

    let is_over = AtomicBool::new(false);
    let config = db.config();
    let write = |writer: usize| {
        let (mut random, mut count) = (fastrand::Rng::with_seed(writer as u64), 0);
        while !is_over.load(Ordering::Relaxed) {
            thread::sleep(Duration::from_millis(20));
            let Ok(mut client) = config.connect(postgres::NoTls) else { continue };
            for _ in 0..50 {
                let n = random.usize(0..150) * 2 + writer;
                let sql = match random.u8(0..10) {
                    0 => format!("SELECT fhir_delete('Observation/w{n}')"),
                    _ => put(&written(n, random.usize(..))[random.usize(0..2)]),
                };
                // The crash ends the connection, and nothing else may fail a write.
                match client.batch_execute(&sql) {
                    Ok(()) => count += 1,
                    Err(error) => {
                        assert!(error.code().is_none_or(|code| code.code().starts_with("57")), "{error:?}")
                    }
                }
            }
        }
        count
    };
    thread::scope(|scope| {
        let writers = [0, 1].map(|writer| scope.spawn(move || write(writer)));
        let steps = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            db.execute(&put(&parameter(
                "maiden",
                "Patient",
                "string",
                &format!("Patient.extension('{MAIDEN_NAME}').value"),
            )));
            db.execute(&put(&parameter("issued-at", "Observation", "date", "Observation.issued")));
            let job: i64 = db.value("SELECT max(id) FROM fhir_reindex_jobs()");
            db.execute(&format!("SELECT fhir_reindex_set({job}, 2, 20, 20)"));
            wait_for_job(&db, job, "completed > 100");
            assert!(db.value::<i64>(&format!("SELECT count(pg_terminate_backend(pid, 5000)) {WORKERS}")) > 0);
            let done: i64 = db.value("SELECT sum(completed)::bigint FROM fhir_reindex_jobs()");
            wait_for(&db, &format!("SELECT sum(completed) > {done} + 100 FROM fhir_reindex_jobs()"));
            assert_eq!(status(&db, "issued-at"), "partial");
            db.cluster().crash();
            let done: i64 = db.value(&format!("SELECT completed FROM fhir_reindex_jobs() WHERE id = {job}"));
            wait_for_job(&db, job, &format!("completed > {done}"));
            db.execute(&format!("SELECT fhir_reindex_set({job}, 2, 200, 0)"));
            wait_for_job(&db, job, "status = 'completed'");
        }));
        is_over.store(true, Ordering::Relaxed);
        assert!(
            writers.map(|writer| writer.join().unwrap()).iter().all(|count| *count > 10) && steps.is_ok()
        );
    });

    let starts_with_a = format!(
        "resource_type = 'Patient' AND resource @? '$.extension[*] ? (@.url == \"{MAIDEN_NAME}\").valueString ? (@ starts with \"A\")'"
    );
    let is_recent = "resource_type = 'Observation' AND (resource ->> 'issued')::timestamptz >= '2014-01-01Z'";
    for (query, condition) in
        [("Patient?maiden=a", starts_with_a.as_str()), ("Observation?issued-at=ge2014", is_recent)]
    {
        let mut expected: Vec<String> =
            db.column(&format!("SELECT resource_type || '/' || id FROM fhir.resource WHERE {condition}"));
        expected.sort();
        eprintln!("{query}: {} matches", expected.len());
        assert!(expected != NONE && db.search(query) == expected, "{query}");
    }
    assert_eq!(db.value::<String>(versions), before);
    assert_sound(&db);
}

#[test]
fn connections_share_a_registry_or_read_their_own() {
    let cluster = preloaded(&[]);
    let db = cluster.database();
    let loads = || {
        for _ in 0..3 {
            let found =
                db.connect().query("SELECT id FROM fhir_search('Patient?nick=ab')", &[]).checked("search");
            assert_eq!(found.len(), 1);
        }
        ["registry_table_loads_total", "registry_shared_bytes"].map(|name| stat(&db, name))
    };
    db.execute(&[nickname(), patient("a", "abc")].map(|resource| put(&resource)).concat());
    let [from_tables, bytes] = loads();
    assert!(
        bytes > 0.0 && loads() == [from_tables, bytes] && stat(&db, "registry_shared_loads_total") >= 5.0
    );
    cluster.restart();
    assert_eq!(loads()[1], bytes);
    cluster.restart_with(&[("fhir.registry_memory", "0")]);
    let [from_tables, bytes] = loads();
    assert!(from_tables >= 3.0 && bytes == 0.0 && cluster.log().contains("fhir.registry_memory has no room"));
}

#[test]
fn a_dump_keeps_parameters_and_an_open_job() {
    let (db, copy) = (Database::new(), Database::empty());
    populate(&db, 20);
    db.execute(&put(&nickname()));
    let dump = db.scratch_file("dump.sql", run(&mut db.program("pg_dump")));
    run(copy.program("psql").args(["-v", "ON_ERROR_STOP=1", "-f"]).arg(dump));
    assert_eq!(copy.search_error("Patient?nick=n3").0, "55000");
    copy.execute("CALL fhir_run_jobs()");
    copy.check_searches("Patient?nick=n3 → p13, p3");
    assert_sound(&copy);
}

#[test]
fn a_standby_learns_of_parameters_by_replay() {
    let db = preloaded(&[]).database();
    populate(&db, 20);
    let standby = db.on(&db.cluster().standby(&[("shared_preload_libraries", "fhir_ext")]));
    let mut reader = standby.connect();
    let mut after_replay = || {
        wait_for(&db, "SELECT bool_and(replay_lsn >= pg_current_wal_lsn()) FROM pg_stat_replication");
        let count = reader.query_one("SELECT fhir_count('Patient?nick=n3') WHERE pg_is_in_recovery()", &[]);
        count.map(|row| row.get::<_, i64>(0)).map_err(|error| fhir_tests::server_error(&error).0)
    };
    assert_eq!(after_replay(), Err("22023".into()));
    db.execute(&format!("SET fhir.auto_reindex = off; {}", put(&nickname())));
    assert_eq!(after_replay(), Err("55000".into()));
    db.execute("SELECT fhir_reindex()");
    wait_for_job(&db, 1, "status = 'completed'");
    // The worker's commit may not have been flushed yet, and this one is.
    db.execute(&put(&patient("last", "n3")));
    assert_eq!(after_replay(), Ok(3));
}

#[test]
fn a_parameter_that_waited_for_a_cancelled_job_gets_its_own() {
    let db = Database::new();
    db.execute(&put(&patient("a", "peg")));
    db.execute("SELECT fhir_reindex('Patient/a')");
    db.execute(&put(&nickname()));
    db.execute("SELECT fhir_reindex_cancel(1)");
    db.execute("CALL fhir_run_jobs()");
    assert_eq!(status(&db, "nick"), "ready");
}
