//! Import speed, the importing backend's memory, and the store's size.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use fhir_tests::{Cluster, Database};
use postgres::{Config, NoTls};

use crate::additions;
use crate::data::{self, Data};
use crate::floor::{self, Floor, UNSTAMPED};
use crate::memory::{BULK_LIMIT, with_peak};
use crate::report::Report;
use crate::search::backend;
use crate::timing::{Comparison, timed};

const IMPORT_TARGET: f64 = 2.5;
const TWO_JOBS_TARGET: f64 = 1.6;
const DISK_TARGET: f64 = 1.7;

/// A database with the input in its store and its bare table, and what that took. The store is as the import
/// left it: neither vacuumed nor analyzed.
pub struct Loaded {
    pub db: Database,
    pub floor: Floor,
    import: f64,
    copy: f64,
    peak: f64,
    /// Of the store, and of the bare table.
    bytes: [f64; 2],
}

impl Loaded {
    /// Without a floor, the store's own resources become it.
    pub fn new(cluster: &Cluster, input: &Path, floor: Option<Floor>) -> Result<Loaded> {
        let db = cluster.database();
        let (import, peak) = import_file(&db, input)?;
        let floor = match floor {
            Some(floor) => check_count(&db, &floor).map(|()| floor)?,
            None => Floor::export(&mut db.connect(), db.scratch().join("bare.copy"))?,
        };
        let copy = copy_into_bare_table(&db, &floor)?;
        let bytes = ["schemaname = 'fhir'", "relname = 'bare'"].map(|tables| {
            db.value(&format!(
                "SELECT sum(pg_total_relation_size(relid))::float8 FROM pg_stat_user_tables WHERE {tables}"
            ))
        });
        db.execute("VACUUM ANALYZE bare");
        additions::add_other_types(&mut db.connect())?;
        settle(&db);
        Ok(Loaded { db, floor, import, copy, peak, bytes })
    }

    /// The load that has been done is the first round. `is_large` saves the time of the command line's one job.
    pub fn compare(&self, input: &Path, rounds: usize, is_large: bool, report: &mut Report) -> Result<()> {
        let (cluster, floor) = (self.db.cluster(), &self.floor);
        report.sizes("Disk, with every index and log", self.bytes[0], self.bytes[1], DISK_TARGET);
        let [mut in_server, mut one_job, mut two_jobs, mut scaling] = <[Comparison; 4]>::default();
        let mut peaks = Vec::new();
        for round in 0..rounds {
            let (copy, (file, peak)) = if round == 0 {
                (self.copy, (self.import, self.peak))
            } else {
                let copy = copy_into_bare_table(&cluster.empty_database(), floor)?;
                (copy, into_new_store(cluster, floor, |db| import_file(db, input))?)
            };
            eprintln!("  round {}: import {file:.1} s, COPY {copy:.1} s, {:.0} MB", round + 1, peak / 1e6);
            let with_jobs = |jobs| {
                into_new_store(cluster, floor, |db| {
                    settle(db);
                    import_from_client(db.cli().args(["import", "--jobs", jobs]).arg(input))
                })
            };
            let one = if is_large { file } else { with_jobs("1")? };
            let two = with_jobs("2")?;
            in_server.add_round(&[file], &[copy]);
            one_job.add_round(&[one], &[copy]);
            two_jobs.add_round(&[two], &[copy]);
            scaling.add_round(&[two], &[one]);
            peaks.push(peak);
        }
        report.times("Import with `fhir_import_file`", &in_server, Some(IMPORT_TARGET));
        if !is_large {
            report.times("Import with `fhir-ext`, 1 job", &one_job, Some(IMPORT_TARGET));
        }
        report.times("Import with `fhir-ext`, 2 jobs", &two_jobs, None);
        let single = if is_large { "`fhir_import_file`" } else { "1 job" };
        report.speedup(&format!("Speed of 2 jobs, against {single}"), &scaling, TWO_JOBS_TARGET);
        report.memory("Private memory while importing", &peaks, BULK_LIMIT);
        Ok(())
    }
}

/// So that the next timing does not share the disk with the writing of earlier steps.
pub fn settle(db: &Database) {
    db.execute("CHECKPOINT");
    fhir_tests::run(Command::new("sync").arg("--file-system").arg(db.cluster().folder()));
}

fn copy_into_bare_table(db: &Database, floor: &Floor) -> Result<f64> {
    db.execute(&floor.create_table);
    settle(db);
    db.with_session(|client| timed(|| client.batch_execute(&floor.copy())))
}

fn into_new_store<T>(cluster: &Cluster, floor: &Floor, load: impl Fn(&Database) -> Result<T>) -> Result<T> {
    let db = cluster.database();
    let measured = load(&db)?;
    check_count(&db, floor).map(|()| measured)
}

pub fn check_count(db: &Database, floor: &Floor) -> Result<()> {
    let stored: i64 = db.value("SELECT count(*) FROM fhir.resource");
    ensure!(stored as u64 == floor.resources, "stored {stored} resources, not {}", floor.resources);
    Ok(())
}

/// Returns the seconds taken, and the most private memory that the backend was seen to hold.
fn import_file(db: &Database, input: &Path) -> Result<(f64, f64)> {
    settle(db);
    let mut client = db.connect();
    let process = backend(&mut client)?;
    with_peak(process, || timed(|| client.execute("SELECT fhir_import_file($1)", &[&input.to_str()])))
}

fn import_from_client(command: &mut Command) -> Result<f64> {
    timed(|| {
        let output = command.output()?;
        ensure!(output.status.success(), "fhir-ext failed: {}", String::from_utf8_lossy(&output.stderr));
        Ok(())
    })
}

/// Prepares a database of the caller's for `search`, and times nothing. It refuses one that has a store.
pub fn into_database(dsn: &str, data: &Data, big_patient: usize) -> Result<()> {
    let mut client = dsn.parse::<Config>()?.connect(NoTls)?;
    let folder = tempfile::tempdir()?;
    let mut input = folder.path().join("input");
    data.write(&input)?;
    client.batch_execute("CREATE EXTENSION IF NOT EXISTS fhir_ext; SELECT fhir_create_store()")?;
    if data.times.get() > 1 {
        let copies = folder.path().join("copies");
        data::multiply(&input, &copies, data.times.get())?;
        input = copies;
    }
    import_from_client(Command::new(fhir_tests::cli_path()).args(["import", "--dsn", dsn]).arg(input))?;
    let create_table = floor::table_like_store(&mut client)?;
    client.batch_execute(&format!("{create_table}; INSERT INTO bare {UNSTAMPED}"))?;
    additions::add_other_types(&mut client)?;
    if big_patient > 0 {
        additions::add_big_patient(&mut client, big_patient)?;
    }
    client.batch_execute("VACUUM ANALYZE")?;
    println!("Loaded {} resources", client.query_one("SELECT count(*) FROM bare", &[])?.get::<_, i64>(0));
    Ok(())
}
