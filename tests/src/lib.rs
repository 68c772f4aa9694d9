//! Private PostgreSQL clusters that run the extension as it was last built.
//!
//! `cargo test` builds neither the library nor the command line: run `make test`, or
//! `cargo build --release --workspace` first.
//!
//! The modules form layers, lowest first. A module imports only from the layers before its own.
//!
//! 1. `error`, `program`, `receiver`, `wait`
//! 2. `paths`
//! 3. `cluster`
//! 4. `database`
//! 5. `citus`, `examples`, `shim`

mod citus;
mod cluster;
mod database;
mod error;
mod examples;
mod paths;
mod program;
mod receiver;
mod shim;
mod wait;

pub use citus::Citus;
pub use cluster::Cluster;
pub use database::Database;
pub use error::{Checked, say_skipped, server_error};
pub use paths::{Server, build_folder, cli_path, client_packages, hl7_package, project_root, r4_examples};
pub use program::run;
pub use receiver::{Answer, Call, Receiver};
pub use shim::{Reply, Shim};
pub use wait::eventually;
