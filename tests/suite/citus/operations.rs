//! Adding a node, moving and splitting shards, and backup.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use fhir_tests::run;

use super::*;
use crate::upgrade::harness::{LETTER, Release, released_commits};

const CONTENTS: &str = "SELECT md5(string_agg(concat(t, id, version_id, resource), '')) FROM fhir_history('Patient') WHERE t <= 2";

#[test]
fn a_new_node_and_a_split_lose_nothing() {
    let Some(citus) = private(&[]) else { return };
    let mut db = citus.database(6);
    add_people(&db);
    db.execute(&people(1, 300, "One"));
    db.execute(&people(1, 100, "Two"));
    db.execute(r#"SELECT fhir_put('{"resourceType":"ValueSet","id":"kept"}')"#);
    let before: String = db.value(CONTENTS);
    db.add_worker(&Citus::node(&QUICK));
    let (db, is_over) = (&db, &AtomicBool::new(false));
    let written = thread::scope(|scope| {
        let writer = scope.spawn(move || {
            let (mut client, mut written) = (db.connect(), 0_i64);
            while !is_over.load(Ordering::Relaxed) {
                client.execute("SELECT fhir_put(person('w' || $1::bigint, 'During'))", &[&written]).unwrap();
                written += 1;
                let count = client.query_one("SELECT fhir_count('Patient?family=during')", &[]).unwrap();
                assert_eq!(count.get::<_, i64>(0), written);
            }
            written
        });
        let moved = db
            .connect()
            .batch_execute("SELECT rebalance_table_shards(rebalance_strategy => 'by_shard_count')");
        is_over.store(true, Ordering::Relaxed);
        moved.unwrap();
        writer.join().unwrap()
    });
    let counts = format!(
        "SELECT fhir_count('Patient?family=during'), fhir_count('Patient?family=one'); --> {written} | 200"
    );
    db.check_sql(&format!(
        "SELECT count(DISTINCT nodeport) FROM citus_shards WHERE table_name = 'fhir.head'::regclass; --> 3
         SELECT count(*) FROM run_command_on_placements('fhir.node_terminology', 'SELECT id FROM %s') WHERE result = 'kept'; --> 4
         {counts}
         SELECT citus_split_shard_by_split_points(shardid, ARRAY[(shardminvalue::int + 300000000)::text], ARRAY[nodeid, nodeid], 'block_writes')
         FROM pg_dist_shard JOIN pg_dist_placement USING (shardid) JOIN pg_dist_node USING (groupid)
         WHERE logicalrelid = 'fhir.head'::regclass ORDER BY shardid LIMIT 1;
         SELECT fhir_count('Patient'); --> ERROR 55000: a shard … HINT: …fhir_distribute_store…
         SELECT fhir_distribute_store(shard_count => 6); --> ERROR 22023: …has 7 shards
         SELECT fhir_distribute_store();
         {counts}
         {}
         SELECT fhir_count('Patient?family=three'); --> 300",
        people(1, 300, "Three")
    ));
    assert_eq!(db.value::<String>(CONTENTS), before);
    assert_sound(db);
}

#[test]
fn a_dump_opens_on_one_server_and_can_be_distributed_again() {
    let Some(citus) = shared() else { return };
    let db = distributed(citus);
    db.execute(&people(1, 50, "One"));
    db.execute(&format!(
        r#"BEGIN; {} SELECT fhir_put('{{"resourceType":"ValueSet","id":"erased"}}'); COMMIT"#,
        people(1, 20, "Two")
    ));
    let dump = db.scratch().join("dump.sql");
    run(db.program("pg_dump").args(["--schema=fhir", "--file"]).arg(&dump));
    let single = Database::empty();
    single.execute("CREATE EXTENSION fhir_ext");
    for copy in [single, citus.empty_database()] {
        run(copy.program("psql").args(["--set=ON_ERROR_STOP=1", "--file"]).arg(&dump));
        add_people(&copy);
        copy.execute("INSERT INTO fhir.resource (resource) VALUES (person('plain', 'Three'))");
        if !copy.on_workers.is_empty() {
            copy.execute("SELECT fhir_distribute_store(shard_count => 3)");
        }
        copy.execute(&people(1, 5, "Three"));
        assert_eq!(copy.value::<String>(CONTENTS), db.value::<String>(CONTENTS));
        copy.check_sql("SELECT fhir_t(), fhir_count('Patient?family=three'); --> 4 | 6");
        copy.check_sql(
            "SELECT fhir_erase('ValueSet/erased'); --> 1\nSELECT count(*) FROM fhir.node_terminology; --> 0",
        );
        assert_sound(&copy);
        copy.check_sql("SELECT fhir_drop_store('fhir'); SELECT to_regnamespace('fhir'); --> NULL");
    }
}

#[test]
fn a_coordinator_can_hold_the_shards_itself() {
    let Some(citus) = shared() else { return };
    let alone = Citus { coordinator: citus.coordinator.clone(), workers: Vec::new() };
    let db = alone.empty_database();
    add_people(&db);
    db.check_sql(&format!(
        "SELECT citus_set_node_property(nodename, nodeport, 'shouldhaveshards', true) FROM pg_dist_node;
         SELECT fhir_create_store();
         CREATE TRIGGER own BEFORE UPDATE ON fhir.resource FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger();
         SELECT fhir_distribute_store(); --> ERROR 0A000: the trigger \"own\" would fire…
         DROP TRIGGER own ON fhir.resource;
         SELECT fhir_distribute_store(shard_count => 0); --> ERROR 22023
         SELECT fhir_distribute_store(shard_count => 3);
         {}
         DELETE FROM fhir.resource WHERE id = 'p1';
         SELECT fhir_count('Patient'), fhir_count('Patient', 1); --> 19 | 20",
        people(1, 20, "One")
    ));
    assert_sound(&db);
}

#[test]
fn nodes_can_reach_each_other_over_tcp_with_a_password() {
    let Some(citus) = private(&[]) else { return };
    let password = citus.coordinator.password();
    let nodes = [&citus.coordinator, &citus.workers[0], &citus.workers[1]];
    let [db, _first, _second] = nodes.map(|node| {
        let db = node.named_database("linked");
        db.execute(&format!(
            "ALTER ROLE postgres PASSWORD '{password}';
             CREATE EXTENSION citus;
             INSERT INTO pg_dist_authinfo VALUES (0, 'postgres', 'password={password}')"
        ));
        db
    });
    let [own, first, second] = nodes.map(|node| format!("'127.0.0.1', {}", node.port()));
    db.execute(&format!("SELECT citus_set_coordinator_host({own})"));
    db.execute(&format!("SELECT citus_add_node({first}), citus_add_node({second})"));
    add_people(&db);
    db.check_sql(&format!(
        r#"CREATE EXTENSION fhir_ext;
         SELECT fhir_create_store();
         {}
         SELECT fhir_distribute_store(shard_count => 4);
         SELECT fhir_put('{{"resourceType":"Flag","id":"f","subject":{{"reference":"Patient/p7"}}}}');
         SELECT string_agg(id, ' ') FROM fhir_search('Flag?patient.family=one&_include=Flag:patient'); --> f p7
         SELECT fhir_count('Patient'); --> 20"#,
        people(1, 20, "One")
    ));
}

#[test]
fn a_store_that_each_release_has_distributed_can_be_upgraded() {
    let Some(citus) = private(&[]) else { return };
    let install = |release: &Release| {
        citus
            .workers
            .iter()
            .chain([&citus.coordinator])
            .for_each(|node| node.install(&release.sources, &release.build));
    };
    for commit in released_commits() {
        install(&Release::of_commit(&commit));
        let db = distributed(&citus);
        db.execute(&[&put(&crate::parameters::nickname()), &people(1, 20, "Ames"), LETTER].concat());
        install(&Release::current());
        db.check_sql(
            "SELECT fhir_count('Patient'); --> ERROR 55000
             ALTER EXTENSION fhir_ext UPDATE;
             SELECT store FROM fhir_upgrade(); --> fhir
             CALL fhir_run_jobs();
             SELECT fhir_put(person('p1', 'Berg'));
             SELECT fhir_count('Patient?family=ames&nick:missing=true'), fhir_count('Bundle?composition.patient.family=inside'); --> 19 | 1",
        );
        assert_sound(&db);
    }
}
