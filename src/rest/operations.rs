//! Dispatches `$` operations, and implements the short ones: erasure, and a Subscription's `$status` and `$events`.

use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::{Jsonb, Tree};
use fhir_core::query::text::QueryText;
use fhir_core::resource::check_id;
use fhir_core::rest::operation::{
    Arguments, ERASE_INPUTS, Operation, located, number, parameter, parameters, searchset,
};
use fhir_core::rest::{Body, Failure, Name, Request, Response};
use fhir_core::subscriptions::notification::Purpose;
use fhir_core::subscriptions::subscription::{Content, Status};
use fhir_core::{Error, Result, SqlState};

use super::read::{require_current, text_of};
use super::{everything, reindex};
use crate::history::compartment::Compartment;
use crate::pg::{self, scope};
use crate::store::Store;
use crate::subscriptions::{notification, state};
use crate::{erase, settings};

pub fn perform(store: &Store, request: &Request, operation: &Operation) -> Result<Response, Failure> {
    let arguments = Arguments::of(request, &settings::base_url())?;
    match operation {
        Operation::Everything(patient) => {
            scope::with_new_snapshot(|| everything::page(&store.refreshed()?, patient, arguments))
        }
        Operation::Purge((_, id)) => {
            arguments.only([])?;
            let count = erase::purge(store, &Compartment::of(store, id)?)?;
            Ok(Response::informing(&format!("{count} versions have been removed for good"))?)
        }
        Operation::Erase(code, id) => erase(store, *code, id.as_deref(), arguments),
        Operation::SubscriptionStatus(name) => {
            scope::with_new_snapshot(|| status(store, name.as_ref(), arguments))
        }
        Operation::SubscriptionEvents(name) => scope::with_new_snapshot(|| events(store, name, arguments)),
        Operation::Reindex(resource) => {
            reindex::start(store, resource.as_ref(), arguments, request.is_synchronous)
        }
        Operation::ListJobs => reindex::list(store, arguments),
        Operation::ShowJob(id) => reindex::show(store, *id, arguments),
        Operation::SteerJob(id) => reindex::steer(store, *id, arguments),
        Operation::CancelJob(id) => reindex::cancel(store, *id, arguments),
    }
}

pub fn delete_history(store: &Store, (code, id): &Name, version: Option<&str>) -> Result<Response> {
    match version {
        // No version of ours has the number 0.
        Some(text) => erase::erase_version(store, *code, id, text.parse().unwrap_or(0))?,
        None => erase::delete_history(store, *code, id)?,
    };
    Ok(Response::new(204))
}

fn erase(store: &Store, code: TypeCode, id: Option<&str>, arguments: Arguments) -> Result<Response, Failure> {
    let arguments = arguments.only(ERASE_INPUTS.iter().map(|(name, _)| *name))?;
    let id = match (id, arguments.text("id")?) {
        (Some(own), Some(other)) if own != other => Err(Error::invalid("it differs from the id in the URL")),
        (Some(id), _) | (None, Some(id)) => check_id(id),
        (None, None) => Err(Error::invalid("it is missing")),
    };
    let id = id.map_err(|error| located(error, "id"))?;
    let resource = text_of(store, &(code, id.to_owned()));
    let (erased, count) = match arguments.number("version")? {
        Some(version) => {
            (format!("{resource}/_history/{version}"), erase::erase_version(store, code, id, version)?)
        }
        None => (resource, erase::erase(store, code, id)?),
    };
    if count == 0 {
        return Err(Failure::not_found(Error::new(
            SqlState::PRECONDITION_FAILED,
            format!("{erased} does not exist"),
        )));
    }
    Ok(Response::of(&parameters(vec![
        parameter("resource", "valueString", erased),
        parameter("partial", "valueBoolean", Tree::Bool(false)),
        parameter("total", "valueInteger", number(count)),
    ]))?)
}

fn status(store: &Store, name: Option<&Name>, arguments: Arguments) -> Result<Response, Failure> {
    let arguments = arguments.only(["id", "status"])?;
    let (path, ids) = match name {
        // For `$status` on one Subscription, FHIR says to ignore `id` and `status`.
        Some(name) => {
            require_current(store, name)?;
            (format!("Subscription/{}/$status", name.1), vec![name.1.clone()])
        }
        None => {
            let ids = arguments.listed("id");
            let statuses =
                arguments.listed("status").into_iter().map(Status::parse).collect::<Result<Vec<_>>>()?;
            let chosen = state::all(store)?.into_iter().filter(|state| {
                (ids.is_empty() || ids.contains(&state.id.as_str()))
                    && (statuses.is_empty() || statuses.contains(&state.subscription.status))
            });
            ("Subscription/$status".to_owned(), chosen.map(|state| state.id).collect())
        }
    };
    let mut notifications = Vec::new();
    for id in &ids {
        pg::check_for_interrupts();
        notifications.extend(notification::bundle(store, id, Purpose::Status, None, None)?);
    }
    let statuses = notifications.iter().map(Jsonb::root).filter_map(|bundle| {
        let first = bundle.list("entry").next()?;
        Some((first.text("fullUrl")?.to_owned(), first.get("resource")?.into()))
    });
    let own_link = QueryText { path, parameters: arguments.0 }.to_url(&settings::base_url());
    Ok(Response::of(&searchset(own_link, statuses.collect()))?)
}

fn events(store: &Store, name: &Name, arguments: Arguments) -> Result<Response, Failure> {
    let arguments = arguments.only(["eventsSinceNumber", "eventsUntilNumber", "content"])?;
    // `content` is only a hint. It is validated, but the Subscription's own setting decides.
    arguments.text("content")?.map(Content::parse).transpose()?;
    require_current(store, name)?;
    // Clients that have seen no event yet ask for those since 0.
    let first = arguments.number::<i64>("eventsSinceNumber")?.map(|first| if first == 0 { 1 } else { first });
    let bundle =
        notification::bundle(store, &name.1, Purpose::Replay, first, arguments.number("eventsUntilNumber")?)?;
    Ok(Response { body: bundle.map_or(Body::None, Body::Resource), ..Response::new(200) })
}
