//! `pg_upgrade`, to the same PostgreSQL, or under `make test-18` from the default one to 18.

use fhir_tests::{Cluster, Database, Server, eventually, project_root};

use super::harness::{Filled, Release, released_commits};
use crate::parameters::{assert_sound, nickname, patient, put};

/// `pg_upgrade` checks for `$libdir/fhir_ext` in the server's own folder, where a private cluster's library is not.
fn upgraded(db: &Database, settings: &[(&str, &str)]) -> Database {
    db.execute("UPDATE pg_proc SET probin = 'fhir_ext' WHERE probin = '$libdir/fhir_ext'");
    // PostgreSQL 15.20 gives every column this option, and 18.6 refuses a dump of any table that has it.
    if std::env::var_os("FHIR_OLDER_PG_CONFIG").is_some() {
        db.execute(
            "UPDATE pg_attribute SET attoptions = NULL
             WHERE attrelid >= 16384 AND cardinality(attoptions) = 1 AND attoptions[1] ^@ 'pg_attver='",
        );
    }
    let db = db.on(&db.cluster().pg_upgrade(settings));
    db.execute("UPDATE pg_proc SET probin = '$libdir/fhir_ext' WHERE probin = 'fhir_ext'");
    db
}

#[test]
fn a_store_of_each_release_gives_the_same_answers_afterwards() {
    let server = Server::older();
    for commit in released_commits() {
        let mut filled = Filled::on(&server, &Release::of_commit_for(&server, &commit));
        filled.install(&Release { sources: project_root().into(), build: server.build.clone() });
        filled.db = upgraded(&filled.db, &[]);
        assert_eq!(filled.faults_after_update(), [""; 0], "from {commit}");
    }
}

#[test]
fn a_job_that_is_open_loses_nothing() {
    let db = Cluster::start_on(&Server::older(), &[("fsync", "off")]).database();
    db.execute(&format!(
        "INSERT INTO fhir.resource (resource) SELECT '{}'::jsonb || jsonb_build_object('id', 'p' || n) FROM generate_series(1, 3000) n",
        patient("p", "peg")
    ));
    db.execute(&format!("{} SELECT fhir_reindex_set(1, batch_size => 10, delay_ms => 1)", put(&nickname())));
    let db = upgraded(&db, &[("shared_preload_libraries", "fhir_ext")]);
    eventually("the job ends", || db.value("SELECT status = 'completed' FROM fhir_reindex_jobs()"));
    assert_sound(&db);
    db.check_sql(
        "SELECT fhir_count('Patient?nick=peg'), fhir_count('Patient?gender=other'); --> 3000 | 3000",
    );
}
