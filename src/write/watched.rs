//! The resources of a statement whose types some feature watches, such as SearchParameters.

use fhir_core::Result;
use fhir_core::packed::Packed;
use fhir_core::rest::Name;

use super::context;
use crate::store::{Store, feature};

#[derive(Default)]
pub struct WatchedWrites(Vec<Name>);

impl WatchedWrites {
    pub fn note(&mut self, store: &Store, version: Packed) {
        let type_name = store.type_name(version.resource_type);
        if feature::all().any(|feature| feature.watched_types.contains(&type_name)) {
            self.0.push((version.resource_type, version.id().into_owned()));
        }
    }

    pub fn finish(self, store: &Store) -> Result<()> {
        if self.0.is_empty() { Ok(()) } else { context::of(store).after_write(store, self.0) }
    }
}
