//! The dispatcher's step: reads the next transactions from the log, queues their events and notifies subscribers.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::Jsonb;
use fhir_core::subscriptions::matcher::MatchOutcome;
use fhir_core::subscriptions::subscription::Channel;
use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::Oid;

use super::change_data::{BeforeAndAfter, LoggedChange};
use super::engine::Engine;
use super::{Action, Origin, document, text};
use crate::history::feed::{self, Change, ChangeFilter, Commits};
use crate::log::{self, LogEntry, snapshot};
use crate::pg::datum::{Instant, Value};
use crate::pg::lock::{Lock, LockKind};
use crate::pg::sql::Flow;
use crate::pg::{self, scope};
use crate::settings;
use crate::store::Store;
use crate::workers::{Next, StepResult};

const DISPATCHING_LOCK: LockKind = LockKind(0x4620);
/// The `LISTEN` channel for programs that deliver rest-hooks.
const REST_HOOK_CHANNEL: &str = "fhir_rest_hook";
const STEP_CHANGES: usize = 2000;
/// The polling interval for events that send no wake-up: a lock being released, or a commit failing after it has drawn
/// its `t`.
const POLL: Duration = Duration::from_millis(200);
const LONGEST_REST: Duration = Duration::from_secs(3600);

thread_local! {
    /// Each store's engine, with the `dispatch.stepped_at` that it matches. After a step that rolled back, the two
    /// differ and the engine is loaded again.
    static ENGINES: RefCell<HashMap<Oid, (i64, Engine)>> = RefCell::default();
}

pub fn step(store: &Store, _worker: usize) -> Result<StepResult> {
    if !Lock::new(store.oid, DISPATCHING_LOCK, 0).try_take() {
        return Ok(Next::Continue(POLL).into());
    }
    let began = pg::now();
    scope::with_new_snapshot(|| locked_step(&store.refreshed()?, began)).map(StepResult::from)
}

fn locked_step(store: &Store, now: i64) -> Result<Next> {
    const SELECT: &str = "SELECT t, queue_end, stepped_at FROM @store@.dispatch";
    const UPDATE: &str = "UPDATE @store@.dispatch SET t = $1, queue_end = $2, stepped_at = $3";
    const FIRST_AMENDED: &str =
        "SELECT min((SELECT t FROM @store@.log WHERE tx = a.tx)) FROM @store@.amendment a";
    let row = store
        .collect(SELECT, &[], |row| Ok((row.get::<i64>(0)?, row.get(1)?, row.get::<Instant>(2)?.0)))?
        .pop();
    let (mut t, queue_end, mut stepped_at) =
        row.ok_or_else(|| Error::new(SqlState::DAMAGED, "the table \"dispatch\" is empty"))?;
    let base_url = settings::base_url();
    let mut engine = match ENGINES.with_borrow_mut(|engines| engines.remove(&store.oid)) {
        Some((valid_at, engine)) if valid_at == stepped_at && engine.is_valid_for(store, &base_url) => engine,
        _ => Engine::load(store, &base_url)?,
    };
    if engine.streams.is_empty() {
        let Some(first) = store.collect(FIRST_AMENDED, &[], |row| row.get::<Option<i64>>(0))?[0] else {
            return Ok(Next::Idle);
        };
        // No subscription needs the earlier transactions, so skip them.
        t = t.max((first - 1).min(snapshot::horizon(store)?));
    }
    let horizon = snapshot::horizon(store)?;
    let transactions = feed::next_transactions(store, t, horizon, STEP_CHANGES)?;
    let mut batch = Batch { store, engine: &mut engine, queue_end, queue: Vec::new(), runs: BTreeMap::new() };
    batch.read(&transactions)?;
    let queue_end = batch.queue_end;
    t = transactions.last().map_or(t.max(horizon), |last| last.t);
    let is_blocked = log::newest(store)?.is_some_and(|newest| newest.t > horizon);
    if t >= horizon && !is_blocked {
        engine.end_before(store, now)?;
    }
    engine.beat(stepped_at, now);
    if !transactions.is_empty() || !engine.to_notify.is_empty() {
        notify(store, &mut engine)?;
        stepped_at = if now == stepped_at { now + 1 } else { now };
        store.modify(UPDATE, &[Value::Int8(t), Value::Int8(queue_end), Value::Instant(stepped_at)])?;
    }
    let wait = engine.next_time(now).map(|time| Duration::from_micros((time - pg::now()).max(0) as u64));
    let next = match (t < horizon, is_blocked) {
        (true, _) => Next::Continue(Duration::ZERO),
        (false, true) => Next::Rest(POLL),
        _ if engine.streams.is_empty() => Next::Idle,
        _ => Next::Rest(wait.unwrap_or(LONGEST_REST)),
    };
    ENGINES.with_borrow_mut(|engines| engines.insert(store.oid, (stepped_at, engine)));
    Ok(next)
}

