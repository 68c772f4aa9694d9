//! Finds a page in key order from the GIN index, although GIN returns rows in no order.
//!
//! The keys are split into ranges, called buckets, and every resource has a GIN term for its bucket. A lookup that also
//! requires one of the next few buckets finds the next matches without reading all the others.

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::packed::hash::{self, KEY_BUCKETS, Term};
use fhir_core::search::plan::{BITMAP_ROW_COST, Lookup, POSTING_COST, Plan, TERM_COST};

use super::reader::SnapshotReader;
use super::top_n::TopN;
use crate::pg::datum::Row;
use crate::pg::sql::Flow;

/// A GIN scan does work for each of its terms on each row, so more buckets than this save nothing.
const MAX_BUCKETS: usize = 64;
/// The microseconds to start a lookup.
const ROUND_COST: f64 = 30.0;

/// The estimated result of one GIN lookup of a plan.
#[derive(Clone, Copy)]
pub struct ExpectedRows {
    candidates: f64,
    matches: f64,
}

impl ExpectedRows {
    pub fn of(plan: &Plan, matches: f64) -> Self {
        let lookups = plan.lookups.iter().filter(|lookup| matches!(lookup, Lookup::Terms { .. })).count();
        let candidates = if lookups == 0 { 0.0 } else { plan.rows_by_term() / lookups as f64 };
        Self { candidates, matches: matches * candidates / plan.rows.max(1.0) }
    }

    /// How many buckets should hold `wanted` matches, with a margin for chance.
    fn buckets_for(self, wanted: usize) -> usize {
        let wanted = wanted as f64;
        ((wanted + 1.5 * wanted.sqrt()) * KEY_BUCKETS as f64 / self.matches.max(1e-3)).ceil().clamp(1.0, 1e6)
            as usize
    }

    /// The microseconds saved by reading only this many buckets.
    fn saving(self, buckets: usize) -> f64 {
        let unread = self.candidates * (1.0 - buckets as f64 / KEY_BUCKETS as f64);
        let cost = ROUND_COST + buckets as f64 * TERM_COST + self.candidates * POSTING_COST;
        if buckets > MAX_BUCKETS { 0.0 } else { (unread * BITMAP_ROW_COST - cost).max(0.0) }
    }

    pub fn saving_for_page(self, limit: usize) -> f64 {
        self.saving(self.buckets_for(limit))
    }
}

impl SnapshotReader<'_> {
    /// Offers a lookup's candidates bucket by bucket. Returns false if the lookup must still be run whole.
    pub(super) fn offer_by_buckets(
        &self,
        top: &mut TopN,
        code: TypeCode,
        terms: [&[Term]; 2],
        mut expected: ExpectedRows,
        offer: &mut dyn FnMut(&mut TopN, Row) -> Result<()>,
    ) -> Result<bool> {
        let first = hash::key_bucket(top.first_key(code));
        let (mut next, offered_before) = (first, top.offered);
        loop {
            let end = top.last_key(code).map_or(KEY_BUCKETS, |key| hash::key_bucket(key) + 1);
            if next >= end {
                return Ok(true);
            }
            let found = top.offered - offered_before;
            if next > first {
                expected.matches = (found as f64 + 0.5) * KEY_BUCKETS as f64 / (next - first) as f64;
            }
            let count = expected.buckets_for(top.limit.saturating_sub(found).max(1)).min(end - next);
            if expected.saving(count) == 0.0 {
                return Ok(false);
            }
            let buckets =
                Vec::from_iter((next..next + count).map(|bucket| hash::key_bucket_term(code, bucket)));
            self.look_up_in_buckets(terms, &buckets, &mut |row| offer(top, row).map(|()| Flow::Continue))?;
            next += count;
        }
    }
}
