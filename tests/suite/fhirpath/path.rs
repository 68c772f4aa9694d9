//! `fhir_path`.

use super::without_store;

#[test]
fn a_set_can_be_left_unfinished_and_read_beside_another() {
    without_store().check_sql(
        r#"
        CREATE TABLE lists AS SELECT n, jsonb_build_object('a', (SELECT jsonb_agg(n * 10 + i) FROM generate_series(1, n) i)) AS list FROM generate_series(0, 3) n;
        SELECT string_agg(coalesce((SELECT fhir_path(list, 'a') LIMIT 1)::text, '-'), ' ' ORDER BY n) FROM lists; --> - 11 21 31
        SELECT fhir_path(list, 'a.first()'), fhir_path(list, 'a') FROM lists WHERE n = 2;
        --> 21 | 21
        --> NULL | 22
        SELECT count(*), count(DISTINCT value) FROM lists, fhir_path(list, 'a') value; --> 6 | 6
        SELECT count(*) FROM fhir_path(NULL, 'a'); --> 0
        SELECT count(*) FROM unnest('{f,f}'::bool[]) is_strict, fhir_path(patient('"a":1'), 'a', is_strict); --> 2
        SELECT count(*) FROM unnest('{f,t}'::bool[]) is_strict, fhir_path(patient('"a":1'), 'a', is_strict); --> ERROR 22023: Patient/p: "a": Patient has no element "a"
        SELECT fhir_path(resource => patient('"a":[1,2]'), expression => 'a + 1'); --> ERROR 22023: Patient/p: "a + 1": + takes one item
        "#,
    );
}

#[test]
fn the_clock_is_the_transactions() {
    without_store().check_sql(
        "BEGIN;
         SELECT pg_sleep(0.01);
         SELECT (value #>> '{}')::timestamptz = date_trunc('milliseconds', now()) FROM fhir_path('{}', 'now()') value; --> t
         COMMIT;",
    );
}

#[test]
fn only_a_missing_store_means_r4() {
    let db = without_store();
    let stranger = db.role("stranger");
    db.check_sql(&format!(
        r#"
        CREATE FUNCTION is_r5() RETURNS boolean RETURN (
            SELECT name = '"integer64"' FROM fhir_path(patient('"photo":[{{"size":"1"}}]'), 'photo.size.type().name') name);
        SELECT is_r5(); --> f
        SELECT fhir_create_store('five', 'R5');
        SELECT is_r5(); --> f
        SET fhir.store = five;
        SET ROLE {stranger};
        SELECT is_r5(); --> t
        RESET ROLE;
        UPDATE five.store SET format_version = 99;
        CREATE FUNCTION announce_a_change() RETURNS int RETURN 1;
        SELECT is_r5(); --> ERROR 55000: …its format 99 is unknown
        "#
    ));
}

#[test]
fn a_document_past_the_limits_is_an_error_only_where_it_is_read() {
    without_store().check_sql(
        r#"
        CREATE TABLE odd AS SELECT observation('"status":"final","valueInteger":1e5000,"deep":' || repeat('{"a":', 3000) || '1' || repeat('}', 3000)
            || ',"nested":' || repeat('[', 3000) || repeat(']', 3000)) AS r;
        SELECT fhir_path(r, 'status'), fhir_path(r, 'deep.descendants().count()') FROM odd; --> "final" | 3000
        SELECT fhir_path(r, 'deep = deep') FROM odd; --> ERROR 54000
        SELECT fhir_path(r, 'deep ~ deep') FROM odd; --> ERROR 54000
        SELECT fhir_path(r, 'id | deep') FROM odd; --> ERROR 54000
        SELECT fhir_path(r, 'nested') FROM odd; --> ERROR 54000
        SELECT fhir_path(r, 'value + 1') FROM odd; --> ERROR 54000
        SELECT fhir_text(r, '$this') FROM odd; --> ERROR 54000
        "#,
    );
}

#[test]
fn a_long_evaluation_is_cancelled() {
    without_store().check_sql(
        r#"
        CREATE TABLE big AS SELECT jsonb_build_object('a', jsonb_agg(n), 'text', string_agg(md5(n::text), '')) AS r FROM generate_series(1, 50000) n;
        SELECT fhir_path(r, '(a | a).count()') FROM big; --> 50000
        SET statement_timeout = '100ms';
        SELECT fhir_path(r, 'a.where($this in %resource.a).count()') FROM big; --> ERROR 57014
        SELECT fhir_boolean(r, 'text.matches(''([0-7].{999}){9}x'')') FROM big; --> ERROR 57014
        "#,
    );
}
