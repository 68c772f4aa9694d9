//! The coordinator's requests to a shard, and the shard's answers.
//!
//! A store's owner can forge both, so a `jsonb` value in them is validated before PostgreSQL gets it.

use fhir_core::jsonb::Jsonb;
use fhir_core::wire_format::{self, bytes};
use fhir_core::{Error, Result, SqlState};
use serde::{Deserialize, Serialize};

use super::layout::Range;
use super::search::SearchStep;
use crate::pg::datum::Value;
use crate::pg::sql::Access;
use crate::write::Existing;

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The facts about the store that a shard's node cannot look up. In a message, the task follows this header.
#[derive(Serialize, Deserialize)]
pub struct Header<'a> {
    pub fhir_version: &'a str,
    pub time_zone: &'a str,
    pub generation: i64,
    /// The registry as JSON. It is sent only after a shard has answered [`Part::Lacks`].
    pub entries: Option<&'a str>,
    pub has_fast_path: bool,
}

impl<'a> Header<'a> {
    pub fn before(&self, task: &[u8]) -> Vec<u8> {
        let mut message = wire_format::to_bytes(&(VERSION, self));
        message.extend_from_slice(task);
        message
    }

    pub fn take(message: &mut &'a [u8]) -> Result<Self> {
        let theirs: &str = wire_format::take(message)?;
        if theirs != VERSION {
            let text = format!("a worker has fhir_ext {VERSION}, and the coordinator {theirs}");
            return Err(Error::new(SqlState::NOT_READY, text).with_hint("Install one version on every node."));
        }
        wire_format::take(message)
    }
}

/// The comment on each variant says what the items of its answer are.
#[derive(Serialize, Deserialize)]
pub enum ReadRequest<'a> {
    /// Rows, each a list of [`Cell`]s.
    Select {
        template: &'a str,
        access: Access,
        values: Vec<Cell<'a>>,
    },
    /// A [`Found`] for each type, id and version that the shard has. `None` means the current version.
    Documents(Vec<(&'a str, &'a str, Option<i32>)>),
    Search(Box<SearchStep>),
    /// The encoded items of the partition task with this name.
    Task(&'a str, #[serde(with = "bytes")] &'a [u8]),
}

/// The answer starts with a summary of what was written.
#[derive(Serialize, Deserialize)]
pub struct WriteRequest<'a> {
    pub parameters: WriteParameters,
    #[serde(borrow)]
    pub work: Work<'a>,
}

/// What a shard's triggers take from the coordinator's transaction.
#[derive(Clone, Serialize, Deserialize)]
pub struct WriteParameters {
    pub tx: i64,
    /// The coordinator's time, so that the nodes' clocks need not agree.
    pub instant: i64,
    pub is_load: bool,
    /// Whether the coordinator needs the values of every new version, to check their references.
    pub checks_references: bool,
    /// Set if a reference that can never resolve is to be refused.
    pub strict_base_url: Option<String>,
    pub has_user_triggers: bool,
}

#[derive(Serialize, Deserialize)]
pub enum Work<'a> {
    /// Each resource's number and outcome.
    Upsert {
        existing: Existing,
        resources: Vec<Incoming<'a>>,
    },
    /// The number of rows, and those that it returned.
    Modify {
        template: &'a str,
        values: Vec<Cell<'a>>,
    },
    /// A list of the encoded items of the partition task with this name.
    Task(&'a str, #[serde(with = "bytes")] &'a [u8]),
    /// `Open` precedes a user's own statement, and `Close` follows it. Neither has a result.
    Open,
    Close,
}

#[derive(Serialize, Deserialize)]
pub struct Incoming<'a> {
    pub number: usize,
    pub origin: Option<&'a str>,
    #[serde(with = "bytes")]
    pub document: &'a [u8],
}

#[derive(Serialize, Deserialize)]
pub struct Found<'a> {
    pub position: usize,
    pub last_updated: i64,
    #[serde(with = "bytes")]
    pub document: &'a [u8],
}

/// Begins each part of an answer. Items follow.
#[derive(Serialize, Deserialize)]
pub enum Part {
    More,
    /// The last part. It names the shard, so that the coordinator can check that every shard has answered in full.
    Last(Range),
    /// Nothing was done, since the node's copies lack what the message names.
    Lacks(Range),
}

#[derive(Serialize, Deserialize)]
pub enum Cell<'a> {
    Null(u32),
    Bool(bool),
    Int2(i16),
    Int4(i32),
    Int8(i64),
    Instant(i64),
    Text(&'a str),
    Bytes(#[serde(with = "bytes")] &'a [u8]),
    Jsonb(#[serde(with = "bytes")] &'a [u8]),
    Int2s(Vec<i16>),
    Int4s(Vec<i32>),
    Int8s(Vec<i64>),
    Texts(Vec<&'a str>),
}

pub fn cells<'a>(values: &[Value<'a>]) -> Result<Vec<Cell<'a>>> {
    let cell = |value: &Value<'a>| {
        Ok(match *value {
            Value::Null(kind) => Cell::Null(kind.to_u32()),
            Value::Bool(truth) => Cell::Bool(truth),
            Value::Int2(number) => Cell::Int2(number),
            Value::Int4(number) => Cell::Int4(number),
            Value::Int8(number) => Cell::Int8(number),
            Value::Instant(at) => Cell::Instant(at),
            Value::Text(text) => Cell::Text(text),
            Value::Bytes(bytes) => Cell::Bytes(bytes),
            Value::Jsonb(bytes) => Cell::Jsonb(bytes),
            Value::Int2s(list) => Cell::Int2s(list.to_vec()),
            Value::Int4s(list) => Cell::Int4s(list.to_vec()),
            Value::Int8s(list) => Cell::Int8s(list.to_vec()),
            Value::Texts(list) => Cell::Texts(list.to_vec()),
            _ => return Err(Error::unsupported("a value of this type cannot be sent to a shard")),
        })
    };
    values.iter().map(cell).collect()
}

pub fn values<'a>(cells: &'a [Cell]) -> Result<Vec<Value<'a>>> {
    let value = |cell: &'a Cell| {
        Ok(match cell {
            Cell::Null(kind) => Value::Null((*kind).into()),
            Cell::Bool(truth) => Value::Bool(*truth),
            Cell::Int2(number) => Value::Int2(*number),
            Cell::Int4(number) => Value::Int4(*number),
            Cell::Int8(number) => Value::Int8(*number),
            Cell::Instant(at) => Value::Instant(*at),
            Cell::Text(text) => Value::Text(text),
            Cell::Bytes(bytes) => Value::Bytes(bytes),
            Cell::Jsonb(bytes) => Jsonb::from_untrusted(bytes).map(|_| Value::Jsonb(bytes))?,
            Cell::Int2s(list) => Value::Int2s(list),
            Cell::Int4s(list) => Value::Int4s(list),
            Cell::Int8s(list) => Value::Int8s(list),
            Cell::Texts(list) => Value::Texts(list),
        })
    };
    cells.iter().map(value).collect()
}
