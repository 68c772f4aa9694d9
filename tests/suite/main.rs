//! Every test that needs a server, in one program so that they share a cluster and link once.

mod cli_connection;
mod cli_import;
mod erase;
mod harness;
mod import;
mod manual;
mod parameters;
mod reindex;
mod search_plans;
mod time;
mod time_model;
mod writing;
