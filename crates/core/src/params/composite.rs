//! Composite search. Each selected element is packed as one tuple, so that all parts match within it.

use serde::{Deserialize, Serialize};

use super::{Context, ValueTest, coded_quantity, plain_test, syntax};
use crate::definitions::{ComponentDefinition, SearchType};
use crate::packed::bytes::Reader;
use crate::packed::hash::{SlotAddress, Term};
use crate::packed::lookups::CandidateLookups;
use crate::packed::{Tag, Value, Values};
use crate::{Error, Result};

pub fn components(value: Value<'_>) -> Option<impl Iterator<Item = Values<'_>>> {
    let mut body = value.read(Tag::TUPLE)?;
    Some(std::iter::from_fn(move || (!body.0.is_empty()).then(|| Values(Reader(body.sized())))))
}

#[derive(Serialize, Deserialize)]
pub struct Tuple {
    parts: Vec<Box<dyn ValueTest>>,
    /// The component whose terms find the candidates: the first token, reference or URI.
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

impl ValueTest for Tuple {
    fn accepts(&self, value: Value) -> bool {
        components(value).is_some_and(|components| {
            components.zip(&self.parts).all(|(mut values, test)| values.any(|value| test.accepts(value)))
        })
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        match self.driver {
            Some(position) => self.parts[position].add_lookups(address.component(position), lookups),
            None => lookups.present(address),
        }
    }

    fn finer_terms(&self, address: SlotAddress) -> Option<Vec<Term>> {
        let [codes, quantity, ..] = &self.parts[..] else { return None };
        Some(coded_quantity::terms_between(&codes.listed_codes()?, quantity.written_limits()?, address))
    }
}
