//! A Subscription: reading, checking and writing it. The Backport guide's form and the classic one are here,
//! and R5's is in `native`.

use super::filters::Filters;
use super::topic::{CriteriaTopic, Topic};
use super::{BACKPORT, native, object, objects, required_text, text};
use crate::definitions::Definitions;
use crate::error::quoted;
use crate::jsonb::{Json, Jsonb, Tree};
use crate::params::date::Interval;
use crate::query::Environment;
use crate::{Error, Result};

pub const NOTIFY: &str = "pg-notify";
pub(super) const NOTIFY_SCHEME: &str = "pg-notify:";
pub(super) const CHANNEL_SYSTEM: &str = "urn:fhir-ext:channel-type";
const MAX_CHANNEL_BYTES: usize = 63;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Requested,
    Active,
    Error,
    Off,
}

impl Status {
    pub fn code(self) -> &'static str {
        ["requested", "active", "error", "off"][self as usize]
    }

    pub fn parse(code: &str) -> Result<Self> {
        [Self::Requested, Self::Active, Self::Error, Self::Off]
            .into_iter()
            .find(|status| status.code() == code)
            .ok_or_else(|| {
                Error::invalid(format!("status: {} is not requested, active, error or off", quoted(code)))
            })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Empty,
    IdOnly,
    FullResource,
}

impl Content {
    pub fn code(self) -> &'static str {
        ["empty", "id-only", "full-resource"][self as usize]
    }

    pub fn parse(code: &str) -> Result<Self> {
        [Self::Empty, Self::IdOnly, Self::FullResource]
            .into_iter()
            .find(|content| content.code() == code)
            .ok_or_else(|| {
                Error::invalid(format!("unknown payload content {}", quoted(code)))
                    .with_hint("Use empty, id-only or full-resource.")
            })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Channel {
    /// The name that clients `LISTEN` on.
    Notify(String),
    RestHook(String),
}

pub struct Subscription {
    pub status: Status,
    pub error: Option<String>,
    /// The element that names the topic, for messages.
    pub topic_element: &'static str,
    pub topic_url: String,
    pub topic_version: Option<String>,
    /// The topic that stands for a classic Subscription's criteria.
    pub classic: Option<CriteriaTopic>,
    pub filters: Vec<String>,
    /// Each filter that was given a comparator apart from its value, with that comparator written twice.
    pub(super) doubly_compared: Vec<(usize, String)>,
    pub channel: Channel,
    pub content: Content,
    /// In seconds.
    pub heartbeat: Option<u32>,
    pub max_count: Option<u32>,
    /// Unix microseconds.
    pub end: Option<i64>,
}

/// Whether `criteria` is the URL of a topic, and not a search.
pub fn names_topic(criteria: &str) -> bool {
    !criteria.contains('?') && criteria.contains(':')
}

fn extensions<'a>(element: Json<'a>, name: &str) -> Result<Vec<Json<'a>>> {
    let mut found = objects(element, "extension")?;
    found.retain(|extension| extension.text("url").and_then(|url| url.strip_prefix(BACKPORT)) == Some(name));
    Ok(found)
}

pub(super) fn count(channel: Json, name: &str, key: &str, least: u32) -> Result<Option<u32>> {
    let number = |extension: &Json| {
        let number =
            extension.get(key).and_then(Json::as_number_text).and_then(|text| text.parse::<u32>().ok());
        number
            .filter(|number| *number >= least)
            .ok_or_else(|| Error::invalid(format!("{name}: expected a {key}")))
    };
    extensions(channel, name)?.first().map(number).transpose()
}

impl Subscription {
    pub fn parse(resource: Json, environment: Environment) -> Result<Self> {
        if environment.registry.definitions.has_topic_subscriptions() {
            return native::parse(resource, environment);
        }
        let criteria = required_text(resource, "criteria")?;
        let classic = (!names_topic(criteria)).then(|| CriteriaTopic::new(criteria, environment.base_url));
        let classic = classic.transpose().map_err(|error| error.at("criteria"))?;
        let (topic_url, topic_version) = match &classic {
            Some(topic) => (topic.url.as_str(), None),
            None => criteria.split_once('|').map_or((criteria, None), |(url, version)| (url, Some(version))),
        };
        let filters = extensions(object(resource, "_criteria")?, "backport-filter-criteria")?;
        let filters =
            filters.into_iter().map(|filter| required_text(filter, "valueString").map(str::to_owned));
        let element = object(resource, "channel")?;
        let in_channel = |error: Error| error.at("channel");
        let channel = Channel::parse(element).map_err(in_channel)?;
        Ok(Self {
            status: Status::parse(required_text(resource, "status")?)?,
            error: text(resource, "error")?.map(str::to_owned),
            topic_element: "criteria",
            doubly_compared: Vec::new(),
            topic_url: topic_url.to_owned(),
            topic_version: topic_version.map(str::to_owned),
            filters: filters.collect::<Result<_>>().map_err(|error| error.at("backport-filter-criteria"))?,
            content: content(element, &channel, classic.is_some())
                .map_err(|error| error.at("channel.payload"))?,
            heartbeat: count(element, "backport-heartbeat-period", "valueUnsignedInt", 0)
                .map_err(in_channel)?
                .filter(|seconds| *seconds > 0),
            max_count: count(element, "backport-max-count", "valuePositiveInt", 1).map_err(in_channel)?,
            end: end_of(resource, environment)?,
            classic,
            channel,
        })
    }

