//! Assembles the evaluator from the crate's functions and ours.

use std::sync::Arc;

use async_trait::async_trait;
use dashmap::DashMap;
use octofhir_fhirpath::evaluator::function_registry::{
    ArgumentEvaluationStrategy, FunctionEvaluatorWrapper, NullPropagationStrategy, PureFunctionEvaluator,
};
use octofhir_fhirpath::evaluator::{Evaluator, FunctionMetadata, create_standard_operator_registry};
use octofhir_fhirpath::{
    BinaryOperator, Collection, EmptyModelProvider, EvaluationResult, FhirPathValue as Value, Result,
};
use once_cell::sync::Lazy;

use super::functions::{FUNCTIONS, Function};
use super::quantities::{self, InOneUnit};
use super::{budget, failure, items};
use crate::definitions::Definitions;

pub fn evaluator(defs: &'static Definitions) -> &'static Evaluator {
    static BY_VERSION: Lazy<DashMap<&str, &Evaluator>> = Lazy::new(|| DashMap::with_shard_amount(2));
    *BY_VERSION.entry(defs.version()).or_insert_with(|| Box::leak(Box::new(assemble(defs))))
}

fn assemble(defs: &'static Definitions) -> Evaluator {
    let mut functions = octofhir_fhirpath::create_function_registry();
    for name in functions.list_functions().into_iter().cloned().collect::<Vec<_>>() {
        if let Some(FunctionEvaluatorWrapper::Pure(inner)) = functions.get_function_wrapper(&name).cloned() {
            let mut metadata = inner.metadata().clone();
            if name == "toQuantity" {
                metadata.signature.max_params = Some(1);
            }
            functions.register_pure_function(Metered::new(defs, metadata, Body::Theirs(inner)));
        }
    }
    for (name, function) in FUNCTIONS {
        let mut metadata = functions.get_metadata(name).cloned().unwrap_or_default();
        (metadata.name, metadata.null_propagation) = (name.to_owned(), NullPropagationStrategy::None);
        functions.register_pure_function(Metered::new(defs, metadata, Body::Ours(function)));
    }

    use BinaryOperator::*;
    let mut operators = create_standard_operator_registry();
    for operator in
        [Equal, NotEqual, LessThan, LessThanOrEqual, GreaterThan, GreaterThanOrEqual, Add, Subtract]
    {
        if let Some(inner) = operators.get_binary_operator(&operator).cloned() {
            let compares = !matches!(operator, Add | Subtract);
            operators.register_binary_operator(operator, Arc::new(InOneUnit { inner, compares }));
        }
    }
    Evaluator::new(Arc::new(operators), Arc::new(functions), Arc::new(EmptyModelProvider), None)
}

/// A function whose results are charged to the budget.
struct Metered {
    defs: &'static Definitions,
    metadata: FunctionMetadata,
    body: Body,
}

enum Body {
    Ours(Function),
    Theirs(Arc<dyn PureFunctionEvaluator>),
}

impl Metered {
    fn new(defs: &'static Definitions, mut metadata: FunctionMetadata, body: Body) -> Arc<Self> {
        // Or the crate would evaluate some arguments on the function's input, without the variables.
        metadata.argument_evaluation = ArgumentEvaluationStrategy::Root;
        Arc::new(Self { defs, metadata, body })
    }

    /// The answer, where the crate's would be wrong.
    fn correction(&self, input: &Collection, arguments: &[Collection]) -> Option<Collection> {
        let [item] = input.values() else { return None };
        match (self.metadata.name.as_str(), item, arguments.first().map(Collection::values)) {
            ("toString", Value::DateTime(..) | Value::Time(..), None) => {
                Some(Value::string(items::source(self.defs, item)?.as_str()?.to_owned()).into())
            }
            ("toQuantity", _, Some([Value::String(unit, ..)])) => quantities::convert(item, unit),
            _ => None,
        }
    }

    /// Refuses in advance the calls that could do harm in one step.
    fn admit(&self, input: &Collection, arguments: &[Collection]) -> Result<()> {
        let input_text = || input.iter().filter_map(Value::as_string);
        let argument_text = || arguments.iter().flatten().filter_map(Value::as_string);
        let input_bytes = || input_text().map(str::len).sum::<usize>();
        let last_argument_bytes = || argument_text().next_back().map_or(0, str::len);
        let occurrences = || {
            let pattern = argument_text().next().unwrap_or_default();
            input_text().map(|text| text.matches(pattern).count()).sum::<usize>()
        };
        budget::charge(match self.metadata.name.as_str() {
            "toChars" => input_bytes().saturating_mul(budget::ITEM_BYTES),
            "split" => occurrences().saturating_mul(budget::ITEM_BYTES),
            "replace" => occurrences().saturating_mul(last_argument_bytes()),
            "replaceMatches" => (input_bytes() + 1).saturating_mul(last_argument_bytes()),
            "join" => input.len().saturating_mul(last_argument_bytes()),
            // These compare every pair, and cannot be interrupted.
            "exclude" | "intersect" | "subsetOf" | "supersetOf" => {
                input.len().saturating_mul(arguments.iter().map(Collection::len).sum())
            }
            "toQuantity" | "convertsToQuantity" => {
                let units = input_text().filter_map(|text| text.split_once('\'')).map(|(_, unit)| unit);
                let is_tame = units.chain(argument_text()).all(quantities::is_tame);
                return if is_tame {
                    Ok(())
                } else {
                    Err(failure("a unit is too long or has too large a number"))
                };
            }
            _ => 0,
        })
    }
}

#[async_trait]
impl PureFunctionEvaluator for Metered {
    async fn evaluate(&self, input: Collection, arguments: Vec<Collection>) -> Result<EvaluationResult> {
        let inner = match &self.body {
            Body::Ours(function) => {
                return Ok(EvaluationResult { value: function(self.defs, &input, &arguments)?.into() });
            }
            Body::Theirs(inner) => inner,
        };
        self.admit(&input, &arguments)?;
        let value = match self.correction(&input, &arguments) {
            Some(value) => value,
            None => inner.evaluate(input, arguments).await?.value,
        };
        budget::charge(value.iter().map(budget::weight).sum())?;
        Ok(EvaluationResult { value })
    }

    fn metadata(&self) -> &FunctionMetadata {
        &self.metadata
    }
}
