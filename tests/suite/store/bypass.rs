//! Writes that the triggers would miss.

use crate::write::triggers::with_two;

/// Gives `a` another family name, and leaves its version as it is.
const EDIT: &str =
    r#"UPDATE fhir.resource SET resource = resource || '{"name":[{"family":"Berg"}]}' WHERE id = 'a';"#;
const REFUSES: &str =
    "SELECT fhir_count('Patient'); --> ERROR 55000: store \"fhir\": … HINT: …fhir_repair()…";
const IS_MENDED: &str = "
    SELECT count(*) > 0 FROM fhir_repair(); --> t
    SELECT id FROM fhir_search('Patient?family=berg'); --> a
    SELECT * FROM fhir_check(); --> (no rows)";

#[test]
fn the_table_gets_no_parent_and_its_columns_no_other_type() {
    with_two().check_sql(
        "CREATE TABLE everyone (LIKE fhir.resource);
         ALTER TABLE fhir.resource INHERIT everyone; --> ERROR 0A000
         CREATE TABLE parts (LIKE fhir.resource) PARTITION BY LIST (id);
         ALTER TABLE parts ATTACH PARTITION fhir.resource DEFAULT; --> ERROR 0A000
         ALTER TABLE fhir.resource ALTER resource TYPE jsonb USING resource - 'name'; --> ERROR 0A000
         ALTER TABLE fhir.resource ALTER id TYPE text USING id || 'x'; --> ERROR 0A000
         ALTER TABLE fhir.resource ALTER version_id TYPE integer USING 7; --> ERROR 0A000
         ALTER TABLE fhir.resource ADD ward text;
         ALTER TABLE fhir.resource ALTER ward TYPE integer USING ward::integer;
         SELECT fhir_count('Patient?family=ames'); --> 2",
    );
}

#[test]
fn a_store_refuses_while_its_table_has_a_child() {
    with_two().check_sql(
        "SELECT fhir_count('Patient'); --> 2
         CREATE TABLE child () INHERITS (fhir.resource);
         SELECT fhir_count('Patient'); --> ERROR 55000: …through the table \"public.child\"…
         DROP TABLE child;
         SELECT fhir_count('Patient'); --> 2",
    );
}

#[test]
fn every_session_refuses_while_any_trigger_is_off_and_goes_on_if_nothing_was_written() {
    let db = with_two();
    let mut other = db.connect();
    let mut count =
        || other.query_one("SELECT fhir_count('Patient')", &[]).map(|row| row.get::<_, i64>(0)).ok();
    let names =
        db.column::<String>("SELECT tgname::text FROM pg_trigger WHERE tgrelid = 'fhir.resource'::regclass");
    assert_eq!(names.len(), 7);
    for name in names.iter().map(String::as_str).chain(["ALL", "USER"]) {
        assert_eq!(count(), Some(2), "before {name}");
        db.execute(&format!("ALTER TABLE fhir.resource DISABLE TRIGGER {name}"));
        assert_eq!(count(), None, "{name}");
        db.execute(&format!("ALTER TABLE fhir.resource ENABLE TRIGGER {name}"));
    }
    db.execute("ALTER TABLE fhir.resource ENABLE REPLICA TRIGGER fhir_updated");
    assert_eq!(count(), None);
    db.execute("ALTER TABLE fhir.resource ENABLE TRIGGER fhir_updated");
    assert_eq!(count(), Some(2));
}

#[test]
fn a_write_while_the_triggers_were_off_is_not_forgotten_when_they_are_back() {
    let db = with_two();
    let definitions = "SELECT string_agg(pg_get_triggerdef(oid), '; ') FROM pg_trigger WHERE tgname IN ('zz_fhir_stamp', 'fhir_updated')";
    let again: String = db.value(definitions);
    let both = |command: &str| {
        format!("{command} zz_fhir_stamp ON fhir.resource; {command} fhir_updated ON fhir.resource")
    };
    let (disable, enable) =
        ("ALTER TABLE fhir.resource DISABLE TRIGGER ALL", "ALTER TABLE fhir.resource ENABLE TRIGGER ALL");
    for (off, on) in [(disable, enable), (&both("DROP TRIGGER"), &again)] {
        for (begin, commit) in [("", ""), ("BEGIN; SELECT fhir_put(person('c', 'Cole'));", "COMMIT")] {
            let db = with_two();
            [begin, off, EDIT, on, commit].into_iter().for_each(|sql| db.execute(sql));
            db.check_sql(&format!(
                "{REFUSES}\nSELECT fhir_put(person('d', 'Dahl')); --> ERROR 55000{IS_MENDED}"
            ));
        }
    }
}

