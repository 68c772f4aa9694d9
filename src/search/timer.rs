//! Counting searches and their time, for `fhir_stats`.

use std::time::Instant;

use fhir_core::Result;

use crate::counters::figures::Figures;
use crate::counters::{self, Counter, Counters};
use crate::store::Store;

static SEARCHES: Counter = Counter::new("searches_total", "Searches and counts.");
static SEARCH_TIME: Counter = Counter::new("search_seconds_total", "Time spent in searches and counts.");

/// Counts one search and its time, when it is dropped.
pub struct SearchTimer {
    counters: Counters,
    start: Instant,
    is_new_search: bool,
}

impl SearchTimer {
    pub fn start(store: &Store) -> Self {
        Self { counters: store.counters(), start: Instant::now(), is_new_search: true }
    }

    /// Times a further batch of a search that has been counted already.
    pub fn resume(store: &Store) -> Self {
        Self { counters: store.counters(), start: Instant::now(), is_new_search: false }
    }
}

impl Drop for SearchTimer {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            let time = counters::nanoseconds_since(self.start);
            self.counters.add(&[(&SEARCHES, self.is_new_search.into()), (&SEARCH_TIME, time)]);
        }
    }
}

pub(super) fn report(_: &Store, figures: &mut Figures) -> Result<()> {
    figures.add_counters(&[&SEARCHES, &SEARCH_TIME]);
    Ok(())
}
