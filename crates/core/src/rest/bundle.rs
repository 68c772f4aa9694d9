//! A transaction or batch Bundle as requests, and their responses as a Bundle.

use std::fmt;

use base64::Engine;

use super::media::JSON_PATCH;
use super::precondition::Preconditions;
use super::{Body, Method, Payload, Request, Response, plus};
use crate::error::quoted;
use crate::jsonb::{Json, Jsonb, Kind, Tree};
use crate::resource::element::{object_member, text_member};
use crate::resource::instant_text;
use crate::{Error, Result, interrupt, limits};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BundleType {
    Transaction,
    Batch,
}

/// An entry's place in its Bundle, as errors name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub usize);

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Bundle.entry[{}]", self.0)
    }
}

pub struct Entry<'a> {
    pub full_url: Option<&'a str>,
    pub request: Request<'a>,
}

/// A faulty entry is an error of its own, since it does not fail a batch.
pub fn parse(bundle: Json<'_>) -> Result<(BundleType, Vec<Result<Entry<'_>>>)> {
    if bundle.text("resourceType") != Some("Bundle") {
        return Err(Error::invalid("resourceType: expected a Bundle"));
    }
    let bundle_type = match bundle.text("type") {
        Some("transaction") => BundleType::Transaction,
        Some("batch") => BundleType::Batch,
        _ => {
            return Err(Error::invalid("Bundle.type: expected transaction or batch")
                .with_hint("fhir_import loads the resources of any Bundle, and fhir_put stores it whole."));
        }
    };
    let entries = match bundle.get("entry") {
        None => Vec::new(),
        Some(list) if list.kind() == Kind::Array => {
            limits::check_entries(list.len())?;
            list.elements().map(parse_entry).collect()
        }
        Some(_) => return Err(Error::invalid("Bundle.entry: expected an array")),
    };
    Ok((bundle_type, entries))
}

fn parse_entry(entry: Json<'_>) -> Result<Entry<'_>> {
    interrupt::check();
    let missing = |name| Error::invalid("it is missing").at(name);
    let request = object_member(entry, "request")?.ok_or_else(|| missing("request"))?;
    let text = |key| text_member(request, key).map_err(|error| error.at("request"));
    let method = Method::parse(text("method")?.ok_or_else(|| missing("request.method"))?)?;
    let instant = |text: &str| {
        let fault =
            |_| Error::invalid(format!("request.ifModifiedSince: {} is not an instant", quoted(text)));
        text.parse().map(jiff::Timestamp::as_microsecond).map_err(fault)
    };
    let url = text("url")?.ok_or_else(|| missing("request.url"))?;
    let is_operation = url.split('?').next().is_some_and(|path| path.contains('$'));
    let is_condition = matches!(method, Method::Put | Method::Patch | Method::Delete) && !is_operation;
    let request = Request {
        method,
        url: if is_condition { plus::as_either(url) } else { plus::as_space_in_url(url) },
        payload: match object_member(entry, "resource")? {
            None => Payload::None,
            // An operation's PATCH takes Parameters.
            Some(resource) if method == Method::Patch && !is_operation => {
                Payload::Patch(patch_text(resource)?)
            }
            Some(resource) => Payload::Resource(resource),
        },
        preconditions: Preconditions::parse(text("ifMatch")?, text("ifNoneMatch")?)?,
        if_none_exist: text("ifNoneExist")?.map(plus::as_either),
        if_modified_since: text("ifModifiedSince")?.map(instant).transpose()?,
        is_synchronous: false,
    };
    Ok(Entry { full_url: text_member(entry, "fullUrl")?, request })
}

fn patch_text(resource: Json) -> Result<Vec<u8>> {
    let media_type = resource.text("contentType").and_then(|text| text.split(';').next()).unwrap_or_default();
    if resource.text("resourceType") != Some("Binary") || !media_type.trim().eq_ignore_ascii_case(JSON_PATCH)
    {
        return Err(Error::unsupported("resource: only JSON Patch is supported")
            .with_hint(format!("Send it as a Binary whose contentType is {JSON_PATCH}.")));
    }
    let data: String = resource.text("data").unwrap_or_default().split_ascii_whitespace().collect();
    let decoded = base64::engine::general_purpose::STANDARD.decode(data);
    decoded.map_err(|_| Error::invalid("resource.data: expected base64"))
}

/// Refuses the responses to a Bundle's entries as soon as they outgrow the one jsonb value that must hold them.
#[derive(Default)]
pub struct ResponseSize(usize);

impl ResponseSize {
    const MAX_BYTES: usize = 256 << 20;

    /// Returns the response with its resource as jsonb, which is far smaller than a parsed text.
    pub fn admit(&mut self, mut response: Response) -> Result<Response> {
        if let Body::Text(text) = &response.body
            && text.len() <= Self::MAX_BYTES
        {
            response.body = Body::Resource(Tree::parse(text.as_bytes())?.to_jsonb()?);
        }
        self.0 += match &response.body {
            Body::None => 0,
            Body::Text(text) => text.len(),
            Body::Resource(json) | Body::Outcome(json) => json.as_bytes().len(),
        };
        if self.0 > Self::MAX_BYTES {
            return Err(Error::limit("the response to the Bundle would be larger than 256 MB")
                .with_hint("Split the Bundle."));
        }
        Ok(response)
    }
}

pub fn response(bundle_type: BundleType, responses: &[Response]) -> Result<Jsonb> {
    let name = match bundle_type {
        BundleType::Transaction => "transaction-response",
        BundleType::Batch => "batch-response",
    };
    let mut bundle = Tree::object([("type", name.into()), ("resourceType", "Bundle".into())]);
    if !responses.is_empty() {
        bundle.set("entry", Tree::Array(responses.iter().map(response_entry).collect::<Result<_>>()?));
    }
    bundle.to_jsonb()
}

fn response_entry(response: &Response) -> Result<Tree<'_>> {
    interrupt::check();
    let mut details = Tree::object([("status", response.status_line().into())]);
    if let Some(location) = &response.location {
        details.set("location", location.as_str());
    }
    if let Some(revision) = response.revision {
        details.set("etag", revision.etag());
        details.set("lastModified", instant_text(revision.last_updated));
    }
    let mut entry = Tree::Object(Vec::new());
    match &response.body {
        Body::None => {}
        Body::Resource(resource) => entry.set("resource", resource.root()),
        Body::Text(text) => entry.set("resource", Tree::parse(text.as_bytes())?),
        Body::Outcome(outcome) => details.set("outcome", outcome.root()),
    }
    entry.set("response", details);
    Ok(entry)
}
