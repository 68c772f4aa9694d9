//! Which changes make an event.

use super::*;

fn subscribed(db: &Database, id: &str, trigger: Value) {
    put(db, topic(id, trigger));
    put(db, subscription(id, &format!("urn:topic:{id}"), &[]));
}

#[test]
fn transitions_fire_once_and_deletes_fire() {
    let db = Database::new();
    let query = |criteria| json!({"resource": "Encounter", "queryCriteria": criteria});
    let both = json!({"previous": "status:not=finished", "current": "status=finished", "requireBoth": true});
    subscribed(&db, "becomes", query(with(both.clone(), json!({"resultForCreate": "test-passes"}))));
    subscribed(&db, "changes", query(both));
    subscribed(
        &db,
        "either",
        query(json!({"previous": "status=planned", "current": "Encounter?status=finished"})),
    );
    let leaves =
        json!({"previous": "status=finished", "current": "status:not=finished", "requireBoth": true});
    subscribed(&db, "leaves", query(with(leaves, json!({"resultForDelete": "test-passes"}))));
    let path = "(%previous.empty() or %previous.status != 'finished') and %current.status = 'finished'";
    subscribed(&db, "path", json!({"resource": "Encounter", "fhirPathCriteria": path}));
    let url = "http://hl7.org/fhir/StructureDefinition/Encounter";
    subscribed(&db, "deleted", json!({"resource": url, "supportedInteraction": ["delete"]}));
    subscribed(&db, "text", query(json!({"current": "_content=elsewhere"})));

    for (status, patient) in
        [("planned", "p"), ("arrived", "p"), ("finished", "p"), ("finished", "elsewhere")]
    {
        put(&db, encounter("a", status, patient));
    }
    put(&db, encounter("b", "finished", "p"));
    db.execute("SELECT fhir_delete('Encounter/a')");
    db.execute("BEGIN");
    put(&db, encounter("undone", "finished", "p"));
    db.execute("ROLLBACK");

    assert_eq!(events(&db, "becomes"), "1:a/3 2:b/1");
    assert_eq!(events(&db, "changes"), "1:a/3");
    assert_eq!(events(&db, "either"), "1:a/2 2:a/3 3:a/4 4:b/1");
    assert_eq!(events(&db, "leaves"), "1:a/5");
    assert_eq!(events(&db, "path"), "1:a/3 2:b/1");
    assert_eq!(events(&db, "deleted"), "1:a/5");
    assert_eq!(events(&db, "text"), "1:a/4");
    db.check_sql("SELECT DISTINCT status FROM fhir_subscriptions(); --> active");
    assert_eq!(db.search("SubscriptionTopic?url=urn:topic:path"), ["SubscriptionTopic/path"]);
}

#[test]
fn a_basic_can_be_a_topic() {
    let db = Database::new();
    let url = |release, name| {
        format!("http://hl7.org/fhir/{release}/StructureDefinition/extension-SubscriptionTopic.{name}")
    };
    let basic = json!({"resourceType": "Basic", "id": "wrapped",
    "code": {"coding": [{"system": "http://hl7.org/fhir/fhir-types", "code": "SubscriptionTopic"}]},
    "modifierExtension": [{"url": url("5.0", "status"), "valueCode": "draft"}],
    "extension": [
        {"url": url("5.0", "url"), "valueUri": "urn:topic:wrapped"},
        {"url": url("4.3", "resourceTrigger"), "extension": [
            {"url": "resource", "valueUri": "Encounter"},
            {"url": "supportedInteraction", "valueCode": "update"},
            {"url": "supportedInteraction", "valueCode": "delete"},
            {"url": "queryCriteria", "extension": [{"url": "previous", "valueString": "status=planned"}]}]},
        {"url": url("4.3", "canFilterBy"), "extension": [{"url": "filterParameter", "valueString": "patient"}]}]});
    put(&db, basic.clone());
    put(&db, json!({"resourceType": "Basic", "id": "other", "code": {"text": "no topic"}}));
    put(&db, subscription("s", "urn:topic:wrapped", &["Encounter.patient=p"]));
    for (id, patient) in [("a", "p"), ("b", "q"), ("c", "p")] {
        put(&db, encounter(id, "planned", patient));
    }
    put(&db, encounter("a", "arrived", "p"));
    db.execute("DELETE FROM fhir.resource WHERE resource_type = 'Encounter'");
    assert_eq!(events(&db, "s"), "1:a/2 2:c/2");
    db.check_sql("SELECT * FROM fhir_topics(); --> urn:topic:wrapped | Basic/wrapped | NULL");

    put(&db, with(basic, json!({"code": {"text": "no longer a topic"}})));
    db.execute("CALL fhir_run_jobs()");
    assert_eq!(status(&db, "s"), "error: there is no topic \"urn:topic:wrapped\"");
}

