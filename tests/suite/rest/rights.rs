//! Grants and row-level security.

use super::*;

fn act_with(db: &Database, right: Option<&str>) {
    db.execute("RESET ROLE");
    let role = db.role("client");
    if let Some(right) = right {
        db.execute(&format!("SELECT fhir_grant('{role}', '{right}')"));
    }
    db.execute(&format!("SET ROLE {role}"));
}

#[test]
fn each_request_needs_its_right() {
    let db = clinic();
    put(&db, patient("b", "Holm"));
    db.execute("SELECT fhir_reindex()");
    let reads = [
        "GET Patient/a",
        "GET Patient/b/_history/1",
        "GET Patient/none",
        "GET Patient/none/_history",
        "GET Patient?name=x",
        "POST Patient/_search",
        "GET _history",
        "GET Patient/a/$everything",
        "GET Subscription/$status",
        "GET Subscription/none/$events",
        "GET $reindex",
        "GET $reindex/1",
        "GET metadata?_summary=true",
    ];
    let writes = [
        ("POST Patient", patient("c", "Ek")),
        ("POST Patient\nIf-None-Exist: _id=a", patient("c", "Ek")),
        ("PUT Patient/a", patient("a", "Ek")),
        ("PUT Patient?_id=a", patient("a", "Moe")),
        ("PATCH Patient/a", json!([])),
        ("DELETE Patient/none", Value::Null),
        ("DELETE Observation?_id=ob", Value::Null),
        ("POST /", bundle("transaction", &[("POST Patient", patient("c", "Ek"))])),
    ];
    let administration = [
        ("PATCH $reindex/1", parameters(&[("status", json!("paused"))])),
        ("DELETE $reindex/1", Value::Null),
        ("POST $reindex", parameters(&[])),
        ("POST Patient/a/$reindex", parameters(&[])),
        ("DELETE Patient/b/_history/1", Value::Null),
        ("DELETE Patient/b/_history", Value::Null),
        ("POST Patient/b/$erase", parameters(&[])),
        ("POST Patient/a/$purge", parameters(&[])),
        ("PUT SearchParameter/marital", marital()),
    ];
    for (held, right) in [None, Some("read"), Some("write"), Some("admin")].into_iter().enumerate() {
        act_with(&db, right);
        let requests = reads.iter().map(|head| (1, *head, String::new()));
        let requests = requests.chain(writes.iter().map(|(head, body)| (2, *head, body.to_string())));
        let requests = requests.chain(administration.iter().map(|(head, body)| (3, *head, body.to_string())));
        for (needed, head, body) in requests {
            let answer = send(&db, head, body);
            if held < needed {
                answer.refuses(403, "forbidden", "permission denied");
            } else {
                assert!(answer.status < 300 || answer.status == 404 && head.contains("none"), "{answer:#?}");
            }
        }
    }
}

/// The caller is an admin who sees neither Patient/b, its Observation, the deleted Patient/c nor the Organization.
fn under_a_policy() -> Database {
    let db = clinic();
    put(&db, patient("c", "Ek"));
    db.execute(
        "SELECT fhir_delete('Patient/c');
         ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
         CREATE POLICY own ON fhir.resource USING (id NOT IN ('b', 'ob', 'c', 'org'))",
    );
    act_with(&db, Some("admin"));
    db
}

#[test]
fn what_a_policy_hides_is_answered_as_if_it_never_was() {
    let db = under_a_policy();
    for request in [
        "GET Patient/@",
        "GET Patient/@\nIf-None-Match: *",
        "GET Patient/@\nIf-Match: W/\"9\"",
        "GET Patient/@/_history/1",
        "GET Patient/@/_history/2",
        "GET Patient/@/_history",
        "GET Patient/@/$everything",
        "POST Patient/@/$reindex",
    ] {
        let texts = ["b", "c", "z"].map(|id| {
            ask(&db, &request.replace('@', id)).is(404).text.unwrap().replace(&format!("Patient/{id}"), "")
        });
        assert!(texts[0] == texts[2] && texts[1] == texts[2], "{texts:?}");
    }
    for url in [
        "?_count=1",
        "_history?_count=1",
        "Patient/a/$everything?_count=1",
        "Patient?_include=*&_revinclude=*",
    ] {
        assert_eq!(ids_in(&pages(&db, ask(&db, &format!("GET {url}")))), ["a", "oa"], "{url}");
    }
    for url in
        ["?_summary=count", "_history?_count=0", "_history?_at=ge2001", "Patient/a/$everything?_count=0"]
    {
        assert_eq!(ask(&db, &format!("GET {url}")).body["total"], 2, "{url}");
    }
    let link = ask(&db, "GET Patient/a/$everything?_count=1").link("next").unwrap().replace("/a/", "/b/");
    assert_eq!(ask(&db, &format!("GET {link}")).ids(), [""; 0]);
}

#[test]
fn what_a_policy_hides_cannot_be_changed() {
    let db = under_a_policy();
    send(&db, "PUT Patient/b", patient("b", "Ek")).refuses(403, "forbidden", "row-level security");
    send(&db, "PATCH Patient/b", json!([{"op": "remove", "path": "/name"}])).is(404);
    check_statuses(
        &db,
        &[
            ("DELETE Patient/b", 204),
            ("DELETE Patient?family=lind", 204),
            ("POST Patient/b/$erase", 403),
            ("POST Patient/b/$purge", 403),
            ("DELETE Patient/c/_history", 403),
        ],
    );
    db.execute("RESET ROLE");
    assert_eq!(changes(&db), 7);
}

#[test]
fn events_are_for_the_subscriber() {
    let db = database();
    act_with(&db, Some("write"));
    let id: String = db.value("SELECT fhir_subscribe('Patient', 'news')");
    let [status, events] = ["status", "events"].map(|name| format!("GET Subscription/{id}/${name}"));
    check_statuses(&db, &[(&status, 200), (&events, 200)]);
    act_with(&db, Some("write"));
    check_statuses(&db, &[(&status, 403), (&events, 403)]);
    assert_eq!(ask(&db, "GET Subscription/$status").is(200).body["total"], 0);
}
