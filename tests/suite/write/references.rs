use super::*;

fn checking() -> Database {
    let db = Database::new();
    db.execute(&format!(
        "ALTER DATABASE {} SET fhir.check_references = on; SET fhir.check_references = on",
        db.name()
    ));
    db
}

fn put_sql(id: &str, resource: Value) -> String {
    format!("SELECT fhir_put({})", literal(&with(resource, "id", id)))
}

fn insert_sql(id: &str, resource: Value) -> String {
    format!("INSERT INTO fhir.resource (resource) VALUES ({})", literal(&with(resource, "id", id)))
}

#[test]
fn every_local_reference_needs_its_target() {
    let db = checking();
    db.execute("SET fhir.base_url = 'http://here/fhir'");
    let extension = json!([{"url": "http://x/e", "valueReference": {"reference": "Patient/p"}}]);
    let referrers = [
        observation("Patient/p"),
        observation("Patient/p/_history/1"),
        observation("http://here/fhir/Patient/p"),
        with(observation("#c"), "contained", json!([with(observation("Patient/p"), "id", "c")])),
        with(observation("http://elsewhere/Patient/p"), "extension", extension.clone()),
        with(observation("http://elsewhere/Patient/q"), "_status.extension", extension),
    ];
    for referrer in referrers {
        for write in [put_sql("o", referrer.clone()), insert_sql("o", referrer.clone())] {
            assert_error(&db, &write, "23503", "Observation/o refers to Patient/p, which does not exist");
            db.execute(&format!("{}; {write}", put_sql("p", patient("1"))));
            for delete in [
                "SELECT fhir_delete('Patient/p')",
                "SELECT fhir_delete_where('Patient?identifier=1')",
                "DELETE FROM fhir.resource WHERE id = 'p'",
            ] {
                assert_error(&db, delete, "23503", "Patient/p cannot be removed: Observation/o refers to it");
            }
            db.execute("DELETE FROM fhir.resource");
        }
    }
    db.execute(&format!(
        "{}; {}",
        put_sql("p", patient("1")),
        put_sql("o", observation("http://elsewhere/Patient/p"))
    ));
    assert_eq!(db.value::<i64>("SELECT fhir_delete('Patient/p')"), 1);
    db.execute(&format!("SET fhir.check_references = off; {}", put_sql("o", observation("Patient/p"))));
}

#[test]
fn a_transaction_is_checked_at_its_end_and_a_batch_entry_by_itself() {
    let db = checking();
    let linked = |other: &str| with(patient("1"), "link", json!([{"other": {"reference": other}}]));
    let circle = [put("Patient/a", linked("Patient/b")), put("Patient/b", linked("Patient/a"))];
    assert_eq!(statuses(&send(&db, "batch", &circle)), [409, 409]);
    send(&db, "transaction", &[&circle[..], &[put("Observation/o", observation("Patient/a"))]].concat());

    let fails = |entries: &[Value], fragment| {
        assert_error(&db, &bundle_sql("transaction", entries), "23503", fragment)
    };
    fails(&[post(patient("2")), post(observation("Patient/c"))], "Bundle.entry[1]: Observation/");
    let deletes = [ask("DELETE", "Patient/b"), ask("DELETE", "Patient/a")];
    fails(&deletes, "Bundle.entry[1]: Patient/a cannot be removed");
    send(
        &db,
        "transaction",
        &[&deletes[..], &[put("Observation/o", observation("Patient/c")), put("Patient/c", patient("3"))]]
            .concat(),
    );
    assert_eq!(db.value::<i64>("SELECT fhir_delete_where('Patient/c/*', true)"), 2);
}

#[test]
fn of_a_reference_and_a_delete_of_its_target_one_fails() {
    let db = checking();
    let in_bundle = bundle_sql("transaction", &[post(observation("Patient/p"))]);
    let deletes = ["SELECT fhir_delete('Patient/p')", "DELETE FROM fhir.resource WHERE id = 'p'"];
    for level in LEVELS {
        let writes = [
            put_sql("o", observation("Patient/p")),
            insert_sql("o", observation("Patient/p")),
            in_bundle.clone(),
        ];
        for (write, delete) in writes.iter().zip(deletes.iter().cycle()) {
            let reset = format!("DELETE FROM fhir.resource; {}", put_sql("p", patient("1")));
            db.execute(&reset);
            let outcome = race(&db, level, write, delete, "COMMIT");
            assert!(outcome == "23503" || outcome == after_race(level, "23503"), "{level}: {outcome}");
            assert_eq!((count(&db, "Patient"), count(&db, "Observation")), (1, 1));
            db.execute(&reset);
            assert_eq!(race(&db, level, delete, write, "COMMIT"), after_race(level, "23503"), "{level}");
            assert_eq!((count(&db, "Patient"), count(&db, "Observation")), (0, 0));
            db.execute(&reset);
            assert_eq!(race(&db, level, delete, write, "ROLLBACK"), "ok", "{level}");
        }
    }
}

