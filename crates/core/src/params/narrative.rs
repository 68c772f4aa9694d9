//! A search of narratives other than the resource's own. Each is packed as its folded words.

use serde::{Deserialize, Serialize};

use super::ValueTest;
use super::full_text::{TextQuery, narrative_words};
use crate::Result;
use crate::fhirpath::selection::Found;
use crate::packed::bytes::Writer;
use crate::packed::hash::SlotAddress;
use crate::packed::lookups::CandidateLookups;
use crate::packed::{Tag, Value};
use crate::resource::element::text_member;

pub fn extract(found: Found, out: &mut Writer) -> Result<()> {
    if let Some(markup) = text_member(found.value, "div")? {
        out.value(Tag::NARRATIVE, |out| _ = out.raw(narrative_words(markup).as_bytes()));
    }
    Ok(())
}

#[derive(Serialize, Deserialize)]
pub struct Phrases(TextQuery);

impl Phrases {
    pub fn parse(values: &[&str]) -> Result<Self> {
        TextQuery::parse(values, true).map(Self)
    }
}

impl ValueTest for Phrases {
    fn accepts(&self, value: Value) -> bool {
        value.tag == Tag::NARRATIVE && self.0.matches_words(&String::from_utf8_lossy(value.body))
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        lookups.present(address);
    }
}
