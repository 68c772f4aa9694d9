//! References inside the entries of a stored Bundle.

use fhir_tests::Database;
use serde_json::{Value, json};

const FAR: &str = "https://far.example/fhir";
const OWN: &str = "https://own.example/fhir";

fn entry(full_url: &str, resource: Value) -> Value {
    let mut entry = json!({"resource": resource});
    if !full_url.is_empty() {
        entry["fullUrl"] = json!(full_url);
    }
    entry
}

fn patient(full_url: &str, family: &str, version: Option<&str>) -> Value {
    let meta = version.map_or(json!({}), |version| json!({"versionId": version}));
    entry(full_url, json!({"resourceType": "Patient", "id": "7", "meta": meta, "name": [{"family": family}]}))
}

/// A message whose header has this `fullUrl`, and this reference as its focus.
fn message(id: &str, full_url: &str, focus: &str, others: &[Value]) -> Value {
    let header = entry(full_url, json!({"resourceType": "MessageHeader", "focus": [{"reference": focus}]}));
    json!({"resourceType": "Bundle", "id": id, "type": "message", "entry": ([&[header], others].concat())})
}

/// A store with a `Patient/7` of its own, called Stored.
fn store(version: &str) -> Database {
    let db = Database::empty();
    db.execute(&format!(
        "CREATE EXTENSION fhir_ext; SELECT fhir_create_store(fhir_version => '{version}'); SET fhir.base_url = '{OWN}'"
    ));
    db.put(&patient("", "Stored", None)["resource"].to_string());
    db
}

#[test]
fn a_reference_resolves_against_the_full_url_of_its_entry() {
    let (far, own) = (&format!("{FAR}/MessageHeader/h"), &format!("{OWN}/MessageHeader/h"));
    let (far_7, own_7) = (&format!("{FAR}/Patient/7"), &format!("{OWN}/Patient/7"));
    let decoy = || patient("https://third.example/Patient/7", "Decoy", None);
    let versions = [patient(far_7, "Decoy", Some("1")), patient(far_7, "Inside", Some("2"))];
    let bundles = [
        message("relative", far, "Patient/7", &[decoy(), patient(far_7, "Inside", None)]),
        message("absolute", "urn:uuid:1", far_7, &[decoy(), patient(far_7, "Inside", None)]),
        message("urn", far, "urn:uuid:2", &[decoy(), patient("urn:uuid:2", "Inside", None)]),
        message("by-id", "urn:uuid:1", "Patient/7", &[patient("urn:uuid:2", "Inside", None)]),
        message("versioned", far, "Patient/7/_history/2", &versions),
        message("latest", far, "Patient/7", &versions),
        message("own-entry", own, "Patient/7", &[patient(own_7, "Inside", None)]),
        message("own-store", own, "Patient/7", &[decoy()]),
        message("own-url", far, own_7, &[patient(far_7, "Decoy", None)]),
        message("lost-far", far, "Patient/7", &[decoy()]),
        message("lost-urn", "urn:uuid:1", "Patient/7", &[]),
        message("lost-bare", "", "Patient/7", &[]),
        message("lost-version", far, "Patient/7/_history/3", &versions),
        message("lost-twins", "urn:uuid:1", "Patient/7", &[decoy(), patient(far_7, "Decoy", None)]),
    ];
    for version in ["R4", "R4B", "R5"] {
        let db = store(version);
        bundles.iter().for_each(|bundle| _ = db.put(&bundle.to_string()));
        db.check_searches(&format!(
            "Bundle?message.focus:Patient.family=inside → absolute, by-id, latest, own-entry, relative, urn, versioned
             Bundle?message.focus:Patient.family=stored → own-store, own-url
             Bundle?message.focus:Patient.family=decoy  → nothing
             Bundle?message.focus={far_7}               → absolute, latest, lost-far, lost-version, relative, versioned
             Bundle?message.focus=Patient/7             → by-id, lost-bare, lost-twins, lost-urn, own-entry, own-store, own-url
             Bundle?_id=own-store,relative&_sort=-message.focus:Patient.family → own-store, relative"
        ));
        db.check_sql("SELECT count(*) FROM fhir_check(); --> 0");
    }
}

#[test]
fn each_link_of_a_chain_has_the_base_of_its_own_entry() {
    let db = store("R4");
    let composition = json!({"resourceType": "Composition", "subject": {"reference": "Patient/7"}});
    let document = json!({"resourceType": "Bundle", "id": "d", "type": "document", "entry": [
        entry("https://third.example/Composition/c", composition),
        patient("https://third.example/Patient/7", "Inner", None)]});
    let others = [
        entry(&format!("{FAR}/Bundle/d"), document.clone()),
        patient(&format!("{FAR}/Patient/7"), "Outer", None),
    ];
    let list = json!({"resourceType": "List", "id": "l", "entry": [{"item": {"reference": "#d"}}], "contained": [document]});
    for resource in [message("m", &format!("{FAR}/MessageHeader/h"), "Bundle/d", &others), list, document] {
        db.put(&resource.to_string());
    }
    db.check_searches(
        "Bundle?composition.patient.family=inner                             → d
         Bundle?composition.patient.family=stored                            → nothing
         Bundle?message.focus:Bundle.composition.patient.family=inner        → m
         Bundle?message.focus:Bundle.composition.patient.family=outer,stored → nothing
         List?item:Bundle.composition.patient.family=inner                   → l
         List?item:Bundle.composition.patient.family=stored                  → nothing",
    );
}

#[test]
fn a_custom_parameter_that_reaches_into_entries_follows_the_same_rules() {
    // The second expression has no typed plan.
    for ending in ["", ".where(reference.length() > 1)"] {
        let db = store("R4");
        db.put(
            &json!({"resourceType": "SearchParameter", "id": "about", "url": "urn:about", "status": "active",
                "code": "about", "base": ["Bundle"], "type": "reference", "target": ["Patient"],
                "expression": format!("Bundle.entry.resource.ofType(MessageHeader).focus{ending}")})
            .to_string(),
        );
        db.execute("SET fhir.check_references = on");
        let header = &format!("{FAR}/MessageHeader/h");
        let mut containing = message("containing", header, "#7", &[]);
        containing["entry"][0]["resource"]["contained"] = json!([patient("", "Inside", None)["resource"]]);
        for bundle in [
            message("far", header, "Patient/7", &[patient(&format!("{FAR}/Patient/7"), "Inside", None)]),
            message("absent", header, "Patient/8", &[]),
            containing,
        ] {
            db.put(&bundle.to_string());
        }
        db.check_searches(
            "Bundle?about.family=inside             → containing, far
             Bundle?about.family=stored             → nothing
             Bundle?_id=far&_include=Bundle:about   → far
             Patient?_revinclude=Bundle:about       → 7
             Patient?_has:Bundle:about:type=message → nothing",
        );
        db.check_sql("SELECT fhir_delete('Patient/7'); --> 1");
    }
}
