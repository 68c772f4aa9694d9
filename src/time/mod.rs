//! The number `t` of each committed transaction, and the store as it was at one.
//!
//! Rows carry a transaction key, drawn at the first write. The `t` is drawn just before commit, and the
//! log maps one to the other. From drawing its `t` until it has committed or aborted, a transaction holds a
//! lock on that number, which is how others tell an undecided `t` from one that will never be used. Each row
//! of the log lists those that were undecided when it was written, so a standby can tell too. The
//! horizon is the greatest `t` with nothing undecided at or below it.

pub mod feed;
pub mod frontier;
pub mod history;
pub mod history_bundle;
pub mod log;
pub mod moment;
pub mod pending;
mod tail;
pub mod tally;
