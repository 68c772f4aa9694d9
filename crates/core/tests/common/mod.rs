//! What the tests of several modules share. Each uses only some of it.
#![allow(dead_code)]

use std::sync::{Arc, LazyLock};

use fhir_core::Result;
use fhir_core::index::extract::extract;
use fhir_core::jsonb::Jsonb;
use fhir_core::query::{Environment, Handling, Search};
use fhir_core::registry::Registry;
use fhir_core::resource::type_of;

pub static REGISTRY: LazyLock<Registry> = LazyLock::new(|| Registry::new("R4", "UTC").unwrap());

/// 2025-01-01, in Unix microseconds.
const NOW: i64 = 1_735_689_600_000_000;

pub fn parse(query: &str) -> Result<Arc<Search>> {
    Search::parse(
        query,
        Environment { registry: &REGISTRY, base_url: "", handling: Handling::Strict, now: NOW, usage: None },
    )
}

pub fn pack(type_name: &str, members: &str) -> Vec<u8> {
    let text = format!(r#"{{"resourceType":"{type_name}",{members}}}"#);
    let document = Jsonb::parse(text.as_bytes()).expect(&text);
    extract(&REGISTRY, type_of(REGISTRY.definitions, document.root()).unwrap(), document.root()).expect(&text)
}
