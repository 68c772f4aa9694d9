//! `%factory`, which makes elements of FHIR's types.

use super::Call;
use crate::error::quoted;
use crate::fhirpath::Sink;
use crate::fhirpath::item::Item;
use crate::fhirpath::types::Type;
use crate::jsonb::{Json, Jsonb, Kind, Tree};
use crate::{Error, Result};

/// The value of the variable, by which its functions know that they are called on it.
pub(in crate::fhirpath) const FACTORY: &str = "TypeFactory";

/// The elements that the arguments of each maker fill.
const ELEMENTS: [(&str, &[&str]); 8] = [
    ("Address", &["line", "city", "state", "postalCode", "country", "use", "type"]),
    ("CodeableConcept", &["coding", "text"]),
    ("Coding", &["system", "code", "display", "version"]),
    ("ContactPoint", &["system", "value", "use"]),
    ("Extension", &["url", "value"]),
    ("HumanName", &["family", "given", "prefix", "suffix", "text", "use"]),
    ("Identifier", &["system", "value", "use", "type"]),
    ("Quantity", &["system", "code", "value", "unit"]),
];

fn check_input(call: &Call) -> Result<()> {
    match call.input.as_literal().and_then(Item::as_str) {
        Some(FACTORY) => Ok(()),
        _ => Err(Error::invalid(format!("{}() is a function of %factory", call.function.name))),
    }
}

fn blank<'a>(call: &Call, name: &str) -> Result<Item<'a>> {
    let definitions = call.scope.definitions();
    let name = definitions.all_type_names().find(|known| *known == name).unwrap_or_default();
    let type_of = Type::named(definitions, name);
    let json = match definitions.resource_type(name) {
        _ if type_of.is_primitive() => Tree::Null,
        resource => Tree::object(resource.map(|_| ("resourceType", name.into()))),
    };
    Ok(Item::made(json.to_jsonb()?, None, type_of))
}

pub fn make<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    check_input(call)?;
    let mut made = blank(call, call.function.name)?;
    let (mut arguments, mut elements) = (call.arguments, ["extension"].as_slice());
    match ELEMENTS.iter().find(|(name, _)| *name == call.function.name) {
        Some((_, names)) => elements = names,
        None => {
            let value =
                call.single_argument(0)?.map_or_else(|| Tree::Null.to_jsonb(), |value| value.to_jsonb())?;
            (made, arguments) = (Item::made(value, None, made.type_of()), &arguments[1..]);
        }
    }
    for (element, argument) in elements.iter().zip(arguments) {
        made = with(call, &made, element, &call.scope.collect(argument)?)?;
    }
    sink(&made)
}

pub fn create<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    check_input(call)?;
    sink(&blank(call, &call.text_argument(0)?.unwrap_or_default())?)
}

pub fn with_property<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    check_input(call)?;
    let Some((instance, name)) = call.single_argument(0)?.zip(call.text_argument(1)?) else { return Ok(()) };
    sink(&with(call, &instance, &name, &call.scope.collect(&call.arguments[2])?)?)
}

pub fn with_extension<'a>(call: &Call<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
    check_input(call)?;
    let Some((instance, url)) = call.single_argument(0)?.zip(call.single_argument(1)?) else { return Ok(()) };
    let extension = with(call, &blank(call, "Extension")?, "url", &[url])?;
    let extension = with(call, &extension, "value", &call.scope.collect(&call.arguments[2])?)?;
    sink(&with(call, &instance, "extension", &[extension])?)
}

/// A copy with values for an element: added to those of a repeating one, and otherwise in place of its own.
fn with<'a>(call: &Call, instance: &Item<'a>, name: &str, values: &[Item]) -> Result<Item<'a>> {
    let (definitions, type_of) = (call.scope.definitions(), Type { is_system: false, ..instance.type_of() });
    let element =
        definitions.elements(type_of.name).into_iter().flatten().find(|element| element.name == name);
    let element = element
        .ok_or_else(|| Error::invalid(format!("{} has no element {}", instance.label(), quoted(name))))?;
    let values: Vec<_> = values.iter().filter(|value| value.has_content()).collect();
    let Some(first) = values.first() else { return Ok(instance.clone()) };
    let held = element.types.iter().find(|held| !element.is_choice || held.name == first.type_of().name);
    let held = held.filter(|_| element.repeats || values.len() == 1);
    let key = &held.ok_or_else(|| call.refusal(&format!("these values for {}", element.path)))?.json_key;

    let (own, sibling) = (instance.to_jsonb()?, instance.node().map_or(Json::null(), |node| node.sibling));
    let before = if type_of.is_primitive() { sibling } else { own.root() };
    let mut object =
        if before.kind() == Kind::Object { Tree::from(before) } else { Tree::Object(Vec::new()) };
    for other in &element.types {
        object.remove(&other.json_key);
    }
    let mut trees: Vec<Tree> = before.list(key).map(Tree::from).collect();
    for value in &values {
        call.scope.charge(value.node().map_or(value.weight(), |node| node.json.size()))?;
        trees.push(value.to_tree()?);
    }
    object.set(key, if element.repeats { Tree::Array(trees) } else { first.to_tree()? });
    let after: Jsonb = object.to_jsonb()?;
    call.scope.charge(after.as_bytes().len())?;
    Ok(if type_of.is_primitive() {
        Item::made(own, Some(after), type_of)
    } else {
        Item::made(after, None, type_of)
    })
}
