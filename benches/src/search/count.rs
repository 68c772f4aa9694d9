//! Counts against an index-only count, and `LIMIT` against the same on the bare table.

use anyhow::{Result, ensure};
use postgres::Row;
use serde_json::Value;

use super::Store;
use super::draw::{OBSERVATION, of_code};
use super::facts::Word;
use crate::report::Report;
use crate::timing::Comparison;

const TARGET: f64 = 3.0;
const CODES: usize = 8;

/// One narrow btree entry for each code of each Observation.
const CODED: &str = "
    CREATE TEMPORARY TABLE coded AS
    SELECT hashtextextended(code, 0) AS code
    FROM (SELECT DISTINCT key, unnest(codes) AS code FROM fact WHERE resource_type = 'Observation') AS codes;
    CREATE INDEX ON coded (code);
    SET enable_seqscan = off; SET enable_bitmapscan = off; SET plan_cache_mode = force_generic_plan";
const COUNT: &str = "SELECT count(*) FROM coded WHERE code = hashtextextended($1, 0)";

pub fn measure(store: &Store, seconds: f64, report: &mut Report) -> Result<()> {
    let (mut ours, mut floor) = (store.connect_uncached()?, store.connect()?);
    floor.batch_execute("SET temp_buffers = '256MB'")?;
    floor.batch_execute(CODED)?;
    floor.batch_execute("VACUUM ANALYZE coded")?;
    let plan: Value = floor.query_one(&format!("EXPLAIN (FORMAT JSON) {COUNT}"), &[&""])?.get(0);
    ensure!(plan.to_string().contains("Index Only Scan"), "the floor is not an index-only count: {plan}");
    let entries = floor.prepare(COUNT)?;
    let case = |code: &Word| {
        let search = of_code(*code);
        (code.text(), search.matches(&store.facts).count() as i64, search.query)
    };
    let cases: Vec<_> = store.facts.codes.iter().take(CODES).map(case).collect();
    ensure!(!cases.is_empty(), "the data has no coded Observations");
    let expect = |row: Row, total: i64| {
        let found: i64 = row.get(0);
        ensure!(found == total, "WRONG ANSWER: a count of {found}, not {total}");
        Ok(())
    };
    for (name, sql) in [
        ("Count of a common code, by `fhir_count`", "SELECT fhir_count($1)"),
        ("Count of a common code, by `count(*)`", "SELECT count(*) FROM fhir_search($1)"),
    ] {
        let count = ours.prepare(sql)?;
        let comparison = Comparison::within(
            seconds,
            &cases,
            |(_, total, query)| expect(ours.query_one(&count, &[query])?, *total),
            |(code, total, _)| expect(floor.query_one(&entries, &[code])?, *total),
        )?;
        report.times(name, &comparison, Some(TARGET));
    }
    limit(store, seconds, report)
}

fn limit(store: &Store, seconds: f64, report: &mut Report) -> Result<()> {
    let (mut ours, mut floor) = (store.connect_uncached()?, store.connect()?);
    let search = ours.prepare("SELECT resource FROM fhir_search($1) LIMIT 10")?;
    // A sequential scan would first pass over the other types.
    floor.batch_execute("SET enable_seqscan = off; SET enable_bitmapscan = off")?;
    let select = floor.prepare("SELECT resource FROM bare WHERE resource_type = $1 LIMIT 10")?;
    let expect = |rows: Vec<Row>| {
        ensure!(rows.len() == 10, "WRONG ANSWER: {} rows, not 10", rows.len());
        Ok(())
    };
    let comparison = Comparison::within(
        seconds,
        &[OBSERVATION],
        |name| expect(ours.query(&search, &[name])?),
        |name| expect(floor.query(&select, &[name])?),
    )?;
    report.times("`fhir_search('Observation') LIMIT 10`", &comparison, None);
    Ok(())
}
