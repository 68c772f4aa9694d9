//! One change from the log, as a topic's criteria see it. Previous values and documents are read on demand.

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;

use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::{Json, Jsonb};
use fhir_core::packed::Packed;
use fhir_core::query::Clause;
use fhir_core::query::page::LogicalSnapshot;
use fhir_core::search::resolve::{Expansions, Resolver, Scope};
use fhir_core::subscriptions::criteria::{ChangeData, Interaction, Side};
use fhir_core::{Error, Result, SqlState, subscriptions};

use crate::history::feed::Change;
use crate::pg::{self, transaction};
use crate::search::reader::SnapshotReader;
use crate::store::head::Operation;
use crate::store::{Store, old_versions};

pub fn interaction(change: &Change) -> Interaction {
    match change.operation {
        Operation::Create => Interaction::Create,
        Operation::Update => Interaction::Update,
        Operation::Delete => Interaction::Delete,
    }
}

/// The store before and after one transaction, for all of its changes.
pub struct BeforeAndAfter<'a> {
    pub t: i64,
    store: &'a Store,
    readers: [OnceCell<SnapshotReader<'a>>; 2],
    /// Keyed by base URL, since that decides which ValueSet a reference names.
    expansions: [RefCell<HashMap<String, Expansions>>; 2],
}

impl<'a> BeforeAndAfter<'a> {
    pub fn new(store: &'a Store, t: i64) -> Self {
        Self { t, store, readers: Default::default(), expansions: Default::default() }
    }

    /// Runs `read` in a subtransaction, so that a failure rolls back nothing else and counts as the criteria's error.
    fn reading<T>(&self, side: Side, read: impl FnOnce(&SnapshotReader) -> Result<T>) -> Result<T> {
        let snapshot = LogicalSnapshot::at(self.t - i64::from(side == Side::Previous));
        let reader = filled(&self.readers[side as usize], || SnapshotReader::at(self.store, Some(snapshot)))?;
        transaction::attempt(|| read(reader)).map_err(|failure| {
            if self.store.partitioning().may_be_outage(&failure) {
                // A node may be down. Raising retries the whole step, so that the event is not lost.
                pg::error::raise(Error::new(SqlState::NOT_READY, failure.message));
            }
            Error::invalid(failure.message)
        })
    }
}

pub struct LoggedChange<'a, 's> {
    change: &'a Change,
    around: &'a BeforeAndAfter<'s>,
    previous: OnceCell<Option<Vec<u8>>>,
    documents: [OnceCell<Option<Jsonb>>; 2],
}

fn filled<T>(cell: &OnceCell<T>, read: impl FnOnce() -> Result<T>) -> Result<&T> {
    match cell.get() {
        Some(known) => Ok(known),
        None => read().map(|value| cell.get_or_init(|| value)),
    }
}

fn erased() -> Error {
    Error::new(
        SqlState::NOT_READY,
        "the version before a change was erased before the criteria could be tried on it",
    )
}

impl<'a, 's> LoggedChange<'a, 's> {
    pub fn new(change: &'a Change, around: &'a BeforeAndAfter<'s>) -> Self {
        Self { change, around, previous: OnceCell::new(), documents: Default::default() }
    }

    fn previous(&self) -> Result<Option<&[u8]>> {
        let Change { resource_type, key, version, .. } = *self.change;
        let read = || {
            Ok(old_versions::version(self.around.store, (resource_type, key), version - 1)?
                .map(|(old, _)| old.packed))
        };
        filled(&self.previous, read).map(Option::as_deref)
    }

    /// Whether the change is the deletion of a version that has since been erased.
    pub fn deletes_erased(&self) -> Result<bool> {
        Ok(!self.has(Side::Current) && self.previous()?.is_none())
    }
}

impl ChangeData for LoggedChange<'_, '_> {
    fn resource_type(&self) -> TypeCode {
        self.change.resource_type
    }

    fn interaction(&self) -> Interaction {
        interaction(self.change)
    }

    fn values(&self, side: Side) -> Result<Packed<'_>> {
        match side {
            Side::Current => Ok(self.change.values()),
            Side::Previous => self.previous()?.map(Packed::new).ok_or_else(erased),
        }
    }

    fn document(&self, side: Side) -> Result<Json<'_>> {
        let (store, Change { resource_type, key, version, .. }) = (self.around.store, self.change);
        let old = |number| {
            Ok(old_versions::document(store, (*resource_type, *key), number)?.map(|(_, document)| document))
        };
        let document = filled(&self.documents[side as usize], || match side {
            Side::Previous => old(version - 1),
            Side::Current => store.partitioning().document(store, self.change.hit()),
        });
        document?.as_ref().map(Jsonb::root).ok_or_else(erased)
    }

    fn resolve(&self, side: Side, clauses: &[Clause], base_url: &str) -> Result<bool> {
        let (packed, document) = (self.values(side)?, self.document(side)?);
        let mut expansions = self.around.expansions[side as usize].borrow_mut();
        let expansions = &*expansions.entry(base_url.to_owned()).or_default();
        self.around.reading(side, |reader| {
            let resolver = Resolver::new(reader, &reader.store.registry, base_url, expansions);
            Ok(resolver.all(self.resource_type(), clauses, Scope::Given(packed, document))?.accepts(packed))
        })
    }

    fn read_store(
        &self,
        side: Side,
        look: &mut dyn FnMut(subscriptions::StoreState) -> Result<()>,
    ) -> Result<()> {
        self.around.reading(side, |reader| look((reader, &reader.store.registry)))
    }
}
