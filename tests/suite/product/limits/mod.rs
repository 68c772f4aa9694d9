//! The limits, alone and in pairs. Every measured backend may have 1 GB, and says how much of that it took.
//!
//! `docs/limits.md` has the figures that these tests print.

mod input;
mod searches;
mod sessions;
mod sweep;

use std::sync::LazyLock;
use std::time::Instant;

use fhir_tests::{Checked, Cluster, Database, server_error};
use postgres::Client;

/// With so few shared buffers, a backend's peak is nearly all its own memory.
static CLUSTER: LazyLock<Cluster> = LazyLock::new(|| {
    let wal = [("wal_level", "minimal"), ("max_wal_senders", "0"), ("wal_buffers", "1MB")];
    Cluster::start(
        &[&[("fsync", "off"), ("shared_buffers", "8MB"), ("autovacuum", "off")], &wal[..]].concat(),
    )
});

/// Raises what `fhir_request` answers with, so that all ways fail alike.
const REQUEST: &str = r#"
    CREATE FUNCTION request(method text, url text, content text) RETURNS void LANGUAGE plpgsql AS $$
    DECLARE reply record := fhir_request(method, url, content, '{"Prefer":"return=minimal"}'); details jsonb;
    BEGIN
        IF reply.status >= 400 THEN
            details := reply.body::jsonb #> '{issue,0,details}';
            RAISE USING ERRCODE = details #>> '{coding,0,code}', MESSAGE = details ->> 'text';
        END IF;
    END $$"#;

fn database() -> Database {
    let db = CLUSTER.database();
    db.execute(REQUEST);
    db
}

/// A new session whose backend is refused any memory beyond this, as on a server that does not overcommit.
fn capped_session(db: &Database, megabytes: usize) -> Client {
    let mut session = db.connect();
    let process: i32 = session.query_one("SELECT pg_backend_pid()", &[]).checked("the pid").get(0);
    let cap =
        format!("COPY (SELECT WHERE false) TO PROGRAM 'prlimit --pid {process} --data={}'", megabytes << 20);
    session.batch_execute(&cap).checked(&cap);
    session
}

fn peak_megabytes(session: &mut Client) -> i32 {
    const PEAK: &str =
        r"SELECT substring(pg_read_file('/proc/self/status') FROM 'VmHWM:\s*(\d+)')::int / 1024";
    session.query_one(PEAK, &[]).checked(PEAK).get(0)
}

/// Runs each case in a session of its own, and fails at the end, so that one run shows every figure.
struct Trials {
    db: Database,
    faults: Vec<String>,
}

impl Trials {
    fn new() -> Self {
        let db = database();
        db.execute(
            "CREATE UNLOGGED TABLE body (content text); ALTER TABLE body ALTER content SET STORAGE EXTERNAL",
        );
        Self { db, faults: Vec::new() }
    }

    /// `sql` gives one text for the argument. `expected` is that text, or the start of an error as `SQLSTATE message`.
    fn run(&mut self, name: &str, sql: &str, argument: &str, expected: &str, most_megabytes: i32) {
        let (mut session, start) = (capped_session(&self.db, 1024), Instant::now());
        let (outcome, is_expected) = match session.query_one(sql, &[&argument]) {
            Ok(row) => (row.get::<_, String>(0), row.get::<_, &str>(0) == expected),
            Err(error) if error.as_db_error().is_none() => (error.to_string(), false),
            Err(error) => {
                let (state, message, _) = server_error(&error);
                let is_expected =
                    expected.split_once(' ').is_some_and(|(s, m)| s == state && message.contains(m));
                (format!("{state} {message}"), is_expected)
            }
        };
        let peak = session.batch_execute("").is_ok().then(|| peak_megabytes(&mut session));
        let shown = peak.map_or("the session ended".to_owned(), |peak| format!("{peak} MB"));
        let line = format!("{name}: {shown}, {:.1?}: {outcome}", start.elapsed());
        println!("{line}");
        if !is_expected || peak.is_none_or(|peak| peak > most_megabytes) {
            self.faults.push(line);
        }
    }

    fn count(&mut self, name: &str, query: &str, expected: &str, most_megabytes: i32) {
        self.run(name, "SELECT count(id)::text FROM fhir_search($1)", query, expected, most_megabytes);
    }

    /// An answer that is no error counts as `ok`.
    fn request(&mut self, name: &str, line: &str, body: &str, expected: &str, most_megabytes: i32) {
        let (method, url) = line.split_once(' ').expect("a method and a URL");
        // As a parameter, the body would cost the measured session two more copies.
        self.db.execute("TRUNCATE body");
        self.db
            .with_session(|session| session.execute("INSERT INTO body VALUES (nullif($1, ''))", &[&body]))
            .checked(name);
        let sql = format!("SELECT 'ok' FROM body, request('{method}', $1, content)");
        self.run(name, &sql, url, expected, most_megabytes);
    }

    #[track_caller]
    fn finish(self) {
        assert!(self.faults.is_empty(), "{}", self.faults.join("\n"));
    }
}

/// A different short word for each number.
fn word(number: usize) -> String {
    const LETTERS: &[u8] = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ";
    let digits =
        std::iter::successors(Some(number), |rest| Some(rest / LETTERS.len()).filter(|rest| *rest > 0));
    digits.map(|rest| char::from(LETTERS[rest % LETTERS.len()])).collect()
}

fn joined(count: usize, separator: &str, item: impl Fn(usize) -> String) -> String {
    Vec::from_iter((0..count).map(item)).join(separator)
}

fn bundle_of(kind: &str, count: usize, entry: impl Fn(usize) -> String) -> String {
    format!(r#"{{"resourceType":"Bundle","type":"{kind}","entry":[{}]}}"#, joined(count, ",", entry))
}
