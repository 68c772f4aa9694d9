//! A Subscription in R5's form, which has an element for each of the Backport guide's extensions.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::subscription::{
    CHANNEL_SYSTEM, Channel, Content, NOTIFY, NOTIFY_SCHEME, Status, Subscription, allowed_on,
    check_media_type, end_of,
};
use super::topic::types_named;
use super::{object, objects, required_text, text};
use crate::definitions::Definitions;
use crate::error::quoted;
use crate::jsonb::{Json, Jsonb, Tree};
use crate::params::syntax::{self, Prefix};
use crate::query::Environment;
use crate::query::text::parse_parameters;
use crate::{Error, Result};

pub(super) const ENTERED_IN_ERROR: &str = "entered-in-error";
/// R5 dropped the element `error`. A rest-hook needs it to recover from failures, so it is kept in this extension.
const ERROR_URL: &str = "urn:fhir-ext:subscription-error";

/// What would end a name or a value in a query, or be decoded there.
const IN_QUERY: &AsciiSet = &CONTROLS.add(b'%').add(b'&').add(b'+').add(b'=').add(b'?').add(b'#');

pub(super) fn parse(resource: Json, environment: Environment) -> Result<Subscription> {
    // To pass over the filters of another version's form would widen what a subscriber gets.
    if let Some(key) =
        ["criteria", "_criteria", "channel"].into_iter().find(|key| resource.get(key).is_some())
    {
        let version = environment.registry.definitions.version();
        return Err(Error::invalid(format!("{key}: a Subscription of FHIR {version} has no such element"))
            .with_hint("Use topic, filterBy, channelType and endpoint, or call fhir_subscribe."));
    }
    let topic = required_text(resource, "topic")?;
    let (topic_url, topic_version) = topic.split_once('|').map_or((topic, None), |(url, v)| (url, Some(v)));
    let (mut filters, mut doubly_compared) = (Vec::new(), Vec::new());
    for (position, element) in objects(resource, "filterBy")?.into_iter().enumerate() {
        let filter = Filter::parse(environment.registry.definitions, element)
            .map_err(|error| error.at(format_args!("filterBy[{position}]")))?;
        filters.push(filter.query(filter.comparator));
        if !filter.comparator.is_empty() {
            doubly_compared.push((position, filter.query(&filter.comparator.repeat(2))));
        }
    }
    let channel = required_text(object(resource, "channelType")?, "code")
        .and_then(|code| Channel::new(code, text(resource, "endpoint")?.unwrap_or_default()))
        .map_err(|error| error.at("channelType"))?;
    check_media_type(text(resource, "contentType")?).map_err(|error| error.at("contentType"))?;
    let content = text(resource, "content")?.map_or(Ok(Content::IdOnly), Content::parse);
    Ok(Subscription {
        status: match required_text(resource, "status")? {
            ENTERED_IN_ERROR => Status::Off,
            code => Status::parse(code)?,
        },
        error: error_of(resource).map(str::to_owned),
        topic_element: "topic",
        topic_url: topic_url.to_owned(),
        topic_version: topic_version.map(str::to_owned),
        classic: None,
        filters,
        doubly_compared,
        content: content
            .and_then(|content| allowed_on(&channel, content))
            .map_err(|error| error.at("content"))?,
        heartbeat: count(resource, "heartbeatPeriod", 0)?.filter(|seconds| *seconds > 0),
        max_count: count(resource, "maxCount", 1)?,
        end: end_of(resource, environment)?,
        channel,
    })
}

fn is_error(extension: &Json) -> bool {
    extension.text("url") == Some(ERROR_URL)
}

pub(super) fn error_of<'a>(resource: Json<'a>) -> Option<&'a str> {
    resource.list("extension").find(is_error)?.text("valueString")
}

pub(super) fn set_error<'a>(tree: &mut Tree<'a>, resource: Json<'a>, error: Option<&'a str>) {
    let others = resource.list("extension").filter(|extension| !is_error(extension)).map(Tree::from);
    let own = error.map(|error| Tree::object([("url", ERROR_URL.into()), ("valueString", error.into())]));
    let extensions = Vec::from_iter(others.chain(own));
    if extensions.is_empty() {
        tree.remove("extension");
    } else {
        tree.set("extension", Tree::Array(extensions));
    }
}

