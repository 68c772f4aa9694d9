//! The answers of a distributed store are those of a single server.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use fhir_tests::run;

use super::*;
use crate::history::model::{check_feed, check_model};
use crate::parameters::stat;
use crate::search::random::{ids, paged, populate, sorted_queries};

#[test]
fn random_searches_give_what_they_gave_before_the_store_was_distributed() {
    const ROWS: &str = "SELECT concat(id, mode, version_id, md5(resource::text)) FROM fhir_search($1)";
    const PAST: &str =
        "SELECT concat(id, version_id, md5(resource::text)) FROM fhir_search($1, fhir_t() - 2)";
    let Some(citus) = shared() else { return };
    let db = citus.empty_database();
    db.execute("SELECT fhir_create_store(); SELECT fhir_set_index('contains')");
    let (db, mut dice) = populate(db, 4, 2);
    let queries = sorted_queries(&mut dice);
    let answers = |query: &str| {
        let count: i64 = db.value_with("SELECT fhir_count($1)", &[&query]);
        let with_includes = format!("{query}&_count=5&_include=*&_revinclude=Observation:subject");
        let rows =
            [(ROWS, query), (PAST, query), (ROWS, &with_includes)].map(|(sql, query)| ids(&db, sql, query));
        (count, rows, paged(&db, query, 3, 3))
    };
    let before = Vec::from_iter(queries.iter().map(|(_, query)| answers(query)));
    assert!(before.iter().filter(|(count, ..)| *count > 0).count() > queries.len() / 2);
    db.execute(&format!("SELECT fhir_distribute_store('fhir', {SHARDS})"));
    db.execute("SELECT fhir_set_index('text')");
    for ((_, query), before) in queries.iter().zip(before) {
        assert!(answers(query) == before, "{query}");
    }
    assert_sound(&db);
}

