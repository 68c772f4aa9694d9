//! The plain arms of a search parameter's expression.

use fhir_core::definitions::{Definitions, SearchType};
use fhir_core::fhirpath::selection::Branch;
use fhir_core::jsonb::Jsonb;
use fhir_core::{Error, Result, SqlState};

use super::branches;

fn compile(type_name: &str, expression: &str) -> Result<Vec<Branch>> {
    Ok(branches(type_name, expression)?.expect(expression))
}

fn branch(type_name: &str, expression: &str) -> Branch {
    let [branch] = compile(type_name, expression).unwrap().try_into().unwrap();
    branch
}

/// What the expression selects, as JSON with spaces between the values.
fn try_select(resource: &str, expression: &str) -> Result<String> {
    let resource = Jsonb::parse(resource.as_bytes()).unwrap();
    let root = resource.root();
    let mut values = Vec::new();
    for branch in compile(root.text("resourceType").unwrap(), expression)? {
        let before = values.len();
        branch.walk(root, root, &mut |found| {
            assert!(branch.result_types().contains(&found.type_name), "{expression}");
            values.push(found.value.to_string());
            Ok(())
        })?;
        let has_key = branch.root_keys().is_none_or(|keys| keys.iter().any(|key| root.get(key).is_some()));
        assert!(has_key || values.len() == before, "{expression}");
    }
    Ok(values.join(" "))
}

#[track_caller]
fn check(resource: &str, cases: &[(&str, &str)]) {
    for (expression, expected) in cases {
        assert_eq!(try_select(resource, expression).as_deref(), Ok(*expected), "{expression}");
    }
}

