//! Upgrades of the extension and of its stores. `docs/upgrading.md` describes both.

mod extractor;
pub mod harness;
mod interface;
mod pg_upgrade;
mod runner;

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use fhir_tests::{Cluster, build_folder, project_root, run};
use harness::{Filled, Release, released_commits};
use tempfile::TempDir;

/// Turns what this build has made into the work of a release 0.0.0 with a format 1, which no build can read.
const MAKE_OLD: &str = "
    DO $$ DECLARE store regnamespace; BEGIN
        FOR store IN SELECT relnamespace FROM pg_class WHERE relname = 'head' LOOP
            EXECUTE format($old$
                UPDATE %1$s.store SET format_version = 1;
                DROP INDEX %1$s.log_instant;
                UPDATE %1$s.head SET type = type + 1000;
                UPDATE %1$s.history SET payload = 'v0' || payload;
                ALTER TABLE %1$s.history RENAME payload TO document $old$, store);
        END LOOP;
    END $$;
    UPDATE pg_extension SET extversion = '0.0.0' WHERE extname = 'fhir_ext';
    ALTER FUNCTION fhir_erase RENAME TO fhir_expunge";

const UPDATE_SCRIPT: &str = "ALTER FUNCTION fhir_expunge RENAME TO fhir_erase;";

const MIGRATION: [&str; 4] = [
    "ALTER TABLE @store@.history RENAME document TO payload;",
    "UPDATE @store@.history SET payload = substring(payload FROM 3);",
    "UPDATE @store@.head SET type = type - 1000;",
    "CREATE INDEX log_instant ON @store@.log (instant, t);",
];

fn old_stores() -> (Filled, PathBuf) {
    let filled = Filled::under(&Release::current());
    filled.db.execute(MAKE_OLD);
    let dump = filled.dump();
    (filled, dump)
}

/// Installs this build, with the two files that a release after 0.0.0 would add.
fn install_with(filled: &Filled, update_script: &str, migration: &[&str]) {
    let folder = TempDir::new().unwrap();
    let sources = folder.path().to_owned();
    run(Command::new("cp")
        .args(["-r", "scripts", "sql", "fhir_ext.control"])
        .arg(&sources)
        .current_dir(project_root()));
    let version = env!("CARGO_PKG_VERSION");
    fs::write(sources.join(format!("sql/fhir_ext--0.0.0--{version}.sql")), update_script).unwrap();
    fs::create_dir_all(sources.join("sql/migrations")).unwrap();
    fs::write(sources.join("sql/migrations/from-1.sql"), migration.join("\n")).unwrap();
    filled.install(&Release { sources, build: build_folder() });
}

#[test]
fn every_release_can_be_upgraded() {
    let released = released_commits();
    let names = project_root().join("sql").read_dir().unwrap().map(|file| file.unwrap().file_name());
    let scripts = names.filter(|name| name.to_string_lossy().starts_with("fhir_ext--")).count();
    assert!(
        scripts <= released.len(),
        "an update script starts from a release that tests/releases.txt lacks"
    );

    let named = env::var("UPGRADE_FROM").ok().filter(|commit| !commit.is_empty());
    for commit in released.into_iter().chain(named) {
        let filled = Filled::under(&Release::of_commit(&commit));
        let dump = filled.dump();
        filled.install(&Release::current());
        assert_eq!(filled.faults_after_update(), [""; 0], "from {commit}");
        assert_eq!(filled.faults_after_restore(&dump), [""; 0], "from a dump of {commit}");
    }
}

#[test]
fn a_migration_keeps_every_version_and_search_in_place_and_in_an_old_dump() {
    let (filled, dump) = old_stores();
    install_with(&filled, UPDATE_SCRIPT, &MIGRATION);
    filled.db.check_sql(
        "
        SELECT fhir_count('Patient'); --> ERROR 55000: …its SQL is version 0.0.0 HINT: …ALTER EXTENSION fhir_ext UPDATE
        SELECT fhir_upgrade(); --> ERROR 55000: …its SQL is version 0.0.0
        BEGIN;
        ALTER EXTENSION fhir_ext UPDATE;
        SELECT old_format FROM fhir_upgrade('fhir'); --> 1
        SELECT fhir_count('Patient') > 0; --> t
        ROLLBACK;
        SELECT fhir_count('Patient'); --> ERROR 55000: …its SQL is version 0.0.0
        ",
    );
    assert_eq!(filled.faults_after_update(), [""; 0]);
    assert_eq!(filled.faults_after_restore(&dump), [""; 0]);
}

#[test]
fn the_harness_finds_what_a_wrong_migration_leaves() {
    let (filled, dump) = old_stores();
    let assert_found = |faults: Vec<String>, sign: &str| {
        assert!(faults.iter().any(|fault| fault.contains(sign)), "no fault has {sign}: {:?}", faults.first());
    };
    let wrong_steps = [
        (
            1,
            "UPDATE @store@.history SET payload = (SELECT substring(payload FROM 3) FROM @store@.history WHERE operation <> 3 LIMIT 1);",
            "fhir_read('Patient/",
        ),
        (
            2,
            "UPDATE @store@.head SET type = type - 1000 WHERE version_id = 1;",
            "fhir_search('Patient?birthdate",
        ),
        (
            3,
            "CREATE INDEX log_instant ON @store@.log (instant);",
            "the catalog lacks CREATE INDEX log_instant",
        ),
    ];
    for (at, step, sign) in wrong_steps {
        let mut migration = MIGRATION;
        migration[at] = step;
        install_with(&filled, UPDATE_SCRIPT, &migration);
        assert_found(filled.faults_after_restore(&dump), sign);
    }
    install_with(&filled, "", &MIGRATION);
    assert_found(filled.faults_after_update(), "the catalog lacks function fhir_erase");
}

#[test]
fn what_each_release_let_past_its_triggers_is_not_taken_for_sound() {
    for commit in released_commits() {
        let (cluster, release) = (Cluster::start(&[("fsync", "off")]), Release::of_commit(&commit));
        cluster.install(&release.sources, &release.build);
        let (db, shell) = (cluster.database(), cluster.database());
        db.execute(
            r#"SELECT fhir_put('{"resourceType":"Patient","id":"a"}'), fhir_create_store('child');
            CREATE TABLE everyone (LIKE child.resource)"#,
        );
        db.execute("ALTER TABLE child.resource INHERIT everyone; ALTER TABLE fhir.resource DISABLE TRIGGER ALL; DELETE FROM fhir.resource");
        shell.execute("DELETE FROM fhir.store; DELETE FROM fhir.registry; DELETE FROM fhir.dispatch");
        cluster.restart();
        db.check_sql(
            "ALTER EXTENSION fhir_ext UPDATE;
             SELECT fhir_upgrade('child'); --> ERROR 55000: …\"public.everyone\" HINT: End the inheritance…
             ALTER TABLE child.resource NO INHERIT everyone;
             SELECT count(*) FROM fhir_upgrade(); --> 2
             SELECT fhir_count('Patient'); --> ERROR 55000: …written past its triggers
             SELECT FROM fhir_repair();
             SELECT fhir_count('Patient'); --> 0",
        );
        shell.check_sql(
            r#"ALTER EXTENSION fhir_ext UPDATE;
            SELECT fhir_create_store();
            SELECT fhir_put('{"resourceType":"Patient","id":"a"}');
            SELECT fhir_count('Patient'); --> 1"#,
        );
    }
}
