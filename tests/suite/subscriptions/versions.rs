//! The whole flow in stores of R4B and R5, with Bundles that are checked against HL7's definitions.

use fhir_core::definitions::Definitions;
use fhir_tests::hl7_package;

use super::*;

/// Every member is defined, has its element's shape, and nothing required is missing.
fn check_shape(definitions: &'static Definitions, type_name: &str, value: &Value) {
    let type_name = if type_name == "Resource" { value["resourceType"].as_str().unwrap() } else { type_name };
    let (elements, members) = (definitions.elements(type_name).unwrap(), value.as_object().unwrap());
    for element in elements.iter().filter(|element| element.required) {
        assert!(element.types.iter().any(|held| members.contains_key(&held.json_key)), "no {}", element.path);
    }
    for (key, member) in members.iter().filter(|(key, _)| *key != "resourceType") {
        let mut types =
            elements.iter().flat_map(|element| element.types.iter().map(move |held| (element, held)));
        let (element, held) = types
            .find(|(_, held)| held.json_key == key.trim_start_matches('_'))
            .unwrap_or_else(|| panic!("{type_name} has no {key}"));
        let items = member.as_array().map_or(std::slice::from_ref(member), Vec::as_slice);
        assert!(element.repeats == member.is_array() && !items.is_empty(), "{}: {member}", element.path);
        for item in items {
            match held.name.as_str() {
                name if !held.is_primitive || key.starts_with('_') => check_shape(definitions, name, item),
                "integer64" => _ = item.as_str().unwrap().parse::<i64>().unwrap(),
                name if definitions.is_a(name, "integer") => assert!(item.is_i64()),
                _ => assert!(item.as_str().is_some_and(|text| !text.is_empty()), "{}: {item}", element.path),
            }
        }
    }
}

struct Checker<'a> {
    db: &'a Database,
    definitions: &'static Definitions,
    /// Expressions on a Bundle, from the invariants of Bundle and SubscriptionStatus.
    invariants: Vec<String>,
}

impl<'a> Checker<'a> {
    fn new(db: &'a Database, version: &str) -> Self {
        let package = hl7_package(&format!("{}.core", version.to_lowercase()));
        let mut invariants = Vec::new();
        for (name, root) in [("Bundle", "Bundle"), ("SubscriptionStatus", "Bundle.entry.first().resource")] {
            let text =
                std::fs::read_to_string(package.join(format!("StructureDefinition-{name}.json"))).unwrap();
            let structure: Value = serde_json::from_str(&text).unwrap();
            for element in structure["differential"]["element"].as_array().unwrap() {
                let path = element["path"].as_str().unwrap().replacen(name, root, 1);
                let rules = element["constraint"].as_array().into_iter().flatten();
                invariants.extend(
                    rules.map(|rule| format!("{path}.select({})", rule["expression"].as_str().unwrap())),
                );
            }
        }
        assert!(invariants.len() > 10);
        Self { db, definitions: Definitions::get(version).unwrap(), invariants }
    }

    /// The Bundle of a call of `fhir_notification`.
    fn bundle(&self, arguments: &str) -> Value {
        let bundle: Value = self.db.value(&format!("SELECT fhir_notification({arguments})"));
        check_shape(self.definitions, "Resource", &bundle);
        const BROKEN: &str =
            "SELECT rule FROM unnest($2::text[]) rule, fhir_path($1, rule) result WHERE result <> 'true'";
        let broken = self.db.query(BROKEN, &[&bundle, &self.invariants]);
        assert!(broken.is_empty(), "{} in {bundle}", broken[0].get::<_, &str>(0));
        assert_eq!(bundle["entry"][0]["resource"]["resourceType"], "SubscriptionStatus");
        bundle
    }
}

fn native(id: &str, changes: Value) -> Value {
    let resource = json!({"resourceType": "Subscription", "id": id, "status": "active", "topic": "urn:topic:done",
        "channelType": {"code": "pg-notify"}, "endpoint": format!("pg-notify:{id}")});
    with(resource, changes)
}

