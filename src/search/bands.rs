//! A first page in key order from the GIN index, which has no order.
//!
//! Every resource has a term for the band that its key lies in. Asking for the next few bands as well finds
//! the next matches, without reading all the others.

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::packed::hash::{self, KEY_BUCKETS, Term};
use fhir_core::search::plan::{BITMAP_ROW_COST, Lookup, POSTING_COST, Plan, TERM_COST};

use super::best::Best;
use super::view::View;
use crate::pg::datum::Row;
use crate::pg::sql::Flow;

/// A GIN scan does work for each of its terms on each row, so more bands than this save nothing.
const MAX_BANDS: usize = 64;
/// The microseconds to start a lookup.
const ROUND_COST: f64 = 30.0;

/// What one of a plan's lookups by terms is expected to find.
#[derive(Clone, Copy)]
pub struct Yield {
    candidates: f64,
    matches: f64,
}

impl Yield {
    pub fn of(plan: &Plan, matches: f64) -> Self {
        let lookups = plan.lookups.iter().filter(|lookup| matches!(lookup, Lookup::Terms { .. })).count();
        let candidates = if lookups == 0 { 0.0 } else { plan.rows_by_term() / lookups as f64 };
        Self { candidates, matches: matches * candidates / plan.rows.max(1.0) }
    }

    /// The bands that should hold this many matches, with a margin for chance.
    fn bands_for(self, wanted: usize) -> usize {
        let wanted = wanted as f64;
        ((wanted + 1.5 * wanted.sqrt()) * KEY_BUCKETS as f64 / self.matches.max(1e-3)).ceil().clamp(1.0, 1e6)
            as usize
    }

    /// The microseconds that reading only so many bands saves.
    fn saving(self, bands: usize) -> f64 {
        let unread = self.candidates * (1.0 - bands as f64 / KEY_BUCKETS as f64);
        let cost = ROUND_COST + bands as f64 * TERM_COST + self.candidates * POSTING_COST;
        if bands > MAX_BANDS { 0.0 } else { (unread * BITMAP_ROW_COST - cost).max(0.0) }
    }

    pub fn saving_for_page(self, limit: usize) -> f64 {
        self.saving(self.bands_for(limit))
    }
}

impl View<'_> {
    /// Offers a lookup's candidates band by band. Returns false if the lookup must still be run whole.
    pub(super) fn offer_by_bands(
        &self,
        best: &mut Best,
        code: TypeCode,
        terms: [&[Term]; 2],
        mut expected: Yield,
        offer: &mut dyn FnMut(&mut Best, Row) -> Result<()>,
    ) -> Result<bool> {
        let first = hash::key_bucket(best.first_key(code));
        let (mut next, offered_before) = (first, best.offered);
        loop {
            let end = best.last_key(code).map_or(KEY_BUCKETS, |key| hash::key_bucket(key) + 1);
            if next >= end {
                return Ok(true);
            }
            let found = best.offered - offered_before;
            if next > first {
                expected.matches = (found as f64 + 0.5) * KEY_BUCKETS as f64 / (next - first) as f64;
            }
            let count = expected.bands_for(best.limit.saturating_sub(found).max(1)).min(end - next);
            if expected.saving(count) == 0.0 {
                return Ok(false);
            }
            let bands = Vec::from_iter((next..next + count).map(|band| hash::key_bucket_term(code, band)));
            self.look_up_in_bands(terms, &bands, &mut |row| offer(best, row).map(|()| Flow::Continue))?;
            next += count;
        }
    }
}
