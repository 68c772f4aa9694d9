//! Every way to write keeps the documents, their versions and the search index in step.

use std::collections::BTreeSet;
use std::io::Write;

use fhir_core::index::extract::extract;
use fhir_core::jsonb::Jsonb;
use fhir_core::packed::Packed;
use fhir_core::registry::Registry;
use fhir_tests::{Checked, Database};

/// A store, and `person(id, family)`, which makes a Patient.
pub fn with_people() -> Database {
    let db = Database::new();
    add_people(&db);
    db
}

/// A store with the Patients `a` and `b`, both of the family Ames.
pub fn with_two() -> Database {
    let db = with_people();
    db.execute("INSERT INTO fhir.resource (resource) VALUES (person('a', 'Ames')), (person('b', 'Ames'))");
    db
}

pub fn add_people(db: &Database) {
    db.execute(
        "CREATE FUNCTION person(id text, family text) RETURNS jsonb LANGUAGE sql RETURN jsonb_strip_nulls(
           jsonb_build_object('resourceType', 'Patient', 'id', id, 'name', jsonb_build_array(jsonb_build_object('family', family))))",
    );
}

/// The private tables hold exactly what follows from the current documents, and no version is missing.
#[track_caller]
pub fn assert_in_step(db: &Database) {
    let registry = Registry::new("R4", "UTC").unwrap();
    let (mut heads, mut ordered) = (BTreeSet::new(), BTreeSet::new());
    for row in db.query("SELECT resource_type, version_id, resource::text FROM fhir.resource", &[]) {
        let document = Jsonb::parse(row.get::<_, &str>(2).as_bytes()).unwrap();
        let version: i32 = row.get(1);
        assert_eq!(document.root().get("meta").unwrap().text("versionId"), Some(&*version.to_string()));
        let code = registry.definitions.resource_type(row.get(0)).unwrap();
        let bytes = extract(&registry, code, document.root()).unwrap();
        let packed = Packed::new(&bytes);
        ordered.extend(
            registry
                .ordered_entries(packed)
                .unwrap()
                .iter()
                .map(|(lane, value)| (packed.key(), *lane, value.to_vec())),
        );
        heads.insert((version, bytes));
    }
    let stored = db.query("SELECT version_id, packed FROM fhir.head WHERE operation <> 3", &[]);
    assert_eq!(BTreeSet::from_iter(stored.iter().map(|row| (row.get(0), row.get(1)))), heads, "heads");
    let stored = db.query("SELECT key, lane, value FROM fhir.ordered", &[]);
    assert_eq!(
        BTreeSet::from_iter(stored.iter().map(|r| (r.get(0), r.get(1), r.get(2)))),
        ordered,
        "entries"
    );
    db.check_sql(
        "SELECT key FROM fhir.head h
         WHERE version_id - 1 <> (SELECT count(*) FROM fhir.history WHERE (type, key) = (h.type, h.key)); --> (no rows)",
    );
}

