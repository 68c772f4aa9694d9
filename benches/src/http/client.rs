//! The one HTTP client that both our shim and a peer are measured with.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use ureq::Agent;

use crate::search::case::Case;
use crate::search::deep::keys;
use crate::search::facts::Facts;

const FHIR_JSON: &str = "application/fhir+json";
/// Servers limit a URL, so a longer search is a POST to `_search`.
const LONGEST_GET: usize = 2000;

/// It keeps its connection alive.
pub struct Server {
    base: String,
    patience: Duration,
    agent: Agent,
}

/// A query, encoded once so that no call pays for that.
pub struct Encoded(String);

impl Encoded {
    pub fn new(query: &str) -> Encoded {
        let byte = |byte: u8| match byte {
            _ if byte.is_ascii_alphanumeric() || b"-._~/?&=:,%".contains(&byte) => char::from(byte).into(),
            _ => format!("%{byte:02X}"),
        };
        Encoded(query.bytes().map(byte).collect())
    }
}

/// What some clients got done.
pub struct Load {
    pub rate: f64,
    pub latencies: Vec<f64>,
    pub errors: Vec<anyhow::Error>,
}

impl Server {
    pub fn new(base: &str, patience: Duration) -> Server {
        // A limit on the whole call would cost each one a thread, to look up the host.
        let config = Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .max_redirects(0)
            .max_response_header_size(1 << 20)
            .timeout_recv_response(Some(patience))
            .timeout_recv_body(Some(patience));
        Server { base: base.trim_end_matches('/').into(), patience, agent: config.build().into() }
    }

    pub fn search(&self, Encoded(query): &Encoded) -> Result<Vec<u8>> {
        match query.split_once('?') {
            Some((path, form)) if query.len() > LONGEST_GET => {
                self.post(&format!("/{path}/_search"), "application/x-www-form-urlencoded", form)
            }
            _ => body(self.agent.get(format!("{}/{query}", self.base)).header("accept", FHIR_JSON).call()?),
        }
    }

    pub fn transaction(&self, bundle: &str) -> Result<Vec<u8>> {
        self.post("", FHIR_JSON, bundle)
    }

    fn post(&self, path: &str, content_type: &str, text: &str) -> Result<Vec<u8>> {
        let request = self.agent.post(format!("{}{path}", self.base)).header("accept", FHIR_JSON);
        body(request.content_type(content_type).send(text)?)
    }

    /// Checks cases for about `seconds`, and returns their queries.
    pub fn check(&self, facts: &Facts, cases: &[Case], seconds: f64) -> Result<Vec<Encoded>> {
        let start = Instant::now();
        let mut checked = Vec::new();
        for case in cases {
            let query = Encoded::new(&case.query);
            let bundle: Value = serde_json::from_slice(&self.search(&query)?)?;
            case.check(facts, &keys(&bundle)).context("answers differently")?;
            checked.push(query);
            if start.elapsed().as_secs_f64() > seconds {
                break;
            }
        }
        Ok(checked)
    }

    /// Each client has a connection, and sends its next query once the last is answered.
    pub fn under_load(&self, queries: &[Encoded], clients: usize, seconds: f64) -> Load {
        let start = Instant::now();
        let client = |number: usize| {
            let server = Server::new(&self.base, self.patience);
            let mut outcomes = Vec::new();
            for query in queries.iter().cycle().skip(number * queries.len() / clients) {
                outcomes.push(crate::timing::timed(|| server.search(query)));
                if start.elapsed().as_secs_f64() > seconds {
                    break;
                }
            }
            outcomes
        };
        let outcomes: Vec<Result<f64>> = thread::scope(|scope| {
            let threads: Vec<_> = (0..clients).map(|number| scope.spawn(move || client(number))).collect();
            threads.into_iter().flat_map(|thread| thread.join().expect("a client does not panic")).collect()
        });
        let elapsed = start.elapsed().as_secs_f64();
        let (mut latencies, mut errors) = (Vec::new(), Vec::new());
        for outcome in outcomes {
            match outcome {
                Ok(seconds) => latencies.push(seconds),
                Err(error) => errors.push(error),
            }
        }
        Load { rate: latencies.len() as f64 / elapsed, latencies, errors }
    }
}

fn body(mut response: ureq::http::Response<ureq::Body>) -> Result<Vec<u8>> {
    let bytes = response.body_mut().with_config().read_to_vec()?;
    let status = response.status().as_u16();
    ensure!(status == 200, "refuses with {status}: {}", complaint(&bytes));
    Ok(bytes)
}

/// One short line from an error's body.
fn complaint(bytes: &[u8]) -> String {
    let issue = serde_json::from_slice::<Value>(bytes).unwrap_or_default()["issue"][0].clone();
    let whole = String::from_utf8_lossy(bytes);
    let text = issue["diagnostics"].as_str().or(issue["details"]["text"].as_str()).unwrap_or(&whole);
    text.chars().map(|character| if character.is_control() { ' ' } else { character }).take(160).collect()
}
