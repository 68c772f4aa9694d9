//! History at its three levels, and its removal.

use super::*;

/// Patient/b gets versions 2 and 3, and then Observation/ob is deleted.
fn with_a_past() -> Database {
    let db = clinic();
    put(&db, patient("b", "Holm"));
    put(&db, patient("b", "Moe"));
    ask(&db, "DELETE Observation/ob").is(204);
    db
}

/// As `Patient/b 2`.
fn versions(page: &Answer) -> Vec<String> {
    let pairs = page.each("/request/url").into_iter().zip(page.each("/response/etag"));
    pairs.map(|(url, etag)| format!("{url} {}", etag.trim_matches(['W', '/', '"']))).collect()
}

#[test]
fn each_level_lists_its_changes_newest_first() {
    let db = with_a_past();
    let of = |url: &str| ask(&db, &format!("GET {url}")).is(200);
    let all = of("_history");
    assert_eq!((&all.body["type"], &all.body["total"]), (&json!("history"), &json!(8)));
    assert_eq!(all.each("/response/status")[..4], ["204 No Content", "200 OK", "200 OK", "201 Created"]);
    assert_eq!(all.each("/request/method")[..2], ["DELETE", "PUT"]);
    assert_eq!(all.each("/resource/name/0/family")[..3], ["", "Moe", "Holm"]);
    assert_eq!(all.each("/fullUrl")[1], format!("{BASE}/Patient/b"));
    assert_eq!(
        versions(&of("Patient/_history")),
        ["Patient/b 3", "Patient/b 2", "Patient/b 1", "Patient/a 1"]
    );
    assert_eq!(versions(&of("Observation/ob/_history")), ["Observation/ob 2", "Observation/ob 1"]);
    assert_eq!(of("Device/_history").body["total"], 0);
}

#[test]
fn pages_come_from_one_state() {
    let db = with_a_past();
    for (position, url) in ["_history", "Patient/_history", "Patient/b/_history"].into_iter().enumerate() {
        let whole = versions(&ask(&db, &format!("GET {url}?_count=100")));
        let first = ask(&db, &format!("GET {url}?_count=2"));
        put(&db, patient("b", &position.to_string()));
        let pages = pages(&db, first);
        assert_eq!(pages.len(), whole.len().div_ceil(2));
        assert_eq!(Vec::from_iter(pages.iter().flat_map(versions)), whole, "{url}");
    }
}

#[test]
fn since_and_at() {
    let db = database();
    let mut instants = Vec::new();
    for family in ["Lind", "Holm", "Moe"] {
        put(&db, patient("b", family));
        // The instants must differ from those of the writes, which are whole milliseconds.
        let between = "SELECT to_json(clock_timestamp()) #>> '{}', pg_sleep(0.002) FROM pg_sleep(0.002)";
        instants.push(db.value::<String>(between));
    }
    let [first, second, third] = &instants[..] else { unreachable!() };
    let written =
        ask(&db, "GET Patient/b/_history/2").body["meta"]["lastUpdated"].as_str().unwrap().to_owned();
    for (query, expected) in [
        (format!("_since={first}"), &[3, 2][..]),
        (format!("_since={third}"), &[]),
        (format!("_since={second}&_since={first}"), &[3]),
        ("_since=2001-01-01T00:00:00Z".into(), &[3, 2, 1]),
        (format!("_at={first}"), &[1]),
        (format!("_at={second}"), &[2]),
        (format!("_at={written}"), &[2]),
        (format!("_at=ge{second}"), &[3, 2]),
        (format!("_at=ge{first}&_at=le{second}"), &[2, 1]),
        (format!("_at=le{second}&_since={first}"), &[2]),
        ("_at=2001".into(), &[]),
        ("_at=2999".into(), &[3]),
    ] {
        for url in ["_history", "Patient/_history", "Patient/b/_history"] {
            let pages = pages(&db, ask(&db, &format!("GET {url}?{query}&_count=1")));
            let expected = Vec::from_iter(expected.iter().map(|version| format!("Patient/b {version}")));
            assert_eq!(Vec::from_iter(pages.iter().flat_map(versions)), expected, "{url}?{query}");
        }
    }
}

#[test]
fn a_history_can_ask_for_parts_or_a_count() {
    let db = with_a_past();
    for url in ["_history", "Patient/b/_history"] {
        let pages = pages(&db, ask(&db, &format!("GET {url}?_elements=gender&_count=2")));
        assert!(pages.iter().flat_map(|page| page.each("/resource/name/0/family")).all(str::is_empty));
        assert!(pages.iter().all(|page| page.each("/resource/meta/tag/0/code").contains(&"SUBSETTED")));
        assert_eq!(pages[0].each("/resource/gender")[1], "other");
    }
    for query in ["_count=0", "_summary=count"] {
        let count = ask(&db, &format!("GET Patient/_history?{query}")).is(200);
        assert!(count.body["total"] == 4 && count.body["entry"].is_null() && count.link("next").is_none());
    }
}

#[test]
fn bad_requests() {
    check_statuses(
        &clinic(),
        &[
            ("GET Patient/nobody/_history", 404),
            ("GET Nothing/_history", 404),
            ("GET _history?_since=soon", 400),
            ("GET _history?_at=ne2020", 400),
            ("GET _history?_count=-1", 400),
            ("GET _history?_page=x", 400),
            ("GET _history?_summary=x", 400),
            ("GET _history?_sort=_lastUpdated\nPrefer: handling=lenient", 400),
            ("GET _history?_sort=-_lastUpdated", 200),
            ("GET _history?_list=x\nPrefer: handling=lenient", 400),
            ("GET _history?name=x", 400),
            ("GET _history?name=x\nPrefer: handling=lenient", 200),
        ],
    );
}

#[test]
fn old_versions_can_be_deleted() {
    let db = with_a_past();
    let left = || versions(&ask(&db, "GET Patient/b/_history"));
    check_statuses(
        &db,
        &[
            ("DELETE Patient/b/_history/3", 400),
            ("DELETE Patient/b/_history?_since=2999", 400),
            ("DELETE Patient/b/_history/x", 204),
            ("DELETE Patient/b/_history/2", 204),
            ("GET Patient/b/_history/2", 404),
        ],
    );
    for request in
        ["DELETE Patient/b/_history/", "DELETE Patient/b/_history//?_format=json", "DELETE Patient/b/"]
    {
        ask(&db, request).refuses(400, "invalid", "end in a slash");
        let batch = send(&db, "POST /", bundle("batch", &[(request, Value::Null)])).is(200);
        assert!(batch.each("/response/status")[0].starts_with("400"), "{request}");
    }
    assert_eq!(left(), ["Patient/b 3", "Patient/b 1"]);
    ask(&db, "DELETE Patient/b/_history").is(204);
    assert_eq!(left(), ["Patient/b 3"]);
}
