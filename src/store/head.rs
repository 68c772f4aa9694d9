//! The `head` table: one lasting row for each resource that was ever stored, with its ordered entries.
//!
//! Only the transaction that has written a resource's row in `resource` writes its head, so the lock on
//! that row guards both.

use std::borrow::Cow;
use std::collections::HashMap;

use fhir_core::definitions::TypeCode;
use fhir_core::packed::Packed;
use fhir_core::packed::hash::Key;
use fhir_core::registry::ParametersHash;
use fhir_core::{Error, Result, SqlState};
use serde::{Deserialize, Serialize};

use super::Store;
use crate::citus::message::Reading;
use crate::pg::datum::{Instant, Row, Value};
use crate::pg::scope;

pub type Identity = (TypeCode, Key);

/// A statement with more rows than this is a load.
pub const LOAD_ROWS: usize = 100;

/// The numbers are stored, and the SQL of searches leaves out 3.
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
    /// Only [`visible`] reads it, for a head that may be about to move to the history.
    pub stamp: ParametersHash,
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
            stamp: 0,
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

/// A statement over so many rows, given as arrays. For one row it takes their first elements in the place of
/// each `unnest($n)`, since starting the server's set-returning nodes would cost more than the rest.
fn for_rows(count: usize, template: &str) -> Cow<'_, str> {
    let Some((start, rest)) = template.split_once("unnest(").filter(|_| count == 1) else {
        return template.into();
    };
    let parts = rest.split("unnest(").map(|part| part.replacen(')', "[1]", 1));
    String::from_iter([start.to_owned()].into_iter().chain(parts)).into()
}

/// Passes versions to a statement as eight arrays in the order of the table's columns, then `more`.
pub fn modify_with(store: &Store, template: &str, versions: &[&Version], more: &[Value]) -> Result<u64> {
    fn column<'a, T>(versions: &[&'a Version], read: impl Fn(&'a Version) -> T) -> Vec<T> {
        versions.iter().map(|version| read(version)).collect()
    }
    if versions.is_empty() {
        return Ok(0);
    }
    let columns = [
        Value::Int8s(&column(versions, |version| version.values().key())),
        Value::Int8s(&column(versions, |version| version.tx)),
        Value::Instants(&column(versions, |version| version.last_updated)),
        Value::Int4s(&column(versions, |version| version.number)),
        Value::Int2s(&column(versions, |version| version.values().resource_type.0 as i16)),
        Value::Int2s(&column(versions, |version| version.operation as i16)),
        Value::ByteStrings(&column(versions, |version| &version.packed[..])),
        Value::Int8s(&column(versions, |version| version.stamp)),
    ];
    store.modify(&for_rows(versions.len(), template), &[&columns, more].concat())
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
    const SELECT: &str = "
        SELECT h.* FROM (SELECT unnest($1) AS type, unnest($2) AS key) wanted, LATERAL (
            SELECT tx, last_updated, version_id, operation, packed, coalesce(indexed_with, 0) FROM @store@.head
            WHERE type = wanted.type AND key = wanted.key OFFSET 0) h";
    let (types, keys): (Vec<i16>, Vec<Key>) = identities.map(|(code, key)| (code.0 as i16, key)).unzip();
    let heads = store.collect_for(
        &keys,
        &for_rows(keys.len(), SELECT),
        &[Value::Int2s(&types), Value::Int8s(&keys)],
        |row| Ok(Version { stamp: row.get(5)?, ..Version::read(row)? }),
    )?;
    Ok(heads.into_iter().map(|head| (head.identity(), head)).collect())
}

