//! A query's path and parameters, decoded.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, percent_decode_str, utf8_percent_encode};

use super::page::Page;
use crate::error::quoted;
use crate::{Error, Result, SqlState};

pub const MAX_QUERY_BYTES: usize = 1 << 20;

const ENCODED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b':')
    .remove(b'/')
    .remove(b',')
    .remove(b'*');

/// An operation's name starts with a dollar sign.
const ENCODED_IN_PATH: &AsciiSet = &ENCODED.remove(b'$');

pub struct QueryText {
    /// Without a slash at either end.
    pub path: String,
    pub parameters: Vec<(String, String)>,
}

impl QueryText {
    pub fn parse(query: &str, base_url: &str) -> Result<Self> {
        check_length(query)?;
        let query = query.trim_start().trim_end_matches(['\r', '\n']);
        let (path, parameters) = query.split_once('?').unwrap_or((query, ""));
        let after_base = path.strip_prefix(base_url.trim_end_matches('/'));
        let path = after_base.filter(|rest| rest.is_empty() || rest.starts_with('/')).unwrap_or(path);
        Ok(Self {
            path: decode(path.trim_end().trim_matches('/'))?,
            parameters: parse_parameters(parameters)?,
        })
    }

    /// Makes this the query of another page.
    pub fn turn_page(&mut self, size: usize, page: &Page) {
        self.parameters.retain(|(name, _)| name != "_page" && name != "_count");
        self.parameters
            .extend([("_count".to_owned(), size.to_string()), ("_page".to_owned(), page.encode())]);
    }

    pub fn to_url(&self, base_url: &str) -> String {
        let mut url = base_url.trim_end_matches('/').to_owned();
        if !url.is_empty() && !self.path.is_empty() {
            url.push('/');
        }
        url.extend(utf8_percent_encode(&self.path, ENCODED_IN_PATH));
        for (position, (name, value)) in self.parameters.iter().enumerate() {
            url.push(if position == 0 { '?' } else { '&' });
            url.extend(encode(name).chain(["="]).chain(encode(value)));
        }
        url
    }
}

pub fn check_length(query: &str) -> Result<()> {
    if query.len() > MAX_QUERY_BYTES {
        return Err(Error::limit(format!("a query can be at most {MAX_QUERY_BYTES} bytes long")));
    }
    Ok(())
}

pub fn parse_parameters(text: &str) -> Result<Vec<(String, String)>> {
    let pairs = text.split('&').filter(|pair| !pair.is_empty()).map(|pair| {
        // Ignoring `name%3Dx` or `birthdate>2000` as empty would widen the search without a word.
        let (name, value) =
            pair.split_once('=').or_else(|| is_name(pair).then_some((pair, ""))).ok_or_else(|| {
                Error::invalid(format!("parameter {}: expected name=value", quoted(pair)))
                    .with_hint("Write %26 for an ampersand inside a value.")
            })?;
        Ok((
            decode(name)?,
            decode(value).map_err(|error| error.at(format_args!("parameter {}", quoted(name))))?,
        ))
    });
    pairs.collect()
}

fn is_name(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte))
}

/// A parameter's name or value as it stands in a URL.
pub fn encode(text: &str) -> PercentEncode<'_> {
    utf8_percent_encode(text, ENCODED)
}

/// A plus is a plus, and a percent sign that starts no escape is itself, so that a query can be typed plainly.
pub fn decode(text: &str) -> Result<String> {
    match percent_decode_str(text).decode_utf8() {
        Ok(decoded) if !decoded.contains('\0') => Ok(decoded.into_owned()),
        _ => Err(Error::new(SqlState::INVALID_ENCODING, format!("{} does not decode to text", quoted(text)))
            .with_hint("Write %25 for a percent sign.")),
    }
}
