//! Reading documents. Current ones are read as the caller, so that grants and policies decide.

use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::{Json, Jsonb};
use fhir_core::search::sort::Hit;
use fhir_core::{Error, Result, SqlState};

use super::{Store, head, history};
use crate::pg::datum::{Instant, StoredJsonb, Value};
use crate::pg::sql::{self, Access, Flow};

#[derive(Clone, Copy)]
pub enum Body<'a> {
    Stored(StoredJsonb<'a>),
    Unpacked(&'a Jsonb),
}

impl<'a> Body<'a> {
    pub fn json(self) -> Json<'a> {
        match self {
            Self::Stored(stored) => stored.json(),
            Self::Unpacked(document) => document.root(),
        }
    }

    pub fn value(self) -> Value<'a> {
        match self {
            Self::Stored(stored) => Value::Stored(stored),
            Self::Unpacked(document) => Value::Jsonb(document.as_bytes()),
        }
    }

    pub fn to_owned(self) -> Jsonb {
        match self {
            Self::Stored(stored) => Jsonb::from_bytes(stored.bytes().to_vec()),
            Self::Unpacked(document) => document.clone(),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Document<'a> {
    pub type_name: &'static str,
    pub id: &'a str,
    pub version: i32,
    pub last_updated: i64,
    pub body: Body<'a>,
}

impl Document<'_> {
    /// Fails if the row has been replaced by a statement that has yet to record it.
    pub fn check_version(&self) -> Result<()> {
        let stored = self.body.json().get("meta").and_then(|meta| meta.text("versionId"));
        if stored.and_then(|text| text.parse().ok()) == Some(self.version) {
            Ok(())
        } else {
            Err(unrecorded())
        }
    }
}

fn unrecorded() -> Error {
    Error::new(SqlState::NOT_READY, "a resource was changed by a statement that has not ended")
        .with_hint("In a row trigger, use OLD and NEW, or make it a deferred constraint trigger.")
}

/// Why a version that the index lists has no document.
fn lost(store: &Store) -> Error {
    match store.collect("SELECT pg_trigger_depth() > 0", &[], |row| row.get::<bool>(0)) {
        Ok(in_trigger) if in_trigger == [true] => unrecorded(),
        _ if store.has_policies() == Ok(true) => {
            Error::new(SqlState::NOT_READY, "a row-level policy has changed its answer during a search")
                .with_hint("Leave the settings that a policy reads alone until the search has ended.")
        }
        _ => Error::new(SqlState::DAMAGED, "the search index lists a resource that the store does not hold")
            .with_hint("Were the triggers of the resource table disabled during a write?"),
    }
}

const CURRENT_DOCUMENTS: &str = "
    SELECT wanted.position, r.last_updated, r.resource
    FROM ROWS FROM (pg_catalog.unnest($1), pg_catalog.unnest($2)) WITH ORDINALITY wanted (resource_type, id, position),
    LATERAL (
        SELECT last_updated, resource FROM @store@.resource
        WHERE resource_type OPERATOR(pg_catalog.=) wanted.resource_type AND id OPERATOR(pg_catalog.=) wanted.id OFFSET 0) r";

/// Visits, in order, those of the current resources that the caller may see, each with its position.
pub fn each_current(
    store: &Store,
    types: &[&str],
    ids: &[&str],
    visit: &mut dyn FnMut(usize, i64, StoredJsonb) -> Result<()>,
) -> Result<u64> {
    if let Some(cluster) = store.cluster() {
        return cluster.each_current(types, ids, visit);
    }
    sql::run(
        &store.sql(CURRENT_DOCUMENTS),
        Access::Indexed,
        true,
        &[Value::Texts(types), Value::Texts(ids)],
        &mut |row| {
            visit(row.get::<i64>(0)? as usize - 1, row.get::<Instant>(1)?.0, row.get(2)?)
                .map(|()| Flow::Continue)
        },
    )
}

pub fn current(store: &Store, code: TypeCode, id: &str) -> Result<Option<Jsonb>> {
    let mut found = None;
    each_current(store, &[store.type_name(code)], &[id], &mut |_, _, stored| {
        found = Some(Body::Stored(stored).to_owned());
        Ok(())
    })?;
    Ok(found)
}

/// The document of a version that was found under this snapshot, unless it has been erased.
pub fn version(store: &Store, hit: Hit) -> Result<Option<Jsonb>> {
    let mut found = None;
    match store.cluster() {
        Some(cluster) => {
            let wanted = (store.type_name(hit.resource_type), &*hit.id(), Some(hit.version));
            cluster.each_version(&[wanted], &mut |_, _, document| {
                found = Some(document);
                Ok(())
            })?;
        }
        None if hit.is_past => {
            found = history::document(store, (hit.resource_type, hit.key), hit.version)?
                .map(|(_, document)| document);
        }
        None => found = current(store, hit.resource_type, &hit.id())?,
    }
    Ok(found)
}

/// Visits the document of each hit, in order. The hits must be of this snapshot, and visible to the caller.
pub fn each_document(
    store: &Store,
    hits: &[Hit],
    visit: &mut dyn FnMut(Hit, Document) -> Result<()>,
) -> Result<()> {
    for run in hits.chunk_by(|a, b| store.cluster().is_some() || !a.is_past && !b.is_past) {
        let ids: Vec<_> = run.iter().map(|hit| hit.id()).collect();
        let ids: Vec<&str> = ids.iter().map(AsRef::as_ref).collect();
        let types: Vec<_> = run.iter().map(|hit| store.type_name(hit.resource_type)).collect();
        let mut pass = |position: usize, last_updated, body: Body| {
            let hit = run[position];
            visit(
                hit,
                Document {
                    type_name: types[position],
                    id: ids[position],
                    version: hit.version,
                    last_updated,
                    body,
                },
            )
        };
        if let Some(cluster) = store.cluster() {
            let wanted = Vec::from_iter((0..run.len()).map(|at| (types[at], ids[at], Some(run[at].version))));
            let found = cluster.each_version(&wanted, &mut |at, instant, document| {
                pass(at, instant, Body::Unpacked(&document))
            })?;
            if found < run.len() as u64 {
                return Err(head::concurrent_change());
            }
        } else if run[0].is_past {
            let (instant, document) =
                history::document(store, (run[0].resource_type, run[0].key), run[0].version)?
                    .ok_or_else(|| lost(store))?;
            pass(0, instant, Body::Unpacked(&document))?;
        } else if each_current(store, &types, &ids, &mut |at, instant, stored| {
            pass(at, instant, Body::Stored(stored))
        })? < run.len() as u64
        {
            return Err(lost(store));
        }
    }
    Ok(())
}
