//! Parsing a query against a store's registry, through this process's cache.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Instant;

use fhir_core::definitions::TypeCode;
use fhir_core::packed::hash;
use fhir_core::query::cache::{Cache, CacheKey};
use fhir_core::query::{Environment, Handling, ParameterUsage, Search};
use fhir_core::{Result, SqlState};

use super::{jobs, versions};
use crate::counters::figures::Figures;
use crate::counters::{self, Counter};
use crate::settings;
use crate::store::Store;

thread_local! {
    static CACHE: RefCell<Cache> = RefCell::default();
}

static HITS: Counter = Counter::new("cache_hits_total", "Queries found in the cache.");
static HIT_TIME: Counter = Counter::new("cache_hit_seconds_total", "Time spent finding them.");
static MISSES: Counter = Counter::new("cache_misses_total", "Queries that were parsed.");
static MISS_TIME: Counter = Counter::new("cache_miss_seconds_total", "Time spent parsing them.");
static EVICTIONS: Counter =
    Counter::new("cache_evictions_total", "Queries dropped to keep within fhir.cache_capacity.");

pub(super) fn report(figures: &mut Figures) {
    let entries = CACHE.with_borrow(Cache::size) as f64;
    figures.add("cache_entries", "Parsed queries that this connection keeps.", entries);
    figures.add_counters(&[&HITS, &HIT_TIME, &MISSES, &MISS_TIME, &EVICTIONS]);
}

/// The hash under which a parameter's uses are counted.
pub fn usage_hash(resource_type: TypeCode, code: &str) -> u64 {
    (hash::of(code.as_bytes()) as u64).wrapping_add(u64::from(resource_type.0) * 0x9E37_79B9)
}

impl Store {
    /// The reader that runs the search must be prepared with `SnapshotReader::for_search`.
    pub fn parse(&self, query: &str, base_url: &str, handling: Handling) -> Result<Arc<Search>> {
        let (start, capacity) = (Instant::now(), settings::cache_capacity());
        let key = CacheKey::new(self.oid.to_u32(), query, handling, base_url).filter(|_| capacity > 0);
        let known =
            key.as_ref().and_then(|key| CACHE.with_borrow_mut(|cache| cache.get(key, &self.registry)));
        let (search, [count, time]) = match known {
            Some(search) => (search, [&HITS, &HIT_TIME]),
            None => {
                let search =
                    self.parse_with(base_url, handling, |environment| Search::parse(query, environment))?;
                if let Some(key) = key {
                    CACHE.with_borrow_mut(|cache| cache.insert(key, &search, &self.registry));
                }
                (search, [&MISSES, &MISS_TIME])
            }
        };
        let evicted = CACHE.with_borrow_mut(|cache| cache.shrink_to(capacity)) as u64;
        let amounts = [(count, 1), (time, counters::nanoseconds_since(start)), (&EVICTIONS, evicted)];
        let uses = search.uses.iter().filter(|used| used.found.is_some());
        self.counters().add_with_uses(&amounts, uses.map(|used| usage_hash(used.resource_type, &used.code)));
        Ok(search)
    }

    /// Fails if a parameter of a search has been replaced since the search was parsed, under an earlier snapshot.
    pub fn check_unchanged(&self, search: &Search) -> Result<()> {
        let registry = self.visible_registry()?;
        for used in search.uses.iter().filter(|_| registry.generation != 0) {
            let Some(parsed) = &used.found else { continue };
            let index = registry.type_index(used.resource_type)?;
            if index.parameter(&used.code).is_none_or(|now| now.id != parsed.id) {
                return Err(super::concurrent_change());
            }
        }
        Ok(())
    }

    /// Lets `fhir.partial_index` decide about parameters that are not ready, without the cache.
    pub fn parse_with(
        &self,
        base_url: &str,
        handling: Handling,
        parse: impl FnOnce(Environment) -> Result<Arc<Search>>,
    ) -> Result<Arc<Search>> {
        let is_indexed = |code| versions::is_indexed(self, code);
        let lookups = ParameterUsage::new(settings::partial_index(), &is_indexed);
        match parse(Environment { usage: Some(&lookups), ..self.environment(base_url, handling) }) {
            Err(error) if error.state == SqlState::NOT_READY && error.hint.is_none() => {
                Err(error.with_hint(jobs::progress(self)?))
            }
            parsed => parsed,
        }
    }
}
