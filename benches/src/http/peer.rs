//! Any FHIR server beside our shim: the same Bundles and the same searches, through the same client.

use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, bail, ensure};
use fhir_tests::{Database, Shim};
use serde_json::Value;

use super::PATIENCE;
use super::client::{Encoded, Server};
use crate::floor::OWNER;
use crate::load::settle;
use crate::report::{Report, Target};
use crate::search::case::Case;
use crate::search::{Choice, Store};
use crate::table::{Table, duration};
use crate::timing::{Comparison, median, quantile, timed};

const IMPORT_TARGET: f64 = 15.0;
const SEARCH_TARGET: f64 = 5.0;
const CLIENTS: usize = 8;
const IMPORT_PATIENCE: Duration = Duration::from_secs(900);

/// A transaction of PUTs for what belongs to no patient, and then one for each patient.
fn bundles(db: &Database) -> Vec<String> {
    db.column(&format!(
        r#"SELECT '{{"resourceType":"Bundle","type":"transaction","entry":[' || string_agg(format(
               '{{"request":{{"method":"PUT","url":"%s/%s"}},"resource":%s}}', resource_type, id, resource),
               ',' ORDER BY resource_type <> 'Patient', resource_type <> 'Encounter', resource_type, id) || ']}}'
           FROM (SELECT *, {OWNER} AS owner FROM bare) AS owned
           GROUP BY owner, CASE WHEN owner IS NULL THEN resource_type END
           ORDER BY owner NULLS FIRST, CASE WHEN owner IS NULL THEN resource_type END DESC"#
    ))
}

pub fn import(db: &Database, store: &Store, url: &str, report: &mut Report) -> Result<()> {
    let peer = Server::new(url, IMPORT_PATIENCE);
    let patients = count(&peer, "Patient").context("the peer")?;
    ensure!(
        patients == 0,
        "the peer already holds {patients} patients. To search them, use ONLY=peer-search"
    );
    let bundles = bundles(db);
    let resources: i64 = db.value("SELECT count(*) FROM bare");

    let empty = db.cluster().database();
    let shim = Shim::start(&empty, &["--max-body", "256", "--timeout", "900"]);
    settle(db);
    // Our own failure must not keep the peer from being loaded for the searches.
    let ours =
        report.attempt("Our import", |_| send(&Server::new(shim.url(), IMPORT_PATIENCE), &bundles, store));
    drop((shim, empty));
    settle(db);
    let theirs = send(&peer, &bundles, store).context("the peer")?;

    let rate = |seconds: f64| format!("{:.0} resources a second", resources as f64 / seconds);
    report.note("The peer", &format!("{} in {} Bundles.", rate(theirs), bundles.len()));
    if let Some(ours) = ours {
        let mut comparison = Comparison::default();
        comparison.add_round(&[ours], &[theirs]);
        report.speedup(
            "Speed of import as transaction Bundles, against the peer",
            &comparison,
            IMPORT_TARGET,
        );
        report.note("fhir_ext", &format!("{}.", rate(ours)));
    }
    Ok(())
}

fn send(server: &Server, bundles: &[String], store: &Store) -> Result<f64> {
    let (mut seconds, mut refusals) = (0.0, Vec::new());
    for (number, bundle) in bundles.iter().enumerate() {
        match timed(|| server.transaction(bundle)) {
            Ok(taken) => seconds += taken,
            Err(error) if refusals.len() < 10 => refusals.push(error),
            Err(error) => return Err(error.context("more than 10 Bundles failed")),
        }
        if (number + 1).is_multiple_of(100) {
            eprintln!("  {} of {} Bundles in {seconds:.0} s", number + 1, bundles.len());
        }
    }
    ensure!(
        refusals.is_empty(),
        "{} Bundles failed in {seconds:.0} s, the first so: {:#}",
        refusals.len(),
        refusals[0]
    );
    holds_the_data(server, store).with_context(|| format!("after {seconds:.0} s")).map(|()| seconds)
}

fn count(server: &Server, resource_type: &str) -> Result<u64> {
    let bytes = server.search(&Encoded::new(&format!("{resource_type}?_summary=count&_total=accurate")))?;
    serde_json::from_slice::<Value>(&bytes)?["total"].as_u64().context("it gives no total")
}

fn holds_the_data(server: &Server, store: &Store) -> Result<()> {
    for resource_type in ["Patient", "Encounter", "Condition", "Observation"] {
        let (found, expected) = (count(server, resource_type)?, store.facts.of(resource_type).len());
        ensure!(found == expected as u64, "it holds {found} of type {resource_type}, not {expected}");
    }
    Ok(())
}

