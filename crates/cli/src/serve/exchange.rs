//! One request, from its headers to its response.

use std::time::Duration;

use bytes::Bytes;
use hyper::body::Incoming;
use hyper::header::{self, HeaderMap, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Request, Response, StatusCode};
use serde_json::{Map, Value};
use tokio::time::{Instant, timeout_at};
use tokio_postgres::Row;

use super::database::{Actor, Argument, CallContext, CallError, Database, Function, argument};
use super::error::{HttpError, response};
use super::listener::Peers;
use super::responses::{self, ChunkedBody};
use super::{Shim, body, log, origins, paging};

const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
/// What the log and the metrics show for a client that hung up, as nginx does.
const CLIENT_CLOSED_REQUEST: u16 = 499;

pub struct Functions {
    request: Function,
    metrics: Function,
}

impl Functions {
    pub fn new(database: &Database) -> Self {
        Self {
            request: database.function("r.status, r.headers, r.body", "fhir_request($5, $6, $7, $8::jsonb)"),
            metrics: database.function("r", "fhir_metrics()"),
        }
    }
}

/// A request is logged and counted on drop, since hyper simply drops the future when the client hangs up.
struct Exchange<'a> {
    shim: &'a Shim,
    request: &'a Parts,
    peers: Peers,
    began: Instant,
    role: Option<String>,
    status: u16,
    bytes: usize,
}

impl Drop for Exchange<'_> {
    fn drop(&mut self) {
        let Self { shim, request, status, bytes, .. } = *self;
        let time = self.began.elapsed();
        shim.metrics.count_request(status, time);
        shim.log.request(|| {
            let (target, ms) = (log::without_values(&request.uri), time.as_secs_f64() * 1000.0);
            let role = self.role.as_ref().map_or(String::new(), |role| format!(" as {role:?}"));
            format!("{} {} {target} {status} {bytes}B {ms:.1}ms{role}", self.peers.client, request.method)
        });
    }
}

pub async fn answer(shim: &Shim, peers: Peers, request: Request<Incoming>) -> Response<ChunkedBody> {
    let (request, mut body) = request.into_parts();
    let mut exchange = Exchange {
        shim,
        request: &request,
        peers,
        began: Instant::now(),
        role: None,
        status: CLIENT_CLOSED_REQUEST,
        bytes: 0,
    };
    let mut response = exchange.respond(&mut body).await.unwrap_or_else(|error| {
        body::discard(&request.headers, body);
        error.response()
    });
    body::compress(&request.headers, &mut response);
    let headers = response.headers_mut();
    shim.origin_policy.add_cors_headers(&request, headers);
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    // Otherwise a browser could cache a resource, and show it again to the holder of another token.
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    let origin = shim.origin_policy.allows_other_origins().then_some(header::ORIGIN);
    for name in [Some(header::ACCEPT_ENCODING), origin, shim.routes.header.clone()].into_iter().flatten() {
        headers.append(header::VARY, name.into());
    }
    (exchange.status, exchange.bytes) = (response.status().as_u16(), response.body().len());
    responses::into_chunks(response)
}

