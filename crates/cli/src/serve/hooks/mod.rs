//! Delivers rest-hooks. The store decides what is due and keeps every state that matters, so any number of
//! shims may run. Each subscription with work has a task of its own, so a slow endpoint delays no other.

mod delivery;
mod discovery;
mod endpoints;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use super::database::{Database, Function};
use super::options::HookOptions;
use super::{Shim, Shutdown};
use discovery::SCAN_INTERVAL;
use endpoints::Endpoints;

const POOL_SIZE: u16 = 4;
const STATEMENT_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Dispatcher {
    shim: Arc<Shim>,
    options: HookOptions,
    endpoints: Endpoints,
    database: Database,
    list: Function,
    claim: Function,
    report: Function,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct HookId {
    store: String,
    id: String,
}

impl Dispatcher {
    pub fn new(shim: Arc<Shim>, options: HookOptions) -> anyhow::Result<Self> {
        let database = shim.database.with_pool(POOL_SIZE, u16::MAX)?;
        Ok(Self {
            list: database.function(
                "r.id, r.subscriber, r.endpoint, extract(epoch FROM r.due_at - pg_catalog.clock_timestamp())::float8",
                "fhir_hooks($5)",
            ),
            claim: database.function(
                "r.claim, r.claim_seconds, r.endpoint, r.headers, r.timeout_seconds, r.bundle::text",
                "fhir_hook_claim($5)",
            ),
            report: database.function("r", "fhir_hook_report($5, $6::bigint, $7, $8::integer, $9::integer)"),
            endpoints: Endpoints::new(options.allow_endpoint.clone()),
            shim,
            options,
            database,
        })
    }

    /// Returns once shutdown has begun and the calls under way have been reported.
    pub async fn run(self, mut shutdown: Shutdown) {
        if self.options.allow_endpoint.is_empty() {
            return;
        }
        let dispatcher = Arc::new(self);
        let (found, mut found_hooks) = mpsc::channel(1024);
        let watcher = tokio::spawn(discovery::watch(dispatcher.clone(), found));
        let mut running: HashMap<HookId, watch::Sender<()>> = HashMap::new();
        let mut tasks = JoinSet::new();
        loop {
            let hook = tokio::select! {
                _ = shutdown.changed() => break,
                Some(hook) = found_hooks.recv() => hook,
                Some(Ok(ended)) = tasks.join_next() => {
                    let (hook, wake): (HookId, watch::Receiver<()>) = ended;
                    let was_woken = wake.has_changed().unwrap_or_default();
                    running.remove(&hook);
                    if !was_woken {
                        continue;
                    }
                    hook
                }
            };
            if running.get(&hook).is_none_or(|waker| waker.send(()).is_err()) {
                let (waker, mut wake) = watch::channel(());
                running.insert(hook.clone(), waker);
                let dispatcher = dispatcher.clone();
                tasks.spawn(async move {
                    dispatcher.deliver_due(&hook, &mut wake).await;
                    (hook, wake)
                });
            }
        }
        watcher.abort();
        // Dropping a task's waker tells the task to end.
        running.clear();
        while tasks.join_next().await.is_some() {}
    }

    /// Delivers until nothing is due before the next scan.
    async fn deliver_due(&self, hook: &HookId, wake: &mut watch::Receiver<()>) {
        while wake.has_changed().is_ok() {
            wake.mark_unchanged();
            let delay = self.deliver_next(hook, wake).await.unwrap_or_else(|error| {
                self.note(hook, &error.to_string());
                None
            });
            match delay.filter(|delay| *delay <= 2 * SCAN_INTERVAL) {
                Some(delay) if delay.is_zero() => {}
                Some(delay) => _ = tokio::time::timeout(delay, wake.changed()).await,
                None => return,
            }
        }
    }

    fn note(&self, hook: &HookId, text: &str) {
        self.shim.log.note(&format!("rest-hook {}/Subscription/{}: {text}", hook.store, hook.id));
    }
}
