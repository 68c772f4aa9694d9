//! Running a search, apart from the SQL.
//!
//! [`resolve`] turns clauses into a [`Predicate`], fetching what chains, lists and terminology need one
//! step at a time. [`plan`] picks the index lookups that find its candidates. The predicate alone decides
//! what matches, for `fhir_search` and `fhir_matches` alike, so a plan can only change the speed.

pub mod bounds;
pub mod bundle;
pub mod expansion;
pub mod forecast;
pub mod include;
pub(crate) mod links;
pub mod plan;
mod predicate;
mod rank;
pub mod resolve;
pub mod roster;
pub mod sort;
pub mod subset;
pub mod terminology;

use std::collections::HashSet;

pub use forecast::Forecast;
pub use links::{Named, Outlet};
pub use predicate::Predicate;
pub(crate) use predicate::embedded_in;

use crate::definitions::TypeCode;
use crate::index::hash::Key;
use crate::index::{Packed, Slot};
use crate::jsonb::Jsonb;
use crate::query::words::Words;
use crate::{Error, Result};

/// The most resources that one step of a chain, a `_has` or a sort may hand to the next.
pub const MAX_STEP_RESOURCES: usize = 5_000_000;

/// One version of a resource, as the index knows it.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub values: &'a [u8],
    pub version: i32,
    /// Whether its document is in the history and not in the resource table.
    pub is_past: bool,
}

impl<'a> Row<'a> {
    pub fn packed(self) -> Packed<'a> {
        Packed::new(self.values)
    }
}

pub type Visitor<'v> = &'v mut dyn FnMut(Row) -> Result<()>;

pub trait Resources {
    /// Visits each resource of a type that the predicate accepts, once, in no order.
    fn scan(&self, resource_type: TypeCode, predicate: &Predicate, visit: Visitor) -> Result<()>;

    /// As [`Resources::scan`], for a visitor that reads a resource's id and at most one of its slots.
    fn skim(
        &self,
        resource_type: TypeCode,
        predicate: &Predicate,
        _slot: Option<Slot>,
        visit: Visitor,
    ) -> Result<()> {
        self.scan(resource_type, predicate, visit)
    }

    fn read(&self, resource_type: TypeCode, id: &str) -> Result<Option<Jsonb>>;
}

/// The resources that the caller may see, at one moment.
pub trait Data: Resources {
    /// What the resources that the predicate accepts lead to.
    fn named(&self, resource_type: TypeCode, predicate: &Predicate, outlet: &Outlet) -> Result<Named> {
        Named::by_scanning(self, resource_type, predicate, outlet)
    }

    /// Roughly how many resources a scan would find, and what finding them would cost.
    fn estimate(&self, resource_type: TypeCode, predicate: &Predicate) -> Result<Forecast>;

    /// Whether [`Data::text_matches`] can do without reading every candidate.
    fn has_index_for(&self, _words: &Words) -> bool {
        false
    }

    /// Visits a replaced version, if it exists.
    fn past_version(&self, resource_type: TypeCode, key: Key, version: i32, visit: Visitor) -> Result<()>;

    /// Those among the resources that `within` accepts whose text matches.
    fn text_matches(
        &self,
        resource_type: TypeCode,
        words: &Words,
        within: &Predicate,
    ) -> Result<HashSet<Key>>;
}

pub fn check_step_size(size: usize) -> Result<()> {
    if size > MAX_STEP_RESOURCES {
        return Err(Error::limit(format!(
            "one step of the search reaches more than {MAX_STEP_RESOURCES} resources"
        ))
        .with_hint("Add a parameter that narrows either end of the link."));
    }
    Ok(())
}
