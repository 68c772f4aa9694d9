//! `fhir-ext serve`: carries HTTP to `fhir_request`, which holds all the REST logic, and delivers rest-hooks.

mod body;
mod browser;
mod database;
mod exchange;
mod hooks;
mod listener;
mod log;
mod metrics;
mod options;
mod paging;
mod pool;
mod refusal;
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
use body::Bodies;
use browser::Browsers;
use database::Database;
use listener::Listener;
use log::Log;
use metrics::Metrics;
pub use options::{EXAMPLES, Options};
use responses::Responses;
use routes::Routes;
use tokens::Verifier;

struct Shim {
    database: Database,
    functions: exchange::Functions,
    routes: Routes,
    browsers: Browsers,
    verifier: Option<Verifier>,
    bodies: Bodies,
    responses: Responses,
    timeout: Duration,
    metrics: Metrics,
    log: Log,
}

/// Changes once, when the shim is to finish what it has begun.
type Closing = watch::Receiver<()>;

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
        browsers: Browsers::new(options, routes.public_url()),
        routes,
        verifier,
        bodies: Bodies::new(max_body),
        responses: Responses::new(2 * max_body, options.pool_size.into()),
        timeout: Duration::from_secs(options.timeout.into()),
        metrics: Metrics::default(),
        log: Log::new(options.quiet),
    });
    // Nearly all the work is the database's, and a request that stays on one thread is answered soonest.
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
    let (close, closing) = watch::channel(());
    let requests = tokio::spawn(listener.run(shim.clone(), closing.clone()));
    let deliveries = tokio::spawn(hooks::Courier::new(shim.clone(), options.hooks.clone())?.run(closing));

    signalled().await;
    shim.log.note("stopping once the work under way is done");
    close.send_replace(());
    let finished = async {
        let both = async { tokio::join!(requests, deliveries) };
        let _ = tokio::time::timeout(shim.timeout + database::CANCEL_TIME, both).await;
        shim.database.settle().await;
    };
    tokio::select! {
        () = finished => Ok(ExitCode::SUCCESS),
        () = signalled() => Ok(ExitCode::FAILURE),
    }
}

fn read_file(path: &std::path::Path) -> Result<Vec<u8>> {
    std::fs::read(path).with_context(|| format!("could not read {}", path.display()))
}
