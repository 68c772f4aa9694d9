use serde_json::{Value, json};

use crate::{Collected, read};

const UUID: &str = "0b1f3a52-7c0e-4d0a-9a55-3f0c1d2e4b6a";

fn bundle(kind: &str, entries: Value) -> Collected {
    read(json!({"resourceType": "Bundle", "id": "whole", "type": kind, "entry": entries}).to_string())
}

fn about(reference: &str) -> Value {
    json!({"resourceType": "Observation", "id": "o", "subject": {"reference": reference}})
}

#[test]
fn only_bundles_that_carry_resources_are_unpacked() {
    let entries = json!([
        {"resource": about("urn:uuid:1")},
        {"fullUrl": "urn:uuid:1", "resource": {"resourceType": "Patient", "id": "p"}},
    ]);
    for kind in ["transaction", "batch", "collection", "searchset"] {
        let got = bundle(kind, entries.clone());
        assert_eq!(got.ids(), ["o", "p"]);
        assert_eq!(got.documents()[0], about("Patient/p"));
    }
    for kind in ["document", "message", "history", "Transaction"] {
        let got = bundle(kind, entries.clone());
        assert_eq!(got.documents()[0]["entry"], entries);
        assert!(got.ids() == ["whole"] && got.records[0].deferred_references.is_empty());
        assert_eq!(got.notes.is_empty(), matches!(kind, "document" | "message"), "{kind}");
    }
}

#[test]
fn a_bundle_in_an_entry_is_stored_whole_and_untouched() {
    let inner = json!({"resourceType": "Bundle", "id": "inner", "type": "collection", "entry": [{"resource": about("urn:uuid:1")}]});
    let outer = json!([{"resource": inner}, {"fullUrl": "urn:uuid:1", "resource": {"resourceType": "Patient", "id": "p"}}]);
    assert_eq!(bundle("batch", outer).documents()[0], inner);
}

#[test]
fn a_missing_id_comes_from_the_request_or_the_full_url() {
    let (patient, urn) = (json!({"resourceType": "Patient"}), format!("urn:uuid:{UUID}"));
    let got = bundle(
        "transaction",
        json!([
            {"fullUrl": "urn:uuid:9", "resource": {"resourceType": "Patient", "id": "own"}, "request": {"method": "PUT", "url": "Patient/other"}},
            {"fullUrl": "urn:uuid:8", "resource": patient, "request": {"method": "PUT", "url": "Patient/put"}},
            {"fullUrl": urn, "resource": patient, "request": {"method": "POST", "url": "Patient"}},
            {"fullUrl": "https://example.org/fhir/Patient/far/_history/3", "resource": patient},
        ]),
    );
    assert_eq!(got.ids(), ["own", "put", UUID, "far"]);
}

#[test]
fn an_id_from_content_ignores_layout_and_never_changes() {
    let got = read(
        r#"{"resourceType":"Patient","active":true} { "active": true, "resourceType": "P\u0061tient" }
        {"resourceType":"Patient","active":false}"#,
    );
    assert_eq!(got.ids()[..2], ["8598a191-808b-86ee-a7db-db371d777943"; 2]);
    assert_ne!(got.ids()[2], got.ids()[0]);
}

#[test]
fn a_local_name_used_by_two_bundles_makes_two_resources() {
    let visit = |value: u32| {
        let observation = json!({"resourceType": "Observation", "subject": {"reference": "urn:uuid:patient"}, "valueInteger": value});
        bundle(
            "transaction",
            json!([{"fullUrl": "urn:uuid:patient", "resource": {"resourceType": "Patient"}}, {"resource": observation}]),
        )
    };
    let (first, second) = (visit(1), visit(2));
    assert_eq!(first.ids(), visit(1).ids());
    assert_ne!(first.ids()[0], second.ids()[0]);
    assert_eq!(second.documents()[1]["subject"]["reference"], format!("Patient/{}", second.ids()[0]));
}

