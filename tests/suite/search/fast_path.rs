//! What the planner's node and the index counts save, told by rows read, and that they change no result.

use fhir_tests::{Checked, Database, server_error};

const OBSERVATIONS: i64 = 6000;

fn clinic() -> Database {
    let db = Database::new();
    db.execute(&format!(
        "INSERT INTO fhir.resource (resource)
         SELECT jsonb_build_object('resourceType', 'Patient', 'id', 'p' || n, 'gender', CASE WHEN n % 2 = 0 THEN 'female' ELSE 'male' END)
         FROM generate_series(0, 299) n;
         INSERT INTO fhir.resource (resource)
         SELECT jsonb_build_object('resourceType', 'Observation', 'id', 'o' || n, 'status', 'final',
             'code', jsonb_build_object('coding', jsonb_build_array(jsonb_build_object('system', 'urn:s', 'code', 'c' || n % 3))),
             'subject', jsonb_build_object('reference', 'Patient/p' || n % 300),
             'effectiveDateTime', (date '2000-01-01' + n)::text)
         FROM generate_series(1, {OBSERVATIONS}) n"
    ));
    db
}

/// The rows that a statement fetches from `head`, and from `resource`.
fn fetched(db: &Database, sql: &str) -> (i64, i64) {
    let counts = || {
        ["head", "resource"].map(|table| {
            db.value::<i64>(&format!(
                "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relid = 'fhir.{table}'::regclass"
            ))
        })
    };
    // The first run takes the session's sample of the type.
    db.execute(&format!("{sql}; BEGIN"));
    let before = counts();
    db.execute(sql);
    let after = counts();
    db.execute("COMMIT");
    (after[0] - before[0], after[1] - before[1])
}

fn estimate(db: &Database, query: &str) -> f64 {
    let plan: serde_json::Value =
        db.value(&format!("EXPLAIN (FORMAT JSON) SELECT * FROM fhir_search('{query}')"));
    plan[0]["Plan"]["Plan Rows"].as_f64().unwrap()
}

#[test]
fn a_statement_reads_only_the_rows_and_columns_that_it_needs() {
    let db = clinic();
    let first = "SELECT resource FROM fhir_search('Observation') LIMIT 10";
    assert_eq!(fetched(&db, first), (10, 10));
    for query in ["Observation?code=c1&_sort=-date", "Observation?patient.gender=male"] {
        let (heads, documents) =
            fetched(&db, &format!("SELECT resource FROM fhir_search('{query}') LIMIT 10"));
        assert!(heads < 400 && documents == 10, "{query} read {heads} heads and {documents} documents");
    }
    db.execute("ANALYZE");
    assert_eq!(fetched(&db, "SELECT id FROM fhir_search('Observation?_id=o7,o8&_count=20')"), (2, 0));
    assert_eq!(fetched(&db, "SELECT id FROM fhir_search('Observation?code=c1')"), (OBSERVATIONS / 3, 0));
    assert_eq!(fetched(&db, "SELECT count(*) FROM fhir_search('Observation?code=c1&date=gt2001')").1, 0);
    assert_eq!(fetched(&db, "SELECT count(*) FROM fhir_search('Observation?code=urn:s|c1')"), (0, 0));
    db.execute("SET fhir.fast_path = off");
    assert_eq!(fetched(&db, first), (OBSERVATIONS, OBSERVATIONS));
}

#[test]
fn a_join_gets_a_row_estimate_unless_it_would_tell_of_hidden_rows() {
    let db = clinic();
    for (query, rows) in [
        ("Observation", 6000.0),
        ("Observation?code=c1", 2000.0),
        ("Observation?patient=p7", 20.0),
        ("Observation?patient.gender=male", 3000.0),
        ("Observation?_count=7", 7.0),
        ("Patient?gender=male", 150.0),
    ] {
        let estimate = estimate(&db, query);
        assert!(estimate > rows / 3.0 && estimate < rows * 3.0, "{query}: {estimate} for {rows}");
    }
    // Planning raises nothing that running might never reach.
    db.execute("SELECT FROM fhir_search('Observation?nonsense=1') WHERE now() IS NULL");
    db.execute("SELECT FROM fhir_search(current_setting('app.unset')) WHERE now() IS NULL");

    let reader = db.role("reader");
    db.execute(&format!(
        "SELECT fhir_grant('{reader}', 'read');
         ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
         CREATE POLICY few ON fhir.resource USING (id LIKE '%7');
         SET ROLE {reader}"
    ));
    assert_eq!(estimate(&db, "Observation"), estimate(&db, "Observation?patient=p7"));
    assert_eq!(
        db.value::<i64>("SELECT count(*) FROM fhir_search('Observation?status=final')"),
        OBSERVATIONS / 10
    );
    assert_eq!(
        db.column::<String>("SELECT right(id, 1) FROM fhir_search('Observation') LIMIT 30"),
        ["7"; 30]
    );
}

