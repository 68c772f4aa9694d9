//! Import speed, the importing backend's memory, and the store's size.

use std::path::Path;
use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use fhir_tests::{Cluster, Database};

use crate::floor::Floor;
use crate::report::Report;
use crate::timing::{Comparison, timed};

const IMPORT_TARGET: f64 = 2.5;
/// Two connections should import at least 1.6 times as fast as one.
const TWO_JOBS_TARGET: f64 = 1.0 / 1.6;
const DISK_TARGET: f64 = 1.7;
const MEMORY_LIMIT: f64 = 300e6;

/// Returns a database with the input in both its store and its bare table, vacuumed and analyzed.
pub fn measure(
    cluster: &Cluster,
    input: &Path,
    scratch: &Path,
    rounds: usize,
    report: &mut Report,
) -> Result<Database> {
    eprintln!("Loading the data to search");
    let db = cluster.database();
    import_file(&db, input)?;
    let floor = Floor::export(&db, &scratch.join("bare.copy"))?;
    ensure!(floor.resources > 0, "the data holds no resources");
    db.execute(&floor.create_table());
    db.execute(&floor.copy());
    db.execute("VACUUM ANALYZE");
    // Or the first timing would share the disk with the writing of the input files.
    fhir_tests::run(Command::new("sync").arg("--file-system").arg(scratch));

    report.attempt("Import", |report| compare_loads(cluster, input, &floor, rounds, report));
    let bare: i64 = db.value("SELECT pg_total_relation_size('bare')");
    let all: i64 = db.value("SELECT sum(pg_total_relation_size(relid))::int8 FROM pg_stat_user_tables");
    report.sizes("Disk, with every index and log", (all - bare) as f64, bare as f64, DISK_TARGET);
    db.execute("CHECKPOINT");
    Ok(db)
}

fn compare_loads(
    cluster: &Cluster,
    input: &Path,
    floor: &Floor,
    rounds: usize,
    report: &mut Report,
) -> Result<()> {
    let [mut in_server, mut one_job, mut two_jobs, mut scaling] = <[Comparison; 4]>::default();
    let mut peaks = Vec::new();
    for round in 1..=rounds {
        eprintln!("  round {round} of {rounds}");
        let copy = copy_into_bare_table(cluster, floor)?;
        let (file, peak) = into_new_store(cluster, floor, |db| import_file(db, input))?;
        let one = into_new_store(cluster, floor, |db| import_from_client(db, input, 1))?;
        let two = into_new_store(cluster, floor, |db| import_from_client(db, input, 2))?;
        in_server.add_round(&[file], &[copy]);
        one_job.add_round(&[one], &[copy]);
        two_jobs.add_round(&[two], &[copy]);
        scaling.add_round(&[two], &[one]);
        peaks.push(peak);
    }
    report.times("Import with fhir_import_file", &in_server, Some(IMPORT_TARGET));
    report.times("Import with fhir-ext, 1 job", &one_job, Some(IMPORT_TARGET));
    report.times("Import with fhir-ext, 2 jobs", &two_jobs, None);
    report.times("2 jobs against 1 job", &scaling, Some(TWO_JOBS_TARGET));
    report.memory("Private memory of the importing backend", &peaks, MEMORY_LIMIT);
    Ok(())
}

fn copy_into_bare_table(cluster: &Cluster, floor: &Floor) -> Result<f64> {
    let db = cluster.empty_database();
    db.execute(&floor.create_table());
    db.execute("CHECKPOINT");
    db.with_session(|client| timed(|| client.batch_execute(&floor.copy())))
}

fn into_new_store<T>(cluster: &Cluster, floor: &Floor, load: impl Fn(&Database) -> Result<T>) -> Result<T> {
    let db = cluster.database();
    db.execute("CHECKPOINT");
    let measured = load(&db)?;
    let stored: i64 = db.value("SELECT count(*) FROM fhir.resource");
    ensure!(stored as u64 == floor.resources, "stored {stored} resources, not {}", floor.resources);
    Ok(measured)
}

/// Returns the seconds taken, and the most private memory that the backend was seen to hold.
fn import_file(db: &Database, input: &Path) -> Result<(f64, f64)> {
    let mut client = db.connect();
    let backend: i32 = client.query_one("SELECT pg_backend_pid()", &[])?.get(0);
    thread::scope(|scope| {
        let import =
            scope.spawn(|| timed(|| client.execute("SELECT fhir_import_file($1)", &[&input.to_str()])));
        let mut peak = private_bytes(backend)?;
        while !import.is_finished() {
            thread::sleep(Duration::from_millis(10));
            peak = peak.max(private_bytes(backend)?);
        }
        Ok((import.join().expect("the import thread does not panic")?, peak))
    })
}

fn private_bytes(process: i32) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).context("the backend ended")?;
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).context("no RssAnon")?;
    Ok(line.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0)
}

fn import_from_client(db: &Database, input: &Path, jobs: u32) -> Result<f64> {
    let mut command = db.cli();
    command.args(["import", "--jobs", &jobs.to_string()]).arg(input);
    timed(|| {
        let output = command.output()?;
        ensure!(output.status.success(), "fhir-ext failed: {}", String::from_utf8_lossy(&output.stderr));
        Ok(())
    })
}
