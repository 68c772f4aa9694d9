//! Checks `Host` and `Origin`, and answers CORS. A browser lets any web page send requests to any address,
//! loopback included.

use std::net::IpAddr;

use hyper::header::{self, HeaderMap, HeaderValue};
use hyper::http::request::Parts;
use hyper::http::uri::Authority;
use url::Url;

use super::Options;
use super::error::HttpError;
use super::listener::Peers;

pub struct OriginPolicy {
    hosts: Vec<String>,
    origins: Vec<String>,
    /// Behind a proxy, this is the origin of the server's own pages.
    public_origin: Option<String>,
}

impl OriginPolicy {
    pub fn new(options: &Options, public_url: Option<&Url>) -> Self {
        let implied = ["localhost"].into_iter().chain(public_url.and_then(Url::host_str)).map(str::to_owned);
        Self {
            hosts: options.allow_host.iter().cloned().chain(implied).collect(),
            origins: options.allow_origin.iter().map(|url| url.origin().ascii_serialization()).collect(),
            public_origin: public_url.map(|url| url.origin().ascii_serialization()),
        }
    }

    pub fn allows_other_origins(&self) -> bool {
        !self.origins.is_empty()
    }

    /// The origin that the request was sent to. Its host must be a known one, which defeats DNS rebinding.
    pub fn own_origin(&self, request: &Parts, peers: Peers) -> Result<String, HttpError> {
        let mut values = request.headers.get_all(header::HOST).iter();
        let only = values.next().filter(|_| values.next().is_none());
        let authority = only.and_then(|value| Authority::try_from(value.as_bytes()).ok());
        let is_plain = |authority: &Authority| {
            authority
                .as_str()
                .strip_prefix(authority.host())
                .is_some_and(|rest| rest.is_empty() || authority.port().is_some())
        };
        let authority = authority
            .filter(is_plain)
            .ok_or_else(|| HttpError::invalid("the request needs one valid Host header"))?;
        let host = authority.host();
        let is_own = |address: IpAddr| address.is_loopback() || address == peers.own;
        if self.hosts.iter().any(|known| known.eq_ignore_ascii_case(host))
            || host.trim_matches(['[', ']']).parse().is_ok_and(is_own)
        {
            return Ok(format!("{}://{authority}", peers.scheme));
        }
        Err(HttpError::forbidden(format!("this server does not answer to the host {host}; see --allow-host")))
    }

    pub fn check_sender(&self, headers: &HeaderMap, own_origin: &str) -> Result<(), HttpError> {
        let is =
            |name, values: &[&str]| headers.get(name).is_some_and(|value| values.iter().any(|v| value == v));
        let is_foreign = match headers.get(header::ORIGIN) {
            Some(origin) => {
                let is_own =
                    origin == own_origin || self.public_origin.as_ref().is_some_and(|own| origin == own);
                !is_own && self.allowed(headers).is_none()
            }
            // An image or a script tag sends no Origin. A link that someone follows is harmless.
            None => {
                is("sec-fetch-site", &["cross-site", "same-site"]) && !is("sec-fetch-dest", &["document"])
            }
        };
        if is_foreign {
            return Err(HttpError::forbidden(
                "pages of that origin may not use this server; see --allow-origin",
            ));
        }
        Ok(())
    }

    fn allowed<'a>(&self, request: &'a HeaderMap) -> Option<&'a HeaderValue> {
        request.get(header::ORIGIN).filter(|origin| self.origins.iter().any(|known| *origin == known))
    }

    /// Adds the CORS headers for a page that is allowed.
    pub fn add_cors_headers(&self, request: &Parts, response: &mut HeaderMap) {
        let Some(origin) = self.allowed(&request.headers) else { return };
        response.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
        let mut set = |name, value| response.insert(name, HeaderValue::from_static(value));
        if !is_preflight(request) {
            set(header::ACCESS_CONTROL_EXPOSE_HEADERS, "*");
            return;
        }
        set(header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD, POST, PUT, PATCH, DELETE");
        set(header::ACCESS_CONTROL_MAX_AGE, "600");
        if let Some(asked) = request.headers.get(header::ACCESS_CONTROL_REQUEST_HEADERS) {
            response.insert(header::ACCESS_CONTROL_ALLOW_HEADERS, asked.clone());
        }
    }
}

pub fn is_preflight(request: &Parts) -> bool {
    request.method == hyper::Method::OPTIONS
        && request.headers.contains_key(header::ACCESS_CONTROL_REQUEST_METHOD)
}
