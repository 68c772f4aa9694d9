//! Works out the types that any FHIRPath expression can yield, and so checks each name in it.
//!
//! The evaluator takes an unknown name for an absent element, so nothing else would show a misspelling.
//! Where the types cannot be known, as after `descendants()`, every name passes until an `ofType()`.

use std::collections::HashMap;

use octofhir_fhirpath::ast::{BinaryOperator, ExpressionNode as Node, LiteralValue, UnaryOperator};

use super::compile::{Typed, label, never_has_type, type_names, unknown_element};
use super::syntax::{self, Call};
use crate::definitions::{Definitions, TypeCode, TypeKind};
use crate::error::quoted;
use crate::{Error, Result, interrupt};

/// `repeat()` has its argument checked several times, at every level of nesting.
const MAX_STEPS: usize = 100_000;

const OF_TEXT: [(&str, &str); 3] = [
    ("boolean", "contains startsWith endsWith matches matchesFull"),
    ("integer", "indexOf lastIndexOf length"),
    (
        "string",
        "decode encode escape join lower replace replaceMatches split substring toChars trim unescape upper",
    ),
];

const OF_ANYTHING: [(&str, &str); 8] = [
    (
        "boolean",
        "all allFalse allTrue anyFalse anyTrue comparable convertsToBoolean convertsToDate convertsToDateTime \
         convertsToDecimal convertsToInteger convertsToQuantity convertsToString convertsToTime empty exists \
         hasValue htmlChecks isDistinct not subsetOf supersetOf toBoolean",
    ),
    ("integer", "count dayOf hourOf minuteOf monthOf precision secondOf toInteger yearOf"),
    ("decimal", "exp ln log sqrt timezoneOffsetOf toDecimal"),
    ("string", "toString"),
    ("date", "toDate today"),
    ("dateTime", "now toDateTime"),
    ("time", "timeOfDay toTime"),
    ("Quantity", "toQuantity"),
];

const SUBSETTING: &str = "distinct exclude first intersect last single skip sort tail take trace where";
const ARITHMETIC: &str = "abs avg ceiling floor highBoundary lowBoundary max min power round sum truncate";
/// Their first argument is evaluated on each item of the input, as all of `sort()`'s are.
const ITERATING: &str = "aggregate all exists repeat repeatAll select sort where";

fn is_among(names: &str, name: &str) -> bool {
    names.split(' ').any(|known| known == name)
}

#[derive(Clone, Debug)]
pub(super) enum Types {
    /// Empty for an expression that never yields anything.
    Known(Vec<Typed>),
    Unknown,
}

impl Types {
    const NOTHING: Self = Self::Known(Vec::new());

    pub fn of(name: &'static str) -> Self {
        Self::Known(vec![Typed { name, element: None }])
    }

    pub fn is_nothing(&self) -> bool {
        matches!(self, Self::Known(types) if types.is_empty())
    }

    fn count(&self) -> Option<usize> {
        if let Self::Known(types) = self { Some(types.len()) } else { None }
    }

    pub fn or(self, other: Self) -> Self {
        let (Self::Known(mut types), Self::Known(more)) = (self, other) else { return Self::Unknown };
        for typed in more {
            if !types.iter().any(|known| known.is_same(typed)) {
                types.push(typed);
            }
        }
        Self::Known(types)
    }
}

impl FromIterator<Typed> for Types {
    fn from_iter<I: IntoIterator<Item = Typed>>(types: I) -> Self {
        Self::NOTHING.or(Self::Known(types.into_iter().collect()))
    }
}

pub(super) struct Checker {
    defs: &'static Definitions,
    resource: &'static str,
    variables: HashMap<String, Types>,
    /// Whether a variable was defined under a computed name.
    has_any_variable: bool,
    /// While `repeat()` is still gathering its types, a name may belong to one that is yet to come.
    is_lenient: bool,
    steps: usize,
    starts_here: bool,
    starts_elsewhere: bool,
    /// A function whose value does not follow from the resource.
    pub outside_call: Option<String>,
}

