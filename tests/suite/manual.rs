//! The manual's examples give the results that it shows. `tests/src/examples.rs` has the notation.

use std::panic::{AssertUnwindSafe, catch_unwind};

use fhir_tests::Database;

#[test]
fn search() {
    Database::new().check_page("docs/search.md");
}

#[test]
fn a_wrong_example_fails() {
    let db = Database::new();
    db.check_sql("SELECT 'abc', NULL; --> a…c | NULL\nSELECT 1 / 0; -- fails\n--> ERROR 22012");
    for script in [
        "SELECT 1; --> 2",
        "SELECT 1 / 0;",
        "SELECT 1 / 0; --> …",
        "SELECT 1; --> ERROR",
        "VALUES (1), (2); --> 1",
        "SELECT 'abc'; --> a…d…",
        "SELECT 1",
        "",
    ] {
        assert!(catch_unwind(AssertUnwindSafe(|| db.check_sql(script))).is_err(), "{script}");
    }
    assert!(catch_unwind(AssertUnwindSafe(|| db.check_searches("Patient → a"))).is_err());
}

#[test]
fn readme() {
    Database::empty().check_page("README.md");
}

#[test]
fn time() {
    Database::new().check_page("docs/time.md");
}
