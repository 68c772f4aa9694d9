//! Sort keys order as `_sort` asks, and give their parts back.

mod common;

use std::cmp::Reverse;
use std::collections::HashSet;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::Jsonb;
use fhir_core::packed::hash::{self, Key};
use fhir_core::params::full_text::TextQuery;
use fhir_core::predicate::{Predicate, Resources, Row, Visitor};
use fhir_core::search::StoreReader;
use fhir_core::search::resolve::{Expansions, Resolver};
use fhir_core::search::sort::{self, Hit, Order};

use crate::common::{REGISTRY, pack, parse};

/// A sort without a chain reads no other resource.
struct Unread;

impl Resources for Unread {
    fn scan(&self, _: TypeCode, _: &Predicate, _: Visitor) -> Result<()> {
        unreachable!()
    }
    fn read(&self, _: TypeCode, _: &str) -> Result<Option<Jsonb>> {
        unreachable!()
    }
}

impl StoreReader for Unread {
    fn estimate(&self, _: TypeCode, _: &Predicate) -> Result<fhir_core::search::Estimate> {
        unreachable!()
    }
    fn past_version(&self, _: TypeCode, _: Key, _: i32, _: Visitor) -> Result<()> {
        unreachable!()
    }
    fn text_matches(&self, _: TypeCode, _: &TextQuery, _: &Predicate) -> Result<HashSet<Key>> {
        unreachable!()
    }
}

#[test]
fn records_sort_as_their_values_do() {
    let search = parse("Patient?_sort=-given,birthdate").unwrap();
    let (selection, expansions) = (&search.selections[0], Expansions::default());
    let resolver = Resolver::new(&Unread, &REGISTRY, "", &expansions);
    let order = Order::new(&selection.sort, selection.resource_type, &Predicate::ALWAYS, &resolver).unwrap();
    let mut random = fastrand::Rng::with_seed(2);
    let patient = |number: i32| {
        let names =
            Vec::from_iter((0..random.u8(..3)).map(|_| ["a", "A b", "ab", "B", "abc"][random.usize(..5)]));
        // The points of dates have zero bytes, which a key must escape.
        let year = (random.u8(..4) > 0).then(|| random.u16(1968..1973));
        let born = year.map_or("null".to_owned(), |year| format!("\"{year}\""));
        let id = format!("p{number}");
        let values =
            pack("Patient", &format!(r#""id":"{id}","name":[{{"given":{names:?}}}],"birthDate":{born}"#));
        let row = Row { values: &values, version: number, is_past: false };
        let mut record = Vec::new();
        order.write_key(row.packed(), &mut record);
        Hit::append(row, &mut record);

        let greatest = names.iter().map(|name| name.to_lowercase().into_bytes()).max();
        let hit = Hit::read(&record);
        assert_eq!((&*hit.id(), hit.version, hit.key), (&*id, number, hash::key(&id)));
        assert_eq!(sort::leading_value(hit.sort_key, true), greatest);
        (record, (Reverse(greatest), year.is_none(), year, hash::key(&id)))
    };
    let mut patients: Vec<_> = (0..500).map(patient).collect();
    patients.sort();
    assert!(patients.is_sorted_by_key(|(_, expected)| expected));
}