#[test]
fn every_form_of_statement_answers_alike_with_and_without_the_node() {
    let db = clinic();
    db.execute("CREATE TABLE wanted AS SELECT 'p' || n % 4 AS patient, n FROM generate_series(1, 8) n");
    for sql in [
        "SELECT * FROM fhir_search('Observation?code=c1&_sort=-date') LIMIT 70 OFFSET 1200",
        "SELECT id, mode, version_id FROM fhir_search('Observation?code=c2&_count=5&_include=Observation:patient')",
        "SELECT id FROM fhir_search('Observation?_include=Observation:patient') WHERE mode = 'include' LIMIT 3",
        "SELECT count(*) FROM fhir_search('Observation?code=c2&_include=Observation:patient')",
        "SELECT count(*) FROM fhir_search('?_type=Patient,Observation&_count=400')",
        "SELECT count(*) FROM fhir_search('Observation?_summary=count')",
        "SELECT count(*) FROM fhir_search(NULL)",
        "SELECT count(*) FROM fhir_search('Observation', 0)",
        "SELECT s FROM fhir_search('Patient') s LIMIT 2",
        "SELECT last_updated, ordinality FROM fhir_search('Patient') WITH ORDINALITY LIMIT 2",
        "SELECT n, id FROM wanted, LATERAL (SELECT * FROM fhir_search('Observation?_sort=date&patient=' || patient) LIMIT 2) s",
        "SELECT n, s.id FROM wanted, fhir_search('Patient?_id=' || patient) s ORDER BY n",
        "SELECT n, (SELECT count(*) FROM fhir_search('Observation') WHERE id LIKE '%' || n) FROM wanted",
        "SELECT n, (SELECT id FROM fhir_search('Observation') WHERE id LIKE '%' || n || n || n LIMIT 1) FROM wanted",
        "SELECT n FROM wanted WHERE EXISTS (SELECT FROM fhir_search('Patient?gender=male') WHERE id = patient) ORDER BY n",
        "SELECT n, id FROM wanted LEFT JOIN fhir_search('Patient?gender=male') ON id = patient ORDER BY n",
        "SELECT id FROM fhir_search('Patient?_id=p1') UNION ALL SELECT id FROM fhir_search('Patient?_id=p2')",
        "SELECT n, id FROM wanted JOIN fhir_search('Patient') ON id = patient ORDER BY n FOR UPDATE OF wanted",
    ] {
        let [with, without] = ["on", "off"].map(|setting| {
            db.execute(&format!("SET fhir.fast_path = {setting}"));
            db.column::<String>(&format!("SELECT found::text FROM ({sql}) found"))
        });
        assert!(!with.is_empty() && with == without, "{sql}: {with:?} against {without:?}");
    }
}

#[test]
fn a_cursor_keeps_its_snapshot_across_writes_and_savepoints() {
    let db = clinic();
    let all = db.search_ordered("Observation?_sort=date");
    let declare = "CURSOR WITH HOLD FOR SELECT 'Observation/' || (resource->>'id') FROM fhir_search('Observation?_sort=date')";
    db.execute(&format!(
        "SET work_mem = '64kB'; BEGIN; DECLARE found {declare}; DECLARE both_ways SCROLL {declare}"
    ));
    let mut read: Vec<String> = db.column("FETCH 5 found");
    db.execute("DELETE FROM fhir.resource WHERE id LIKE '%3'; SAVEPOINT s");
    read.extend(db.column("FETCH 1500 found"));
    db.execute("ROLLBACK TO s");
    db.connect().batch_execute("DELETE FROM fhir.resource WHERE id LIKE '%4'").checked("another's delete");
    read.extend(db.column("FETCH 1500 found"));
    db.execute("MOVE 2000 both_ways; COMMIT");
    read.extend(db.column("FETCH ALL found"));
    assert!(read == all);
    assert_eq!(db.column::<String>("FETCH BACKWARD 1 both_ways"), all[1998..1999]);
}

