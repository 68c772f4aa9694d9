//! FHIR search inside PostgreSQL. `docs/architecture.md` has the map.

mod api;
mod citus;
mod import;
mod jobs;
mod pg;
mod registry;
mod repair;
mod rest;
mod search;
mod settings;
mod stats;
mod store;
mod subscriptions;
mod time;
mod upgrade;
mod workers;

use pgrx::pg_guard;

pgrx::pg_module_magic!();

#[pg_guard]
pub extern "C-unwind" fn _PG_init() {
    fhir_core::interrupt::set_hook(pg::check_for_interrupts);
    pg::allocator::set_reserve_aside();
    pg::error::keep_backtraces_for_panics();
    settings::define();
    pg::extension::listen();
    pg::planner::install();
    pg::transaction::listen();
    registry::shelf::install();
    stats::counters::install();
    workers::install();
}
