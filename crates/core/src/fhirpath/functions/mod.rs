//! What the checker and the evaluator know of a function. `table` lists them all, and the other files
//! have their bodies.

mod collections;
mod conversions;
mod dates;
mod encodings;
mod factory;
mod fhir;
mod math;
mod narrative;
mod strings;
mod table;

use std::borrow::Cow;
use std::ops::RangeInclusive;

pub(super) use factory::FACTORY;
pub(super) use table::INDEXER;

use super::evaluate::Scope;
use super::item::{Item, Value};
use super::operators::{cannot_take, value_of};
use super::tree::{Expr, Kind};
use super::types::{Class, Type, Types};
use super::{Sink, unsupported_function};
use crate::error::quoted;
use crate::{Error, Result};

/// They read a profile's snapshot, which the engine does not have.
const UNAVAILABLE: [&str; 4] = ["elementDefinition", "hasTemplateIdOf", "slice", "weight"];

/// What a function's value depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reads {
    Document,
    Clock,
    /// The document, and the host for a target outside it.
    References,
    /// Terminology or profiles, through the host.
    Store,
}

/// What an argument is evaluated on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Argument {
    /// The focus of the expression that holds the call.
    Plain,
    /// Each item of the input.
    OnEach,
    /// Each item of the input, and of its own results.
    Recursive,
    /// As `OnEach`, and descending after a minus sign.
    SortKey,
    /// The whole input.
    OnInput,
    /// A type, of which the checker makes a node of its own.
    Type,
    /// A type of FHIR, which the body gets as a string.
    TypeName,
}

#[derive(Clone, Copy, Debug)]
enum Yields {
    One(Type),
    Many(Type),
    /// Some items of the input.
    Subset,
    OneOfInput,
    /// One value of the kind of the input's.
    Computed,
    /// What its argument yields on each item.
    Projection,
    InputAndArgument,
    /// What one argument yields, from this position on.
    AnArgument(usize),
    Unknown,
}

type Computed = Result<Option<Value<'static>>>;
type TextsBody = fn(&Call, &str, &mut dyn FnMut(&str) -> Result<()>) -> Result<()>;

#[derive(Clone, Copy, Debug)]
pub(super) enum Body {
    Items(for<'a> fn(&Call<'_, 'a>, Sink<'_, 'a>) -> Result<()>),
    Test(fn(&Call) -> Result<Option<bool>>),
    /// One value from the whole input.
    Summary(fn(&Call) -> Computed),
    /// One value from the input's one item.
    Item(fn(&Call, &Item) -> Computed),
    /// One value from the input's one value. Without that, it yields nothing.
    Value(fn(&Call, Value) -> Computed),
    /// The same for a string.
    Text(fn(&Call, &str) -> Computed),
    /// Any number of strings from a string.
    Texts(TextsBody),
    /// The checker replaces the call with a node of its own.
    Node,
}

#[derive(Debug)]
pub(super) struct Function {
    pub name: &'static str,
    arguments: &'static [Argument],
    required: usize,
    /// Whether the last argument can be repeated.
    is_variadic: bool,
    /// Whether it goes over several items outside strict mode, although FHIRPath gives it one.
    maps: bool,
    yields: Yields,
    pub reads: Reads,
    /// Whether strict mode refuses it on a collection without an order.
    pub needs_order: bool,
    pub body: Body,
}

/// Each function's name, and how many arguments it takes.
pub fn function_signatures() -> impl Iterator<Item = (&'static str, RangeInclusive<usize>)> {
    table::FUNCTIONS.iter().map(|function| (function.name, function.arity()))
}

pub(super) fn find(name: &str, argument_count: usize) -> Result<&'static Function> {
    match table::FUNCTIONS.iter().find(|function| function.name == name) {
        Some(function) if function.arity().contains(&argument_count) => Ok(function),
        Some(_) => Err(Error::invalid(format!("{name}() has the wrong number of arguments"))),
        None if UNAVAILABLE.contains(&name) => Err(unsupported_function(name)),
        None => Err(Error::invalid(format!("unknown FHIRPath function {}", quoted(name)))
            .suggesting(name, function_signatures().map(|(known, _)| known))),
    }
}

impl Function {
    fn arity(&self) -> RangeInclusive<usize> {
        self.required..=if self.is_variadic { usize::MAX } else { self.arguments.len() }
    }

    pub fn argument(&self, position: usize) -> Option<Argument> {
        self.arguments.get(position).or(self.arguments.last()).copied()
    }

    /// The node of a call, with its types and its cardinality.
    pub fn apply(&'static self, input: Expr, arguments: Vec<Expr>) -> Expr {
        let any_of = |arguments: &[Expr]| Types::any_of(arguments.iter().map(|argument| &argument.types));
        let are_single = |arguments: &[Expr]| arguments.iter().all(|argument| argument.is_single);
        let needs_input =
            matches!(self.body, Body::Text(_) | Body::Texts(_)) || self.reads == Reads::References;
        let (types, is_single) = match self.yields {
            _ if needs_input && input.types.is_nothing() => (Types::NOTHING, true),
            Yields::Projection if input.types.is_nothing() => (Types::NOTHING, true),
            Yields::One(only) => (Types::of(only), !self.maps || input.is_single),
            Yields::Many(only) => (Types::of(only), self.reads == Reads::References && input.is_single),
            Yields::Subset => (input.types.clone(), input.is_single),
            Yields::OneOfInput => (input.types.clone(), true),
            Yields::Computed => (computed_from(&input.types), true),
            Yields::Projection => {
                let is_once = self.arguments == [Argument::OnEach];
                (any_of(&arguments), is_once && input.is_single && are_single(&arguments))
            }
            Yields::InputAndArgument => (input.types.or(&any_of(&arguments)), false),
            Yields::AnArgument(from) => (any_of(&arguments[from..]), are_single(&arguments[from..])),
            Yields::Unknown => (Types::Unknown, false),
        };
        Expr { kind: Kind::Call(self, Box::new(input), arguments), types, is_single }
    }
}

