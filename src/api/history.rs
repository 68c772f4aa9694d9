//! The number `t`, histories, the change feed and totals.

use fhir_core::{Error, Result};

use crate::history::bundle::history_bundle;
use crate::history::compartment::Compartment;
use crate::history::feed::{self, Change, UNCOMMITTED};
use crate::history::{self, Selection, totals};
use crate::log::{self, snapshot};
use crate::pg::call::{Rows, export};
use crate::pg::datum::{Instant, Value};
use crate::pg::sql::Flow;
use crate::search::reader::SnapshotReader;
use crate::settings;
use crate::store::Store;
use crate::store::read::Body;

fn push_changes(store: &Store, changes: &[Change], rows: &mut Rows) -> Result<()> {
    feed::with_documents(store, changes, &mut |change, body| {
        let is_committed = change.t != UNCOMMITTED;
        rows.push([
            if is_committed { Value::Int8(change.t) } else { Value::NO_INT8 },
            Value::Text(store.type_name(change.resource_type)),
            Value::Text(&change.values().id()),
            Value::Int4(change.version),
            Value::Text(change.operation.name()),
            body.map_or(Value::NO_JSONB, Body::value),
            Value::Instant(change.last_updated),
            if is_committed { Value::Instant(change.committed_at) } else { Value::NO_INSTANT },
        ]);
        Ok(())
    })
}

export! { fn fhir_t(call) {
    let store = Store::current()?;
    store.require_read()?;
    let horizon = snapshot::horizon(&store)?;
    let Some(Instant(at)) = call.argument(0)? else { return call.returns(Value::Int8(horizon)) };
    let then = log::last_until(&store, at)?.map_or(0, |row| row.t);
    call.returns(Value::Int8(then.min(horizon)))
}}

export! { fn fhir_committed_at(call) {
    let store = Store::current()?;
    store.require_read()?;
    let t = snapshot::as_of(&store, call.argument(0)?)?.t;
    call.returns(log::descending(&store, 1, t, 1)?.pop().map_or(Value::NO_INSTANT, |row| Value::Instant(row.instant)))
}}

export! { fn fhir_history(call) {
    call.returns_rows(|rows| {
        let store = Store::current()?;
        let reader = SnapshotReader::current(&store)?;
        let Some(scope) = call.argument(0)? else { return Ok(()) };
        let since = call.argument::<Option<Instant>>(1)?.map(|instant| instant.0);
        let selection = Selection { since, ..Selection::of(&store, scope, &settings::base_url())? };
        history::each(&reader, &selection, &mut |changes| push_changes(&store, changes, rows).map(|()| Flow::Continue))
    })
}}

export! { fn fhir_history_bundle(call) {
    let Some(query) = call.argument(0)? else { return call.returns(Value::NO_JSONB) };
    call.returns(Value::JsonText(&history_bundle(&*Store::current()?, query, &settings::base_url(), call.argument(1)?)?))
}}

export! { fn fhir_changes(call) {
    call.returns_rows(|rows| {
        let store = Store::current()?;
        let max_rows = usize::try_from(call.argument::<i32>(1)?).ok().filter(|rows| *rows > 0);
        let max_rows = max_rows.ok_or_else(|| Error::invalid("max_rows must be at least 1"))?;
        feed::changes_after(&SnapshotReader::current(&store)?, call.argument(0)?, max_rows, &mut |changes| push_changes(&store, changes, rows))
    })
}}

export! { fn fhir_totals(call) {
    call.returns_rows(|rows| {
        let store = Store::current()?;
        for (code, tally) in totals::totals(&SnapshotReader::as_of(&store, call.argument(0)?)?)?.0 {
            if tally.changes > 0 {
                rows.push([Value::Text(store.type_name(code)), Value::Int8(tally.resources), Value::Int8(tally.changes)]);
            }
        }
        Ok(())
    })
}}

export! { fn fhir_last_change(call) {
    let store = Store::current()?;
    call.returns(Compartment::of(&store, call.argument(0)?)?.last_change(&store)?.map_or(Value::NO_INT8, Value::Int8))
}}
