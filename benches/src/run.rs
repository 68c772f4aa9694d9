//! The order of the sections. Each size is loaded once, and what changes its answers comes last.

use std::fs::{self, File};
use std::num::NonZeroUsize;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fhir_tests::{Cluster, Database};

use crate::http::{self, peer};
use crate::load::{Loaded, settle};
use crate::options::{Run, Section, Selection};
use crate::report::Report;
use crate::search::{self, Store, Timed, count, deep, past, stream};
use crate::{additions, chart, churn, citus, data, reindex, subscriptions, values, write};

/// Nothing runs in the background, so that no timing pays for an earlier step.
const SETTINGS: &[(&str, &str)] = &[
    ("autovacuum", "off"),
    ("checkpoint_timeout", "1d"),
    ("max_wal_size", "16GB"),
    ("shared_buffers", "2GB"),
    ("shared_preload_libraries", "fhir_ext"),
];

/// The data at one size.
struct Size {
    times: usize,
    loaded: Loaded,
    store: Store,
    timings: Vec<Timed>,
}

pub fn everything(options: &Run) -> Result<()> {
    let (selection, times) = (&options.selection, options.data.times.get());
    selection.check()?;
    let names = |sections: &[Section]| sections.iter().any(|section| selection.only.contains(section));
    let names_peer = names(&[Section::Peer, Section::PeerImport, Section::PeerSearch]);
    ensure!(options.peer.is_some() || !names_peer, "the peer's sections need PEER=url");
    ensure!(times > 1 || !(options.large_only || names(&[Section::Growth])), "that needs TIMES above 1");
    fs::create_dir_all(&options.out).with_context(|| options.out.display().to_string())?;
    let mut report = Report::default();
    report.file = Some(File::create(options.out.join("report.md"))?);

    let cluster = Cluster::start(SETTINGS);
    let files = cluster.empty_database();
    let input = files.scratch().join("input");
    let description = options.data.write(&input)?;
    eprintln!("Loading the data");
    let loaded = Loaded::new(&cluster, &input, None)?;
    report.print(format!(
        "Data: {description}; {} resources.\nMachine: {}.",
        loaded.floor.resources,
        machine(&files)
    ));
    let mut small =
        Size { times: 1, store: Store::open(loaded.db.config(), None)?, loaded, timings: Vec::new() };
    if options.large_only {
        small.loaded.db.execute("VACUUM ANALYZE");
    } else {
        small.measure(&input, options, &mut report);
        small.measure_once(&input, options, &mut report);
    }

    if times > 1 {
        report.times = times;
        let large = report.section("Loading", |report| small.multiplied(&input, times, report));
        if let Some(mut large) = large {
            large.measure(&input.with_file_name("copies"), options, &mut report);
            if selection.has(Section::Growth) {
                report.section("Patient-scoped searches", |report| {
                    search::growth(&small.store, &large.store, selection.choice(), report)
                });
            }
            large.finish(options, &mut report);
        }
    }
    if !options.large_only {
        small.finish(options, &mut report);
    }
    report.summarise();
    eprintln!("The report and the charts are in {}", options.out.display());
    report.outcome()
}

impl Size {
    fn multiplied(&self, input: &Path, times: usize, report: &mut Report) -> Result<Size> {
        let has_uuids: bool = self.loaded.db.value_with(
            "SELECT bool_and(id ~ '[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}' OR id ~ $1) FROM bare",
            &[&additions::ADDED_IDS],
        );
        ensure!(has_uuids, "only data whose ids are UUIDs can be multiplied");
        let copies = input.with_file_name("copies");
        data::multiply(input, &copies, times)?;
        let rows = input.with_file_name("rows");
        let floor = self.loaded.floor.multiplied(&rows, times)?;
        let loaded = Loaded::new(self.loaded.db.cluster(), &copies, Some(floor))?;
        fs::remove_dir_all(rows)?;
        report.note("Data", &format!("{} resources.", loaded.floor.resources));
        let store = Store::open(loaded.db.config(), Some(&self.store))?;
        Ok(Size { times, loaded, store, timings: Vec::new() })
    }

    /// The sections of every size.
    fn measure(&mut self, input: &Path, options: &Run, report: &mut Report) {
        let (selection, store) = (&options.selection, &self.store);
        report.times = self.times;
        if selection.has(Section::Fresh) {
            report.section("Searches right after the import, before `ANALYZE`", |report| {
                let choice = selection.choice().scaled(0.3);
                let timings = search::measure(store, choice.ordinary(), choice.seconds, report)?;
                report.table(&search::table(&timings));
                search::summarise("Before `ANALYZE`", &timings, report);
                Ok(())
            });
        }
        self.loaded.db.execute("VACUUM ANALYZE");
        settle(&self.loaded.db);
        self.timings = on_loaded_store(store, |section| selection.has(section), selection, report);
        if selection.has(Section::Load) {
            let rounds = if self.times > 1 { 1 } else { options.rounds.get() };
            report.section("Import", |report| self.loaded.compare(input, rounds, self.times > 1, report));
            settle(&self.loaded.db);
        }
    }

