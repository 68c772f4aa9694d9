//! The `$` operations: their URLs, what they take, and Parameters.

use std::str::FromStr;

use super::interaction::type_in_path;
use super::{FORMAT_PARAMETERS, Failure, Method, Name, Payload, Request};
use crate::definitions::{Definitions, TypeCode};
use crate::error::quoted;
use crate::jsonb::{Json, Kind, Tree};
use crate::params::syntax::malformed;
use crate::query::text::QueryText;
use crate::resource::check_id;
use crate::{Error, Result};

/// The name and the FHIR type of each parameter that an operation takes.
pub type Inputs = &'static [(&'static str, &'static str)];

pub const ERASE_INPUTS: Inputs =
    &[("id", "string"), ("version", "integer"), ("reason", "string"), ("patient", "string")];

pub const REINDEX_INPUTS: Inputs = &[
    ("scope", "string"),
    ("maximumConcurrency", "integer"),
    ("maximumNumberOfResourcesPerQuery", "integer"),
    ("queryDelayIntervalInMilliseconds", "integer"),
];

const PARAMETERS_MEMBERS: [&str; 6] =
    ["resourceType", "id", "meta", "implicitRules", "language", "parameter"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operation {
    Everything(Name),
    Purge(Name),
    /// Without an id, a parameter gives it.
    Erase(TypeCode, Option<String>),
    SubscriptionStatus(Option<Name>),
    SubscriptionEvents(Name),
    /// With the resource, if the URL names one.
    Reindex(Option<Name>),
    ListJobs,
    ShowJob(i64),
    SteerJob(i64),
    CancelJob(i64),
}

impl Operation {
    /// `None` when the method does not apply to the operation.
    pub(super) fn route(
        method: Method,
        segments: &[&str],
        definitions: &'static Definitions,
    ) -> Result<Option<Self>, Failure> {
        let name = |type_name, id| {
            Ok::<_, Failure>((type_in_path(definitions, type_name)?, check_id(id)?.to_owned()))
        };
        let operation = match *segments {
            ["Patient", id, "$everything"] => Self::Everything(name("Patient", id)?),
            ["Patient", id, "$purge"] => Self::Purge(name("Patient", id)?),
            [type_name, "$erase"] => Self::Erase(type_in_path(definitions, type_name)?, None),
            [type_name, id, "$erase"] => name(type_name, id).map(|(code, id)| Self::Erase(code, Some(id)))?,
            ["Subscription", "$status"] => Self::SubscriptionStatus(None),
            ["Subscription", id, "$status"] => Self::SubscriptionStatus(Some(name("Subscription", id)?)),
            ["Subscription", id, "$events"] => Self::SubscriptionEvents(name("Subscription", id)?),
            [type_name, id, "$reindex"] => Self::Reindex(Some(name(type_name, id)?)),
            ["$reindex"] if method.is_safe() => Self::ListJobs,
            ["$reindex"] => Self::Reindex(None),
            ["$reindex", id] => {
                let id = id.parse().map_err(|_| no_such_job(id))?;
                return Ok(match method {
                    Method::Get | Method::Head => Some(Self::ShowJob(id)),
                    Method::Patch => Some(Self::SteerJob(id)),
                    Method::Delete => Some(Self::CancelJob(id)),
                    Method::Post | Method::Put => None,
                });
            }
            _ => {
                let error =
                    Error::unsupported(format!("there is no operation {}", quoted(&segments.join("/"))));
                return Err(error.with_hint("GET metadata lists the operations.").into());
            }
        };
        Ok((method == Method::Post || method.is_safe() && operation.is_read()).then_some(operation))
    }

    pub fn is_read(&self) -> bool {
        !matches!(
            self,
            Self::Purge(_) | Self::Erase(..) | Self::Reindex(_) | Self::SteerJob(_) | Self::CancelJob(_)
        )
    }
}

pub fn no_such_job(id: &str) -> Failure {
    Failure::not_found(Error::invalid(format!("there is no reindex job {}", quoted(id))))
}

/// An operation's parameters as text: those of its URL, then those of its body.
pub struct Arguments(pub Vec<(String, String)>);

impl Arguments {
    pub fn of(request: &Request, base_url: &str) -> Result<Self> {
        let mut arguments = QueryText::parse(&request.url, base_url)?.parameters;
        if let Payload::Resource(body) = request.payload {
            let is_list = body.get("parameter").is_none_or(|list| list.kind() == Kind::Array);
            if body.text("resourceType") != Some("Parameters") || !is_list {
                return Err(Error::invalid("an operation takes a Parameters resource"));
            }
            // A misspelt list would pass for an empty one, which can ask for more: to erase every version.
            if let Some((key, _)) = body.entries().find(|(key, _)| !PARAMETERS_MEMBERS.contains(key)) {
                return Err(Error::invalid(format!("Parameters has no element {}", quoted(key)))
                    .suggesting(key, PARAMETERS_MEMBERS));
            }
            for (at, parameter) in body.list("parameter").enumerate() {
                arguments.push(argument(parameter).ok_or_else(|| {
                    Error::invalid("expected a name and one simple value")
                        .at(format_args!("Parameters.parameter[{at}]"))
                })?);
            }
        }
        Ok(Self(arguments))
    }

    /// Refuses any other name, under any handling: an ignored `version` would erase a whole resource.
    pub fn only<'n>(self, names: impl IntoIterator<Item = &'n str> + Clone) -> Result<Self> {
        let is_known = |name: &str| {
            names.clone().into_iter().any(|known| known == name) || FORMAT_PARAMETERS.contains(&name)
        };
        match self.0.iter().find(|(name, _)| !is_known(name)) {
            Some((name, _)) => {
                Err(located(Error::invalid("this operation does not take it").suggesting(name, names), name))
            }
            None => Ok(self),
        }
    }

    /// Every value of a parameter that may repeat or hold a list.
    pub fn listed(&self, name: &str) -> Vec<&str> {
        self.all(name).flat_map(|value| value.split(',')).filter(|value| !value.is_empty()).collect()
    }

    pub fn text(&self, name: &str) -> Result<Option<&str>> {
        let mut values = self.all(name);
        match (values.next(), values.next()) {
            (first, None) => Ok(first),
            _ => Err(located(Error::invalid("it is given twice"), name)),
        }
    }

    pub fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        let parse =
            |text: &str| text.parse().map_err(|_| located(malformed(text, "a whole number in range"), name));
        self.text(name)?.map(parse).transpose()
    }

    fn all<'s>(&'s self, name: &str) -> impl Iterator<Item = &'s str> {
        self.0.iter().filter(move |(known, _)| known == name).map(|(_, value)| value.as_str())
    }
}

