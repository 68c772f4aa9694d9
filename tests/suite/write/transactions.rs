use super::*;

fn named(full_url: &str, entry: Value) -> Value {
    with(entry, "fullUrl", full_url)
}

fn unless(condition: &str, resource: Value) -> Value {
    with(post(resource), "request.ifNoneExist", condition)
}

#[test]
fn responses_are_in_request_order_and_reads_see_the_writes() {
    let db = Database::new();
    send(&db, "transaction", &[put("Patient/old", patient("0")), put("Patient/same", patient("9"))]);
    let entries = send(
        &db,
        "transaction",
        &[
            ask("GET", "Patient?identifier=0,1,2&_sort=identifier"),
            ask("GET", "/Patient/a"),
            put("Patient/a", patient("1")),
            post(with(patient("2"), "id", "ignored")),
            ask("DELETE", "Patient/old"),
            ask("HEAD", "Patient/a"),
            ask("GET", "Patient/old/_history/1"),
            ask("GET", "Patient/old/_history"),
            put("Patient/same", patient("9")),
            ask("DELETE", "Patient/never"),
            ask("POST", "Patient/_search?identifier=1"),
            ask("GET", "Patient/a?_elements=active"),
        ],
    );
    assert_eq!(statuses(&entries), [200, 200, 201, 201, 204, 200, 200, 200, 200, 204, 200, 200]);
    let stored = read(&db, "Patient/a");
    let response = json!({
        "status": "201 Created", "location": "Patient/a/_history/1", "etag": "W/\"1\"",
        "lastModified": stored["meta"]["lastUpdated"],
    });
    assert_eq!(entries[2], json!({"response": response}));
    assert_eq!(entries[0]["resource"]["total"], 2);
    assert_eq!(entries[1]["resource"], stored);
    assert_ne!(name(&entries[3]), "Patient/ignored");
    assert_eq!((entries[5].get("resource"), &entries[5]["response"]["etag"]), (None, &json!("W/\"1\"")));
    assert_eq!(entries[6]["resource"]["id"], "old");
    assert_eq!(entries[7]["resource"]["entry"][0]["request"]["method"], "DELETE");
    assert_eq!(entries[8]["response"]["location"], "Patient/same/_history/1");
    assert_eq!(entries[10]["resource"]["total"], 1);
    assert_eq!(entries[11]["resource"].get("identifier"), None);
    assert!(send(&db, "transaction", &[]).is_empty());
}

#[test]
fn a_read_can_be_conditional() {
    let db = Database::new();
    let instant =
        send(&db, "transaction", &[put("Patient/a", patient("1"))])[0]["response"]["lastModified"].clone();
    let get = |key, value: Value| with(ask("GET", "Patient/a"), key, value);
    let entries = send(
        &db,
        "transaction",
        &[
            get("request.ifNoneMatch", "W/\"1\"".into()),
            get("request.ifNoneMatch", "W/\"2\"".into()),
            get("request.ifModifiedSince", instant),
            get("request.ifModifiedSince", "2020-01-01T00:00:00+01:00".into()),
        ],
    );
    assert_eq!(statuses(&entries), [304, 200, 304, 200]);
    assert_eq!(entries[0].get("resource"), None);
}

#[test]
fn links_are_replaced_by_their_type() {
    let db = Database::new();
    let document = |link: &str, binary: &str| {
        json!({
            "resourceType": "DocumentReference",
            "text": {"status": "generated", "div": format!(
                "<div>href=\"urn:uuid:p\" isn't a link <a title='>' href=\"{link}\">é</a><img\nsrc = '{binary}' alt='urn:uuid:p'/></div>"
            )},
            "masterIdentifier": {"system": "urn:ietf:rfc:3986", "value": "urn:uuid:p"},
            "subject": {"reference": link, "display": "urn:uuid:p"},
            "author": [{"reference": "urn:uuid:unknown"}, {"reference": format!("{link}#part")}],
            "status": "current",
            "_status": {"extension": [{"url": "http://x/e", "valueUri": link}]},
            "extension": [{"url": "http://x/c", "valueCanonical": "urn:uuid:p"}, {"url": "http://x/s", "valueString": "urn:uuid:p"}],
            "content": [{"attachment": {"url": binary}}],
            "contained": [{"resourceType": "Provenance", "id": "c", "policy": ["http://x/p", link], "target": [{"reference": link}]}],
        })
    };
    let inner = json!({"resourceType": "Bundle", "type": "collection", "entry": [{"resource": observation("urn:uuid:p")}]});
    let entries = send(
        &db,
        "transaction",
        &[
            post(document("urn:uuid:p", "urn:oid:1.2.3")),
            named("urn:uuid:p", post(patient("1"))),
            named(
                "urn:oid:1.2.3",
                put("Binary/b", json!({"resourceType": "Binary", "contentType": "text/plain"})),
            ),
            post(inner.clone()),
            ask("GET", "DocumentReference?subject=urn:uuid:p&identifier=urn:uuid:p"),
        ],
    );
    let content = |entry| {
        let mut stored = read(&db, &name(entry));
        stored.as_object_mut().unwrap().retain(|key, _| key != "id" && key != "meta");
        stored
    };
    assert_eq!(content(&entries[0]), document(&name(&entries[1]), "Binary/b"));
    assert_eq!(content(&entries[3]), inner);
    assert_eq!(entries[4]["resource"]["total"], 1);
}

