//! A user's own `INSERT`, `UPDATE`, `DELETE` or `COPY` on a distributed store.
//!
//! Citus sends the statement to the shards. Before the statement, the coordinator opens a write session on each shard.
//! Afterwards it collects the sessions' summaries over the same connections.

use std::cell::RefCell;
use std::rc::Rc;

use fhir_core::error::quoted;
use fhir_core::{Error, Result};
use pgrx::pg_sys::Oid;

use super::call::Cluster;
use super::layout;
use super::message::Work;
use crate::pg::{catalog, scope, transaction};
use crate::store::Store;

struct Running {
    /// The address of the statement, which is unique while it runs.
    statement: usize,
    depth: i32,
    store: Rc<Store>,
}

thread_local! {
    static RUNNING: RefCell<Vec<Running>> = RefCell::default();
}

fn distributed_store(table: Oid) -> Result<Option<Rc<Store>>> {
    let Some((schema, _)) = catalog::relation_place(table).filter(|(_, name)| name == "resource") else {
        return Ok(None);
    };
    // A store that is being restored cannot be opened yet, and is not distributed.
    let is_distributed =
        catalog::relation_named(c"shard_anchor", schema).is_some() && layout::has_shards(schema)?;
    if is_distributed { Store::in_schema(schema) } else { Ok(None) }
}

/// Called for each table that a statement is about to write.
pub fn begin(table: Oid, statement: usize) -> Result<()> {
    let Some(store) = distributed_store(table)? else { return Ok(()) };
    if scope::current_role() != store.owner {
        let owner = catalog::role_name(store.owner);
        return Err(Error::unsupported(format!(
            "only {} can write this distributed store by plain SQL",
            quoted(&owner)
        ))
        .with_hint(
            "Citus gives a shard to one role in a transaction. Use the functions, or SET ROLE to the owner.",
        ));
    }
    // Citus runs the parts of some statements as statements of their own.
    if RUNNING.with_borrow(|running| running.iter().all(|outer| outer.store.oid != store.oid)) {
        send_to_all(&store, Work::Open)?;
        RUNNING.with_borrow_mut(|running| {
            running.push(Running { statement, depth: transaction::depth(), store })
        });
    }
    Ok(())
}

pub fn end(statement: usize) -> Result<()> {
    let ended: Vec<_> = RUNNING
        .with_borrow_mut(|running| running.extract_if(.., |known| known.statement == statement).collect());
    ended
        .iter()
        .try_for_each(|Running { store, .. }| scope::with_new_snapshot(|| send_to_all(store, Work::Close)))
}

fn send_to_all(store: &Store, work: Work) -> Result<()> {
    let Some(cluster) = Cluster::of(store) else { return Ok(()) };
    cluster.prepare_to_write(std::iter::empty())?;
    cluster.write([(cluster.shards.all(), work)], false, &mut |_| Ok(()))
}

pub fn roll_back(depth: i32) {
    RUNNING.with_borrow_mut(|running| running.retain(|known| known.depth < depth));
}

pub fn wrong_key() -> Error {
    Error::unsupported("a row of a distributed store must bring its id, and the key of that id")
        .with_hint("Use fhir_put or fhir_import, or INSERT … (resource, key) with fhir_key(id).")
}
