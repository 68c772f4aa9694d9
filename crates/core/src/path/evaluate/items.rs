//! Converts between JSON and the evaluator's items.
//!
//! A date, a number or a Quantity must become a value of the evaluator to be compared or added, and
//! that forgets how it was written. So the item carries its source along, as JSON text in the slot
//! meant for a primitive's id, and with it the `_name` companion that holds its extensions.

use std::sync::Arc;

use octofhir_fhirpath::core::WrappedPrimitiveElement;
use octofhir_fhirpath::core::model_provider::TypeInfo;
use octofhir_fhirpath::core::node::FhirNode;
use octofhir_fhirpath::core::temporal::{PrecisionDate, PrecisionDateTime, PrecisionTime};
use octofhir_fhirpath::{Collection, FhirPathValue as Value};
use rust_decimal::Decimal;
use serde_json::json;

use super::{budget, quantities};
use crate::definitions::{Definitions, TypeKind};
use crate::jsonb::{Json, Jsonb, Kind};

type Result<T> = octofhir_fhirpath::Result<T>;

/// The evaluator's form of a document. Adds roughly its size to `bytes`.
pub fn read(json: Json, bytes: &mut usize) -> FhirNode {
    *bytes += size_of::<FhirNode>() + json.as_str().map_or(0, str::len);
    match json.kind() {
        Kind::Null => FhirNode::Null,
        Kind::Bool => FhirNode::Bool(json.as_bool() == Some(true)),
        Kind::Number => {
            json.as_number_text().and_then(|text| text.parse().ok()).map_or(FhirNode::Null, FhirNode::Number)
        }
        Kind::String => FhirNode::Str(json.as_str().unwrap_or_default().into()),
        Kind::Array => FhirNode::Array(json.elements().map(|element| read(element, bytes)).collect()),
        Kind::Object => {
            FhirNode::Object(json.entries().map(|(key, value)| (key.into(), read(value, bytes))).collect())
        }
    }
}

/// A member of an object, with its companion, and its type if the definitions have one.
#[derive(Clone, Copy)]
pub struct Member<'a> {
    pub value: &'a FhirNode,
    pub companion: &'a FhirNode,
    pub type_name: Option<&'a str>,
}

impl Default for Member<'_> {
    fn default() -> Self {
        Self { value: &FhirNode::Null, companion: &FhirNode::Null, type_name: None }
    }
}

/// Appends a member's items. A primitive that has only extensions counts if `keeps_valueless`.
pub fn push_items(
    defs: &Definitions,
    member: Member,
    keeps_valueless: bool,
    items: &mut Vec<Value>,
) -> Result<()> {
    let Member { value, companion, .. } = member;
    if value.is_array() || (value.is_null() && companion.is_array()) {
        let count = [value, companion].iter().filter_map(|node| node.as_array()).map(<[_]>::len).max();
        return (0..count.unwrap_or_default()).try_for_each(|at| {
            push_items(
                defs,
                Member { value: &value[at], companion: &companion[at], ..member },
                keeps_valueless,
                items,
            )
        });
    }
    if !value.is_null() || (keeps_valueless && companion.is_object()) {
        let item = item(defs, member);
        budget::charge(budget::weight(&item))?;
        items.push(item);
    }
    Ok(())
}

fn item(defs: &Definitions, Member { value, companion, type_name }: Member) -> Value {
    let resource_type = || value["resourceType"].as_str().filter(|name| defs.resource_type(name).is_some());
    let type_name = match type_name {
        None | Some("Resource") => resource_type().or(type_name),
        declared => declared,
    };
    let is_quantity = type_name.is_some_and(|name| value.is_object() && defs.is_a(name, "Quantity"));
    let converted = match (value, type_name) {
        (FhirNode::Bool(truth), _) => Some(Value::boolean(*truth)),
        (FhirNode::Number(number), _) => match number.as_i64().filter(|_| type_name != Some("decimal")) {
            Some(integer) => Some(Value::integer(integer)),
            None => number.as_str().parse::<Decimal>().ok().map(Value::decimal),
        },
        (FhirNode::Str(text), Some("integer64")) => text.parse().ok().map(Value::integer),
        (FhirNode::Str(text), name) => {
            Some(temporal(text, name).unwrap_or_else(|| Value::string(text.to_string())))
        }
        _ if is_quantity => quantities::read(value),
        _ => None,
    };
    let is_plain = type_name != Some("integer64")
        && matches!(converted, None | Some(Value::Boolean(..) | Value::Integer(..) | Value::String(..)));
    let source = (!is_plain || companion.is_object()).then(|| WrappedPrimitiveElement {
        id: Some(format!("[{value},{companion}]")),
        extensions: Vec::new(),
    });
    // Under its plain name, the evaluator would convert a Quantity that we have chosen not to.
    let type_name =
        if converted.is_none() && type_name == Some("Quantity") { Some("FHIR.Quantity") } else { type_name };
    let declared = type_name.map(|name| Arc::new(TypeInfo::new_complex(name)));
    match converted {
        Some(converted) => {
            let type_info = declared.unwrap_or_else(|| converted.type_info().clone());
            Value::wrap_value(converted, type_info, source)
        }
        None => {
            let type_info =
                declared.unwrap_or_else(|| Arc::new(TypeInfo::system_type("Any".to_owned(), true)));
            Value::Resource(value.clone(), type_info, source)
        }
    }
}