#[test]
fn relative_links_are_read_against_the_full_url() {
    let db = Database::new();
    let system = "http://x/fhir/CodeSystem/c";
    let entries = send(
        &db,
        "transaction",
        &[
            named("http://x/fhir/Patient/1", post(patient("1"))),
            named("http://x/fhir/Observation/1", post(observation("Patient/1"))),
            named("http://y/fhir/Observation/1", post(observation("Patient/1"))),
            post(observation("http://x/fhir/Patient/1/_history/7")),
            named(system, post(json!({"resourceType": "CodeSystem", "url": system}))),
            post(with(observation("Patient/1"), "code", json!({"coding": [{"system": system}]}))),
        ],
    );
    let stored: Vec<_> = entries.iter().map(|entry| read(&db, &name(entry))).collect();
    assert_eq!(stored[1]["subject"]["reference"], name(&entries[0]));
    assert_eq!(stored[2]["subject"]["reference"], "Patient/1");
    assert_eq!(stored[3]["subject"]["reference"], entries[0]["response"]["location"]);
    assert_eq!([&stored[4]["url"], &stored[5]["code"]["coding"][0]["system"]], [system, system]);
}

#[test]
fn conditions_see_the_entries_processed_before_them() {
    let db = Database::new();
    let stored = ["1", "2", "3", "4"].map(|id| put(&format!("Patient/{id}"), patient(id)));
    send(&db, "transaction", &stored);
    let entries = send(
        &db,
        "transaction",
        &[
            named("urn:uuid:o", unless("subject=urn:uuid:1", observation("urn:uuid:1"))),
            named("urn:uuid:1", unless("identifier=1", patient("1"))),
            unless("identifier=2", patient("2")),
            ask("DELETE", "Patient?identifier=2"),
            put("Patient?identifier=3", with(patient("3"), "active", true)),
            unless("identifier=5", patient("5")),
            unless("identifier=urn:s|5", patient("5")),
            put("Patient?identifier=6", patient("6")),
            ask("DELETE", "Patient?identifier=7"),
        ],
    );
    assert_eq!(statuses(&entries), [201, 200, 201, 204, 200, 201, 200, 201, 204]);
    assert_eq!(read(&db, &name(&entries[0]))["subject"]["reference"], "Patient/1");
    assert_eq!(entries[4]["response"]["location"], "Patient/3/_history/2");
    assert_eq!(name(&entries[5]), name(&entries[6]));
    assert_eq!((count(&db, "Patient"), read(&db, "Patient/2")), (6, Value::Null));

    let again = send(
        &db,
        "transaction",
        &[
            unless("subject=urn:uuid:1", observation("urn:uuid:1")),
            named("urn:uuid:1", unless("identifier=1", patient("1"))),
        ],
    );
    assert_eq!((statuses(&again), name(&again[0])), (vec![200, 200], name(&entries[0])));
}

