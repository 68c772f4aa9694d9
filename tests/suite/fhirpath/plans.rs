//! The functions in indexes, in parallel plans and on packed documents.

use fhir_tests::Database;

use super::without_store;
use crate::write::triggers::with_people;

const IN_PARALLEL: &str =
    "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;";

fn plan(db: &Database, query: &str) -> String {
    db.column::<String>(&format!("EXPLAIN (COSTS OFF) {query}")).join("\n")
}

#[test]
fn an_expression_index_is_used() {
    let db = without_store();
    db.execute(
        r#"CREATE TABLE mine AS SELECT observation(format('"effectiveDateTime":"%s","valueInteger":%s', 1000 + n, n)) AS r FROM generate_series(1, 3000) n;
        CREATE INDEX by_value ON mine (fhir_numeric(r, 'value'));
        CREATE INDEX by_time ON mine USING gist (fhir_period(r, 'effective'));
        ANALYZE mine"#,
    );
    for (test, index) in [
        ("fhir_numeric(r, 'value') = 7", "by_value"),
        ("fhir_period(r, 'effective') @> timestamptz '2020-05-06'", "by_time"),
    ] {
        let query = format!("SELECT count(*) FROM mine WHERE {test}");
        assert!(plan(&db, &query).contains(index), "{query}");
        assert_eq!(db.value::<i64>(&query), 1);
    }
}

#[test]
fn workers_give_the_values_of_the_stores_version() {
    let db = without_store();
    db.execute(&format!(
        r#"SELECT fhir_create_store(fhir_version => 'R5');
        CREATE TABLE mine AS SELECT patient(format('"photo":[{{"size":"%s"}}]', n)) AS r FROM generate_series(1, 1000) n;
        {IN_PARALLEL} SET parallel_leader_participation = off"#
    ));
    for query in [
        "SELECT sum(fhir_numeric(r, 'photo.size + 1', fhir_version => 'R5'))::bigint FROM mine",
        "SELECT sum(size::bigint)::bigint FROM mine, fhir_path(r, 'photo.size + 1') size",
    ] {
        assert!(plan(&db, query).contains("Partial Aggregate"), "{query}");
        assert_eq!(db.value::<i64>(query), 501_500);
    }
}

/// Each is the first call of its session, which opens the store in the middle of the plan.
#[test]
fn whatever_only_reads_the_store_works_above_a_parallel_scan() {
    let db = with_people();
    db.execute("SELECT fhir_put(person('a', 'Ames')); CREATE TABLE numbers AS SELECT n FROM generate_series(1, 1000) n");
    let calls = [
        "fhir_changes(0)",
        "fhir_check()",
        "fhir_committed_at(1)",
        "fhir_count('Patient')",
        "fhir_erasures()",
        "fhir_everything('a')",
        "fhir_history()",
        "fhir_history_bundle()",
        "fhir_last_change('a')",
        "fhir_matches(fhir_read('Patient/a'), 'Patient?family=ames')",
        "fhir_parameters('Patient')",
        "fhir_read('Patient/a')",
        "fhir_registry_generation()",
        "fhir_reindex_audit()",
        "fhir_reindex_jobs()",
        "fhir_search('Patient?_sort=family')",
        "fhir_search_bundle('Patient')",
        "fhir_subscriptions()",
        "fhir_t()",
        "fhir_topics()",
        "fhir_totals()",
    ];
    let names: Vec<_> = calls.iter().filter_map(|call| call.split('(').next()).collect();
    assert_eq!(
        names,
        db.column::<String>(
            "SELECT proname::text FROM pg_proc WHERE proname ^@ 'fhir_' AND proparallel = 'r' ORDER BY 1"
        )
    );
    for call in calls {
        let query = format!("SELECT (SELECT count(*) FROM numbers), (SELECT count(*) FROM {call})");
        db.execute(IN_PARALLEL);
        assert!(plan(&db, &query).contains("Gather"), "{call}");
        let mut session = db.connect();
        session.batch_execute(IN_PARALLEL).unwrap();
        let rows: i64 = session.query_one(&query, &[]).expect(call).get(1);
        assert_eq!(rows, db.value::<i64>(&format!("SELECT count(*) FROM {call}")), "{call}");
    }
}

#[test]
fn a_packed_document_is_fetched_once_for_its_row_and_never_taken_for_another() {
    let db = without_store();
    db.check_sql(
        r#"
        CREATE TABLE packed AS SELECT n, observation(format('"valueInteger":%s,"note":[{"text":"%s"}]', n, CASE WHEN n % 2 = 0
            THEN repeat('a', 9000) ELSE (SELECT string_agg(md5(i::text), '') FROM generate_series(1, 900) i) END)) AS r FROM generate_series(1, 20) n;
        SELECT bool_and(fhir_numeric(a.r, 'value') = a.n AND fhir_numeric(b.r, 'value') = b.n AND fhir_text(a.r, 'value') = a.n::text)
        FROM packed a, packed b; --> t
        "#,
    );
    let buffers = |columns: &str| {
        let plan: serde_json::Value =
            db.value(&format!("EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) SELECT {columns} FROM packed"));
        ["Shared Hit Blocks", "Shared Read Blocks"]
            .map(|kind| plan[0]["Plan"][kind].as_i64().unwrap())
            .iter()
            .sum::<i64>()
    };
    let (none, one) = (buffers("n"), buffers("fhir_text(r, 'id')"));
    let four = buffers(
        "fhir_text(r, 'id'), fhir_numeric(r, 'value'), fhir_date(r, 'issued'), fhir_texts(r, 'status')",
    );
    assert!(one > none + 10 && four <= one, "{none}, {one}, {four}");
}

#[test]
fn a_policy_that_is_parallel_unsafe_keeps_the_statement_in_one_process() {
    let db = with_people();
    let reader = db.role("reader");
    db.check_sql(&format!(
        "SELECT fhir_put(person('a', 'Ames')), fhir_grant('{reader}', 'read');
         CREATE TABLE numbers AS SELECT n FROM generate_series(1, 1000) n;
         GRANT SELECT ON numbers TO {reader};
         CREATE FUNCTION may(id text) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RETURN true; EXCEPTION WHEN OTHERS THEN RETURN false; END';
         ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
         CREATE POLICY careful ON fhir.resource USING (may(id));
         SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
         SET ROLE {reader};
         SELECT count(fhir_read('Patient/' || chr(96 + n))) FROM numbers WHERE n < 3; --> 1
         SELECT count(*) FROM numbers JOIN fhir_search('Patient') ON version_id = n; --> 1"
    ));
}