fn flow(version: &str, done: &str, bundle_type: &str, of_one_patient: Value) -> Value {
    let cluster = preloaded(&[]);
    let db = cluster.database();
    db.execute(&format!("SELECT fhir_drop_store('fhir'), fhir_create_store('fhir', '{version}')"));
    db.execute("SET fhir.base_url = 'https://example.org/fhir'");
    let criteria = json!({"previous": format!("status:not={done}"), "resultForCreate": "test-passes",
        "current": format!("status={done}"), "requireBoth": true});
    let shape = json!({"canFilterBy": [{"filterParameter": "patient"}],
        "notificationShape": [{"resource": "Encounter", "include": ["Encounter:patient"]}]});
    put(&db, with(topic("done", json!({"resource": "Encounter", "queryCriteria": criteria})), shape));
    put(&db, topic("gone", json!({"resource": "Encounter", "supportedInteraction": ["delete"]})));
    put(&db, json!({"resourceType": "Patient", "id": "p1"}));
    put(&db, of_one_patient);
    let subscribe = |arguments: &str| db.value::<String>(&format!("SELECT fhir_subscribe({arguments})"));
    let all = subscribe(&format!("'Encounter?status={done}', 'all'"));
    let other = subscribe("'urn:topic:done', 'other', 'empty', 'Encounter?patient=Patient/p2'");
    let gone = subscribe("'urn:topic:gone', 'gone', 'id-only'");
    let checker = Checker::new(&db, version);
    for id in [&all, &other] {
        check_shape(
            checker.definitions,
            "Resource",
            &db.value(&format!("SELECT fhir_read('Subscription/{id}')")),
        );
    }
    let mut listener = db.connect();
    listener.batch_execute("LISTEN gone").unwrap();

    let write = |id, status, patient, language: &str| {
        let class = if version == "R5" { json!([{"text": "x"}]) } else { json!({"code": "x"}) };
        put(&db, with(encounter(id, status, patient), json!({"language": language, "class": class})));
    };
    write("a", "planned", "p1", "en");
    write("a", done, "p1", "en");
    write("a", done, "p1", "de");
    db.execute("BEGIN");
    write("never", done, "p1", "en");
    db.execute("ROLLBACK");
    write("b", done, "p2", "en");
    write("a", "planned", "p1", "en");
    write("a", done, "p1", "en");
    db.execute("SELECT fhir_delete('Encounter/b')");
    while next_notification(&mut listener).to_string().contains(":0") {}
    eventually("the delete is an event", || queued(&db, &gone) == "1:b/2");
    assert_eq!(queued(&db, "one"), "1:a/2 2:a/5");
    assert_eq!(queued(&db, &all), "1:a/2 2:a/3 3:b/1 4:a/5");
    assert_eq!(queued(&db, &other), "1:/", "an empty payload names no resource");

    for id in ["one", &all, &other, &gone] {
        for purpose in ["handshake", "heartbeat", "query-status", "query-event", "event-notification"] {
            let bundle = checker.bundle(&format!("'{id}', '{purpose}'"));
            assert_eq!([&bundle["type"], &bundle["entry"][0]["resource"]["type"]], [bundle_type, purpose]);
        }
    }
    checker.bundle("'one', 'query-event', 7, 9");
    assert_eq!(checker.bundle(&format!("'{all}'"))["entry"].as_array().unwrap().len(), 5);
    let bundle = checker.bundle("'one'");
    let status = &bundle["entry"][0]["resource"];
    assert_eq!(status["eventsSinceSubscriptionStart"], "2");
    let context = &status["notificationEvent"][1]["additionalContext"][0]["reference"];
    assert_eq!(context, "https://example.org/fhir/Patient/p1");
    db.check_sql("SELECT fhir_ack('one', 2);\nSELECT fhir_notification('one'); --> NULL");

    db.execute("SELECT fhir_delete('SubscriptionTopic/done')");
    let stored = || db.value::<Value>("SELECT fhir_read('Subscription/one')");
    eventually("the resource shows the failure", || stored()["status"] == "error");
    let error = if version == "R5" { "/extension/0/valueString" } else { "/error" };
    assert!(stored().pointer(error).is_some_and(Value::is_string), "{}", stored());
    assert!(checker.bundle("'one', 'query-status'")["entry"][0]["resource"]["error"][0]["text"].is_string());
    bundle
}

#[test]
fn r4b() {
    flow("R4B", "finished", "history", subscription("one", "urn:topic:done", &["patient=p1"]));
}

#[test]
fn r5() {
    let filter = json!([{"resourceType": "Encounter", "filterParameter": "patient", "value": "Patient/p1"}]);
    let bundle =
        flow("R5", "completed", "subscription-notification", native("one", json!({"filterBy": filter})));
    // HL7's profile of this Bundle forbids it.
    assert!(bundle["entry"].as_array().unwrap().iter().all(|entry| entry.get("response").is_none()));
}

