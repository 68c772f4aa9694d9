use fhir_core::SqlState;
use fhir_core::jsonb::{Jsonb, Tree};

fn reprinted(text: &str) -> String {
    Jsonb::parse(text.as_bytes()).unwrap().to_string()
}

#[test]
fn numbers_keep_their_precision() {
    for same in ["0", "1.50", "-0.00042", "10000", "9007199254740993", "123456789.000000001", "0.0"] {
        assert_eq!(reprinted(same), same);
    }
    assert_eq!(reprinted("[1e2,1.50e-3,-0.0,12E+5]"), "[100,0.00150,0.0,1200000]");
    assert_eq!(reprinted("1e-70"), format!("0.{}1", "0".repeat(69)));
}

#[test]
fn precision_makes_values_differ() {
    let [short, long] = ["[1.5]", "[1.50]"].map(|text| Jsonb::parse(text.as_bytes()).unwrap());
    assert_ne!(short.root(), long.root());
}

#[test]
fn every_member_of_a_wide_object_is_found() {
    let members: Vec<_> = (0..100).map(|n| format!(r#""k{n}":[{n},"{}"]"#, "x".repeat(n % 5))).collect();
    let document = Jsonb::parse(format!("{{{}}}", members.join(",")).as_bytes()).unwrap();
    for n in 0..100 {
        let first = document.root().list(&format!("k{n}")).next().unwrap();
        assert_eq!(first.as_number_text(), Some(n.to_string()));
    }
    assert!(document.root().get("k100").is_none());
}

#[test]
fn an_edit_leaves_the_rest_alone() {
    let document = Jsonb::parse(br#"{"a":"x","meta":{"n":1.0},"z":[{"q":"\n"}]}"#).unwrap();
    let mut tree = Tree::from(document.root());
    tree.get_mut("meta").unwrap().set("id", "7");
    tree.remove("a");
    assert_eq!(tree.to_jsonb().unwrap().to_string(), r#"{"z":[{"q":"\n"}],"meta":{"n":1.0,"id":"7"}}"#);
}

#[test]
fn what_jsonb_would_lose_is_refused() {
    let deep = format!("{}{}", "[".repeat(121), "]".repeat(121));
    for (text, state) in [
        (r#"{"a":1,"a":2}"#, SqlState::INVALID_JSON),
        (r#""\u0000""#, SqlState::INVALID_JSON),
        (r#""\ud800""#, SqlState::INVALID_JSON),
        ("{} x", SqlState::INVALID_JSON),
        ("1e100000", SqlState::LIMIT),
        ("1e99999999999999", SqlState::LIMIT),
        (&deep, SqlState::LIMIT),
        (&"[".repeat(100_000), SqlState::LIMIT),
    ] {
        assert_eq!(Jsonb::parse(text.as_bytes()).unwrap_err().state, state, "{text:.40}");
    }
}

#[test]
fn a_key_spelt_like_the_parsers_number_mark_stays_a_key() {
    let text = r#"{"$serde_json::private::Number":"1"}"#;
    assert_eq!(reprinted(text), text);
}
