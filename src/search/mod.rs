//! The SQL side of a search: index lookups, pages and documents. The rules are in `fhir_core::search`.

mod bands;
mod best;
mod by_value;
mod count;
mod cursor;
pub mod explain;
pub mod forecast;
mod lookup;
pub mod matches;
pub mod output;
mod page;
mod run;
mod sample;
pub mod shards;
pub mod stream;
mod unindexed;
pub mod view;

use fhir_core::definitions::TypeCode;
use fhir_core::packed::hash;
use fhir_core::predicate::{Predicate, Resources};
use fhir_core::query::Handling;
use fhir_core::search::sort::Hit;
use fhir_core::{Error, Result};

use crate::pg::scope;
use crate::settings;
use crate::store::{Store, head};
use output::Run;
use view::View;

/// The first matches of a query that picks what to write, the transaction's own writes included.
pub fn find(store: &Store, query: &str, limit: usize) -> Result<Vec<(TypeCode, String)>> {
    scope::with_new_snapshot(|| find_visible(store, query, limit))
}

fn find_visible(store: &Store, query: &str, limit: usize) -> Result<Vec<(TypeCode, String)>> {
    let (store, base_url) = (&store.refreshed()?, settings::base_url());
    let view = View::current(store)?;
    let search = store.parse(query, &base_url, Handling::Conditional)?;
    let view = view.serve(&search);
    if !search.has_criteria || search.page.is_some() {
        return Err(Error::invalid("a condition needs at least one search parameter, and no page"));
    }
    let records = Run::new(&view, &search, &base_url)?.first(limit)?;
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
        let view = View::current(store)?;
        let mut types = Vec::new();
        for (code, _) in
            head::visible(store, store.definitions().resource_types().map(|code| (code, key)))?.into_keys()
        {
            view.scan(code, &Predicate::keys([key]), &mut |row| {
                types.extend((row.packed().id() == id).then_some(code));
                Ok(())
            })?;
        }
        types.sort_unstable();
        Ok(types)
    })
}
