//! One notification: claim it as its subscriber, call the endpoint, and report.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_postgres::Row;

use super::endpoints::Call;
use super::{Courier, Key, STATEMENT_TIME};
use crate::serve::database::{Actor, Argument, Fault, Function, Scope, argument};

/// After a claim that found nothing, since another shim or a lock was in the way.
const PAUSE: Duration = Duration::from_millis(250);
const REPORT_PAUSE: Duration = Duration::from_secs(1);

pub struct Due {
    pub id: String,
    subscriber: String,
    endpoint: String,
    pub wait: Duration,
}

impl Courier {
    /// The rest-hooks of a store that have something to send, now or later.
    pub(super) async fn due(&self, store: &str, id: Option<&str>) -> Result<Vec<Due>, Fault> {
        let rows = self
            .call(&self.list, store, Actor::Shim, vec![id.and_then(|id| argument(id.to_owned()))])
            .await?;
        let read = |row: &Row| {
            let wait = Duration::from_secs_f64(row.get::<_, Option<f64>>(4)?.max(0.0));
            Some(Due { id: row.get(1), subscriber: row.get(2), endpoint: row.get(3), wait })
        };
        Ok(rows.iter().filter_map(read).collect())
    }

    /// Returns how long to rest before the next, if there is one.
    pub(super) async fn round(
        &self,
        key: &Key,
        wake: &watch::Receiver<()>,
    ) -> Result<Option<Duration>, Fault> {
        let Some(due) = self.due(&key.store, Some(&key.id)).await?.pop() else { return Ok(None) };
        if !due.wait.is_zero() {
            return Ok(Some(due.wait));
        }
        let _turn = self.endpoints.turn(&due.endpoint).await;
        if wake.has_changed().is_err() {
            return Ok(None);
        }
        let as_subscriber = async |function, rest: &[Option<String>]| {
            let rest = rest.iter().map(|text| text.clone().and_then(argument));
            let arguments = [argument(key.id.clone())].into_iter().chain(rest).collect();
            self.call(function, &key.store, Actor::Subscriber(&due.subscriber), arguments).await
        };
        let asked_at = Instant::now();
        let Some(row) = as_subscriber(&self.claim, &[]).await?.pop() else { return Ok(Some(PAUSE)) };
        let seconds = |column| Duration::from_secs(row.get::<_, i32>(column) as u64);
        let (claim, expiry) = (row.get::<_, i64>(1), asked_at + seconds(2));
        // The call must be over before the claim is, or another shim could send the same.
        let time = seconds(5).min(expiry.saturating_duration_since(Instant::now() + REPORT_PAUSE));
        let (failure, error_after) = match self.endpoints.allowed(row.get(3)) {
            Some(url) => {
                let call = Call { url, headers: row.get(4), bundle: row.get(6), time };
                drop(row);
                (self.endpoints.post(call).await.err(), self.options.hook_error_after)
            }
            None => (Some("the endpoint is not on the allow-list".to_owned()), 0),
        };
        self.shim.metrics.count_delivery(failure.is_none());
        failure.iter().for_each(|failure| self.note(key, failure));
        let [max_delay, error_after] =
            [self.options.hook_max_delay, error_after].map(|n| Some(n.to_string()));
        let report = [Some(claim.to_string()), failure, max_delay, error_after];
        // A report counts once however often it is made, and without it the batch would be sent again.
        loop {
            match as_subscriber(&self.report, &report).await {
                Err(Fault::Lost | Fault::Unreachable(_)) if Instant::now() < expiry => {
                    sleep(REPORT_PAUSE).await
                }
                outcome => return outcome.map(|_| Some(Duration::ZERO)),
            }
        }
    }

    async fn call(
        &self,
        function: &Function,
        store: &str,
        actor: Actor<'_>,
        arguments: Vec<Argument>,
    ) -> Result<Vec<Row>, Fault> {
        let scope = Scope { store, base_url: &self.shim.routes.base_url(store, ""), actor };
        self.database.call(function, &scope, arguments, Instant::now() + STATEMENT_TIME).await
    }
}
