//! The messages between nodes.

use fhir_core::predicate::Predicate;
use fhir_core::wire_format::{take, to_bytes};

#[test]
fn what_a_predicate_shares_is_sent_once() {
    let mut predicate = Predicate::keys(0..100);
    for _ in 0..4 {
        let targets =
            (1..=20).map(|code| (fhir_core::definitions::TypeCode(code), predicate.clone())).collect();
        predicate = Predicate::Embedded { sources: [].into(), targets };
    }
    let bytes = to_bytes(&predicate);
    assert!(bytes.len() < 1000, "{} bytes", bytes.len());
    assert_eq!(to_bytes(&take::<Predicate>(&mut &bytes[..]).unwrap()).len(), bytes.len());
}

#[test]
fn endless_nesting_is_refused() {
    let not = to_bytes(&Predicate::Not(Box::new(Predicate::ALWAYS)));
    let nested = |levels: usize| [&not[..1].repeat(levels), &not[1..]].concat();
    assert!(take::<Predicate>(&mut &nested(200)[..]).is_ok());
    assert!(take::<Predicate>(&mut &nested(1_000_000)[..]).is_err());
}
