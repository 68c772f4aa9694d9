//! A page token's checksum is no secret, so the server must stand whatever is inside.

use fhir_core::query::page::{LogicalSnapshot, Page};
use fhir_tests::{Database, server_error};

#[test]
fn any_token_gives_a_page_or_a_clear_error() {
    let db = Database::new();
    db.execute(
        "INSERT INTO fhir.resource (resource)
         SELECT jsonb_build_object('resourceType', 'Patient', 'birthDate', (1700 + n)::text) FROM generate_series(1, 300) n",
    );
    db.execute("DELETE FROM fhir.resource WHERE id < '1'");
    let (mut random, mut pages) = (fastrand::Rng::with_seed(1), 0);
    for (function, query) in [
        ("search", "Patient?_count=2"),
        ("search", "Patient?_count=2&_sort=birthdate"),
        ("search", "?_count=2&_sort=-_lastUpdated"),
        ("history", "_history?_count=2"),
    ] {
        let sql = format!("SELECT fhir_{function}_bundle($1)::text");
        let first: String = db.value_with(&sql, &[&query]);
        let token =
            first.split("_page=").nth(1).and_then(|rest| rest.split(['"', '&']).next()).expect(&first);
        for _ in 0..150 {
            let mut page = Page::decode(token).unwrap();
            let mut number = || *random.choice(&[i64::MIN, -1, 0, 1, 2, 3, i64::MAX]).unwrap();
            let moment = LogicalSnapshot {
                t: number(),
                undecided: vec![number()],
                own: Some(number()),
                own_until: number(),
            };
            let (at, byte) =
                (random.usize(..page.after.len()), *random.choice(&[0, 1, 127, 128, 255]).unwrap());
            match random.u8(..6) {
                0 => page.snapshot = moment,
                1 => page.snapshot = LogicalSnapshot::at(moment.t),
                2 => page.after.truncate(at),
                3 => page.after[at..].fill(byte),
                4 => page.after.insert(at, byte),
                _ => page.after[at] = byte,
            }
            let forged = format!("{query}&_page={}", page.encode());
            match db.with_session(|client| client.query(&sql, &[&forged])) {
                Ok(_) => pages += 1,
                Err(error) => {
                    let (state, message, _) = server_error(&error);
                    assert!(
                        state.starts_with("22") || state == "55000",
                        "{query} {page:?}: {state} {message}"
                    );
                }
            }
        }
    }
    assert!(pages > 200);
}