#[test]
fn conditional_references_match_the_store_as_the_bundle_leaves_it() {
    let db = Database::new();
    send(
        &db,
        "transaction",
        &[put("Patient/a", patient("1")), put("Patient/b", patient("2")), put("Patient/c", patient("3"))],
    );
    let encounter = json!({"resourceType": "Encounter", "subject": {"reference": "Patient?identifier=new"}});
    let entries = send(
        &db,
        "transaction",
        &[
            post(observation("Patient?identifier=urn:s|1")),
            post(observation("Patient?identifier=2")),
            post(with(
                observation("Patient?identifier=new"),
                "encounter.reference",
                "Encounter?subject:Patient.identifier=new",
            )),
            post(patient("new")),
            put("Patient/b", patient("moved")),
            put("Patient/d", patient("2")),
            post(encounter),
        ],
    );
    let target = |at: usize, key| read(&db, &name(&entries[at]))[key]["reference"].clone();
    assert_eq!([target(0, "subject"), target(1, "subject")], ["Patient/a", "Patient/d"]);
    assert_eq!([target(2, "subject"), target(2, "encounter")], [name(&entries[3]), name(&entries[6])]);

    let fails = |reference, other: Value, state, fragment| {
        assert_error(
            &db,
            &bundle_sql("transaction", &[other, post(observation(reference))]),
            state,
            fragment,
        );
    };
    fails(
        "Patient?identifier=3",
        ask("DELETE", "Patient/c"),
        "23000",
        "Bundle.entry[1]: no resource matches",
    );
    fails("Patient?identifier=3", post(patient("3")), "23000", "Bundle.entry[1]: more than one");
    fails("Patient?identifier=", post(patient("4")), "22023", "Bundle.entry[1]: reference");
}