#[test]
fn filters_agree_with_search() {
    const FILTERS: &[&str] = &[
        "patient=p1",
        "patient=p1,p2",
        "patient=p2&status=final",
        "status:not=final",
        "code=http://loinc.org|c3",
        "code=c1&date=ge2020",
        "date=lt2019",
        "date:missing=true",
        "value-quantity=gt50",
        "code-value-quantity=c2$lt30",
        "_id=o3,o4",
        "code:text=c",
        "patient.gender=female",
        "date=ge2018-03&date=lt2021",
        "date=2019,ap2023",
        "date=ne2020",
        "_lastUpdated=gt2000",
        "value-quantity=lt0.02|http://unitsofmeasure.org|g",
        "patient.name=an",
        "patient.name:contains=nna&status=final",
        "patient.gender:not=female",
        "patient.organization.name:exact=Ward",
        "patient._has:Flag:patient:identifier=f",
        "_has:DiagnosticReport:result:status=final",
    ];
    let db = Database::new();
    let allowed = "patient status code date value-quantity code-value-quantity _id patient.gender _lastUpdated \
        patient.name patient.organization.name patient._has _has:DiagnosticReport:result:status";
    let allowed: Vec<_> = allowed.split(' ').map(|name| json!({"filterParameter": name})).collect();
    put(&db, with(topic("all", json!({"resource": "Observation"})), json!({"canFilterBy": allowed})));
    db.put_lines(
        r#"{"resourceType":"Patient","id":"p1","gender":"female","name":[{"given":["Hanna"]}]}
           {"resourceType":"Patient","id":"p2","name":[{"given":["Ann"]}],"managingOrganization":{"reference":"Organization/w"}}
           {"resourceType":"Organization","id":"w","name":"Ward"}
           {"resourceType":"Flag","id":"f","identifier":[{"value":"f"}],"subject":{"reference":"Patient/p1"}}
           {"resourceType":"DiagnosticReport","id":"d","status":"final","result":[{"reference":"Observation/o3"}]}"#,
    );
    for (number, filter) in FILTERS.iter().enumerate() {
        put(
            &db,
            subscription(&format!("filter{number}"), "urn:topic:all", &filter.split('&').collect::<Vec<_>>()),
        );
        put(&db, subscription(&format!("classic{number}"), &format!("Observation?{filter}"), &[]));
    }
    let mut chance = fastrand::Rng::with_seed(6);
    for _ in 0..150 {
        let code = format!("c{}", chance.u8(..4));
        let mut observation = json!({"resourceType": "Observation", "id": format!("o{}", chance.u8(..30)),
            "status": chance.choice(["final", "amended"]), "subject": {"reference": format!("Patient/p{}", chance.u8(..4))},
            "code": {"coding": [{"system": "http://loinc.org", "code": code}], "text": chance.choice(["c", "d"])},
            "valueQuantity": {"value": chance.u8(..100), "system": "http://unitsofmeasure.org", "code": "mg"}});
        let year = chance.u16(2015..2025);
        match chance.u8(..4) {
            0 => observation["effectiveDateTime"] = year.to_string().into(),
            1 => observation["effectiveDateTime"] = format!("{year}-02-28").into(),
            2 => observation["effectivePeriod"] = json!({"start": year.to_string(), "end": "2026"}),
            _ => {}
        }
        if chance.u8(..8) == 0 {
            observation["subject"]["reference"] = "#c".into();
            observation["contained"] = json!([{"resourceType": "Patient", "id": "c", "name": [{"given": ["Anna"]}],
                "managingOrganization": {"reference": "Organization/w"}}]);
        }
        put(&db, observation);
    }
    for (number, filter) in FILTERS.iter().enumerate() {
        let expected: String = db.value_with(
            "SELECT string_agg(format('%s:%s/%s', n, id, version_id), ' ') FROM (
                 SELECT row_number() OVER (ORDER BY t) n, * FROM fhir_changes(0) WHERE fhir_matches(resource, $1)) c",
            &[&format!("Observation?{filter}")],
        );
        assert_eq!(events(&db, &format!("filter{number}")), expected, "{filter}");
        assert_eq!(queued(&db, &format!("classic{number}")), expected, "{filter}");
    }
}