#[test]
fn a_store_refuses_after_the_extension_was_made_again_until_it_is_repaired() {
    with_two().check_sql(&format!(
        "DROP EXTENSION fhir_ext CASCADE;
         CREATE EXTENSION fhir_ext;
         {EDIT}
         {REFUSES}
         SELECT problem FROM fhir_check() WHERE id IS NULL; --> its trigger zz_fhir_stamp is missing
         {IS_MENDED}
         SELECT count(*) FROM pg_class WHERE relname IN ('head_terms', 'head_outline', 'history_terms'); --> 3"
    ));
}

#[test]
fn a_replica_session_is_refused_by_the_functions_and_noted_in_plain_sql() {
    with_two().check_sql(&format!(
        r#"ALTER TABLE fhir.resource ENABLE TRIGGER ALL;
        SET session_replication_role = replica;
        SELECT fhir_delete('Patient/a'); --> ERROR 55000: …session_replication_role…
        SELECT fhir_put(person('a', 'Berg')); --> ERROR 55000
        SELECT fhir_erase('Patient/a'); --> ERROR 55000
        SELECT fhir_import(convert_to(person('c', 'Cole')::text, 'UTF8')); --> ERROR 55000
        SELECT status FROM fhir_request('DELETE', 'Patient/a'); --> 409
        TRUNCATE fhir.resource; --> ERROR 0A000
        DELETE FROM fhir.resource WHERE false;
        BEGIN;
        SAVEPOINT first;
        {EDIT}
        ROLLBACK TO first;
        SELECT fhir_count('Patient?family=ames'); --> 2
        {EDIT}
        COMMIT;
        RESET session_replication_role;
        {REFUSES}
        {IS_MENDED}"#
    ));
}

#[test]
fn triggers_that_always_fire_let_a_replica_session_write() {
    with_two().check_sql(&format!(
        "ALTER TABLE fhir.resource ENABLE ALWAYS TRIGGER zz_fhir_stamp, ENABLE ALWAYS TRIGGER fhir_inserted,
             ENABLE ALWAYS TRIGGER fhir_updated, ENABLE ALWAYS TRIGGER fhir_deleted;
         SET session_replication_role = replica;
         {EDIT}
         SELECT fhir_delete('Patient/b'); --> 1
         SELECT id FROM fhir_search('Patient?family=ames,berg'); --> a"
    ));
}

#[test]
fn a_snapshot_from_before_the_repair_is_refused_too() {
    let db = with_two();
    db.execute(&format!("SET session_replication_role = replica; {EDIT} RESET session_replication_role"));
    let mut old = db.connect();
    old.batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1").unwrap();
    db.check_sql(IS_MENDED);
    let refusal = old.batch_execute("SELECT fhir_count('Patient')").unwrap_err();
    assert_eq!(fhir_tests::server_error(&refusal).0, "55000");
}

#[test]
fn a_replica_write_after_a_repair_in_one_transaction_is_noted_again() {
    with_two().check_sql(&format!(
        "BEGIN;
         SET session_replication_role = replica;
         DELETE FROM fhir.resource WHERE id = 'b';
         RESET session_replication_role;
         SELECT count(*) > 0 FROM fhir_repair(); --> t
         SET session_replication_role = replica;
         {EDIT}
         RESET session_replication_role;
         COMMIT;
         {REFUSES}{IS_MENDED}"
    ));
}

