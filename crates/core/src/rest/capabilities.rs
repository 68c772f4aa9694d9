//! The CapabilityStatement, made from a store's registry.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::media::{FHIR_JSON, JSON_PATCH, MERGE_PATCH};
use super::operation::{ERASE_INPUTS, Inputs, REINDEX_INPUTS};
use crate::definitions::{Definitions, SearchType, TypeCode};
use crate::registry::{Parameter, Registry};
use crate::resource::instant_text;
use crate::{Result, interrupt};

const CORE: &str = "http://hl7.org/fhir";
const BACKPORT: &str = "http://hl7.org/fhir/uv/subscriptions-backport";

/// The parameters that no expression defines, and so no registry lists.
const BUILT_IN: [(&str, &str); 6] = [
    ("_content", "string"),
    ("_filter", "special"),
    ("_has", "special"),
    ("_list", "special"),
    ("_text", "string"),
    ("_type", "special"),
];

/// As JSON text. It lists only the parameters that are on and fully indexed.
pub fn statement(registry: &Registry, base_url: &str, checks_references: bool, now: i64) -> Result<String> {
    let definitions = registry.definitions;
    // A type from a later version is no valid code in this version's statement.
    let types = Vec::from_iter(definitions.resource_types().filter(|code| !definitions.is_adopted(*code)));
    let mut resources = Vec::new();
    let mut reverse_includes = HashMap::<TypeCode, Vec<String>>::new();
    for code in &types {
        interrupt::check();
        let (type_name, index) = (definitions.type_name(*code), registry.type_index(*code)?);
        let ready =
            Vec::from_iter(index.parameters.iter().map(AsRef::as_ref).filter(|p: &&Parameter| p.is_ready()));
        let mut includes = vec!["*".to_owned()];
        for parameter in ready.iter().filter(|parameter| parameter.search_type() == SearchType::Reference) {
            let include = format!("{type_name}:{}", parameter.code());
            for target in parameter.targets() {
                reverse_includes.entry(target).or_default().push(include.clone());
            }
            includes.push(include);
        }
        resources.push(resource(definitions, *code, &ready, includes, checks_references));
    }
    for (resource, code) in resources.iter_mut().zip(&types) {
        let leading_here = reverse_includes.remove(code).unwrap_or_default();
        resource["searchRevInclude"] = std::iter::once("*".to_owned()).chain(leading_here).collect();
    }
    let common = definitions.common_parameters().iter().map(|p| (p.code.as_str(), p.search_type.name()));
    let common =
        common.chain(BUILT_IN).chain(definitions.searches_membership().then_some(("_in", "reference")));
    let common = common.map(|(name, search_type)| json!({"name": name, "type": search_type}));
    let compartments = types.iter().filter(|code| definitions.is_compartment(**code)).map(|code| {
        let (initial, rest) = definitions.type_name(*code).split_at(1);
        format!("{CORE}/CompartmentDefinition/{}{rest}", initial.to_lowercase())
    });
    let mut statement = json!({
        "resourceType": "CapabilityStatement",
        "contained": OWN_OPERATIONS.map(OwnOperation::definition),
        "name": "FhirExt",
        "status": "active",
        "date": instant_text(now),
        "kind": "instance",
        "software": {"name": "fhir_ext", "version": env!("CARGO_PKG_VERSION")},
        "implementation": {"description": "A FHIR store in PostgreSQL"},
        "fhirVersion": definitions.release(),
        "format": [FHIR_JSON, "json"],
        "patchFormat": [JSON_PATCH, MERGE_PATCH],
        "rest": [{
            "mode": "server",
            "interaction": codes(&["transaction", "batch", "search-system", "history-system"]),
            "searchParam": Value::from_iter(common),
            "operation": [{"name": "reindex", "definition": "#reindex"}],
            "compartment": Value::from_iter(compartments),
        }],
    });
    statement["rest"][0]["resource"] = resources.into();
    if !base_url.is_empty() {
        statement["implementation"]["url"] = base_url.trim_end_matches('/').into();
    }
    Ok(statement.to_string())
}

