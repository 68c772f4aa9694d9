//! An error that the shim answers by itself, as an OperationOutcome.

use bytes::Bytes;
use hyper::header::{CONTENT_TYPE, HeaderName, HeaderValue, RETRY_AFTER};
use hyper::{Response, StatusCode};
use serde_json::json;

pub const FHIR_JSON: &str = "application/fhir+json; charset=utf-8";

#[derive(Debug)]
pub struct HttpError {
    pub status: u16,
    /// One of FHIR's issue types.
    code: &'static str,
    pub message: String,
    header: Option<(HeaderName, &'static str)>,
}

impl HttpError {
    pub fn new(status: u16, code: &'static str, message: impl Into<String>) -> Self {
        Self { status, code, message: message.into(), header: None }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(400, "invalid", message)
    }

    pub fn forbidden(message: impl Into<String>) -> Self {
        Self::new(403, "forbidden", message)
    }

    /// Nothing was done, so the client may send the request again.
    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(503, "transient", message).with_header(RETRY_AFTER, "1")
    }

    pub fn with_header(self, name: HeaderName, value: &'static str) -> Self {
        Self { header: Some((name, value)), ..self }
    }

    pub fn response(self) -> Response<Bytes> {
        let outcome = json!({"resourceType": "OperationOutcome", "issue": [
            {"severity": "error", "code": self.code, "details": {"text": self.message}, "diagnostics": self.message}]});
        let mut response = response(self.status, FHIR_JSON, outcome.to_string());
        response
            .headers_mut()
            .extend(self.header.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}

pub fn response(status: u16, content_type: &'static str, body: String) -> Response<Bytes> {
    let mut response = Response::new(body.into());
    *response.status_mut() = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}
