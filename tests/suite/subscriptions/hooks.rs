//! Rest-hooks, from `fhir-ext serve` to receivers on loopback.

use std::sync::LazyLock;

use fhir_tests::{Answer, Call, Receiver, Shim};

use super::*;

const CRITERIA: &str = "Encounter?status=finished";

fn database() -> Database {
    static CLUSTER: LazyLock<Cluster> =
        LazyLock::new(|| preloaded(&[("max_worker_processes", "64"), ("max_connections", "200")]));
    CLUSTER.database()
}

fn hook(id: &str, endpoint: &str) -> Value {
    let channel = json!({"type": "rest-hook", "endpoint": endpoint, "payload": "application/fhir+json"});
    with(subscription(id, CRITERIA, &[]), json!({"status": "requested", "channel": channel}))
}

fn with_extension(hook: Value, name: &str, key: &str, value: u32) -> Value {
    with(hook, json!({"channel.extension": [extension(name, key, value)]}))
}

fn shim(db: &Database, receiver: &Receiver, arguments: &[&str]) -> Shim {
    Shim::start(db, &[&["--allow-endpoint", &receiver.url("hooks")], arguments].concat())
}

fn finish(db: &Database, numbers: impl IntoIterator<Item = i64>) {
    numbers.into_iter().for_each(|number| put(db, encounter(&format!("e{number}"), "finished", "p")));
}

fn named<'a>(list: &'a Value, name: &'a str) -> impl Iterator<Item = &'a Value> {
    list.as_array().unwrap().iter().filter(move |parameter| parameter["name"] == name)
}

fn parameters<'a>(call: &'a Call, name: &'a str) -> impl Iterator<Item = &'a Value> {
    named(&call.bundle["entry"][0]["resource"]["parameter"], name)
}

fn purpose(call: &Call) -> &str {
    parameters(call, "type").next().unwrap()["valueCode"].as_str().unwrap()
}

fn numbers(call: &Call) -> Vec<i64> {
    let parts =
        parameters(call, "notification-event").flat_map(|event| named(&event["part"], "event-number"));
    parts.map(|part| part["valueString"].as_str().unwrap().parse().unwrap()).collect()
}

/// The events that it has accepted.
fn taken(receiver: &Receiver) -> Vec<i64> {
    receiver.calls().iter().filter(|call| call.answer == Answer::Status(200)).flat_map(numbers).collect()
}

#[track_caller]
fn wait_for_ack(db: &Database, id: &str, number: i64) {
    eventually(&format!("{id} is acknowledged up to {number}"), || {
        db.value_with::<i64>("SELECT acknowledged FROM fhir_subscriptions() WHERE id = $1", &[&id]) == number
    });
}

/// As the resource shows it.
#[track_caller]
fn wait_for_status(db: &Database, id: &str, start: &str) {
    let shown =
        "SELECT concat_ws(': ', r ->> 'status', r ->> 'error') FROM fhir_read('Subscription/' || $1) r";
    eventually(&format!("{id} is {start}"), || {
        db.value_with::<String>(shown, &[&id]).starts_with(start) && status(db, id).starts_with(start)
    });
}

fn failures(db: &Database) -> i32 {
    db.value("SELECT failures FROM fhir_hooks()")
}

#[test]
fn a_handshake_comes_first_and_then_batches_in_order_with_the_headers() {
    let db = &database();
    let receiver = Receiver::start();
    let resource =
        with_extension(hook("s", &receiver.url("hooks/a?b=c")), "backport-max-count", "valuePositiveInt", 2);
    put(db, with(resource, json!({"channel.header": ["Authorization: Bearer abc", "Content-Length: 1"]})));
    finish(db, 1..=5);
    eventually("the events are queued", || queued(db, "s").contains("5:"));
    assert_eq!(status(db, "s"), "requested");

    let shim = shim(db, &receiver, &["--base-url", "https://clinic.example/fhir"]);
    wait_for_ack(db, "s", 5);
    wait_for_status(db, "s", "active");
    finish(db, [6]);
    wait_for_ack(db, "s", 6);
    let calls = receiver.calls();
    assert_eq!(purpose(&calls[0]), "handshake");
    assert_eq!(Vec::from_iter(calls[1..].iter().map(numbers)), [&[1, 2][..], &[3, 4], &[5], &[6]]);
    for line in
        ["post /hooks/a?b=c http/1.1", "authorization: bearer abc", "content-type: application/fhir+json"]
    {
        assert!(calls.iter().all(|call| call.head.contains(&line.into())), "{line} in {calls:?}");
    }
    let entry = &calls[1].bundle["entry"][1];
    assert_eq!(entry["fullUrl"], "https://clinic.example/fhir/Encounter/e1");
    assert_eq!(entry["resource"]["status"], "finished");
    assert!(shim.get("metrics").text().contains("fhir_http_deliveries_total{outcome=\"success\"} 5"));
}

