//! What is carried to `fhir_request` and back.

use std::thread;

use flate2::Compression;
use flate2::read::{GzDecoder, GzEncoder};

use super::*;
use crate::cli::tls::certificate;

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packed = Vec::new();
    GzEncoder::new(bytes, Compression::fast()).read_to_end(&mut packed).unwrap();
    packed
}

fn padded(bytes: usize) -> String {
    json!({"resourceType": "Binary", "id": "b", "contentType": "text/plain", "data": "A".repeat(bytes)})
        .to_string()
}

fn next_link(reply: &Reply) -> String {
    let bundle = reply.json();
    let next = bundle["link"].as_array().unwrap().iter().find(|link| link["relation"] == "next");
    next.unwrap()["url"].as_str().unwrap().to_owned()
}

#[test]
fn statuses_headers_and_bodies_pass_both_ways() {
    let db = Database::new();
    let shim = Shim::start(&db, &[]);
    let body = r#"{"resourceType":"Patient","id":"a","name":[{"family":"Müller"}]}"#;
    let created = shim.send("PUT", "Patient/a", &[], body);
    assert_eq!((created.status, created.header("etag")), (201, "W/\"1\""));
    assert_eq!(created.header("location"), format!("{}/Patient/a/_history/1", shim.url()));
    assert!(created.header("content-type").starts_with("application/fhir+json"));
    assert_eq!(ids(&shim.get("Patient?family:exact=M%C3%BCller")), ["a"]);
    let form = [("content-type", "application/x-www-form-urlencoded")];
    assert_eq!(ids(&shim.send("POST", "Patient/_search", &form, "family=mul")), ["a"]);
    assert_eq!(ids(&shim.get("?_type=Patient")), ["a"]);

    let head = shim.send("HEAD", "Patient/a", &[], "");
    assert_eq!((head.status, head.header("etag"), head.header("content-length")), (200, "W/\"1\"", ""));
    assert_eq!(shim.send("GET", "Patient/a", &[("if-none-match", "W/\"1\"")], "").status, 304);
    assert_outcome(&shim.send("PUT", "Patient/a", &[("if-match", "W/\"7\"")], body), 412, "");
    assert_outcome(&shim.send("GET", "Patient/a", &[("accept", "application/fhir+xml")], ""), 406, "");
    assert_outcome(&shim.get("Patient?birthdate=soon"), 400, "birthdate");
    assert_outcome(&shim.get("Patient?name=%00"), 400, "");
    for bad in [&b"\xff"[..], b"{\0}"] {
        assert_outcome(&shim.send("POST", "Patient", &[], bad), 400, "not UTF-8");
    }
    assert!(shim.send("DELETE", "Patient/a", &[], "").status < 300);
    assert_outcome(&shim.get("Patient/a"), 410, "");
}

#[test]
fn no_response_may_be_cached() {
    let db = Database::new();
    put_patients(&db, 1);
    let shim = Shim::start(&db, &[]);
    for path in ["Patient/p1", "Patient", "Patient/none", "metrics"] {
        assert_eq!(shim.get(path).header("cache-control"), "no-store", "{path}");
    }
}

#[test]
fn a_page_whose_next_link_could_not_be_followed_is_refused() {
    let db = Database::new();
    put_patients(&db, 3);
    let shim = Shim::start(&db, &[]);
    let search = |absent: usize, rest: &str| {
        let absent = String::from_iter((0..absent).map(|number| format!(",{number:063}")));
        let form = [("content-type", "application/x-www-form-urlencoded")];
        shim.send("POST", "Patient/_search", &form, format!("_id=p1,p2,p3{absent}&_sort=_id&{rest}"))
    };
    let link = next_link(&search(1000, "_count=2"));
    assert_eq!(ids(&shim.get(&link[shim.url().len() + 1..])), ["p3"]);
    for rest in ["_count=2", "_count=2&_pretty=true"] {
        assert_outcome(&search(1030, rest), 400, "at most 65534");
    }
    assert_eq!(ids(&search(1030, "_count=3")), ["p1", "p2", "p3"]);

    let links = json!([{"relation": "next", "url": "x".repeat(70_000)}]);
    db.put(&json!({"resourceType": "Bundle", "id": "kept", "type": "searchset", "link": links}).to_string());
    assert_eq!(shim.get("Bundle/kept").status, 200);
}

