//! What a session keeps from one statement to the next, and what becomes of one that runs out of memory.

use fhir_tests::{Checked, server_error};

use super::{capped_session, database, joined, peak_megabytes};

/// For every type, so that the store shares no compiled type with another.
const PARAMETER: &str = r#"
    SELECT fhir_put('{"resourceType":"SearchParameter","id":"p","url":"urn:p","status":"active","code":"lang",
        "name":"lang","description":"x","base":["Resource"],"type":"token","expression":"Resource.language"}')"#;

fn search_stores(count: usize) {
    let db = database();
    for number in 0..count {
        let zone = ["UTC", "Europe/Berlin", "Asia/Tokyo"][number % 3];
        db.execute(&format!(
            "SELECT fhir_create_store('s{number}', 'R4', '{zone}'); SET fhir.store = 's{number}'"
        ));
        db.put(r#"{"resourceType":"Patient","id":"a","meta":{"source":"a"}}"#);
        match number % 10 {
            0 => db.execute(PARAMETER),
            2 | 4 | 6 | 8 => db.execute(&PARAMETER.replace(r#"["Resource"]"#, r#"["Patient"]"#)),
            _ => {}
        }
    }
    let mut session = capped_session(&db, 1024);
    for number in 0..count {
        session.batch_execute(&format!("SET fhir.store = 's{number}'")).checked("choosing the store");
        let found =
            session.query("SELECT resource FROM fhir_search('?_source=a')", &[]).checked("the search");
        assert_eq!(found.len(), 1);
        if number % 4 < 2 {
            session
                .batch_execute(&format!("SELECT fhir_drop_store('s{number}')"))
                .checked("dropping the store");
        }
    }
    let peak = peak_megabytes(&mut session);
    println!("{count} stores: {peak} MB");
    assert!(peak <= 100, "{count} stores took {peak} MB");
}

#[test]
fn searched_stores_leave_little_behind() {
    search_stores(40);
}

#[test]
#[ignore = "takes minutes"]
fn two_hundred_stores_fit_in_100_mb() {
    search_stores(200);
}

#[test]
fn the_query_cache_is_bounded_in_bytes() {
    let db = database();
    let mut session = capped_session(&db, 1024);
    let parameters = joined(100, "&", |n| format!("_id={n}"));
    let sql = format!(
        "SELECT count(fhir_matches('{{}}', '?{parameters}&_id=' || n)) FROM generate_series(1, 150) n"
    );
    session.batch_execute(&sql).checked("150 queries");
    let peak = peak_megabytes(&mut session);
    println!("150 large queries: {peak} MB");
    assert!(peak <= 80, "the queries took {peak} MB");
}

#[test]
fn only_so_many_plans_are_kept() {
    const PLANS: &str = "SELECT count(*) FROM pg_backend_memory_contexts WHERE name = 'SPI Plan'";
    let db = database();
    db.put(r#"{"resourceType":"Patient","id":"a"}"#);
    // Every statement names its store.
    for number in 0..200 {
        let old = if number == 0 { "fhir".to_owned() } else { format!("s{}", number - 1) };
        db.execute(&format!("ALTER SCHEMA {old} RENAME TO s{number}; SET fhir.store = 's{number}'"));
        assert_eq!(db.value::<i64>("SELECT count(resource) FROM fhir_search('Patient?_id=a')"), 1);
    }
    assert!((390..=420).contains(&db.value::<i64>(PLANS)), "{} plans", db.value::<i64>(PLANS));
}

#[test]
fn a_failed_allocation_ends_only_its_own_session() {
    let db = database();
    let mut session = capped_session(&db, 80);
    session.batch_execute(r#"BEGIN; SELECT fhir_put('{"resourceType":"Flag","id":"a"}')"#).checked("a write");
    let query = format!("Observation?focus:below={}", joined(100_000, ",", super::word));
    let error = session.query("SELECT fhir_count($1)", &[&query]).expect_err("too little memory");
    assert_eq!(server_error(&error).0, "53200");
    // This session was open all the while, and waits for the other's rollback.
    assert_eq!(db.put(r#"{"resourceType":"Flag","id":"a"}"#)["meta"]["versionId"], "1");
    assert!(!db.cluster().log().contains("terminated by signal"));
}