#[test]
fn every_form_of_plain_sql_is_indexed_and_versioned() {
    let db = with_people();
    db.with_session(|client| {
        let mut copy = client.copy_in("COPY fhir.resource (resource) FROM STDIN").checked("COPY");
        for id in ["c1", "c2"] {
            writeln!(copy, r#"{{"resourceType":"Patient","id":"{id}","name":[{{"family":"Copied"}}]}}"#)
                .unwrap();
        }
        copy.finish().checked("COPY");
    });
    db.check_sql(
        r#"
        INSERT INTO fhir.resource (resource) VALUES (person('a', 'Ames'))
          RETURNING resource_type, id, version_id, resource#>>'{meta,versionId}', last_updated = (resource#>>'{meta,lastUpdated}')::timestamptz;
        --> Patient | a | 1 | 1 | t
        INSERT INTO fhir.resource (resource) VALUES (person(NULL, 'Nameless')) RETURNING length(id), id = resource->>'id'; --> 36 | t
        INSERT INTO fhir.resource (id, version_id, resource) VALUES ('b', 7, person(NULL, 'Boyd')) RETURNING resource->>'id', version_id; --> b | 1
        UPDATE fhir.resource SET resource = person(id, 'Updated') WHERE id = 'c1' RETURNING version_id; --> 2
        INSERT INTO fhir.resource (resource) VALUES (person('a', 'Upserted')), (person('d', 'Upserted'))
          ON CONFLICT (resource_type, id) DO UPDATE SET resource = excluded.resource RETURNING id, version_id;
        --> a | 2
        --> d | 1
        INSERT INTO fhir.resource (resource) VALUES (person('a', 'Ignored')) ON CONFLICT DO NOTHING RETURNING id; --> (no rows)
        INSERT INTO fhir.resource (resource) VALUES (person('a', 'Twice')); --> ERROR 23505
        MERGE INTO fhir.resource r USING (VALUES ('b'), ('c2'), ('e')) s (id) ON r.id = s.id
          WHEN MATCHED AND r.id = 'c2' THEN DELETE WHEN MATCHED THEN UPDATE SET resource = person(s.id, 'Merged')
          WHEN NOT MATCHED THEN INSERT (resource) VALUES (person(s.id, 'Merged'));
        WITH gone AS (DELETE FROM fhir.resource WHERE id = 'd' RETURNING id),
             changed AS (UPDATE fhir.resource SET resource = person(id, 'Moved') WHERE id = 'e')
          INSERT INTO fhir.resource (resource) SELECT person(id || '2', 'Moved') FROM gone;
        DELETE FROM fhir.resource WHERE length(id) = 36 RETURNING version_id; --> 1
        INSERT INTO fhir.resource (resource) VALUES (person('c2', 'Returned')) RETURNING version_id; --> 3
        SELECT fhir_read('Patient/a/_history/1')#>>'{name,0,family}', fhir_read('Patient/c2/_history/2'), fhir_read('Patient/d');
        --> Ames | NULL | NULL
        "#,
    );
    db.check_searches(
        "Patient                                               → a, b, c1, c2, d2, e
         Patient?family=ames,boyd,copied,nameless,ignored,twice → nothing
         Patient?family=upserted,updated                       → a, c1
         Patient?family=merged,returned                        → b, c2
         Patient?family=moved                                  → d2, e",
    );
    assert_in_step(&db);
}

#[test]
fn the_functions_write_read_and_check_versions() {
    let db = with_people();
    db.check_sql(
        r#"
        SELECT fhir_create(person('ignored', 'Ames'))->>'id' = 'ignored'; --> f
        SELECT fhir_create(person(NULL, 'Other'), 'family=ames')#>>'{name,0,family}', fhir_count('Patient'); --> Ames | 1
        SELECT fhir_put(person(NULL, 'Boyd')); --> ERROR 22023: id:
        SELECT fhir_put(person('b', 'Boyd'), if_none_match => '*')#>>'{meta,versionId}'; --> 1
        SELECT fhir_put(person('b', 'Byrd'), if_none_match => '*'); --> ERROR 23000
        SELECT fhir_put(person('b', 'Byrd'), 'W/"1"')#>>'{meta,versionId}'; --> 2
        SELECT fhir_put(person('b', 'Bird'), '1'); --> ERROR 23000: precondition failed: Patient/b is at version 2
        SELECT fhir_delete('Patient/b'); --> 1
        SELECT fhir_delete('Patient/b'), fhir_read('Patient/b'); --> 0 | NULL
        SELECT fhir_put(person('b', 'Back'))#>>'{meta,versionId}'; --> 4
        SELECT fhir_read('Patiant/b'); --> ERROR 22023: …Did you mean "Patient"?
        "#,
    );
    assert_in_step(&db);
}

#[test]
fn a_rollback_leaves_nothing() {
    let db = with_people();
    db.check_sql(
        "
        SELECT fhir_put(person('kept', 'First'));
        BEGIN;
        SELECT fhir_put(person('kept', 'Undone')), fhir_put(person('new', 'Undone'));
        SELECT fhir_count('Patient?family=undone'); --> 2
        ROLLBACK;
        SELECT (SELECT count(*) FROM fhir.history), (SELECT count(*) FROM fhir.log); --> 0 | 1
        BEGIN;
        SELECT fhir_put(person('kept', 'Second'));
        SAVEPOINT inner_part;
        DELETE FROM fhir.resource;
        SELECT fhir_put(person('new', 'Undone'));
        ROLLBACK TO inner_part;
        DO $$ BEGIN
          PERFORM fhir_put(person('new', 'Undone'));
          PERFORM fhir_put(person('kept', 'Undone') || '{\"birthDate\": \"soon\"}');
        EXCEPTION WHEN data_exception THEN END $$;
        SELECT fhir_put(person('kept', 'Third'))#>>'{meta,versionId}'; --> 3
        COMMIT;
        SELECT fhir_count('Patient?family=undone'), fhir_count('Patient'), (SELECT count(*) FROM fhir.log); --> 0 | 1 | 2
        TRUNCATE fhir.resource; --> ERROR 0A000: …HINT: Use DELETE
        ",
    );
    assert_in_step(&db);
}

#[test]
fn random_updates_leave_nothing_stale() {
    let db = Database::new();
    let mut random = fastrand::Rng::with_seed(11);
    db.execute("BEGIN");
    for _ in 0..300 {
        let id = random.u8(..12);
        let names = Vec::from_iter(
            (0..random.u8(..4))
                .map(|_| format!("\"{}{}\"", "n".repeat(random.usize(38..42)), random.u8(..3))),
        );
        let (given, year) = (names.join(","), random.u16(1990..1994));
        let document = format!(
            r#"{{"resourceType":"Patient","id":"p{id}","name":[{{"given":[{given}]}}],"birthDate":"{year}"}}"#
        );
        db.execute(&match random.u8(..8) {
            0 => format!("SELECT fhir_delete('Patient/p{id}')"),
            1 => format!("UPDATE fhir.resource SET resource = resource - 'birthDate' WHERE id > 'p{id}'"),
            2 => ["COMMIT; BEGIN", "ROLLBACK; BEGIN"][random.usize(..2)].to_owned(),
            _ => format!("SELECT fhir_put('{document}')"),
        });
    }
    db.execute("COMMIT");
    assert!(db.value::<i64>("SELECT count(*) FROM fhir.history") > 50);
    assert_in_step(&db);
}

#[test]
fn only_a_change_makes_a_version_and_precision_is_one() {
    let db = Database::new();
    db.check_sql(
        r#"
        CREATE FUNCTION dose(amount text) RETURNS jsonb LANGUAGE sql
          RETURN ('{"resourceType":"Observation","id":"o","valueQuantity":{"value":' || amount || '}}')::jsonb;
        SELECT fhir_put(dose('1.50'))#>'{valueQuantity,value}'; --> 1.50
        SELECT fhir_put(dose('1.50') || '{"meta":{"versionId":"9","lastUpdated":"2001-01-01T00:00:00Z"}}') = fhir_read('Observation/o'); --> t
        UPDATE fhir.resource SET resource = resource - 'meta', version_id = 5, last_updated = '2001-01-01'
          RETURNING version_id, last_updated > '2002-01-01', resource#>>'{meta,versionId}'; --> 1 | t | 1
        INSERT INTO fhir.resource (resource) VALUES (dose('1.50'))
          ON CONFLICT (resource_type, id) DO UPDATE SET resource = excluded.resource RETURNING version_id; --> 1
        SELECT count(*) FROM fhir.log; --> 1
        SELECT fhir_put(dose('1.5'))#>>'{meta,versionId}'; --> 2
        SELECT fhir_put(dose('1.5') || '{"meta":{"tag":[{"code":"x"}]}}')#>>'{meta,versionId}'; --> 3
        SELECT fhir_put(dose('0.1000000000000000000000000000010'));
        SELECT fhir_read('Observation/o/_history/1')#>'{valueQuantity,value}'; --> 1.50
        SELECT fhir_search_bundle('Observation'); --> …"value":0.1000000000000000000000000000010}…
        "#,
    );
    assert_in_step(&db);
}

