//! `$everything`, `$erase`, `$purge`, `$status` and `$events`.

use super::*;

#[test]
fn everything_is_the_record_with_the_patient_first() {
    let db = clinic();
    let record = ask(&db, "GET Patient/a/$everything").is(200);
    assert_eq!(record.each("/resource/id"), ["a", "oa", "org"]);
    assert_eq!((&record.body["type"], &record.body["total"]), (&json!("searchset"), &json!(3)));
    for options in
        ["", "_type=Observation,Organization", "start=2025", "end=2024-01-05", "_since=2999-01-01T00:00:00Z"]
    {
        let sql = format!("SELECT id FROM fhir_everything('a', '{options}') ORDER BY id");
        assert_eq!(
            ask(&db, &format!("GET Patient/a/%24everything?{options}")).is(200).ids(),
            db.column::<String>(&sql)
        );
    }
    let types =
        parameters(&[("_type", json!("Patient")), ("_type", json!("Observation")), ("_count", json!(1))]);
    assert_eq!(ids_in(&pages(&db, send(&db, "POST Patient/a/$everything", types))), ["a", "oa"]);

    ask(&db, "DELETE Patient/b").is(204);
    check_statuses(
        &db,
        &[
            ("POST Patient/a/$everything", 200),
            ("GET Patient/b/$everything", 410),
            ("GET Patient/c/$everything", 404),
            ("GET Patient/a/$everything?start=soon", 400),
            ("GET Patient/a/$everything?_count=-1", 400),
            ("GET Patient/a/$everything?_page=x", 400),
            ("GET Patient/a/$everything?x=y", 400),
            ("GET Patient/a/$everything?x=y\nPrefer: handling=lenient", 200),
            ("DELETE Patient/a/$everything", 405),
        ],
    );
    send(&db, "POST Patient/a/$everything", patient("a", "Ek")).refuses(400, "invalid", "Parameters");
    ask(&db, "POST Patient/$validate").refuses(400, "not-supported", "no operation");
}

#[test]
fn the_pages_of_everything_hold_each_resource_once_as_it_was() {
    let db = clinic();
    for id in ["o1", "o2", "o3", "o4"] {
        let mut performed = observation(id, "a");
        performed["performer"] = json!([{"reference": "Organization/org"}]);
        put(&db, performed);
    }
    put(&db, json!({"resourceType": "Organization", "id": "org", "name": "Old"}));
    let first = ask(&db, "GET Patient/a/$everything?_count=2&_since=2001-01-01T00:00:00%2B01:00");
    db.execute("SELECT fhir_delete_where('Observation?patient=a', true)");
    put(&db, observation("new", "a"));
    put(&db, json!({"resourceType": "Organization", "id": "org", "name": "New"}));
    let pages = pages(&db, first);
    assert_eq!(ids_in(&pages), ["a", "o1", "o2", "o3", "o4", "oa", "org"]);
    assert_eq!(pages[3].each("/resource/name"), ["Old"]);
}

