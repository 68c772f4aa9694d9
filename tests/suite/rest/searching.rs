//! Search by GET and by POST.

use super::*;

const FORM: &str = "Content-Type: application/x-www-form-urlencoded";

#[test]
fn a_search_is_the_bundle_of_the_function() {
    let db = clinic();
    for query in ["Patient?family=lind", "Observation?_include=Observation:patient", "Patient?_summary=count"]
    {
        let expected: String = db.value_with("SELECT fhir_search_bundle($1)::text", &[&query]);
        assert_eq!(ask(&db, &format!("GET {query}")).is(200).text, Some(expected));
    }
}

#[test]
fn every_level_by_get_and_by_post() {
    let db = clinic();
    for (path, post_path, query, expected) in [
        ("", "_search", "_id=a,oa", &["a", "oa"][..]),
        ("", "_search", "_type=Patient,Organization", &["a", "b", "org"]),
        ("Patient", "Patient/_search", "family=van+Berg", &["a"]),
        ("Patient", "Patient/_search", "", &["a", "b"]),
        ("Patient/a/Observation", "Patient/a/Observation/_search", "status=final", &["oa"]),
        ("Patient/b/*", "Patient/b/_search", "_type=Observation", &["ob"]),
    ] {
        let by_get = ask(&db, &format!("GET {BASE}/{path}?{query}")).is(200);
        assert_eq!(by_get.ids(), expected, "{path}?{query}");
        assert_eq!(send(&db, &format!("POST {post_path}\n{FORM}"), query).text, by_get.text, "{post_path}");
        assert_eq!(ask(&db, &format!("POST {post_path}?{query}")).text, by_get.text, "{post_path}");
    }
    assert_eq!(ask(&db, &format!("GET {BASE}")).ids().len(), 5);
    assert_eq!(send(&db, "POST Patient/_search?_id=a,b", "_id=b,c").ids(), ["b"]);
    assert!(send(&db, "POST Patient/_search", "_pretty=true").text.unwrap().contains('\n'));
    send(&db, "POST Patient/_search", "_format=xml").is(406);
    send(&db, "POST Patient/_search\nContent-Type: application/json", r#"{"name":"x"}"#).is(415);
    send(&db, "POST Patient/_search", r#"{"name":"x"}"#).is(400);
    send(&db, "POST Patient/_search", format!("name={}", "x".repeat(1 << 20))).is(413);
}

#[test]
fn a_plus_is_a_space_and_links_keep_both() {
    let db = database();
    for (id, family) in [("p1", "A+B"), ("p2", "A+B"), ("s1", "A B"), ("s2", "A B")] {
        put(&db, patient(id, family));
    }
    for (value, expected) in [("A%2BB", ["p1", "p2"]), ("A+B", ["s1", "s2"]), ("A%20B", ["s1", "s2"])] {
        let query = format!("family:exact={value}&_count=1&_format=application/fhir+json");
        for first in [ask(&db, &format!("GET Patient?{query}")), send(&db, "POST Patient/_search", &query)] {
            assert!(first.link("next").unwrap().starts_with(&format!("{BASE}/Patient?")));
            assert_eq!(ids_in(&pages(&db, first)), expected, "{value}");
        }
    }
    put(&db, observation("o", "p1"));
    for offset in ["+01:00", "%2B01:00"] {
        assert_eq!(
            ask(&db, &format!("GET Observation?date=2024-01-05T11:00:00{offset}")).is(200).ids(),
            ["o"]
        );
    }
}

#[test]
fn prefer_sets_the_handling_for_one_request() {
    let db = clinic();
    let lenient = ask(&db, "GET Patient?nmae=x&_id=a\nPrefer: handling=lenient").is(200);
    assert_eq!(lenient.each("/search/mode"), ["match", "outcome"]);
    assert_eq!(lenient.link("self"), Some(&*format!("{BASE}/Patient?_id=a")));
    db.execute("BEGIN");
    check_statuses(
        &db,
        &[
            ("GET Patient?nmae=x\nPrefer: return=minimal; handling=lenient", 200),
            ("GET Patient?nmae=x", 400),
            ("GET Patient?birthdate=soon\nPrefer: handling=lenient", 400),
            ("GET Patient?nmae=x", 400),
        ],
    );
    db.execute("COMMIT; SET fhir.handling = lenient");
    check_statuses(&db, &[("GET Patient?nmae=x\nPrefer: handling=strict", 400), ("GET Patient?nmae=x", 200)]);
}

#[test]
fn errors_name_the_parameter() {
    let db = clinic();
    ask(&db, "GET Patient?nmae=x").refuses(400, "invalid", "Did you mean \"name\"?");
    ask(&db, "GET Patient?_query=mine").refuses(400, "not-supported", "_query");
    ask(&db, "GET Patient?_page=x").refuses(400, "invalid", "_page");
    ask(&db, &format!("GET Patient?{}", "name=x&".repeat(501))).refuses(400, "too-costly", "at most");
    assert_eq!(ask(&db, "GET Patient?_count=0&_totalMethod=count").is(200).body["total"], 2);
}

#[test]
fn a_header_allows_a_partly_indexed_parameter() {
    let db = clinic();
    send(&db, "PUT SearchParameter/marital", marital()).is(201);
    put(&db, patient("c", "Ek"));
    let allowing = |line: &str| ask(&db, &format!("{line}\nx-ms-use-partial-indices: true"));
    let partial = allowing("GET Patient?marital=M").is(200);
    assert_eq!((partial.ids(), partial.each("/search/mode")), (vec!["c"], vec!["match", "outcome"]));
    ask(&db, "GET Patient?marital=M").refuses(409, "conflict", "not fully indexed");
    ask(&db, "GET Patient?marital=M\nx-ms-use-partial-indices: false").is(409);
    allowing("DELETE Patient?marital=M").is(409);
    db.execute("SET fhir.partial_index = evaluate");
    assert_eq!(allowing("GET Patient?marital=M").ids(), ["a", "b", "c"]);
}

#[test]
fn lenient_handling_never_ignores_a_modifier() {
    let db = clinic();
    let refused = [
        "Patient?family:rhymes=x",
        "Patient?family:=x",
        "Patient?birthdate:exact=2000",
        "Patient?_id:text=a",
        "Patient?_text:exact=a",
        "Patient?_list:not=a",
        "?_tag:rhymes=x",
        "Observation?code-value-quantity:missing=true",
        "Observation?subject:Patiant=a",
        "Observation?subject:Patiant.family=x",
        "Observation?subject:missing.family=x",
        "Observation?subject.name:rhymes=x",
        "Observation?_filter=subject:Patiant.family eq x",
        "Patient?_has:Observation:subject:code:rhymes=x",
        "Patient?_include:twice=Patient:organization",
        "Patient?_revinclude:twice=Observation:subject",
        "Observation?_sort=subject:Patiant.family",
        "Patient?_sort:desc=family",
        "Patient?_count:exact=1",
        "Patient?_filter:not=gender eq male",
        "?_type:not=Patient",
        "Patient?_elements:exclude=name",
        "Patient/a?_elements:exclude=name",
        "Patient/a/$everything?_type:not=Observation",
        "Patient/a/$everything?start:missing=true",
        "_history?_since:not=2020",
    ];
    let ignored = [
        "Patient?shoe:exact=9",
        "Observation?subject:Patient.shoe=9",
        "Patient?_has:Shoe:wearer:size=9",
        "Observation?_include=Observation:subject:Patiant",
    ];
    for (urls, status) in [(&refused[..], 400), (&ignored[..], 200)] {
        let heads = Vec::from_iter(urls.iter().map(|url| format!("GET {url}\nPrefer: handling=lenient")));
        check_statuses(&db, &Vec::from_iter(heads.iter().map(|head| (head.as_str(), status))));
    }
    db.check_sql(
        r#"SET fhir.handling = lenient;
        SELECT fhir_count('Patient?family:exakt=x'); --> ERROR 22023: …Did you mean "exact"?"#,
    );
}
