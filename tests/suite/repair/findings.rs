//! `fhir_repair`.

use fhir_tests::Checked;

use fhir_tests::Database;

use crate::parameters::{nickname, patient, put};
use crate::write::triggers::{with_people, with_two};

fn past_triggers(db: &Database, sql: &str) {
    db.execute(&format!("BEGIN; SET LOCAL session_replication_role = replica; {sql}; COMMIT"));
}

/// Whatever reads the store agrees with `resource`, and a second repair finds nothing to do.
#[track_caller]
fn assert_whole(db: &Database) {
    db.check_sql(
        "SELECT * FROM fhir_check(); --> (no rows)
         SELECT * FROM fhir_repair(); --> (no rows)
         SELECT resource FROM fhir.resource EXCEPT SELECT resource FROM fhir_search('?_lastUpdated=gt1990'); --> (no rows)
         SELECT fhir_count('?_lastUpdated=gt1990') = count(*) FROM fhir.resource; --> t
         SELECT id FROM fhir.resource WHERE resource_type = 'Patient'
             AND fhir_count(format('Patient?_id=%s&family:exact=%s&_sort=family', id, resource #>> '{name,0,family}')) <> 1;
         --> (no rows)
         SELECT coalesce(sum(resources), 0) = (SELECT count(*) FROM fhir.resource) FROM fhir_totals(); --> t
         SELECT coalesce(sum(changes), 0) = (SELECT count(*) FROM fhir_changes(0)) FROM fhir_totals(); --> t
         SELECT t FROM generate_series(0, fhir_t()) t WHERE fhir_count('Patient', t) <>
             (SELECT coalesce(sum(resources), 0) FROM fhir_totals(t) WHERE resource_type = 'Patient');
         --> (no rows)",
    );
}

#[test]
fn rows_that_came_and_went_become_changes_that_readers_hear_of() {
    let db = with_two();
    let subscription: String = db.value("SELECT fhir_subscribe('Patient', 'channel')");
    db.execute("SELECT fhir_put(person('b', 'Berg'))");
    db.execute("CALL fhir_run_jobs()");
    let t: i64 = db.value("SELECT fhir_t()");
    past_triggers(
        &db,
        "DELETE FROM fhir.resource WHERE id = 'b';
         INSERT INTO fhir.resource VALUES ('Patient', 'c', 1, now(), person('c', 'Cole'), 0)",
    );
    db.check_sql(&format!(
        "SELECT id, version_id, repair FROM fhir_repair() WHERE id IS NOT NULL;
         --> b | 2 | the version was removed from the history, since its document is lost
         --> b | 3 | the row is gone, and its deletion was recorded as this version
         --> c | 1 | the row was given this version number, and a new lastUpdated
         --> c | 1 | the row was recorded as this version
         SELECT string_agg(id || ' ' || operation, ', ' ORDER BY id) FROM fhir_changes({t}); --> b delete, c create
         SELECT fhir_read('Patient/b/_history/1') #>> '{{name,0,family}}'; --> Ames
         CALL fhir_run_jobs();
         SELECT id FROM fhir_events('{subscription}'); --> c
         SELECT fhir_put(person('b', 'Back')) #>> '{{meta,versionId}}'; --> 4"
    ));
    assert_whole(&db);
}

#[test]
fn a_search_parameter_that_was_edited_or_deleted_is_read_again() {
    let db = Database::new();
    db.execute(&[put(&nickname()), put(&patient("a", "abc"))].concat());
    past_triggers(
        &db,
        r#"UPDATE fhir.resource SET resource = resource || '{"expression":"Patient.extension(''urn:other'').value"}' WHERE id = 'nick'"#,
    );
    db.check_sql(
        "SELECT FROM fhir_repair();
         CALL fhir_run_jobs();
         SELECT id FROM fhir_search('Patient?nick=cba'); --> a",
    );
    past_triggers(&db, "DELETE FROM fhir.resource WHERE id = 'nick'");
    db.check_sql("SELECT FROM fhir_repair();\nSELECT fhir_count('Patient?nick=cba'); --> ERROR 22023");
}

#[test]
fn a_row_that_cannot_be_a_resource_is_named_and_nothing_is_changed() {
    let db = with_two();
    past_triggers(&db, "UPDATE fhir.resource SET resource = person('other', 'Berg') WHERE id = 'a'");
    db.check_sql(
        "SELECT * FROM fhir_repair(); --> ERROR 22023: Patient/a: its document has another type or id … HINT: Disable the table's triggers…
         SELECT fhir_count('Patient'); --> ERROR 55000
         BEGIN ISOLATION LEVEL REPEATABLE READ;
         SELECT * FROM fhir_repair(); --> ERROR 0A000
         ROLLBACK;",
    );
}

#[test]
fn any_mix_of_writes_and_damage_is_mended() {
    const DAMAGE: [&str; 12] = [
        "DELETE FROM fhir.resource WHERE id = '@'",
        r#"UPDATE fhir.resource SET resource = resource || '{"name":[{"family":"Edited"}]}' WHERE id = '@'"#,
        "UPDATE fhir.resource SET resource = person('@', 'Bare') WHERE id = '@'",
        "UPDATE fhir.resource SET version_id = version_id + 2 WHERE id = '@'",
        "INSERT INTO fhir.resource VALUES ('Patient', '@', 1, now(), person('@', 'Slipped'), 0) ON CONFLICT DO NOTHING",
        "DELETE FROM fhir.head WHERE key = fhir_key('@')",
        "DELETE FROM fhir.ordered WHERE key = fhir_key('@')",
        "DELETE FROM fhir.history WHERE key = fhir_key('@') AND version_id = 1",
        "UPDATE fhir.history SET payload = 'junk' WHERE key = fhir_key('@') AND operation <> 3",
        "UPDATE fhir.head SET packed = (SELECT packed FROM fhir.head ORDER BY key LIMIT 1) WHERE key = fhir_key('@')",
        "UPDATE fhir.head SET packed = '' WHERE key = fhir_key('@')",
        "INSERT INTO fhir.ordered SELECT fhir_key('@'), lane, 'stray' FROM fhir.ordered LIMIT 1 ON CONFLICT DO NOTHING",
    ];
    let db = with_people();
    for seed in 0..30 {
        let mut random = fastrand::Rng::with_seed(seed);
        db.execute("SELECT fhir_drop_store('fhir'), fhir_create_store()");
        for step in 0..12 {
            let id = random.u8(..4);
            db.execute(&match random.u8(..4) {
                0 => format!("SELECT fhir_delete('Patient/p{id}')"),
                _ => format!("SELECT fhir_put(person('p{id}', 'Name{step}'))"),
            });
        }
        let damage = Vec::from_iter(
            (0..5).map(|_| random.choice(DAMAGE).unwrap().replace('@', &format!("p{}", random.u8(..5)))),
        );
        past_triggers(&db, &damage.join(";\n"));
        let contents = "SELECT string_agg((resource - 'meta')::text, ' ' ORDER BY id) FROM fhir.resource";
        let before: Option<String> = db.value(contents);
        db.with_session(|client| client.batch_execute("SELECT FROM fhir_check(); SELECT FROM fhir_repair()"))
            .checked(&format!("seed {seed}: {damage:#?}"));
        assert_eq!(db.value::<Option<String>>(contents), before, "seed {seed}");
        println!("seed {seed}: {damage:#?}");
        assert_whole(&db);
    }
}
