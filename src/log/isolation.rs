//! The trait that hides from a reader the transactions that are newer than its snapshot.

use fhir_core::Result;
use fhir_core::query::page::LogicalSnapshot;
use pgrx::pg_sys::Oid;

use super::invisible::Invisible;
use crate::pg::sequence;
use crate::store::Store;

pub trait Isolation {
    /// The key for a transaction that is about to write.
    fn draw_key(&self, store: &Store, sequence: Oid) -> Result<i64>;
    /// The logical snapshot for reading the current state. `None` if PostgreSQL's active snapshot is enough.
    fn current_snapshot(&self, store: &Store) -> Result<Option<LogicalSnapshot>>;
    fn invisible_to(&self, store: &Store, snapshot: &LogicalSnapshot) -> Result<Invisible>;
}

pub fn of(store: &Store) -> &dyn Isolation {
    store.placement.get::<dyn Isolation>().unwrap_or(&OneServer)
}

struct OneServer;

impl Isolation for OneServer {
    fn draw_key(&self, _: &Store, sequence: Oid) -> Result<i64> {
        sequence::next_value(sequence)
    }

    fn current_snapshot(&self, _: &Store) -> Result<Option<LogicalSnapshot>> {
        Ok(None)
    }

    fn invisible_to(&self, store: &Store, snapshot: &LogicalSnapshot) -> Result<Invisible> {
        Invisible::from_log(store, snapshot)
    }
}
