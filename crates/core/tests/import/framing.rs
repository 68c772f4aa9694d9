use std::io::{self, Read};

use fhir_core::limits::MAX_TEXT_BYTES;

use crate::{gzip, patient, read, read_from};

#[test]
fn nothing_is_an_empty_import() {
    for input in [&b""[..], b"\n\r\n", b"[]", b"\xef\xbb\xbf", b"\xff\xfe", &gzip("")] {
        let got = read(input);
        assert!(got.records.is_empty() && got.errors.is_empty(), "{input:?}: {:?}", got.errors);
        assert_eq!(got.notes, ["the input: it is empty"]);
    }
}

#[test]
fn origins_count_blank_lines_and_lines_within_values() {
    let pretty = "{\r\n \"resourceType\": \"Patient\",\r\n \"id\": \"b\"\r\n}";
    let got = read(format!("{}\r\n\r\n{pretty}{}\n[\n{}]", patient("a"), patient("c"), patient("d")));
    assert_eq!(got.origins(), ["line 1", "line 3", "line 6", "line 8"]);
}

#[test]
fn a_line_cut_anywhere_is_named_and_costs_no_other_line() {
    let whole =
        r#"{"resourceType":"Patient","id":"x","name":[{"text":"a \"{\" \\"},{"given":["b"]}],"n":{"a":1}}"#;
    for newline in ["\n", "\r\n", "\n\n"] {
        for rest in [&["b", "c", "d"][..], &["b"], &[]] {
            for length in 1..whole.len() {
                let mut lines = vec![patient("a"), whole[..length].into()];
                lines.extend(rest.iter().map(|id| patient(id)));
                let got = read(lines.join(newline));
                assert_eq!(got.ids(), [&["a"], rest].concat(), "{lines:?}");
                let (state, message) = got.only_error();
                let line = 1 + newline.matches('\n').count();
                assert!(state == "22P02" && message.starts_with(&format!("line {line}, ")), "{message}");
            }
        }
    }
}

#[test]
fn a_stray_bracket_does_not_yield_half_a_resource() {
    let got = read(format!("{},\"active\":true}}\n{}", patient("half"), patient("b")));
    assert_eq!(got.ids(), ["b"]);
    assert!(got.only_error().1.starts_with("line 1, column 39: invalid JSON"), "{:?}", got.errors);
}

#[test]
fn bad_lines_name_their_cause() {
    let cases: [(&[u8], &str, &str); 9] = [
        (b"{\"resourceType\":\"Patient\",\"id\":\"x\",\"a\":\"M\xfcller\"}", "22021", "line 2, column 42: "),
        (br#"{"resourceType":"Patient","id":"x","id":"y"}"#, "22P02", "appears twice"),
        (br#"{"resourceType":"Patient","id":"x","a":"\u0000"}"#, "22P02", "\\u0000"),
        (br#"{"resourceType":"Pateint","id":"x"}"#, "22023", "line 2: resourceType: "),
        (br#"{"resourceType":"Patient","id":"a b"}"#, "22023", "line 2: id: "),
        (br#"{"resourceType":"Patient","id":7}"#, "22023", "line 2: id: "),
        (br#"{"id":"x"}"#, "22023", "line 2: resourceType is missing"),
        (b"null", "22P02", "line 2, column 1: invalid JSON: expected a resource, found \"null\""),
        (b"[INFO] done", "22P02", "line 2, column 2: "),
    ];
    for (line, state, part) in cases {
        let got = read([patient("a").as_bytes(), line, patient("b").as_bytes()].join(&b'\n'));
        assert_eq!(got.ids(), ["a", "b"], "{part}");
        assert!(got.only_error().0 == state && got.only_error().1.contains(part), "{:?}", got.errors);
    }
}

#[test]
fn a_lone_utf16_surrogate_is_named_with_its_line() {
    let text = [patient("a"), patient("~"), patient("b")].join("\n");
    let units = text.encode_utf16().map(|unit| if unit == u16::from(b'~') { 0xd800 } else { unit });
    let got = read(units.flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    assert_eq!(got.ids(), ["a", "b"]);
    assert!(got.only_error().0 == "22021" && got.only_error().1.starts_with("line 2,"));
}

#[test]
fn a_broken_pretty_resource_yields_none_of_its_parts() {
    let broken = "{\n  \"resourceType\": \"Patient\",\n  \"id\": \"x,\n  \"contained\": [\n    ";
    let got = read(format!("{broken}{}\n  ]\n}}\n{}", patient("inner"), patient("b")));
    assert_eq!(got.ids(), ["b"]);
    assert!(got.only_error().1.contains("starts on line 1"), "{:?}", got.errors);
    assert_eq!(got.notes, ["line 1: reading went on at line 8"]);
}

#[test]
fn broken_arrays_are_errors() {
    let (a, b) = (patient("a"), patient("b"));
    for text in [format!("[{a},{b}"), format!("[{a},{b},]"), format!("[{a} {b}]"), format!("[{a},\n7,\n{b}]")]
    {
        let got = read(&text);
        assert_eq!((got.ids(), got.only_error().0), (vec!["a", "b"], "22P02"), "{text}");
    }
    let got = read(format!("[{a},7,{b}]"));
    assert_eq!(got.notes, ["line 1: nothing could be read from here to the end"]);
}

#[test]
fn damaged_gzip_is_an_error() {
    let whole = gzip((0..50).map(|n| patient(&format!("p{n}")) + "\n").collect::<String>());
    for length in 2..whole.len() {
        let got = read(&whole[..length]);
        assert!(
            got.only_error().0 == "22023" && got.only_error().1.contains("cut short"),
            "{:?}",
            got.errors
        );
    }
    let mut wrong_sum = whole.clone();
    wrong_sum[whole.len() - 6] ^= 1;
    assert!(read(wrong_sum).only_error().1.contains("damaged"));
    assert!(read([&whole, patient("plain").as_bytes()].concat()).only_error().1.contains("damaged"));
}

#[test]
fn what_other_languages_allow_in_json_is_named() {
    for (input, cause) in [
        (
            "{\n  \"value\": NaN,\n  \"a\": 1\n}".to_owned(),
            "line 2, column 12: invalid JSON: expected a value, found \"NaN\"",
        ),
        (r#"{"value":[Infinity]}"#.to_owned(), "found \"Infinity\""),
        (format!("[\n{},\n]", patient("a")), "line 3, column 1: invalid JSON: trailing comma"),
    ] {
        let got = read(&input);
        assert!(got.only_error().1.contains(cause), "{input}: {:?}", got.errors);
    }
}

#[test]
fn other_formats_are_named() {
    let cases: [(&[u8], &str); 3] =
        [(b"\n<Patient/>\n<a/>", "XML"), (b"PK\x03\x04", "zip"), (b"{\0\0\0", "UTF-32")];
    for (input, name) in cases {
        assert!(read(input).only_error().1.contains(name), "{name}");
    }
}

#[test]
fn an_endless_value_meets_the_limit() {
    let filler = io::repeat(b'a').take(MAX_TEXT_BYTES as u64 + 1_000_000);
    let next = format!("\"}}\n{}", patient("b"));
    let got = read_from(br#"{"data":""#.chain(filler).chain(next.as_bytes()));
    assert_eq!((got.only_error().0, got.ids()), ("54000", vec!["b"]));
}

#[test]
fn deep_nesting_meets_the_limit() {
    let got =
        read(format!(r#"{{"resourceType":"Basic","a":{}{}}}"#, "[".repeat(100_000), "]".repeat(100_000)));
    assert_eq!(got.only_error().0, "54000");
}
