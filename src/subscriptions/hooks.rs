//! The database's side of rest-hook delivery. The rules are in `fhir_core::subscriptions::hook`.
//!
//! A deliverer claims a rest-hook that is due, commits, calls the endpoint and reports the outcome. So no transaction
//! is open during the call. The claim is a lease, which keeps other deliverers away until the report or until it
//! expires.

use fhir_core::jsonb::Jsonb;
use fhir_core::resource::instant_of;
use fhir_core::subscriptions::hook::{DeliveryState, FAILURE_PREFIX, Hook, RetryPolicy};
use fhir_core::subscriptions::notification::Purpose;
use fhir_core::subscriptions::subscription::{Channel, Status, error_of, with_status};
use fhir_core::{Error, Result, SqlState};

use super::engine::Engine;
use super::state::{self, State};
use super::{events, housekeeping, jwt_claims, notification, register, text};
use crate::pg::datum::{Instant, Value};
use crate::pg::error::warn;
use crate::pg::{self, catalog, scope, transaction};
use crate::store::Store;

/// A claim outlasts the endpoint's timeout by this much.
const MARGIN_SECONDS: u32 = 5;
/// The retry policy when the Bundle cannot be built. Such an error lasts until someone fixes its cause.
const STUCK: RetryPolicy = RetryPolicy { max_delay: 60, error_after: 0 };

pub struct Delivery {
    pub state: State,
    pub hook: Hook,
    pub progress: DeliveryState,
}

pub struct Claim {
    pub delivery: Delivery,
    pub seconds: u32,
    pub bundle: Jsonb,
}

impl Delivery {
    /// Loads the delivery state as stored, even if the endpoint has changed since, because a report is about the
    /// endpoint that was claimed.
    fn load(store: &Store, state: State) -> Result<Self> {
        const SELECT: &str = "
            SELECT target, requested, reached_at, failures, failing_since, retry_at, failure, is_error,
                claimed_until, claimed_event
            FROM @store@.subscription WHERE number = $1";
        let mut found = store.collect(SELECT, &[Value::Int8(state.number)], |row| {
            let instant =
                |column| Ok::<_, Error>(row.get::<Option<Instant>>(column)?.map(|instant| instant.0));
            Ok(DeliveryState {
                target: row.get(0)?,
                requested: row.get(1)?,
                reached_at: instant(2)?,
                failures: row.get(3)?,
                failing_since: instant(4)?,
                retry_at: instant(5)?,
                failure: text(row, 6)?,
                is_error: row.get(7)?,
                claimed_until: instant(8)?,
                claimed_event: row.get(9)?,
            })
        })?;
        Ok(Self {
            hook: Hook::parse(state.definition.root())?,
            progress: found.pop().unwrap_or_default(),
            state,
        })
    }

    /// Locks and loads a rest-hook. `None` if the Subscription is not a rest-hook, or if it is locked and `waits` is
    /// false.
    fn locked(store: &Store, id: &str, waits: bool) -> Result<Option<Self>> {
        let skip = if waits { "" } else { "SKIP LOCKED" };
        let lock = format!("SELECT FROM @store@.subscription WHERE number = $1 FOR NO KEY UPDATE {skip}");
        let number = scope::with_new_snapshot(|| state::of(store, id))?.number;
        if store.modify(&lock, &[Value::Int8(number)])? == 0 {
            return Ok(None);
        }
        scope::with_new_snapshot(|| {
            Some(state::of(store, id)?).filter(is_hook).map(|state| Self::load(store, state)).transpose()
        })
    }

    fn renewed(self) -> Self {
        let version =
            self.state.definition.root().get("meta").and_then(|meta| meta.text("versionId")?.parse().ok());
        let progress =
            self.progress.renewed(&self.state.subscription, &self.hook, version.unwrap_or_default());
        Self { progress, ..self }
    }

