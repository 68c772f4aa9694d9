//! The structure that `docs/architecture.md` describes, checked on the source. No server is needed.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use fhir_tests::project_root;
use proc_macro2::{Delimiter, TokenStream, TokenTree};

const CRATE_ROOTS: [&str; 5] = [
    "src/lib.rs",
    "crates/core/src/lib.rs",
    "crates/cli/src/main.rs",
    "benches/src/main.rs",
    "tests/src/lib.rs",
];

fn rust_files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files = paths.flat_map(|path| if path.is_dir() { rust_files(&path) } else { vec![path] });
    files.filter(|path| path.extension().is_some_and(|extension| extension == "rs")).collect()
}

/// The names on the way from the crate's root to a file's module.
fn module_path(folder: &Path, file: &Path) -> Vec<String> {
    let relative = file.strip_prefix(folder).unwrap().with_extension("");
    let names = relative.iter().map(|name| name.to_str().unwrap().to_owned());
    names.filter(|name| !["mod", "lib", "main"].contains(&name.as_str())).collect()
}

fn top_level_modules(folder: &Path) -> BTreeSet<String> {
    rust_files(folder).iter().filter_map(|file| module_path(folder, file).into_iter().next()).collect()
}

/// The number of each module's layer, from the list in the doc comment of the crate's root.
fn layers(root: &str) -> BTreeMap<String, u32> {
    let mut layers = BTreeMap::new();
    for (number, rest) in root.lines().filter_map(|line| line.strip_prefix("//! ")?.split_once(". ")) {
        let Ok(number) = number.parse() else { continue };
        let names = rest.split(':').next().unwrap().split('`').skip(1).step_by(2);
        layers.extend(names.map(|name| (name.to_owned(), number)));
    }
    layers
}

/// What some code takes from the crate's root, by `crate::` or by enough `super::`. `depth` is that of its module.
fn taken_from_root(code: TokenStream, depth: usize) -> Vec<String> {
    let tokens = Vec::from_iter(code);
    let is = |at: usize, text: &str| tokens.get(at).is_some_and(|token| token.to_string() == text);
    let (mut names, mut supers) = (Vec::new(), 0);
    for (at, token) in tokens.iter().enumerate() {
        match token {
            TokenTree::Group(group) => {
                let is_module = at >= 2 && is(at - 2, "mod") && group.delimiter() == Delimiter::Brace;
                names.extend(taken_from_root(group.stream(), depth + usize::from(is_module)));
            }
            TokenTree::Ident(word) if (word == "crate" || word == "super") && is(at + 1, ":") => {
                supers = if at >= 3 && is(at - 3, "super") { supers + 1 } else { 1 };
                if word == "crate" || supers == depth {
                    names.extend(first_names(&tokens[at + 3]));
                }
            }
            _ => {}
        }
    }
    names
}

/// `a` for `a`, and `a` and `c` for `{a::b, c}`.
fn first_names(token: &TokenTree) -> Vec<String> {
    let TokenTree::Group(group) = token else { return vec![token.to_string()] };
    let tokens = Vec::from_iter(group.stream());
    tokens.split(|token| token.to_string() == ",").filter_map(<[_]>::first).flat_map(first_names).collect()
}

/// What a file imports from its own layer or a higher one. The root's own items belong to no layer.
fn upward_imports(code: &str, module: &[String], layers: &BTreeMap<String, u32>) -> BTreeSet<String> {
    let is_upward = |name: &String| match layers.get(name) {
        Some(layer) => *name != module[0] && *layer >= layers[&module[0]],
        // `fhir_core` offers these at its root, from its lowest layer.
        None => {
            !(["Error", "Result", "SqlState"].contains(&name.as_str()) && layers.get("error") == Some(&1))
        }
    };
    taken_from_root(code.parse().unwrap(), module.len()).into_iter().filter(is_upward).collect()
}

