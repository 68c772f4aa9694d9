//! `fhir-ext serve`. Its rest-hooks are with the subscriptions.

mod access;
mod clients;
mod life;
mod requests;
mod signer;
mod tokens;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use fhir_tests::{Database, Reply, Shim, eventually};
use postgres::Client;
use serde_json::{Value, json};

use crate::cli::connection::output_in_time;
use crate::cli::import::assert_ends;
use crate::import::{patient, stored, wait_for_lock_waits, wait_until};

/// Sends a request whose head is `lines`, on a connection of its own.
fn begin(shim: &Shim, lines: &[&str], body: &str) -> TcpStream {
    let mut stream = TcpStream::connect(shim.address()).unwrap();
    write!(stream, "{}\r\nConnection: close\r\n\r\n{body}", lines.join("\r\n")).unwrap();
    stream
}

fn begin_put(shim: &Shim, id: &str) -> TcpStream {
    let body = patient(id).to_string();
    let length = format!("Content-Length: {}", body.len());
    begin(shim, &[&format!("PUT /Patient/{id} HTTP/1.1"), "Host: localhost", &length], &body)
}

#[track_caller]
fn assert_answer(stream: TcpStream, status: u16, words: &str) {
    let (mut reader, mut text) = (BufReader::new(stream), String::new());
    while reader.read_line(&mut text).unwrap() > "\r\n".len() {}
    let length = text.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    reader.take(length.unwrap_or_default()).read_to_string(&mut text).unwrap();
    assert!(text.starts_with(&format!("HTTP/1.1 {status} ")) && text.contains(words), "{text}");
}

#[track_caller]
fn assert_outcome(reply: &Reply, status: u16, words: &str) {
    let is_outcome = reply.json()["resourceType"] == "OperationOutcome";
    assert!(
        reply.status == status && is_outcome && reply.text().contains(words),
        "{} {}",
        reply.status,
        reply.text()
    );
}

/// Holds up every write until it is dropped.
fn lock(db: &Database) -> Client {
    let mut client = db.connect();
    client.batch_execute("BEGIN; LOCK fhir.resource IN SHARE MODE").unwrap();
    client
}

#[track_caller]
fn ids(reply: &Reply) -> Vec<String> {
    let bundle = reply.json();
    assert_eq!(bundle["resourceType"], "Bundle", "{bundle}");
    let entries = bundle["entry"].as_array().into_iter().flatten();
    entries.map(|entry| entry["resource"]["id"].as_str().unwrap().to_owned()).collect()
}

fn put_patients(db: &Database, count: i32) {
    let insert = "INSERT INTO fhir.resource (resource) SELECT jsonb_build_object(
        'resourceType', 'Patient', 'id', 'p' || n, 'name', '[{\"family\": \"Lind\"}]'::jsonb) FROM generate_series(1, $1) n";
    db.query(insert, &[&count]);
}

#[track_caller]
fn assert_refuses_to_start(db: &Database, arguments: &[&str], code: i32, words: &str) {
    assert_ends(output_in_time(db.cli().arg("serve").args(arguments)), code, &[words]);
}

#[test]
fn manual() {
    Database::new().check_page("docs/http.md");
}