#[test]
fn a_late_dispatcher_judges_by_how_things_were() {
    let db = Database::new();
    let patient = |gender| json!({"resourceType": "Patient", "id": "p", "gender": gender});
    let chained = subscription("s", "Encounter?patient.gender=female", &[]);
    put(&db, patient("female"));
    db.execute("BEGIN");
    put(&db, encounter("before", "planned", "p"));
    put(&db, chained.clone());
    put(&db, encounter("a", "planned", "p"));
    db.execute("COMMIT");
    put(&db, with(chained.clone(), json!({"status": "off"})));
    put(&db, encounter("unheard", "planned", "p"));
    put(&db, chained.clone());
    put(&db, encounter("b", "planned", "p"));
    put(&db, patient("male"));
    put(&db, encounter("male", "planned", "p"));
    put(&db, with(chained, json!({"criteria": "Patient"})));
    put(&db, encounter("c", "planned", "p"));
    put(&db, patient("other"));
    assert_eq!(events(&db, "s"), "1:a/1 2:b/1 3:p/3");
}

#[test]
fn a_failing_criterion_holds_up_no_other() {
    let db = Database::new();
    subscribed(
        &db,
        "fragile",
        json!({"resource": "Patient", "fhirPathCriteria": "%current.name.single().exists()"}),
    );
    put(
        &db,
        with(
            topic("all", json!({"resource": "Patient"})),
            json!({"canFilterBy": [{"filterParameter": "gender"}]}),
        ),
    );
    put(&db, subscription("lost", "urn:topic:all", &["gender:in=http://example.org/missing"]));
    put(&db, subscription("sound", "urn:topic:all", &[]));
    for (id, names) in [("a", 1), ("b", 2), ("c", 1)] {
        put(
            &db,
            json!({"resourceType": "Patient", "id": id, "name": vec![json!({"family": "Secret"}); names]}),
        );
    }
    assert_eq!(events(&db, "sound"), "1:a/1 2:b/1 3:c/1");
    assert_eq!(events(&db, "fragile"), "1:a/1 2:c/1");
    assert_eq!(events(&db, "lost"), "");
    db.check_sql(
        "SELECT id, status, error FROM fhir_subscriptions();
         --> fragile | error | a change at t 7: fhirPathCriteria did not evaluate to true, false or nothing
         --> lost | error | a change at t 6: …example.org/missing…
         --> sound | active | NULL
         SELECT url FROM fhir_topics() WHERE error IS NOT NULL; --> urn:topic:fragile
         SELECT resource ->> 'error' FROM fhir_search('Subscription?status=error&_id=fragile'); --> a change at t 7…
         SELECT fhir_start_subscription('fragile');
         CALL fhir_run_jobs();
         SELECT status, error FROM fhir_subscriptions() WHERE id = 'fragile'; --> active | NULL",
    );
}

#[test]
fn a_load_in_one_transaction_keeps_its_numbers() {
    let db = Database::new();
    put(&db, subscription("s", "Patient?active=true", &[]));
    db.check_sql(
        "INSERT INTO fhir.resource (resource)
             SELECT jsonb_build_object('resourceType', 'Patient', 'active', n % 2 = 0) FROM generate_series(1, 5000) n;
         CALL fhir_run_jobs();
         SELECT count(DISTINCT id), min(event_number), max(event_number) FROM fhir_events('s', NULL, 9000);
         --> 2500 | 1 | 2500
         SELECT count(*), min(event_number), max(event_number) FROM fhir_events('s', 499, 502); --> 502 | 500 | 1001",
    );
}

#[test]
fn criteria_follow_a_custom_parameter() {
    let db = Database::new();
    let parameter = |element: &str| {
        json!({"resourceType": "SearchParameter", "id": "called", "url": "urn:called", "name": "called", "status": "active",
            "description": "x", "code": "called", "base": ["Patient"], "type": "token", "expression": format!("Patient.name.{element}")})
    };
    let patient = |id, element: &str| json!({"resourceType": "Patient", "id": id, "name": [{element: "x"}]});
    put(&db, parameter("family"));
    put(&db, subscription("s", "Patient?called=x", &[]));
    put(&db, patient("a", "family"));
    put(&db, patient("b", "text"));
    assert_eq!(events(&db, "s"), "1:a/1");
    put(&db, parameter("text"));
    db.execute("CALL fhir_run_jobs()");
    put(&db, patient("c", "family"));
    put(&db, patient("d", "text"));
    assert_eq!(events(&db, "s"), "1:a/1 2:d/1");
    db.execute("SELECT fhir_delete('SearchParameter/called')");
    db.execute("CALL fhir_run_jobs()");
    assert!(status(&db, "s").contains("no search parameter \"called\""));
}

