//! Read, vread, search, history and capabilities. Each sees what the transaction has written so far.

use fhir_core::jsonb::Jsonb;
use fhir_core::packed::hash;
use fhir_core::params::syntax::malformed;
use fhir_core::query::text::QueryText;
use fhir_core::rest::operation::{Arguments, located};
use fhir_core::rest::subsetting::Subsetting;
use fhir_core::rest::{Body, Failure, Interaction, Name, Request, Response, Revision, capabilities};
use fhir_core::{Error, Result, SqlState};

use crate::history::bundle::history_bundle;
use crate::history::{Selection, each};
use crate::pg::sql::Flow;
use crate::pg::{self, scope};
use crate::search::output::{SearchRun, open};
use crate::search::reader::SnapshotReader;
use crate::settings;
use crate::store::{Store, head, old_versions, policy};

pub fn perform(store: &Store, request: &Request, interaction: &Interaction) -> Result<Response, Failure> {
    let base_url = settings::base_url();
    let text = |text| Response { body: Body::Text(text), ..Response::new(200) };
    scope::with_new_snapshot(|| match interaction {
        Interaction::Capabilities => capabilities(&store.refreshed()?, request, &base_url),
        // No version of ours has the number 0.
        Interaction::Read { name, version } => {
            read(store, request, name, version.as_ref().map(|text| text.parse().unwrap_or(0)))
        }
        Interaction::History(resource) => {
            resource.iter().try_for_each(|name| require_history(store, name))?;
            Ok(text(history_bundle(store, &request.url, &base_url, None)?))
        }
        // Rewritten as a GET search, so that the Bundle's links work with GET.
        Interaction::Search(Some(path)) => {
            let query = QueryText { path: path.clone(), ..QueryText::parse(&request.url, &base_url)? };
            Ok(text(search(store, &query.to_url(""), &base_url)?))
        }
        _ => Ok(text(search(store, &request.url, &base_url)?)),
    })
}

fn search(store: &Store, query: &str, base_url: &str) -> Result<String> {
    let store = &store.refreshed()?;
    let (search, reader) = open(store, query, None, base_url, settings::handling())?;
    SearchRun::new(&reader, &search, base_url)?.bundle()
}

fn capabilities(store: &Store, request: &Request, base_url: &str) -> Result<Response, Failure> {
    store.require_read()?;
    let error = match Arguments::of(request, base_url)?.text("mode")? {
        None | Some("" | "full" | "normative") => None,
        Some("terminology") => Some(Error::unsupported("this is no terminology service")),
        Some(other) => Some(malformed(other, "full, normative or terminology")),
    };
    error.map_or(Ok(()), |error| Err(located(error, "mode")))?;
    let text = capabilities::statement(&store.registry, base_url, settings::checks_references(), pg::now())?;
    let subsetting = subsetting(store, request, "CapabilityStatement")?;
    let body = match subsetting.is_asked() {
        true => Body::Resource(subsetting.apply(Jsonb::parse(text.as_bytes())?)?),
        false => Body::Text(text),
    };
    Ok(Response { body, ..Response::new(200) })
}

fn read(store: &Store, request: &Request, name: &Name, version: Option<i32>) -> Result<Response, Failure> {
    let subsetting = subsetting(store, request, store.type_name(name.0))?;
    let document = SnapshotReader::current(store)?.read_version(name.0, &name.1, version)?;
    let document = document.ok_or_else(|| missing(store, name, version))?;
    let revision = Revision::of(document.root());
    let mut guards = request.preconditions.clone();
    // As in HTTP, `If-Modified-Since` applies only without `If-None-Match`.
    let is_unchanged = match guards.if_none_match.take() {
        Some(tags) => tags.holds(revision.version),
        None => request.if_modified_since.is_some_and(|since| revision.last_updated <= since),
    };
    guards.check(&text_of(store, name), Some(revision.version))?;
    let (status, body) =
        if is_unchanged { (304, Body::None) } else { (200, Body::Resource(subsetting.apply(document)?)) };
    Ok(Response { revision: Some(revision), body, ..Response::new(status) })
}

fn subsetting(store: &Store, request: &Request, type_name: &str) -> Result<Subsetting> {
    let parameters = QueryText::parse(&request.url, "")?.parameters;
    Subsetting::of_one(&parameters, type_name, store.environment("", settings::handling()))
}

pub fn require_current(store: &Store, name: &Name) -> Result<(), Failure> {
    let document = SnapshotReader::current(store)?.read_version(name.0, &name.1, None)?;
    document.map(drop).ok_or_else(|| missing(store, name, None))
}

/// A resource of which the caller may see no version has no history.
fn require_history(store: &Store, name: &Name) -> Result<(), Failure> {
    let mut has_version = false;
    each(
        &SnapshotReader::current(store)?,
        &Selection::of(store, &text_of(store, name), "")?,
        &mut |changes| {
            has_version |= !changes.is_empty();
            Ok(if has_version { Flow::Stop } else { Flow::Continue })
        },
    )?;
    if has_version { Ok(()) } else { Err(missing(store, name, None)) }
}

/// 410 for a deleted resource, and otherwise 404. A resource that a policy hides gets 404, as if it had never existed.
pub fn missing(store: &Store, name: &Name, version: Option<i32>) -> Failure {
    let identity = (name.0, hash::key(&name.1));
    let is_deleted = || {
        let head = head::visible(store, [identity].into_iter())?.remove(&identity);
        let found = match version {
            Some(number) if head.as_ref().is_some_and(|head| head.number != number) => {
                old_versions::version(store, identity, number)?.map(|(old, _)| old)
            }
            _ => head,
        };
        match found.filter(head::Version::is_deletion) {
            Some(deletion) if store.has_policies()? => {
                // If a policy cannot be evaluated on old versions, its error must not reveal that there are some.
                let is_visible = || policy::shows_past(store, &deletion.packed, deletion.number - 1);
                crate::pg::transaction::attempt(is_visible).or_else(|failure| match failure.is_own() {
                    true => Ok(false),
                    false => Err(Error::new(SqlState::NOT_READY, failure.message)),
                })
            }
            found => Ok(found.is_some()),
        }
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