#[test]
fn a_cursor_scrolls_as_it_does_without_the_node() {
    let db = clinic();
    let [with, without] = ["on", "off"].map(|setting| {
        db.execute(&format!(
            "SET fhir.fast_path = {setting}; SET work_mem = '64kB';
             BEGIN; DECLARE found CURSOR FOR SELECT resource->>'id' FROM fhir_search('Observation?code=c1')"
        ));
        let mut dice = fastrand::Rng::with_seed(8);
        let moves = (0..120).map(|step| {
            let (direction, reach) =
                (dice.choice(["FORWARD", "BACKWARD", "ABSOLUTE"]).unwrap(), step * step / 3 + 3);
            db.column::<String>(&format!("FETCH {direction} {} found", dice.i32(0..reach)))
        });
        let fetched = Vec::from_iter(moves);
        db.execute("COMMIT");
        fetched
    });
    assert!(with == without && with.concat().len() > 2000);
}

#[test]
fn a_cursor_keeps_the_store_and_the_role_of_its_first_row() {
    let db = clinic();
    let reader = db.role("reader");
    db.execute(&format!(
        "SELECT fhir_grant('{reader}', 'read'), fhir_create_store('other');
         ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
         CREATE POLICY few ON fhir.resource USING (id LIKE '%7');
         BEGIN; DECLARE found CURSOR FOR SELECT resource->>'id' FROM fhir_search('Observation');
         MOVE 5 found; SET LOCAL fhir.store = other"
    ));
    assert_eq!(db.column::<String>("FETCH 2000 found").len(), 2000);
    db.execute(&format!("SET LOCAL ROLE {reader}"));
    assert_eq!(db.error("FETCH ALL found").0, "42501");
}

#[test]
fn a_statement_that_writes_finds_what_was_there_before_it() {
    let db = clinic();
    let copy = "SELECT count(fhir_put(jsonb_set(resource, '{id}', to_jsonb('x' || id)))) FROM (
                    SELECT * FROM fhir_search('Patient') LIMIT 5000) found";
    assert_eq!(db.value::<i64>(copy), 300);
    assert_eq!(
        db.value::<i64>(
            "SELECT sum(fhir_delete('Observation/' || id))::bigint FROM fhir_search('Observation?code=c1')"
        ),
        2000
    );
}

#[test]
fn the_node_checks_the_right_to_execute() {
    let db = Database::new();
    let reader = db.role("reader");
    db.execute(&format!(
        "SELECT fhir_grant('{reader}', 'read'); REVOKE ALL ON FUNCTION fhir_search FROM PUBLIC"
    ));
    let error =
        db.connect_as(&reader).batch_execute("SELECT id FROM fhir_search('Patient') LIMIT 1").unwrap_err();
    assert_eq!(server_error(&error).0, "42501");
}

#[test]
fn counts_from_the_index_follow_each_snapshot() {
    let db = clinic();
    const COUNT: &str = "SELECT ARRAY[fhir_count('Observation?code=c1'), fhir_count('Observation?code:not=urn:s|c1'), fhir_count('Observation')]";
    let mut earlier = db.connect();
    db.execute("VACUUM");
    earlier.batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT").checked("a snapshot");
    db.execute("DELETE FROM fhir.resource WHERE id IN (SELECT 'o' || n FROM generate_series(1, 300) n)");
    db.execute("UPDATE fhir.resource SET resource = resource - 'code' WHERE id = 'o301'");
    db.execute("BEGIN; DELETE FROM fhir.resource WHERE id = 'o304'");
    assert_eq!(db.value::<Vec<i64>>(COUNT), [1898, 3801, 5699]);
    db.execute("ROLLBACK");
    for _ in 0..2 {
        assert_eq!(db.value::<Vec<i64>>(COUNT), [1899, 3801, 5700]);
        assert_eq!(earlier.query_one(COUNT, &[]).checked(COUNT).get::<_, Vec<i64>>(0), [2000, 4000, 6000]);
        db.execute("VACUUM");
    }
}

