//! What each deferred reference resolved to: a hash table that moves to disk when there are many.

use serde::{Deserialize, Serialize};

use super::{NewScratch, Scratch, identity};
use crate::{Result, interrupt};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Answer {
    /// `Type/id`.
    One(String),
    NoMatch,
    Several,
    /// Why the search cannot be run.
    Refused(String),
}

impl Answer {
    pub fn of(mut matches: impl Iterator<Item = String>) -> Self {
        match (matches.next(), matches.next()) {
            (None, _) => Self::NoMatch,
            (Some(only), None) => Self::One(only),
            _ => Self::Several,
        }
    }

    /// The answer once `target` is known to match as well.
    pub(super) fn with_match(self, target: String) -> Self {
        match self {
            Self::NoMatch => Self::One(target),
            Self::One(known) if known != target => Self::Several,
            same => same,
        }
    }
}

/// A cell of the table holds the reference's 128-bit hash, a kind (0 while the cell is free), a length and a text.
const CELL: usize = 128;
const KIND: usize = 16;
const TEXT: usize = 18;

pub struct Answers {
    cells: Box<dyn Scratch>,
    cell_count: u64,
}

impl Answers {
    pub fn new(reference_count: u64, new_scratch: NewScratch, memory_limit: usize) -> Result<Self> {
        const CELLS_AT_ONCE: u64 = 64;
        let cell_count = (reference_count * 3 / 2 + 1).next_multiple_of(CELLS_AT_ONCE);
        let fits = cell_count * CELL as u64 <= memory_limit as u64;
        let mut cells: Box<dyn Scratch> = if fits { Box::new(Vec::new()) } else { new_scratch()? };
        for first in (0..cell_count).step_by(CELLS_AT_ONCE as usize) {
            interrupt::check();
            cells.write_at(first * CELL as u64, &[0; CELL * CELLS_AT_ONCE as usize])?;
        }
        Ok(Self { cells, cell_count })
    }

    pub fn get(&mut self, deferred: &str) -> Result<Option<Answer>> {
        let (_, cell) = self.find(deferred)?;
        let text = || String::from_utf8_lossy(&cell[TEXT..][..usize::from(cell[KIND + 1])]).into_owned();
        Ok(match cell[KIND] {
            0 => None,
            1 => Some(Answer::One(text())),
            2 => Some(Answer::NoMatch),
            3 => Some(Answer::Several),
            _ => Some(Answer::Refused(text())),
        })
    }

    /// Says whether anything changed. A long reason is cut short; `Type/id` always fits.
    pub fn set(&mut self, deferred: &str, answer: &Answer) -> Result<bool> {
        let (kind, text) = match answer {
            Answer::One(target) => (1, target.as_str()),
            Answer::NoMatch => (2, ""),
            Answer::Several => (3, ""),
            Answer::Refused(reason) => (4, &reason[..reason.floor_char_boundary(CELL - TEXT)]),
        };
        let (offset, before) = self.find(deferred)?;
        let mut cell = [0; CELL];
        cell[..KIND].copy_from_slice(&identity::hash(deferred.as_bytes()).to_le_bytes());
        (cell[KIND], cell[KIND + 1]) = (kind, text.len() as u8);
        cell[TEXT..][..text.len()].copy_from_slice(text.as_bytes());
        self.cells.write_at(offset, &cell)?;
        Ok(cell != before)
    }

    /// The reference's cell, or the free cell where it belongs. A third of the cells stays free.
    fn find(&mut self, deferred: &str) -> Result<(u64, [u8; CELL])> {
        let hash = identity::hash(deferred.as_bytes());
        let (mut index, mut cell) = (hash as u64 % self.cell_count, [0; CELL]);
        loop {
            let offset = index * CELL as u64;
            self.cells.read_at(offset, &mut cell)?;
            if cell[KIND] == 0 || cell[..KIND] == hash.to_le_bytes() {
                return Ok((offset, cell));
            }
            index = (index + 1) % self.cell_count;
        }
    }
}
