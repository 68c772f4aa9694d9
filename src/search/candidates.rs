//! The trait that finds a search's matches, either in this server's indexes or on the shards.

use std::collections::HashSet;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::Jsonb;
use fhir_core::packed::Slot;
use fhir_core::packed::hash::Key;
use fhir_core::params::full_text::TextQuery;
use fhir_core::predicate::{Predicate, Visitor};
use fhir_core::search::sort::Order;
use fhir_core::search::{OutgoingReferences, ReferenceTargets};
use serde::{Deserialize, Serialize};

use super::reader::SnapshotReader;
use super::top_n::TopN;
use crate::store::Store;

/// The slots that the caller will read of each match.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Slots {
    All,
    Only(Option<Slot>),
}

/// Finds the versions that the reader's snapshot sees. Only `text_matches` applies the caller's policies.
pub trait Candidates {
    /// Visits every match, in no order.
    fn scan(
        &self,
        reader: &SnapshotReader,
        code: TypeCode,
        predicate: &Predicate,
        slots: Slots,
        visit: Visitor,
    ) -> Result<()>;
    /// Counts the matches. `None` if there is no quicker way than a scan.
    fn count(&self, reader: &SnapshotReader, code: TypeCode, predicate: &Predicate) -> Result<Option<u64>>;
    /// Offers at least those matches that belong on the page.
    fn fill(
        &self,
        reader: &SnapshotReader,
        top: &mut TopN,
        code: TypeCode,
        predicate: &Predicate,
        order: &Order,
    ) -> Result<()>;
    /// The resources that the matches refer to.
    fn reference_targets(
        &self,
        reader: &SnapshotReader,
        code: TypeCode,
        predicate: &Predicate,
        references: &OutgoingReferences,
    ) -> Result<ReferenceTargets>;
    /// The keys of the matches of `within` whose documents have these words.
    fn text_matches(
        &self,
        reader: &SnapshotReader,
        code: TypeCode,
        words: &TextQuery,
        within: &Predicate,
    ) -> Result<HashSet<Key>>;

    /// Any number that grows with the store. A sample is taken again when it has changed much.
    fn store_size(&self, reader: &SnapshotReader) -> Result<u32>;
    /// The document of a version, given by its number and its instant, if this node has a copy that saves asking a
    /// shard.
    fn nearby_copy(
        &self,
        store: &Store,
        code: TypeCode,
        id: &str,
        version: (i32, i64),
    ) -> Result<Option<Jsonb>>;
}
