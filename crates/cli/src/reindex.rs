//! `fhir-ext reindex`: starts a job or joins the open one, and follows it to its end.

use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use tokio_postgres::Row;
use tokio_postgres::types::{ToSql, Type};

use crate::connection::{self, Client, Server};

pub const EXAMPLES: &str = "Examples:
  fhir-ext reindex
  fhir-ext reindex --concurrency 0 --batch-size 2000
  fhir-ext reindex --scope 'Observation?date=ge2024'
  fhir-ext reindex --job 7";

const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// A job that stays queued for this long has no worker.
const WORKER_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Options {
    /// Follow this job, and start none
    #[arg(long, value_name = "ID", conflicts_with = "scope")]
    job: Option<i64>,

    /// Index only what this query matches
    #[arg(long, value_name = "QUERY")]
    scope: Option<String>,

    /// How many workers to use; 0 is all that are free
    #[arg(long)]
    concurrency: Option<i32>,

    /// How many versions each transaction indexes
    #[arg(long)]
    batch_size: Option<i32>,

    /// The pause after each batch
    #[arg(long)]
    delay_ms: Option<i32>,

    /// Run the job in a connection of this command, for a server that does not preload fhir_ext
    #[arg(long)]
    run: bool,

    /// Print the job's id and exit
    #[arg(long, conflicts_with = "run")]
    detach: bool,
}

struct Session<'a> {
    client: Client,
    store: Option<&'a str>,
    /// The extension's schema, quoted.
    schema: String,
}

impl Session<'_> {
    /// `@` stands for the schema. The store is set for one transaction, so this works through PgBouncer.
    fn query(&mut self, sql: &str, values: &[(&(dyn ToSql + Sync), Type)]) -> Result<Vec<Row>> {
        self.client.execute("BEGIN")?;
        if let Some(store) = self.store {
            self.client
                .query("SELECT pg_catalog.set_config('fhir.store', $1, true)", &[(&store, Type::TEXT)])?;
        }
        let rows = self.client.query(&sql.replace('@', &self.schema), values)?;
        self.client.execute("COMMIT")?;
        Ok(rows)
    }

    fn start_or_join(&mut self, options: &Options) -> Result<i64> {
        const OPEN: &str = "SELECT id FROM @.fhir_reindex_jobs() WHERE ended_at IS NULL";
        let given = [&options.concurrency, &options.batch_size, &options.delay_ms];
        let tuning = given.map(|value| (value as &(dyn ToSql + Sync), Type::INT4));
        let open =
            if options.scope.is_none() { self.query(OPEN, &[])?.first().map(|row| row.get(0)) } else { None };
        let Some(id) = options.job.or(open) else {
            let values = [&[(&options.scope as _, Type::TEXT)][..], &tuning].concat();
            return Ok(self.query("SELECT @.fhir_reindex($1, $2, $3, $4)", &values)?[0].get(0));
        };
        if given.iter().any(|value| value.is_some()) {
            self.query(
                "SELECT @.fhir_reindex_set($1, $2, $3, $4)",
                &[&[(&id as _, Type::INT8)][..], &tuning].concat(),
            )?;
        }
        Ok(id)
    }
}

pub fn run(connection: &connection::Options, options: &Options) -> Result<ExitCode> {
    const JOB: &str = "SELECT status, total, completed, errors FROM @.fhir_reindex_jobs() WHERE id = $1";
    let (server, mut client) = connection.connect()?;
    let schema = connection::extension_schema(&mut client)?;
    let mut session = Session { client, store: connection.store.as_deref(), schema };
    let id = session.start_or_join(options)?;
    if options.detach {
        println!("{id}");
        return Ok(ExitCode::SUCCESS);
    }
    let mut runner = options.run.then(|| run_jobs(&server, &session)).transpose()?;
    let style = ProgressStyle::with_template("{wide_bar} {human_pos} of {human_len}, {eta} left  {msg}")?;
    let (bar, started) = (ProgressBar::new(0).with_style(style), Instant::now());
    let mut has_warned = options.run;
    loop {
        let rows = session.query(JOB, &[(&id, Type::INT8)])?;
        let job = rows.first().with_context(|| format!("there is no reindex job {id}"))?;
        let (status, [total, completed]): (&str, _) =
            (job.get(0), [1, 2].map(|column| job.get::<_, i64>(column) as u64));
        bar.set_length(total);
        bar.set_position(completed);
        bar.set_message(format!("job {id} {status}"));
        if matches!(status, "completed" | "cancelled" | "failed") {
            bar.finish_and_clear();
            println!(
                "Reindex job {id} {status}: {} of {} versions",
                HumanCount(completed),
                HumanCount(total)
            );
            return match job.get::<_, Vec<&str>>(3).first() {
                Some(error) if status == "failed" => bail!("{error}"),
                _ => Ok(if status == "completed" { ExitCode::SUCCESS } else { ExitCode::FAILURE }),
            };
        }
        if let Some(ended) = runner.take_if(|runner| runner.is_finished()) {
            ended.join().expect("the runner does not panic")?;
            // The procedure returns when the job is paused. Call it again, in case the job is resumed.
            runner = Some(run_jobs(&server, &session)?);
        }
        if status == "queued"
            && started.elapsed() > WORKER_TIMEOUT
            && !std::mem::replace(&mut has_warned, true)
        {
            bar.suspend(|| {
                eprintln!(
                    "note: no worker has taken the job yet. Without shared_preload_libraries, add --run."
                )
            });
        }
        thread::sleep(POLL_INTERVAL);
    }
}

fn run_jobs(
    server: &Server,
    session: &Session,
) -> Result<thread::JoinHandle<Result<(), tokio_postgres::Error>>> {
    // The procedure commits, so it cannot run in a transaction block after `SET LOCAL`. A plain `SET` would
    // leak to other clients through PgBouncer. One `DO` block sets the store and calls the procedure.
    const BLOCK: &str = "SELECT pg_catalog.format('DO %L', pg_catalog.format(
        'BEGIN PERFORM pg_catalog.set_config(''fhir.store'', %L, true); %s; END', $1, $2))";
    let mut client = server.connect()?;
    let mut call = format!("CALL {}.fhir_run_jobs()", session.schema);
    if let Some(store) = session.store {
        call = client.query_one(BLOCK, &[(&store, Type::TEXT), (&call, Type::TEXT)])?.get(0);
    }
    Ok(thread::spawn(move || client.execute(&call)))
}
