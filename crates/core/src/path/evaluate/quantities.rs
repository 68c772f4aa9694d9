//! Converts quantities with `crate::ucum` before the evaluator compares or adds them, because its
//! own factors are wrong for many units.

use std::sync::Arc;

use async_trait::async_trait;
use bigdecimal::BigDecimal;
use octofhir_fhirpath::core::node::FhirNode;
use octofhir_fhirpath::evaluator::{OperationEvaluator, OperatorMetadata};
use octofhir_fhirpath::{Collection, EvaluationContext, EvaluationResult, FhirPathValue as Value, Result};

use crate::ucum;

/// As many as the evaluator's decimals hold.
const DIGITS: u64 = 28;

/// Whether the text is safe for the evaluator's unit parser, which recurses on parentheses and
/// multiplies once for each step of an exponent.
pub fn is_tame(unit: &str) -> bool {
    unit.len() <= 256 && unit.split(|c: char| !c.is_ascii_digit()).all(|digits| digits.len() <= 4)
}

/// None for a Quantity without a value, which stays an ordinary element.
pub fn read(quantity: &FhirNode) -> Option<Value> {
    let FhirNode::Number(number) = &quantity["value"] else { return None };
    let unit = quantity["code"].as_str().or(quantity["unit"].as_str()).unwrap_or("1");
    new(number.as_str(), Some(unit).filter(|unit| is_tame(unit))?)
}

pub fn new(number: &str, written_unit: &str) -> Option<Value> {
    // The constructor panics on a unit such as `µg`.
    let safe_unit = written_unit.is_ascii().then(|| written_unit.to_owned());
    let mut quantity = Value::quantity_with_components(number.parse().ok()?, None, safe_unit, None);
    if let Value::Quantity { unit, code, .. } = &mut quantity {
        (*unit, *code) = (Some(written_unit.to_owned()), Some(written_unit.to_owned()));
    }
    Some(quantity)
}

fn unit_of(item: &Value) -> Option<&str> {
    let Value::Quantity { unit, code, .. } = item else { return None };
    code.as_deref().or(unit.as_deref())
}

/// The quantity in another unit, or nothing if it does not convert. None unless both units are UCUM.
pub fn convert(item: &Value, unit: &str) -> Option<Collection> {
    let Value::Quantity { value, .. } = item else { return None };
    if unit_of(item)? == unit {
        return new(&value.to_string(), unit).map(Collection::single);
    }
    let (from, to) = (ucum::canonical(unit_of(item)?)?, ucum::canonical(unit)?);
    if from.dimension != to.dimension {
        return Some(Collection::empty());
    }
    let scaled =
        (value.to_string().parse::<BigDecimal>().ok()? + &from.offset) * &from.numerator * &to.denominator;
    let converted = scaled / (&from.denominator * &to.numerator) - &to.offset;
    Some(new(&converted.with_prec(DIGITS).normalized().to_plain_string(), unit).into_iter().collect())
}

/// An operator that first brings its right side into the unit of its left.
pub struct InOneUnit {
    pub inner: Arc<dyn OperationEvaluator>,
    /// The evaluator compares quantities with a tolerance, and plain decimals exactly.
    pub compares: bool,
}

#[async_trait]
impl OperationEvaluator for InOneUnit {
    async fn evaluate(
        &self,
        input: Collection,
        context: &EvaluationContext,
        mut left: Collection,
        mut right: Collection,
    ) -> Result<EvaluationResult> {
        if let ([first], [second]) = (left.values(), right.values())
            && let Some(converted) = unit_of(first).and_then(|unit| convert(second, unit))
        {
            right = converted;
            if self.compares {
                (left, right) = (magnitudes(&left), magnitudes(&right));
            }
        }
        self.inner.evaluate(input, context, left, right).await
    }

    fn metadata(&self) -> &OperatorMetadata {
        self.inner.metadata()
    }
}

fn magnitudes(quantities: &Collection) -> Collection {
    let magnitude = |item: &Value| match item {
        Value::Quantity { value, .. } => Some(Value::decimal(*value)),
        _ => None,
    };
    quantities.iter().filter_map(magnitude).collect()
}
