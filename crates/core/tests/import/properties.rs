use std::io::{self, Read};

use fastrand::Rng;
use serde_json::{Value, json};

use crate::{gzip, read, read_from};

/// Hands out a few bytes at a time.
struct Trickle<'a>(&'a [u8], Rng);

impl Read for Trickle<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let most = self.1.usize(1..=7).min(out.len());
        self.0.read(&mut out[..most])
    }
}

fn resources(rng: &mut Rng) -> Vec<Value> {
    let pieces = ["{", "}", "[", "]", "\"", "\\", "\n", ",", ":", " ", "é", "語", "😀", "\u{feff}", "a"];
    (0..rng.usize(1..12))
        .map(|index| {
            let text: String = (0..rng.usize(..20)).map(|_| rng.choice(pieces).unwrap()).collect();
            let exact: Value = "1.50".parse().unwrap();
            json!({"resourceType": "Patient", "id": index.to_string(), "name": [{"text": text}, {}], "n": exact})
        })
        .collect()
}

fn as_text(resources: &[Value], rng: &mut Rng) -> String {
    let (mut text, mut rest) = (String::new(), resources);
    while !rest.is_empty() {
        let some;
        (some, rest) = rest.split_at(rng.usize(1..=rest.len()));
        let entries: Vec<_> = some.iter().map(|resource| json!({"resource": resource})).collect();
        let values = match rng.u8(..3) {
            0 => some.to_vec(),
            1 => vec![json!(some)],
            _ => vec![json!({"resourceType": "Bundle", "type": "collection", "entry": entries})],
        };
        for value in values {
            text += rng.choice(["", "", "\u{feff}"]).unwrap();
            text += &if rng.bool() { format!("{value:#}") } else { value.to_string() };
            text += rng.choice(["", " ", "\n", "\n\n\t"]).unwrap();
        }
    }
    if rng.bool() { text.replace('\n', "\r\n") } else { text }
}

fn as_bytes(text: &str, rng: &mut Rng) -> Vec<u8> {
    let bytes = match rng.u8(..3) {
        0 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        1 => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        _ => text.as_bytes().to_vec(),
    };
    match rng.u8(..5) {
        0 => gzip(bytes),
        1 => gzip(gzip(bytes)),
        2 => bytes
            .chunks(rng.usize(50..500))
            .flat_map(|part| [gzip(part), gzip(""), vec![0; 3]].concat())
            .collect(),
        _ => bytes,
    }
}

#[test]
fn every_form_of_the_same_resources_reads_the_same() {
    for seed in 0..500 {
        let mut rng = Rng::with_seed(seed);
        let resources = resources(&mut rng);
        let text = as_text(&resources, &mut rng);
        let got = read_from(Trickle(&as_bytes(&text, &mut rng), rng));
        assert_eq!((got.documents(), &got.errors), (resources, &Vec::new()), "seed {seed}");
        assert_eq!(got.origins(), read(text).origins(), "seed {seed}");
    }
}

#[test]
fn damage_gives_errors_with_a_line_and_never_a_panic() {
    let mut error_count = 0;
    for seed in 0..3000 {
        let mut rng = Rng::with_seed(seed);
        let text = as_text(&resources(&mut rng), &mut rng);
        let mut bytes = if rng.bool() { as_bytes(&text, &mut rng) } else { text.into_bytes() };
        for _ in 0..rng.u8(1..4) {
            let at = rng.usize(..bytes.len());
            match rng.u8(..4) {
                0 => bytes[at] = rng.u8(..),
                1 => bytes.insert(at, *rng.choice(b"{}[]\",:\\\n\xef").unwrap()),
                2 => bytes.truncate(at + 1),
                _ => drop(bytes.drain(at + 1..(at + rng.usize(1..30)).min(bytes.len()))),
            }
        }
        for error in read_from(Trickle(&bytes, rng)).errors {
            assert!(
                error.state.0.starts_with("22") && error.message.starts_with("line "),
                "seed {seed}: {error}"
            );
            error_count += 1;
        }
    }
    assert!(error_count > 2000);
}
