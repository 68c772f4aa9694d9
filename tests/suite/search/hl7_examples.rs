//! The examples of the specification can be stored, come back as they were, and are found by their values.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use fhir_core::definitions::{Definitions, ParameterDefinition, SearchType};
use fhir_core::jsonb::Jsonb;
use fhir_tests::{Database, hl7_package, server_error};
use serde_json::Value;

struct Release {
    version: &'static str,
    /// Of files with one name, that of the first package is taken.
    packages: &'static [&'static str],
    /// Each file that is refused, with the rule that it breaks.
    refused: &'static [(&'static str, &'static str)],
    /// The examples give this test no value to ask these for: a part of a composite is only text, for one.
    without_a_code: &'static [&'static str],
    least_covered: usize,
}

/// An id has at most 64 characters, and this one has 67.
const LONG_ID: (&str, &str) = (
    "SearchParameter-questionnaireresponse-extensions-QuestionnaireResponse-item-subject.json",
    "is not a valid id",
);

#[test]
fn r4() {
    every_example_is_stored_and_found_by_each_parameter(&Release {
        version: "R4",
        packages: &["r4.examples"],
        refused: &[LONG_ID],
        without_a_code: &[
            "ConceptMap?context-type-value",
            "Group?characteristic-value",
            "Measure?context-type-value",
            "MolecularSequence?identifier",
        ],
        least_covered: 1000,
    });
}

#[test]
fn r4b() {
    every_example_is_stored_and_found_by_each_parameter(&Release {
        version: "R4B",
        packages: &["r4b.examples", "r4b.core"],
        refused: &[LONG_ID],
        without_a_code: &[
            "ConceptMap?context-type-value",
            "Evidence?context-type-value",
            "EvidenceVariable?context-type-value",
            "Group?characteristic-value",
            "Measure?context-type-value",
            "MolecularSequence?identifier",
        ],
        least_covered: 1150,
    });
}

#[test]
fn r5() {
    every_example_is_stored_and_found_by_each_parameter(&Release {
        version: "R5",
        packages: &["r5.examples", "r5.core"],
        refused: &[
            // Two lines of a web page come before the GeoJSON.
            ("Location-wash-dc-metro.json", "expected GeoJSON"),
            ("Subscription-admission.json", "there is no topic"),
            ("Subscription-example.json", "the endpoint \"\" does not suit a rest-hook"),
        ],
        without_a_code: &[
            "Composition?section-code-text",
            "ConceptMap?context-type-value",
            "Encounter?location-period",
            "Group?characteristic-value",
            "Measure?context-type-value",
            "MolecularSequence?identifier",
        ],
        least_covered: 1025,
    });
}

/// The evaluator reads a whole document for each expression, so it is asked about a type's smallest, and
/// about those others in which the index sees a value. `path_examples` shows that the index overlooks none.
const EXAMPLES_OF_A_TYPE: usize = 80;
const EXAMPLES_OF_A_PARAMETER: usize = 3;

fn every_example_is_stored_and_found_by_each_parameter(release: &Release) {
    let db = Database::empty();
    db.execute(&format!(
        "CREATE EXTENSION fhir_ext; SELECT fhir_create_store('fhir', '{}')",
        release.version
    ));
    let mut faults = store_all(&db, release);
    let definitions = Definitions::get(release.version).unwrap();
    let (mut covered, mut urls) = (0, BTreeSet::new());
    let mut unsearched = Vec::new();
    for code in definitions.resource_types() {
        let type_name = definitions.type_name(code);
        let sql =
            "SELECT id FROM fhir.resource WHERE resource_type = $1 ORDER BY pg_column_size(resource), id";
        let ids: Vec<String> = db.query(sql, &[&type_name]).iter().map(|row| row.get(0)).collect();
        for parameter in definitions.parameters(code) {
            let (smallest, others) = ids.split_at(ids.len().min(EXAMPLES_OF_A_TYPE));
            let mut searches = searches_in(&db, type_name, smallest, parameter);
            if searches.is_empty() && !others.is_empty() {
                let query = format!("{type_name}?_filter={} pr true&_count=8", parameter.code);
                let holders = db.query("SELECT id FROM fhir_search($1)", &[&query]);
                let holders = Vec::from_iter(holders.iter().map(|row| row.get(0)));
                searches = searches_in(&db, type_name, &holders, parameter);
            }
            let holders = format!("{type_name}?_filter={} pr true", parameter.code);
            if searches.is_empty() && db.value_with::<i64>("SELECT fhir_count($1)", &[&holders]) > 0 {
                unsearched.push(format!("{type_name}?{}", parameter.code));
            }
            for (id, value) in &searches {
                let value = value.replace('%', "%25").replace('&', "%26");
                let query = format!("{type_name}?{}{value}", parameter.code);
                let sql = "SELECT FROM fhir_search($1 || '&_elements=id') WHERE id = $2";
                match db.with_session(|client| client.query(sql, &[&query, id])) {
                    Ok(rows) if rows.len() == 1 => {}
                    outcome => faults
                        .push(format!("{query} misses {id}: {:?}", outcome.err().map(|e| server_error(&e)))),
                }
            }
            covered += usize::from(!searches.is_empty());
            urls.extend((!searches.is_empty()).then_some(&parameter.url));
        }
    }
    println!("{} SearchParameters covered, as {covered} pairs of type and parameter", urls.len());
    faults.extend((unsearched != release.without_a_code).then(|| format!("without a code: {unsearched:?}")));
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    assert!(urls.len() >= release.least_covered, "only {} parameters were covered", urls.len());
}

