//! Queries at their limits, where values, types, links and stored data multiply.

use fhir_core::limits::MAX_CLAUSES;
use fhir_core::query::MAX_CHAIN_DEPTH;
use fhir_core::query::text::MAX_QUERY_BYTES;
use serde_json::json;

use super::{Trials, bundle_of, joined, word};

/// The longest query that lists values after this start.
fn longest(start: &str, value: impl Fn(usize) -> String) -> String {
    let mut query = format!("{start}{}", value(0));
    for next in (1..).map(value) {
        if query.len() + 1 + next.len() > MAX_QUERY_BYTES {
            break;
        }
        query.extend([",", &next]);
    }
    query
}

fn repeating(start: &str, value: &str) -> String {
    longest(start, |_| value.to_owned())
}

fn stocked() -> Trials {
    let trials = Trials::new();
    trials.db.put(
        r#"{"resourceType":"Patient","id":"a","name":[{"family":"a"}],"identifier":[{"value":"a"}],
            "meta":{"source":"a","tag":[{"code":"a"}],"profile":["a"]}}"#,
    );
    trials.db.put(
        r#"{"resourceType":"Observation","id":"o","subject":{"reference":"Patient/a"},
            "focus":[{"reference":"Patient/a"}],"code":{"coding":[{"system":"s","code":"1"}]},"valueQuantity":{"value":1}}"#,
    );
    trials
}

#[test]
fn values_are_kept_once_for_all_types() {
    let mut trials = stocked();
    for (start, value, expected) in [
        ("?_source=", "a", "1"),
        ("?_id=", "a", "1"),
        ("?_tag:not=", "a", "1"),
        ("?_profile:missing=", "false", "1"),
        ("?_lastUpdated=", "gt2000", "2"),
        ("?_list=", "a", "0"),
        ("?_type=", "Patient", "1"),
        ("Patient/a/*?_profile=", "a", "1"),
        ("Observation?focus.identifier=", "a", "1"),
        ("Observation?focus:below=", "a", "1"),
        ("Observation?_include=", "*", "2"),
        ("Patient?_revinclude:iterate=", "*", "2"),
        ("?_elements=", "id", "2"),
    ] {
        trials.count(&format!("{start}{value},{value},…"), &repeating(start, value), expected, 100);
    }
    let phrase = "a".repeat(MAX_QUERY_BYTES - 100);
    trials.count("one long word of _content", &format!("?_content={phrase}"), "0", 100);
    trials.count("one long value of _filter", &format!("?_filter=_source eq {phrase}"), "0", 100);
    // Reading a query takes no right, and plans nothing.
    const MATCHES: &str =
        r#"SELECT fhir_matches('{"resourceType":"Flag","id":"a","meta":{"source":"a"}}', $1)::text"#;
    for (start, expected) in [
        ("?_source=", "true"),
        ("?_id=", "true"),
        ("?_security=", "false"),
        ("?_tag:text=", "false"),
        ("?_source:above=", "true"),
        ("?_type=Patient,Device,Location&_tag:in=", "false"),
        ("Observation?focus.focus.identifier=", "false"),
        ("Observation?focus._list=", "false"),
        ("Observation?focus.subject=", "false"),
        ("?_type=Patient,Device,Group&_has:Observation:focus:focus._id=", "false"),
    ] {
        trials.run(
            &format!("fhir_matches: {start}1 MB of words"),
            MATCHES,
            &longest(start, word),
            expected,
            100,
        );
    }
    trials.finish();
}

