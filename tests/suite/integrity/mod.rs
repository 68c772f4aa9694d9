//! What a DBA or a user's own code can do to a store. It stays right, or refuses to answer.

mod bypass;
mod own_code;
mod renames;
mod repair;
mod sessions;

use fhir_tests::Database;

use crate::store_writes::with_people;

/// A store with the Patients `a` and `b`, both of the family Ames.
fn with_two() -> Database {
    let db = with_people();
    db.execute("INSERT INTO fhir.resource (resource) VALUES (person('a', 'Ames')), (person('b', 'Ames'))");
    db
}

#[test]
fn manual() {
    Database::new().check_page("docs/repair.md");
}
