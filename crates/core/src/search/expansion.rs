//! The codes of some concepts, and the short recipe that a shard can be sent in their place.

use std::any::Any;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use super::terminology::{Concepts, Terminology};
use super::{Predicate, Resources};
use crate::Result;
use crate::index::Value;
use crate::index::entries::Cover;
use crate::index::hash::{self, Place, Term};
use crate::params::Test;
use crate::params::token::Codes;
use crate::portable::{self, shared};
use crate::registry::Registry;

/// Fewer bytes of codes than this cost less to send than to expand.
const MIN_BYTES_FOR_RECIPE: usize = 2 << 10;

pub struct Expansion {
    pub(crate) codes: Codes,
    concepts: Arc<Concepts>,
    base_url: String,
    /// The length and the hash of the codes as they would be sent.
    sent: OnceLock<(usize, i64)>,
}

impl Expansion {
    pub fn new(
        concepts: &Arc<Concepts>,
        data: &dyn Resources,
        registry: &Registry,
        base_url: &str,
    ) -> Result<Self> {
        let codes = Terminology::new(data, registry, base_url).codes(concepts)?;
        Ok(Self { codes, concepts: concepts.clone(), base_url: base_url.to_owned(), sent: OnceLock::new() })
    }

    fn sent(&self) -> (usize, i64) {
        *self.sent.get_or_init(|| {
            let bytes = portable::to_bytes(&self.codes);
            (bytes.len(), hash::of(&bytes))
        })
    }

    pub fn size_in_bytes(&self) -> usize {
        self.sent().0
    }
}

impl Test for Expansion {
    fn accepts(&self, value: Value) -> bool {
        self.codes.accepts(value)
    }

    fn cover(&self, place: Place, cover: &mut Cover) {
        self.codes.cover(place, cover);
    }

    fn exact_terms(&self, place: Place) -> Option<Vec<Term>> {
        self.codes.exact_terms(place)
    }

    fn listed_codes(&self) -> Option<Vec<&[u8]>> {
        self.codes.listed_codes()
    }
}

/// Stands in for an [`Expansion`] in a message.
#[derive(Serialize, Deserialize)]
pub struct Recipe {
    #[serde(with = "shared")]
    concepts: Arc<Concepts>,
    base_url: String,
    digest: i64,
}

impl Recipe {
    pub fn is_of(&self, expansion: &Expansion) -> bool {
        expansion.sent().1 == self.digest
    }

    /// `None` if these resources give other codes than the sender's did, or none.
    pub fn follow(&self, data: &dyn Resources, registry: &Registry) -> Option<Expansion> {
        Expansion::new(&self.concepts, data, registry, &self.base_url).ok().filter(|made| self.is_of(made))
    }
}

impl Test for Recipe {
    fn accepts(&self, _: Value) -> bool {
        unreachable!("a recipe is followed before its predicate is used")
    }

    fn cover(&self, _: Place, _: &mut Cover) {
        unreachable!("a recipe is followed before its predicate is used")
    }
}

impl Predicate {
    /// With a recipe in the place of each large expansion.
    pub fn with_recipes(&self) -> Self {
        self.with_tests(&mut |test| {
            let expansion = (test as &dyn Any).downcast_ref::<Expansion>()?;
            let (_, digest) = Some(expansion.sent()).filter(|(size, _)| *size >= MIN_BYTES_FOR_RECIPE)?;
            let (concepts, base_url) = (expansion.concepts.clone(), expansion.base_url.clone());
            Some(Arc::new(Recipe { concepts, base_url, digest }))
        })
    }

    /// With its expansion in the place of each recipe, or `None` if one cannot be had.
    pub fn with_expansions(&self, mut follow: impl FnMut(&Recipe) -> Option<Arc<Expansion>>) -> Option<Self> {
        let mut is_whole = true;
        let predicate = self.with_tests(&mut |test| {
            let expansion = follow((test as &dyn Any).downcast_ref()?);
            is_whole &= expansion.is_some();
            Some(expansion?)
        });
        is_whole.then_some(predicate)
    }
}
