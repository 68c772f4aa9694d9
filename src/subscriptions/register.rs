//! After a statement has written topics or Subscriptions: check them, and tell the dispatcher.

use std::cell::Cell;
use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};

use fhir_core::error::quoted;
use fhir_core::jsonb::Jsonb;
use fhir_core::query::Environment;
use fhir_core::resource::Resource;
use fhir_core::subscriptions::filters::Filters;
use fhir_core::subscriptions::hook::Hook;
use fhir_core::subscriptions::subscription::{Channel, Status, Subscription};
use fhir_core::subscriptions::topic::{self, CriteriaTopic, Topic};
use fhir_core::{Error, Result, SqlState};

use super::{
    Action, BASE_URL, DISPATCH, Origin, check_may_read_all, document, environment, first_base_url,
    jwt_claims, manage, state,
};
use crate::log::pending;
use crate::pg::datum::{Row, Value};
use crate::pg::lock::{Lock, LockKind};
use crate::pg::{self, catalog, scope};
use crate::settings;
use crate::store::feature::Written;
use crate::store::{Store, read};
use crate::write::Existing;

const SUBSCRIBING_LOCK: LockKind = LockKind(0x4622);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Author {
    User,
    Import,
    Housekeeping,
    Deliverer,
    /// [`ensure_topic`] is creating the topic that is generated from a Subscription's criteria.
    Criteria,
}

thread_local! {
    static AUTHOR: Cell<Author> = const { Cell::new(Author::User) };
}

fn written_by<T>(author: Author, work: impl FnOnce() -> T) -> T {
    struct Restore(Author);
    impl Drop for Restore {
        fn drop(&mut self) {
            AUTHOR.set(self.0);
        }
    }
    let _restore = Restore(AUTHOR.replace(author));
    work()
}

pub(super) fn restating<T>(work: impl FnOnce() -> T) -> T {
    written_by(Author::Housekeeping, work)
}

pub(super) fn reporting<T>(work: impl FnOnce() -> T) -> T {
    written_by(Author::Deliverer, work)
}

/// Reads each written resource anew, since a user's trigger may have written it again.
pub(super) fn register(store: &Store, written: &Written) -> Result<()> {
    // An import starts no Subscription, and rejects no Subscription or topic.
    let author = if written.is_import { Author::Import } else { AUTHOR.get() };
    let base_url = settings::base_url();
    let mut registrar = Registrar { store, author, base_url: &base_url, topics: HashMap::new() };
    // Topics come first, since a Subscription may name one of the same statement.
    let sorted = BTreeSet::from_iter(
        written.names.iter().map(|name| (store.type_name(name.0) == "Subscription", name)),
    );
    for (is_subscription, (code, id)) in sorted {
        pg::check_for_interrupts();
        let source = format!("{}/{id}", store.type_name(*code));
        let resource = scope::with_new_snapshot(|| store.as_owner(|| read::current(store, *code, id)))?;
        let outcome = match is_subscription {
            true => registrar.subscription(id, resource),
            false => registrar.topic(&source, resource),
        };
        outcome.map_err(|error| error.at(&source))?;
    }
    Ok(())
}

struct Registrar<'a> {
    store: &'a Store,
    author: Author,
    base_url: &'a str,
    /// The topics that this statement's Subscriptions have named, keyed by URL and the Subscription's base URL. Each
    /// comes with the base URL that applies.
    topics: HashMap<(String, String), (Topic, String)>,
}