#[test]
fn criteria_keep_the_base_url_that_they_were_stored_under() {
    let db = Database::new();
    let under = |host: &str| db.execute(&format!("SET fhir.base_url = 'https://{host}.example/fhir'"));
    put(&db, json!({"resourceType": "Patient", "id": "p", "gender": "female"}));
    for host in ["a", "b"] {
        under(host);
        put(&db, subscription(host, "Encounter?patient=p", &[]));
        put(&db, subscription(&format!("{host}-chain"), "Encounter?patient.gender=female", &[]));
    }
    put(&db, subscription("absolute", "https://b.example/fhir/Encounter?status=planned", &[]));
    put(&db, topic("t", json!({"resource": "Encounter", "queryCriteria": {"current": "patient=p"}})));
    db.execute("RESET fhir.base_url; SELECT fhir_start_subscription('a')");
    put(&db, subscription("of-topic", "urn:topic:t", &[]));
    put(&db, subscription("of-worker", "Encounter?subject=Patient/p", &[]));

    // The second round is judged by a process that has only the tables to go by.
    for (round, mut worker) in [db.connect(), db.connect()].into_iter().enumerate() {
        for host in ["a", "b", "c"] {
            let reference = json!({"subject.reference": format!("https://{host}.example/fhir/Patient/p")});
            put(&db, with(encounter(&format!("{host}{round}"), "planned", ""), reference));
        }
        worker.batch_execute("SET fhir.base_url = 'https://c.example/fhir'").unwrap();
        worker.batch_execute("CALL fhir_run_jobs()").unwrap();
    }
    for (id, host) in
        [("a", "a"), ("a-chain", "a"), ("b", "b"), ("b-chain", "b"), ("of-topic", "b"), ("of-worker", "c")]
    {
        assert_eq!(queued(&db, id), format!("1:{host}0/1 2:{host}1/1"), "{id}");
    }
    db.check_sql("SELECT status, last_event FROM fhir_subscriptions() WHERE id = 'absolute'; --> active | 6");
}

#[test]
fn a_filter_means_what_its_definition_says() {
    let db = Database::new();
    let built_in = |name| format!("http://hl7.org/fhir/SearchParameter/{name}");
    let allowed = json!([
        {"filterParameter": "who", "filterDefinition": built_in("clinical-patient|4.0.1")},
        {"filterParameter": "class", "filterDefinition": built_in("Encounter-status"), "modifier": ["not"]},
        {"filterParameter": built_in("Encounter-subject")},
        {"filterParameter": "type", "filterDefinition": "urn:urgency"}]);
    put(&db, with(topic("t", json!({"resource": "Encounter"})), json!({"canFilterBy": allowed})));
    let filtered = |id, filter| subscription(id, "urn:topic:t", &[filter]);
    refused(&db, filtered("s", "type=high"), "0A000", "\"urn:urgency\", which is no search parameter");
    refused(&db, filtered("s", "class:text=x"), "22023", "does not allow \"text\"");
    put(
        &db,
        json!({"resourceType": "SearchParameter", "id": "urgency", "url": "urn:urgency", "status": "active",
            "code": "urgency", "base": ["Encounter"], "type": "token", "expression": "Encounter.priority"}),
    );
    let by_url = format!("Encounter?{}=Patient/q", built_in("Encounter-subject"));
    let filters =
        [("who=p", "a"), ("patient=p", "a"), ("class:not=planned", "b"), (&by_url, "b"), ("type=high", "b")];
    let ids = ["s0", "s1", "s2", "s3", "s4"];
    ids.iter()
        .zip(filters)
        .for_each(|(id, (filter, _))| put(&db, subscription(id, "urn:topic:t", &[filter])));
    let high = json!({"coding": [{"code": "high"}]});
    put(&db, with(encounter("a", "planned", "p"), json!({"type": [high]})));
    put(&db, with(encounter("b", "arrived", "q"), json!({"priority": high})));
    for (id, (filter, expected)) in ids.iter().zip(filters) {
        assert_eq!(events(&db, id), format!("1:{expected}/1"), "{filter}");
    }
}
