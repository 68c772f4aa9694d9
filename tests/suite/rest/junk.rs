//! Random requests, made of good parts and bad ones.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::*;

const METHODS: &str = "GET GET GET POST POST POST PUT PATCH DELETE HEAD OPTIONS get é";
const PATHS: &str = "/ Patient Patient/a Patient/b Observation/oa Patient/_search _search _history Patient/a/_history \
    Patient/b/_history/1 Patient/a/* Patient/a/Observation Patient/a/$everything Patient/b/$erase Patient/$erase \
    Patient/b/$purge $reindex $reindex/1 Patient/a/$reindex Subscription/$status Subscription/@/$events \
    Subscription/@/$status Subscription SearchParameter https://fhir.example.org/r4/Patient";
const NAMES: &str = "_count _since _at _page _format _pretty _summary _elements _type _sort _id name birthdate start end \
    version id status scope maximumConcurrency eventsSinceNumber eventsUntilNumber content _include";
const VALUES: &str = "0 1 2 -1 2147483647 4294967295 9223372036854775807 -9223372036854775808 18446744073709551615 1e999 \
    true count json a gender Patient Patient/a paused 2024 0001 9999-12-31T23:59:59-14:00 gt9999 lt0001 * W/\"1\" \
    return=minimal return=OperationOutcome handling=lenient respond-sync application/json application/json-patch+json \
    application/merge-patch+json */*;q=NaN */*;q=1e99 name=x";
const HEADERS: &str = "Accept Content-Type Prefer Prefer If-Match If-None-Match If-None-Exist If-Modified-Since \
    x-ms-use-partial-indices";
const NOISE: [&str; 22] = [
    "/", "//", "?", "&", "=", "%", "%00", "%FF", "%2F", "+", "$", "\"", "'", "\\", "\r\n", " ", "é", "😀",
    ",", ";", "{", "[",
];

fn word(random: &mut Rng, words: &'static str) -> &'static str {
    random.choice(Vec::from_iter(words.split_whitespace())).unwrap()
}

/// Now and then, cuts the text short or puts noise into it.
fn damaged(random: &mut Rng, text: impl ToString) -> String {
    let mut text = text.to_string();
    while random.u8(..8) == 0 {
        let at = text.floor_char_boundary(random.usize(..=text.len()));
        match random.u8(..4) {
            0 => text.truncate(at),
            _ => text.insert_str(at, random.choice(NOISE).unwrap()),
        }
    }
    text
}

fn url(random: &mut Rng) -> String {
    let mut url = word(random, PATHS).to_owned();
    for position in 0..random.usize(..4).saturating_sub(1) {
        url += &format!(
            "{}{}={}",
            if position == 0 { '?' } else { '&' },
            word(random, NAMES),
            word(random, VALUES)
        );
    }
    damaged(random, url)
}

fn document(random: &mut Rng, may_nest: bool) -> Value {
    let mut document = match random.u8(..if may_nest { 8 } else { 6 }) {
        0 | 1 => patient("b", word(random, VALUES)),
        2 => parameters(&[(word(random, NAMES), json!(word(random, VALUES)))]),
        3 => json!([{"op": word(random, "add remove replace move copy test"), "from": "/name",
            "path": word(random, "/name/0 /id /meta /meta/versionId /gender /"), "value": word(random, VALUES)}]),
        4 => marital(),
        5 => parameters(&[]),
        _ => {
            let line = format!("{} {}", word(random, METHODS), url(random));
            let entries =
                [("PUT Patient/a", patient("a", word(random, VALUES))), (&line, document(random, false))];
            bundle(word(random, "batch transaction"), &entries)
        }
    };
    if random.u8(..3) == 0 {
        spoil(random, &mut document);
    }
    document
}

/// Gives some part a value of another kind.
fn spoil(random: &mut Rng, value: &mut Value) {
    let children: Vec<&mut Value> = match value {
        Value::Array(items) => items.iter_mut().collect(),
        Value::Object(members) => members.values_mut().collect(),
        _ => Vec::new(),
    };
    match random.choice(children).filter(|_| random.u8(..5) > 0) {
        Some(child) => spoil(random, child),
        None => {
            *value = random
                .choice([json!(null), json!(7), json!(""), json!([]), json!({}), json!([[true]])])
                .unwrap()
        }
    }
}

#[test]
fn every_request_gets_a_status_and_a_failure_changes_nothing() {
    let db = clinic();
    let subscription: String = db.value("SELECT fhir_subscribe('Patient', 'news')");
    put(&db, patient("b", "Holm"));
    db.execute("SELECT fhir_delete('Observation/oa')");
    db.execute("CALL fhir_run_jobs()");
    let state = || {
        db.value::<String>(
            "SELECT (SELECT count(*) FROM fhir_history()) || '/' || count(*) FROM fhir_reindex_audit()",
        )
    };
    let (mut random, mut statuses) = (Rng::with_seed(7), BTreeSet::new());
    for _ in 0..150 {
        db.execute("BEGIN");
        let mut before = state();
        for _ in 0..20 {
            let random = &mut random;
            let (method, url) = (word(random, METHODS), url(random).replace('@', &subscription));
            let mut headers = json!({});
            for _ in 0..random.usize(..4).saturating_sub(1) {
                let value = word(random, VALUES);
                headers[word(random, HEADERS)] = damaged(random, value).into();
            }
            if random.u8(..30) == 0 {
                spoil(random, &mut headers);
            }
            let body = document(random, true);
            let body = (random.u8(..4) > 0).then(|| damaged(random, body));
            let answer = exchange(&db, &damaged(random, method), &url, body.as_deref(), &headers);
            let has_failed_inside = answer.each("/response/status").iter().any(|line| line.starts_with('5'));
            assert!(answer.status < 500 && !has_failed_inside, "{answer:#?}");
            let after = state();
            assert!(answer.status < 400 || after == before, "{answer:#?}");
            before = after;
            statuses.insert(answer.status);
        }
        assert!(db.query("SELECT FROM fhir_check()", &[]).is_empty());
        db.execute("ROLLBACK");
    }
    assert!(
        statuses.is_superset(&[200, 201, 202, 204, 400, 404, 405, 406, 410, 412, 415].into()),
        "{statuses:?}"
    );
}
