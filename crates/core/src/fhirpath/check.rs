//! The checker. It works out the types and the cardinality of each node, and so checks every name.
//!
//! A fault that evaluation can pass over, such as a misspelt element, is noted and the check goes on. So
//! one tree serves the callers that refuse such an expression and those that accept it.

use super::functions::{self, Argument, Body, Function, Reads};
use super::item::{Item, Value};
use super::member::Member;
use super::operators::{Arithmetic, Operator};
use super::syntax::{Step, Syntax};
use super::tree::{Arm, Definition, Expr, Kind};
use super::types::{Class, Type, TypeTest, Types};
use super::{Dialect, Environment, Expression, evaluate};
use crate::definitions::{Definitions, TypeKind};
use crate::error::quoted;
use crate::{Error, Result, interrupt};

/// Of all the nodes that one check makes, by estimate. `repeat()` has its argument checked several times, at
/// every level of nesting, and a step on an abstract type can have thousands of types.
pub(super) const MAX_TREE_BYTES: usize = 32 << 20;

pub(super) fn expression(environment: &Environment, text: &str, syntax: &Syntax) -> Result<Expression> {
    let mut checker = Checker {
        environment,
        definitions: environment.definitions,
        defined: Vec::new(),
        bytes: 0,
        notes: Notes::default(),
    };
    let focus = Focus { types: &environment.focus, is_single: true };
    let mut arms = Vec::new();
    for arm in if let Syntax::Union(arms) = syntax { arms.as_slice() } else { std::slice::from_ref(syntax) } {
        (checker.notes.starts_here, checker.notes.starts_elsewhere) = (false, false);
        let expr = checker.check(arm, focus)?;
        arms.push(Arm {
            expr,
            is_for_another_type: checker.notes.starts_elsewhere && !checker.notes.starts_here,
        });
    }
    let Notes { mistake, outside_calls, names_other_types, .. } = checker.notes;
    let (definitions, is_union) = (environment.definitions, arms.len() > 1);
    let expression = Expression {
        definitions,
        dialect: environment.dialect,
        text: text.into(),
        bytes: checker.bytes,
        arms,
        is_union,
        names_other_types,
        mistake,
        outside_calls,
    };
    if environment.dialect == Dialect::Strict {
        expression.mistake()?;
    }
    Ok(expression)
}

#[derive(Clone, Copy)]
struct Focus<'t> {
    types: &'t Types,
    is_single: bool,
}

/// What the check has found so far, beside the tree.
#[derive(Clone, Default)]
struct Notes {
    mistake: Option<Error>,
    outside_calls: Vec<(&'static str, Reads)>,
    names_other_types: bool,
    /// Whether a path of the present arm starts at the focus, and whether one starts at another resource type.
    starts_here: bool,
    starts_elsewhere: bool,
}

/// A variable of `defineVariable()` that is in scope.
struct Defined {
    /// None for a computed name.
    name: Option<String>,
    types: Types,
    is_single: bool,
}

struct Checker<'e> {
    environment: &'e Environment,
    definitions: &'static Definitions,
    defined: Vec<Defined>,
    bytes: usize,
    notes: Notes,
}