    /// Refuses a comparator on a parameter that has no order. Such a parameter would read `gt5` as a plain value
    /// and match nothing. It is recognized by accepting the comparator twice, as in `gtgt5`.
    pub fn check_comparators(&self, topic: &Topic, environment: Environment) -> Result<()> {
        let is_accepted =
            |filter: &String| Filters::parse(std::slice::from_ref(filter), topic, environment).is_ok();
        match self.doubly_compared.iter().find(|(_, filter)| is_accepted(filter)) {
            Some((position, _)) => Err(Error::invalid(format!(
                "filterBy[{position}]: comparator: only a date, a number or a quantity takes one"
            ))),
            None => Ok(()),
        }
    }

    pub fn has_ended(&self, now: i64) -> bool {
        self.end.is_some_and(|end| end < now)
    }
}

pub(super) fn end_of(resource: Json, environment: Environment) -> Result<Option<i64>> {
    let end = text(resource, "end")?.map(|end| Interval::parse(end, &environment.registry.time_zone));
    Ok(end.transpose().map_err(|error| error.at("end"))?.map(|end| (end.last / 1000) as i64))
}

impl Channel {
    fn parse(channel: Json) -> Result<Self> {
        let code = match extensions(object(channel, "_type")?, "backport-channel-type")?.first() {
            Some(custom) => required_text(object(*custom, "valueCoding")?, "code")?,
            None => required_text(channel, "type")?,
        };
        Self::new(code, text(channel, "endpoint")?.unwrap_or_default())
    }

    pub(super) fn new(code: &str, endpoint: &str) -> Result<Self> {
        let unsuitable = |hint: &str| {
            Error::invalid(format!("the endpoint {} does not suit a {code} channel", quoted(endpoint)))
                .with_hint(hint)
        };
        let known = "Use pg-notify or rest-hook.";
        match code {
            NOTIFY => match endpoint.strip_prefix(NOTIFY_SCHEME) {
                Some(name) if (1..=MAX_CHANNEL_BYTES).contains(&name.len()) => {
                    Ok(Self::Notify(name.to_owned()))
                }
                _ => Err(unsuitable("Write pg-notify:NAME, with a name of 1 to 63 bytes.")),
            },
            "rest-hook" if host(endpoint).is_some() => Ok(Self::RestHook(endpoint.to_owned())),
            "rest-hook" => Err(unsuitable("Write an http or https URL, without a user name.")),
            "websocket" | "email" | "sms" | "message" => {
                Err(Error::unsupported(format!("the channel type {} is not supported", quoted(code)))
                    .with_hint(known))
            }
            _ => Err(Error::invalid(format!("unknown channel type {}", quoted(code))).with_hint(known)),
        }
    }

    /// Its type, and its name or URL.
    pub fn parts(&self) -> (&'static str, &str) {
        match self {
            Self::Notify(name) => (NOTIFY, name),
            Self::RestHook(url) => ("rest-hook", url),
        }
    }
}

fn host(url: &str) -> Option<&str> {
    let rest = url.strip_prefix("https://").or_else(|| url.strip_prefix("http://"))?;
    let authority = rest.split(['/', '?', '#']).next()?;
    let host = match authority.strip_prefix('[') {
        Some(bracketed) => bracketed.split_once(']')?.0,
        None => authority.split(':').next()?,
    };
    let is_plain =
        !authority.contains(['@', '\\']) && !url.contains(|c: char| c.is_whitespace() || c.is_control());
    (is_plain && !host.is_empty()).then_some(host)
}