#[test]
fn a_slow_reader_holds_up_large_responses_and_no_others() {
    let db = Database::new();
    // It is more than the sockets can hold, and than the budget.
    db.put(&padded(16 << 20));
    db.put(&padded(100_000).replace("\"b\"", "\"medium\""));
    let shim = Shim::start(&db, &["--max-body", "4", "--timeout", "8", "--pool-size", "1"]);
    let download = || begin(&shim, &["GET /Binary/b HTTP/1.1", "Host: localhost"], "");
    let slow = download();
    slow.peek(&mut [0]).unwrap();

    let entry = json!([{"request": {"method": "GET", "url": "Binary/b"}}]);
    let batch = json!({"resourceType": "Bundle", "type": "batch", "entry": entry}).to_string();
    let length = format!("Content-Length: {}", batch.len());
    let post = || begin(&shim, &["POST / HTTP/1.1", "Host: localhost", &length], &batch);
    let (read, write) = (download(), post());
    assert_eq!([shim.get("Patient").status, shim.get("Binary/medium").status], [200, 200]);
    assert_answer(read, 503, "too many large responses");
    assert_answer(write, 502, "has run, with status 200");

    let waiting = [download(), post()];
    assert_eq!(shim.get("Patient").status, 200);
    thread::scope(|scope| {
        for stream in waiting.into_iter().chain([slow]) {
            scope.spawn(|| assert_answer(stream, 200, "\"text/plain\""));
        }
    });
}

#[test]
fn one_connection_carries_many_requests() {
    let db = Database::new();
    let shim = Shim::start(&db, &[]);
    let request = "GET /Patient HTTP/1.1\r\nHost: localhost";
    let mut text = String::new();
    begin(&shim, &[request, "", request, "", request], "").read_to_string(&mut text).unwrap();
    assert_eq!(text.matches("HTTP/1.1 200 OK").count(), 3, "{text}");
}

#[test]
fn a_write_whose_commit_fails_is_not_reported_as_done() {
    let db = Database::new();
    db.execute(
        "CREATE FUNCTION object() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE check_violation USING MESSAGE = 'not today'; END $$;
         CREATE CONSTRAINT TRIGGER late AFTER INSERT ON fhir.resource INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION object()",
    );
    let reply = Shim::start(&db, &[]).send("PUT", "Patient/a", &[], patient("a").to_string());
    assert!((400..500).contains(&reply.status) && reply.text().contains("not today"), "{}", reply.text());
    assert_eq!(stored(&db), 0);
}

#[test]
fn gzip_goes_both_ways_and_the_limit_counts_what_is_unpacked() {
    let db = Database::new();
    let shim = Shim::start(&db, &["--max-body", "1"]);
    let packed = [("content-encoding", "gzip")];
    for size in [4000, 900_000] {
        assert!(shim.send("PUT", "Binary/b", &packed, gzip(padded(size).as_bytes())).status < 300);
        let (plain, reply) =
            (shim.get("Binary/b"), shim.send("GET", "Binary/b", &[("accept-encoding", "br, gzip")], ""));
        let mut unpacked = Vec::new();
        GzDecoder::new(&reply.body[..]).read_to_end(&mut unpacked).unwrap();
        assert!(
            reply.header("content-encoding") == "gzip" && unpacked == plain.body && unpacked.len() > size
        );
    }
    assert_eq!(
        shim.send("GET", "Binary/b", &[("accept-encoding", "gzip;q=0")], "").header("content-encoding"),
        ""
    );
    assert_outcome(&shim.send("PUT", "Binary/b", &packed, gzip(padded(1 << 20).as_bytes())), 413, "1 MB");
    assert_outcome(&shim.send("PUT", "Binary/b", &packed, "{}"), 400, "not gzip");
    assert_outcome(&shim.send("PUT", "Binary/b", &[("content-encoding", "br")], "{}"), 415, "gzip");

    let head = ["PUT /Binary/b HTTP/1.1", "Host: localhost"];
    assert_answer(begin(&shim, &[head[0], head[1], "Content-Length: 1048577"], ""), 413, "1 MB");
    let chunk = format!("100001\r\n{}", " ".repeat(0x100001));
    assert_answer(begin(&shim, &[head[0], head[1], "Transfer-Encoding: chunked"], &chunk), 413, "1 MB");
}

#[test]
fn a_client_that_sends_a_large_body_whole_still_learns_the_limit() {
    let db = Database::new();
    let shim = Shim::start(&db, &["--max-body", "1"]);
    assert_outcome(&shim.send("PUT", "Binary/b", &[], padded(20 << 20)), 413, "1 MB");
}

#[test]
fn links_are_right_behind_a_proxy() {
    let db = Database::new();
    put_patients(&db, 3);
    let base = "https://clinic.example/api/fhir";
    let shim = Shim::start(&db, &["--base-url", &format!("{base}/")]);
    let proxied = [
        ("host", "clinic.example"),
        ("origin", "https://clinic.example"),
        ("x-forwarded-host", "other.example"),
    ];
    for path in ["Patient?_sort=_id&_count=2", "api/fhir/Patient?_sort=_id&_count=2"] {
        let page = shim.send("GET", path, &proxied, "");
        assert_eq!(page.json()["entry"][0]["fullUrl"], format!("{base}/Patient/p1"));
        assert_eq!(ids(&shim.get(next_link(&page).strip_prefix("https://clinic.example/").unwrap())), ["p3"]);
    }

    db.execute(&format!("ALTER DATABASE {} SET fhir.base_url = '{base}'", db.name()));
    assert!(
        next_link(&Shim::start(&db, &[]).get("Patient?_count=1")).starts_with(&format!("{base}/Patient?"))
    );
}

