//! The triggers, the write functions, Bundles and referential checks, alone and from several connections.

mod batches;
mod commands;
mod concurrency;
mod own_code;
mod plus;
mod references;
mod transactions;
pub mod triggers;

use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use fhir_tests::{Checked, Database, server_error};
use postgres::Client;
use serde_json::{Value, json};

const LEVELS: [&str; 3] = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"];

fn patient(identifier: &str) -> Value {
    json!({"resourceType": "Patient", "identifier": [{"system": "urn:s", "value": identifier}]})
}

fn observation(subject: &str) -> Value {
    json!({"resourceType": "Observation", "status": "final", "subject": {"reference": subject}})
}

/// Sets one member of an object, or with a dot, of an object inside it.
fn with(mut object: Value, path: &str, value: impl Into<Value>) -> Value {
    *path.split('.').fold(&mut object, |parent, key| &mut parent[key]) = value.into();
    object
}

fn ask(method: &str, url: &str) -> Value {
    json!({"request": {"method": method, "url": url}})
}

fn post(resource: Value) -> Value {
    with(ask("POST", resource["resourceType"].as_str().unwrap()), "resource", resource)
}

fn put(reference: &str, resource: Value) -> Value {
    let id = reference.split_once('/').filter(|_| !reference.contains('?'));
    with(ask("PUT", reference), "resource", id.into_iter().fold(resource, |r, (_, id)| with(r, "id", id)))
}

fn patch(db: &Database, url: &str, operations: &str) -> Value {
    let data: String = db.value_with("SELECT encode(convert_to($1, 'UTF8'), 'base64')", &[&operations]);
    let binary =
        json!({"resourceType": "Binary", "contentType": "application/json-patch+json", "data": data});
    with(ask("PATCH", url), "resource", binary)
}

fn literal(value: &Value) -> String {
    format!("$json${value}$json$")
}

fn bundle_sql(bundle_type: &str, entries: &[Value]) -> String {
    let bundle = json!({"resourceType": "Bundle", "type": bundle_type, "entry": entries});
    format!("SELECT fhir_transaction({})", literal(&bundle))
}

/// The entries of the response.
#[track_caller]
fn send(db: &Database, bundle_type: &str, entries: &[Value]) -> Vec<Value> {
    let response: Value = db.value(&bundle_sql(bundle_type, entries));
    assert_eq!(response["type"], format!("{bundle_type}-response"));
    response["entry"].as_array().cloned().unwrap_or_default()
}

fn statuses(entries: &[Value]) -> Vec<u16> {
    entries.iter().map(|entry| entry["response"]["status"].as_str().unwrap()[..3].parse().unwrap()).collect()
}

/// The `Type/id` that an entry wrote.
fn name(entry: &Value) -> String {
    entry["response"]["location"].as_str().unwrap().split("/_history/").next().unwrap().to_owned()
}

fn read(db: &Database, reference: &str) -> Value {
    db.value_with::<Option<Value>>("SELECT fhir_read($1)", &[&reference]).unwrap_or_default()
}

fn count(db: &Database, query: &str) -> i64 {
    db.value_with("SELECT fhir_count($1)", &[&query])
}

#[track_caller]
fn assert_error(db: &Database, sql: &str, state: &str, fragment: &str) {
    let (found, message, _) = db.error(sql);
    assert!(found == state && message.contains(fragment), "{found} {message}\nin: {sql}");
}

/// A session whose transactions have this isolation level.
fn session(db: &Database, level: &str) -> Client {
    let mut client = db.connect();
    let sql = format!("SET default_transaction_isolation = '{level}'; SET synchronous_commit = off");
    client.batch_execute(&sql).checked(&sql);
    client
}

/// The SQLSTATE, or `ok`.
fn state(client: &mut Client, sql: &str) -> String {
    client.batch_execute(sql).map_or_else(|error| server_error(&error).0, |()| "ok".to_owned())
}

/// Runs `work` on every session at once.
fn together<T: Send>(sessions: &mut [Client], work: impl Fn(usize, &mut Client) -> T + Sync) -> Vec<T> {
    let barrier = Barrier::new(sessions.len());
    thread::scope(|scope| {
        let (barrier, work) = (&barrier, &work);
        let start = |(position, client)| {
            scope.spawn(move || {
                barrier.wait();
                work(position, client)
            })
        };
        let threads: Vec<_> = sessions.iter_mut().enumerate().map(start).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// Runs `first` in an open transaction and `second` until it waits for that. Then ends the first with
/// `end`, and returns the state of the second.
#[track_caller]
fn race(db: &Database, level: &str, first: &str, second: &str, end: &str) -> String {
    let (mut leader, mut follower) = (session(db, level), session(db, level));
    let pid: i32 = follower.query_one("SELECT pg_backend_pid()", &[]).checked("pid").get(0);
    leader.batch_execute(&format!("BEGIN; {first}")).checked(first);
    thread::scope(|scope| {
        let following = scope.spawn(|| state(&mut follower, second));
        let deadline = Instant::now() + Duration::from_secs(60);
        let is_waiting = || db.value_with::<bool>("SELECT pg_blocking_pids($1) <> '{}'", &[&pid]);
        while !is_waiting() && !following.is_finished() && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(2));
        }
        let has_waited = is_waiting();
        leader.batch_execute(end).checked(end);
        let outcome = following.join().unwrap();
        assert!(has_waited, "it ended with {outcome} and did not wait: {second}");
        outcome
    })
}

/// What a statement that lost a race ends with: a fixed snapshot can only fail to serialize.
fn after_race<'a>(level: &str, read_committed: &'a str) -> &'a str {
    if level == LEVELS[0] { read_committed } else { "40001" }
}

#[test]
fn the_manual_is_right() {
    Database::new().check_page("docs/writing.md");
}
