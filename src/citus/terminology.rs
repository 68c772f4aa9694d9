//! Each node's copy of the current ValueSets and CodeSystems. The coordinator reads their documents from its copy, and
//! a worker expands ValueSets from its own.

use std::cell::RefCell;
use std::sync::Arc;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::index::extract::extract_slots;
use fhir_core::jsonb::Jsonb;
use fhir_core::params::expansion::{Expansion, ExpansionRef};
use fhir_core::predicate::{Predicate, Resources, Row, Visitor};
use fhir_core::resource::known_type;
use fhir_core::rest::{Name, Revision};
use fhir_core::terminology::TYPES;
use pgrx::pg_sys::Oid;

use super::call::Cluster;
use super::copies;
use crate::pg::datum::{StoredJsonb, Value};
use crate::pg::sql::{Flow, OnRow};
use crate::store::Store;

const BATCH_ROWS: usize = 500;
const BATCH_BYTES: usize = 4 << 20;
/// The most memory for the expansions that one backend on a worker caches.
const CACHED_BYTES: usize = 2 << 20;

thread_local! {
    /// Each with its store's schema, newest first.
    static CACHED: RefCell<Vec<(Oid, Arc<Expansion>)>> = RefCell::default();
}

fn is_copied(store: &Store, code: TypeCode) -> bool {
    TYPES.contains(&store.type_name(code))
}

pub(super) fn all_names(store: &Store) -> Result<Vec<Name>> {
    const SELECT: &str = "SELECT resource_type, id FROM @resource@ WHERE resource_type = ANY ($1)";
    store.partitions().collect(SELECT, &[Value::Texts(&TYPES)], |row| {
        Ok((known_type(store.definitions(), row.get(0)?)?, row.get::<&str>(1)?.to_owned()))
    })
}

/// Updates the copies of these resources from the shards.
pub(super) fn renew(cluster: Cluster, names: &[Name]) -> Result<()> {
    const DELETE: &str = "DELETE FROM @store@.node_terminology WHERE type = $1 AND id = ANY ($2)";
    let store = cluster.store;
    for batch in names.chunk_by(|a, b| a.0 == b.0).flat_map(|of_type| of_type.chunks(BATCH_ROWS)) {
        let (code, ids) = (batch[0].0, Vec::from_iter(batch.iter().map(|(_, id)| id.as_str())));
        copies::change(store, DELETE, &[Value::Int2(code.0 as i16), Value::Texts(&ids)])?;
        let wanted = Vec::from_iter(ids.iter().map(|id| (store.type_name(code), *id, None)));
        let (mut waiting, mut bytes) = (Vec::new(), 0);
        cluster.each_version(&wanted, &mut |position, instant, document| {
            bytes += document.as_bytes().len();
            waiting.push((ids[position], instant, document));
            if bytes < BATCH_BYTES {
                return Ok(());
            }
            bytes = 0;
            insert(store, code, &std::mem::take(&mut waiting))
        })?;
        insert(store, code, &waiting)?;
    }
    Ok(())
}

fn insert(store: &Store, code: TypeCode, rows: &[(&str, i64, Jsonb)]) -> Result<()> {
    // After a crash, the `DELETE` can miss a row whose transaction was still prepared. Hence `ON CONFLICT`.
    const INSERT: &str = "
        INSERT INTO @store@.node_terminology SELECT $1, * FROM unnest($2, $3, $4, $5, $6)
        ON CONFLICT (type, id) DO UPDATE
        SET version_id = excluded.version_id, last_updated = excluded.last_updated, packed = excluded.packed,
            resource = excluded.resource";
    if rows.is_empty() {
        return Ok(());
    }
    let documents = rows.iter().map(|(.., document)| document);
    let urls =
        documents.clone().map(|document| extract_slots(&store.registry, code, document.root(), Some(&[])));
    let urls = urls.collect::<Result<Vec<_>>>()?;
    let values = [
        Value::Int2(code.0 as i16),
        Value::Texts(&Vec::from_iter(rows.iter().map(|(id, ..)| *id))),
        Value::Int4s(&Vec::from_iter(
            documents.clone().map(|document| Revision::of(document.root()).version),
        )),
        Value::Instants(&Vec::from_iter(rows.iter().map(|(_, instant, _)| *instant))),
        Value::ByteStrings(&Vec::from_iter(urls.iter().map(Vec::as_slice))),
        Value::Jsonbs(&Vec::from_iter(documents.map(Jsonb::as_bytes))),
    ];
    copies::change(store, INSERT, &values)
}

