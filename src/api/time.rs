//! Time, history, the change feed and removal for good.

use fhir_core::resource::Literal;
use fhir_core::{Error, Result};

use crate::pg::call::{Rows, export};
use crate::pg::datum::{Instant, Value};
use crate::pg::sql::{Access, Flow};
use crate::search::view::View;
use crate::settings;
use crate::store::compartment::Compartment;
use crate::store::read::Body;
use crate::store::{Store, erase};
use crate::time::feed::{self, Change, UNCOMMITTED};
use crate::time::history::{self, Selection};
use crate::time::history_bundle::history_bundle;
use crate::time::{log, moment, tally};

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
    let horizon = moment::horizon(&store)?;
    let Some(Instant(at)) = call.argument(0)? else { return call.returns(Value::Int8(horizon)) };
    let then = log::last_until(&store, at)?.map_or(0, |row| row.t);
    call.returns(Value::Int8(then.min(horizon)))
}}

export! { fn fhir_committed_at(call) {
    let store = Store::current()?;
    store.require_read()?;
    let t = moment::as_of(&store, call.argument(0)?)?.t;
    call.returns(log::descending(&store, 1, t, 1)?.pop().map_or(Value::NO_INSTANT, |row| Value::Instant(row.instant)))
}}

export! { fn fhir_history(call) {
    call.returns_rows(|rows| {
        let store = Store::current()?;
        let view = View::current(&store)?;
        let Some(scope) = call.argument(0)? else { return Ok(()) };
        let since = call.argument::<Option<Instant>>(1)?.map(|instant| instant.0);
        let selection = Selection { since, ..Selection::of(&store, scope, &settings::base_url())? };
        history::each(&view, &selection, &mut |changes| push_changes(&store, changes, rows).map(|()| Flow::Continue))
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
        feed::changes_after(&View::current(&store)?, call.argument(0)?, max_rows, &mut |changes| push_changes(&store, changes, rows))
    })
}}

export! { fn fhir_totals(call) {
    call.returns_rows(|rows| {
        let store = Store::current()?;
        for (code, tally) in tally::totals(&View::as_of(&store, call.argument(0)?)?)?.0 {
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

export! { fn fhir_delete_history(call) {
    let store = Store::current()?;
    match Literal::local(store.definitions(), call.argument(0)?, &settings::base_url())? {
        Literal { version: Some(_), .. } => {
            Err(Error::invalid("expected a reference without a version").with_hint("fhir_erase removes one old version."))
        }
        Literal { type_code, id, .. } => call.returns(Value::Int8(erase::delete_history(&store, type_code, id)? as i64)),
    }
}}

export! { fn fhir_erase(call) {
    let store = Store::current()?;
    let Literal { type_code, id, version, .. } = Literal::local(store.definitions(), call.argument(0)?, &settings::base_url())?;
    let count = match version {
        Some(text) => erase::erase_version(&store, type_code, id, text.parse().unwrap_or(0))?,
        None => erase::erase(&store, type_code, id)?,
    };
    call.returns(Value::Int8(count as i64))
}}

export! { fn fhir_purge_patient(call) {
    let store = Store::current()?;
    call.returns(Value::Int8(erase::purge(&store, &Compartment::of(&store, call.argument(0)?)?)? as i64))
}}

export! { fn fhir_erasures(call) {
    call.returns_rows(|rows| {
        let store = Store::current()?;
        store.require_admin_of_all()?;
        store.select("SELECT * FROM @store@.erasure ORDER BY erased_at", Access::InOrder, &[], &mut |row| {
            let text = |column| row.get(column).map(Value::Text);
            rows.push([Value::Instant(row.get::<Instant>(0)?.0), text(1)?, text(2)?, text(3)?, text(4)?, text(5)?, Value::Int4(row.get(6)?)]);
            Ok(Flow::Continue)
        })
    })
}}
