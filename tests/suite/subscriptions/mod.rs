//! Subscriptions. `delivery`, `hooks`, `listeners` and `workers` preload the library; the rest call `fhir_run_jobs`.

mod checks;
mod delivery;
mod hooks;
mod listeners;
mod reading;
mod rights;
mod topics;
mod versions;
mod workers;

use std::time::Duration;

use fhir_tests::{Cluster, Database, eventually};
use postgres::Client;
use postgres::fallible_iterator::FallibleIterator;
use serde_json::{Value, json};

const BACKPORT: &str = "http://hl7.org/fhir/uv/subscriptions-backport/StructureDefinition/";
const PATIENCE: Duration = Duration::from_secs(60);

pub fn preloaded(settings: &[(&str, &str)]) -> Cluster {
    Cluster::start(&[&[("shared_preload_libraries", "fhir_ext"), ("fsync", "off")], settings].concat())
}

#[track_caller]
fn next_notification(client: &mut Client) -> Value {
    let notification = client.notifications().timeout_iter(PATIENCE).next().unwrap().expect("a notification");
    serde_json::from_str(notification.payload()).unwrap()
}

fn put(db: &Database, resource: Value) {
    db.put(&resource.to_string());
}

/// Its URL is `urn:topic:` and its id.
fn topic(id: &str, trigger: Value) -> Value {
    json!({"resourceType": "SubscriptionTopic", "id": id, "url": format!("urn:topic:{id}"), "status": "active",
        "resourceTrigger": [trigger]})
}

fn extension(name: &str, key: &str, value: impl Into<Value>) -> Value {
    json!({"url": format!("{BACKPORT}{name}"), key: value.into()})
}

/// It notifies the channel that is named like it.
pub fn subscription(id: &str, criteria: &str, filters: &[&str]) -> Value {
    let filters: Vec<_> =
        filters.iter().map(|text| extension("backport-filter-criteria", "valueString", *text)).collect();
    json!({"resourceType": "Subscription", "id": id, "status": "active", "criteria": criteria,
        "_criteria": {"extension": filters},
        "channel": {"type": "pg-notify", "endpoint": format!("pg-notify:{id}"), "payload": "application/fhir+json"}})
}

/// Sets members by their paths, such as `channel.type`.
fn with(mut resource: Value, changes: Value) -> Value {
    for (path, value) in changes.as_object().unwrap() {
        *path.split('.').fold(&mut resource, |parent, key| &mut parent[key]) = value.clone();
    }
    resource
}

fn content(code: &str) -> Value {
    json!({"channel._payload": {"extension": [extension("backport-payload-content", "valueCode", code)]}})
}

fn encounter(id: &str, status: &str, patient: &str) -> Value {
    json!({"resourceType": "Encounter", "id": id, "status": status, "subject": {"reference": format!("Patient/{patient}")}})
}

/// Every event that is left, as `number:id/version`.
fn queued(db: &Database, id: &str) -> String {
    let query = "SELECT coalesce(string_agg(format('%s:%s/%s', event_number, id, version_id), ' '), '')
                 FROM fhir_events($1, 0, 1000000)";
    db.value_with(query, &[&id])
}

fn events(db: &Database, id: &str) -> String {
    db.execute("CALL fhir_run_jobs()");
    queued(db, id)
}

fn status(db: &Database, id: &str) -> String {
    db.value_with("SELECT concat_ws(': ', status, error) FROM fhir_subscriptions() WHERE id = $1", &[&id])
}

#[track_caller]
fn refused(db: &Database, resource: Value, state: &str, words: &str) {
    let (code, message, _) = db.error_with("SELECT fhir_put($1)", &[&resource]);
    assert!(code == state && message.contains(words), "{code} {message}, for {resource}");
}

#[test]
fn manual() {
    let db = Database::new();
    db.check_page("docs/subscriptions.md");
    db.check_page("docs/workers.md");
}
