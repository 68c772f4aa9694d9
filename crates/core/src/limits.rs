//! The limits on input. `docs/limits.md` states them, with those on nesting and numbers that `jsonb` applies.
//!
//! They are checked where input arrives, and never on what is stored already.

use memchr::memchr2;

use crate::memory::Limit;
use crate::{Error, Result, interrupt};

/// Of one resource, as jsonb.
pub const MAX_RESOURCE_BYTES: usize = 128 << 20;
/// The text of one resource or Bundle.
pub const MAX_TEXT_BYTES: usize = 256 << 20;
/// The array elements and object members of one resource or Bundle, at every level.
pub const MAX_VALUES: usize = 5_000_000;
/// The packed search values of one resource.
pub const MAX_PACKED_BYTES: usize = 32 << 20;
pub const MAX_ENTRIES: usize = 100_000;
/// The most parameters in a query, and the most comparisons in a `_filter`.
pub const MAX_CLAUSES: usize = 500;
/// The deepest nesting of a `_filter` or a text search.
pub const MAX_NESTING: usize = 32;
/// Gzip may unpack to this many times its size, beyond [`GZIP_ALLOWANCE`]. FHIR JSON reaches 10 to 50.
pub const MAX_GZIP_RATIO: u64 = 250;
/// Even a blank attachment of the greatest size passes.
pub const GZIP_ALLOWANCE: u64 = MAX_RESOURCE_BYTES as u64;

pub static QUERY_MEMORY: Limit = Limit {
    bytes: 128 << 20,
    work: "reading the query",
    hint: "List fewer values, or name the type of each link, as in subject:Patient.name.",
};
pub static SEARCH_MEMORY: Limit = Limit {
    bytes: 640 << 20,
    work: "the search",
    hint: "Narrow its links, or use fewer links, value sets, sort keys or includes.",
};
/// For what a Bundle's entries ask for and find, beside the resources that they bring.
pub static BUNDLE_MEMORY: Limit = Limit { bytes: 384 << 20, work: "the Bundle", hint: "Split the Bundle." };

pub(crate) fn too_large() -> Error {
    Error::limit(format!("a resource is larger than {} MB", MAX_RESOURCE_BYTES >> 20))
        .with_hint("Keep large content outside the store, and refer to it with Attachment.url.")
}

pub(crate) fn too_many_values() -> Error {
    Error::limit(format!("a resource or Bundle has more than {MAX_VALUES} values"))
}

pub fn check_entries(count: usize) -> Result<()> {
    if count <= MAX_ENTRIES {
        return Ok(());
    }
    Err(Error::limit(format!("a Bundle has more than {MAX_ENTRIES} entries"))
        .with_hint("Split the Bundle, or import its resources as NDJSON."))
}

pub fn check_packed(size: usize) -> Result<()> {
    if size <= MAX_PACKED_BYTES {
        return Ok(());
    }
    Err(Error::limit(format!("the search values of a resource take more than {} MB", MAX_PACKED_BYTES >> 20)))
}

/// Counts the values of a JSON text before it is parsed, which can take 30 times its size.
pub fn check_values(text: &[u8]) -> Result<()> {
    // A value takes a byte, and so does the comma or bracket after it.
    if text.len() <= 2 * MAX_VALUES {
        return Ok(());
    }
    let (mut at, mut values, mut previous) = (0, 0, b' ');
    while let Some(&byte) = text.get(at) {
        at += 1;
        if byte.is_ascii_whitespace() {
            continue;
        }
        if matches!(previous, b',' | b'[' | b'{') && !matches!(byte, b']' | b'}') {
            values += 1;
            if values > MAX_VALUES {
                return Err(too_many_values());
            }
        }
        if byte == b'"' {
            interrupt::check();
            at = end_of_string(text, at);
        }
        previous = byte;
    }
    Ok(())
}

fn end_of_string(text: &[u8], mut at: usize) -> usize {
    while let Some(found) = text.get(at..).and_then(|rest| memchr2(b'"', b'\\', rest)) {
        at += found + 1;
        if text[at - 1] == b'"' {
            return at;
        }
        at += 1;
    }
    text.len()
}
