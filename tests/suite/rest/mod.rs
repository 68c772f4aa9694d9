//! `fhir_request`. Every answer is also checked for the form that a gateway relies on.

mod bundles;
mod formats;
mod history;
mod junk;
mod metadata;
mod operations;
mod reading;
mod reindex;
mod rights;
mod searching;
mod transactions;
mod writing;

use fhir_tests::Database;
use serde_json::{Value, json};

const BASE: &str = "https://fhir.example.org/r4";

#[derive(Debug)]
struct Answer {
    request: String,
    status: i32,
    headers: Value,
    text: Option<String>,
    /// Null without a body.
    body: Value,
}

impl Answer {
    #[track_caller]
    fn is(self, status: i32) -> Self {
        assert_eq!(self.status, status, "{}: {}", self.request, self.body);
        self
    }

    /// An error with this issue code, whose diagnostics hold the fragment.
    #[track_caller]
    fn refuses(self, status: i32, code: &str, fragment: &str) {
        let issue = &self.body["issue"][0];
        let is_told = issue["diagnostics"].as_str().is_some_and(|text| text.contains(fragment));
        assert!(self.status == status && issue["code"] == code && is_told, "{self:#?}");
    }

    fn header(&self, name: &str) -> Option<&str> {
        self.headers[name].as_str()
    }

    /// The string at a pointer in each entry of a Bundle, or an empty one.
    fn each(&self, pointer: &str) -> Vec<&str> {
        let text = |entry| Value::pointer(entry, pointer).and_then(Value::as_str).unwrap_or_default();
        list(&self.body["entry"]).iter().map(text).collect()
    }

    /// Sorted.
    fn ids(&self) -> Vec<&str> {
        let mut ids = self.each("/resource/id");
        ids.retain(|id| !id.is_empty());
        ids.sort_unstable();
        ids
    }

    fn link(&self, relation: &str) -> Option<&str> {
        list(&self.body["link"]).iter().find(|link| link["relation"] == relation)?["url"].as_str()
    }

    fn is_subsetted(&self) -> bool {
        self.body["meta"]["tag"][0]["code"] == "SUBSETTED"
    }

    #[track_caller]
    fn check_form(&self, is_head: bool) {
        let is_flat = |value: &Value| value.as_str().is_some_and(|text| text.bytes().all(is_printable));
        assert!(self.headers.as_object().is_some_and(|headers| headers.values().all(is_flat)), "{self:#?}");
        assert!((200..600).contains(&self.status), "{self:#?}");
        if is_head || [204, 304].contains(&self.status) {
            return assert_eq!(self.text, None, "{}", self.request);
        }
        assert_eq!(self.text.is_some(), self.header("Content-Type").is_some(), "{self:#?}");
        if self.status >= 400 {
            let issue = &self.body["issue"][0];
            assert!(
                self.body["resourceType"] == "OperationOutcome" && issue["severity"] == "error",
                "{self:#?}"
            );
            assert_ne!(issue["details"]["coding"][0]["code"], "XX000", "{self:#?}");
        }
    }
}