fn count(resource: Json, key: &str, least: u32) -> Result<Option<u32>> {
    let read = |value: Json| {
        let number =
            value.as_number_text().and_then(|text| text.parse().ok()).filter(|number| *number >= least);
        number.ok_or_else(|| Error::invalid(format!("{key}: expected a whole number from {least}")))
    };
    resource.get(key).map(read).transpose()
}

/// One `filterBy`.
struct Filter<'a> {
    /// Empty for every type of the topic.
    type_name: &'static str,
    /// With its modifier.
    name: String,
    comparator: &'a str,
    value: &'a str,
}

impl<'a> Filter<'a> {
    fn parse(definitions: &'static Definitions, element: Json<'a>) -> Result<Self> {
        let types = text(element, "resourceType")?.map(|url| types_named(definitions, url)).transpose()?;
        let type_name = match types.as_deref() {
            Some([only]) => definitions.type_name(*only),
            Some(several) if several.len() < definitions.resource_types().count() => {
                return Err(Error::unsupported("resourceType: name one concrete type, or leave it out"));
            }
            _ => "",
        };
        let (parameter, comparator) =
            (required_text(element, "filterParameter")?, text(element, "comparator")?);
        if let Some(unknown) = comparator.filter(|code| Prefix::named(code).is_none()) {
            return Err(Error::invalid(format!("comparator: {} is none", quoted(unknown)))
                .with_hint("Use eq, ne, gt, lt, ge, le, sa, eb or ap."));
        }
        let name = match text(element, "modifier")? {
            Some(_) if comparator.is_some() => {
                return Err(Error::invalid("it can have a comparator or a modifier, and not both"));
            }
            Some(modifier) => format!("{parameter}:{modifier}"),
            None => parameter.to_owned(),
        };
        let comparator = comparator.filter(|code| *code != "eq").unwrap_or_default();
        Ok(Self { type_name, name, comparator, value: required_text(element, "value")? })
    }

    /// As the Backport guide writes it, with `prefix` before each value.
    fn query(&self, prefix: &str) -> String {
        let values = syntax::split(self.value, ',').into_iter().map(|value| format!("{prefix}{value}"));
        let values = values.collect::<Vec<_>>().join(",");
        let [name, values] = [&self.name, &values].map(|text| utf8_percent_encode(text, IN_QUERY));
        format!("{}?{name}={values}", self.type_name)
    }
}

/// A filter in one of the guide's forms, as `filterBy` elements. A comparator stays in its value.
fn filter_elements(filter: &str) -> Result<Vec<Tree<'static>>> {
    let name = filter.split('=').next().unwrap_or(filter);
    let (type_name, parameters) = match name.find(['?', '.']) {
        Some(end) if name.starts_with(char::is_uppercase) => (Some(&filter[..end]), &filter[end + 1..]),
        _ => (None, filter.trim_start_matches('?')),
    };
    let elements = parse_parameters(parameters)?.into_iter().map(|(name, value)| {
        let is_modifier = |word: &str| {
            word.chars().all(|c| c.is_ascii_lowercase() || c == '-') && !name.starts_with("_has:")
        };
        let modified = name.rsplit_once(':').filter(|(_, word)| is_modifier(word));
        let parameter = modified.map_or(&name[..], |(parameter, _)| parameter);
        let members = [
            ("resourceType", type_name),
            ("filterParameter", Some(parameter)),
            ("modifier", modified.map(|(_, modifier)| modifier)),
            ("value", Some(&value[..])),
        ];
        Tree::object(members.into_iter().filter_map(|(key, text)| Some((key, text?.to_owned().into()))))
    });
    Ok(elements.collect())
}

pub(super) fn on_channel(
    topic_url: &str,
    filter: Option<&str>,
    channel: &str,
    content: Content,
) -> Result<Jsonb> {
    let mut resource = Tree::object([
        ("resourceType", "Subscription".into()),
        ("status", Status::Active.code().into()),
        ("reason", "fhir_subscribe".into()),
        ("topic", topic_url.into()),
        ("channelType", Tree::object([("system", CHANNEL_SYSTEM.into()), ("code", NOTIFY.into())])),
        ("endpoint", format!("{NOTIFY_SCHEME}{channel}").into()),
        ("contentType", "application/fhir+json".into()),
        ("content", content.code().into()),
    ]);
    if let Some(elements) = filter.map(filter_elements).transpose()?.filter(|elements| !elements.is_empty()) {
        resource.set("filterBy", Tree::Array(elements));
    }
    resource.to_jsonb()
}
