//! A top-N collector: takes matches in any order, and keeps those that belong on the page.

use std::collections::BTreeSet;

use fhir_core::definitions::TypeCode;
use fhir_core::packed::hash::Key;
use fhir_core::predicate::Row;
use fhir_core::search::sort::{self, Hit, Order};

/// The first `limit` records that sort after the sort key `after`.
pub struct TopN<'a> {
    pub records: BTreeSet<Vec<u8>>,
    pub limit: usize,
    pub after: &'a [u8],
    /// How many of the offered rows sorted after `after`.
    pub offered: usize,
    buffer: Vec<u8>,
}

impl<'a> TopN<'a> {
    pub fn new(limit: usize, after: &'a [u8]) -> Self {
        Self { records: BTreeSet::new(), limit, after, offered: 0, buffer: Vec::new() }
    }

    pub fn is_full(&self) -> bool {
        self.records.len() >= self.limit
    }

    /// Whether the page is full, and its last record sorts before every sort key from `start` on.
    pub fn is_closed_to(&self, start: &[u8]) -> bool {
        self.is_full() && self.records.last().is_none_or(|worst| start > &worst[..])
    }

    /// For a result in key order, the key at which this page resumes within the type.
    pub fn first_key(&self, code: TypeCode) -> Key {
        sort::unique_part(self.after).filter(|(reached, _)| *reached == code).map_or(i64::MIN, |(_, key)| key)
    }

    /// For a result in key order, the key of the page's last record, if the page is full and ends in this type.
    pub fn last_key(&self, code: TypeCode) -> Option<Key> {
        let worst = Hit::read(self.records.last().filter(|_| self.is_full())?);
        (worst.resource_type == code).then_some(worst.key)
    }

    /// Offers a record that a shard has made.
    pub fn keep(&mut self, record: &[u8]) {
        if !self.is_closed_to(record) {
            self.insert(record.to_vec());
        }
    }

    fn insert(&mut self, record: Vec<u8>) {
        self.records.insert(record);
        if self.records.len() > self.limit {
            self.records.pop_last();
        }
    }

    /// Returns false if the row sorts after a full page.
    pub fn offer(&mut self, row: Row, order: &Order) -> bool {
        self.buffer.clear();
        order.write_key(row.packed(), &mut self.buffer);
        let is_due = &self.buffer[..] > self.after;
        self.offered += usize::from(is_due);
        if self.is_closed_to(&self.buffer) {
            return false;
        }
        if is_due {
            Hit::append(row, &mut self.buffer);
            self.insert(self.buffer.clone());
        }
        true
    }
}
