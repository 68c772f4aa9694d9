//! A running `fhir-ext serve`, and a client for it.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, ExitStatus, Stdio};

use serde_json::Value;
use tempfile::NamedTempFile;
use ureq::Agent;
use ureq::http::{HeaderMap, Request};

use crate::database::Database;
use crate::program::run;

/// It listens on a free loopback port, and is killed when it is dropped.
pub struct Shim {
    process: Child,
    url: String,
    log: NamedTempFile,
    agent: Agent,
}

pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Shim {
    /// It connects as the superuser, unless `arguments` have a `--dsn`.
    #[track_caller]
    pub fn start(db: &Database, arguments: &[&str]) -> Shim {
        Shim::of(db.cli().args(["serve", "--listen", "127.0.0.1:0"]).args(arguments))
    }

    /// `command` is the whole command line.
    #[track_caller]
    pub fn of(command: &mut Command) -> Shim {
        let log = NamedTempFile::new().expect("a file for the log");
        let errors = log.reopen().expect("the log");
        let mut process = command.stdout(Stdio::piped()).stderr(errors).spawn().expect("fhir-ext runs");
        let mut line = String::new();
        let _ = BufReader::new(process.stdout.take().expect("a pipe")).read_line(&mut line);
        let url = line.trim_end().strip_prefix("Listening on ").unwrap_or_default().to_owned();
        let shim = Shim { process, url, log, agent: Shim::client() };
        assert!(!shim.url.is_empty(), "fhir-ext serve did not start: {}", shim.log());
        shim
    }

    /// A client with connections of its own, which keeps them alive and takes every status as an answer.
    pub fn client() -> Agent {
        Agent::config_builder().http_status_as_error(false).proxy(None).max_redirects(0).build().into()
    }

    /// Such as `http://127.0.0.1:40123`.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Such as `127.0.0.1:40123`.
    pub fn address(&self) -> &str {
        self.url.rsplit('/').next().unwrap_or_default()
    }

    pub fn process_id(&self) -> u32 {
        self.process.id()
    }

    /// What it has written to standard error so far.
    pub fn log(&self) -> String {
        fs::read_to_string(self.log.path()).expect("the log")
    }

    /// The most memory that it has had, in bytes.
    pub fn peak_memory(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process_id())).expect("its status");
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).expect("its peak");
        line.trim_end_matches("kB").trim().parse::<u64>().expect("a number") * 1024
    }

    /// Asks it to stop, as a service manager does.
    pub fn terminate(&self) {
        run(Command::new("sh").args(["-c", "kill -TERM $0", &self.process_id().to_string()]));
    }

    pub fn wait(&mut self) -> ExitStatus {
        self.process.wait().expect("fhir-ext ends")
    }

    /// `path` follows the first slash.
    #[track_caller]
    pub fn get(&self, path: &str) -> Reply {
        self.send("GET", path, &[], b"")
    }

    /// A body is FHIR JSON, unless `headers` say otherwise.
    #[track_caller]
    pub fn send(&self, method: &str, path: &str, headers: &[(&str, &str)], body: impl AsRef<[u8]>) -> Reply {
        let mut request = Request::builder().method(method).uri(format!("{}/{path}", self.url));
        for (name, value) in headers {
            request = request.header(*name, *value);
        }
        let response = match body.as_ref() {
            [] => self.agent.run(request.body(()).expect("a request")),
            body => {
                if request.headers_ref().is_some_and(|headers| !headers.contains_key("content-type")) {
                    request = request.header("content-type", "application/fhir+json");
                }
                self.agent.run(request.body(body).expect("a request"))
            }
        };
        let (head, mut body) =
            response.unwrap_or_else(|error| panic!("{method} {path}: {error}\n{}", self.log())).into_parts();
        let body = body.with_config().read_to_vec().expect("a whole body");
        Reply { status: head.status.as_u16(), headers: head.headers, body }
    }
}

impl Drop for Shim {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

impl Reply {
    /// Empty when it is absent.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("{}: {}", self.status, self.text()))
    }
}
