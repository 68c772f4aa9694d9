//! The limits that take minutes to reach. `docs/limits.md` says how to run them.

use fhir_core::limits::{MAX_ENTRIES, MAX_RESOURCE_BYTES, MAX_TEXT_BYTES, MAX_VALUES};

use super::{Trials, bundle_of, joined, word};

fn patient(id: &str, members: &str) -> String {
    format!(r#"{{"resourceType":"Patient","id":"{id}",{members}}}"#)
}

fn ones(count: usize) -> String {
    format!("[{}1]", "1,".repeat(count - 1))
}

fn put_entry(id: &str, members: &str) -> String {
    format!(r#"{{"request":{{"method":"PUT","url":"Patient/{id}"}},"resource":{}}}"#, patient(id, members))
}

#[test]
#[ignore = "takes minutes"]
fn the_largest_resources() {
    let mut trials = Trials::new();
    let photo = |letter: &str, bytes: usize| format!(r#""photo":[{{"data":"{}"}}]"#, letter.repeat(bytes));
    let most = MAX_RESOURCE_BYTES - 1000;
    trials.request("128 MB", "PUT Patient/a", &patient("a", &photo("A", most)), "ok", 1024);
    trials.request(
        "128 MB, replaced",
        "PUT Patient/a",
        &patient("a", &photo("B", most)),
        "53200 out of memory",
        1024,
    );
    trials.request("128 MB, read", "GET Patient/a", "", "ok", 1024);
    let values = format!(r#""a":{}"#, ones(MAX_VALUES - 10));
    trials.request("5,000,000 values", "PUT Patient/b", &patient("b", &values), "ok", 1024);
    let both = format!("{values},{}", photo("A", 45 << 20));
    trials.request("5,000,000 values in 128 MB", "PUT Patient/c", &patient("c", &both), "ok", 1024);
    let deep = format!(r#""a":{}{}{}"#, "[".repeat(118), ones(MAX_VALUES - 200), "]".repeat(118));
    trials.request("5,000,000 values 120 deep", "PUT Patient/d", &patient("d", &deep), "ok", 1024);
    trials.request("the same with _pretty", "GET Patient/d?_pretty=true", "", "54000 900 MB", 1024);
    let digits = format!(r#""a":[{}]"#, joined(130_000, ",", |_| "1e999".to_owned()));
    trials.request("128 MB of digits", "PUT Patient/e", &patient("e", &digits), "ok", 1024);
    let codes = format!(
        r#""identifier":[{}]"#,
        joined(1_000_000, ",", |n| format!(r#"{{"system":"s","value":"{n:x>20}"}}"#))
    );
    trials.request("32 MB of search values", "PUT Patient/f", &patient("f", &codes), "ok", 1024);
    trials.finish();
}

#[test]
#[ignore = "takes minutes"]
fn the_largest_bundles() {
    let mut trials = Trials::new();
    let small = bundle_of("transaction", MAX_ENTRIES, |n| put_entry(&format!("a{n}"), r#""active":true"#));
    trials.request("100,000 entries", "POST ", &small, "ok", 1024);
    let condition = |n| format!(r#"{{"request":{{"method":"DELETE","url":"Flag?identifier=s|{n}"}}}}"#);
    trials.request(
        "100,000 conditions",
        "POST ",
        &bundle_of("transaction", MAX_ENTRIES, condition),
        "ok",
        1024,
    );
    let half = format!(r#""a":"{}""#, "A".repeat(MAX_TEXT_BYTES / 2 - 1000));
    let two = bundle_of("transaction", 2, |n| put_entry(&format!("b{n}"), &half));
    trials.request("256 MB in two entries", "POST ", &two, "53200 out of memory", 1024);
    let members = format!(r#""a":{},"b":"{}""#, ones(38), "A".repeat(1800));
    let full = bundle_of("transaction", MAX_ENTRIES, |n| put_entry(&format!("c{n}"), &members));
    trials.request("100,000 entries with 5,000,000 values", "POST ", &full, "ok", 1024);
    trials.finish();
}

#[test]
#[ignore = "takes minutes"]
fn the_largest_results() {
    let mut trials = Trials::new();
    for id in 0..10 {
        trials
            .db
            .put(&format!(r#"{{"resourceType":"Binary","id":"{id}","data":"{}"}}"#, "A".repeat(99 << 20)));
    }
    const LENGTH: &str = "SELECT (pg_column_size(fhir_search_bundle($1)) >> 20)::text";
    trials.run("a Bundle of 400 MB", LENGTH, "Binary?_count=4", "396", 1024);
    trials.run("a Bundle of 900 MB", LENGTH, "Binary?_count=9", "53200 out of memory", 1060);
    trials.run("a Bundle past 900 MB", LENGTH, "Binary?_count=10", "53200 out of memory", 1060);
    trials.db.execute(
        "INSERT INTO fhir.resource (resource)
         SELECT jsonb_build_object('resourceType', 'Flag', 'id', n::text, 'subject', '{\"reference\":\"Patient/a\"}'::jsonb)
         FROM generate_series(1, 100000) n",
    );
    trials.db.put(&patient("a", r#""active":true"#));
    trials.count("100,000 included", "Patient?_revinclude:iterate=*", "100001", 1024);
    trials.finish();
}

#[test]
#[ignore = "takes minutes"]
fn the_widest_links() {
    let mut trials = Trials::new();
    for group in 0..50 {
        let member = |n| format!(r#"{{"entity":{{"reference":"Patient/{}"}}}}"#, word(group * 100_000 + n));
        trials.db.put(&format!(
            r#"{{"resourceType":"Group","id":"{group}","member":[{}]}}"#,
            joined(100_000, ",", member)
        ));
    }
    trials.count("a link to 5,000,000 resources", "Group?_sort=member:Patient._id", "50", 1024);
    trials.count("includes of 5,000,000 resources", "Group?_include=*", "50", 1024);
    trials.finish();
}
