//! The searches that are timed. To add one, add it to `SHAPES`.

/// A family of searches that differ only in their values.
pub struct Shape {
    pub name: &'static str,
    /// SQL that works the answers out without the extension: a row `(query, resource_type, id)` for each
    /// resource that each query must return. It may read `bare` and the tables of `FACTS`.
    pub answers: &'static str,
    /// The greatest ratio to a primary-key fetch of the same rows that we aim for.
    pub target: Option<f64>,
}

/// Flat views of the bare table, to keep the answers short.
pub const FACTS: &str = "
    CREATE TEMPORARY TABLE observation AS
    SELECT id, resource #>> '{subject,reference}' AS patient,
           (coding ->> 'system') || '|' || (coding ->> 'code') AS code
    FROM bare, jsonb_array_elements(resource #> '{code,coding}') AS coding
    WHERE resource_type = 'Observation' AND resource #>> '{subject,reference}' ~ '^Patient/[^/]+$'
      AND coding ->> 'system' = 'http://loinc.org';

    CREATE TEMPORARY TABLE systolic AS
    SELECT resource #>> '{subject,reference}' AS patient, (part #> '{valueQuantity,value}')::numeric AS value
    FROM bare, jsonb_array_elements(resource -> 'component') AS part
    WHERE resource_type = 'Observation'
      AND part #> '{code,coding}' @> '[{\"system\": \"http://loinc.org\", \"code\": \"8480-6\"}]';

    CREATE TEMPORARY TABLE patient AS
    SELECT id, 'Patient/' || id AS patient, resource ->> 'birthDate' AS born
    FROM bare WHERE resource_type = 'Patient';

    ANALYZE observation, systolic, patient";

pub const PATIENT_AND_CODE: Shape = Shape {
    name: "A patient's Observations by code",
    answers: "SELECT 'Observation?patient=' || patient || '&code=' || code, 'Observation', id FROM observation",
    target: Some(10.0),
};

pub const SHAPES: &[Shape] = &[
    PATIENT_AND_CODE,
    Shape {
        name: "A chain",
        answers: "
            SELECT 'Observation?code=' || code || '&patient.birthdate=' || born, 'Observation', observation.id
            FROM observation JOIN patient USING (patient) WHERE length(born) = 10",
        target: Some(25.0),
    },
    Shape {
        name: "_has with a composite",
        answers: "
            SELECT 'Patient?_has:Observation:patient:component-code-value-quantity='
                   || 'http://loinc.org|8480-6$gt' || threshold, 'Patient', id
            FROM (SELECT DISTINCT round(value) FROM systolic ORDER BY 1 DESC LIMIT 30) AS top (threshold)
            JOIN systolic ON value > threshold JOIN patient USING (patient)",
        target: Some(25.0),
    },
    Shape {
        name: "_include",
        answers: "
            SELECT 'Condition?patient=' || patient || '&_include=Condition:encounter', found.*
            FROM bare AS condition
            JOIN patient ON patient = condition.resource #>> '{subject,reference}'
            LEFT JOIN bare AS visit ON visit.resource_type = 'Encounter'
                AND 'Encounter/' || visit.id = condition.resource #>> '{encounter,reference}',
            LATERAL (VALUES ('Condition', condition.id), ('Encounter', visit.id)) AS found (resource_type, id)
            WHERE condition.resource_type = 'Condition' AND found.id IS NOT NULL",
        target: Some(25.0),
    },
];
