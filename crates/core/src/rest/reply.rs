//! A response as HTTP carries it.

use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimePrinter;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::media::Format;
use super::{Body, Response};
use crate::jsonb::{Jsonb, Tree};
use crate::search::bundle::MAX_BYTES;
use crate::{Error, Result, interrupt, memory};

/// The base URL is a setting, and so a user's text.
const NOT_IN_HEADER: &AsciiSet = &CONTROLS.add(b' ');

pub struct Reply {
    pub status: u16,
    pub headers: Vec<(&'static str, String)>,
    pub body: Option<String>,
}

impl Reply {
    pub fn of(response: Response, format: Format, base_url: &str) -> Result<Self> {
        let Response { status, location, revision, body, .. } = response;
        let mut headers = Vec::new();
        if let Some(location) = location {
            let url = utf8_percent_encode(&absolute(base_url, &location), NOT_IN_HEADER).to_string();
            // With 202 nothing has been created yet, so the URL says where to ask about the progress.
            headers.extend((status != 202).then(|| ("Location", url.clone())));
            headers.push(("Content-Location", url));
        }
        if let Some(revision) = revision {
            headers.push(("ETag", revision.etag()));
            headers.extend(http_date(revision.last_updated).map(|date| ("Last-Modified", date)));
        }
        let mut body = match body {
            Body::None => None,
            Body::Text(text) => Some(text),
            Body::Resource(json) | Body::Outcome(json) => Some(json.root().to_text()),
        };
        if let Some(text) = &mut body {
            if format.is_pretty {
                *text = indented(text)?;
            }
            if text.len() > MAX_BYTES {
                return Err(Error::limit("the response would be larger than 900 MB"));
            }
            headers.push(("Content-Type", format!("{}; charset=utf-8", format.media_type)));
        }
        Ok(Self { status, headers, body })
    }

    pub fn headers_as_jsonb(&self) -> Result<Jsonb> {
        Tree::object(self.headers.iter().map(|(name, value)| (*name, value.as_str().into()))).to_jsonb()
    }
}

/// It stays relative when there is no base URL.
pub fn absolute(base_url: &str, relative: &str) -> String {
    match base_url.trim_end_matches('/') {
        "" => relative.to_owned(),
        base => format!("{base}/{relative}"),
    }
}

fn http_date(instant: i64) -> Option<String> {
    DateTimePrinter::new().timestamp_to_rfc9110_string(&Timestamp::from_microsecond(instant).ok()?).ok()
}

/// Spreads compact JSON over lines without reading its values. It stops once the text is too long to send.
fn indented(compact: &str) -> Result<String> {
    let mut out = String::new();
    let (mut depth, mut in_string, mut is_escaped, mut previous) = (0, false, false, ' ');
    let new_line = |out: &mut String, depth: usize| {
        interrupt::check();
        out.push('\n');
        out.extend(std::iter::repeat_n("  ", depth));
    };
    for character in compact.chars() {
        // A line break, one more level, the character, and the last line break.
        memory::reserve(&mut out, 2 * depth + 8)?;
        if in_string {
            (in_string, is_escaped) = (is_escaped || character != '"', !is_escaped && character == '\\');
            out.push(character);
            continue;
        }
        let (has_opened, closes) = (matches!(previous, '{' | '['), matches!(character, '}' | ']'));
        depth = depth + usize::from(has_opened) - usize::from(closes);
        if has_opened != closes || previous == ',' {
            new_line(&mut out, depth);
        } else if previous == ':' {
            out.push(' ');
        }
        out.push(character);
        (in_string, previous) = (character == '"', character);
        if out.len() > MAX_BYTES {
            break;
        }
    }
    Ok(out + "\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn indenting_leaves_strings_and_numbers_alone() {
        assert_eq!(
            indented(r#"{"a":[1.50,{},[]],"b\\":"{\",:é["}"#).unwrap(),
            "{\n  \"a\": [\n    1.50,\n    {},\n    []\n  ],\n  \"b\\\\\": \"{\\\",:é[\"\n}\n"
        );
    }
}