impl Registrar<'_> {
    fn topic(&self, source: &str, resource: Option<Jsonb>) -> Result<()> {
        const DELETE: &str = "DELETE FROM @store@.topic WHERE source = $1";
        const INSERT: &str = "INSERT INTO @store@.topic VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING";
        let store = self.store;
        let old = StoredTopic::find(store, "source", Value::Text(source))?;
        if old.is_some() {
            store.modify(DELETE, &[Value::Text(source)])?;
        }
        let base_url = first_base_url(&[self.base_url, old.as_ref().map_or("", |old| &old.base_url)]);
        let definition =
            resource.map(|resource| topic::definition_of(resource.root())).transpose()?.flatten();
        let mut new = None;
        if let Some(definition) = &definition {
            // A topic that we cannot serve is still stored, so that a subscriber can be told why.
            match Topic::parse(definition.root(), environment(store, base_url)) {
                Err(error) if error.state.0.starts_with(['2', '5']) && self.author != Author::Import => {
                    return Err(error);
                }
                _ => {}
            }
            if let Some(url) = definition.root().text("url") {
                let key = topic::url_hash(url);
                let row = [
                    Value::Int8(key),
                    Value::Text(source),
                    Value::Jsonb(definition.as_bytes()),
                    Value::Text(base_url),
                ];
                if store.modify(INSERT, &row)? == 1 {
                    new = Some(url);
                    let is_same = |old: &StoredTopic| {
                        old.base_url == base_url
                            && topic::means_the_same(old.definition.root(), definition.root())
                    };
                    if !old.as_ref().map_or(self.author == Author::Criteria, is_same) {
                        check_may_change(store, url)?;
                    }
                    self.amend_under(
                        Origin { base_url, claims: "" },
                        Action::SetTopic,
                        key,
                        None,
                        Some(definition),
                    )?;
                } else if self.author != Author::Import {
                    return Err(Error::new(
                        SqlState::CONFLICT,
                        format!("url: another topic has the URL {}", quoted(url)),
                    )
                    .with_hint("fhir_topics() names its resource."));
                }
            }
        }
        let gone =
            old.as_ref().and_then(|old| old.definition.root().text("url")).filter(|url| new != Some(url));
        let Some(url) = gone else { return Ok(()) };
        check_may_change(store, url)?;
        self.amend(Action::SetTopic, topic::url_hash(url), None, None)
    }

    fn subscription(&mut self, id: &str, resource: Option<Jsonb>) -> Result<()> {
        const DELETE: &str = "DELETE FROM @store@.subscription WHERE number = $1";
        const INSERT: &str = "INSERT INTO @store@.subscription VALUES ($1, 0, $2, $3)";
        let store = self.store;
        let select = format!(
            "SELECT number, subscriber, {BASE_URL}, {} FROM @store@.subscription s WHERE id = $1",
            jwt_claims::STORED
        );
        let (mut earlier_base_url, mut earlier_claims) = (String::new(), String::new());
        let known = scope::with_latest_snapshot(|| {
            store.collect(&select, &[Value::Text(id)], |row| {
                row.get::<&str>(2)?.clone_into(&mut earlier_base_url);
                row.get::<&str>(3)?.clone_into(&mut earlier_claims);
                Ok((row.get::<i64>(0)?, row.get::<&str>(1)?.to_owned()))
            })
        })?
        .pop();
        if known.as_ref().is_some_and(|(_, subscriber)| !state::may_use(store, subscriber)) {
            return Err(Error::new(
                SqlState::MISSING_RIGHT,
                "only its subscriber or an admin may change a subscription",
            ));
        }
        let Some(resource) = resource else {
            let Some((number, _)) = known else { return Ok(()) };
            store.modify(DELETE, &[Value::Int8(number)])?;
            return self.amend(Action::SetSubscription, number, None, None);
        };
        if self.author == Author::Import {
            return known.map_or(Ok(()), |(number, _)| self.amend(Action::Stop, number, None, None));
        }
        let base_url = first_base_url(&[self.base_url, &earlier_base_url]);
        let subscription = Subscription::parse(resource.root(), environment(store, base_url))?;
        if let Some((number, _)) = known.as_ref().filter(|_| self.author == Author::Housekeeping) {
            return self.amend(Action::Restate, *number, None, Some(&resource));
        }
        if let Some((number, _)) = known.as_ref().filter(|_| self.author == Author::Deliverer) {
            return self.amend(Action::Report, *number, None, Some(&resource));
        }
        if matches!(subscription.channel, Channel::RestHook(_)) {
            Hook::parse(resource.root()).map_err(|error| error.at("channel"))?;
        }
        let is_running = subscription.status != Status::Off && !subscription.has_ended(pg::now());
        let subscriber = known
            .as_ref()
            .map_or_else(|| catalog::role_name(scope::current_role()), |(_, name)| name.clone());
        subscribing_lock(store).share();
        // A known Subscription can be turned off or marked as failed even if its topic is gone.
        if known.is_none() || is_running && subscription.status != Status::Error {
            self.check_topic(&subscription, &subscriber, base_url, is_running)?;
        }
        let number = match known {
            Some((number, _)) => number,
            None if !is_running => return Ok(()),
            None => {
                let number = self.next_serial()?;
                store.modify(INSERT, &[Value::Int8(number), Value::Text(id), Value::Text(&subscriber)])?;
                number
            }
        };
        let claims = match subscription.channel {
            Channel::RestHook(_) => jwt_claims::to_store(store, &subscriber, earlier_claims),
            _ => String::new(),
        };
        let origin = Origin { base_url, claims: &claims };
        self.amend_under(origin, Action::SetSubscription, number, Some(&subscriber), Some(&resource))
    }

    fn check_topic(
        &mut self,
        subscription: &Subscription,
        subscriber: &str,
        base_url: &str,
        is_running: bool,
    ) -> Result<()> {
        let (store, url) = (self.store, &subscription.topic_url);
        let in_criteria = |error: Error| error.at(subscription.topic_element);
        match &subscription.classic {
            Some(classic) if !is_running => {
                return classic.resource(environment(store, base_url)).map(drop).map_err(in_criteria);
            }
            Some(classic) => {
                ensure_topic(store, classic, environment(store, base_url)).map_err(in_criteria)?
            }
            None => {}
        }
        let (topic, base_url) = match self.topics.entry((url.clone(), base_url.to_owned())) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(vacant) => {
                let stored = stored_topic(store, url)?;
                let base_url =
                    first_base_url(&[base_url, stored.as_ref().map_or("", |topic| &topic.base_url)]);
                let definition = stored.as_ref().map(|topic| &topic.definition);
                let topic =
                    parse_topic(url, definition, environment(store, base_url)).map_err(in_criteria)?;
                vacant.insert((topic, base_url.to_owned()))
            }
        };
        bind(store, subscription, topic, subscriber, environment(store, base_url)).map(drop)
    }

    fn next_serial(&self) -> Result<i64> {
        let sequence = self.store.relation(c"next_amendment")?;
        self.store.as_owner(|| pg::sequence::next_value(sequence))
    }

    fn amend(
        &self,
        action: Action,
        subject: i64,
        subscriber: Option<&str>,
        definition: Option<&Jsonb>,
    ) -> Result<()> {
        self.amend_under(Origin::default(), action, subject, subscriber, definition)
    }

    fn amend_under(
        &self,
        origin: Origin,
        action: Action,
        subject: i64,
        subscriber: Option<&str>,
        definition: Option<&Jsonb>,
    ) -> Result<()> {
        let row = [
            Value::Int8(self.next_serial()?),
            Value::Int8(pending::transaction_key(self.store)?),
            Value::Int8(subject),
            Value::Instant(pg::now()),
            Value::Int2(action as i16),
            subscriber.map_or(Value::NO_TEXT, Value::Text),
            definition.map_or(Value::NO_JSONB, |definition| Value::Jsonb(definition.as_bytes())),
            Value::Text(origin.base_url),
            Value::Text(origin.claims),
        ];
        DISPATCH.wake_at_commit();
        self.store
            .modify("INSERT INTO @store@.amendment VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)", &row)
            .map(drop)
    }
}

