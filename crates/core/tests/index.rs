//! What is on disk in every store. A change that fails here needs a new storage format, or a new extractor
//! version with the parameters that it affects (`registry/extractor.rs`).

mod common;

use std::sync::Arc;

use fhir_core::index::extract::extract;
use fhir_core::index::{entries, outline};
use fhir_core::jsonb::Jsonb;
use fhir_core::packed::hash::{self, SlotAddress, TermKind};
use fhir_core::packed::{Packed, Slot};
use fhir_core::params::fold;
use fhir_core::registry::{Parameter, Registry};
use fhir_core::resource::type_of;

use crate::common::{REGISTRY, pack};

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn digest(value: impl std::fmt::Debug) -> String {
    format!("{:016x}", hash::of(format!("{value:?}").as_bytes()))
}

#[test]
fn hashes() {
    // The published vector of MurmurHash3's x64 variant.
    assert_eq!(hash::of(b"The quick brown fox jumps over the lazy dog") as u64, 0xe34b_bc7b_bc07_1b6c);
    let patient = REGISTRY.definitions.resource_type("Patient").unwrap();
    let hashes = [
        hash::key("example"),
        hash::key("0a0b0c0d-0000-4000-8000-00000000000f"),
        SlotAddress::new(patient, Slot(5)).term(TermKind::Code, b"female"),
        SlotAddress::new(patient, Slot(5)).component(1).term(TermKind::Present, b""),
        hash::target_term(patient, 1),
    ];
    assert_eq!(
        hashes.map(|hash| format!("{hash:016x}")).join(" "),
        "6cce528a343b2b99 a32683f3795f42cc 4e0702d7e2ae5bfb 4183703bd8e58a70 6b2c764415c898f1"
    );
}

#[test]
fn packed_values_and_their_entries() {
    let bytes = pack(
        "Observation",
        r##""id":"o","meta":{"lastUpdated":"2024-01-01T00:00:00Z","profile":["http://a/b|1"]},"status":"final",
        "identifier":[{"value":"1","type":{"coding":[{"code":"MR"}]}}],"code":{"coding":[{"system":"urn:s","code":"c"}],"text":"Téxt"},
        "subject":{"reference":"Patient/p/_history/2"},"focus":[{"reference":"#l"},{"reference":"#r"},{"reference":"http://x/Device/d"},{"reference":"urn:x"}],
        "effectivePeriod":{"start":"2020"},"valueQuantity":{"value":-1.50,"system":"http://unitsofmeasure.org","code":"mg"},
        "note":[{"authorReference":{"reference":"Practitioner/n"}}],
        "contained":[{"resourceType":"Location","id":"l","name":"Ünit","position":{"latitude":1,"longitude":2}},
                     {"resourceType":"RiskAssessment","id":"r","prediction":[{"probabilityDecimal":0.25}]}]"##,
    );
    let expected = "\
        60016f001405124017a61017016500004017a610173cffc9ff030f080d010131687474703a2f2f612f620912010a01d11861\
        9dc23ed858630204746578740c2c0b2a0c010a01d118619dc23ed858631c071a030105407ffeefff0105408001efffda9aa6\
        f89ab75dbc026d67151c071a030105407ffeefff0105408001efffda9aa6f89ab75dbc026d67191405124015e59a35b98a00\
        008000000000000000001d2209034705010903780502090c2302009841a368a634250064090800030075726e3a781f0e0102\
        0031030835cce9cd76d0dfd52207090567010132702510010e01b8a1597aa4b7336366696e616c021409046c01006e090c23\
        02009841a368a63425006401400c2f47016c0f0e040ca71a20359d5d493b756e6974111a0a184056c0000000000000000000\
        0000f03f00000000000000400c0d7801720e0806060104c080001a";
    assert_eq!(hex(&bytes), expected);
    let (packed, location) = (Packed::new(&bytes), Packed::new(&bytes).embedded(1).unwrap());
    let derived = [
        digest(entries::terms(packed)),
        digest(REGISTRY.ordered_entries(packed).unwrap()),
        digest(entries::trigrams(location)),
        digest(entries::terms(location)),
    ];
    assert_eq!(derived.join(" "), "c7ac9b9bb422ace5 1612b5e8952a5dda 795d94b600779973 24e3e6a0534bb131");
    assert_eq!(hex(&outline::of(packed)), "0060000000030009000c00150019001d001f0022002500020001");
}

