//! The trigger after each statement: it reads the changed rows, and hands them to `indexing`.

use fhir_core::jsonb::Json;
use fhir_core::packed::hash::{self, Key};
use fhir_core::resource::known_type;
use fhir_core::rest::Revision;
use fhir_core::{Error, Result, SqlState};

use super::indexing::{self, Indexing, RowVersion};
use super::running;
use super::stamp::{DOCUMENT, ID, KEY, LAST_UPDATED, TYPE, VERSION};
use crate::pg::datum::{Instant, Row, StoredJsonb};
use crate::pg::trigger::Trigger;
use crate::store::Store;
use crate::store::head::Identity;

pub fn after_statement(trigger: &Trigger) -> Result<()> {
    let store = Store::of_trigger(trigger, &[c"fhir_inserted", c"fhir_updated", c"fhir_deleted"])?;
    let mut rows = trigger.changes()?;
    indexing::index(&store, &mut |indexing| {
        Ok(rows.next(|old, new| add_change(&store, indexing, old, new)).transpose()?.is_some())
    })
}

fn add_change(store: &Store, indexing: &mut Indexing, old: Option<Row>, new: Option<Row>) -> Result<()> {
    let Some(row) = new.or(old) else { return Ok(()) };
    let (code, id) = (known_type(store.definitions(), row.get(TYPE)?)?, row.get::<&str>(ID)?);
    let identity = (code, hash::key(id));
    if new.is_none() {
        indexing.add_deletion(code, id, version_of(row)?);
        return Ok(());
    }
    if old.is_some() && running::correction(store, identity).is_some() {
        return Ok(());
    }
    let written = version_of(row)?;
    check_stamp(store, written.document, old, row, identity)?;
    // An update that changed nothing has kept its version.
    if old.map(|old| old.get::<i32>(VERSION)).transpose()? == Some(written.revision.version) {
        return Ok(());
    }
    indexing.add_write(code, id, old.map(version_of).transpose()?, written)
}

fn version_of(row: Row<'_>) -> Result<RowVersion<'_>> {
    let revision = Revision { version: row.get(VERSION)?, last_updated: row.get::<Instant>(LAST_UPDATED)?.0 };
    Ok(RowVersion { revision, document: row.get::<StoredJsonb>(DOCUMENT)?.json() })
}

/// A user's `BEFORE` trigger that fires after `stamp` could have changed the id, key or version that `stamp` set.
fn check_stamp(
    store: &Store,
    document: Json,
    old: Option<Row>,
    new: Row,
    (code, key): Identity,
) -> Result<()> {
    let mut is_sound = document.text("resourceType") == Some(store.type_name(code))
        && document.text("id") == Some(new.get(ID)?)
        && new.get::<Key>(KEY)? == key;
    if store.triggers.has_user_triggers {
        document.check_limits()?;
        let revision =
            Revision { version: new.get(VERSION)?, last_updated: new.get::<Instant>(LAST_UPDATED)?.0 };
        is_sound &= Revision::of(document) == revision;
    }
    if let Some(old) = old {
        let step = new.get::<i32>(VERSION)? - old.get::<i32>(VERSION)?;
        is_sound &= old.get::<Key>(KEY)? == key
            && (step == 1 || step == 0 && old.get::<StoredJsonb>(DOCUMENT)?.json() == document);
    }
    if is_sound {
        return Ok(());
    }
    Err(Error::new(SqlState("27000"), "a trigger changed a resource after it was given its version")
        .with_hint("Name your BEFORE triggers so that they sort before \"zz_fhir_stamp\"."))
}
