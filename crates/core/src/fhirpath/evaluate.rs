//! The evaluator. Items flow depth first into a callback, so a path collects and copies nothing.

use std::cell::{Cell, OnceCell};

use super::equality::ItemSet;
use super::functions::{Body, Call};
use super::item::{Item, Value};
use super::operators::{self, Operator};
use super::resolve::Resolver;
use super::tree::{Definition, Expr, Kind};
use super::{Context, Dialect, Sink};
use crate::definitions::Definitions;
use crate::error::quoted;
use crate::ucum::UCUM_SYSTEM;
use crate::{Error, Result, interrupt};

pub(super) const BUILT_IN_VARIABLES: [&str; 7] =
    ["context", "resource", "rootResource", "ucum", "sct", "loinc", "factory"];

const BASE_BYTES: usize = 128 << 20;
/// An expression may also go over its whole document many times.
const BYTES_PER_DOCUMENT_BYTE: usize = 32;

/// Bounds what one evaluation makes, in estimated bytes, whether or not it is freed again. Running out of
/// memory would end the process.
pub(super) struct Allowance<'c, 'a> {
    context: &'c Context<'c, 'a>,
    spent: Cell<usize>,
    document_bytes: OnceCell<usize>,
}

impl<'c, 'a> Allowance<'c, 'a> {
    pub fn of(context: &'c Context<'c, 'a>) -> Self {
        Self { context, spent: Cell::new(0), document_bytes: OnceCell::new() }
    }

    #[inline]
    pub fn charge(&self, bytes: usize) -> Result<()> {
        interrupt::check();
        self.spent.set(self.spent.get().saturating_add(bytes));
        if self.spent.get() <= BASE_BYTES { Ok(()) } else { self.check_beyond_base() }
    }

    fn check_beyond_base(&self) -> Result<()> {
        let Context { variables, root_resource, .. } = self.context;
        let documents = variables.iter().flat_map(|(_, items)| *items).chain(*root_resource);
        let size = || documents.filter_map(Item::node).map(|node| node.json.size()).sum::<usize>();
        let allowed = self.document_bytes.get_or_init(size) * BYTES_PER_DOCUMENT_BYTE;
        if self.spent.get() - BASE_BYTES <= allowed { Ok(()) } else { Err(exceeded()) }
    }
}

#[cold]
fn exceeded() -> Error {
    Error::limit("the FHIRPath expression makes too many values, or too large ones")
        .with_hint("Narrow it with where(), or split it into several calls.")
}

/// What stays the same throughout an evaluation.
struct Run<'r, 'a> {
    definitions: &'static Definitions,
    context: &'r Context<'r, 'a>,
    dialect: Dialect,
    is_for_index: bool,
    allowance: Allowance<'r, 'a>,
    resolver: Resolver<'a>,
}

/// A variable of `defineVariable()`, and those of the calls around it.
struct Binding<'s, 'a> {
    name: &'s str,
    value: &'s [Item<'a>],
    input: &'s [Item<'a>],
    outer: Option<&'s Binding<'s, 'a>>,
}

#[derive(Clone, Copy)]
pub(super) struct Scope<'s, 'a> {
    run: &'s Run<'s, 'a>,
    focus: &'s [Item<'a>],
    index: Option<usize>,
    total: &'s [Item<'a>],
    binding: Option<&'s Binding<'s, 'a>>,
}

impl<'s, 'a> Scope<'s, 'a> {
    /// An evaluation for the search index refuses JSON of the wrong shape. Its unions keep their repeats,
    /// since search tells `1 g` from `1000 mg`.
    #[inline]
    pub fn run<T>(
        definitions: &'static Definitions,
        context: &Context<'_, 'a>,
        dialect: Dialect,
        is_for_index: bool,
        work: impl FnOnce(&Scope<'_, 'a>) -> T,
    ) -> T {
        let (allowance, resolver) = (Allowance::of(context), Resolver::default());
        let run = Run { definitions, context, dialect, is_for_index, allowance, resolver };
        work(&Scope { run: &run, focus: context.focus, index: None, total: &[], binding: None })
    }

