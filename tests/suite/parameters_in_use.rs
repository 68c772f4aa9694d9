//! Custom parameters where they meet other features of search.

use fhir_tests::Database;

use crate::parameters::{nickname, parameter, patient, put};

#[test]
fn an_ignored_parameter_does_not_spoil_the_next_link() {
    let db = Database::new();
    db.execute(&[put(&patient("a", "peg")), put(&patient("b", "meg")), put(&nickname())].concat());
    db.execute("SET fhir.handling = lenient");
    for query in ["nick=peg", "_sort=nick"] {
        db.check_sql(&format!(
            "SELECT fhir_search_bundle(fhir_search_bundle('Patient?{query}&_count=1') #>> '{{link,1,url}}')
                #>> '{{entry,0,search,mode}}'; --> match"
        ));
    }
}

#[test]
fn a_chain_back_to_the_container_reads_an_evaluated_parameter() {
    let db = Database::new();
    db.execute(&put(&parameter("surname", "Patient", "string", "Patient.name.select(family)")));
    db.put(
        r##"{"resourceType":"Patient","id":"a","name":[{"family":"Zed"}],"link":[{"other":{"reference":"#r"}}],
            "contained":[{"resourceType":"RelatedPerson","id":"r","patient":{"reference":"#"}}]}"##,
    );
    let query = "Patient?link:RelatedPerson.patient.surname=zed";
    db.check_sql(&format!(
        "SELECT id, fhir_matches(resource, '{query}') FROM fhir_search('{query}'); --> a | t"
    ));
}
