//! Counts of resources and changes by type. The log has each transaction's counts, so totals need not read resources.

use std::collections::BTreeMap;

use fhir_core::definitions::TypeCode;
use fhir_core::packed::bytes::{Reader, Writer};
use serde::{Deserialize, Serialize};

use crate::store::head::Operation;

/// What some transactions did to one resource type.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub resources: i64,
    pub changes: i64,
}

impl Tally {
    pub fn count(&mut self, operation: Operation) {
        self.changes += 1;
        self.resources +=
            i64::from(operation == Operation::Create) - i64::from(operation == Operation::Delete);
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Tallies(pub BTreeMap<TypeCode, Tally>);

impl Tallies {
    pub fn add(&mut self, more: impl IntoIterator<Item = (TypeCode, Tally)>) {
        for (code, tally) in more {
            let sum = self.0.entry(code).or_default();
            *sum = Tally { resources: sum.resources + tally.resources, changes: sum.changes + tally.changes };
        }
    }

    pub fn changes(&self) -> usize {
        self.0.values().map(|tally| tally.changes as usize).sum()
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer::default();
        self.0.iter().for_each(|(code, tally)| {
            _ = out.number(code.0.into()).word(tally.resources).word(tally.changes)
        });
        out.into_bytes()
    }

    pub fn decode(bytes: &[u8]) -> impl Iterator<Item = (TypeCode, Tally)> {
        let mut reader = Reader(bytes);
        std::iter::from_fn(move || {
            (!reader.0.is_empty()).then(|| {
                (TypeCode(reader.number() as u16), Tally { resources: reader.word(), changes: reader.word() })
            })
        })
    }
}