impl Exchange<'_> {
    async fn respond(&mut self, body: &mut Incoming) -> Result<Response<Bytes>, HttpError> {
        let Self { shim, request, .. } = *self;
        let path = shim.routes.relative(request.uri.path());
        let is_read = matches!(request.method, Method::GET | Method::HEAD);
        // A load balancer's probe has no token and any Host, and learns nothing of the data.
        if is_read && path == "healthz" {
            shim.database.ping(self.began + PROBE_TIMEOUT).await.map_err(|error| self.http_error(error))?;
            return Ok(response(200, "text/plain", "ok\n".into()));
        }
        let origin = shim.origin_policy.own_origin(request, self.peers)?;
        shim.origin_policy.check_sender(&request.headers, &origin)?;
        if origins::is_preflight(request) {
            return Ok(response(204, "text/plain", String::new()));
        }
        let bearer = shim.verifier.as_ref().map(|verifier| verifier.verify(&request.headers, &shim.log));
        let bearer = bearer.transpose()?;
        self.role = bearer.as_ref().map(|bearer| bearer.role.clone());
        let route = match shim.routes.find(path, &request.headers, &origin) {
            Err(_) if is_read && path == "metrics" => return Ok(self.metrics(None).await),
            route => route?,
        };
        let actor = bearer.as_deref().map_or(Actor::Shim, Actor::Bearer);
        let context = CallContext { store: route.store, base_url: &route.base_url, actor };
        if is_read && route.path == "metrics" {
            return Ok(self.metrics(Some(&context)).await);
        }

        let deadline = self.began + shim.timeout;
        let text = timeout_at(deadline, shim.body_reader.read(&request.headers, body)).await;
        let text = text.map_err(|_| HttpError::new(408, "timeout", "the body did not arrive in time"))??;
        let url =
            request.uri.query().map_or(route.path.to_owned(), |query| format!("{}?{query}", route.path));
        let call = |body: Argument| {
            let arguments = vec![
                argument(request.method.clone()),
                argument(url.clone()),
                body,
                argument(as_json(&request.headers)),
            ];
            shim.database.call(&shim.functions.request, &context, arguments, deadline)
        };
        // A write may have committed, so it is never sent again.
        if !is_read {
            let response = self.response_of(call(text.and_then(argument)).await)?;
            return shim.response_budget.admit_write(response, deadline).await;
        }
        drop(text);
        let read = || async {
            match call(None).await {
                Err(CallError::ConnectionLost) if Instant::now() < deadline => {
                    self.response_of(call(None).await)
                }
                outcome => self.response_of(outcome),
            }
        };
        shim.response_budget.admit_read(read, deadline).await
    }

    fn response_of(&self, outcome: Result<Vec<Row>, CallError>) -> Result<Response<Bytes>, HttpError> {
        let rows = outcome.map_err(|error| self.http_error(error))?;
        let response = rows.first().and_then(from_row);
        let response =
            response.ok_or_else(|| HttpError::new(500, "exception", "fhir_request gave no response"))?;
        paging::check_next_link(response.body()).map(|()| response)
    }

    /// The shim's own metrics are returned even when the store's cannot be read.
    async fn metrics(&self, context: Option<&CallContext<'_>>) -> Response<Bytes> {
        let Shim { database, functions, metrics, .. } = self.shim;
        let mut text = metrics.text(database.pool.status());
        if let Some(context) = context {
            let rows =
                database.call(&functions.metrics, context, Vec::new(), self.began + PROBE_TIMEOUT).await;
            let of_store = rows.ok().and_then(|rows| rows.first()?.try_get::<_, String>(1).ok());
            text += &super::metrics::of_store(of_store.as_deref());
        }
        response(200, "text/plain; version=0.0.4; charset=utf-8", text)
    }

    fn http_error(&self, error: CallError) -> HttpError {
        if matches!(error, CallError::Unreachable(_)) {
            self.shim.log.note(&error.to_string());
        }
        error.into()
    }
}

/// The headers for `fhir_request`. Credentials are left out, since the server may log a statement's values.
fn as_json(headers: &HeaderMap) -> String {
    const SECRET: [HeaderName; 3] = [header::AUTHORIZATION, header::PROXY_AUTHORIZATION, header::COOKIE];
    let text = |value: &HeaderValue| {
        let latin1 = |_| value.as_bytes().iter().copied().map(char::from).collect();
        String::from_utf8(value.as_bytes().to_vec()).unwrap_or_else(latin1)
    };
    let passed = headers.keys().filter(|name| !SECRET.contains(name) && *name != header::CONTENT_ENCODING);
    let members = passed.map(|name| {
        (name.to_string(), Vec::from_iter(headers.get_all(name).iter().map(text)).join(", ").into())
    });
    Value::Object(members.collect::<Map<_, _>>()).to_string()
}

fn from_row(row: &Row) -> Option<Response<Bytes>> {
    let mut response = Response::new(row.try_get::<_, Option<String>>(3).ok()?.unwrap_or_default().into());
    *response.status_mut() = StatusCode::from_u16(row.try_get::<_, i32>(1).ok()?.try_into().ok()?).ok()?;
    for (name, value) in row.try_get::<_, Value>(2).ok()?.as_object()? {
        let value = HeaderValue::from_bytes(value.as_str()?.as_bytes()).ok()?;
        response.headers_mut().insert(HeaderName::try_from(name).ok()?, value);
    }
    Some(response)
}
