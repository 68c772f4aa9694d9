//! A step of a chain or a `_has`, taken once for all the criteria that begin with it.

use std::sync::Arc;

use super::clues::Shown;
use crate::Result;
use crate::definitions::TypeCode;
use crate::params::reference::{OwnBase, Reached};
use crate::registry::{Parameter, Registry};
use crate::search::links::{Named, Outlet, url_slot};
use crate::search::{Data, Predicate, embedded_in};

/// The store as a change left it, or found it.
pub type Surroundings<'a> = (&'a dyn Data, &'a Registry);

/// Links with equal names lead to the same resources.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Name {
    pub start: TypeCode,
    /// The type that refers to the start, for a `_has`.
    pub referrer: Option<TypeCode>,
    pub code: String,
    pub base_url: String,
}

#[derive(Clone)]
pub struct Link {
    pub name: Name,
    pub parameter: Arc<Parameter>,
}

impl Link {
    /// Visits what it leads to from a resource, among the stored ones of these types and those inside the resource.
    pub fn follow(
        &self,
        from: &Shown,
        types: &mut dyn Iterator<Item = TypeCode>,
        (data, registry): Surroundings,
        visit: &mut dyn FnMut(&Shown) -> Result<()>,
    ) -> Result<()> {
        let (parameter, own_base) = (&*self.parameter, OwnBase::new(&self.name.base_url));
        let mut scan = |code, predicate: Predicate| match predicate.is_never() {
            true => Ok(()),
            false => data.scan(code, &predicate, &mut |row| visit(&Shown::new(row.packed(), row.packed()))),
        };
        if let Some(referrer) = self.name.referrer {
            let mut start = Reached::new(own_base);
            start.add(from.values, url_slot(parameter.holds_canonicals(), self.name.start, registry)?)?;
            return scan(referrer, Arc::new(start).pointed_to_by(&parameter.sources));
        }
        let mut named = Named::default();
        named.note(&Outlet::new(parameter, own_base), from.values)?;
        for code in types {
            scan(code, named.predicate(code, registry)?)?;
        }
        embedded_in(&parameter.sources, from.values, from.root)
            .try_for_each(|inner| visit(&Shown::new(inner, from.root)))
    }
}
