//! Running a search, apart from the SQL.
//!
//! [`resolve`] turns clauses into a [`Predicate`], fetching what chains, lists and terminology need one step at a
//! time. [`plan`] picks the index lookups that find the predicate's candidates. The predicate alone decides what
//! matches, for `fhir_search` and `fhir_matches` alike, so a plan can only change the speed.

pub mod bounds;
pub mod bundle;
pub mod estimate;
pub mod include;
pub mod plan;
pub(crate) mod references;
pub mod resolve;
pub mod sort;
mod sort_value;
pub mod subset;

use std::collections::HashSet;

pub use estimate::Estimate;
pub use references::{OutgoingReferences, ReferenceTargets};

use crate::definitions::TypeCode;
use crate::packed::hash::Key;
use crate::params::full_text::TextQuery;
use crate::predicate::{Predicate, Resources, Visitor};
use crate::{Error, Result};

/// The most resources that one step of a chain, a `_has` or a sort may hand to the next.
pub const MAX_STEP_RESOURCES: usize = 5_000_000;

/// Reads the resources that the caller may see, in one state of the store.
pub trait StoreReader: Resources {
    /// The targets of the references of all resources that the predicate accepts.
    fn reference_targets(
        &self,
        resource_type: TypeCode,
        predicate: &Predicate,
        outlet: &OutgoingReferences,
    ) -> Result<ReferenceTargets> {
        ReferenceTargets::by_scanning(self, resource_type, predicate, outlet)
    }

    /// Roughly how many resources a scan would find, and what finding them would cost.
    fn estimate(&self, resource_type: TypeCode, predicate: &Predicate) -> Result<Estimate>;

    /// Whether [`StoreReader::text_matches`] can do without reading every candidate.
    fn has_index_for(&self, _words: &TextQuery) -> bool {
        false
    }

    /// Visits a replaced version, if it exists.
    fn past_version(&self, resource_type: TypeCode, key: Key, version: i32, visit: Visitor) -> Result<()>;

    /// The keys of the resources that `within` accepts and whose text matches.
    fn text_matches(
        &self,
        resource_type: TypeCode,
        words: &TextQuery,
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
