//! Reindexing against importing, searches during a job, and what the registry and the cache cost.

use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use fhir_tests::Database;

use crate::report::Report;
use crate::timing::{Comparison, timed};

const LATENCY_TARGET: f64 = 1.5;
const CONNECT_TARGET: f64 = 3.0;
const CALLS: usize = 200;

const PARAMETER: &str = r#"SELECT fhir_put(format('{"resourceType": "SearchParameter", "id": "p%1$s", "status": "active",
    "code": "issued%1$s", "base": ["Observation"], "type": "date", "expression": "Observation.issued"}', $1::bigint)::jsonb)"#;
const IS_BUSY: &str = "SELECT count(*) > 0 FROM fhir_reindex_jobs() WHERE ended_at IS NULL";
const SEARCH: &str = "SELECT id FROM fhir_search('Observation?_sort=-date&_count=20&subject=Patient/' || $1)";

/// Works on a new store with the Observations of `loaded`.
pub fn measure(loaded: &Database, scratch: &Path, rounds: usize, report: &mut Report) -> Result<()> {
    let file = scratch.join("observations.ndjson");
    let path = file.to_string_lossy().replace('\'', "''");
    loaded.execute(&format!(
        "COPY (SELECT resource FROM fhir.resource WHERE resource_type = 'Observation') TO '{path}' (FORMAT csv, QUOTE e'\\1', DELIMITER e'\\2')"
    ));
    let patients: Vec<String> =
        loaded.column(&format!("SELECT id FROM fhir.resource WHERE resource_type = 'Patient' LIMIT {CALLS}"));
    ensure!(!patients.is_empty(), "the data holds no patients");
    let (mut reindexing, mut latency) = <(Comparison, Comparison)>::default();
    for round in 1..=rounds {
        let db = loaded.cluster().database();
        db.execute("CHECKPOINT");
        let import = db.with_session(|client| {
            timed(|| client.execute("SELECT fhir_import_file($1)", &[&file.to_str()]))
        })?;
        db.execute("VACUUM ANALYZE");
        db.execute("CHECKPOINT");
        reindexing.add_round(&[reindex(&db)?], &[import]);
        db.execute("VACUUM");
        search_during_job(&db, &patients, &mut latency)?;
        if round == rounds {
            report.times("Reindexing Observation, against importing it", &reindexing, Some(1.0));
            report.times("A search during a default job, against idle", &latency, Some(LATENCY_TARGET));
            lookups(&db, &patients, report)?;
            first_search(&db, &patients, report)?;
        }
    }
    Ok(())
}

fn reindex(db: &Database) -> Result<f64> {
    let seconds = timed(|| {
        db.with_session(|client| client.execute(PARAMETER, &[&1_i64]))?;
        while db.value(IS_BUSY) {
            thread::sleep(Duration::from_millis(20));
        }
        anyhow::Ok(())
    })?;
    let (found, expected): (i64, i64) = (
        db.value("SELECT fhir_count('Observation?issued1:missing=false')"),
        db.value("SELECT count(*) FROM fhir.resource WHERE resource ? 'issued'"),
    );
    ensure!(found == expected && found > 0, "the new parameter finds {found} of {expected} Observations");
    Ok(seconds)
}

fn search_during_job(db: &Database, patients: &[String], latency: &mut Comparison) -> Result<()> {
    let mut client = db.connect();
    let search = client.prepare(SEARCH)?;
    let mut pass =
        || -> Result<Vec<f64>> { patients.iter().map(|id| timed(|| client.query(&search, &[id]))).collect() };
    pass()?;
    let idle = [pass()?, pass()?, pass()?].concat();
    db.query(PARAMETER, &[&2_i64]);
    let mut busy = pass()?;
    while db.value(IS_BUSY) {
        busy.extend(pass()?);
    }
    latency.add_round(&busy, &idle);
    Ok(())
}

fn lookups(db: &Database, patients: &[String], report: &mut Report) -> Result<()> {
    const REPEATS: usize = 100_000;
    let per_call = |expression: &str| {
        let sql = format!("SELECT count({expression}) FROM generate_series(1, {REPEATS}) n");
        db.with_session(|client| timed(|| client.batch_execute(&sql))).map(|seconds| seconds / REPEATS as f64)
    };
    let lookup = per_call("fhir_registry_generation()")? - per_call("n")?;
    let stat = |name: &str| db.value_with::<f64>("SELECT value FROM fhir_stats() WHERE name = $1", &[&name]);
    let mean = |count: &str, time: &str| {
        let before = [stat(count), stat(time)];
        patients.iter().for_each(|id| _ = db.query(SEARCH, &[id]));
        (stat(time) - before[1]) / (stat(count) - before[0])
    };
    db.query(SEARCH, &[&"warm"]);
    let (miss, hit) = (
        mean("cache_misses_total", "cache_miss_seconds_total"),
        mean("cache_hits_total", "cache_hit_seconds_total"),
    );
    let [lookup, hit, miss] = [lookup, hit, miss].map(|seconds| seconds * 1e6);
    report.note("Registry", &format!("finding the store and checking its generation {lookup:.2} µs, a cache hit {hit:.2} µs, a miss {miss:.2} µs"));
    Ok(())
}

fn first_search(db: &Database, patients: &[String], report: &mut Report) -> Result<()> {
    let mut comparison = Comparison::default();
    for round in patients.chunks(20).take(5) {
        let (mut searches, mut connects) = (Vec::new(), Vec::new());
        for id in round {
            let mut client = None;
            connects
                .push(timed(|| db.config().connect(postgres::NoTls).map(|opened| client = Some(opened)))?);
            let mut client = client.expect("it has connected");
            searches.push(timed(|| client.query_typed(SEARCH, &[(id, postgres::types::Type::TEXT)]))?);
        }
        comparison.add_round(&searches, &connects);
    }
    report.times("First search of a connection, against connecting", &comparison, Some(CONNECT_TARGET));
    Ok(())
}
