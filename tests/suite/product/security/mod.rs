//! Rights and row-level security. `docs/security.md` states what is tested here.

mod escalation;
mod isolation;
mod policies;
mod recipes;
mod rights;
mod twin;

use fhir_tests::Database;

use crate::write::triggers::add_people;

/// A database with `person`, and a store that belongs to a new role which is no superuser.
fn owned(db: Database) -> (Database, String) {
    let owner = db.role("owner");
    db.execute(&format!(
        "CREATE EXTENSION fhir_ext; GRANT CREATE ON DATABASE {} TO {owner}; GRANT CREATE ON SCHEMA public TO {owner};
         SET ROLE {owner}; SELECT fhir_create_store(); RESET ROLE",
        db.name()
    ));
    add_people(&db);
    (db, owner)
}

fn role_with(db: &Database, right: &str) -> String {
    let role = db.role(right);
    db.execute(&format!("SELECT fhir_grant('{role}', '{right}')"));
    role
}
