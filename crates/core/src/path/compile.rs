//! Turns the syntax tree of a path into a plan, checking every name against the definitions.

use octofhir_fhirpath::ast::{ExpressionNode as Node, LiteralValue};

use super::plan::{Condition, Field, Literal, Path, Start, Step};
use super::syntax::{self, Call, SYSTEM_TYPES};
use crate::definitions::{Definitions, Element, TypeCode, TypeKind};
use crate::error::quoted;
use crate::{Error, Result};

/// A type that an item can have, with the element that holds it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Typed {
    pub name: &'static str,
    pub element: Option<&'static Element>,
}

impl Typed {
    pub fn is_primitive(self, defs: &Definitions) -> bool {
        defs.kind(self.name) == Some(TypeKind::Primitive)
    }

    pub fn is_same(self, other: Self) -> bool {
        self.name == other.name
            && self.element.map(std::ptr::from_ref) == other.element.map(std::ptr::from_ref)
    }
}

pub(super) fn type_names(types: &[Typed]) -> Vec<&'static str> {
    let mut names = Vec::new();
    for typed in types {
        if !names.contains(&typed.name) {
            names.push(typed.name);
        }
    }
    names
}

/// What to call items of these types in a message.
pub(super) fn label(types: &[Typed]) -> String {
    match types {
        [Typed { element: Some(element), .. }, _, ..] => element.path.clone(),
        types => type_names(types).join(" or "),
    }
}

pub(super) fn unknown_element(defs: &'static Definitions, owners: &[Typed], name: &str) -> Error {
    let error = Error::invalid(format!("{} has no element {}", label(owners), quoted(name)));
    if owners.iter().any(|typed| typed.name == "Resource") {
        return error.with_hint("Say which type of resource it is with ofType().");
    }
    let elements = owners.iter().filter_map(|typed| defs.elements(typed.name)).flatten();
    error.suggesting(name, elements.map(|element| element.name.as_str()))
}

pub(super) fn never_has_type(types: &[Typed], wanted: &str) -> Error {
    Error::invalid(format!("{} never has the type {wanted}", label(types)))
        .suggesting(wanted, type_names(types))
}

/// A path and the types of what it selects. It has none when it starts at another resource type.
pub(super) struct Selection {
    pub path: Path,
    pub types: Vec<Typed>,
}

impl Selection {
    fn nothing() -> Self {
        Self { path: Path::from(Start::Union(Vec::new())), types: Vec::new() }
    }

    fn add_type(&mut self, typed: Typed) {
        if !self.types.iter().any(|known| known.is_same(typed)) {
            self.types.push(typed);
        }
    }

    /// Keeps the items of some types. Straight after a choice element, the others are never read.
    fn keep_types(&mut self, names: &[&'static str]) {
        if self.types.iter().all(|typed| names.contains(&typed.name)) {
            return;
        }
        self.types.retain(|typed| names.contains(&typed.name));
        if let Some(Step::Child(fields)) = self.path.steps.last_mut()
            && let [field] = fields.as_mut_slice()
        {
            field.types.retain(|held| names.contains(&held.name.as_str()));
        } else {
            self.path.steps.push(Step::OfType(type_names(&self.types)));
        }
    }

    pub fn label(&self) -> String {
        label(&self.types)
    }
}

pub(super) struct Compiler {
    pub defs: &'static Definitions,
    resource: Typed,
    pub reads_companions: bool,
    starts_here: bool,
    starts_elsewhere: bool,
}

impl Compiler {
    pub fn new(defs: &'static Definitions, resource_type: TypeCode) -> Self {
        let resource = Typed { name: defs.type_name(resource_type), element: None };
        Self { defs, resource, reads_companions: false, starts_here: false, starts_elsewhere: false }
    }

    /// Whether every path compiled so far starts at some other resource type.
    pub fn is_for_another_type(&self) -> bool {
        self.starts_elsewhere && !self.starts_here
    }

