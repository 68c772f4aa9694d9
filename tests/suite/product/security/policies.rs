//! What a policy may read, and the corners in which a hidden row could still be seen.

use serde_json::json;

use super::*;
use crate::parameters::{parameter, put};

/// Patient/a was once named Secret and Patient/b is now. Patient/c has been deleted.
fn with_versions(right: &str) -> (Database, String, String) {
    let (db, owner) = owned(Database::empty());
    let role = role_with(&db, right);
    db.check_sql(
        "SELECT fhir_put(person('a', 'Secret')), fhir_put(person('b', 'Berg')), fhir_put(person('c', 'Cole'));
         SELECT fhir_put(person('a', 'Ames')), fhir_put(person('b', 'Secret')), fhir_delete('Patient/c');
         SELECT fhir_put(person('a', 'Abel'));
         ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;",
    );
    (db, owner, role)
}

const VERSIONS: &str =
    "SELECT string_agg(id || version_id, ' ' ORDER BY id, version_id) FROM fhir_history('Patient');";
const NOT_SECRET: &str = "resource #>> '{name,0,family}' IS DISTINCT FROM 'Secret'";

#[test]
fn old_versions_are_judged_by_generated_columns_and_by_no_other_added_one() {
    let (db, _, reader) = with_versions("read");
    db.execute(&format!(
        r#"ALTER TABLE fhir.resource ADD gone int, ADD "the family" text COLLATE "C"
             GENERATED ALWAYS AS (resource #>> '{{name,0,family}}') STORED;
           ALTER TABLE fhir.resource DROP gone;
           CREATE FUNCTION is_open(r fhir.resource) RETURNS boolean LANGUAGE sql AS $$SELECT r."the family" <> 'Secret'$$;
           CREATE POLICY open ON fhir.resource TO {reader} USING (true)"#
    ));
    let check = |policy: &str, expected: &str| {
        db.check_sql(&format!(
            "ALTER POLICY open ON fhir.resource USING ({policy});
             SET ROLE {reader};
             SELECT id FROM fhir_search('Patient'); --> a
             {VERSIONS} --> {expected}
             RESET ROLE;"
        ))
    };
    check(r#""the family" <> 'Secret'"#, "a2 a3 c1 c2");
    check("is_open(resource.*)", "a2 a3 c1 c2");
    db.execute("ALTER TABLE fhir.resource ADD ward int DEFAULT 1, ADD floor int GENERATED ALWAYS AS (ward + 1) STORED");
    check(&format!("{NOT_SECRET}) WITH CHECK (ward = 1"), "a2 a3 c1 c2");
    check("id = 'a' AND ward = 1", "ERROR 0A000: a policy reads the column …ward");
    check("id = 'a' AND floor = 2", "ERROR 0A000: a policy reads the column …floor");
    check("id = 'a' AND tableoid <> 0", "ERROR 0A000: a policy reads the column …tableoid");
    check("is_open(resource.*)", "ERROR 0A000");
}

#[test]
fn old_versions_are_judged_exactly_as_current_ones() {
    let icu = "LOCALE_PROVIDER icu ICU_LOCALE 'en'";
    let (db, _) = owned(fhir_tests::Cluster::shared().empty_database_with(icu));
    let reader = role_with(&db, "read");
    db.check_sql(&format!(
        "SELECT fhir_put(person(id, 'Old')), fhir_delete('Patient/' || id) FROM unnest('{{a,Z}}'::text[]) id;
         ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
         CREATE POLICY everything ON fhir.resource USING (true);
         CREATE POLICY late_ids ON fhir.resource AS RESTRICTIVE USING (id > 'Z' AND version_id < '1.25'::float8);
         CREATE POLICY for_others ON fhir.resource AS RESTRICTIVE TO pg_monitor USING (false);
         CREATE POLICY for_writes ON fhir.resource AS RESTRICTIVE FOR UPDATE USING (false);
         SET ROLE {reader};
         SET extra_float_digits = -15;
         {VERSIONS} --> a1 a2
         SET row_security = off;
         SELECT fhir_count('Patient'); --> ERROR 42501
         {VERSIONS} --> ERROR 42501"
    ));
}

#[test]
fn a_forced_policy_holds_for_the_owner_and_spares_the_index() {
    let (db, owner, _) = with_versions("read");
    db.check_sql(&format!(
        r#"CREATE POLICY open ON fhir.resource USING ({NOT_SECRET}) WITH CHECK (true);
         ALTER TABLE fhir.resource FORCE ROW LEVEL SECURITY;
         SET ROLE {owner};
         SET search_path = pg_catalog, pg_temp;
         SELECT public.fhir_put('{{"resourceType":"Basic","id":"makes-the-store-read-as-its-owner"}}');
         SELECT public.fhir_read('Patient/b'), public.fhir_count('Patient'); --> NULL | 1
         RESET search_path;
         {VERSIONS} --> a2 a3 c1 c2
         {}
         CALL fhir_run_jobs();
         SELECT * FROM fhir_check(); --> (no rows)
         RESET ROLE;
         SELECT id FROM fhir_search('Patient?last=secret'); --> b"#,
        put(&parameter("last", "Patient", "string", "Patient.name.first().family"))
    ));
}

#[test]
fn a_delete_that_a_policy_forbids_is_not_reported_as_done() {
    let (db, _, writer) = with_versions("write");
    let entry = json!([{"request": {"method": "DELETE", "url": "Patient/a"}}]);
    let bundle = json!({"resourceType": "Bundle", "type": "transaction", "entry": entry});
    db.check_sql(&format!(
        "CREATE POLICY reading ON fhir.resource FOR SELECT USING ({NOT_SECRET});
         CREATE POLICY changing ON fhir.resource FOR UPDATE USING (true);
         SET ROLE {writer};
         SELECT status FROM fhir_request('DELETE', 'Patient/a'); --> 403
         SELECT fhir_delete('Patient/a'); --> ERROR 42501: a policy does not allow a change of Patient/a
         SELECT fhir_delete_where('Patient?family=abel'); --> ERROR 42501
         SELECT fhir_transaction('{bundle}'); --> ERROR 42501
         SELECT fhir_delete('Patient/b'), fhir_delete('Patient/c'), fhir_delete('Patient/none'); --> 0 | 0 | 0"
    ));
}

#[test]
fn no_plan_tells_of_a_hidden_match() {
    let (db, _, reader) = with_versions("read");
    db.check_sql(&format!(
        "INSERT INTO fhir.resource (resource) SELECT person('p' || n, CASE WHEN n < 5 THEN 'Secret' ELSE 'Other' END)
           FROM generate_series(1, 400) n;
         CREATE POLICY open ON fhir.resource USING ({NOT_SECRET});
         PREPARE everybody AS SELECT id FROM fhir_search('Patient');"
    ));
    let estimate = || db.column::<String>("EXPLAIN EXECUTE everybody").remove(0);
    assert!(!estimate().contains("rows=100 "), "{}", estimate());
    db.execute(&format!("SET ROLE {reader}"));
    assert!(estimate().contains("rows=100 "), "{}", estimate());
    for options in ["", "&_count=1", "&_count=1&_sort=birthdate", "&_revinclude=Flag:patient"] {
        let [hidden, absent] = ["secret", "absent"].map(|name| {
            let query = format!("Patient?family={name}{options}");
            db.value_with::<String>("SELECT fhir_explain($1, true)", &[&query]).replace(name, "")
        });
        assert_eq!(hidden, absent);
        assert!(hidden.contains("driving index ordered_pkey") && !hidden.contains("rows="), "{hidden}");
    }
}

#[test]
fn an_admin_under_a_policy_learns_no_hidden_name() {
    let (db, _, admin) = with_versions("admin");
    let born = parameter("born", "Patient", "date", "Patient.extension('urn:born').value");
    db.check_sql(&format!(
        r#"SELECT fhir_put(person('b', 'Secret') || '{{"extension":[{{"url":"urn:born","valueDate":"in secret"}}]}}');
         SELECT fhir_erase('Patient/b/_history/1');
         {}
         CALL fhir_run_jobs();
         SELECT status, errors[1] FROM fhir_reindex_jobs(); --> failed | Patient/b: …
         CREATE POLICY open ON fhir.resource USING ({NOT_SECRET});
         SET ROLE {admin};
         SELECT status, errors::text LIKE '%Patient%' FROM fhir_reindex_jobs(); --> failed | f
         SELECT status, body LIKE '%Patient/b%' FROM fhir_request('GET', '$reindex/1'); --> 200 | f
         SELECT fhir_erasures(); --> ERROR 42501
         SELECT fhir_check(); --> ERROR 42501
         SELECT string_agg(name, ' ') FROM fhir_stats() WHERE name ~ 'reindex|backlog'; --> reindex_open_jobs"#,
        put(&born)
    ));
}

#[test]
fn deleting_a_hidden_resource_shows_none_of_its_versions() {
    let (db, _, reader) = with_versions("read");
    db.check_sql(&format!(
        "CREATE POLICY open ON fhir.resource USING ({NOT_SECRET});
         SELECT fhir_delete('Patient/b');
         SET ROLE {reader};
         {VERSIONS} --> a2 a3 c1 c2
         SELECT fhir_read('Patient/b/_history/1'), fhir_read('Patient/b', 1); --> NULL | NULL"
    ));
}

#[test]
fn a_policy_that_cannot_judge_old_versions_does_not_tell_that_there_are_some() {
    let (db, _, reader) = with_versions("read");
    db.check_sql(&format!(
        "CREATE SCHEMA closed;
         CREATE FUNCTION closed.allows(jsonb) RETURNS boolean RETURN false;
         CREATE POLICY open ON fhir.resource USING (closed.allows(resource));
         SET ROLE {reader};
         SELECT status FROM fhir_request('GET', 'Patient/c'); --> 404"
    ));
}

#[test]
fn an_admin_under_a_policy_removes_no_hidden_version() {
    let (db, _, admin) = with_versions("admin");
    db.check_sql(&format!(
        "CREATE POLICY open ON fhir.resource USING ({NOT_SECRET});
         SET ROLE {admin};
         SELECT fhir_erase('Patient/a/_history/1'); --> ERROR 42501
         SELECT fhir_delete_history('Patient/a'); --> ERROR 42501
         SELECT fhir_purge_patient('Patient/a'); --> ERROR 42501
         SELECT fhir_erase('Patient/a/_history/2'), fhir_erase('Patient/c'); --> 1 | 2
         RESET ROLE;
         {VERSIONS} --> a1 a3 b1 b2"
    ));
}

#[test]
fn a_policy_hides_and_protects_the_subscriptions_of_other_roles() {
    let (db, _, admin) = with_versions("admin");
    let id: String = db.value("SELECT fhir_subscribe('Patient', 'patients')");
    db.check_sql(&format!(
        "CREATE POLICY open ON fhir.resource FOR SELECT USING (resource_type <> 'Subscription');
         SET ROLE {admin};
         SELECT id FROM fhir_subscriptions(); --> (no rows)
         SELECT * FROM fhir_events('{id}'); --> ERROR 22023
         SELECT fhir_unsubscribe('{id}'); --> f
         RESET ROLE;
         ALTER POLICY open ON fhir.resource USING (true);
         SET ROLE {admin};
         SELECT id FROM fhir_subscriptions(); --> {id}
         SELECT fhir_unsubscribe('{id}'); --> ERROR 42501: a policy does not allow"
    ));
}