/// Returns what was not as expected.
fn store_all(db: &Database, release: &Release) -> Vec<String> {
    const PUT: &str =
        "SELECT concat(put->>'resourceType', '/', put->>'id') FROM fhir_put($1::text::jsonb) put";
    let folders = release.packages.iter().rev().map(|name| fs::read_dir(hl7_package(name)).unwrap());
    let files = folders.flatten().map(|entry| entry.unwrap().path());
    let files = files.filter(|path| path.extension().is_some_and(|ending| ending == "json"));
    let files = BTreeMap::from_iter(files.map(|path| (path.file_name().unwrap().to_owned(), path)));
    let (mut stored, mut refused) = (0, BTreeMap::new());
    for path in
        files.values().filter(|path| !path.ends_with("package.json") && !path.ends_with(".index.json"))
    {
        let (name, text) = (path.file_name().unwrap().to_str().unwrap(), fs::read_to_string(path).unwrap());
        let text = text.trim_start_matches('\u{feff}');
        match db.with_session(|client| client.query_one(PUT, &[&text])) {
            Ok(row) => {
                let read: String = db.value_with("SELECT fhir_read($1)::text", &[&row.get::<_, &str>(0)]);
                let [given, read] = [text, &read].map(|text| Jsonb::parse(text.as_bytes()).expect(name));
                assert!(without_stamps(&given) == without_stamps(&read), "{name} came back changed");
                stored += 1;
            }
            Err(error) => _ = refused.insert(name, server_error(&error).1),
        }
    }
    println!("{stored} examples stored, and refused: {refused:#?}");
    let mut faults = Vec::new();
    for (name, rule) in release.refused {
        let message = refused.remove(name).unwrap_or_default();
        faults.extend(
            (!message.contains(rule)).then(|| format!("{name} is not refused for {rule}: {message}")),
        );
    }
    faults.extend(refused.iter().map(|(name, message)| format!("{name} is refused: {message}")));
    faults
}

fn without_stamps(document: &Jsonb) -> Vec<(&str, fhir_core::jsonb::Json<'_>)> {
    let meta = document.root().get("meta").into_iter().flat_map(|meta| meta.entries());
    let meta = meta.filter(|(key, _)| !matches!(*key, "versionId" | "lastUpdated"));
    document.root().entries().filter(|(key, _)| *key != "meta").chain(meta).collect()
}

/// Ids, each with what follows the parameter's name in a query that must find it. The values come from
/// `fhir_path`, which shares no code with the extraction.
fn searches_in(
    db: &Database,
    type_name: &str,
    ids: &[String],
    parameter: &ParameterDefinition,
) -> Vec<(String, String)> {
    const VALUES: &str = "
        SELECT id, value FROM fhir.resource, fhir_path(resource, $3) value WHERE resource_type = $1 AND id = ANY ($2)";
    // `resolve()` cannot reach the store, and the search rules read the type from the reference.
    let mut expression = parameter.expression.clone();
    while let Some((before, after)) = expression.split_once("resolve() is ") {
        let (target, after) = after.split_once(')').unwrap();
        expression = format!("{before}reference.matches('(^|/){target}/') or type = '{target}'){after}");
    }
    // These select more than they search: free text beside dates, and a first entry of any type.
    match (type_name, parameter.code.as_str()) {
        ("CarePlan", "activity-date") => expression += ".where(($this is string).not())",
        ("Bundle", "composition") => expression += ".ofType(Composition)",
        ("Bundle", "message") => expression += ".ofType(MessageHeader)",
        _ => {}
    }
    let mut found = Vec::new();
    for chunk in ids.chunks(8) {
        let values = |expression: &str| -> Vec<(String, Value)> {
            db.query(VALUES, &[&type_name, &chunk, &expression])
                .iter()
                .map(|row| (row.get(0), row.get(1)))
                .collect()
        };
        if parameter.components.is_empty() {
            let texts = values(&expression).into_iter();
            found.extend(
                texts.filter_map(|(id, value)| Some((id, query_for(parameter.search_type, &value)?))),
            );
        } else {
            let all = Vec::from_iter(
                parameter.components.iter().map(|part| format!("({}).exists()", part.expression)),
            );
            let element = format!("({expression}).where({}).first()", all.join(" and "));
            let parts = parameter.components.iter().map(|part| {
                let values = values(&format!("{element}.select({}).first()", part.expression)).into_iter();
                BTreeMap::from_iter(
                    values.filter_map(|(id, value)| Some((id, query_for(part.search_type, &value)?))),
                )
            });
            let parts: Vec<_> = parts.collect();
            found.extend(chunk.iter().filter_map(|id| {
                let texts: Option<Vec<_>> =
                    parts.iter().map(|part| part.get(id)?.strip_prefix('=')).collect();
                Some((id.clone(), format!("={}", texts?.join("$"))))
            }));
        }
        if found.len() >= EXAMPLES_OF_A_PARAMETER {
            break;
        }
    }
    found.truncate(EXAMPLES_OF_A_PARAMETER);
    found
}