    pub fn select(&mut self, node: &Node, focus: &[Typed]) -> Result<Selection> {
        if let Some(condition) = self.test(node, focus)? {
            let path = Path::from(Start::Computed(Box::new(condition)));
            return Ok(Selection { path, types: vec![Typed { name: "boolean", element: None }] });
        }
        if let Some(call) = Call::of(node) {
            let input = self.input_of(call, focus)?;
            return if input.types.is_empty() { Ok(input) } else { self.call(input, call) };
        }
        match node {
            Node::Parenthesized(inner) => self.select(inner, focus),
            Node::Identifier(identifier) => self.first_name(&identifier.name, focus),
            Node::Variable(variable) => self.variable(&variable.name, focus),
            Node::PropertyAccess(access) => {
                let input = self.select(&access.object, focus)?;
                self.child(input, &access.property)
            }
            Node::TypeCast(cast) => {
                let input = self.select(&cast.expression, focus)?;
                self.of_type(input, &cast.target_type)
            }
            Node::IndexAccess(access) => nth(self.select(&access.object, focus)?, position(&access.index)?),
            Node::Union(_) => self.union(node, focus),
            Node::BinaryOperation(operation) => {
                Err(unsupported(format!("the operator {}", operation.operator)))
            }
            other => Err(unsupported(format!("this {}", other.node_type()))),
        }
    }

    pub fn input_of(&mut self, call: Call, focus: &[Typed]) -> Result<Selection> {
        match call.input {
            Some(input) => self.select(input, focus),
            None => Ok(self.focus(focus)),
        }
    }

    fn focus(&mut self, focus: &[Typed]) -> Selection {
        self.starts_here = true;
        Selection { path: Path::from(Start::Focus), types: focus.to_vec() }
    }

    /// A path starts with an element of the focus, or with a type that the focus must have.
    fn first_name(&mut self, name: &str, focus: &[Typed]) -> Result<Selection> {
        let defs = self.defs;
        if matches!(defs.kind(name), None | Some(TypeKind::Primitive)) {
            let input = self.focus(focus);
            return self.child(input, name).map_err(|error| match name.starts_with(char::is_uppercase) {
                true => error.suggesting(name, defs.all_type_names()),
                false => error,
            });
        }
        let is_at_resource = matches!(focus, [only] if only.is_same(self.resource));
        if is_at_resource && defs.is_a(name, "Resource") && !defs.is_a(self.resource.name, name) {
            self.starts_elsewhere = true;
            return Ok(Selection::nothing());
        }
        let input = self.focus(focus);
        self.of_type(input, name)
    }

    fn variable(&mut self, name: &str, focus: &[Typed]) -> Result<Selection> {
        match name {
            "this" => Ok(self.focus(focus)),
            "resource" | "rootResource" => {
                self.starts_here = true;
                Ok(Selection { path: Path::from(Start::Resource), types: vec![self.resource] })
            }
            _ => Err(unsupported(format!("the variable {}", quoted(name)))),
        }
    }

    fn union(&mut self, node: &Node, focus: &[Typed]) -> Result<Selection> {
        let mut whole = Selection::nothing();
        let mut arms = Vec::new();
        for arm in syntax::union_arms(node) {
            let Selection { path, types } = self.select(arm, focus)?;
            if !types.is_empty() {
                arms.push(path);
                types.into_iter().for_each(|typed| whole.add_type(typed));
            }
        }
        whole.path = Path::from(Start::Union(arms));
        Ok(whole)
    }

    fn call(&mut self, input: Selection, call: Call) -> Result<Selection> {
        match (call.name, call.arguments) {
            ("where", [criteria]) => self.filter(input, criteria),
            ("as" | "ofType", [name]) => self.of_type(input, &syntax::type_name(name)?),
            ("first", []) => nth(input, 0),
            ("extension", [url]) => {
                let Some(LiteralValue::String(url)) = syntax::literal(url) else {
                    return Err(unsupported("extension() with anything but a URL in quotes"));
                };
                let mut extensions = self.child(input, "extension")?;
                let own_url = self.focus(&extensions.types);
                let own_url = self.child(own_url, "url")?.path;
                extensions
                    .path
                    .steps
                    .push(Step::Where(Condition::Equals(own_url, Literal::Text(url.clone()))));
                Ok(extensions)
            }
            ("where" | "as" | "ofType" | "first" | "extension" | "is" | "exists" | "empty" | "not", _) => {
                Err(Error::invalid(format!("{}() has the wrong number of arguments", call.name)))
            }
            ("resolve", _) => Err(unsupported("resolve() without \"is Type\" after it")),
            (name, _) => Err(unsupported(format!("the function {}", quoted(name)))),
        }
    }

