//! Bearer tokens, and the roles that they name.

use std::path::Path;
use std::{fs, thread};

use super::signer::{Signer, now};
use super::*;
use crate::cli::tls::certificate;

const SECRET: &str = "a-secret-that-only-these-tests-know";
/// `{"alg":"none"}` in base64.
const UNSIGNED: &str = "eyJhbGciOiJub25lIn0";

/// A database whose roles are a gate without rights, and a reader and a writer that it may become.
struct Clinic {
    db: Database,
    gate: String,
    reader: String,
    writer: String,
}

impl Clinic {
    fn new() -> Self {
        let db = Database::new();
        let [gate, reader, writer] = ["gate", "reader", "writer"].map(|name| db.role(name));
        db.execute(&format!(
            "ALTER ROLE {gate} NOINHERIT; GRANT {reader}, {writer} TO {gate};
             SELECT fhir_grant('{reader}', 'read'), fhir_grant('{writer}', 'write')"
        ));
        Self { db, gate, reader, writer }
    }

    fn shim(&self, keys: &str, arguments: &[&str]) -> Shim {
        let (file, dsn) = (self.db.scratch_file("keys", keys), self.db.dsn_as(&self.gate));
        Shim::start(&self.db, &[&requiring(&file)[..], &["--dsn", &dsn], arguments].concat())
    }
}

fn requiring(keys: &Path) -> [&str; 6] {
    ["--jwt-key", keys.to_str().unwrap(), "--jwt-issuer", "login", "--jwt-audience", "clinic"]
}

fn send(shim: &Shim, token: &str, method: &str, path: &str, body: &str) -> Reply {
    shim.send(method, path, &[("authorization", &format!("Bearer {token}"))], body)
}

fn search(shim: &Shim, token: &str) -> Reply {
    send(shim, token, "GET", "Patient?_sort=_id", "")
}

#[test]
fn missing_expired_wrongly_signed_and_unsigned_tokens_are_refused() {
    let clinic = Clinic::new();
    let role = &clinic.reader;
    let pairs = ["RS256", "ES256", "EdDSA"].map(|kind| (Signer::generate(kind), Signer::generate(kind)));
    let shared = (Signer::shared(SECRET), Signer::shared(&SECRET.to_uppercase()));
    for (signer, stranger) in pairs.into_iter().chain([shared]) {
        let shim = clinic.shim(&signer.public, &[]);
        let (good, other) = (signer.token(role), signer.token(&clinic.writer));
        assert_eq!(search(&shim, &good).status, 200);
        assert_eq!(
            search(&shim, &signer.sign(role, json!({"exp": now() + 600.5, "nbf": now()}))).status,
            200
        );

        for path in ["Patient", "metadata", "metrics", &format!("Patient?access_token={good}")] {
            let reply = shim.get(path);
            assert_outcome(&reply, 401, "no bearer token");
            assert_eq!(reply.header("www-authenticate"), "Bearer");
        }
        assert_eq!(shim.get("healthz").status, 200);
        let [parts, other_parts] = [&good, &other].map(|token| Vec::from_iter(token.split('.')));
        let changed = |changes| signer.sign(role, changes);
        for (token, words) in [
            (changed(json!({"exp": now() as u64 - 1})), "has expired"),
            (changed(json!({"exp": 0})), "has expired"),
            (changed(json!({"exp": null})), "no valid claim"),
            (changed(json!({"exp": "never"})), "no valid claim"),
            (changed(json!({"nbf": now() as u64 + 300})), "not valid yet"),
            (changed(json!({"nbf": "later"})), "no valid claim"),
            (changed(json!({"iss": "elsewhere"})), "another issuer"),
            (changed(json!({"iss": null})), "no valid claim"),
            (changed(json!({"aud": "other"})), "another audience"),
            (changed(json!({"aud": null})), "no valid claim"),
            (stranger.token(role), "not signed by a known key"),
            ([parts[0], other_parts[1], parts[2]].join("."), "not signed by a known key"),
            (Signer::shared(&format!("{}\n", signer.public.trim())).token(role), "not signed by a known key"),
            ([parts[0], parts[1], ""].join("."), "signed"),
            ([UNSIGNED, parts[1], ""].join("."), "not a signed JWT"),
            ([UNSIGNED, parts[1], parts[2]].join("."), "not a signed JWT"),
            ("nonsense".into(), "not a signed JWT"),
        ] {
            let reply = search(&shim, &token);
            assert_outcome(&reply, 401, words);
            assert!(reply.header("www-authenticate").contains("invalid_token"));
        }
    }
}