/// A topic decides what its subscribers get, so changing it takes the right to change their subscriptions.
fn check_may_change(store: &Store, url: &str) -> Result<()> {
    if store.require_admin().is_ok() {
        return Ok(());
    }
    // A transaction that subscribes holds this lock in shared mode, so no uncommitted subscription is missed.
    subscribing_lock(store).take();
    if scope::with_latest_snapshot(|| state::may_use_all_on(store, url))? {
        return Ok(());
    }
    Err(Error::new(SqlState::MISSING_RIGHT, format!("another role subscribes to the topic {}", quoted(url)))
        .with_hint("Only an admin may change or delete it. Store yours under another URL."))
}

fn subscribing_lock(store: &Store) -> Lock {
    Lock::new(store.oid, SUBSCRIBING_LOCK, 0)
}

pub(super) struct StoredTopic {
    pub definition: Jsonb,
    base_url: String,
}

impl StoredTopic {
    fn find(store: &Store, column: &str, value: Value) -> Result<Option<Self>> {
        let select = format!("SELECT definition, base_url FROM @store@.topic WHERE {column} = $1");
        let read = |row: Row| {
            let base_url = row.get::<&str>(1)?.to_owned();
            Ok(document(row, 0)?.map(|definition| Self { definition, base_url }))
        };
        Ok(scope::with_latest_snapshot(|| store.collect(&select, &[value], read))?.pop().flatten())
    }
}