pub fn located(error: Error, name: &str) -> Error {
    error.at(format_args!("parameter {}", quoted(name)))
}

fn argument(parameter: Json) -> Option<(String, String)> {
    let mut values = parameter.entries().filter(|(key, _)| key.starts_with("value"));
    let (Some((_, value)), None) = (values.next(), values.next()) else { return None };
    let text = match value.kind() {
        Kind::String => value.as_str()?.to_owned(),
        Kind::Number | Kind::Bool => value.to_string(),
        _ => value.text("reference")?.to_owned(),
    };
    Some((parameter.text("name")?.to_owned(), text))
}

/// `key` is a member such as `valueString`, or `part`.
pub fn parameter<'a>(name: &'a str, key: &'a str, value: impl Into<Tree<'a>>) -> Tree<'a> {
    Tree::object([("name", name.into()), (key, value.into())])
}

pub fn parameters(list: Vec<Tree>) -> Tree {
    Tree::object([("resourceType", "Parameters".into()), ("parameter", Tree::Array(list))])
}

pub fn number<'a>(value: impl ToString) -> Tree<'a> {
    Tree::Number(value.to_string().into())
}

/// A Bundle of all matches, each with its `fullUrl`.
pub fn searchset<'a>(own_link: String, matches: Vec<(String, Tree<'a>)>) -> Tree<'a> {
    let mut bundle = Tree::object([
        ("resourceType", "Bundle".into()),
        ("type", "searchset".into()),
        ("total", number(matches.len())),
        ("link", Tree::Array(vec![Tree::object([("relation", "self".into()), ("url", own_link.into())])])),
    ]);
    let entry = |(full_url, resource): (String, Tree<'a>)| {
        let search = Tree::object([("mode", "match".into())]);
        Tree::object([("fullUrl", full_url.into()), ("resource", resource), ("search", search)])
    };
    if !matches.is_empty() {
        bundle.set("entry", Tree::Array(matches.into_iter().map(entry).collect()));
    }
    bundle
}
