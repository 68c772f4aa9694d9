//! The `head` table: one lasting row for each resource that was ever stored, with its ordered entries.
//!
//! Only the transaction that has written a resource's row in `resource` writes its head, so the lock on
//! that row guards both.

use std::collections::HashMap;

use fhir_core::definitions::TypeCode;
use fhir_core::packed::Packed;
use fhir_core::packed::hash::Key;
use fhir_core::registry::ParametersHash;
use fhir_core::{Error, Result, SqlState};
use serde::{Deserialize, Serialize};

use super::Store;
use crate::pg::datum::{Instant, Row, Value};
use crate::pg::scope;

pub type Identity = (TypeCode, Key);

/// The numbers are stored. Searches leave out deletions with `operation <> 3`.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Serialize, Deserialize)]
pub enum Operation {
    Create = 1,
    Update = 2,
    Delete = 3,
}

impl Operation {
    pub fn name(self) -> &'static str {
        match self {
            Self::Create => "create",
            Self::Update => "update",
            Self::Delete => "delete",
        }
    }

    pub fn from_code(code: i16) -> Self {
        match code {
            1 => Self::Create,
            2 => Self::Update,
            _ => Self::Delete,
        }
    }
}

/// One version, as `head` and `history` both keep it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Version {
    pub tx: i64,
    pub last_updated: i64,
    pub number: i32,
    pub operation: Operation,
    pub packed: Vec<u8>,
    /// The hash of the parameters that `packed` was extracted by. [`Version::read`] leaves it 0.
    pub indexed_with: ParametersHash,
}

impl Version {
    /// From the columns `tx, last_updated, version_id, operation, packed`.
    pub fn read(row: Row) -> Result<Self> {
        Ok(Self {
            tx: row.get(0)?,
            last_updated: row.get::<Instant>(1)?.0,
            number: row.get(2)?,
            operation: Operation::from_code(row.get(3)?),
            packed: row.get::<&[u8]>(4)?.to_vec(),
            indexed_with: 0,
        })
    }

    pub fn values(&self) -> Packed<'_> {
        Packed::new(&self.packed)
    }

    pub fn identity(&self) -> Identity {
        (self.values().resource_type, self.values().key())
    }

    pub fn is_deletion(&self) -> bool {
        self.operation == Operation::Delete
    }
}

/// A select list that makes rows of the first few parameters, which are arrays. For one row it takes their first
/// elements, since starting the server's set-returning node would cost more than the rest of the statement.
pub fn arrays_as_rows(arrays: usize, rows: usize) -> String {
    let column = |number| if rows == 1 { format!("${number}[1]") } else { format!("unnest(${number})") };
    Vec::from_iter((1..=arrays).map(column)).join(", ")
}

/// The heads that exist now, whatever the transaction's snapshot.
pub fn latest(
    store: &Store,
    identities: impl Iterator<Item = Identity>,
) -> Result<HashMap<Identity, Version>> {
    scope::with_latest_snapshot(|| visible(store, identities))
}

pub fn visible(
    store: &Store,
    identities: impl Iterator<Item = Identity>,
) -> Result<HashMap<Identity, Version>> {
    let (types, keys): (Vec<i16>, Vec<Key>) = identities.map(|(code, key)| (code.0 as i16, key)).unzip();
    let select = format!(
        "SELECT h.* FROM (SELECT {}) wanted (type, key), LATERAL (
            SELECT tx, last_updated, version_id, operation, packed, coalesce(indexed_with, 0) FROM @head@
            WHERE type = wanted.type AND key = wanted.key OFFSET 0) h",
        arrays_as_rows(2, keys.len())
    );
    let heads =
        store.partitions_of(&keys).collect(&select, &[Value::Int2s(&types), Value::Int8s(&keys)], |row| {
            Ok(Version { indexed_with: row.get(5)?, ..Version::read(row)? })
        })?;
    Ok(heads.into_iter().map(|head| (head.identity(), head)).collect())
}

pub fn concurrent_change() -> Error {
    Error::new(
        SqlState::SERIALIZATION_FAILURE,
        "could not serialize access due to a concurrent change of the resource",
    )
    .with_hint("Run the transaction again.")
}
