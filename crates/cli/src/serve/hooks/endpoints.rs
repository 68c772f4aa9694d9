//! Which endpoints may be called, how many calls each gets at once, and the call itself.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use ureq::Agent;
use ureq::tls::{RootCerts, TlsConfig, TlsProvider};
use url::Url;

use crate::serve::routes::below;

/// Each call takes a thread and holds a Bundle.
const MAX_CALLS: usize = 256;
/// So that a slow endpoint with many subscriptions, or a slow host with many endpoints, leaves room for others.
const MAX_CALLS_TO_ENDPOINT: usize = 8;
const MAX_CALLS_TO_HOST: usize = 64;
const BUFFER_BYTES: usize = 32 * 1024;
/// These route and frame the request, so a subscriber may not set them.
const RESERVED_HEADERS: [&str; 7] =
    ["host", "content-length", "transfer-encoding", "connection", "upgrade", "expect", "te"];

pub struct HookRequest {
    pub url: Url,
    pub headers: Vec<String>,
    pub bundle: String,
    pub time: Duration,
}

pub struct Endpoints {
    allowed: Vec<Url>,
    agent: Agent,
    semaphores: Mutex<HashMap<String, Arc<Semaphore>>>,
}

impl Endpoints {
    pub fn new(allowed: Vec<Url>) -> Self {
        let tls =
            TlsConfig::builder().provider(TlsProvider::NativeTls).root_certs(RootCerts::PlatformVerifier);
        let config = Agent::config_builder()
            .tls_config(tls.build())
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .user_agent(concat!("fhir-ext/", env!("CARGO_PKG_VERSION")))
            .input_buffer_size(BUFFER_BYTES)
            .output_buffer_size(BUFFER_BYTES)
            .max_response_header_size(BUFFER_BYTES / 2);
        Self { allowed, agent: config.build().into(), semaphores: Mutex::default() }
    }

    /// The URL to call, if the allow-list covers it. It is returned parsed, so the call goes to the URL that was checked.
    pub fn allowed(&self, endpoint: &str) -> Option<Url> {
        let mut url = Url::parse(endpoint).ok().filter(|url| !url.authority().contains('@'))?;
        url.set_fragment(None);
        // Parsing has resolved dot segments, but some servers find more of them after decoding, or before a `;`.
        let stays_below = |rest: &str| {
            let rest = rest.to_ascii_lowercase().replace("%2e", ".");
            !["%2f", "%5c", "%25", "..;"].iter().any(|part| rest.contains(part))
        };
        let covers = |entry: &Url| {
            let path = entry.path().trim_end_matches('/');
            entry.origin() == url.origin()
                && (path.is_empty() || below(url.path(), path).is_some_and(stays_below))
        };
        self.allowed.iter().any(covers).then_some(url)
    }

    /// Waits until a call may begin. The narrowest limit comes first, so a waiting call holds no wider permit.
    pub async fn acquire_permits(&self, endpoint: &str) -> Vec<OwnedSemaphorePermit> {
        let host = Url::parse(endpoint).map(|url| url.authority().to_owned()).unwrap_or_default();
        let limits = [(endpoint, MAX_CALLS_TO_ENDPOINT), (&host, MAX_CALLS_TO_HOST), ("*", MAX_CALLS)];
        let needed = {
            let mut semaphores = self.semaphores.lock().unwrap_or_else(PoisonError::into_inner);
            if semaphores.len() == semaphores.capacity() {
                semaphores.retain(|_, semaphore| Arc::strong_count(semaphore) > 1);
            }
            limits.map(|(name, limit)| {
                semaphores.entry(name.to_owned()).or_insert_with(|| Arc::new(Semaphore::new(limit))).clone()
            })
        };
        let mut permits = Vec::new();
        for semaphore in needed {
            permits.extend(semaphore.acquire_owned().await);
        }
        permits
    }

    /// The error is shown to the subscriber, so it holds nothing of the answer but its status.
    pub async fn post(&self, call: HookRequest) -> Result<(), String> {
        let agent = self.agent.clone();
        let send = move || {
            let mut request = agent.post(call.url.as_str()).config().timeout_global(Some(call.time)).build();
            for (name, value) in call.headers.iter().filter_map(|header| header.split_once(':')) {
                if !RESERVED_HEADERS.iter().any(|own| own.eq_ignore_ascii_case(name)) {
                    request = request.header(name, value.trim().as_bytes());
                }
            }
            let mut response = request.send(&call.bundle).map_err(|error| match error {
                ureq::Error::Timeout(_) => "the endpoint did not answer in time".to_owned(),
                error => format!("the endpoint cannot be reached: {error}"),
            })?;
            // Only a connection whose answer has been read can be used again.
            let _ = response.body_mut().with_config().limit(BUFFER_BYTES as u64).read_to_vec();
            match response.status().as_u16() {
                200..300 => Ok(()),
                status @ 300..400 => {
                    Err(format!("the endpoint answered {status}, and redirects are not followed"))
                }
                status => Err(format!("the endpoint answered {status}")),
            }
        };
        tokio::task::spawn_blocking(send).await.unwrap_or_else(|error| Err(error.to_string()))
    }
}

#[cfg(test)]
mod tests {
    use super::Endpoints;

    /// No request is sent.
    #[test]
    fn the_allow_list_compares_parsed_urls() {
        let entries = ["https://hooks.example/fhir/", "http://127.0.0.1:81"];
        let endpoints = Endpoints::new(entries.map(|entry| entry.parse().unwrap()).into());
        for url in [
            "https://HOOKS.example:443/fhir",
            "https://hooks.example/x/../fhir/a?b=%2F",
            "http://127.0.0.1:81/a%2Fb",
        ] {
            assert!(endpoints.allowed(url).is_some(), "{url}");
        }
        for url in [
            "http://hooks.example/fhir/",
            "https://hooks.example:8443/fhir/",
            "https://hooks.example.other.example/fhir/",
            "https://hooks.example@other.example/fhir/",
            "https://user@hooks.example/fhir/",
            "https://hooks.example/fhir-admin",
            "https://hooks.example/fhir/../admin",
            "https://hooks.example/fhir/%2e%2E/admin",
            "https://hooks.example/fhir/..%2Fadmin",
            "https://hooks.example/fhir/..;/admin",
            "http://127.0.0.1:8181/",
        ] {
            assert!(endpoints.allowed(url).is_none(), "{url}");
        }
    }
}
