//! The interaction that a method and a URL name.

use super::operation::{Operation, located};
use super::subsetting::SUBSET_PARAMETERS;
use super::{FORMAT_PARAMETERS, Failure, Method, Name};
use crate::definitions::{Definitions, TypeCode};
use crate::error::quoted;
use crate::query::text::QueryText;
use crate::query::{Handling, modifier};
use crate::resource::{check_id, known_type};
use crate::{Error, Result};

/// What a write applies to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Id(String),
    /// The request's URL is a condition.
    Matching,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Interaction {
    Capabilities,
    Read {
        name: Name,
        version: Option<String>,
    },
    /// With the path of the same search by GET, if the URL ends in `_search`.
    Search(Option<String>),
    /// With the resource, if it is of one.
    History(Option<Name>),
    Create(TypeCode),
    Update(TypeCode, Target),
    Patch(TypeCode, Target),
    Delete(TypeCode, Target),
    /// Of all old versions, or of one.
    DeleteHistory {
        name: Name,
        version: Option<String>,
    },
    Operation(Operation),
    /// A transaction or a batch.
    Bundle,
}

impl Interaction {
    pub fn of(
        method: Method,
        query: &QueryText,
        definitions: &'static Definitions,
        handling: Handling,
    ) -> Result<Self, Failure> {
        let Some(interaction) = route(method, &query.path, definitions)? else {
            let path = quoted(&query.path);
            return Err(match Self::methods(&query.path, definitions).is_empty() {
                true => Failure::not_found(Error::invalid(format!("{path} is not a path of the FHIR API"))),
                false => Failure {
                    status: 405,
                    error: Error::invalid(format!("{} does not apply to {path}", method.name())),
                },
            });
        };
        if matches!(interaction, Self::Read { .. } | Self::Capabilities | Self::History(_)) {
            for (name, _) in query.parameters.iter().filter(|(_, value)| !value.is_empty()) {
                modifier::check_general(name).map_err(|error| located(error, name))?;
            }
        }
        let taken: &[&str] = match &interaction {
            Self::Read { .. } | Self::Capabilities if handling == Handling::Lenient => {
                return Ok(interaction);
            }
            Self::Read { .. } => &SUBSET_PARAMETERS,
            Self::Capabilities => &["_summary", "_elements", "mode"],
            Self::Bundle | Self::Create(_) | Self::DeleteHistory { .. } => &[],
            Self::Update(_, Target::Id(_))
            | Self::Patch(_, Target::Id(_))
            | Self::Delete(_, Target::Id(_)) => &[],
            _ => return Ok(interaction),
        };
        let mut names = query.parameters.iter().map(|(name, _)| name.as_str());
        match names.find(|name| !FORMAT_PARAMETERS.contains(name) && !taken.contains(name)) {
            Some(name) => {
                Err(Error::invalid(format!("parameter {}: this request does not take it", quoted(name)))
                    .into())
            }
            None => Ok(interaction),
        }
    }

    /// The methods that apply to a path.
    pub fn methods(path: &str, definitions: &'static Definitions) -> Vec<Method> {
        let applies = |method: &Method| matches!(route(*method, path, definitions), Ok(Some(_)));
        Method::ALL.into_iter().filter(applies).collect()
    }

    pub fn is_read(&self) -> bool {
        match self {
            Self::Capabilities | Self::Read { .. } | Self::Search(_) | Self::History(_) => true,
            Self::Operation(operation) => operation.is_read(),
            _ => false,
        }
    }

    /// Whether it removes versions for good or steers a job, which no plan of a transaction can order.
    pub fn is_administration(&self) -> bool {
        !self.is_read() && matches!(self, Self::DeleteHistory { .. } | Self::Operation(_))
    }
}

/// `None` when the method does not apply to the path.
fn route(
    method: Method,
    path: &str,
    definitions: &'static Definitions,
) -> Result<Option<Interaction>, Failure> {
    use Method::{Delete, Get, Head, Patch, Post, Put};

    if path.contains("://") {
        let error = Error::invalid(format!("{} is not a URL of this store", quoted(path)));
        return Err(error.with_hint("Leave out the base, or set fhir.base_url to it.").into());
    }
    let segments: Vec<&str> = path.split('/').filter(|_| !path.is_empty()).collect();
    match (method, &segments[..]) {
        (Post, []) => return Ok(Some(Interaction::Bundle)),
        (Get | Head, []) => return Ok(Some(Interaction::Search(None))),
        (Get | Head | Post, ["_search"]) => return Ok(Some(Interaction::Search(Some(String::new())))),
        (Get | Head, ["_history"]) => return Ok(Some(Interaction::History(None))),
        (Get | Head, ["metadata"]) => return Ok(Some(Interaction::Capabilities)),
        (_, [] | ["_search" | "_history" | "metadata"]) => return Ok(None),
        _ if segments.iter().any(|segment| segment.starts_with('$')) => {
            return Ok(Operation::route(method, &segments, definitions)?.map(Interaction::Operation));
        }
        _ => {}
    }
    let code = type_in_path(definitions, segments[0])?;
    let name = |id| check_id(id).map(|id| (code, id.to_owned()));
    let version = |rest: &[&str]| rest.first().map(|text| check_id(text).map(str::to_owned)).transpose();
    let target = |id: &[&str]| {
        id.first().map_or(Ok(Target::Matching), |id| Ok::<_, Error>(Target::Id(check_id(id)?.into())))
    };
    let search = |parts: &[&str]| Interaction::Search(Some(parts.join("/")));
    let is_member = |member| member == "*" || definitions.resource_type(member).is_some();
    Ok(Some(match (method, &segments[1..]) {
        (Get | Head, ["_history"]) => Interaction::History(None),
        (Get | Head | Post, ["_search"]) => search(&segments[..1]),
        (_, ["_history" | "_search", ..]) => return Ok(None),
        (Get | Head, [id, "_history"]) => Interaction::History(Some(name(id)?)),
        (Get | Head, [id, "_history", number]) => {
            Interaction::Read { name: name(id)?, version: version(&[number])? }
        }
        (Delete, [id, "_history", rest @ ..]) if rest.len() < 2 => {
            Interaction::DeleteHistory { name: name(id)?, version: version(rest)? }
        }
        (Get | Head | Post, [id, "_search"]) => search(&[segments[0], id, "*"]),
        (Get | Head | Post, [_, member, "_search"]) if is_member(*member) => search(&segments[..3]),
        (Get | Head, [_, member]) if !is_member(*member) => {
            return type_in_path(definitions, member).map(|_| None);
        }
        (Get | Head, [] | [_, _]) => Interaction::Search(None),
        (Get | Head, [id]) => Interaction::Read { name: name(id)?, version: None },
        (Post, []) => Interaction::Create(code),
        (Put, id @ ([] | [_])) => Interaction::Update(code, target(id)?),
        (Patch, id @ ([] | [_])) => Interaction::Patch(code, target(id)?),
        (Delete, id @ ([] | [_])) => Interaction::Delete(code, target(id)?),
        _ => return Ok(None),
    }))
}

pub(super) fn type_in_path(definitions: &'static Definitions, name: &str) -> Result<TypeCode, Failure> {
    known_type(definitions, name).map_err(Failure::not_found)
}
