//! `fhir_stats` and `fhir_metrics`. To add figures, list a function in `SOURCES`.

pub mod counters;

use std::fmt::Write;

use fhir_core::Result;
use fhir_core::registry::State;

use crate::registry::{queries, shelf};
use crate::store::Store;
use counters::{Counter, Reading};

/// Each runs as the caller, who has the right to read the store.
const SOURCES: &[fn(&Store, &mut Report) -> Result<()>] =
    &[registry, counted, crate::jobs::report, crate::subscriptions::state::report];

pub struct Figure {
    /// Those of counters end in `_total`.
    pub name: &'static str,
    help: &'static str,
    /// The label's name and value, where there are several figures of one name.
    pub label: Option<(&'static str, String)>,
    pub value: f64,
}

#[derive(Default)]
pub struct Report(pub Vec<Figure>);

impl Report {
    pub fn of(store: &Store) -> Result<Self> {
        store.require_read()?;
        let mut report = Self::default();
        SOURCES.iter().try_for_each(|source| source(store, &mut report))?;
        report.0.sort_by_key(|figure| figure.name);
        Ok(report)
    }

    pub fn add(&mut self, name: &'static str, help: &'static str, value: f64) {
        self.0.push(Figure { name, help, label: None, value });
    }

    pub fn add_labelled(
        &mut self,
        name: &'static str,
        help: &'static str,
        label: (&'static str, &str),
        value: f64,
    ) {
        self.0.push(Figure { name, help, label: Some((label.0, label.1.to_owned())), value });
    }

    pub fn to_prometheus(&self, store: &Store) -> String {
        let escaped = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let mut text = String::new();
        for family in self.0.chunk_by(|a, b| a.name == b.name) {
            let Figure { name, help, .. } = family[0];
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            _ = writeln!(text, "# HELP fhir_{name} {help}\n# TYPE fhir_{name} {kind}");
            for Figure { label, value, .. } in family {
                let label = label.as_ref().map(|(key, label)| format!(",{key}=\"{}\"", escaped(label)));
                _ = writeln!(
                    text,
                    "fhir_{name}{{store=\"{}\"{}}} {value}",
                    escaped(&store.name),
                    label.unwrap_or_default()
                );
            }
        }
        text
    }
}

fn registry(store: &Store, report: &mut Report) -> Result<()> {
    let states: [(&str, &[State]); 5] = [
        ("ready", &[State::Ready, State::Provisional]),
        ("pending", &[State::Pending]),
        ("retired", &[State::Retired]),
        ("off", &[State::Off]),
        ("inactive", &[State::Inactive]),
    ];
    for (label, states) in states {
        let count = store.registry.entries().filter(|entry| states.contains(&entry.state)).count();
        let help = "Parameters that differ from the built-in ones, once for each base type.";
        report.add_labelled("registry_entries", help, ("state", label), count as f64);
    }
    report.add("registry_shared_bytes", "The registry's size in shared memory.", shelf::size(store) as f64);
    report.add("cache_entries", "Parsed queries that this connection keeps.", queries::cached() as f64);
    Ok(())
}

fn counted(store: &Store, report: &mut Report) -> Result<()> {
    const FIGURES: [(Counter, &str, &str); 17] = [
        (Counter::LoadsFromMemory, "registry_shared_loads_total", "Registries read from shared memory."),
        (Counter::LoadsFromTables, "registry_table_loads_total", "Registries read from the tables."),
        (Counter::CacheHits, "cache_hits_total", "Queries found in the cache."),
        (Counter::CacheHitTime, "cache_hit_seconds_total", "Time spent finding them."),
        (Counter::CacheMisses, "cache_misses_total", "Queries that were parsed."),
        (Counter::CacheMissTime, "cache_miss_seconds_total", "Time spent parsing them."),
        (
            Counter::CacheEvictions,
            "cache_evictions_total",
            "Queries dropped to keep within fhir.cache_capacity.",
        ),
        (Counter::Searches, "searches_total", "Searches and counts."),
        (Counter::SearchTime, "search_seconds_total", "Time spent in searches and counts."),
        (Counter::Batches, "reindex_batches_total", "Batches of reindex jobs."),
        (Counter::BatchTime, "reindex_batch_seconds_total", "Time spent in those batches."),
        (Counter::BatchFailures, "reindex_failures_total", "Batches that failed."),
        (Counter::Reindexed, "reindex_versions_total", "Versions that jobs have indexed."),
        (Counter::ShardCalls, "shard_calls_total", "Messages to a shard."),
        (Counter::ShardRows, "shard_rows_total", "Rows in the shards' answers."),
        (Counter::ShardBytesSent, "shard_sent_bytes_total", "Bytes in the messages."),
        (Counter::ShardBytesReceived, "shard_received_bytes_total", "Bytes in the answers."),
    ];
    let reading = Reading::of(store);
    // The work of jobs and shards grows with the resources that a policy hides.
    let has_policies = store.has_policies()?;
    for (counter, name, help) in FIGURES {
        if has_policies && name.starts_with("reindex_")
            || (has_policies || store.cluster().is_none()) && name.starts_with("shard_")
        {
            continue;
        }
        let unit = if name.ends_with("_seconds_total") { 1e9 } else { 1.0 };
        report.add(name, help, reading.get(counter) as f64 / unit);
    }
    Ok(())
}
