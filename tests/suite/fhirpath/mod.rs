//! FHIRPath in SQL. `docs/values.md` states what is tested here, and the language is tested in `crates/core`.

mod path;
mod plans;
mod typed;

use fhir_tests::Database;

#[test]
fn manual() {
    Database::new().check_page("docs/values.md");
}

/// The extension without a store, and `observation(members)` and `patient(members)`.
fn without_store() -> Database {
    let db = Database::empty();
    db.execute(
        r#"CREATE EXTENSION fhir_ext; SET TIME ZONE 'UTC';
        CREATE FUNCTION observation(members text) RETURNS jsonb RETURN ('{"resourceType":"Observation","id":"o",' || members || '}')::jsonb;
        CREATE FUNCTION patient(members text) RETURNS jsonb RETURN ('{"resourceType":"Patient","id":"p",' || members || '}')::jsonb"#,
    );
    db
}
