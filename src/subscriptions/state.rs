//! Subscriptions and topics as a caller sees them.

use fhir_core::error::quoted;
use fhir_core::jsonb::Jsonb;
use fhir_core::subscriptions::subscription::{Status, Subscription};
use fhir_core::subscriptions::topic::Topic;
use fhir_core::{Error, Result, SqlState};

use super::{
    Action, BASE_URL, LAST_EVENT, document, environment, first_base_url, jwt_claims, subscription_type, text,
};
use crate::counters::figures::Figures;
use crate::log::tally::Tallies;
use crate::pg::datum::{Instant, Row, StoredJsonb, Value};
use crate::pg::sql::{Access, Flow};
use crate::pg::{self, catalog};
use crate::settings;
use crate::store::{Store, read};

pub struct State {
    pub number: i64,
    pub id: String,
    pub subscriber: String,
    /// Has the current status and error, which the stored resource may not show yet.
    pub subscription: Subscription,
    pub definition: Jsonb,
    pub acknowledged: i64,
    pub last_event: i64,
    /// The events up to this one have been removed.
    pub trimmed: i64,
    /// Whether its criteria have read other resources for any event, as a chain does.
    pub reads_others: bool,
    pub(super) claims: String,
}

/// Strips the prefix `Subscription/` from an id, if there is one.
pub(super) fn bare(subscription: &str) -> &str {
    subscription.strip_prefix("Subscription/").unwrap_or(subscription)
}

pub(super) fn unknown(id: &str) -> Error {
    Error::invalid(format!("there is no Subscription {}", quoted(id)))
}

pub(super) fn may_use(store: &Store, subscriber: &str) -> bool {
    catalog::role_named(subscriber).is_some_and(catalog::has_rights_of) || store.require_admin().is_ok()
}

/// Whether row-level security hides the Subscription from the caller. A role always sees its own subscriptions.
pub(super) fn is_hidden(store: &Store, state: &State) -> Result<bool> {
    let is_own = catalog::role_named(&state.subscriber).is_some_and(catalog::may_become);
    Ok(!is_own
        && store.has_policies()?
        && read::current(store, subscription_type(store)?, &state.id)?.is_none())
}

pub(super) fn without_hidden(store: &Store, states: Vec<State>) -> Result<Vec<State>> {
    let keep_visible =
        |state| is_hidden(store, &state).map(|is_hidden| (!is_hidden).then_some(state)).transpose();
    states.into_iter().filter_map(keep_visible).collect()
}

pub(super) fn select(store: &Store, rest: &str, values: &[Value]) -> Result<Vec<State>> {
    let query = format!(
        "SELECT s.number, s.id, s.subscriber, s.acknowledged, {LAST_EVENT},
            coalesce((SELECT last_event FROM @store@.trimmed WHERE subscription = s.number), 0),
            coalesce(stream.has_reached, false), coalesce(pending.definition, stream.definition),
            CASE (SELECT action FROM @store@.amendment WHERE subject = s.number AND action IN ({set}, {stop}, {report}) ORDER BY serial DESC LIMIT 1)
                WHEN {stop} THEN 'off' WHEN {set} THEN NULL WHEN {report} THEN NULL ELSE stream.status END, stream.error,
            {BASE_URL}, {claims}
        FROM @store@.subscription s LEFT JOIN @store@.stream USING (number) LEFT JOIN LATERAL (
            SELECT definition FROM @store@.amendment WHERE subject = s.number AND action IN ({set}, {report})
            ORDER BY serial DESC LIMIT 1) pending ON true
        {rest}",
        set = Action::SetSubscription as i16,
        report = Action::Report as i16,
        stop = Action::Stop as i16,
        claims = jwt_claims::STORED,
    );
    store.collect(&query, values, |row: Row| {
        let definition = row.get::<StoredJsonb>(7)?.json();
        let mut subscription = Subscription::parse(definition, environment(store, row.get(10)?))?;
        if let Some(status) = row.get(8)? {
            (subscription.status, subscription.error) = (Status::parse(status)?, text(row, 9)?);
        }
        if subscription.has_ended(pg::now()) {
            subscription.status = Status::Off;
        }
        Ok(State {
            number: row.get(0)?,
            id: row.get::<&str>(1)?.to_owned(),
            subscriber: row.get::<&str>(2)?.to_owned(),
            acknowledged: row.get(3)?,
            last_event: row.get(4)?,
            trimmed: row.get(5)?,
            reads_others: row.get(6)?,
            claims: row.get::<&str>(11)?.to_owned(),
            definition: definition.to_jsonb()?,
            subscription,
        })
    })
}

