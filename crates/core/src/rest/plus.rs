//! A raw `+` in a query. In a URL it stands for a space, while the search syntax of SQL keeps it.
//!
//! Both functions rewrite a query into that syntax.

use std::borrow::Cow;

use crate::params::syntax;
use crate::query::text::{decode, encode};

/// These modifiers take URLs and codes, where a space would name a ValueSet or a system that does not exist.
const URL_MODIFIERS: [&str; 4] = ["in", "not-in", "above", "below"];

/// For a query, a form or a header as HTTP clients write it.
pub fn as_space(query: &str) -> Cow<'_, str> {
    if query.contains('+') { query.replace('+', "%20").into() } else { query.into() }
}

/// As [`as_space`], but leaves the path of a URL alone.
pub fn as_space_in_url(url: &str) -> Cow<'_, str> {
    match url.split_once('?') {
        Some((path, query)) if query.contains('+') => format!("{path}?{}", as_space(query)).into(),
        _ => url.into(),
    }
}

/// For a condition inside a Bundle, where `email=a+b@example.org` is as usual as `name=Elm+Row`.
///
/// The wrong reading would miss the stored resource and create it again, so each value stands for both:
/// `name=Elm+Row` becomes `name=Elm Row,Elm+Row`. If they match different resources, the condition has several
/// matches and is refused. Under `:not`, both are left out.
pub fn as_either(condition: &str) -> Cow<'_, str> {
    if !condition.contains('+') {
        return condition.into();
    }
    // A pair that does not decode stays as it is, for the parser to refuse.
    let pairs = condition.trim_end_matches(['\r', '\n']).split('&');
    Vec::from_iter(pairs.map(|pair| rewrite(pair).unwrap_or_else(|| pair.to_owned()))).join("&").into()
}

/// `None` if the pair stays as it is. The first pair of a URL has the path before its name.
fn rewrite(pair: &str) -> Option<String> {
    let (start, value) = pair.split_once('=').filter(|(_, value)| value.contains('+'))?;
    let name = decode(start.rsplit('?').next()?).ok()?;
    let (with_plus, with_spaces) = (decode(value).ok()?, decode(&as_space(value)).ok()?);
    if name == "_filter" {
        // Every filter has spaces, so it shows how its author writes them.
        return (!with_plus.contains(' ')).then(|| format!("{start}={}", as_space(value)));
    }
    if name.rsplit_once(':').is_some_and(|(_, modifier)| URL_MODIFIERS.contains(&modifier)) {
        return None;
    }
    let mut readings = Vec::new();
    for (plus, spaced) in syntax::split(&with_plus, ',').into_iter().zip(syntax::split(&with_spaces, ',')) {
        let spaced = with_outer_pluses(plus, spaced);
        readings.extend((spaced != plus).then_some(spaced));
        readings.push(plus.to_owned());
    }
    Some(format!("{start}={}", encode(&readings.join(","))))
}

/// Puts back each plus at either end of a value, or of a part between `|` or `$`. No FHIR value begins or
/// ends with a space, and `A+` read as `A ` would match `A negative`.
fn with_outer_pluses(plus: &str, spaced: &str) -> String {
    const SEPARATORS: [char; 2] = ['|', '$'];
    let mut value = String::with_capacity(plus.len());
    // The two differ only in one ASCII character for another, so their offsets agree.
    for (plus, spaced) in plus.split_inclusive(SEPARATORS).zip(spaced.split_inclusive(SEPARATORS)) {
        let start = plus.len() - plus.trim_start_matches('+').len();
        let end = plus.trim_end_matches(SEPARATORS).trim_end_matches('+').len().max(start);
        value.extend([&plus[..start], &spaced[start..end], &plus[end..]]);
    }
    value
}
