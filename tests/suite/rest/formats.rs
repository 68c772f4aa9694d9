//! Media types, `_format`, `_pretty`, and the arguments' own forms.

use super::*;

#[test]
fn only_json_is_given() {
    let db = clinic();
    for (asked, expected) in [
        ("\nAccept: */*", "application/fhir+json"),
        ("\nAccept: application/json", "application/json"),
        ("\nAccept: application/fhir+xml, application/fhir+json;q=0.5", "application/fhir+json"),
        ("\nAccept: application/fhir+json; fhirVersion=4.0", "application/fhir+json"),
        ("_format=json\nAccept: application/fhir+xml", "application/fhir+json"),
        ("_format=application/fhir+json", "application/fhir+json"),
        ("_format=application%2Ffhir%2Bjson", "application/fhir+json"),
        ("_format=application/json", "application/json"),
    ] {
        for url in ["Patient/a", "Patient", "Patient/_history", "Patient/a/$everything", "$reindex"] {
            let answer = ask(&db, &format!("GET {url}?{asked}")).is(200);
            assert_eq!(
                answer.header("Content-Type"),
                Some(&*format!("{expected}; charset=utf-8")),
                "{asked}"
            );
        }
    }
    for asked in [
        "\nAccept: application/fhir+xml",
        "\nAccept: application/fhir+json; fhirVersion=3.0",
        "_format=xml\nAccept: application/fhir+json",
        "_format=ttl",
    ] {
        for line in ["GET Patient/a", "GET Patient", "GET metadata", "DELETE Patient/a", "POST Patient"] {
            send(&db, &format!("{line}?{asked}"), patient("c", "Ek")).refuses(
                406,
                "not-supported",
                "fhir+json",
            );
        }
    }
    assert_eq!(changes(&db), 5);
}

#[test]
fn only_json_is_taken() {
    let db = database();
    let (xml, json) = (r#"<Patient xmlns="http://hl7.org/fhir"/>"#, patient("c", "Müller").to_string());
    send(&db, "POST Patient", xml).refuses(415, "not-supported", "application/fhir+xml");
    for (content_type, body, status) in [
        ("application/fhir+xml", xml, 415),
        ("text/plain", &json, 415),
        ("application/json-patch+json", &json, 415),
        ("application/fhir+json; charset=iso-8859-1", &json, 415),
        ("application/fhir+json; fhirVersion=3.0", &json, 415),
        ("application/fhir+json", xml, 400),
        ("Application/FHIR+JSON; charset=\"UTF-8\"; fhirVersion=4.0", &json, 201),
        ("application/json", &format!("\u{feff} {json}\n"), 201),
    ] {
        send(&db, &format!("POST Patient\nContent-Type: {content_type}"), body).is(status);
    }
    assert_eq!(changes(&db), 2);
}

#[test]
fn pretty_changes_only_white_space() {
    let db = clinic();
    put(&db, patient("c", "{\"a\": [1,\\"));
    for url in ["Patient/c", "Patient", "_history", "Patient/none"] {
        let [plain, pretty] =
            [false, true].map(|is_pretty| ask(&db, &format!("GET {url}?_pretty={is_pretty}")));
        assert!(!plain.text.unwrap().contains('\n') && pretty.text.unwrap().starts_with("{\n  \""), "{url}");
        assert!(["name", "entry", "issue"].iter().all(|key| plain.body[key] == pretty.body[key]), "{url}");
    }
    ask(&db, "GET Patient/a?_pretty=very").refuses(400, "invalid", "_pretty");
}

#[test]
fn arguments_of_the_wrong_form_are_answered_too() {
    clinic().check_sql(
        r#"SELECT status FROM fhir_request('GET', 'Patient/a'); --> 200
           SELECT status FROM fhir_request('GET', 'Patient/a', NULL, NULL); --> 200
           SELECT status FROM fhir_request(NULL, 'Patient/a'); --> 400
           SELECT status FROM fhir_request('GET', NULL); --> 400
           SELECT status FROM fhir_request('GET', 'Patient/a', headers => '[]'); --> 400
           SELECT status FROM fhir_request('GET', 'Patient/a', headers => '{"Accept": {}}'); --> 400
           SELECT status FROM fhir_request('GET', 'Patient/a', headers => '{"Accept": null, "X": 1e9999}'); --> 200
           SELECT status FROM fhir_request('GET', 'Patient/a', headers => '{"If-None-Match": [7, 1]}'); --> 304
           SELECT status FROM fhir_request('GET', 'Patient/a', headers => '{"if-match": "1", "If-Match": "7"}'); --> 200"#,
    );
}
