//! A notification Bundle: the subscription's status, and then what its events are about.

use std::collections::HashSet;

use super::BACKPORT;
use super::criteria::Interaction;
use super::subscription::{Content, Status};
use crate::definitions::Definitions;
use crate::error::quoted;
use crate::jsonb::{Jsonb, Tree};
use crate::resource::{instant_text, new_id};
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Handshake,
    Heartbeat,
    Events,
    Status,
    Replay,
}

impl Purpose {
    pub fn code(self) -> &'static str {
        ["handshake", "heartbeat", "event-notification", "query-status", "query-event"][self as usize]
    }

    pub fn parse(code: &str) -> Result<Self> {
        let all = [Self::Handshake, Self::Heartbeat, Self::Events, Self::Status, Self::Replay];
        all.into_iter().find(|purpose| purpose.code() == code).ok_or_else(|| {
            Error::invalid(format!("unknown notification type {}", quoted(code)))
                .with_hint(format!("Use one of {}.", all.map(Self::code).join(", ")))
        })
    }
}

pub struct EventResource {
    /// `Type/id`.
    pub reference: String,
    pub version: i32,
    pub document: Option<Jsonb>,
}

pub struct Event {
    pub number: i64,
    pub instant: i64,
    pub interaction: Interaction,
    pub focus: EventResource,
    pub context: Vec<EventResource>,
}

pub struct Notification<'a> {
    pub purpose: Purpose,
    pub subscription: &'a str,
    pub topic: &'a str,
    pub status: Status,
    pub error: Option<&'a str>,
    pub content: Content,
    pub event_count: i64,
    pub events: &'a [Event],
    pub base_url: &'a str,
    pub now: i64,
}

/// An element of the status: its names in a SubscriptionStatus and in Parameters, and its value.
struct Field<'a> {
    element: &'static str,
    parameter: &'static str,
    value: Datum<'a>,
}

enum Datum<'a> {
    Typed(&'static str, Tree<'a>),
    Parts(Vec<Field<'a>>),
}

fn field<'a>(
    element: &'static str,
    parameter: &'static str,
    key: &'static str,
    value: impl Into<Tree<'a>>,
) -> Field<'a> {
    Field { element, parameter, value: Datum::Typed(key, value.into()) }
}

fn as_parameters(fields: Vec<Field>) -> Tree {
    let parameters = fields.into_iter().map(|Field { parameter, value, .. }| match value {
        Datum::Typed(key, value) => Tree::object([("name", parameter.into()), (key, value)]),
        Datum::Parts(parts) => Tree::object([("name", parameter.into()), ("part", as_parameters(parts))]),
    });
    Tree::Array(parameters.collect())
}

fn as_elements(fields: Vec<Field>) -> Tree {
    let mut object = Tree::Object(Vec::new());
    for Field { element, value, .. } in fields {
        let value = match value {
            Datum::Typed(_, value) => value,
            Datum::Parts(parts) => as_elements(parts),
        };
        match object.get_mut(element) {
            Some(Tree::Array(values)) => values.push(value),
            _ if ["notificationEvent", "additionalContext", "error"].contains(&element) => {
                object.set(element, Tree::Array(vec![value]));
            }
            _ => object.set(element, value),
        }
    }
    object
}

impl<'a> Notification<'a> {
    /// R4 has no SubscriptionStatus, so there the guide uses Parameters.
    pub fn bundle(&self, definitions: &'static Definitions) -> Result<Jsonb> {
        let (id, is_native) = (new_id(), definitions.has_topic_subscriptions());
        let mut status = if definitions.resource_type("SubscriptionStatus").is_none() {
            let profile = Tree::Array(vec![format!("{BACKPORT}backport-subscription-status-r4").into()]);
            Tree::object([
                ("resourceType", "Parameters".into()),
                ("meta", Tree::object([("profile", profile)])),
                ("parameter", as_parameters(self.fields())),
            ])
        } else {
            let mut status = as_elements(self.fields());
            status.set("resourceType", "SubscriptionStatus");
            status
        };
        status.set("id", id.clone());
        // R5 allows no query-event without an event.
        if is_native && self.purpose == Purpose::Replay && self.events.is_empty() {
            status.set("type", Purpose::Status.code());
        }
        let url = self.url(&format!("Subscription/{}/$status", self.subscription));
        let mut entries = vec![entry(format!("urn:uuid:{id}"), Some(status), ["GET", "200"], url)];
        let events = if self.content == Content::Empty { &[] } else { self.events };
        let mut listed: HashSet<_> =
            events.iter().map(|event| (&event.focus.reference, event.focus.version)).collect();
        for event in events {
            entries.push(self.entry(&event.focus, Some(event.interaction)));
            let new = event.context.iter().filter(|about| listed.insert((&about.reference, about.version)));
            entries.extend(new.map(|about| self.entry(about, None)));
        }
        let (bundle_type, entries) = if is_native {
            ("subscription-notification", without_history(entries))
        } else {
            ("history", entries)
        };
        Tree::object([
            ("resourceType", "Bundle".into()),
            ("id", new_id().into()),
            ("type", bundle_type.into()),
            ("timestamp", instant_text(self.now).into()),
            ("entry", Tree::Array(entries)),
        ])
        .to_jsonb()
    }