fn resource(
    definitions: &'static Definitions,
    code: TypeCode,
    parameters: &[&Parameter],
    includes: Vec<String>,
    checks_references: bool,
) -> Value {
    let described = parameters.iter().map(|parameter| {
        let mut described = json!({"name": parameter.code(), "type": parameter.search_type().name()});
        if !parameter.definition.url.is_empty() {
            described["definition"] = parameter.definition.url.as_str().into();
        }
        described
    });
    let type_name = definitions.type_name(code);
    let mut operations = vec![("erase", "#erase".to_owned())];
    let of_subscription = |name| match definitions.has_topic_subscriptions() {
        false => (name, format!("{BACKPORT}/OperationDefinition/backport-subscription-{name}")),
        true => (name, format!("{CORE}/OperationDefinition/Subscription-{name}")),
    };
    match type_name {
        "Patient" => operations.extend([
            ("everything", format!("{CORE}/OperationDefinition/Patient-everything")),
            ("purge", "#purge".to_owned()),
        ]),
        "Subscription" => operations.extend(["status", "events"].map(of_subscription)),
        _ => {}
    }
    let operations = operations.into_iter().map(|(name, url)| json!({"name": name, "definition": url}));
    let policies = ["literal", "logical"].into_iter().chain(checks_references.then_some("enforced"));
    let mut resource = json!({
        "type": type_name,
        "profile": format!("{CORE}/StructureDefinition/{type_name}"),
        "interaction": codes(&[
            "read", "vread", "update", "patch", "delete", "history-instance", "history-type", "create", "search-type",
        ]),
        "versioning": "versioned-update",
        "readHistory": true,
        "updateCreate": true,
        "conditionalCreate": true,
        "conditionalRead": "full-support",
        "conditionalUpdate": true,
        "conditionalDelete": "single",
        "referencePolicy": Value::from_iter(policies),
        "searchInclude": includes,
        "searchParam": Value::from_iter(described),
        "operation": Value::from_iter(operations),
    });
    if definitions.has_element("CapabilityStatement.rest.resource", "conditionalPatch") {
        resource["conditionalPatch"] = true.into();
    }
    resource
}

fn codes(names: &[&str]) -> Value {
    names.iter().map(|name| json!({"code": name})).collect()
}

/// An operation that the specification does not define.
struct OwnOperation {
    code: &'static str,
    description: &'static str,
    applies_to: &'static [&'static str],
    levels: &'static [&'static str],
    inputs: Inputs,
}

const OWN_OPERATIONS: [OwnOperation; 3] = [
    OwnOperation {
        code: "erase",
        description: "Removes a resource, or one old version, for good.",
        applies_to: &["Resource"],
        levels: &["type", "instance"],
        inputs: ERASE_INPUTS,
    },
    OwnOperation {
        code: "purge",
        description: "Removes every version that was ever in a patient's compartment, for good.",
        applies_to: &["Patient"],
        levels: &["instance"],
        inputs: &[],
    },
    OwnOperation {
        code: "reindex",
        description: "Indexes the versions that lack a search parameter.",
        applies_to: &["Resource"],
        levels: &["system", "instance"],
        inputs: REINDEX_INPUTS,
    },
];

impl OwnOperation {
    fn definition(self) -> Value {
        let Self { code, description, applies_to, levels, inputs } = self;
        let mut definition = json!({
            "resourceType": "OperationDefinition",
            "id": code,
            "name": format!("{}{}", code[..1].to_uppercase(), &code[1..]),
            "status": "active",
            "kind": "operation",
            "description": description,
            "affectsState": true,
            "code": code,
            "resource": applies_to,
        });
        for level in ["system", "type", "instance"] {
            definition[level] = levels.contains(&level).into();
        }
        let input =
            |(name, of): &(&str, &str)| json!({"name": name, "use": "in", "min": 0, "max": "1", "type": of});
        if !inputs.is_empty() {
            definition["parameter"] = inputs.iter().map(input).collect();
        }
        definition
    }
}
