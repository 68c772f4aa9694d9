//! `fhir_request`: turns an HTTP request into a [`Request`], and its response or error into a [`Reply`].

use std::borrow::Cow;
use std::cell::Cell;

use fhir_core::jsonb::{Json, Jsonb, Kind};
use fhir_core::limits::MAX_TEXT_BYTES;
use fhir_core::query::text::{MAX_QUERY_BYTES, QueryText};
use fhir_core::query::{Handling, PartialIndex};
use fhir_core::rest::headers::Headers;
use fhir_core::rest::media::{self, FHIR_JSON, FORM, Format, JSON_PATCH, MERGE_PATCH};
use fhir_core::rest::reply::Reply;
use fhir_core::rest::subsetting::{SUBSET_PARAMETERS, Subsetting};
use fhir_core::rest::{
    Body, FORMAT_PARAMETERS, Failure, Interaction, Method, Payload, Request, Response, Return, plus,
};
use fhir_core::{Error, Result};

use super::{isolated, perform_as};
use crate::pg::scope;
use crate::settings;
use crate::store::Store;

/// The arguments of `fhir_request`.
#[derive(Clone, Copy)]
pub struct Incoming<'a> {
    pub method: &'a str,
    pub url: &'a str,
    pub body: &'a str,
    pub headers: Option<Json<'a>>,
}

struct Exchange {
    base_url: String,
    /// `format` and `allowed` are set as soon as they are known, since an error's reply needs them too.
    format: Cell<Format>,
    allowed: Cell<Option<String>>,
}

/// `read` fetches the arguments. It runs as part of the request, so that its errors become HTTP replies too.
pub fn exchange<'a>(read: impl FnOnce() -> Result<Incoming<'a>>) -> Result<Reply> {
    let exchange = Exchange {
        base_url: settings::base_url(),
        format: Cell::new(Format::DEFAULT),
        allowed: Cell::new(None),
    };
    let reply_with = |response| Reply::of(response, exchange.format.get(), &exchange.base_url);
    let mut is_head = false;
    let outcome = isolated(|| {
        let incoming = read()?;
        is_head = incoming.method.eq_ignore_ascii_case("HEAD");
        Ok(reply_with(exchange.answer(incoming)?)?)
    })?;
    let mut reply = outcome.or_else(reply_with)?;
    reply.headers.extend(exchange.allowed.take().map(|methods| ("Allow", methods)));
    reply.body.take_if(|_| is_head);
    Ok(reply)
}

