//! `encode()`, `escape()` and their inverses.

use base64::Engine;
use base64::engine::general_purpose::{GeneralPurpose, STANDARD, URL_SAFE};

use super::strings::{PIECE_BYTES, map_pieces};
use super::{Call, Computed};
use crate::error::quoted;
use crate::fhirpath::scan;
use crate::{Error, Result, interrupt, jsonb};

fn unknown(call: &Call, format: &str, known: &str) -> Error {
    call.refusal(&format!("the format {}: there are {known}", quoted(format)))
}

/// None for hex.
fn alphabet(call: &Call, format: &str) -> Result<Option<&'static GeneralPurpose>> {
    match format {
        "hex" => Ok(None),
        "base64" => Ok(Some(&STANDARD)),
        "urlbase64" => Ok(Some(&URL_SAFE)),
        _ => Err(unknown(call, format, "hex, base64 and urlbase64")),
    }
}

pub fn encode(call: &Call, text: &str) -> Computed {
    let Some(format) = call.text_argument(0)? else { return Ok(None) };
    let (alphabet, mut encoded) = (alphabet(call, &format)?, String::new());
    for piece in text.as_bytes().chunks(PIECE_BYTES) {
        call.scope.charge(piece.len())?;
        match alphabet {
            Some(alphabet) => alphabet.encode_string(piece, &mut encoded),
            None => {
                let digits = piece.iter().flat_map(|byte| [byte >> 4, byte & 15]);
                encoded.extend(digits.filter_map(|digit| char::from_digit(digit.into(), 16)));
            }
        }
    }
    Ok(Some(encoded.into()))
}

/// Nothing for text that is not in the format, or whose bytes are not UTF-8.
pub fn decode(call: &Call, text: &str) -> Computed {
    let Some(format) = call.text_argument(0)? else { return Ok(None) };
    let (alphabet, mut decoded) = (alphabet(call, &format)?, Vec::new());
    let hex_digit = |digit: u8| char::from(digit).to_digit(16).map(|value| value as u8);
    let whole = text.as_bytes().chunks(PIECE_BYTES).try_for_each(|piece| {
        interrupt::check();
        match alphabet {
            Some(alphabet) => alphabet.decode_vec(piece, &mut decoded).ok(),
            None => piece.chunks(2).try_for_each(|pair| {
                decoded.push(hex_digit(pair[0])? << 4 | hex_digit(*pair.get(1)?)?);
                Some(())
            }),
        }
    });
    Ok(whole.and_then(|()| String::from_utf8(decoded).ok()).map(Into::into))
}

pub fn escape(call: &Call, text: &str) -> Computed {
    match call.text_argument(0)?.as_deref() {
        None => Ok(None),
        Some("html") => {
            map_pieces(call, text, |piece| html_escape::encode_quoted_attribute(piece).into_owned())
        }
        Some("json") => map_pieces(call, text, |piece| {
            let mut literal = String::new();
            _ = jsonb::write_string(piece, &mut literal);
            literal[1..literal.len() - 1].to_owned()
        }),
        Some(format) => Err(unknown(call, format, "html and json")),
    }
}

pub fn unescape(call: &Call, mut text: &str) -> Computed {
    let Some(format) = call.text_argument(0)? else { return Ok(None) };
    let mark = match &*format {
        "html" => '&',
        "json" => '\\',
        _ => return Err(unknown(call, &format, "html and json")),
    };
    let mut plain = String::new();
    while let Some(at) = text.find(mark) {
        interrupt::check();
        plain.push_str(&text[..at]);
        text = &text[at..];
        if mark == '&' {
            let end = text[1..].find('&').map_or(text.len(), |next| next + 1);
            html_escape::decode_html_entities_to_string(&text[..end], &mut plain);
            text = &text[end..];
        } else {
            let character;
            (character, text) = scan::unescape(text).unwrap_or((mark, &text[1..]));
            plain.push(character);
        }
    }
    Ok(Some((plain + text).into()))
}
