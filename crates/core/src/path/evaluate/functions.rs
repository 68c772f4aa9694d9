//! The functions that read a document or depend on its types.

use octofhir_fhirpath::core::node::FhirNode;
use octofhir_fhirpath::{Collection, FhirPathValue as Value, Result};

use super::items::{self, Member};
use super::{budget, failure, quantities};
use crate::definitions::{Definitions, TypeKind};
use crate::path::reference;

pub type Function = fn(&'static Definitions, &Collection, &[Collection]) -> Result<Vec<Value>>;

// The rewriter's own functions have names that no expression can spell.
pub const CHILD: &str = "$child";
/// The same, with the primitives that have extensions but no value.
pub const ANY_CHILD: &str = "$anyChild";
pub const METER: &str = "$meter";
pub const QUANTITY: &str = "$quantity";
pub const RESOLVE: &str = "$resolve";
pub const RESOLVES_TO: &str = "$resolvesTo";

pub const FUNCTIONS: [(&str, Function); 14] = [
    (CHILD, |defs, input, arguments| child(defs, input, text(arguments)?, false)),
    (ANY_CHILD, |defs, input, arguments| child(defs, input, text(arguments)?, true)),
    (METER, meter),
    (QUANTITY, |_, _, arguments| {
        Ok(quantities::new(text(&arguments[..1])?, text(arguments)?).into_iter().collect())
    }),
    (RESOLVE, resolve),
    (RESOLVES_TO, resolves_to),
    ("children", |defs, input, _| descend(defs, input, false)),
    ("descendants", |defs, input, _| descend(defs, input, true)),
    ("extension", extension),
    ("hasValue", has_value),
    ("is", is),
    ("as", of_type),
    ("ofType", of_type),
    // The crate's own writes to standard error.
    ("trace", |defs, input, _| meter(defs, input, std::slice::from_ref(input))),
];

fn text(arguments: &[Collection]) -> Result<&str> {
    match arguments.last().map(Collection::values) {
        Some([Value::String(text, ..)]) => Ok(text),
        _ => Err(failure("expected one string as the argument")),
    }
}

fn only_item<'a>(input: &'a Collection, what: &str) -> Result<Option<&'a Value>> {
    match input.len() {
        0 | 1 => Ok(input.first()),
        count => Err(failure(format!("{what} tests one item, and there are {count}"))),
    }
}

/// Returns its argument, after charging for it.
fn meter(_: &Definitions, _: &Collection, arguments: &[Collection]) -> Result<Vec<Value>> {
    // A variable that holds nothing comes as one empty item.
    let items = arguments.iter().flatten().filter(|item| !matches!(item, Value::Empty));
    budget::charge(items.clone().map(budget::weight).sum())?;
    Ok(items.cloned().collect())
}

fn child(
    defs: &'static Definitions,
    input: &Collection,
    name: &str,
    keeps_valueless: bool,
) -> Result<Vec<Value>> {
    // A path may start with the type of its focus.
    let is_type = !matches!(defs.kind(name), None | Some(TypeKind::Primitive));
    let mut found = Vec::new();
    for item in input {
        let type_name = items::fhir_type(item);
        if is_type && type_name.is_some_and(|own| defs.is_a(own, name)) {
            found.push(item.clone());
        } else if let Some(object) = items::children_object(defs, item) {
            let elements = type_name.and_then(|own| defs.elements(own)).unwrap_or_default();
            let mut push = |key, type_name| {
                items::push_items(defs, member(&object, key, type_name), keeps_valueless, &mut found)
            };
            match elements.iter().find(|element| element.name == name) {
                Some(element) => {
                    element.types.iter().try_for_each(|held| push(&held.json_key, Some(&held.name)))?
                }
                None => push(name, type_of_key(defs, type_name, name))?,
            }
        }
    }
    Ok(found)
}

fn member<'a>(object: &'a FhirNode, key: &str, type_name: Option<&'a str>) -> Member<'a> {
    let companion = object.entries().find(|(other, _)| other.strip_prefix('_') == Some(key));
    Member { value: &object[key], companion: companion.map_or(&FhirNode::Null, |entry| entry.1), type_name }
}

