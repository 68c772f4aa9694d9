//! What the shim adds to a search, and how it bears many clients.

mod client;
pub mod peer;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fhir_tests::{Database, Shim};

use crate::report::{Report, Target};
use crate::search::{Choice, Store};
use crate::table::{Table, duration};
use crate::timing::{Comparison, quantile};
use client::{Encoded, Server};

const TARGET: f64 = 2.0;
const CLIENTS: usize = 64;
const MEMORY_LIMIT: f64 = 100e6;
const PATIENCE: Duration = Duration::from_secs(120);

pub fn measure(
    db: &Database,
    store: &Store,
    choice: Choice,
    load_seconds: f64,
    report: &mut Report,
) -> Result<()> {
    let shim = Shim::start(db, &[]);
    let server = Server::new(shim.url(), PATIENCE);
    let mut client = store.connect()?;
    let bundle = client.prepare("SELECT fhir_search_bundle($1)")?;
    let mut table = Table::new(&["Shape", "HTTP", "p99", "`fhir_search_bundle`", "Ratio", "Spread"]);
    let (mut comparisons, mut mixture) = (Vec::new(), Vec::new());
    for shape in choice.ordinary() {
        let cases = store.cases(shape);
        if cases.is_empty() {
            continue;
        }
        report.attempt(shape.name, |_| {
            let queries = server.check(&store.facts, &cases, choice.seconds)?;
            let comparison = Comparison::within(
                choice.seconds,
                &Vec::from_iter(queries.iter().zip(cases.iter())),
                |(query, _)| server.search(query).map(drop),
                |(_, case)| Ok(client.query(&bundle, &[&case.query]).map(drop)?),
            )?;
            table.push([shape.title.to_owned()].into_iter().chain(comparison.cells()));
            comparisons.push((shape.name, comparison));
            mixture.extend(queries);
            Ok(())
        });
    }
    report.table(&table);
    let worst = comparisons.iter().max_by(|a, b| a.1.ratio().total_cmp(&b.1.ratio()));
    let (name, worst) = worst.context("no shape was timed")?;
    let over_shapes = Comparison::over(comparisons.iter().map(|(_, comparison)| comparison));
    report.times("HTTP against `fhir_search_bundle`, median of the shapes", &over_shapes, Some(TARGET));
    report.times(&format!("HTTP against `fhir_search_bundle`, the worst (`{name}`)"), worst, Some(TARGET));
    many_clients(&shim, &server, mixture, load_seconds, report)
}

fn many_clients(
    shim: &Shim,
    server: &Server,
    mut queries: Vec<Encoded>,
    seconds: f64,
    report: &mut Report,
) -> Result<()> {
    fastrand::Rng::with_seed(1).shuffle(&mut queries);
    let load = server.under_load(&queries, CLIENTS, seconds);
    let p99 =
        if load.latencies.is_empty() { String::new() } else { duration(quantile(&load.latencies, 0.99)) };
    let cells = [format!("{:.0} a second", load.rate), p99, String::new(), String::new(), String::new()];
    let name = format!("{CLIENTS} clients for {seconds:.0} s, all shapes mixed");
    report.row(&name, cells, Target::Of("no error".into(), load.errors.is_empty()));
    report.memory("Peak memory of the shim", &[shim.peak_memory() as f64], MEMORY_LIMIT);
    ensure!(
        load.errors.is_empty(),
        "{} requests failed, the first so: {:#}",
        load.errors.len(),
        load.errors[0]
    );
    Ok(())
}
