//! Every test that needs a server, in one program so that they share a cluster and link once.
//!
//! Each module tests the module of `src` that has its name, `cli` tests `crates/cli`, and `product` the whole.

mod citus;
mod cli;
mod erase;
mod fhirpath;
mod history;
mod import;
mod parameters;
mod product;
mod reindex;
mod repair;
mod rest;
mod search;
mod store;
mod subscriptions;
mod upgrade;
mod write;
