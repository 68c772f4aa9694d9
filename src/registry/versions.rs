//! Walking stored versions to find the stale ones, which were indexed by other parameters than the registry has now.

use std::collections::BTreeSet;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::Json;
use fhir_core::packed::Packed;
use fhir_core::packed::hash::{self, Key};
use fhir_core::registry::{ParametersHash, Registry};
use serde::{Deserialize, Serialize};

use crate::pg::datum::{Row, StoredJsonb, Value};
use crate::pg::sql::{Access, Flow};
use crate::store::partitions::PartitionTask;
use crate::store::{Store, old_versions};

/// Some of one type's current versions, or of its old ones.
#[derive(Clone, Serialize, Deserialize)]
pub struct VersionRange {
    pub code: TypeCode,
    pub is_past: bool,
    pub first: Key,
    pub last: Key,
    /// If set, only these keys, sorted.
    pub keys: Option<Vec<Key>>,
}

/// A version that is no deletion, as the index has it.
#[derive(Clone, Copy)]
pub struct IndexedVersion<'a> {
    pub packed: &'a [u8],
    pub indexed_with: ParametersHash,
    pub number: i32,
    pub tx: i64,
    pub replaced_by: Option<i64>,
}

impl<'a> IndexedVersion<'a> {
    fn read(row: Row<'a>) -> Result<Self> {
        let indexed_with = row.get::<Option<i64>>(1)?.unwrap_or(0);
        Ok(Self {
            packed: row.get(0)?,
            indexed_with,
            number: row.get(2)?,
            tx: row.get(3)?,
            replaced_by: row.get(4)?,
        })
    }

    pub fn values(self) -> Packed<'a> {
        Packed::new(self.packed)
    }

    pub fn is_stale(self, registry: &Registry) -> Result<bool> {
        Ok(self.indexed_with != registry.parameters_hash(self.values())?)
    }

    /// Reads its document as the store's owner, under the active snapshot. `None` if that is lost.
    pub fn with_document<T>(
        self,
        store: &Store,
        mut work: impl FnMut(Json) -> Result<T>,
    ) -> Result<Option<T>> {
        const CURRENT: &str =
            "SELECT resource FROM @resource@ WHERE resource_type = $1 AND id = $2 AND version_id = $3";
        let (code, id) = (self.values().resource_type, self.values().id());
        if self.replaced_by.is_some() {
            let found = old_versions::document(store, (code, self.values().key()), self.number)?;
            return found.map(|(_, document)| work(document.root())).transpose();
        }
        let values = [Value::Text(store.type_name(code)), Value::Text(&id), Value::Int4(self.number)];
        Ok(store.partitions().collect(CURRENT, &values, |row| work(row.get::<StoredJsonb>(0)?.json()))?.pop())
    }
}

impl VersionRange {
    /// The current versions of a type, and the old ones.
    pub fn whole(code: TypeCode) -> [Self; 2] {
        [false, true].map(|is_past| Self { code, is_past, first: Key::MIN, last: Key::MAX, keys: None })
    }

    /// In the order of their keys. The store must be a single partition.
    pub fn walk(&self, store: &Store, visit: &mut dyn FnMut(IndexedVersion) -> Result<Flow>) -> Result<()> {
        let (table, replaced_by) =
            if self.is_past { ("history", "replaced_by") } else { ("head", "NULL::bigint") };
        let listed = self.keys.as_deref().map(|keys| &keys[keys.partition_point(|key| *key < self.first)..]);
        let mut values = vec![Value::Int2(self.code.0 as i16)];
        let range = match listed {
            Some(keys) => {
                values.push(Value::Int8s(keys));
                "key = ANY ($2)"
            }
            None => {
                values.extend([Value::Int8(self.first), Value::Int8(self.last)]);
                "key BETWEEN $2 AND $3"
            }
        };
        let text = format!(
            "SELECT packed, indexed_with, version_id, tx, {replaced_by} FROM @{table}@
             WHERE type = $1 AND {range} AND operation <> 3 ORDER BY key"
        );
        store
            .partitions()
            .select(&text, Access::InOrder, &values, &mut |row| visit(IndexedVersion::read(row)?))
    }

    pub fn count_stale(&self, store: &Store, limit: i64) -> Result<i64> {
        self.count(store, true, limit)
    }

    /// Counting may stop at `limit`.
    fn count(&self, store: &Store, only_stale: bool, limit: i64) -> Result<i64> {
        let mut total = 0;
        store.partitions().run(&COUNT, &(self.clone(), only_stale, limit), &mut |count| total += count)?;
        Ok(total)
    }
}

pub(super) static COUNT: PartitionTask<(VersionRange, bool, i64), i64> = PartitionTask {
    name: "count versions",
    writes: false,
    run: |store, (range, only_stale, limit), emit| {
        let mut count = 0;
        range.walk(store, &mut |version| {
            count += i64::from(!only_stale || version.is_stale(&store.registry)?);
            Ok(if count < limit { Flow::Continue } else { Flow::Stop })
        })?;
        emit(count);
        Ok(())
    },
};

/// These types, and the types of the versions that have one of them packed inside.
pub fn affected_types(store: &Store, types: &[TypeCode]) -> Result<BTreeSet<TypeCode>> {
    const CONTAINERS: &str = "
        SELECT type FROM @head@ WHERE fhir_internal.terms(packed) && $1
        UNION SELECT type FROM @history@ WHERE fhir_internal.terms(packed) && $1";
    let mut affected = BTreeSet::from_iter(types.iter().copied());
    let terms: Vec<_> = types.iter().copied().map(hash::container_term).collect();
    store.partitions().select(CONTAINERS, Access::Bitmap, &[Value::Int8s(&terms)], &mut |row| {
        affected.insert(TypeCode(row.get::<i16>(0)? as u16));
        Ok(Flow::Continue)
    })?;
    Ok(affected)
}

/// Whether the active snapshot sees no stale version of the type, nor of any type that embeds it.
pub fn is_indexed(store: &Store, code: TypeCode) -> Result<bool> {
    for range in affected_types(store, &[code])?.into_iter().flat_map(VersionRange::whole) {
        if range.count_stale(store, 1)? > 0 {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Whether the active snapshot sees no version of a type, not even inside another.
pub fn is_empty(store: &Store, code: TypeCode) -> Result<bool> {
    for range in VersionRange::whole(code) {
        if range.count(store, false, 1)? > 0 {
            return Ok(false);
        }
    }
    Ok(affected_types(store, &[code])?.len() == 1)
}
