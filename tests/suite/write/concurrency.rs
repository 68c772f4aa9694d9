use super::*;

const INSERT: &str = r#"INSERT INTO fhir.resource (resource) VALUES ('{"resourceType":"Patient","id":"a"}')"#;

fn put_sql(value: &str, rest: &str) -> String {
    format!("SELECT fhir_put({}{rest})", literal(&with(patient(value), "id", "a")))
}

/// Every resource's versions count from 1, and the current row is the last of them.
#[track_caller]
fn assert_versions_are_sound(db: &Database) {
    let unsound: Vec<String> = db.column(
        "SELECT id || ': ' || array_agg(h.version_id || h.operation ORDER BY h.version_id)::text
         FROM fhir_history() h LEFT JOIN fhir.resource r USING (resource_type, id) GROUP BY resource_type, id, r.version_id
         HAVING count(*) <> max(h.version_id) OR count(*) <> count(DISTINCT h.version_id) OR r.version_id <> count(*)
             OR count(*) FILTER (WHERE operation = 'create') - count(*) FILTER (WHERE operation = 'delete') <> (r.version_id IS NOT NULL)::int
             OR bool_or(h.resource #>> '{meta,versionId}' <> h.version_id::text)",
    );
    assert_eq!(unsound, [""; 0]);
}

#[test]
fn parallel_conditional_creates_make_one_resource() {
    for level in LEVELS {
        let db = Database::new();
        let mut sessions = Vec::from_iter((0..16).map(|_| session(&db, level)));
        for round in 0..100 {
            let outcomes = together(&mut sessions, |position, client| {
                let resource = with(patient(&round.to_string()), "active", true);
                let condition = match position % 4 {
                    0 => format!("identifier=urn:s|{round},other&active=true"),
                    1 => format!("active=true&identifier=other,urn%3As%7C{round}"),
                    2 => format!("Patient?%61ctive=true&identifier=urn:s%7c{round}%2Cother"),
                    _ => format!("?active=true&identifier=urn:s|{round},other&active=true"),
                };
                let entry = [with(post(resource.clone()), "request.ifNoneExist", condition.as_str())];
                let sql = match position / 4 {
                    0 => bundle_sql("transaction", &entry),
                    1 => format!("SELECT fhir_put_where({}, '{condition}')", literal(&resource)),
                    _ => format!("SELECT fhir_create({}, '{condition}')", literal(&resource)),
                };
                state(client, &sql)
            });
            assert!(
                outcomes.iter().all(|outcome| outcome == "ok" || outcome == after_race(level, "ok")),
                "{outcomes:?}"
            );
            assert_eq!(count(&db, &format!("Patient?identifier={round}")), 1, "{level}, round {round}");
        }
    }
}

#[test]
fn a_conditional_create_waits_for_an_open_one() {
    let db = Database::new();
    let create = format!("SELECT fhir_create({}, 'identifier=1')", literal(&patient("1")));
    let in_batch = bundle_sql("batch", &[with(post(patient("1")), "request.ifNoneExist", "identifier=1")]);
    for level in LEVELS {
        for (end, expected) in [("COMMIT", after_race(level, "ok")), ("ROLLBACK", "ok")] {
            for first in [&create, &in_batch] {
                assert_eq!(race(&db, level, first, &create, end), expected, "{level}");
                assert_eq!(db.value::<i64>("SELECT fhir_delete_where('Patient?identifier=1', true)"), 1);
            }
        }
    }
}

#[test]
fn of_two_puts_with_one_precondition_one_wins() {
    for level in LEVELS {
        let db = Database::new();
        for (value, guard) in [("1", ", if_none_match => '*'"), ("2", ", '1'")] {
            let outcome = race(&db, level, &put_sql(value, guard), &put_sql("loser", guard), "COMMIT");
            assert_eq!(outcome, after_race(level, "23000"), "{level}");
        }
        let outcome =
            race(&db, level, &put_sql("3", ", '2'"), "SELECT fhir_delete('Patient/a', '2')", "COMMIT");
        assert_eq!(outcome, after_race(level, "23000"), "{level}");
        assert_eq!(race(&db, level, &put_sql("loser", ", '3'"), &put_sql("4", ", '3'"), "ROLLBACK"), "ok");
        assert_eq!(
            db.value::<i64>("SELECT count(*) FROM fhir_history() WHERE resource::text NOT LIKE '%loser%'"),
            4
        );
    }
}

#[test]
fn a_match_that_changes_under_a_write_is_looked_at_again() {
    let db = Database::new();
    let update =
        format!("SELECT fhir_put_where({}, 'identifier=1')", literal(&with(patient("1"), "active", true)));
    let patched = bundle_sql(
        "transaction",
        &[patch(&db, "Patient/a", r#"[{"op":"add","path":"/active","value":true}]"#)],
    );
    for level in LEVELS {
        let run = |first: &str, second: &str| {
            db.execute(&format!("DELETE FROM fhir.resource; {}", put_sql("1", "")));
            assert_eq!(
                race(&db, level, first, second, "COMMIT"),
                after_race(level, "ok"),
                "{level}: {second}"
            );
        };
        let wrote = i64::from(level == LEVELS[0]);
        run(&put_sql("2", ""), "SELECT fhir_delete_where('Patient?identifier=1')");
        assert_eq!(db.search("Patient"), ["Patient/a"]);
        run(&put_sql("2", ""), &update);
        assert_eq!(
            (db.search("Patient?identifier=2"), count(&db, "Patient?identifier=1")),
            (vec!["Patient/a".into()], wrote)
        );
        run("SELECT fhir_delete('Patient/a')", &update);
        assert_eq!((read(&db, "Patient/a"), count(&db, "Patient")), (Value::Null, wrote));
        run(
            &format!("SELECT fhir_put({})", literal(&with(with(patient("1"), "id", "a"), "gender", "male"))),
            &update,
        );
        assert_eq!(count(&db, "Patient?_id=a&active=true"), wrote);
        run(&put_sql("2", ""), &patched);
        assert_eq!(count(&db, "Patient?identifier=2&active=true"), wrote);
    }
}

#[test]
fn an_insert_that_waited_for_a_delete_takes_the_next_version() {
    let db = Database::new();
    let upsert =
        format!("{INSERT} ON CONFLICT (resource_type, id) DO UPDATE SET resource = excluded.resource");
    let inserts = [put_sql("2", ""), put_sql("2", ", if_none_match => '*'"), INSERT.to_owned(), upsert];
    let deletes = ["SELECT fhir_delete('Patient/a')", "DELETE FROM fhir.resource"];
    for level in LEVELS {
        for (insert, delete) in inserts.iter().flat_map(|insert| deletes.map(|delete| (insert, delete))) {
            db.execute(&put_sql("1", ""));
            let outcome = race(&db, level, delete, insert, "COMMIT");
            assert!(
                outcome == "ok" || outcome == after_race(level, "ok"),
                "{level}: {outcome} from {insert}"
            );
            assert_versions_are_sound(&db);

            // Here the other transaction makes the row too, so there is none to lock. Plain SQL can only fail.
            db.execute(delete);
            let outcome =
                race(&db, level, &format!("{INSERT}; SAVEPOINT s"), insert, &format!("{delete}; COMMIT"));
            let is_function = insert.starts_with("SELECT") && level == LEVELS[0];
            assert!(
                outcome == "ok" || outcome == "40001" && !is_function,
                "{level}: {outcome} from {insert}"
            );
            assert_versions_are_sound(&db);
        }
    }
}

#[test]
fn inserts_and_deletes_of_one_resource_never_repeat_or_skip_a_version() {
    for level in LEVELS {
        let db = Database::new();
        let mut sessions = Vec::from_iter((0..6).map(|_| session(&db, level)));
        let outcomes = together(&mut sessions, |position, client| {
            let mut random = fastrand::Rng::with_seed(position as u64);
            let round = |round| match random.u8(..4) {
                0 => state(client, &put_sql(&format!("{position}.{round}"), ""))
                    .replace("40001", after_race(level, "put")),
                1 => state(client, INSERT),
                2 => state(client, "SELECT fhir_delete('Patient/a')"),
                _ => state(client, "DELETE FROM fhir.resource"),
            };
            Vec::from_iter((0..200).map(round))
        })
        .concat();
        assert!(
            outcomes.iter().all(|outcome| ["ok", "23505", "40001"].contains(&outcome.as_str())),
            "{outcomes:?}"
        );
        assert!(db.value::<i64>("SELECT count(*) FROM fhir_history()") > 50);
        assert_versions_are_sound(&db);
    }
}

#[test]
fn overlapping_bundles_never_deadlock() {
    for level in LEVELS {
        let db = Database::new();
        let mut sessions = Vec::from_iter((0..5).map(|_| session(&db, level)));
        let outcomes = together(&mut sessions, |position, client| {
            let mut random = fastrand::Rng::with_seed(position as u64);
            let round = |round| {
                let mut numbers = Vec::from_iter(0..24);
                random.shuffle(&mut numbers);
                let entry = |n: &usize| {
                    let type_name = ["Patient", "Device", "Specimen"][n % 3];
                    let resource = with(patient(&n.to_string()), "resourceType", type_name);
                    let resource = with(resource, "language", format!("x-{position}-{round}"));
                    let (url, condition) =
                        (format!("{type_name}/{n}"), format!("{type_name}?identifier={n}"));
                    match (random.u8(..7), *n < 18) {
                        (0 | 1, true) => put(&url, resource),
                        (2, true) => with(put(&url, resource), "request.ifNoneMatch", "999999"),
                        (3, true) => ask("DELETE", &url),
                        (4, true) => ask("DELETE", &condition),
                        (5, true) => put(&condition, with(resource, "id", n.to_string())),
                        (_, true) => post(observation(&url)),
                        (0..3, false) => put(&condition, resource),
                        (_, false) => with(post(resource), "request.ifNoneExist", condition),
                    }
                };
                let entries = Vec::from_iter(numbers[..12].iter().map(entry));
                let bundle_type = if random.bool() { "transaction" } else { "batch" };
                match client.query_one(&bundle_sql(bundle_type, &entries), &[]) {
                    Ok(row) if row.get::<_, Value>(0).to_string().contains("40P01") => {
                        "40P01 in a batch".to_owned()
                    }
                    Ok(_) => "ok".to_owned(),
                    Err(error) => server_error(&error).0,
                }
            };
            Vec::from_iter((0..60).map(round))
        })
        .concat();
        // A condition can be overtaken by a write that names the resource.
        assert!(
            outcomes.iter().all(|outcome| ["ok", "40001", "23505"].contains(&outcome.as_str())),
            "{level}: {outcomes:?}"
        );
        assert!(outcomes.iter().filter(|outcome| *outcome == "ok").count() >= 20, "{level}: {outcomes:?}");
        assert_versions_are_sound(&db);
    }
}

#[test]
fn writers_of_different_resources_do_not_wait() {
    for level in LEVELS {
        let db = Database::new();
        let mut sessions = Vec::from_iter((0..3).map(|_| session(&db, level)));
        send(&db, "transaction", &[put("Patient/shared", patient("shared"))]);
        for (n, client) in sessions.iter_mut().enumerate() {
            let own = |suffix| patient(&format!("{n}{suffix}"));
            let entries =
                [put(&format!("Patient/{n}"), own("a")), post(observation("Patient?identifier=shared"))];
            let sql = format!(
                "BEGIN; SET lock_timeout = 20; SET fhir.check_references = on; {}; {};
                 SELECT fhir_create({}, 'identifier={n}b'), fhir_put_where({}, 'identifier={n}c');
                 SELECT fhir_delete_where('Patient?identifier={n}b'), fhir_delete('Patient/{n}', '1')",
                bundle_sql("transaction", &entries),
                bundle_sql("batch", &entries),
                literal(&own("b")),
                literal(&own("c")),
            );
            client.batch_execute(&sql).checked(&sql);
        }
        let outcomes = Vec::from_iter(sessions.iter_mut().rev().map(|client| state(client, "COMMIT")));
        // The server takes any search of a small table to overlap the others' writes.
        assert!(
            outcomes.iter().all(|outcome| outcome == "ok" || outcome == "40001" && level == LEVELS[2]),
            "{outcomes:?}"
        );
        let committed = outcomes.iter().filter(|outcome| *outcome == "ok").count() as i64;
        assert_eq!((count(&db, "Observation"), outcomes[0].as_str()), (2 * committed, "ok"));
    }
}
