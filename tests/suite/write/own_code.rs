//! Users' triggers, policies, constraints and functions, as they meet ours.

use crate::write::triggers::with_two;

#[test]
fn an_error_of_the_users_code_passes_through_whole() {
    let db = with_two();
    db.execute(
        "CREATE FUNCTION refuse(text) RETURNS text LANGUAGE plpgsql STABLE AS $$ BEGIN
             RAISE 'no' USING ERRCODE = 'AB001', DETAIL = 'why', CONSTRAINT = 'rule', TABLE = 'ward', COLUMN = 'bed';
         END $$;
         CREATE FUNCTION on_write() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM refuse(new.id); END';
         CREATE TRIGGER own BEFORE INSERT ON fhir.resource FOR EACH ROW EXECUTE FUNCTION on_write();
         ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
         CREATE POLICY never ON fhir.resource USING (refuse(id) = '')",
    );
    let reader = db.role("reader");
    db.execute(&format!("SELECT fhir_grant('{reader}', 'read')"));
    let bundle = r#"{"resourceType":"Bundle","type":"transaction","entry":[
        {"request":{"method":"POST","url":"Patient"},"resource":{"resourceType":"Patient"}}]}"#;
    for sql in [
        "SELECT refuse(id) FROM fhir_search('Patient')",
        "SELECT FROM fhir_search('Patient') WHERE refuse(id) = ''",
        "SELECT FROM fhir_search(refuse(current_user))",
        "SELECT fhir_put(person('c', 'Cole'))",
        "SELECT fhir_import(convert_to(person('c', 'Cole')::text, 'UTF8'))",
        &format!("SELECT fhir_transaction('{bundle}')"),
        &format!("SET LOCAL ROLE {reader}; SELECT FROM fhir_search('Patient')"),
        &format!("SET LOCAL ROLE {reader}; SELECT fhir_read('Patient/a')"),
    ] {
        let error = db.with_session(|client| client.batch_execute(sql)).unwrap_err();
        let error = error.as_db_error().unwrap();
        let parts = [error.detail(), error.constraint(), error.table(), error.column()]
            .map(Option::unwrap_or_default);
        assert_eq!((error.code().code(), parts), ("AB001", ["why", "rule", "ward", "bed"]), "{sql}");
        assert!(error.where_().unwrap().contains("function refuse(text)"), "{sql}");
    }
}

#[test]
fn a_violated_constraint_keeps_its_name() {
    let db = with_two();
    db.execute("ALTER TABLE fhir.resource ADD CONSTRAINT short_id CHECK (length(id) < 3)");
    let error = db
        .with_session(|client| client.batch_execute("SELECT fhir_put(person('long', 'Cole'))"))
        .unwrap_err();
    let error = error.as_db_error().unwrap();
    assert_eq!(
        [error.schema(), error.table(), error.constraint()],
        ["fhir", "resource", "short_id"].map(Some)
    );
}

#[test]
fn a_write_that_a_trigger_skips_is_not_reported_as_done() {
    for (name, events) in
        [("early", "INSERT OR UPDATE OR DELETE"), ("zzz", "INSERT OR DELETE"), ("early", "UPDATE OR DELETE")]
    {
        let create = if events.contains("INSERT") { "ERROR 23000" } else { "…" };
        with_two().check_sql(&format!(
            r#"CREATE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
            CREATE TRIGGER {name} BEFORE {events} ON fhir.resource FOR EACH ROW EXECUTE FUNCTION skip();
            SELECT fhir_put(person('a', 'Berg')); --> ERROR 23000: a trigger or a rule has skipped the write of Patient/a
            SELECT fhir_put(person('a', 'Berg'), if_match => '1'); --> ERROR 23000
            SELECT fhir_put_where(person('a', 'Berg'), '_id=a'); --> ERROR 23000
            SELECT fhir_create(person(NULL, 'Cole')); --> {create}
            SELECT fhir_delete('Patient/a'); --> ERROR 23000
            SELECT fhir_delete_where('Patient?family=ames', true); --> ERROR 23000
            SELECT fhir_delete('Patient/absent'); --> 0
            SELECT status FROM fhir_request('PUT', 'Patient/a', person('a', 'Berg')::text); --> 412
            SELECT r -> 'unchanged', r -> 'skipped' FROM fhir_import(convert_to(person('a', 'Berg')::text, 'UTF8')) r; --> 0 | 1
            SELECT fhir_count('Patient?family=ames'); --> 2"#
        ));
    }
}

#[test]
fn a_write_that_a_trigger_makes_equal_to_the_stored_one_is_unchanged() {
    with_two().check_sql(
        "CREATE FUNCTION tidy() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN new.resource = new.resource - 'text'; RETURN new; END $$;
         CREATE TRIGGER tidy BEFORE INSERT OR UPDATE ON fhir.resource FOR EACH ROW EXECUTE FUNCTION tidy();
         SELECT fhir_put(person('a', 'Ames') || '{\"text\":{}}') #>> '{meta,versionId}'; --> 1",
    );
}

#[test]
fn a_late_trigger_cannot_change_the_version_or_the_instant() {
    for change in [
        "new.resource = new.resource - 'meta'",
        "new.resource = jsonb_set(new.resource, '{meta,versionId}', '\"9\"')",
        "new.last_updated = '2001-01-01'",
    ] {
        with_two().check_sql(&format!(
            "CREATE FUNCTION late() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {change}; RETURN new; END $$;
             CREATE TRIGGER zzz BEFORE INSERT OR UPDATE ON fhir.resource FOR EACH ROW EXECUTE FUNCTION late();
             SELECT fhir_put(person('a', 'Berg')); --> ERROR 27000
             SELECT fhir_put(person('c', 'Cole')); --> ERROR 27000
             UPDATE fhir.resource SET resource = resource; --> ERROR 27000"
        ));
    }
}

#[test]
fn a_subscription_that_a_trigger_skips_is_not_reported_as_made_or_ended() {
    with_two().check_sql(
        "CREATE TABLE made AS SELECT fhir_subscribe('Patient?gender=male', 'news') AS id;
         CREATE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
         CREATE TRIGGER skip BEFORE INSERT OR DELETE ON fhir.resource FOR EACH ROW EXECUTE FUNCTION skip();
         SELECT fhir_subscribe('Patient?gender=male', 'news'); --> ERROR 23000: …skipped…
         SELECT fhir_unsubscribe(id) FROM made; --> ERROR 23000: …skipped…",
    );
}