pub(super) fn check_media_type(media_type: Option<&str>) -> Result<()> {
    match media_type.map(|text| text.split(';').next().unwrap_or(text).trim()) {
        None | Some("application/fhir+json" | "application/json") => {}
        Some(xml @ ("application/fhir+xml" | "application/xml")) => {
            return Err(
                Error::unsupported(format!("{xml} is not supported")).with_hint("Use application/fhir+json.")
            );
        }
        Some(other) => {
            return Err(Error::invalid(format!("unknown payload type {}", quoted(other)))
                .with_hint("Use application/fhir+json."));
        }
    }
    Ok(())
}

fn content(element: Json, channel: &Channel, is_classic: bool) -> Result<Content> {
    let media_type = text(element, "payload")?;
    check_media_type(media_type)?;
    let content = match extensions(object(element, "_payload")?, "backport-payload-content")?.first() {
        Some(extension) => Content::parse(required_text(*extension, "valueCode")?)?,
        None if !is_classic => Content::IdOnly,
        None if media_type.is_some() => Content::FullResource,
        None => Content::Empty,
    };
    allowed_on(channel, content)
}

pub(super) fn allowed_on(channel: &Channel, content: Content) -> Result<Content> {
    let is_loopback =
        |host: &str| host == "localhost" || host.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback());
    match channel {
        Channel::RestHook(url)
            if content == Content::FullResource
                && url.starts_with("http:")
                && !host(url).is_some_and(is_loopback) =>
        {
            Err(Error::invalid("full-resource is not allowed on a channel without TLS")
                .with_hint("Use an https endpoint, or the content id-only."))
        }
        _ => Ok(content),
    }
}

fn extended<'a>(name: &str, key: &'a str, value: Tree<'a>) -> Tree<'a> {
    let extension = Tree::object([("url", format!("{BACKPORT}{name}").into()), (key, value)]);
    Tree::object([("extension", Tree::Array(vec![extension]))])
}

fn content_element(content: Content) -> Tree<'static> {
    extended("backport-payload-content", "valueCode", content.code().into())
}

/// An active Subscription on a `NOTIFY` channel, without an id.
pub fn on_channel(
    definitions: &'static Definitions,
    topic_url: &str,
    filter: Option<&str>,
    channel: &str,
    content: Content,
) -> Result<Jsonb> {
    if definitions.has_topic_subscriptions() {
        return native::on_channel(topic_url, filter, channel, content);
    }
    let coding = Tree::object([("system", CHANNEL_SYSTEM.into()), ("code", NOTIFY.into())]);
    let channel = Tree::object([
        // R4 allows no other codes here, and this is the one where the client connects.
        ("type", "websocket".into()),
        ("_type", extended("backport-channel-type", "valueCoding", coding)),
        ("endpoint", format!("{NOTIFY_SCHEME}{channel}").into()),
        ("payload", "application/fhir+json".into()),
        ("_payload", content_element(content)),
    ]);
    let mut resource = Tree::object([
        ("resourceType", "Subscription".into()),
        ("status", Status::Active.code().into()),
        ("reason", "fhir_subscribe".into()),
        ("criteria", topic_url.into()),
        ("channel", channel),
    ]);
    if let Some(filter) = filter {
        resource.set("_criteria", extended("backport-filter-criteria", "valueString", filter.into()));
    }
    resource.to_jsonb()
}

/// A classic Subscription in the guide's form, with the same meaning.
pub fn migrated(resource: Json, subscription: &Subscription) -> Result<Jsonb> {
    let mut tree = Tree::from(resource);
    tree.set("criteria", subscription.topic_url.as_str());
    if let Some(channel) = tree.get_mut("channel") {
        channel.set("payload", "application/fhir+json");
        channel.set("_payload", content_element(subscription.content));
    }
    tree.to_jsonb()
}

/// What [`with_status`] stored as the error, in either form.
pub fn error_of<'a>(resource: Json<'a>) -> Option<&'a str> {
    native::error_of(resource).or_else(|| resource.text("error"))
}

pub fn with_status(
    definitions: &'static Definitions,
    resource: Json,
    status: Status,
    error: Option<&str>,
) -> Result<Jsonb> {
    let mut tree = Tree::from(resource);
    if status != Status::Off || resource.text("status") != Some(native::ENTERED_IN_ERROR) {
        tree.set("status", status.code());
    }
    match error {
        _ if definitions.has_topic_subscriptions() => native::set_error(&mut tree, resource, error),
        Some(error) => tree.set("error", error),
        None => _ = tree.remove("error"),
    }
    tree.to_jsonb()
}