    fn save(&self, store: &Store) -> Result<()> {
        const UPDATE: &str = "
            UPDATE @store@.subscription SET target = $2, requested = $3, reached_at = $4, failures = $5,
                failing_since = $6, retry_at = $7, failure = $8, is_error = $9, claimed_until = $10, claimed_event = $11
            WHERE number = $1";
        let progress = &self.progress;
        let instant = |instant: Option<i64>| instant.map_or(Value::NO_INSTANT, Value::Instant);
        let row = [
            Value::Int8(self.state.number),
            progress.target.map_or(Value::NO_INT8, Value::Int8),
            progress.requested.map_or(Value::NO_INT4, Value::Int4),
            instant(progress.reached_at),
            Value::Int4(progress.failures),
            instant(progress.failing_since),
            instant(progress.retry_at),
            Value::text_or_null(progress.failure.as_deref()),
            Value::Bool(progress.is_error),
            instant(progress.claimed_until),
            progress.claimed_event.map_or(Value::NO_INT8, Value::Int8),
        ];
        store.modify(UPDATE, &row).map(drop)
    }

    /// The next notification to send, and when it is due. A Subscription that has passed its `end` still gets its last
    /// events, unless it was turned off before that.
    fn next(&self) -> Option<(Purpose, i64)> {
        let State { subscription, definition, acknowledged, last_event, .. } = &self.state;
        let is_stopped =
            |end| definition.root().text("status") == Some("off") && instant_of(definition.root()) < end;
        let has_ended = subscription.has_ended(pg::now()) && !subscription.end.is_some_and(is_stopped);
        let is_open = subscription.status != Status::Off || has_ended;
        self.progress.next(subscription, is_open && acknowledged < last_event)
    }

    /// The earliest time at which [`claim`] will have something to do.
    pub fn due_at(&self) -> Option<i64> {
        let for_status = self.progress.new_status(&self.state.subscription).map(|_| 0);
        for_status.or(self.next().map(|(_, due)| due)).map(|due| due.max(pg::now()))
    }

    /// Writes a new delivery status into the Subscription. If that resource is locked or has just changed, the next
    /// claim tries again.
    fn show_status(&self, store: &Store) -> Result<()> {
        let Some((status, error)) = self.progress.new_status(&self.state.subscription) else { return Ok(()) };
        let changed =
            with_status(store.definitions(), self.state.definition.root(), status, error.as_deref())?;
        let write = || housekeeping::store_status(store, &changed);
        if let Err(failure) = transaction::attempt(|| register::reporting(write)) {
            warn(&format!("the status of a Subscription cannot be stored: {}", failure.message));
        }
        Ok(())
    }
}

fn is_hook(state: &State) -> bool {
    matches!(state.subscription.channel, Channel::RestHook(_))
}

/// The rest-hooks of the roles that the caller can `SET ROLE` to, which needs no right on the store. An admin gets all.
pub fn list(store: &Store, id: Option<&str>) -> Result<Vec<Delivery>> {
    // This filter only saves parsing the Subscriptions that have no HTTP endpoint.
    const HAS_URL: &str = "WHERE coalesce(pending.definition, stream.definition) @? '$.**{0 to 1}.endpoint ? (@ starts with \"http\")'";
    let mut states = match id {
        Some(id) => state::select(store, "WHERE s.id = $1", &[Value::Text(state::bare(id))])?,
        None => state::select(store, &format!("{HAS_URL} ORDER BY s.id"), &[])?,
    };
    let may_see = |role: &str| {
        catalog::role_named(role).is_some_and(catalog::may_become) || state::may_use(store, role)
    };
    states.retain(|state| is_hook(state) && may_see(&state.subscriber));
    state::without_hidden(store, states)?
        .into_iter()
        .map(|state| Ok(Delivery::load(store, state)?.renewed()))
        .collect()
}

