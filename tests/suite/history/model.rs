//! Random writes from several connections, compared at every `t` with a model in memory.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use fastrand::Rng;
use fhir_tests::Database;
use postgres::Client;

const IDS: usize = 12;
const FAMILIES: [&str; 3] = ["Ash", "Birch", "Cedar"];

/// A version that was written: the id, and the family name unless it is a deletion.
type Write = (String, Option<&'static str>);

fn document(id: &str, family: &str) -> String {
    format!(r#"{{"resourceType":"Patient","id":"{id}","name":[{{"family":"{family}"}}]}}"#)
}

/// Writes by a function or by plain SQL, and returns the write if it changed anything.
fn random_write(client: &mut Client, id: &str, random: &mut Rng) -> Option<Write> {
    let family = FAMILIES[random.usize(..FAMILIES.len())];
    let (sql, argument, family) = match random.usize(..6) {
        0 => ("SELECT fhir_delete('Patient/' || $1)", id.to_owned(), None),
        1 => ("DELETE FROM fhir.resource WHERE id = $1 AND key = fhir_key($1)", id.to_owned(), None),
        2 => (
            "INSERT INTO fhir.resource (resource, key) VALUES ($1::text::jsonb, fhir_key($1::text::jsonb ->> 'id'))
             ON CONFLICT ON CONSTRAINT resource_pkey DO UPDATE SET resource = excluded.resource",
            document(id, family),
            Some(family),
        ),
        _ => ("SELECT fhir_put($1::text::jsonb)", document(id, family), Some(family)),
    };
    let before: Option<String> =
        client.query_one("SELECT fhir_read('Patient/' || $1) #>> '{name,0,family}'", &[&id]).unwrap().get(0);
    client.execute(sql, &[&argument]).unwrap();
    (before.as_deref() != family).then(|| (id.to_owned(), family))
}

#[derive(Default)]
struct Session {
    writes: Vec<Write>,
    savepoints: Vec<usize>,
    is_open: bool,
}

/// Interleaves transactions on one thread, so that the order of commits is known. Returns each one's writes.
fn run_sessions(db: &Database, seed: u64) -> Vec<Vec<Write>> {
    let mut random = Rng::with_seed(seed);
    let mut sessions: Vec<_> = (0..4).map(|_| (db.connect(), Session::default())).collect();
    let mut holders: BTreeMap<String, usize> = BTreeMap::new();
    let mut committed = Vec::new();
    for _ in 0..500 {
        let turn = random.usize(..sessions.len());
        let (client, session) = &mut sessions[turn];
        if !std::mem::replace(&mut session.is_open, true) {
            client.batch_execute("BEGIN").unwrap();
        }
        match random.usize(..12) {
            0 => {
                client.batch_execute("SAVEPOINT s").unwrap();
                session.savepoints.push(session.writes.len());
            }
            1 if !session.savepoints.is_empty() => {
                client.batch_execute("ROLLBACK TO s; RELEASE s").unwrap();
                session.writes.truncate(session.savepoints.pop().unwrap());
            }
            ending @ 2..=4 => {
                client.batch_execute(if ending == 2 { "ROLLBACK" } else { "COMMIT" }).unwrap();
                let writes = std::mem::take(session).writes;
                committed.extend((ending != 2 && !writes.is_empty()).then_some(writes));
                holders.retain(|_, holder| *holder != turn);
            }
            _ => {
                let id = format!("p{}", random.usize(..IDS));
                if *holders.entry(id.clone()).or_insert(turn) == turn {
                    session.writes.extend(random_write(client, &id, &mut random));
                }
            }
        }
    }
    committed
}

#[test]
fn every_t_equals_the_model() {
    (0..3).for_each(|seed| check_model(&Database::new(), seed));
}

pub fn check_model(db: &Database, seed: u64) {
    let committed = run_sessions(db, seed);
    assert!(committed.len() > 30);
    assert_eq!(db.value::<i64>("SELECT fhir_t()"), committed.len() as i64);
    let mut state: BTreeMap<String, (i32, Option<&str>)> = BTreeMap::new();
    let mut history = Vec::new();
    for (t, writes) in (1..).zip(&committed) {
        for (id, family) in writes {
            let (version, before) = state.get(id).copied().unwrap_or((0, None));
            state.insert(id.clone(), (version + 1, *family));
            let operation = if family.is_none() { "delete" } else { before.map_or("create", |_| "update") };
            history.push(format!("{t} {id} {} {operation} {}", version + 1, family.unwrap_or("-")));
        }
        let alive: Vec<_> =
            state.iter().filter_map(|(id, (version, family))| Some(((*family)?, id, version))).collect();
        let listed = |rows: &[(&str, &String, &i32)]| {
            rows.iter().map(|(f, id, v)| format!("{f} {id} {v}")).collect::<Vec<_>>()
        };
        let shown = "concat_ws(' ', resource #>> '{name,0,family}', resource ->> 'id', resource #>> '{meta,versionId}')";

        let reads = format!(
            "SELECT {shown} FROM generate_series(0, {IDS}) n, fhir_read('Patient/p' || n, {t}) resource
                 WHERE resource IS NOT NULL ORDER BY n::text"
        );
        assert_eq!(db.column::<String>(&reads), listed(&alive), "seed {seed}, t {t}");
        let mut wanted: Vec<_> = alive.iter().copied().filter(|(family, ..)| *family != "Birch").collect();
        wanted.sort();
        for count in ["", "&_count=100"] {
            let search =
                format!("SELECT {shown} FROM fhir_search('Patient?family=a,c&_sort=family,_id{count}', {t})");
            assert_eq!(db.column::<String>(&search), listed(&wanted), "seed {seed}, t {t}");
        }
        let totals =
            format!("SELECT ARRAY[resources, changes, fhir_count('Patient', {t})] FROM fhir_totals({t})");
        assert_eq!(
            db.value::<Vec<i64>>(&totals),
            [alive.len(), history.len(), alive.len()].map(|n| n as i64)
        );
    }
    let changes = |call: &str| {
        let family = "coalesce(resource #>> '{name,0,family}', '-')";
        db.column::<String>(&format!(
            "SELECT concat_ws(' ', t, id, version_id, operation, {family}) FROM {call}"
        ))
    };
    assert_eq!(changes("fhir_changes(0, 100000)"), history);
    history.reverse();
    assert_eq!(changes("fhir_history()"), history);
    assert_eq!(changes("fhir_history('Patient')"), history);
    history.retain(|change| change.contains(" p3 "));
    assert_eq!(changes("fhir_history('Patient/p3')"), history);
}

/// Commits, rolls back and prepares at random, and returns the changes that it committed.
fn keep_writing(db: &Database, writer: u64) -> Vec<String> {
    let (mut client, mut random) = (db.connect(), Rng::with_seed(writer));
    let mut committed = Vec::new();
    for round in 0..100 {
        client.batch_execute("BEGIN").unwrap();
        let mut written = Vec::new();
        // In one order, so that the writers wait for each other and never deadlock.
        for id in [format!("shared{}", random.usize(..20)), format!("own{writer}")] {
            client.batch_execute("SAVEPOINT s").unwrap();
            let sql = "SELECT fhir_put($1::text::jsonb) #>> '{meta,versionId}'";
            let version: String =
                client.query_one(sql, &[&document(&id, &format!("{writer}-{round}"))]).unwrap().get(0);
            match random.usize(..5) {
                0 => client.batch_execute("ROLLBACK TO s").unwrap(),
                _ => written.push(format!("{id} {version}")),
            }
        }
        let (name, commits) = (format!("{}-{writer}", db.name()), random.usize(..5) > 0);
        let ending = if commits { "COMMIT" } else { "ROLLBACK" };
        // Citus prepares its own transactions, and lets nobody else.
        if random.usize(..4) == 0 && db.on_workers.is_empty() {
            client.batch_execute(&format!("PREPARE TRANSACTION '{name}'")).unwrap();
            client.batch_execute(&format!("{ending} PREPARED '{name}'")).unwrap();
        } else {
            client.batch_execute(ending).unwrap();
        }
        committed.extend(written.into_iter().filter(|_| commits));
    }
    committed
}

#[test]
fn a_feed_reader_misses_nothing_and_sees_nothing_twice() {
    check_feed(&Database::new());
}

pub fn check_feed(db: &Database) {
    let is_done = &AtomicBool::new(false);
    let (mut written, seen) = thread::scope(|scope| {
        let reader = scope.spawn(move || {
            let (mut client, mut last, mut seen) = (db.connect(), 0_i64, Vec::new());
            loop {
                let was_done = is_done.load(Ordering::SeqCst);
                let rows =
                    client.query("SELECT t, id, version_id FROM fhir_changes($1, 7)", &[&last]).unwrap();
                if rows.is_empty() && was_done {
                    return seen;
                }
                for row in rows {
                    assert!(row.get::<_, i64>(0) >= last);
                    last = row.get(0);
                    seen.push((row.get::<_, String>(1), row.get::<_, i32>(2)));
                }
            }
        });
        let writers: Vec<_> = (0..8).map(|writer| scope.spawn(move || keep_writing(db, writer))).collect();
        let outcomes: Vec<_> = writers.into_iter().map(|writer| writer.join()).collect();
        is_done.store(true, Ordering::SeqCst);
        (outcomes.into_iter().flat_map(Result::unwrap).collect::<Vec<_>>(), reader.join().unwrap())
    });
    let mut versions = BTreeMap::new();
    for (id, version) in &seen {
        assert_eq!(versions.insert(id, *version).unwrap_or(0) + 1, *version, "{id} came out of order");
    }
    let mut seen: Vec<_> = seen.iter().map(|(id, version)| format!("{id} {version}")).collect();
    seen.sort();
    written.sort();
    assert!(written.len() > 800);
    assert_eq!(seen, written);
}