#[test]
fn a_receiver_that_is_down_for_a_while_gets_every_event_afterwards_in_order() {
    let db = &database();
    let receiver = Receiver::down();
    let _shim = shim(db, &receiver, &["--hook-max-delay", "1", "--hook-error-after", "1"]);
    put(db, with_extension(hook("s", &receiver.url("hooks")), "backport-max-count", "valuePositiveInt", 4));
    finish(db, 1..=10);
    wait_for_status(db, "s", "error: delivery failed: the endpoint cannot be reached");
    finish(db, 11..=15);
    receiver.listen();
    wait_for_ack(db, "s", 15);
    wait_for_status(db, "s", "active");

    receiver.answer(Answer::Status(500));
    finish(db, 16..=20);
    wait_for_status(db, "s", "error: delivery failed: the endpoint answered 500");
    receiver.answer(Answer::HangUp);
    finish(db, 21..=25);
    eventually("it hangs up", || receiver.calls().last().unwrap().answer == Answer::HangUp);
    receiver.answer(Answer::Status(200));
    wait_for_ack(db, "s", 25);
    wait_for_status(db, "s", "active");
    assert_eq!(taken(&receiver), Vec::from_iter(1..=25));
    assert_eq!(receiver.calls().iter().filter(|call| purpose(call) == "handshake").count(), 1);
}

#[test]
fn retries_survive_a_restart_of_the_shim_and_of_the_database() {
    let (db, receiver) = (preloaded(&[]).database(), Receiver::start());
    let mut first = shim(&db, &receiver, &[]);
    put(&db, hook("s", &receiver.url("hooks")));
    wait_for_status(&db, "s", "active");
    receiver.answer(Answer::Status(503));
    finish(&db, 1..=3);
    eventually("it has failed twice", || failures(&db) >= 2);
    first.terminate();
    assert!(first.wait().success());
    let progress = "SELECT ARRAY[failing_since::text, greatest(due_at, now())::text] FROM fhir_hooks()";
    let (count, before) = (failures(&db), db.value::<Vec<String>>(progress));

    let _second = shim(&db, &receiver, &[]);
    eventually("it fails again", || failures(&db) > count);
    assert!(
        db.value_with::<bool>("SELECT now() >= $1::text::timestamptz", &[&before[1]]),
        "it was retried early"
    );
    assert_eq!(db.value::<Vec<String>>(progress)[0], before[0]);
    assert_eq!(status(&db, "s"), "active");

    db.cluster().restart();
    receiver.answer(Answer::Status(200));
    finish(&db, [4]);
    wait_for_ack(&db, "s", 4);
    assert_eq!((taken(&receiver), failures(&db)), (vec![1, 2, 3, 4], 0));
}

#[test]
fn two_shims_never_deliver_the_same_batch_at_once() {
    let (db, receiver) = (&database(), Receiver::start());
    let _shims = [(); 2].map(|()| shim(db, &receiver, &[]));
    let listening =
        "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND query ^@ 'LISTEN'";
    eventually("both listen", || db.value::<i64>(listening) == 2);
    let limits = [
        extension("backport-max-count", "valuePositiveInt", 1),
        extension("backport-timeout", "valueUnsignedInt", 120),
    ];
    put(db, with(hook("s", &receiver.url("hooks")), json!({"channel.extension": limits})));
    wait_for_status(db, "s", "active");

    // While a call waits, each new event wakes both shims.
    receiver.answer(Answer::Hold);
    for number in 1..=20 {
        finish(db, [number]);
        eventually("it is queued", || queued(db, "s").contains(&format!("{number}:")));
    }
    eventually("a call waits", || receiver.calls().len() >= 2);
    receiver.answer(Answer::Status(200));
    finish(db, 21..=60);
    wait_for_ack(db, "s", 60);
    assert_eq!((taken(&receiver), receiver.most_held()), (Vec::from_iter(1..=60), 1));
}

#[test]
fn the_batch_of_a_shim_that_died_is_sent_again_by_another() {
    let (db, receiver) = (database(), Receiver::start());
    let first = shim(&db, &receiver, &[]);
    put(&db, with_extension(hook("s", &receiver.url("hooks")), "backport-timeout", "valueUnsignedInt", 2));
    wait_for_status(&db, "s", "active");
    receiver.answer(Answer::Hold);
    finish(&db, [1]);
    eventually("a call waits", || receiver.calls().iter().any(|call| call.answer == Answer::Hold));
    drop(first);
    receiver.answer(Answer::HangUp);
    eventually("it has hung up", || receiver.calls().iter().all(|call| call.answer != Answer::Hold));
    receiver.answer(Answer::Status(200));
    let _second = shim(&db, &receiver, &[]);
    wait_for_ack(&db, "s", 1);
    assert_eq!(taken(&receiver), [1]);
}