fn is_printable(byte: u8) -> bool {
    (b' '..=b'~').contains(&byte)
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

#[track_caller]
fn exchange(db: &Database, method: &str, url: &str, body: Option<&str>, headers: &Value) -> Answer {
    let row =
        db.query("SELECT * FROM fhir_request($1, $2, $3, $4)", &[&method, &url, &body, headers]).remove(0);
    let text: Option<String> = row.get("body");
    let answer = Answer {
        request: format!("{method} {url} {headers} {}", body.unwrap_or_default())
            .chars()
            .take(1000)
            .collect(),
        status: row.get("status"),
        headers: row.get("headers"),
        body: text.as_deref().map_or(Value::Null, |text| serde_json::from_str(text).expect(text)),
        text,
    };
    answer.check_form(method.eq_ignore_ascii_case("HEAD"));
    answer
}

/// `head` is a method and a URL, and then a header on each further line.
#[track_caller]
fn send(db: &Database, head: &str, body: impl ToString) -> Answer {
    let mut lines = head.lines();
    let (method, url) = lines.next().and_then(|line| line.split_once(' ')).expect("a method and a URL");
    let headers = Value::from_iter(lines.map(|line| line.split_once(": ").expect("a header")));
    let body = Some(body.to_string()).filter(|text| !text.is_empty());
    exchange(db, method, url, body.as_deref(), &headers)
}

#[track_caller]
fn ask(db: &Database, head: &str) -> Answer {
    send(db, head, "")
}

#[track_caller]
fn check_statuses(db: &Database, cases: &[(&str, i32)]) {
    let answers = cases.iter().map(|(head, status)| (ask(db, head), status));
    let wrong = answers.filter(|(answer, status)| answer.status != **status);
    let wrong = Vec::from_iter(
        wrong.map(|(a, status)| format!("{}: {}, not {status}: {}", a.request, a.status, a.body)),
    );
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

/// A first page, and those that its `next` links lead to.
#[track_caller]
fn pages(db: &Database, first: Answer) -> Vec<Answer> {
    let mut pages = vec![first.is(200)];
    while let Some(url) = pages[pages.len() - 1].link("next") {
        assert!(pages.len() < 100, "the pages do not end: {url}");
        pages.push(ask(db, &format!("GET {url}")).is(200));
    }
    pages
}

/// Sorted, with any repeats.
fn ids_in(pages: &[Answer]) -> Vec<&str> {
    let mut ids = Vec::from_iter(pages.iter().flat_map(Answer::ids));
    ids.sort_unstable();
    ids
}

fn database() -> Database {
    let db = Database::new();
    db.execute(&format!("SET fhir.base_url = '{BASE}'"));
    db
}

/// Two patients with an Observation each, and the first one's Organization.
fn clinic() -> Database {
    let db = database();
    let mut first = patient("a", "van Berg");
    first["managingOrganization"] = json!({"reference": "Organization/org"});
    let organization = json!({"resourceType": "Organization", "id": "org"});
    for resource in
        [organization, first, patient("b", "Lind"), observation("oa", "a"), observation("ob", "b")]
    {
        put(&db, resource);
    }
    db
}

#[track_caller]
fn put(db: &Database, resource: Value) {
    db.put(&resource.to_string());
}

fn patient(id: &str, family: &str) -> Value {
    json!({"resourceType": "Patient", "id": id, "name": [{"family": family}], "gender": "other",
        "maritalStatus": {"coding": [{"code": "M"}]}})
}

fn observation(id: &str, patient: &str) -> Value {
    json!({"resourceType": "Observation", "id": id, "status": "final", "code": {"text": "pulse"},
        "subject": {"reference": format!("Patient/{patient}")}, "effectiveDateTime": "2024-01-05T10:00:00Z"})
}

fn parameters(values: &[(&str, Value)]) -> Value {
    let key = |value: &Value| if value.is_number() { "valueInteger" } else { "valueString" };
    let list = Value::from_iter(values.iter().map(|(name, value)| json!({"name": name, key(value): value})));
    json!({"resourceType": "Parameters", "parameter": list})
}

/// The value of a parameter of Parameters, or null.
fn output<'a>(parameters: &'a Value, name: &str) -> &'a Value {
    let found = list(&parameters["parameter"]).iter().find(|parameter| parameter["name"] == name);
    let value = found.and_then(|parameter| parameter.as_object()?.iter().find(|(key, _)| *key != "name"));
    value.map_or(&Value::Null, |(_, value)| value)
}

/// Each entry is a method with a URL, and a resource or null.
fn bundle(bundle_type: &str, entries: &[(&str, Value)]) -> Value {
    let entry = |(line, resource): &(&str, Value)| {
        let (method, url) = line.split_once(' ').expect("a method and a URL");
        let mut entry = json!({"request": {"method": method, "url": url}});
        if !resource.is_null() {
            entry["resource"] = resource.clone();
        }
        entry
    };
    json!({"resourceType": "Bundle", "type": bundle_type, "entry": Value::from_iter(entries.iter().map(entry))})
}

/// A SearchParameter `marital` on Patient.
fn marital() -> Value {
    json!({"resourceType": "SearchParameter", "id": "marital", "status": "active", "code": "marital",
        "url": "http://example.org/marital", "base": ["Patient"], "type": "token", "expression": "Patient.maritalStatus"})
}

fn changes(db: &Database) -> i64 {
    db.value("SELECT count(*) FROM fhir_history()")
}

#[test]
fn the_manual_is_right() {
    Database::new().check_page("docs/rest.md");
}
