//! FHIRPath over binary jsonb.
//!
//! | Stage | Files |
//! |---|---|
//! | Text to a syntax tree | `scan`, `syntax` |
//! | The checker gives each node its types and cardinality | `check`, `types`, `tree` |
//! | The evaluator streams items into a callback | `evaluate`, `member`, `resolve`, `operators`, `equality` |
//! | The table of functions | `functions` |
//! | Values | `item`, `decimal`, `temporal`, `quantity`, `pattern` |
//! | Uses of a checked expression | `any_resource` for a column of documents; `selection` and `normal_form` for search |

mod any_resource;
mod check;
mod decimal;
mod equality;
mod evaluate;
mod functions;
mod item;
mod member;
mod normal_form;
mod operators;
mod pattern;
mod quantity;
mod resolve;
mod scan;
pub mod selection;
mod syntax;
mod temporal;
mod tree;
mod types;

use std::sync::Arc;

pub use any_resource::{AnyResource, Purpose};
pub use functions::{Reads, function_signatures};
pub use item::{Item, Node, Value};
pub use quantity::Quantity;
pub use temporal::Temporal;
pub use types::{Class, Type, Types};

use crate::definitions::Definitions;
use crate::jsonb::Jsonb;
use crate::{Error, Result};
use evaluate::Scope;
use tree::Arm;

/// Receives the items of a collection, in order.
pub type Sink<'s, 'a> = &'s mut dyn FnMut(&Item<'a>) -> Result<()>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// Forgives what loses nothing. An operator on types that do not go together gives nothing, as with
    /// `value > 5` on a CodeableConcept, and some functions of one value go over several.
    Standard,
    /// Refuses those, what HL7's strict mode does, and every [`Expression::mistake`].
    Strict,
    /// For search parameters and topics, where an error refuses a write. `as` filters any number of items,
    /// and an operator that gets several takes the first, as in every release.
    Search,
}

/// What the checker knows of the places where an expression will be evaluated.
#[derive(Clone)]
pub struct Environment {
    pub definitions: &'static Definitions,
    pub dialect: Dialect,
    /// Of the one item that the expression starts at, which is also `%context`.
    pub focus: Types,
    /// Of `%resource`.
    pub resource: Types,
    /// Of `%rootResource`.
    pub root_resource: Types,
    /// Each holds at most one item, and hides a built-in variable of its name.
    pub variables: Vec<(String, Types)>,
}

impl Environment {
    /// For an expression that starts at a whole document.
    pub fn new(definitions: &'static Definitions, dialect: Dialect, document: Types) -> Self {
        let (focus, resource) = (document.clone(), document.clone());
        Self { definitions, dialect, focus, resource, root_resource: document, variables: Vec::new() }
    }
}

/// What one evaluation can read. The items must have the types that the [`Environment`] promised.
#[derive(Clone, Copy)]
pub struct Context<'c, 'a> {
    pub focus: &'c [Item<'a>],
    pub resource: &'c [Item<'a>],
    pub root_resource: &'c [Item<'a>],
    pub variables: &'c [(&'c str, &'c [Item<'a>])],
    /// Unix microseconds. Without them, reading the clock is an error.
    pub now: Option<i64>,
    pub host: &'c dyn Host,
}

impl<'c, 'a> Context<'c, 'a> {
    pub fn new(document: &'c [Item<'a>]) -> Self {
        let (focus, resource, root_resource) = (document, document, document);
        Self { focus, resource, root_resource, variables: &[], now: None, host: &NoHost }
    }
}

/// Answers the functions whose values are not in the document. `None` is FHIRPath's empty collection.
pub trait Host {
    /// The target of a reference that leads out of the document.
    fn resolve(&self, _reference: &str) -> Result<Option<Jsonb>> {
        Ok(None)
    }

    fn member_of(&self, _coded: &Item, _value_set: &str) -> Result<Option<bool>> {
        Err(unsupported_function("memberOf"))
    }

    fn subsumes(&self, _ancestor: &Item, _descendant: &Item) -> Result<Option<bool>> {
        Err(unsupported_function("subsumes"))
    }

    fn conforms_to(&self, _item: &Item, _profile: &str) -> Result<Option<bool>> {
        Err(unsupported_function("conformsTo"))
    }
}

struct NoHost;

impl Host for NoHost {}

fn unsupported_function(name: &str) -> Error {
    Error::unsupported(format!("the FHIRPath function {name}() is not supported"))
}

/// An expression that has been checked, for evaluating many times.
#[derive(Clone, Debug)]
pub struct Expression {
    definitions: &'static Definitions,
    dialect: Dialect,
    text: Arc<str>,
    /// At most what its tree takes, roughly.
    bytes: usize,
    /// The operands of its top-level union, or else the whole of it.
    arms: Vec<Arm>,
    is_union: bool,
    /// Whether a part of it is for resource types other than the focus's, and so has not been checked.
    names_other_types: bool,
    mistake: Option<Error>,
    outside_calls: Vec<(&'static str, Reads)>,
}

impl Expression {
    /// Refuses bad syntax, and unknown functions and types. Other faults are kept for [`Self::mistake`].
    pub fn compile(environment: &Environment, text: &str) -> Result<Self> {
        check::expression(environment, text, &syntax::parse(text)?)
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// The first part that can never work, such as a misspelt element. Evaluation takes it for absent.
    pub fn mistake(&self) -> Result<()> {
        self.mistake.clone().map_or(Ok(()), Err)
    }

    /// The functions in it whose values do not follow from the document.
    pub fn outside_calls(&self) -> &[(&'static str, Reads)] {
        &self.outside_calls
    }

    pub fn types(&self) -> Types {
        Types::any_of(self.arms.iter().map(|arm| &arm.expr.types))
    }

    /// Whether it never yields more than one item.
    pub fn is_single(&self) -> bool {
        self.arms.len() <= 1 && self.arms.iter().all(|arm| arm.expr.is_single)
    }

    /// Leaves out the arms that start at other resource types. `Practitioner.name.count()` then gives a
    /// Patient nothing, where it would give a zero.
    pub fn without_other_types(mut self) -> Self {
        self.arms.retain(|arm| !arm.is_for_another_type);
        self
    }

    /// Yields a primitive that has only extensions too: see [`Item::has_content`].
    pub fn evaluate<'a>(&self, context: &Context<'_, 'a>, sink: Sink<'_, 'a>) -> Result<()> {
        Scope::run(self.definitions, context, self.dialect, false, |scope| match self.arms.as_slice() {
            [only] if !self.is_union => scope.each(&only.expr, sink),
            arms => scope.union(arms.iter().map(|arm| &arm.expr), sink),
        })
    }

    /// The values as JSON. Those of the document come back as they were written.
    pub fn evaluate_to_json(&self, context: &Context<'_, '_>) -> Result<Vec<Jsonb>> {
        let (mut values, allowance) = (Vec::new(), evaluate::Allowance::of(context));
        self.evaluate(context, &mut |item| {
            if item.has_content() {
                let value = item.to_jsonb()?;
                allowance.charge(size_of::<Jsonb>() + value.as_bytes().len())?;
                values.push(value);
            }
            Ok(())
        })?;
        Ok(values)
    }
}
