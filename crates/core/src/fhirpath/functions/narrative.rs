//! `htmlChecks()`: FHIR's rules for a narrative, `txt-1` and `txt-2`.

use super::Call;
use crate::fhirpath::types::Class;
use crate::{Result, interrupt};

const ELEMENTS: &str = "a abbr acronym address area b bdo big blockquote br caption cite code col colgroup dd dfn div \
    dl dt em h1 h2 h3 h4 h5 h6 hr i img kbd li map ol p pre q samp small span strong sub sup table tbody td tfoot th \
    thead tr tt ul var";

const ATTRIBUTES: &str = "abbr accesskey align alt axis bgcolor border cellhalign cellpadding cellspacing cellvalign \
    char charoff charset cite class colspan compact coords dir frame headers height href hreflang hspace id ismap lang \
    longdesc name nohref nowrap rel rev rowspan rules scope shape span src start style summary tabindex title type \
    usemap valign value vspace width xml:lang xml:space xmlns";

/// Nothing unless the input is one string.
pub fn html_checks(call: &Call) -> Result<Option<bool>> {
    let items = call.scope.collect(call.input)?;
    let [item] = items.as_slice() else { return Ok(None) };
    let text = item.as_str().filter(|_| item.type_of().class == Class::String);
    Ok(text.map(|text| has_content(text) == Some(true)))
}

fn is_among(names: &str, name: &str) -> bool {
    names.split(' ').any(|known| known == name)
}

/// Whether it has text or an image. None unless it is well-formed, with basic elements and attributes alone.
fn has_content(mut rest: &str) -> Option<bool> {
    let (mut open, mut has_content) = (Vec::new(), false);
    loop {
        interrupt::check();
        let (text, markup) = rest.split_once('<').map_or((rest, None), |(text, markup)| (text, Some(markup)));
        has_content |= !text.trim().is_empty();
        entities_end(text).then_some(())?;
        let Some(markup) = markup else { return open.is_empty().then_some(has_content) };
        if let Some(comment) = markup.strip_prefix("!--") {
            rest = comment.split_once("-->")?.1;
        } else if let Some(section) = markup.strip_prefix("![CDATA[") {
            let data;
            (data, rest) = section.split_once("]]>")?;
            has_content |= !data.trim().is_empty();
        } else if let Some(end_tag) = markup.strip_prefix('/') {
            rest = end_tag.strip_prefix(open.pop()?)?.trim_start().strip_prefix('>')?;
        } else {
            let (name, attributes) =
                markup.split_at(markup.find(|next: char| !next.is_ascii_alphanumeric())?);
            let end = after_attributes(attributes).filter(|_| is_among(ELEMENTS, name))?;
            has_content |= name == "img";
            open.extend(end.starts_with('>').then_some(name));
            rest = end.strip_prefix('>').or_else(|| end.strip_prefix("/>"))?;
        }
    }
}

fn after_attributes(mut rest: &str) -> Option<&str> {
    while !rest.trim_start().starts_with(['>', '/']) {
        interrupt::check();
        let (name, quoted) = rest.strip_prefix(char::is_whitespace)?.split_once('=')?;
        let quote = quoted.trim_start().chars().next().filter(|quote| matches!(quote, '"' | '\''))?;
        let value;
        (value, rest) = quoted.trim_start()[1..].split_once(quote)?;
        let is_script =
            value.trim_start().get(..11).is_some_and(|scheme| scheme.eq_ignore_ascii_case("javascript:"));
        let is_known = is_among(ATTRIBUTES, name.trim()) || name.trim().starts_with("xmlns:");
        (is_known && !is_script && !value.contains('<') && entities_end(value)).then_some(())?;
    }
    Some(rest.trim_start())
}

/// Whether every `&` starts an entity.
fn entities_end(text: &str) -> bool {
    text.split('&').skip(1).all(|entity| {
        interrupt::check();
        let after = entity.trim_start_matches(|next: char| next.is_ascii_alphanumeric() || next == '#');
        after.len() < entity.len() && after.starts_with(';')
    })
}
