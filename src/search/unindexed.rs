//! `fhir.partial_index = evaluate`: stale versions are left out of every lookup, and extracted afresh.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use fhir_core::definitions::TypeCode;
use fhir_core::index::extract::extract_leniently;
use fhir_core::packed::hash::Key;
use fhir_core::predicate::{Predicate, Row, Visitor};
use fhir_core::query::Search;
use fhir_core::{Error, Result};

use super::reader::SnapshotReader;
use crate::pg::sql::Flow;
use crate::registry::versions::{IndexedVersion, VersionRange};
use crate::store::head::Version;

/// The most memory that the fresh values of one type may take.
const MAX_BYTES: usize = 200 << 20;

/// For each resource whose version at the reader's snapshot is stale: its newly extracted values, its version number,
/// and whether that version is in `history`.
type Reextracted = HashMap<Key, (Vec<u8>, i32, bool)>;

#[derive(Default)]
pub struct Unindexed(RefCell<HashMap<TypeCode, Rc<Reextracted>>>);

impl SnapshotReader<'_> {
    /// Readies the reader for a search that may use a parameter which some versions lack.
    pub fn for_search(mut self, search: &Search) -> Self {
        self.unindexed = search.evaluates.then(Unindexed::default);
        self
    }

    fn fresh(&self, unindexed: &Unindexed, code: TypeCode) -> Result<Rc<Reextracted>> {
        if let Some(known) = unindexed.0.borrow().get(&code) {
            return Ok(known.clone());
        }
        let (mut fresh, mut bytes) = (Reextracted::new(), 0);
        for range in
            VersionRange::whole(code).into_iter().filter(|range| !range.is_past || self.snapshot.is_some())
        {
            range.walk(self.store, &mut |version| {
                if version.is_stale(&self.store.registry)?
                    && self.is_alive(version.values(), version.number, version.tx, version.replaced_by)?
                    && let Some(values) = self.extracted(version)?
                {
                    bytes += values.len() + 64;
                    fresh.insert(version.values().key(), (values, version.number, range.is_past));
                }
                if bytes > MAX_BYTES {
                    let message = format!(
                        "too many of type {} are not indexed to evaluate them",
                        self.store.type_name(code)
                    );
                    return Err(Error::limit(message).with_hint("Wait for the reindex job."));
                }
                Ok(Flow::Continue)
            })?;
        }
        Ok(unindexed.0.borrow_mut().entry(code).or_insert(Rc::new(fresh)).clone())
    }

    /// Newly extracted values for an old version that a versioned reference names. `None` unless `unindexed` is set.
    pub(super) fn evaluated_past(&self, version: &Version, replaced_by: i64) -> Result<Option<Vec<u8>>> {
        let Version { packed, number, tx, indexed_with, .. } = version;
        let indexed = IndexedVersion {
            packed,
            indexed_with: *indexed_with,
            number: *number,
            tx: *tx,
            replaced_by: Some(replaced_by),
        };
        if self.unindexed.is_some() { self.extracted(indexed) } else { Ok(None) }
    }

    fn extracted(&self, version: IndexedVersion) -> Result<Option<Vec<u8>>> {
        let code = version.values().resource_type;
        version.with_document(self.store, |document| extract_leniently(&self.store.registry, code, document))
    }

    /// Whether this resource is stale, and so is left to [`SnapshotReader::scan_unindexed`].
    pub(super) fn is_unindexed(&self, row: Row) -> Result<bool> {
        let Some(unindexed) = &self.unindexed else { return Ok(false) };
        Ok(self.fresh(unindexed, row.packed().resource_type)?.contains_key(&row.packed().key()))
    }

    /// The matches among the stale versions, without regard to policies.
    pub(super) fn scan_unindexed(&self, code: TypeCode, predicate: &Predicate, visit: Visitor) -> Result<()> {
        let Some(unindexed) = &self.unindexed else { return Ok(()) };
        for (values, version, is_past) in self.fresh(unindexed, code)?.values() {
            crate::pg::check_for_interrupts();
            let row = Row { values, version: *version, is_past: *is_past };
            if predicate.accepts(row.packed()) {
                visit(row)?;
            }
        }
        Ok(())
    }
}
