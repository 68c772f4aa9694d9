//! Searches against a primary-key fetch of the same rows, and a past search against a current one.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use fhir_tests::Database;
use postgres::types::ToSql;
use postgres::{Client, Row, Statement};
use serde_json::Value;

use crate::plan;
use crate::report::Report;
use crate::shapes::{FACTS, PATIENT_AND_CODE, SHAPES, Shape};
use crate::timing::Comparison;

const ROUNDS: usize = 5;
const CALLS_PER_ROUND: usize = 200;
const PAST_TARGET: f64 = 1.5;

const SEARCH: &str = "SELECT resource_type, id, resource FROM fhir_search($1)";
const SEARCH_AS_OF: &str = "SELECT resource_type, id, resource FROM fhir_search($1, $2)";

/// One query, and the ids of its answer by resource type.
struct Case {
    query: String,
    ids: BTreeMap<String, Vec<String>>,
}

pub fn measure(db: &Database, report: &mut Report) {
    db.execute(FACTS);
    let mut attempt = |name, shape, compare: &dyn Fn(&[Case], &mut Report) -> Result<()>| {
        report.attempt(name, |report| match cases(db, shape)?.as_slice() {
            [] => {
                report.note(name, "NOT MEASURED, because the data has nothing for it to find.");
                Ok(())
            }
            cases => compare(cases, report),
        });
    };
    for shape in SHAPES {
        attempt(shape.name, shape, &|cases, report| compare_with_fetch(db, shape, cases, report));
    }
    // Last, since it changes the store.
    let name = "A search at a recent t, against now";
    attempt(name, &PATIENT_AND_CODE, &|cases, report| {
        report.times(name, &compare_past_with_now(db, cases)?, Some(PAST_TARGET));
        Ok(())
    });
}

/// The same arbitrary choice of a shape's queries in every run, enough for each call to have its own.
fn cases(db: &Database, shape: &Shape) -> Result<Vec<Case>> {
    let sql = format!(
        "WITH answer (query, resource_type, id) AS MATERIALIZED ({})
         SELECT query, resource_type, array_agg(DISTINCT id) FROM answer
         WHERE query IN (SELECT query FROM answer GROUP BY query ORDER BY md5(query) LIMIT {})
         GROUP BY query, resource_type ORDER BY md5(query)",
        shape.answers,
        ROUNDS * CALLS_PER_ROUND
    );
    let rows = db.with_session(|client| client.query(&sql, &[]))?;
    let by_query = rows.chunk_by(|a, b| a.get::<_, &str>(0) == b.get::<_, &str>(0));
    let case = |rows: &[Row]| Case {
        query: rows[0].get(0),
        ids: rows.iter().map(|row| (row.get(1), row.get(2))).collect(),
    };
    Ok(by_query.map(case).collect())
}

/// Queries repeat only when a shape has too few of them.
fn rounds(cases: &[Case]) -> impl Iterator<Item = Vec<&Case>> {
    let mut endless = cases.iter().cycle();
    (0..ROUNDS).map(move |_| endless.by_ref().take(CALLS_PER_ROUND.min(cases.len())).collect())
}

fn compare_with_fetch(db: &Database, shape: &Shape, cases: &[Case], report: &mut Report) -> Result<()> {
    let mut fetcher = Fetcher::new(db)?;
    let mut checker = db.connect();
    let mut rows = 0;
    for case in cases {
        let found = checker.query(SEARCH, &[&case.query])?;
        check_same(case, &found, &fetcher.fetch(case)?)?;
        rows += found.len();
    }
    let reads = plan::reads(&mut checker, cases.iter().map(|case| case.query.as_str()))?;

    // A new session has seen none of the queries, so a cache of them cannot help.
    let mut client = db.connect();
    let search = client.prepare(SEARCH)?;
    let mut comparison = Comparison::default();
    for round in rounds(cases) {
        comparison.time_round(
            &round,
            |case| Ok(client.query(&search, &[&case.query]).map(drop)?),
            |case| fetcher.fetch(case).map(drop),
        )?;
    }
    report.times(shape.name, &comparison, shape.target);

    let mut indexes = BTreeSet::new();
    for case in cases.iter().take(20) {
        indexes.extend(plan::indexes(&mut checker, &case.query)?);
    }
    let note = format!(
        "{} queries such as `{}`, with {:.1} rows each. A row costs {:.1} documents and {:.1} rows of other \
         tables. Sequential scans of the documents: {}. Indexes: {}.",
        cases.len(),
        cases[0].query,
        rows as f64 / cases.len() as f64,
        reads.documents as f64 / rows as f64,
        reads.other_rows as f64 / rows as f64,
        reads.document_scans,
        Vec::from_iter(indexes).join(", "),
    );
    report.note(shape.name, &note);
    ensure!(reads.document_scans == 0, "it scans fhir.resource sequentially");
    Ok(())
}

