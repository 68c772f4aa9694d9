//! Resources that some shapes need and that clinical data seldom has. They go into the store and the bare table.

use anyhow::Result;
use postgres::Client;

use crate::search::{BIG_PATIENT, facts};

/// A pattern for the ids of the added RiskAssessments and Locations.
pub const ADDED_IDS: &str = "^(risk|grid)-";

/// Two RiskAssessments and two Locations for each patient, for numbers, URIs and positions.
const OTHER_TYPES: &str = "
    WITH numbered AS (
        SELECT id, row_number() OVER (ORDER BY id, copy) AS n
        FROM bare, generate_series(1, 2) AS copy WHERE resource_type = 'Patient')
    SELECT jsonb_build_object('resourceType', 'RiskAssessment', 'id', 'risk-' || n, 'status', 'final',
        'meta', jsonb_build_object('source', 'http://example.org/models/' || n % 40),
        'subject', jsonb_build_object('reference', 'Patient/' || id),
        'prediction', jsonb_build_array(jsonb_build_object('probabilityDecimal', n * 7919 % 1000 * 0.001)))
    FROM numbered
    UNION ALL
    SELECT jsonb_build_object('resourceType', 'Location', 'id', 'grid-' || n,
        'position', jsonb_build_object('latitude', n % 40 * 0.1, 'longitude', n / 40 % 1700 * 0.1))
    FROM numbered";

/// Run once, on a new store. It also makes the table of facts.
pub fn add_other_types(client: &mut Client) -> Result<()> {
    client.batch_execute(&format!("CREATE TABLE fact AS {}", facts::SELECT))?;
    add(client, OTHER_TYPES)
}

/// The patient gets copies of the others' Observations.
pub fn add_big_patient(client: &mut Client, observations: usize) -> Result<()> {
    let id = BIG_PATIENT.trim_start_matches("Patient/");
    let resources = format!(
        "WITH chosen AS (
             SELECT id, resource FROM bare WHERE resource_type = 'Observation' ORDER BY id LIMIT {observations})
         (SELECT resource || jsonb_build_object(
              'id', md5(id || copy), 'subject', jsonb_build_object('reference', '{BIG_PATIENT}'))
          FROM chosen, generate_series(0, {observations} / (SELECT greatest(count(*), 1) FROM chosen)) AS copy
          ORDER BY copy, id LIMIT {observations})
         UNION ALL SELECT jsonb_build_object('resourceType', 'Patient', 'id', '{id}')"
    );
    add(client, &resources)?;
    Ok(client.batch_execute("VACUUM ANALYZE")?)
}

fn add(client: &mut Client, resources: &str) -> Result<()> {
    Ok(client.batch_execute(&format!(
        "CREATE TEMPORARY TABLE added AS
         SELECT resource ->> 'resourceType' AS resource_type, resource ->> 'id' AS id, resource
         FROM ({resources}) AS new (resource);
         INSERT INTO fhir.resource (resource) SELECT resource FROM added;
         INSERT INTO bare TABLE added;
         INSERT INTO fact WITH bare AS (TABLE added) {};
         DROP TABLE added",
        facts::SELECT
    ))?)
}
