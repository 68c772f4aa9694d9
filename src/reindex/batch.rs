//! Indexing stored versions again. Only the private tables are written, so no version, `t` or event results.
//!
//! The lock on a resource's row guards its head, as it does for writers. A job skips locked rows: their writer indexes
//! them, or the next round does.

use std::collections::HashSet;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::packed::Packed;
use fhir_core::packed::hash::{self, Key};
use fhir_core::registry::ParametersHash;
use fhir_core::rest::Name;

use crate::pg::datum::{Row, StoredJsonb, Value};
use crate::pg::scope;
use crate::pg::sql::{self, Access, Flow};
use crate::registry::indexer::Indexer;
use crate::registry::versions::VersionRange;
use crate::store::partitions::PartitionTask;
use crate::store::{Store, old_versions};
use crate::write::{self, Intent, tables};

/// A batch also ends after reading this many versions that are not stale.
const MAX_PASSED: usize = 50_000;
const MAX_BYTES: usize = 16 << 20;
/// The fewest versions that a partition is asked to index at a time, unless the whole batch is smaller.
const MIN_SHARE: usize = 10;

struct Stale {
    packed: Vec<u8>,
    number: i32,
}

struct Repacked<'a> {
    old: &'a Stale,
    packed: Vec<u8>,
    indexed_with: ParametersHash,
}

/// How many versions a batch has indexed, and the key to go on from.
type Advance = (u64, Option<Key>);

pub static NEXT: PartitionTask<(VersionRange, usize), Advance> = PartitionTask {
    name: "reindex a batch",
    writes: true,
    run: |store, (range, size), emit| next_here(store, &range, size).map(emit),
};

pub static RESOURCE: PartitionTask<Name, ()> = PartitionTask {
    name: "reindex a resource",
    writes: true,
    run: |store, (code, id), _| resource_here(store, code, &id),
};

/// Indexes the first stale versions of a range. Each partition does its share, and the next batch starts at the least
/// key that any partition stopped at.
pub fn next(store: &Store, range: &VersionRange, size: usize) -> Result<Advance> {
    let share = size.div_ceil(store.partitioning().count()).max(size.min(MIN_SHARE));
    let (mut total, mut next_keys) = (0, Vec::new());
    store.partitions().run(&NEXT, &(range.clone(), share), &mut |(count, next_key)| {
        total += count;
        next_keys.extend(next_key);
    })?;
    Ok((total, next_keys.into_iter().min()))
}

fn next_here(store: &Store, range: &VersionRange, size: usize) -> Result<Advance> {
    let (mut stale, mut passed, mut bytes) = (Vec::new(), 0, 0);
    let (mut last_key, mut next_key) = (None, None);
    range.walk(store, &mut |version| {
        let key = Some(version.values().key());
        if key != last_key && (stale.len() >= size || passed >= MAX_PASSED || bytes >= MAX_BYTES) {
            next_key = key;
            return Ok(Flow::Stop);
        }
        last_key = key;
        if version.is_stale(&store.registry)? {
            bytes += version.packed.len();
            stale.push(Stale { packed: version.packed.to_vec(), number: version.number });
        } else {
            passed += 1;
        }
        Ok(Flow::Continue)
    })?;
    Ok((rewrite(store, range, &stale, "SKIP LOCKED")?, next_key))
}

/// Indexes every version of one resource, stale or not.
pub fn resource(store: &Store, code: TypeCode, id: &str) -> Result<()> {
    store.partitions_of(&[hash::key(id)]).run(&RESOURCE, &(code, id.to_owned()), &mut |()| {})
}

fn resource_here(store: &Store, code: TypeCode, id: &str) -> Result<()> {
    store.as_owner(|| write::lock(store, code, id, Intent::Update))?;
    for range in
        VersionRange::whole(code).map(|range| VersionRange { keys: Some(vec![hash::key(id)]), ..range })
    {
        let mut versions = Vec::new();
        scope::with_new_snapshot(|| {
            range.walk(store, &mut |version| {
                versions.push(Stale { packed: version.packed.to_vec(), number: version.number });
                Ok(Flow::Continue)
            })
        })?;
        store.as_owner(|| rewrite(store, &range, &versions, ""))?;
    }
    Ok(())
}

