//! The embedded definitions.

use std::io::Cursor;

use fhir_core::definitions::{Definitions, Element, ParameterDefinition, SearchType, TypeCode};

fn code(name: &str) -> TypeCode {
    Definitions::r4().resource_type(name).unwrap()
}

fn parameter(type_name: &str, parameter_code: &str) -> &'static ParameterDefinition {
    Definitions::r4().parameters(code(type_name)).iter().find(|p| p.code == parameter_code).unwrap()
}

fn element(parent: &str, name: &str) -> &'static Element {
    Definitions::r4().elements(parent).unwrap().iter().find(|element| element.name == name).unwrap()
}

#[test]
fn type_codes_never_change() {
    let defs = Definitions::get("R4").unwrap();
    let mut names: Vec<_> = defs.resource_types().map(|code| defs.type_name(code)).collect();
    assert_eq!(names.pop(), Some("SubscriptionTopic"));
    assert_eq!(names.len(), 146);
    assert!(names.is_sorted());
    assert_eq!(
        [code("Account"), code("Patient"), code("VisionPrescription")].map(|code| code.0),
        [1, 103, 146]
    );
    assert_eq!(murmur3::murmur3_32(&mut Cursor::new(names.join(" ")), 0).unwrap(), 919_647_964);
    assert!(defs.resource_types().all(|code| defs.resource_type(defs.type_name(code)) == Some(code)));
}

#[test]
fn only_concrete_resources_have_codes() {
    for name in ["Resource", "DomainResource", "MetadataResource", "HumanName", "string", "patient", ""] {
        assert_eq!(Definitions::r4().resource_type(name), None, "{name}");
    }
    assert!(Definitions::get("R3").is_none());
}

#[test]
fn every_parameter_with_an_expression_is_there() {
    let defs = Definitions::r4();
    let mut urls = std::collections::BTreeSet::new();
    for code in defs.resource_types() {
        let codes: Vec<_> = defs.parameters(code).iter().map(|parameter| parameter.code.as_str()).collect();
        assert_eq!(codes[..6], ["_id", "_lastUpdated", "_profile", "_security", "_source", "_tag"]);
        assert!(codes[6..].is_sorted_by(|a, b| a < b), "{codes:?}");
        urls.extend(defs.parameters(code).iter().map(|parameter| &parameter.url));
    }
    // Those of R4, and those of SubscriptionTopic.
    assert_eq!(urls.len(), 1372 + 9);
}

#[test]
fn a_shared_parameter_keeps_only_the_arms_of_each_type() {
    assert_eq!(
        parameter("Observation", "patient").expression,
        "Observation.subject.where(resolve() is Patient)"
    );
    assert_eq!(parameter("InsurancePlan", "name").expression, "name | alias");
}

#[test]
fn a_reference_without_targets_has_every_type() {
    assert_eq!(parameter("RequestGroup", "instantiates-canonical").targets.len(), 147);
    assert_eq!(parameter("Patient", "organization").targets, [code("Organization")]);
    assert_eq!(parameter("Patient", "name").targets, []);
}

#[test]
fn errata_are_corrected() {
    let components = &parameter("DocumentReference", "relationship").components;
    let parts: Vec<_> = components.iter().map(|part| (part.search_type, part.expression.as_str())).collect();
    assert_eq!(parts, [(SearchType::Reference, "target"), (SearchType::Token, "code")]);
    assert_eq!(components[0].targets, [code("DocumentReference")]);
    let value = &parameter("Observation", "code-value-date").components[1];
    assert_eq!(value.expression, "value.as(dateTime) | value.as(Period)");
    assert_eq!(element("Patient", "id").types[0].name, "id");
}