/// `patience` bounds each of the peer's answers.
pub fn search(
    db: &Database,
    store: &Store,
    (url, patience): (&str, Duration),
    choice: Choice,
    report: &mut Report,
) -> Result<()> {
    report.attempt("The peer's data", |_| holds_the_data(&Server::new(url, PATIENCE), store));
    let shim = Shim::start(db, &[]);
    let (ours, peer) = (Server::new(shim.url(), PATIENCE), Server::new(url, patience));
    let mut table = Table::new(&["Searches a second", "fhir_ext", "p99", "Peer", "p99", "Ratio"]);
    let mut results = Vec::new();
    for shape in choice.ordinary() {
        let cases = store.cases(shape);
        if cases.is_empty() {
            continue;
        }
        eprintln!("  {}", shape.name);
        let theirs = check_peer(&peer, store, &cases, choice.seconds, patience);
        let cases = &cases[..theirs.as_ref().map_or(cases.len(), Vec::len)];
        let theirs = theirs.and_then(|queries| rate(&peer, &queries, choice.seconds));
        if let Err(error) = &theirs {
            report.note(shape.title, &format!("not timed on the peer: {error:#}"));
            if is_timeout(error) {
                wait_for_idle(patience);
            }
        }
        let measure =
            |_: &mut Report| rate(&ours, &ours.check(&store.facts, cases, f64::MAX)?, choice.seconds);
        let Some((our_rate, our_p99)) = report.attempt(shape.name, measure) else { continue };
        let mut row = vec![shape.title.into(), format!("{our_rate:.0}"), duration(our_p99)];
        if let Ok((rate, p99)) = theirs {
            row.extend([format!("{rate:.1}"), duration(p99), format!("{:.1}", our_rate / rate)]);
            results.push((shape.name, our_rate, rate));
        } else {
            row.push("not timed".into());
        }
        table.push(row);
    }
    report.table(&table);
    summarise(&results, report)
}

fn check_peer(
    peer: &Server,
    store: &Store,
    cases: &[Case],
    seconds: f64,
    patience: Duration,
) -> Result<Vec<Encoded>> {
    let start = Instant::now();
    let queries = peer.check(&store.facts, cases, seconds).map_err(|error| {
        let waited = duration(patience.as_secs_f64());
        if is_timeout(&error) { error.context(format!("no answer in {waited}")) } else { error }
    })?;
    let each = start.elapsed() / queries.len() as u32;
    if each * CLIENTS as u32 > patience {
        bail!("one search alone takes {}", duration(each.as_secs_f64()));
    }
    Ok(queries)
}

fn is_timeout(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(ureq::Error::Timeout(_)))
}

/// Searches a second, and their p99.
fn rate(server: &Server, queries: &[Encoded], seconds: f64) -> Result<(f64, f64)> {
    let run = |seconds| {
        let mut load = server.under_load(queries, CLIENTS, seconds);
        match load.errors.pop() {
            Some(error) => Err(error.context(format!("at {CLIENTS} clients"))),
            None => Ok((load.rate, quantile(&load.latencies, 0.99))),
        }
    };
    // The check has warmed only one of the server's connections.
    run(seconds / 5.0).and_then(|_| run(seconds))
}

/// A peer on this machine may go on with a search that we gave up on, and slow the next timings.
fn wait_for_idle(patience: Duration) {
    let busy_ticks = || {
        let stat = fs::read_to_string("/proc/stat").unwrap_or_default();
        stat.split_whitespace().skip(1).take(3).filter_map(|ticks| ticks.parse::<u64>().ok()).sum::<u64>()
    };
    let start = Instant::now();
    while start.elapsed() < 2 * patience {
        let before = busy_ticks();
        thread::sleep(Duration::from_millis(200));
        // A tick is 10 ms, so this is half of one core.
        if busy_ticks() - before < 10 {
            return;
        }
    }
}

fn summarise(results: &[(&str, f64, f64)], report: &mut Report) -> Result<()> {
    let ratio = |(_, ours, theirs): &(&str, f64, f64)| ours / theirs;
    let least =
        results.iter().min_by(|a, b| ratio(a).total_cmp(&ratio(b))).context("no shape was timed on both")?;
    let cells = |ours: f64, theirs: f64, ratio: f64, spread: String| {
        [format!("{ours:.0}"), String::new(), format!("{theirs:.0}"), format!("{ratio:.2}"), spread]
    };
    let ratios: Vec<f64> = results.iter().map(ratio).collect();
    let (ours, theirs): (Vec<f64>, Vec<f64>) =
        results.iter().map(|(_, ours, theirs)| (*ours, *theirs)).unzip();
    let spread = format!("{:.2}–{:.2}", ratio(least), quantile(&ratios, 1.0));
    let name = format!("Searches a second at {CLIENTS} clients, against the peer");
    report.row(
        &format!("{name}: median of {} shapes", results.len()),
        cells(median(&ours), median(&theirs), median(&ratios), spread),
        Target::at_least(SEARCH_TARGET, median(&ratios)),
    );
    report.row(
        &format!("{name}: the least (`{}`)", least.0),
        cells(least.1, least.2, ratio(least), String::new()),
        Target::Of("> 1".into(), ratio(least) > 1.0),
    );
    Ok(())
}
