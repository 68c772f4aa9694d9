//! Many matches, against as many documents from the bare table; and the memory that they take.

use std::collections::HashSet;

use anyhow::{Context, Result, ensure};
use postgres::fallible_iterator::FallibleIterator;
use postgres::{Client, Row};

use super::case::Search;
use super::draw::{OBSERVATION, since};
use super::{Store, backend};
use crate::memory::{BULK_LIMIT, with_peak};
use crate::report::Report;
use crate::timing::Comparison;

const MATCHES: usize = 100_000;
const TARGET: f64 = 1.5;
const SEARCH: &str = "SELECT id, resource FROM fhir_search($1)";

/// The newest 100,000 Observations to the day, or all of them.
pub fn measure(store: &Store, seconds: f64, report: &mut Report) -> Result<()> {
    let mut dates: Vec<_> = store.facts.of(OBSERVATION).iter().filter_map(|fact| fact.date).collect();
    dates.sort_unstable_by_key(|span| -span.start);
    let day = dates.get(MATCHES - 1).or(dates.last()).context("no Observation has a date")?.first_day();
    compare(store, &Search::new(OBSERVATION, format!("date=ge{day}"), since(day)), "by date", seconds, report)
}

pub fn big_patient(store: &Store, seconds: f64, report: &mut Report) -> Result<()> {
    let Some(search) = store.draw().big_patient() else { return Ok(()) };
    compare(store, &search, "of the big patient", seconds, report)
}

fn compare(store: &Store, search: &Search, which: &str, seconds: f64, report: &mut Report) -> Result<()> {
    let (mut ours, mut floor) = (store.connect_uncached()?, store.connect()?);
    let mut expected: HashSet<&str> = search.matches(&store.facts).map(|fact| fact.key.id()).collect();
    let total = expected.len();
    let found = read(&mut ours, SEARCH, &search.query, |row| _ = expected.remove(row.get::<_, &str>(0)))?;
    ensure!(found == total && expected.is_empty(), "WRONG ANSWER: {} gives other rows", search.query);

    let select = format!("SELECT id, resource FROM bare WHERE resource_type = $1 LIMIT {total}");
    let comparison = Comparison::within(
        seconds,
        &[()],
        |()| read(&mut ours, SEARCH, &search.query, drop).map(drop),
        |()| read(&mut floor, &select, OBSERVATION, drop).map(drop),
    )?;
    report.times(&format!("Streaming {total} matches {which}"), &comparison, Some(TARGET));
    Ok(())
}

/// Sorted, since that makes the backend hold the most.
pub fn memory(store: &Store, report: &mut Report) -> Result<()> {
    let mut client = store.connect()?;
    let process = backend(&mut client)?;
    let (found, peak) =
        with_peak(process, || read(&mut client, SEARCH, "Observation?_sort=status,-date", drop))?;
    let total = store.facts.of(OBSERVATION).len();
    ensure!(found == total, "WRONG ANSWER: {found} Observations, not {total}");
    report.memory(&format!("Private memory while streaming {total} sorted matches"), &[peak], BULK_LIMIT);
    Ok(())
}

fn read(client: &mut Client, sql: &str, parameter: &str, mut take: impl FnMut(Row)) -> Result<usize> {
    let rows = client.query_raw(sql, [parameter])?;
    Ok(rows.fold(0, |count, row| {
        take(row);
        Ok(count + 1)
    })?)
}
