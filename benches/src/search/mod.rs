//! The first page of each shape, against a primary-key fetch of a page of documents.

pub mod case;
pub mod count;
pub mod deep;
mod draw;
pub mod facts;
pub mod past;
pub mod session;
pub mod shapes;
pub mod stream;

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use postgres::{Client, Config, NoTls};

use crate::memory::private_bytes;
use crate::report::{Report, Target};
use crate::table::{Table, duration};
use crate::timing::{Comparison, median, quantile};
use case::Case;
use draw::Draw;
use facts::Facts;
use session::{Checked, Fetcher, Searcher};
use shapes::{SHAPES, Shape};

/// The patient to whom the benchmark gives very many Observations.
pub const BIG_PATIENT: &str = "Patient/big-patient";
const CASES: usize = 50;
pub const MEDIAN_TARGET: f64 = 4.0;
pub const WORST_TARGET: f64 = 25.0;
const GROWTH_TARGET: f64 = 1.5;
const MEMORY_LIMIT: f64 = 30e6;

/// A database with the same resources in its store and its bare table.
pub struct Store {
    config: Config,
    pub facts: Rc<Facts>,
    pool: Rc<Facts>,
    cases: RefCell<HashMap<&'static str, Rc<[Case]>>>,
}

impl Store {
    /// The queries take their values from `smaller`, where there is one.
    pub fn open(config: Config, smaller: Option<&Store>) -> Result<Store> {
        let facts =
            Rc::new(Facts::read(&mut config.connect(NoTls)?).context("reading what `load` prepares")?);
        let pool = smaller.map_or(&facts, |store| &store.pool).clone();
        Ok(Store { config, facts, pool, cases: RefCell::default() })
    }

    /// Another database with the same resources.
    pub fn with_config(&self, config: Config) -> Store {
        Store { config, facts: self.facts.clone(), pool: self.pool.clone(), cases: RefCell::default() }
    }

    pub fn connect(&self) -> Result<Client> {
        let mut client = self.config.connect(NoTls)?;
        client.batch_execute("SET statement_timeout = '2min'")?;
        Ok(client)
    }

    /// A shape has fewer queries than calls, and a repeated query must cost as much as a new one.
    fn connect_uncached(&self) -> Result<Client> {
        let mut client = self.connect()?;
        client.batch_execute("SET fhir.cache_capacity = 0")?;
        Ok(client)
    }

    fn draw(&self) -> Draw<'_> {
        Draw { pool: &self.pool, all: &self.facts, rng: Rng::with_seed(1) }
    }

    /// Different queries, and the same ones in every run.
    pub fn cases(&self, shape: &Shape) -> Rc<[Case]> {
        let draw_all = || {
            let (mut draw, mut seen) = (self.draw(), HashSet::new());
            let searches = (0..CASES).filter_map(|_| (shape.draw)(&mut draw));
            let searches = searches.filter(|search| seen.insert(search.query.clone()));
            searches.map(|search| Case::new(search, &self.facts)).collect()
        };
        self.cases.borrow_mut().entry(shape.name).or_insert_with(draw_all).clone()
    }
}

/// Which shapes to time, and for how long each.
#[derive(Clone, Copy)]
pub struct Choice<'a> {
    /// Whole names, or starts of names that end in `*`. All shapes, if it is empty.
    pub names: &'a [String],
    pub seconds: f64,
}

impl Choice<'_> {
    pub fn has(self, name: &str) -> bool {
        let fits = |wanted: &String| {
            wanted.strip_suffix('*').map_or(wanted == name, |start| name.starts_with(start))
        };
        self.names.is_empty() || self.names.iter().any(fits)
    }

    pub fn shapes(self) -> impl Iterator<Item = &'static Shape> {
        SHAPES.iter().filter(move |shape| self.has(shape.name))
    }

    pub fn ordinary(self) -> impl Iterator<Item = &'static Shape> {
        self.shapes().filter(|shape| !shape.name.starts_with("big"))
    }

    pub fn big(self) -> impl Iterator<Item = &'static Shape> {
        self.shapes().filter(|shape| shape.name.starts_with("big"))
    }

    pub fn scaled(self, factor: f64) -> Self {
        Choice { seconds: self.seconds * factor, ..self }
    }
}

pub struct Timed {
    pub name: &'static str,
    pub title: &'static str,
    queries: usize,
    rows: f64,
    matches: f64,
    /// The shape's first call, which the others' warm buffers and plans do not help.
    first: f64,
    pub comparison: Comparison,
}

fn time(name: &'static str, title: &'static str, checked: &[Checked], comparison: Comparison) -> Timed {
    let middle =
        |of: fn(&Checked) -> usize| median(&Vec::from_iter(checked.iter().map(|one| of(one) as f64)));
    let (rows, matches) = (middle(|one| one.keys.len()), middle(|one| one.case.total));
    Timed { name, title, queries: checked.len(), rows, matches, first: checked[0].seconds, comparison }
}

