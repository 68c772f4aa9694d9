//! `$reindex`: starts and controls jobs, and reports them as Parameters resources.

use fhir_core::error::quoted;
use fhir_core::jsonb::Tree;
use fhir_core::resource::{Literal, instant_text, new_id};
use fhir_core::rest::operation::{
    Arguments, REINDEX_INPUTS, located, no_such_job, number, parameter, parameters, searchset,
};
use fhir_core::rest::reply::absolute;
use fhir_core::rest::{Failure, Name, Response};
use fhir_core::{Error, Result};

use super::read::{require_current, text_of};
use crate::pg::{self, scope};
use crate::registry::jobs::Job;
use crate::reindex::control::{self, Pace};
use crate::settings;
use crate::store::Store;

pub fn start(
    store: &Store,
    resource: Option<&Name>,
    arguments: Arguments,
    is_synchronous: bool,
) -> Result<Response, Failure> {
    store.require_admin()?;
    if let Some(name) = resource {
        return arguments.only([]).map_err(Failure::from).and_then(|_| index_now(store, name));
    }
    let arguments = arguments.only(input_names())?;
    let query =
        arguments.text("scope")?.map(|text| text.trim_start_matches('/')).filter(|text| !text.is_empty());
    let one = query.and_then(|text| Literal::local(store.definitions(), text, &settings::base_url()).ok());
    match one.filter(|_| is_synchronous) {
        Some(literal) => index_now(store, &(literal.type_code, literal.id.to_owned())),
        None => respond(store, control::start(store, query, pace(&arguments)?)?, 202),
    }
}

pub fn list(store: &Store, arguments: Arguments) -> Result<Response, Failure> {
    arguments.only([])?;
    let jobs = scope::with_new_snapshot(|| Job::shown(store))?;
    let matches = jobs.iter().map(|job| (format!("urn:uuid:{}", new_id()), described(job)));
    Ok(Response::of(&searchset(absolute(&settings::base_url(), "$reindex"), matches.collect()))?)
}

pub fn show(store: &Store, id: i64, arguments: Arguments) -> Result<Response, Failure> {
    arguments.only([])?;
    respond(store, id, 200)
}

pub fn steer(store: &Store, id: i64, arguments: Arguments) -> Result<Response, Failure> {
    store.require_admin()?;
    find(store, id)?;
    let arguments = arguments.only(input_names().filter(|name| *name != "scope").chain(["id", "status"]))?;
    if arguments.number::<i64>("id")?.is_some_and(|other| other != id) {
        return Err(located(Error::invalid("it differs from the id in the URL"), "id").into());
    }
    let (pace, status) = (pace(&arguments)?, arguments.text("status")?);
    if pace.concurrency.or(pace.batch_size).or(pace.delay_ms).is_some() {
        control::set(store, id, pace)?;
    } else if status.is_none() {
        return Err(Error::invalid("expected Parameters with a status or a maximumConcurrency").into());
    }
    match status.map(str::to_ascii_lowercase).as_deref() {
        None => {}
        Some("paused") => control::pause(store, id)?,
        Some("running" | "queued") => control::resume(store, id)?,
        Some(other) => {
            let error = Error::invalid(format!("{} is not paused or running", quoted(other)));
            return Err(located(error.with_hint("DELETE cancels a job."), "status").into());
        }
    }
    respond(store, id, 202)
}

pub fn cancel(store: &Store, id: i64, arguments: Arguments) -> Result<Response, Failure> {
    store.require_admin()?;
    arguments.only([])?;
    if find(store, id)?.status != "cancelled" {
        control::cancel(store, id)?;
    }
    respond(store, id, 200)
}

fn input_names() -> impl Iterator<Item = &'static str> + Clone {
    REINDEX_INPUTS.iter().map(|(name, _)| *name)
}

fn pace(arguments: &Arguments) -> Result<Pace> {
    let names =
        ["maximumConcurrency", "maximumNumberOfResourcesPerQuery", "queryDelayIntervalInMilliseconds"];
    let [concurrency, batch_size, delay_ms] = names.map(|name| arguments.number(name));
    let pace = Pace { concurrency: concurrency?, batch_size: batch_size?, delay_ms: delay_ms? };
    pace.check(names).map(|()| pace)
}

fn find(store: &Store, id: i64) -> Result<Job, Failure> {
    let jobs = scope::with_new_snapshot(|| Job::shown(store))?;
    jobs.into_iter().find(|job| job.id == id).ok_or_else(|| no_such_job(&id.to_string()))
}

fn respond(store: &Store, id: i64, status: u16) -> Result<Response, Failure> {
    let location = (status == 202).then(|| format!("$reindex/{id}"));
    Ok(Response { status, location, ..Response::of(&described(&find(store, id)?))? })
}

fn described(job: &Job) -> Tree<'_> {
    let percent = if job.status == "completed" { 100 } else { job.completed * 100 / job.total.max(1) };
    let mut list = vec![
        parameter("id", "valueString", job.id.to_string()),
        parameter("status", "valueString", job.status.as_str()),
        parameter("progress", "valueDecimal", number(percent)),
        parameter("startTime", "valueDateTime", instant_text(job.queued_at)),
    ];
    list.extend(job.ended_at.map(|instant| parameter("endTime", "valueDateTime", instant_text(instant))));
    list.extend(job.scope.as_deref().map(|query| parameter("scope", "valueString", query)));
    list.extend([
        parameter("maximumConcurrency", "valueInteger", number(job.concurrency)),
        parameter("maximumNumberOfResourcesPerQuery", "valueInteger", number(job.batch_size)),
        parameter("queryDelayIntervalInMilliseconds", "valueInteger", number(job.delay_ms)),
        parameter("totalResourcesToReindex", "valueDecimal", number(job.total)),
        parameter("resourcesSuccessfullyReindexed", "valueDecimal", number(job.completed)),
    ]);
    list.extend(job.errors.iter().map(|error| parameter("error", "valueString", error.as_str())));
    let mut described = parameters(list);
    described.set("id", job.id.to_string());
    described
}

/// Reindexes one resource without a job, so it works while a job is open.
fn index_now(store: &Store, name: &Name) -> Result<Response, Failure> {
    scope::with_new_snapshot(|| require_current(store, name))?;
    let (start, reference) = (pg::now(), text_of(store, name));
    let (code, document) = control::reindex_resource(store, &reference)?;
    let mut list = vec![
        parameter("status", "valueString", "completed"),
        parameter("progress", "valueDecimal", number(100)),
        parameter("startTime", "valueDateTime", instant_text(start)),
        parameter("endTime", "valueDateTime", instant_text(pg::now())),
        parameter("scope", "valueString", reference),
    ];
    store.latest_registry()?.each_selected(code, document.root(), &mut |selecting, value| {
        let text = value.root().as_str().map_or_else(|| value.to_string(), str::to_owned);
        let parts = vec![
            parameter("name", "valueString", selecting.code().to_owned()),
            parameter("type", "valueCode", selecting.search_type().name()),
            parameter("value", "valueString", text),
        ];
        list.push(parameter("searchParamValue", "part", Tree::Array(parts)));
    })?;
    Ok(Response::of(&parameters(list))?)
}
