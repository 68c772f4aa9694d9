//! Search parameters, reindex jobs and statistics.

use fhir_core::Result;
use fhir_core::resource::known_type;

use crate::jobs::Job;
use crate::jobs::control::{self, Pace};
use crate::pg::call::{Call, export};
use crate::pg::datum::{Instant, Value};
use crate::pg::sql::{Access, Flow};
use crate::registry::{self, changes, listing};
use crate::stats::Report;
use crate::stats::counters::Reading;
use crate::store::Store;

export! { fn fhir_parameters(call) {
    call.returns_rows(|rows| {
        let store = Store::current()?;
        store.require_read()?;
        let only = call.argument::<Option<&str>>(0)?.map(|name| known_type(store.definitions(), name)).transpose()?;
        let reading = Reading::of(&store);
        for resource_type in store.definitions().resource_types().filter(|code| only.is_none_or(|only| only == *code)) {
            for (code, listed) in listing::of_type(&store.registry, resource_type) {
                rows.push([
                    Value::Text(store.type_name(resource_type)),
                    Value::Text(code),
                    Value::text_or_null(listed.definition.map(|known| known.search_type.name())),
                    Value::text_or_null(listed.definition.map(|known| known.url.as_str()).filter(|url| !url.is_empty())),
                    Value::Text(listed.status),
                    Value::Int8(reading.uses(resource_type, code) as i64),
                    Value::text_or_null(listed.definition.map(|known| known.expression.as_str())),
                    Value::text_or_null(listed.source),
                ]);
            }
        }
        Ok(())
    })
}}

export! { fn fhir_set_parameter(call) {
    changes::switch(&*Store::current()?, call.argument(0)?, call.argument(1)?, call.argument(2)?)?;
    call.returns_nothing()
}}

export! { fn fhir_registry_generation(call) {
    let store = Store::current()?;
    store.require_read()?;
    call.returns(Value::Int8(store.registry.generation))
}}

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
        registry::latest(&store)?.each_selected(code, document.root(), &mut |parameter, value| {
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

export! { fn fhir_stats(call) {
    call.returns_rows(|rows| {
        for figure in Report::of(&*Store::current()?)?.0 {
            let label = figure.label.as_ref().map(|(_, label)| label.as_str());
            rows.push([Value::Text(figure.name), Value::text_or_null(label), Value::Float8(figure.value)]);
        }
        Ok(())
    })
}}

export! { fn fhir_metrics(call) {
    let store = Store::current()?;
    call.returns(Value::Text(&Report::of(&store)?.to_prometheus(&store)))
}}
