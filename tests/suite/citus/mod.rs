//! A distributed store, on a coordinator and two workers. `docs/citus.md` states what is tested here.

mod copies;
mod failures;
mod operations;
mod reading;
mod upkeep;
mod values;
mod writing;

use std::sync::OnceLock;

use fhir_tests::{Citus, Database};

use crate::parameters::{assert_sound, put};
use crate::write::triggers::add_people;

const SHARDS: usize = 4;
const QUICK: [(&str, &str); 2] = [("fsync", "off"), ("max_connections", "200")];

/// Other tests are using it.
fn shared() -> Option<&'static Citus> {
    static SHARED: OnceLock<Citus> = OnceLock::new();
    Citus::is_installed_or_skips().then(|| SHARED.get_or_init(|| Citus::start(&QUICK)))
}

fn private(more: &[(&str, &str)]) -> Option<Citus> {
    Citus::is_installed_or_skips().then(|| Citus::start(&[&QUICK, more].concat()))
}

/// An empty distributed store, with `person`.
fn distributed(citus: &Citus) -> Database {
    let db = citus.database(SHARDS);
    add_people(&db);
    db
}

fn people(first: usize, last: usize, family: &str) -> String {
    format!(
        "SELECT fhir_import(convert_to(string_agg(person('p' || n, '{family}')::text, E'\\n'), 'UTF8'))
         FROM generate_series({first}, {last}) n;"
    )
}

#[test]
fn manual() {
    let Some(citus) = shared() else { return };
    citus.empty_database().check_page("docs/citus.md");
}

#[test]
fn a_database_without_citus_says_what_it_lacks() {
    Database::new().check_sql(
        "SELECT fhir_distribute_store(); --> ERROR 55000: this database does not have Citus HINT: Preload…
         SELECT fhir_internal.ask('fhir.head'::regclass, ''); --> ERROR 42501",
    );
}
