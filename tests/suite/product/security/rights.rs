//! Every function and every table against every right.

use std::collections::BTreeMap;
use std::fs;

use fhir_tests::{project_root, server_error};

use super::*;
use crate::parameters::{nickname, put, with};

const RIGHTS: [&str; 5] = ["none", "read", "write", "admin", "owner"];

/// A call of each public function, whose right is in the manual. `@own` is the caller's subscription.
const PUBLIC: &str = r#"
    fhir_ack('@own', 0)
    fhir_boolean(person('b', 'New'), 'active')
    fhir_changes(0)
    fhir_check()
    fhir_committed_at(1)
    fhir_count('Patient')
    fhir_create(person(NULL, 'New'))
    fhir_create_store('another')
    fhir_date(person('b', 'New'), 'birthDate')
    fhir_delete('Patient/a')
    fhir_delete_history('Patient/a')
    fhir_delete_where('Patient?_id=a')
    fhir_distribute_store()
    fhir_drop_store('fhir')
    fhir_erase('Patient/a')
    fhir_erasures()
    fhir_events('@own')
    fhir_everything('a')
    fhir_explain('Patient', true)
    fhir_grant('public', 'read')
    fhir_history()
    fhir_history_bundle()
    fhir_hook_claim('@own')
    fhir_hook_report('@own', 1)
    fhir_hooks()
    fhir_import(convert_to(person('b', 'New')::text, 'UTF8'))
    fhir_import_file('@file')
    fhir_key('a')
    fhir_last_change('a')
    fhir_matches(person('b', 'New'), 'Patient?name=new')
    fhir_metrics()
    fhir_migrate_subscriptions()
    fhir_notification('@own', 'query-status')
    fhir_numeric(person('b', 'New'), 'multipleBirth')
    fhir_parameters('Flag')
    fhir_path(person('b', 'New'), 'name')
    fhir_period(person('b', 'New'), 'birthDate')
    fhir_purge_patient('Patient/a')
    fhir_put(person('a', 'New'))
    fhir_put_where(person('a', 'New'), '_id=a')
    fhir_read('Patient/a/_history/1')
    fhir_reference_id(person('b', 'New'), 'managingOrganization')
    fhir_registry_generation()
    fhir_reindex() WHERE (SELECT true FROM fhir_reindex_cancel(1))
    fhir_reindex_audit()
    fhir_reindex_cancel(1)
    fhir_reindex_jobs()
    fhir_reindex_pause(1)
    fhir_reindex_resource('Patient/a')
    fhir_reindex_resume(1)
    fhir_reindex_set(1, 2)
    fhir_repair()
    fhir_request('GET', 'Patient/a')
    fhir_revoke('public')
    fhir_run_jobs()
    fhir_search('Patient')
    fhir_search_bundle('Patient')
    fhir_set_history_tablespace('pg_default')
    fhir_set_index('text')
    fhir_set_parameter('Flag', 'date', false)
    fhir_start_subscription('@own')
    fhir_stats()
    fhir_subscribe('Device', 'c')
    fhir_subscriptions()
    fhir_t()
    fhir_text(person('b', 'New'), 'id')
    fhir_texts(person('b', 'New'), 'id')
    fhir_timestamp(person('b', 'New'), 'birthDate')
    fhir_topics()
    fhir_totals()
    fhir_transaction('{"resourceType":"Bundle","type":"transaction","entry":[{"request":{"method":"DELETE","url":"Patient/a"}}]}')
    fhir_unsubscribe('@own')
    fhir_upgrade('fhir')"#;

/// Each after its right, or after the SQLSTATE that everybody gets.
const INTERNAL: &str = r#"
    0A000 fhir_internal.after_ddl()
    42501 fhir_internal.ask('fhir.head'::regclass, '')
    39P01 fhir_internal.discard()
    none  fhir_internal.follow_triggers('pg_class'::regclass, 'DROP TRIGGER')
    write fhir_internal.import_batch('', false)
    write fhir_internal.import_begin()
    write fhir_internal.import_finish()
    read  fhir_internal.import_resolve('["Patient?_id=a"]')
    none  fhir_internal.migration(0)
    none  fhir_internal.missing_key('fhir')
    39P01 fhir_internal.note_bypass()
    none  fhir_internal.outline('\x01')
    39P01 fhir_internal.perform()
    39P01 fhir_internal.record()
    0A000 fhir_internal.refuse_truncate()
    none  fhir_internal.same_content('1', '[]')
    42883 fhir_internal.policy_support(0)
    42883 fhir_internal.search_support(0)
    39P01 fhir_internal.stamp()
    none  fhir_internal.terms('\xffffffffffffffffffffffffffffffffffffffff')
    none  fhir_internal.trigrams('\x01')
    none  fhir_internal.words('[1]')"#;

