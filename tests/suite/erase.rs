//! Removal for good.

use std::io::Read;

use fhir_tests::Database;
use flate2::read::GzDecoder;

fn observe(db: &Database, id: &str, patient: Option<&str>, text: &str) {
    let subject =
        patient.map_or(String::new(), |patient| format!(r#","subject":{{"reference":"Patient/{patient}"}}"#));
    db.put(&format!(r#"{{"resourceType":"Observation","id":"{id}","valueString":"{text}"{subject}}}"#));
}

fn history(db: &Database) -> Vec<String> {
    db.column("SELECT concat_ws(' ', id, version_id, operation) FROM fhir_history() ORDER BY id, version_id")
}

/// The tables of the store in which the text occurs, in any column, unpacking what is gzipped.
fn tables_holding(db: &Database, marker: &str) -> Vec<String> {
    let columns = "
        SELECT relname::text, attname::text, atttypid = 'bytea'::regtype FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
        WHERE relnamespace = 'fhir'::regnamespace AND relkind = 'r' AND attnum > 0 ORDER BY 1";
    let mut tables = Vec::new();
    for column in db.query(columns, &[]) {
        let (table, name): (String, String) = (column.get(0), column.get(1));
        let bytes = if column.get(2) {
            format!("\"{name}\"")
        } else {
            format!("convert_to(\"{name}\"::text, 'UTF8')")
        };
        for stored in db
            .column::<Option<Vec<u8>>>(&format!("SELECT {bytes} FROM fhir.\"{table}\""))
            .into_iter()
            .flatten()
        {
            let mut plain = Vec::new();
            let plain = GzDecoder::new(&stored[..]).read_to_end(&mut plain).map_or(stored.clone(), |_| plain);
            if String::from_utf8_lossy(&plain).to_lowercase().contains(marker) {
                tables.push(table.clone());
            }
        }
    }
    tables.dedup();
    tables
}

/// At every `t`, the totals are those of what can still be read.
fn assert_totals_agree(db: &Database) {
    let disagreeing = "
        SELECT format('%s at %s', name, at) FROM generate_series(0, fhir_t()) at, unnest(ARRAY['Patient', 'Observation']) name
        WHERE (fhir_count(name, at), (SELECT count(*) FROM fhir_history(name) WHERE t <= at))
           <> (SELECT coalesce(sum(resources), 0), coalesce(sum(changes), 0) FROM fhir_totals(at) WHERE resource_type = name)";
    assert_eq!(db.column::<String>(disagreeing), [""; 0]);
}

#[test]
fn a_purge_leaves_nothing_of_the_patient() {
    let db = Database::new();
    for family in ["Marker1", "Marker2"] {
        db.put(&format!(r#"{{"resourceType":"Patient","id":"a","name":[{{"family":"{family}"}}]}}"#));
    }
    observe(&db, "plain", Some("a"), "marker");
    observe(&db, "deleted", Some("a"), "marker");
    db.execute("SELECT fhir_delete('Observation/deleted')");
    observe(&db, "draft", None, "marker");
    observe(&db, "draft", Some("a"), "marker");
    observe(&db, "left", Some("a"), "marker");
    observe(&db, "left", Some("b"), "kept");
    observe(&db, "came", Some("b"), "kept");
    observe(&db, "came", Some("a"), "marker");
    observe(&db, "other", Some("b"), "kept");
    assert_eq!(tables_holding(&db, "marker"), ["head", "history", "ordered", "resource"]);
    db.execute("ANALYZE");

    assert_eq!(db.value::<i64>("SELECT fhir_purge_patient('Patient/a')"), 9);
    let sampled = "
        SELECT tablename || '.' || attname FROM pg_stats
        WHERE schemaname = 'fhir' AND concat(most_common_vals, histogram_bounds) ~* ('arker|1f8b08|' || encode('arker', 'hex'))";
    assert_eq!(db.column::<String>(sampled), [""; 0]);
    assert_eq!(tables_holding(&db, "marker"), [""; 0]);
    assert_eq!(history(&db), ["came 1 create", "came 3 delete", "left 2 update", "other 1 create"]);
    assert_eq!(db.search("Observation"), ["Observation/left", "Observation/other"]);
    assert_totals_agree(&db);
    let record = "SELECT concat_ws(' ', erased_by, action, versions) FROM fhir_erasures() WHERE id = 'a' AND erased_at <= now()";
    assert_eq!(db.value::<String>(record), "postgres purge_patient 2");
    assert_eq!(db.value::<i64>("SELECT fhir_purge_patient('Patient/a')"), 0);
}

#[test]
fn versions_can_be_erased_one_by_one_or_all_together() {
    let db = Database::new();
    for text in ["first", "second", "third", "fourth"] {
        observe(&db, "o", None, text);
    }
    assert_eq!(db.error("SELECT fhir_erase('Observation/o/_history/4')").0, "22023");
    assert_eq!(db.value::<i64>("SELECT fhir_erase('Observation/o/_history/2')"), 1);
    assert_eq!(history(&db), ["o 1 create", "o 3 update", "o 4 update"]);
    assert!(db.value::<bool>("SELECT fhir_read('Observation/o', 2) IS NULL"));
    assert_totals_agree(&db);

    assert_eq!(db.value::<i64>("SELECT fhir_delete_history('Observation/o')"), 2);
    observe(&db, "o", None, "fifth");
    assert_eq!(history(&db), ["o 4 update", "o 5 update"]);
    assert_totals_agree(&db);

    assert_eq!(db.value::<i64>("SELECT fhir_erase('Observation/o')"), 2);
    assert_eq!(tables_holding(&db, "fifth"), [""; 0]);
    observe(&db, "o", None, "anew");
    assert_eq!(history(&db), ["o 1 create"]);
    assert_eq!(db.column::<i32>("SELECT version_id FROM fhir_changes(0, 1)"), [1]);
    assert_totals_agree(&db);
}

#[test]
fn a_policy_keeps_a_deleted_resource_from_removal_too() {
    let db = Database::new();
    let admin = db.role("admin");
    observe(&db, "mine", None, "open");
    observe(&db, "theirs", None, "secret");
    db.execute(&format!(
        "DELETE FROM fhir.resource; SELECT fhir_grant('{admin}', 'admin');
         ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
         CREATE POLICY open ON fhir.resource USING (resource ->> 'valueString' = 'open');
         SET ROLE {admin}"
    ));
    for call in ["erase", "delete_history"] {
        assert_eq!(db.error(&format!("SELECT fhir_{call}('Observation/theirs')")).0, "42501");
    }
    assert_eq!(db.value::<i64>("SELECT fhir_erase('Observation/mine')"), 2);
    db.execute("RESET ROLE");
    assert_eq!(history(&db), ["theirs 1 create", "theirs 2 delete"]);
}

#[test]
fn a_snapshot_from_before_an_erasure_cannot_store_the_resource_again() {
    let db = Database::new();
    observe(&db, "o", None, "old");
    db.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT fhir_t()");
    observe(&db, "unrelated", None, "new");
    db.connect().batch_execute("SELECT fhir_erase('Observation/o')").unwrap();
    assert_eq!(db.error(r#"SELECT fhir_put('{"resourceType":"Observation","id":"o"}')"#).0, "40001");
}

#[test]
fn removal_needs_admin_and_respects_references() {
    let db = Database::new();
    let (writer, admin) = (db.role("writer"), db.role("admin"));
    db.put(r#"{"resourceType":"Patient","id":"a"}"#);
    observe(&db, "o", Some("a"), "x");
    db.put(r#"{"resourceType":"Observation","id":"outside","derivedFrom":[{"reference":"Observation/o"}]}"#);
    db.execute(&format!(
        "SELECT fhir_grant('{writer}', 'write'), fhir_grant('{admin}', 'admin'); SET ROLE {writer}"
    ));
    for call in ["erase('Patient/a')", "delete_history('Patient/a')", "purge_patient('a')", "erasures()"] {
        assert_eq!(db.error(&format!("SELECT fhir_{call}")).0, "42501", "{call}");
    }
    db.execute(&format!("SET ROLE {admin}; SET fhir.check_references = on"));
    for call in ["erase('Patient/a')", "purge_patient('a')"] {
        assert_eq!(db.error(&format!("SELECT fhir_{call}")).0, "23503", "{call}");
    }
    assert_eq!(history(&db).len(), 3);
    db.execute("SELECT fhir_erase('Observation/outside'), fhir_purge_patient('a')");
    assert_eq!(history(&db), [""; 0]);
    assert_eq!(
        db.column::<String>("SELECT DISTINCT erased_by || ' ' || session_role FROM fhir_erasures()"),
        [format!("{admin} postgres")]
    );
}
