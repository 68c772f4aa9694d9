//! `fhir_notification`: a subscription's events or its status as a Bundle, with the caller's rights.

use std::collections::HashMap;
use std::ops::Range;

use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::Jsonb;
use fhir_core::query::page::LogicalSnapshot;
use fhir_core::query::{Handling, Search};
use fhir_core::subscriptions::notification::{Event, EventResource, Notification, Purpose};
use fhir_core::subscriptions::subscription::Content;
use fhir_core::subscriptions::topic;
use fhir_core::{Error, Result};

use super::register::stored_topic;
use super::state::{self, State};
use super::{change_data, events};
use crate::history::feed::{self, Change};
use crate::pg::{self, scope};
use crate::search::output::{Mode, SearchRun};
use crate::search::reader::SnapshotReader;
use crate::settings;
use crate::store::Store;
use crate::store::read::Body;

const DEFAULT_EVENTS: usize = 100;
const MAX_EVENTS: usize = 1000;

/// Returns `None` for an event notification that would have no events.
pub fn bundle(
    store: &Store,
    id: &str,
    purpose: Purpose,
    first: Option<i64>,
    last: Option<i64>,
) -> Result<Option<Jsonb>> {
    Ok(counted_bundle(store, id, purpose, first, last)?.map(|(bundle, _)| bundle))
}

/// As [`bundle`], and also returns the Bundle's `events-since-subscription-start`.
pub fn counted_bundle(
    store: &Store,
    id: &str,
    purpose: Purpose,
    first: Option<i64>,
    last: Option<i64>,
) -> Result<Option<(Jsonb, i64)>> {
    if purpose != Purpose::Replay && first.or(last).is_some() {
        return Err(Error::invalid("only a query-event takes a range of events"));
    }
    let base_url = settings::base_url();
    let compose = |state: &State, events: &[Event], event_count| {
        let subscription = &state.subscription;
        let notification = Notification {
            purpose,
            subscription: &state.id,
            topic: &subscription.topic_url,
            status: subscription.status,
            error: subscription.error.as_deref(),
            content: subscription.content,
            event_count,
            events,
            base_url: &base_url,
            now: pg::now(),
        };
        notification.bundle(store.definitions()).map(|bundle| (bundle, event_count))
    };
    if purpose == Purpose::Events {
        let next = events::reading(store, id, None, |state, after| {
            let count =
                state.subscription.max_count.map_or(DEFAULT_EVENTS, |count| MAX_EVENTS.min(count as usize));
            let events = collect(store, state, after..state.last_event, count, &base_url)?;
            events.last().map(|last| compose(state, &events, last.number)).transpose()
        });
        return Ok(next?.flatten());
    }
    scope::with_new_snapshot(|| {
        let state = state::of(store, id)?;
        let mut events = Vec::new();
        if purpose == Purpose::Replay {
            let after = first.map_or(state.trimmed, |first| first.saturating_sub(1));
            let until = last.unwrap_or(i64::MAX).min(state.last_event);
            if after >= 0 && until.saturating_sub(after) > MAX_EVENTS as i64 {
                return Err(Error::limit(format!("one Bundle can replay at most {MAX_EVENTS} events"))
                    .with_hint(format!("Ask for {} to {} first.", after + 1, after + MAX_EVENTS as i64)));
            }
            events = collect(store, &state, after..until, MAX_EVENTS, &base_url)?;
        }
        compose(&state, &events, state.last_event).map(Some)
    })
}

fn collect(
    store: &Store,
    state: &State,
    numbers: Range<i64>,
    count: usize,
    base_url: &str,
) -> Result<Vec<Event>> {
    let content = state.subscription.content;
    let topic = stored_topic(store, &state.subscription.topic_url)?.filter(|_| content != Content::Empty);
    let topic = topic.map(|stored| stored.definition);
    let mut shapes = HashMap::new();
    let mut events = Vec::new();
    events::each(store, state, numbers, count, &mut |numbers, changes| {
        let mut documents = Vec::new();
        if content == Content::FullResource {
            feed::with_documents(store, changes, &mut |_, body| {
                documents.push(body.map(Body::to_owned));
                Ok(())
            })?;
        }
        let mut documents = documents.into_iter();
        for (number, change) in numbers.iter().zip(changes) {
            let code = change.resource_type;
            let shape = shapes.entry(code).or_insert_with(|| shape(store, topic.as_ref(), code, base_url));
            let reference = format!("{}/{}", store.type_name(code), change.values().id());
            events.push(Event {
                number: *number,
                instant: change.committed_at,
                interaction: change_data::interaction(change),
                focus: EventResource {
                    reference,
                    version: change.version,
                    document: documents.next().flatten(),
                },
                context: included(store, change, shape, content, base_url)?,
            });
        }
        Ok(())
    })?;
    Ok(events)
}

/// The includes of the topic's `notificationShape` that this store supports. FHIR lets a server leave any out.
fn shape(store: &Store, topic: Option<&Jsonb>, code: TypeCode, base_url: &str) -> String {
    let mut includes =
        topic.map_or(Vec::new(), |topic| topic::includes(store.definitions(), topic.root(), code));
    let environment = store.environment(base_url, Handling::Strict);
    includes.retain(|include| {
        Search::parse(&format!("{}?{include}", store.type_name(code)), environment).is_ok()
    });
    includes.join("&")
}

/// The resources that the includes in `shape` find, as of the event's `t`.
fn included(
    store: &Store,
    change: &Change,
    shape: &str,
    content: Content,
    base_url: &str,
) -> Result<Vec<EventResource>> {
    let mut mentions = Vec::new();
    if !shape.is_empty() {
        let query = format!("{}?_id={}&{shape}", store.type_name(change.resource_type), change.values().id());
        let search = Search::parse(&query, store.environment(base_url, Handling::Strict))?;
        let reader = SnapshotReader::at(store, Some(LogicalSnapshot::at(change.t)))?;
        SearchRun::new(&reader, &search, base_url)?.rows(&mut |mode, found| {
            mentions.extend((mode == Mode::Include).then(|| EventResource {
                reference: format!("{}/{}", found.type_name, found.id),
                version: found.version,
                document: (content == Content::FullResource).then(|| found.body.to_owned()),
            }));
            Ok(())
        })?;
    }
    Ok(mentions)
}
