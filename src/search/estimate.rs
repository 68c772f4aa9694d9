//! How many rows `fhir_search` will return, for the planner.

use fhir_core::Result;
use fhir_core::predicate::Predicate;
use fhir_core::query::Search;
use fhir_core::query::results::Subset;
use fhir_core::search::resolve::{Expansions, Resolver};

use super::reader::SnapshotReader;
use crate::pg::scope;
use crate::settings;
use crate::store::Store;

/// `None` if the search is invalid, since the error is for execution to report. Also `None` under row-level security,
/// where the estimate would reveal hidden rows.
pub fn rows(query: &str) -> Option<f64> {
    (settings::fast_path() && scope::has_snapshot()).then(|| estimate(query).ok().flatten())?
}

fn estimate(query: &str) -> Result<Option<f64>> {
    let (store, base_url) = (Store::current()?, settings::base_url());
    let reader = SnapshotReader::current(&store)?;
    if reader.has_policies {
        return Ok(None);
    }
    // Bypasses the query cache, so that planning does not count as a use of the query.
    let search = Search::parse(query, store.environment(&base_url, settings::handling()))?;
    let expansions = Expansions::default();
    let resolver = Resolver::new(&reader, &store.registry, &base_url, &expansions);
    let mut rows = 0.0;
    for selection in search.selections.iter().filter(|_| search.subset != Subset::Count) {
        rows += resolver.estimate(selection.resource_type, &Predicate::ALWAYS, &selection.clauses)?.rows;
    }
    let matches = search.count.map_or(rows, |count| rows.min(count as f64));
    Ok(Some(matches * (1 + search.includes.len()) as f64))
}