#[test]
fn every_algorithm_is_verified_with_a_pem_key_and_with_a_jwk() {
    let clinic = Clinic::new();
    let families: [&[&str]; 5] = [
        &["HS256", "HS384", "HS512"],
        &["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"],
        &["ES256"],
        &["ES384"],
        &["EdDSA"],
    ];
    for algorithms in families {
        let [mut signer, mut stranger] = [&SECRET[..32], &SECRET[1..]].map(|secret| match algorithms[0] {
            "HS256" => Signer::shared(secret),
            other => Signer::generate(other),
        });
        for keys in [signer.jwk("key").to_string(), signer.public.clone()] {
            let shim = clinic.shim(&keys, &[]);
            for algorithm in algorithms {
                (signer.algorithm, stranger.algorithm) = (algorithm, algorithm);
                let good = signer.token(&clinic.reader);
                let (message, signature) = good.rsplit_once('.').unwrap();
                let wrong_lengths =
                    [&signature[4..], &format!("AAAA{signature}")].map(|end| format!("{message}.{end}"));
                assert_eq!(search(&shim, &good).status, 200, "{algorithm} with {keys}");
                for bad in wrong_lengths.into_iter().chain([stranger.token(&clinic.reader)]) {
                    assert_outcome(&search(&shim, &bad), 401, "not signed by a known key");
                }
            }
        }
    }
}

#[test]
fn a_pem_key_may_be_pkcs_1_or_a_certificate() {
    let clinic = Clinic::new();
    let rsa = Signer::generate("RS256");
    let pkcs_1 = String::from_utf8(rsa.key.rsa().unwrap().public_key_to_pem_pkcs1().unwrap()).unwrap();
    let [certificate, key] = certificate(&clinic.db, "login").map(|path| fs::read_to_string(path).unwrap());
    let mut certified = Signer::generate("ES256");
    certified.key = openssl::pkey::PKey::private_key_from_pem(key.as_bytes()).unwrap();
    for (signer, keys) in [(rsa, pkcs_1), (certified, certificate)] {
        assert_eq!(search(&clinic.shim(&keys, &[]), &signer.token(&clinic.reader)).status, 200, "{keys}");
    }
}

#[test]
fn a_token_that_has_worked_ends_with_its_time_or_its_key() {
    let clinic = Clinic::new();
    let [mut old, mut new] = ["ES256", "RS256"].map(Signer::generate);
    let unknown = json!({"kty": "future"});
    let shim = clinic.shim(&json!({"keys": [unknown, old.jwk("old")]}).to_string(), &[]);
    let new_keys = json!({"keys": [new.jwk("new")]}).to_string();
    let [old_token, new_token] = [&old, &new].map(|signer| signer.token(&clinic.reader));
    assert_eq!([&old_token, &new_token].map(|token| search(&shim, token).status), [200, 401]);

    let mut brief = String::new();
    eventually("a brief token works", || {
        brief = old.sign(&clinic.reader, json!({"exp": now() + 1.0}));
        search(&shim, &brief).status == 200
    });
    eventually("it has expired", || search(&shim, &brief).text().contains("has expired"));

    clinic.db.scratch_file("keys", "{");
    eventually("the broken file is passed over", || {
        assert_eq!(search(&shim, &old_token).status, 200);
        shim.log().contains("keeping the old keys")
    });
    clinic.db.scratch_file("keys", new_keys);
    eventually("the new key counts", || search(&shim, &new_token).status == 200);
    assert_outcome(&search(&shim, &old_token), 401, "not signed by a known key");
}