/// What arithmetic can make of values of these types, or leave as it was.
pub(super) fn computed_from(operands: &Types) -> Types {
    let Some(held) = operands.known() else { return Types::Unknown };
    let results = |held: &Type| -> &[Type] {
        match held.class {
            Class::Integer | Class::Decimal => &[Type::INTEGER, Type::DECIMAL],
            Class::Long => &[Type::INTEGER, Type::LONG, Type::DECIMAL],
            Class::String => &[Type::STRING],
            Class::Date | Class::DateTime => &[Type::DATE, Type::DATE_TIME],
            Class::Time => &[Type::TIME],
            Class::Quantity => &[Type::QUANTITY],
            _ => &[],
        }
    };
    held.iter().chain(held.iter().flat_map(results)).copied().collect()
}

/// A call in progress. Its body evaluates the input and the arguments as it needs them.
pub(super) struct Call<'c, 'a> {
    pub scope: &'c Scope<'c, 'a>,
    pub function: &'static Function,
    pub input: &'c Expr,
    pub arguments: &'c [Expr],
}

impl<'c, 'a> Call<'c, 'a> {
    pub fn each(&self, sink: Sink<'_, 'a>) -> Result<()> {
        let scope = self.scope;
        match self.function.body {
            Body::Items(body) => body(self, sink),
            Body::Texts(body) => self.each_text(body, sink),
            Body::Test(body) => scope.give(body(self)?.map(Value::Boolean), sink),
            Body::Summary(body) => scope.give(body(self)?, sink),
            _ if self.function.maps => scope.map(self.input, self.function.name, &mut |item| {
                let fits = !matches!(self.function.body, Body::Text(_)) || item.as_str().is_some();
                if fits || !scope.is_forgiving() { scope.give(self.value_from(item)?, sink) } else { Ok(()) }
            }),
            _ => scope.give(self.single_input()?.map_or(Ok(None), |item| self.value_from(&item))?, sink),
        }
    }

    #[inline(never)]
    fn value_from(&self, item: &Item) -> Computed {
        match self.function.body {
            Body::Item(body) => body(self, item),
            Body::Value(body) => {
                value_of(item, self.function.name)?.map_or(Ok(None), |value| body(self, value))
            }
            Body::Text(body) => self.text_of(item)?.map_or(Ok(None), |text| body(self, text)),
            _ => Ok(None),
        }
    }

    #[inline(never)]
    fn each_text(&self, body: TextsBody, sink: Sink<'_, 'a>) -> Result<()> {
        let Some(item) = self.single_input()? else { return Ok(()) };
        let Some(text) = self.text_of(&item)? else { return Ok(()) };
        body(self, text, &mut |part| {
            self.scope.charge(size_of::<Item>())?;
            self.scope.give(Some(part.to_owned().into()), sink)
        })
    }

    fn refusal(&self, what: &str) -> Error {
        cannot_take(&format!("{}()", self.function.name), what)
    }

    fn each_input(&self, sink: Sink<'_, 'a>) -> Result<()> {
        self.scope.each(self.input, sink)
    }

    /// Visits each item of the input, with the scope in which it is `$this`.
    fn on_each(&self, mut visit: impl FnMut(&Item<'a>, Scope<'_, 'a>) -> Result<()>) -> Result<()> {
        let mut count = 0;
        self.each_input(&mut |item| {
            count += 1;
            visit(item, self.scope.on_item(item, count - 1))
        })
    }

    fn single_input(&self) -> Result<Option<Item<'a>>> {
        self.scope.single(self.input, self.function.name)
    }

    /// None for an argument that is left out or empty.
    fn single_argument(&self, position: usize) -> Result<Option<Item<'a>>> {
        let Some(argument) = self.arguments.get(position) else { return Ok(None) };
        Ok(self.scope.operand(argument, self.function.name)?.filter(Item::has_content))
    }

    fn text_of<'i>(&self, item: &'i Item) -> Result<Option<&'i str>> {
        match item.as_str() {
            None if item.has_content() => {
                Err(self.refusal(&format!("{} where a string is due", item.label())))
            }
            text => Ok(text),
        }
    }

    fn text_argument(&self, position: usize) -> Result<Option<Cow<'c, str>>> {
        if let Some(text) = self.arguments.get(position).and_then(Expr::as_literal).and_then(Item::as_str) {
            return Ok(Some(Cow::Borrowed(text)));
        }
        let Some(item) = self.single_argument(position)? else { return Ok(None) };
        Ok(self.text_of(&item)?.map(|text| Cow::Owned(text.to_owned())))
    }

    fn value_argument(&self, position: usize) -> Computed {
        let Some(item) = self.single_argument(position)? else { return Ok(None) };
        Ok(value_of(&item, self.function.name)?.map(Value::into_owned))
    }

    fn whole_argument(&self, position: usize) -> Result<Option<i64>> {
        let refusal =
            |value: &Value| self.refusal(&format!("{} where an integer is due", value.type_of().name));
        self.value_argument(position)?
            .map(|value| value.as_whole().ok_or_else(|| refusal(&value)))
            .transpose()
    }
}
