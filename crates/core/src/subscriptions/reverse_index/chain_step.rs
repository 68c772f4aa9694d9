//! A step of a chain or a `_has`. It is followed once for all the criteria that begin with it.

use std::sync::Arc;

use super::index_keys::ResourceKeys;
use crate::Result;
use crate::definitions::TypeCode;
use crate::params::reference::{FoundResources, OwnBase};
use crate::predicate::{Predicate, embedded_in};
use crate::registry::{Parameter, Registry};
use crate::search::StoreReader;
use crate::search::references::{OutgoingReferences, ReferenceTargets, url_slot};

/// The store just after a change, or just before it.
pub type StoreState<'a> = (&'a dyn StoreReader, &'a Registry);

/// Steps with equal names lead to the same resources.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct StepName {
    pub start: TypeCode,
    /// The type that refers to the start, for a `_has`.
    pub referrer: Option<TypeCode>,
    pub code: String,
    pub base_url: String,
}

#[derive(Clone)]
pub struct ChainStep {
    pub name: StepName,
    pub parameter: Arc<Parameter>,
}

impl ChainStep {
    /// Visits the resources that the step leads to: stored resources of these types, and resources embedded in
    /// `from`.
    pub fn follow(
        &self,
        from: &ResourceKeys,
        types: &mut dyn Iterator<Item = TypeCode>,
        (data, registry): StoreState,
        visit: &mut dyn FnMut(&ResourceKeys) -> Result<()>,
    ) -> Result<()> {
        let (parameter, own_base) = (&*self.parameter, OwnBase::new(&self.name.base_url));
        let mut scan = |code, predicate: Predicate| match predicate.is_never() {
            true => Ok(()),
            false => {
                data.scan(code, &predicate, &mut |row| visit(&ResourceKeys::new(row.packed(), row.packed())))
            }
        };
        if let Some(referrer) = self.name.referrer {
            let mut start = FoundResources::new(own_base);
            start.add(from.values, url_slot(parameter.holds_canonicals(), self.name.start, registry)?)?;
            return scan(referrer, Arc::new(start).pointed_to_by(&parameter.sources));
        }
        let mut named = ReferenceTargets::default();
        named.note(&OutgoingReferences::new(parameter, own_base), from.values)?;
        for code in types {
            scan(code, named.predicate(code, registry)?)?;
        }
        embedded_in(&parameter.sources, from.values, from.root)
            .try_for_each(|inner| visit(&ResourceKeys::new(inner, from.root)))
    }
}
