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
    const FILTERS: [&str; 13] = [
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
    ];
    let db = Database::new();
    let allowed = "patient status code date value-quantity code-value-quantity _id patient.gender";
    let allowed: Vec<_> = allowed.split(' ').map(|name| json!({"filterParameter": name})).collect();
    put(&db, with(topic("all", json!({"resource": "Observation"})), json!({"canFilterBy": allowed})));
    put(&db, json!({"resourceType": "Patient", "id": "p1", "gender": "female"}));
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
            "valueQuantity": {"value": chance.u8(..100)}});
        if chance.bool() {
            observation["effectiveDateTime"] = chance.u16(2015..2025).to_string().into();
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
