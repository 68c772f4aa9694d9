//! `fhir-ext serve`: carries HTTP to `fhir_request`, which holds all the REST logic, and delivers rest-hooks.

mod body;
mod database;
mod error;
mod exchange;
mod hooks;
mod listener;
mod log;
mod metrics;
mod options;
mod origins;
mod paging;
mod pool;
mod responses;
mod routes;
mod tokens;

use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use crate::connection;
use body::BodyReader;
use database::Database;
use listener::Listener;
use log::Log;
use metrics::Metrics;
pub use options::{EXAMPLES, Options};
use origins::OriginPolicy;
use responses::ResponseBudget;
use routes::Routes;
use tokens::Verifier;

struct Shim {
    database: Database,
    functions: exchange::Functions,
    routes: Routes,
    origin_policy: OriginPolicy,
    verifier: Option<Verifier>,
    body_reader: BodyReader,
    response_budget: ResponseBudget,
    timeout: Duration,
    metrics: Metrics,
    log: Log,
}

/// Changes once, on SIGTERM or Ctrl-C. Work under way is finished, and none is begun.
type Shutdown = watch::Receiver<()>;

pub fn run(connection: &connection::Options, options: &Options) -> Result<ExitCode> {
    let verifier = Verifier::new(&options.tokens)?;
    ensure!(
        options.listen.ip().to_canonical().is_loopback() || verifier.is_some() || options.no_auth,
        "{} is not a loopback address, and whoever reached it would act as the database role.\n\
         hint: Require tokens with --jwt-key, or add --no-auth if something else keeps strangers out.",
        options.listen.ip()
    );
    let (server, mut client) = connection.connect()?;
    let schema = connection::extension_schema(&mut client)?;
    let routes = Routes::new(options, connection.store.as_deref(), &mut client, &schema)?;
    drop(client);
    let database = Database::new(server, &schema, options.pool_size, options.queue)?;
    let max_body = options.max_body as usize * 1024 * 1024;
    let shim = Arc::new(Shim {
        functions: exchange::Functions::new(&database),
        database,
        origin_policy: OriginPolicy::new(options, routes.public_url()),
        routes,
        verifier,
        body_reader: BodyReader::new(max_body),
        response_budget: ResponseBudget::new(2 * max_body, options.pool_size.into()),
        timeout: Duration::from_secs(options.timeout.into()),
        metrics: Metrics::default(),
        log: Log::new(options.quiet),
    });
    // One thread for every four cores: the database does nearly all the work, and handing a request from one
    // thread to another adds latency.
    let threads = std::thread::available_parallelism().map_or(1, usize::from).div_ceil(4);
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()?;
    let outcome = runtime.block_on(serve(&shim, options));
    runtime.shutdown_background();
    shim.log.flush();
    outcome
}

async fn serve(shim: &Arc<Shim>, options: &Options) -> Result<ExitCode> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let mut signalled = async || {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    };
    let listener = Listener::bind(options).await?;
    let _ = writeln!(std::io::stdout(), "Listening on {}", listener.url()?);
    let (start_shutdown, shutdown) = watch::channel(());
    let requests = tokio::spawn(listener.run(shim.clone(), shutdown.clone()));
    let deliveries = tokio::spawn(hooks::Dispatcher::new(shim.clone(), options.hooks.clone())?.run(shutdown));

    signalled().await;
    shim.log.note("stopping once the work under way is done");
    start_shutdown.send_replace(());
    let finished = async {
        let both = async { tokio::join!(requests, deliveries) };
        let _ = tokio::time::timeout(shim.timeout + database::CANCEL_TIMEOUT, both).await;
        shim.database.wait_until_idle().await;
    };
    tokio::select! {
        () = finished => Ok(ExitCode::SUCCESS),
        () = signalled() => Ok(ExitCode::FAILURE),
    }
}

fn read_file(path: &std::path::Path) -> Result<Vec<u8>> {
    std::fs::read(path).with_context(|| format!("could not read {}", path.display()))
}
