//! The search parameters in use: parsing queries and indexing versions by them, and changing them safely.
//!
//! A writer must not index by parameters that are out of date. So it takes a shared lock on the resource's type,
//! and only then reads the latest registry. Whoever declares a parameter ready first waits until no such lock from
//! before the parameter is held, and then checks that no version lacks the parameter's values.

pub mod change;
pub mod indexer;
pub mod jobs;
pub mod queries;
pub mod versions;

use fhir_core::definitions::TypeCode;
use fhir_core::registry::{Registry, State};
use fhir_core::{Error, Result, SqlState};

use crate::counters::figures::Figures;
use crate::store::feature::{Feature, Tables};
use crate::store::{Store, registry_cache};

pub static FEATURE: Feature = Feature {
    tables: Tables {
        definition: include_str!("../../sql/store/registry.sql"),
        names: &["registry", "parameter", "job", "job_task"],
        ..Tables::NONE
    },
    partition_tasks: &[&versions::COUNT],
    report,
    ..Feature::NONE
};

/// Whether versions of the type that are indexed by `latest` may lack values that `seen` searches by.
fn has_dropped(seen: &Registry, latest: &Registry, code: TypeCode) -> bool {
    let [seen, latest] = [seen, latest].map(|registry| registry.entries_of(code));
    let mut in_use = seen.iter().filter(|old| old.is_indexed() && old.source.is_some());
    in_use.any(|old| !latest.iter().any(|new| new.id == old.id && new.is_indexed()))
        || latest.iter().any(|new| new.state == State::Off && !seen.contains(new))
}

/// Fails if the latest versions may lack values that the store's registry searches by.
pub fn check_none_dropped(store: &Store) -> Result<()> {
    // This transaction then holds the registry's lock, so no other can commit a change, and no job acts on ours yet.
    if registry_cache::has_uncommitted_change(store) {
        return Ok(());
    }
    let (seen, latest) = (&store.registry, store.latest_registry()?);
    let mut types = store.definitions().resource_types();
    match seen.generation != latest.generation && types.any(|code| has_dropped(seen, &latest, code)) {
        true => Err(concurrent_change()),
        false => Ok(()),
    }
}

fn concurrent_change() -> Error {
    let message = "could not serialize access due to a concurrent change of a search parameter";
    Error::new(SqlState::SERIALIZATION_FAILURE, message).with_hint("Run the transaction again.")
}

fn report(store: &Store, figures: &mut Figures) -> Result<()> {
    let states: [(&str, &[State]); 5] = [
        ("ready", &[State::Ready, State::Provisional]),
        ("pending", &[State::Pending]),
        ("retired", &[State::Retired]),
        ("off", &[State::Off]),
        ("inactive", &[State::Inactive]),
    ];
    for (label, states) in states {
        let count = store.registry.entries().filter(|entry| states.contains(&entry.state)).count();
        let help = "Parameters that differ from the built-in ones, once for each base type.";
        figures.add_labelled("registry_entries", help, ("state", label), count as f64);
    }
    queries::report(figures);
    Ok(())
}
