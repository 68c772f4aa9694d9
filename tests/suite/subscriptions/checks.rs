//! What is refused when it is stored, and what is stored without being started.

use super::*;

#[test]
fn a_subscription_is_checked_when_stored() {
    let db = Database::new();
    let allowed = json!([{"resource": "Encounter", "filterParameter": "patient"},
        {"filterParameter": "length", "modifier": ["gt"]}]);
    put(
        &db,
        with(topic("t", json!({"resource": "Encounter"})), json!({"canFilterBy": allowed, "version": "2"})),
    );
    put(
        &db,
        with(
            topic("event", json!({})),
            json!({"resourceTrigger": [], "eventTrigger": [{"resource": "Encounter"}]}),
        ),
    );
    put(&db, topic("profile", json!({"resource": "http://example.org/StructureDefinition/stay"})));
    put(&db, with(topic("retired", json!({"resource": "Encounter"})), json!({"status": "retired"})));
    let sound = subscription("s", "urn:topic:t|2", &["patient=p", "length=gt5"]);
    let hook = |endpoint: &str| {
        let mut changes = content("full-resource");
        (changes["channel.type"], changes["channel.endpoint"]) = ("rest-hook".into(), endpoint.into());
        changes
    };
    for (changes, state, words) in [
        (json!({"criteria": "urn:topic:none"}), "22023", "there is no topic \"urn:topic:none\""),
        (json!({"criteria": "urn:topic:t|1"}), "22023", "has no version \"1\""),
        (json!({"criteria": "urn:topic:event"}), "0A000", "is not implemented: it has no resourceTrigger"),
        (json!({"criteria": "urn:topic:profile"}), "0A000", "is a profile"),
        (json!({"criteria": "urn:topic:retired"}), "0A000", "it is retired"),
        (json!({"criteria": "Patient?nmae=x"}), "22023", "no search parameter \"nmae\""),
        (json!({"criteria": "Patient?_count=1"}), "22023", "no criterion"),
        (json!({"criteria": "Patient?name="}), "22023", "cannot be empty"),
        (json!({"criteria": 5}), "22023", "criteria: expected a string"),
        (json!({"_criteria.extension": {}}), "22023", "expected an array"),
        (json!({"status": "on"}), "22023", "status: \"on\""),
        (json!({"end": "soon"}), "22023", "end:"),
        (json!({"channel.type": "pigeon"}), "22023", "unknown channel type \"pigeon\""),
        (json!({"channel.type": "email"}), "0A000", "\"email\" is not supported"),
        (json!({"channel.endpoint": "https://example.org"}), "22023", "does not suit a pg-notify channel"),
        (json!({"channel.endpoint": format!("pg-notify:{}", "x".repeat(64))}), "22023", "does not suit"),
        (json!({"channel.type": "rest-hook"}), "22023", "does not suit a rest-hook channel"),
        (json!({"channel.payload": "text/plain"}), "22023", "unknown payload type"),
        (json!({"channel.payload": "application/fhir+xml"}), "0A000", "not supported"),
        (content("everything"), "22023", "unknown payload content"),
        (hook("http://example.org/hook"), "22023", "not allowed on a channel without TLS"),
        (
            json!({"channel.extension": [extension("backport-max-count", "valuePositiveInt", 0)]}),
            "22023",
            "backport-max-count",
        ),
    ] {
        refused(&db, with(sound.clone(), changes), state, words);
    }
    for (filter, words) in [
        ("status=planned", "does not allow a filter by \"status\""),
        ("patient.name=x", "does not allow a filter by \"patient.name\""),
        ("length=gt1,lt5", "does not allow \"lt\""),
        ("length:missing=true", "does not allow \"missing\""),
        ("Patient?patient=p", "no trigger for that resource type"),
        ("length=gtx", "\"length\""),
    ] {
        refused(&db, subscription("s", "urn:topic:t", &[filter]), "22023", words);
    }
    db.check_sql("SELECT count(*) FROM fhir_subscriptions(); --> 0");
    put(&db, with(sound, hook("https://example.org/hook")));
    db.check_sql(
        "SELECT channel_type, channel FROM fhir_subscriptions(); --> rest-hook | https://example.org/hook",
    );
}

#[test]
fn a_topic_is_checked_when_stored() {
    let db = Database::new();
    for (changes, words) in [
        (json!({"resource": "Encountr"}), "resourceTrigger[0]: resource: unknown resource type"),
        (json!({"supportedInteraction": ["read"]}), "\"read\" is not create"),
        (json!({"queryCriteria.current": "stat=x"}), "current: parameter \"stat\""),
        (json!({"queryCriteria.previous": "Patient?name=x"}), "no search of Encounter"),
        (json!({"queryCriteria.resultForCreate": "yes"}), "resultForCreate"),
        (json!({"queryCriteria.requireBoth": "true"}), "requireBoth"),
        (json!({"fhirPathCriteria": "status = ("}), "fhirPathCriteria"),
        (json!({"fhirPathCriteria": "%current.statsu = 'x'"}), "Encounter has no element \"statsu\""),
        (json!({"fhirPathCriteria": "%before.exists()"}), "unknown variable \"before\""),
        (json!({"fhirPathCriteria": "%current.status"}), "never true"),
    ] {
        refused(&db, topic("t", with(json!({"resource": "Encounter"}), changes)), "22023", words);
    }
    put(&db, topic("any", json!({"resource": "Resource", "fhirPathCriteria": "%current.gender = 'male'"})));
    let sound = topic("t", json!({"resource": "Encounter"}));
    put(&db, sound.clone());
    refused(&db, with(sound, json!({"id": "twin"})), "23505", "another topic has the URL");
}

