//! Composite search. Each selected element is packed as one tuple, so that all parts match within it.

use serde::{Deserialize, Serialize};

use super::{Context, Test, plain_test, syntax};
use crate::definitions::{ComponentDefinition, SearchType};
use crate::index::bytes::Reader;
use crate::index::entries::Cover;
use crate::index::extract::Extraction;
use crate::index::hash::{Place, Term};
use crate::index::packed::Values;
use crate::index::{Tag, Value, coded};
use crate::path::{Evaluated, Found};
use crate::registry::{EvaluatedPlan, SlotPlan};
use crate::{Error, Result};

pub fn extract<'a>(element: Found<'a>, plan: &SlotPlan, extraction: &mut Extraction<'_, 'a>) -> Result<()> {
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
                SearchType::Token => super::token::extract_codes(*found, &mut extraction.out)
                    .map_err(|error| error.at(plan.place_of(*found)))?,
                _ => extraction.element(*search_type, *found, plan)?,
            }
        }
        extraction.out.close(start);
    }
    extraction.out.close(tuple);
    Ok(())
}

pub fn extract_evaluated(
    element: &Evaluated,
    plan: &EvaluatedPlan,
    extraction: &mut Extraction,
) -> Result<()> {
    let tuple = extraction.out.byte(Tag::TUPLE.0).open();
    for ((search_type, component), values) in
        plan.component_types.iter().zip(&plan.components).zip(&element.parts)
    {
        let start = extraction.out.open();
        for found in values.iter().filter_map(|value| component.found(value)) {
            match search_type {
                SearchType::Token => super::token::extract_codes(found, &mut extraction.out)?,
                _ => extraction.value(*search_type, found, None)?,
            }
        }
        extraction.out.close(start);
    }
    extraction.out.close(tuple);
    Ok(())
}

pub fn components(value: Value<'_>) -> Option<impl Iterator<Item = Values<'_>>> {
    let mut body = value.read(Tag::TUPLE)?;
    Some(std::iter::from_fn(move || (!body.0.is_empty()).then(|| Values(Reader(body.sized())))))
}

#[derive(Serialize, Deserialize)]
pub struct Tuple {
    parts: Vec<Box<dyn Test>>,
    /// The first part that has terms.
    driver: Option<usize>,
}

impl Tuple {
    pub fn parse(value: &str, definitions: &[ComponentDefinition], context: Context) -> Result<Self> {
        let texts = syntax::split(value, '$');
        if texts.len() != definitions.len() || texts.contains(&"") {
            let kinds: Vec<_> = definitions.iter().map(|component| component.search_type.name()).collect();
            return Err(Error::invalid(format!(
                "expected {} parts, written {}",
                kinds.len(),
                kinds.join("$")
            )));
        }
        let parts =
            definitions.iter().zip(texts).map(|(part, text)| plain_test(part.search_type, &[text], context));
        let has_terms = |part: &ComponentDefinition| {
            matches!(part.search_type, SearchType::Token | SearchType::Reference | SearchType::Uri)
        };
        Ok(Self { parts: parts.collect::<Result<_>>()?, driver: definitions.iter().position(has_terms) })
    }
}

impl Test for Tuple {
    fn accepts(&self, value: Value) -> bool {
        components(value).is_some_and(|components| {
            components.zip(&self.parts).all(|(mut values, test)| values.any(|value| test.accepts(value)))
        })
    }

    fn cover(&self, place: Place, cover: &mut Cover) {
        match self.driver {
            Some(position) => self.parts[position].cover(place.component(position), cover),
            None => cover.present(place),
        }
    }

    fn finer_terms(&self, place: Place) -> Option<Vec<Term>> {
        let [codes, quantity, ..] = &self.parts[..] else { return None };
        Some(coded::terms_between(&codes.listed_codes()?, quantity.written_limits()?, place))
    }
}
