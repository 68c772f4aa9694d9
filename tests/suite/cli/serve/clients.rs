//! Published FHIR clients and models, as they are. The programs are in `tests/clients`.

use std::fs;

use fhir_tests::{client_packages, project_root, run};

use super::*;

/// Runs a program against a new store, and returns that store.
fn after(program: &str) -> Database {
    let db = Database::new();
    let shim = Shim::start(&db, &[]);
    // Node looks for packages beside the program.
    let copy =
        db.scratch_file(program, fs::read(project_root().join("tests/clients").join(program)).unwrap());
    std::os::unix::fs::symlink(client_packages().join("node_modules"), db.scratch().join("node_modules"))
        .unwrap();
    run(db
        .command(if program.ends_with(".py") { "python3" } else { "node" })
        .arg(copy)
        .arg(shim.url())
        .env("PYTHONPATH", client_packages().join("python"))
        .env_remove("PYTHONOPTIMIZE")
        .env("no_proxy", "*"));
    db
}

/// Each client leaves seven Patients, of which one was updated, and one from a transaction with an Observation.
fn check_client(program: &str) {
    after(program).check_sql(
        "SELECT fhir_count('Patient?family=lind'), fhir_count('Patient?gender=female'); --> 7 | 1
         SELECT fhir_count('Observation?patient.family=berg'); --> 1",
    );
}

#[test]
fn fhirpy() {
    check_client("with_fhirpy.py");
}

#[test]
fn fhirclient() {
    check_client("with_fhirclient.py");
}

#[test]
fn fhir_kit_client() {
    check_client("with_fhir_kit_client.mjs");
}

#[test]
fn responses_are_valid_r4() {
    assert!(stored(&after("validate.py")) > 0);
}