/// Makes each version the head of its resource, in the place of the one given with it.
pub fn replace(store: &Store, changes: &[(Option<&Version>, Version)]) -> Result<()> {
    const INSERT: &str = "
        INSERT INTO @store@.head
        SELECT unnest($1), unnest($2), unnest($3), unnest($4), unnest($5), unnest($6), unnest($7), nullif(unnest($8), 0)";
    const UPDATE: &str = "
        UPDATE @store@.head h
        SET tx = n.tx, last_updated = n.last_updated, version_id = n.version_id, operation = n.operation, packed = n.packed,
            indexed_with = nullif(n.stamp, 0)
        FROM (SELECT unnest($1), unnest($2), unnest($3), unnest($4), unnest($5), unnest($6), unnest($7), unnest($8))
            n (key, tx, last_updated, version_id, type, operation, packed, stamp)
        WHERE h.ctid = (SELECT ctid FROM @store@.head WHERE type = n.type AND key = n.key)";
    let versions = |has_head| -> Vec<_> {
        changes.iter().filter(|(old, _)| old.is_some() == has_head).map(|(_, new)| new).collect()
    };
    let (new, replacing) = (versions(false), versions(true));
    // Every search reads the GIN index's pending list, so only a load may let it grow.
    let is_load = changes.len() > LOAD_ROWS || store.intake().is_some_and(|intake| intake.terms.is_load);
    let pending_kilobytes = if is_load { c"8192" } else { c"64" };
    let replaced = scope::with_setting(c"gin_pending_list_limit", pending_kilobytes, || {
        modify_with(store, INSERT, &new, &[])?;
        modify_with(store, UPDATE, &replacing, &[])
    })?;
    if replaced != replacing.len() as u64 {
        return Err(concurrent_change());
    }
    reorder(store, changes.iter().map(|(old, new)| (old.map(Version::values), Some(new.values()))))
}

pub fn concurrent_change() -> Error {
    Error::new(
        SqlState::SERIALIZATION_FAILURE,
        "could not serialize access due to a concurrent change of the resource",
    )
    .with_hint("Run the transaction again.")
}

/// Writes only the ordered entries that differ between the old and the new values of each resource.
pub fn reorder<'a>(
    store: &Store,
    changes: impl Iterator<Item = (Option<Packed<'a>>, Option<Packed<'a>>)>,
) -> Result<()> {
    const DELETE: &str = "
        DELETE FROM @store@.ordered o USING (SELECT unnest($1), unnest($2), unnest($3)) gone (key, lane, value)
        WHERE o.ctid = (SELECT ctid FROM @store@.ordered WHERE lane = gone.lane AND value = gone.value AND key = gone.key)";
    const INSERT: &str = "INSERT INTO @store@.ordered SELECT unnest($1), unnest($2), unnest($3)";
    let (mut gone, mut added) = (Vec::new(), Vec::new());
    for (old, new) in changes {
        let Some(key) = new.or(old).map(Packed::key) else { continue };
        let entries_of =
            |packed: Option<_>| packed.map_or(Ok(Vec::new()), |p| store.registry.ordered_entries(p));
        let (old, new) = (entries_of(old)?, entries_of(new)?);
        gone.extend(
            old.iter().filter(|entry| new.binary_search(entry).is_err()).map(|entry| (entry.clone(), key)),
        );
        added.extend(
            new.into_iter().filter(|entry| old.binary_search(entry).is_err()).map(|entry| (entry, key)),
        );
    }
    for (template, mut rows) in [(DELETE, gone), (INSERT, added)] {
        // In index order, neighbours share pages.
        rows.sort_unstable();
        let keys = Vec::from_iter(rows.iter().map(|(_, key)| *key));
        let (lanes, values): (Vec<i32>, Vec<&[u8]>) =
            rows.iter().map(|((lane, value), _)| (*lane, &**value)).unzip();
        if !keys.is_empty() {
            store.modify(
                &for_rows(keys.len(), template),
                &[Value::Int8s(&keys), Value::Int4s(&lanes), Value::ByteStrings(&values)],
            )?;
        }
    }
    Ok(())
}

/// Moves the GIN index's pending list into the index, after a load.
pub fn merge_pending(store: &Store) -> Result<()> {
    if let Some(cluster) = store.cluster() {
        return cluster.ask(cluster.shards.all(), &Reading::MergePending, &mut |_| Ok(())).map(drop);
    }
    let index = Value::Int8(store.relation(c"head_terms")?.to_u32().into());
    store.modify("SELECT gin_clean_pending_list($1::oid::regclass)", &[index]).map(drop)
}
