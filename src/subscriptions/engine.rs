//! The dispatcher's in-memory, compiled copy of the tables `watch` and `stream`. Every change is made to the copy and
//! to the tables.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;

use fhir_core::jsonb::{Json, Jsonb};
use fhir_core::packed::hash;
use fhir_core::subscriptions::matcher::Matcher;
use fhir_core::subscriptions::subscription::{Channel, Status, Subscription};
use fhir_core::subscriptions::topic::{self, Topic};
use fhir_core::{Error, Result};

use super::register::{bind, parse_topic};
use super::{HOUSEKEEPING, LAST_EVENT, Origin, check_may_read_all, document, environment, first_base_url};
use crate::pg::datum::{Row, StoredJsonb, Value};
use crate::pg::{self, scope};
use crate::store::Store;

const SECOND: i64 = 1_000_000;

/// A subscription that is not off.
pub struct Stream {
    pub id: String,
    pub last_event: i64,
    pub subscription: Subscription,
    subscriber: String,
    base_url: String,
    topic: i64,
    /// The id, in the matcher and in `queue`, of the topic as compiled for this subscription's base URL.
    compiled_topic: i64,
}

struct Watched {
    definition: Option<Jsonb>,
    base_url: String,
    /// By [`Stream::compiled_topic`].
    compiled: HashMap<i64, Result<Rc<Topic>>>,
}

#[derive(Default)]
pub struct Engine {
    /// The default for criteria that were stored without a base URL.
    base_url: String,
    /// The registry generation that the criteria were compiled with.
    generation: i64,
    pub matcher: Matcher,
    pub streams: HashMap<i64, Stream>,
    /// The subscriptions to notify at the end of the step.
    pub to_notify: BTreeSet<i64>,
    /// The subscriptions that have stopped in this step, and still need a notification.
    pub stopped: HashMap<i64, Stream>,
    topics: HashMap<i64, Watched>,
    /// The subscriptions whose criteria read other resources.
    reading_others: BTreeSet<i64>,
    ends: BTreeSet<(i64, i64)>,
    /// The subscriptions that have heartbeats, by period in microseconds.
    heartbeats: BTreeMap<i64, BTreeSet<i64>>,
}

impl Engine {
    pub fn load(store: &Store, base_url: &str) -> Result<Self> {
        let select = format!(
            "SELECT number, subscriber, definition, status, {LAST_EVENT}, base_url
             FROM @store@.stream s WHERE status <> 'off' ORDER BY number"
        );
        let mut engine =
            Self { base_url: base_url.to_owned(), generation: store.registry.generation, ..Self::default() };
        let rows = store.collect(&select, &[], |row| {
            let resource = row.get::<StoredJsonb>(2)?.json();
            let mut stream = engine.parse(store, resource, row.get(1)?, row.get(5)?, row.get(4)?)?;
            stream.subscription.status = Status::parse(row.get(3)?)?;
            Ok((row.get::<i64>(0)?, stream))
        })?;
        rows.into_iter().try_for_each(|(number, stream)| engine.add(store, number, stream))?;
        Ok(engine)
    }

    /// Whether the compiled criteria are still valid for this base URL and registry.
    pub fn is_valid_for(&self, store: &Store, base_url: &str) -> bool {
        self.base_url == base_url && self.generation == store.registry.generation
    }

    fn parse(
        &self,
        store: &Store,
        resource: Json,
        subscriber: &str,
        base_url: &str,
        last_event: i64,
    ) -> Result<Stream> {
        let subscription = Subscription::parse(resource, environment(store, base_url))?;
        let (id, topic) =
            (resource.text("id").unwrap_or_default().to_owned(), topic::url_hash(&subscription.topic_url));
        let (subscriber, base_url) = (subscriber.to_owned(), base_url.to_owned());
        Ok(Stream { id, last_event, subscription, subscriber, base_url, topic, compiled_topic: topic })
    }

    fn add(&mut self, store: &Store, number: i64, stream: Stream) -> Result<()> {
        pg::check_for_interrupts();
        self.ends.extend(stream.subscription.end.map(|end| (end, number)));
        if let (Some(period), Channel::Notify(_)) =
            (stream.subscription.heartbeat, &stream.subscription.channel)
        {
            self.heartbeats.entry(i64::from(period) * SECOND).or_default().insert(number);
        }
        self.streams.insert(number, stream);
        self.compile(store, number)
    }

    fn remove(&mut self, number: i64) {
        let Some(stream) = self.streams.remove(&number) else { return };
        self.matcher.remove(stream.compiled_topic, number);
        self.reading_others.remove(&number);
        self.ends.remove(&(stream.subscription.end.unwrap_or_default(), number));
        if self.to_notify.contains(&number) {
            self.stopped.insert(number, stream);
        }
        self.heartbeats.retain(|_, numbers| !numbers.remove(&number) || !numbers.is_empty());
    }

