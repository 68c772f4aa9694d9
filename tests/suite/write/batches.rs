use super::*;

#[test]
fn an_entry_fails_alone_with_an_outcome() {
    let db = Database::new();
    send(&db, "transaction", &[put("Patient/a", patient("1")), put("Patient/gone", patient("0"))]);
    db.execute("SELECT fhir_delete('Patient/gone'); ALTER TABLE fhir.resource ADD CHECK (id <> 'refused')");
    let guarded = with(post(patient("5")), "request.ifNoneExist", "identifier=5");
    let entries = send(
        &db,
        "batch",
        &[
            with(post(patient("2")), "fullUrl", "urn:uuid:2"),
            post(with(patient("3"), "birthDate", "yesterday")),
            with(put("Patient/a", patient("4")), "request.ifMatch", "W/\"9\""),
            ask("GET", "Patient/gone"),
            ask("GET", "Patient/gone/_history/2"),
            ask("GET", "Patient/gone/_history/3"),
            post(observation("urn:uuid:2")),
            put("Patient/refused", patient("4")),
            guarded.clone(),
            guarded,
            post(observation("Patient?identifier=1")),
            ask("PUT", "Patient/a/_history"),
            json!({}),
            patch(&db, "Patient/none", "[]"),
            ask("GET", "Patient?identifier=2,3,4,5"),
        ],
    );
    assert_eq!(
        statuses(&entries),
        [201, 400, 412, 410, 410, 404, 400, 422, 201, 200, 201, 405, 400, 404, 200]
    );
    let issue = |at: usize| &entries[at]["response"]["outcome"]["issue"][0];
    assert_eq!(
        [&issue(1)["code"], &issue(2)["code"], &issue(5)["code"]],
        ["invalid", "conflict", "not-found"]
    );
    assert!(issue(1)["diagnostics"].as_str().unwrap().contains("birthDate"));
    assert_eq!(read(&db, &name(&entries[10]))["subject"]["reference"], "Patient/a");
    assert_eq!(entries[14]["resource"]["total"], 2);
    assert_eq!(db.value::<i64>("SELECT resources FROM fhir_totals() WHERE resource_type = 'Patient'"), 3);
}

#[test]
fn entries_on_one_resource_run_in_the_order_of_methods() {
    let db = Database::new();
    send(&db, "batch", &[put("Patient/a", patient("1"))]);
    let entries = send(
        &db,
        "batch",
        &[put("Patient/a", patient("2")), put("Patient/a", patient("3")), ask("DELETE", "Patient/a")],
    );
    assert_eq!(statuses(&entries), [201, 200, 204]);
    assert_eq!(entries[1]["response"]["location"], "Patient/a/_history/4");
    assert_eq!(db.search("Patient?identifier=3"), ["Patient/a"]);
}

#[test]
fn a_cancelled_batch_stops() {
    let db = Database::new();
    send(&db, "batch", &[put("Patient/a", patient("1"))]);
    let mut holder = db.connect();
    holder.batch_execute("BEGIN; SELECT fhir_delete('Patient/a')").checked("a delete");
    db.execute("SET statement_timeout = 200");
    assert_error(
        &db,
        &bundle_sql("batch", &[put("Patient/a", patient("2")), post(patient("3"))]),
        "57014",
        "",
    );
    db.execute("RESET statement_timeout");
    assert_eq!(db.search("Patient"), ["Patient/a"]);
}

/// Every tenth entry repeats the one before it, and in a batch every thousandth is faulty.
#[test]
fn twenty_thousand_conditional_creates_hold_few_locks() {
    let db = Database::new();
    for (bundle_type, level) in [("transaction", LEVELS[2]), ("batch", LEVELS[0])] {
        let is_faulty = |n: usize| bundle_type == "batch" && n % 1000 == 5;
        let entry = |n: usize| {
            let value = format!("{bundle_type}{}", n - usize::from(n % 10 == 9));
            let resource = with(patient(&value), "birthDate", if is_faulty(n) { "never" } else { "2000" });
            with(post(resource), "request.ifNoneExist", format!("identifier=urn:s|{value}"))
        };
        db.execute(&format!("BEGIN ISOLATION LEVEL {level}"));
        let entries = send(&db, bundle_type, &Vec::from_iter((0..20_000).map(entry)));
        let expected = (0..20_000).map(|n| {
            if is_faulty(n) {
                400
            } else if n % 10 == 9 {
                200
            } else {
                201
            }
        });
        assert!(statuses(&entries).into_iter().eq(expected));
        let locks: i64 =
            db.value("SELECT count(*) FROM pg_locks WHERE pid = pg_backend_pid() AND mode <> 'SIReadLock'");
        assert!(locks < 64, "{locks}");
        db.execute("COMMIT");
    }
    assert_eq!(count(&db, "Patient"), 2 * 18_000 - 20);
    assert_eq!(db.value::<i64>("SELECT count(*) FROM fhir.claim"), 0);
}