impl Checker<'_> {
    fn note(&mut self, mistake: impl FnOnce() -> Error) {
        self.notes.mistake.get_or_insert_with(mistake);
    }

    fn note_if_strict(&mut self, message: impl FnOnce() -> String) {
        if self.environment.dialect == Dialect::Strict {
            self.note(|| Error::invalid(message()));
        }
    }

    fn counted(&mut self, expr: Expr) -> Result<Expr> {
        interrupt::check();
        self.bytes += 2 * (size_of::<Expr>() + expr.types.known().map_or(0, size_of_val));
        if self.bytes > MAX_TREE_BYTES {
            return Err(Error::limit(
                "the expression nests repeat() too deeply, or has too many types, to be checked",
            ));
        }
        Ok(expr)
    }

    fn check(&mut self, syntax: &Syntax, focus: Focus) -> Result<Expr> {
        let expr = match syntax {
            Syntax::Literal(value) => literal(value.clone()),
            Syntax::Variable(name) => self.variable(name, focus)?,
            Syntax::Path(start, steps) => {
                let start = start.as_ref().map(|start| self.check(start, focus)).transpose()?;
                return self.path(start, steps, focus);
            }
            Syntax::List(parts) | Syntax::Union(parts) => {
                let parts = parts.iter().map(|part| self.check(part, focus)).collect::<Result<Vec<_>>>()?;
                let types = Types::any_of(parts.iter().map(|part| &part.types));
                let mut yielding = parts.iter().filter(|part| !part.types.is_nothing());
                let is_single =
                    yielding.next().is_none_or(|part| part.is_single) && yielding.next().is_none();
                let kind =
                    if matches!(syntax, Syntax::List(_)) { Kind::List(parts) } else { Kind::Union(parts) };
                Expr { kind, types, is_single }
            }
            Syntax::Negate(operand) => negation(self.check(operand, focus)?),
            Syntax::Binary(operator, left, right) => {
                binary(*operator, self.check(left, focus)?, self.check(right, focus)?)
            }
            Syntax::Ordered { .. } => {
                return Err(Error::invalid("asc and desc belong in the arguments of sort()"));
            }
        };
        self.counted(expr)
    }

    fn this(&mut self, focus: Focus) -> Expr {
        self.notes.starts_here |= !focus.types.is_nothing();
        unread(focus)
    }

    fn variable(&mut self, name: &str, focus: Focus) -> Result<Expr> {
        let environment = self.environment;
        let variable = |types, is_single| Expr { kind: Kind::Variable(name.to_owned()), types, is_single };
        if let Some(defined) = self.defined.iter().rev().find(|defined| defined.name.as_deref() == Some(name))
        {
            return Ok(variable(defined.types.clone(), defined.is_single));
        }
        let given = environment.variables.iter().find(|(known, _)| known == name).map(|(_, types)| types);
        let types = match (name, given) {
            (_, Some(types)) => types,
            ("context", _) => &environment.focus,
            ("resource", _) => &environment.resource,
            ("rootResource", _) => &environment.root_resource,
            ("$this", _) => return Ok(self.this(focus)),
            ("$index", _) => return Ok(variable(Types::of(Type::INTEGER), true)),
            ("$total", _) => return Ok(variable(Types::Unknown, false)),
            ("factory", _) => return Ok(literal(Value::String(functions::FACTORY.into()))),
            ("server" | "terminologies", _) => {
                return Err(Error::unsupported(format!("the FHIRPath variable %{name} is not supported")));
            }
            _ => {
                if let Some(url) = evaluate::url_variable(name) {
                    return Ok(literal(Value::String(url.into())));
                }
                if self.defined.iter().any(|defined| defined.name.is_none()) {
                    return Ok(variable(Types::Unknown, false));
                }
                if matches!(name, "this" | "index" | "total") {
                    return self.variable(&format!("${name}"), focus);
                }
                let defined = self.defined.iter().filter_map(|defined| defined.name.as_deref());
                let given = environment.variables.iter().map(|(known, _)| known.as_str());
                let known = defined.chain(given).chain(evaluate::BUILT_IN_VARIABLES);
                let unknown = || evaluate::unknown_variable(name).suggesting(name, known);
                self.notes.mistake.get_or_insert_with(unknown);
                return Ok(variable(Types::Unknown, false));
            }
        };
        self.notes.starts_here |= types.names() == environment.resource.names();
        Ok(variable(types.clone(), true))
    }

    /// Without an input, the first step is on the focus.
    fn path(&mut self, mut input: Option<Expr>, mut steps: &[Step], focus: Focus) -> Result<Expr> {
        while let Some((step, rest)) = steps.split_first() {
            steps = rest;
            let expr = match (step, input) {
                (Step::Name(name), None) => self.first_name(name, focus),
                (Step::Name(name), Some(input)) => self.name(input, name),
                (Step::Index(index), input) => {
                    self.call(&functions::INDEXER, input, std::slice::from_ref(index), focus)?
                }
                (Step::Call(name, arguments), input) => {
                    let function = functions::find(name, arguments.len())?;
                    match (function.name, rest.split_first()) {
                        ("defineVariable", _) => return self.define(input, arguments, rest, focus),
                        ("resolve", Some((Step::Call(next, types), rest)))
                            if next == "is" && types.len() == 1 =>
                        {
                            steps = rest;
                            let references = input.unwrap_or_else(|| self.this(focus));
                            self.resolves_to(references, &types[0])?
                        }
                        _ => self.call(function, input, arguments, focus)?,
                    }
                }
            };
            input = Some(self.counted(expr)?);
        }
        Ok(input.unwrap_or_else(|| self.this(focus)))
    }

    /// A path starts with an element of the focus, or with a type that the focus must have.
    fn first_name(&mut self, name: &str, focus: Focus) -> Expr {
        let had_mistake = self.notes.mistake.is_some();
        let expr = self.name(unread(focus), name);
        if !had_mistake && name.starts_with(char::is_uppercase) && self.definitions.kind(name).is_none() {
            let all = self.definitions.all_type_names();
            self.notes.mistake = self.notes.mistake.take().map(|error| error.suggesting(name, all));
        }
        let is_here = expr.types.known().is_some_and(|held| !held.is_empty());
        match self.definitions.is_a(name, "Resource") {
            true if !is_here => self.notes.starts_elsewhere = true,
            _ => self.notes.starts_here |= !expr.types.is_nothing(),
        }
        expr
    }

    fn name(&mut self, input: Expr, name: &str) -> Expr {
        let definitions = self.definitions;
        let is_type = !matches!(definitions.kind(name), None | Some(TypeKind::Primitive));
        if is_type
            && input.types.known().is_some()
            && let Some(test) = TypeTest::parse(definitions, name)
        {
            return self.of_type(input, TypeTest { system: None, ..test }, name);
        }
        let (member, yielded) = Member::of(definitions, &input.types, name, is_type);
        let is_single = input.is_single && member.is_single();
        if input.types.is_nothing() {
            return Expr {
                kind: Kind::Member(Box::new(input), member),
                types: Types::NOTHING,
                is_single: true,
            };
        }
        if yielded.is_nothing() {
            self.note(|| unknown_element(definitions, &input.types, name));
            return Expr {
                kind: Kind::Member(Box::new(input), member),
                types: Types::Unknown,
                is_single: false,
            };
        }
        if member.is_json_key() {
            self.note_if_strict(|| {
                format!("{} is a key of the JSON, and not an element: use ofType()", quoted(name))
            });
        }
        let input = match member.owners() {
            Some(owners) => narrowed(input, &owners),
            None => input,
        };
        Expr { kind: Kind::Member(Box::new(input), member), types: yielded, is_single }
    }

    fn type_test(&self, argument: &Syntax) -> Result<(TypeTest, String)> {
        let written = argument.as_type_name().ok_or_else(|| Error::invalid("expected the name of a type"))?;
        let name = written.rsplit('.').next().unwrap_or_default().to_owned();
        match TypeTest::parse(self.definitions, &written) {
            Some(test) => Ok((test, name)),
            None => Err(Error::invalid(format!("unknown type {}", quoted(&written)))
                .suggesting(&name, self.definitions.all_type_names())),
        }
    }

    fn of_type(&mut self, input: Expr, test: TypeTest, name: &str) -> Expr {
        let definitions = self.definitions;
        let wanted = test.fhir.map(|wanted| Type::named(definitions, wanted));
        let Some(held) = input.types.known() else {
            // Its subtypes have more elements, and a system type takes many of FHIR's.
            let has_subtypes = |wanted: &Type| wanted.is_abstract(definitions);
            let types = match wanted.filter(|wanted| !has_subtypes(wanted)) {
                Some(wanted) if wanted.class == Class::Quantity => {
                    [wanted, Type::QUANTITY].into_iter().collect()
                }
                Some(wanted) => Types::of(wanted),
                None => Types::Unknown,
            };
            return input.filtered(types, |input| Kind::OfType(input, test));
        };
        let kept = |held: &Type| match wanted {
            _ if test.keeps(definitions, *held) => Some(*held),
            // The value decides these, since JSON that does not fit its type counts as what it looks like.
            None if held.is_primitive() => Some(*held),
            Some(wanted) if held.is_abstract(definitions) && definitions.is_a(wanted.name, held.name) => {
                Some(Type { element: held.element, ..wanted })
            }
            _ => None,
        };
        let types: Types = held.iter().filter_map(kept).collect();
        if types.is_nothing() && !held.is_empty() {
            // That part of the expression is for another of the types that it is used on.
            let resource = self.environment.resource.names();
            let is_for_another_type = definitions.is_a(name, "Resource")
                && held.iter().any(|held| held.element.is_none() && resource.contains(&held.name));
            self.notes.names_other_types |= is_for_another_type;
            if !is_for_another_type || self.environment.dialect == Dialect::Strict {
                let message = || format!("{} never has the type {name}", input.types.label());
                self.note(|| Error::invalid(message()).suggesting(name, input.types.names()));
            }
        }
        if test.fhir.is_none() || held.iter().any(|held| held.is_system || held.is_abstract(definitions)) {
            let keeps_all = held.iter().all(|held| test.keeps(definitions, *held)) && test.fhir.is_some();
            return if keeps_all { input } else { input.filtered(types, |input| Kind::OfType(input, test)) };
        }
        narrowed(input, &types.names())
    }

    /// FHIRPath lets `as` take one item. R4's own expressions filter choice elements with it, so only strict
    /// mode holds them to that.
    fn cast(&mut self, mut input: Expr, test: TypeTest, name: &str) -> Result<Expr> {
        let filters_nothing = input.types.known().is_some_and(|held| {
            let is_settled = |held: &Type| !held.element.is_some_and(|element| element.is_choice);
            held.iter().all(|held| is_settled(held) && !held.is_system && held.name == name)
        });
        let takes_one = match self.environment.dialect {
            Dialect::Standard => filters_nothing,
            Dialect::Strict => true,
            Dialect::Search => false,
        };
        if takes_one && !input.is_single {
            input = functions::find("as", 1)?.apply(input, Vec::new());
        }
        Ok(self.of_type(input, test, name))
    }

    fn resolves_to(&mut self, references: Expr, argument: &Syntax) -> Result<Expr> {
        let (test, _) = self.type_test(argument)?;
        let can_resolve = |held: &Type| held.name == "Reference" || held.class == Class::String;
        if references.types.known().is_some_and(|held| !held.is_empty() && !held.iter().any(can_resolve)) {
            self.note(|| {
                Error::invalid(format!("resolve() needs a reference, not {}", references.types.label()))
            });
        }
        Ok(Expr::single(Kind::ResolvesTo(Box::new(references), test), Type::BOOLEAN))
    }

    fn call(
        &mut self,
        function: &'static Function,
        input: Option<Expr>,
        arguments: &[Syntax],
        focus: Focus,
    ) -> Result<Expr> {
        let mut input = match (input, function.name) {
            (Some(input), _) => input,
            // These do not read an input that is left out, and so start nowhere.
            (None, "iif" | "coalesce") => unread(focus),
            (None, _) => self.this(focus),
        };
        if let (Some(Argument::Type), [argument]) = (function.argument(0), arguments) {
            let (test, name) = self.type_test(argument)?;
            return match function.name {
                "is" => Ok(Expr::single(Kind::Is(Box::new(input), test), Type::BOOLEAN)),
                "as" => self.cast(input, test, &name),
                _ => Ok(self.of_type(input, test, &name)),
            };
        }
        if function.name == "extension" {
            input = self.name(input, "extension");
        }
        let mut checked = Vec::new();
        for (position, argument) in arguments.iter().enumerate() {
            checked.push(self.argument(function.argument(position), argument, &input, focus)?);
        }
        self.note_misuse(function, &input, &checked);
        Ok(function.apply(input, checked))
    }

    fn argument(
        &mut self,
        kind: Option<Argument>,
        syntax: &Syntax,
        input: &Expr,
        focus: Focus,
    ) -> Result<Expr> {
        let on_each = Focus { types: &input.types, is_single: true };
        match (kind, syntax) {
            (Some(Argument::OnEach | Argument::Recursive | Argument::SortKey), _)
                if input.types.is_nothing() =>
            {
                // It is never evaluated, so nothing in it counts.
                let notes = self.notes.clone();
                let syntax = if let Syntax::Ordered { key, .. } = syntax { key } else { syntax };
                let checked = self.check(syntax, on_each);
                self.notes = notes;
                checked
            }
            (Some(Argument::SortKey), Syntax::Ordered { key, is_descending }) => {
                let key = self.check(key, on_each)?;
                Ok(if *is_descending { negation(key) } else { key })
            }
            (Some(Argument::OnEach | Argument::SortKey), _) => self.check(syntax, on_each),
            (Some(Argument::Recursive), _) => self.recursive(syntax, &input.types),
            (Some(Argument::OnInput), _) => {
                self.check(syntax, Focus { is_single: input.is_single, ..on_each })
            }
            (Some(Argument::TypeName), _) => {
                let (test, name) = self.type_test(syntax)?;
                let name =
                    test.fhir.ok_or_else(|| Error::invalid(format!("{name} is not a type of FHIR")))?;
                Ok(literal(Value::String(name.into())))
            }
            _ => self.check(syntax, focus),
        }
    }

    /// The argument of `repeat()` also runs on what it yields, so its types are gathered until they settle.
    fn recursive(&mut self, step: &Syntax, input: &Types) -> Result<Expr> {
        let mut reached = input.clone();
        loop {
            let notes = self.notes.clone();
            self.notes.mistake = None;
            let checked = self.check(step, Focus { types: &reached, is_single: true })?;
            // A name may belong to a type that is yet to come, and must not make all the others unknown.
            let yielded =
                if self.notes.mistake.is_some() { sound_types(&checked) } else { checked.types.clone() };
            let more = reached.or(&yielded);
            if more.known().map(<[_]>::len) == reached.known().map(<[_]>::len) {
                self.notes.mistake = notes.mistake.or(self.notes.mistake.take());
                let is_settled = checked.types.known().is_some() || reached.known().is_none();
                return if is_settled {
                    Ok(checked)
                } else {
                    self.check(step, Focus { types: &Types::Unknown, is_single: true })
                };
            }
            (reached, self.notes) = (more, notes);
        }
    }

    fn note_misuse(&mut self, function: &'static Function, input: &Expr, arguments: &[Expr]) {
        let name = function.name;
        let never = |expr: &Expr, fits: fn(&Type) -> bool| {
            expr.types.known().is_some_and(|held| !held.is_empty() && !held.iter().any(fits))
        };
        if matches!(function.body, Body::Text(_) | Body::Texts(_)) && never(input, |held| held.is_primitive())
        {
            self.note(|| Error::invalid(format!("{name}() needs a string, not {}", input.types.label())));
        }
        if name == "iif" && never(&arguments[0], |held| held.class == Class::Boolean) {
            self.note_if_strict(|| format!("iif() needs a boolean, not {}", arguments[0].types.label()));
        }
        if function.needs_order && is_unordered(input) {
            self.note_if_strict(|| {
                format!("{name} needs an order, which children() and descendants() do not give")
            });
        }
        if function.reads != Reads::Document {
            self.notes.outside_calls.push((name, function.reads));
        }
    }

    fn define(
        &mut self,
        input: Option<Expr>,
        arguments: &[Syntax],
        rest: &[Step],
        focus: Focus,
    ) -> Result<Expr> {
        let input = input.unwrap_or_else(|| self.this(focus));
        let name = self.check(&arguments[0], focus)?;
        let value =
            arguments.get(1).map(|value| self.argument(Some(Argument::OnInput), value, &input, focus));
        let value = value.transpose()?;
        let Expr { types, is_single, .. } = value.as_ref().unwrap_or(&input);
        let written = name.as_literal().and_then(Item::as_str).map(str::to_owned);
        self.defined.push(Defined { name: written, types: types.clone(), is_single: *is_single });
        let start =
            Expr { kind: Kind::DefinitionInput, types: input.types.clone(), is_single: input.is_single };
        let rest = self.path(Some(start), rest, focus)?;
        self.defined.pop();
        let (types, is_single) = (rest.types.clone(), rest.is_single);
        Ok(Expr { kind: Kind::Define(Box::new(Definition { input, name, value, rest })), types, is_single })
    }
}

