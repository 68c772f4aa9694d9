//! A store whose resources are spread over the nodes of a Citus cluster. `docs/citus.md` has the rules.
//!
//! Citus places and moves the shards, and carries statements and commits. It plans none of our SQL. The
//! coordinator sends each shard a `message`, and the shard's node does the work (`serve`) with the code of a single
//! server, on a [`Store`] that stands for that shard's tables. The log, the jobs and the subscriptions stay on the
//! coordinator. Every node has `copies` of the registry and the terminology.
//!
//! The rest of the extension reaches this module only through traits. On the coordinator, [`Shards`] implements
//! `Partitioning`, `Isolation`, `Writer` and `Candidates`. On a shard, a `session` is the `WriteContext`.

mod api;
mod call;
mod copies;
mod distribute;
mod documents;
mod isolation;
mod layout;
mod message;
mod partitions;
mod plain;
mod policies;
mod search;
mod serve;
mod session;
mod terminology;
mod writes;

use std::rc::Rc;

use fhir_core::{Error, Result};
use pgrx::pg_sys::Oid;

use crate::log::isolation::Isolation;
use crate::pg::statements::{self, WriteWatcher};
use crate::pg::transaction::{self, Participant};
use crate::pg::{self, catalog, plans, scope, shared};
use crate::search::candidates::Candidates;
use crate::store::Store;
use crate::store::feature::{Feature, Tables};
use crate::store::format::AnyStore;
use crate::store::partitions::Partitioning;
use crate::store::placement::{Distribution, Placement};
use crate::write::writer::Writer;
use call::Cluster;
use layout::{Shard, Shards};

/// Large, since each statement is prepared once for each shard.
const CACHED_PLANS: usize = 2000;

pub static FEATURE: Feature = Feature {
    install,
    tables: Tables { optional: &distribute::TABLES, ..Tables::NONE },
    watched_types: &fhir_core::terminology::TYPES,
    after_write: |store, written| {
        copies::note_terminology(store, written.names.clone());
        Ok(())
    },
    after_registry_change: copies::note_registry,
    before_erase: |store| match Cluster::of(store) {
        Some(cluster) => cluster.note_erasure(),
        None => terminology::drop_restored(store),
    },
    after_repair: copies::note_all,
    report: call::report,
    participant: Participant {
        before_commit,
        after_transaction: |_| {
            roll_back_savepoint(0);
            call::after_transaction();
            copies::after_transaction();
        },
        roll_back_savepoint,
        // The coordinator forgets a prepared transaction once the workers report it finished, so their commit must be
        // durable.
        before_prepared_end: || is_loaded().then(transaction::commit_durably).unwrap_or_default(),
        ..Participant::NONE
    },
    distribution: Some(&Citus),
    ..Feature::NONE
};

/// Citus must be the first library in `shared_preload_libraries`, so it is loaded before ours or not at all.
fn is_loaded() -> bool {
    !scope::setting(c"citus.version").is_empty()
}

fn install() {
    if is_loaded() {
        plans::set_capacity(CACHED_PLANS);
        if shared::is_preloading() {
            statements::watch_writes(WriteWatcher { before: plain::begin, after: plain::end });
        }
    }
}

fn before_commit(is_preparing: bool) -> Result<()> {
    copies::before_commit()?;
    call::before_commit();
    session::before_commit(is_preparing)
}

/// Forgets the statements that were under way at this depth or deeper.
fn roll_back_savepoint(depth: i32) {
    plain::roll_back(depth);
    session::roll_back(depth);
}

struct Citus;

impl Distribution for Citus {
    fn placement_of(&self, store: &AnyStore) -> Result<Placement> {
        let may_be_distributed = catalog::relation_named(c"shard_anchor", store.schema).is_some();
        let shards = may_be_distributed.then(|| Shards::of(store.schema, &store.name)).transpose()?;
        let Some(shards) = shards.flatten().map(Rc::new) else { return Ok(Placement::default()) };
        if pg::is_standby() {
            return Err(Error::unsupported(
                "a distributed store cannot be read on a standby of its coordinator",
            ));
        }
        Ok(Placement::default()
            .with::<dyn Partitioning>(shards.clone())
            .with::<dyn Isolation>(shards.clone())
            .with::<dyn Writer>(shards.clone())
            .with::<dyn Candidates>(shards.clone())
            .with(shards))
    }

    fn partition_of(&self, table: Oid) -> Result<Option<Rc<Store>>> {
        match session::open_store(table) {
            None if Shard::of(table, "resource")?.is_some() => Err(session::unannounced()),
            open => Ok(open),
        }
    }

    /// The coordinator opens the store for every write, and opening fails while a trigger is off.
    fn guards_writes(&self, store: &AnyStore) -> Result<bool> {
        layout::has_shards(store.schema)
    }

    /// The triggers write only the tables of their own shard, which Citus cannot check.
    fn allowing_triggers(&self, work: Box<dyn FnOnce() -> Result<()> + '_>) -> Result<()> {
        scope::with_setting(c"citus.enable_unsafe_triggers", c"on", work)
    }
}