#[test]
fn a_role_is_open_to_tokens_only_by_a_grant() {
    let clinic = Clinic::new();
    let (db, signer) = (&clinic.db, Signer::shared(SECRET));
    let (outsider, chief) = (db.role("outsider"), db.role("chief"));
    db.execute(&format!(
        "SELECT fhir_grant('{outsider}', 'read'); ALTER ROLE {chief} SUPERUSER; GRANT {chief}, pg_read_all_data TO {}",
        clinic.gate
    ));
    let shim = clinic.shim(SECRET, &[]);
    let as_superuser = Shim::start(db, &requiring(&db.scratch().join("keys")));
    for role in [&outsider, &chief, &clinic.gate, "postgres", "pg_read_all_data", "none", "", "x'; --"] {
        for shim in [&shim, &as_superuser] {
            assert_outcome(&search(shim, &signer.token(role)), 403, "not open to tokens");
        }
    }
    for role in [Value::Null, json!([clinic.reader])] {
        assert_outcome(&search(&shim, &signer.sign("", json!({"role": role}))), 403, "names no role");
    }
    let nested = clinic.shim(SECRET, &["--jwt-role-claim", "/db/role"]);
    assert_eq!(search(&nested, &signer.sign("postgres", json!({"db": {"role": clinic.reader}}))).status, 200);
}

#[test]
fn one_requests_role_never_reaches_the_next_on_a_pooled_connection() {
    let clinic = Clinic::new();
    let Clinic { db, reader, writer, .. } = &clinic;
    put_patients(db, 2);
    db.execute(&format!(
        "ALTER TABLE fhir.resource ENABLE ROW LEVEL SECURITY;
         CREATE POLICY everything ON fhir.resource TO {writer} USING (true);
         CREATE POLICY own ON fhir.resource TO {reader}
             USING (id = nullif(current_setting('request.jwt.claims', true), '')::jsonb ->> 'patient')"
    ));
    let (shim, signer) = (clinic.shim(SECRET, &["--pool-size", "1"]), Signer::shared(SECRET));
    let backend = format!(
        "SELECT pid FROM pg_stat_activity WHERE usename = '{}' ORDER BY backend_start DESC LIMIT 1",
        clinic.gate
    );
    let callers = [
        (signer.token(writer), Some(&["p1", "p2"][..]), 200),
        (signer.sign(reader, json!({"patient": "p1"})), Some(&["p1"]), 403),
        (signer.sign(reader, json!({"patient": "p2"})), Some(&["p2"]), 403),
        (signer.token(reader), Some(&[]), 403),
        (signer.token("none"), None, 403),
    ];
    search(&shim, &callers[0].0);
    let first: i32 = db.value(&backend);
    thread::scope(|scope| {
        for seed in 0..4 {
            let (shim, callers) = (&shim, &callers);
            scope.spawn(move || {
                let mut rng = fastrand::Rng::with_seed(seed);
                for _ in 0..40 {
                    let (token, visible, write_status) = &callers[rng.usize(..callers.len())];
                    match (rng.u8(..4), visible) {
                        (0, _) => {
                            let reply = send(shim, token, "PUT", "Patient/p1", &patient("p1").to_string());
                            assert_eq!(reply.status, *write_status, "{}", reply.text());
                        }
                        (1, _) => assert!(send(shim, token, "GET", "Patient?birthdate=x", "").status >= 400),
                        (_, Some(visible)) => assert_eq!(ids(&search(shim, token)), *visible),
                        (_, None) => assert_outcome(&search(shim, token), 403, "not open to tokens"),
                    }
                }
            });
        }
    });
    assert_eq!(db.value::<i32>(&backend), first, "all of it was to be on one connection");
}

#[test]
fn a_key_file_that_would_be_unsafe_is_refused() {
    let db = Database::new();
    let Signer { public, key, .. } = Signer::generate("ES256");
    let bare: String = public.lines().filter(|line| !line.starts_with('-')).collect();
    let private = String::from_utf8(key.private_key_to_pem_pkcs8().unwrap()).unwrap();
    let short = Signer::shared(&SECRET[..31]).jwk("short");
    let with_short = json!({"keys": [Signer::shared(SECRET).jwk("long"), short]});
    for (keys, words) in [
        ("short", "at least 32"),
        (&short.to_string(), "at least 32"),
        (&with_short.to_string(), "at least 32"),
        (&bare, "BEGIN and END"),
        (&private, "private key"),
        (r#"{"keys":[]}"#, "no key"),
    ] {
        assert_refuses_to_start(&db, &requiring(&db.scratch_file("keys", keys)), 1, words);
    }
    assert_refuses_to_start(&db, &["--jwt-key", "keys"], 2, "--jwt-audience");
}
