//! Making, naming, dumping and dropping stores.

use fhir_tests::{Database, run};

use crate::write::triggers::{assert_in_step, with_people};

#[test]
fn each_store_has_its_own_data_and_time_zone() {
    let db = Database::new();
    db.check_sql(
        r#"
        SELECT fhir_create_store('tokyo', time_zone => 'Asia/Tokyo');
        SELECT fhir_create_store('tokyo'); --> ERROR 42P06
        SELECT fhir_create_store('mars', time_zone => 'Mars/Olympus'); --> ERROR 22023
        SELECT fhir_create_store('next', 'R6'); --> ERROR 0A000
        SELECT fhir_put('{"resourceType":"Observation","id":"o","effectiveDateTime":"2024-03-01T20:00:00Z"}');
        INSERT INTO tokyo.resource (resource) SELECT resource FROM fhir.resource;
        INSERT INTO tokyo.resource (resource) VALUES ('{"resourceType":"Observation","id":"day","effectiveDateTime":"2024-03-01"}');
        SET timezone = 'America/Anchorage';
        "#,
    );
    db.check_searches("Observation?date=2024-03-01 → o");
    db.execute("SET fhir.store = tokyo");
    db.check_searches(
        "Observation?date=2024-03-01               → day
         Observation?date=2024-03-02               → o
         Observation?date=lt2024-02-29T15:00:01Z   → day",
    );
    db.check_sql("SET fhir.store = absent;\nSELECT fhir_count('Patient'); --> ERROR 3F000");
}

