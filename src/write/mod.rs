//! Writing resources.
//!
//! A function's write is plain SQL on `resource` as the caller, so it meets the same triggers, rights and policies
//! as a user's own statement. Before each row, `stamp` gives it its version. After the statement, `record` hands
//! the rows to `indexing`, which writes the private `tables`.

pub mod conditions;
pub mod context;
pub mod indexing;
pub mod record;
pub mod references;
mod running;
pub mod stamp;
pub mod tables;
pub mod watched;
pub mod writer;

use fhir_core::definitions::TypeCode;
use fhir_core::index::extract::extract;
use fhir_core::jsonb::Jsonb;
use fhir_core::resource::Resource;
use fhir_core::rest::Name;
use fhir_core::{Error, Result, SqlState};
use serde::{Deserialize, Serialize};

use crate::pg::scope;
use crate::store::feature::Feature;
use crate::store::{Store, head, read};
pub use running::{as_import, located, restamp};

pub static FEATURE: Feature = Feature { partition_tasks: &[&tables::MERGE_PENDING], ..Feature::NONE };

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Created,
    Updated,
    Unchanged,
    /// A user's trigger has skipped the write.
    Skipped,
}

/// What an insert does when the resource exists.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Existing {
    Replace,
    Keep,
}

/// Which lock a write will need on a row.
#[derive(Clone, Copy)]
pub enum Intent {
    Update,
    Delete,
}

/// Returns the error that writing the resource would give, without writing it.
pub fn check(store: &Store, resource: &Resource) -> Result<()> {
    resource.document.root().check_limits()?;
    let stored = fhir_core::resource::with_meta(resource.document.root(), &resource.id, 1, 0)?;
    extract(&store.registry, resource.type_code, stored.root())?;
    indexing::check_by_features(store, resource.type_code, stored.root())
}

/// Stores resources in the order of their types and ids, so that two such calls cannot deadlock. Repeats of one
/// resource are applied in the order given. The outcomes are in the order given too.
pub fn put_all(store: &Store, resources: &[Resource]) -> Result<Vec<Outcome>> {
    let mut order: Vec<usize> = (0..resources.len()).collect();
    order.sort_by_key(|position| (resources[*position].type_code, &resources[*position].id));
    let is_same = |a: &usize, b: &usize| {
        (resources[*a].type_code, &resources[*a].id) == (resources[*b].type_code, &resources[*b].id)
    };
    // A statement can write a row only once, so repeats go in later statements. The first statement takes every lock.
    let mut waves: Vec<Vec<usize>> = Vec::new();
    for (repeat, position) in order.chunk_by(is_same).flat_map(|same| same.iter().enumerate()) {
        waves.resize_with(waves.len().max(repeat + 1), Vec::new);
        waves[repeat].push(*position);
    }
    let mut outcomes = vec![Outcome::Unchanged; resources.len()];
    for wave in waves {
        let batch: Vec<_> = wave.iter().map(|position| &resources[*position]).collect();
        for (position, (outcome, _)) in wave.into_iter().zip(upsert(store, &batch, Existing::Replace, false)?)
        {
            outcomes[position] = outcome;
        }
    }
    Ok(outcomes)
}

/// Stores one resource, and returns it as the store now holds it.
pub fn put(store: &Store, resource: &Resource, existing: Existing) -> Result<(Outcome, Jsonb)> {
    let (outcome, document) = upsert(store, &[resource], existing, true)?.remove(0);
    if outcome == Outcome::Skipped {
        return Err(skipped(store, resource.type_code, &resource.id));
    }
    let stored = || scope::with_new_snapshot(|| read::current(store, resource.type_code, &resource.id));
    let document = document.map_or_else(stored, |document| Ok(Some(document)))?;
    Ok((outcome, document.ok_or_else(head::concurrent_change)?))
}

/// Writes distinct resources in the order given, and returns the documents that changed if asked to.
pub fn upsert(
    store: &Store,
    resources: &[&Resource],
    existing: Existing,
    wants_documents: bool,
) -> Result<Vec<(Outcome, Option<Jsonb>)>> {
    store.require_read()?;
    store.triggers.check_they_fire()?;
    let _running = running::begin(store, resources)?;
    writer::of(store).upsert(store, resources, existing, wants_documents)
}

/// Deletes in the order given, and returns how many there were.
pub fn delete_all(store: &Store, resources: &[Name]) -> Result<u64> {
    store.require_write()?;
    store.triggers.check_they_fire()?;
    writer::of(store).delete(store, Vec::from_iter(resources))
}

/// Locks a resource's row as the write will, and returns its version if there is one.
pub fn lock(store: &Store, code: TypeCode, id: &str, intent: Intent) -> Result<Option<i32>> {
    writer::of(store).lock(store, code, id, intent)
}

pub fn protected(store: &Store, (code, id): &Name) -> Error {
    let message = format!("a policy does not allow a change of {}/{id}", store.type_name(*code));
    Error::new(SqlState::MISSING_RIGHT, message)
}

pub fn skipped(store: &Store, code: TypeCode, id: &str) -> Error {
    let message = format!("a trigger or a rule has skipped the write of {}/{id}", store.type_name(code));
    Error::new(SqlState::PRECONDITION_FAILED, message)
}
