//! Refuses a page whose `next` link cannot be followed. The link repeats the search, and a search by POST can be
//! longer than any URL.

use serde_json::Value;

use super::error::HttpError;

/// hyper answers a longer URL with a bare 414, and has no setting for it.
const MAX_URL_BYTES: usize = 65_534;
/// How a page of results begins. A stored Bundle does not match, since its id comes before its type.
const PAGE_START: &[u8] = br#"{"resourceType":"Bundle","type":"#;
const ENTRIES: &[u8] = br#""entry""#;

/// A client that cannot follow the link might take the page for the whole result.
pub fn check_next_link(body: &[u8]) -> Result<(), HttpError> {
    if body.len() <= MAX_URL_BYTES {
        return Ok(());
    }
    match next_link_bytes(body) {
        Some(bytes) if bytes > MAX_URL_BYTES => {
            let message = format!(
                "the link to the next page would be {bytes} bytes long, and a URL can have at most {MAX_URL_BYTES}; \
                 split the search, or raise _count so that one page holds every match"
            );
            Err(HttpError::new(400, "too-long", message))
        }
        _ => Ok(()),
    }
}

/// Parses only what comes before the entries.
fn next_link_bytes(body: &[u8]) -> Option<usize> {
    if !body.iter().filter(|byte| !byte.is_ascii_whitespace()).take(PAGE_START.len()).eq(PAGE_START) {
        return None;
    }
    let head = match body.windows(ENTRIES.len()).position(|window| window == ENTRIES) {
        Some(end) => serde_json::from_slice::<Value>(&[&body[..end], br#""entry":[]}"#].concat()),
        None => serde_json::from_slice(body),
    };
    let head = head.ok()?;
    let next = head["link"].as_array()?.iter().find(|link| link["relation"] == "next")?;
    next["url"].as_str().map(str::len)
}
