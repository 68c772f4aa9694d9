//! Kills, cancels, a full disk and prepared transactions. A lock on a table holds the victim in mid-work.

use std::thread;

use postgres::Client;

use super::*;

const IMPORT: &str = "
    SELECT fhir_import(convert_to(string_agg(person('p' || n, 'Imported')::text, E'\n'), 'UTF8')) FROM generate_series(1, 300) n";

/// A store with a subscription to Flags, and 100 patients named Kept.
fn stocked(cluster: &Cluster) -> Database {
    let db = cluster.database();
    add_people(&db);
    db.execute(
        "INSERT INTO fhir.resource (resource) SELECT person('p' || n, 'Kept') FROM generate_series(1, 100) n",
    );
    db.execute("SELECT fhir_subscribe('Flag', 'flags')");
    db
}

/// The index, the documents, the history, the feed and the totals agree on this many patients and versions.
#[track_caller]
fn assert_holds(db: &Database, family: &str, patients: usize, versions: usize) {
    db.check_sql(&format!(
        "SELECT fhir_count('Patient?family={family}'), count(*) FROM fhir.resource WHERE resource_type = 'Patient'; --> {patients} | {patients}
         SELECT resources, changes FROM fhir_totals() WHERE resource_type = 'Patient'; --> {patients} | {versions}
         SELECT count(*) FROM fhir_history('Patient'); --> {versions}
         SELECT count(*) FROM fhir_changes(0, 100000) WHERE resource_type = 'Patient'; --> {versions}"
    ));
    assert_sound(db);
}

/// Whoever writes the table waits for as long as the result lives.
fn block(db: &Database, table: &str) -> Client {
    let mut blocker = db.connect();
    blocker.batch_execute(&format!("BEGIN; LOCK fhir.{table} IN SHARE MODE")).checked("blocking");
    blocker
}

fn waiter(db: &Database, table: &str, kind: &str) -> i32 {
    let waiting = format!(
        "SELECT pid FROM pg_locks JOIN pg_stat_activity USING (pid)
         WHERE NOT granted AND relation = 'fhir.{table}'::regclass AND datname = current_database() AND backend_type = '{kind}'"
    );
    let (mut watcher, mut found) = (db.connect(), Vec::new());
    eventually(&format!("a {kind} waits for {table}"), || {
        found = watcher.query(&waiting, &[]).checked(&waiting);
        !found.is_empty()
    });
    found[0].get(0)
}

#[test]
fn kill_9_during_imports_jobs_and_deliveries_loses_nothing_committed() {
    let cluster = preloaded(&[]);
    let db = stocked(&cluster);
    // In the middle of the index, and at commit with its t drawn.
    for table in ["ordered", "log"] {
        let (_blocker, mut importer) = (block(&db, table), db.connect());
        let import = thread::spawn(move || importer.batch_execute(IMPORT));
        cluster.kill(waiter(&db, table, "client backend"));
        assert!(import.join().unwrap().is_err());
        assert_holds(&db, "kept", 100, 100);
    }

    let lines = "SELECT string_agg(person('p' || n, 'Imported')::text, E'\n') FROM generate_series(1, 300) n";
    let file = db.scratch_file("patients.ndjson", db.value::<String>(lines));
    let _blocker = block(&db, "history");
    thread::scope(|scope| {
        let import = scope.spawn(|| db.cli().arg("import").arg(&file).output().unwrap());
        cluster.kill(waiter(&db, "history", "client backend"));
        assert!(!import.join().unwrap().status.success());
    });
    run(db.cli().arg("import").arg(&file));
    assert_holds(&db, "imported", 300, 400);

    let last = parameter("last", "Patient", "string", "Patient.name.first().family");
    db.execute(&format!("{} SELECT fhir_reindex_set(1, batch_size => 10, delay_ms => 500)", put(&last)));
    await_text(&db, "SELECT (completed > 0)::text FROM fhir_reindex_jobs()", "true");
    let _blocker = block(&db, "ordered");
    db.execute("SELECT fhir_reindex_set(1, delay_ms => 0)");
    cluster.kill(waiter(&db, "ordered", "fhir_ext reindex"));
    await_text(&db, "SELECT status FROM fhir_reindex_jobs()", "completed");
    db.check_sql(
        "SELECT fhir_count('Patient?last=imported'), fhir_count('Patient?last=kept', 1); --> 300 | 100",
    );

    // The dispatcher has queued the changes, and has yet to number them.
    let _blocker = block(&db, "run");
    db.execute(&flags(1, 3));
    cluster.kill(waiter(&db, "run", "fhir_ext subscriptions"));
    await_text(&db, EVENTS, "1:f1 2:f2 3:f3");
    let mut consumer = db.connect();
    consumer.batch_execute("SELECT fhir_ack(id, 1) FROM fhir_subscriptions()").unwrap();
    consumer
        .batch_execute("BEGIN; SELECT fhir_events(id), fhir_ack(id, 3) FROM fhir_subscriptions()")
        .unwrap();
    cluster.kill(consumer.query_one("SELECT pg_backend_pid()", &[]).unwrap().get(0));
    db.execute(&flags(4, 4));
    await_text(&db, EVENTS, "2:f2 3:f3 4:f4");
    assert_holds(&db, "imported", 300, 400);
}