#[test]
fn equal_criteria_share_a_topic() {
    Database::new().check_sql(
        "SELECT fhir_subscribe('Patient?gender=male&active=true', 'a');
         SELECT fhir_subscribe('/Patient?active=true&gender=m%61le', 'b''\"');
         SELECT fhir_subscribe('?_type=Patient,Device', 'c');
         SELECT count(*), count(DISTINCT topic), fhir_count('SubscriptionTopic') FROM fhir_subscriptions(); --> 3 | 2 | 2
         SELECT fhir_subscribe('', 'a'); --> ERROR 22023…
         SELECT fhir_subscribe('Patient', ''); --> ERROR 22023…
         SELECT fhir_subscribe(NULL, 'a'); --> ERROR 22004…
         SELECT fhir_put('{\"resourceType\":\"Patient\",\"active\":true,\"gender\":\"male\",\"id\":\"p\"}');
         CALL fhir_run_jobs();
         SELECT sum(last_event), bool_and(fhir_unsubscribe(id)) FROM fhir_subscriptions(); --> 3 | t
         SELECT fhir_unsubscribe('none'); --> f
         CALL fhir_run_jobs();
         CALL fhir_run_jobs();
         SELECT FROM fhir.stream UNION ALL SELECT FROM fhir.run UNION ALL SELECT FROM fhir.queue; --> (no rows)",
    );
}

#[test]
fn import_starts_nothing_until_asked() {
    let db = Database::new();
    let requested = json!({"status": "requested"});
    let resources = json!([
        subscription("classic", "Encounter?status=planned", &[]),
        with(subscription("mail", "Encounter", &[]), json!({"channel.type": "email"})),
        with(subscription("modern", "urn:topic:t", &[]), requested),
        topic("t", json!({"resource": "Encounter"})),
        topic("broken", json!({"resource": "Encountr"})),
        encounter("early", "planned", "p"),
    ]);
    let import = |resources: &Value| db.query("SELECT fhir_import($1)", &[&resources.to_string().as_bytes()]);
    import(&resources);
    db.check_sql(
        "CALL fhir_run_jobs();
         SELECT fhir_count('Subscription'), count(*) FROM fhir_subscriptions(); --> 3 | 0
         SELECT fhir_events('modern'); --> ERROR 55000: …stored but not started…
         SELECT fhir_events('none'); --> ERROR 22023: there is no Subscription…
         SELECT url FROM fhir_topics() WHERE error IS NOT NULL; --> urn:topic:broken
         SELECT fhir_start_subscription('Subscription/modern');
         SELECT * FROM fhir_migrate_subscriptions();
         --> classic | urn:fhir-ext:topic:criteria-… | NULL
         --> mail | NULL | …\"email\" is not supported
         SELECT id FROM fhir_migrate_subscriptions(); --> mail",
    );
    put(&db, encounter("a", "planned", "p"));
    import(&json!([with(resources[2].clone(), json!({"reason": "changed"}))]));
    put(&db, encounter("b", "planned", "p"));
    assert_eq!([events(&db, "classic"), events(&db, "modern")], ["1:a/1 2:b/1", "1:a/1"]);
    assert_eq!(status(&db, "modern"), "off");
    db.check_sql("SELECT resource ->> 'id' FROM fhir_events('classic', 1); --> b");
}

#[test]
fn the_examples_of_hl7_are_stored_and_have_ended() {
    let db = Database::new();
    for name in ["Subscription-example.json", "Subscription-example-error.json"] {
        db.put(&std::fs::read_to_string(fhir_tests::r4_examples().join(name)).unwrap());
    }
    db.check_sql(
        "SELECT fhir_count(''), count(*) FROM fhir_subscriptions(); --> 2 | 0
         SELECT fhir_start_subscription('example'); --> ERROR 22023: …has ended…",
    );
}

#[test]
fn a_transaction_bundle_can_hold_a_subscription_with_its_topic() {
    let db = Database::new();
    let entries = [subscription("s", "urn:topic:t", &[]), topic("t", json!({"resource": "Encounter"}))].map(
        |resource| {
            let url = format!(
                "{}/{}",
                resource["resourceType"].as_str().unwrap(),
                resource["id"].as_str().unwrap()
            );
            json!({"resource": resource, "request": {"method": "PUT", "url": url}})
        },
    );
    db.query(
        "SELECT fhir_transaction($1)",
        &[&json!({"resourceType": "Bundle", "type": "transaction", "entry": entries})],
    );
    put(&db, encounter("a", "planned", "p"));
    assert_eq!(events(&db, "s"), "1:a/1");
}

#[test]
fn criteria_that_only_this_session_could_read_are_refused() {
    let db = Database::new();
    db.execute("SET fhir.base_url = 'https://example.org/caf%E9'");
    let criteria = "https://example.org/caf%E9/Observation?status=final";
    refused(&db, subscription("s", criteria, &[]), "22021", "does not decode");
}
