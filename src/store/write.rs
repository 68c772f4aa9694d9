//! Writes by the functions. Each is plain SQL on `resource` as the caller, so it meets the same triggers,
//! rights and policies as a user's own statement.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::{Json, Jsonb};
use fhir_core::packed::hash;
use fhir_core::resource::{Resource, same_content};
use fhir_core::rest::Name;
use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};

use super::head::{self, Identity};
use super::{Store, read};
use crate::pg::datum::{Instant, StoredJsonb, Value};
use crate::pg::scope;
use crate::pg::sql::{self, Access, Flow};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Created,
    Updated,
    Unchanged,
    /// A user's trigger has kept it from being stored.
    Skipped,
}

/// What the triggers may know of the statement that a function is running.
struct Statement {
    store: Rc<Store>,
    table: Oid,
    rows: HashMap<Identity, Foreseen>,
    correcting: Cell<Option<(Identity, (i32, i64))>>,
    was_corrected: Cell<bool>,
}

impl Statement {
    fn new(store: &Store, rows: HashMap<Identity, Foreseen>) -> Result<Rc<Self>> {
        let (table, store) = (store.relation(c"resource")?, Rc::new(store.clone()));
        Ok(Rc::new(Self { store, table, rows, correcting: Cell::new(None), was_corrected: Cell::new(false) }))
    }
}

struct Foreseen {
    /// The version and earliest instant if the row is inserted; it saves the trigger a query for each row.
    first_version: Cell<Option<(i32, i64)>>,
    origin: Option<String>,
    /// The document as users' triggers left it for the insert, kept only if the table has such triggers.
    proposed: Cell<Option<Jsonb>>,
}

thread_local! {
    static RUNNING: RefCell<Option<Rc<Statement>>> = const { RefCell::new(None) };
    static IS_IMPORTING: Cell<bool> = const { Cell::new(false) };
}

/// An import stores what it is given: it starts no Subscription, and keeps a reference that it cannot resolve.
pub fn importing<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_IMPORTING.set(self.0);
        }
    }
    let _restore = Restore(IS_IMPORTING.replace(true));
    work()
}

pub fn is_importing() -> bool {
    IS_IMPORTING.get()
}

struct Running(Option<Rc<Statement>>);

impl Drop for Running {
    fn drop(&mut self) {
        RUNNING.set(self.0.take());
    }
}

fn running(store: &Store) -> Option<Rc<Statement>> {
    RUNNING.with_borrow(Clone::clone).filter(|statement| statement.store.oid == store.oid)
}

/// The store whose `resource` table a function is writing, which spares the trigger a lookup for each row.
pub(super) fn running_store(table: Oid) -> Option<Rc<Store>> {
    RUNNING.with_borrow(|running| {
        Some(running.as_ref().filter(|statement| statement.table == table)?.store.clone())
    })
}

pub(super) fn is_running(store: &Store) -> bool {
    running(store).is_some()
}

/// For a row that has passed users' triggers on its way to being inserted.
pub(super) fn foreseen_version(store: &Store, identity: Identity, document: Json) -> Option<(i32, i64)> {
    let statement = running(store)?;
    let row = statement.rows.get(&identity)?;
    let first_version = row.first_version.take()?;
    row.proposed.set(store.triggers.have_company.then(|| document.to_jsonb().ok()).flatten());
    Some(first_version)
}

/// The version and earliest instant that a row is being corrected to.
pub(super) fn correction(store: &Store, identity: Identity) -> Option<(i32, i64)> {
    running(store)?.correcting.get().filter(|(corrected, _)| *corrected == identity).map(|(_, stamp)| stamp)
}

/// Names the resource in an error, and where it came from if that is known.
pub fn located(error: Error, store: &Store, code: TypeCode, id: &str) -> Error {
    let error = error.at(format_args!("{}/{id}", store.type_name(code)));
    match running(store).and_then(|statement| statement.rows.get(&(code, hash::key(id)))?.origin.clone()) {
        Some(origin) => error.at(origin),
        None => error,
    }
}

pub fn protected(store: &Store, (code, id): &Name) -> Error {
    let message = format!("a policy does not allow a change of {}/{id}", store.type_name(*code));
    Error::new(SqlState::MISSING_RIGHT, message)
}