    pub fn filter(&mut self, mut input: Selection, criteria: &Node) -> Result<Selection> {
        if !input.types.is_empty() {
            let condition = self.condition(criteria, &input.types)?;
            input.path.steps.push(Step::Where(condition));
        }
        Ok(input)
    }

    fn child(&mut self, mut input: Selection, name: &str) -> Result<Selection> {
        if input.types.is_empty() {
            return Ok(input);
        }
        let owners = type_names(&input.types);
        let mut fields: Vec<Field> = owners.iter().filter_map(|owner| self.field(owner, name)).collect();
        if fields.is_empty() {
            return Err(unknown_element(self.defs, &input.types, name));
        }
        let owners: Vec<_> = fields.iter().filter_map(|field| field.owner).collect();
        input.keep_types(&owners);
        self.reads_companions |= input.types.iter().any(|typed| typed.is_primitive(self.defs));
        if let [only] = fields.as_mut_slice() {
            only.owner = None;
        }
        let mut output = Selection { path: input.path, types: Vec::new() };
        for field in &fields {
            for held in &field.types {
                output.add_type(Typed { name: &held.name, element: Some(field.element) });
            }
        }
        output.path.steps.push(Step::Child(fields));
        Ok(output)
    }

    fn field(&self, owner: &'static str, name: &str) -> Option<Field> {
        let elements = self.defs.elements(owner)?;
        let field = |element, types| Field { owner: Some(owner), element, types };
        if let Some(element) = elements.iter().find(|element| element.name == name) {
            return Some(field(element, element.types.iter().collect()));
        }
        // `valueQuantity` is not FHIRPath, but published parameters use it and its meaning is plain.
        elements.iter().find_map(|element| {
            Some(field(element, vec![element.types.iter().find(|held| held.json_key == name)?]))
        })
    }

    /// `as` and `ofType()`. They take an Age for a Quantity, but unlike `is` no code for a string.
    fn of_type(&mut self, mut input: Selection, name: &str) -> Result<Selection> {
        let defs = self.defs;
        let wanted = self.known_type(name)?;
        let mut names = type_names(&input.types);
        if names == ["Resource"] && wanted != "Resource" && defs.is_a(wanted, "Resource") {
            input.path.steps.push(Step::OfResourceType(wanted));
            input.types.iter_mut().for_each(|typed| typed.name = wanted);
            return Ok(input);
        }
        if names.contains(&"Resource") && wanted != "Resource" && defs.is_a(wanted, "Resource") {
            return Err(unsupported("choosing a resource type from a union with other types"));
        }
        let is_primitive = defs.kind(wanted) == Some(TypeKind::Primitive);
        names.retain(|&held| held == wanted || (!is_primitive && defs.is_a(held, wanted)));
        if names.is_empty() && !input.types.is_empty() {
            return Err(never_has_type(&input.types, wanted));
        }
        input.keep_types(&names);
        Ok(input)
    }

    pub fn known_type(&self, written: &str) -> Result<&'static str> {
        let name = written.strip_prefix("FHIR.").unwrap_or(written);
        self.defs.all_type_names().find(|&known| known == name).ok_or_else(|| {
            let error = match name.starts_with("System.") || SYSTEM_TYPES.contains(&name) {
                true => unsupported(format!("the system type {}", quoted(name))),
                false => Error::invalid(format!("unknown type {}", quoted(name))),
            };
            error.suggesting(name.trim_start_matches("System."), self.defs.all_type_names())
        })
    }
}

fn position(index: &Node) -> Result<usize> {
    match syntax::literal(index) {
        Some(&LiteralValue::Integer(position)) => usize::try_from(position).ok(),
        _ => None,
    }
    .ok_or_else(|| unsupported("an index that is not a whole number from 0"))
}

fn nth(input: Selection, position: usize) -> Result<Selection> {
    if position > 0 && input.path.can_repeat_items() && !input.types.is_empty() {
        return Err(unsupported("an index into a union"));
    }
    Ok(Selection { path: Path::from(Start::Nth(Box::new(input.path), position)), types: input.types })
}

pub(super) fn unsupported(what: impl std::fmt::Display) -> Error {
    Error::unsupported(format!("{what} is not supported in a search parameter's expression"))
}
