//! What a session remembers, and what the functions leave in it.

use fhir_tests::Database;

use crate::write::triggers::with_two;

#[test]
fn a_rescan_follows_the_settings_of_its_moment() {
    let db = with_two();
    let reader = db.role("reader");
    let counts = |setting: &str, values: &str, query: &str| {
        format!(
            "SELECT string_agg(n::text, ' ') FROM unnest('{{{values}}}'::text[]) value,
                 LATERAL (SELECT set_config('{setting}', value, true) applied OFFSET 0) s,
                 LATERAL (SELECT count(id) n FROM fhir_search('{query}' || left(applied, 0))) found"
        )
    };
    db.check_sql(&format!(
        r#"SELECT fhir_create_store('other'), fhir_grant('{reader}', 'read');
        SELECT fhir_put('{{"resourceType":"Flag","id":"f","subject":{{"reference":"http://here/Patient/a"}}}}');
        {}; --> 2 0 0 2
        {}; --> 1 0 1
        ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
        CREATE POLICY some_ids ON fhir.resource USING (strpos(current_setting('app.ids'), id) > 0);
        SET ROLE {reader};
        {}; --> 2 1 0"#,
        counts("fhir.store", "fhir,other,other,fhir", "Patient"),
        counts("fhir.base_url", "http://here,http://there,http://here", "Flag?subject=Patient/a"),
        counts("app.ids", "ab,a,x", "Patient"),
    ));
}

#[test]
fn a_value_set_that_was_rolled_back_is_forgotten() {
    let set = |code: &str| {
        format!(
            r#"'{{"resourceType":"ValueSet","id":"v","url":"urn:v","compose":{{"include":[{{"system":"urn:s","concept":[{{"code":"{code}"}}]}}]}}}}'"#
        )
    };
    let test = r#"fhir_matches('{"resourceType":"Flag","meta":{"tag":[{"system":"urn:s","code":"new"}]}}', 'Flag?_tag:in=urn:v')"#;
    let db = Database::new();
    db.execute(&format!(
        "SELECT fhir_put({});
         CREATE FUNCTION before_and_after() RETURNS text LANGUAGE plpgsql AS $$ DECLARE inside boolean; BEGIN
             BEGIN PERFORM fhir_put({}); inside = {test}; RAISE 'undo'; EXCEPTION WHEN raise_exception THEN END;
             RETURN inside || ' ' || {test};
         END $$",
        set("old"),
        set("new")
    ));
    db.check_sql(
        "BEGIN ISOLATION LEVEL REPEATABLE READ;
         SELECT before_and_after(); --> true false
         COMMIT;",
    );
}

#[test]
fn a_write_leaves_lastval_alone() {
    with_two().check_sql(
        "SELECT lastval(); --> ERROR 55000
         CREATE SEQUENCE own START 700;
         SELECT nextval('own');
         SELECT fhir_put(person('c', 'Cole')), fhir_subscribe('Patient', 'channel');
         SELECT lastval(), fhir_t(); --> 700 | 2",
    );
}

#[test]
fn forcing_custom_plans_does_not_plan_the_fixed_statements_again() {
    let db = with_two();
    let reader = db.role("reader");
    // The planner calls an immutable function with constant arguments once for each plan.
    db.check_sql(&format!(
        "CREATE SEQUENCE plans;
         CREATE FUNCTION planned() RETURNS boolean LANGUAGE plpgsql IMMUTABLE SECURITY DEFINER AS $$ BEGIN RETURN nextval('plans') > 0; END $$;
         ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
         CREATE POLICY all_rows ON fhir.resource USING (planned());
         SELECT fhir_grant('{reader}', 'read');
         SET ROLE {reader};
         SET plan_cache_mode = force_custom_plan;
         SELECT count(fhir_read('Patient/a' || left('', n))) FROM generate_series(1, 50) n; --> 50
         SHOW plan_cache_mode; --> force_custom_plan
         RESET ROLE;
         SELECT last_value < 10 FROM plans; --> t"
    ));
}

#[test]
fn a_membership_that_gives_no_rights_counts_for_nothing() {
    let db = Database::new();
    if db.value("SELECT current_setting('server_version_num')::int < 160000") {
        return fhir_tests::say_skipped("WITH SET FALSE needs PostgreSQL 16");
    }
    let (subscriber, member) = (db.role("subscriber"), db.role("member"));
    db.check_sql(&format!(
        r#"SELECT fhir_grant('{subscriber}', 'write');
        GRANT {subscriber} TO {member} WITH INHERIT FALSE, SET FALSE;
        CREATE SCHEMA ward AUTHORIZATION {member};
        GRANT ALL ON SCHEMA ward TO {subscriber};
        SET ROLE {subscriber};
        SELECT fhir_create_store('ward'); --> ERROR 42501: …would gain your rights…
        SELECT fhir_put('{{"resourceType":"Subscription","id":"s","status":"requested","criteria":"Patient",
            "channel":{{"type":"rest-hook","endpoint":"http://127.0.0.1:9/hook"}}}}');
        SET ROLE {member};
        SELECT count(*) FROM fhir_hooks(); --> 0
        RESET ROLE;
        GRANT {subscriber} TO {member} WITH SET TRUE;
        SET ROLE {member};
        SELECT count(*) FROM fhir_hooks(); --> 1"#
    ));
}
