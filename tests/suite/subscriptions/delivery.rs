//! Events and notifications from real workers, whatever happens to them.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use super::workers::kill;
use super::*;

/// Runs `work` on a connection again and again, connecting anew after any failure.
fn persist(
    db: &Database,
    is_over: &AtomicBool,
    mut work: impl FnMut(&mut Client) -> Result<(), postgres::Error>,
) {
    while !is_over.load(Relaxed) {
        match db.config().connect(postgres::NoTls).and_then(|mut client| work(&mut client)) {
            Ok(()) => {}
            Err(error) => {
                let state = error.code().map_or("", |code| code.code());
                assert!(["", "57", "40"].contains(&&state[..state.len().min(2)]), "{error:?}");
                thread::sleep(Duration::from_millis(20));
            }
        }
    }
}

struct Finish<'a>(&'a AtomicBool);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn nothing_is_lost_or_repeated_through_rollbacks_kills_and_a_crash() {
    const TAKE: &str = "
        WITH taken AS (INSERT INTO received (subscription, event_number, id, version_id)
                       SELECT $1, event_number, id, version_id FROM fhir_events($1, NULL, 7) RETURNING event_number)
        SELECT max(event_number) FROM taken";
    let cluster = preloaded(&[]);
    let db = cluster.database();
    db.execute("CREATE TABLE received (arrival serial, subscription text, event_number bigint, id text, version_id int)");
    put(
        &db,
        with(
            topic("t", json!({"resource": "Encounter"})),
            json!({"canFilterBy": [{"filterParameter": "patient"}]}),
        ),
    );
    put(&db, subscription("all", "urn:topic:t", &[]));
    put(&db, subscription("one", "urn:topic:t", &["patient=p1"]));
    put(&db, subscription("finished", "Encounter?status=finished", &[]));
    let ids = ["all", "one", "finished"];

    let (has_written, has_read, commits) =
        (AtomicBool::new(false), AtomicBool::new(false), AtomicUsize::new(0));
    thread::scope(|scope| {
        let _finish = (Finish(&has_written), Finish(&has_read));
        let write = |seed| {
            let mut chance = fastrand::Rng::with_seed(seed);
            persist(&db, &has_written, |client| {
                for _ in 0..20 {
                    let mut transaction = client.transaction()?;
                    let mut chosen = Vec::from_iter((0..chance.u8(1..4)).map(|_| chance.u8(..40)));
                    chosen.sort_unstable();
                    for id in chosen.into_iter().map(|number| format!("e{number}")) {
                        let status = chance.choice(["planned", "arrived", "finished"]).unwrap();
                        let resource = encounter(&id, status, &format!("p{}", chance.u8(..3)));
                        let mut step = transaction.transaction()?;
                        match chance.u8(..8) {
                            0 => step.execute("SELECT fhir_delete('Encounter/' || $1)", &[&id])?,
                            _ => step.execute("SELECT fhir_put($1)", &[&resource])?,
                        };
                        if chance.u8(..8) > 0 { step.commit()? } else { step.rollback()? }
                    }
                    if chance.u8(..5) > 0 {
                        transaction.commit()?
                    } else {
                        transaction.rollback()?
                    }
                    commits.fetch_add(1, Relaxed);
                }
                Ok(())
            })
        };
        let writers = [1, 2, 3, 4].map(|seed| scope.spawn(move || write(seed)));
        // Each of two listeners hangs up after some rounds, once with events taken and not acknowledged.
        let listen = || {
            persist(&db, &has_read, |client| {
                client.batch_execute("LISTEN \"all\"")?;
                for id in ids.iter().cycle().take(30) {
                    let mut transaction = client.transaction()?;
                    let last: Option<i64> = transaction.query_one(TAKE, &[id])?.get(0);
                    last.map(|last| transaction.execute("SELECT fhir_ack($1, $2)", &[id, &last]))
                        .transpose()?;
                    transaction.commit()?;
                    if last.is_none() {
                        client.notifications().timeout_iter(Duration::from_millis(5)).next()?;
                    }
                }
                client.batch_execute("BEGIN")?;
                client.execute(TAKE, &[&"all"]).map(drop)
            })
        };
        scope.spawn(listen);
        scope.spawn(listen);
        let let_them_write = || {
            let goal = commits.load(Relaxed) + 120;
            eventually("the writers got on", || commits.load(Relaxed) >= goal);
        };
        for victim in ["subscriptions", "launcher", "subscriptions"] {
            let_them_write();
            kill(&db, victim);
        }
        let_them_write();
        cluster.crash();
        let_them_write();
        has_written.store(true, Relaxed);
        writers.into_iter().for_each(|writer| writer.join().unwrap());
        put(&db, encounter("last", "finished", "p1"));
        eventually("all was received", || {
            db.value::<i64>("SELECT count(*) FROM received WHERE id = 'last'") == 3
        });
    });

