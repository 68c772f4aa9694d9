//! Where the rows of a store's resources are: in its own tables, or in partitions on other servers.
//!
//! Each layer whose work depends on that defines a trait, and implements the trait for a single server. A store's
//! [`Placement`] holds the implementations that override those. It is chosen once, when the store is opened.

use std::any::Any;
use std::rc::Rc;

use fhir_core::Result;
use pgrx::pg_sys::Oid;

use super::format::AnyStore;
use super::{Store, feature};

#[derive(Clone, Default)]
pub struct Placement {
    /// Each is an `Rc<T>`, where `T` is mostly a `dyn` trait.
    implementations: Vec<Rc<dyn Any>>,
}

impl Placement {
    pub fn with<T: ?Sized + 'static>(mut self, implementation: Rc<T>) -> Self {
        self.implementations.push(Rc::new(implementation));
        self
    }

    /// `None` where the code of a single server applies.
    pub fn get<T: ?Sized + 'static>(&self) -> Option<&T> {
        self.implementations.iter().find_map(|one| one.downcast_ref::<Rc<T>>()).map(Rc::as_ref)
    }
}

/// A way to spread stores over servers.
pub trait Distribution: Sync {
    fn placement_of(&self, store: &AnyStore) -> Result<Placement>;

    /// The partition that a table belongs to, if any. For a trigger that fires on a shard and not on the store's own
    /// table.
    fn partition_of(&self, table: Oid) -> Result<Option<Rc<Store>>>;

    /// Whether a write to the store is refused while one of its triggers is off.
    fn guards_writes(&self, store: &AnyStore) -> Result<bool>;

    /// Runs DDL on the store's own triggers.
    fn allowing_triggers(&self, work: Box<dyn FnOnce() -> Result<()> + '_>) -> Result<()>;
}

struct Undistributed;

impl Distribution for Undistributed {
    fn placement_of(&self, _: &AnyStore) -> Result<Placement> {
        Ok(Placement::default())
    }

    fn partition_of(&self, _: Oid) -> Result<Option<Rc<Store>>> {
        Ok(None)
    }

    fn guards_writes(&self, _: &AnyStore) -> Result<bool> {
        Ok(false)
    }

    fn allowing_triggers(&self, work: Box<dyn FnOnce() -> Result<()> + '_>) -> Result<()> {
        work()
    }
}

pub(super) fn distribution() -> &'static dyn Distribution {
    feature::all().find_map(|feature| feature.distribution).unwrap_or(&Undistributed)
}
