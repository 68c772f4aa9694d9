//! The lookups of a value test must find every resource that the test accepts, or a search would lose rows.
//! Its exact terms must find no other resource, or a count would be wrong.

use fhir_core::index::entries;
use fhir_core::packed::Packed;
use fhir_core::packed::hash::SlotAddress;
use fhir_core::packed::lookups::{self, CandidateLookups};
use fhir_core::predicate::Predicate;

use crate::common::{pack, parse};

const PREFIXES: &str = "=eq% =ne% =gt% =lt% =ge% =le% =sa% =eb% =ap%";
const NUMBERS: &str = "-1e9 -10.5 -10 -1e-9 0 0.00 1e-9 0.45 0.5 1 9.5 9.99 10 10.5 11 1000 1e9 \
                       1.0000000000000000000000000000000000000000000000000000000000000000000000000000000001";

fn is_found(lookups: &CandidateLookups, packed: Packed) -> bool {
    let (terms, ordered, trigrams) =
        (entries::terms(packed), entries::ordered(packed), entries::trigrams(packed));
    let in_range = |range: &lookups::Range| {
        ordered.iter().any(|(lane, value)| {
            *lane == range.address.lane() && (&range.from[..]..=&range.to[..]).contains(value)
        })
    };
    lookups.terms.iter().any(|term| terms.contains(term))
        || lookups.ranges.iter().any(in_range)
        || lookups
            .fragments
            .iter()
            .any(|(address, text)| lookups::trigrams_of(*address, text).iter().all(|t| trigrams.contains(t)))
}

/// Tries every form of query on every shape of resource, with each value in the place of `%` and `^`.
fn check(parameter: &str, forms: &str, shapes: &[&str], values: &str) {
    let (type_name, code) = parameter.split_once('?').unwrap();
    let values: Vec<&str> = values.split_whitespace().collect();
    let pairs = || values.iter().flat_map(|a| values.iter().map(move |b| (*a, *b)));
    let filled = shapes.iter().flat_map(|shape| pairs().map(|(a, b)| shape.replace('%', a).replace('^', b)));
    let members = std::collections::BTreeSet::from_iter(filled);
    let resources = Vec::from_iter(members.iter().map(|members| (members, pack(type_name, members))));
    for form in forms.split_whitespace().chain((!code.contains("code-value")).then_some(":missing=false")) {
        let mut accepted = 0;
        for value in &values {
            let query = match form.strip_prefix('~') {
                Some(operator) => format!("{type_name}?_filter={code} {operator} {value}"),
                None => format!("{parameter}{}", form.replace('%', value)),
            };
            let search = parse(&query).expect(&query);
            let selection = &search.selections[0];
            let Some(predicate @ Predicate::Values { sources, test, .. }) = selection.clauses[0].as_local()
            else {
                panic!("{query} is no test of values")
            };
            let mut lookups = CandidateLookups::default();
            sources.iter().for_each(|source| {
                test.add_lookups(SlotAddress::new(selection.resource_type, source.slot), &mut lookups)
            });
            let finer = sources
                .iter()
                .map(|source| test.finer_terms(SlotAddress::new(selection.resource_type, source.slot)));
            let finer = finer
                .collect::<Option<Vec<_>>>()
                .map(|lists| CandidateLookups { terms: lists.concat(), ..CandidateLookups::default() });
            for (groups, (members, bytes)) in predicate
                .exact_terms(selection.resource_type)
                .iter()
                .flat_map(|groups| resources.iter().map(move |resource| (groups, resource)))
            {
                let terms = entries::terms(Packed::new(bytes));
                let is_counted = groups.iter().all(|group| group.iter().any(|term| terms.contains(term)));
                assert_eq!(is_counted, predicate.accepts(Packed::new(bytes)), "{query} miscounts {members}");
            }
            for (members, bytes) in
                resources.iter().filter(|(_, bytes)| predicate.accepts(Packed::new(bytes)))
            {
                assert!(is_found(&lookups, Packed::new(bytes)), "{query} loses {members}");
                assert!(
                    finer.iter().all(|finer| is_found(finer, Packed::new(bytes))),
                    "{query} loses {members}"
                );
                accepted += 1;
            }
        }
        assert!(accepted > 0, "{parameter} {form} accepted nothing");
    }
}

#[test]
fn dates() {
    check(
        "Observation?date",
        &format!("{PREFIXES} ~po ~co"),
        &[
            r#""effectiveDateTime":"%""#,
            r#""effectivePeriod":{"start":"%","end":"^"}"#,
            r#""effectivePeriod":{"start":"%"}"#,
            r#""effectivePeriod":{"end":"%"}"#,
            r#""effectiveTiming":{"code":{"text":"daily"}}"#,
        ],
        "1969 2024 2024-11 2024-11-29 2024-11-30 2024-12 2024-12-31 2024-12-31T23:59Z 2024-12-31T23:59:59Z \
         2024-12-31T23:59:59.0Z 2024-12-31T23:59:59.5Z 2024-12-31T23:59:59.999999999Z 2025-01-01T00:00:00Z 2025-01-01 9999",
    );
}

#[test]
fn numbers() {
    let shapes = [
        r#""prediction":[{"probabilityDecimal":%},{"probabilityDecimal":^}]"#,
        r#""prediction":[{"probabilityRange":{"low":{"value":%},"high":{"value":^}}}]"#,
        r#""prediction":[{"probabilityRange":{"high":{"value":%}}}]"#,
    ];
    check("RiskAssessment?probability", PREFIXES, &shapes, NUMBERS);
}