/// A role for each of [`RIGHTS`], with its subscription.
fn cast() -> (Database, Vec<(String, String)>) {
    let (db, owner) = owned(Database::empty());
    db.execute("SELECT fhir_put(person('a', 'Old')), fhir_put(person('a', 'Ames'))");
    let roles = RIGHTS.map(|right| {
        let role = if right == "owner" { owner.clone() } else { role_with(&db, "write") };
        db.execute(&format!(
            "GRANT pg_read_server_files TO {role}; GRANT CREATE ON DATABASE {} TO {role}; SET ROLE {role}",
            db.name()
        ));
        let subscription = db.value("SELECT fhir_subscribe('Patient', 'c')");
        db.execute("RESET ROLE");
        match right {
            "owner" => {}
            "none" => db.execute(&format!("SELECT fhir_revoke('{role}')")),
            _ => db.execute(&format!("SELECT fhir_revoke('{role}'), fhir_grant('{role}', '{right}')")),
        }
        (role, subscription)
    });
    db.execute("SELECT fhir_reindex()");
    (db, roles.into())
}

/// `ok`, or the SQLSTATE. Nothing lasts.
fn outcome(db: &Database, role: &str, sql: &str) -> String {
    db.execute(&format!("BEGIN; SET LOCAL ROLE {role}"));
    let outcome = db.with_session(|client| client.query(sql, &[]));
    db.execute("ROLLBACK");
    match outcome {
        Ok(rows)
            if rows.iter().any(|row| row.try_get::<_, i32>("status").is_ok_and(|status| status == 403)) =>
        {
            "42501".into()
        }
        Ok(_) => "ok".into(),
        // That is checked after the right.
        Err(error) if server_error(&error).1.ends_with("does not have Citus") => "ok".into(),
        Err(error) => server_error(&error).0,
    }
}