#[test]
fn compartments_name_reference_parameters_that_reach_their_owner() {
    let defs = Definitions::r4();
    let owners: Vec<_> = defs.resource_types().filter(|&code| defs.is_compartment(code)).collect();
    assert_eq!(owners, ["Device", "Encounter", "Patient", "Practitioner", "RelatedPerson"].map(code));
    for owner in owners {
        for member in defs.resource_types() {
            for name in defs.compartment_parameters(owner, member) {
                assert!(parameter(defs.type_name(member), name).targets.contains(&owner), "{name}");
            }
        }
    }
    assert_eq!(defs.compartment_parameters(code("Patient"), code("Observation")), ["subject", "performer"]);
    assert!(defs.compartment_parameters(code("Encounter"), code("Encounter")).is_empty());
    assert!(defs.compartment_parameters(code("Patient"), code("Medication")).is_empty());
}

#[test]
fn elements_describe_their_json() {
    let value = element("Observation", "value");
    assert_eq!((value.path.as_str(), value.is_choice, value.repeats), ("Observation.value[x]", true, false));
    assert!(value.types.iter().any(|held| held.name == "dateTime" && held.json_key == "valueDateTime"));
    let status = element("Observation", "status");
    assert!(status.required && status.summary && status.modifier);
    assert_eq!(element("Patient", "contact").types[0].name, "Patient.contact");
    assert!(element("Patient.contact", "modifierExtension").repeats);
    assert_eq!(element("Questionnaire.item", "item").types[0].name, "Questionnaire.item");
    assert!(Definitions::r4().elements("Patient.name").is_none());
}

#[test]
fn every_type_of_every_element_is_defined() {
    Definitions::VERSIONS.iter().for_each(|version| check_elements(Definitions::get(version).unwrap()));
}

fn check_elements(defs: &'static Definitions) {
    let mut pending: Vec<&str> = defs.all_type_names().collect();
    let mut seen: std::collections::HashSet<&str> = pending.iter().copied().collect();
    while let Some(name) = pending.pop() {
        let elements = defs.elements(name).unwrap_or_else(|| panic!("{name} is not defined"));
        let types = elements.iter().flat_map(|element| &element.types).map(|held| held.name.as_str());
        pending.extend(types.filter(|held| seen.insert(held)));
    }
    assert!(seen.len() > 600);
}

#[test]
fn a_code_has_the_system_of_its_binding() {
    let system = |parent, name, code| element(parent, name).code_system(code);
    assert_eq!(system("Patient", "gender", "male"), Some("http://hl7.org/fhir/administrative-gender"));
    assert_eq!(system("Task", "intent", "unknown"), Some("http://hl7.org/fhir/task-intent"));
    assert_eq!(system("Task", "intent", "order"), Some("http://hl7.org/fhir/request-intent"));
    assert_eq!(system("Task", "intent", "whim"), None);
    assert_eq!(system("Attachment", "contentType", "text/plain"), Some("urn:ietf:bcp:13"));
    assert_eq!(system("Patient", "language", "gsw"), Some("urn:ietf:bcp:47"));
    assert_eq!(system("Coding", "code", "x"), None);
}

#[test]
fn types_derive_from_their_bases() {
    let defs = Definitions::r4();
    assert!(defs.is_a("Age", "Quantity") && defs.is_a("code", "string") && defs.is_a("Patient", "Resource"));
    assert!(defs.is_a("Patient.contact", "BackboneElement"));
    assert!(!defs.is_a("Quantity", "Age") && !defs.is_a("Bundle", "DomainResource"));
}

#[test]
fn later_versions_have_every_parameter_and_sound_compartments() {
    // Of R4B's 1,414, eight are controls. Of R5's 1,239, nine are.
    for (version, count) in [("R4B", 1414 - 8), ("R5", 1239 - 9)] {
        let defs = Definitions::get(version).unwrap();
        let all = defs.resource_types().flat_map(|code| defs.parameters(code));
        assert_eq!(std::collections::BTreeSet::from_iter(all.map(|parameter| &parameter.url)).len(), count);
        for owner in defs.resource_types().filter(|&code| defs.is_compartment(code)) {
            for member in defs.resource_types() {
                for name in defs.compartment_parameters(owner, member) {
                    let known = defs.parameters(member).iter().find(|known| known.code == *name);
                    assert!(known.is_some_and(|known| known.targets.contains(&owner)), "{version} {name}");
                }
            }
        }
    }
}