    pub fn definitions(&self) -> &'static Definitions {
        self.run.definitions
    }

    pub fn context(&self) -> &'s Context<'s, 'a> {
        self.run.context
    }

    pub fn resolver(&self) -> &'s Resolver<'a> {
        &self.run.resolver
    }

    pub fn is_for_index(&self) -> bool {
        self.run.is_for_index
    }

    pub fn is_strict(&self) -> bool {
        self.run.dialect == Dialect::Strict
    }

    /// See [`Dialect::Search`].
    pub fn is_forgiving(&self) -> bool {
        self.run.dialect == Dialect::Search && !self.run.is_for_index
    }

    /// For operands whose types do not go together.
    pub fn mismatch<T>(&self, error: impl FnOnce() -> Error) -> Result<Option<T>> {
        if self.is_strict() { Err(error()) } else { Ok(None) }
    }

    pub fn charge(&self, bytes: usize) -> Result<()> {
        self.run.allowance.charge(bytes)
    }

    pub fn on<'t>(&'t self, focus: &'t [Item<'a>]) -> Scope<'t, 'a> {
        Scope { focus, ..*self }
    }

    pub fn on_item<'t>(&'t self, item: &'t Item<'a>, index: usize) -> Scope<'t, 'a> {
        Scope { focus: std::slice::from_ref(item), index: Some(index), ..*self }
    }

    pub fn with_total(self, total: &'s [Item<'a>]) -> Self {
        Self { total, ..self }
    }

    pub fn each(&self, expr: &Expr, sink: Sink<'_, 'a>) -> Result<()> {
        match &expr.kind {
            Kind::Member(input, member) => match (&input.kind, self.focus) {
                (Kind::Focus, [only]) => member.each(self, only, sink),
                _ => self.each(input, &mut |item| member.each(self, item, sink)),
            },
            Kind::Focus => pass_on(self.focus, sink),
            Kind::Literal(item) => sink(item),
            Kind::Narrow(input, names) => self.each(input, &mut |item| {
                if names.contains(&item.type_of().name) { sink(item) } else { Ok(()) }
            }),
            Kind::OfType(input, test) => self.each(input, &mut |item| {
                if test.keeps(self.definitions(), item.type_of()) { sink(item) } else { Ok(()) }
            }),
            Kind::Call(function, input, arguments) => {
                Call { scope: self, function, input, arguments }.each(sink)
            }
            Kind::List(parts) => parts.iter().try_for_each(|part| self.each(part, sink)),
            Kind::Union(arms) => self.union(arms.iter(), sink),
            Kind::Variable(name) => self.variable(name, sink),
            Kind::Define(definition) => self.define(definition, sink),
            Kind::DefinitionInput => pass_on(self.binding.map_or(&[], |binding| binding.input), sink),
            Kind::Negate(operand) => {
                self.map(operand, "a sign", &mut |item| self.give(operators::negate(item)?, sink))
            }
            Kind::Binary(Operator::Arithmetic(operator), left, right) => {
                self.give(operator.evaluate(self, left, right)?, sink)
            }
            Kind::Binary(Operator::Concatenate, left, right) => {
                self.give(operators::concatenate(self, left, right)?, sink)
            }
            Kind::Is(..)
            | Kind::ResolvesTo(..)
            | Kind::Binary(Operator::Logic(_) | Operator::Test(_), ..) => {
                self.give(self.truth(expr)?.map(Value::Boolean), sink)
            }
        }
    }

    /// Passes on a computed value, if there is one.
    pub fn give(&self, value: Option<Value<'static>>, sink: Sink<'_, 'a>) -> Result<()> {
        let Some(value) = value else { return Ok(()) };
        if let Value::String(text) = &value {
            self.charge(text.len())?;
        }
        sink(&Item::Computed(value))
    }

    /// True, false or unknown. One item that is not a boolean counts as true.
    pub fn truth(&self, expr: &Expr) -> Result<Option<bool>> {
        match &expr.kind {
            Kind::Binary(Operator::Logic(operator), left, right) => {
                return operator.evaluate(self, left, right);
            }
            Kind::Binary(Operator::Test(operator), left, right) => {
                return operator.evaluate(self, left, right);
            }
            Kind::Is(input, test) => {
                return Ok(self
                    .single(input, "is")?
                    .map(|item| test.includes(self.definitions(), item.type_of())));
            }
            Kind::ResolvesTo(input, test) => {
                let target =
                    self.single(input, "is")?.and_then(|item| self.resolver().target_type(self, &item));
                return Ok(target.map(|target| test.includes(self.definitions(), target)));
            }
            Kind::Call(function, input, arguments) => {
                if let Body::Test(test) = function.body {
                    return test(&Call { scope: self, function, input, arguments });
                }
            }
            _ => {}
        }
        if self.is_forgiving() && !expr.is_single {
            let items = self.collect(expr)?;
            return Ok(match items.as_slice() {
                [only] => only.has_content().then(|| only.as_bool() != Some(false)),
                all => {
                    (!all.is_empty() && all.iter().all(|item| item.as_bool() != Some(false))).then_some(true)
                }
            });
        }
        let Some(item) = self.single(expr, "a condition")?.filter(Item::has_content) else { return Ok(None) };
        operators::check_form(self, &item, &Item::Computed(Value::Boolean(true)))?;
        Ok(Some(item.as_bool() != Some(false)))
    }

    pub fn collect(&self, expr: &Expr) -> Result<Vec<Item<'a>>> {
        let mut items = Vec::new();
        self.each(expr, &mut |item| self.keep(item, &mut items))?;
        Ok(items)
    }

    pub fn keep(&self, item: &Item<'a>, items: &mut Vec<Item<'a>>) -> Result<()> {
        self.charge(item.weight())?;
        items.push(item.clone());
        Ok(())
    }

    /// The one item, if any. `user` names what takes no more.
    pub fn single(&self, expr: &Expr, user: &str) -> Result<Option<Item<'a>>> {
        let mut only = None;
        self.each(expr, &mut |item| match only.replace(item.clone()) {
            None => Ok(()),
            Some(_) => Err(several(user, item)),
        })?;
        Ok(only)
    }

    /// The same for an operand or an argument.
    pub fn operand(&self, expr: &Expr, user: &str) -> Result<Option<Item<'a>>> {
        if self.is_forgiving() { Ok(self.collect(expr)?.into_iter().next()) } else { self.single(expr, user) }
    }

    /// Visits the one item, or outside strict mode each of several.
    pub fn map(&self, expr: &Expr, user: &str, visit: Sink<'_, 'a>) -> Result<()> {
        if self.is_strict() {
            self.single(expr, user)?.iter().try_for_each(visit)
        } else {
            self.each(expr, visit)
        }
    }

    pub fn union<'e>(&self, mut arms: impl Iterator<Item = &'e Expr>, sink: Sink<'_, 'a>) -> Result<()> {
        if self.is_for_index() {
            return arms.try_for_each(|arm| self.each(arm, sink));
        }
        let mut seen = ItemSet::default();
        arms.try_for_each(|arm| {
            self.each(arm, &mut |item| if seen.insert(self, item)? { sink(item) } else { Ok(()) })
        })
    }

    fn bindings(&self) -> impl Iterator<Item = &'s Binding<'s, 'a>> {
        std::iter::successors(self.binding, |binding| binding.outer)
    }

    fn variable(&self, name: &str, sink: Sink<'_, 'a>) -> Result<()> {
        let context = self.context();
        let defined = self.bindings().map(|binding| (binding.name, binding.value));
        let found = defined.chain(context.variables.iter().copied()).find(|(known, _)| *known == name);
        let items = match (name, found) {
            ("$index", _) => return self.give(self.index.map(Value::from), sink),
            ("$total", _) => self.total,
            (_, Some((_, items))) => items,
            ("context", _) => context.focus,
            ("resource", _) => context.resource,
            ("rootResource", _) => context.root_resource,
            _ => return Err(unknown_variable(name)),
        };
        // Only starting over can make a path take longer than its document is large.
        self.charge(size_of_val(items))?;
        pass_on(items, sink)
    }

    #[inline(never)]
    fn define(&self, definition: &Definition, sink: Sink<'_, 'a>) -> Result<()> {
        let input = self.collect(&definition.input)?;
        let name = self.single(&definition.name, "defineVariable")?;
        let name = name.as_ref().and_then(Item::as_str);
        let name = name.ok_or_else(|| Error::invalid("defineVariable() needs a string as the name"))?;
        let is_given = self.context().variables.iter().any(|(known, _)| *known == name);
        if is_given
            || BUILT_IN_VARIABLES.contains(&name)
            || self.bindings().any(|binding| binding.name == name)
        {
            return Err(Error::invalid(format!("the variable {} is defined already", quoted(name))));
        }
        let value = definition.value.as_ref().map(|value| self.on(&input).collect(value)).transpose()?;
        let binding =
            Binding { name, value: value.as_ref().unwrap_or(&input), input: &input, outer: self.binding };
        Scope { binding: Some(&binding), ..*self }.each(&definition.rest, sink)
    }
}