#[test]
fn a_name_is_only_a_name() {
    let db = Database::new();
    for name in
        ["Mixed Case", "select", "a\"; DROP SCHEMA fhir; --", "it's $1 %I \\", "患者.記録", &"n".repeat(63)]
    {
        db.query("SELECT fhir_create_store($1), set_config('fhir.store', $1, false)", &[&name]);
        db.put(r#"{"resourceType":"Patient","id":"a","birthDate":"2001"}"#);
        db.put(r#"{"resourceType":"Patient","id":"a","birthDate":"2002"}"#);
        db.execute("SELECT fhir_set_index('text'), fhir_grant('public', 'read'), fhir_explain('Patient?birthdate=2002')");
        db.check_searches("Patient?birthdate=2002&_content=a → a");
        db.query("SELECT fhir_drop_store($1)", &[&name]);
        assert!(db.query("SELECT FROM pg_namespace WHERE nspname = $1", &[&name]).is_empty(), "{name}");
    }
    for name in ["", "pg_x", "a@store@", &"n".repeat(64)] {
        assert_eq!(db.error_with("SELECT fhir_create_store($1)", &[&name]).0, "22023", "{name}");
    }
}

#[test]
fn the_callers_search_path_changes_nothing() {
    let db = Database::empty();
    db.check_sql(
        r#"
        CREATE EXTENSION fhir_ext;
        CREATE SCHEMA shadow;
        DO $$ DECLARE name text; sign text; BEGIN
          FOREACH name IN ARRAY '{text,int2,int4,int8,bytea,oid,name,timestamptz}'::text[] LOOP
            EXECUTE format('CREATE FUNCTION shadow.never(%1$s, %1$s) RETURNS boolean LANGUAGE plpgsql AS %2$L', name, 'BEGIN RAISE ''shadowed''; END');
            EXECUTE format('CREATE FUNCTION shadow.unnest(%1$s[]) RETURNS SETOF %1$s LANGUAGE plpgsql AS %2$L', name, 'BEGIN RAISE ''shadowed''; END');
            FOREACH sign IN ARRAY '{=,<>,<,>,<=,>=}'::text[] LOOP
              EXECUTE format('CREATE OPERATOR shadow.%2$s (FUNCTION = shadow.never, LEFTARG = %1$s, RIGHTARG = %1$s)', name, sign);
            END LOOP;
          END LOOP; END $$;
        CREATE TEMPORARY TABLE resource ();
        CREATE TEMPORARY TABLE pg_settings ();
        SET search_path = pg_temp, shadow, pg_catalog, public;
        SELECT 1 = 1; --> ERROR P0001: shadowed
        SELECT fhir_create_store();
        SELECT fhir_grant('public', 'read'), fhir_revoke('public'), fhir_set_index('text');
        SELECT fhir_put('{"resourceType":"Patient","id":"a","birthDate":"2001"}');
        SELECT fhir_put('{"resourceType":"Patient","id":"a","birthDate":"2002"}', '1');
        SELECT fhir_create('{"resourceType":"Flag","subject":{"reference":"Patient/a"}}', 'subject=a');
        SELECT resource_type FROM fhir_search('Flag?patient.birthdate=2002&_content=flag&_include=*&_sort=date&_count=5');
        --> Flag
        --> Patient
        SELECT fhir_search_bundle('?_count=1&_sort=_lastUpdated'), fhir_explain('Patient'), fhir_read('Patient/a/_history/1');
        SELECT fhir_delete('Patient/a'); --> 1
        SELECT fhir_drop_store('fhir');
        "#,
    );
}

#[test]
fn dropping_a_store_spares_what_is_the_users() {
    with_people().check_sql(
        "
        SELECT fhir_put(person('a', 'Ames'));
        CREATE VIEW people AS SELECT id FROM fhir.resource;
        SELECT fhir_drop_store('fhir'); --> ERROR 2BP01
        DROP VIEW people;
        CREATE TABLE fhir.notes ();
        BEGIN;
        SELECT fhir_drop_store('fhir');
        ROLLBACK;
        SELECT fhir_count('Patient'); --> 1
        SELECT fhir_drop_store('fhir');
        SELECT relname FROM pg_class WHERE relnamespace = 'fhir'::regnamespace; --> notes
        SELECT fhir_drop_store('fhir'); --> ERROR 3F000
        SELECT fhir_drop_store('public'); --> ERROR 3F000
        SELECT fhir_create_store(time_zone => 'Europe/Oslo');
        SELECT fhir_count('Patient'), fhir_put(person('a', 'Again'))#>>'{meta,versionId}'; --> 0 | 1
        ",
    );
}

#[test]
fn a_store_survives_dump_and_restore_and_takes_writes_afterwards() {
    let db = with_people();
    let reader = db.role("reader");
    db.execute(&format!(
        "SELECT fhir_set_index('contains'), fhir_set_index('text'), fhir_grant('{reader}', 'read')"
    ));
    db.execute("INSERT INTO fhir.resource (resource) SELECT person('p' || n, 'Name' || n) FROM generate_series(1, 300) n");
    db.execute("SELECT fhir_put(person('p1', 'Renamed')), fhir_delete('Patient/p2')");
    let contents = "SELECT md5(string_agg(r::text, '' ORDER BY id)) FROM fhir.resource r";
    let [script, archive] = ["dump.sql", "dump.archive"].map(|name| db.scratch().join(name));
    run(db.program("pg_dump").arg("--file").arg(&script));
    run(db.program("pg_dump").args(["--format=custom", "--file"]).arg(&archive));
    for is_parallel in [false, true] {
        let copy = Database::empty();
        match is_parallel {
            true => run(copy
                .program("pg_restore")
                .args(["--jobs=4", "--exit-on-error", "-d", copy.name()])
                .arg(&archive)),
            false => run(copy.program("psql").args(["--set=ON_ERROR_STOP=1", "--file"]).arg(&script)),
        };
        assert_eq!(copy.value::<String>(contents), db.value::<String>(contents));
        copy.check_sql(&format!(
            "
            SELECT fhir_put(person('p1', 'Later'))#>>'{{meta,versionId}}', fhir_put(person('p2', 'Later'))#>>'{{meta,versionId}}'; --> 3 | 3
            SELECT count(DISTINCT tx), count(DISTINCT t) FROM fhir.log; --> 3 | 3
            SELECT fhir_count('Patient?family=renamed', (SELECT t FROM fhir.log ORDER BY t OFFSET 1 LIMIT 1)); --> 1
            SET ROLE {reader};
            SELECT fhir_count('Patient?family:contains=ater'), fhir_count('Patient?_content=name77'), fhir_count('Patient'); --> 2 | 1 | 300
            SELECT fhir_read('Patient/p1/_history/1')#>>'{{name,0,family}}'; --> Name1
            SELECT fhir_delete('Patient/p3'); --> ERROR 42501
            RESET ROLE;
            "
        ));
        assert_in_step(&copy);
    }
}
