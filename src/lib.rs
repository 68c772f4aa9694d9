//! FHIR search inside PostgreSQL. `docs/architecture.md` has the map.
//!
//! The modules form layers, lowest first. A module imports only from the layers before its own.
//!
//! 1. `pg`: safe wrappers over the server
//! 2. `counters`, `settings`: statistics in shared memory, and the `fhir.*` settings
//! 3. `workers`: background workers and their launcher
//! 4. `store`: the handle, rights, tables, reading documents, and the seams for features and placement
//! 5. `log`, `registry`: the number `t` of each transaction, and the search parameters in use
//! 6. `write`: the triggers, indexing, the write functions, references and conditions
//! 7. `fhirpath`, `search`: the values of FHIRPath expressions, and searches
//! 8. `history`: the change feed, histories, totals and compartments
//! 9. `citus`, `erase`, `import`, `reindex`, `stats`, `subscriptions`: features
//! 10. `parameters`: the feature of custom search parameters, which starts reindex jobs
//! 11. `repair`, `upgrade`: features that bring the parameters up to date too
//! 12. `rest`: REST requests
//! 13. `api`: the SQL functions that belong to no feature

#![deny(unsafe_code)]

mod api;
mod citus;
mod counters;
mod erase;
mod fhirpath;
mod history;
mod import;
mod log;
mod parameters;
mod pg;
mod registry;
mod reindex;
mod repair;
mod rest;
mod search;
mod settings;
mod stats;
mod store;
mod subscriptions;
mod upgrade;
mod workers;
mod write;

use store::feature::{self, Feature};

/// Their tables are made and their hooks are called in this order. The log comes last, so that a transaction
/// draws its `t` when it has nothing left to wait for.
static FEATURES: &[&Feature] = &[
    &store::FEATURE,
    &registry::FEATURE,
    &write::FEATURE,
    &search::FEATURE,
    &parameters::FEATURE,
    &subscriptions::FEATURE,
    &reindex::FEATURE,
    &erase::FEATURE,
    &repair::FEATURE,
    &citus::FEATURE,
    &log::FEATURE,
];

pg::module!(crate::load);

fn load() {
    fhir_core::interrupt::set_hook(pg::check_for_interrupts);
    pg::allocator::set_reserve_aside();
    pg::error::keep_backtraces_for_panics();
    pg::extension::listen();
    settings::define();
    counters::install();
    feature::install(FEATURES);
}
