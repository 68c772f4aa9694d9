//! Extracts composites. Each selected element becomes one tuple, with the values of each component in turn.

use super::Extraction;
use crate::Result;
use crate::definitions::SearchType;
use crate::fhirpath::selection::{Found, Selected};
use crate::packed::Tag;
use crate::params::token;
use crate::registry::{EvaluatedPlan, SlotPlan};

pub(super) fn extract<'a>(
    element: Found<'a>,
    plan: &SlotPlan,
    extraction: &mut Extraction<'_, 'a>,
) -> Result<()> {
    let resource = extraction.resource();
    let mut parts = Vec::new();
    // Most elements lack one component, and then nothing needs packing. The last is the likeliest.
    for (position, (_, branches)) in plan.components.iter().enumerate().rev() {
        let before = parts.len();
        for branch in branches {
            branch.walk(resource, element.value, &mut |found| {
                parts.push((position, found));
                Ok(())
            })?;
        }
        if parts.len() == before {
            return Ok(());
        }
    }
    let tuple = extraction.out.byte(Tag::TUPLE.0).open();
    for (position, (search_type, _)) in plan.components.iter().enumerate() {
        let start = extraction.out.open();
        for (_, found) in parts.iter().filter(|(of, _)| *of == position) {
            match search_type {
                SearchType::Token => token::extract_codes(*found, &mut extraction.out)
                    .map_err(|error| error.at(plan.location_of(*found)))?,
                _ => extraction.element(*search_type, *found, plan)?,
            }
        }
        extraction.out.close(start);
    }
    extraction.out.close(tuple);
    Ok(())
}

pub(super) fn extract_evaluated(
    element: &Selected,
    plan: &EvaluatedPlan,
    extraction: &mut Extraction,
) -> Result<()> {
    let tuple = extraction.out.byte(Tag::TUPLE.0).open();
    let definitions = extraction.definitions();
    for (search_type, values) in plan.component_types.iter().zip(&element.parts) {
        let start = extraction.out.open();
        for found in values.iter().filter_map(|value| value.found(definitions)) {
            match search_type {
                SearchType::Token => token::extract_codes(found, &mut extraction.out)?,
                _ => extraction.value(*search_type, found, None)?,
            }
        }
        extraction.out.close(start);
    }
    extraction.out.close(tuple);
    Ok(())
}
