//! Topic-based subscriptions. The rules are in `fhir_core::subscriptions`.
//!
//! Four parties write, each to tables of its own, so that none waits for another's transaction:
//!
//! - Whoever stores a topic or a Subscription checks and records it (`register`: the tables `topic` and
//!   `subscription`), and leaves an `amendment`. Any other write does nothing here.
//! - The dispatcher reads the log in order, and applies each amendment at its place there (`watch`,
//!   `stream`). One transaction moves its position, appends the events (`queue`, `run`) and notifies, so
//!   a crash neither loses nor repeats one.
//! - A consumer locks and moves `subscription.acknowledged`, and for a rest-hook the progress beside it.
//! - Housekeeping removes old events (`trimmed`), and copies a new status into the resource.

mod api;
mod change_data;
mod dispatch;
mod engine;
mod events;
mod hooks;
mod housekeeping;
mod jwt_claims;
mod manage;
pub mod notification;
mod register;
pub mod state;

use std::time::Duration;

use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::Jsonb;
use fhir_core::packed::hash;
use fhir_core::query::{Environment, Handling};
use fhir_core::resource::known_type;
use fhir_core::{Error, Result, SqlState};

use crate::pg::catalog;
use crate::pg::datum::{Row, StoredJsonb, Value};
use crate::store::background::BackgroundTask;
use crate::store::feature::{Erased, Feature, Tables};
use crate::store::head::Identity;
use crate::store::{Store, old_versions};
use crate::workers::TaskKind;

pub static FEATURE: Feature = Feature {
    tables: Tables {
        definition: include_str!("../../sql/store/subscriptions.sql"),
        names: &[
            "topic",
            "subscription",
            "amendment",
            "dispatch",
            "watch",
            "stream",
            "queue",
            "run",
            "trimmed",
        ],
        sequences: &["next_amendment"],
        first_rows: &["INSERT INTO @store@.dispatch VALUES (0, 0, 'epoch') ON CONFLICT DO NOTHING"],
        ..Tables::NONE
    },
    // R4 and R4B can keep a topic in a Basic.
    watched_types: &["Subscription", "SubscriptionTopic", "Basic"],
    after_write: register::register,
    after_erase: |store, Erased { name: (code, id), remaining }| {
        forget_erased(store, (*code, hash::key(id)), remaining)
    },
    after_repair: forget_lost,
    background_tasks: &[&DISPATCH, &HOUSEKEEPING],
    report: state::report,
    ..Feature::NONE
};

static DISPATCH: BackgroundTask = BackgroundTask {
    kind: TaskKind { name: "subscriptions", follows_writes: true, pace: Duration::from_millis(10) },
    step: dispatch::step,
};

static HOUSEKEEPING: BackgroundTask = BackgroundTask {
    kind: TaskKind { name: "housekeeping", follows_writes: false, pace: Duration::from_millis(250) },
    step: housekeeping::step,
};

/// The kind of an amendment. The numbers are stored in `amendment.action`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    /// Without a definition, `SetTopic` and `SetSubscription` remove the topic or the subscription.
    SetTopic = 1,
    SetSubscription = 2,
    Stop = 3,
    /// Housekeeping has stored a status, which may be out of date already.
    Restate = 4,
    /// A rest-hook's deliverer has stored a status.
    Report = 5,
}

/// The settings under which a topic or a Subscription was stored.
#[derive(Clone, Copy, Default)]
struct Origin<'a> {
    base_url: &'a str,
    claims: &'a str,
}

/// SQL for the number of the newest event of the subscription `s`.
const LAST_EVENT: &str = "
    coalesce(greatest(
        (SELECT last_event FROM @store@.run WHERE subscription = s.number ORDER BY last_event DESC LIMIT 1),
        (SELECT last_event FROM @store@.trimmed WHERE subscription = s.number)), 0)";

/// SQL for the base URL that the subscription `s` was last stored under.
const BASE_URL: &str = "
    coalesce(
        (SELECT base_url FROM @store@.amendment WHERE subject = s.number AND action = 2 ORDER BY serial DESC LIMIT 1),
        (SELECT base_url FROM @store@.stream WHERE number = s.number), '')";
const _: () = assert!(Action::SetSubscription as i16 == 2);

/// The first of `choices` that is not empty.
fn first_base_url<'a>(choices: &[&'a str]) -> &'a str {
    choices.iter().copied().find(|url| !url.is_empty()).unwrap_or_default()
}

fn environment<'a>(store: &'a Store, base_url: &'a str) -> Environment<'a> {
    store.environment(base_url, Handling::Conditional)
}

fn subscription_type(store: &Store) -> Result<TypeCode> {
    known_type(store.definitions(), "Subscription")
}

fn document(row: Row, column: usize) -> Result<Option<Jsonb>> {
    Ok(row.get::<Option<StoredJsonb>>(column)?.map(|stored| Jsonb::from_bytes(stored.bytes().to_vec())))
}

fn text(row: Row, column: usize) -> Result<Option<String>> {
    Ok(row.get::<Option<&str>>(column)?.map(str::to_owned))
}

/// Criteria are evaluated once for all subscribers, as the owner. If they read other resources, as a chain does, each
/// event reveals something about those resources. So the subscriber must be allowed to read every resource.
fn check_may_read_all(store: &Store, role: &str) -> Result<()> {
    let table = store.relation(c"resource")?;
    if catalog::role_named(role).is_some_and(|role| catalog::reads_every_row(role, table)) {
        return Ok(());
    }
    Err(Error::new(
        SqlState::MISSING_RIGHT,
        "criteria that reach other resources need a role that may read every resource",
    )
    .with_hint("Under row-level security, use no chain, _has, _list, hierarchy or value set."))
}

/// Removes a resource's versions from the queues, except the versions in `left`.
fn forget_erased(store: &Store, (code, key): Identity, left: &[i32]) -> Result<()> {
    const DELETE: &str = "DELETE FROM @store@.queue WHERE key = $2 AND type = $1 AND version_id <> ALL ($3)";
    store.modify(DELETE, &[Value::Int2(code.0 as i16), Value::Int8(key), Value::Int4s(left)]).map(drop)
}

fn forget_lost(store: &Store) -> Result<()> {
    let read = |row: Row| Ok((TypeCode(row.get::<i16>(0)? as u16), row.get(1)?));
    let queued = store.collect("SELECT DISTINCT type, key FROM @store@.queue", &[], read)?;
    queued.into_iter().try_for_each(|resource| {
        forget_erased(store, resource, &old_versions::version_numbers(store, resource)?)
    })
}
