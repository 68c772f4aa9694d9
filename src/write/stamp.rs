//! Before each row is written: check it, and give it its version, its instant and its other columns.

use std::ffi::CStr;

use fhir_core::definitions::TypeCode;
use fhir_core::error::quoted;
use fhir_core::jsonb::Json;
use fhir_core::packed::hash;
use fhir_core::resource::{self, check_id, id_of, same_content, type_of};
use fhir_core::{Error, Result};

use super::{Intent, context, running};
use crate::pg::call::Returned;
use crate::pg::datum::{Instant, OwnedJsonb, Row, StoredJsonb, Value};
use crate::pg::trigger::Trigger;
use crate::store::Store;
use crate::store::head::{self, Identity};
use crate::write;

/// The positions of the columns of `resource`.
pub const TYPE: usize = 0;
pub const ID: usize = 1;
pub const VERSION: usize = 2;
pub const LAST_UPDATED: usize = 3;
pub const DOCUMENT: usize = 4;
pub const KEY: usize = 5;

pub fn before_row(trigger: &Trigger) -> Result<Returned> {
    const NAME: &CStr = c"zz_fhir_stamp";
    let (table, _, name) = trigger.identity();
    let known = running::store_of(table).filter(|_| name == NAME);
    let store = known.map_or_else(|| Store::of_trigger(trigger, &[NAME]), Ok)?;
    let (old, new) = trigger.rows()?;
    let document = new
        .get::<Option<StoredJsonb>>(DOCUMENT)?
        .ok_or_else(|| Error::invalid("the column \"resource\" cannot be NULL"))?;
    let document = document.json();
    document.check_limits()?;
    let (code, id) = identify(&store, document, old, new)?;
    let identity = (code, hash::key(&id));
    let context = context::of(&store);
    context.check_key(new.get(KEY)?, identity.1)?;
    let row = |version, instant, document| {
        let type_name = store.type_name(code);
        trigger.returns_row([
            Value::Text(type_name),
            Value::Text(&id),
            Value::Int4(version),
            Value::Instant(instant),
            document,
            Value::Int8(identity.1),
        ])
    };
    let (version, earliest) = match (old, running::correction(&store, identity)) {
        (None, _) => first_version(&store, identity, &id, document)?,
        (Some(_), Some(corrected)) => corrected,
        (Some(old), None) => {
            let (version, Instant(instant), stored) =
                (old.get(VERSION)?, old.get(LAST_UPDATED)?, old.get::<StoredJsonb>(DOCUMENT)?);
            if same_content(stored.json(), document) {
                return row(version, instant, Value::Stored(stored));
            }
            (version + 1, instant + 1)
        }
    };
    let instant = context.now().max(earliest);
    let stamped = resource::with_meta(document, &id, version, instant)
        .map_err(|error| write::located(error, &store, code, &id))?;
    // Each copy of a large document is freed as soon as the next is made.
    let stamped = OwnedJsonb::new(stamped);
    row(version, instant, Value::Stored(stamped.stored()))
}

/// The type and id, on which the document, the columns and the old row must agree.
fn identify(store: &Store, document: Json, old: Option<Row>, new: Row) -> Result<(TypeCode, String)> {
    let code = type_of(store.definitions(), document)?;
    let id = match (id_of(document)?, new.get::<Option<&str>>(ID)?) {
        (Some(id), _) => id.to_owned(),
        (None, Some(_)) if old.is_some() => return Err(Error::invalid("id: an update cannot remove the id")),
        (None, Some(column)) => check_id(column)?.to_owned(),
        (None, None) => resource::new_id(),
    };
    for (column, name, own) in [(TYPE, "resourceType", store.type_name(code)), (ID, "id", &id)] {
        for row in old.into_iter().chain([new]) {
            if let Some(other) = row.get::<Option<&str>>(column)?.filter(|other| *other != own) {
                let error = Error::invalid(format!(
                    "{name}: the resource has {}, and its row {}",
                    quoted(own),
                    quoted(other)
                ));
                let hint = "A resource keeps its type and id. Delete it and insert another.";
                return Err(if old.is_some() { error.with_hint(hint) } else { error });
            }
        }
    }
    Ok((code, id))
}

/// The version of an inserted row, and the earliest instant that it may have.
///
/// The answer is stale if the resource is deleted between this call and the insert. Locking an existing row closes most
/// of that gap, and `indexing` checks again after the insert.
fn first_version(store: &Store, identity: Identity, id: &str, document: Json) -> Result<(i32, i64)> {
    if let Some(expected) = running::first_version(store, identity, document) {
        return Ok(expected);
    }
    let head = || Ok::<_, Error>(head::latest(store, [identity].into_iter())?.remove(&identity));
    let mut found = head()?;
    if found.as_ref().is_some_and(|head| !head.is_deletion())
        && store.as_owner(|| write::lock(store, identity.0, id, Intent::Update))?.is_none()
    {
        found = head()?;
    }
    Ok(found
        .filter(head::Version::is_deletion)
        .map_or((1, 0), |head| (head.number + 1, head.last_updated + 1)))
}
