//! Time limits, clients that hang up, shutdown and restarts.

use fhir_tests::Cluster;

use super::*;

const NOBODY_WAITS: &str = "NOT EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock')";

#[test]
fn a_client_that_hangs_up_cancels_its_query() {
    let db = Database::new();
    let shim = Shim::start(&db, &["--pool-size", "1", "--timeout", "600"]);
    let lock = lock(&db);
    let request = begin_put(&shim, "abandoned");
    wait_for_lock_waits(&db, 1);
    drop(request);
    wait_until(&db, NOBODY_WAITS);
    drop(lock);
    assert_answer(begin_put(&shim, "next"), 201, "");
    assert_eq!(db.search("Patient"), ["Patient/next"]);
    eventually("it is logged", || shim.log().contains("PUT /Patient/abandoned 499"));
}

#[test]
fn a_request_has_a_time_limit() {
    let db = Database::new();
    let shim = Shim::start(&db, &["--timeout", "2"]);
    let _lock = lock(&db);
    let unfinished = begin(&shim, &["POST /Patient HTTP/1.1", "Host: localhost", "Content-Length: 9"], "{");
    assert_answer(begin_put(&shim, "a"), 504, "changed nothing");
    assert_answer(unfinished, 408, "in time");
    wait_until(&db, NOBODY_WAITS);
}

#[test]
fn a_full_queue_turns_requests_away() {
    let db = Database::new();
    let shim = Shim::start(&db, &["--pool-size", "1", "--queue", "0"]);
    let lock = lock(&db);
    let first = begin_put(&shim, "a");
    wait_for_lock_waits(&db, 1);
    assert_answer(begin_put(&shim, "b"), 503, "retry-after: 1");
    drop(lock);
    assert_answer(first, 201, "");
    assert_eq!(db.search("Patient"), ["Patient/a"]);
}

#[test]
fn shutdown_finishes_the_requests_under_way() {
    let db = Database::new();
    let mut shim = Shim::start(&db, &[]);
    // This leaves an idle connection, which must not hold up the end.
    assert_eq!(shim.get("healthz").status, 200);
    let lock = lock(&db);
    let request = begin_put(&shim, "a");
    wait_for_lock_waits(&db, 1);
    shim.terminate();
    eventually("it is stopping", || shim.log().contains("stopping"));
    drop(lock);
    assert_answer(request, 201, "");
    assert!(shim.wait().success());
    assert!(shim.log().contains("PUT /Patient/a 201"), "{}", shim.log());
}

#[test]
fn it_reconnects_after_the_database_was_away() {
    let db = Cluster::start(&[]).database();
    let shim = Shim::start(&db, &[]);
    assert_answer(begin_put(&shim, "a"), 201, "");
    db.cluster().restart();
    assert_eq!(ids(&shim.get("Patient")), ["a"]);

    let lock = lock(&db);
    let cut_off = begin_put(&shim, "b");
    wait_for_lock_waits(&db, 1);
    db.cluster().crash_and(|| {
        assert_answer(cut_off, 502, "may or may not");
        assert_outcome(&shim.get("healthz"), 503, "cannot be reached");
        assert_outcome(&shim.get("Patient"), 503, "cannot be reached");
        assert!(shim.get("metrics").text().contains("fhir_http_store_up 0"));
    });
    drop(lock);
    assert_eq!((shim.get("healthz").status, ids(&shim.get("Patient"))), (200, vec!["a".into()]));
}

#[test]
fn a_request_is_one_statement_without_its_credentials() {
    let db = Cluster::start(&[("fsync", "off"), ("log_statement", "all")]).database();
    let shim = Shim::start(&db, &[]);
    shim.get("Patient");
    let before = db.cluster().log().len();
    shim.send("GET", "Patient?name=x", &[("authorization", "Bearer secret"), ("cookie", "secret")], "");
    shim.send("PUT", "Patient/a", &[], patient("a").to_string());
    let log = &db.cluster().log()[before..];
    assert_eq!(
        [" execute ", " statement: ", "secret"].map(|word| log.matches(word).count()),
        [2, 0, 0],
        "{log}"
    );
}
