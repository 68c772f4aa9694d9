//! The count of values is the same in text and in jsonb, and what is stored is within it.

use fhir_core::jsonb::Jsonb;
use fhir_core::limits::{MAX_VALUES, check_values};
use fhir_core::resource::with_meta;

/// Its strings and blanks must not be counted.
fn with_values(count: usize) -> String {
    format!(r#"{{"a,[": [ ], "b":{{ }},"c":"\\","d":"\",[{{x","e":[{}null]}}"#, "true,".repeat(count - 6))
}

#[test]
fn the_last_value_passes_and_the_next_does_not() {
    for (count, is_within) in [(MAX_VALUES, true), (MAX_VALUES + 1, false)] {
        let text = with_values(count);
        let document = Jsonb::parse(text.as_bytes()).unwrap();
        assert_eq!(check_values(text.as_bytes()).is_ok(), is_within);
        assert_eq!(document.root().check_limits().is_ok(), is_within);
        // The id, the version and the instant would take it past the limit.
        assert_eq!(with_meta(document.root(), "a", 1, 0).unwrap_err().state.0, "54000");
    }
}
