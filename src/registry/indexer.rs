//! Packing versions that are about to be stored, by the latest registry.

use std::sync::Arc;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::index::extract::{extract, extract_leniently};
use fhir_core::jsonb::Json;
use fhir_core::packed::Packed;
use fhir_core::registry::{ParametersHash, Registry};

use crate::pg::lock::{Lock, LockKind};
use crate::pg::scope;
use crate::store::Store;

const INDEXING: LockKind = LockKind(0x4610);
/// A code that no type has. A writer locks it if it cannot know which types it will index.
const ANY_TYPE: TypeCode = TypeCode(0);

/// Writers hold this lock in shared mode until their transaction ends.
fn type_lock(store: &Store, code: TypeCode) -> Lock {
    Lock::new(store.oid, INDEXING, code.0.into())
}

/// Every transaction that has indexed a version of the type holds one of these.
pub fn writer_locks(store: &Store, code: TypeCode) -> [Lock; 2] {
    [code, ANY_TYPE].map(|code| type_lock(store, code))
}

/// Must not outlive the subtransaction in which it was first used, since a rollback releases its locks.
pub struct Indexer<'s> {
    store: &'s Store,
    pub registry: Arc<Registry>,
    locked: Vec<TypeCode>,
}

impl<'s> Indexer<'s> {
    pub fn new(store: &'s Store) -> Self {
        Self { store, registry: store.registry.clone(), locked: Vec::new() }
    }

    /// The registry for writes whose types are not known here, as those on the shards of a distributed store.
    pub fn for_any_type(mut self) -> Result<Arc<Registry>> {
        self.lock([ANY_TYPE].into_iter()).map(|_| self.registry)
    }

    pub fn pack(&mut self, code: TypeCode, document: Json) -> Result<(Vec<u8>, ParametersHash)> {
        self.pack_with(extract, code, document)
    }

    /// An old version cannot be corrected, so a malformed value in it is not an error.
    pub fn pack_past(&mut self, code: TypeCode, document: Json) -> Result<(Vec<u8>, ParametersHash)> {
        self.pack_with(extract_leniently, code, document)
    }

    fn pack_with(
        &mut self,
        extract: fn(&Registry, TypeCode, Json) -> Result<Vec<u8>>,
        code: TypeCode,
        document: Json,
    ) -> Result<(Vec<u8>, ParametersHash)> {
        self.lock([code].into_iter())?;
        loop {
            let packed = extract(&self.registry, code, document)?;
            // The types of the embedded resources are known only after packing. Pack again if the registry has changed.
            if !self.lock(Packed::new(&packed).types())? {
                return self
                    .registry
                    .parameters_hash(Packed::new(&packed))
                    .map(|indexed_with| (packed, indexed_with));
            }
        }
    }

    /// Locks the types, and returns whether the registry has changed.
    fn lock(&mut self, types: impl Iterator<Item = TypeCode>) -> Result<bool> {
        let known = self.locked.len();
        for code in types {
            if !self.locked.contains(&code) {
                type_lock(self.store, code).share();
                self.locked.push(code);
            }
        }
        if self.locked.len() == known {
            return Ok(false);
        }
        let earlier = std::mem::replace(&mut self.registry, self.store.latest_registry()?);
        // A transaction that keeps its snapshot searches by an older registry, and must still find what it writes.
        if self.registry.generation != self.store.registry.generation
            && scope::snapshot_is_fixed()
            && self.locked.iter().any(|code| super::has_dropped(&self.store.registry, &self.registry, *code))
        {
            return Err(super::concurrent_change());
        }
        Ok(earlier.generation != self.registry.generation)
    }
}