impl Exchange {
    fn answer(&self, incoming: Incoming) -> Result<Response, Failure> {
        let store = Store::current()?;
        let (base_url, release) = (&self.base_url, store.definitions().release());
        let headers = incoming.headers.map(Headers::parse).transpose()?.unwrap_or_default();
        let preferences = headers.preferences();
        let handling = preferences.handling.unwrap_or_else(settings::handling);
        check_size(414, "URL", incoming.url, MAX_QUERY_BYTES)?;
        check_size(413, "body", incoming.body, MAX_TEXT_BYTES)?;
        let body = incoming.body.strip_prefix('\u{feff}').unwrap_or(incoming.body);
        let body = Some(body).filter(|text| !text.trim_ascii_start().is_empty());

        let mut url = plain_url(incoming.url, base_url)?;
        let mut query = QueryText::parse(&url, base_url)?;
        let Some(method) = self.method(&store, incoming.method, &query.path)? else {
            return Ok(Response::new(204));
        };
        let mut if_none_exist = headers.get("if-none-exist").map(plus::as_space);
        let given = query.parameters.len();
        let subsetting = take_subsetting(&store, method, &mut query, handling)?;
        accept_fhirpy_forms(&store, method, &mut query, &mut if_none_exist);
        if query.parameters.len() != given {
            url = query.to_url("").into();
        }
        let interaction = Interaction::of(method, &query, store.definitions(), handling);
        if matches!(interaction, Err(Failure { status: 405, .. })) {
            self.allow(&store, &query.path);
        }
        let interaction = interaction?;
        method.check_url(incoming.url)?;
        if let (Interaction::Search(_), Method::Post, Some(form)) = (&interaction, method, body) {
            media::body_type(&headers, form, &[FORM], release)?;
            check_size(413, "form", form, MAX_QUERY_BYTES)?;
            url =
                format!("{url}{}{}", if url.contains('?') { '&' } else { '?' }, plus::as_space(form)).into();
            query = QueryText::parse(&url, base_url)?;
        }
        self.format.set(Format::negotiate(&query.parameters, &headers, release)?);

        let has_content =
            !method.is_safe() && method != Method::Delete && !matches!(interaction, Interaction::Search(_));
        let mut document = None;
        let payload = match body.filter(|_| has_content) {
            Some(text) => payload(text, &headers, &interaction, release, &mut document)?,
            None => Payload::None,
        };
        let request = Request {
            // The headers of a HEAD are those of a GET.
            method: if method == Method::Head { Method::Get } else { method },
            url,
            payload,
            preconditions: headers.preconditions()?,
            if_none_exist,
            if_modified_since: headers.if_modified_since(),
            is_synchronous: preferences.is_synchronous,
        };
        let usual = if interaction == Interaction::Bundle { Return::Minimal } else { Return::Representation };
        let wanted = preferences.wanted.unwrap_or(usual);
        let mut response = with_handling(handling, || {
            with_partial_index(headers.allows_partial_index(), || {
                perform_as(&store, &request, interaction, wanted)
            })
        })?;
        response.body = match response.body {
            Body::Resource(resource) => Body::Resource(subsetting.apply(resource)?),
            other => other,
        };
        Ok(response)
    }

    /// `None` for OPTIONS, which the `Allow` header answers.
    fn method(&self, store: &Store, text: &str, path: &str) -> Result<Option<Method>, Failure> {
        let name = text.to_ascii_uppercase();
        let error = match Method::parse(&name) {
            Ok(method) => return Ok(Some(method)),
            Err(error) => error,
        };
        if !self.allow(store, path) {
            // A path that supports no method gets the error that a GET would get.
            let query = QueryText { path: path.to_owned(), parameters: Vec::new() };
            Interaction::of(Method::Get, &query, store.definitions(), Handling::Strict)?;
        }
        if name == "OPTIONS" { Ok(None) } else { Err(Failure { status: 405, error }) }
    }

    /// Notes the path's methods for the `Allow` header, and returns whether there are any.
    fn allow(&self, store: &Store, path: &str) -> bool {
        let names =
            Vec::from_iter(Interaction::methods(path, store.definitions()).into_iter().map(Method::name));
        self.allowed.set((!names.is_empty()).then(|| names.join(", ")));
        !names.is_empty()
    }
}

fn check_size(status: u16, part: &str, text: &str, most: usize) -> Result<(), Failure> {
    if text.len() <= most {
        return Ok(());
    }
    Err(Failure {
        status,
        error: Error::limit(format!("a request's {part} can be at most {most} bytes long")),
    })
}

/// Converts an HTTP URL to the form that the SQL functions take, where `+` is not a space and the path is decoded as a
/// whole.
fn plain_url<'a>(url: &'a str, base_url: &str) -> Result<Cow<'a, str>> {
    let path = url.split_once('?').map_or(url, |(path, _)| path);
    let own_path = path.strip_prefix(base_url).unwrap_or(path);
    // Otherwise `DELETE Patient/1%2F_history` would be read as `Patient/1/_history`, and erase versions.
    if own_path.contains("%2F") || own_path.contains("%2f") {
        return Err(Error::invalid("a path cannot hold an escaped slash"));
    }
    Ok(plus::as_space_in_url(url))
}

