//! A search result in batches: the matches in order, then the included resources.
//!
//! A caller that may stop early, as under `LIMIT`, gets the matches in short rounds, each found like a page. A caller
//! that keeps reading gets all the rest from one scan and one sort.

use std::collections::VecDeque;

use fhir_core::Result;
use fhir_core::query::Search;
use fhir_core::query::results::Subset;
use fhir_core::search::include::Matches;
use fhir_core::search::sort::Hit;

use super::output::Mode;
use super::reader::BATCH_ROWS;
use super::run::{MAX_PAGE_IN_MEMORY, Record, SearchRun};
use crate::pg::memory::MemoryContext;
use crate::pg::sorter::Sorter;
use crate::settings;

const ROUND_GROWTH: usize = 8;
/// Up to this many matches are sorted in Rust. More go through PostgreSQL's sort.
const FEW_MATCHES: usize = 10_000;

#[derive(PartialEq, Eq)]
enum Stage {
    Searching,
    LastMatches,
    Includes,
}

pub struct Cursor {
    stage: Stage,
    /// How many more matches `_count` allows.
    left: usize,
    next_round: Option<usize>,
    /// The sort key of the last match that was found.
    after: Vec<u8>,
    /// Whether every match is wanted, and in no order.
    is_unordered: bool,
    ready: VecDeque<Record>,
    sorted: Option<Sorter>,
    memory: MemoryContext,
    matches: Matches,
    /// Set if the includes were cut short.
    pub warning: Option<String>,
}

impl Cursor {
    pub fn new(search: &Search, first_rows: Option<usize>, memory: MemoryContext) -> Self {
        let left = if search.subset == Subset::Count { 0 } else { search.count.unwrap_or(usize::MAX) };
        let is_whole = left == usize::MAX && first_rows.is_none() && search.page.is_none();
        let is_unsorted = search.selections.iter().all(|selection| selection.sort.is_empty());
        Self {
            is_unordered: is_whole && is_unsorted && settings::fast_path(),
            stage: if left == 0 { Stage::Includes } else { Stage::Searching },
            left,
            next_round: first_rows,
            after: search.page.as_ref().map(|page| page.after.clone()).unwrap_or_default(),
            ready: VecDeque::new(),
            sorted: None,
            memory,
            matches: Matches::new(),
            warning: None,
        }
    }

    pub fn is_done(&self) -> bool {
        self.stage == Stage::Includes && self.ready.is_empty()
    }

    /// The next batch, which may be empty although more follow.
    pub fn next(&mut self, run: &SearchRun) -> Result<(Mode, Vec<Record>)> {
        if self.stage == Stage::Includes {
            return Ok((Mode::Include, self.take(BATCH_ROWS)));
        }
        if self.stage == Stage::Searching && self.ready.is_empty() {
            self.search(run)?;
        }
        let batch = self.take(BATCH_ROWS.min(self.left));
        self.left -= batch.len();
        run.note_matches(&batch, &mut self.matches)?;
        if self.left == 0
            || self.stage == Stage::LastMatches && self.ready.is_empty() && self.sorted.is_none()
        {
            let included;
            (included, self.warning) = run.includes(&std::mem::take(&mut self.matches))?;
            (self.stage, self.ready, self.sorted) = (Stage::Includes, included.into(), None);
        }
        Ok((Mode::Match, batch))
    }

    fn take(&mut self, limit: usize) -> Vec<Record> {
        let Some(sorted) = &mut self.sorted else {
            return self.ready.drain(..limit.min(self.ready.len())).collect();
        };
        let batch = Vec::from_iter(std::iter::from_fn(|| sorted.next().map(<[u8]>::to_vec)).take(limit));
        if batch.len() < limit {
            self.sorted = None;
        }
        batch
    }

    fn search(&mut self, run: &SearchRun) -> Result<()> {
        let wanted = self.next_round.map_or(self.left, |round| round.min(self.left));
        if wanted > MAX_PAGE_IN_MEMORY {
            self.stage = Stage::LastMatches;
            return self.sort_rest(run);
        }
        let found = run.first_after(&self.after, wanted)?;
        match found.get(wanted - 1) {
            Some(last) => self.after = Hit::read(last).sort_key.to_vec(),
            None => self.stage = Stage::LastMatches,
        }
        self.next_round = Some(wanted * ROUND_GROWTH).filter(|round| *round <= BATCH_ROWS);
        self.ready = found.into();
        Ok(())
    }

    fn sort_rest(&mut self, run: &SearchRun) -> Result<()> {
        let (mut few, sorted) = (Vec::new(), &mut self.sorted);
        // Documents are read far quicker in the order in which their rows were found. So if no order is wanted, each
        // record gets a serial number as a prefix, and the sort keeps that order.
        let (mut number, mut numbered) = (0_u64, Vec::new());
        let mut put = |sorted: &mut Sorter, record: &[u8]| {
            if !self.is_unordered {
                return sorted.put(record);
            }
            number += 1;
            numbered.clear();
            numbered.extend(number.to_be_bytes());
            numbered.extend(record);
            sorted.put(&numbered);
        };
        run.each_record_after(&self.after, &mut |record| match sorted {
            Some(sorted) => put(sorted, record),
            None if few.len() < FEW_MATCHES => few.push(record.to_vec()),
            None => {
                let sorted = sorted.insert(Sorter::in_context(self.memory.clone()));
                few.drain(..).for_each(|earlier| put(sorted, &earlier));
                put(sorted, record);
            }
        })?;
        few.sort_unstable();
        self.ready = few.into();
        Ok(())
    }
}
