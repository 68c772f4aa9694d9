//! Every test that needs a server, in one program so that they share a cluster and link once.

mod cli_connection;
mod cli_import;
mod erase;
mod harness;
mod hl7_examples;
mod import;
mod jsonb;
mod manual;
mod parameters;
mod parameters_in_use;
mod reindex;
mod search_fast_path;
mod search_links;
mod search_plans;
mod search_random;
mod search_results;
mod search_values;
mod store_life;
mod store_rights;
mod store_writes;
mod subscriptions;
mod time;
mod time_model;
mod writing;
