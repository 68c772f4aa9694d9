//! A request, whether it came over HTTP or in a Bundle.

use std::borrow::Cow;

use super::precondition::Preconditions;
use crate::error::quoted;
use crate::jsonb::Json;
use crate::{Error, Result};

/// Every request may have these. They concern the response's text and not what it says.
pub const FORMAT_PARAMETERS: [&str; 2] = ["_format", "_pretty"];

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
    pub const ALL: [Self; 6] = [Self::Get, Self::Head, Self::Post, Self::Put, Self::Patch, Self::Delete];

    pub fn name(self) -> &'static str {
        ["DELETE", "POST", "PUT", "PATCH", "GET", "HEAD"][self as usize]
    }

    pub fn parse(text: &str) -> Result<Self> {
        Self::ALL.into_iter().find(|method| method.name() == text).ok_or_else(|| {
            Error::invalid(format!("unknown method {}", quoted(text)))
                .with_hint("Use GET, HEAD, POST, PUT, PATCH or DELETE.")
        })
    }

    /// A client that left an id or a version empty would delete more than it meant to.
    pub fn check_url(self, url: &str) -> Result<()> {
        let path = url.split_once('?').map_or(url, |(path, _)| path);
        if self == Self::Delete && path.trim_end().ends_with('/') {
            return Err(Error::invalid("the path of a DELETE cannot end in a slash")
                .with_hint("Is an id or a version missing?"));
        }
        Ok(())
    }

    pub fn is_safe(self) -> bool {
        matches!(self, Self::Get | Self::Head)
    }
}

#[derive(Clone, Debug)]
pub enum Payload<'a> {
    None,
    /// Its limits have been checked.
    Resource(Json<'a>),
    /// The text of a JSON Patch.
    Patch(Vec<u8>),
    /// A JSON Merge Patch, whose limits have been checked.
    MergePatch(Json<'a>),
}

/// What a write answers with, as `Prefer: return=` asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Return {
    Minimal,
    Representation,
    Outcome,
}

#[derive(Clone, Debug)]
pub struct Request<'a> {
    pub method: Method,
    /// Relative to the base URL, or starting with it. In it and in `if_none_exist`, a plus is a plus.
    pub url: Cow<'a, str>,
    pub payload: Payload<'a>,
    pub preconditions: Preconditions,
    pub if_none_exist: Option<Cow<'a, str>>,
    /// Unix microseconds.
    pub if_modified_since: Option<i64>,
    /// `Prefer: respond-sync`.
    pub is_synchronous: bool,
}