fn type_of_key(defs: &'static Definitions, parent: Option<&str>, key: &str) -> Option<&'static str> {
    let elements = defs.elements(parent?)?.iter().filter(|element| key.starts_with(&element.name));
    elements
        .flat_map(|element| &element.types)
        .find(|held| held.json_key == key)
        .map(|held| held.name.as_str())
}

/// The children of the items, and if `is_deep` theirs in turn, level by level.
fn descend(defs: &'static Definitions, input: &Collection, is_deep: bool) -> Result<Vec<Value>> {
    let mut found = Vec::new();
    for item in input {
        push_children(defs, item, &mut found)?;
    }
    let mut next = 0;
    while let Some(item) = found.get(next).filter(|_| is_deep).cloned() {
        push_children(defs, &item, &mut found)?;
        next += 1;
    }
    found.retain(|item| !matches!(item, Value::Resource(FhirNode::Null, ..)));
    Ok(found)
}

fn push_children(defs: &'static Definitions, item: &Value, found: &mut Vec<Value>) -> Result<()> {
    let Some(object) = items::children_object(defs, item) else { return Ok(()) };
    let parent = items::fhir_type(item);
    for (key, value) in object.entries() {
        let name = key.strip_prefix('_').filter(|_| parent.is_some()).unwrap_or(key);
        let member = match type_of_key(defs, parent, name) {
            // A companion comes with its value, unless it has none.
            Some(_) if name != key && object.get(name).is_some() => continue,
            None if key == "resourceType" && parent.is_some() => continue,
            None => Member { value, ..Member::default() },
            declared => member(&object, name, declared),
        };
        items::push_items(defs, member, true, found)?;
    }
    Ok(())
}

fn extension(defs: &'static Definitions, input: &Collection, arguments: &[Collection]) -> Result<Vec<Value>> {
    if matches!(arguments, [url] if url.is_empty()) {
        return Ok(Vec::new());
    }
    let url = text(arguments)?;
    let mut extensions = child(defs, input, "extension", false)?;
    extensions.retain(|item| matches!(item, Value::Resource(node, ..) if node["url"].as_str() == Some(url)));
    Ok(extensions)
}

fn has_value(defs: &'static Definitions, input: &Collection, _: &[Collection]) -> Result<Vec<Value>> {
    Ok(vec![Value::boolean(matches!(input.values(), [item] if items::has_value(defs, item)))])
}

fn system_type(item: &Value) -> Option<&'static str> {
    Some(match item {
        Value::Boolean(..) => "Boolean",
        Value::String(..) => "String",
        Value::Integer(..) => "Integer",
        Value::Decimal(..) => "Decimal",
        Value::Date(..) => "Date",
        Value::DateTime(..) => "DateTime",
        Value::Time(..) => "Time",
        Value::Quantity { .. } => "Quantity",
        _ => return None,
    })
}

fn is(defs: &'static Definitions, input: &Collection, arguments: &[Collection]) -> Result<Vec<Value>> {
    let wanted = text(arguments)?;
    let truth = only_item(input, "is")?.map(|item| match items::fhir_type(item) {
        Some(own) => defs.is_a(own, wanted.trim_start_matches("FHIR.")),
        None => system_type(item) == Some(wanted.trim_start_matches("System.")),
    });
    Ok(truth.map(Value::boolean).into_iter().collect())
}

/// Takes an Age for a Quantity, but no code for a string. A system type takes what converts to it.
fn of_type(defs: &'static Definitions, input: &Collection, arguments: &[Collection]) -> Result<Vec<Value>> {
    let written = text(arguments)?;
    let wanted = written.trim_start_matches("FHIR.");
    let takes_subtypes = defs.kind(wanted) != Some(TypeKind::Primitive);
    let passes = |item: &&Value| {
        items::fhir_type(item).is_some_and(|own| own == wanted || (takes_subtypes && defs.is_a(own, wanted)))
            || system_type(item) == Some(written.trim_start_matches("System."))
    };
    Ok(input.iter().filter(passes).cloned().collect())
}

fn reference_text(item: &Value) -> Option<&str> {
    match item {
        Value::String(text, ..) => Some(text),
        Value::Resource(node, ..) => node["reference"].as_str(),
        _ => None,
    }
}

/// What a reference points to inside the document, which is the first of `arguments`.
fn target<'a>(item: &Value, arguments: &'a [Collection]) -> Option<&'a FhirNode> {
    let Value::Resource(document, ..) = arguments.first()?.first()? else { return None };
    crate::interrupt::check();
    let reference = reference_text(item)?;
    if let Some(id) = reference.strip_prefix('#') {
        let mut contained = document["contained"].as_array().unwrap_or_default().iter();
        return if id.is_empty() {
            Some(document)
        } else {
            contained.find(|inner| inner["id"].as_str() == Some(id))
        };
    }
    let relative = reference.split_once('/');
    let is_named = |entry: &&FhirNode| {
        let own = entry["resource"]["resourceType"].as_str().zip(entry["resource"]["id"].as_str());
        entry["fullUrl"].as_str() == Some(reference) || (own.is_some() && own == relative)
    };
    document["entry"].as_array()?.iter().find(is_named).map(|entry| &entry["resource"])
}

fn resolve(defs: &'static Definitions, input: &Collection, arguments: &[Collection]) -> Result<Vec<Value>> {
    let mut found = Vec::new();
    for value in input.iter().filter_map(|item| target(item, arguments)) {
        items::push_items(defs, Member { value, ..Member::default() }, false, &mut found)?;
    }
    Ok(found)
}

/// `resolve() is Type`. As in a search parameter, a target elsewhere has the type that its reference names.
fn resolves_to(
    defs: &'static Definitions,
    input: &Collection,
    arguments: &[Collection],
) -> Result<Vec<Value>> {
    let wanted = text(arguments)?.trim_start_matches("FHIR.");
    let Some(item) = only_item(input, "resolve() is")? else { return Ok(Vec::new()) };
    let candidates = [
        target(item, arguments).and_then(|resource| resource["resourceType"].as_str()),
        reference_text(item).and_then(reference::type_in_url),
        if let Value::Resource(node, ..) = item {
            node["type"].as_str().map(reference::declared_type)
        } else {
            None
        },
    ];
    let actual = candidates.into_iter().flatten().find(|name| defs.resource_type(name).is_some());
    Ok(actual.map(|name| Value::boolean(defs.is_a(name, wanted))).into_iter().collect())
}
