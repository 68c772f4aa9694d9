//! FHIRPath's values on the workers.

use super::{distributed, people, shared};

#[test]
fn typed_values_are_computed_and_indexed_on_the_workers() {
    let Some(citus) = shared() else { return };
    let db = distributed(citus);
    let query = "SELECT count(*) FROM fhir.resource WHERE fhir_text(resource, 'Patient.name.first().family') = 'Ames'";
    db.check_sql(&format!(
        "{}
         CREATE INDEX ON fhir.resource (fhir_text(resource, 'Patient.name.first().family'));
         {}
         {query}; --> 20
         EXPLAIN (COSTS OFF) {query}; --> …Task…fhir_text(resource…
         CREATE TABLE numbers AS SELECT n FROM generate_series(1, 1000) n;
         SET parallel_setup_cost = 0;
         SET min_parallel_table_scan_size = 0;
         SELECT (SELECT count(*) FROM numbers), fhir_count('Patient?family=ames'), (SELECT count(*) FROM fhir_history()); --> 1000 | 20 | 30",
        people(1, 20, "Ames"),
        people(21, 30, "Boyd"),
    ));
}
