//! The headers of an HTTP request.

use std::collections::HashMap;

use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimeParser;

use super::Return;
use super::precondition::{Preconditions, Tags};
use crate::error::quoted;
use crate::jsonb::{Json, Kind};
use crate::query::Handling;
use crate::{Error, Result};

/// By name in lower case. The values of a repeated header are joined with commas, as HTTP allows.
#[derive(Default)]
pub struct Headers(HashMap<String, String>);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Preferences {
    pub wanted: Option<Return>,
    pub handling: Option<Handling>,
    pub is_synchronous: bool,
}

impl Headers {
    /// Takes an object whose members are simple values, or lists of them.
    pub fn parse(object: Json) -> Result<Self> {
        if object.kind() != Kind::Object {
            return Err(Error::invalid("headers: expected an object"));
        }
        let mut headers = HashMap::<String, String>::new();
        for (name, given) in object.entries() {
            for value in given.elements().chain((given.kind() != Kind::Array).then_some(given)) {
                let text = match value.kind() {
                    Kind::Null => continue,
                    Kind::Array | Kind::Object => {
                        return Err(Error::invalid(format!("header {}: expected a string", quoted(name))));
                    }
                    _ => value.as_str().map_or_else(|| value.to_string(), str::to_owned),
                };
                let known = headers.entry(name.to_ascii_lowercase()).or_default();
                known.extend([if known.is_empty() { "" } else { ", " }, text.trim()]);
            }
        }
        Ok(Self(headers))
    }

    pub fn get(&self, lower_case_name: &str) -> Option<&str> {
        self.0.get(lower_case_name).map(String::as_str)
    }

    /// A preference that is not understood is ignored, and of two the first counts (RFC 7240).
    pub fn preferences(&self) -> Preferences {
        let mut found = Preferences::default();
        // FHIR clients also put semicolons between preferences.
        for preference in self.get("prefer").unwrap_or_default().to_ascii_lowercase().rsplit([',', ';']) {
            let (name, value) = preference.split_once('=').unwrap_or((preference, ""));
            match (name.trim(), value.trim().trim_matches('"')) {
                ("return", "minimal") => found.wanted = Some(Return::Minimal),
                ("return", "representation") => found.wanted = Some(Return::Representation),
                ("return", "operationoutcome") => found.wanted = Some(Return::Outcome),
                ("handling", "strict") => found.handling = Some(Handling::Strict),
                ("handling", "lenient") => found.handling = Some(Handling::Lenient),
                ("respond-sync", _) => found.is_synchronous = true,
                _ => {}
            }
        }
        found
    }

    pub fn allows_partial_index(&self) -> bool {
        self.get("x-ms-use-partial-indices").is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }

    pub fn preconditions(&self) -> Result<Preconditions> {
        let tags = |name: &str| {
            self.get(&name.to_ascii_lowercase()).map(Tags::parse).transpose().map_err(|error| error.at(name))
        };
        let if_match = tags("If-Match")?;
        // Ignoring it would let through the write that it was meant to stop. If-Match takes its place.
        if if_match.is_none() && self.get("if-unmodified-since").is_some() {
            return Err(Error::unsupported("If-Unmodified-Since is not supported").with_hint("Use If-Match."));
        }
        Ok(Preconditions { if_match, if_none_match: tags("If-None-Match")? })
    }

    /// In Unix microseconds. An HTTP date stands for its whole second, and a malformed one is ignored.
    pub fn if_modified_since(&self) -> Option<i64> {
        let text = self.get("if-modified-since")?;
        match DateTimeParser::new().parse_timestamp(text) {
            Ok(second) => Some(second.as_microsecond() + 999_999),
            Err(_) => text.parse().ok().map(Timestamp::as_microsecond),
        }
    }
}