#[test]
fn a_patch_keeps_decimals_and_can_link() {
    let db = Database::new();
    db.put(r#"{"resourceType":"Observation","id":"o","status":"final","valueQuantity":{"value":1.50}}"#);
    let operations = r#"[{"op":"test","path":"/status","value":"final"},
        {"op":"add","path":"/subject","value":{"reference":"urn:uuid:p"}},
        {"op":"add","path":"/referenceRange","value":[{"low":{"value":0.10000000000000000000010}}]},
        {"op":"copy","from":"/valueQuantity","path":"/referenceRange/0/high"}]"#;
    let entries = send(
        &db,
        "transaction",
        &[
            with(patch(&db, "Observation?status=final", operations), "request.ifMatch", "W/\"1\""),
            named("urn:uuid:p", post(patient("1"))),
        ],
    );
    assert_eq!(entries[0]["response"]["location"], "Observation/o/_history/2");
    let stored = read(&db, "Observation/o");
    assert_eq!(stored["subject"]["reference"], name(&entries[1]));
    assert_eq!(
        stored["referenceRange"].to_string(),
        r#"[{"high":{"value":1.50},"low":{"value":0.10000000000000000000010}}]"#
    );

    let repeated = |operation, times| format!("[{}]", vec![operation; times].join(","));
    let doubling = repeated(r#"{"op":"copy","from":"/referenceRange","path":"/referenceRange/-"}"#, 60);
    let deepening = repeated(
        r#"{"op":"add","path":"/a","value":{}},{"op":"move","from":"/subject","path":"/a/a"},{"op":"move","from":"/a","path":"/subject"}"#,
        500,
    );
    for (operations, state) in [
        (r#"[{"op":"test","path":"/status","value":"amended"}]"#, "23000"),
        (r#"[{"op":"remove","path":"/nothing"}]"#, "22023"),
        (r#"[{"op":"replace","path":"/id","value":"other"}]"#, "22023"),
        (r#"[{"op":"replace","path":"","value":1}]"#, "22023"),
        (r#"[{"op":"add","path":"/status"}]"#, "22023"),
        (r#"[{"op":"add","path":"/effectiveDateTime","value":"never"}]"#, "22023"),
        ("[1]", "22023"),
        ("[", "22P02"),
        (&doubling, "54000"),
        (&deepening, "54000"),
    ] {
        assert_error(
            &db,
            &bundle_sql("transaction", &[patch(&db, "Observation/o", operations)]),
            state,
            "Bundle.entry[0]",
        );
    }
}

#[test]
fn one_faulty_entry_fails_all_and_is_named() {
    let db = Database::new();
    send(&db, "transaction", &[put("Patient/a", patient("1")), put("Patient/b", patient("2"))]);
    let sound =
        [named("urn:uuid:1", post(patient("3"))), put("Patient/a", with(patient("1"), "active", true))];
    let changed = || put("Patient/b", patient("4"));
    for (entry, state, fragment) in [
        (post(with(patient("4"), "birthDate", "yesterday")), "22023", "birthDate"),
        (ask("DELETE", "Patient/a"), "22023", "writes Patient/a too"),
        (ask("DELETE", "Patient?identifier=1"), "22023", "writes Patient/a too"),
        (put("Patient?identifier=1", patient("1")), "22023", "Bundle.entry[1] writes Patient/a too"),
        (put("Patient?identifier=3", patient("3")), "22023", "Bundle.entry[0] writes"),
        (named("urn:uuid:1", changed()), "22023", "fullUrl"),
        (with(changed(), "request.ifMatch", "W/\"2\""), "23000", "is at version 1"),
        (with(changed(), "request.ifNoneMatch", "*"), "23000", "is at version 1"),
        (with(changed(), "request.ifNoneExist", "identifier=4"), "22023", "ifNoneExist"),
        (with(changed(), "resource.id", "c"), "22023", "and the URL \"b\""),
        (with(changed(), "request.url", "Device/b"), "22023", "resourceType"),
        (with(changed(), "request.url", "Patient/b?identifier=2"), "22023", "identifier"),
        (with(changed(), "request.url", "http://elsewhere/Patient/b"), "22023", "not a URL of this store"),
        (with(ask("DELETE", "Patient/b"), "request.ifMatch", "2"), "23000", "is at version 1"),
        (ask("DELETE", "Patient"), "22023", "at least one search parameter"),
        (ask("DELETE", "Patient?identifier=1,2"), "23000", "more than one"),
        (ask("GET", "Patient/c"), "23000", "Patient/c does not exist"),
        (ask("GET", "Patient?nmae=x"), "22023", "nmae"),
        (ask("POST", "Patient"), "22023", "needs a resource"),
        (ask("POST", "Patient/a/$validate"), "0A000", "$validate"),
        (ask("FETCH", "Patient"), "22023", "unknown method"),
        (with(ask("PATCH", "Patient/b"), "resource.resourceType", "Parameters"), "0A000", "JSON Patch"),
        (json!({"resource": patient("4")}), "22023", "request"),
        (json!(7), "22023", "request"),
    ] {
        let sql = bundle_sql("transaction", &[&sound[..], &[entry]].concat());
        assert_error(&db, &sql, state, fragment);
        assert_error(&db, &sql, state, "Bundle.entry[2]");
    }
    assert_error(&db, &bundle_sql("collection", &sound), "22023", "Bundle.type");
    assert_eq!(db.value::<i64>("SELECT count(*) FROM fhir_history()"), 2);
}

#[test]
fn mutated_bundles_never_cause_an_internal_error() {
    fn mutate(value: &mut Value, random: &mut fastrand::Rng) {
        let children: Vec<_> = match value {
            Value::Array(elements) => elements.iter_mut().collect(),
            Value::Object(members) => members.values_mut().collect(),
            _ => Vec::new(),
        };
        if let Some(child) = random.choice(children).filter(|_| random.u8(..8) > 0) {
            return mutate(child, random);
        }
        let texts = [
            "",
            "/",
            "?",
            "é#/_history/",
            "urn:uuid:1",
            "Patient/_history",
            "Patient?=",
            "DELETE",
            "GET",
            "*",
            "%00",
        ];
        let others = [json!(null), json!(1), json!([]), json!({}), json!([[1]])];
        *value = random.choice([&texts.map(Value::from)[..], &others].concat()).unwrap();
    }

    let db = Database::new();
    db.put(r#"{"resourceType":"Patient","id":"b"}"#);
    let sound = json!([
        named("urn:uuid:1", unless("identifier=1", patient("1"))),
        named("urn:uuid:2", put("Observation?subject=urn:uuid:1", observation("Patient?identifier=1"))),
        with(
            put("Patient/a", with(patient("2"), "text.div", "<a href='urn:uuid:1'>")),
            "request.ifNoneMatch",
            "*"
        ),
        patch(&db, "Patient/b", r#"[{"op":"add","path":"/active","value":true}]"#),
        ask("DELETE", "Patient?identifier=3"),
        with(ask("GET", "Patient/a/_history/1"), "request.ifModifiedSince", "2020-01-01T00:00:00Z"),
    ]);
    let (mut random, mut client, mut accepted) = (fastrand::Rng::with_seed(4), db.connect(), 0);
    for round in 0..600 {
        let mut entries = sound.as_array().unwrap().clone();
        mutate(&mut entries[random.usize(..6)], &mut random);
        let sql = bundle_sql(["transaction", "batch"][round % 2], &entries);
        client.batch_execute("BEGIN").checked("BEGIN");
        match client.query_one(&sql, &[]) {
            Ok(row) => {
                let response: Value = row.get(0);
                assert!(
                    statuses(response["entry"].as_array().unwrap()).iter().all(|status| *status < 500),
                    "{response}"
                );
                accepted += 1;
            }
            Err(error) => assert!(
                round % 2 == 0 && ["22", "23", "0A"].contains(&&server_error(&error).0[..2]),
                "{error:?}\n{sql}"
            ),
        }
        client.batch_execute("ROLLBACK").checked("ROLLBACK");
    }
    assert!((301..600).contains(&accepted), "{accepted}");
}
