//! The manual's two policies, over more rows than its examples have.

use super::*;

/// The scans of `resource` that used no index, and the rows that were fetched from it, in this transaction.
const READS: &str = "SELECT ARRAY[seq_scan, idx_tup_fetch] FROM pg_stat_xact_user_tables WHERE relid = 'fhir.resource'::regclass";

#[test]
fn the_recipes_hide_what_they_say_and_searches_use_indexes() {
    let db = Database::new();
    db.check_page("docs/security.md");
    db.execute(
        "INSERT INTO fhir.resource (resource) SELECT jsonb_build_object('resourceType', 'Observation', 'id', 'o' || n,
           'code', jsonb_build_object('coding', jsonb_build_array(jsonb_build_object('code', 'c' || n % 100))),
           'subject', jsonb_build_object('reference', CASE WHEN n <= 10 THEN 'Patient/ana' ELSE 'Patient/p' || n END),
           'meta', jsonb_build_object('security', CASE WHEN n % 200 = 1 THEN '[{\"code\":\"R\"}]'::jsonb ELSE '[{}]' END))
         FROM generate_series(1, 1000) n;
         UPDATE fhir.resource SET resource = resource || '{\"language\":\"en\"}' WHERE resource_type = 'Condition';
         ANALYZE fhir.resource",
    );
    for (role, counts, conditions) in [
        ("patient_ana", [1, 10, 1], "asthma asthma"),
        ("staff_nurse", [5, 9, 0], "asthma asthma"),
        ("staff_doctor", [10, 10, 1], "addiction addiction asthma asthma"),
    ] {
        let queries =
            ["Observation?code=c1", "Observation?patient=ana", "Patient?_has:Observation:patient:code=c1"];
        for (query, count) in queries.into_iter().zip(counts) {
            db.execute("BEGIN");
            let before: Vec<i64> = db.value(READS);
            db.execute(&format!("SET LOCAL ROLE {role}"));
            assert_eq!(
                db.query("SELECT resource FROM fhir_search($1)", &[&query]).len(),
                count,
                "{role} {query}"
            );
            let after: Vec<i64> = db.value(READS);
            assert!(
                after[0] == before[0] && (1..50).contains(&(after[1] - before[1])),
                "{role} {query} {after:?}"
            );
            assert!(
                db.value_with::<String>("SELECT fhir_explain($1)", &[&query])
                    .contains("driving index head_terms")
            );
            db.execute("COMMIT");
        }
        db.check_sql(&format!(
            "SET ROLE {role};
             SELECT string_agg(id, ' ' ORDER BY id) FROM fhir_history('Condition'); --> {conditions}
             RESET ROLE;"
        ));
    }
    db.check_sql(
        r#"SELECT fhir_put('{"resourceType":"Flag","id":"f","subject":{"reference":"http://other.example/Patient/ana"}}');
           SET ROLE patient_ana;
           SET fhir.base_url = 'http://other.example';
           SET fhir.store = elsewhere;
           SELECT count(*) FROM fhir.resource WHERE resource_type IN ('Flag', 'Condition'); --> 1
           RESET ALL;
           SET ROLE staff_nurse;
           SELECT fhir_put('{"resourceType":"Flag","id":"g"}') ->> 'id'; --> g
           SELECT fhir_put('{"resourceType":"Flag","id":"g","meta":{"security":[{"code":"R"}]}}'); --> ERROR 42501
           SELECT fhir_put('{"resourceType":"Condition","id":"addiction"}'); --> ERROR 42501
           SELECT fhir_subscribe('Condition', 'c'); --> ERROR 42501"#,
    );
}
