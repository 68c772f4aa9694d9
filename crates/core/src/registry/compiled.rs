//! Keeps compiled [`TypeIndex`]es, which take 5 MB for all types, in bounded memory for any number of stores.

use std::sync::{Arc, LazyLock, Mutex, PoisonError, Weak};

use dashmap::DashMap;

use super::TypeIndex;
use crate::Result;
use crate::definitions::{Definitions, TypeCode};
use crate::memory::Meter;

/// For the custom indexes of all registries but the last few that compiled one.
const MAX_IDLE_BYTES: usize = 4 << 20;
const ALWAYS_KEPT_REGISTRIES: usize = 2;

/// By the address of the definitions, and the type.
static BUILT_IN: LazyLock<DashMap<(usize, TypeCode), Arc<TypeIndex>>> =
    LazyLock::new(|| DashMap::with_shard_amount(2));

/// The caches that are not empty, in the order in which they last grew.
static FILLED: Mutex<Vec<Weak<Customized>>> = Mutex::new(Vec::new());

/// The index of a type that has only its built-in parameters. Every store of a FHIR version shares it.
pub(super) fn built_in(
    definitions: &'static Definitions,
    resource_type: TypeCode,
    compile: impl FnOnce() -> Result<TypeIndex>,
) -> Result<Arc<TypeIndex>> {
    let key = (std::ptr::from_ref(definitions).addr(), resource_type);
    if let Some(index) = BUILT_IN.get(&key) {
        return Ok(Arc::clone(&index));
    }
    let index = Arc::new(compile()?);
    BUILT_IN.insert(key, Arc::clone(&index));
    Ok(index)
}

/// One registry's indexes of the types whose parameters the store has changed, each with its size.
pub(super) struct Customized(DashMap<TypeCode, (Arc<TypeIndex>, usize)>);

impl Customized {
    pub fn new() -> Arc<Self> {
        Arc::new(Self(DashMap::with_shard_amount(2)))
    }

    pub fn copy_where(&self, is_valid: impl Fn(TypeCode) -> bool) -> Arc<Self> {
        let copy = Self::new();
        for known in self.0.iter().filter(|known| is_valid(*known.key())) {
            copy.0.insert(*known.key(), known.value().clone());
        }
        copy.empty_idle_others();
        copy
    }

    pub fn get_or_compile(
        self: &Arc<Self>,
        resource_type: TypeCode,
        compile: impl FnOnce() -> Result<TypeIndex>,
    ) -> Result<Arc<TypeIndex>> {
        if let Some(known) = self.0.get(&resource_type) {
            return Ok(Arc::clone(&known.0));
        }
        let meter = Meter::start();
        let index = Arc::new(compile()?);
        self.0.insert(resource_type, (Arc::clone(&index), meter.bytes()));
        self.empty_idle_others();
        Ok(index)
    }

    fn empty_idle_others(self: &Arc<Self>) {
        let mut filled = FILLED.lock().unwrap_or_else(PoisonError::into_inner);
        filled.retain(|other| other.upgrade().is_some_and(|o| !Arc::ptr_eq(&o, self) && !o.0.is_empty()));
        filled.push(Arc::downgrade(self));
        let mut bytes = 0;
        for idle in filled.iter().rev().skip(ALWAYS_KEPT_REGISTRIES).filter_map(Weak::upgrade) {
            bytes += idle.0.iter().map(|known| known.1).sum::<usize>();
            if bytes > MAX_IDLE_BYTES {
                idle.0.clear();
                idle.0.shrink_to_fit();
            }
        }
    }
}
