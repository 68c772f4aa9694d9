//! The CapabilityStatement.

use std::collections::HashSet;

use super::*;

fn names<'a>(items: &'a Value, key: &str) -> Vec<&'a str> {
    list(items).iter().map(|item| item[key].as_str().unwrap()).collect()
}

fn of_type<'a>(statement: &'a Value, type_name: &str) -> &'a Value {
    list(&statement["rest"][0]["resource"]).iter().find(|resource| resource["type"] == type_name).unwrap()
}

#[test]
fn it_describes_the_store() {
    let db = clinic();
    let statement = ask(&db, "GET metadata").is(200).body;
    assert_eq!(
        (&statement["fhirVersion"], &statement["implementation"]["url"]),
        (&json!("4.0.1"), &json!(BASE))
    );
    let rest = &statement["rest"][0];
    assert_eq!(list(&rest["resource"]).len(), 146);
    assert_eq!(
        names(&rest["interaction"], "code"),
        ["transaction", "batch", "search-system", "history-system"]
    );
    assert!(
        list(&rest["compartment"])
            .contains(&json!("http://hl7.org/fhir/CompartmentDefinition/relatedPerson"))
    );
    assert_eq!(names(&rest["operation"], "name"), ["reindex"]);
    assert_eq!(names(&of_type(&statement, "Patient")["operation"], "name"), ["erase", "everything", "purge"]);
    assert_eq!(
        names(&of_type(&statement, "Subscription")["operation"], "name"),
        ["erase", "status", "events"]
    );

    let mut local = HashSet::new();
    for part in list(&rest["resource"]).iter().chain([rest]) {
        let codes = names(&part["searchParam"], "name");
        assert_eq!(HashSet::<&&str>::from_iter(&codes).len(), codes.len(), "{}", part["type"]);
        local.extend(
            names(&part["operation"], "definition").into_iter().filter_map(|url| url.strip_prefix('#')),
        );
    }
    assert_eq!(local, HashSet::from_iter(names(&statement["contained"], "id")));
}

#[test]
fn what_it_lists_can_be_searched() {
    let db = clinic();
    let statement = ask(&db, "GET metadata").body;
    for (type_name, known) in [("Patient", "birthdate"), ("Observation", "code-value-quantity")] {
        let resource = of_type(&statement, type_name);
        assert!(names(&resource["searchParam"], "name").contains(&known));
        let simple =
            list(&resource["searchParam"]).iter().filter(|parameter| parameter["type"] != "composite");
        let mut queries =
            Vec::from_iter(simple.map(|p| format!("{}:missing=true", p["name"].as_str().unwrap())));
        for (key, name) in [("searchInclude", "_include"), ("searchRevInclude", "_revinclude")] {
            assert!(list(&resource[key]).len() > 3);
            queries.extend(
                list(&resource[key]).iter().map(|value| format!("{name}={}", value.as_str().unwrap())),
            );
        }
        for query in queries {
            ask(&db, &format!("GET {type_name}?{query}")).is(200);
        }
    }
}

#[test]
fn it_follows_the_registry() {
    let db = clinic();
    let listed = |code: &str| {
        let statement = ask(&db, "GET metadata").body;
        list(&of_type(&statement, "Patient")["searchParam"]).iter().find(|p| p["name"] == code).cloned()
    };
    put(&db, marital());
    assert_eq!(listed("marital"), None);
    db.execute("CALL fhir_run_jobs()");
    let expected = json!({"name": "marital", "type": "token", "definition": "http://example.org/marital"});
    assert_eq!(listed("marital"), Some(expected));
    assert!(listed("address-use").is_some());
    db.execute("SELECT fhir_set_parameter('Patient', 'address-use', false)");
    assert_eq!(listed("address-use"), None);
}

#[test]
fn its_parameters() {
    let db = database();
    let part = ask(&db, "GET metadata?_elements=fhirVersion&mode=full").is(200);
    assert!(part.is_subsetted() && part.body["fhirVersion"] == "4.0.1" && part.body["rest"].is_null());
    ask(&db, "GET metadata?mode=terminology").refuses(400, "not-supported", "mode");
    check_statuses(&db, &[("GET metadata?mode=x", 400), ("GET metadata?x=y", 400)]);
}