fn patient(members: &str) -> String {
    format!(r#"{{"resourceType":"Patient",{members}}}"#)
}

fn refusal(expression: &str) -> Error {
    compile("Patient", expression).expect_err(expression)
}

#[test]
fn every_built_in_expression_compiles() {
    let defs = Definitions::r4();
    for code in defs.resource_types() {
        for parameter in defs.parameters(code) {
            let branches = compile(defs.type_name(code), &parameter.expression).expect(&parameter.url);
            assert!(!branches.is_empty(), "{}", parameter.url);
            assert_eq!(parameter.components.is_empty(), parameter.search_type != SearchType::Composite);
            for (branch, component) in
                branches.iter().flat_map(|b| parameter.components.iter().map(move |c| (b, c)))
            {
                assert!(!branch.relative(&component.expression).expect(&parameter.url).unwrap().is_empty());
            }
        }
    }
}

#[test]
fn paths_filters_and_positions() {
    let names = r#""name":[{"use":"usual","given":["a",null,"b"]},{"use":"old","given":["c"],"family":"F"}]"#;
    check(
        &patient(&format!(r#""active":true,"multipleBirthInteger":2,{names}"#)),
        &[
            ("Patient.name.given", r#""a" "b" "c""#),
            ("name.given[2]", r#""c""#),
            ("name[1].family | name[0].family | name[2]", r#""F""#),
            ("name.given.first()", r#""a""#),
            ("(name.family | name.given).first()", r#""F""#),
            ("name.where(use = 'old').given", r#""c""#),
            ("name.where('old' != use).use", r#""usual""#),
            ("name.where(given = 'a').use", ""),
            ("name.where(given.exists($this = 'a')).use", r#""usual""#),
            ("name.where(family.exists().not() or use = 'x').use", r#""usual""#),
            ("name.where(family != 'G').use", r#""old""#),
            ("name.where(%resource.active and family.empty()).use", r#""usual""#),
            ("Patient.where(multipleBirth = 2.0).active", "true"),
            ("gender = 'male' and active", ""),
            ("gender = 'male' or active", "true"),
            ("gender = 'male' and active.not()", "false"),
            ("Practitioner.name.given | Practitioner.name.exists()", ""),
            ("Practitioner.active.exists() or Patient.active.exists()", "true"),
        ],
    );
}

#[test]
fn deceased_is_computed() {
    let expression = "Patient.deceased.exists() and Patient.deceased != false";
    check(&patient(r#""id":"a""#), &[(expression, "false")]);
    check(&patient(r#""deceasedBoolean":false"#), &[(expression, "false")]);
    check(&patient(r#""deceasedBoolean":true"#), &[(expression, "true")]);
    check(&patient(r#""deceasedDateTime":"2020""#), &[(expression, "true")]);
    check(&patient(r#""_deceasedDateTime":{"extension":[{"url":"masked"}]}"#), &[(expression, "")]);
    let error = try_select(&patient(r#""deceasedBoolean":"false""#), expression).unwrap_err();
    assert_eq!(error.message, "Patient.deceased[x]: expected true or false");
    assert_eq!(branch("Patient", expression).root_keys(), None);
}

#[test]
fn types_are_chosen_with_their_subtypes() {
    let extensions = r#""extension":[{"url":"a","valueAge":{"value":1.50}},{"url":"b","valueCode":"c"},
        {"url":"c","valueString":"s"},{"url":"d","valueCoding":{"code":"k"}}]"#;
    check(
        &patient(extensions),
        &[
            ("extension.value.ofType(Quantity).value", "1.50"),
            ("extension.valueQuantity", ""),
            ("extension.value.as(FHIR.string)", r#""s""#),
            ("extension.where(value is string).url", r#""b" "c""#),
            ("extension.value.where($this.is(Element)).ofType(code)", r#""c""#),
            ("extension.value.code", r#""k""#),
            ("extension('b').value", r#""c""#),
        ],
    );
    let contained = r#""contained":[{"resourceType":"Device","id":"d"},{"resourceType":"Group","name":"g"}]"#;
    check(&patient(contained), &[("contained.ofType(Group).name", r#""g""#), ("contained.id", r#""d""#)]);
}

#[test]
fn extensions_nest_and_hang_on_primitives() {
    let mark = r#"{"extension":[{"url":"u","valueCode":"x"}]}"#;
    let members = format!(
        r#""extension":[{{"url":"o","extension":[{{"url":"u","valueInteger":1}}]}}],"_birthDate":{mark},
        "name":[{{"given":["a","b"],"_given":[null,{mark}]}},{{"_given":[{mark}]}}]"#
    );
    check(
        &patient(&members),
        &[
            ("Patient.extension('o').extension.where(url = 'u').value", "1"),
            ("Patient.birthDate", ""),
            ("Patient.birthDate.extension('u').value", r#""x""#),
            ("name.given.extension('u').value", r#""x" "x""#),
            ("name.given.where(extension('u').exists())", r#""b""#),
        ],
    );
}

#[test]
fn resolve_reads_the_type_from_the_reference() {
    let expression = "generalPractitioner.where(resolve() is Organization).exists()";
    for (reference, expected) in [
        (r#""reference":"Organization/1""#, "true"),
        (r#""reference":"http://x/Patient/Organization/1/_history/2""#, "true"),
        (r#""reference":"Organization?identifier=http://x/Patient/1""#, "true"),
        (r##""reference":"#o""##, "true"),
        (r#""reference":"urn:uuid:1","type":"Organization""#, "true"),
        (r#""type":"http://hl7.org/fhir/StructureDefinition/Organization""#, "true"),
        (r#""reference":"Practitioner/Organization""#, "false"),
        (r#""display":"Organization/1""#, "false"),
    ] {
        let contained = r#""contained":[{"resourceType":"Organization","id":"o"}]"#;
        let members = format!(r#"{contained},"generalPractitioner":[{{{reference}}}]"#);
        assert_eq!(try_select(&patient(&members), expression).unwrap(), expected, "{reference}");
    }
}

#[test]
fn a_trailing_target_is_split_off() {
    let filtered = branch("Observation", "Observation.subject.where(resolve() is Patient)");
    assert_eq!(filtered.text, "Observation.subject");
    assert_eq!(filtered.target, Definitions::r4().resource_type("Patient"));
    assert_eq!(filtered.root_keys().unwrap(), ["subject"]);
}

#[test]
fn spellings_of_one_path_have_one_text() {
    let groups: [(&str, &[&str]); 4] = [
        (
            "Observation.value.ofType(Quantity)",
            &["(Observation.value as Quantity)", "value.as(Quantity)", "valueQuantity"],
        ),
        (
            "Observation.meta.tag",
            &["Resource.meta.tag", "%resource.meta.`tag`", "$this.meta.tag.ofType(Coding)"],
        ),
        ("Observation.extension.where($this.url = 'u')", &["extension('u')", "extension.where('u'=url)"]),
        ("Observation.note[0]", &["note.first()", "Observation\n.note[0] // the first"]),
    ];
    for (text, spellings) in groups {
        for spelling in spellings {
            assert_eq!(branch("Observation", spelling).text, text, "{spelling}");
        }
    }
    assert_eq!(compile("Patient", "name | Patient.name | gender").unwrap().len(), 2);
}

#[test]
fn components_start_at_their_parent_or_at_the_resource() {
    let resource =
        Jsonb::parse(br#"{"referenceSeq":{"windowEnd":9},"variant":[{"start":1},{"start":2}]}"#).unwrap();
    let parent = branch("MolecularSequence", "MolecularSequence.variant");
    let components = parent.relative("start | %resource.referenceSeq.windowEnd").unwrap().unwrap();
    let mut values = Vec::new();
    let walked = parent.walk(resource.root(), resource.root(), &mut |variant| {
        components.iter().try_for_each(|component| {
            component.walk(resource.root(), variant.value, &mut |found| {
                values.push(format!("{} {}", found.element.unwrap().name, found.value));
                Ok(())
            })
        })
    });
    walked.unwrap();
    assert_eq!(values, ["start 1", "windowEnd 9", "start 2", "windowEnd 9"]);
    assert!(branch("Observation", "value").relative("code").unwrap().is_none());
}

#[test]
fn a_wrong_shape_names_its_element() {
    for (members, message) in [
        (r#""name":{"family":"F"}"#, "Patient.name: expected an array"),
        (r#""name":"F""#, "Patient.name: expected an array"),
        (r#""name":["F"]"#, "Patient.name: expected an object"),
        (r#""name":[null]"#, "Patient.name: expected an object"),
        (r#""name":[{"family":["F"]}]"#, "HumanName.family: expected a single value, not an array"),
        (r#""maritalStatus":"M""#, "Patient.maritalStatus: expected an object"),
    ] {
        let error = try_select(&patient(members), "name.family | maritalStatus").unwrap_err();
        assert_eq!((error.state, error.message.as_str()), (SqlState::INVALID_VALUE, message));
    }
    check(&patient(r#""name":null,"maritalStatus":null"#), &[("name.family | maritalStatus", "")]);
}

#[test]
fn strings_and_names_reach_the_tree_as_written() {
    let names = r#""name":[{"text":"a  b"},{"text":"a b"},{"text":"it's // so"}]"#;
    check(
        &patient(names),
        &[
            ("name.text.where($this = 'a  b')", r#""a  b""#),
            (r"name.text.where($this = 'it\'s // so')", r#""it's // so""#),
        ],
    );
    check(r#"{"resourceType":"Observation","note":[{"text":"n"}]}"#, &[("note.text", r#""n""#)]);
}

#[test]
fn a_wrong_name_suggests_the_nearest() {
    for (expression, nearest) in [
        ("Patient.nmae", "name"),
        ("Patient.name.famly", "family"),
        ("Patinet.name", "Patient"),
        ("Patient.deceased as datetime", "dateTime"),
    ] {
        let error = refusal(expression);
        assert_eq!(error.state, SqlState::INVALID_VALUE);
        assert_eq!(error.hint, Some(format!("Did you mean \"{nearest}\"?")));
    }
}

#[test]
fn an_expression_is_plain_or_whole_or_refused() {
    let invalid =
        ["", "name.", "name(", "name)", "'a", "name.where()", "deceased as Period", "active order", "\"a\""];
    for expression in invalid {
        assert_eq!(refusal(expression).state, SqlState::INVALID_VALUE, "{expression}");
    }
    for expression in [
        "name.given.count()",
        "managingOrganization.resolve().name",
        "name.where(family = text)",
        "name.where(family)",
        "birthDate > @2000",
        "birthDate = '2000'",
        "(name | contact.name)[1]",
        "(gender | language) = 'x'",
        "'text'",
    ] {
        assert!(branches("Patient", expression).unwrap().is_none(), "{expression}");
    }
    let too_large = [
        format!("{}name{}", "(".repeat(33), ")".repeat(33)),
        format!("Patient{}", ".extension".repeat(201)),
        format!("{}1", "-".repeat(300)),
        format!("{}active{}", format!("$this{}.where(", "[0]".repeat(100)).repeat(30), ")".repeat(30)),
        " ".repeat(40_000),
    ];
    for expression in too_large {
        assert_eq!(refusal(&expression).state, SqlState::LIMIT, "{expression}");
    }
}
