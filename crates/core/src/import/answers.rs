//! What each link resolved to: a hash table that moves to disk when there are many links.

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

/// A slot is the link's 128-bit hash, a kind (0 while it is free), a length and a text.
const SLOT: usize = 128;
const KIND: usize = 16;
const TEXT: usize = 18;

pub struct Answers {
    slots: Box<dyn Scratch>,
    slot_count: u64,
}

impl Answers {
    pub fn new(link_count: u64, new_scratch: NewScratch, memory_limit: usize) -> Result<Self> {
        const SLOTS_AT_ONCE: u64 = 64;
        let slot_count = (link_count * 3 / 2 + 1).next_multiple_of(SLOTS_AT_ONCE);
        let fits = slot_count * SLOT as u64 <= memory_limit as u64;
        let mut slots: Box<dyn Scratch> = if fits { Box::new(Vec::new()) } else { new_scratch()? };
        for first in (0..slot_count).step_by(SLOTS_AT_ONCE as usize) {
            interrupt::check();
            slots.write_at(first * SLOT as u64, &[0; SLOT * SLOTS_AT_ONCE as usize])?;
        }
        Ok(Self { slots, slot_count })
    }

    pub fn get(&mut self, link: &str) -> Result<Option<Answer>> {
        let (_, slot) = self.find(link)?;
        let text = || String::from_utf8_lossy(&slot[TEXT..][..usize::from(slot[KIND + 1])]).into_owned();
        Ok(match slot[KIND] {
            0 => None,
            1 => Some(Answer::One(text())),
            2 => Some(Answer::NoMatch),
            3 => Some(Answer::Several),
            _ => Some(Answer::Refused(text())),
        })
    }

    /// Says whether anything changed. A long reason is cut short; `Type/id` always fits.
    pub fn set(&mut self, link: &str, answer: &Answer) -> Result<bool> {
        let (kind, text) = match answer {
            Answer::One(target) => (1, target.as_str()),
            Answer::NoMatch => (2, ""),
            Answer::Several => (3, ""),
            Answer::Refused(reason) => (4, &reason[..reason.floor_char_boundary(SLOT - TEXT)]),
        };
        let (offset, before) = self.find(link)?;
        let mut slot = [0; SLOT];
        slot[..KIND].copy_from_slice(&identity::hash(link.as_bytes()).to_le_bytes());
        (slot[KIND], slot[KIND + 1]) = (kind, text.len() as u8);
        slot[TEXT..][..text.len()].copy_from_slice(text.as_bytes());
        self.slots.write_at(offset, &slot)?;
        Ok(slot != before)
    }

    /// The link's slot, or the free one where it belongs. A third of the slots stays free.
    fn find(&mut self, link: &str) -> Result<(u64, [u8; SLOT])> {
        let hash = identity::hash(link.as_bytes());
        let (mut index, mut slot) = (hash as u64 % self.slot_count, [0; SLOT]);
        loop {
            let offset = index * SLOT as u64;
            self.slots.read_at(offset, &mut slot)?;
            if slot[KIND] == 0 || slot[..KIND] == hash.to_le_bytes() {
                return Ok((offset, slot));
            }
            index = (index + 1) % self.slot_count;
        }
    }
}