impl Checker {
    /// Each of `documents` is a variable that holds a resource of the type.
    pub fn new(defs: &'static Definitions, resource_type: TypeCode, documents: &[&str]) -> Self {
        let resource = defs.type_name(resource_type);
        let documents = ["resource", "rootResource", "context"].iter().chain(documents);
        let variables = documents
            .map(|name| (*name, Types::of(resource)))
            .chain(["ucum", "sct", "loinc"].map(|name| (name, Types::of("string"))))
            .chain([("index", Types::of("integer")), ("total", Types::Unknown)]);
        Self {
            defs,
            resource,
            variables: variables.map(|(name, types)| (name.to_owned(), types)).collect(),
            has_any_variable: false,
            is_lenient: false,
            steps: 0,
            starts_here: false,
            starts_elsewhere: false,
            outside_call: None,
        }
    }

    /// One arm of the top-level union. It yields nothing when all its paths start at other resource types.
    pub fn arm(&mut self, node: &Node, focus: &Types) -> Result<Types> {
        (self.starts_here, self.starts_elsewhere) = (false, false);
        let types = self.check(node, focus)?;
        Ok(if self.starts_elsewhere && !self.starts_here { Types::NOTHING } else { types })
    }

    fn check(&mut self, node: &Node, focus: &Types) -> Result<Types> {
        interrupt::check();
        self.steps += 1;
        if self.steps > MAX_STEPS {
            return Err(Error::limit("the expression nests repeat() too deeply to be checked"));
        }
        if let Some(call) = Call::of(node) {
            return self.call(call, focus);
        }
        match node {
            Node::Parenthesized(inner) => self.check(inner, focus),
            Node::Literal(literal) => Ok(Types::of(literal_type(&literal.value))),
            Node::Identifier(identifier) => self.first_name(&identifier.name, focus),
            Node::Variable(variable) if variable.name == "this" => self.input(None, focus),
            Node::Variable(variable) => self.variable(&variable.name),
            Node::PropertyAccess(access) => {
                let input = self.check(&access.object, focus)?;
                self.child(&input, &access.property)
            }
            Node::IndexAccess(access) => {
                self.check(&access.index, focus).and(self.check(&access.object, focus))
            }
            Node::TypeCast(cast) => {
                let input = self.check(&cast.expression, focus)?;
                self.of_type(&input, &cast.target_type)
            }
            Node::TypeCheck(check) => self.is(Some(&check.expression), focus),
            Node::Union(_) => self.any_of(syntax::union_arms(node), focus),
            Node::Collection(collection) => self.any_of(&collection.elements, focus),
            Node::UnaryOperation(operation) => {
                let operand = self.check(&operation.operand, focus)?;
                Ok(if operation.operator == UnaryOperator::Not { Types::of("boolean") } else { operand })
            }
            Node::BinaryOperation(operation) => {
                let (left, right) =
                    (self.check(&operation.left, focus)?, self.check(&operation.right, focus)?);
                Ok(self.operation(operation.operator, left, right))
            }
            _ => Ok(Types::Unknown),
        }
    }