#[test]
fn the_manual_of_search_holds() {
    let Some(citus) = shared() else { return };
    let db = citus.empty_database();
    db.execute("SELECT fhir_create_store()");
    db.check_page("docs/search.md");
    db.execute("SELECT fhir_distribute_store(shard_count => 2)");
    let page = std::fs::read_to_string(fhir_tests::project_root().join("docs/search.md")).unwrap();
    let tables = page.split("```search\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    db.check_searches(&String::from_iter(tables));
}

#[test]
fn every_t_equals_the_model() {
    let Some(citus) = shared() else { return };
    check_model(&citus.database(SHARDS), 1);
}

#[test]
fn a_feed_reader_misses_nothing_and_sees_nothing_twice() {
    let Some(citus) = shared() else { return };
    check_feed(&citus.database(SHARDS));
}

#[test]
fn a_search_sees_each_transaction_whole_and_a_fixed_t_never_changes() {
    const FAMILIES: &str = "
        SELECT ARRAY[count(*), count(DISTINCT resource #>> '{name,0,family}')], min(resource #>> '{name,0,family}')
        FROM fhir_search('Patient?family=f', $1)";
    let Some(citus) = shared() else { return };
    let (db, is_over) = (&distributed(citus), &AtomicBool::new(false));
    db.execute(&people(1, 12, "F"));
    let seen = thread::scope(|scope| {
        let reader = scope.spawn(move || {
            let (mut client, mut seen) = (db.connect(), Vec::new());
            while !is_over.load(Ordering::Relaxed) {
                let t: i64 = client.query_one("SELECT fhir_t()", &[]).unwrap().get(0);
                let [at_t, now] = [Some(t), None].map(|as_of| client.query_one(FAMILIES, &[&as_of]).unwrap());
                assert_eq!([&at_t, &now].map(|row| row.get::<_, Vec<i64>>(0)), [[12, 1]; 2]);
                seen.push((t, at_t.get::<_, String>(1)));
            }
            seen
        });
        let write = |writer| {
            scope.spawn(move || {
                (0..40).for_each(|n| {
                    db.connect().batch_execute(&people(1, 12, &format!("F{writer}-{n}"))).unwrap()
                })
            })
        };
        let outcomes = [0, 1].map(write).map(|writer| writer.join());
        is_over.store(true, Ordering::Relaxed);
        assert!(outcomes.iter().all(Result::is_ok));
        reader.join().unwrap()
    });
    assert!(seen.len() > 5);
    for (t, family) in seen {
        assert_eq!(db.query(FAMILIES, &[&t])[0].get::<_, String>(1), family, "t {t}");
    }
}

#[test]
fn pages_and_a_repeatable_read_keep_their_moment() {
    let Some(citus) = shared() else { return };
    let db = distributed(citus);
    db.execute(&people(1, 9, "Old"));
    let mut open = db.connect();
    open.batch_execute("BEGIN; SELECT fhir_put(person('open', 'Old'))").unwrap();
    db.execute(&people(10, 10, "Old"));
    let link: String =
        db.value("SELECT fhir_search_bundle('Patient?family=old&_count=4') #>> '{link,1,url}'");
    db.check_sql("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT fhir_count('Patient?family=old'); --> 10");
    open.batch_execute(&format!("{} SELECT fhir_delete('Patient/p1'); COMMIT", people(2, 8, "New"))).unwrap();
    db.check_sql(
        "SELECT count(*), max(version_id) FROM fhir_search('Patient?family=old'); --> 10 | 1
         SELECT fhir_read('Patient/p2') #>> '{name,0,family}', fhir_read('Patient/open'); --> Old | NULL
         COMMIT;
         SELECT fhir_count('Patient?family=old'); --> 3",
    );
    let rest = ids(&db, "SELECT id FROM fhir_search($1)", &link.replace("_count=4", "_count=100"));
    assert!(rest.len() == 6 && !rest.contains(&"open".to_owned()), "{rest:?}");
}

#[test]
fn an_erasure_fails_the_reads_of_an_earlier_snapshot_and_not_its_own() {
    let Some(citus) = shared() else { return };
    let db = distributed(citus);
    db.execute(&people(1, 1100, "Old"));
    db.check_sql("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT fhir_count('Patient'); --> 1100");
    db.connect()
        .batch_execute("SELECT fhir_put(person('p1', 'New')), fhir_delete_history('Patient/p1')")
        .unwrap();
    db.check_sql(
        "SELECT fhir_count('Patient'); --> ERROR 40001: …erasure
         ROLLBACK;
         SELECT count(resource), sum(CASE WHEN id = 'p1' OR n = 1 THEN fhir_erase('Patient/' || id) END) > 0
         FROM (SELECT *, row_number() OVER () AS n FROM fhir_search('Patient')) found; --> 1100 | t",
    );
}

#[test]
fn a_read_goes_to_one_shard_and_only_answers_come_back() {
    let Some(citus) = shared() else { return };
    let db = distributed(citus);
    db.execute(&people(1, 500, "Same"));
    let moved = |sql: &str| {
        let figures = || ["shard_calls_total", "shard_rows_total"].map(|name| stat(&db, name) as usize);
        let before = figures();
        db.execute(sql);
        let after = figures();
        [after[0] - before[0], after[1] - before[1]]
    };
    // One call finds the version, and one its document.
    assert_eq!(moved("SELECT fhir_read('Patient/p7')"), [2, 2]);
    assert_eq!(moved("SELECT fhir_count('Patient?family=same')"), [SHARDS, SHARDS]);
    assert_eq!(moved("SELECT fhir_count('Patient?family:contains=x')"), [SHARDS, SHARDS]);
    assert_eq!(moved("SELECT fhir_search_bundle('Patient?_sort=-family,_id&_count=9')")[1], 10 * SHARDS + 9);
    db.execute(
        "SELECT fhir_import(convert_to(string_agg(format('{\"resourceType\":\"Flag\",\"id\":\"f%s\",\"subject\":{\"reference\":\"Patient/p%s\"}}', n, n % 2 + 1), E'\\n'), 'UTF8'))
         FROM generate_series(1, 500) n",
    );
    // Each shard names both patients. Their values come back, then ten records from each, and nine documents.
    assert_eq!(
        moved("SELECT fhir_search_bundle('Flag?_sort=-patient._id&_count=9')")[1],
        2 * SHARDS + 2 + 10 * SHARDS + 9
    );
    db.check_sql(&format!(
        "SELECT fhir_explain('Patient?_count=2', true); --> …first matches of Patient from the shards…shards={SHARDS} rows=8 …"
    ));
}

#[test]
fn a_sort_through_a_long_chain_asks_few_shards_at_a_time() {
    const SORTED: &str = "Flag?_sort=-patient._id&_count=3";
    let Some(citus) = shared() else { return };
    let db = distributed(citus);
    db.execute(&people(1, 5000, "Any"));
    db.execute(
        "INSERT INTO fhir.resource (resource, key)
         SELECT jsonb_build_object('resourceType', 'Flag', 'id', 'f' || n, 'subject', jsonb_build_object('reference', 'Patient/p' || n)),
             fhir_key('f' || n)
         FROM generate_series(1, 5000) n",
    );
    for (memory, rounds) in [("64MB", 1), ("1MB", 2)] {
        db.execute(&format!("SET maintenance_work_mem = '{memory}'"));
        let plan: String = db.value_with("SELECT fhir_explain($1)", &[&SORTED]);
        assert_eq!(plan.matches("first matches of Flag").count(), rounds, "{plan}");
        assert_eq!(ids(&db, "SELECT id FROM fhir_search($1)", SORTED), ["f999", "f998", "f997"]);
    }
}

#[test]
fn rights_and_policies_are_those_of_the_caller() {
    let Some(citus) = shared() else { return };
    let db = citus.empty_database();
    let [owner, reader, writer, nobody] = ["owner", "reader", "writer", "nobody"].map(|name| db.role(name));
    add_people(&db);
    db.check_sql(&format!(
        "GRANT CREATE ON DATABASE {} TO {owner};
         SET ROLE {owner};
         SELECT fhir_create_store();
         SELECT fhir_distribute_store(shard_count => {SHARDS});
         SELECT fhir_grant('{reader}', 'read'), fhir_grant('{writer}', 'write');
         SET ROLE {writer};
         SELECT fhir_put(person('a', 'Secret')), fhir_put(person('b', 'Berg')), fhir_put(person('c', 'Cole'));
         SELECT fhir_put(person('a', 'Ames')), fhir_put(person('b', 'Secret')), fhir_delete('Patient/c');
         DELETE FROM fhir.resource; --> ERROR 0A000: only … HINT: …
         SELECT fhir_distribute_store(); --> ERROR 42501
         SET ROLE {nobody};
         SELECT fhir_read('Patient/a'); --> ERROR 42501
         SET ROLE {reader};
         SELECT count(*) FROM fhir.resource JOIN fhir_search('Patient') USING (id); --> 2
         SELECT fhir_put(person('d', 'Dorn')); --> ERROR 42501
         SELECT fhir_delete('Patient/a'); --> ERROR 42501
         SELECT fhir_internal.ask(tableoid, '') FROM fhir.resource; --> ERROR 42501
         RESET ROLE;
         ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
         CREATE POLICY open ON fhir.resource USING (resource #>> '{{name,0,family}}' <> current_setting('app.hidden'));
         SET app.hidden = 'Secret';
         SET ROLE {reader};
         SELECT id FROM fhir_search('Patient'); --> a
         SELECT fhir_count('Patient'), fhir_count('Patient?_content=secret'), fhir_read('Patient/b'); --> 1 | 0 | NULL
         SELECT id FROM fhir_search('Patient', 1); --> c
         SELECT string_agg(id || version_id, ' ' ORDER BY id, version_id) FROM fhir_history(); --> a2 c1 c2
         SELECT count(*) FROM fhir_stats() WHERE name ^@ 'shard'; --> 0",
        db.name()
    ));
}

#[test]
fn rest_and_export_work() {
    let Some(citus) = shared() else { return };
    let db = distributed(citus);
    db.execute("SET plan_cache_mode = force_generic_plan");
    db.check_sql(&format!(
        r#"{}
         SELECT status FROM fhir_request('POST', 'Flag', '{{"resourceType":"Flag","subject":{{"reference":"Patient/p1"}}}}'); --> 201
         SELECT status FROM fhir_request('PATCH', 'Patient/p1', '[{{"op":"add","path":"/active","value":true}}]'); --> 200
         SELECT status FROM fhir_request('DELETE', 'Patient/p2'); --> 204
         SELECT status FROM fhir_request('GET', 'Patient/p2'); --> 410
         SELECT status, body::json ->> 'active' FROM fhir_request('GET', 'Patient/p1/_history/1'); --> 200 | NULL
         SELECT json_array_length(body::json -> 'entry') FROM fhir_request('GET', 'Patient/p1/_history'); --> 2
         SELECT json_array_length(body::json -> 'entry') FROM fhir_request('GET', 'Patient/p1/$everything'); --> 2
         SELECT fhir_last_change('p1'), fhir_last_change('p3'); --> 3 | 1"#,
        people(1, 30, "Any")
    ));
    let folder = db.scratch().join("export");
    assert!(run(db.cli().arg("export").arg(&folder)).contains("Exported 30 resources"));
    let copy = citus.database(2);
    run(copy.cli().args(["import", "--jobs", "2"]).arg(&folder));
    copy.check_sql("SELECT fhir_count('Patient'), fhir_count('Flag?patient.active=true'); --> 29 | 1");
}
