//! The stored hashes: the low 64 bits of MurmurHash3's x64 variant.

use super::Slot;
use super::bytes::Compact;
use crate::definitions::{Definitions, TypeCode};

/// The hash of a resource's id. With the type, it names the resource in every side table.
pub type Key = i64;

/// One entry of the GIN index.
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

/// What a term says of a slot. The numbers are stored.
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
    Magnitude = 8,
    Spread = 9,
    SystemAndCode = 10,
    Band = 11,
    Lasting = 12,
    Graded = 13,
    Cell = 14,
}

/// The keys of a type are divided into this many equal ranges.
pub const BANDS: usize = 256;

pub fn band(key: Key) -> usize {
    usize::from((key ^ i64::MIN).to_be_bytes()[0])
}

/// The term of every resource of a type whose key lies in this band.
pub fn band_term(resource_type: TypeCode, band: usize) -> Term {
    Place::new(resource_type, Slot::OTHER_REFERENCES).hashed_term(TermKind::Band, band as i64)
}

/// The term of every resource of a type that refers to this key. It names no slot, so that a target costs one
/// term, which serves searches and finding all referrers alike.
pub fn target_term(source: TypeCode, key: Key) -> Term {
    Place::new(source, Slot::OTHER_REFERENCES).hashed_term(TermKind::Target, key)
}

/// Every resource that refers to this key has one of these.
pub fn referrer_terms(definitions: &Definitions, key: Key) -> Vec<Term> {
    definitions.resource_types().map(|source| target_term(source, key)).collect()
}

/// The term of every resource, of whatever type, that has one of this type packed inside it.
pub fn container_term(embedded: TypeCode) -> Term {
    Place::new(embedded, Slot::EMBEDDED).term(TermKind::Embedded, &[])
}

/// The values that a term speaks of: one slot of one type, or one component of that slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub resource_type: TypeCode,
    pub slot: Slot,
    /// Counted from 1; 0 is the slot itself.
    pub component: u8,
}

impl Place {
    pub fn new(resource_type: TypeCode, slot: Slot) -> Self {
        Self { resource_type, slot, component: 0 }
    }

    pub fn component(self, position: usize) -> Self {
        Self { component: (position as u8).saturating_add(1), ..self }
    }

    /// The number of this slot in the table of ordered entries.
    pub fn lane(self) -> i32 {
        i32::from(self.resource_type.0) << 16 | i32::from(self.slot.0)
    }

    pub fn term(self, kind: TermKind, bytes: &[u8]) -> Term {
        self.hashed_term(kind, if bytes.is_empty() { 0 } else { of(bytes) })
    }

    /// As [`Place::term`], for a value that is hashed already.
    pub fn hashed_term(self, kind: TermKind, hash: i64) -> Term {
        let mut salted = [0; 10];
        salted[..8].copy_from_slice(&hash.to_le_bytes());
        salted[8..].copy_from_slice(&[kind as u8, self.component]);
        seeded(&salted, self.lane() as u32)
    }
}
