//! Modifiers that are not supported.
//!
//! Lenient handling never ignores one, as FHIR demands: without `code:not-in=…`, a search would return the
//! very resources that it was meant to leave out.

use super::results::CONTROLS;
use crate::error::quoted;
use crate::{Error, Result};

/// With [`CONTROLS`], the general parameters of searches and histories that take no modifier.
const UNMODIFIABLE: [&str; 7] = ["_sort", "_page", "_type", "_filter", "_list", "_since", "_at"];

/// `subject` is what lacks the modifier, and `supported` are those that it has.
pub(super) fn unsupported(modifier: &str, subject: &str, supported: &[&str]) -> Error {
    Error::invalid(format!("{subject} has no modifier {}", quoted(modifier)))
        .suggesting(modifier, supported.iter().copied())
}

/// Refuses a name such as `_sort:desc`, which would otherwise pass for an unknown parameter.
pub fn check_general(name: &str) -> Result<()> {
    check_none_on(name, &CONTROLS).and_then(|()| check_none_on(name, &UNMODIFIABLE))
}

/// Refuses a name that is one of `codes` with a modifier.
pub(super) fn check_none_on(name: &str, codes: &[&str]) -> Result<()> {
    match name.split_once(':') {
        Some((code, modifier)) if codes.contains(&code) => Err(unsupported(modifier, code, &[])),
        _ => Ok(()),
    }
}