fn compare_past_with_now(db: &Database, cases: &[Case]) -> Result<Comparison> {
    let mut writer = db.connect();
    let t: i64 = writer.query_one("SELECT fhir_t()", &[])?.get(0);
    let amend = "SELECT fhir_put(resource || '{\"implicitRules\": \"urn:example:amended\"}')
                 FROM bare WHERE resource_type = $1 AND id = $2";
    for (resource_type, ids) in cases.iter().step_by(2).flat_map(|case| &case.ids) {
        writer.execute(amend, &[resource_type, &ids[0]])?;
    }

    // The bare table still holds what the store did at `t`.
    let mut fetcher = Fetcher::new(db)?;
    for (index, case) in cases.iter().enumerate() {
        let before = fetcher.fetch(case)?;
        check_same(case, &writer.query(SEARCH_AS_OF, &[&case.query, &t])?, &before)?;
        let now = documents(&writer.query(SEARCH, &[&case.query])?);
        ensure!(now.len() == before.len(), "{} finds other rows after the writes", case.query);
        ensure!(index % 2 == 1 || now != documents(&before), "{} misses a write", case.query);
    }

    let (mut past, mut now) = (db.connect(), db.connect());
    let (search_past, search_now) = (past.prepare(SEARCH_AS_OF)?, now.prepare(SEARCH)?);
    let mut comparison = Comparison::default();
    for round in rounds(cases) {
        comparison.time_round(
            &round,
            |case| Ok(past.query(&search_past, &[&case.query, &t]).map(drop)?),
            |case| Ok(now.query(&search_now, &[&case.query]).map(drop)?),
        )?;
    }
    Ok(comparison)
}

fn check_same(case: &Case, found: &[Row], expected: &[Row]) -> Result<()> {
    ensure!(
        documents(found) == documents(expected),
        "WRONG ANSWER: the {} rows of {} are not the {} expected",
        found.len(),
        case.query,
        expected.len()
    );
    Ok(())
}

/// In key order, and without the `meta` that only the store keeps up.
fn documents(rows: &[Row]) -> Vec<((String, String), Value)> {
    let mut documents: Vec<((String, String), Value)> =
        rows.iter().map(|row| ((row.get(0), row.get(1)), row.get(2))).collect();
    documents.sort_by(|a, b| a.0.cmp(&b.0));
    documents.iter_mut().for_each(|(_, document)| document["meta"] = Value::Null);
    documents
}

/// Fetches a case's rows from the bare table by key, with a plan that is made once.
struct Fetcher {
    client: Client,
    by_type_count: BTreeMap<usize, Statement>,
}

impl Fetcher {
    fn new(db: &Database) -> Result<Fetcher> {
        let mut client = db.connect();
        client.batch_execute("SET plan_cache_mode = force_generic_plan; SET enable_seqscan = off")?;
        Ok(Fetcher { client, by_type_count: BTreeMap::new() })
    }

    fn fetch(&mut self, case: &Case) -> Result<Vec<Row>> {
        let types = case.ids.len();
        if !self.by_type_count.contains_key(&types) {
            let select = |n| {
                format!("SELECT * FROM bare WHERE resource_type = ${} AND id = ANY(${})", 2 * n - 1, 2 * n)
            };
            let sql = (1..=types).map(select).collect::<Vec<_>>().join(" UNION ALL ");
            self.by_type_count.insert(types, self.client.prepare(&sql)?);
        }
        let parameters: Vec<&(dyn ToSql + Sync)> =
            case.ids.iter().flat_map(|(resource_type, ids)| [resource_type as _, ids as _]).collect();
        Ok(self.client.query(&self.by_type_count[&types], &parameters)?)
    }
}
