//! PostgreSQL's binary jsonb, read and written without the server.
//!
//! A container is a 32-bit header (count and kind), one 32-bit entry per child, then the children's
//! bytes. An object lists its keys, ordered by length and then bytewise, before its values. An entry
//! holds its child's length, except that every 32nd holds an end offset. Numbers and containers start
//! on a multiple of four. The layout is on disk in every cluster, so PostgreSQL cannot change it.

mod numeric;
mod parse;
mod print;
mod tree;
mod verify;
mod view;

pub use parse::ParseFault;
pub use print::write_string;
pub use tree::Tree;
pub(crate) use view::too_deep;
pub use view::{Children, Json, Kind};

use crate::Result;

#[cfg(target_endian = "big")]
compile_error!("the jsonb reader supports little-endian machines only");

/// The deepest nesting of arrays and objects that is accepted.
pub const MAX_DEPTH: usize = 120;

const COUNT_MASK: u32 = 0x0FFF_FFFF;
const SCALAR_FLAG: u32 = 0x1000_0000;
const OBJECT_FLAG: u32 = 0x2000_0000;
const ARRAY_FLAG: u32 = 0x4000_0000;

const LENGTH_MASK: u32 = 0x0FFF_FFFF;
const TYPE_MASK: u32 = 0x7000_0000;
const HAS_OFFSET: u32 = 0x8000_0000;
const OFFSET_STRIDE: usize = 32;

const STRING_ENTRY: u32 = 0x0000_0000;
const NUMBER_ENTRY: u32 = 0x1000_0000;
const FALSE_ENTRY: u32 = 0x2000_0000;
const TRUE_ENTRY: u32 = 0x3000_0000;
const NULL_ENTRY: u32 = 0x4000_0000;
const CONTAINER_ENTRY: u32 = 0x5000_0000;

#[inline]
fn key_order(a: &[u8], b: &[u8]) -> std::cmp::Ordering {
    a.len().cmp(&b.len()).then_with(|| a.cmp(b))
}

/// An owned jsonb value, without the server's length header.
#[derive(Clone, PartialEq, Eq)]
pub struct Jsonb(Vec<u8>);

impl Jsonb {
    pub fn parse(text: &[u8]) -> Result<Self> {
        Tree::parse(text)?.to_jsonb()
    }

    /// Parses a user's text, within the limits on input.
    pub fn parse_input(text: &[u8]) -> Result<Self> {
        crate::limits::check_values(text)?;
        let parsed = Self::parse(text)?;
        parsed.root().check_limits().map(|()| parsed)
    }

    /// Takes bytes that the server or [`Jsonb::as_bytes`] produced.
    pub fn from_bytes(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }

    pub fn root(&self) -> Json<'_> {
        Json::from_bytes(&self.0)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl std::fmt::Display for Jsonb {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.root().fmt(f)
    }
}

impl std::fmt::Debug for Jsonb {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self, f)
    }
}