#[test]
fn an_r5_subscription_is_checked_and_its_filters_keep_their_meaning() {
    let db = Database::new();
    db.execute("SELECT fhir_create_store('five', 'R5'); SET fhir.store = 'five'");
    let allowed = ["length", "status", "identifier"].map(|name| json!({"filterParameter": name}));
    put(&db, with(topic("done", json!({"resource": "Encounter"})), json!({"canFilterBy": allowed})));
    let by = |name: &str, key: &str, word: &str, value: &str| json!({"filterBy": [{"filterParameter": name, key: word, "value": value}]});
    for (changes, state, words) in [
        (json!({"topic": "urn:topic:none"}), "22023", "topic: there is no topic"),
        (json!({"topic": "urn:topic:done|9"}), "22023", "has no version"),
        (json!({"criteria": "Encounter?status=x"}), "22023", "has no such element"),
        (json!({"channelType.code": "email"}), "0A000", "channel type"),
        (json!({"endpoint": "https://example.org"}), "22023", "does not suit"),
        (json!({"content": "all"}), "22023", "unknown payload content"),
        (json!({"contentType": "application/fhir+xml"}), "0A000", "not supported"),
        (json!({"maxCount": 0}), "22023", "maxCount"),
        (by("patient", "id", "x", "p"), "22023", "does not allow a filter"),
        (by("status", "comparator", "ne", "planned"), "22023", "only a date"),
        (by("length", "comparator", "over", "1"), "22023", "comparator"),
    ] {
        refused(&db, native("s", changes), state, words);
    }
    put(&db, native("long", by("length", "comparator", "gt", "90,60")));
    put(&db, native("open", by("status", "modifier", "not", "completed")));
    put(&db, native("text", by("identifier", "comparator", "eq", "a&b=%41")));
    put(&db, native("void", json!({"status": "entered-in-error"})));
    let own: String =
        db.value("SELECT fhir_subscribe('urn:topic:done', 'c', filter => 'status:not=planned&length=lt60')");
    for (id, status, minutes, identifier) in
        [("a", "completed", 70, "a&b=%41"), ("b", "planned", 5, "a"), ("c", "completed", 5, "a&b=A")]
    {
        let more = json!({"length": {"value": minutes}, "identifier": [{"value": identifier}]});
        put(&db, with(encounter(id, status, "p"), more));
    }
    assert_eq!(
        ["long", "open", "text", &own].map(|id| events(&db, id)),
        ["1:a/1", "1:b/1", "1:a/1", "1:c/1"]
    );
    db.check_sql(
        "SELECT * FROM fhir_events('void'); --> ERROR 55000
         SELECT * FROM fhir_migrate_subscriptions(); --> (no rows)",
    );
}

#[test]
fn an_r5_rest_hook_fails_and_recovers() {
    let db = Database::new();
    db.execute("SELECT fhir_create_store('five', 'R5'); SET fhir.store = 'five'");
    put(&db, topic("done", json!({"resource": "Encounter"})));
    let own = json!([{"url": "urn:own", "valueBoolean": true}]);
    let hook = json!({"status": "requested", "channelType": {"code": "rest-hook"}, "timeout": 7, "extension": own,
        "endpoint": "https://example.org/hook", "parameter": [{"name": "X-Key", "value": "k"}]});
    put(&db, native("h", hook));
    let stored = || {
        db.execute("CALL fhir_run_jobs()");
        db.value::<Value>("SELECT fhir_read('Subscription/h')")
    };
    stored();
    db.check_sql(
        "SELECT headers[1], timeout_seconds, bundle->>'type', fhir_hook_report('h', claim, 'down', 1, 0)
           FROM fhir_hook_claim('h'); --> X-Key: k | 7 | subscription-notification | t",
    );
    let failed = stored();
    assert_eq!(
        [&failed["status"], &failed["extension"][1]["valueString"]],
        ["error", "delivery failed: down"]
    );
    eventually("the handshake is tried again", || {
        db.column::<bool>("SELECT fhir_hook_report('h', claim) FROM fhir_hook_claim('h')") == [true]
    });
    let recovered = stored();
    assert_eq!([&recovered["status"], &recovered["extension"]], [&json!("active"), &own]);
}
