//! Reading documents. Current ones are read as the caller, so that grants and policies decide.

use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::{Json, Jsonb};
use fhir_core::search::sort::Hit;
use fhir_core::{Error, Result, SqlState};

use super::{Store, old_versions};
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
    /// Fails if the row has been replaced by a statement whose trigger has not indexed it yet.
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
        SELECT last_updated, resource FROM @resource@
        WHERE resource_type OPERATOR(pg_catalog.=) wanted.resource_type AND id OPERATOR(pg_catalog.=) wanted.id OFFSET 0) r";

/// Takes a resource's position in the list that was asked for, its `last_updated` and its document.
pub type OnCurrent<'a> = &'a mut dyn FnMut(usize, i64, StoredJsonb) -> Result<()>;
pub type OnDocument<'a> = &'a mut dyn FnMut(Document) -> Result<()>;

/// Visits, in order, those of the current resources that the caller may see, and returns how many they were.
pub fn each_current(store: &Store, types: &[&str], ids: &[&str], visit: OnCurrent) -> Result<u64> {
    store.partitioning().each_current(store, types, ids, visit)
}

pub(super) fn each_current_here(
    store: &Store,
    types: &[&str],
    ids: &[&str],
    visit: OnCurrent,
) -> Result<u64> {
    sql::run(
        &store.partition_sql(CURRENT_DOCUMENTS),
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

/// Visits the document of each hit, in order. The hits must be of this snapshot, and visible to the caller.
pub fn each_document(store: &Store, hits: &[Hit], visit: OnDocument) -> Result<()> {
    store.partitioning().each_document(store, hits, visit)
}

pub(super) fn each_document_here(store: &Store, hits: &[Hit], visit: OnDocument) -> Result<()> {
    for run in hits.chunk_by(|a, b| !a.is_past && !b.is_past) {
        let ids: Vec<_> = run.iter().map(|hit| hit.id()).collect();
        let ids: Vec<&str> = ids.iter().map(AsRef::as_ref).collect();
        let types: Vec<_> = run.iter().map(|hit| store.type_name(hit.resource_type)).collect();
        let mut pass = |at: usize, last_updated, body: Body| {
            visit(Document {
                type_name: types[at],
                id: ids[at],
                version: run[at].version,
                last_updated,
                body,
            })
        };
        if run[0].is_past {
            let (instant, document) =
                old_versions::document(store, (run[0].resource_type, run[0].key), run[0].version)?
                    .ok_or_else(|| lost(store))?;
            pass(0, instant, Body::Unpacked(&document))?;
        } else if each_current_here(store, &types, &ids, &mut |at, instant, stored| {
            pass(at, instant, Body::Stored(stored))
        })? < run.len() as u64
        {
            return Err(lost(store));
        }
    }
    Ok(())
}