#[test]
fn a_cancelled_statement_leaves_nothing_and_its_session_goes_on() {
    let db = stocked(Cluster::shared());
    let writer = db.role("writer");
    db.execute(&format!(
        "SELECT fhir_grant('{writer}', 'admin'); SET ROLE {writer}; SET fhir.check_references = on"
    ));
    let request = "SELECT fhir_request('PUT', 'Patient?_id=p1', person('p1', 'Put')::text)";
    let cases = [
        ("history", IMPORT),
        ("head", IMPORT),
        ("log", IMPORT),
        ("claim", request),
        ("ordered", request),
        ("correction", "SELECT fhir_purge_patient('Patient/p1')"),
        ("job", &put(&nickname())),
        ("amendment", "SELECT fhir_subscribe('Patient', 'c')"),
    ];
    for (table, sql) in cases {
        let mut blocker = block(&db, table);
        thread::scope(|scope| {
            let statement = scope.spawn(|| db.error(sql));
            blocker
                .execute("SELECT pg_cancel_backend($1)", &[&waiter(&db, table, "client backend")])
                .unwrap();
            assert_eq!(statement.join().unwrap().0, "57014", "{sql}");
        });
        drop(blocker);
        db.check_sql(&format!(
            "SELECT current_user, current_setting('search_path'), fhir_registry_generation(); --> {writer} | \"$user\", public | 0"
        ));
        assert_holds(&db, "kept", 100, 100);
    }
    db.execute(IMPORT);
    assert_holds(&db, "imported", 300, 400);
}

/// Filling a real disk would take a mount. A limit on the size of files fails the same writes, with another `errno`.
fn limit_file_size(db: &Database, bytes: &str) {
    let process: i32 = db.value("SELECT pg_backend_pid()");
    db.execute(&format!("COPY (SELECT WHERE false) TO PROGRAM 'prlimit --pid {process} --fsize={bytes}:'"));
}

#[test]
fn a_full_disk_fails_the_statement_and_nothing_else() {
    let cluster = without_workers(&[("autovacuum", "off")]);
    let db = stocked(&cluster);
    // The session writes the WAL itself only at commit or when its buffers are full, and so not here.
    let relation_that_fills = || {
        db.execute("BEGIN");
        limit_file_size(&db, "8192");
        let (_, message, _) = db.error(IMPORT);
        db.execute("ROLLBACK");
        limit_file_size(&db, "unlimited");
        assert_holds(&db, "kept", 100, 100);
        assert!(message.starts_with("could not extend file"), "{message}");
        let relation = "SELECT pg_filenode_relation(0, substring($1 FROM '/(\\d+)[^/]*$')::oid)::text";
        db.value_with::<String>(relation, &[&message])
    };
    assert!(relation_that_fills().starts_with("fhir.resource"));
    // With room for the documents, the import gets as far as the history and the index.
    db.execute(&format!("BEGIN; {IMPORT}; ROLLBACK; BEGIN; {IMPORT}; ROLLBACK"));
    db.execute("VACUUM (TRUNCATE false) fhir.resource");
    db.execute("VACUUM FULL fhir.history, fhir.head");
    assert!(relation_that_fills().starts_with("fhir.h"));

    db.execute("SET work_mem = 64; SET temp_file_limit = 0");
    assert_eq!(db.error(&IMPORT.replace("300", "3000")).0, "53400");
    db.execute("RESET ALL");
    assert_holds(&db, "kept", 100, 100);

    db.execute(&format!("BEGIN; {IMPORT}"));
    limit_file_size(&db, "8192");
    cluster.through_recovery(|| assert!(db.with_session(|client| client.batch_execute("COMMIT")).is_err()));
    // The commit that failed can have reached the WAL through another process, but only whole.
    match db.value::<i64>("SELECT fhir_count('Patient')") {
        100 => assert_holds(&db, "kept", 100, 100),
        _ => assert_holds(&db, "imported", 300, 400),
    }
    db.execute(IMPORT);
    assert_holds(&db, "imported", 300, 400);
}

#[test]
fn a_prepared_transaction_keeps_its_place_through_a_crash() {
    let cluster = preloaded(&[("max_prepared_transactions", "2")]);
    let db = stocked(&cluster);
    await_text(&db, "SELECT resource ->> 'status' FROM fhir_search('Subscription')", "active");
    let t: i64 = db.value("SELECT fhir_t()");
    db.execute(&format!("BEGIN; {} {IMPORT}; PREPARE TRANSACTION 'kept'", flags(1, 1)));
    db.execute(&format!("BEGIN; {} PREPARE TRANSACTION 'undone'", flags(2, 2)));
    db.execute(&flags(3, 3));
    cluster.crash();
    db.execute(&flags(4, 4));
    db.check_sql(&format!(
        "SELECT fhir_t(), fhir_count('Flag'), (SELECT count(*) FROM fhir_changes({t})); --> {t} | 2 | 0"
    ));
    assert_holds(&db, "kept", 100, 100);
    db.execute("COMMIT PREPARED 'kept'");
    await_text(&db, EVENTS, "1:f1");
    db.execute("ROLLBACK PREPARED 'undone'");
    await_text(&db, EVENTS, "1:f1 2:f3 3:f4");
    assert_holds(&db, "imported", 300, 400);
}
