//! Any FHIRPath, through the evaluator of octofhir-fhirpath.
//!
//! The crate supplies the language: operators, functions and control flow. Its reading of resources
//! is lossy. It takes decimals through f64, gives a Quantity's unit as its code, and answers
//! `Observation.reference` with `referenceRange`. So `rewrite` turns each step of a path into a call
//! of one of our own `functions`, and every call is charged to a `budget`, because running out of
//! memory would end the process.

mod budget;
mod functions;
mod items;
mod quantities;
mod registry;
mod rewrite;

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::pin;
use std::sync::Arc;

use octofhir_fhirpath::ast::ExpressionNode as Node;
use octofhir_fhirpath::core::node::FhirNode;
use octofhir_fhirpath::{Collection, EmptyModelProvider, EvaluationContext, FhirPathError, FhirPathValue};

use super::{Evaluated, syntax};
use crate::definitions::Definitions;
use crate::error::quoted;
use crate::jsonb::{Json, Jsonb};
use crate::{Error, Result, interrupt};

/// Evaluates an expression on a resource, or on any other JSON. Values from the document come back
/// as they were written. `resolve()` reaches contained resources and the entries of a Bundle.
pub fn evaluate(defs: &'static Definitions, resource: Json, expression: &str) -> Result<Vec<Jsonb>> {
    resource.check_limits()?;
    let values = Expression::parse(defs, expression)?.evaluate(resource, &[])?;
    Ok(values.into_iter().map(|evaluated| evaluated.value).collect())
}

/// An expression that has been checked, for evaluating many times.
pub struct Expression {
    defs: &'static Definitions,
    text: String,
    tree: Node,
}

impl Expression {
    pub fn parse(defs: &'static Definitions, text: &str) -> Result<Self> {
        Self::of_tree(defs, text, syntax::parse(text)?)
    }

    pub(super) fn of_tree(defs: &'static Definitions, text: &str, tree: Node) -> Result<Self> {
        Ok(Self { defs, text: text.to_owned(), tree: rewrite::rewrite(defs, tree)? })
    }

    pub(super) fn text(&self) -> &str {
        &self.text
    }

    /// Each variable is a document or nothing. The depth of every document must have been checked.
    pub fn evaluate(&self, resource: Json, variables: &[(&str, Option<Json>)]) -> Result<Vec<Evaluated>> {
        self.evaluate_with_parts(resource, variables, &[])
    }

    /// Also evaluates each of `parts` on each value.
    pub(super) fn evaluate_with_parts(
        &self,
        resource: Json,
        variables: &[(&str, Option<Json>)],
        parts: &[&Expression],
    ) -> Result<Vec<Evaluated>> {
        let Self { defs, text: expression, tree } = self;
        let mut document_bytes = 0;
        let mut read = |json| items::read(json, &mut document_bytes);
        let document = read(resource);
        let variables: Vec<_> = variables.iter().map(|(name, json)| (*name, json.map(&mut read))).collect();
        budget::start(document_bytes);
        let outcome = catch_unwind(AssertUnwindSafe(|| run(defs, &document, &variables, tree, parts)));
        let failure = match outcome {
            Ok(_) if budget::is_spent() => return Err(budget::exceeded()),
            Ok(Ok(values)) => return written(defs, &values),
            Ok(Err(
                FhirPathError::EvaluationError { message, .. } | FhirPathError::TypeError { message, .. },
            )) => message,
            Ok(Err(other)) => other.to_string(),
            // The crate panics where arithmetic overflows. The host's interrupts carry other payloads.
            Err(panic) if panic.is::<&str>() || panic.is::<String>() => {
                "a number or a unit is out of the evaluator's range".to_owned()
            }
            Err(interruption) => resume_unwind(interruption),
        };
        let failure: String = failure.chars().filter(|c| !c.is_control()).take(300).collect();
        Err(Error::invalid(format!("cannot evaluate {}: {failure}", quoted(expression))))
    }
}

/// A value, with what each part yields from it.
struct Item(FhirPathValue, Vec<Vec<Item>>);

fn written(defs: &Definitions, values: &[Item]) -> Result<Vec<Evaluated>> {
    let write = |Item(value, parts): &Item| {
        Ok(Evaluated {
            value: items::to_jsonb(defs, value)?,
            type_name: items::type_name(defs, value),
            parts: parts.iter().map(|part| written(defs, part)).collect::<Result<_>>()?,
        })
    };
    values.iter().map(write).collect()
}

fn run(
    defs: &'static Definitions,
    document: &FhirNode,
    variables: &[(&str, Option<FhirNode>)],
    tree: &Node,
    parts: &[&Expression],
) -> octofhir_fhirpath::Result<Vec<Item>> {
    let items_of = |value| {
        let mut items = Vec::new();
        items::push_items(defs, items::Member { value, ..Default::default() }, false, &mut items)
            .map(|()| items)
    };
    let context =
        EvaluationContext::new(items_of(document)?.into(), Arc::new(EmptyModelProvider), None, None, None);
    for (name, document) in variables {
        let item = document.as_ref().map(items_of).transpose()?.and_then(|mut items| items.pop());
        context.set_variable((*name).to_owned(), item.unwrap_or(FhirPathValue::Empty));
    }
    items_in(defs, &context, tree, parts)
}

fn items_in(
    defs: &'static Definitions,
    context: &EvaluationContext,
    tree: &Node,
    parts: &[&Expression],
) -> octofhir_fhirpath::Result<Vec<Item>> {
    let mut evaluation = pin!(registry::evaluator(defs).evaluate_node(tree, context));
    let result = futures::executor::block_on(poll_fn(|task| {
        interrupt::check();
        evaluation.as_mut().poll(task)
    }))?;
    let mut values = Vec::new();
    items::flatten(result.value, &mut values);
    let with_parts = |value: FhirPathValue| {
        let parts = parts.iter().map(|part| {
            let on_value = context.create_child_context(Collection::single(value.clone()));
            on_value.set_this(value.clone());
            items_in(defs, &on_value, &part.tree, &[])
        });
        let parts = parts.collect::<octofhir_fhirpath::Result<_>>()?;
        Ok(Item(value, parts))
    };
    values.into_iter().map(with_parts).collect()
}

fn failure(message: impl Into<String>) -> FhirPathError {
    FhirPathError::evaluation_error(octofhir_fhirpath::core::error_code::FP0054, message)
}