#[test]
fn one_condition_means_one_resource_and_is_reported() {
    let got = bundle(
        "transaction",
        json!([
            {"resource": {"resourceType": "Patient"}, "request": {"method": "POST", "url": "Patient", "ifNoneExist": "identifier=s|1"}},
            {"resource": {"resourceType": "Patient", "active": true}, "request": {"method": "PUT", "url": "Patient?identifier=s|1"}},
        ]),
    );
    assert_eq!(got.ids()[0], got.ids()[1]);
    assert!(got.notes[0].ends_with("condition: 2"), "{:?}", got.notes);
}

#[test]
fn references_and_attachments_are_rewritten_and_identifiers_are_not() {
    let document = |binary: &str, far: &str| {
        json!({
            "resourceType": "DocumentReference", "id": "d",
            "identifier": [{"value": "urn:uuid:b"}],
            "extension": [{"url": "urn:uuid:b", "valueReference": {"reference": binary}}],
            "contained": [about(binary)],
            "content": [{"attachment": {"url": binary}}],
            "author": [{"reference": far}, {"reference": "https://elsewhere.org/Patient/p"}, {"reference": "#o"},
                       {"reference": "urn:uuid:absent"}, {"reference": "Device?identifier=1"}, {"reference": "https://a.org/Patient?x=1"}],
        })
    };
    let got = bundle(
        "collection",
        json!([
            {"resource": document("urn:uuid:b", "https://example.org/Patient/p/_history/2")},
            {"fullUrl": "urn:uuid:b", "resource": {"resourceType": "Binary", "id": "bin"}},
            {"fullUrl": "https://example.org/Patient/p", "resource": {"resourceType": "Patient", "id": "p"}},
        ]),
    );
    assert_eq!(got.documents()[0], document("Binary/bin", "Patient/p/_history/2"));
    assert_eq!(got.records[0].deferred_references, ["urn:uuid:absent", "Device?identifier=1"]);
}

#[test]
fn a_full_url_of_two_resources_resolves_to_neither() {
    let twin = |id| json!({"fullUrl": "urn:uuid:1", "resource": {"resourceType": "Patient", "id": id}});
    let got = bundle("batch", json!([{"resource": about("urn:uuid:1")}, twin("a"), twin("b"), twin("a")]));
    assert_eq!(got.records[0].deferred_references, ["urn:uuid:1"]);
}

#[test]
fn entries_that_are_not_data_are_noted_or_refused() {
    let parameters = json!({"resourceType": "Parameters", "id": "x"});
    let got = bundle(
        "batch",
        json!([
            {"request": {"method": "GET", "url": "Patient/1"}},
            {"resource": {"resourceType": "OperationOutcome"}, "search": {"mode": "outcome"}},
            {"request": {"method": "DELETE", "url": "Patient/1"}},
            {"resource": parameters, "request": {"method": "PATCH", "url": "Patient/1"}},
            {"resource": parameters, "request": {"method": "POST", "url": "Patient/$match"}},
            {"request": {"method": "PUT", "url": "Patient/1"}},
            {"resourceType": "Patient", "id": "unwrapped"},
            {"resource": 7},
            {"resource": about("Patient/1"), "search": {"mode": "include"}},
        ]),
    );
    assert_eq!(got.ids(), ["o"]);
    let states: Vec<_> = got.errors.iter().map(|error| error.state.0).collect();
    assert_eq!(states, ["0A000", "0A000", "0A000", "22023", "22023", "22023"]);
    assert!(got.errors[0].message.starts_with("line 1, entry[2]: "));
    assert!(got.notes[0].ends_with(": 2"), "{:?}", got.notes);
    assert_eq!(bundle("batch", json!({"resource": about("x")})).only_error().0, "22023");
}

#[test]
fn an_entry_has_the_line_of_its_resource() {
    let got = read(
        r#"
        {"resourceType": "Bundle", "type": "batch", "entry": [
            {"resource": {"resourceType": "Patient",
                          "id": "a"}},
            {"fullUrl": "urn:uuid:b",
             "resource": {"resourceType": "Patient", "id": "b"}}]}"#,
    );
    assert_eq!(got.origins(), ["line 3, entry[0]", "line 6, entry[1]"]);
}
