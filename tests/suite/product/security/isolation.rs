//! Stores in one database share nothing.

use serde_json::json;

use super::*;
use crate::parameters::{nickname, patient, put, with};
use crate::subscriptions::preloaded;

#[test]
fn each_store_has_its_own_rights_parameters_time_and_events() {
    // Preloaded, so that the registries are in shared memory.
    let (db, first) = owned(preloaded(&[]).empty_database());
    let (second, reader) = (db.role("second"), role_with(&db, "read"));
    let [peg, gep] = [patient("a", "peg"), patient("b", "gep")].map(|resource| put(&resource));
    let reversed = with(nickname(), "expression", json!("Patient.extension('urn:other').value"));
    let (forwards, backwards, name) = (put(&nickname()), put(&reversed), db.name());
    db.check_sql(&format!(
        "GRANT CREATE ON DATABASE {name} TO {second};
         SET ROLE {first};
         {forwards}
         SELECT fhir_subscribe('Patient', 'c'), fhir_set_parameter('Patient', 'gender', false);
         {peg}
         {gep}
         SELECT id FROM fhir_search('Patient?nick=peg'); --> a
         SET ROLE {second};
         SELECT fhir_count('Patient'); --> ERROR 42501
         SELECT fhir_create_store('second');
         SET fhir.store = second;
         SELECT fhir_t(), fhir_registry_generation(), fhir_count('Patient?gender=other'), fhir_read('Patient/a'); --> 0 | 0 | 0 | NULL
         SELECT fhir_count('Patient?nick=peg'); --> ERROR 22023
         SELECT fhir_subscriptions(), fhir_topics(), fhir_reindex_jobs(), fhir_history(); --> (no rows)
         {backwards}
         {peg}
         {gep}
         SELECT id FROM fhir_search('Patient?nick=peg'); --> b
         SELECT fhir_erase('Patient/a'), fhir_t(); --> 1 | 3
         SET ROLE {first};
         SELECT fhir_count('Patient'); --> ERROR 42501
         SET ROLE {reader};
         SELECT fhir_count('Patient'); --> ERROR 42501
         RESET fhir.store;
         SELECT id, version_id FROM fhir_search('Patient?nick=peg'); --> a | 1
         RESET ROLE;
         CALL fhir_run_jobs();
         SELECT string_agg(e.id, ' ') FROM fhir_subscriptions() s, fhir_events(s.id) e; --> a b"
    ));
    let mut session = db.connect();
    let search = session.prepare("SELECT id FROM fhir_search('Patient?nick=peg')").unwrap();
    for (store, expected) in [("second", "b"), ("fhir", "a")].into_iter().cycle().take(8) {
        session.batch_execute(&format!("SET fhir.store = {store}")).unwrap();
        assert_eq!(session.query_one(&search, &[]).unwrap().get::<_, &str>(0), expected);
    }
    db.execute("SELECT fhir_drop_store('second'), fhir_create_store('second'); SET fhir.store = second");
    assert_eq!(db.search_error("Patient?nick=peg").0, "22023");
    assert_eq!(session.query_one(&search, &[]).unwrap().get::<_, &str>(0), "a");
}