pub(super) fn stored_topic(store: &Store, url: &str) -> Result<Option<StoredTopic>> {
    StoredTopic::find(store, "key", Value::Int8(topic::url_hash(url)))
}

pub(super) fn parse_topic(url: &str, definition: Option<&Jsonb>, environment: Environment) -> Result<Topic> {
    let definition =
        definition.filter(|definition| definition.root().text("url") == Some(url)).ok_or_else(|| {
            Error::invalid(format!("there is no topic {}", quoted(url)))
                .with_hint("fhir_topics() lists the topics of the store.")
        })?;
    Topic::parse(definition.root(), environment).map_err(|error| Error {
        state: SqlState::UNSUPPORTED,
        ..error.at(format_args!("the topic {} is not implemented", quoted(url)))
    })
}

/// A subscription's filters, if its topic and its subscriber's rights allow them.
pub(super) fn bind(
    store: &Store,
    subscription: &Subscription,
    topic: &Topic,
    subscriber: &str,
    environment: Environment,
) -> Result<Filters> {
    if let Some(version) =
        subscription.topic_version.as_ref().filter(|version| topic.version.as_ref() != Some(version))
    {
        return Err(Error::invalid(format!(
            "{}: the topic {} has no version {}",
            subscription.topic_element,
            quoted(&topic.url),
            quoted(version)
        )));
    }
    let filters = Filters::parse(&subscription.filters, topic, environment)?;
    subscription.check_comparators(topic, environment)?;
    if topic.reads_other_resources() || filters.reads_other_resources() {
        check_may_read_all(store, subscriber)?;
    }
    Ok(filters)
}

/// Stores the topic that is generated from a Subscription's criteria, as the caller, unless that topic exists.
pub(super) fn ensure_topic(store: &Store, topic: &CriteriaTopic, environment: Environment) -> Result<()> {
    let resource = Resource::new(store.definitions(), topic.resource(environment)?)?;
    let triggers = |definition: &Jsonb| definition.root().get("resourceTrigger").map(|list| list.to_string());
    match stored_topic(store, &topic.url)? {
        None => written_by(Author::Criteria, || manage::write_one(store, &resource, Existing::Keep)),
        Some(stored) if triggers(&stored.definition) == triggers(&resource.document) => Ok(()),
        Some(_) => Err(Error::new(
            SqlState::CONFLICT,
            format!("the topic {} no longer stands for them", quoted(&topic.url)),
        )
        .with_hint("Delete it, and it will be made again.")),
    }
}
