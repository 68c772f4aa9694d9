//! Create, update, patch and delete, with their conditional forms.

use super::*;

const PATCH: &str = "Content-Type: application/json-patch+json";

fn unnamed(family: &str) -> Value {
    json!({"resourceType": "Patient", "name": [{"family": family}]})
}

fn set_gender(gender: &str) -> Value {
    json!([{"op": "replace", "path": "/gender", "value": gender}])
}

#[test]
fn a_create_assigns_the_id() {
    let db = database();
    let created = send(&db, "POST Patient", patient("ignored", "Ek")).is(201);
    let id = created.body["id"].as_str().unwrap();
    assert_ne!(id, "ignored");
    let location = format!("{BASE}/Patient/{id}/_history/1");
    assert_eq!((created.header("Location"), created.header("ETag")), (Some(&*location), Some("W/\"1\"")));
    let read = ask(&db, &format!("GET {location}")).is(200);
    assert_eq!((&read.body, read.header("Last-Modified")), (&created.body, created.header("Last-Modified")));

    db.execute("RESET fhir.base_url");
    assert_eq!(
        send(&db, "PUT Patient/c", patient("c", "Ek")).header("Location"),
        Some("Patient/c/_history/1")
    );
    db.execute(r"SET fhir.base_url = E'http://h/é\r\nX: y'");
    let location = "http://h/%C3%A9%0D%0AX:%20y/Patient/d/_history/1";
    assert_eq!(send(&db, "PUT Patient/d", patient("d", "Ek")).header("Location"), Some(location));
}

#[test]
fn an_update_creates_changes_or_leaves_alone() {
    let db = database();
    for (family, status, version) in [("Ek", 201, 1), ("Holm", 200, 2), ("Holm", 200, 2)] {
        let answer = send(&db, "PUT Patient/c", patient("c", family)).is(status);
        assert_eq!(answer.header("ETag"), Some(&*format!("W/\"{version}\"")));
        assert_eq!(answer.header("Location"), Some(&*format!("{BASE}/Patient/c/_history/{version}")));
        assert_eq!(answer.body["meta"]["versionId"], version.to_string());
    }
    let exact = r#"{"resourceType":"Observation","id":"o","valueQuantity":{"value":1.500}}"#;
    assert!(send(&db, "PUT Observation/o", exact).is(201).text.unwrap().contains("1.500"));
}

