//! Referential checks, under `fhir.check_references`.
//!
//! A write locks the rows that it refers to, as a foreign key does. So a delete of such a row waits for the write to
//! commit, and then finds the new reference.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use fhir_core::error::quoted;
use fhir_core::jsonb::Json;
use fhir_core::packed::bytes::Compact;
use fhir_core::packed::{Packed, hash};
use fhir_core::params::reference::{Form, OwnBase};
use fhir_core::resource::{Literal, dangling, each_reference};
use fhir_core::rest::Name;
use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::Oid;

use super::context;
use crate::pg::datum::Value;
use crate::pg::scope;
use crate::pg::sql::{Access, Flow};
use crate::settings;
use crate::store::Store;
use crate::store::head::{self, Version};

#[derive(Default)]
struct Unresolved {
    /// Targets that were not there, each with one resource that refers to it.
    missing: BTreeMap<Name, Name>,
    deleted: BTreeSet<Name>,
    /// Whether the writer locks the targets itself, in lock order, by calling [`lock_targets`].
    locks_in_order: bool,
    /// Targets that did not exist when [`lock_targets`] tried to lock them.
    absent_when_locked: BTreeSet<Name>,
}

thread_local! {
    static DEFERRED: RefCell<BTreeMap<u32, Unresolved>> = RefCell::default();
}

/// Lets the writes in `work` refer to each other in any order. References that are still unresolved are checked at the
/// end.
pub fn deferring<T>(store: &Store, work: impl FnOnce() -> Result<T>) -> Result<T> {
    defer(store, Unresolved::default(), &|error, _| error, work)
}

/// As [`deferring`], for a writer that calls [`lock_targets`]. `locate` says where the resource at fault came from.
pub fn deferring_with_own_locks<T>(
    store: &Store,
    locate: Locate,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    defer(store, Unresolved { locks_in_order: true, ..Unresolved::default() }, locate, work)
}

type Locate<'a> = &'a dyn Fn(Error, &Name) -> Error;

fn defer<T>(store: &Store, open: Unresolved, locate: Locate, work: impl FnOnce() -> Result<T>) -> Result<T> {
    struct Deferral(Oid);
    impl Drop for Deferral {
        fn drop(&mut self) {
            DEFERRED.with_borrow_mut(|deferred| deferred.remove(&self.0.to_u32()));
        }
    }

    if !settings::checks_references()
        || DEFERRED.with_borrow(|deferred| deferred.contains_key(&store.oid.to_u32()))
    {
        return work();
    }
    DEFERRED.with_borrow_mut(|deferred| deferred.insert(store.oid.to_u32(), open));
    let _deferral = Deferral(store.oid);
    let result = work()?;
    let open = DEFERRED.with_borrow_mut(|deferred| deferred.remove(&store.oid.to_u32())).unwrap_or_default();
    settle(store, open, locate).map(|()| result)
}

pub fn check_resolvable(store: &Store, document: Json) -> Result<()> {
    let Some(base_url) = context::of(store).strict_base_url() else { return Ok(()) };
    match dangling::first(store.definitions(), document, &base_url) {
        Some(text) => Err(broken(format!(
            "the reference {} leads neither to this store nor to another server",
            quoted(text)
        ))),
        None => Ok(()),
    }
}

/// Checks versions that have just become heads.
pub fn check<'a>(store: &Store, versions: impl Iterator<Item = &'a Version>) -> Result<()> {
    if !settings::checks_references() {
        return Ok(());
    }
    let own_base = OwnBase::new(&settings::base_url());
    let mut open = Unresolved::default();
    for version in versions {
        let name = || (version.values().resource_type, version.values().id().into_owned());
        open.deleted.extend(version.is_deletion().then(name));
        open.missing.extend(targets(version.values(), own_base).map(|target| (target, name())));
    }
    // Only what is missing has to be remembered, which keeps a long load's memory small.
    if DEFERRED.with_borrow(|deferred| deferred.get(&store.oid.to_u32()).is_some_and(|o| !o.locks_in_order)) {
        lock_found(store, &mut open.missing, Busy::Wait)?;
    }
    let undeferred = DEFERRED.with_borrow_mut(|deferred| match deferred.get_mut(&store.oid.to_u32()) {
        Some(later) => {
            later.missing.extend(open.missing);
            later.deleted.extend(open.deleted);
            None
        }
        None => Some(open),
    });
    undeferred.map_or(Ok(()), |open| settle(store, open, &|error, _| error))
}

/// The resources of this store that the documents refer to, if references are checked.
pub fn targets_of<'a>(store: &Store, documents: impl Iterator<Item = Json<'a>>) -> BTreeSet<Name> {
    let mut targets = BTreeSet::new();
    if settings::checks_references() {
        let base_url = settings::base_url();
        let mut note = |text| {
            let literal = Literal::parse(store.definitions(), text).filter(|l| l.is_local(&base_url));
            targets.extend(literal.map(|literal| (literal.type_code, literal.id.to_owned())));
        };
        documents.for_each(|document| each_reference(document, &mut note));
    }
    targets
}

