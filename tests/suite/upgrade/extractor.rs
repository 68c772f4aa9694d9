//! A release that extracts other values than the one before, or lays a parameter out in other slots.

use fhir_tests::Database;

use super::harness::LETTER;
use crate::parameters::{assert_sound, parameter, put};
use crate::write::triggers::with_people;

/// More than `fhir_upgrade` indexes by itself.
const MANY: usize = 2100;

#[test]
fn a_parameter_that_is_extracted_differently_refuses_until_it_is_indexed_again() {
    let db = Database::new();
    db.check_sql(&format!(
        "{LETTER}
         INSERT INTO fhir.resource (resource)
             SELECT fhir_read('Bundle/letter') || jsonb_build_object('id', 'b' || n) FROM generate_series(2, {MANY}) n;
         UPDATE fhir.registry SET extractor_version = 1;
         SELECT fhir_count('Patient'); --> ERROR 55000: …the rules of an earlier version… HINT: …fhir_upgrade()…
         SELECT * FROM fhir_upgrade(); --> fhir | 2 | 2
         SELECT fhir_count('Bundle?composition.patient.family=inside'); --> ERROR 55000: …not fully indexed…
         SELECT fhir_count('Bundle?type=document'); --> {MANY}
         SELECT code FROM fhir_parameters() WHERE status <> 'ready' ORDER BY 1;
         --> composition
         --> message
         CALL fhir_run_jobs();
         SELECT status, completed > 0 FROM fhir_reindex_jobs(); --> completed | t
         SELECT fhir_count('Bundle?composition.patient.family=inside'); --> {MANY}
         SELECT count(*) FROM fhir.head WHERE indexed_with IS NULL; --> 0
         UPDATE fhir.registry SET extractor_version = 99;
         SELECT fhir_count('Patient'); --> ERROR 55000: …a later version…
         SELECT fhir_upgrade(); --> ERROR 55000: …a later version…"
    ));
}

#[test]
fn a_parameter_in_another_layout_is_never_read_and_no_built_in_one_answers_for_it() {
    let db = with_people();
    db.check_sql(&format!(
        r#"{}
        INSERT INTO fhir.resource (resource) SELECT person('p' || n, 'Ames') FROM generate_series(1, {MANY}) n;
        SELECT fhir_count('Patient?given=am'); --> {MANY}
        UPDATE fhir.parameter SET entry = entry #- '{{sources,1}}';
        UPDATE fhir.registry SET generation = generation + 2;
        SELECT fhir_count('Patient?given=ames'); --> ERROR 55000: …another layout HINT: …fhir_upgrade()…
        SELECT fhir_put(person('new', 'Ames')); --> ERROR 55000
        SELECT FROM fhir_upgrade();
        SELECT fhir_count('Patient?given=ames'); --> ERROR 55000: …not fully indexed…
        SELECT status FROM fhir_parameters('Patient') WHERE code = 'given'; --> partial
        SET fhir.partial_index = evaluate;
        SELECT fhir_count('Patient?given=ames'); --> {MANY}
        RESET fhir.partial_index;
        CALL fhir_run_jobs();
        SELECT fhir_count('Patient?given=ames'); --> {MANY}"#,
        put(&parameter("given", "Patient", "string", "Patient.name.first().family | Patient.contact.name"))
    ));
    assert_sound(&db);
}

#[test]
fn deceased_and_a_custom_path_answer_while_the_other_expressions_are_indexed_again() {
    let db = with_people();
    db.check_sql(&format!(
        "{} {} {}
         INSERT INTO fhir.resource (resource) SELECT person('p' || n, 'Ames') FROM generate_series(1, {MANY}) n;
         UPDATE fhir.registry SET extractor_version = 1;
         SELECT FROM fhir_upgrade();
         SELECT fhir_count('Patient?deceased=false&path=ames'); --> {MANY}
         SELECT code FROM fhir_parameters('Patient') WHERE status <> 'ready' ORDER BY 1;
         --> counted
         --> whole
         CALL fhir_run_jobs();
         SELECT fhir_count('Patient?counted=ames&whole=ames'); --> {MANY}",
        put(&parameter("path", "Patient", "string", "Patient.name.first().family")),
        put(&parameter("counted", "Patient", "string", "Patient.name.family.first()")),
        put(&parameter("whole", "Patient", "string", "Patient.name.family.lower()")),
    ));
    assert_sound(&db);
}

#[test]
fn a_deceased_that_has_only_extensions_is_no_longer_false() {
    Database::new().check_sql(
        r#"
        SELECT fhir_put('{"resourceType":"Patient","id":"a"}');
        CREATE TABLE as_before AS SELECT packed FROM fhir.head;
        SELECT fhir_put('{"resourceType":"Patient","id":"a","_deceasedDateTime":{"extension":[{"url":"masked"}]}}');
        UPDATE fhir.head SET packed = (TABLE as_before);
        SELECT fhir_count('Patient?deceased=false'); --> 1
        UPDATE fhir.registry SET extractor_version = 1;
        SELECT FROM fhir_upgrade();
        SELECT fhir_count('Patient?deceased=false'), fhir_count('Patient?deceased:missing=true'); --> 0 | 1
        "#,
    );
}