/// Prints nothing but failures.
pub fn measure(
    store: &Store,
    shapes: impl Iterator<Item = &'static Shape>,
    seconds: f64,
    report: &mut Report,
) -> Result<Vec<Timed>> {
    let (mut searcher, mut fetcher) = (Searcher::new(store, None)?, Fetcher::new(store)?);
    let mut timings = Vec::new();
    for shape in shapes {
        let cases = store.cases(shape);
        if cases.is_empty() {
            report.note(shape.title, "NOT MEASURED, because the data has no values for it.");
            continue;
        }
        timings.extend(report.attempt(shape.name, |_| {
            let checked = searcher.check(store, &cases, seconds)?;
            let search = |one: &Checked| searcher.search(&one.case.query).map(drop);
            let comparison = Comparison::within(seconds, &checked, search, |one| fetcher.fetch(one))?;
            Ok(time(shape.name, shape.title, &checked, comparison))
        }));
    }
    Ok(timings)
}

pub fn table(timings: &[Timed]) -> Table {
    let mut table = Table::new(&[
        "Shape",
        "Name",
        "Queries",
        "Matches",
        "Rows",
        "First call",
        "Median",
        "p99",
        "Floor",
        "Ratio",
        "Spread",
    ]);
    for Timed { name, title, queries, rows, matches, first, comparison } in timings {
        let counts = [queries.to_string(), format!("{matches:.0}"), format!("{rows:.0}"), duration(*first)];
        table.push(
            [title.to_string(), format!("`{name}`")].into_iter().chain(counts).chain(comparison.cells()),
        );
    }
    table
}

/// The two rows that the targets are about.
pub fn summarise(when: &str, timings: &[Timed], report: &mut Report) {
    let ratio = |timed: &Timed| timed.comparison.ratio();
    let Some(worst) = timings.iter().max_by(|a, b| ratio(a).total_cmp(&ratio(b))) else { return };
    let over_shapes = Comparison::over(timings.iter().map(|timed| &timed.comparison));
    report.times(&format!("{when}, median of {} shapes", timings.len()), &over_shapes, Some(MEDIAN_TARGET));
    report.times(
        &format!("{when}, the worst shape (`{}`)", worst.name),
        &worst.comparison,
        Some(WORST_TARGET),
    );
}

/// The same patients' searches in both stores, by turns.
pub fn growth(small: &Store, large: &Store, choice: Choice, report: &mut Report) -> Result<()> {
    let (mut in_small, mut in_large) = (Searcher::new(small, None)?, Searcher::new(large, None)?);
    let mut table = Table::new(&["Shape", "Large store", "p99", "Small store", "Ratio", "Spread"]);
    let mut comparisons = Vec::new();
    for shape in choice.shapes().filter(|shape| shape.name.starts_with("patient")) {
        let (few, many) = (small.cases(shape), large.cases(shape));
        let checked = in_small.check(small, &few, choice.seconds)?.len();
        let checked = in_large.check(large, &many[..checked], choice.seconds)?.len();
        let same = |(a, b): (&Case, &Case)| a.query == b.query && a.total == b.total;
        ensure!(few.iter().zip(many.iter()).all(same), "{} differs between the sizes", shape.name);
        if checked > 0 {
            let comparison = Comparison::within(
                choice.seconds,
                &few[..checked],
                |case| in_large.search(&case.query).map(drop),
                |case| in_small.search(&case.query).map(drop),
            )?;
            table.push([shape.title.to_owned()].into_iter().chain(comparison.cells()));
            comparisons.push(comparison);
        }
    }
    report.table(&table);
    if let Some(worst) = comparisons.iter().max_by(|a, b| a.ratio().total_cmp(&b.ratio())) {
        let name = "Patient-scoped searches, against the small store";
        report.times(&format!("{name}: median"), &Comparison::over(comparisons.iter()), Some(GROWTH_TARGET));
        report.times(&format!("{name}: worst"), worst, Some(GROWTH_TARGET));
    }
    Ok(())
}

/// One backend with the default settings answers some queries of every shape.
pub fn memory(store: &Store, choice: Choice, report: &mut Report) -> Result<()> {
    let mut client = store.connect()?;
    for shape in choice.shapes() {
        let start = Instant::now();
        for case in store.cases(shape).iter().take_while(|_| start.elapsed().as_secs_f64() < choice.seconds) {
            client.execute("SELECT resource FROM fhir_search($1)", &[&case.query])?;
        }
    }
    let bytes = private_bytes(backend(&mut client)?)?;
    report.memory("Private memory of a backend after searching", &[bytes], MEMORY_LIMIT);
    Ok(())
}

pub fn backend(client: &mut Client) -> Result<i32> {
    Ok(client.query_one("SELECT pg_backend_pid()", &[])?.get(0))
}

/// Only searches, one shape after another, for a profiler to watch.
pub fn repeat(store: &Store, choice: Choice, report: &mut Report) -> Result<()> {
    let mut searcher = Searcher::new(store, None)?;
    let process = backend(&mut searcher.client)?;
    for shape in choice.shapes() {
        let cases = store.cases(shape);
        let checked = searcher.check(store, &cases, 1.0)?;
        let first = checked.first().with_context(|| format!("the data has no values for {}", shape.name))?;
        eprintln!("Backend {process} runs queries such as {}", first.case.label());
        let (start, mut samples) = (Instant::now(), Vec::new());
        for one in checked.iter().cycle().take_while(|_| start.elapsed().as_secs_f64() < choice.seconds) {
            samples.push(crate::timing::timed(|| searcher.search(&one.case.query))?);
        }
        let [median, p99] = [0.5, 0.99].map(|share| duration(quantile(&samples, share)));
        let text = format!("{} calls, median {median}, p99 {p99}", samples.len());
        report.figure(shape.title, text, Target::None);
    }
    Ok(())
}
