//! Runs the checks of the fuzz targets on their seeds, which include every find.

#[path = "../../../fuzz/src/checks.rs"]
mod checks;

use std::panic::catch_unwind;

/// As `printf %b` reads a seed for `scripts/fuzz`.
fn unescaped(line: &str) -> Vec<u8> {
    let (mut bytes, mut rest) = (Vec::new(), line.as_bytes());
    while !rest.is_empty() {
        let (byte, length) = match rest {
            [b'\\', b'x', ..] => (u8::from_str_radix(str::from_utf8(&rest[2..4]).unwrap(), 16).unwrap(), 4),
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b'r', ..] => (b'\r', 2),
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', ..] => panic!("unknown escape in {line}"),
            _ => (rest[0], 1),
        };
        bytes.push(byte);
        rest = &rest[length..];
    }
    bytes
}

macro_rules! replay {
    ($($target:ident),*) => {$(
        #[test]
        fn $target() {
            let seeds = include_str!(concat!("../../../fuzz/seeds/", stringify!($target), ".txt"));
            assert!(!seeds.is_empty());
            for seed in seeds.lines() {
                assert!(catch_unwind(|| checks::$target(&unescaped(seed))).is_ok(), "{seed}");
            }
        }
    )*};
}

replay!(query, filter, date, page, import, batch, fhirpath);