#[test]
fn the_longest_list_of_each_search_type_is_answered() {
    let mut trials = stocked();
    trials.count("tokens", &longest("Patient?identifier=", word), "1", 100);
    trials.count("strings", &longest("Patient?name:exact=", word), "1", 150);
    trials.count("references", &longest("Observation?subject=", word), "1", 130);
    trials.count(
        "dates",
        &longest("Observation?date=", |n| format!("{}-{:02}", 1000 + n / 12 % 9000, 1 + n % 12)),
        "0",
        150,
    );
    trials.count("quantities", &longest("Observation?combo-value-quantity=", |n| n.to_string()), "1", 250);
    trials.count(
        "composites",
        &longest("Observation?combo-code-value-quantity=", |n| format!("1${n}")),
        "1",
        200,
    );
    trials.count(
        "positions",
        &longest("Location?near=", |n| format!("{}|{}|{}", n % 60, n / 60 % 170, 100 + n / 10_200)),
        "0",
        200,
    );
    trials.count(
        "digits",
        &longest("Observation?value-quantity=", |n| format!("{n}{}", "7".repeat(990))),
        "0",
        100,
    );
    trials.finish();
}

#[test]
fn parameters_and_links_multiply_within_a_budget() {
    const TOO_LARGE: &str = "54000 reading the query needs more than";
    let mut trials = stocked();
    let most = |separator, parameter: &dyn Fn(usize) -> String| joined(MAX_CLAUSES, separator, parameter);
    trials.count(
        "500 parameters, all types",
        &format!("?{}", most("&", &|n| format!("_tag:not=x{n}"))),
        "2",
        100,
    );
    let nested = format!(
        "{}{}{}",
        "not(".repeat(32),
        most(" or ", &|n| format!("_tag eq {}", word(n))),
        ")".repeat(32)
    );
    trials.count("500 comparisons 32 deep, all types", &format!("?_filter={nested}"), "1", 100);
    let filters = most("&", &|_| format!("_filter={}", joined(150, " or ", |_| "_id pr true".to_owned())));
    trials.count(
        "500 filters, all types",
        &format!("?{}", &filters[..filters.len().min(MAX_QUERY_BYTES - 1)].rsplit_once('&').unwrap().0),
        TOO_LARGE,
        200,
    );
    let chain = "subject.".repeat(MAX_CHAIN_DEPTH);
    trials.count("8 links without types", &format!("Basic?{chain}_id=a"), "0", 100);
    trials.count("hierarchies of all types", &longest("Observation?focus:below=", word), TOO_LARGE, 200);
    trials.count(
        "2,000 words, all types",
        &format!("?_content={}", joined(2000, ",", |n| format!("x{n}"))),
        "0",
        100,
    );
    let keys = ["_id", "_tag", "_source", "_profile", "_security", "_lastUpdated", "identifier", "status"];
    let sort = joined(16, ",", |n| format!("{}subject.subject.{}", ["", "-"][n % 2], keys[n / 2]));
    trials.count("16 sort keys of 2 links", &format!("?_type=Basic,Task,Composition&_sort={sort}"), "0", 100);
    const EVERYTHING: &str = "SELECT count(*)::text FROM fhir_everything('a', $1)";
    trials.run("options of $everything", EVERYTHING, &"start=2000&".repeat(90_000), "54000 at most 500", 100);
    const LENIENT: &str =
        "SELECT json_array_length(fhir_search_bundle($1) #> '{entry,1,resource,issue}')::text
        FROM set_config('fhir.handling', 'lenient', true)";
    trials.run(
        "ignored names",
        LENIENT,
        &format!("Patient?_sort={}", joined(5000, ",", |n| format!("x{n}"))),
        "1001",
        100,
    );
    trials.finish();
}

#[test]
#[ignore = "takes minutes"]
fn the_slowest_queries() {
    let mut trials = stocked();
    let chain = "subject.".repeat(MAX_CHAIN_DEPTH);
    let chains = joined(MAX_CLAUSES, "&", |n| format!("{chain}_id={n}"));
    trials.count("500 chains of 8 links", &format!("Basic?{chains}"), "0", 150);
    for (start, expected) in
        [("?_source=", "1"), ("?_id=", "2"), ("?_tag=", "1"), ("Observation?focus.identifier=", "1")]
    {
        trials.count(&format!("{start}1 MB of words"), &longest(start, word), expected, 100);
    }
    trials.finish();
}