fn slots_of(registry: &Registry) -> Vec<String> {
    let mut slots = Vec::new();
    for code in registry.definitions.resource_types() {
        let index = registry.type_index(code).unwrap();
        slots.extend(index.slots.iter().map(|plan| {
            let parts =
                Vec::from_iter(plan.components.iter().flat_map(|(_, arms)| arms).map(|arm| &arm.text));
            let type_name = registry.definitions.type_name(code);
            format!(
                "{type_name} {} {} {} {} {parts:?}",
                code.0,
                plan.slot.0,
                plan.search_type.name(),
                plan.branch.text
            )
        }));
    }
    slots
}

#[test]
fn type_codes_and_slot_numbers() {
    let mut slots = slots_of(&REGISTRY);
    let adopted = slots.split_off(2416);
    assert_eq!(digest(&slots), "ea786c3eb001aa30");
    assert!(adopted.iter().all(|slot| slot.starts_with("SubscriptionTopic 147 ")));
    assert_eq!(format!("{} {}", adopted.len(), digest(&adopted)), "14 d983e58a443c91a5");
}

#[test]
fn type_codes_and_slot_numbers_of_later_versions() {
    let pinned = ["R4B", "R5"].map(|version| {
        let registry = Registry::new(version, "UTC").unwrap();
        let slots = slots_of(&registry);
        for code in registry.definitions.resource_types() {
            let index = registry.type_index(code).unwrap();
            assert!(index.evaluated.is_empty(), "{}", index.evaluated[0].selection.expression().text());
            let is_empty = |parameter: &&Arc<Parameter>| parameter.sources.is_empty();
            assert_eq!(Vec::from_iter(index.parameters.iter().filter(is_empty).map(|p| p.code())), ["_id"]);
        }
        format!("{} {} {}", registry.definitions.resource_types().count(), slots.len(), digest(&slots))
    });
    assert_eq!(pinned, ["141 2417 5b6b9833eba1686c", "158 2918 5ee49e0c02a0c295"]);
}

#[test]
fn packed_narratives_and_boundaries() {
    let registry = Registry::new("R5", "UTC").unwrap();
    let packed = [
        r#"{"resourceType":"Composition","section":[{"text":{"div":"<div>Früh <b>up</b></div>"}}]}"#,
        // {"type":"Polygon","coordinates":[[[0,0],[2,0],[0,1]]]}
        r#"{"resourceType":"Location","extension":[{"url":"http://hl7.org/fhir/StructureDefinition/location-boundary-geojson",
            "valueAttachment":{"data":"eyJ0eXBlIjoiUG9seWdvbiIsImNvb3JkaW5hdGVzIjpbW1swLDBdLFsyLDBdLFswLDFdXV19"}}]}"#,
    ]
    .map(|text| {
        let document = Jsonb::parse(text.as_bytes()).unwrap();
        hex(&extract(&registry, type_of(registry.definitions, document.root()).unwrap(), document.root()).unwrap())
    });
    assert_eq!(
        packed,
        [
            "1f00160b0d09206672756820757020",
            "55000f330e310300000000000000000000000000000000000000000000004000000000000000000000000000000000000000000000f03f"
        ]
    );
}

/// Strings are packed folded and composed, and the text index splits words by what the standard library calls a letter.
#[test]
fn unicode_data() {
    let all = || (char::MIN..=char::MAX).filter(|character| !character.is_ascii());
    let folded = String::from_iter(all().flat_map(|character| {
        let text = format!("e{character}");
        [fold::without_case(&text), fold::without_case_or_accents(&text), fold::composed(&text)]
            .map(String::from)
    }));
    let letters = String::from_iter(all().filter(|character| character.is_alphanumeric()));
    let marks = String::from_iter(
        all().filter(|character| unicode_normalization::char::is_combining_mark(*character)),
    );
    let digests = [folded, letters, marks].map(|text| format!("{:016x}", hash::of(text.as_bytes())));
    assert_eq!(digests.join(" "), "837e50b09722ca16 344343d5fc8771a9 8745152422f53503");
}

/// A date without a zone is packed as the instants that it has in the store's zone.
#[test]
fn time_zone_data() {
    let mut names = Vec::from_iter(jiff::tz::db().available().map(|name| name.to_string()));
    names.sort();
    let end: jiff::Timestamp = "2100-01-01T00:00Z".parse().unwrap();
    let offsets = Vec::from_iter(names.iter().map(|name| {
        let zone = Registry::new("R4", name).map_or(jiff::tz::TimeZone::UTC, |registry| registry.time_zone);
        let changes = zone.following(jiff::Timestamp::MIN).take_while(|change| change.timestamp() < end);
        let changes =
            Vec::from_iter(changes.map(|change| (change.timestamp().as_second(), change.offset().seconds())));
        (name, zone.to_offset(jiff::Timestamp::MIN).seconds(), changes)
    }));
    assert_eq!((names.len(), digest(offsets).as_str()), (598, "0fdbe67b841a6748"));
}
