//! A request, and the interaction that its method and URL name.

use super::Failure;
use super::precondition::Preconditions;
use crate::definitions::{Definitions, TypeCode};
use crate::error::quoted;
use crate::jsonb::Json;
use crate::query::text::QueryText;
use crate::resource::{check_id, known_type};
use crate::{Error, Result};

/// In the order in which a Bundle's entries are processed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Method {
    Delete,
    Post,
    Put,
    Patch,
    Get,
    Head,
}

impl Method {
    pub fn parse(text: &str) -> Result<Self> {
        Ok(match text {
            "DELETE" => Self::Delete,
            "POST" => Self::Post,
            "PUT" => Self::Put,
            "PATCH" => Self::Patch,
            "GET" => Self::Get,
            "HEAD" => Self::Head,
            _ => {
                return Err(Error::invalid(format!("unknown method {}", quoted(text)))
                    .with_hint("Use GET, HEAD, POST, PUT, PATCH or DELETE."));
            }
        })
    }
}

#[derive(Clone, Debug)]
pub enum Payload<'a> {
    None,
    /// Its limits have been checked.
    Resource(Json<'a>),
    /// The text of a JSON Patch.
    Patch(Vec<u8>),
}

#[derive(Clone, Debug)]
pub struct Request<'a> {
    pub method: Method,
    /// Relative to the base URL, or starting with it.
    pub url: &'a str,
    pub payload: Payload<'a>,
    pub preconditions: Preconditions,
    pub if_none_exist: Option<&'a str>,
    /// Unix microseconds.
    pub if_modified_since: Option<i64>,
}

/// What a write applies to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Id(String),
    /// The request's URL is a condition.
    Matching,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Interaction {
    Read {
        code: TypeCode,
        id: String,
        version: Option<String>,
    },
    Search,
    History,
    Create(TypeCode),
    Update(TypeCode, Target),
    Patch(TypeCode, Target),
    Delete(TypeCode, Target),
    /// A transaction or a batch.
    Bundle,
}

impl Interaction {
    pub fn of(request: &Request, definitions: &'static Definitions, base_url: &str) -> Result<Self, Failure> {
        use Method::{Delete, Get, Head, Patch, Post, Put};

        let QueryText { path, parameters } = QueryText::parse(request.url, base_url)?;
        if path.contains("://") {
            let error = Error::invalid(format!("{} is not a URL of this store", quoted(request.url)));
            return Err(error.with_hint("Leave out the base, or set fhir.base_url to it.").into());
        }
        let segments: Vec<&str> = path.split('/').filter(|_| !path.is_empty()).collect();
        if let Some(name) = segments.last().filter(|last| last.starts_with('$') || path == "metadata") {
            return Err(Error::unsupported(format!("{} is not supported here", quoted(name))).into());
        }
        let code = || known_type(definitions, segments[0]);
        let only = |allowed: &[&str]| {
            let mut names = parameters.iter().map(|(name, _)| name.as_str());
            match names.find(|name| !["_format", "_pretty"].contains(name) && !allowed.contains(name)) {
                Some(name) => {
                    Err(Error::invalid(format!("parameter {}: this request does not take it", quoted(name))))
                }
                None => Ok(()),
            }
        };
        let target = || match segments.get(1) {
            Some(id) => only(&[]).and(check_id(id)).map(|id| Target::Id(id.to_owned())),
            None => Ok(Target::Matching),
        };
        Ok(match (request.method, &segments[..]) {
            (Get | Head, ["_history"] | [_, "_history"] | [_, _, "_history"]) => Self::History,
            (Get | Head | Post, [.., "_search"]) | (Get | Head, [] | [_] | [_, _, _]) => Self::Search,
            (Get | Head, [_, id] | [_, id, "_history", _]) => {
                only(&["_summary", "_elements"])?;
                let version = segments.get(3).map(|version| check_id(version)).transpose()?;
                Self::Read {
                    code: code()?,
                    id: check_id(id)?.to_owned(),
                    version: version.map(str::to_owned),
                }
            }
            (Post, []) => Self::Bundle,
            (Post, [_]) => only(&[]).and(code()).map(Self::Create)?,
            (Put, [_] | [_, _]) => Self::Update(code()?, target()?),
            (Patch, [_] | [_, _]) => Self::Patch(code()?, target()?),
            (Delete, [_] | [_, _]) => Self::Delete(code()?, target()?),
            (method, _) => {
                let method = format!("{method:?}").to_uppercase();
                let error = Error::invalid(format!("{method} does not apply to {}", quoted(request.url)));
                return Err(Failure { status: 405, error });
            }
        })
    }

    pub fn is_read(&self) -> bool {
        matches!(self, Self::Read { .. } | Self::Search | Self::History)
    }
}