pub(super) fn pass_on<'a>(items: &[Item<'a>], sink: Sink<'_, 'a>) -> Result<()> {
    items.iter().try_for_each(|item| {
        interrupt::check();
        sink(item)
    })
}

#[cold]
fn several(user: &str, item: &Item) -> Error {
    let error = Error::invalid(format!("{user} takes one item, and there are several"))
        .with_hint("Choose one with where() or first(), or go over them with select() or exists().");
    match item.type_of().element {
        Some(element) => error.at(&element.path),
        None => error,
    }
}

pub(super) fn unknown_variable(name: &str) -> Error {
    Error::invalid(format!("unknown variable {}", quoted(name)))
}

/// The variables that FHIR defines as URLs.
pub(super) fn url_variable(name: &str) -> Option<String> {
    Some(match (name, name.split_once('-')) {
        ("ucum", _) => UCUM_SYSTEM.to_owned(),
        ("sct", _) => "http://snomed.info/sct".to_owned(),
        ("loinc", _) => "http://loinc.org".to_owned(),
        (_, Some(("vs", id))) => format!("http://hl7.org/fhir/ValueSet/{id}"),
        (_, Some(("ext", id))) => format!("http://hl7.org/fhir/StructureDefinition/{id}"),
        _ => return None,
    })
}
