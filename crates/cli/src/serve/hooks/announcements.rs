//! Learns which subscriptions have work: at once from `NOTIFY`, and from a scan for what that cannot tell,
//! such as a retry that another shim left behind.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use fhir_core::resource::is_id;
use serde_json::Value;
use tokio::sync::{Notify, mpsc};
use tokio::time::{sleep, timeout};
use tokio_postgres::AsyncMessage;

use super::{Courier, Key};
use crate::connection::Session;

pub const SCAN_TIME: Duration = Duration::from_secs(5);
const RECONNECT_TIME: Duration = Duration::from_secs(1);

pub async fn watch(courier: Arc<Courier>, announcer: mpsc::Sender<Key>) {
    let listening = Notify::new();
    let listens = async {
        loop {
            // The scan says why the database cannot be reached.
            let _ = listen(&courier, &announcer, &listening).await;
            sleep(RECONNECT_TIME).await;
        }
    };
    let scans = async {
        loop {
            let _ = timeout(SCAN_TIME, listening.notified()).await;
            for store in courier.shim.routes.stores() {
                scan(&courier, store, &announcer).await;
            }
        }
    };
    tokio::join!(listens, scans);
}

async fn scan(courier: &Courier, store: &str, announcer: &mpsc::Sender<Key>) {
    match courier.due(store, None).await {
        Ok(hooks) => {
            for hook in hooks.into_iter().filter(|hook| hook.wait <= 2 * SCAN_TIME) {
                let _ = announcer.send(Key { store: store.to_owned(), id: hook.id }).await;
            }
        }
        Err(fault) => courier.shim.log.note(&format!("the rest-hooks of {store} cannot be read: {fault}")),
    }
}

/// Until the connection ends.
async fn listen(courier: &Courier, announcer: &mpsc::Sender<Key>, listening: &Notify) -> anyhow::Result<()> {
    let Session { client, mut connection, .. } = courier.database.server.open().await?;
    let starts = async {
        client.batch_execute("LISTEN fhir_rest_hook").await?;
        listening.notify_one();
        std::future::pending().await
    };
    let reads = async {
        while let Some(message) = poll_fn(|context| connection.poll_message(context)).await {
            let AsyncMessage::Notification(notification) = message? else { continue };
            // Any role can send one, and it names no store. It only makes us ask.
            let payload: Value = serde_json::from_str(notification.payload()).unwrap_or_default();
            let Some(id) = payload["subscription"].as_str().filter(|id| is_id(id)) else { continue };
            for store in courier.shim.routes.stores() {
                let _ = announcer.send(Key { store: store.to_owned(), id: id.to_owned() }).await;
            }
        }
        Ok(())
    };
    tokio::select! {
        outcome = starts => outcome,
        outcome = reads => outcome,
    }
}
