//! Makes expansions from the store, and swaps them for references in the predicates that go to shards.

use std::any::Any;
use std::sync::Arc;

use super::Terminology;
use crate::Result;
use crate::params::expansion::{Concepts, Expansion, ExpansionRef};
use crate::predicate::{Predicate, Resources};
use crate::registry::Registry;

impl Expansion {
    pub fn new(
        concepts: &Arc<Concepts>,
        data: &dyn Resources,
        registry: &Registry,
        base_url: &str,
    ) -> Result<Self> {
        let codes = Terminology::new(data, registry, base_url).codes(concepts)?;
        Ok(Self::of_codes(codes, concepts, base_url))
    }
}

impl ExpansionRef {
    /// `None` if these resources give no codes, or other codes than the sender's resources gave.
    pub fn expand(&self, data: &dyn Resources, registry: &Registry) -> Option<Expansion> {
        Expansion::new(&self.concepts, data, registry, &self.base_url).ok().filter(|made| self.is_of(made))
    }
}

impl Predicate {
    /// The same predicate, with a reference in the place of each large expansion.
    pub fn with_expansion_refs(&self) -> Self {
        self.with_tests(&mut |test| {
            Some(Arc::new((test as &dyn Any).downcast_ref::<Expansion>()?.reference()?))
        })
    }

    /// The same predicate, with each reference expanded; `None` if `expand` fails for one.
    pub fn with_expansions(
        &self,
        mut expand: impl FnMut(&ExpansionRef) -> Option<Arc<Expansion>>,
    ) -> Option<Self> {
        let mut is_whole = true;
        let predicate = self.with_tests(&mut |test| {
            let expansion = expand((test as &dyn Any).downcast_ref()?);
            is_whole &= expansion.is_some();
            Some(expansion?)
        });
        is_whole.then_some(predicate)
    }
}
