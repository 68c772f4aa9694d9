//! Media types: what a request's body is, and how the response is to be written.

use super::Failure;
use super::headers::Headers;
use super::operation::located;
use crate::error::quoted;
use crate::params::syntax::malformed;
use crate::{Error, Result};

pub const FHIR_JSON: &str = "application/fhir+json";
pub const JSON_PATCH: &str = "application/json-patch+json";
pub const MERGE_PATCH: &str = "application/merge-patch+json";
pub const FORM: &str = "application/x-www-form-urlencoded";

/// In our order of preference. The third is DSTU2's, which some clients still send.
const JSON_TYPES: [&str; 4] = [FHIR_JSON, "application/json", "application/json+fhir", "text/json"];

/// A media type or range with its parameters, in lower case.
struct Media<'a>(&'a str);

impl<'a> Media<'a> {
    fn essence(&self) -> &'a str {
        self.0.split(';').next().unwrap_or_default().trim()
    }

    fn parameter(&self, name: &str) -> Option<&'a str> {
        let mut pairs = self.0.split(';').skip(1).filter_map(|pair| pair.split_once('='));
        pairs.find(|(known, _)| known.trim() == name).map(|(_, value)| value.trim().trim_matches('"'))
    }

    /// `release` is a number such as 4.0.1, of which the first two parts count.
    fn suits(&self, release: &str) -> bool {
        self.parameter("fhirversion")
            .is_none_or(|asked| asked.split('.').take(2).eq(release.split('.').take(2)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    pub media_type: &'static str,
    pub is_pretty: bool,
}

impl Format {
    pub const DEFAULT: Self = Self { media_type: FHIR_JSON, is_pretty: false };

    /// `_format` overrides `Accept`.
    pub fn negotiate(
        parameters: &[(String, String)],
        headers: &Headers,
        release: &str,
    ) -> Result<Self, Failure> {
        let given = |name| parameters.iter().find(|(known, value)| known == name && !value.is_empty());
        let is_pretty = match given("_pretty").map(|(_, value)| value.as_str()) {
            None | Some("false") => false,
            Some("true") => true,
            Some(other) => return Err(located(malformed(other, "true or false"), "_pretty").into()),
        };
        let accepted = match given("_format").map(|(_, value)| value.as_str()) {
            Some("json") => FHIR_JSON.to_owned(),
            // An unescaped plus has been read as a space.
            Some(value) => value.replace("fhir json", "fhir+json").replace("json fhir", "json+fhir"),
            None => headers.get("accept").filter(|list| !list.is_empty()).unwrap_or(FHIR_JSON).to_owned(),
        };
        let media_type = best_type(&accepted.to_ascii_lowercase(), release).ok_or_else(|| Failure {
            status: 406,
            error: Error::unsupported(format!("the response cannot be given as {}", quoted(&accepted)))
                .with_hint(format!("This store answers in {FHIR_JSON}, FHIR version {release}.")),
        })?;
        Ok(Self { media_type, is_pretty })
    }
}

/// Each type has the quality of the most specific range that covers it.
fn best_type(accepted: &str, release: &str) -> Option<&'static str> {
    let rank = |media_type: &str| {
        let covering = accepted.split(',').map(Media).filter_map(|range| {
            let specificity = match range.essence() {
                "*/*" | "*" => 0,
                essence if essence.strip_suffix("/*") == media_type.split('/').next() => 1,
                essence if essence == media_type => 2,
                _ => return None,
            };
            let quality = range.parameter("q").and_then(|text| text.parse::<f32>().ok()).unwrap_or(1.0);
            range.suits(release).then_some((specificity, (quality * 1000.0).ceil() as u32))
        });
        covering
            .max()
            .map(|(specificity, quality)| (quality, specificity))
            .filter(|(quality, _)| *quality > 0)
    };
    let ranked = JSON_TYPES.into_iter().rev().filter_map(|media_type| Some((rank(media_type)?, media_type)));
    ranked.max_by_key(|(rank, _)| *rank).map(|(_, media_type)| media_type)
}

/// Which of `taken` a body is. Every JSON type counts as [`FHIR_JSON`], and no type as the first.
pub fn body_type(
    headers: &Headers,
    body: &str,
    taken: &[&'static str],
    release: &str,
) -> Result<&'static str, Failure> {
    let unstated = if body.trim_start().starts_with('<') { "application/fhir+xml" } else { taken[0] };
    let stated = headers.get("content-type").filter(|text| !text.is_empty()).unwrap_or(unstated);
    let lower_case = stated.to_ascii_lowercase();
    let media = Media(&lower_case);
    let essence = if JSON_TYPES.contains(&media.essence()) { FHIR_JSON } else { media.essence() };
    let is_utf8 =
        media.parameter("charset").is_none_or(|name| ["utf-8", "utf8"].contains(&name) || body.is_ascii());
    taken.iter().copied().find(|known| *known == essence && is_utf8 && media.suits(release)).ok_or_else(
        || Failure {
            status: 415,
            error: Error::unsupported(format!("Content-Type: this request does not take {}", quoted(stated)))
                .with_hint(format!("Send {} in UTF-8, FHIR version {release}.", taken.join(" or "))),
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_specific_range_decides() {
        for (accepted, expected) in [
            ("*/*", Some(FHIR_JSON)),
            ("application/json, text/plain, */*", Some("application/json")),
            ("application/json, application/fhir+json", Some(FHIR_JSON)),
            ("application/fhir+json;q=0.5, application/json", Some("application/json")),
            ("application/fhir+json;q=0, application/*", Some("application/json")),
            ("text/html, image/gif, *; q=.2, */*; q=.2", Some(FHIR_JSON)),
            ("application/fhir+json; fhirversion=4.0", Some(FHIR_JSON)),
            ("application/fhir+json; fhirversion=4.3", None),
            ("application/fhir+xml, */*;q=0", None),
            ("image/*", None),
        ] {
            assert_eq!(best_type(accepted, "4.0.1"), expected, "{accepted}");
        }
    }
}
