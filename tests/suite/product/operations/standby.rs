//! Streaming replication.

use super::*;

#[test]
fn every_read_works_on_a_standby_and_workers_start_at_promotion() {
    let db = without_workers(&[]).empty_database();
    let clinic = Clinic::fill(&db);
    let mut unread = db
        .column::<String>("SELECT proname::text FROM pg_proc WHERE proname ^@ 'fhir_' AND provolatile = 's'");
    unread.retain(|name| !READS.contains(&format!("{name}(")));
    assert_eq!(unread, [""; 0], "every stable function needs a call in READS");

    let copy = db.on(&db.cluster().standby(&[("shared_preload_libraries", "fhir_ext"), ("fsync", "off")]));
    clinic.assert_same(&copy, &clinic.answers(&db));
    db.execute("SELECT fhir_put(person('p4', 'Replayed'))");
    db.execute("VACUUM fhir.head");
    let next: String = db.value("SELECT fhir_search_bundle('Patient?_count=20') #>> '{link,1,url}'");
    await_text(&copy, "SELECT id FROM fhir_search('Patient?family=replayed')", "p4");
    clinic.assert_same(&copy, &clinic.answers(&db));
    assert_eq!(copy.search(&next), db.search(&next));
    copy.check_sql(
        "SELECT fhir_put(person('x', 'X')); --> ERROR 25006
         SELECT fhir_ack(subscription(), 3); --> ERROR 25006
         SELECT status FROM fhir_request('DELETE', 'Patient/p1'); --> 503
         SELECT count(*) FROM pg_stat_activity WHERE backend_type ^@ 'fhir_ext'; --> 0
         SELECT pg_promote(); --> t",
    );
    // Nothing is written first, so the launcher must find this work by itself.
    await_text(&copy, EVENTS, "3:f3 4:f4 5:f5");
    await_text(&copy, "SELECT status FROM fhir_reindex_jobs() WHERE id = 2", "completed");
    clinic.assert_goes_on(&copy);
}
