//! Read and vread, and the URLs and methods that lead nowhere.

use super::*;

#[test]
fn a_read_has_its_version_in_the_headers() {
    let db = clinic();
    put(&db, patient("b", "Holm"));
    let current = ask(&db, "GET Patient/b").is(200);
    assert_eq!(current.body, db.value::<Value>("SELECT fhir_read('Patient/b')"));
    let date: String = db.value(
        "SELECT to_char(last_updated AT TIME ZONE 'UTC', 'Dy, DD Mon YYYY HH24:MI:SS') || ' GMT'
         FROM fhir.resource WHERE id = 'b'",
    );
    let content_type = "application/fhir+json; charset=utf-8";
    assert_eq!(
        current.headers,
        json!({"ETag": "W/\"2\"", "Last-Modified": date, "Content-Type": content_type})
    );

    let old = ask(&db, "GET Patient/b/_history/1").is(200);
    assert_eq!((old.header("ETag"), &old.body["name"][0]["family"]), (Some("W/\"1\""), &json!("Lind")));
    for url in ["/Patient/b", "Patient/b/", "Patient/%62", "Patient/b?", &format!("{BASE}/Patient/b")] {
        assert_eq!(ask(&db, &format!("GET {url}")).text, current.text, "{url}");
    }
}

#[test]
fn head_has_the_status_and_headers_of_get() {
    let db = clinic();
    for url in
        ["Patient/a", "Patient/a/_history/1", "Patient/none", "Patient?nmae=x", "Patient", "_history", "x"]
    {
        let [get, head] = ["GET", "HEAD"].map(|method| ask(&db, &format!("{method} {url}")));
        assert!(get.text.is_some());
        assert_eq!((head.status, head.headers), (get.status, get.headers), "{url}");
    }
}

#[test]
fn what_was_deleted_is_gone_and_what_never_was_is_not_found() {
    let db = clinic();
    ask(&db, "DELETE Patient/b").is(204);
    ask(&db, "GET Patient/b").refuses(410, "deleted", "Patient/b has been deleted");
    ask(&db, "GET Patient/c").refuses(404, "not-found", "Patient/c does not exist");
    let versions = [
        ("GET Patient/b/_history/1", 200),
        ("GET Patient/b/_history/2", 410),
        ("GET Patient/b/_history/9", 404),
    ];
    check_statuses(&db, &versions);
    send(&db, "PUT Patient/b", patient("b", "Lind")).is(201);
    check_statuses(&db, &versions);
    check_statuses(
        &db,
        &[("GET Patient/b", 200), ("GET Patient/b/_history/x", 404), ("GET Patient/b/_history/0", 404)],
    );
}

#[test]
fn conditional_reads() {
    let db = clinic();
    put(&db, patient("b", "Holm"));
    let read = ask(&db, "GET Patient/b");
    let unchanged = ask(&db, "GET Patient/b\nIf-None-Match: W/\"2\"").is(304);
    assert_eq!(unchanged.header("ETag"), read.header("ETag"));
    let since = format!("GET Patient/b\nIf-Modified-Since: {}", read.header("Last-Modified").unwrap());
    check_statuses(
        &db,
        &[
            ("GET Patient/b\nif-none-match: W/\"1\"", 200),
            ("GET Patient/b\nIF-NONE-MATCH: \"1\", \"2\"", 304),
            ("HEAD Patient/b\nIf-None-Match: *", 304),
            ("GET Patient/c\nIf-None-Match: *", 404),
            ("GET Patient/b/_history/1\nIf-None-Match: W/\"1\"", 304),
            ("GET Patient/b\nIf-None-Match: ?", 400),
            ("GET Patient/b\nIf-Match: W/\"2\"", 200),
            ("GET Patient/b\nIf-Match: W/\"1\"", 412),
            (&since, 304),
            (&format!("{since}\nIf-None-Match: W/\"1\""), 200),
            ("GET Patient/b\nIf-Modified-Since: Sun, 06 Nov 1994 08:49:37 GMT", 200),
            ("GET Patient/b\nIf-Modified-Since: yesterday", 200),
        ],
    );
}

#[test]
fn a_read_can_ask_for_a_part() {
    let db = clinic();
    let part = ask(&db, "GET Patient/a?_elements=gender").is(200);
    assert!(part.is_subsetted() && part.body["gender"] == "other" && part.body["name"].is_null());
    let summary = ask(&db, "GET Patient/a/_history/1?_summary=true").is(200);
    assert!(
        summary.is_subsetted() && summary.body["name"].is_array() && summary.body["maritalStatus"].is_null()
    );
    assert!(!ask(&db, "GET Patient/a?_summary=false").is(200).is_subsetted());
    check_statuses(
        &db,
        &[
            ("GET Patient/a?_summary=count", 400),
            ("GET Patient/a?_elements=nmae", 400),
            ("GET Patient/a?name=x", 400),
            ("GET Patient/a?name=x\nPrefer: handling=lenient", 200),
        ],
    );
}

#[test]
fn unknown_paths_and_methods() {
    let db = clinic();
    ask(&db, "GET Pateint/a").refuses(404, "not-found", "Did you mean \"Patient\"?");
    ask(&db, "GET https://elsewhere.example.org/Patient/a").refuses(
        400,
        "invalid",
        "not a URL of this store",
    );
    check_statuses(
        &db,
        &[
            ("get Patient/a", 200),
            ("GET Patient/a/b/c/d", 404),
            ("GET Patient/a/Nothing", 404),
            ("GET Patient/a_b", 400),
            ("GET Patient/%FF", 400),
            ("GET Patient/%00", 400),
            ("BREW Nothing", 404),
            ("OPTIONS Nothing", 404),
            (&format!("GET {BASE}x/Patient/a"), 400),
            (&format!("GET Patient?name={}", "x".repeat(1 << 20)), 414),
        ],
    );
    for (head, status, allowed) in [
        ("POST Patient/a", 405, "GET, HEAD, PUT, PATCH, DELETE"),
        ("TRACE Patient/a", 405, "GET, HEAD, PUT, PATCH, DELETE"),
        ("DELETE metadata", 405, "GET, HEAD"),
        ("DELETE Patient/_history", 405, "GET, HEAD"),
        ("DELETE /", 405, "GET, HEAD, POST"),
        ("GET Patient/a/$erase", 405, "POST"),
        ("OPTIONS Patient", 204, "GET, HEAD, POST, PUT, PATCH, DELETE"),
    ] {
        assert_eq!(ask(&db, head).is(status).header("Allow"), Some(allowed), "{head}");
    }
}

#[test]
fn an_escaped_slash_in_an_id_does_not_lead_to_another_interaction() {
    let db = clinic();
    put(&db, patient("b", "Holm"));
    ask(&db, "DELETE Patient/b%2F_history").refuses(400, "invalid", "escaped slash");
    check_statuses(&db, &[("GET Patient/b%2f$everything", 400), ("GET Patient?name=a%2Fb", 200)]);
    ask(&db, "GET Patient/b/_history/1").is(200);
}

#[test]
fn it_acts_on_the_store_of_the_setting() {
    let db = clinic();
    db.execute("SELECT fhir_create_store('trial'); SET fhir.store = 'trial'");
    ask(&db, "GET Patient/a").is(404);
    send(&db, "PUT Patient/c", patient("c", "Ek")).is(201);
    db.execute("SET fhir.store = 'nowhere'");
    ask(&db, "GET Patient/a").refuses(404, "not-found", "there is no FHIR store");
    db.execute("RESET fhir.store");
    check_statuses(&db, &[("GET Patient/a", 200), ("GET Patient/c", 404)]);
}
