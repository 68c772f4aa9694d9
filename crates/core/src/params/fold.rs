//! Text without case or accents, the same in every database locale.

use std::borrow::Cow;

use caseless::Caseless;
use unicode_normalization::UnicodeNormalization;

pub fn without_case(text: &str) -> Cow<'_, str> {
    match (text.is_ascii(), text.bytes().any(|byte| byte.is_ascii_uppercase())) {
        (true, false) => text.into(),
        (true, true) => text.to_ascii_lowercase().into(),
        (false, _) => text.nfd().default_case_fold().nfc().collect::<String>().into(),
    }
}

pub fn without_case_or_accents(text: &str) -> Cow<'_, str> {
    if text.is_ascii() {
        return without_case(text);
    }
    // Composing again keeps a Hangul syllable or a voiced kana from starting with another.
    let letters = text.nfkd().default_case_fold().nfkd().filter(|character| !is_accent(*character));
    letters.map(without_stroke).nfc().collect::<String>().into()
}

/// Text as `:exact` compares it: two spellings of one accented letter are equal.
pub fn composed(text: &str) -> Cow<'_, str> {
    if text.is_ascii() { text.into() } else { text.nfc().collect::<String>().into() }
}

/// Diacritics, with Hebrew and Arabic vowel points. The marks of Indic scripts are letters, and stay.
fn is_accent(character: char) -> bool {
    matches!(character,
        '\u{0300}'..='\u{036F}' | '\u{1AB0}'..='\u{1AFF}' | '\u{1DC0}'..='\u{1DFF}' | '\u{20D0}'..='\u{20FF}'
        | '\u{FE20}'..='\u{FE2F}' | '\u{0483}'..='\u{0487}' | '\u{0591}'..='\u{05BD}' | '\u{05BF}'
        | '\u{05C1}'..='\u{05C2}' | '\u{05C4}'..='\u{05C5}' | '\u{05C7}' | '\u{064B}'..='\u{065F}' | '\u{0670}')
}

/// Letters whose accent Unicode does not separate.
fn without_stroke(character: char) -> char {
    match character {
        'ø' => 'o',
        'ł' => 'l',
        'đ' => 'd',
        'ħ' => 'h',
        'ŧ' => 't',
        'ı' => 'i',
        other => other,
    }
}