pub fn skipped(store: &Store, code: TypeCode, id: &str) -> Error {
    let message = format!("a trigger or a rule has skipped the write of {}/{id}", store.type_name(code));
    Error::new(SqlState::PRECONDITION_FAILED, message)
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
        UPDATE @store@.resource SET resource = resource
        WHERE resource_type OPERATOR(pg_catalog.=) $1 AND id OPERATOR(pg_catalog.=) $2 RETURNING last_updated, resource";
    let statement = running(store).ok_or_else(head::concurrent_change)?;
    statement.correcting.set(Some(((code, hash::key(id)), (version, earliest))));
    statement.was_corrected.set(true);
    let mut corrected = None;
    let values = [Value::Text(store.type_name(code)), Value::Text(id)];
    let outcome = sql::run(&store.sql(UPDATE), Access::Indexed, false, &values, &mut |row| {
        corrected =
            Some((row.get::<Instant>(0)?.0, Jsonb::from_bytes(row.get::<StoredJsonb>(1)?.bytes().to_vec())));
        Ok(Flow::Continue)
    });
    statement.correcting.set(None);
    outcome.and(corrected.ok_or_else(head::concurrent_change))
}

/// What an insert does when the resource exists.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Existing {
    Replace,
    Keep,
}

/// Stores resources in the order of their types and ids, so that two such calls cannot deadlock. Those
/// that repeat are applied in the order given. The outcomes are in that order too.
pub fn put_all(store: &Store, resources: &[Resource]) -> Result<Vec<Outcome>> {
    let mut order: Vec<usize> = (0..resources.len()).collect();
    order.sort_by_key(|position| (resources[*position].type_code, &resources[*position].id));
    let is_same = |a: &usize, b: &usize| {
        (resources[*a].type_code, &resources[*a].id) == (resources[*b].type_code, &resources[*b].id)
    };
    // One statement can write a row only once. The first takes every lock.
    let mut waves: Vec<Vec<usize>> = Vec::new();
    for (repeat, position) in order.chunk_by(is_same).flat_map(|same| same.iter().enumerate()) {
        waves.resize_with(waves.len().max(repeat + 1), Vec::new);
        waves[repeat].push(*position);
    }
    let mut outcomes = vec![Outcome::Unchanged; resources.len()];
    for wave in waves {
        let batch: Vec<_> = wave.iter().map(|position| &resources[*position]).collect();
        for (position, (outcome, _)) in wave.into_iter().zip(upsert(store, &batch, Existing::Replace, false)?)
        {
            outcomes[position] = outcome;
        }
    }
    Ok(outcomes)
}

/// Stores one resource, and returns it as the store now holds it.
pub fn put(store: &Store, resource: &Resource, existing: Existing) -> Result<(Outcome, Jsonb)> {
    let (outcome, document) = upsert(store, &[resource], existing, true)?.remove(0);
    if outcome == Outcome::Skipped {
        return Err(skipped(store, resource.type_code, &resource.id));
    }
    let stored = || scope::with_new_snapshot(|| read::current(store, resource.type_code, &resource.id));
    let document = document.map_or_else(stored, |document| Ok(Some(document)))?;
    Ok((outcome, document.ok_or_else(head::concurrent_change)?))
}

