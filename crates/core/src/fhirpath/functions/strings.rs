//! The functions on strings. Positions count characters. What a result takes is charged as it grows.

use super::{Call, Computed};
use crate::error::quoted;
use crate::fhirpath::item::Value;
use crate::fhirpath::operators::value_of;
use crate::fhirpath::pattern;
use crate::{Result, interrupt};

/// Long text is worked on in pieces of this size, between which a cancel is noticed. It is a whole number
/// of base64's groups, both of bytes and of characters.
pub const PIECE_BYTES: usize = 12 << 16;

pub fn test(call: &Call, text: &str, holds: fn(&str, &str) -> bool) -> Computed {
    Ok(call.text_argument(0)?.map(|part| Value::Boolean(holds(text, &part))))
}

pub fn position(call: &Call, text: &str, find: fn(&str, &str) -> Option<usize>) -> Computed {
    let position =
        |part: &str| find(text, part).map_or(Value::Integer(-1), |at| text[..at].chars().count().into());
    Ok(call.text_argument(0)?.map(|part| position(&part)))
}

pub fn substring(call: &Call, text: &str) -> Computed {
    let after = |text: &str, count: usize| {
        let mut characters = text.chars();
        count.checked_sub(1).map(|last| characters.nth(last));
        text.len() - characters.as_str().len()
    };
    let Some(start) = call.whole_argument(0)?.and_then(|start| usize::try_from(start).ok()) else {
        return Ok(None);
    };
    let rest = &text[after(text, start)..];
    let end = call.whole_argument(1)?.map_or(rest.len(), |length| after(rest, length.max(0) as usize));
    Ok((!rest.is_empty()).then(|| rest[..end].to_owned().into()))
}

pub fn map_pieces(call: &Call, mut text: &str, map: impl Fn(&str) -> String) -> Computed {
    let mut mapped = String::new();
    while !text.is_empty() {
        let piece;
        (piece, text) = text.split_at(text.floor_char_boundary(PIECE_BYTES));
        let before = mapped.len();
        mapped.push_str(&map(piece));
        call.scope.charge((mapped.len() - before).saturating_sub(piece.len()))?;
    }
    Ok(Some(mapped.into()))
}

pub fn replace(call: &Call, text: &str) -> Computed {
    let Some((part, replacement)) = call.text_argument(0)?.zip(call.text_argument(1)?) else {
        return Ok(None);
    };
    let mut replaced = String::new();
    for (position, kept) in text.split(&*part).enumerate() {
        let replacement = if position == 0 { "" } else { &replacement };
        call.scope.charge(replacement.len())?;
        replaced.extend([replacement, kept]);
    }
    Ok(Some(replaced.into()))
}

/// The first argument, with the flags that the argument at this position has.
fn pattern_source(call: &Call, flags_position: usize) -> Result<Option<String>> {
    let (source, flags) = (call.text_argument(0)?, call.text_argument(flags_position)?.unwrap_or_default());
    if flags.contains(|flag| flag != 'i' && flag != 'm') {
        return Err(call.refusal(&format!("the flags {}: there are i and m", quoted(&flags))));
    }
    let flags: String = ['i', 'm'].iter().filter(|flag| flags.contains(**flag)).collect();
    Ok(source
        .map(|source| if flags.is_empty() { source.into_owned() } else { format!("(?{flags}){source}") }))
}

pub fn matches(call: &Call, text: &str, is_whole: bool) -> Computed {
    let Some(source) = pattern_source(call, 1)? else { return Ok(None) };
    let source = if is_whole { format!(r"\A(?:{source})\z") } else { source };
    pattern::with(&source, |pattern| pattern.is_match(text)).map(|is_match| Some(Value::Boolean(is_match)))
}

pub fn replace_matches(call: &Call, text: &str) -> Computed {
    let Some((source, replacement)) = pattern_source(call, 2)?.zip(call.text_argument(1)?) else {
        return Ok(None);
    };
    if source.is_empty() {
        return Ok(Some(text.to_owned().into()));
    }
    let group_count = replacement.matches('$').count();
    pattern::with(&source, |pattern| {
        let (mut replaced, mut copied, mut from) = (String::new(), None, 0);
        while let Some(span) = pattern.find(text, from)? {
            // An empty match straight after another does not count.
            if !span.is_empty() || copied != Some(span.end) {
                call.scope.charge(replacement.len() + group_count * span.len())?;
                replaced.push_str(&text[copied.unwrap_or(0)..span.start]);
                pattern.expand(text, span.clone(), &replacement, &mut replaced)?;
                copied = Some(span.end);
            }
            from = match text[span.end..].chars().next() {
                Some(next) if span.is_empty() => span.end + next.len_utf8(),
                Some(_) => span.end,
                None => break,
            };
        }
        Ok(Some((replaced + &text[copied.unwrap_or(0)..]).into()))
    })
}

pub fn to_chars(_: &Call, text: &str, give: &mut dyn FnMut(&str) -> Result<()>) -> Result<()> {
    text.chars().try_for_each(|character| give(character.encode_utf8(&mut [0; 4])))
}

pub fn split(call: &Call, text: &str, give: &mut dyn FnMut(&str) -> Result<()>) -> Result<()> {
    match call.text_argument(0)?.as_deref() {
        None => Ok(()),
        Some("") => to_chars(call, text, give),
        Some(separator) => text.split(separator).try_for_each(give),
    }
}

/// Values that are not strings join as `toString()` writes them.
pub fn join(call: &Call) -> Computed {
    let (separator, mut joined) = (call.text_argument(0)?.unwrap_or_default(), None::<String>);
    call.each_input(&mut |item| {
        interrupt::check();
        let Some(value) = value_of(item, "join")? else { return Ok(()) };
        let text = item.as_str().map_or_else(|| value.to_string(), str::to_owned);
        call.scope.charge(separator.len() + text.len())?;
        match &mut joined {
            Some(joined) => joined.extend([&*separator, &text]),
            None => joined = Some(text),
        }
        Ok(())
    })?;
    Ok(joined.map(Value::from))
}
