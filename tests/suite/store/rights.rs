//! A store is closed until its owner opens it, and a search shows only what the caller may read.

use fhir_tests::Database;

#[test]
fn a_new_store_is_closed_whatever_the_default_privileges() {
    let db = Database::empty();
    let stranger = db.role("stranger");
    db.check_sql(&format!(
        r#"
        CREATE EXTENSION fhir_ext;
        ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC, {stranger};
        ALTER DEFAULT PRIVILEGES GRANT ALL ON SEQUENCES TO PUBLIC, {stranger};
        ALTER DEFAULT PRIVILEGES GRANT ALL ON SCHEMAS TO PUBLIC, {stranger};
        SELECT fhir_create_store();
        SELECT relname FROM pg_class, aclexplode(relacl) WHERE relnamespace = 'fhir'::regnamespace AND grantee <> relowner; --> (no rows)
        SET ROLE {stranger};
        SELECT has_schema_privilege('fhir', 'USAGE, CREATE'); --> f
        SELECT fhir_search('Patient'); --> ERROR 42501: …HINT: Its owner can run fhir_grant
        SELECT fhir_count('Patient'); --> ERROR 42501
        SELECT fhir_search_bundle('Patient'); --> ERROR 42501
        SELECT fhir_everything('a'); --> ERROR 42501
        SELECT fhir_explain('Patient'); --> ERROR 42501
        SELECT fhir_read('Patient/a'); --> ERROR 42501
        SELECT fhir_create('{{"resourceType":"Patient"}}'); --> ERROR 42501
        SELECT fhir_delete('Patient/a'); --> ERROR 42501
        SELECT fhir_grant('{stranger}', 'read'); --> ERROR 42501
        SELECT fhir_set_index('text'); --> ERROR 42501
        SELECT fhir_drop_store('fhir'); --> ERROR 42501
        SELECT fhir_matches('{{"resourceType":"Patient"}}', 'Patient?name:missing=true'); --> t
        SELECT fhir_matches('{{"resourceType":"Patient"}}', 'Patient?organization.name=x'); --> ERROR 42501
        "#
    ));
}

#[test]
fn an_owner_who_is_no_superuser_grants_and_revokes() {
    let db = Database::empty();
    let (owner, user, name) = (db.role("owner"), db.role("member"), db.name());
    db.check_sql(&format!(
        r#"
        CREATE EXTENSION fhir_ext;
        GRANT CREATE ON DATABASE {name} TO {owner};
        SET ROLE {owner};
        SELECT fhir_create_store();
        SELECT fhir_put('{{"resourceType":"Patient","id":"a","birthDate":"2001"}}'), fhir_set_index('contains'), fhir_set_index('text');
        SELECT fhir_grant('{user}', 'all'); --> ERROR 22023
        SELECT fhir_grant('nobody"; DROP SCHEMA fhir; --', 'read'); --> ERROR 42704
        SELECT fhir_revoke('{owner}'); --> ERROR 22023
        SELECT fhir_grant('{user}', 'read');
        SET ROLE {user};
        SELECT id FROM fhir_search('Patient?birthdate=2001&_content=patient'); --> a
        SELECT fhir_put('{{"resourceType":"Patient","id":"a"}}'); --> ERROR 42501
        SELECT fhir_delete('Patient/a'); --> ERROR 42501
        SET ROLE {owner};
        SELECT fhir_grant('{user}', 'write');
        SET ROLE {user};
        UPDATE fhir.resource SET resource = resource || '{{"birthDate":"2002"}}';
        SELECT fhir_count('Patient?birthdate=2002'), fhir_read('Patient/a/_history/1')->>'birthDate', current_user; --> 1 | 2001 | {user}
        SELECT relname FROM pg_class WHERE relnamespace = 'fhir'::regnamespace AND relkind = 'r'
          AND has_table_privilege(oid, 'SELECT, INSERT, UPDATE, DELETE, TRUNCATE'); --> resource
        SELECT fhir_revoke('{user}'); --> ERROR 42501
        SET ROLE {owner};
        SELECT fhir_revoke('{user}');
        SET ROLE {user};
        SELECT fhir_count('Patient'); --> ERROR 42501
        SELECT count(*) FROM fhir.resource; --> ERROR 42501
        SET ROLE {owner};
        SELECT fhir_drop_store('fhir');
        "#
    ));
}

#[test]
fn a_policy_hides_rows_from_every_part_of_a_search() {
    let db = Database::new();
    let reader = db.role("reader");
    db.put_lines(
        r#"{"resourceType":"Patient","id":"open","name":[{"family":"Zorn"}]}
        {"resourceType":"Patient","id":"secret","name":[{"family":"Abel"}],"meta":{"security":[{"code":"R"}]}}
        {"resourceType":"Observation","id":"of-open","subject":{"reference":"Patient/open"}}
        {"resourceType":"Observation","id":"of-secret","subject":{"reference":"Patient/secret"}}
        {"resourceType":"Condition","id":"hidden","subject":{"reference":"Patient/open"},"meta":{"security":[{"code":"R"}]}}
        {"resourceType":"List","id":"private","entry":[{"item":{"reference":"Patient/open"}}],"meta":{"security":[{"code":"R"}]}}"#,
    );
    db.check_sql(&format!(
        "
        ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
        CREATE POLICY unrestricted ON fhir.resource USING (fhir_matches(resource, '?_security:not=R'));
        SELECT fhir_grant('{reader}', 'read');
        SELECT fhir_count('Patient'), fhir_count('Observation?patient.family=abel'); --> 2 | 1
        SET ROLE {reader};
        SELECT fhir_count('Patient'), fhir_count('Patient?family=abel'), fhir_read('Patient/secret'); --> 1 | 0 | NULL
        SELECT page->'total', json_array_length(page->'link') FROM fhir_search_bundle('Patient?_count=1&_total=accurate') page; --> 1 | 1
        SELECT string_agg(id, ' ' ORDER BY id) FROM fhir_everything('open'); --> of-open open
        "
    ));
    db.check_searches(
        "Patient?_sort=family&_count=1                 → open
         Patient?_content=abel                         → nothing
         Observation?patient.family=abel               → nothing
         Observation?_sort=patient.family              → of-open, of-secret
         Observation?_include=Observation:subject      → of-open, of-secret, +open
         Patient?_revinclude=*                         → open, +of-open
         Patient?_has:Condition:patient:_id=hidden     → nothing
         Patient?_list=private                         → nothing",
    );
}