fn escaped(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(
            ["\\", ",", "|", "$"].iter().fold(text.clone(), |t, sign| t.replace(sign, &format!("\\{sign}"))),
        ),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}

/// The modifier, if any, then `=` and the value.
fn query_for(search_type: SearchType, value: &Value) -> Option<String> {
    // A CodeableReference.
    let part = match search_type {
        SearchType::Token => value.get("concept"),
        SearchType::Reference => value.get("reference"),
        _ => None,
    };
    let value = part.filter(|part| part.is_object()).unwrap_or(value);
    let first = |pointers: &[&str]| pointers.iter().find_map(|pointer| escaped(value.pointer(pointer)?));
    let or_empty = |pointers: &[&str]| first(pointers).unwrap_or_default();
    let plain = match search_type {
        SearchType::String => first(&["", "/family", "/given/0", "/text", "/city", "/line/0", "/country"]),
        SearchType::Token => first(&[""]).or_else(|| {
            Some(format!(
                "{}|{}",
                or_empty(&["/system", "/coding/0/system"]),
                first(&["/code", "/value", "/coding/0/code"])?
            ))
        }),
        SearchType::Date => first(&[""])
            .or_else(|| {
                let start = || {
                    first(&["/start", "/event/0", "/repeat/boundsPeriod/start"])
                        .map(|start| format!("ap{start}"))
                };
                start().or_else(|| Some(format!("ap{}", first(&["/end"])?)))
            })
            .filter(|text| {
                text.trim_start_matches("ap").get(..4).is_some_and(|year| year.parse::<u16>().is_ok())
            }),
        SearchType::Number => {
            first(&[""]).or_else(|| Some(format!("ap{}", first(&["/low/value", "/high/value"])?)))
        }
        SearchType::Quantity => {
            let (prefix, quantity) = match ["low", "high"].iter().find_map(|end| value.get(end)) {
                Some(end) => ("ap", end),
                None => (if value.get("comparator").is_some() { "ap" } else { "" }, value),
            };
            let [system, code] = ["system", "code"].map(|key| escaped(&quantity[key]).unwrap_or_default());
            escaped(&quantity["value"]).map(|number| format!("{prefix}{number}|{system}|{code}"))
        }
        SearchType::Uri | SearchType::Reference => match (value.as_str(), first(&["/resourceType"])) {
            (Some(url), _) => Some(url.replace(',', "\\,")),
            (_, Some(type_name)) => Some(format!("{type_name}/{}", first(&["/id"])?)),
            _ => first(&["/reference"]).filter(|text| !text.starts_with('#')),
        },
        SearchType::Special => Some(format!("{}|{}|1|m", first(&["/latitude"])?, first(&["/longitude"])?)),
        SearchType::Narrative => {
            let texts = value["div"].as_str()?.split('<').filter_map(|tag| Some(tag.split_once('>')?.1));
            let mut words = texts.flat_map(|text| text.split_whitespace().skip(1));
            words.find(|word| word.chars().all(|c| c.is_ascii_lowercase())).map(str::to_owned)
        }
        SearchType::Boundary | SearchType::Composite => None,
    };
    plain.map(|text| format!("={text}")).or_else(|| match search_type {
        SearchType::Token => Some(format!(":text={}", first(&["/text", "/display", "/coding/0/display"])?)),
        SearchType::Reference => match first(&["/identifier/value"]) {
            Some(identifier) => Some(format!(":identifier={identifier}")),
            None => first(&["/display", "/reference"]).map(|_| ":missing=false".to_owned()),
        },
        _ => None,
    })
}