    /// The sections of the smaller size alone.
    fn measure_once(&self, input: &Path, options: &Run, report: &mut Report) {
        let (selection, db, store) = (&options.selection, &self.loaded.db, &self.store);
        let choice = selection.choice();
        if selection.has(Section::Churn) {
            report.section("Searches after five updates of every resource", |report| {
                churn::measure(&self.loaded, options.churn.get(), choice.scaled(0.15), report)
            });
        }
        if selection.has(Section::Reindex) {
            report.section("Reindexing", |report| {
                reindex::measure(db, &db.scratch(), options.rounds.get(), report)
            });
        }
        if selection.has(Section::Subscriptions) {
            report.section("Subscriptions", |report| subscriptions::measure(db.cluster(), report));
        }
        settle(db);
        if selection.has(Section::Http) {
            report.section("HTTP", |report| {
                http::measure(db, store, choice.scaled(0.4), choice.seconds * 60.0, report)
            });
        }
        if selection.has(Section::Citus) {
            report.section("Citus beside one node", |report| {
                citus::measure(SETTINGS, (&self.loaded, store), input, choice, report)
            });
        }
        let Some(url) = &options.peer else { return };
        if selection.has(Section::PeerImport) {
            report.section("Import beside the peer", |report| peer::import(db, store, url, report));
        }
        if selection.has(Section::PeerSearch) {
            let peer = (url.as_str(), Duration::from_secs_f64(options.peer_seconds));
            report.section("Searches beside the peer", |report| {
                peer::search(db, store, peer, choice.scaled(2.0), report)
            });
        }
    }

    /// The big patient would weigh on every other measurement, so only now does the store get one.
    fn finish(mut self, options: &Run, report: &mut Report) {
        let (selection, db) = (&options.selection, &self.loaded.db);
        report.times = self.times;
        if selection.has(Section::Big) && selection.choice().big().next().is_some() {
            let title = format!("One patient with {} Observations", options.big_patient);
            let timings = report.section(&title, |report| {
                additions::add_big_patient(&mut db.connect(), options.big_patient.get())?;
                settle(db);
                big_patient(&Store::open(db.config(), Some(&self.store))?, selection, report)
            });
            self.timings.extend(timings.into_iter().flatten());
        }
        if !self.timings.is_empty() {
            report.section("All shapes", |report| {
                search::summarise("First page of 20", &self.timings, report);
                let resources = self.loaded.floor.resources;
                let title = format!(
                    "First page of 20 among {resources} resources, against a primary-key fetch of 20"
                );
                let file = options.out.join(format!("search-{}x.svg", self.times));
                Ok(fs::write(file, chart::svg(&title, &self.timings))?)
            });
        }
    }
}

/// The sections that need only a connection, and leave every answer as it was.
fn on_loaded_store(
    store: &Store,
    has: impl Fn(Section) -> bool,
    selection: &Selection,
    report: &mut Report,
) -> Vec<Timed> {
    let choice = selection.choice();
    let mut timings = Vec::new();
    if has(Section::Search) {
        report.section("Searches", |report| {
            timings = search::measure(store, choice.ordinary(), choice.seconds, report)?;
            if choice.has(deep::NAME) {
                report.attempt(deep::NAME, |report| deep::measure(store, choice.seconds, report));
            }
            timings.extend(
                report.attempt("past", |report| past::measure(store, choice, report)).into_iter().flatten(),
            );
            report.table(&search::table(&timings));
            Ok(())
        });
    }
    if has(Section::Count) {
        report.section("Counts", |report| count::measure(store, choice.seconds, report));
    }
    if has(Section::Stream) {
        report.section("Streaming", |report| stream::measure(store, choice.seconds, report));
    }
    if has(Section::Memory) {
        report.section("Memory", |report| {
            search::memory(store, choice.scaled(0.2), report)?;
            stream::memory(store, report)
        });
    }
    if has(Section::Values) {
        report.section("Values", |report| values::measure(store, choice.seconds, report));
    }
    if has(Section::Put) {
        report.section("Single writes", |report| write::measure(store, report));
    }
    timings
}

fn big_patient(store: &Store, selection: &Selection, report: &mut Report) -> Result<Vec<Timed>> {
    let choice = selection.choice();
    let timings = search::measure(store, choice.big(), choice.seconds, report)?;
    report.table(&search::table(&timings));
    if selection.has(Section::Stream) && choice.names.is_empty() {
        report.attempt("Streaming", |report| stream::big_patient(store, choice.seconds, report));
    }
    Ok(timings)
}

/// On a database that `load` has prepared. Without a choice of sections, the shapes are timed.
pub fn on_database(dsn: &str, selection: &Selection, is_profiled: bool) -> Result<()> {
    use Section::{Big, Count, Memory, Put, Search, Stream, Values};
    selection.check()?;
    let is_possible = |section| [Search, Big, Count, Stream, Memory, Values, Put].contains(section);
    ensure!(
        selection.only.iter().all(is_possible),
        "only search, big, count, stream, memory, values and put run here"
    );
    let has = |section| {
        selection.only.contains(&section) || selection.only.is_empty() && [Search, Big].contains(&section)
    };
    let store = Store::open(dsn.parse()?, None)?;
    let mut report = Report::default();
    if is_profiled {
        report.section("Searches without the floor", |report| {
            search::repeat(&store, selection.choice(), report)
        });
        return report.outcome();
    }
    let mut timings = on_loaded_store(&store, has, selection, &mut report);
    if has(Big) && selection.choice().big().any(|shape| !store.cases(shape).is_empty()) {
        let big = report.section("The big patient", |report| big_patient(&store, selection, report));
        timings.extend(big.into_iter().flatten());
    }
    if timings.len() > 1 {
        report.section("All shapes", |report| {
            search::summarise("First page of 20", &timings, report);
            Ok(())
        });
    }
    report.outcome()
}

fn machine(db: &Database) -> String {
    let processors = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    format!(
        "{} cores of {}; PostgreSQL {}",
        std::thread::available_parallelism().map_or(1, NonZeroUsize::get),
        model.map_or("an unknown processor", |(_, name)| name),
        db.value::<String>("SHOW server_version"),
    )
}
