//! A store whose resources are spread over the nodes of a Citus cluster. `docs/citus.md` has the rules.
//!
//! Citus places and moves the shards, and carries statements and commits. It plans none of our SQL: the
//! coordinator sends a `message` by a `call`, and each shard's node does the task (`serve`) with the code of
//! a single server, on a [`Store`](crate::store::Store) that stands for that shard's tables. The log, the
//! jobs and the subscriptions stay on the coordinator. Every node has `copies` of the registry and the terminology.

pub mod call;
pub mod copies;
pub mod distribute;
pub mod documents;
pub mod intake;
pub mod layout;
pub mod message;
pub mod plain;
mod policies;
pub mod serve;
pub mod terminology;
pub mod writes;

/// Forgets the statements that were under way at this savepoint depth or deeper. 0 ends the transaction.
pub fn roll_back(depth: i32) {
    plain::roll_back(depth);
    intake::roll_back(depth);
    if depth == 0 {
        call::after_transaction();
        copies::after_transaction();
    }
}
