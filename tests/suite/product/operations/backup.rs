//! `pg_dump` and `pg_restore`.

use super::*;

#[test]
fn a_dump_into_another_cluster_keeps_everything_and_writing_goes_on() {
    let (db, target) = (without_workers(&[]).empty_database(), preloaded(&[]));
    let clinic = Clinic::fill(&db);
    let answers = clinic.answers(&db);
    let backup = db.role("backup");
    db.execute(&format!("GRANT pg_read_all_data TO {backup}"));
    let refusal = db.program("pg_dump").args(["--username", &backup]).output().unwrap();
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("row-level security"), "{refusal:?}");
    db.execute(&format!("ALTER ROLE {backup} BYPASSRLS"));

    let plain = target.empty_database();
    copy_roles(&db, &plain);
    run_script(&plain, &run(db.program("pg_dump").args(["--username", &clinic.owner])));
    let (parallel, archive) = (target.empty_database(), db.scratch().join("archive"));
    run(db
        .program("pg_dump")
        .args(["--format=directory", "--jobs=4", "--username", &backup, "--file"])
        .arg(&archive));
    run(parallel
        .program("pg_restore")
        .args(["--jobs=4", "--exit-on-error", "-d", parallel.name()])
        .arg(&archive));
    for copy in [plain, parallel] {
        clinic.assert_same(&copy, &answers);
        clinic.assert_goes_on(&copy);
    }
}

/// A parallel restore can finish `resource` and its triggers long before `head`.
#[test]
fn workers_leave_a_store_alone_until_it_is_restored() {
    let (db, copy) = (without_workers(&[]).empty_database(), preloaded(&[]).empty_database());
    let clinic = Clinic::fill(&db);
    db.check_sql("SELECT relname FROM pg_class WHERE relnamespace = 'fhir'::regnamespace AND relkind = 'r' AND NOT relhasindex; --> (no rows)");
    copy_roles(&db, &copy);
    let archive = db.scratch().join("archive");
    run(db.program("pg_dump").args(["--format=custom", "--file"]).arg(&archive));
    let items = run(db.program("pg_restore").arg("--list").arg(&archive));
    let is_late = |item: &&str| {
        ["TABLE DATA", "CONSTRAINT", "INDEX", "ROW SECURITY"]
            .iter()
            .any(|kind| item.contains(&format!("{kind} fhir head")))
    };
    let restore = |items: Vec<&str>| {
        let list = db.scratch_file("list", items.join("\n"));
        run(copy
            .program("pg_restore")
            .args(["--exit-on-error", "-d", copy.name(), "--use-list"])
            .args([&list, &archive]));
    };
    let (late, early) = items.lines().partition(is_late);
    restore(early);
    await_workers(&copy);
    copy.check_sql("SELECT status FROM fhir.job WHERE id = 2; --> queued");
    restore(late);
    clinic.assert_goes_on(&copy);
}

#[test]
fn a_restore_of_the_schema_alone_can_be_filled_made_a_store_or_dropped() {
    let db = without_workers(&[]).empty_database();
    let clinic = Clinic::fill(&db);
    let schema = run(db.program("pg_dump").arg("--schema-only"));
    let restored = || {
        let copy = db.cluster().empty_database();
        run_script(&copy, &schema);
        copy.check_sql(
            "SELECT fhir_count('Patient'); --> ERROR 55000: …have not been given their rows HINT: …fhir_create_store…
             SELECT * FROM fhir_upgrade(); --> (no rows)",
        );
        copy
    };
    restored().check_sql(&format!(
        "SELECT fhir_create_store(fhir_version => 'R5');
         SELECT fhir_put(person('a', 'Name1')), fhir_put(person('b', 'Other'));
         SELECT fhir_create_store(); --> ERROR 42P06
         SET ROLE {};
         SELECT id FROM fhir_search('Patient'); --> a",
        clinic.reader
    ));
    restored().check_sql(&format!(
        "SET ROLE {};
         SELECT fhir_drop_store('fhir');
         SELECT fhir_create_store();
         SELECT fhir_count('Patient'); --> 0",
        clinic.owner
    ));
    let as_replica =
        format!("SET session_replication_role = replica;\n{}", run(db.program("pg_dump").arg("--data-only")));
    for data in [run(db.program("pg_dump").args(["--data-only", "--disable-triggers"])), as_replica] {
        let copy = restored();
        run_script(&copy, &data);
        clinic.assert_same(&copy, &clinic.answers(&db));
        copy.check_sql(
            "BEGIN;
             SET LOCAL session_replication_role = replica;
             DELETE FROM fhir.resource;
             SELECT fhir_count('Patient'); --> ERROR 55000
             ROLLBACK;",
        );
    }
}