    fn url(&self, reference: &str) -> String {
        match self.base_url.trim_end_matches('/') {
            "" => reference.to_owned(),
            base => format!("{base}/{reference}"),
        }
    }

    fn reference(&self, element: &'static str, parameter: &'static str, target: &str) -> Field<'a> {
        field(element, parameter, "valueReference", Tree::object([("reference", self.url(target).into())]))
    }

    fn fields(&self) -> Vec<Field<'a>> {
        let mut fields = vec![self.reference(
            "subscription",
            "subscription",
            &format!("Subscription/{}", self.subscription),
        )];
        // With the content `empty`, not even the subject of the notification is sent to the channel.
        if self.content != Content::Empty || self.purpose == Purpose::Status {
            fields.push(field("topic", "topic", "valueCanonical", self.topic));
        }
        let count = self.event_count.to_string();
        fields.extend([
            field("status", "status", "valueCode", self.status.code()),
            field("type", "type", "valueCode", self.purpose.code()),
            field("eventsSinceSubscriptionStart", "events-since-subscription-start", "valueString", count),
        ]);
        for event in self.events {
            let mut parts = vec![
                field("eventNumber", "event-number", "valueString", event.number.to_string()),
                field("timestamp", "timestamp", "valueInstant", instant_text(event.instant)),
            ];
            if self.content != Content::Empty {
                parts.push(self.reference("focus", "focus", &event.focus.reference));
                let context = event.context.iter();
                parts.extend(context.map(|other| {
                    self.reference("additionalContext", "additional-context", &other.reference)
                }));
            }
            fields.push(Field {
                element: "notificationEvent",
                parameter: "notification-event",
                value: Datum::Parts(parts),
            });
        }
        let concept = |text: &'a str| Tree::object([("text", text.into())]);
        fields
            .extend(self.error.map(|error| field("error", "error", "valueCodeableConcept", concept(error))));
        fields
    }

    fn entry(&self, about: &'a EventResource, interaction: Option<Interaction>) -> Tree<'a> {
        let exchange = match interaction {
            Some(Interaction::Create) => ["PUT", "201"],
            Some(Interaction::Update) => ["PUT", "200"],
            Some(Interaction::Delete) => ["DELETE", "204"],
            None => ["GET", "200"],
        };
        let document = about.document.as_ref().filter(|_| self.content == Content::FullResource);
        let resource = document.map(|document| document.root().into());
        let mut entry = entry(self.url(&about.reference), resource, exchange, about.reference.clone());
        if let Some(response) = entry.get_mut("response") {
            response.set("etag", format!("W/\"{}\"", about.version));
        }
        entry
    }
}

/// R5's own type of Bundle has no responses, and tells entries apart only by their URL and their resource's
/// version. Of those that it cannot tell apart, the last stays. The status lists every event.
fn without_history(mut entries: Vec<Tree>) -> Vec<Tree> {
    let mut seen = HashSet::new();
    entries.reverse();
    entries.retain_mut(|entry| {
        let text = |parent: &mut Tree, key| parent.get_mut(key)?.as_str().map(str::to_owned);
        let version = entry.remove("response").and_then(|mut response| text(&mut response, "etag"));
        let version = version.filter(|_| entry.get_mut("resource").is_some());
        seen.insert((text(entry, "fullUrl"), version))
    });
    entries.reverse();
    entries
}

fn entry<'a>(
    full_url: String,
    resource: Option<Tree<'a>>,
    [method, status]: [&'a str; 2],
    url: String,
) -> Tree<'a> {
    let members = [
        ("fullUrl", full_url.into()),
        ("request", Tree::object([("method", method.into()), ("url", url.into())])),
        ("response", Tree::object([("status", status.into())])),
    ];
    Tree::object(members.into_iter().chain(resource.map(|resource| ("resource", resource))))
}
