//! The REST rules that need no server.

use fhir_core::query::text::QueryText;
use fhir_core::rest::plus;

#[test]
fn a_condition_keeps_its_literal_reading_and_gains_only_spaces() {
    const PIECES: [&str; 9] = ["+", "+", "a", "é", "|", "$", ",", "%2B", "%20"];
    let alternatives = |condition: &str| {
        let (_, value) = QueryText::parse(condition, "").unwrap().parameters.remove(0);
        Vec::from_iter(value.split(',').map(str::to_owned))
    };
    let mut chance = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let value = String::from_iter((0..chance.usize(1..9)).map(|_| PIECES[chance.usize(..PIECES.len())]));
        let condition = format!("Patient?identifier={value}");
        let (written, read) = (alternatives(&condition), alternatives(&plus::as_either(&condition)));
        assert!(written.iter().all(|literal| read.contains(literal)), "{value}: {read:?}");
        for reading in &read {
            let is_reading_of = |literal: &String| {
                literal.replace('+', " ") == reading.replace('+', " ")
                    && literal.starts_with('+') == reading.starts_with('+')
                    && literal.ends_with('+') == reading.ends_with('+')
            };
            assert!(written.iter().any(is_reading_of), "{value}: {reading}");
        }
    }
}