#[test]
fn users_triggers_may_change_a_row_and_write_it_again() {
    let db = with_people();
    db.check_sql(
        r#"
        CREATE FUNCTION activate() RETURNS trigger LANGUAGE plpgsql AS $$
          BEGIN NEW.resource = NEW.resource || '{"active":true}'; RETURN NEW; END $$;
        CREATE TRIGGER activate BEFORE INSERT ON fhir.resource FOR EACH ROW EXECUTE FUNCTION activate();
        CREATE FUNCTION again() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
          CASE NEW.resource#>>'{name,0,family}'
            WHEN 'One' THEN UPDATE fhir.resource SET resource = jsonb_set(resource, '{name,0,family}', '"Two"') WHERE id = NEW.id;
            WHEN 'Two' THEN PERFORM fhir_put(jsonb_set(NEW.resource, '{name,0,family}', '"Three"'));
            WHEN 'Doomed' THEN DELETE FROM fhir.resource WHERE id = NEW.id;
            WHEN 'Reborn' THEN PERFORM fhir_delete('Patient/' || NEW.id); PERFORM fhir_put(person(NEW.id, 'Three'));
            ELSE NULL;
          END CASE; RETURN NULL; END $$;
        CREATE TRIGGER again AFTER INSERT OR UPDATE ON fhir.resource FOR EACH ROW EXECUTE FUNCTION again();
        INSERT INTO fhir.resource (resource) VALUES (person('a', 'One')), (person('b', 'Doomed')), (person('c', 'Plain')), (person('d', 'Reborn'));
        SELECT fhir_put(person('c', 'One'));
        SELECT fhir_put(person('e', 'Reborn'));
        SELECT id, version_id FROM fhir_search('Patient?family=three&active=true&_sort=_id');
        --> a | 3
        --> c | 4
        --> d | 3
        --> e | 3
        SELECT string_agg(fhir_read('Patient/c/_history/' || n)#>>'{name,0,family}', ' ') FROM generate_series(1, 4) n; --> Plain One Two Three
        SELECT fhir_count('Patient?family=one,two,doomed,plain,reborn'), fhir_read('Patient/b/_history/1')->>'id'; --> 0 | b
        CREATE TRIGGER zzz_late BEFORE UPDATE ON fhir.resource FOR EACH ROW EXECUTE FUNCTION activate();
        CREATE OR REPLACE FUNCTION activate() RETURNS trigger LANGUAGE plpgsql AS $$
          BEGIN NEW.resource = NEW.resource || '{"active":false}'; RETURN NEW; END $$;
        UPDATE fhir.resource SET resource = resource; --> ERROR 27000
        "#,
    );
    assert_in_step(&db);
}

#[test]
fn a_malformed_resource_is_refused_by_the_name_of_its_element() {
    let db = Database::new();
    for (type_name, members, named) in [
        ("Wizard", r#""a":1"#, "resourceType"),
        ("Patient", r#""id":"a b""#, "id: "),
        ("Patient", r#""id":7"#, "id: "),
        ("Patient", r#""meta":[]"#, "meta: "),
        ("Patient", r#""birthDate":"2023-02-29""#, "Patient.birthDate"),
        ("Patient", r#""birthDate":"2023-02-01T10:00:00Z""#, "Patient.birthDate"),
        ("Patient", r#""birthDate":1999"#, "Patient.birthDate"),
        ("Patient", r#""active":"yes""#, "Patient.active"),
        ("Patient", r#""gender":["male"]"#, "gender"),
        ("Patient", r#""name":{"family":"x"}"#, "name"),
        ("Patient", r#""name":["x"]"#, "name"),
        ("Patient", r#""name":[{"given":"x"}]"#, "given"),
        ("Patient", r#""identifier":[{"value":7}]"#, "Patient.identifier: value"),
        ("Patient", r#""managingOrganization":"Organization/1""#, "managingOrganization"),
        ("Patient", r#""managingOrganization":{"reference":1}"#, "managingOrganization: reference"),
        ("Observation", r#""code":{"coding":{"code":"x"}}"#, "Observation.code: coding"),
        ("Observation", r#""effectivePeriod":{"end":"2020-01-01T25:00:00Z"}"#, "end: "),
        ("Observation", r#""valueQuantity":{"value":"5"}"#, "value: "),
        ("Observation", r#""valueQuantity":{"value":5,"comparator":"~"}"#, "comparator"),
        ("Location", r#""position":{"latitude":91,"longitude":0}"#, "latitude"),
        ("RiskAssessment", r#""prediction":[{"probabilityDecimal":"high"}]"#, "probability"),
    ] {
        let document = format!(r#"{{"resourceType":"{type_name}",{members}}}"#);
        let sql =
            "INSERT INTO fhir.resource (resource) VALUES ('{\"resourceType\":\"Basic\"}'), ($1::text::jsonb)";
        let (state, message, _) = db.error_with(sql, &[&document]);
        assert!(state.starts_with("22") && message.contains(named), "{document}: {state} {message}");
    }
    db.check_sql(
        r#"
        INSERT INTO fhir.resource (resource) VALUES (NULL); --> ERROR 22023
        INSERT INTO fhir.resource (resource) VALUES ('[]'); --> ERROR 22023
        SELECT fhir_put(NULL); --> ERROR 22
        SELECT fhir_create(('{"resourceType":"Basic","a":' || repeat('[', 5000) || repeat(']', 5000) || '}')::jsonb); --> ERROR 54000
        SELECT fhir_create('{"resourceType":"Basic","a":1e100000}'); --> ERROR 54000
        SELECT count(*) FROM fhir.head; --> 0
        INSERT INTO fhir.resource (resource) VALUES ('{"resourceType":"Basic","id":"a"}');
        UPDATE fhir.resource SET id = 'b'; --> ERROR 22023: id:
        UPDATE fhir.resource SET resource = resource || '{"resourceType":"Patient"}'; --> ERROR 22023: resourceType:
        "#,
    );
}

#[test]
fn an_error_inside_a_composite_names_its_element() {
    Database::new().check_sql(
        r#"SELECT fhir_put('{"resourceType":"Observation","id":"o","code":{"text":"x"},"valueQuantity":{"value":"7"}}');
           --> ERROR 22023: Observation/o: Observation.value…: value: expected a number"#,
    );
}