#[test]
fn a_bad_body_writes_nothing() {
    let db = database();
    let deep = format!(r#"{{"resourceType":"Patient","x":{}{}}}"#, "[".repeat(100_000), "]".repeat(100_000));
    for (head, body, fragment) in [
        ("POST Patient", "", "needs a resource"),
        ("POST Patient", "{", ""),
        ("POST Patient", "[]", ""),
        ("POST Patient", r#"{"resourceType":"Patient"} x"#, ""),
        ("POST Patient", r#"{"resourceType":"Patient","name":[{"text":"\u0000"}]}"#, ""),
        ("POST Patient", r#"{"resourceType":"Patient","active":true,"active":false}"#, "active"),
        ("POST Patient", r#"{"resourceType":"Patient","birthDate":"soon"}"#, "birthDate"),
        ("POST Patient", r#"{"resourceType":"Device"}"#, "resourceType"),
        ("POST Patient", &deep, "deep"),
        ("PUT Patient/c", r#"{"resourceType":"Patient"}"#, "id"),
        ("PUT Patient/c", r#"{"resourceType":"Patient","id":"d"}"#, "id"),
        ("PUT Patient/c?name=x", r#"{"resourceType":"Patient","id":"c"}"#, "name"),
    ] {
        let answer = send(&db, head, body).is(400);
        assert!(answer.body["issue"][0]["diagnostics"].as_str().unwrap().contains(fragment), "{answer:#?}");
    }
    assert_eq!(changes(&db), 0);
}

#[test]
fn prefer_picks_the_body() {
    let db = clinic();
    for (position, (prefer, expected)) in [
        ("return=minimal", Value::Null),
        ("return=representation", json!("Patient")),
        ("return=OperationOutcome", json!("OperationOutcome")),
        ("respond-async, RETURN=\"minimal\", return=representation", Value::Null),
        ("return=other", json!("Patient")),
    ]
    .into_iter()
    .enumerate()
    {
        for (head, body, status) in [
            ("POST Patient", unnamed("Ek"), 201),
            ("POST Patient\nIf-None-Exist: _id=a", unnamed("Ek"), 200),
            ("PUT Patient/b", patient("b", &position.to_string()), 200),
            ("PATCH Patient/b", set_gender("male"), 200),
        ] {
            let answer = send(&db, &format!("{head}\nPrefer: {prefer}"), body).is(status);
            assert_eq!(answer.body["resourceType"], expected, "{}", answer.request);
            assert!(["Location", "ETag", "Last-Modified"].iter().all(|name| answer.header(name).is_some()));
        }
    }
    let deleted = ask(&db, "DELETE Patient/b\nPrefer: return=OperationOutcome").is(200);
    assert_eq!(deleted.body["issue"][0]["severity"], "information");
    send(&db, "POST Patient\nPrefer: return=minimal", "{").is(400);
}

#[test]
fn a_write_can_answer_with_a_part_and_stores_the_whole() {
    let db = clinic();
    for (head, body, status) in [
        ("POST Patient?_elements=gender", patient("c", "Ek"), 201),
        ("PUT Patient/c?_elements=gender", patient("c", "Ek"), 201),
        ("PUT Patient?_id=c&_elements=gender", patient("c", "Holm"), 200),
        ("PATCH Patient/c?_elements=gender", set_gender("male"), 200),
    ] {
        let part = send(&db, head, body).is(status);
        assert!(
            part.is_subsetted() && part.body["gender"].is_string() && part.body["name"].is_null(),
            "{head}"
        );
        let whole = ask(&db, &format!("GET {}", part.header("Location").unwrap()));
        assert!(!whole.is_subsetted() && whole.body["name"].is_array(), "{head}");
    }
    send(&db, "PUT Patient/d?_summary=count", patient("d", "Ek")).is(400);
    check_statuses(
        &db,
        &[("GET Patient/d", 404), ("DELETE Patient?_id=c&_summary=count", 400), ("GET Patient/c", 200)],
    );
}

#[test]
fn versions_guard_writes() {
    let db = clinic();
    let before = changes(&db);
    let changed = patient("b", "Holm");
    send(&db, "PUT Patient/b\nIf-Match: W/\"2\"", &changed).refuses(412, "conflict", "is at version 1");
    for (head, body, status) in [
        ("PUT Patient/b\nIf-None-Match: *", changed.clone(), 412),
        ("PUT Patient?_id=b\nIf-Match: W/\"2\"", changed.clone(), 412),
        ("PUT Patient/c\nIf-Match: *", patient("c", "Ek"), 412),
        ("PATCH Patient/b\nIf-Match: W/\"2\"", set_gender("male"), 412),
        ("DELETE Patient/b\nIf-Match: W/\"2\"", Value::Null, 412),
        ("DELETE Patient?_id=b\nIf-Match: W/\"2\"", Value::Null, 412),
        // A guard that cannot be obeyed is never ignored.
        ("PUT Patient/b\nIf-Match: ", changed.clone(), 400),
        ("PUT Patient/b\nIf-None-Exist: name=x", changed.clone(), 400),
        ("PUT Patient/b\nIf-Unmodified-Since: Sun, 06 Nov 1994 08:49:37 GMT", changed.clone(), 400),
        ("POST Patient\nIf-Match: W/\"1\"", changed.clone(), 400),
        ("POST Patient/b/$erase\nIf-Match: W/\"2\"", parameters(&[]), 400),
        ("POST /\nIf-Match: W/\"2\"", bundle("batch", &[("DELETE Patient/b", Value::Null)]), 400),
    ] {
        send(&db, head, body).is(status);
    }
    assert_eq!(changes(&db), before);
    send(&db, "PUT Patient/b\nIf-Match: W/\"1\"", changed).is(200);
    send(&db, "PATCH Patient/b\nIf-Match: \"2\"", set_gender("male")).is(200);
    ask(&db, "DELETE Patient/b\nIf-Match: W/\"3\"").is(204);
    send(&db, "PUT Patient/c\nIf-None-Match: *", patient("c", "Ek")).is(201);
}

#[test]
fn conditional_create() {
    let db = clinic();
    let absolute = format!("POST Patient\nIf-None-Exist: {BASE}/Patient?family=van%20Berg");
    for head in [
        "POST Patient\nIf-None-Exist: family=van+Berg",
        &absolute,
        "POST Patient?family=van+Berg&_format=json",
    ] {
        let found = send(&db, head, unnamed("Ek")).is(200);
        assert_eq!(found.header("Location"), Some(&*format!("{BASE}/Patient/a/_history/1")));
        assert_eq!(found.body["name"][0]["family"], "van Berg");
    }
    send(&db, "POST Patient\nIf-None-Exist: gender=other", unnamed("Ek")).refuses(
        412,
        "conflict",
        "more than one",
    );
    for condition in ["", "nmae=x", "name=", "Device?_id=a", "name=x&_count=1"] {
        send(
            &db,
            &format!("POST Patient\nPrefer: handling=lenient\nIf-None-Exist: {condition}"),
            unnamed("Ek"),
        )
        .is(400);
    }
    send(&db, "POST Patient\nIf-None-Exist: family=Ek", unnamed("Ek")).is(201);
    assert_eq!(db.search("Patient").len(), 3);
}

#[test]
fn conditional_update() {
    let db = clinic();
    assert_eq!(send(&db, "PUT Patient?family=lind&_pretty=true", unnamed("Holm")).is(200).body["id"], "b");
    assert_eq!(send(&db, "PUT Patient?family=ek", patient("c", "Ek")).is(201).body["id"], "c");
    send(&db, "PUT Patient?family=moe", unnamed("Moe")).is(201);
    let before = changes(&db);
    send(&db, "PUT Patient?family=holm", patient("c", "Ek")).refuses(400, "invalid", "id");
    send(&db, "PUT Patient?family=nobody", patient("c", "Ek")).refuses(409, "conflict", "does not match");
    send(&db, "PUT Patient?gender=other", unnamed("Ek")).is(412);
    send(&db, "PUT Patient", unnamed("Ek")).is(400);
    assert_eq!(changes(&db), before);
}

#[test]
fn patches() {
    let db = clinic();
    let patched = send(&db, &format!("PATCH Patient/b\n{PATCH}"), set_gender("male")).is(200);
    assert_eq!((patched.header("ETag"), &patched.body["gender"]), (Some("W/\"2\""), &json!("male")));
    assert_eq!(send(&db, "PATCH Patient?gender=male", set_gender("female")).is(200).body["id"], "b");
    let merge = "PATCH Patient/b\nContent-Type: application/merge-patch+json";
    let merged = send(&db, merge, json!({"active": true, "name": null})).is(200).body;
    assert!(merged["active"] == true && merged["name"].is_null() && merged["gender"] == "female");

    ask(&db, "DELETE Observation/ob").is(204);
    let before = changes(&db);
    let failing_test = json!([set_gender("male")[0], {"op": "test", "path": "/active", "value": false}]);
    for (url, body, status) in [
        ("Patient/b", failing_test, 412),
        ("Patient/b", json!([{"op": "remove", "path": "/birthDate"}]), 422),
        ("Patient/b", json!([{"op": "replace", "path": "/id", "value": "c"}]), 422),
        ("Patient/b", json!([{"op": "add", "path": "/birthDate", "value": "soon"}]), 400),
        ("Patient/b", json!([{"op": "smash", "path": "/id"}]), 400),
        ("Patient/b", json!({"active": false}), 400),
        ("Patient/c", set_gender("male"), 404),
        ("Observation/ob", set_gender("male"), 410),
        ("Patient?family=nobody", set_gender("male"), 404),
        ("Patient?_id=a,b", set_gender("male"), 412),
    ] {
        send(&db, &format!("PATCH {url}\n{PATCH}"), body).is(status);
    }
    send(&db, "PATCH Patient/b", parameters(&[])).refuses(415, "not-supported", "FHIRPath Patch");
    send(&db, "PATCH Patient/b", "7").is(400);
    send(&db, "PATCH Patient/b", &set_gender("male")[0]).refuses(400, "invalid", "an array of operations");
    ask(&db, "PATCH Patient/b").is(400);
    assert_eq!(changes(&db), before);
}

#[test]
fn a_resource_of_another_type_is_not_merged() {
    let db = clinic();
    let binary =
        json!({"resourceType": "Binary", "contentType": "application/json-patch+json", "data": "W10="});
    send(&db, "PATCH Patient/b\nContent-Type: application/fhir+json", binary).is(422);
    assert_eq!(ask(&db, "GET Patient/b").header("ETag"), Some("W/\"1\""));
}

#[test]
fn deletes() {
    let db = clinic();
    check_statuses(
        &db,
        &[
            ("DELETE Patient", 400),
            ("DELETE Patient/", 400),
            ("DELETE Patient?nmae=x\nPrefer: handling=lenient", 400),
            ("DELETE Patient?gender=other&_count=1", 400),
            ("DELETE Patient/a?_cascade=delete", 400),
            ("DELETE Patient?gender=other", 412),
            ("DELETE Patient?family=nobody", 204),
            ("DELETE Patient/nobody", 204),
        ],
    );
    assert_eq!(changes(&db), 5);
    check_statuses(
        &db,
        &[
            ("DELETE Patient?family=lind", 204),
            ("DELETE Observation/oa", 204),
            ("DELETE Observation/oa", 204),
        ],
    );
    assert_eq!(db.search(""), ["Observation/ob", "Organization/org", "Patient/a"]);
    assert_eq!(changes(&db), 7);
}

#[test]
fn the_users_own_rules_get_their_statuses() {
    let db = clinic();
    db.execute(
        "ALTER TABLE fhir.resource ADD CHECK (id <> 'checked');
         CREATE UNIQUE INDEX ON fhir.resource ((resource #>> '{name,0,family}'));
         CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN RAISE 'not on this ward'; END$$;
         CREATE TRIGGER refuse AFTER INSERT ON fhir.resource FOR EACH ROW WHEN (NEW.id = 'refused') EXECUTE FUNCTION refuse();
         SET fhir.check_references = on",
    );
    send(&db, "PUT Patient/checked", patient("checked", "Ek")).refuses(
        422,
        "business-rule",
        "check constraint",
    );
    send(&db, "PUT Patient/refused", patient("refused", "Ek")).refuses(
        422,
        "business-rule",
        "not on this ward",
    );
    send(&db, "PUT Patient/c", patient("c", "Lind")).refuses(409, "conflict", "unique");
    send(&db, "PUT Observation/o", observation("o", "nobody")).refuses(409, "conflict", "Patient/nobody");
    ask(&db, "DELETE Patient/a").refuses(409, "conflict", "Observation/oa");
    assert_eq!(changes(&db), 5);
}
