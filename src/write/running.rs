//! The statement that a write function is running, as the triggers see it.
//!
//! PostgreSQL calls the triggers, so this state cannot be passed as an argument.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::{Json, Jsonb};
use fhir_core::packed::hash;
use fhir_core::resource::Resource;
use fhir_core::{Error, Result};
use pgrx::pg_sys::Oid;

use crate::pg::datum::{Instant, StoredJsonb, Value};
use crate::pg::sql::{self, Access, Flow};
use crate::store::Store;
use crate::store::head::{self, Identity};
use crate::store::partitions::Relation;

pub(super) struct Statement {
    store: Rc<Store>,
    table: Oid,
    is_import: bool,
    pub rows: HashMap<Identity, ExpectedRow>,
    /// The row that [`correct`] is updating, with its version and its earliest instant.
    correcting: Cell<Option<(Identity, (i32, i64))>>,
    pub was_corrected: Cell<bool>,
}

#[derive(Default)]
pub(super) struct ExpectedRow {
    /// The version and earliest instant if the row is inserted, which saves the trigger a query. The trigger takes it.
    pub first_version: Cell<Option<(i32, i64)>>,
    origin: Option<String>,
    /// The document as users' triggers left it for the insert, kept only if the table has such triggers.
    pub proposed: Cell<Option<Jsonb>>,
}

thread_local! {
    static RUNNING: RefCell<Option<Rc<Statement>>> = const { RefCell::new(None) };
}

/// Makes the outer statement the running one again when it is dropped.
pub(super) struct Guard(Option<Rc<Statement>>);

impl Drop for Guard {
    fn drop(&mut self) {
        RUNNING.set(self.0.take());
    }
}

pub(super) fn begin(store: &Store, resources: &[&Resource]) -> Result<Guard> {
    begin_with(store, resources, is_import())
}

fn begin_with(store: &Store, resources: &[&Resource], is_import: bool) -> Result<Guard> {
    let expected = |resource: &&Resource| {
        let row = ExpectedRow { origin: resource.origin.clone(), ..ExpectedRow::default() };
        ((resource.type_code, hash::key(&resource.id)), row)
    };
    let statement = Statement {
        store: Rc::new(store.clone()),
        table: store.oid_of(Relation::RESOURCE)?,
        is_import,
        rows: resources.iter().map(expected).collect(),
        correcting: Cell::new(None),
        was_corrected: Cell::new(false),
    };
    Ok(Guard(RUNNING.replace(Some(Rc::new(statement)))))
}

/// An import stores what it is given: it starts no Subscription, and keeps a reference that it cannot resolve.
pub fn as_import<T>(store: &Store, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let _running = begin_with(store, &[], true)?;
    work()
}

/// It also holds for what a user's trigger writes to another store meanwhile.
pub(super) fn is_import() -> bool {
    RUNNING.with_borrow(|running| running.as_ref().is_some_and(|statement| statement.is_import))
}

pub(super) fn running(store: &Store) -> Option<Rc<Statement>> {
    RUNNING.with_borrow(Clone::clone).filter(|statement| statement.store.oid == store.oid)
}

/// The store whose `resource` table a function is writing, which spares the trigger a lookup for each row.
pub(super) fn store_of(table: Oid) -> Option<Rc<Store>> {
    RUNNING.with_borrow(|running| {
        Some(running.as_ref().filter(|statement| statement.table == table)?.store.clone())
    })
}

pub(super) fn is_running(store: &Store) -> bool {
    running(store).is_some()
}

/// The precomputed version and earliest instant of a row that has passed users' triggers and is about to be inserted.
pub(super) fn first_version(store: &Store, identity: Identity, document: Json) -> Option<(i32, i64)> {
    let statement = running(store)?;
    let row = statement.rows.get(&identity)?;
    let first_version = row.first_version.take()?;
    row.proposed.set(store.triggers.has_user_triggers.then(|| document.to_jsonb().ok()).flatten());
    Some(first_version)
}

/// The version and earliest instant that a row is being corrected to.
pub(super) fn correction(store: &Store, identity: Identity) -> Option<(i32, i64)> {
    running(store)?
        .correcting
        .get()
        .filter(|(corrected, _)| *corrected == identity)
        .map(|(_, version)| version)
}

/// Names the resource in an error, and where it came from if that is known.
pub fn located(error: Error, store: &Store, code: TypeCode, id: &str) -> Error {
    let error = error.at(format_args!("{}/{id}", store.type_name(code)));
    match running(store).and_then(|statement| statement.rows.get(&(code, hash::key(id)))?.origin.clone()) {
        Some(origin) => error.at(origin),
        None => error,
    }
}

/// Gives a row that was just inserted another version number, and returns its instant and document.
pub(super) fn correct(
    store: &Store,
    code: TypeCode,
    id: &str,
    version: i32,
    earliest: i64,
) -> Result<(i64, Jsonb)> {
    const UPDATE: &str = "
        UPDATE @resource@ SET resource = resource
        WHERE resource_type OPERATOR(pg_catalog.=) $1 AND id OPERATOR(pg_catalog.=) $2 RETURNING last_updated, resource";
    let statement = running(store).ok_or_else(head::concurrent_change)?;
    statement.correcting.set(Some(((code, hash::key(id)), (version, earliest))));
    statement.was_corrected.set(true);
    let mut corrected = None;
    let values = [Value::Text(store.type_name(code)), Value::Text(id)];
    let outcome = sql::run(&store.partition_sql(UPDATE), Access::Indexed, false, &values, &mut |row| {
        corrected =
            Some((row.get::<Instant>(0)?.0, Jsonb::from_bytes(row.get::<StoredJsonb>(1)?.bytes().to_vec())));
        Ok(Flow::Continue)
    });
    statement.correcting.set(None);
    outcome.and(corrected.ok_or_else(head::concurrent_change))
}

/// Gives a row this version, with the columns and `meta` that go with it. The change is neither indexed nor logged.
pub fn restamp(store: &Store, code: TypeCode, id: &str, version: i32, earliest: i64) -> Result<(i64, Jsonb)> {
    let _running = begin(store, &[])?;
    correct(store, code, id, version, earliest)
}
