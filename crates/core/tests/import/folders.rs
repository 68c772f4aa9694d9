use std::fs;
use std::path::Path;

use fhir_core::definitions::Definitions;
use fhir_core::import::Listing;

use crate::{Collected, gzip, patient};

const LOG: &str = r#"{"exportId":"1","eventId":"download_request","eventDetail":{"resourceType":"Patient"}}"#;

fn folder(files: &[(&str, &[u8])]) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, contents) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }
    folder
}

fn read_path(path: &Path) -> Collected {
    let listing = Listing::of(path).unwrap();
    let mut collected = Collected { notes: listing.notes, ..Collected::default() };
    for file in listing.files {
        file.source().read(Definitions::r4(), file.open().unwrap(), &mut collected).unwrap();
    }
    collected
}

#[test]
fn content_decides_what_is_read_and_names_decide_the_order() {
    let folder = folder(&[
        ("z.txt", patient("e").as_bytes()),
        ("b/deep/no-extension", &gzip(patient("b"))),
        ("a.json.gz", patient("a").as_bytes()),
        ("log.ndjson", patient("c").as_bytes()),
        ("manifest.json", patient("d").as_bytes()),
    ]);
    let got = read_path(folder.path());
    assert_eq!(got.ids(), ["a", "b", "c", "d", "e"]);
    assert!(got.notes.is_empty() && got.errors.is_empty());
}

#[test]
fn each_file_that_is_left_out_is_reported() {
    let files: [(&str, &[u8]); 8] = [
        (".git/a.json", b"{"),
        ("._a.json", b"\0\x05"),
        ("README.md", b"[![badge]] text"),
        ("a.xml", b"<Patient/>"),
        ("a.zip", b"PK\x03\x04"),
        ("events.ndjson.gz", &gzip(format!("{LOG}\n{LOG}"))),
        ("package.json", br#"{"name":"x"}"#),
        ("response.json", br#"{"transactionTime":"2024","output":[]}"#),
    ];
    let got = read_path(folder(&files).path());
    assert!(got.records.is_empty() && got.errors.is_empty(), "{:?}", got.errors);
    assert_eq!(got.notes.len(), files.len(), "{:?}", got.notes);
    for (name, _) in files {
        let name = name.split('/').next().unwrap();
        assert!(got.notes.iter().any(|note| note.contains(&format!("/{name}: passed over"))), "{name}");
    }
}

#[test]
fn what_may_be_damaged_data_is_an_error() {
    let (after, before) = (format!("{}\n{{}}", patient("a")), format!("{{}}\n{}", patient("a")));
    let wrapped = format!(r#"{{"data":[{}]}}"#, patient("a"));
    for text in [&after, &before, &wrapped, r#"{"id":"a"}"#, "Not Found", "<html>"] {
        let got = read_path(folder(&[("a.ndjson", text.as_bytes())]).path());
        assert!(got.only_error().1.contains("/a.ndjson, line "), "{text}");
    }
}

#[test]
fn a_named_file_must_hold_resources_unless_it_is_a_log() {
    let folder =
        folder(&[("a.txt", b"text"), ("b.json", b"{}"), ("c.json", LOG.as_bytes()), ("export.log", b"text")]);
    let errors = ["a.txt", "b.json", "c.json", "export.log"]
        .map(|name| read_path(&folder.path().join(name)).errors.len());
    assert_eq!(errors, [1, 1, 0, 0]);
}

#[test]
fn a_missing_path_and_a_loop_of_links_are_errors() {
    let folder = folder(&[]);
    assert_eq!(Listing::of(&folder.path().join("absent")).err().unwrap().state.0, "58P01");
    std::os::unix::fs::symlink(folder.path(), folder.path().join("loop")).unwrap();
    assert!(Listing::of(folder.path()).err().unwrap().message.contains("loop"));
}
