//! The types and the cardinality that the checker finds, and the mistakes.

use fhir_core::definitions::Definitions;
use fhir_core::fhirpath::selection::Selection;
use fhir_core::{Result, SqlState};
use serde_json::Value;

use super::{package, selection};

/// The types of each arm, with `?` for unknown ones.
fn types_of(type_name: &str, expression: &str) -> Result<String> {
    let selection = selection(type_name, expression)?;
    let arms = selection.arm_types().map(|types| types.map_or("?".to_owned(), |types| types.join(" ")));
    Ok(arms.collect::<Vec<_>>().join(" | "))
}

fn cases(table: &str) -> impl Iterator<Item = (&str, &str)> {
    table.trim().lines().map(|line| line.split_once("=>").unwrap()).map(|(a, b)| (a.trim(), b.trim()))
}

#[test]
fn types_follow_the_expression() {
    for (expression, expected) in cases(
        "name.select(given.first() & ' ' & family)                      => string
         name.last().period                                             => Period
         name.count() | Practitioner.qualification.count() | birthDate  => integer | date
         Practitioner.name.select(family) | iif(Device.exists(), 1, 2)  =>
         select(ofType(Device).lotNumber | ofType(Patient).gender)      => code
         iif(active, birthDate, deceased)                               => date boolean dateTime
         name.first().iif(use = 'old', family, text)                    => string
         name.family.combine(address.period)                            => string Period
         birthDate + 18 years                                           => date dateTime
         multipleBirth.ofType(integer) / 2                              => integer decimal
         extension('a').last().value.ofType(Quantity).value             => decimal
         extension('a').last().valueCoding                              => Coding
         birthDate.last().extension('a')                                => Extension
         contained.last().ofType(Organization).partOf                   => Reference
         contained.last().lotNumber                                     => string
         name.where(given contains 'x' and $index > 0).use              => code
         name.sort(-family, use).tail()                                 => HumanName
         name.defineVariable('n', given).select(%n.first().length())    => integer
         name.select(%resource.gender | %`vs-x`)                        => code string
         name.aggregate($total + family.length(), 0)                    => ?
         descendants().anything                                         => ?
         descendants().ofType(Coding).code                              => code
         deceased.ofType(DateTime).toString()                           => string",
    ) {
        assert_eq!(types_of("Patient", expression).as_deref(), Ok(expected), "{expression}");
    }
    let answers = "repeat(item | answer.item).linkId";
    assert_eq!(types_of("QuestionnaireResponse", answers).as_deref(), Ok("string"));
}

#[test]
fn a_name_is_checked_wherever_it_stands() {
    for (expression, said) in cases(
        r#"name.last().famly                            => HumanName has no element "famly" Did you mean "family"?
           name.select(famly)                           => Did you mean "family"?
           name.all(famly.exists())                     => Did you mean "family"?
           name.family.combine(family)                  => Patient has no element "family"
           name.skip(nmae.count())                      => Did you mean "name"?
           name[nmae.count()]                           => Did you mean "name"?
           iif(active, gender, gendre)                  => Did you mean "gender"?
           1 + (2 * -nmae.count())                      => Did you mean "name"?
           Pateint.name.count()                         => Did you mean "Patient"?
           repeat(contact | nmae)                       => has no element "nmae"
           name.select(%resource.gendre)                => Did you mean "gender"?
           name.select(%resorce.gender)                 => unknown variable "resorce" Did you mean "resource"?
           defineVariable('n', name).select(%n.famly)   => Did you mean "family"?
           descendants().ofType(Coding).cdoe            => Did you mean "code"?
           contained.last().nonsense                    => Resource has no element "nonsense"
           link.othr.resolve().is(Patient)              => Did you mean "other"?
           deceased.last().ofType(date)                 => never has the type date Did you mean "dateTime"?
           name.last().upper()                          => upper() needs a string, not HumanName"#,
    ) {
        let error = types_of("Patient", expression).expect_err(expression);
        let text = format!("{error} {}", error.hint.as_deref().unwrap_or_default());
        assert!(error.state == SqlState::INVALID_VALUE && text.contains(said), "{expression}: {text}");
    }
}

#[test]
fn nested_repeats_are_bounded() {
    let expression = format!("{}extension{}", "%resource.repeat(".repeat(25), ")".repeat(25));
    assert_eq!(types_of("Patient", &expression).unwrap_err().state, SqlState::LIMIT);
}

#[test]
fn cardinality_follows_the_expression() {
    let is_single = |expression| selection("Patient", expression).unwrap().expression().is_single();
    for expression in [
        "gender",
        "deceased",
        "name.first().family",
        "name[1].use.lower()",
        "name.given.join()",
        "iif(active, id, 1)",
    ] {
        assert!(is_single(expression), "{expression}");
    }
    for expression in [
        "name.family",
        "name.first().given",
        "id | gender",
        "name.family.lower()",
        "id.split('-')",
        "extension('a')",
    ] {
        assert!(!is_single(expression), "{expression}");
    }
}

#[test]
fn every_built_in_expression_is_plain() {
    for defs in Definitions::VERSIONS.iter().map(|version| Definitions::get(version).unwrap()) {
        for code in defs.resource_types() {
            for parameter in defs.parameters(code) {
                let whole = Selection::compile(defs, code, &parameter.expression).expect(&parameter.url);
                for branch in whole.branches().expect(&parameter.url) {
                    let is_plain = |part: &str| branch.relative(part).unwrap().is_some();
                    assert!(
                        parameter.components.iter().all(|part| is_plain(&part.expression)),
                        "{}",
                        parameter.url
                    );
                }
            }
        }
    }
}

/// They are the largest body of FHIRPath that is known to be in use.
#[test]
fn the_invariants_of_the_specification_pass() {
    // The first names an element that its type lacks. In the second, `%context` is not the resource.
    const REFUSED: &[&str] = &["cid-0", "ig-1"];
    let folder = package("r4.examples");
    let defs = Definitions::r4();
    let (mut passed, mut refused) = (0, std::collections::BTreeMap::new());
    for name in
        defs.resource_types().map(|code| defs.type_name(code)).filter(|name| *name != "SubscriptionTopic")
    {
        let Ok(text) = std::fs::read(folder.join(format!("StructureDefinition-{name}.json"))) else {
            continue;
        };
        let definition: Value = serde_json::from_slice(&text).unwrap();
        for element in definition["differential"]["element"].as_array().unwrap() {
            for invariant in element["constraint"].as_array().into_iter().flatten() {
                let Some(expression) = invariant["expression"].as_str() else { continue };
                let path = element["path"].as_str().unwrap().replace("[x]", "");
                match types_of(name, &format!("{path}.select({expression})")) {
                    Ok(types) if types == "boolean" => passed += 1,
                    other => _ = refused.insert(invariant["key"].as_str().unwrap().to_owned(), other),
                }
            }
        }
    }
    assert!(passed > 150 && refused.keys().eq(REFUSED), "{passed} passed, but not {refused:#?}");
}