#[test]
fn counts_stay_exact_while_vacuum_removes_rows() {
    let db = clinic();
    std::thread::scope(|scope| {
        let churn = scope.spawn(|| {
            let mut writer = db.connect();
            for round in 0..25 {
                let update = format!("UPDATE fhir.resource SET resource = resource || '{{\"language\":\"l{round}\"}}' WHERE id LIKE 'o%11'");
                writer.batch_execute(&update).checked(&update);
                writer.batch_execute("VACUUM (INDEX_CLEANUP ON) fhir.head").checked("vacuum");
            }
        });
        while !churn.is_finished() {
            assert_eq!(db.value::<i64>("SELECT fhir_count('Observation?status=final')"), OBSERVATIONS);
        }
    });
}

#[test]
fn the_fuzzy_limit_of_gin_drops_no_match() {
    let db = clinic();
    db.execute("SET gin_fuzzy_search_limit = 10");
    assert_eq!(db.search("Observation?code=c1").len(), 2000);
    assert_eq!(db.value::<i64>("SELECT fhir_count('Observation?code=c1')"), 2000);
}

#[test]
fn pages_of_an_uncommon_code_come_from_a_few_bands_and_add_up() {
    let db = Database::new();
    db.execute(
        "INSERT INTO fhir.resource (resource)
         SELECT jsonb_build_object('resourceType', 'Basic', 'id', 'b' || n, 'created', (date '2000-01-01' + n % 1000)::text,
             'code', jsonb_build_object('coding', jsonb_build_array(jsonb_build_object('code', 'c' || n % 19))))
         FROM generate_series(1, 19000) n",
    );
    let (heads, _) = fetched(&db, "SELECT id FROM fhir_search('Basic?code=c1&_count=20')");
    assert!((20..120).contains(&heads), "{heads} heads");
    for query in ["Basic?code=c1", "Basic?code=c2,c3&created=gt2001", "Basic?code=c4&created=2001-01"] {
        let (mut paged, mut next) = (Vec::new(), Some(format!("{query}&_count=17")));
        while let Some(link) = next {
            let page: serde_json::Value = db.value_with("SELECT fhir_search_bundle($1)", &[&link]);
            paged.extend(
                page["entry"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|entry| entry["fullUrl"].as_str().unwrap().to_owned()),
            );
            next = page["link"][1]["url"].as_str().map(str::to_owned);
        }
        assert!(paged == db.search_ordered(query), "{query}");
    }
    let all =
        Vec::from_iter(std::collections::BTreeSet::from_iter((1..=19000).map(|n| format!("Basic/b{n}"))));
    assert!(db.search("Basic") == all);
    assert_eq!(db.search_ordered("Basic?_sort=_id"), all);
}

#[test]
fn an_update_that_waited_for_another_still_finds_its_rows() {
    const UPDATE: &str = "
        UPDATE bed SET visits = visits + (SELECT count(*) FROM fhir_search('Patient?_id=' || bed.patient))
        WHERE patient IN (SELECT id FROM fhir_search('Patient?gender=male') UNION ALL SELECT id FROM fhir_search('Patient?gender=female'))";
    let db = clinic();
    db.execute("CREATE TABLE bed AS SELECT 'p' || n AS patient, 0 AS visits FROM generate_series(1, 2) n");
    let mut first = db.connect();
    first.batch_execute("BEGIN; UPDATE bed SET visits = 10").checked("the first update");
    std::thread::scope(|scope| {
        let second = scope.spawn(|| db.connect().execute(UPDATE, &[]).checked(UPDATE));
        const WAITS: &str = "SELECT count(*) > 0 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
        while !db.value::<bool>(WAITS) && !second.is_finished() {}
        first.batch_execute("COMMIT").checked("its commit");
        assert_eq!(second.join().unwrap(), 2);
    });
    assert_eq!(db.column::<i32>("SELECT visits FROM bed"), [11, 11]);
}

#[test]
fn a_count_in_a_row_trigger_is_of_the_state_before_the_statement() {
    let db = clinic();
    db.execute(
        "CREATE TABLE seen (everyone bigint, not_male bigint);
         CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             INSERT INTO seen SELECT fhir_count('Patient'), fhir_count('Patient?gender:not=male'); RETURN NULL; END $$;
         CREATE TRIGGER look AFTER INSERT ON fhir.resource FOR EACH ROW EXECUTE FUNCTION look()",
    );
    db.put(r#"{"resourceType":"Patient","id":"new","gender":"male"}"#);
    assert_eq!(db.value::<Vec<i64>>("SELECT ARRAY[everyone, not_male] FROM seen"), [300, 150]);
}