#[test]
fn modules_import_only_from_lower_layers() {
    let mut faults = Vec::new();
    for root in CRATE_ROOTS.map(|root| project_root().join(root)) {
        let (folder, layers) = (root.parent().unwrap(), layers(&fs::read_to_string(&root).unwrap()));
        let listed = BTreeSet::from_iter(layers.keys().cloned());
        assert_eq!(listed, top_level_modules(folder), "{} must list each module in a layer", root.display());
        for file in rust_files(folder).into_iter().filter(|file| *file != root) {
            let names =
                upward_imports(&fs::read_to_string(&file).unwrap(), &module_path(folder, &file), &layers);
            faults.extend(names.iter().map(|name| format!("{} imports {name}", file.display())));
        }
    }
    assert!(faults.is_empty(), "imports that do not run downward:\n{}", faults.join("\n"));
}

#[test]
fn every_spelling_of_an_upward_import_is_found() {
    let layers = layers("//! 1. `low`: the base\n//! 2. `own`, `beside`\n//! 3. `high`: uses `low`");
    let found = |code: &str| Vec::from_iter(upward_imports(code, &["own".into(), "inner".into()], &layers));
    for (code, expected) in [
        ("use crate::high::Thing;", "high"),
        ("use crate::{low::Thing, {beside}};", "beside"),
        ("fn f() { let _ = vec![crate::high::g()]; }", "high"),
        ("use super::super::high;", "high"),
        ("mod tests { use super::super::super::high; }", "high"),
        ("use crate::FEATURES;", "FEATURES"),
    ] {
        assert_eq!(found(code), [expected], "{code}");
    }
    let allowed = r#"use crate::{low, own::other}; use super::high; pub(crate) const A: &str = "crate::high"; // crate::high"#;
    assert_eq!(found(allowed), [""; 0]);
}

/// The lines of `src` that are no comment, each with its file's path below that folder.
fn code_lines() -> Vec<(String, String)> {
    let (folder, mut lines) = (project_root().join("src"), Vec::new());
    for file in rust_files(&folder) {
        let (name, text) =
            (file.strip_prefix(&folder).unwrap().display(), fs::read_to_string(&file).unwrap());
        let code = text.lines().map(str::trim).filter(|line| !line.starts_with("//"));
        lines.extend(code.map(|line| (name.to_string(), line.to_owned())));
    }
    lines
}

#[test]
fn at_most_ten_lines_outside_citus_ask_for_the_placement_or_name_the_module() {
    let words = ["citus", "cluster(", "shard", ".placement", ".guards_writes(", ".distribution"];
    let mut asking = code_lines();
    asking.retain(|(file, line)| {
        !file.starts_with("citus/") && words.iter().any(|word| line.to_lowercase().contains(word))
    });
    println!("{} lines: {asking:#?}", asking.len());
    assert!((1..=10).contains(&asking.len()));
}

#[test]
fn only_pg_may_be_unsafe_and_it_knows_nothing_of_fhir() {
    assert!(code_lines().contains(&("lib.rs".into(), "#![deny(unsafe_code)]".into())));
    for (file, line) in code_lines() {
        if !file.starts_with("pg/") {
            assert!(!line.contains("unsafe_code") || line == "#![deny(unsafe_code)]", "{file}: {line}");
            continue;
        }
        let neutral = ["Error", "Result", "SqlState", "{Error", "{Result", "error::", "jsonb::", "memory"];
        for used in line.split("fhir_core::").skip(1) {
            assert!(neutral.iter().any(|start| used.starts_with(start)), "{file}: {line}");
        }
    }
}

#[test]
fn no_two_kinds_of_lock_share_a_number() {
    let lines = code_lines();
    let numbers =
        Vec::from_iter(lines.iter().filter_map(|(_, line)| Some(line.split_once("= LockKind(")?.1)));
    assert!(numbers.len() > 1);
    assert_eq!(BTreeSet::from_iter(&numbers).len(), numbers.len(), "{numbers:?}");
}

#[test]
fn the_suite_mirrors_the_source() {
    let (suite, source) = (
        top_level_modules(&project_root().join("tests/suite")),
        top_level_modules(&project_root().join("src")),
    );
    assert_eq!(Vec::from_iter(suite.difference(&source)), ["cli", "product"]);
}
