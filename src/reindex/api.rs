//! The SQL functions for reindex jobs.

use fhir_core::Result;

use super::control::{self, Pace};
use crate::pg::call::{Call, export};
use crate::pg::datum::{Instant, Value};
use crate::pg::sql::{Access, Flow};
use crate::registry::jobs::Job;
use crate::store::Store;

fn pace(call: Call) -> Result<Pace> {
    Ok(Pace { concurrency: call.argument(1)?, batch_size: call.argument(2)?, delay_ms: call.argument(3)? })
}

export! { fn fhir_reindex(call) {
    call.returns(Value::Int8(control::start(&*Store::current()?, call.argument(0)?, pace(call)?)?))
}}

export! { fn fhir_reindex_jobs(call) {
    call.returns_rows(|rows| {
        let instant = |at: Option<i64>| at.map_or(Value::NO_INSTANT, Value::Instant);
        for job in Job::shown(&*Store::current()?)? {
            rows.push([
                Value::Int8(job.id),
                Value::Text(&job.status),
                Value::Int8(job.total),
                Value::Int8(job.completed),
                Value::text_or_null(job.scope.as_deref()),
                Value::Int4(job.concurrency),
                Value::Int4(job.batch_size),
                Value::Int4(job.delay_ms),
                Value::Instant(job.queued_at),
                instant(job.started_at),
                instant(job.ended_at),
                Value::Texts(&Vec::from_iter(job.errors.iter().map(String::as_str))),
            ]);
        }
        Ok(())
    })
}}

export! { fn fhir_reindex_pause(call) {
    control::pause(&*Store::current()?, call.argument(0)?)?;
    call.returns_nothing()
}}

export! { fn fhir_reindex_resume(call) {
    control::resume(&*Store::current()?, call.argument(0)?)?;
    call.returns_nothing()
}}

export! { fn fhir_reindex_cancel(call) {
    control::cancel(&*Store::current()?, call.argument(0)?)?;
    call.returns_nothing()
}}

export! { fn fhir_reindex_set(call) {
    control::set(&*Store::current()?, call.argument(0)?, pace(call)?)?;
    call.returns_nothing()
}}

export! { fn fhir_reindex_resource(call) {
    call.returns_rows(|rows| {
        let store = Store::current()?;
        let (code, document) = control::reindex_resource(&store, call.argument(0)?)?;
        store.latest_registry()?.each_selected(code, document.root(), &mut |parameter, value| {
            let search_type = parameter.search_type().name();
            rows.push([Value::Text(parameter.code()), Value::Text(search_type), Value::Jsonb(value.as_bytes())]);
        })
    })
}}

export! { fn fhir_reindex_audit(call) {
    const SELECT: &str = "SELECT done_at, done_by, session_role, job, action, detail FROM @store@.job_audit ORDER BY done_at";
    call.returns_rows(|rows| {
        let store = Store::current()?;
        store.require_admin()?;
        store.select(SELECT, Access::InOrder, &[], &mut |row| {
            let text = |column| row.get(column).map(Value::Text);
            let job = row.get::<Option<i64>>(3)?.map_or(Value::NO_INT8, Value::Int8);
            rows.push([Value::Instant(row.get::<Instant>(0)?.0), text(1)?, text(2)?, job, text(4)?, text(5)?]);
            Ok(Flow::Continue)
        })
    })
}}