#[test]
fn what_a_search_gathers_is_bounded() {
    let mut trials = stocked();
    let codes = joined(200, ",", |n| format!(r#"{{"code":"{n}{}"}}"#, "x".repeat(50_000)));
    trials.db.put(&format!(
        r#"{{"resourceType":"ValueSet","id":"v","url":"v","compose":{{"include":[{{"system":"s","concept":[{codes}]}}]}}}}"#
    ));
    let sets = joined(MAX_CLAUSES, "&", |n| format!("code:in=v,urn:{n}"));
    trials.db.execute(
        "SELECT fhir_put(jsonb_build_object('resourceType', 'ValueSet', 'id', n::text, 'url', 'urn:' || n, 'compose', '{}'::jsonb))
         FROM generate_series(0, 499) n",
    );
    trials.count(
        "500 large value sets",
        &format!("Observation?{sets}"),
        "54000 the search needs more than",
        750,
    );
    trials.db.put(&format!(
        r#"{{"resourceType":"Patient","id":"b","name":[{{"family":"{}"}}]}}"#,
        "x".repeat(15 << 20)
    ));
    let sort = joined(16, ",", |_| "family".to_owned());
    trials.count("16 sort keys of 15 MB", &format!("Patient?_sort={sort}"), "2", 200);
    trials.finish();
}

#[test]
fn nested_value_sets_iterated_includes_and_fhirpath_reach_their_limits() {
    let mut trials = stocked();
    let codes = joined(10_000, ",", |n| format!(r#"{{"code":"{n}"}}"#));
    for depth in 0..=32 {
        let rule = match depth {
            32 => format!(r#""system":"s","concept":[{codes}]"#),
            _ => format!(r#""valueSet":["urn:{}"]"#, depth + 1),
        };
        trials.db.put(&format!(
            r#"{{"resourceType":"ValueSet","id":"{depth}","url":"urn:{depth}","compose":{{"include":[{{{rule}}}]}}}}"#
        ));
    }
    trials.count("32 imports of 10,000 codes", "Observation?code:in=urn:0", "1", 100);
    trials.db.execute(
        "SELECT fhir_put(jsonb_build_object('resourceType', 'Location', 'id', n::text,
            'partOf', jsonb_build_object('reference', 'Location/' || n + 1))) FROM generate_series(0, 100) n",
    );
    trials.count("100 rounds of :iterate", "Location?_id=0&_include:iterate=*", "101", 100);
    const PATH: &str = "SELECT count(*)::text FROM fhir_path(fhir_read('Patient/a'), $1)";
    trials.run("32 kB of FHIRPath", PATH, &format!("'{}'", "a".repeat(32 * 1024 - 2)), "1", 100);
    trials.run("16,000 names", PATH, &format!("{{{}}}", vec!["a"; 16_000].join(",")), "0", 100);
    trials.run(
        "FHIRPath's tree",
        PATH,
        &format!("defineVariable('s', contained.status).select({{{}}})", vec!["%s"; 10_000].join(",")),
        "54000 ",
        150,
    );
    trials.run("FHIRPath's items", PATH, "1.repeatAll($this.combine($this))", "54000 ", 300);
    trials.run("1,000 computed digits", PATH, "10.power(1000)", "54000 ", 100);
    let patterns = Vec::from_iter((180..200).map(|count| format!(r"id.matches('\\w{{{count}}}')")));
    trials.run("20 large patterns", PATH, &patterns.join(" | "), "1", 400);
    let group = format!("'{}'.replaceMatches('(a{{1,900}})*', '$1')", "a".repeat(5000));
    trials.run("a long group", PATH, &group, "1", 100);
    trials.run(
        "256 MB of texts",
        "SELECT fhir_texts(jsonb_build_object('text', repeat('a', 1 << 20), 'item', ARRAY(SELECT generate_series(1, 300))), $1)::text",
        "item.select(%resource)",
        "54000 ",
        400,
    );
    trials.run("32 brackets", PATH, &format!("{}id{}", "(".repeat(32), ")".repeat(32)), "1", 100);
    trials.run("200 steps", PATH, &format!("id{}", ".first()".repeat(100)), "1", 100);
    trials.run(
        "FHIRPath's values",
        PATH,
        &format!("id{}", ".select($this + $this)".repeat(40)),
        "54000 ",
        700,
    );
    trials.finish();
}

#[test]
fn neither_a_history_nor_a_delete_holds_the_search_values_of_its_versions() {
    let mut trials = Trials::new();
    trials.db.execute(
        "INSERT INTO fhir.resource (resource)
         SELECT jsonb_build_object('resourceType', 'Flag', 'id', n::text, 'meta', jsonb_build_object('source', repeat('x', 2 << 20)))
         FROM generate_series(1, 60) n",
    );
    trials.run(
        "60 versions of 2 MB",
        "SELECT count(*)::text FROM fhir_history() WHERE $1 = ''",
        "",
        "60",
        100,
    );
    let delete =
        "WITH gone AS (DELETE FROM fhir.resource WHERE $1 = '' RETURNING id) SELECT count(*)::text FROM gone";
    trials.run("deleting them", delete, "", "60", 150);
    trials.finish();
}

#[test]
fn the_criteria_of_a_subscription_share_values_and_a_budget() {
    const PUT: &str = "SELECT fhir_put($1::text::jsonb) ->> 'status'";
    let mut trials = Trials::new();
    let subscription = json!({"resourceType": "Subscription", "id": "s", "status": "active",
        "criteria": format!("*?_source={}", joined(20_000, ",", word)),
        "channel": {"type": "pg-notify", "endpoint": "pg-notify:s", "payload": "application/fhir+json"}});
    trials.run("a subscription to all types", PUT, &subscription.to_string(), "active", 200);
    let trigger = |n| {
        let criteria = format!("focus:below=x{n},{}", joined(2000, ",", word));
        json!({"resource": "Observation", "queryCriteria": {"current": criteria}})
    };
    let topic = json!({"resourceType": "SubscriptionTopic", "id": "t", "url": "urn:t", "status": "active",
        "resourceTrigger": Vec::from_iter((0..100).map(trigger))});
    trials.run(
        "a topic with 100 large triggers",
        PUT,
        &topic.to_string(),
        "54000 needs more than 128 MB",
        300,
    );
    trials.finish();
}

#[test]
fn a_bundle_cannot_multiply_what_it_asks_for() {
    const TOO_LARGE: &str = "54000 the Bundle needs more than";
    let mut trials = stocked();
    trials.db.put(&format!(r#"{{"resourceType":"Binary","id":"b","data":"{}"}}"#, "A".repeat(16 << 20)));
    let request = |method: &str, url: &str| format!(r#"{{"request":{{"method":"{method}","url":"{url}"}}}}"#);
    for kind in ["batch", "transaction"] {
        let reads = bundle_of(kind, 1000, |_| request("GET", "Binary/b"));
        trials.request(
            &format!("{kind} of 1,000 reads of 16 MB"),
            "POST ",
            &reads,
            "54000 larger than 256 MB",
            400,
        );
        let ids = joined(2000, ",", word);
        let deletes =
            bundle_of(kind, 100, |n| request("DELETE", &format!("Observation?focus:below=x{n},{ids}")));
        trials.request(&format!("{kind} of 100 large conditions"), "POST ", &deletes, TOO_LARGE, 550);
    }
    let create = r#"{"request":{"method":"POST","url":"Binary","ifNoneExist":"_id=b"},"resource":{"resourceType":"Binary"}}"#;
    let creates = bundle_of("transaction", 1000, |_| create.to_owned());
    trials.request("1,000 conditional creates that find 16 MB", "POST ", &creates, TOO_LARGE, 550);
    trials.finish();
}