fn temporal(text: &str, type_name: Option<&str>) -> Option<Value> {
    match type_name? {
        "date" => PrecisionDate::parse(text).map(Value::date),
        "time" => PrecisionTime::parse(&in_milliseconds(text)).map(Value::time),
        "dateTime" | "instant" => PrecisionDateTime::parse(&in_milliseconds(text))
            .or_else(|| PrecisionDate::parse(text).map(|date| PrecisionDateTime::from_date(&date)))
            .map(Value::datetime),
        _ => None,
    }
}

/// The evaluator reads a fraction of a second only when it has three digits.
fn in_milliseconds(text: &str) -> String {
    let Some((seconds, rest)) = text.split_once('.') else { return text.to_owned() };
    let zone = rest.trim_start_matches(|c: char| c.is_ascii_digit());
    format!("{seconds}.{:0<3.3}{zone}", &rest[..rest.len() - zone.len()])
}

/// The name of an item's type, if it is a type of FHIR and not of FHIRPath itself.
pub fn fhir_type(item: &Value) -> Option<&str> {
    let info = item.type_info();
    (info.namespace.as_deref() == Some("FHIR")).then(|| info.type_name.trim_start_matches("FHIR."))
}

/// The FHIR type of an item, or for a computed value the one that FHIR's JSON would give it.
pub fn type_name(defs: &Definitions, item: &Value) -> &'static str {
    let declared = fhir_type(item).and_then(|name| defs.all_type_names().find(|known| *known == name));
    declared.unwrap_or(match item {
        Value::Boolean(..) => "boolean",
        Value::Integer(..) => "integer",
        Value::Decimal(..) => "decimal",
        Value::String(..) => "string",
        Value::Date(..) => "date",
        Value::DateTime(..) => "dateTime",
        Value::Quantity { .. } => "Quantity",
        _ => "",
    })
}

/// `[value, companion]` as they were written.
fn carried_source(item: &Value) -> Option<FhirNode> {
    let text = item.wrapped_primitive_element()?.id.as_ref()?;
    serde_json::from_str::<serde_json::Value>(text).ok().map(FhirNode::from)
}

/// The JSON that an item was read from. Some functions hand an item's source on to the new value
/// that they make from it, so the source counts only while it still gives this item.
pub fn source(defs: &Definitions, of: &Value) -> Option<FhirNode> {
    let source = carried_source(of)?;
    let again = item(defs, Member { value: &source[0], companion: &source[1], type_name: fhir_type(of) });
    let again = Value::wrap_value(again, of.type_info().clone(), of.wrapped_primitive_element().cloned());
    (again == *of).then(|| source[0].clone())
}

/// The object that holds an item's children.
pub fn children_object(defs: &Definitions, item: &Value) -> Option<FhirNode> {
    match item {
        Value::Resource(node, ..) if node.is_object() => Some(node.clone()),
        Value::Quantity { .. } => source(defs, item).or_else(|| Some(computed_json(item).into())),
        _ => carried_source(item).map(|source| source[1].clone()),
    }
}

/// Whether the item is a primitive with a value.
pub fn has_value(defs: &Definitions, item: &Value) -> bool {
    match item {
        Value::Resource(node, ..) => matches!(node, FhirNode::Number(_)),
        _ => fhir_type(item).is_none_or(|name| defs.kind(name) == Some(TypeKind::Primitive)),
    }
}

pub fn flatten(collection: Collection, items: &mut Vec<Value>) {
    for item in collection {
        match item {
            Value::Collection(inner) => flatten(inner, items),
            Value::Empty | Value::Resource(FhirNode::Null, ..) => {}
            item => items.push(item),
        }
    }
}

pub fn to_jsonb(defs: &Definitions, item: &Value) -> crate::Result<Jsonb> {
    let text = match (item, source(defs, item)) {
        (_, Some(node)) => node.to_string(),
        (Value::Resource(node, ..), None) => node.to_string(),
        (computed, None) => computed_json(computed).to_string(),
    };
    budget::charge(text.len()).map_err(|_| budget::exceeded())?;
    Jsonb::parse(text.as_bytes())
}

/// A value in the form that FHIR's JSON has for it.
fn computed_json(item: &Value) -> serde_json::Value {
    let number = |text: String| text.parse().map_or(json!(text), serde_json::Value::Number);
    match item {
        Value::Decimal(value, ..) => number(value.to_string()),
        Value::Time(time, ..) => json!(time.to_string().trim_start_matches('T')),
        Value::DateTime(moment, ..) if !moment.tz_specified => {
            json!(moment.to_string().trim_end_matches("+00:00"))
        }
        Value::Quantity { value, .. } => {
            let mut quantity = item.to_json_value();
            quantity["value"] = number(value.to_string());
            quantity
        }
        other => other.to_json_value(),
    }
}