    /// Adds a subscription to the matcher, or records the error that prevents that.
    fn compile(&mut self, store: &Store, number: i64) -> Result<()> {
        const SELECT: &str = "SELECT definition, base_url FROM @store@.watch WHERE key = $1";
        const MARK: &str =
            "UPDATE @store@.stream SET has_reached = true WHERE number = $1 AND NOT has_reached";
        let Some(Stream { subscription, subscriber, base_url, topic: key, compiled_topic, .. }) =
            self.streams.get_mut(&number)
        else {
            return Ok(());
        };
        let watched = match self.topics.entry(*key) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(vacant) => {
                let read = |row: Row| Ok((document(row, 0)?, row.get::<&str>(1)?.to_owned()));
                let mut found =
                    scope::with_new_snapshot(|| store.collect(SELECT, &[Value::Int8(*key)], read))?;
                let (definition, base_url) = found.pop().unwrap_or_default();
                vacant.insert(Watched { definition, base_url, compiled: HashMap::new() })
            }
        };
        let environment = environment(store, first_base_url(&[base_url, &watched.base_url, &self.base_url]));
        *compiled_topic = hash::combine(*key, hash::of(environment.base_url.as_bytes()));
        let parse =
            || parse_topic(&subscription.topic_url, watched.definition.as_ref(), environment).map(Rc::new);
        let bound = (watched.compiled.entry(*compiled_topic).or_insert_with(parse).clone())
            .and_then(|topic| Ok((bind(store, subscription, &topic, subscriber, environment)?, topic)));
        match bound {
            Ok((filters, topic)) => {
                if topic.reads_other_resources() || filters.reads_other_resources() {
                    self.reading_others.insert(number);
                    store.modify(MARK, &[Value::Int8(number)])?;
                }
                self.matcher.add(*compiled_topic, &topic, number, filters);
                Ok(())
            }
            Err(error) => self.fail(store, number, &error),
        }
    }

    fn members(&self, is_member: impl Fn(&Stream) -> bool) -> Vec<i64> {
        self.streams.iter().filter(|(_, stream)| is_member(stream)).map(|(number, _)| *number).collect()
    }

    pub fn set_topic(
        &mut self,
        store: &Store,
        key: i64,
        definition: Option<&Jsonb>,
        base_url: &str,
    ) -> Result<()> {
        store.modify("DELETE FROM @store@.watch WHERE key = $1", &[Value::Int8(key)])?;
        if let Some(definition) = definition {
            store.modify(
                "INSERT INTO @store@.watch VALUES ($1, $2, $3)",
                &[Value::Int8(key), Value::Jsonb(definition.as_bytes()), Value::Text(base_url)],
            )?;
        }
        let members = if self.topics.remove(&key).is_some() {
            self.members(|stream| stream.topic == key)
        } else {
            Vec::new()
        };
        for number in &members {
            self.matcher.remove(self.streams[number].compiled_topic, *number);
            self.reading_others.remove(number);
        }
        members.into_iter().try_for_each(|number| self.compile(store, number))
    }

    pub fn set_subscription(
        &mut self,
        store: &Store,
        number: i64,
        subscriber: &str,
        resource: &Jsonb,
        Origin { base_url, claims }: Origin,
    ) -> Result<()> {
        const UPSERT: &str = "
            INSERT INTO @store@.stream VALUES ($1, false, false, $2, $3, $4, $5, $6, $7) ON CONFLICT (number) DO UPDATE
            SET is_stale = false, status = excluded.status, error = excluded.error, definition = excluded.definition,
                base_url = excluded.base_url, claims = excluded.claims";
        let select = format!("SELECT {LAST_EVENT} FROM (SELECT $1 AS number) s");
        let last_event =
            scope::with_new_snapshot(|| store.collect(&select, &[Value::Int8(number)], |row| row.get(0)))?;
        let stream = self.parse(store, resource.root(), subscriber, base_url, last_event[0])?;
        let Subscription { status, error, channel, .. } = &stream.subscription;
        let error = error.as_deref().filter(|_| *status == Status::Error).map_or(Value::NO_TEXT, Value::Text);
        let row = [
            Value::Int8(number),
            Value::Text(status.code()),
            Value::Text(subscriber),
            error,
            Value::Jsonb(resource.as_bytes()),
            Value::Text(base_url),
            Value::Text(claims),
        ];
        store.modify(UPSERT, &row)?;
        HOUSEKEEPING.wake_at_commit();
        self.remove(number);
        if *status == Status::Off {
            return Ok(());
        }
        // A rest-hook keeps the status `requested` until its endpoint has answered the handshake.
        let needs_handshake = *status == Status::Requested && matches!(channel, Channel::Notify(_));
        self.to_notify.extend(matches!(channel, Channel::RestHook(_)).then_some(number));
        self.add(store, number, stream)?;
        if needs_handshake && self.streams[&number].subscription.status == Status::Requested {
            self.set_status(store, number, Status::Active, None)?;
        }
        Ok(())
    }

    pub fn restate(store: &Store, number: i64, resource: &Jsonb) -> Result<()> {
        const UPDATE: &str = "UPDATE @store@.stream SET definition = $2, is_stale = status <> $2 ->> 'status' WHERE number = $1";
        HOUSEKEEPING.wake_at_commit();
        store.modify(UPDATE, &[Value::Int8(number), Value::Jsonb(resource.as_bytes())]).map(drop)
    }

    /// The row in `stream` stays, emptied, until housekeeping has removed the subscription's events.
    pub fn delete_subscription(&mut self, store: &Store, number: i64) -> Result<()> {
        const UPDATE: &str = "UPDATE @store@.stream SET status = 'off', is_stale = false, error = NULL, definition = NULL WHERE number = $1";
        self.to_notify.remove(&number);
        self.remove(number);
        HOUSEKEEPING.wake_at_commit();
        store.modify(UPDATE, &[Value::Int8(number)]).map(drop)
    }

    pub fn stop(&mut self, store: &Store, number: i64) -> Result<()> {
        self.set_status(store, number, Status::Off, None)?;
        self.remove(number);
        Ok(())
    }

    pub(super) fn set_status(
        &mut self,
        store: &Store,
        number: i64,
        status: Status,
        error: Option<&str>,
    ) -> Result<()> {
        const UPDATE: &str =
            "UPDATE @store@.stream SET status = $2, error = $3, is_stale = true WHERE number = $1";
        let Some(stream) =
            self.streams.get_mut(&number).filter(|stream| stream.subscription.status != status)
        else {
            return Ok(());
        };
        stream.subscription.status = status;
        self.to_notify.insert(number);
        HOUSEKEEPING.wake_at_commit();
        store
            .modify(
                UPDATE,
                &[Value::Int8(number), Value::Text(status.code()), error.map_or(Value::NO_TEXT, Value::Text)],
            )
            .map(drop)
    }

    /// Sets the status `error`. The subscription keeps its first error, and still gets the events whose criteria can be
    /// evaluated.
    pub fn fail(&mut self, store: &Store, number: i64, error: &Error) -> Result<()> {
        Self::replace_delivery_error(store, number, error)?;
        self.set_status(store, number, Status::Error, Some(&error.message))
    }

    pub fn fail_topic(&mut self, store: &Store, compiled_topic: i64, error: &Error) -> Result<()> {
        const UPDATE: &str = "UPDATE @store@.watch SET error = $2 WHERE key = $1 AND error IS NULL";
        let members = self.members(|stream| stream.compiled_topic == compiled_topic);
        if let Some(first) = members.first() {
            store.modify(UPDATE, &[Value::Int8(self.streams[first].topic), Value::Text(&error.message)])?;
        }
        members.into_iter().try_for_each(|number| self.fail(store, number, error))
    }

    /// Checks the subscribers' rights again, since changes of grants and policies do not appear in the log.
    pub fn check_rights(&mut self, store: &Store) -> Result<()> {
        let mut verdicts = HashMap::new();
        let mut refused = Vec::new();
        for number in &self.reading_others {
            let Stream { subscriber, compiled_topic, .. } = &self.streams[number];
            if let Err(error) =
                verdicts.entry(subscriber).or_insert_with(|| check_may_read_all(store, subscriber))
            {
                refused.push((*compiled_topic, *number, error.clone()));
            }
        }
        refused.into_iter().try_for_each(|(compiled_topic, number, error)| {
            self.matcher.remove(compiled_topic, number);
            self.reading_others.remove(&number);
            self.fail(store, number, &error)
        })
    }

    pub fn end_before(&mut self, store: &Store, instant: i64) -> Result<()> {
        while let Some((_, number)) = self.ends.first().copied().filter(|(end, _)| *end < instant) {
            self.stop(store, number)?;
        }
        Ok(())
    }

    /// Heartbeats fall on the multiples of their period, so that no subscription needs a timer of its own.
    pub fn beat(&mut self, since: i64, now: i64) {
        let due = self.heartbeats.iter().filter(|(period, _)| now / *period > since / *period);
        self.to_notify.extend(due.flat_map(|(_, numbers)| numbers));
    }

    /// When the next heartbeat or end is due.
    pub fn next_time(&self, now: i64) -> Option<i64> {
        let beats = self.heartbeats.keys().map(|period| (now / period + 1) * period);
        beats.chain(self.ends.first().map(|(end, _)| end + 1)).min()
    }
}