#[test]
fn shutdown_waits_for_a_call_and_acknowledges_it() {
    let (db, receiver) = (&database(), Receiver::start());
    let mut shim = shim(db, &receiver, &[]);
    put(db, with_extension(hook("s", &receiver.url("hooks")), "backport-timeout", "valueUnsignedInt", 120));
    wait_for_status(db, "s", "active");
    receiver.answer(Answer::Hold);
    finish(db, [1]);
    eventually("a call waits", || receiver.calls().len() == 2);
    shim.terminate();
    eventually("it is stopping", || shim.log().contains("stopping"));
    receiver.answer(Answer::Status(200));
    assert!(shim.wait().success());
    assert_eq!(db.value::<i64>("SELECT acknowledged FROM fhir_subscriptions()"), 1);
}

#[test]
fn events_past_their_retention_stop_delivery_until_someone_acts() {
    let (db, receiver) = (&Database::new(), Receiver::start());
    put(db, hook("s", &receiver.url("hooks")));
    finish(db, 1..=2);
    db.execute("SET fhir.event_retention = '1s'");
    eventually("they are removed", || {
        db.execute("CALL fhir_run_jobs()");
        db.value::<i64>("SELECT count(*) FROM fhir.run") == 0
    });
    db.execute("RESET fhir.event_retention");
    finish(db, [3]);
    db.execute("CALL fhir_run_jobs()");
    let _shim = shim(db, &receiver, &[]);
    eventually("it says how to go on", || status(db, "s").contains("fhir_ack('s', 2)"));
    assert_eq!(taken(&receiver), [0; 0]);

    db.execute("SELECT fhir_ack('s', 2), fhir_start_subscription('s')");
    db.execute("CALL fhir_run_jobs()");
    wait_for_ack(db, "s", 3);
    assert_eq!(taken(&receiver), [3]);
}

#[test]
fn a_slow_endpoint_delays_no_other() {
    let db = &database();
    let (slow, quick) = (Receiver::start(), Receiver::start());
    slow.answer(Answer::Hold);
    let _shim = shim(db, &slow, &["--allow-endpoint", &quick.url("")]);
    for number in 0..12 {
        let resource = hook(&format!("slow{number}"), &slow.url("hooks"));
        put(db, with_extension(resource, "backport-timeout", "valueUnsignedInt", 120));
    }
    eventually("the endpoint has all the calls that it may have", || slow.calls().len() == 8);
    put(db, hook("quick", &quick.url("")));
    finish(db, 1..=3);
    wait_for_ack(db, "quick", 3);
    assert_eq!((taken(&quick), slow.calls().len()), (vec![1, 2, 3], 8));

    put(
        db,
        with_extension(hook("brief", &slow.url("hooks/brief")), "backport-timeout", "valueUnsignedInt", 1),
    );
    eventually("a call times out", || {
        db.value::<Option<String>>("SELECT failure FROM fhir_hooks('brief')")
            .is_some_and(|text| text.contains("in time"))
    });
}

#[test]
fn only_listed_endpoints_are_called_and_no_redirect_is_followed() {
    let db = &database();
    let (listed, other) = (Receiver::start(), Receiver::start());
    put(db, hook("port", &other.url("hooks")));
    put(db, hook("path", &listed.url("hooks-2")));
    put(db, hook("dots", &listed.url("hooks/../private")));
    put(db, hook("moved", &listed.url("hooks/moved")));
    finish(db, [1]);
    let mut without_list = Shim::start(db, &[]);
    eventually("the event is queued", || queued(db, "moved") == "1:e1/1");
    without_list.terminate();
    assert!(without_list.wait().success());
    assert!(listed.calls().is_empty() && status(db, "moved") == "requested");

    listed.answer(Answer::Redirect(other.url("hooks")));
    let _shim = shim(db, &listed, &["--hook-error-after", "0"]);
    for id in ["port", "path", "dots"] {
        wait_for_status(db, id, "error: delivery failed: the endpoint is not on the allow-list");
    }
    wait_for_status(db, "moved", "error: delivery failed: the endpoint answered 307");
    assert!(other.calls().is_empty());
    assert!(listed.calls().iter().all(|call| call.head[0].starts_with("post /hooks/moved ")));

    listed.answer(Answer::Status(200));
    db.execute("SELECT fhir_delete_where('Subscription?_id=moved,path,dots', allow_multiple => true)");
    put(db, hook("port", &listed.url("hooks/corrected")));
    wait_for_ack(db, "port", 1);
    wait_for_status(db, "port", "active");
}