/// Each statement comes after the least right that it needs, or after the SQLSTATE that everybody gets.
#[track_caller]
fn check_all(db: &Database, roles: &[(String, String)], statements: &[(&str, String)]) {
    let mut faults = Vec::new();
    for (needed, sql) in statements {
        for (held, (role, subscription)) in roles.iter().enumerate() {
            let expected = match RIGHTS.iter().position(|right| right == needed) {
                Some(least) if held >= least => "ok",
                Some(_) => "42501",
                None => needed,
            };
            let actual = outcome(db, role, &sql.replace("@own", subscription));
            faults.extend((actual != expected).then(|| format!("{}: {actual} from {sql}", RIGHTS[held])));
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.lines().skip(1).map(str::trim)
}

fn name_of(call: &str) -> &str {
    call.split('(').next().unwrap()
}

#[test]
fn every_function_needs_the_right_that_the_manual_gives() {
    const FUNCTIONS: &str = "
        SELECT DISTINCT split_part(p.oid::regprocedure::text, '(', 1) COLLATE \"C\"
        FROM pg_proc p JOIN pg_depend d ON (d.classid, d.objid) = (p.tableoid, p.oid)
        JOIN pg_extension e ON e.oid = refobjid WHERE extname = 'fhir_ext' ORDER BY 1";
    let (db, roles) = cast();
    let manual = fs::read_to_string(project_root().join("docs/security.md")).unwrap();
    let mut documented = BTreeMap::new();
    for right in RIGHTS {
        let row = manual.lines().find(|line| line.starts_with(&format!("| {right} |"))).unwrap();
        documented.extend(row.split('`').skip(1).step_by(2).map(|name| (name, right)));
    }
    let public = lines(PUBLIC).map(|call| {
        (documented.remove(name_of(call)).unwrap_or_else(|| panic!("docs/security.md lacks {call}")), call)
    });
    let internal = lines(INTERNAL).map(|line| (line[..5].trim(), &line[6..]));
    let calls = Vec::from_iter(public.chain(internal));
    assert!(documented.is_empty(), "no call is made of {documented:?}");
    let mut names = Vec::from_iter(calls.iter().map(|(_, call)| name_of(call)));
    names.sort_unstable();
    assert_eq!(names, db.column::<String>(FUNCTIONS), "every function needs a call here");
    db.check_sql("SELECT proname FROM pg_proc WHERE probin LIKE '%fhir_ext' AND (prosecdef OR proleakproof); --> (no rows)");

    let file = db.scratch_file("one.json", r#"{"resourceType":"Patient","id":"b"}"#);
    let statement = |call: &str| match name_of(call) {
        "fhir_run_jobs" => format!("CALL {call}"),
        name if ["after_ddl", "discard", "note_bypass", "perform", "record", "refuse_truncate", "stamp"]
            .contains(&name.trim_start_matches("fhir_internal.")) =>
        {
            format!("SELECT {call} IS NULL")
        }
        _ => format!("SELECT * FROM {}", call.replace("@file", &file.to_string_lossy())),
    };
    check_all(&db, &roles, &Vec::from_iter(calls.iter().map(|(right, call)| (*right, statement(call)))));
    let admin = role_with(&db, "admin");
    assert_eq!(outcome(&db, &admin, &statement("fhir_import_file('@file')")), "42501");
}

#[test]
fn every_table_but_resource_is_the_owners() {
    const PRIVATE: &str = "
        SELECT format(statement, c.oid::regclass, attname)
        FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum = 1, (VALUES
            ('r', 'SELECT FROM %s'), ('r', 'INSERT INTO %s SELECT * FROM %1$s LIMIT 0'), ('r', 'DELETE FROM %s'),
            ('r', 'UPDATE %s SET %I = DEFAULT WHERE false'), ('r', 'TRUNCATE %s'), ('r', 'ALTER TABLE %s ADD CHECK (true)'),
            ('r', 'CREATE TRIGGER t BEFORE UPDATE ON %s FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()'),
            ('S', 'SELECT nextval(%L)'), ('S', 'SELECT setval(%L, 1000)')) s (kind, statement)
        WHERE relnamespace = 'fhir'::regnamespace AND relkind = kind::\"char\" AND relname <> 'resource'";
    let (db, roles) = cast();
    let mut statements = Vec::from_iter(db.column(PRIVATE).into_iter().map(|sql| ("owner", sql)));
    assert!(statements.len() > 150);
    statements.extend(
        [
            ("read", "SELECT FROM fhir.resource"),
            ("write", "INSERT INTO fhir.resource (resource) VALUES (person('b', 'New'))"),
            ("write", "UPDATE fhir.resource SET resource = person('a', 'New') WHERE id = 'a'"),
            ("write", "DELETE FROM fhir.resource WHERE id = 'a'"),
            ("owner", "ALTER TABLE fhir.resource DISABLE TRIGGER fhir_inserted"),
            ("owner", "CREATE TRIGGER t BEFORE UPDATE ON fhir.resource FOR EACH ROW EXECUTE FUNCTION fhir_internal.stamp()"),
            ("owner", "CREATE POLICY mine ON fhir.resource USING (true)"),
            ("owner", "CREATE TABLE fhir.mine ()"),
            ("42501", "SET LOCAL session_replication_role = replica"),
        ]
        .map(|(right, sql)| (right, sql.to_owned())),
    );
    check_all(&db, &roles, &statements);
}

#[test]
fn changing_the_registry_needs_admin_by_every_road() {
    let (db, roles) = cast();
    db.execute(&put(&nickname()));
    let other = with(with(with(nickname(), "id", "o".into()), "code", "o".into()), "url", "urn:o".into());
    let (draft, other) = (with(other.clone(), "status", "draft".into()), format!("$j${other}$j$"));
    let statements = [
        format!("INSERT INTO fhir.resource (resource) VALUES ({other})"),
        format!("MERGE INTO fhir.resource USING (SELECT) s ON false WHEN NOT MATCHED THEN INSERT (resource) VALUES ({other})"),
        format!("SELECT fhir_import(convert_to({other}, 'UTF8'))"),
        format!("SELECT * FROM fhir_request('POST', 'SearchParameter', {other})"),
        r#"UPDATE fhir.resource SET resource = resource || '{"expression":"Patient.name"}' WHERE id = 'nick'"#.into(),
        r#"UPDATE fhir.resource SET resource = resource || '{"status":"retired"}' WHERE id = 'nick'"#.into(),
        "DELETE FROM fhir.resource WHERE id = 'nick'".into(),
        "SELECT fhir_delete_where('SearchParameter?code=nick')".into(),
    ];
    check_all(&db, &roles, &statements.map(|sql| ("admin", sql)));
    check_all(&db, &roles, &[("write", put(&draft))]);
}

#[test]
fn a_blanket_grant_opens_no_private_table() {
    let (db, _) = owned(Database::empty());
    let (member, grantee) = (db.role("member"), db.role("grantee"));
    db.execute(&format!(
        "SELECT fhir_put(person('a', 'Old')), fhir_put(person('a', 'Ames'));
         GRANT pg_read_all_data, pg_write_all_data TO {member};
         GRANT USAGE ON SCHEMA fhir TO {grantee};
         GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA fhir TO {grantee}"
    ));
    db.check_sql("SELECT relname FROM pg_class WHERE relnamespace = 'fhir'::regnamespace AND relkind = 'r' AND NOT relrowsecurity; --> resource");
    for role in [member, grantee] {
        db.check_sql(&format!(
            "SET ROLE {role};
             SELECT count(*) FROM fhir.history; --> 0
             DELETE FROM fhir.history;
             UPDATE fhir.head SET operation = 3;
             INSERT INTO fhir.correction VALUES (1, ''); --> ERROR 42501
             SELECT fhir_erase('Patient/a'); --> ERROR 42501
             SELECT fhir_count('Patient?family=ames'), count(*) FROM fhir_history(); --> 1 | 2
             RESET ROLE;"
        ));
    }
}