fn rewrite(store: &Store, range: &VersionRange, stale: &[Stale], when_locked: &str) -> Result<u64> {
    if stale.is_empty() {
        return Ok(0);
    }
    let repacked = repack(store, range, stale, when_locked)?;
    // A row is updated only if it still has the old values, since `ordered` is changed by the difference from those.
    // Unchanged values keep the stored datum, which lets PostgreSQL leave the row's index entries alone.
    let (table, version) =
        if range.is_past { ("history", "AND version_id = n.number") } else { ("head", "") };
    let text = store.partition_sql(&format!(
        "UPDATE @{table}@ h
         SET packed = CASE WHEN n.packed = n.old THEN h.packed ELSE n.packed END, indexed_with = nullif(n.indexed_with, 0)
         FROM unnest($2, $3, $4, $5, $6) n (key, number, old, packed, indexed_with)
         WHERE h.ctid = (SELECT ctid FROM @{table}@ WHERE type = $1 AND key = n.key {version})
           AND h.version_id = n.number AND h.packed = n.old
         RETURNING n.key"
    ));
    let rows = repacked.iter();
    let values = [
        Value::Int2(range.code.0 as i16),
        Value::Int8s(&Vec::from_iter(rows.clone().map(|row| Packed::new(&row.packed).key()))),
        Value::Int4s(&Vec::from_iter(rows.clone().map(|row| row.old.number))),
        Value::ByteStrings(&Vec::from_iter(rows.clone().map(|row| &row.old.packed[..]))),
        Value::ByteStrings(&Vec::from_iter(rows.clone().map(|row| &row.packed[..]))),
        Value::Int8s(&Vec::from_iter(rows.clone().map(|row| row.indexed_with))),
    ];
    let mut updated = HashSet::new();
    let count = sql::run(&text, Access::Indexed, false, &values, &mut |row| {
        updated.insert(row.get::<Key>(0)?);
        Ok(Flow::Continue)
    })?;
    if !range.is_past {
        let changed = rows
            .filter(|row| row.packed != row.old.packed)
            .map(|row| [&row.old.packed, &row.packed].map(|p| Packed::new(p)));
        tables::reorder(
            store,
            changed.filter(|[old, _]| updated.contains(&old.key())).map(|[old, new]| (Some(old), Some(new))),
        )?;
        tables::merge_pending(store)?;
    }
    Ok(count)
}

/// Locks the versions that are still there, and packs their documents.
fn repack<'a>(
    store: &Store,
    range: &VersionRange,
    stale: &'a [Stale],
    when_locked: &str,
) -> Result<Vec<Repacked<'a>>> {
    let (code, mut indexer, mut repacked) = (range.code, Indexer::new(store), Vec::new());
    let ids: Vec<_> = stale.iter().map(|version| Packed::new(&version.packed).id()).collect();
    let numbers: Vec<_> = stale.iter().map(|version| version.number).collect();
    let mut on_row = |row: Row| {
        let position = row.get::<i64>(0)? as usize - 1;
        let packed = match range.is_past {
            true => old_versions::decompress(row.get(1)?)
                .and_then(|document| indexer.pack_past(code, document.root())),
            false => indexer.pack(code, row.get::<StoredJsonb>(1)?.json()),
        };
        let (packed, indexed_with) =
            packed.map_err(|error| write::located(error, store, code, &ids[position]))?;
        repacked.push(Repacked { old: &stale[position], packed, indexed_with });
        Ok(Flow::Continue)
    };
    let (keys, names): (Vec<Key>, Vec<&str>) = ids.iter().map(|id| (hash::key(id), id.as_ref())).unzip();
    let (source, of_type, names) = match range.is_past {
        true => (
            "payload FROM @history@ WHERE type = $1 AND key",
            Value::Int2(code.0 as i16),
            Value::Int8s(&keys),
        ),
        false => (
            "resource FROM @resource@ WHERE resource_type = $1 AND id",
            Value::Text(store.type_name(code)),
            Value::Texts(&names),
        ),
    };
    let text = store.partition_sql(&format!(
        "SELECT wanted.position, found.* FROM unnest($2, $3) WITH ORDINALITY wanted (name, number, position), LATERAL (
            SELECT {source} = wanted.name AND version_id = wanted.number FOR NO KEY UPDATE {when_locked}) found"
    ));
    sql::run(&text, Access::Indexed, false, &[of_type, names, Value::Int4s(&numbers)], &mut on_row)?;
    Ok(repacked)
}