/// On a create, an update or a patch, `_summary` and `_elements` shape the response and are not search criteria.
fn take_subsetting(
    store: &Store,
    method: Method,
    query: &mut QueryText,
    handling: Handling,
) -> Result<Subsetting> {
    let is_own = |(name, _): &(String, String)| SUBSET_PARAMETERS.contains(&name.as_str());
    if method.is_safe() || !query.parameters.iter().any(is_own) {
        return Ok(Subsetting::default());
    }
    let bare = QueryText { path: query.path.clone(), parameters: Vec::new() };
    let Ok(Interaction::Create(code) | Interaction::Update(code, _) | Interaction::Patch(code, _)) =
        Interaction::of(method, &bare, store.definitions(), handling)
    else {
        return Ok(Subsetting::default());
    };
    let own = Vec::from_iter(query.parameters.extract_if(.., |parameter| is_own(parameter)));
    Subsetting::of_one(&own, store.type_name(code), store.environment("", handling))
}

/// Accepts two non-standard forms that fhirpy sends: a conditional create's criteria in the URL, and `_totalMethod`.
fn accept_fhirpy_forms(
    store: &Store,
    method: Method,
    query: &mut QueryText,
    if_none_exist: &mut Option<Cow<str>>,
) {
    if method == Method::Post
        && if_none_exist.is_none()
        && store.definitions().resource_type(&query.path).is_some()
    {
        let is_criterion = |(name, _): &mut (String, String)| !FORMAT_PARAMETERS.contains(&name.as_str());
        let parameters = Vec::from_iter(query.parameters.extract_if(.., is_criterion));
        if !parameters.is_empty() {
            *if_none_exist = Some(QueryText { path: query.path.clone(), parameters }.to_url("").into());
        }
    } else if method.is_safe() {
        // fhirpy sends `_totalMethod=count` with `_count=0`. Our totals are always exact counts.
        query.parameters.retain(|(name, value)| (name.as_str(), value.as_str()) != ("_totalMethod", "count"));
    }
}

/// `document` is the storage that the returned payload borrows from.
fn payload<'d>(
    text: &str,
    headers: &Headers,
    interaction: &Interaction,
    release: &str,
    document: &'d mut Option<Jsonb>,
) -> Result<Payload<'d>, Failure> {
    let is_patch = matches!(interaction, Interaction::Patch(..));
    let taken: &[&str] = if is_patch { &[FHIR_JSON, JSON_PATCH, MERGE_PATCH] } else { &[FHIR_JSON] };
    let media_type = media::body_type(headers, text, taken, release)?;
    let is_list = text.trim_ascii_start().starts_with('[');
    if is_patch && (media_type == JSON_PATCH || media_type == FHIR_JSON && is_list) {
        return Ok(Payload::Patch(text.into()));
    }
    let json = document.insert(Jsonb::parse_input(text.as_bytes())?).root();
    if !is_patch {
        return Ok(Payload::Resource(json));
    }
    if media_type == FHIR_JSON && json.text("resourceType") == Some("Parameters") {
        let error =
            Error::unsupported("FHIRPath Patch is not supported").with_hint(format!("Send {JSON_PATCH}."));
        return Err(Failure { status: 415, error });
    }
    // No resource has `op`, so this is a JSON Patch operation that lacks its enclosing array.
    if json.kind() != Kind::Object || json.get("op").is_some() {
        return Err(Error::invalid("patch: expected an array of operations, or an object to merge").into());
    }
    Ok(Payload::MergePatch(json))
}

fn with_handling<T>(handling: Handling, work: impl FnOnce() -> T) -> T {
    if handling == settings::handling() {
        return work();
    }
    scope::with_setting(
        c"fhir.handling",
        if handling == Handling::Lenient { c"lenient" } else { c"strict" },
        work,
    )
}

/// Relaxes `fhir.partial_index` from `refuse` to `allow`. `evaluate` stays, since it accepts the same searches and is
/// exact.
fn with_partial_index<T>(is_allowed: bool, work: impl FnOnce() -> T) -> T {
    if is_allowed && settings::partial_index() == PartialIndex::Refuse {
        return scope::with_setting(c"fhir.partial_index", c"allow", work);
    }
    work()
}