/// Any role can listen on any channel, so a notification tells only that there is something to read.
fn notify(store: &Store, engine: &mut Engine) -> Result<()> {
    // A listener that stays in a transaction fills the server's queue, and then a commit that notifies fails.
    const NOTIFY: &str = "
        SELECT pg_notify(channel, payload) FROM unnest($1, $2) n (channel, payload)
        WHERE (SELECT pg_notification_queue_usage()) < 0.9";
    let (mut channels, mut payloads) = (Vec::new(), Vec::new());
    let (numbers, stopped) = (std::mem::take(&mut engine.to_notify), std::mem::take(&mut engine.stopped));
    for stream in numbers.iter().filter_map(|number| engine.streams.get(number).or(stopped.get(number))) {
        channels.push(match &stream.subscription.channel {
            Channel::Notify(name) => name.as_str(),
            Channel::RestHook(_) => REST_HOOK_CHANNEL,
        });
        // An id has no character that JSON escapes.
        payloads.push(format!(r#"{{"subscription":"{}","event_number":{}}}"#, stream.id, stream.last_event));
    }
    if !channels.is_empty() {
        store.modify(
            NOTIFY,
            &[Value::Texts(&channels), Value::Texts(&Vec::from_iter(payloads.iter().map(String::as_str)))],
        )?;
    }
    Ok(())
}

struct Amendment {
    /// The amendment's `t` and instant, which give its order among the changes.
    place: (i64, i64),
    serial: i64,
    subject: i64,
    action: i16,
    subscriber: Option<String>,
    definition: Option<Jsonb>,
    base_url: String,
    claims: String,
}

struct Queued {
    topic: i64,
    position: i64,
    t: i64,
    committed_at: i64,
    tx: i64,
    key: i64,
    version: i32,
    resource_type: TypeCode,
}

struct Batch<'a> {
    store: &'a Store,
    engine: &'a mut Engine,
    queue_end: i64,
    queue: Vec<Queued>,
    /// The topic and the new positions of each subscription.
    runs: BTreeMap<i64, (i64, Vec<i64>)>,
}

impl Batch<'_> {
    fn read(&mut self, transactions: &[LogEntry]) -> Result<()> {
        if transactions.is_empty() {
            return Ok(());
        }
        let store = self.store;
        let mut amendments = take_amendments(store, &feed::commits(transactions))?;
        self.engine.check_rights(store)?;
        let is_watched = |code: &TypeCode| self.engine.matcher.watches(*code);
        let is_relevant = |row: &&LogEntry| !amendments.is_empty() || row.tallies.0.keys().any(is_watched);
        let commits = feed::commits(transactions.iter().filter(is_relevant));
        let keys: HashMap<i64, i64> = transactions.iter().map(|row| (row.t, row.tx)).collect();
        let mut around = BeforeAndAfter::new(store, 0);
        feed::read(
            store,
            &commits,
            ChangeFilter { with_values: true, ..ChangeFilter::default() },
            &mut |changes| {
                for change in changes {
                    pg::check_for_interrupts();
                    while let Some(amendment) =
                        amendments.pop_front_if(|next| next.place < (change.t, change.last_updated))
                    {
                        self.amend(amendment)?;
                    }
                    if around.t != change.t {
                        around = BeforeAndAfter::new(store, change.t);
                    }
                    self.evaluate(change, keys[&change.t], &around)?;
                }
                self.flush().map(|()| Flow::Continue)
            },
        )?;
        amendments.into_iter().try_for_each(|amendment| self.amend(amendment))
    }

    fn amend(&mut self, amendment: Amendment) -> Result<()> {
        // Flush first: a row of `run` has only one topic, and the engine reads a subscription's event count from that
        // table.
        self.flush()?;
        let Amendment { subject, action, subscriber, definition, base_url, claims, .. } = amendment;
        match (subscriber, definition) {
            (_, definition) if action == Action::SetTopic as i16 => {
                self.engine.set_topic(self.store, subject, definition.as_ref(), &base_url)
            }
            _ if action == Action::Stop as i16 => self.engine.stop(self.store, subject),
            (_, Some(resource)) if action == Action::Restate as i16 => {
                Engine::restate(self.store, subject, &resource)
            }
            (_, Some(resource)) if action == Action::Report as i16 => {
                self.engine.take_report(self.store, subject, &resource)
            }
            (Some(subscriber), Some(resource)) => {
                let origin = Origin { base_url: &base_url, claims: &claims };
                self.engine.set_subscription(self.store, subject, &subscriber, &resource, origin)
            }
            _ => self.engine.delete_subscription(self.store, subject),
        }
    }

    fn evaluate(&mut self, change: &Change, tx: i64, around: &BeforeAndAfter) -> Result<()> {
        let logged = LoggedChange::new(change, around);
        if !self.engine.matcher.watches(change.resource_type) || logged.deletes_erased()? {
            return Ok(());
        }
        let Change { t, committed_at, resource_type, key, version, .. } = *change;
        let located = |error: Error| error.at(format_args!("a change at t {t}"));
        for outcome in self.engine.matcher.evaluate(&logged)? {
            match outcome {
                MatchOutcome::Event { topic, mut subscriptions } => {
                    subscriptions
                        .retain(|number| !self.engine.streams[number].subscription.has_ended(committed_at));
                    self.queue_end += 1;
                    let position = self.queue_end;
                    self.queue.push(Queued {
                        topic,
                        position,
                        t,
                        committed_at,
                        tx,
                        key,
                        version,
                        resource_type,
                    });
                    for number in subscriptions {
                        self.runs.entry(number).or_insert((topic, Vec::new())).1.push(position);
                    }
                }
                MatchOutcome::TopicFailed(topic, error) => {
                    self.engine.fail_topic(self.store, topic, &located(error))?
                }
                MatchOutcome::FilterFailed(number, error) => {
                    self.engine.fail(self.store, number, &located(error))?
                }
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        const APPEND: &str = "INSERT INTO @store@.queue SELECT * FROM unnest($1, $2, $3, $4, $5, $6, $7, $8)";
        const RUNS: &str = "
            INSERT INTO @store@.run SELECT subscription, last_event, topic, $4, $5[start + 1:stop]
            FROM unnest($1, $2, $3, $6, $7) r (subscription, last_event, topic, start, stop)";
        let queue = std::mem::take(&mut self.queue);
        if queue.is_empty() {
            return Ok(());
        }
        let column = |read: fn(&Queued) -> i64| Vec::from_iter(queue.iter().map(read));
        self.store.modify(
            APPEND,
            &[
                Value::Int8s(&column(|row| row.topic)),
                Value::Int8s(&column(|row| row.position)),
                Value::Int8s(&column(|row| row.t)),
                Value::Instants(&column(|row| row.committed_at)),
                Value::Int8s(&column(|row| row.tx)),
                Value::Int8s(&column(|row| row.key)),
                Value::Int4s(&Vec::from_iter(queue.iter().map(|row| row.version))),
                Value::Int2s(&Vec::from_iter(queue.iter().map(|row| row.resource_type.0 as i16))),
            ],
        )?;
        let runs = Vec::from_iter(std::mem::take(&mut self.runs));
        for runs in runs.chunks(500) {
            let [mut numbers, mut lasts, mut topics, mut all] = [const { Vec::new() }; 4];
            let mut bounds = vec![0];
            for (number, (topic, positions)) in runs {
                let Some(stream) = self.engine.streams.get_mut(number) else { continue };
                stream.last_event += positions.len() as i64;
                numbers.push(*number);
                lasts.push(stream.last_event);
                topics.push(*topic);
                all.extend(positions);
                bounds.push(all.len() as i32);
            }
            let values = [
                Value::Int8s(&numbers),
                Value::Int8s(&lasts),
                Value::Int8s(&topics),
                Value::Instant(pg::now()),
                Value::Int8s(&all),
                Value::Int4s(&bounds[..numbers.len()]),
                Value::Int4s(&bounds[1..]),
            ];
            self.store.modify(RUNS, &values)?;
            self.engine.to_notify.extend(numbers);
        }
        Ok(())
    }
}

fn take_amendments(store: &Store, commits: &Commits) -> Result<VecDeque<Amendment>> {
    const SELECT: &str = "
        SELECT tx, instant, serial, subject, action, subscriber, definition, base_url, claims
        FROM @store@.amendment WHERE tx = ANY ($1)";
    let keys = Vec::from_iter(commits.keys().copied());
    let mut amendments = store.collect(SELECT, &[Value::Int8s(&keys)], |row| {
        Ok(Amendment {
            place: (commits[&row.get(0)?].0, row.get::<Instant>(1)?.0),
            serial: row.get(2)?,
            subject: row.get(3)?,
            action: row.get(4)?,
            subscriber: text(row, 5)?,
            definition: document(row, 6)?,
            base_url: row.get::<&str>(7)?.to_owned(),
            claims: row.get::<&str>(8)?.to_owned(),
        })
    })?;
    if !amendments.is_empty() {
        store.modify("DELETE FROM @store@.amendment WHERE tx = ANY ($1)", &[Value::Int8s(&keys)])?;
    }
    amendments.sort_by_key(|amendment| (amendment.place.0, amendment.serial));
    Ok(amendments.into())
}
