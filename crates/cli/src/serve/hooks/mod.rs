//! Delivers rest-hooks. The store decides what is due and keeps every state that matters, so any number of
//! shims may run. Each subscription with work has a task of its own, which no other waits for.

mod announcements;
mod endpoints;
mod round;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use super::database::{Database, Function};
use super::options::HookOptions;
use super::{Closing, Shim};
use announcements::SCAN_TIME;
use endpoints::Endpoints;

const POOL_SIZE: u16 = 4;
const STATEMENT_TIME: Duration = Duration::from_secs(60);

pub struct Courier {
    shim: Arc<Shim>,
    options: HookOptions,
    endpoints: Endpoints,
    database: Database,
    list: Function,
    claim: Function,
    report: Function,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    store: String,
    id: String,
}

impl Courier {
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

    /// Returns once it is closing and the calls under way have been reported.
    pub async fn run(self, mut closing: Closing) {
        if self.options.allow_endpoint.is_empty() {
            return;
        }
        let courier = Arc::new(self);
        let (announcer, mut announced) = mpsc::channel(1024);
        let watcher = tokio::spawn(announcements::watch(courier.clone(), announcer));
        let mut running: HashMap<Key, watch::Sender<()>> = HashMap::new();
        let mut tasks = JoinSet::new();
        loop {
            let key = tokio::select! {
                _ = closing.changed() => break,
                Some(key) = announced.recv() => key,
                Some(Ok(ended)) = tasks.join_next() => {
                    let (key, wake): (Key, watch::Receiver<()>) = ended;
                    let was_woken = wake.has_changed().unwrap_or_default();
                    running.remove(&key);
                    if !was_woken {
                        continue;
                    }
                    key
                }
            };
            if running.get(&key).is_none_or(|waker| waker.send(()).is_err()) {
                let (waker, mut wake) = watch::channel(());
                running.insert(key.clone(), waker);
                let courier = courier.clone();
                tasks.spawn(async move {
                    courier.attend(&key, &mut wake).await;
                    (key, wake)
                });
            }
        }
        watcher.abort();
        // A task ends when its waker has gone.
        running.clear();
        while tasks.join_next().await.is_some() {}
    }

    /// Delivers until nothing is due before the next scan.
    async fn attend(&self, key: &Key, wake: &mut watch::Receiver<()>) {
        while wake.has_changed().is_ok() {
            wake.mark_unchanged();
            let rest = self.round(key, wake).await.unwrap_or_else(|fault| {
                self.note(key, &fault.to_string());
                None
            });
            match rest.filter(|rest| *rest <= 2 * SCAN_TIME) {
                Some(rest) if rest.is_zero() => {}
                Some(rest) => _ = tokio::time::timeout(rest, wake.changed()).await,
                None => return,
            }
        }
    }

    fn note(&self, key: &Key, text: &str) {
        self.shim.log.note(&format!("rest-hook {}/Subscription/{}: {text}", key.store, key.id));
    }
}