/// A store that was restored from a dump of a distributed store still has these copies. Nothing updates them any more,
/// so an erasure deletes them all.
pub fn drop_restored(store: &Store) -> Result<()> {
    match store.relation(c"node_terminology").is_ok() {
        true => store.modify("DELETE FROM @store@.node_terminology", &[]).map(drop),
        false => Ok(()),
    }
}

/// On the coordinator: a document from the local copy, if the copy has this version and instant.
pub fn copy_of(
    store: &Store,
    code: TypeCode,
    id: &str,
    (version, instant): (i32, i64),
) -> Result<Option<Jsonb>> {
    const SELECT: &str =
        "SELECT resource FROM @copy@ WHERE type = $1 AND id = $2 AND version_id = $3 AND last_updated = $4";
    if !is_copied(store, code) {
        return Ok(None);
    }
    let values = [Value::Int2(code.0 as i16), Value::Text(id), Value::Int4(version), Value::Instant(instant)];
    NodeCopy(store).document(SELECT, &values)
}

/// On a shard: expands a ValueSet from this node's copy. `None` if the result differs from the coordinator's.
pub fn expand(store: &Store, reference: &ExpansionRef) -> Option<Arc<Expansion>> {
    let is_wanted =
        |(schema, kept): &&(Oid, Arc<Expansion>)| *schema == store.schema && reference.is_of(kept);
    if let Some((_, known)) = CACHED.with_borrow(|kept| kept.iter().find(is_wanted).cloned()) {
        return Some(known);
    }
    let expansion = Arc::new(reference.expand(&NodeCopy(store), &store.registry)?);
    CACHED.with_borrow_mut(|kept| {
        kept.insert(0, (store.schema, expansion.clone()));
        let mut bytes = 0;
        kept.retain(|(_, one)| {
            bytes += one.size_in_bytes();
            bytes <= CACHED_BYTES
        });
    });
    Some(expansion)
}

struct NodeCopy<'a>(&'a Store);

impl NodeCopy<'_> {
    fn select(&self, template: &str, values: &[Value], on_row: OnRow) -> Result<()> {
        copies::read(self.0.schema, self.0.owner, "node_terminology", template, values, on_row)
    }

    fn document(&self, template: &str, values: &[Value]) -> Result<Option<Jsonb>> {
        let mut found = None;
        self.select(template, values, &mut |row| {
            found = Some(Jsonb::from_bytes(row.get::<StoredJsonb>(0)?.bytes().to_vec()));
            Ok(Flow::Stop)
        })?;
        Ok(found)
    }
}

impl Resources for NodeCopy<'_> {
    /// The packed values of these rows hold only the canonical URL.
    fn scan(&self, code: TypeCode, predicate: &Predicate, visit: Visitor) -> Result<()> {
        const SELECT: &str = "SELECT packed, version_id FROM @copy@ WHERE type = $1";
        self.select(SELECT, &[Value::Int2(code.0 as i16)], &mut |found| {
            let row = Row { values: found.get(0)?, version: found.get(1)?, is_past: false };
            if predicate.accepts(row.packed()) {
                visit(row)?;
            }
            Ok(Flow::Continue)
        })
    }

    fn read(&self, code: TypeCode, id: &str) -> Result<Option<Jsonb>> {
        const SELECT: &str = "SELECT resource FROM @copy@ WHERE type = $1 AND id = $2";
        self.document(SELECT, &[Value::Int2(code.0 as i16), Value::Text(id)])
    }
}