    fn any_of<'n>(&mut self, nodes: impl IntoIterator<Item = &'n Node>, focus: &Types) -> Result<Types> {
        nodes.into_iter().try_fold(Types::NOTHING, |types, node| Ok(types.or(self.check(node, focus)?)))
    }

    fn input(&mut self, input: Option<&Node>, focus: &Types) -> Result<Types> {
        self.starts_here |= input.is_none() && !focus.is_nothing();
        input.map_or_else(|| Ok(focus.clone()), |node| self.check(node, focus))
    }

    fn variable(&mut self, name: &str) -> Result<Types> {
        match self.variables.get(name) {
            Some(types) => {
                self.starts_here |= matches!(types, Types::Known(all) if type_names(all) == [self.resource]);
                Ok(types.clone())
            }
            None if name.starts_with("vs-") || name.starts_with("ext-") => Ok(Types::of("string")),
            None if self.has_any_variable => Ok(Types::Unknown),
            None => Err(Error::invalid(format!("unknown variable {}", quoted(name)))
                .suggesting(name, self.variables.keys().map(String::as_str))),
        }
    }

    fn first_name(&mut self, name: &str, focus: &Types) -> Result<Types> {
        let types = self.child(focus, name).map_err(|error| match name.starts_with(char::is_uppercase) {
            true => error.suggesting(name, self.defs.all_type_names()),
            false => error,
        })?;
        self.starts_here |= !types.is_nothing();
        self.starts_elsewhere |= types.is_nothing() && self.defs.is_a(name, "Resource");
        Ok(types)
    }

    fn child(&self, input: &Types, name: &str) -> Result<Types> {
        let defs = self.defs;
        if !matches!(defs.kind(name), None | Some(TypeKind::Primitive)) {
            return self.of_type(input, name);
        }
        let Types::Known(owners) = input else { return Ok(Types::Unknown) };
        let mut found = Vec::new();
        for owner in type_names(owners) {
            let before = found.len();
            self.push_children(owner, name, &mut found);
            if found.len() == before && defs.kind(owner) == Some(TypeKind::Abstract) {
                let subtypes = defs.all_type_names().filter(|subtype| defs.is_a(subtype, owner));
                subtypes.for_each(|subtype| self.push_children(subtype, name, &mut found));
            }
        }
        if found.is_empty() && !owners.is_empty() && !self.is_lenient {
            return Err(unknown_element(defs, owners, name));
        }
        Ok(found.into_iter().collect())
    }

    /// As in the evaluator, a key of the JSON form serves too: `valueQuantity`, `resourceType`.
    fn push_children(&self, owner: &str, name: &str, found: &mut Vec<Typed>) {
        for element in self.defs.elements(owner).unwrap_or_default() {
            let held = element.types.iter().filter(|held| element.name == name || held.json_key == name);
            found.extend(held.map(|held| Typed { name: &held.name, element: Some(element) }));
        }
        if name == "resourceType" && self.defs.is_a(owner, "Resource") {
            found.push(Typed { name: "string", element: None });
        }
    }

    fn of_type(&self, input: &Types, written: &str) -> Result<Types> {
        let defs = self.defs;
        let name = written.trim_start_matches("FHIR.").trim_start_matches("System.");
        let wanted = defs.all_type_names().find(|known| *known == name);
        let Types::Known(held) = input else {
            let is_exact = |wanted: &&str| defs.kind(wanted) != Some(TypeKind::Abstract);
            return Ok(wanted.filter(is_exact).map_or(Types::Unknown, Types::of));
        };
        let narrowed = |typed: &Typed| match wanted {
            // One of FHIRPath's own types takes the values that convert to it.
            None => typed.is_primitive(defs).then_some(*typed),
            Some(wanted) if defs.kind(wanted) == Some(TypeKind::Primitive) => {
                (typed.name == wanted).then_some(*typed)
            }
            Some(wanted) if defs.is_a(typed.name, wanted) => Some(*typed),
            Some(wanted) => (defs.kind(typed.name) == Some(TypeKind::Abstract)
                && defs.is_a(wanted, typed.name))
            .then_some(Typed { name: wanted, ..*typed }),
        };
        let kept: Types = held.iter().filter_map(narrowed).collect();
        // That part of the expression is for another of its bases.
        let is_other_base =
            defs.is_a(name, "Resource") && held.iter().any(|typed| typed.name == self.resource);
        if kept.is_nothing() && !held.is_empty() && !is_other_base && !self.is_lenient {
            return Err(never_has_type(held, name));
        }
        Ok(kept)
    }

    /// `resolve() is Type` needs only the text of the reference.
    fn is(&mut self, input: Option<&Node>, focus: &Types) -> Result<Types> {
        let resolve = input.and_then(Call::of).filter(|call| call.name == "resolve");
        self.input(resolve.map_or(input, |call| call.input), focus).map(|_| Types::of("boolean"))
    }

    fn call(&mut self, call: Call, focus: &Types) -> Result<Types> {
        let Call { name, arguments, .. } = call;
        if name == "is" {
            return self.is(call.input, focus);
        }
        // These two do not read an input that is left out, and so start nowhere.
        let input = match (name, call.input) {
            ("iif" | "coalesce", None) => focus.clone(),
            _ => self.input(call.input, focus)?,
        };
        match (name, arguments) {
            ("as" | "ofType", [type_name]) => return self.of_type(&input, &syntax::type_name(type_name)?),
            ("repeat" | "repeatAll", [step]) => return self.repeat(step, &input),
            _ => {}
        }
        let mut given = Vec::new();
        for (position, argument) in arguments.iter().enumerate() {
            let iterates = is_among(ITERATING, name) && (position == 0 || name == "sort");
            let is_on_input =
                iterates || matches!((name, position), ("iif", _) | ("defineVariable" | "trace", 1));
            given.push(match iterates && input.is_nothing() {
                true => Types::NOTHING,
                false => self.check(argument, if is_on_input { &input } else { focus })?,
            });
        }
        if matches!(name, "now" | "today" | "timeOfDay" | "resolve") {
            self.outside_call.get_or_insert_with(|| name.to_owned());
        }
        if name == "defineVariable" {
            self.define(arguments.first(), given.get(1).unwrap_or(&input).clone());
            return Ok(input);
        }
        self.result(name, input, given)
    }

    fn result(&self, name: &str, input: Types, arguments: Vec<Types>) -> Result<Types> {
        let listed = |table: &[(&'static str, &str)]| {
            table.iter().find(|(_, names)| is_among(names, name)).map(|(result, _)| Types::of(result))
        };
        if let Some(result) = listed(&OF_TEXT) {
            return match input {
                Types::Known(held) if held.is_empty() => Ok(Types::NOTHING),
                // Or every write of a resource with that element would fail.
                Types::Known(held) if !self.is_lenient && !held.iter().any(|t| t.is_primitive(self.defs)) => {
                    Err(Error::invalid(format!("{name}() needs a string, not {}", label(&held))))
                }
                _ => Ok(result),
            };
        }
        let arguments = arguments.into_iter();
        Ok(match name {
            "select" | "coalesce" => arguments.fold(Types::NOTHING, Types::or),
            "iif" => arguments.skip(1).fold(Types::NOTHING, Types::or),
            "combine" | "union" => arguments.fold(input, Types::or),
            "extension" => self.child(&input, "extension")?,
            "resolve" if input.is_nothing() => input,
            "resolve" => Types::of("Resource"),
            _ if is_among(SUBSETTING, name) => input,
            _ if is_among(ARITHMETIC, name) => self.computed(input),
            _ => listed(&OF_ANYTHING).unwrap_or(Types::Unknown),
        })
    }

    /// Scopes are not told apart, so a name has the types of all its definitions.
    fn define(&mut self, name: Option<&Node>, types: Types) {
        let Some(LiteralValue::String(name)) = name.and_then(syntax::literal) else {
            self.has_any_variable = true;
            return;
        };
        let earlier = self.variables.remove(name).unwrap_or(Types::NOTHING);
        self.variables.insert(name.clone(), earlier.or(types));
    }

    fn repeat(&mut self, step: &Node, input: &Types) -> Result<Types> {
        if input.is_nothing() {
            return Ok(Types::NOTHING);
        }
        let was_lenient = std::mem::replace(&mut self.is_lenient, true);
        let mut reached = input.clone();
        loop {
            let before = reached.count();
            reached = reached.clone().or(self.check(step, &reached)?);
            if reached.count() == before {
                break;
            }
        }
        self.is_lenient = was_lenient;
        self.check(step, &reached)
    }

    fn operation(&self, operator: BinaryOperator, left: Types, right: Types) -> Types {
        use BinaryOperator::{Add, Concatenate, Divide, IntegerDivide, Modulo, Multiply, Subtract, Union};
        let is_time = |typed: &Typed| matches!(typed.name, "date" | "dateTime" | "instant" | "time");
        match (operator, &left) {
            (Concatenate, _) => Types::of("string"),
            (Union, _) => left.or(right),
            (Add | Subtract, Types::Known(held)) if held.iter().all(is_time) => self.computed(left),
            (Add | Subtract | Multiply | Divide | IntegerDivide | Modulo, _) => self.computed(left.or(right)),
            _ => Types::of("boolean"),
        }
    }

    /// What arithmetic can make of values of these types.
    fn computed(&self, operands: Types) -> Types {
        let Types::Known(held) = operands else { return Types::Unknown };
        let results = |name: &'static str| match name {
            _ if matches!(name, "decimal" | "integer64") || self.defs.is_a(name, "integer") => {
                ["integer", "decimal"]
            }
            _ if self.defs.is_a(name, "Quantity") => [name, "Quantity"],
            _ if self.defs.is_a(name, "string") || self.defs.is_a(name, "uri") => [name, "string"],
            "date" | "instant" => [name, "dateTime"],
            _ => [name, name],
        };
        type_names(&held).into_iter().flat_map(results).map(|name| Typed { name, element: None }).collect()
    }
}

fn literal_type(value: &LiteralValue) -> &'static str {
    match value {
        LiteralValue::String(_) => "string",
        LiteralValue::Integer(_) | LiteralValue::Long(_) => "integer",
        LiteralValue::Decimal(_) => "decimal",
        LiteralValue::Boolean(_) => "boolean",
        LiteralValue::Date(_) => "date",
        LiteralValue::DateTime(_) => "dateTime",
        LiteralValue::Time(_) => "time",
        LiteralValue::Quantity { .. } => "Quantity",
    }
}