    let conditions = [
        "true",
        "coalesce(resource, before) #>> '{subject,reference}' = 'Patient/p1'",
        "resource ->> 'status' = 'finished'",
    ];
    for (id, condition) in ids.into_iter().zip(conditions) {
        let expected: Vec<String> = db.column(&format!(
            "SELECT format('%s:%s/%s', row_number() OVER (ORDER BY ordinality), id, version_id) FROM (
                 SELECT *, lag(resource) OVER (PARTITION BY id ORDER BY version_id) AS before
                 FROM fhir_changes(0, 1000000) WITH ORDINALITY WHERE resource_type = 'Encounter') c
             WHERE {condition} ORDER BY ordinality"
        ));
        let received: Vec<String> = db.column(&format!(
            "SELECT format('%s:%s/%s', event_number, id, version_id) FROM received WHERE subscription = '{id}' ORDER BY arrival"
        ));
        assert!(expected.len() > 100);
        assert_eq!(received, expected, "{id}");
    }
    assert!(!cluster.log().contains("will be tried again"), "{}", cluster.log());
}

#[test]
fn a_channel_gets_a_handshake_events_and_heartbeats_until_the_end() {
    let cluster = preloaded(&[("max_prepared_transactions", "2")]);
    let db = cluster.database();
    let mut listener = db.connect_as(&db.role("stranger"));
    listener.batch_execute("LISTEN s").unwrap();
    let mut expect = |number: i64| {
        assert_eq!(next_notification(&mut listener), json!({"subscription": "s", "event_number": number}));
    };
    let stored_status = || db.value::<String>("SELECT fhir_read('Subscription/s') ->> 'status'");
    put(&db, with(subscription("s", "Encounter", &[]), json!({"status": "requested"})));
    expect(0);
    eventually("it is active", || stored_status() == "active");
    put(&db, encounter("a", "planned", "p"));
    expect(1);

    // A later commit waits behind a prepared transaction, and both ways to end that wake the worker.
    for (end, number) in [("COMMIT", 3), ("ROLLBACK", 4)] {
        db.execute("BEGIN");
        put(&db, encounter(&format!("prepared-{end}"), "planned", "p"));
        db.execute("PREPARE TRANSACTION 'x'");
        put(&db, encounter(&format!("after-{end}"), "planned", "p"));
        db.execute(&format!("{end} PREPARED 'x'"));
        expect(number);
    }
    db.execute("BEGIN");
    put(&db, encounter("alone", "planned", "p"));
    db.execute("PREPARE TRANSACTION 'x'");
    db.execute("COMMIT PREPARED 'x'");
    expect(5);

    let beating =
        json!({"channel.extension": [extension("backport-heartbeat-period", "valueUnsignedInt", 1)]});
    put(&db, with(subscription("s", "Encounter", &[]), beating));
    expect(5);
    expect(5);
    let end: Value = db.value("SELECT to_jsonb(now() + interval '0.5 s')");
    put(&db, with(subscription("s", "Encounter", &[]), json!({"end": end})));
    eventually("it is off", || stored_status() == "off");
    put(&db, encounter("late", "planned", "p"));
    assert_eq!(events(&db, "s"), "1:a/1 2:prepared-COMMIT/1 3:after-COMMIT/1 4:after-ROLLBACK/1 5:alone/1");
}

#[test]
fn a_subscription_that_stops_is_told_of_its_last_events() {
    let db = Database::new();
    put(&db, subscription("s", "Encounter", &[]));
    db.execute("CALL fhir_run_jobs()");
    let mut listener = db.connect();
    listener.batch_execute("LISTEN s").unwrap();
    put(&db, encounter("last", "planned", "p"));
    put(&db, with(subscription("s", "Encounter", &[]), json!({"status": "off"})));
    db.execute("CALL fhir_run_jobs()");
    assert_eq!(next_notification(&mut listener)["event_number"], 1);
}