/// Keeps those of the targets that exist from being deleted.
pub fn lock_targets<'a>(store: &Store, targets: impl Iterator<Item = &'a Name>) -> Result<()> {
    let mut missing = targets.map(|target| (target.clone(), ())).collect();
    lock_found(store, &mut missing, Busy::Wait)?;
    DEFERRED.with_borrow_mut(|deferred| {
        if let Some(open) = deferred.get_mut(&store.oid.to_u32()) {
            open.absent_when_locked.extend(missing.into_keys());
        }
    });
    Ok(())
}

fn targets(resource: Packed<'_>, own_base: OwnBase) -> impl Iterator<Item = Name> {
    resource.references().filter_map(move |reference| {
        match (reference.local_target(own_base), reference.form) {
            (Some((code, _)), Form::Literal { compact_id, .. }) => {
                Some((code, Compact::expand(compact_id).into_owned()))
            }
            _ => None,
        }
    })
}

/// What to do about a target that another transaction is deleting.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Busy {
    Wait,
    CountAsMissing,
}

/// Locks the targets that exist, and takes them off the list.
fn lock_found<T>(store: &Store, missing: &mut BTreeMap<Name, T>, busy: Busy) -> Result<()> {
    const LOCK: &str = "
        SELECT wanted.position FROM unnest($1, $2) WITH ORDINALITY wanted (resource_type, id, position), LATERAL (
            SELECT FROM @resource@ WHERE resource_type = wanted.resource_type AND id = wanted.id FOR KEY SHARE";
    if missing.is_empty() {
        return Ok(());
    }
    let (types, ids): (Vec<&str>, Vec<&str>) =
        missing.keys().map(|(code, id)| (store.type_name(*code), id.as_str())).unzip();
    let text = format!("{LOCK}{}) r", if busy == Busy::Wait { "" } else { " SKIP LOCKED" });
    let keys = Vec::from_iter(ids.iter().map(|id| hash::key(id)));
    let mut found = vec![false; ids.len()];
    store.as_owner(|| {
        store.partitions_of(&keys).change(&text, &[Value::Texts(&types), Value::Texts(&ids)], &mut |row| {
            found[row.get::<i64>(0)? as usize - 1] = true;
            Ok(Flow::Continue)
        })
    })?;
    let mut found = found.into_iter();
    missing.retain(|_, _| found.next() != Some(true));
    Ok(())
}

fn settle(store: &Store, mut open: Unresolved, locate: Locate) -> Result<()> {
    // Waiting for one of these now would break the lock order, and could deadlock with a transaction that is deleting
    // it.
    let mut late =
        open.missing.extract_if(.., |target, _| open.absent_when_locked.contains(target)).collect();
    lock_found(store, &mut late, Busy::CountAsMissing)?;
    lock_found(store, &mut open.missing, Busy::Wait)?;
    open.missing.append(&mut late);
    let text = |(code, id): &Name| format!("{}/{id}", store.type_name(*code));
    // The referrer may have been replaced since, so what counts is who refers to the target now.
    for (target, source) in &open.missing {
        if referrer_of(store, target)?.is_some() {
            let message = format!("{} refers to {}, which does not exist", text(source), text(target));
            return Err(locate(broken(message), source));
        }
    }
    let identity = |(code, id): &Name| (*code, hash::key(id));
    let heads = head::latest(store, open.deleted.iter().map(identity))?;
    for target in
        open.deleted.iter().filter(|name| heads.get(&identity(name)).is_none_or(Version::is_deletion))
    {
        if let Some(referrer) = referrer_of(store, target)? {
            let source = if store.has_policies()? { "another resource".to_owned() } else { text(&referrer) };
            let message = format!("{} cannot be removed: {source} refers to it", text(target));
            return Err(locate(broken(message), target));
        }
    }
    Ok(())
}

fn broken(message: String) -> Error {
    Error::new(SqlState::BROKEN_REFERENCE, message)
        .with_hint("References are checked because fhir.check_references is on.")
}

fn referrer_of(store: &Store, target: &Name) -> Result<Option<Name>> {
    const SELECT: &str = "SELECT packed FROM @head@ WHERE fhir_internal.terms(packed) && $1";
    let own_base = OwnBase::new(&settings::base_url());
    let terms = hash::referrer_terms(store.definitions(), hash::key(&target.1));
    let mut referrer = None;
    scope::with_latest_snapshot(|| {
        store.partitions().select(SELECT, Access::Bitmap, &[Value::Int8s(&terms)], &mut |row| {
            let resource = Packed::new(row.get(0)?);
            referrer = targets(resource, own_base)
                .any(|name| name == *target)
                .then(|| (resource.resource_type, resource.id().into_owned()));
            Ok(if referrer.is_some() { Flow::Stop } else { Flow::Continue })
        })
    })?;
    Ok(referrer)
}
