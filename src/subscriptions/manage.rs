//! Subscribing, starting and migrating. Each writes resources as the caller, and `register` does the rest.

use fhir_core::error::quoted;
use fhir_core::jsonb::Jsonb;
use fhir_core::resource::{Resource, new_id};
use fhir_core::subscriptions::subscription::{self, Content, Status, Subscription};
use fhir_core::subscriptions::topic::CriteriaTopic;
use fhir_core::{Error, Result};

use super::register::ensure_topic;
use super::{environment, state, subscription_type};
use crate::pg::{self, scope, transaction};
use crate::settings;
use crate::store::{Store, read};
use crate::write::{self, Existing, Outcome};

fn put(store: &Store, id: &str, document: &Jsonb) -> Result<()> {
    let resource = Resource::with_id(store.definitions(), document.root(), id)?;
    write_one(store, &resource, Existing::Replace)
}

pub(super) fn write_one(store: &Store, resource: &Resource, existing: Existing) -> Result<()> {
    match write::upsert(store, &[resource], existing, false)?[0].0 {
        Outcome::Skipped => Err(write::skipped(store, resource.type_code, &resource.id)),
        _ => Ok(()),
    }
}

fn stored(store: &Store, id: &str) -> Result<Jsonb> {
    scope::with_new_snapshot(|| read::current(store, subscription_type(store)?, id))?
        .ok_or_else(|| state::unknown(id))
}

pub fn subscribe(
    store: &Store,
    criteria: &str,
    channel: &str,
    content: Content,
    filter: Option<&str>,
) -> Result<String> {
    store.require_write()?;
    let (id, base_url) = (new_id(), settings::base_url());
    let url = if subscription::names_topic(criteria) {
        criteria.to_owned()
    } else {
        let topic = CriteriaTopic::new(criteria, &base_url)?;
        ensure_topic(store, &topic, environment(store, &base_url))?;
        topic.url
    };
    put(store, &id, &subscription::on_channel(store.definitions(), &url, filter, channel, content)?)
        .map(|()| id)
}

pub fn unsubscribe(store: &Store, id: &str) -> Result<bool> {
    let name = (subscription_type(store)?, state::bare(id).to_owned());
    let is_deleted = write::delete_all(store, std::slice::from_ref(&name))? > 0;
    let may_be_kept = store.has_policies()? || store.triggers.has_user_triggers;
    if !is_deleted && may_be_kept && stored(store, &name.1).is_ok() {
        return Err(match store.has_policies()? {
            true => write::protected(store, &name),
            false => write::skipped(store, name.0, &name.1),
        });
    }
    Ok(is_deleted)
}

pub fn start(store: &Store, id: &str) -> Result<()> {
    store.require_write()?;
    let (id, base_url) = (state::bare(id), settings::base_url());
    let resource = stored(store, id)?;
    let with_status = |status| subscription::with_status(store.definitions(), resource.root(), status, None);
    let requested = with_status(Status::Requested)?;
    if Subscription::parse(requested.root(), environment(store, &base_url))?.has_ended(pg::now()) {
        return Err(Error::invalid(format!("the Subscription {} has ended", quoted(id)))
            .with_hint("Store it with a later end."));
    }
    // Writing an unchanged resource does nothing, so turn the Subscription off first.
    if resource.root().text("status") == Some(Status::Requested.code()) {
        put(store, id, &with_status(Status::Off)?)?;
    }
    put(store, id, &requested)
}

/// Converts the Subscriptions that use `criteria` to topics. Returns each id, with its topic or with the reason why it
/// was left unchanged.
pub fn migrate(store: &Store) -> Result<Vec<(String, std::result::Result<String, String>)>> {
    const SELECT: &str = "SELECT id FROM @resource@ WHERE resource_type = 'Subscription'";
    store.require_admin()?;
    if store.definitions().has_topic_subscriptions() {
        return Ok(Vec::new());
    }
    let mut ids = Vec::new();
    scope::with_new_snapshot(|| {
        let mut all = store.partitions().collect(SELECT, &[], |row| Ok(row.get::<&str>(0)?.to_owned()))?;
        all.sort_unstable();
        let all = Vec::from_iter(all.iter().map(String::as_str));
        read::each_current(store, &vec!["Subscription"; all.len()], &all, &mut |position, _, stored| {
            let is_classic = !stored.json().text("criteria").is_some_and(subscription::names_topic);
            ids.extend(is_classic.then(|| all[position].to_owned()));
            Ok(())
        })
    })?;
    let base_url = settings::base_url();
    let environment = environment(store, &base_url);
    let migrate_one = |id: &str| {
        let resource = stored(store, id)?;
        let parsed = Subscription::parse(resource.root(), environment)?;
        parsed.classic.as_ref().map_or(Ok(()), |topic| ensure_topic(store, topic, environment))?;
        put(store, id, &subscription::migrated(resource.root(), &parsed)?).map(|()| parsed.topic_url)
    };
    let outcomes = ids.into_iter().map(|id| {
        let outcome = transaction::attempt(|| migrate_one(&id)).map_err(|failure| failure.message);
        (id, outcome)
    });
    Ok(outcomes.collect())
}
