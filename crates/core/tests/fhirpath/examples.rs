//! Compares every built-in parameter with octofhir-fhirpath, over the examples of the specification.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::process::Command;

use fhir_core::definitions::{Definitions, TypeCode};
use fhir_core::fhirpath::selection::Branch;
use fhir_core::fhirpath::{AnyResource, Context, Dialect, Purpose};
use fhir_core::jsonb::{Json, Jsonb};
use octofhir_fhirpath::core::temporal::PrecisionDateTime;
use serde_json::{Value, json};

use super::oracle::Oracle;
use super::{branches, package};

#[test]
fn the_committed_definitions_are_what_the_generators_make() {
    let tools = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tools");
    let packages = ["r4.examples", "r4b.core", "r5.core"].map(package).to_vec();
    for (tool, source) in [("generate_definitions.py", packages), ("generate_ucum.py", Vec::new())] {
        let output = Command::new("python3").arg(tools.join(tool)).args(source).arg("--check").output();
        let output = output.expect("this test needs python3");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }
}

/// A parameter's expression, or one component of a composite over all that the composite selects.
struct Case {
    url: &'static str,
    expression: String,
    /// The same with lists for its unions, so that no repeated value is dropped.
    with_repeats: AnyResource,
    branches: Vec<(Branch, Option<Vec<Branch>>)>,
}

fn as_list(union: &str) -> String {
    format!("{{{}}}", union.replace('|', ","))
}

fn cases(defs: &'static Definitions, code: TypeCode) -> Vec<Case> {
    let mut cases = Vec::new();
    for parameter in defs.parameters(code) {
        let (url, whole) = (parameter.url.as_str(), &parameter.expression);
        let arms = branches(defs.type_name(code), whole).unwrap().unwrap();
        let parsed =
            |text: String| AnyResource::parse(defs, &text, Purpose::Json(Dialect::Standard)).unwrap();
        cases.push(Case {
            url,
            expression: whole.clone(),
            with_repeats: parsed(as_list(whole)),
            branches: arms.iter().map(|arm| (arm.clone(), None)).collect(),
        });
        for part in &parameter.components {
            let branches =
                arms.iter().map(|arm| (arm.clone(), Some(arm.relative(&part.expression).unwrap().unwrap())));
            cases.push(Case {
                url,
                expression: format!("({whole}).select({})", part.expression),
                with_repeats: parsed(format!("{}.select({})", as_list(whole), as_list(&part.expression))),
                branches: branches.collect(),
            });
        }
    }
    cases
}

fn walk<'a>(branch: &Branch, resource: Json<'a>, focus: Json<'a>) -> Vec<Json<'a>> {
    let mut values = Vec::new();
    let walked = branch.walk(resource, focus, &mut |found| {
        values.push(found.value);
        Ok(())
    });
    walked.unwrap_or_else(|error| panic!("{:?}: {error}", resource.text("id")));
    let has_key = branch.root_keys().is_none_or(|keys| keys.iter().any(|key| focus.get(key).is_some()));
    assert!(has_key || values.is_empty(), "{} yields without a root key", branch.text);
    values
}

impl Case {
    /// The oracle knows a resource only by its concrete type, and its `as string` converts a boolean.
    fn for_oracle(&self, type_name: &str) -> String {
        let expression =
            self.expression.replace(" as string", ".as(string)").replace(".as(string)", ".ofType(string)");
        expression.strip_prefix("Resource.").map(|rest| format!("{type_name}.{rest}")).unwrap_or(expression)
    }

    /// What the branches select, with a branch's `target` applied.
    fn select(&self, resource: Json) -> Vec<Value> {
        let mut values = Vec::new();
        for (branch, components) in &self.branches {
            let filter = branch.target.map(|target| {
                branch
                    .relative(&format!("resolve() is {}", Definitions::r4().type_name(target)))
                    .unwrap()
                    .unwrap()
                    .remove(0)
            });
            for value in walk(branch, resource, resource) {
                match (components, &filter) {
                    (Some(components), _) => {
                        values.extend(components.iter().flat_map(|part| walk(part, resource, value)))
                    }
                    (None, Some(filter)) if walk(filter, resource, value) != [Json::boolean(true)] => {}
                    (None, _) => values.push(value),
                }
            }
        }
        values.into_iter().map(to_value).collect()
    }
}

fn to_value(json: Json) -> Value {
    serde_json::from_str(&json.to_string()).unwrap()
}