#[test]
fn a_path_or_a_header_picks_among_the_listed_stores() {
    let db = Database::new();
    for store in ["north", "south", "fhir"] {
        if store != "fhir" {
            db.execute(&format!("SELECT fhir_create_store('{store}')"));
        }
        db.execute(&format!("SET fhir.store = '{store}'"));
        db.put(&patient(store).to_string());
    }
    let by_path = Shim::start(&db, &["--stores", "north,south", "--pool-size", "1"]);
    let by_header =
        Shim::start(&db, &["--stores", "north,south", "--store-header", "X-Store", "--pool-size", "1"]);
    for store in ["north", "south", "north"] {
        let reply = by_path.get(&format!("{store}/Patient"));
        assert_eq!(ids(&reply), [store]);
        assert_eq!(reply.json()["entry"][0]["fullUrl"], format!("{}/{store}/Patient/{store}", by_path.url()));
        assert_eq!(ids(&by_header.send("GET", "Patient", &[("x-store", store)], "")), [store]);
    }
    for path in ["Patient", "fhir/Patient", "northern/Patient"] {
        assert_outcome(&by_path.get(path), 404, "name of a store");
    }
    assert_outcome(&by_header.get("Patient"), 404, "x-store");
    assert_outcome(&by_header.send("GET", "Patient", &[("x-store", "fhir")], ""), 404, "no store");
    assert_eq!(ids(&Shim::start(&db, &["--stores", "north", "--store", "south"]).get("Patient")), ["south"]);
    assert_refuses_to_start(&db, &["--stores", "north,west"], 1, "west");
}

#[test]
fn the_log_and_the_metrics_hold_no_query_values() {
    let db = Database::new();
    let shim = Shim::start(&db, &[]);
    for path in [
        "Patient?family%3Aexact=secret&birthdate=secret",
        "Patient?secret",
        "Patient%3Fname%3Dsecret",
        "Patient/last",
    ] {
        shim.send("GET", path, &[("authorization", "Bearer secret")], "");
    }
    eventually("all is logged", || shim.log().contains("GET /Patient/last 404"));
    let (log, metrics) = (shim.log(), shim.get("metrics").text());
    assert!(
        log.contains("127.0.0.1 GET /Patient?family:exact&birthdate 400") && !log.contains("secret"),
        "{log}"
    );
    for line in [
        "fhir_http_request_seconds_count 4\n",
        "fhir_http_requests_total{status=\"404\"}",
        "fhir_http_store_up 1\n",
    ] {
        assert!(metrics.contains(line) && !metrics.contains("secret"), "{line} in {metrics}");
    }
    assert!(metrics.contains("fhir_subscription_lag_seconds"), "{metrics}");
}

#[test]
fn https_is_served_with_a_certificate() {
    let db = Database::new();
    put_patients(&db, 1);
    let [chain, key] = certificate(&db, "localhost");
    let shim = Shim::start(&db, &["--tls-cert", &chain, "--tls-key", &key]);
    let url = shim.url().replace("127.0.0.1", "localhost");
    let root = ureq::tls::Certificate::from_pem(&std::fs::read(&chain).unwrap()).unwrap();
    let tls =
        ureq::tls::TlsConfig::builder().provider(ureq::tls::TlsProvider::NativeTls).root_certs([root].into());
    let agent = ureq::Agent::config_builder().proxy(None).tls_config(tls.build()).build().new_agent();
    let text = agent.get(format!("{url}/Patient")).call().unwrap().body_mut().read_to_string().unwrap();
    assert!(url.starts_with("https://") && text.contains(&format!("{url}/Patient/p1")), "{text}");
    assert_refuses_to_start(&db, &["--tls-cert", &key, "--tls-key", &chain], 1, "PKCS #8");
}

#[test]
fn sixty_four_clients_get_their_own_answers_in_little_memory() {
    let db = Database::new();
    put_patients(&db, 64);
    let shim = Shim::start(&db, &[]);
    thread::scope(|scope| {
        for client in 1..=64 {
            let url = format!("{}/Patient?family=lind&_id=p{client}", shim.url());
            scope.spawn(move || {
                let agent = Shim::client();
                for _ in 0..10 {
                    let text = agent.get(&url).call().unwrap().body_mut().read_to_string().unwrap();
                    let bundle: Value = text.parse().unwrap();
                    assert_eq!(bundle["entry"][0]["resource"]["id"], format!("p{client}"), "{bundle}");
                }
            });
        }
    });
    assert!(shim.peak_memory() < 100_000_000, "{}", shim.peak_memory());
}