#[test]
fn rows_that_are_deleted_before_a_restore_makes_the_triggers_are_noticed() {
    for (change, then) in
        [("", "SELECT fhir_count('Patient'); --> 2"), ("DELETE FROM fhir.resource WHERE id = 'b';", REFUSES)]
    {
        let db = with_two();
        let triggers: String =
            db.value("SELECT string_agg(pg_get_triggerdef(oid), '; ') FROM pg_trigger WHERE tgrelid = 'fhir.resource'::regclass");
        db.execute(&format!(
            "DROP EXTENSION fhir_ext CASCADE; {change} CREATE EXTENSION fhir_ext; {triggers}"
        ));
        db.check_sql(then);
    }
}

#[test]
fn an_index_without_its_resources_is_refused() {
    with_two().check_sql(
        "ALTER EVENT TRIGGER fhir_ext_altered DISABLE;
         ALTER TABLE fhir.resource DISABLE TRIGGER fhir_truncated;
         TRUNCATE fhir.resource;
         ALTER TABLE fhir.resource ENABLE ALWAYS TRIGGER fhir_truncated;
         SELECT fhir_count('Patient'); --> ERROR 55000: …its index lists resources…
         SELECT count(*) > 0 FROM fhir_repair(); --> t
         SELECT fhir_count('Patient'); --> 0",
    );
}

#[test]
fn a_store_refuses_while_a_crash_would_empty_only_some_of_its_tables() {
    with_two().check_sql(
        "ALTER TABLE fhir.head SET UNLOGGED;
         SELECT fhir_count('Patient'); --> ERROR 55000: …unlogged…
         ALTER TABLE fhir.head SET LOGGED;
         SELECT fhir_count('Patient'); --> 2",
    );
}

#[test]
fn triggers_stay_on_while_the_table_is_not_known_as_the_stores() {
    with_two().check_sql(
        "ALTER TABLE fhir.resource RENAME TO other;
         ALTER TABLE fhir.other DISABLE TRIGGER USER; --> ERROR 55000
         ALTER TABLE fhir.other RENAME TO resource;
         ALTER TABLE fhir.resource OWNER TO pg_monitor;
         ALTER TABLE fhir.resource DISABLE TRIGGER USER; --> ERROR 55000
         ALTER TABLE fhir.resource OWNER TO current_user;
         SELECT fhir_count('Patient'); --> 2",
    );
}

#[test]
fn a_trigger_that_is_weakened_or_renamed_is_refused_and_made_again() {
    for change in [
        "ALTER TABLE fhir.resource ENABLE REPLICA TRIGGER fhir_truncated",
        "ALTER TRIGGER fhir_updated ON fhir.resource RENAME TO other",
        "CREATE OR REPLACE TRIGGER fhir_updated AFTER UPDATE ON fhir.resource EXECUTE FUNCTION fhir_internal.record()",
        "CREATE OR REPLACE TRIGGER zz_fhir_stamp BEFORE INSERT OR UPDATE OF id ON fhir.resource
             FOR EACH ROW EXECUTE FUNCTION fhir_internal.stamp()",
    ] {
        with_two().check_sql(&format!(
            "{change};
             {REFUSES}
             SELECT repair FROM fhir_repair(); --> the triggers were made again
             SELECT fhir_put(person('a', 'Berg')) #>> '{{meta,versionId}}'; --> 2"
        ));
    }
}

#[test]
fn other_tables_can_be_altered_without_any_right_to_the_extension() {
    with_two().check_sql(
        "REVOKE USAGE ON SCHEMA fhir_internal FROM PUBLIC;
         CREATE TABLE resource ();
         CREATE TABLE store (format_version text);
         CREATE TABLE head ();
         INSERT INTO store VALUES ('x');
         SELECT count(*) FROM fhir_upgrade(); --> 1
         ALTER TABLE resource OWNER TO pg_monitor;
         SET ROLE pg_monitor;
         ALTER TABLE public.resource ADD ward text;",
    );
}

#[test]
fn a_version_that_leaves_no_room_for_the_next_is_not_recorded() {
    with_two().check_sql(
        "ALTER TABLE fhir.resource DISABLE TRIGGER ALL;
         UPDATE fhir.resource SET version_id = 2147483647 WHERE id = 'a';
         ALTER TABLE fhir.resource ENABLE TRIGGER ALL;
         SELECT * FROM fhir_repair(); --> ERROR 54000: Patient/a: …",
    );
}
