//! A raw `+` in the queries of a Bundle's entries.

use super::*;

fn create_unless(condition: &str, resource: Value) -> Value {
    with(post(resource), "request.ifNoneExist", condition)
}

fn with_patients(identifiers: &[&str]) -> Database {
    let db = Database::new();
    for (at, identifier) in identifiers.iter().enumerate() {
        db.put(&with(patient(identifier), "id", format!("p{at}")).to_string());
    }
    db
}

#[test]
fn every_kind_of_condition_finds_a_space_or_a_plus() {
    for (stored, written) in [
        ("ward 4 east", "ward+4+east"),
        ("ann+lab@example.org", "ann+lab@example.org"),
        ("+15550100", "+15550100"),
        ("+1 555 0100", "urn:s|+1+555+0100"),
        ("a+b c", "a%2Bb+c"),
    ] {
        let db = with_patients(&[stored, "other"]);
        let (condition, url) = (format!("identifier={written}"), format!("Patient?identifier={written}"));
        for bundle_type in ["transaction", "batch"] {
            for entry in [
                create_unless(&condition, patient(stored)),
                create_unless(&url, patient(stored)),
                put(&url, patient(stored)),
                patch(&db, &url, r#"[{"op":"add","path":"/active","value":true}]"#),
            ] {
                assert_eq!(name(&send(&db, bundle_type, &[entry])[0]), "Patient/p0", "{url}");
            }
            let created = name(&send(&db, bundle_type, &[post(observation(&url))])[0]);
            assert_eq!(read(&db, &created)["subject"]["reference"], "Patient/p0");
        }
        let imported = literal(&with(observation(&url), "id", "imported"));
        db.execute(&format!("SELECT fhir_import({imported})"));
        assert_eq!(read(&db, "Observation/imported")["subject"]["reference"], "Patient/p0");
        send(&db, "transaction", &[ask("DELETE", &url)]);
        assert_eq!(db.search("Patient"), ["Patient/p1"]);
    }
}

#[test]
fn a_search_reads_it_as_a_request_of_its_own_does() {
    let db = with_patients(&["a b", "a+b"]);
    db.put(r#"{"resourceType":"Observation","id":"o","effectiveDateTime":"2024-03-01T10:00:00+02:00"}"#);
    for (method, url, id) in [
        ("GET", "Patient?identifier=a+b", "p0"),
        ("POST", "Patient/_search?identifier=a+b", "p0"),
        ("GET", "Patient?identifier=a%2Bb", "p1"),
        ("GET", "Observation?date=2024-03-01T09:00:00+01:00", "o"),
    ] {
        for bundle_type in ["transaction", "batch"] {
            let found = &send(&db, bundle_type, &[ask(method, url)])[0]["resource"];
            assert!(found["total"] == 1 && found["entry"][0]["resource"]["id"] == id, "{url}: {found}");
        }
    }
    send(&db, "transaction", &[ask("DELETE", "Observation?date=2024-03-01T09:00:00+01:00")]);
    assert_eq!(count(&db, "Observation"), 0);
}

#[test]
fn a_delete_takes_nothing_that_one_reading_would_keep() {
    let db = with_patients(&["a b", "a+b"]);
    db.put(r#"{"resourceType":"Organization","id":"o","name":"C Ward"}"#);
    let ambiguous = bundle_sql("transaction", &[ask("DELETE", "Patient?identifier=a+b")]);
    assert_error(&db, &ambiguous, "23000", "more than one");
    let deletes = [ask("DELETE", "Patient?identifier:not=a+b"), ask("DELETE", "Organization?name=C+")];
    send(&db, "transaction", &deletes);
    assert_eq!(count(&db, "?_type=Patient,Organization"), 3);
}

#[test]
fn a_filter_keeps_its_pluses_if_it_writes_spaces_another_way() {
    let db = with_patients(&["a b", "a+b"]);
    for (filter, found) in [(r#"identifier+eq+"a+b""#, "Patient/p0"), ("identifier%20eq%20a+b", "Patient/p1")]
    {
        let entry = create_unless(&format!("_filter={filter}"), patient("new"));
        assert_eq!(name(&send(&db, "transaction", &[entry])[0]), found);
    }
}

#[test]
fn escaped_spellings_stay_apart() {
    let db = Database::new();
    let entries = [("a%20b", "a b"), ("a%2Bb", "a+b")]
        .map(|(written, value)| create_unless(&format!("identifier={written}"), patient(value)));
    assert_eq!(statuses(&send(&db, "transaction", &entries)), [201, 201]);
}

#[test]
fn a_condition_waits_for_either_spelling() {
    for value in ["a b", "a+b"] {
        let db = Database::new();
        let alone = format!("SELECT fhir_create({}, 'identifier={value}')", literal(&patient(value)));
        let entry = bundle_sql("transaction", &[create_unless("identifier=a+b", patient(value))]);
        assert_eq!(race(&db, LEVELS[0], &alone, &entry, "COMMIT"), "ok");
        assert_eq!(count(&db, "Patient"), 1);
    }
}

#[test]
fn a_raw_plus_in_an_offset_works_inside_a_filter() {
    Database::new().check_sql(
        r#"SELECT fhir_put('{"resourceType":"Observation","id":"o","effectiveDateTime":"2024-01-10T09:45:00Z"}');
        SELECT body::jsonb ->> 'total' FROM fhir_request('GET', 'Observation?_filter=date+ge+2024-01-10T10:30:00+01:00'); --> 1
        SELECT body::jsonb ->> 'total' FROM fhir_request('GET', 'Observation?_filter=date ge 2024-01-10T10:50:00+01:00 and _id eq o'); --> 0"#,
    );
}

#[test]
fn a_lenient_history_refuses_a_modifier() {
    Database::new().check_sql(
        "SET fhir.handling = lenient;
         SELECT fhir_history_bundle('_history?colour=red') ->> 'total'; --> 0
         SELECT fhir_history_bundle('_history?_count:exact=1'); --> ERROR 22023",
    );
}
