//! A distributed store beside one node: import, single writes, and each shape with what it moves.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use fhir_tests::{Citus, Database};
use postgres::Client;
use serde_json::{Value, json};

use crate::additions::ADDED_IDS;
use crate::load::{self, Loaded};
use crate::report::{Report, Target};
use crate::search::session::{Searcher, key};
use crate::search::{Choice, Store, backend};
use crate::table::{Table, duration};
use crate::timing::{Comparison, median, timed};

const SHARDS: usize = 8;
const MOVED: &str = "
    SELECT array_agg(value ORDER BY name) FROM fhir_stats()
    WHERE name IN ('shard_calls_total', 'shard_received_bytes_total', 'shard_rows_total', 'shard_sent_bytes_total')";

pub fn measure(
    settings: &[(&str, &str)],
    (single, store): (&Loaded, &Store),
    input: &Path,
    choice: Choice,
    report: &mut Report,
) -> Result<()> {
    ensure!(Citus::is_installed(), "this PostgreSQL does not have Citus");
    let settings =
        Vec::from_iter(settings.iter().copied().filter(|(name, _)| *name != "shared_preload_libraries"));
    let citus = Citus::start(&settings);
    let db = citus.database(SHARDS);
    report.note(
        "Cluster",
        &format!("A coordinator and two workers with {SHARDS} shards. The floor is one node."),
    );
    import(&db, single, input, report)?;
    let added = single.db.query("SELECT resource FROM bare WHERE id ~ $1", &[&ADDED_IDS]);
    db.query(
        "SELECT count(fhir_put(r)) FROM unnest($1::jsonb[]) r",
        &[&Vec::from_iter(added.iter().map(|row| row.get::<_, Value>(0)))],
    );
    db.execute("VACUUM ANALYZE");
    load::settle(&db);
    searches(store, &store.with_config(db.config()), choice, report)?;
    writes(&db, &single.db.cluster().database(), report)
}

/// The processor time that a backend has used.
fn busy_seconds(process: i32) -> Result<f64> {
    let figures = fs::read_to_string(format!("/proc/{process}/schedstat"))?;
    Ok(figures.split(' ').next().context("schedstat is empty")?.parse::<f64>()? / 1e9)
}

fn import(db: &Database, single: &Loaded, input: &Path, report: &mut Report) -> Result<()> {
    let run = |db: &Database| {
        load::settle(db);
        let mut client = db.connect();
        let process = backend(&mut client)?;
        let seconds = timed(|| client.execute("SELECT fhir_import_file($1)", &[&input.to_str()]))?;
        load::check_count(db, &single.floor)?;
        anyhow::Ok((seconds, busy_seconds(process)?))
    };
    let ((alone, _), (spread, busy)) = (run(&single.db.cluster().database())?, run(db)?);
    let mut comparison = Comparison::default();
    comparison.add_round(&[spread], &[alone]);
    report.times("Citus: import with `fhir_import_file`", &comparison, None);
    let resources = single.floor.resources as f64;
    report.figure(
        "Citus: the coordinator's processor time for each resource",
        duration(busy / resources),
        Target::None,
    );
    let sent = db.value::<Vec<f64>>(MOVED)[3];
    report.figure("Citus: bytes sent for each resource", format!("{:.0}", sent / resources), Target::None);
    Ok(())
}

/// Calls, bytes received, rows, bytes sent, and the coordinator's processor time.
fn moved(client: &mut Client, process: i32) -> Result<Vec<f64>> {
    let mut figures: Vec<f64> = client.query_one(MOVED, &[])?.get(0);
    figures.push(busy_seconds(process)?);
    Ok(figures)
}

fn searches(single: &Store, spread: &Store, choice: Choice, report: &mut Report) -> Result<()> {
    let (mut alone, mut across, mut watcher) =
        (Searcher::new(single, None)?, Searcher::new(spread, None)?, spread.connect()?);
    let process = backend(&mut across.client)?;
    let mut table = Table::new(&[
        "Shape",
        "Citus",
        "p99",
        "One node",
        "Ratio",
        "Spread",
        "Coordinator",
        "Calls",
        "Rows",
        "kB sent",
        "kB received",
    ]);
    let (mut comparisons, mut busy) = (Vec::new(), Vec::new());
    for shape in choice.ordinary() {
        let cases = single.cases(shape);
        let checked = alone.check(single, &cases, choice.seconds / 10.0)?;
        for one in &checked {
            let keys = Vec::from_iter(across.search(&one.case.query)?.iter().map(key));
            // Their instants differ, and so may the order of a sort by those.
            one.case
                .check(&single.facts, &keys)
                .with_context(|| format!("WRONG ANSWER: {}", one.case.label()))?;
        }
        if checked.is_empty() {
            continue;
        }
        let (before, mut calls) = (moved(&mut watcher, process)?, 0.0);
        let search = |one: &crate::search::session::Checked| {
            calls += 1.0;
            across.search(&one.case.query).map(drop)
        };
        let comparison = Comparison::within(choice.seconds, &checked, search, |one| {
            alone.search(&one.case.query).map(drop)
        })?;
        let each = Vec::from_iter(
            moved(&mut watcher, process)?.iter().zip(before).map(|(now, then)| (now - then) / calls),
        );
        let figures = [each[0], each[2], each[3] / 1e3, each[1] / 1e3].map(|figure| format!("{figure:.0}"));
        table.push(
            [format!("`{}`", shape.name)]
                .into_iter()
                .chain(comparison.cells())
                .chain([duration(each[4])])
                .chain(figures),
        );
        comparisons.push(comparison);
        busy.push(each[4]);
    }
    report.table(&table);
    if !comparisons.is_empty() {
        let name = format!("Citus: first page of 20, median of {} shapes", comparisons.len());
        report.times(&name, &Comparison::over(comparisons.iter()), None);
        report.figure(
            "Citus: the coordinator's processor time for it",
            duration(median(&busy)),
            Target::None,
        );
    }
    Ok(())
}

fn writes(spread: &Database, alone: &Database, report: &mut Report) -> Result<()> {
    let put = |db: &Database, number: &usize| {
        db.query(
            "SELECT fhir_put($1)",
            &[&json!({"resourceType": "Patient", "id": format!("put{number}"), "birthDate": "1970"})],
        );
        Ok(())
    };
    let mut comparison = Comparison::default();
    for round in Vec::from_iter(0..500).chunks(100) {
        comparison.time_round(round, |number| put(spread, number), |number| put(alone, number))?;
    }
    report.times("Citus: one `fhir_put`, with its commit flushed", &comparison, None);
    Ok(())
}
