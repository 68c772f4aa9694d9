//! Index lookups, described without SQL: the keys, GIN terms and btree ranges that find a search's candidates.

use super::hash::{Key, SlotAddress, Term, TermKind};

/// An ordered entry keeps this much of its value, far below a btree's limit.
pub const ENTRY_BYTES: usize = 40;

/// A GIN scan does work for each of its terms on each row that it finds, so long lists go in pieces.
pub const TERMS_PER_LOOKUP: usize = 32;

/// The part of a value that its ordered entry keeps.
pub fn bounded(point: &[u8]) -> &[u8] {
    &point[..point.len().min(ENTRY_BYTES)]
}

/// The terms of a text in the index for `:contains`. A lane and three bytes fit into one number, so no hash is
/// needed.
pub fn trigrams_of(address: SlotAddress, text: &[u8]) -> Vec<Term> {
    let term = |bytes: &[u8]| {
        bytes.iter().fold(i64::from(address.lane()), |term, byte| term << 8 | i64::from(*byte))
    };
    let distinct: std::collections::BTreeSet<Term> = text.windows(3).map(term).collect();
    distinct.into_iter().collect()
}

/// The ordered entries of one slot between two values, both included.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Range {
    pub address: SlotAddress,
    pub from: Vec<u8>,
    pub to: Vec<u8>,
}

impl Range {
    /// Sorts after every entry.
    pub const END: &'static [u8] = &[0xFF, 0xFF];

    pub fn has_end(&self) -> bool {
        self.to != Self::END
    }
}

/// Index lookups that together find every match of a test. They may find other resources too, so each candidate is
/// tested again.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CandidateLookups {
    pub keys: Vec<Key>,
    pub terms: Vec<Term>,
    pub ranges: Vec<Range>,
    /// For `:contains`: text of at least three bytes that a string in the slot must contain.
    pub fragments: Vec<(SlotAddress, Vec<u8>)>,
}

impl CandidateLookups {
    pub fn range(&mut self, address: SlotAddress, from: &[u8], to: &[u8]) {
        self.ranges.push(Range { address, from: bounded(from).to_vec(), to: bounded(to).to_vec() });
    }

    /// Adds a range, and also the resources whose values span too far for the range to find. A Period from 2000 to
    /// 2030 overlaps 2015, although neither of its ends lies near that year.
    pub fn between(&mut self, address: SlotAddress, from: &[u8], to: &[u8]) {
        self.range(address, from, to);
        self.terms.push(address.term(TermKind::WideSpan, &[]));
    }

    /// Adds every ordered entry of a slot.
    pub fn whole_lane(&mut self, address: SlotAddress) {
        self.range(address, &[], Range::END);
    }

    /// Adds every resource whose slot has a value without ordered entries, such as a token.
    pub fn present(&mut self, address: SlotAddress) {
        self.terms.push(SlotAddress { component: 0, ..address }.term(TermKind::Present, &[]));
    }

    pub fn absorb(&mut self, other: CandidateLookups) {
        self.keys.extend(other.keys);
        self.terms.extend(other.terms);
        self.ranges.extend(other.ranges);
        self.fragments.extend(other.fragments);
    }

    pub fn is_only_terms(&self) -> bool {
        self.keys.is_empty() && self.ranges.is_empty() && self.fragments.is_empty()
    }
}
