//! Escapes, links, `_filter` and page tokens.

mod common;

use fhir_core::packed::Packed;
use fhir_core::params::syntax;
use fhir_core::query::page::{LogicalSnapshot, Page};
use fhir_core::query::text::QueryText;

use crate::common::{pack, parse};

#[test]
fn any_text_survives_escaping_and_a_link() {
    const CHARACTERS: [char; 14] = ['\\', ',', '|', '$', '%', '&', '=', '?', '+', '#', ' ', '4', 'é', '\n'];
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let texts =
            [(); 3].map(|()| String::from_iter((0..random.u8(..6)).map(|_| CHARACTERS[random.usize(..14)])));
        let value = texts.each_ref().map(|text| syntax::escape(text)).join("|");
        assert_eq!(syntax::fields(&value).unwrap(), texts);
        assert_eq!(syntax::split(&value, ',').len(), 1, "{value}");
        let query = QueryText { path: "Patient/1/*".into(), parameters: vec![("a:b.c".into(), value)] };
        let read = QueryText::parse(&query.to_url("http://x/r4/"), "http://x/r4").unwrap();
        assert_eq!((read.path, read.parameters), (query.path, query.parameters));
    }
    for text in [r"\", r"a\b", r"\\\"] {
        assert!(syntax::unescape(text).is_err(), "{text}");
    }
}

#[test]
fn a_filter_applies_from_the_left() {
    let patient = pack("Patient", r#""active":true,"name":[{"family":"and"}]"#);
    for (filter, expected) in [
        ("T or F and F", false),
        ("T or (F and F)", true),
        ("F and F or T", true),
        ("(F or T) and T and not(F)", true),
        ("not (T and F) and F or F", false),
        ("  not ( not (T) )  ", true),
        ("family eq and and family eq \"\\u0041nd\"", true),
    ] {
        let query = format!(
            "Patient?_filter={}",
            filter.replace('T', "active eq true").replace('F', "name pr false")
        );
        let search = parse(&query).expect(filter);
        let predicate = search.selections[0].clauses[0].as_local().unwrap();
        assert_eq!(predicate.accepts(Packed::new(&patient)), expected, "{filter}");
    }
}

#[test]
fn a_broken_filter_says_what_was_expected() {
    for (filter, message) in [
        ("name", "an operator"),
        ("name eq", "a value"),
        ("name eq \"a", "a JSON string"),
        ("name eq a b", "\"and\" or \"or\""),
        ("name eq a)", "\"and\" or \"or\""),
        ("(name eq a", "\")\""),
        ("name eq a or", "a parameter"),
        ("link[name eq a] eq b", "a dot"),
        ("name zz a", "no operator"),
        ("name:exact eq a", "not modifiers"),
    ] {
        let error = parse(&format!("Patient?_filter={filter}")).err().expect(filter);
        assert!(error.state.0 == "22023" && error.message.contains(message), "{filter}: {error}");
    }
}

#[test]
fn a_page_token_comes_back_whole_or_not_at_all() {
    let page = Page {
        snapshot: LogicalSnapshot { undecided: vec![3, 5], ..LogicalSnapshot::at(9) },
        after: vec![0, 255, 7],
    };
    let token = page.encode();
    assert_eq!(Page::decode(&token), Ok(page));
    for at in 0..token.len() {
        let other = if &token[at..=at] == "A" { "g" } else { "A" };
        assert!(Page::decode(&token[..at]).is_err(), "cut at {at}");
        assert!(Page::decode(&[&token[..at], other, &token[at + 1..]].concat()).is_err(), "changed at {at}");
    }
}