#[test]
fn heartbeats_come_while_nothing_happens() {
    let db = &database();
    let receiver = Receiver::start();
    let _shim = shim(db, &receiver, &[]);
    put(
        db,
        with_extension(hook("s", &receiver.url("hooks")), "backport-heartbeat-period", "valueUnsignedInt", 1),
    );
    eventually("it beats", || receiver.calls().len() >= 2);
    assert_eq!(Vec::from_iter(receiver.calls()[..2].iter().map(purpose)), ["handshake", "heartbeat"]);
}

#[test]
fn a_batch_holds_only_what_its_subscriber_may_read() {
    let db = &database();
    let (receiver, gate, ward) = (Receiver::start(), db.role("gate"), db.role("ward"));
    db.execute(&format!(
        "ALTER ROLE {gate} NOINHERIT; GRANT {ward} TO {gate}; SELECT fhir_grant('{ward}', 'write');
             ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
             CREATE POLICY odd ON fhir.resource USING (id NOT IN ('e2', 'e4'));
             SET ROLE {ward}"
    ));
    put(db, hook("s", &receiver.url("hooks")));
    db.execute("RESET ROLE");
    let _shim = shim(db, &receiver, &["--dsn", &db.dsn_as(&gate)]);
    finish(db, 1..=4);
    wait_for_ack(db, "s", 4);
    wait_for_status(db, "s", "active");
    assert_eq!(taken(&receiver), [1, 3]);
    assert_eq!(db.error("SELECT fhir_hook_claim('s')").0, "42501");
}

#[test]
fn a_batch_is_read_under_the_claims_that_its_subscription_was_stored_with() {
    let db = &database();
    let (of_p, of_q, portal) = (Receiver::start(), Receiver::start(), db.role("portal"));
    db.execute(&format!(
        "SELECT fhir_grant('{portal}', 'write'); ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
         CREATE POLICY own ON fhir.resource USING (resource_type <> 'Encounter' OR resource #>> '{{subject,reference}}'
             = nullif(current_setting('request.jwt.claims', true), '')::jsonb ->> 'patient')"
    ));
    let act = |role: &str, patient: &str, work: &dyn Fn()| {
        db.execute(&format!(
            r#"SET ROLE {role}; SET request.jwt.claims = '{{"patient": "Patient/{patient}"}}'"#
        ));
        work();
        db.execute("RESET ROLE; RESET request.jwt.claims");
    };
    let visit = |events: [(i64, &str); 2]| {
        events
            .iter()
            .for_each(|(number, patient)| put(db, encounter(&format!("e{number}"), "finished", patient)));
    };
    let assert_taken = |last: i64, expected: [&[i64]; 2]| {
        ["a", "b"].iter().for_each(|id| wait_for_ack(db, id, last));
        assert_eq!([taken(&of_p), taken(&of_q)], expected);
    };
    act(&portal, "p", &|| put(db, hook("a", &of_p.url("hooks"))));
    act(&portal, "q", &|| put(db, hook("b", &of_q.url("hooks"))));
    visit([(1, "p"), (2, "q")]);
    eventually("the events are queued", || queued(db, "a").contains("2:"));

    // Another token of the role neither gets the events nor passes over them.
    act(&portal, "r", &|| {
        assert_eq!(db.error("SELECT fhir_hook_claim('a')").0, "42501");
        assert_eq!(db.value::<i64>("SELECT count(*) FROM fhir_events('a')"), 0);
    });
    let _shim = shim(db, &of_p, &["--allow-endpoint", &of_q.url("hooks")]);
    assert_taken(2, [&[1], &[2]]);

    let restart = |id: &str| db.execute(&format!("SELECT fhir_start_subscription('{id}')"));
    act("NONE", "q", &|| restart("a"));
    restart("b");
    visit([(3, "q"), (4, "p")]);
    assert_taken(4, [&[1, 4], &[2, 3]]);

    act(&portal, "r", &|| restart("a"));
    visit([(5, "r"), (6, "p")]);
    assert_taken(6, [&[1, 4, 5], &[2, 3]]);
}

#[test]
fn a_claim_keeps_others_off_and_is_reported_once() {
    let db = Database::new();
    db.check_page("docs/rest-hooks.md");
    let broken = with(hook("s", "https://hooks.example/"), json!({"channel.header": ["A: b\r\nC: d"]}));
    refused(&db, broken, "22023", "header[0]");
}
