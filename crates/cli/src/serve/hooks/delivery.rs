//! One notification: claim it as its subscriber, call the endpoint, and report.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_postgres::Row;

use super::endpoints::HookRequest;
use super::{Dispatcher, HookId, STATEMENT_TIMEOUT};
use crate::serve::database::{Actor, Argument, CallContext, CallError, Function, argument};

/// The wait after a claim that returned nothing, because another shim or a lock held the subscription.
const CLAIM_RETRY_DELAY: Duration = Duration::from_millis(250);
const REPORT_RETRY_DELAY: Duration = Duration::from_secs(1);

pub struct PendingHook {
    pub id: String,
    subscriber: String,
    endpoint: String,
    pub wait: Duration,
}

impl Dispatcher {
    /// The rest-hooks of a store that have something to send, now or later.
    pub(super) async fn pending(&self, store: &str, id: Option<&str>) -> Result<Vec<PendingHook>, CallError> {
        let rows = self
            .call(&self.list, store, Actor::Shim, vec![id.and_then(|id| argument(id.to_owned()))])
            .await?;
        let read = |row: &Row| {
            let wait = Duration::from_secs_f64(row.get::<_, Option<f64>>(4)?.max(0.0));
            Some(PendingHook { id: row.get(1), subscriber: row.get(2), endpoint: row.get(3), wait })
        };
        Ok(rows.iter().filter_map(read).collect())
    }

    /// Returns how long to wait before the next delivery, or `None` if nothing is pending.
    pub(super) async fn deliver_next(
        &self,
        hook: &HookId,
        wake: &watch::Receiver<()>,
    ) -> Result<Option<Duration>, CallError> {
        let Some(pending) = self.pending(&hook.store, Some(&hook.id)).await?.pop() else { return Ok(None) };
        if !pending.wait.is_zero() {
            return Ok(Some(pending.wait));
        }
        let _permits = self.endpoints.acquire_permits(&pending.endpoint).await;
        if wake.has_changed().is_err() {
            return Ok(None);
        }
        let as_subscriber = async |function, rest: &[Option<String>]| {
            let rest = rest.iter().map(|text| text.clone().and_then(argument));
            let arguments = [argument(hook.id.clone())].into_iter().chain(rest).collect();
            self.call(function, &hook.store, Actor::Subscriber(&pending.subscriber), arguments).await
        };
        let claimed_at = Instant::now();
        let Some(row) = as_subscriber(&self.claim, &[]).await?.pop() else {
            return Ok(Some(CLAIM_RETRY_DELAY));
        };
        let seconds = |column| Duration::from_secs(row.get::<_, i32>(column) as u64);
        let (claim, expiry) = (row.get::<_, i64>(1), claimed_at + seconds(2));
        // The call must end before the claim expires, or another shim could send the same notification.
        let time = seconds(5).min(expiry.saturating_duration_since(Instant::now() + REPORT_RETRY_DELAY));
        let (failure, error_after) = match self.endpoints.allowed(row.get(3)) {
            Some(url) => {
                let call = HookRequest { url, headers: row.get(4), bundle: row.get(6), time };
                drop(row);
                (self.endpoints.post(call).await.err(), self.options.hook_error_after)
            }
            None => (Some("the endpoint is not on the allow-list".to_owned()), 0),
        };
        self.shim.metrics.count_delivery(failure.is_none());
        failure.iter().for_each(|failure| self.note(hook, failure));
        let [max_delay, error_after] =
            [self.options.hook_max_delay, error_after].map(|n| Some(n.to_string()));
        let report = [Some(claim.to_string()), failure, max_delay, error_after];
        // Reporting is idempotent, so it is retried. Without a report the notification would be sent again.
        loop {
            match as_subscriber(&self.report, &report).await {
                Err(CallError::ConnectionLost | CallError::Unreachable(_)) if Instant::now() < expiry => {
                    sleep(REPORT_RETRY_DELAY).await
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
    ) -> Result<Vec<Row>, CallError> {
        let context = CallContext { store, base_url: &self.shim.routes.base_url(store, ""), actor };
        self.database.call(function, &context, arguments, Instant::now() + STATEMENT_TIMEOUT).await
    }
}
