//! Writing `head`, `ordered` and `history`, on one partition.

use fhir_core::Result;
use fhir_core::packed::Packed;

use super::context;
use crate::pg::datum::Value;
use crate::pg::scope;
use crate::store::Store;
use crate::store::head::{self, Version};
use crate::store::partitions::{PartitionTask, Relation};

/// A statement with more rows than this counts as a bulk load.
pub const LOAD_ROWS: usize = 100;

/// The columns that `head` and `history` have in common.
const COLUMNS: &str = "key, tx, last_updated, version_id, type, operation, packed, indexed_with";

/// Passes versions to a statement as eight arrays in the order of [`COLUMNS`], then `more`.
fn modify_with(store: &Store, template: &str, versions: &[&Version], more: &[Value]) -> Result<u64> {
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
        Value::Int8s(&column(versions, |version| version.indexed_with)),
    ];
    store.partitions().modify(template, &[&columns, more].concat())
}

/// Makes each new version the head of its resource, replacing the old head that it is paired with.
pub fn replace_heads(store: &Store, changes: &[(Option<&Version>, Version)]) -> Result<()> {
    let versions = |has_head| -> Vec<_> {
        changes.iter().filter(|(old, _)| old.is_some() == has_head).map(|(_, new)| new).collect()
    };
    let (new, replacing) = (versions(false), versions(true));
    let insert = format!(
        "INSERT INTO @head@ SELECT key, tx, last_updated, version_id, type, operation, packed, nullif(indexed_with, 0)
         FROM (SELECT {}) n ({COLUMNS})",
        head::arrays_as_rows(8, new.len())
    );
    let update = format!(
        "UPDATE @head@ h
         SET tx = n.tx, last_updated = n.last_updated, version_id = n.version_id, operation = n.operation,
            packed = n.packed, indexed_with = nullif(n.indexed_with, 0)
         FROM (SELECT {}) n ({COLUMNS})
         WHERE h.ctid = (SELECT ctid FROM @head@ WHERE type = n.type AND key = n.key)",
        head::arrays_as_rows(8, replacing.len())
    );
    // Every search reads the GIN index's pending list, so only a load may let it grow.
    let is_load = changes.len() > LOAD_ROWS || context::of(store).is_load();
    let pending_kilobytes = if is_load { c"8192" } else { c"64" };
    let replaced = scope::with_setting(c"gin_pending_list_limit", pending_kilobytes, || {
        modify_with(store, &insert, &new, &[])?;
        modify_with(store, &update, &replacing, &[])
    })?;
    if replaced != replacing.len() as u64 {
        return Err(head::concurrent_change());
    }
    reorder(store, changes.iter().map(|(old, new)| (old.map(Version::values), Some(new.values()))))
}

/// Adds versions that the transaction `replaced_by` has replaced. A deletion's payload is empty.
pub fn add_old_versions(store: &Store, versions: &[(Version, Vec<u8>)], replaced_by: i64) -> Result<()> {
    // The row exists when a user's trigger replaced the version again before we saw its document.
    let insert = format!(
        "INSERT INTO @history@ ({COLUMNS}, payload, replaced_by)
         SELECT key, tx, last_updated, version_id, type, operation, packed, nullif(indexed_with, 0), payload, $10
         FROM (SELECT {}) n ({COLUMNS}, payload)
         ON CONFLICT (type, key, version_id) DO UPDATE SET payload = excluded.payload",
        head::arrays_as_rows(9, versions.len())
    );
    let (versions, payloads): (Vec<&Version>, Vec<&[u8]>) =
        versions.iter().map(|(version, payload)| (version, &payload[..])).unzip();
    modify_with(store, &insert, &versions, &[Value::ByteStrings(&payloads), Value::Int8(replaced_by)])
        .map(drop)
}

/// Writes only the ordered entries that differ between the old and the new values of each resource.
pub fn reorder<'a>(
    store: &Store,
    changes: impl Iterator<Item = (Option<Packed<'a>>, Option<Packed<'a>>)>,
) -> Result<()> {
    let delete = |rows| {
        format!(
            "DELETE FROM @ordered@ o USING (SELECT {rows}) gone (key, lane, value)
             WHERE o.ctid = (SELECT ctid FROM @ordered@ WHERE lane = gone.lane AND value = gone.value AND key = gone.key)"
        )
    };
    let insert = |rows| format!("INSERT INTO @ordered@ SELECT {rows}");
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
    for (statement, mut rows) in [(delete as fn(String) -> String, gone), (insert, added)] {
        // Sorted in index order, so that consecutive rows touch the same pages.
        rows.sort_unstable();
        let keys = Vec::from_iter(rows.iter().map(|(_, key)| *key));
        let (lanes, values): (Vec<i32>, Vec<&[u8]>) =
            rows.iter().map(|((lane, value), _)| (*lane, &**value)).unzip();
        if !keys.is_empty() {
            store.partitions().modify(
                &statement(head::arrays_as_rows(3, keys.len())),
                &[Value::Int8s(&keys), Value::Int4s(&lanes), Value::ByteStrings(&values)],
            )?;
        }
    }
    Ok(())
}

/// Moves the GIN index's pending list into the index. A load ends with this, so that searches do not pay for it.
pub fn merge_pending(store: &Store) -> Result<()> {
    store.partitions().run(&MERGE_PENDING, &(), &mut |()| {})
}

/// A rollback does not undo the merge, so the task need not count as a write.
pub(super) static MERGE_PENDING: PartitionTask<(), ()> = PartitionTask {
    name: "merge the pending list",
    writes: false,
    run: |store, (), _| {
        let index = Value::Oid(store.oid_of(Relation::HEAD_TERMS)?);
        store.modify("SELECT gin_clean_pending_list($1::regclass)", &[index]).map(drop)
    },
};
