//! JSON Patch (RFC 6902) and JSON Merge Patch (RFC 7396). Numbers keep their digits, and `test` compares them exactly.

use bigdecimal::BigDecimal;
use serde_json::Value;

use crate::error::quoted;
use crate::jsonb::{Json, Jsonb, Kind, MAX_DEPTH};
use crate::{Error, Result, SqlState, interrupt};

/// Each copy can double a document, so a short patch could fill the memory.
const MAX_COPIED_BYTES: usize = 16 << 20;

#[derive(Clone, Debug)]
enum Operation {
    Add(Value),
    Remove,
    Replace(Value),
    Move { from: String },
    Copy { from: String },
    ValueTest(Value),
    Merge(Value),
}

/// Operations, each with its path.
#[derive(Clone, Debug)]
pub struct Patch(Vec<(Operation, String)>);

impl Patch {
    pub fn parse(text: &[u8]) -> Result<Self> {
        let list = Jsonb::parse_input(text).map_err(|error| error.at("patch"))?;
        if list.root().kind() != Kind::Array {
            return Err(Error::invalid("patch: expected an array of operations"));
        }
        let located = |(at, operation)| {
            parse_operation(operation).map_err(|error| error.at(format_args!("patch[{at}]")))
        };
        list.root().elements().enumerate().map(located).collect::<Result<_>>().map(Self)
    }

    pub fn merging(changes: Json) -> Self {
        Self(vec![(Operation::Merge(to_value(changes)), String::new())])
    }

    /// The patched resource, which has kept its type and id.
    pub fn apply(&self, resource: Json) -> Result<Jsonb> {
        let (mut document, mut copied) = (to_value(resource), 0);
        for (at, (operation, path)) in self.0.iter().enumerate() {
            interrupt::check();
            operate(&mut document, operation, path, &mut copied)
                .map_err(|error| error.at(format_args!("patch[{at}]")))?;
        }
        let patched = Jsonb::parse_input(document.to_string().as_bytes())?;
        match ["resourceType", "id"].into_iter().find(|key| patched.root().text(key) != resource.text(key)) {
            Some(key) => Err(Error::invalid("a patch cannot change it").at(key)),
            None => Ok(patched),
        }
    }
}

fn parse_operation(operation: Json) -> Result<(Operation, String)> {
    let is_pointer = |text: &&str| {
        (text.is_empty() || text.starts_with('/'))
            && text.split('~').skip(1).all(|rest| rest.starts_with(['0', '1']))
    };
    let pointer = |key| {
        let text = operation.text(key).filter(is_pointer).map(str::to_owned);
        text.ok_or_else(|| Error::invalid("expected a JSON Pointer such as /name/0").at(key))
    };
    let value = || operation.get("value").map(to_value).ok_or_else(|| Error::invalid("value: it is missing"));
    let parsed = match operation.text("op") {
        Some("add") => Operation::Add(value()?),
        Some("remove") => Operation::Remove,
        Some("replace") => Operation::Replace(value()?),
        Some("move") => Operation::Move { from: pointer("from")? },
        Some("copy") => Operation::Copy { from: pointer("from")? },
        Some("test") => Operation::ValueTest(value()?),
        _ => return Err(Error::invalid("op: expected add, remove, replace, move, copy or test")),
    };
    Ok((parsed, pointer("path")?))
}

fn operate(document: &mut Value, operation: &Operation, path: &str, copied: &mut usize) -> Result<()> {
    match operation {
        Operation::Add(value) => add(document, path, value.clone()),
        Operation::Remove => remove(document, path).map(drop),
        Operation::Replace(value) => remove(document, path).and_then(|_| add(document, path, value.clone())),
        Operation::Move { from } if path.strip_prefix(from).is_some_and(|rest| rest.starts_with('/')) => {
            Err(Error::invalid(format!("{} cannot be moved into itself", quoted(from))))
        }
        Operation::Move { from } => remove(document, from).and_then(|value| add(document, path, value)),
        Operation::Copy { from } => {
            let value = document.pointer(from).ok_or_else(|| absent(from))?.clone();
            *copied += size(&value);
            if *copied > MAX_COPIED_BYTES {
                return Err(Error::limit("a patch can copy at most 16 MB"));
            }
            add(document, path, value)
        }
        Operation::Merge(changes) => {
            merge(document, changes);
            Ok(())
        }
        Operation::ValueTest(value) if document.pointer(path).is_some_and(|found| is_equal(found, value)) => {
            Ok(())
        }
        Operation::ValueTest(_) => {
            Err(Error::new(SqlState::PRECONDITION_FAILED, format!("the test of {} has failed", quoted(path))))
        }
    }
}

/// Recurses as deep as the changes, whose depth has been checked.
fn merge(target: &mut Value, changes: &Value) {
    let Value::Object(changes) = changes else { return target.clone_from(changes) };
    let mut members =
        if let Value::Object(members) = target.take() { members } else { serde_json::Map::new() };
    for (key, change) in changes {
        match change {
            Value::Null => _ = members.remove(key),
            _ => merge(members.entry(key).or_insert(Value::Null), change),
        }
    }
    *target = members.into();
}

