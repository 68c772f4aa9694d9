//! Finds the subscriptions that have work. `NOTIFY` reports new events at once. A periodic scan finds the rest,
//! such as a retry that another shim left behind.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use fhir_core::resource::is_id;
use serde_json::Value;
use tokio::sync::{Notify, mpsc};
use tokio::time::{sleep, timeout};
use tokio_postgres::AsyncMessage;

use super::{Dispatcher, HookId};
use crate::connection::Session;

pub const SCAN_INTERVAL: Duration = Duration::from_secs(5);
const RECONNECT_DELAY: Duration = Duration::from_secs(1);

pub async fn watch(dispatcher: Arc<Dispatcher>, found: mpsc::Sender<HookId>) {
    let listening = Notify::new();
    let listens = async {
        loop {
            // The error is not logged here, since the scan logs why the database cannot be reached.
            let _ = listen(&dispatcher, &found, &listening).await;
            sleep(RECONNECT_DELAY).await;
        }
    };
    let scans = async {
        loop {
            let _ = timeout(SCAN_INTERVAL, listening.notified()).await;
            for store in dispatcher.shim.routes.stores() {
                scan(&dispatcher, store, &found).await;
            }
        }
    };
    tokio::join!(listens, scans);
}

async fn scan(dispatcher: &Dispatcher, store: &str, found: &mpsc::Sender<HookId>) {
    match dispatcher.pending(store, None).await {
        Ok(hooks) => {
            for hook in hooks.into_iter().filter(|hook| hook.wait <= 2 * SCAN_INTERVAL) {
                let _ = found.send(HookId { store: store.to_owned(), id: hook.id }).await;
            }
        }
        Err(error) => dispatcher.shim.log.note(&format!("the rest-hooks of {store} cannot be read: {error}")),
    }
}

/// Returns when the connection ends.
async fn listen(
    dispatcher: &Dispatcher,
    found: &mpsc::Sender<HookId>,
    listening: &Notify,
) -> anyhow::Result<()> {
    let Session { client, mut connection, .. } = dispatcher.database.server.open().await?;
    let starts = async {
        client.batch_execute("LISTEN fhir_rest_hook").await?;
        listening.notify_one();
        std::future::pending().await
    };
    let reads = async {
        while let Some(message) = poll_fn(|context| connection.poll_message(context)).await {
            let AsyncMessage::Notification(notification) = message? else { continue };
            // Any role can send a NOTIFY, and the payload names no store. So it only prompts a look at each store.
            let payload: Value = serde_json::from_str(notification.payload()).unwrap_or_default();
            let Some(id) = payload["subscription"].as_str().filter(|id| is_id(id)) else { continue };
            for store in dispatcher.shim.routes.stores() {
                let _ = found.send(HookId { store: store.to_owned(), id: id.to_owned() }).await;
            }
        }
        Ok(())
    };
    tokio::select! {
        outcome = starts => outcome,
        outcome = reads => outcome,
    }
}
