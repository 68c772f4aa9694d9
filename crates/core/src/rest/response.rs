//! A response, and the status and OperationOutcome of an error.

use crate::jsonb::{Json, Jsonb, Tree};
use crate::resource::instant_of;
use crate::{Error, Result};

/// An error with its HTTP status, where that says more than the SQLSTATE does.
#[derive(Debug)]
pub struct Failure {
    pub status: u16,
    pub error: Error,
}

impl Failure {
    pub fn not_found(error: Error) -> Self {
        Self { status: 404, error }
    }

    pub fn at(self, location: impl std::fmt::Display) -> Self {
        Self { error: self.error.at(location), ..self }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { status: status_of(error.state.0), error }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        failure.error
    }
}

pub fn status_of(state: &str) -> u16 {
    match (state, state.get(..2).unwrap_or_default()) {
        ("23000", _) => 412,
        ("23502" | "23514" | "P0001", _) => 422,
        ("42501", _) => 403,
        ("3F000", _) => 404,
        (_, "23" | "27" | "40" | "55") => 409,
        (_, "22" | "0A" | "54") => 400,
        (_, "25" | "53" | "57") => 503,
        _ => 500,
    }
}

/// One version of a resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Revision {
    pub version: i32,
    /// Unix microseconds.
    pub last_updated: i64,
}

impl Revision {
    pub fn of(stored: Json) -> Self {
        let version = stored.get("meta").and_then(|meta| meta.text("versionId")?.parse().ok());
        Self { version: version.unwrap_or_default(), last_updated: instant_of(stored) }
    }

    pub fn etag(self) -> String {
        format!("W/\"{}\"", self.version)
    }
}

#[derive(Clone, Debug, Default)]
pub enum Body {
    #[default]
    None,
    Resource(Jsonb),
    /// A resource that was written as JSON text.
    Text(String),
    Outcome(Jsonb),
}

#[derive(Clone, Debug, Default)]
pub struct Response {
    pub status: u16,
    /// `Patient/1/_history/2`, without the base URL.
    pub location: Option<String>,
    pub revision: Option<Revision>,
    pub body: Body,
    /// How many resources a delete removed.
    pub deleted: u64,
}

impl Response {
    pub fn new(status: u16) -> Self {
        Self { status, ..Self::default() }
    }

    pub fn of(resource: &Tree) -> Result<Self> {
        Ok(Self { body: Body::Resource(resource.to_jsonb()?), ..Self::new(200) })
    }

    pub fn informing(message: &str) -> Result<Self> {
        let issue = Tree::object([
            ("severity", "information".into()),
            ("code", "informational".into()),
            ("diagnostics", message.into()),
        ]);
        Ok(Self { body: outcome(issue)?, ..Self::new(200) })
    }

    /// The answer to a write, with an OperationOutcome as its body.
    pub fn with_outcome(self) -> Result<Self> {
        let message = match (&self.location, self.status) {
            (Some(location), 201) => format!("{location} has been created"),
            (Some(location), _) => format!("{location} is the current version"),
            (None, _) => "no such resource remains".to_owned(),
        };
        let status = if self.status == 204 { 200 } else { self.status };
        Ok(Self { status, body: Self::informing(&message)?.body, ..self })
    }

    pub fn failed(status: u16, state: &str, message: &str, hint: Option<&str>) -> Result<Self> {
        let code = match (status, state) {
            (404, _) => "not-found",
            (410, _) => "deleted",
            (403, _) => "forbidden",
            (405, _) | (_, "0A000") => "not-supported",
            (413 | 414, _) => "too-long",
            (_, "40001" | "40P01" | "55P03") | (503, _) => "transient",
            (409 | 412, _) => "conflict",
            (_, "54000") => "too-costly",
            (400, _) => "invalid",
            (422, _) => "business-rule",
            _ => "exception",
        };
        let mut details = Tree::object([("text", message.into())]);
        let coding = Tree::object([("code", state.into()), ("display", "SQLSTATE".into())]);
        details.set("coding", Tree::Array(vec![coding]));
        let diagnostics = hint.map_or(message.to_owned(), |hint| format!("{message}. {hint}"));
        let issue = Tree::object([
            ("severity", "error".into()),
            ("code", code.into()),
            ("details", details),
            ("diagnostics", diagnostics.into()),
        ]);
        Ok(Self { body: outcome(issue)?, ..Self::new(status) })
    }

    pub fn refusing(Failure { status, error }: &Failure) -> Result<Self> {
        Self::failed(*status, error.state.0, &error.message, error.hint.as_deref())
    }

    pub fn status_line(&self) -> String {
        let reason = match self.status {
            200 => "OK",
            201 => "Created",
            202 => "Accepted",
            204 => "No Content",
            304 => "Not Modified",
            400 => "Bad Request",
            403 => "Forbidden",
            404 => "Not Found",
            405 => "Method Not Allowed",
            409 => "Conflict",
            410 => "Gone",
            412 => "Precondition Failed",
            422 => "Unprocessable Entity",
            500 => "Internal Server Error",
            503 => "Service Unavailable",
            other => return other.to_string(),
        };
        format!("{} {reason}", self.status)
    }
}

fn outcome(issue: Tree) -> Result<Body> {
    let outcome =
        Tree::object([("resourceType", "OperationOutcome".into()), ("issue", Tree::Array(vec![issue]))]);
    outcome.to_jsonb().map(Body::Outcome)
}
