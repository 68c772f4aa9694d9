//! Uri search. A value is packed as its text, and a canonical's version apart from it.

use serde::{Deserialize, Serialize};

use super::fold::without_case_or_accents;
use super::string::{self, Strings};
use super::{ValueTest, syntax};
use crate::Result;
use crate::fhirpath::selection::Found;
use crate::packed::bytes::Writer;
use crate::packed::hash::{SlotAddress, Term, TermKind};
use crate::packed::lookups::CandidateLookups;
use crate::packed::{Tag, Value};
use crate::resource::element::text;

/// `:above` looks up every prefix of a URL up to this length. For a longer URL, it reads all the parameter's
/// values.
const MAX_ABOVE_LOOKUPS: usize = 512;

pub fn extract(found: Found, business_version: Option<&str>, out: &mut Writer) -> Result<()> {
    if !matches!(found.type_name, "uri" | "url" | "canonical" | "oid" | "uuid" | "string") {
        return Ok(());
    }
    let Some(text) = text(found.value)? else { return Ok(()) };
    let is_canonical = found.type_name == "canonical";
    let (url, version) =
        text.split_once('|').filter(|_| is_canonical).unwrap_or((text, business_version.unwrap_or("")));
    out.value(Tag::URI, |out| {
        _ = out.byte(is_canonical.into()).sized(version.as_bytes()).raw(url.as_bytes())
    });
    Ok(())
}

#[derive(Clone, Copy)]
pub struct Uri<'a> {
    is_canonical: bool,
    /// Empty when there is none.
    pub version: &'a [u8],
    pub url: &'a [u8],
}

impl<'a> Uri<'a> {
    pub fn of(value: Value<'a>) -> Option<Self> {
        let mut body = value.read(Tag::URI)?;
        Some(Self { is_canonical: body.byte() != 0, version: body.sized(), url: body.0 })
    }
}

/// The text before the third slash, where there is one.
fn host(url: &[u8]) -> Option<&[u8]> {
    memchr::memchr_iter(b'/', url).nth(2).map(|end| &url[..end])
}

pub fn terms(value: Value, address: SlotAddress, terms: &mut Vec<Term>) {
    if let Some(Uri { url, .. }) = Uri::of(value) {
        terms.push(address.term(TermKind::Uri, url));
        terms.push(address.term(TermKind::Host, host(url).unwrap_or(url)));
    }
}

/// Whether `start` is the whole version or its leading dotted parts: `1.2` is the start of `1.2.3`, but not of
/// `1.23`.
pub fn version_starts_with(version: &[u8], start: &[u8]) -> bool {
    version.strip_prefix(start).is_some_and(|rest| {
        start.is_empty() || start.ends_with(b".") || rest.first().is_none_or(|next| b".-+".contains(next))
    })
}

/// A URL and its version, which is empty when the value names none.
pub fn parse_canonical(value: &str) -> Result<(String, String)> {
    match &syntax::fields(value)?[..] {
        [url] => Ok((url.to_string(), String::new())),
        [url, version] if !url.is_empty() && !version.is_empty() => {
            Ok((url.to_string(), version.to_string()))
        }
        _ => {
            Err(syntax::malformed(value, "a URL or url|version")
                .with_hint(r"Write \| for a bar inside a URL."))
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    Equal,
    Above,
    Below,
}

#[derive(Serialize, Deserialize)]
pub struct Uris {
    mode: Mode,
    /// URL and version, sorted.
    wanted: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Uris {
    pub fn parse(mode: Mode, values: &[&str]) -> Result<Self> {
        let wanted = values
            .iter()
            .map(|value| parse_canonical(value).map(|(url, version)| (url.into(), version.into())));
        Ok(Self::new(mode, wanted.collect::<Result<_>>()?))
    }

    pub fn new(mode: Mode, mut wanted: Vec<(Vec<u8>, Vec<u8>)>) -> Self {
        wanted.sort();
        Self { mode, wanted }
    }
}

/// `:contains`, which reads a URI as a string.
#[derive(Serialize, Deserialize)]
pub struct Fragments(Strings);

impl Fragments {
    pub fn parse(values: &[&str]) -> Result<Self> {
        Strings::parse(string::Mode::Contains, values).map(Self)
    }
}

impl ValueTest for Fragments {
    fn accepts(&self, value: Value) -> bool {
        Uri::of(value).is_some_and(|uri| {
            self.0.accepts_text(without_case_or_accents(&String::from_utf8_lossy(uri.url)).as_bytes())
        })
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        lookups.present(address);
    }
}

fn is_under(url: &[u8], start: &[u8], by_segment: bool) -> bool {
    if url.get(..4).is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"urn:")) {
        return url == start;
    }
    start.strip_suffix(b"/") == Some(url)
        || url.strip_prefix(start).is_some_and(|rest| {
            !by_segment || start.ends_with(b"/") || rest.first().is_none_or(|next| *next == b'/')
        })
}

impl ValueTest for Uris {
    fn accepts(&self, value: Value) -> bool {
        let Some(stored) = Uri::of(value) else { return false };
        match self.mode {
            Mode::Equal => {
                let first = self.wanted.partition_point(|(url, _)| &url[..] < stored.url);
                let mut same_url = self.wanted[first..].iter().take_while(|(url, _)| url == stored.url);
                same_url.any(|(_, version)| version.is_empty() || version == stored.version)
            }
            Mode::Below => self.wanted.iter().any(|(url, version)| match &version[..] {
                [] => is_under(stored.url, url, stored.is_canonical),
                _ => url == stored.url && version_starts_with(stored.version, version),
            }),
            Mode::Above => self.wanted.iter().any(|(url, version)| match &version[..] {
                [] => is_under(url, stored.url, stored.is_canonical),
                _ => url == stored.url && version_starts_with(version, stored.version),
            }),
        }
    }

    fn add_lookups(&self, address: SlotAddress, lookups: &mut CandidateLookups) {
        for (url, version) in &self.wanted {
            match (self.mode, host(url)) {
                (mode, _) if mode == Mode::Equal || !version.is_empty() => {
                    lookups.terms.push(address.term(TermKind::Uri, url))
                }
                (Mode::Below, Some(host)) => lookups.terms.push(address.term(TermKind::Host, host)),
                (Mode::Above, _) if url.len() <= MAX_ABOVE_LOOKUPS => {
                    let longest = [&url[..], b"/"].concat();
                    lookups
                        .terms
                        .extend((1..=longest.len()).map(|end| address.term(TermKind::Uri, &longest[..end])));
                }
                _ => lookups.present(address),
            }
        }
    }
}
