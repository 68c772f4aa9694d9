//! One `fhir_put` in its own transaction, against an upsert into the bare table.

use anyhow::{Result, ensure};

use crate::report::Report;
use crate::search::Store;
use crate::timing::Comparison;

const ROUNDS: usize = 5;
const CALLS_PER_ROUND: usize = 400;
const TARGET: f64 = 5.0;

/// An arbitrary choice of the loaded resources under new ids, each in a first and a second version.
const DOCUMENTS: &str = "
    SELECT resource_type, new_id, first::text, (first || '{\"implicitRules\": \"urn:example:amended\"}')::text
    FROM (SELECT resource_type, id FROM bare ORDER BY md5(id) LIMIT $1) AS chosen JOIN bare USING (resource_type, id),
         md5(resource_type || id || $2) AS new_id, jsonb_set(resource, '{id}', to_jsonb(new_id)) AS first";

const UPSERT: &str = "
    INSERT INTO bare VALUES ($1, $2, $3::text::jsonb)
    ON CONFLICT (resource_type, id) DO UPDATE SET resource = excluded.resource";

/// Counts the resources that both sides had in their second version.
const REMOVE: &str = "
    WITH written AS (SELECT * FROM unnest($1::text[], $2::text[]) AS written (resource_type, id)),
         stored AS (DELETE FROM fhir.resource WHERE (resource_type, id) IN (TABLE written) RETURNING *),
         plain AS (DELETE FROM bare WHERE (resource_type, id) IN (TABLE written) RETURNING *)
    SELECT count(*) FROM stored JOIN plain USING (resource_type, id)
    WHERE stored.version_id = 2 AND stored.resource - 'meta' = plain.resource - 'meta'";

/// It deletes what it wrote, so that the searches keep their answers.
pub fn measure(store: &Store, report: &mut Report) -> Result<()> {
    let (mut ours, mut floor) = (store.connect()?, store.connect()?);
    // A deleted id keeps its versions, so each run needs ids of its own.
    let run: String = ours.query_one("SELECT fhir_t()::text", &[])?.get(0);
    let documents = floor.query(DOCUMENTS, &[&((ROUNDS * CALLS_PER_ROUND) as i64), &run])?;
    for client in [&mut ours, &mut floor] {
        client.batch_execute("SET synchronous_commit = off")?;
    }
    let (put, upsert) = (ours.prepare("SELECT fhir_put($1::text::jsonb)")?, floor.prepare(UPSERT)?);

    for (name, column) in [("One `fhir_put` that creates", 2), ("One `fhir_put` that updates", 3)] {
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

    let [types, ids] = [0, 1].map(|at| Vec::from_iter(documents.iter().map(|row| row.get::<_, &str>(at))));
    let written: i64 = ours.query_one(REMOVE, &[&types, &ids])?.get(0);
    ensure!(written as usize == ids.len(), "only {written} of {} resources were written twice", ids.len());
    Ok(())
}