fn literal(value: Value<'static>) -> Expr {
    let only = value.type_of();
    Expr::single(Kind::Literal(Box::new(Item::Computed(value))), only)
}

fn unread(focus: Focus) -> Expr {
    Expr { kind: Kind::Focus, types: focus.types.clone(), is_single: focus.is_single }
}

fn negation(operand: Expr) -> Expr {
    Expr {
        types: functions::computed_from(&operand.types),
        is_single: operand.is_single,
        kind: Kind::Negate(Box::new(operand)),
    }
}

fn binary(operator: Operator, left: Expr, right: Expr) -> Expr {
    let is_time = |held: &Type| matches!(held.class, Class::Date | Class::DateTime | Class::Time);
    let types = match operator {
        Operator::Logic(_) | Operator::Test(_) => Types::of(Type::BOOLEAN),
        Operator::Concatenate => Types::of(Type::STRING),
        Operator::Arithmetic(Arithmetic::Add | Arithmetic::Subtract)
            if left.types.known().is_some_and(|held| held.iter().all(is_time)) =>
        {
            functions::computed_from(&left.types)
        }
        Operator::Arithmetic(_) => functions::computed_from(&left.types.or(&right.types)),
    };
    Expr { kind: Kind::Binary(operator, Box::new(left), Box::new(right)), types, is_single: true }
}

