//! Parsed queries, cached by their text. The least recently used entry is evicted first.
//!
//! An entry remembers which definition each of its parameters had, and checks them again in a new generation of the
//! registry. So a change to one parameter evicts only the queries that use it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::{Handling, Search};
use crate::registry::{Registry, State};

/// Larger queries are rarely repeated, and would let a few entries take much memory.
const MAX_QUERY_BYTES: usize = 4096;
const MAX_USES: usize = 500;
/// A short query on many types can take much memory. So the cache's size in bytes is limited too, to this much for
/// each entry that it may hold.
const BYTES_PER_ENTRY: usize = 8 << 10;
const MIN_TOTAL_BYTES: usize = 8 << 20;
const MAX_TOTAL_BYTES: usize = 64 << 20;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct CacheKey {
    store: u32,
    handling: Handling,
    base_url: String,
    query: String,
}

impl CacheKey {
    pub fn new(store: u32, query: &str, handling: Handling, base_url: &str) -> Option<Self> {
        (query.len() <= MAX_QUERY_BYTES).then(|| Self {
            store,
            handling,
            base_url: base_url.to_owned(),
            query: query.to_owned(),
        })
    }
}

struct CachedSearch {
    search: Arc<Search>,
    generation: i64,
    fingerprints: Vec<i64>,
    used_at: u64,
}

#[derive(Default)]
pub struct Cache {
    searches: HashMap<Arc<CacheKey>, CachedSearch>,
    by_age: BTreeMap<u64, Arc<CacheKey>>,
    clock: u64,
    bytes: usize,
}

fn fingerprints(search: &Search, registry: &Registry) -> Vec<i64> {
    let of = |used: &super::ParameterUse| match used.code.as_str() {
        "*" => registry.generation,
        code => registry.fingerprint(used.resource_type, code),
    };
    search.uses.iter().map(of).collect()
}

/// `ap` on a date reads the clock. Text that only looks like it merely goes uncached.
fn may_read_clock(value: &str) -> bool {
    let is_prefix = |at: usize| {
        !value[..at].ends_with(char::is_alphanumeric) && !value[at + 2..].starts_with(char::is_alphabetic)
    };
    value.to_ascii_lowercase().match_indices("ap").any(|(at, _)| is_prefix(at))
}

fn is_cacheable(search: &Search, registry: &Registry) -> bool {
    let is_settled = |used: &super::ParameterUse| match &used.found {
        Some(parameter) => parameter.state == State::Ready,
        None => used.code != "*" || registry.unsettled_types().is_empty(),
    };
    search.page.is_none()
        && search.bytes <= MIN_TOTAL_BYTES
        && search.uses.len() <= MAX_USES
        && search.uses.iter().all(is_settled)
        && !search.applied.iter().any(|(_, value)| may_read_clock(value))
}

impl Cache {
    pub fn get(&mut self, key: &CacheKey, registry: &Registry) -> Option<Arc<Search>> {
        let cached = self.searches.get_mut(key)?;
        let shared_key = self.by_age.remove(&cached.used_at)?;
        if cached.generation != registry.generation
            && cached.fingerprints != fingerprints(&cached.search, registry)
        {
            self.forget(key);
            return None;
        }
        self.clock += 1;
        (cached.generation, cached.used_at) = (registry.generation, self.clock);
        self.by_age.insert(self.clock, shared_key);
        Some(cached.search.clone())
    }

    /// Keeps a search that `get` has just missed, unless it could mean something else next time.
    pub fn insert(&mut self, key: CacheKey, search: &Arc<Search>, registry: &Registry) {
        if is_cacheable(search, registry) {
            self.clock += 1;
            let (key, fingerprints) = (Arc::new(key), fingerprints(search, registry));
            self.by_age.insert(self.clock, key.clone());
            let cached = CachedSearch {
                search: search.clone(),
                generation: registry.generation,
                fingerprints,
                used_at: self.clock,
            };
            self.forget(&key);
            self.bytes += search.bytes;
            self.searches.insert(key, cached);
        }
    }

    /// Returns how many entries had to go.
    pub fn shrink_to(&mut self, capacity: usize) -> usize {
        let before = self.searches.len();
        let most_bytes = capacity.saturating_mul(BYTES_PER_ENTRY).clamp(MIN_TOTAL_BYTES, MAX_TOTAL_BYTES);
        while (self.searches.len() > capacity || self.bytes > most_bytes)
            && let Some((_, key)) = self.by_age.pop_first()
        {
            self.forget(&key);
        }
        before - self.searches.len()
    }

    fn forget(&mut self, key: &CacheKey) {
        if let Some(cached) = self.searches.remove(key) {
            self.by_age.remove(&cached.used_at);
            self.bytes -= cached.search.bytes;
        }
    }

    pub fn size(&self) -> usize {
        self.searches.len()
    }
}
