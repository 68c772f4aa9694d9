//! The test for `:in`, `:below` and `:above` on a token: the codes that a ValueSet or a concept expands to.
//!
//! A shard has its own copy of the terminology. So in the place of many codes, it is sent a short [`ExpansionRef`].

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use super::token::Codes;
use super::{ValueTest, syntax, uri};
use crate::Result;
use crate::packed::Value;
use crate::packed::hash::{self, SlotAddress, Term};
use crate::packed::lookups::CandidateLookups;
use crate::wire_format::{self, shared};

/// Fewer bytes of codes than this cost less to send than to expand.
const MIN_BYTES_FOR_REFERENCE: usize = 2 << 10;

#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Relation {
    In,
    Below,
    Above,
}

/// What a query names: ValueSets as URL and version, or concepts as system and code. An empty system stands for
/// any.
#[derive(PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Concepts {
    pub(crate) relation: Relation,
    pub(crate) names: Vec<(String, String)>,
}

impl Concepts {
    pub fn parse(relation: Relation, values: &[&str]) -> Result<Self> {
        let name = |value: &&str| match uri::parse_canonical(value) {
            Ok((first, second)) if relation == Relation::In || !second.is_empty() => Ok((first, second)),
            Ok((code, _)) => Ok((String::new(), code)),
            Err(error) if relation == Relation::In => Err(error),
            _ => Err(syntax::malformed(value, "of the form system|code or code")),
        };
        Ok(Self { relation, names: values.iter().map(name).collect::<Result<_>>()? })
    }
}

/// The codes that some [`Concepts`] stand for.
pub struct Expansion {
    pub(crate) codes: Codes,
    concepts: Arc<Concepts>,
    base_url: String,
    /// The length and the hash of the codes as they would be sent.
    sent: OnceLock<(usize, i64)>,
}

impl Expansion {
    pub(crate) fn of_codes(codes: Codes, concepts: &Arc<Concepts>, base_url: &str) -> Self {
        Self { codes, concepts: concepts.clone(), base_url: base_url.to_owned(), sent: OnceLock::new() }
    }

    /// `None` where the codes themselves are cheaper to send.
    pub(crate) fn reference(&self) -> Option<ExpansionRef> {
        let (_, digest) = Some(self.sent()).filter(|(size, _)| *size >= MIN_BYTES_FOR_REFERENCE)?;
        Some(ExpansionRef { concepts: self.concepts.clone(), base_url: self.base_url.clone(), digest })
    }

    fn sent(&self) -> (usize, i64) {
        *self.sent.get_or_init(|| {
            let bytes = wire_format::to_bytes(&self.codes);
            (bytes.len(), hash::of(&bytes))
        })
    }

    pub fn size_in_bytes(&self) -> usize {
        self.sent().0
    }
}

impl ValueTest for Expansion {
    fn accepts(&self, value: Value) -> bool {
        self.codes.accepts(value)
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        self.codes.add_lookups(address, lookups);
    }

    fn exact_terms(&self, address: SlotAddress) -> Option<Vec<Term>> {
        self.codes.exact_terms(address)
    }

    fn listed_codes(&self) -> Option<Vec<&[u8]>> {
        self.codes.listed_codes()
    }
}

/// Stands in for an [`Expansion`] in a message. The shard expands the concepts itself, and compares the hash.
#[derive(Serialize, Deserialize)]
pub struct ExpansionRef {
    #[serde(with = "shared")]
    pub(crate) concepts: Arc<Concepts>,
    pub(crate) base_url: String,
    /// The hash of the sender's codes.
    digest: i64,
}

impl ExpansionRef {
    pub fn is_of(&self, expansion: &Expansion) -> bool {
        expansion.sent().1 == self.digest
    }
}

impl ValueTest for ExpansionRef {
    fn accepts(&self, _: Value) -> bool {
        unreachable!("an expansion reference is expanded before its predicate is used")
    }

    fn add_lookups(&self, _: SlotAddress, _: &mut CandidateLookups) {
        unreachable!("an expansion reference is expanded before its predicate is used")
    }
}
