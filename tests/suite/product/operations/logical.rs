//! Logical replication.

use super::*;

fn subscribe(copy: &Database, db: &Database, publication: &str) {
    let (name, dsn) = (copy.name(), db.dsn());
    copy.execute(&format!("CREATE SUBSCRIPTION {name} CONNECTION $${dsn}$$ PUBLICATION {publication}"));
    await_text(copy, "SELECT DISTINCT srsubstate::text FROM pg_subscription_rel", "r");
}

fn clusters() -> (Database, Cluster) {
    let db = without_workers(&[("wal_level", "logical")]).empty_database();
    (db, preloaded(&[("wal_retrieve_retry_interval", "20ms"), ("max_worker_processes", "16")]))
}

#[test]
fn a_whole_store_can_be_replicated_searched_and_moved_to() {
    let (db, target) = clusters();
    db.execute("CREATE PUBLICATION everything FOR ALL TABLES");
    let (clinic, copy) = (Clinic::fill(&db), target.empty_database());
    copy_roles(&db, &copy);
    run_script(&copy, &run(db.program("pg_dump").args(["--schema-only", "--no-publications"])));
    subscribe(&copy, &db, "everything");
    db.execute("SELECT fhir_set_parameter('Patient', 'phone', false), fhir_put(person('p4', 'Applied')), fhir_erase('Patient/p5')");
    await_text(&copy, "SELECT id FROM fhir_search('Patient?family=applied')", "p4");
    await_workers(&copy);
    clinic.assert_same(&copy, &clinic.answers(&db));

    copy.execute(&format!("DROP SUBSCRIPTION {}", copy.name()));
    let manual = fs::read_to_string(fhir_tests::project_root().join("docs/operations.md")).unwrap();
    let recipe = manual.rsplit("```sql").next().unwrap().split("```").next().unwrap();
    copy.execute(&db.column::<String>(recipe).concat());
    clinic.assert_goes_on(&copy);
}

#[test]
fn resources_alone_fill_a_plain_table_and_make_a_store_refuse_until_it_is_repaired() {
    let (db, target) = clusters();
    add_people(&db);
    db.execute("CREATE EXTENSION fhir_ext; SELECT fhir_create_store(), fhir_put(person('a', 'Ames'))");
    db.execute("CREATE PUBLICATION resources FOR TABLE fhir.resource");
    let (plain, store) = (target.empty_database(), target.database());
    plain.execute(
        "CREATE SCHEMA fhir;
         CREATE TABLE fhir.resource (resource_type text, id text, version_id int, last_updated timestamptz, resource jsonb,
             key bigint, PRIMARY KEY (resource_type, id))",
    );
    [&plain, &store].into_iter().for_each(|copy| subscribe(copy, &db, "resources"));
    db.execute(
        "SELECT fhir_put(person('b', 'Berg')), fhir_put(person('b', 'Later')), fhir_delete('Patient/a')",
    );
    for copy in [&plain, &store] {
        await_text(copy, "SELECT id || version_id FROM fhir.resource", "b2");
    }
    store.check_sql(
        "SELECT id, problem FROM fhir_check(); --> b | the index does not have this version
         SELECT fhir_count('Patient'); --> ERROR 55000: …written past its triggers
         SELECT count(*) > 0 FROM fhir_repair(); --> t
         SELECT id, version_id FROM fhir_search('Patient?family=later'); --> b | 2",
    );
}
