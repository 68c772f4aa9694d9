//! The stored hashes: the low 64 bits of MurmurHash3's x64 variant.

use super::Slot;
use super::bytes::Compact;
use crate::definitions::{Definitions, TypeCode};

/// The hash of a resource's id. With the type, it names the resource in every side table.
pub type Key = i64;

/// One entry of the GIN index: the hash of a slot, a [`TermKind`] and a value, such as "Patient's `gender` has the
/// code `male`".
pub type Term = i64;

fn seeded(mut bytes: &[u8], seed: u32) -> i64 {
    murmur3::murmur3_x64_128(&mut bytes, seed).expect("reading a slice cannot fail") as i64
}

pub fn of(bytes: &[u8]) -> i64 {
    seeded(bytes, 0)
}

/// Adds a number to the hash of those before it.
pub fn combine(earlier: i64, number: i64) -> i64 {
    of([earlier.to_le_bytes(), number.to_le_bytes()].as_flattened())
}

pub fn key(id: &str) -> Key {
    of(&Compact::new(id))
}

/// What a term says about the values in a slot. The numbers are stored.
#[derive(Clone, Copy)]
pub enum TermKind {
    Present = 0,
    Code = 1,
    System = 2,
    TextStart = 3,
    Target = 4,
    Embedded = 5,
    Uri = 6,
    Host = 7,
    /// The rough size of a quantity as it is written.
    Magnitude = 8,
    /// The slot's least and greatest points differ: by more than 32 days for dates, or at all for numbers.
    WideSpan = 9,
    SystemAndCode = 10,
    KeyBucket = 11,
    /// The slot's dates span more than a day.
    LongerThanDay = 12,
    /// A composite's code, together with the rough size of its quantity.
    CodedMagnitude = 13,
    /// The cell of a grid in which a position lies.
    Cell = 14,
}

/// The keys of a type are divided into this many buckets of equal width. Each resource has a term for its bucket,
/// so GIN can find the next page in key order without reading every match.
pub const KEY_BUCKETS: usize = 256;

pub fn key_bucket(key: Key) -> usize {
    usize::from((key ^ i64::MIN).to_be_bytes()[0])
}

/// The term of every resource of a type whose key lies in this bucket.
pub fn key_bucket_term(resource_type: TypeCode, key_bucket: usize) -> Term {
    SlotAddress::new(resource_type, Slot::OTHER_REFERENCES)
        .hashed_term(TermKind::KeyBucket, key_bucket as i64)
}

/// The term of every resource of a type that refers to this key. The term does not say which slot holds the
/// reference. So each target costs one term, which serves both searches and the check for referrers on delete.
pub fn target_term(source: TypeCode, key: Key) -> Term {
    SlotAddress::new(source, Slot::OTHER_REFERENCES).hashed_term(TermKind::Target, key)
}

/// The target terms of all types: every resource that refers to this key has one of them.
pub fn referrer_terms(definitions: &Definitions, key: Key) -> Vec<Term> {
    definitions.resource_types().map(|source| target_term(source, key)).collect()
}

/// The term of every resource, of whatever type, that has one of this type packed inside it.
pub fn container_term(embedded: TypeCode) -> Term {
    SlotAddress::new(embedded, Slot::EMBEDDED).term(TermKind::Embedded, &[])
}

/// Names one slot of one resource type, or one component of a composite's slot. Terms and ordered entries are filed
/// under this address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotAddress {
    pub resource_type: TypeCode,
    pub slot: Slot,
    /// Counted from 1; 0 is the slot itself.
    pub component: u8,
}

impl SlotAddress {
    pub fn new(resource_type: TypeCode, slot: Slot) -> Self {
        Self { resource_type, slot, component: 0 }
    }

    pub fn component(self, position: usize) -> Self {
        Self { component: (position as u8).saturating_add(1), ..self }
    }

    /// The slot's lane: the number under which the table `ordered` holds its entries.
    pub fn lane(self) -> i32 {
        i32::from(self.resource_type.0) << 16 | i32::from(self.slot.0)
    }

    pub fn term(self, kind: TermKind, bytes: &[u8]) -> Term {
        self.hashed_term(kind, if bytes.is_empty() { 0 } else { of(bytes) })
    }

    /// As [`SlotAddress::term`], for a value that is hashed already.
    pub fn hashed_term(self, kind: TermKind, hash: i64) -> Term {
        let mut salted = [0; 10];
        salted[..8].copy_from_slice(&hash.to_le_bytes());
        salted[8..].copy_from_slice(&[kind as u8, self.component]);
        seeded(&salted, self.lane() as u32)
    }
}