#[test]
fn erase_removes_a_version_or_a_resource() {
    let db = clinic();
    put(&db, patient("b", "Holm"));
    put(&db, patient("b", "Moe"));
    for (url, values, status) in [
        ("Patient/b/$erase", parameters(&[("verison", json!(1))]), 400),
        ("Patient/b/$erase", parameters(&[("version", json!(""))]), 400),
        ("Patient/b/$erase?version=2", parameters(&[("version", json!(1))]), 400),
        ("Patient/b/$erase", parameters(&[("version", json!(3))]), 400),
        ("Patient/b/$erase", parameters(&[("id", json!("a"))]), 400),
        ("Patient/b/$erase", json!({"resourceType": "Parameters", "parameter": [{"name": "version"}]}), 400),
        ("Patient/b/$erase", json!({"resourceType": "Parameters", "parameter": {"name": "version"}}), 400),
        ("Patient/b/$erase", json!({"resourceType": "Parameters", "version": 1}), 400),
        ("Patient/$erase", parameters(&[]), 400),
        ("Patient/b/$erase", parameters(&[("version", json!(9))]), 404),
        ("Patient/c/$erase", parameters(&[]), 404),
    ] {
        send(&db, &format!("POST {url}\nPrefer: handling=lenient"), values).is(status);
    }
    assert_eq!(changes(&db), 7);
    let one = send(&db, "POST Patient/b/$erase", parameters(&[("version", json!(1))])).is(200).body;
    assert_eq!(
        (output(&one, "resource"), output(&one, "total")),
        (&json!("Patient/b/_history/1"), &json!(1))
    );
    let rest =
        send(&db, "POST Patient/$erase", parameters(&[("id", json!("b")), ("reason", json!("asked"))]))
            .is(200);
    assert_eq!(output(&rest.body, "total"), 2);
    check_statuses(
        &db,
        &[("GET Patient/b", 404), ("GET Patient/b/_history", 404), ("GET Observation/ob", 200)],
    );
}

#[test]
fn purge_removes_the_compartment() {
    let db = clinic();
    check_statuses(&db, &[("GET Patient/a/$purge", 405), ("POST Patient/a/$purge?_type=Observation", 400)]);
    let purged = ask(&db, "POST Patient/a/$purge").is(200);
    assert_eq!(purged.body["issue"][0]["diagnostics"], "2 versions have been removed for good");
    assert_eq!(ask(&db, "GET _history").ids(), ["b", "ob", "org"]);
}

#[test]
fn a_subscription_has_a_status_and_events() {
    let db = database();
    let subscribe = |criteria| db.value_with::<String>("SELECT fhir_subscribe($1, 'news')", &[&criteria]);
    let (id, other) = (subscribe("Patient"), subscribe("Device"));
    ["a", "b", "c"].into_iter().for_each(|id| put(&db, patient(id, "Ek")));
    db.execute("CALL fhir_run_jobs()");

    let status = ask(&db, &format!("GET Subscription/{id}/$status")).is(200).body;
    assert_eq!(status["type"], "searchset");
    let told = ["type", "status", "events-since-subscription-start"]
        .map(|name| output(&status["entry"][0]["resource"], name));
    assert_eq!(told, ["query-status", "active", "3"]);
    for (query, total) in [(String::new(), 2), (format!("id={other}"), 1), ("status=off,error".into(), 0)] {
        assert_eq!(
            ask(&db, &format!("GET Subscription/$status?{query}")).is(200).body["total"],
            total,
            "{query}"
        );
    }

    let events = |query: &str| ask(&db, &format!("GET Subscription/{id}/$events?{query}"));
    for (query, expected) in [
        ("", &["a", "b", "c"][..]),
        ("eventsSinceNumber=0&content=full-resource", &["a", "b", "c"]),
        ("eventsSinceNumber=2&eventsUntilNumber=2", &["b"]),
        ("eventsSinceNumber=4", &[]),
    ] {
        let bundle = events(query).is(200);
        assert_eq!(output(&bundle.body["entry"][0]["resource"], "type"), "query-event");
        assert_eq!(bundle.each("/resource/id")[1..], *expected, "{query}");
    }
    let posted = send(
        &db,
        &format!("POST Subscription/{id}/$events"),
        parameters(&[("eventsSinceNumber", json!("3"))]),
    );
    assert_eq!(posted.each("/resource/id")[1..], ["c"]);
    for query in ["eventsSinceNumber=x", "eventsSinceNumber=-1", "content=all", "x=y"] {
        events(query).is(400);
    }
    check_statuses(
        &db,
        &[
            ("GET Subscription/none/$status", 404),
            ("GET Subscription/none/$events", 404),
            ("GET Subscription/$status?status=x", 400),
        ],
    );
    assert_eq!(db.value_with::<i64>("SELECT count(*) FROM fhir_events($1)", &[&id]), 3);
}
