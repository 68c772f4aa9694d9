//! The functions that `sql/install` declares. Each reads its arguments, delegates and returns.

mod citus;
mod hooks;
mod import;
mod internal;
mod registry;
mod repair;
mod rest;
pub mod search;
mod store;
mod subscriptions;
mod time;
mod workers;
mod write;
