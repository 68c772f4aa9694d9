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

#[test]
fn every_function_and_setting_is_described() {
    let db = Database::new();
    let read = |page: std::path::PathBuf| std::fs::read_to_string(page).unwrap();
    let docs = fhir_tests::project_root().join("docs");
    let reference = read(docs.join("reference.md"));
    let manual: String = docs.read_dir().unwrap().map(|page| read(page.unwrap().path())).collect();
    let mut listed: Vec<_> =
        reference.split('`').filter(|word| word.starts_with("fhir_") && !word.contains('(')).collect();
    listed.retain(|name| *name != "fhir_internal");
    listed.sort_unstable();
    let functions = "SELECT DISTINCT proname::text FROM pg_proc WHERE proname ^@ 'fhir_' AND obj_description(oid) IS NOT NULL ORDER BY 1";
    assert_eq!(listed, db.column::<String>(functions));
    let mut settings = db.column::<String>("SELECT name FROM pg_settings WHERE name ^@ 'fhir.'");
    assert!(settings.len() > 5);
    settings.retain(|name| !manual.contains(&format!("`{name}`")));
    assert_eq!(settings, [""; 0]);
}