/// The Bundle holds what the caller may read, so the caller must be the subscriber itself.
pub fn claim(store: &Store, id: &str) -> Result<Option<Claim>> {
    let Some(delivery) = Delivery::locked(store, id, false)?.map(Delivery::renewed) else {
        return Ok(None);
    };
    if delivery.state.subscriber != catalog::role_name(scope::current_role()) {
        return Err(Error::new(SqlState::MISSING_RIGHT, "only its subscriber may claim a rest-hook")
            .with_hint("SET ROLE to the subscriber that fhir_hooks() names."));
    }
    jwt_claims::under(&delivery.state.claims.clone(), || claim_due(store, id, delivery))
}

fn claim_due(store: &Store, id: &str, mut delivery: Delivery) -> Result<Option<Claim>> {
    delivery.show_status(store)?;
    let Some((purpose, _)) = delivery.next().filter(|(_, due)| *due <= pg::now()) else { return Ok(None) };
    match transaction::attempt(|| notification::counted_bundle(store, id, purpose, None, None)) {
        Ok(Some((bundle, event))) => {
            let seconds = delivery.hook.timeout + MARGIN_SECONDS;
            delivery.progress.claimed_until = Some(pg::now() + i64::from(seconds) * 1_000_000);
            delivery.progress.claimed_event = (purpose == Purpose::Events).then_some(event);
            delivery.save(store)?;
            return Ok(Some(Claim { delivery, seconds, bundle }));
        }
        // All remaining events are erased or hidden.
        Ok(None) => events::acknowledge(store, id, delivery.state.last_event)?,
        Err(failure) => {
            let text =
                [Some(failure.message), failure.hint].into_iter().flatten().collect::<Vec<_>>().join(". ");
            delivery.progress.fail(&text, STUCK, pg::now());
            delivery.save(store)?;
            delivery.show_status(store)?;
        }
    }
    Ok(None)
}

/// Records the outcome of a delivery. Returns false if the claim was reported already, or was replaced by a newer one.
pub fn report(
    store: &Store,
    id: &str,
    claim: i64,
    failure: Option<&str>,
    retry_policy: RetryPolicy,
) -> Result<bool> {
    let claimed =
        Delivery::locked(store, id, true)?.filter(|found| found.progress.claimed_until == Some(claim));
    let Some(mut delivery) = claimed else { return Ok(false) };
    match failure {
        Some(failure) => delivery.progress.fail(failure, retry_policy, pg::now()),
        None => {
            delivery.progress.claimed_event.map_or(Ok(()), |event| events::acknowledge(store, id, event))?;
            delivery.progress.succeed(pg::now());
        }
    }
    delivery.save(store)?;
    delivery.renewed().show_status(store).map(|()| true)
}

/// An error in the criteria means that events may be missing, so a delivery's status must never overwrite that error.
impl Engine {
    /// Applies a status that a deliverer stored, once the dispatcher reaches that write in the log.
    pub(super) fn take_report(&mut self, store: &Store, number: i64, resource: &Jsonb) -> Result<()> {
        const SELECT: &str = "SELECT FROM @store@.stream WHERE number = $1 AND status = 'error' AND NOT starts_with(error, $2)";
        let values = [Value::Int8(number), Value::Text(FAILURE_PREFIX)];
        if scope::with_new_snapshot(|| store.collect(SELECT, &values, |_| Ok(())))?.is_empty() {
            let root = resource.root();
            let status = Status::parse(root.text("status").unwrap_or_default())?;
            self.set_status(store, number, status, error_of(root))?;
        }
        Self::restate(store, number, resource)
    }

    pub(super) fn replace_delivery_error(store: &Store, number: i64, error: &Error) -> Result<()> {
        const UPDATE: &str = "UPDATE @store@.stream SET error = $3, is_stale = true WHERE number = $1 AND starts_with(error, $2)";
        store
            .modify(UPDATE, &[Value::Int8(number), Value::Text(FAILURE_PREFIX), Value::Text(&error.message)])
            .map(drop)
    }
}