/// One subscription, if the caller may use it.
pub fn of(store: &Store, id: &str) -> Result<State> {
    store.require_read()?;
    let id = bare(id);
    match select(store, "WHERE s.id = $1", &[Value::Text(id)])?.pop() {
        Some(state) if is_hidden(store, &state)? => Err(unknown(id)),
        Some(state) if may_use(store, &state.subscriber) => Ok(state),
        Some(_) => Err(Error::new(
            SqlState::MISSING_RIGHT,
            format!("permission denied for Subscription {}", quoted(id)),
        )
        .with_hint("Its events are for the role that subscribed, the members of that role, and admins.")),
        None if read::current(store, subscription_type(store)?, id)?.is_some() => Err(Error::new(
            SqlState::NOT_READY,
            format!("the Subscription {} is stored but not started", quoted(id)),
        )
        .with_hint("Start it with fhir_start_subscription.")),
        None => Err(unknown(id)),
    }
}

pub fn all(store: &Store) -> Result<Vec<State>> {
    store.require_read()?;
    let mut states = select(store, "ORDER BY s.id", &[])?;
    states.retain(|state| may_use(store, &state.subscriber));
    without_hidden(store, states)
}

/// Whether the caller may change every subscription to the topic, and so may change the topic.
pub(super) fn may_use_all_on(store: &Store, url: &str) -> Result<bool> {
    const ROLES: &str = "SELECT DISTINCT subscriber FROM @store@.subscription";
    let mut others = store.collect(ROLES, &[], |row| Ok(row.get::<&str>(0)?.to_owned()))?;
    others.retain(|role| !may_use(store, role));
    let others = Vec::from_iter(others.iter().map(String::as_str));
    let states = select(store, "WHERE s.subscriber = ANY ($1)", &[Value::Texts(&others)])?;
    Ok(states.iter().all(|state| state.subscription.topic_url != url))
}

pub fn report(store: &Store, figures: &mut Figures) -> Result<()> {
    const POSITION: &str = "
        SELECT CASE WHEN EXISTS (SELECT FROM @store@.stream WHERE status <> 'off') THEN t
                    ELSE (SELECT min((SELECT t FROM @store@.log WHERE tx = a.tx)) - 1 FROM @store@.amendment a) END
        FROM @store@.dispatch";
    const UNREAD: &str = "SELECT instant, tally FROM @store@.log WHERE t > $1 ORDER BY t";
    let (mut oldest, mut backlog) = (None, 0);
    if let Some(t) = store.collect(POSITION, &[], |row| row.get::<Option<i64>>(0))?.pop().flatten() {
        store.select(UNREAD, Access::InOrder, &[Value::Int8(t)], &mut |row| {
            oldest.get_or_insert(row.get::<Instant>(0)?.0);
            backlog += Tallies::decode(row.get(1)?).map(|(_, tally)| tally.changes).sum::<i64>();
            Ok(Flow::Continue)
        })?;
    }
    let lag = oldest.map_or(0, |instant| (pg::now() - instant).max(0)) as f64 / 1e6;
    figures.add("subscription_lag_seconds", "The age of the oldest change that is not matched yet.", lag);
    if !store.has_policies()? {
        figures.add("subscription_backlog", "Changes that are not matched yet.", backlog as f64);
    }
    let states = all(store)?;
    let waiting: i64 =
        states.iter().map(|state| state.last_event - state.acknowledged.max(state.trimmed)).sum();
    figures.add(
        "subscription_unacknowledged_events",
        "Events that wait in the caller's subscriptions.",
        waiting as f64,
    );
    for status in [Status::Requested, Status::Active, Status::Error, Status::Off] {
        let count = states.iter().filter(|state| state.subscription.status == status).count();
        figures.add_labelled(
            "subscriptions",
            "The caller's subscriptions.",
            ("status", status.code()),
            count as f64,
        );
    }
    Ok(())
}

pub struct TopicState {
    pub url: String,
    pub source: String,
    pub error: Option<String>,
}

/// The topics whose resources the caller may read.
pub fn topics(store: &Store) -> Result<Vec<TopicState>> {
    const SELECT: &str = "
        SELECT source, topic.definition, (SELECT error FROM @store@.watch WHERE key = topic.key), base_url
        FROM @store@.topic ORDER BY source";
    store.require_read()?;
    let base_url = settings::base_url();
    let rows = store.collect(SELECT, &[], |row| {
        Ok((row.get::<&str>(0)?.to_owned(), document(row, 1)?, text(row, 2)?, row.get::<&str>(3)?.to_owned()))
    })?;
    let (types, ids): (Vec<_>, Vec<_>) =
        rows.iter().map(|(source, ..)| source.split_once('/').unwrap_or_default()).unzip();
    let mut topics = Vec::new();
    read::each_current(store, &types, &ids, &mut |position, _, _| {
        let (source, definition, failure, own_base_url) = &rows[position];
        if let Some(definition) = definition.as_ref().map(Jsonb::root) {
            let fault =
                Topic::parse(definition, environment(store, first_base_url(&[own_base_url, &base_url])))
                    .err();
            topics.push(TopicState {
                url: definition.text("url").unwrap_or_default().to_owned(),
                source: source.clone(),
                error: fault.map(|error| error.message).or_else(|| failure.clone()),
            });
        }
        Ok(())
    })?;
    Ok(topics)
}
