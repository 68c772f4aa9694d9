//! Who may reach it without tokens.

use super::*;

#[test]
fn another_address_needs_tokens_or_a_waiver() {
    let db = Database::new();
    // Both stop before they listen: the second at a later check, which shows that the first was passed.
    let arguments = ["--listen", "0.0.0.0:0", "--store", "missing"];
    assert_refuses_to_start(&db, &arguments, 1, "not a loopback address");
    assert_refuses_to_start(&db, &[&arguments[..], &["--no-auth"]].concat(), 1, "3F000");
    assert_ends(db.cli().args(["serve", "--help"]).output().unwrap(), 0, &["[default: 127.0.0.1:8080]"]);
}

#[test]
fn it_acts_as_its_database_role() {
    let db = Database::new();
    let role = db.role("reader");
    db.execute(&format!("SELECT fhir_grant('{role}', 'read')"));
    let shim = Shim::start(&db, &["--dsn", &db.dsn_as(&role)]);
    assert_eq!(shim.get("Patient").status, 200);
    assert_outcome(&shim.send("POST", "Patient", &[], patient("a").to_string()), 403, "forbidden");
}

#[test]
fn the_host_must_be_known() {
    let db = Database::new();
    let shim = Shim::start(&db, &["--allow-host", "fhir.internal"]);
    let get = |hosts: &[&str]| begin(&shim, &[&["GET /Patient HTTP/1.1"], hosts].concat(), "");
    for host in ["localhost:8080", "[::1]:1", "FHIR.internal"] {
        assert_answer(get(&[&format!("Host: {host}")]), 200, &format!("http://{host}/Patient"));
    }
    for host in ["other.example", "localhost.other.example", "127.0.0.1.other.example"] {
        assert_answer(get(&[&format!("Host: {host}")]), 403, "--allow-host");
    }
    for hosts in
        [&[][..], &["Host: localhost", "Host: localhost"], &["Host: a@localhost"], &["Host: localhost/x"]]
    {
        assert_answer(get(hosts), 400, "Host");
    }
    assert_answer(begin(&shim, &["GET /healthz HTTP/1.1", "Host: other.example"], ""), 200, "ok");
}

#[test]
fn only_pages_of_listed_origins_may_make_requests() {
    let db = Database::new();
    let (closed, open) =
        (Shim::start(&db, &[]), Shim::start(&db, &["--allow-origin", "https://app.example"]));
    let post = |shim: &Shim, header| shim.send("POST", "Patient", &[header], r#"{"resourceType":"Patient"}"#);
    let preflight = |shim: &Shim, origin| {
        let asked = [
            ("origin", origin),
            ("access-control-request-method", "PUT"),
            ("access-control-request-headers", "prefer"),
        ];
        shim.send("OPTIONS", "Patient/a", &asked, "")
    };
    for (shim, origin) in [(&closed, "https://app.example"), (&open, "http://app.example"), (&open, "null")] {
        for reply in [post(shim, ("origin", origin)), preflight(shim, origin)] {
            assert_outcome(&reply, 403, "--allow-origin");
            assert_eq!(reply.header("access-control-allow-origin"), "");
        }
    }
    assert_outcome(&post(&closed, ("sec-fetch-site", "cross-site")), 403, "--allow-origin");
    assert_eq!(stored(&db), 0);

    assert_eq!(post(&closed, ("origin", closed.url())).status, 201);
    let reply = post(&open, ("origin", "https://app.example"));
    assert_eq!((reply.status, reply.header("access-control-allow-origin")), (201, "https://app.example"));
    let reply = preflight(&open, "https://app.example");
    assert_eq!((reply.status, reply.header("access-control-allow-headers")), (204, "prefer"));
}
