//! Transactions and batches as requests. `writing` has the rules of their entries.

use super::*;

#[test]
fn a_transaction_links_its_entries_and_reads_last() {
    let db = database();
    let mut linked = observation("o", "");
    linked["subject"]["reference"] = json!("urn:uuid:1");
    let mut request = bundle(
        "transaction",
        &[
            ("GET Observation?patient.family=ek", Value::Null),
            ("POST Patient", patient("c", "Ek")),
            ("PUT Observation/o", linked),
        ],
    );
    request["entry"][1]["fullUrl"] = json!("urn:uuid:1");
    let answer = send(&db, &format!("POST {BASE}"), &request).is(200);
    assert_eq!(answer.body["type"], "transaction-response");
    assert_eq!(answer.each("/response/status"), ["200 OK", "201 Created", "201 Created"]);
    assert_eq!(answer.each("/resource/entry/0/resource/id"), ["o", "", ""]);
    assert_eq!(answer.each("/resource/resourceType"), ["Bundle", "", ""]);

    let whole = send(&db, "POST /?_format=json\nPrefer: return=representation", &request).is(200);
    assert_eq!(
        whole.each("/resource/subject/reference")[2],
        format!("Patient/{}", whole.each("/resource/id")[1])
    );
    let told = send(&db, "POST \nPrefer: return=OperationOutcome", &request).is(200);
    assert_eq!(told.each("/response/outcome/issue/0/severity"), ["", "information", "information"]);
}

#[test]
fn a_failed_transaction_has_the_status_of_its_entry_and_leaves_nothing() {
    let db = clinic();
    for (line, status, code) in [
        ("GET Patient/nobody", 404, "not-found"),
        ("GET Patient?nmae=x", 400, "invalid"),
        ("DELETE Patient?gender=other", 412, "conflict"),
        ("POST Patient/a/$erase", 400, "not-supported"),
    ] {
        let request = bundle("transaction", &[("PUT Patient/c", patient("c", "Ek")), (line, Value::Null)]);
        send(&db, "POST /", request).refuses(status, code, "Bundle.entry[1]");
    }
    for body in [
        patient("c", "Ek"),
        bundle("collection", &[]),
        json!({"resourceType": "Bundle", "type": "batch", "entry": 1}),
    ] {
        send(&db, "POST /", body).is(400);
    }
    ask(&db, "POST /").is(400);
    assert_eq!(changes(&db), 5);
}

#[test]
fn a_batch_takes_every_interaction() {
    let db = clinic();
    let cases = [
        ("PUT Patient/c", patient("c", "Ek"), "201 Created"),
        ("PUT Patient/d", patient("e", "Ek"), "400 Bad Request"),
        ("GET Patient/nobody", Value::Null, "404 Not Found"),
        ("HEAD Patient/a", Value::Null, "200 OK"),
        ("GET Patient?nmae=x", Value::Null, "200 OK"),
        ("GET Patient/_history", Value::Null, "200 OK"),
        ("GET Patient/a/$everything", Value::Null, "200 OK"),
        ("GET metadata?_summary=true", Value::Null, "200 OK"),
        ("POST Observation/$erase", parameters(&[("id", json!("ob"))]), "200 OK"),
        ("POST $reindex", Value::Null, "202 Accepted"),
        ("POST Patient/a", Value::Null, "405 Method Not Allowed"),
        ("POST /", bundle("batch", &[]), "400 Bad Request"),
    ];
    let request = bundle("batch", &cases.clone().map(|(line, resource, _)| (line, resource)));
    let answer = send(&db, "POST /\nPrefer: handling=lenient", request).is(200);
    assert_eq!(answer.each("/response/status"), cases.map(|(_, _, status)| status));
    assert_eq!(
        answer.each("/resource/resourceType")[3..8],
        ["", "Bundle", "Bundle", "Bundle", "CapabilityStatement"]
    );
    assert_eq!(db.search("?_id=c,d,e,ob"), ["Patient/c"]);
}

#[test]
fn a_bundle_sent_to_its_type_is_stored_and_not_run() {
    let db = database();
    send(&db, "POST Bundle", bundle("transaction", &[("PUT Patient/c", patient("c", "Ek"))])).is(201);
    ask(&db, "GET Patient/c").is(404);
}