#[test]
fn a_reference_does_not_hold_up_an_update_of_its_target() {
    let db = checking();
    db.execute(&put_sql("p", patient("1")));
    let mut referrer = db.connect();
    referrer.batch_execute(&format!("BEGIN; {}", put_sql("o", observation("Patient/p")))).checked("a write");
    db.execute(&format!("SET lock_timeout = 50; {}", put_sql("p", patient("2"))));
    db.execute(&format!("SELECT fhir_put({}, '2')", literal(&with(patient("3"), "id", "p"))));
    assert_eq!(read(&db, "Patient/p")["meta"]["versionId"], "3");
}

#[test]
fn transactions_that_refer_and_delete_neither_deadlock_nor_leave_a_reference_dangling() {
    for level in LEVELS {
        let db = checking();
        let mut sessions = Vec::from_iter((0..4).map(|_| session(&db, level)));
        let outcomes = together(&mut sessions, |position, client| {
            let mut random = fastrand::Rng::with_seed(position as u64);
            let mut round = |_| {
                let [one, other] = [(); 2].map(|()| format!("Organization/{}", random.u8(..3)));
                let managed = |by: &str| with(patient("1"), "managingOrganization.reference", by);
                let subject = format!("Patient/{}", random.u8(..2));
                let entries = match random.u8(..4) {
                    0 => vec![put(&one, json!({"resourceType": "Organization"}))],
                    1 => vec![put(&subject, patient("2")), ask("DELETE", &one)],
                    2 => vec![put(&subject, managed(&one))],
                    _ => vec![put(&subject, managed(&other)), put("Observation/o", observation(&subject))],
                };
                let dangling = "SELECT count(*) FROM fhir.resource r WHERE resource ? 'managingOrganization' AND NOT EXISTS (
                    SELECT FROM fhir.resource WHERE resource_type || '/' || id = r.resource #>> '{managingOrganization,reference}')";
                assert!(client.query_one(dangling, &[]).map_or(level != LEVELS[0], |row| row.get::<_, i64>(0) == 0));
                state(client, &bundle_sql("transaction", &entries))
            };
            Vec::from_iter((0..100).map(&mut round))
        })
        .concat();
        assert!(
            outcomes
                .iter()
                .all(|outcome| ["ok", "23503", after_race(level, "ok")].contains(&outcome.as_str())),
            "{outcomes:?}"
        );
        assert!(outcomes.contains(&"ok".to_owned()) && outcomes.contains(&"23503".to_owned()));
    }
}

#[test]
fn a_bundle_does_not_wait_out_of_order_for_a_target_that_came_late() {
    let db = checking();
    db.execute(&put_sql("p", patient("1")));
    let [mut blocker, mut referrer] = [(); 2].map(|()| session(&db, LEVELS[0]));
    blocker.batch_execute(&format!("BEGIN; {}", put_sql("p", patient("2")))).checked("an update");
    let managed = with(patient("3"), "managingOrganization.reference", "Organization/late");
    let sql =
        format!("SET statement_timeout = '60s'; {}", bundle_sql("transaction", &[put("Patient/p", managed)]));
    thread::scope(|scope| {
        let referring = scope.spawn(|| state(&mut referrer, &sql));
        let waiting = "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock')";
        while !db.value::<bool>(waiting) && !referring.is_finished() {
            thread::sleep(Duration::from_millis(2));
        }
        db.put(r#"{"resourceType":"Organization","id":"late"}"#);
        db.execute("BEGIN; SELECT fhir_delete('Organization/late')");
        blocker.batch_execute("COMMIT").checked("a commit");
        assert_eq!(referring.join().unwrap(), "23503");
    });
}

#[test]
fn a_reference_that_can_lead_nowhere_is_refused_but_by_an_import() {
    let db = Database::new();
    db.execute("SET fhir.check_references = on; SET fhir.base_url = 'http://here/fhir'");
    let flag = |reference: &str| {
        format!(
            r#"{{"resourceType":"Flag","id":"f","contained":[{{"resourceType":"Device","id":"d"}}],
                "_status":{{"extension":[{{"url":"urn:e","valueReference":{{"reference":"{reference}"}}}}]}}}}"#
        )
        .replace('\n', "")
    };
    let nowhere = [
        "17",
        "Patient?name=x",
        "urn:uuid:1",
        "urn:oid:1.2",
        "#absent",
        "#",
        "Patent/1",
        "http://here/fhir/Patient?name=x",
    ];
    for reference in nowhere {
        db.check_sql(&format!(
            "SELECT fhir_put('{0}'); --> ERROR 23503: Flag/f: the reference \"{reference}\" leads neither…
             INSERT INTO fhir.resource (resource) VALUES ('{0}'); --> ERROR 23503",
            flag(reference)
        ));
    }
    for reference in ["#d", "http://there/fhir/Patient/1", "https://there/anything", "http://here/fhir2/x"] {
        db.put(&flag(reference));
    }
    db.put(r#"{"resourceType":"DetectedIssue","id":"i","reference":"urn:oid:1.2"}"#);
    db.put(r##"{"resourceType":"Flag","id":"g","contained":[{"resourceType":"Provenance","target":[{"reference":"#"}]}]}"##);
    db.check_sql(&format!("SELECT fhir_import('{}') -> 'unresolved'; --> 1", flag("urn:uuid:1")));
}
