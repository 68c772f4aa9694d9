//! `fhir_upgrade`, and what is refused without it.

use std::thread;

use fhir_tests::{Checked, Cluster, Database, server_error};

/// The default store has format 1, and `migration` takes it from there.
fn with_old_store(migration: &str) -> Database {
    let db = Database::new();
    db.put(r#"{"resourceType":"Patient","id":"a"}"#);
    db.execute(&format!(
        "UPDATE fhir.store SET format_version = 1;
         CREATE OR REPLACE FUNCTION fhir_internal.migration(format integer) RETURNS text LANGUAGE sql
         RETURN CASE format WHEN 1 THEN $${migration}$$ END"
    ));
    db
}

#[test]
fn a_store_of_another_format_is_refused_with_a_hint() {
    with_old_store("").check_sql(
        r#"
        SELECT fhir_count('Patient'); --> ERROR 55000: store "fhir": its format 1 is older… HINT: …fhir_upgrade()
        DELETE FROM fhir.resource; --> ERROR 55000
        SELECT status FROM fhir_request('GET', 'Patient/a'); --> 409
        UPDATE fhir.store SET format_version = 99;
        SELECT fhir_count('Patient'); --> ERROR 55000: store "fhir": its format 99 is unknown… HINT: Install the release
        SELECT fhir_upgrade(); --> ERROR 55000: store "fhir": its format 99 is unknown
        UPDATE fhir.store SET format_version = -1;
        SELECT fhir_upgrade(); --> ERROR 55000: …no migration from format -1
        SELECT fhir_upgrade('public'); --> ERROR 3F000
        SELECT count(*) FROM fhir.resource; --> 1
        "#,
    );
}

#[test]
fn a_migration_that_fails_or_is_rolled_back_leaves_the_store_old_and_closed() {
    with_old_store("CREATE TABLE @store@.extra (); SELECT 1 / current_setting('test.divisor')::int")
        .check_sql(
            "
        SET test.divisor = 0;
        SELECT fhir_upgrade(); --> ERROR 22012
        SET test.divisor = 1;
        BEGIN ISOLATION LEVEL REPEATABLE READ;
        SELECT fhir_upgrade(); --> ERROR 55000: …above READ COMMITTED
        ROLLBACK;
        BEGIN;
        SELECT * FROM fhir_upgrade(); --> fhir | 1 | 2
        SELECT fhir_count('Patient'); --> 1
        ROLLBACK;
        SELECT fhir_count('Patient'); --> ERROR 55000
        SELECT format_version, to_regclass('fhir.extra') FROM fhir.store; --> 1 | NULL
        ",
        );
}

#[test]
fn a_migration_runs_as_the_owner_and_opens_nothing() {
    let db = with_old_store("CREATE TABLE @store@.extra AS SELECT current_user::text AS role");
    let (owner, reader) = (db.role("owner"), db.role("reader"));
    db.check_sql(&format!(
        "
        CREATE SCHEMA ward AUTHORIZATION {owner};
        SET ROLE {owner};
        SELECT fhir_create_store('ward');
        GRANT SELECT ON ward.resource TO {reader};
        ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO {reader};
        SELECT fhir_upgrade(); --> ERROR 42501: must be owner of FHIR store \"fhir\" HINT: Name a store
        SELECT * FROM fhir_upgrade('ward'); --> ward | 2 | 2
        UPDATE ward.store SET format_version = 1;
        RESET ROLE;
        SELECT * FROM fhir_upgrade();
        --> fhir | 1 | 2
        --> ward | 1 | 2
        SELECT role FROM ward.extra; --> {owner}
        SELECT has_table_privilege('{reader}', 'ward.extra', 'SELECT'); --> f
        SELECT has_table_privilege('{reader}', 'ward.resource', 'SELECT'); --> t
        "
    ));
}

#[test]
fn two_runners_at_once_migrate_once() {
    const UPGRADE: &str = "SELECT old_format FROM fhir_upgrade()";
    const WAITING: &str = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
    let db = with_old_store("CREATE TABLE @store@.extra ()");
    let mut first = db.connect();
    first.batch_execute(&format!("BEGIN; {UPGRADE}")).checked(UPGRADE);
    thread::scope(|scope| {
        let second = scope.spawn(|| db.connect().query_one(UPGRADE, &[]).checked(UPGRADE).get::<_, i32>(0));
        while db.value::<i64>(WAITING) == 0 && !second.is_finished() {
            thread::yield_now();
        }
        first.batch_execute("COMMIT").checked("COMMIT");
        assert_eq!(second.join().unwrap(), 2);
    });
}

#[test]
fn an_open_session_stops_when_the_extension_or_a_store_gets_ahead_of_its_library() {
    const WRITE: &str = r#"INSERT INTO fhir.resource (resource) VALUES ('{"resourceType":"Patient"}')"#;
    const AS_EVERY_SCRIPT_DOES: &str = "ALTER FUNCTION fhir_internal.migration COST 1";
    for (change, message) in [
        ("UPDATE pg_extension SET extversion = '99' WHERE extname = 'fhir_ext'", "its SQL is version 99"),
        ("UPDATE fhir.store SET format_version = 99", "its format 99 is unknown"),
    ] {
        let db = Database::new();
        let mut open = db.connect();
        open.batch_execute(&format!("{WRITE}; SELECT fhir_count('Patient')")).checked(WRITE);
        db.execute(&format!("{change}; {AS_EVERY_SCRIPT_DOES}"));
        for sql in [WRITE, "SELECT id FROM fhir_search('Patient')"] {
            let (state, text, hint) = server_error(&open.batch_execute(sql).unwrap_err());
            assert!(state == "55000" && text.contains(message) && !hint.is_empty(), "{sql}: {text}");
        }
    }
}

#[test]
fn a_database_that_is_not_utf8_is_refused_at_install() {
    for encoding in ["LATIN1", "SQL_ASCII"] {
        let db = Cluster::shared().empty_database_with(&format!("ENCODING '{encoding}' LOCALE 'C'"));
        let (state, message, hint) = db.error("CREATE EXTENSION fhir_ext");
        assert!(
            state == "0A000" && message.contains("UTF8") && hint.contains("CREATE DATABASE"),
            "{message}"
        );
    }
}

#[test]
fn the_manual_is_right() {
    Database::new().check_page("docs/upgrading.md");
}
