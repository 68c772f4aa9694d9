//! A search of narratives other than the resource's own. Each is packed as its folded words.

use serde::{Deserialize, Serialize};

use super::Test;
use crate::Result;
use crate::index::bytes::Writer;
use crate::index::entries::Cover;
use crate::index::extract::text_member;
use crate::index::hash::Place;
use crate::index::{Tag, Value};
use crate::path::Found;
use crate::query::words::{Words, narrative_words};

pub fn extract(found: Found, out: &mut Writer) -> Result<()> {
    if let Some(markup) = text_member(found.value, "div")? {
        out.value(Tag::NARRATIVE, |out| _ = out.raw(narrative_words(markup).as_bytes()));
    }
    Ok(())
}

#[derive(Serialize, Deserialize)]
pub struct Phrases(Words);

impl Phrases {
    pub fn parse(values: &[&str]) -> Result<Self> {
        Words::parse(values, true).map(Self)
    }
}

impl Test for Phrases {
    fn accepts(&self, value: Value) -> bool {
        value.tag == Tag::NARRATIVE && self.0.matches_words(&String::from_utf8_lossy(value.body))
    }

    fn cover(&self, place: Place, cover: &mut Cover) {
        cover.present(place);
    }
}
