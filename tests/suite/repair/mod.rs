//! `fhir_check` and `fhir_repair`.

mod findings;

use fhir_tests::Database;

#[test]
fn manual() {
    Database::new().check_page("docs/repair.md");
}
