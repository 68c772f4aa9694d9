//! Parsing a query against a store's registry, through this process's cache.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Instant;

use fhir_core::query::cache::{Cache, CacheKey};
use fhir_core::query::{Environment, Handling, ParameterUsage, Search};
use fhir_core::{Result, SqlState};

use super::versions;
use crate::stats::counters::{self, Counter};
use crate::store::Store;
use crate::{jobs, settings};

thread_local! {
    static CACHE: RefCell<Cache> = RefCell::default();
}

pub fn cached() -> usize {
    CACHE.with_borrow(Cache::size)
}

impl Store {
    /// A view that runs the search must be given to `View::serve` with it.
    pub fn parse(&self, query: &str, base_url: &str, handling: Handling) -> Result<Arc<Search>> {
        let (start, capacity) = (Instant::now(), settings::cache_capacity());
        let key = CacheKey::new(self.oid.to_u32(), query, handling, base_url).filter(|_| capacity > 0);
        let known =
            key.as_ref().and_then(|key| CACHE.with_borrow_mut(|cache| cache.get(key, &self.registry)));
        let (search, [count, time]) = match known {
            Some(search) => (search, [Counter::CacheHits, Counter::CacheHitTime]),
            None => {
                let search =
                    self.parse_with(base_url, handling, |environment| Search::parse(query, environment))?;
                if let Some(key) = key {
                    CACHE.with_borrow_mut(|cache| cache.insert(key, &search, &self.registry));
                }
                (search, [Counter::CacheMisses, Counter::CacheMissTime])
            }
        };
        let evicted = CACHE.with_borrow_mut(|cache| cache.shrink_to(capacity)) as u64;
        let amounts = [(count, 1), (time, counters::since(start)), (Counter::CacheEvictions, evicted)];
        counters::add_with_uses(self, &amounts, &search.uses);
        Ok(search)
    }

    /// For a search that was parsed under an earlier snapshot, since its values may have been reclaimed since.
    pub fn check_unchanged(&self, search: &Search) -> Result<()> {
        let registry = super::visible(self)?;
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
        let is_indexed = |code| versions::is_indexed(self, &self.registry, code);
        let lookups = ParameterUsage::new(settings::partial_index(), &is_indexed);
        match parse(Environment { usage: Some(&lookups), ..self.environment(base_url, handling) }) {
            Err(error) if error.state == SqlState::NOT_READY && error.hint.is_none() => {
                Err(error.with_hint(jobs::progress(self)?))
            }
            parsed => parsed,
        }
    }
}