fn add(document: &mut Value, path: &str, value: Value) -> Result<()> {
    if path.matches('/').count() + depth(&value) > MAX_DEPTH {
        return Err(Error::limit(format!("JSON is nested more than {MAX_DEPTH} levels deep")));
    }
    let Some((parent, last)) = path.rsplit_once('/') else {
        *document = value;
        return Ok(());
    };
    match document.pointer_mut(parent) {
        Some(Value::Object(members)) => _ = members.insert(key_of(last), value),
        Some(Value::Array(items)) if last == "-" => items.push(value),
        Some(Value::Array(items)) => {
            items.insert(index_of(last, items.len() + 1).ok_or_else(|| absent(path))?, value)
        }
        _ => return Err(absent(parent)),
    }
    Ok(())
}

fn remove(document: &mut Value, path: &str) -> Result<Value> {
    let Some((parent, last)) = path.rsplit_once('/') else { return Ok(document.take()) };
    let removed = match document.pointer_mut(parent) {
        Some(Value::Object(members)) => members.remove(&key_of(last)),
        Some(Value::Array(items)) => index_of(last, items.len()).map(|index| items.remove(index)),
        _ => None,
    };
    removed.ok_or_else(|| absent(path))
}

fn key_of(token: &str) -> String {
    token.replace("~1", "/").replace("~0", "~")
}

fn index_of(token: &str, end: usize) -> Option<usize> {
    token.parse().ok().filter(|index: &usize| *index < end && index.to_string() == token)
}

fn absent(path: &str) -> Error {
    Error::invalid(format!("the resource has no {}", quoted(path)))
}

fn is_equal(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Number(a), Value::Number(b)) => a.as_str().parse::<BigDecimal>() == b.as_str().parse(),
        (Value::Array(a), Value::Array(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| is_equal(a, b))
        }
        (Value::Object(a), Value::Object(b)) => {
            a.len() == b.len() && a.iter().all(|(key, a)| b.get(key).is_some_and(|b| is_equal(a, b)))
        }
        _ => a == b,
    }
}

fn to_value(json: Json) -> Value {
    match json.kind() {
        Kind::Null => Value::Null,
        Kind::Bool => json.as_bool().into(),
        Kind::String => json.as_str().into(),
        Kind::Number => {
            json.as_number_text().and_then(|text| text.parse().ok()).map_or(Value::Null, Value::Number)
        }
        Kind::Array => json.elements().map(to_value).collect(),
        Kind::Object => json.entries().map(|(key, value)| (key, to_value(value))).collect(),
    }
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

/// Roughly the memory that a value takes.
fn size(value: &Value) -> usize {
    size_of::<Value>()
        + match value {
            Value::String(text) => text.len(),
            Value::Number(number) => number.as_str().len(),
            Value::Array(items) => items.iter().map(size).sum(),
            Value::Object(members) => members.iter().map(|(key, value)| key.len() + size(value)).sum(),
            Value::Null | Value::Bool(_) => 0,
        }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn patched(document: &str, operation: &str) -> Result<String> {
        let patch = Patch::parse(format!("[{operation}]").as_bytes())?;
        Ok(patch.apply(Jsonb::parse(document.as_bytes())?.root())?.to_string())
    }

    #[test]
    fn operations_follow_the_rfc() {
        const DOCUMENT: &str = r#"{"a":[1,2.50],"~/":{}}"#;
        for (operation, expected) in [
            (r#"{"op":"add","path":"/a/2","value":3}"#, Ok(r#"{"a":[1,2.50,3],"~/":{}}"#)),
            (r#"{"op":"add","path":"/~0~1/~01","value":null}"#, Ok(r#"{"a":[1,2.50],"~/":{"~1":null}}"#)),
            (r#"{"op":"replace","path":"/a/0","value":0}"#, Ok(r#"{"a":[0,2.50],"~/":{}}"#)),
            (r#"{"op":"replace","path":"","value":{}}"#, Ok("{}")),
            (r#"{"op":"move","from":"/a/0","path":"/a/-"}"#, Ok(r#"{"a":[2.50,1],"~/":{}}"#)),
            (r#"{"op":"move","from":"/a","path":"/ab"}"#, Ok(r#"{"ab":[1,2.50],"~/":{}}"#)),
            (r#"{"op":"test","path":"/a","value":[1.0,2.5]}"#, Ok(DOCUMENT)),
            (r#"{"op":"test","path":"/a/1","value":2.50000000000000000001}"#, Err("23000")),
            (r#"{"op":"test","path":"/b","value":null}"#, Err("23000")),
            (r#"{"op":"add","path":"/a/3","value":3}"#, Err("22023")),
            (r#"{"op":"add","path":"/b/c","value":3}"#, Err("22023")),
            (r#"{"op":"add","path":"/~2","value":3}"#, Err("22023")),
            (r#"{"op":"remove","path":"/a/01"}"#, Err("22023")),
            (r#"{"op":"remove","path":"a"}"#, Err("22023")),
            (r#"{"op":"replace","path":"/a/-","value":3}"#, Err("22023")),
            (r#"{"op":"move","from":"/a","path":"/a/0"}"#, Err("22023")),
        ] {
            assert_eq!(
                patched(DOCUMENT, operation).as_deref().map_err(|error| error.state.0),
                expected,
                "{operation}"
            );
        }
    }
}
