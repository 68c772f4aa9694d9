//! Read, vread, search and history. Each sees what the transaction has written so far.

use fhir_core::index::hash;
use fhir_core::jsonb::Jsonb;
use fhir_core::query::text::QueryText;
use fhir_core::query::{Handling, Search};
use fhir_core::rest::{Body, Failure, Interaction, Method, Name, Request, Response, Revision};
use fhir_core::search::subset;
use fhir_core::{Error, Result, SqlState};

use crate::pg::scope;
use crate::search::output::{Run, open};
use crate::search::view::View;
use crate::settings;
use crate::store::{Store, head, history};
use crate::time::history_bundle::history_bundle;

pub fn perform(store: &Store, request: &Request, interaction: &Interaction) -> Result<Response, Failure> {
    let base_url = settings::base_url();
    let bundle = |text| Response { body: Body::Text(text), ..Response::new(200) };
    let mut response = scope::with_new_snapshot(|| match interaction {
        Interaction::Read { code, id, version } => {
            // No version of ours has the number 0.
            read(store, request, &(*code, id.clone()), version.as_ref().map(|text| text.parse().unwrap_or(0)))
        }
        Interaction::History => Ok(bundle(history_bundle(store, request.url, &base_url, None)?)),
        _ => {
            let store = &store.refreshed()?;
            let (search, view) = open(store, request.url, None, &base_url, settings::handling())?;
            Ok(bundle(Run::new(&view, &search, &base_url)?.bundle()?))
        }
    })?;
    if request.method == Method::Head {
        response.body = Body::None;
    }
    Ok(response)
}

fn read(store: &Store, request: &Request, name: &Name, version: Option<i32>) -> Result<Response, Failure> {
    let document = View::current(store)?.read_version(name.0, &name.1, version)?;
    let document = document.ok_or_else(|| missing(store, name, version))?;
    let revision = Revision::of(document.root());
    let mut guards = request.preconditions.clone();
    // As in HTTP, the instant counts only where no version is given.
    let is_unchanged = match guards.if_none_match.take() {
        Some(tags) => tags.holds(revision.version),
        None => request.if_modified_since.is_some_and(|since| revision.last_updated <= since),
    };
    guards.check(&text_of(store, name), Some(revision.version))?;
    let (status, body) = if is_unchanged {
        (304, Body::None)
    } else {
        (200, Body::Resource(part(store, request, name, document)?))
    };
    Ok(Response { revision: Some(revision), body, ..Response::new(status) })
}

/// Applies `_summary` and `_elements`.
fn part(store: &Store, request: &Request, (code, _): &Name, document: Jsonb) -> Result<Jsonb> {
    let mut query = QueryText::parse(request.url, "")?;
    query.parameters.retain(|(name, _)| name == "_summary" || name == "_elements");
    if query.parameters.is_empty() {
        return Ok(document);
    }
    store.type_name(*code).clone_into(&mut query.path);
    let search = Search::parse(&query.to_url(""), store.environment("", Handling::Strict))?;
    Ok(subset::apply(&search.subset, true, store.definitions(), document.root())?.unwrap_or(document))
}

/// 410 for what was deleted, and otherwise 404. Under a policy, that it ever existed is not told.
pub fn missing(store: &Store, name: &Name, version: Option<i32>) -> Failure {
    let identity = (name.0, hash::key(&name.1));
    let is_deleted = || {
        let head = head::visible(store, [identity].into_iter())?.remove(&identity);
        let found = match version {
            Some(number) if head.as_ref().is_some_and(|head| head.number != number) => {
                history::version(store, identity, number)?.map(|(old, _)| old)
            }
            _ => head,
        };
        Ok::<_, Error>(found.is_some_and(|found| found.is_deletion()) && !store.has_policies()?)
    };
    let (status, state) = match is_deleted() {
        Ok(true) => (410, "has been deleted"),
        Ok(false) => (404, "does not exist"),
        Err(error) => return error.into(),
    };
    let part = if version.is_some() { "that version of " } else { "" };
    Failure {
        status,
        error: Error::new(SqlState::PRECONDITION_FAILED, format!("{part}{} {state}", text_of(store, name))),
    }
}

pub fn text_of(store: &Store, (code, id): &Name) -> String {
    format!("{}/{id}", store.type_name(*code))
}
