//! One `fhir_put` in its own transaction, against an upsert into the bare table.

use anyhow::{Result, ensure};
use fhir_tests::Database;

use crate::report::Report;
use crate::timing::Comparison;

const ROUNDS: usize = 5;
const CALLS_PER_ROUND: usize = 400;
const TARGET: f64 = 5.0;

/// An arbitrary choice of the loaded resources under new ids, each in a first and a second version.
const DOCUMENTS: &str = "
    SELECT resource_type, new_id, first::text, (first || '{\"implicitRules\": \"urn:example:amended\"}')::text
    FROM (SELECT * FROM bare ORDER BY md5(id) LIMIT $1) AS chosen,
         md5(resource_type || id) AS new_id, jsonb_set(resource, '{id}', to_jsonb(new_id)) AS first";

const UPSERT: &str = "
    INSERT INTO bare VALUES ($1, $2, $3::text::jsonb)
    ON CONFLICT (resource_type, id) DO UPDATE SET resource = excluded.resource";

pub fn measure(db: &Database, report: &mut Report) -> Result<()> {
    let documents = db.query(DOCUMENTS, &[&((ROUNDS * CALLS_PER_ROUND) as i64)]);
    let (mut ours, mut floor) = (db.connect(), db.connect());
    for client in [&mut ours, &mut floor] {
        client.batch_execute("SET synchronous_commit = off")?;
    }
    let (put, upsert) = (ours.prepare("SELECT fhir_put($1::text::jsonb)")?, floor.prepare(UPSERT)?);

    for (name, column) in [("One fhir_put that creates", 2), ("One fhir_put that updates", 3)] {
        let calls: Vec<[&str; 3]> =
            documents.iter().map(|row| [0, 1, column].map(|at| row.get(at))).collect();
        let mut comparison = Comparison::default();
        for round in calls.chunks(calls.len().div_ceil(ROUNDS)) {
            comparison.time_round(
                round,
                |[_, _, json]| Ok(ours.query(&put, &[json]).map(drop)?),
                |[resource_type, id, json]| Ok(floor.query(&upsert, &[resource_type, id, json]).map(drop)?),
            )?;
        }
        report.times(name, &comparison, Some(TARGET));
    }

    let ids: Vec<&str> = documents.iter().map(|row| row.get(1)).collect();
    let written: i64 = db.value_with(
        "SELECT count(*) FROM fhir.resource AS stored JOIN bare USING (resource_type, id)
         WHERE id = ANY($1) AND stored.resource #>> '{meta,versionId}' = '2'
           AND stored.resource - 'meta' = bare.resource - 'meta'",
        &[&ids],
    );
    ensure!(written as usize == ids.len(), "only {written} of {} resources were written twice", ids.len());
    Ok(())
}
