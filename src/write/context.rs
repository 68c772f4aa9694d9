//! What the triggers take from the transaction that writes, and give back to it.

use fhir_core::Result;
use fhir_core::packed::hash::Key;
use fhir_core::rest::Name;

use super::{references, running};
use crate::log::pending;
use crate::log::tally::Tallies;
use crate::store::Store;
use crate::store::feature::{self, Written};
use crate::store::head::Version;
use crate::{pg, settings};

/// On a single server, the writing transaction is the session's own. On a shard it is the coordinator's.
pub trait WriteContext {
    /// The instant for a version that is made now.
    fn now(&self) -> i64;
    /// Whether the statement is part of a load, however few rows it has itself.
    fn is_load(&self) -> bool;
    fn transaction_key(&self, store: &Store) -> Result<i64>;
    /// The base URL that tells local references from external ones. Set if a reference that can never resolve is to be
    /// refused.
    fn strict_base_url(&self) -> Option<String>;
    /// Checks the `key` that a new row came with against the key of its id.
    fn check_key(&self, given: Option<Key>, of_id: Key) -> Result<()>;

    /// Adds to the transaction's row of the log. `newest` is the greatest `last_updated` of the new versions.
    fn count(&self, store: &Store, tallies: Tallies, newest: i64);
    /// Checks the references of versions that have just become heads.
    fn check_references(&self, store: &Store, versions: &[&Version]) -> Result<()>;
    /// Passes a statement's watched resources to the features that watch them.
    fn after_write(&self, store: &Store, names: Vec<Name>) -> Result<()>;
}

pub fn of(store: &Store) -> &dyn WriteContext {
    store.placement.get::<dyn WriteContext>().unwrap_or(&OwnTransaction)
}

struct OwnTransaction;

impl WriteContext for OwnTransaction {
    fn now(&self) -> i64 {
        pg::now()
    }

    fn is_load(&self) -> bool {
        false
    }

    fn transaction_key(&self, store: &Store) -> Result<i64> {
        pending::transaction_key(store)
    }

    fn strict_base_url(&self) -> Option<String> {
        (settings::checks_references() && !running::is_import()).then(settings::base_url)
    }

    /// Nothing to check: on a single server the trigger fills in `key`.
    fn check_key(&self, _: Option<Key>, _: Key) -> Result<()> {
        Ok(())
    }

    fn count(&self, store: &Store, tallies: Tallies, newest: i64) {
        pending::count(store, tallies.0, newest);
    }

    fn check_references(&self, store: &Store, versions: &[&Version]) -> Result<()> {
        references::check(store, versions.iter().copied())
    }

    fn after_write(&self, store: &Store, names: Vec<Name>) -> Result<()> {
        for feature in feature::all() {
            let is_watched = |(code, _): &&Name| feature.watched_types.contains(&store.type_name(*code));
            let names = Vec::from_iter(names.iter().filter(is_watched).cloned());
            if !names.is_empty() {
                (feature.after_write)(store, &Written { names, is_import: running::is_import() })?;
            }
        }
        Ok(())
    }
}
