//! `fhir_matches`: tests one document, which need not be stored, against a query.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use fhir_core::Result;
use fhir_core::index::extract::extract_slots;
use fhir_core::jsonb::Json;
use fhir_core::packed::Packed;
use fhir_core::query::{Clause, Handling, PartialIndex, Search};
use fhir_core::search::resolve::{Expansions, Resolver, Scope};
use pgrx::pg_sys::Oid;

use super::reader::SnapshotReader;
use crate::pg::{self, scope};
use crate::settings;
use crate::store::Store;

const REMEMBERED_QUERIES: usize = 8;
/// The most memory that the cached queries may take, not counting the latest.
const MAX_REMEMBERED_BYTES: usize = 64 << 20;

/// A parsed query, cached for one statement, since a `WHERE` clause calls `fhir_matches` for every row.
struct Prepared {
    key: (Option<scope::ReadState>, Oid, String, Handling, i64, PartialIndex),
    query: String,
    search: Arc<Search>,
    expansions: Expansions,
}

thread_local! {
    static PREPARED: RefCell<Vec<Rc<Prepared>>> = RefCell::default();
}

fn prepare(store: &Store, query: &str) -> Result<Rc<Prepared>> {
    let key = (
        scope::read_state(),
        store.oid,
        settings::base_url(),
        settings::handling(),
        store.registry.generation,
        settings::partial_index(),
    );
    let known = PREPARED
        .with_borrow(|list| list.iter().find(|known| known.key == key && known.query == query).cloned());
    if let Some(prepared) = known.filter(|_| key.0.is_some()) {
        return Ok(prepared);
    }
    let search = store.parse(query, &key.2, key.3)?;
    search.warnings.iter().for_each(|warning| pg::error::warn(warning));
    let prepared =
        Rc::new(Prepared { key, query: query.to_owned(), search, expansions: Expansions::default() });
    PREPARED.with_borrow_mut(|list| {
        list.truncate(REMEMBERED_QUERIES - 1);
        let mut bytes = 0;
        list.retain(|known| {
            bytes += known.search.bytes;
            bytes <= MAX_REMEMBERED_BYTES
        });
        list.insert(0, prepared.clone());
    });
    Ok(prepared)
}

/// Anything that is not a resource of a searched type does not match.
pub fn matches(store: &Store, document: Json, query: &str) -> Result<bool> {
    let prepared = prepare(store, query)?;
    search_matches(store, document, &prepared.search, &prepared.key.2, &prepared.expansions)
}

pub fn search_matches(
    store: &Store,
    document: Json,
    search: &Search,
    base_url: &str,
    expansions: &Expansions,
) -> Result<bool> {
    let code = document.text("resourceType").and_then(|name| store.definitions().resource_type(name));
    let Some(selection) = search.selections.iter().find(|selection| Some(selection.resource_type) == code)
    else {
        return Ok(false);
    };
    let mut slots = Vec::new();
    selection.clauses.iter().for_each(|clause| clause.slots(&mut slots));
    // A contained resource can refer back to its container, so a chain may read any slot of the container.
    if document.get("contained").is_some() && selection.clauses.iter().any(|c| c.as_local().is_none()) {
        let index = store.registry.type_index(selection.resource_type)?;
        slots.extend(index.slots.iter().map(|plan| plan.slot));
        slots.extend(index.evaluated.iter().map(|plan| plan.slot));
    }
    let values = extract_slots(&store.registry, selection.resource_type, document, Some(&slots))?;
    let packed = Packed::new(&values);
    if !selection.clauses.iter().filter_map(Clause::as_local).all(|predicate| predicate.accepts(packed)) {
        return Ok(false);
    }
    // Only a clause that reaches other resources needs the right to read the store.
    let decide = |clause: &Clause| match clause {
        Clause::Local(_) => Some(true),
        Clause::Text(words) => Some(words.matches(document)),
        _ => None,
    };
    if let Some(verdicts) = selection.clauses.iter().map(decide).collect::<Option<Vec<_>>>() {
        return Ok(!verdicts.contains(&false));
    }
    let reader = SnapshotReader::current(store)?.for_search(search);
    let resolver = Resolver::new(&reader, &store.registry, base_url, expansions);
    Ok(resolver
        .all(selection.resource_type, &selection.clauses, Scope::Given(packed, document))?
        .accepts(packed))
}