/// Writes distinct resources in the order given, and returns the documents that changed if asked to.
pub fn upsert(
    store: &Store,
    resources: &[&Resource],
    existing: Existing,
    wants_documents: bool,
) -> Result<Vec<(Outcome, Option<Jsonb>)>> {
    store.require_read()?;
    store.triggers.check_they_fire()?;
    let identities: Vec<Identity> = resources.iter().map(|r| (r.type_code, hash::key(&r.id))).collect();
    let heads = match store.cluster() {
        Some(_) => HashMap::new(),
        None => head::latest(store, identities.iter().copied())?,
    };
    let foresee = |(identity, resource): (&Identity, &&Resource)| {
        let deletion = heads.get(identity).filter(|head| head.is_deletion());
        let first_version = deletion.map_or((1, 0), |head| (head.number + 1, head.last_updated + 1));
        (
            *identity,
            Foreseen {
                first_version: Cell::new(Some(first_version)),
                origin: resource.origin.clone(),
                proposed: Cell::new(None),
            },
        )
    };
    let rows = identities.iter().zip(resources).map(foresee).collect();
    let statement = Statement::new(store, rows)?;
    let _running = Running(RUNNING.replace(Some(statement.clone())));
    if let Some(cluster) = store.cluster() {
        return Ok(cluster.upsert(resources, existing)?.into_iter().map(|outcome| (outcome, None)).collect());
    }

    let on_conflict = match existing {
        Existing::Replace => {
            "UPDATE SET resource = excluded.resource WHERE NOT fhir_internal.same_content(r.resource, excluded.resource)"
        }
        Existing::Keep => "NOTHING",
    };
    // The primary key of a store that has been distributed includes `key`.
    let primary_key =
        store.shard().map_or_else(|| "resource_pkey".to_owned(), |shard| shard.name_of("resource_pkey"));
    // An inserted row has no xmax, and one that ON CONFLICT updated has that of its lock.
    let text = store.sql(&format!(
        "INSERT INTO @store@.resource AS r (resource, key) SELECT pg_catalog.unnest($1), pg_catalog.unnest($2)
         ON CONFLICT ON CONSTRAINT {primary_key} DO {on_conflict}
         RETURNING r.resource_type, r.key, r.xmax OPERATOR(pg_catalog.=) 0{}",
        if wants_documents { ", r.resource" } else { "" }
    ));
    let documents: Vec<&[u8]> = resources.iter().map(|resource| resource.document.as_bytes()).collect();
    let (keys, mut written) = (Vec::from_iter(identities.iter().map(|(_, key)| *key)), HashMap::new());
    sql::run(&text, Access::Indexed, false, &[Value::Jsonbs(&documents), Value::Int8s(&keys)], &mut |row| {
        let code = fhir_core::resource::known_type(store.definitions(), row.get(0)?)?;
        let outcome = if row.get(2)? { Outcome::Created } else { Outcome::Updated };
        let document = wants_documents.then(|| row.get::<StoredJsonb>(3)).transpose()?;
        written.insert(
            (code, row.get(1)?),
            (outcome, document.map(|stored| Jsonb::from_bytes(stored.bytes().to_vec()))),
        );
        Ok(Flow::Continue)
    })?;
    let outcome = |(identity, resource): (&Identity, &&Resource)| match written.remove(identity) {
        Some((outcome, document)) => Ok((outcome, document.filter(|_| !statement.was_corrected.get()))),
        None if was_skipped(store, &statement.rows[identity], resource, existing)? => {
            Ok((Outcome::Skipped, None))
        }
        None => Ok((Outcome::Unchanged, None)),
    };
    identities.iter().zip(resources).map(outcome).collect()
}

/// The statement returns no row for a resource that it left as it was, nor for one that a trigger skipped.
fn was_skipped(store: &Store, row: &Foreseen, resource: &Resource, existing: Existing) -> Result<bool> {
    if row.first_version.get().is_some() {
        return Ok(true);
    }
    let Some(proposed) = row.proposed.take() else { return Ok(false) };
    let stored = scope::with_latest_snapshot(|| {
        store.as_owner(|| read::current(store, resource.type_code, &resource.id))
    })?;
    Ok(stored
        .is_none_or(|stored| existing == Existing::Replace && !same_content(stored.root(), proposed.root())))
}

/// Deletes in the order given, and returns how many there were.
pub fn delete_all(store: &Store, resources: &[(TypeCode, String)]) -> Result<u64> {
    const DELETE: &str = "
        DELETE FROM @store@.resource r USING ROWS FROM (pg_catalog.unnest($1), pg_catalog.unnest($2)) gone (resource_type, id)
        WHERE r.resource_type OPERATOR(pg_catalog.=) gone.resource_type AND r.id OPERATOR(pg_catalog.=) gone.id";
    store.require_write()?;
    store.triggers.check_they_fire()?;
    let mut resources = Vec::from_iter(resources);
    if let Some(cluster) = store.cluster() {
        cluster.prepare_to_write(resources.iter().map(|(code, id)| (*code, hash::key(id))))?;
        cluster.keep_deletable(&mut resources)?;
    }
    let (types, ids): (Vec<&str>, Vec<&str>) =
        resources.iter().map(|(code, id)| (store.type_name(*code), id.as_str())).unzip();
    let keys = Vec::from_iter(ids.iter().map(|id| hash::key(id)));
    store.change_for(&keys, DELETE, &[Value::Texts(&types), Value::Texts(&ids)], &mut |_| Ok(Flow::Continue))
}

/// Gives a row a version of its own choosing, with the columns and `meta` that go with it. Nothing is recorded.
pub fn restamp(store: &Store, code: TypeCode, id: &str, version: i32, earliest: i64) -> Result<(i64, Jsonb)> {
    let _running = Running(RUNNING.replace(Some(Statement::new(store, HashMap::new())?)));
    correct(store, code, id, version, earliest)
}

/// Ends a load, so that the searches after it do not pay for it.
pub fn finish_bulk(store: &Store) -> Result<()> {
    head::merge_pending(store)
}
