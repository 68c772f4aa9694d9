//! What subscriptions cost writers, how fast the worker matches, and how soon a listener hears.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fhir_tests::{Cluster, Database};
use postgres::Client;
use postgres::fallible_iterator::FallibleIterator;
use serde_json::json;

use crate::report::Report;
use crate::timing::{Comparison, median, timed};

const TOPICS: usize = 10;
const PATIENTS: usize = 1000;
const ROUNDS: usize = 5;
const WRITES_PER_ROUND: usize = 2000;
const IMPORTED_PER_ROUND: usize = 10_000;
const NOTIFICATIONS: usize = 200;
/// At least 80% of the throughput.
const WRITE_TARGET: f64 = 1.25;
const LATENCY_TARGET: f64 = 0.020;
const PATIENCE: Duration = Duration::from_secs(60);

/// Each fires one topic, and passes the filter of one of its subscriptions.
fn observations(label: &str, count: usize) -> Vec<String> {
    let observation = |number: usize| {
        let code = json!({"system": "http://loinc.org", "code": format!("c{}", number % TOPICS)});
        json!({"resourceType": "Observation", "id": format!("{label}-{number}"), "status": "final",
            "code": {"coding": [code]}, "subject": {"reference": format!("Patient/p{}", number / TOPICS % PATIENTS)},
            "effectiveDateTime": "2024-05-17T09:30:00Z",
            "valueQuantity": {"value": number % 200, "system": "http://unitsofmeasure.org", "code": "mg"}})
    };
    (0..count).map(|number| observation(number).to_string()).collect()
}

/// A store in which every Observation must become exactly one event, or else one without subscriptions.
struct Side {
    db: Database,
    has_subscriptions: bool,
}

impl Side {
    fn write(&self, documents: &[String]) -> Result<f64> {
        let seconds = self.db.with_session(|client| {
            client.batch_execute("SET synchronous_commit = off")?;
            let put = client.prepare("SELECT fhir_put($1::text::jsonb)")?;
            timed(|| documents.iter().try_for_each(|json| client.query(&put, &[json]).map(drop)))
        })?;
        self.drain()?;
        self.check().map(|()| seconds)
    }

    /// Seconds until the worker has read every change.
    fn drain(&self) -> Result<f64> {
        let start = Instant::now();
        while self.has_subscriptions && self.db.value("SELECT t < fhir_t() FROM fhir.dispatch") {
            ensure!(start.elapsed() < PATIENCE, "the worker does not catch up");
            sleep(Duration::from_millis(2));
        }
        Ok(start.elapsed().as_secs_f64())
    }

    fn check(&self) -> Result<()> {
        let events: i64 =
            self.db.value("SELECT coalesce(sum(last_event), 0)::int8 FROM fhir_subscriptions()");
        let written: i64 = self.db.value("SELECT fhir_count('Observation')");
        ensure!(!self.has_subscriptions || events == written, "{written} Observations made {events} events");
        Ok(())
    }
}

fn with_filtered_subscriptions(cluster: &Cluster) -> Result<Side> {
    let db = cluster.database();
    for number in 0..TOPICS {
        let topic = json!({"resourceType": "SubscriptionTopic", "id": format!("t{number}"), "status": "active",
            "url": format!("urn:topic:{number}"), "canFilterBy": [{"filterParameter": "patient"}],
            "resourceTrigger": [{"resource": "Observation", "queryCriteria": {"current": format!("code=c{number}")}}]});
        db.put(&topic.to_string());
        db.execute(&format!(
            "SELECT fhir_subscribe('urn:topic:{number}', 'events', filter => 'patient=Patient/p' || n)
             FROM generate_series(0, {PATIENTS} - 1) n"
        ));
    }
    let side = Side { db, has_subscriptions: true };
    side.drain().map(|_| side)
}

/// The client listens, holds its position locked, and never ends its transaction.
fn with_stuck_consumer(cluster: &Cluster) -> Result<(Side, Client)> {
    let side = Side { db: cluster.database(), has_subscriptions: true };
    let id: String = side.db.value("SELECT fhir_subscribe('Observation', 'events')");
    side.write(&observations("first", 1))?;
    let mut consumer = side.db.connect();
    consumer.batch_execute("LISTEN events")?;
    consumer.batch_execute("BEGIN")?;
    consumer.query_one("SELECT event_number FROM fhir_events($1)", &[&id])?;
    Ok((side, consumer))
}

pub fn measure(cluster: &Cluster, report: &mut Report) -> Result<()> {
    let plain = Side { db: cluster.database(), has_subscriptions: false };
    let filtered = with_filtered_subscriptions(cluster)?;
    let (stuck, consumer) = with_stuck_consumer(cluster)?;
    let [mut with_many, mut with_stuck, mut matching] = <[Comparison; 3]>::default();
    for round in 0..ROUNDS {
        let documents = observations(&format!("put{round}"), WRITES_PER_ROUND);
        let mut seconds = [0.0; 3];
        for turn in (round..round + 3).map(|turn| turn % 3) {
            seconds[turn] = [&plain, &filtered, &stuck][turn].write(&documents)? / documents.len() as f64;
        }
        with_many.add_round(&[seconds[1]], &[seconds[0]]);
        with_stuck.add_round(&[seconds[2]], &[seconds[0]]);
    }
    drop(consumer);
    for round in 0..ROUNDS {
        let lines = observations(&format!("import{round}"), IMPORTED_PER_ROUND).join("\n");
        let import = filtered
            .db
            .with_session(|client| timed(|| client.query("SELECT fhir_import($1)", &[&lines.as_bytes()])))?;
        matching.add_round(&[filtered.drain()?], &[import]);
        filtered.check()?;
    }
    report.times("A write with 10,000 subscriptions, against none", &with_many, Some(WRITE_TARGET));
    report.times("A write with a consumer that never reads", &with_stuck, Some(WRITE_TARGET));
    report.times("Matching 10,000 changes, against importing them", &matching, Some(1.0));
    measure_latency(&filtered, report)
}

fn measure_latency(side: &Side, report: &mut Report) -> Result<()> {
    const WORKER: &str = "SELECT pid FROM pg_stat_activity WHERE backend_type = 'fhir_ext subscriptions' AND datname = current_database()";
    let (mut writer, mut listener) = (side.db.connect(), side.db.connect());
    listener.batch_execute("LISTEN events")?;
    let mut until_heard = |json: &String| {
        writer.execute("SELECT fhir_put($1::text::jsonb)", &[json])?;
        timed(|| listener.notifications().timeout_iter(PATIENCE).next()?.context("no notification came"))
    };
    let mut samples = Vec::new();
    for json in &observations("heard", NOTIFICATIONS) {
        sleep(Duration::from_millis(20));
        samples.push(until_heard(json)?);
    }
    report.latency("From commit to notification", &samples, LATENCY_TARGET);

    let start = Instant::now();
    while !side.db.query(WORKER, &[]).is_empty() {
        ensure!(start.elapsed() < PATIENCE, "the idle worker does not exit");
        sleep(Duration::from_millis(200));
    }
    let cold = until_heard(&observations("cold", 1)[0])?;
    let (warm, cold) = (median(&samples) * 1e3, cold * 1e3);
    report.note(
        "From commit to notification",
        &format!("{cold:.0} ms, not {warm:.1}, once the idle worker has exited"),
    );
    side.check()
}
