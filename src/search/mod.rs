//! The SQL side of a search: index lookups, pages and documents. The rules are in `fhir_core::search`.

mod by_value;
pub mod candidates;
mod count;
mod cursor;
pub mod estimate;
pub mod explain;
mod key_buckets;
mod lookup;
pub mod matches;
pub mod output;
mod own_indexes;
mod page;
pub mod reader;
mod run;
mod sample;
pub mod stream;
mod timer;
pub mod top_n;
pub mod unindexed;

use fhir_core::definitions::TypeCode;
use fhir_core::packed::hash;
use fhir_core::predicate::{Predicate, Resources};
use fhir_core::query::Handling;
use fhir_core::search::sort::Hit;
use fhir_core::{Error, Result};

use crate::pg::scope;
use crate::settings;
use crate::store::feature::Feature;
use crate::store::{Store, head};
use output::SearchRun;
use reader::SnapshotReader;

pub static FEATURE: Feature =
    Feature { row_sources: &[&stream::ROW_SOURCE], report: timer::report, ..Feature::NONE };

/// The first matches of a query that picks what to write, the transaction's own writes included.
pub fn find(store: &Store, query: &str, limit: usize) -> Result<Vec<(TypeCode, String)>> {
    scope::with_new_snapshot(|| find_visible(store, query, limit))
}

fn find_visible(store: &Store, query: &str, limit: usize) -> Result<Vec<(TypeCode, String)>> {
    let (store, base_url) = (&store.refreshed()?, settings::base_url());
    let reader = SnapshotReader::current(store)?;
    let search = store.parse(query, &base_url, Handling::Conditional)?;
    let reader = reader.for_search(&search);
    if !search.has_criteria || search.page.is_some() {
        return Err(Error::invalid("a condition needs at least one search parameter, and no page"));
    }
    let records = SearchRun::new(&reader, &search, &base_url)?.first(limit)?;
    Ok(records
        .iter()
        .map(|record| Hit::read(record))
        .map(|hit| (hit.resource_type, hit.id().into_owned()))
        .collect())
}

/// The types of the current resources that have this id.
pub fn types_with_id(store: &Store, id: &str) -> Result<Vec<TypeCode>> {
    let key = hash::key(id);
    scope::with_new_snapshot(|| {
        let reader = SnapshotReader::current(store)?;
        let mut types = Vec::new();
        for (code, _) in
            head::visible(store, store.definitions().resource_types().map(|code| (code, key)))?.into_keys()
        {
            reader.scan(code, &Predicate::keys([key]), &mut |row| {
                types.extend((row.packed().id() == id).then_some(code));
                Ok(())
            })?;
        }
        types.sort_unstable();
        Ok(types)
    })
}
