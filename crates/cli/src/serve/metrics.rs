//! The shim's counters, in the text format of Prometheus.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

const BUCKET_SECONDS: [f64; 10] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 5.0, 30.0];

#[derive(Default)]
pub struct Metrics(Mutex<Counts>);

#[derive(Default)]
struct Counts {
    by_status: BTreeMap<u16, u64>,
    /// Cumulative: each counts the requests that took at most its entry in `BUCKET_SECONDS`.
    buckets: [u64; BUCKET_SECONDS.len()],
    seconds: f64,
    /// Rest-hook calls that failed, and those that succeeded.
    deliveries: [u64; 2],
}

impl Metrics {
    pub fn count_request(&self, status: u16, time: Duration) {
        let (mut counts, seconds) = (self.counts(), time.as_secs_f64());
        *counts.by_status.entry(status).or_default() += 1;
        counts.seconds += seconds;
        for (count, most) in counts.buckets.iter_mut().zip(BUCKET_SECONDS) {
            *count += u64::from(seconds <= most);
        }
    }

    pub fn count_delivery(&self, has_succeeded: bool) {
        self.counts().deliveries[usize::from(has_succeeded)] += 1;
    }

    pub fn text(&self, pool: deadpool::Status) -> String {
        let counts = self.counts();
        let total: u64 = counts.by_status.values().sum();
        let statuses =
            counts.by_status.iter().map(|(status, count)| format!("{{status=\"{status}\"}} {count}"));
        let buckets = BUCKET_SECONDS.iter().zip(counts.buckets);
        let times = buckets.map(|(most, count)| format!("_bucket{{le=\"{most}\"}} {count}")).chain([
            format!("_bucket{{le=\"+Inf\"}} {total}"),
            format!("_sum {}", counts.seconds),
            format!("_count {total}"),
        ]);
        let connections = [("idle", pool.available), ("busy", pool.size.saturating_sub(pool.available))];
        let connections = connections.map(|(state, count)| format!("{{state=\"{state}\"}} {count}"));
        let deliveries = ["failure", "success"].into_iter().zip(counts.deliveries);
        let deliveries = deliveries.map(|(outcome, count)| format!("{{outcome=\"{outcome}\"}} {count}"));
        [
            family("deliveries_total", "counter", "Attempts to call a rest-hook.", deliveries),
            family("requests_total", "counter", "Requests, by status.", statuses),
            family("request_seconds", "histogram", "The time from headers to response.", times),
            family("database_connections", "gauge", "The pool's connections.", connections),
            family(
                "waiting_requests",
                "gauge",
                "Those that wait for the pool.",
                [format!(" {}", pool.waiting)],
            ),
        ]
        .concat()
    }

    fn counts(&self) -> MutexGuard<'_, Counts> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The gauge `store_up`, followed by the result of `fhir_metrics` if there is one.
pub fn of_store(text: Option<&str>) -> String {
    let is_up = [format!(" {}", u8::from(text.is_some()))];
    family("store_up", "gauge", "Whether the store's metrics could be read.", is_up)
        + text.unwrap_or_default()
}

/// A sample is the part of a line after the metric's name, such as `{status="200"} 7`.
fn family(name: &str, kind: &str, help: &str, samples: impl IntoIterator<Item = String>) -> String {
    let name = format!("fhir_http_{name}");
    let samples: String = samples.into_iter().map(|sample| format!("{name}{sample}\n")).collect();
    format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{samples}")
}