#[test]
fn quantities() {
    let shapes = [
        r#""valueQuantity":{"value":%,"system":"http://unitsofmeasure.org","code":"mg"}"#,
        r#""valueQuantity":{"value":%,"system":"http://unitsofmeasure.org","code":"[degF]"}"#,
        r#""valueQuantity":{"value":%,"comparator":">","system":"http://unitsofmeasure.org","code":"g"}"#,
        r#""valueQuantity":{"value":%,"comparator":"<=","unit":"mg"}"#,
        r#""valueQuantity":{"value":%,"system":"urn:u","code":"mg"}"#,
    ];
    for unit in [
        "",
        "||mg",
        "|urn:u|",
        "|urn:u|mg",
        "|http://unitsofmeasure.org|g",
        "|http://unitsofmeasure.org|[degF]",
    ] {
        check("Observation?value-quantity", &PREFIXES.replace('%', &format!("%{unit}")), &shapes, NUMBERS);
    }
}

#[test]
fn quantities_under_a_code() {
    let shapes = [
        r#""component":[{"code":{"coding":[{"code":"c"}]},"valueQuantity":{"value":%,"system":"http://unitsofmeasure.org","code":"mg"}}]"#,
        r#""code":{"coding":[{"code":"b"},{"code":"c"}]},"valueQuantity":{"value":%,"comparator":">","unit":"mg"}"#,
    ];
    let numbers = format!("{NUMBERS} 0.0009 0.001 0.0011 99.9 100 139.9 140 141 160 179 800 999999 1000000");
    for unit in ["", "||mg"] {
        let forms = PREFIXES.replace('=', "=c$").replace('%', &format!("%{unit}"));
        check("Observation?combo-code-value-quantity", &forms, &shapes, &numbers);
    }
}

#[test]
fn strings() {
    let long = "x".repeat(lookups::ENTRY_BYTES - 1);
    check(
        "Patient?name",
        "=% :exact=% :contains=% ~eq ~ne ~ew ~gt ~le",
        &[r#""name":[{"family":"%^"}]"#, r#""name":[{"given":["%"]}]"#, r#""name":[{"use":"old"}]"#],
        &format!("a Ab äbc 語 語語 {long} {long}y {long}語 {long}yz"),
    );
}

#[test]
fn tokens_and_composites() {
    let values = "a A abc Äbcd 0a0b0c0d-0000-4000-8000-00000000000f";
    let concepts = [
        r#""code":{"coding":[{"system":"urn:%","code":"^"}]},"valueQuantity":{"value":1}"#,
        r#""component":[{"code":{"coding":[{"code":"%","display":"%^"}]},"valueQuantity":{"value":1}}]"#,
    ];
    check("Observation?combo-code", "=% =|% =urn:%| =urn:a|% :text=% ~ne", &concepts, values);
    check("Observation?combo-code-value-quantity", "=%$1 =urn:%|$gt0", &concepts, values);
    check("ValueSet?version", "=% =|%", &[r#""version":"%""#], values);
    let typed = r#""identifier":[{"value":"%","type":{"coding":[{"system":"urn:t","code":"^"}]}}]"#;
    check("Patient?identifier", ":of-type=urn:t|a|%", &[typed], values);
    check(
        "Observation?subject",
        ":identifier=% :identifier=urn:%|",
        &[r#""subject":{"identifier":{"system":"urn:%","value":"^"}}"#],
        values,
    );
}

#[test]
fn references_and_uris() {
    let id = "0a0b0c0d-0000-4000-8000-00000000000f";
    let references = format!(
        "1 {id} Patient/1 Group/1 Patient/{id} Patient/1/_history/2 http://x/Patient/1 urn:uuid:{id}"
    );
    check("Observation?subject", "=% ~ne", &[r#""subject":{"reference":"%"}"#], &references);
    let urls = format!(
        "http: http://a http://a/ http://ab http://a/b http://a/b/ http://a/b/c http://a/bc urn:a urn:a:b http://a/{}",
        "b".repeat(600)
    );
    check("Patient?_source", "=% :below=% :above=% ~ne", &[r#""meta":{"source":"%"}"#], &urls);
    check(
        "Patient?_profile",
        "=% =%|1.2 :below=% :below=%|1 :above=% :above=%|1.2.3",
        &[r#""meta":{"profile":["%|1.2"]}"#],
        &urls,
    );
    check("QuestionnaireResponse?questionnaire", "=% :below=%|1", &[r#""questionnaire":"%|1.2""#], &urls);
}

#[test]
fn positions() {
    let shape = r#""position":{"latitude":%,"longitude":^}"#;
    check(
        "Location?near",
        "=%|0|0 =%|1|111.2 =%|-90|10008 =%|180|30000",
        &[shape],
        "-90 -89 -1 0 0.000001 1 45 89.5 90",
    );
    check(
        "Location?near",
        "=%|0.5|60 =60|%|30 =-0.5|%|0",
        &[shape],
        "-1 -0.5 -0.04 0 0.49 0.5 1.03 59.8 60 60.5",
    );
    check(
        "Location?near",
        "=70|%|20",
        &[r#""position":{"latitude":70.05,"longitude":%}"#],
        "-180 -179.6 -179.4 179.4 179.5 179.99 180",
    );
}
