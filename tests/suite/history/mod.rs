//! Versions, `t`, history, the feed and totals, one behaviour at a time.

pub mod model;

use fhir_tests::Database;
use postgres::Client;
use serde_json::Value;

fn put(client: &mut Client, id: &str, family: &str) {
    let patient = format!(r#"{{"resourceType":"Patient","id":"{id}","name":[{{"family":"{family}"}}]}}"#);
    client.execute("SELECT fhir_put($1::text::jsonb)", &[&patient]).unwrap();
}

fn write(db: &Database, id: &str, family: &str) -> i64 {
    db.with_session(|client| put(client, id, family));
    db.value("SELECT fhir_t()")
}

fn rows(db: &Database, call: &str) -> Vec<String> {
    db.column(&format!("SELECT concat_ws(' ', t, id, version_id, operation) FROM {call}"))
}

fn next_link(bundle: &Value) -> Option<String> {
    let links = bundle["link"].as_array().unwrap();
    links.iter().find(|link| link["relation"] == "next").map(|link| link["url"].as_str().unwrap().to_owned())
}

fn entries(bundle: &Value) -> Vec<Value> {
    bundle["entry"].as_array().cloned().unwrap_or_default()
}

fn remaining_pages(db: &Database, function: &str, first: Value, mut between: impl FnMut()) -> Vec<Value> {
    let (mut found, mut link) = (entries(&first), next_link(&first));
    while let Some(url) = link {
        between();
        let page: Value = db.value_with(&format!("SELECT {function}($1)"), &[&url]);
        found.extend(entries(&page));
        link = next_link(&page);
    }
    found
}

#[test]
fn a_resource_keeps_counting_through_deletion() {
    let db = Database::new();
    write(&db, "a", "One");
    write(&db, "a", "One");
    write(&db, "a", "Two");
    db.execute("SELECT fhir_delete('Patient/a')");
    db.execute("SELECT fhir_delete('Patient/a')");
    write(&db, "a", "Two");
    assert_eq!(
        rows(&db, "fhir_history('Patient/a')"),
        ["4 a 4 create", "3 a 3 delete", "2 a 2 update", "1 a 1 create"]
    );
    let family =
        |call: &str| db.value::<Option<String>>(&format!("SELECT fhir_read({call}) #>> '{{name,0,family}}'"));
    let reads = [
        "'Patient/a', 0",
        "'Patient/a', 1",
        "'Patient/a', 3",
        "'Patient/a/_history/2'",
        "'Patient/a/_history/3'",
    ];
    assert_eq!(reads.map(family), [None, Some("One".into()), None, Some("Two".into()), None]);
    assert_eq!(family("'Patient/a/_history/2', 1"), None);
    assert_eq!(
        db.value::<Vec<u8>>("SELECT substr(payload, 1, 2) FROM fhir.history WHERE version_id = 1"),
        [0x1F, 0x8B]
    );
    for t in [-1, 5] {
        assert_eq!(db.error(&format!("SELECT fhir_count('Patient', {t})")).0, "22023");
    }
}

#[test]
fn a_transaction_whose_writes_are_rolled_back_has_no_t() {
    let db = Database::new();
    db.with_session(|client| {
        client.batch_execute("BEGIN; SAVEPOINT s").unwrap();
        put(client, "gone", "X");
        client.batch_execute("ROLLBACK TO s; COMMIT; BEGIN; SAVEPOINT a; SAVEPOINT b").unwrap();
        put(client, "kept", "X");
        client.batch_execute("RELEASE b; SAVEPOINT c").unwrap();
        put(client, "gone", "X");
        client.batch_execute("ROLLBACK TO c").unwrap();
    });
    assert_eq!(rows(&db, "fhir_history()"), ["kept 1 create"]);
    assert_eq!(db.value::<i64>("SELECT resources FROM fhir_totals()"), 1);
    assert_eq!(db.value::<i64>("SELECT fhir_count('Patient', 0)"), 0);
    db.execute("COMMIT");
    assert_eq!(rows(&db, "fhir_changes(0)"), ["1 kept 1 create"]);
    assert_eq!(db.value::<String>("SELECT fhir_totals()::text"), "(Patient,1,1)");
}

#[test]
fn chains_includes_and_value_sets_are_those_of_the_past_t() {
    let db = Database::new();
    let value_set = |code: &str| {
        db.put(&format!(
            r#"{{"resourceType":"ValueSet","id":"v","url":"http://x/v","compose":{{"include":[{{"system":"s","concept":[{{"code":"{code}"}}]}}]}}}}"#
        ))
    };
    value_set("c");
    db.put(r#"{"resourceType":"List","id":"l","entry":[{"item":{"reference":"Observation/o"}}]}"#);
    db.put(r#"{"resourceType":"Observation","id":"o","code":{"coding":[{"system":"s","code":"c"}]},"subject":{"reference":"Patient/a"}}"#);
    let then = write(&db, "a", "Old");
    write(&db, "a", "New");
    value_set("other");
    db.execute("SELECT fhir_delete('List/l')");
    for query in ["patient.family=old", "code:in=http://x/v", "_list=l", "patient._content=old"] {
        let count = |t: Option<i64>| {
            db.value_with::<i64>("SELECT fhir_count($1, $2)", &[&format!("Observation?{query}"), &t])
        };
        assert_eq!((count(Some(then)), count(None)), (1, 0), "{query}");
    }
    let included = format!(
        "SELECT resource #>> '{{name,0,family}}' FROM fhir_search('Observation?_include=*', {then}) WHERE mode = 'include'"
    );
    assert_eq!(db.value::<String>(&included), "Old");
}

#[test]
fn a_t_behind_thousands_of_transactions_is_still_exact() {
    let db = Database::new();
    let then = write(&db, "a", "Old");
    db.execute(
        r#"DO $$ BEGIN FOR n IN 1..2100 LOOP
            PERFORM fhir_put(format('{"resourceType":"Patient","id":"%s","name":[{"family":"N%s"}]}', CASE n % 2 WHEN 0 THEN 'a' ELSE 'p' || n END, n)::jsonb);
            COMMIT;
        END LOOP; END $$"#,
    );
    assert_eq!(
        db.column::<i32>(&format!("SELECT version_id FROM fhir_search('Patient?_sort=family', {then})")),
        [1]
    );
    assert_eq!(db.value::<i64>(&format!("SELECT fhir_count('Patient?family=n', {})", then + 20)), 11);
    assert_eq!(db.value::<i64>("SELECT count(*) FROM fhir_history()"), 2101);
}

#[test]
fn pages_come_from_the_t_of_the_first() {
    let db = Database::new();
    let mut random = fastrand::Rng::with_seed(4);
    for n in 0..120 {
        write(&db, &format!("p{n}"), &format!("F{}", n % 7));
    }
    for (function, query) in [
        ("fhir_search_bundle", "Patient?family=f&_sort=-family"),
        ("fhir_history_bundle", "Patient/_history?"),
    ] {
        let page = |count| {
            db.value_with::<Value>(&format!("SELECT {function}($1)"), &[&format!("{query}&_count={count}")])
        };
        let whole = entries(&page(1000));
        let paged = remaining_pages(&db, function, page(9), || {
            write(&db, &format!("p{}", random.usize(..140)), &format!("F{}", random.usize(..9)));
            db.execute(&format!("SELECT fhir_delete('Patient/p{}')", random.usize(..120)));
        });
        assert!(whole.len() > 100);
        assert_eq!(paged, whole, "{query}");
    }
}

#[test]
fn pages_leave_out_what_their_own_transaction_writes_later() {
    for commits in [false, true] {
        let db = Database::new();
        let write_all = |ids: &str, family: &str| {
            db.with_session(|client| ids.split(' ').for_each(|id| put(client, id, &format!("{family}{id}"))));
        };
        write_all("a b c d e", "F");
        db.execute("BEGIN; SELECT fhir_delete('Patient/e')");
        write_all("d f g h i", "G");
        let page = |count| {
            db.value::<Value>(&format!("SELECT fhir_search_bundle('Patient?_sort=family&_count={count}')"))
        };
        let (whole, first) = (entries(&page(100)), page(1));
        put(&mut db.connect(), "b", "Other");
        write_all("a b d e f new", "Z");
        db.execute("SELECT fhir_delete('Patient/c'), fhir_delete('Patient/g')");
        if commits {
            db.execute("COMMIT");
        }
        assert_eq!(whole.len(), 8);
        assert_eq!(remaining_pages(&db, "fhir_search_bundle", first, || {}), whole);
    }
}

#[test]
fn a_transaction_that_turns_read_only_commits_its_writes() {
    let db = Database::new();
    db.execute("BEGIN");
    write(&db, "a", "One");
    db.execute("SET TRANSACTION READ ONLY; COMMIT");
    assert_eq!(rows(&db, "fhir_changes(0)"), ["1 a 1 create"]);
    assert_eq!(db.value::<Value>("SELECT fhir_history_bundle('_history?_count=0')")["total"], 1);
}

#[test]
fn a_row_trigger_never_gets_the_new_document_for_an_old_version() {
    let db = Database::new();
    write(&db, "a", "Old");
    for read in [
        "fhir_read('Patient/a/_history/1')",
        "fhir_read('Patient/a', 1)",
        "(SELECT resource FROM fhir_search('Patient', 1))",
        "(SELECT resource FROM fhir_changes(0))",
    ] {
        for write in ["DELETE FROM fhir.resource", "UPDATE fhir.resource SET resource = resource - 'name'"] {
            let script = |timing: &str| {
                format!(
                    "CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql AS $$
                     BEGIN RAISE '%', {read} #>> '{{name,0,family}}'; END $$;
                     CREATE CONSTRAINT TRIGGER look AFTER UPDATE OR DELETE ON fhir.resource {timing}
                         FOR EACH ROW EXECUTE FUNCTION look();
                     {write}"
                )
            };
            assert_eq!(db.error(&script("")).0, "55000", "{read} after {write}");
            assert_eq!(db.error(&script("INITIALLY DEFERRED")).1, "Old", "{read} after {write}");
        }
    }
}

#[test]
fn an_open_or_prepared_transaction_hides_nobody_elses_writes() {
    for ending in [None, Some("COMMIT PREPARED"), Some("ROLLBACK PREPARED")] {
        let db = Database::new();
        let before = write(&db, "first", "A");
        let mut slow = db.connect();
        slow.batch_execute("BEGIN").unwrap();
        put(&mut slow, "slow", "B");
        if ending.is_some() {
            slow.batch_execute(&format!("PREPARE TRANSACTION '{}'", db.name())).unwrap();
        }
        write(&db, "second", "C");
        let t = write(&db, "third", "D");
        assert_eq!(t, if ending.is_some() { before } else { before + 2 }, "only a prepared one holds t back");
        assert_eq!(db.search("Patient"), ["Patient/first", "Patient/second", "Patient/third"]);
        let first_page: Value = db.value("SELECT fhir_search_bundle('Patient?_sort=-family&_count=1')");
        assert_eq!(first_page["entry"][0]["resource"]["id"], "third");
        assert_eq!(rows(&db, "fhir_changes(0)").len() as i64, t);
        if ending.is_some() {
            assert_eq!(db.error(&format!("SELECT fhir_count('Patient', {})", before + 2)).0, "55000");
        }
        let polled: std::time::SystemTime = db.value("SELECT clock_timestamp()");

        slow.batch_execute(&ending.map_or("COMMIT".into(), |verb| format!("{verb} '{}'", db.name())))
            .unwrap();
        let ids: Vec<_> = remaining_pages(&db, "fhir_search_bundle", first_page, || {})
            .iter()
            .map(|e| e["resource"]["id"].clone())
            .collect();
        assert_eq!(ids, ["third", "second", "first"]);
        let committed = usize::from(ending != Some("ROLLBACK PREPARED"));
        assert_eq!(db.value::<Vec<i64>>("SELECT ARRAY[fhir_t(), fhir_t(clock_timestamp())]"), [4, 4]);
        assert_eq!(rows(&db, "fhir_changes(0)").len(), 3 + committed);
        let since: Vec<String> = db
            .query("SELECT id FROM fhir_history('', $1)", &[&polled])
            .iter()
            .map(|row| row.get(0))
            .collect();
        assert_eq!(since, ["slow"][..committed]);
    }
}

#[test]
fn t_at_an_instant_goes_by_the_commit() {
    let db = Database::new();
    let mut slow = db.connect();
    slow.batch_execute("BEGIN").unwrap();
    put(&mut slow, "slow", "A");
    let t = write(&db, "quick", "B");
    let between: std::time::SystemTime = db.value("SELECT clock_timestamp()");
    slow.batch_execute("COMMIT").unwrap();
    assert_eq!(db.value_with::<i64>("SELECT fhir_t($1)", &[&between]), t);
    assert_eq!(
        db.value::<Vec<i64>>("SELECT ARRAY[fhir_t('-infinity'), fhir_t('2001-01-01'), fhir_t('infinity')]"),
        [0, 0, t + 1]
    );
}

#[test]
fn the_feed_returns_whole_transactions() {
    let db = Database::new();
    for size in [2, 5, 1] {
        db.execute(&format!(
            r#"INSERT INTO fhir.resource (resource) SELECT '{{"resourceType":"Basic"}}' FROM generate_series(1, {size})"#
        ));
    }
    let ts = |call: &str| db.column::<i64>(&format!("SELECT t FROM fhir_changes({call})"));
    assert_eq!(ts("0, 4"), [1, 1]);
    assert_eq!(ts("1, 4"), [2; 5]);
    assert_eq!(ts("1, 6"), [2, 2, 2, 2, 2, 3]);
    assert_eq!(ts("3"), [0; 0]);
    assert_eq!(db.error("SELECT fhir_changes(0, 0)").0, "22023");
}

#[test]
fn the_last_change_counts_a_resource_that_leaves() {
    let db = Database::new();
    let observe = |patient: &str| {
        db.put(&format!(
            r#"{{"resourceType":"Observation","id":"o","subject":{{"reference":"Patient/{patient}"}}}}"#
        ))
    };
    let last =
        || db.value::<Vec<Option<i64>>>("SELECT ARRAY[fhir_last_change('a'), fhir_last_change('Patient/b')]");
    write(&db, "a", "A");
    assert_eq!(last(), [Some(1), None]);
    observe("a");
    db.put(r#"{"resourceType":"Observation","id":"about","focus":[{"reference":"Patient/a"}]}"#);
    assert_eq!(last(), [Some(2), None]);
    observe("b");
    assert_eq!(last(), [Some(4), Some(4)]);
    db.execute("SELECT fhir_delete('Observation/o')");
    assert_eq!(last(), [Some(4), Some(5)]);
}

#[test]
fn old_versions_can_have_a_tablespace() {
    let db = Database::new();
    let folder = db.scratch();
    db.execute(&format!("CREATE TABLESPACE {} LOCATION '{}'", db.name(), folder.display()));
    write(&db, "a", "One");
    db.execute(&format!("SELECT fhir_set_history_tablespace('{}')", db.name()));
    write(&db, "a", "Two");
    let moved = db.column::<String>(
        "SELECT relname::text FROM pg_class WHERE reltablespace <> 0 AND relnamespace = 'fhir'::regnamespace",
    );
    assert!(moved.len() > 1 && moved.iter().all(|name| name.starts_with("history")), "{moved:?}");
    assert_eq!(rows(&db, "fhir_history('Patient')").len(), 2);
    db.execute("SELECT fhir_drop_store('fhir')");
    db.execute(&format!("DROP TABLESPACE {}", db.name()));
}

#[test]
fn a_policy_governs_the_past_too() {
    let db = Database::new();
    let reader = db.role("reader");
    for (id, family) in [
        ("open", "Public"),
        ("open", "Public2"),
        ("was", "Secret"),
        ("was", "Public"),
        ("is", "Public"),
        ("is", "Secret"),
        ("gone", "Secret"),
    ] {
        write(&db, id, family);
    }
    db.execute(&format!(
        "SELECT fhir_delete('Patient/gone'); SELECT fhir_grant('{reader}', 'read');
         ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
         CREATE POLICY open ON fhir.resource USING (fhir_matches(resource, 'Patient?family=public'))"
    ));
    db.execute(&format!("SET ROLE {reader}"));
    let visible = ["4 was 2 update", "2 open 2 update", "1 open 1 create"];
    assert_eq!(rows(&db, "fhir_history()"), visible);
    assert_eq!(rows(&db, "fhir_changes(0) ORDER BY t DESC"), visible);
    assert_eq!(db.column::<String>("SELECT id FROM fhir_search('Patient?_sort=_id', 5)"), ["open", "was"]);
    assert_eq!(db.value::<String>("SELECT fhir_totals()::text"), "(Patient,2,3)");
    assert!(db.value::<bool>(
        "SELECT fhir_read('Patient/was/_history/1') IS NULL AND fhir_last_change('gone') IS NULL"
    ));
}
