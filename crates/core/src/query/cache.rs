//! Parsed queries, kept by their text. The least recently used goes first.
//!
//! An entry remembers what each of its names meant. A new generation of the registry makes it check
//! those, so a parameter's change costs only the entries that looked that parameter up.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::{Handling, Search};
use crate::registry::{Registry, State};

/// Larger queries are rarely repeated, and would let a few entries take much memory.
const MAX_QUERY_BYTES: usize = 4096;
const MAX_USES: usize = 500;
/// A short query on many types can be large, so the entries share this much for each that there may be.
const BYTES_PER_ENTRY: usize = 8 << 10;
const MIN_TOTAL_BYTES: usize = 8 << 20;
const MAX_TOTAL_BYTES: usize = 64 << 20;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key {
    store: u32,
    handling: Handling,
    base_url: String,
    query: String,
}

impl Key {
    pub fn new(store: u32, query: &str, handling: Handling, base_url: &str) -> Option<Self> {
        (query.len() <= MAX_QUERY_BYTES).then(|| Self {
            store,
            handling,
            base_url: base_url.to_owned(),
            query: query.to_owned(),
        })
    }
}

struct Kept {
    search: Arc<Search>,
    generation: i64,
    fingerprints: Vec<i64>,
    used_at: u64,
}

#[derive(Default)]
pub struct Cache {
    kept: HashMap<Arc<Key>, Kept>,
    by_age: BTreeMap<u64, Arc<Key>>,
    clock: u64,
    bytes: usize,
}

fn fingerprints(search: &Search, registry: &Registry) -> Vec<i64> {
    let of = |used: &super::Use| match used.code.as_str() {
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

fn is_lasting(search: &Search, registry: &Registry) -> bool {
    let is_settled = |used: &super::Use| match &used.found {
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
    pub fn get(&mut self, key: &Key, registry: &Registry) -> Option<Arc<Search>> {
        let kept = self.kept.get_mut(key)?;
        let shared_key = self.by_age.remove(&kept.used_at)?;
        if kept.generation != registry.generation && kept.fingerprints != fingerprints(&kept.search, registry)
        {
            self.forget(key);
            return None;
        }
        self.clock += 1;
        (kept.generation, kept.used_at) = (registry.generation, self.clock);
        self.by_age.insert(self.clock, shared_key);
        Some(kept.search.clone())
    }

    /// Keeps a search that `get` has just missed, unless it could mean something else next time.
    pub fn insert(&mut self, key: Key, search: &Arc<Search>, registry: &Registry) {
        if is_lasting(search, registry) {
            self.clock += 1;
            let (key, fingerprints) = (Arc::new(key), fingerprints(search, registry));
            self.by_age.insert(self.clock, key.clone());
            let kept = Kept {
                search: search.clone(),
                generation: registry.generation,
                fingerprints,
                used_at: self.clock,
            };
            self.forget(&key);
            self.bytes += search.bytes;
            self.kept.insert(key, kept);
        }
    }

    /// Returns how many entries had to go.
    pub fn shrink_to(&mut self, capacity: usize) -> usize {
        let before = self.kept.len();
        let most_bytes = capacity.saturating_mul(BYTES_PER_ENTRY).clamp(MIN_TOTAL_BYTES, MAX_TOTAL_BYTES);
        while (self.kept.len() > capacity || self.bytes > most_bytes)
            && let Some((_, key)) = self.by_age.pop_first()
        {
            self.forget(&key);
        }
        before - self.kept.len()
    }

    fn forget(&mut self, key: &Key) {
        if let Some(kept) = self.kept.remove(key) {
            self.by_age.remove(&kept.used_at);
            self.bytes -= kept.search.bytes;
        }
    }

    pub fn size(&self) -> usize {
        self.kept.len()
    }
}