/// Keeps the items of some types. Straight after a choice element, the others are never read.
fn narrowed(mut input: Expr, names: &[&'static str]) -> Expr {
    let held = input.types.known().unwrap_or_default();
    let types: Types = held.iter().copied().filter(|held| names.contains(&held.name)).collect();
    if types.known().is_some_and(|kept| kept.len() == held.len()) {
        return input;
    }
    if let Kind::Member(_, member) = &mut input.kind
        && member.narrow(names)
    {
        return Expr { types, ..input };
    }
    let names = types.names();
    input.filtered(types, |input| Kind::Narrow(input, names))
}

/// The types of an expression, but for the parts of a union that a mistake has made unknown.
fn sound_types(expr: &Expr) -> Types {
    match &expr.kind {
        Kind::Union(parts) => parts.iter().fold(Types::NOTHING, |types, part| types.or(&sound_types(part))),
        _ => expr.types.known().unwrap_or_default().iter().copied().collect(),
    }
}

fn is_unordered(expr: &Expr) -> bool {
    let makers = std::iter::successors(Some(expr), |expr| expr.input()).filter_map(|expr| match expr.kind {
        Kind::Call(function, ..) => Some(function.name),
        _ => None,
    });
    makers.take_while(|name| *name != "sort").any(|name| matches!(name, "children" | "descendants"))
}

fn unknown_element(definitions: &'static Definitions, owners: &Types, name: &str) -> Error {
    let error = Error::invalid(format!("{} has no element {}", owners.label(), quoted(name)));
    let elements = owners.names().into_iter().filter_map(|owner| definitions.elements(owner)).flatten();
    error.suggesting(name, elements.map(|element| element.name.as_str()))
}