/// A way in which the oracle's answer may differ from a branch's, and how to hide it on both sides.
type Allowance = (&'static str, fn(Vec<Value>) -> Vec<Value>);

const ORACLE_ALLOWANCES: [Allowance; 4] = [
    ("the oracle rewrites a time: Z as +00:00, and three digits of a fraction", |values| {
        let moment = |value: &Value| PrecisionDateTime::parse(value.as_str()?);
        values
            .into_iter()
            .map(|value| moment(&value).map_or(value, |moment| json!(moment.to_string())))
            .collect()
    }),
    ("the oracle takes a decimal through f64", |values| {
        values.into_iter().map(|value| value.as_f64().map_or(value, |number| json!(number))).collect()
    }),
    ("the oracle keeps only a Quantity's unit, and its value as an f64, equal within 1e-10", |values| {
        let reduced = |quantity: &Value| {
            let number = quantity.get("value")?.as_f64()?;
            let number = if number.abs() < 1e-10 { 0.0 } else { number };
            Some(json!([format!("{number:.12e}"), quantity.get("unit").or(quantity.get("code"))]))
        };
        values.into_iter().map(|value| reduced(&value).unwrap_or(value)).collect()
    }),
    ("a union drops repeated values, which a search ignores anyway", |values| {
        let mut seen = BTreeSet::new();
        values.into_iter().filter(|value| seen.insert(value.to_string())).collect()
    }),
];

#[derive(Default)]
struct Tally {
    counts: BTreeMap<&'static str, usize>,
    differences: Vec<String>,
}

impl Tally {
    /// Applies the allowances in turn until the answers agree, and counts the one that did it.
    fn compare(
        &mut self,
        mut ours: Vec<Value>,
        mut theirs: Vec<Value>,
        allowances: &[Allowance],
        place: &str,
    ) {
        let mut outcome = if ours.is_empty() { "both empty" } else { "identical values" };
        let mut allowances = allowances.iter();
        while ours != theirs {
            let Some(&(reason, hide)) = allowances.next() else {
                return self.differences.push(format!(
                    "{place}: {:.200} against {:.200}",
                    json!(ours).to_string(),
                    json!(theirs).to_string()
                ));
            };
            (outcome, ours, theirs) = (reason, hide(ours), hide(theirs));
        }
        *self.counts.entry(outcome).or_default() += 1;
    }

    fn report(&self, name: &str) -> usize {
        let total = self.counts.values().sum();
        println!("{total} comparisons with {name}: {:#?}\n{}", self.counts, self.differences.join("\n"));
        total
    }
}

#[test]
fn branches_agree_with_the_oracle_and_with_the_whole_expression() {
    let defs = Definitions::r4();
    let oracle = Oracle::new(defs);
    let mut cases: BTreeMap<_, _> =
        defs.resource_types().map(|code| (defs.type_name(code), cases(defs, code))).collect();
    let (mut with_oracle, mut with_evaluate) = (Tally::default(), Tally::default());
    let mut parameters_with_values = BTreeSet::new();
    let files = std::fs::read_dir(package("r4.examples")).unwrap().map(|entry| entry.unwrap().path());
    let mut examples = 0;
    for file in files.filter(|file| file.extension().is_some_and(|extension| extension == "json")) {
        let text = std::fs::read(&file).unwrap();
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
        let document = Jsonb::parse(text).unwrap();
        let resource = document.root();
        let Some(type_name) = resource.text("resourceType") else { continue };
        examples += 1;
        let context = oracle.context(to_value(resource));
        for case in cases.get_mut(type_name).unwrap() {
            let place = format!("{}, {}", file.file_name().unwrap().display(), case.expression);
            let ours = case.select(resource);
            if !ours.is_empty() {
                parameters_with_values.insert(case.url);
            }
            let evaluated =
                case.with_repeats.with(resource, |whole, items| whole.evaluate_to_json(&Context::new(items)));
            let evaluated = evaluated.expect(&place).iter().map(|value| to_value(value.root())).collect();
            with_evaluate.compare(ours.clone(), evaluated, &[], &place);
            let theirs = oracle.evaluate(&context, &case.for_oracle(type_name));
            with_oracle.compare(ours, theirs, &ORACLE_ALLOWANCES, &place);
        }
    }
    println!("{examples} examples have values for {} parameters", parameters_with_values.len());
    let totals = [with_oracle.report("octofhir-fhirpath"), with_evaluate.report("the whole expression")];
    assert_eq!(with_oracle.differences.len() + with_evaluate.differences.len(), 0);
    assert!(examples > 5000 && totals.iter().all(|&total| total > 50_000), "the package is incomplete");
}
