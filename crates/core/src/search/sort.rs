//! Sort keys: bytes that order a result as `_sort` asks, and end in the resource's unique key.
//!
//! Each part is a mark (a value sorts before none), the value with its zero bytes escaped, and an end
//! mark. A descending part has its value and end mark inverted.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::resolve::Resolver;
use super::sort_value::{SortValue, SortValueReader};
use crate::Result;
use crate::definitions::{Definitions, SearchType, TypeCode};
use crate::packed::bytes::Compact;
use crate::packed::hash::Key;
use crate::packed::lookups::ENTRY_BYTES;
use crate::packed::{Packed, ValueSource};
use crate::predicate::{Predicate, Row};
use crate::query::results::SortKey;

const HAS_VALUE: u8 = 0;
pub const MISSING: u8 = 1;
const UNIQUE_BYTES: usize = 10;

#[derive(Clone, Serialize, Deserialize)]
pub struct Part {
    by: SortValue,
    descending: bool,
}

impl Part {
    /// Roughly the memory that the fetched sort values of its chains' targets take.
    pub fn far_bytes(&self) -> usize {
        self.by.far_bytes()
    }
}

/// The order of one type's matches.
pub struct Order {
    pub parts: Vec<Part>,
    pub definitions: &'static Definitions,
}

/// A first sort key whose values are in the ordered table, so that a page can be read off in order.
pub struct Leading<'a> {
    /// None for `_id`, which the resource table's own index has in order.
    pub sources: &'a [ValueSource],
    pub descending: bool,
}

impl Order {
    pub fn new(keys: &[SortKey], code: TypeCode, matches: &Predicate, resolver: &Resolver) -> Result<Self> {
        let definitions = resolver.registry.definitions;
        let part = |&SortKey { ref by, descending }| {
            let mut by = SortValue::new(by, resolver);
            SortValueReader { descending, definitions }.fetch(&mut by, code, matches, resolver)?;
            Ok(Part { by, descending })
        };
        Ok(Self { parts: keys.iter().map(part).collect::<Result<_>>()?, definitions })
    }

    pub fn is_by_key_alone(&self) -> bool {
        self.parts.is_empty()
    }

    pub fn leading(&self) -> Option<Leading<'_>> {
        use SearchType::{Date, Number, Quantity, String};
        let Part { by, descending } = self.parts.first()?;
        match by {
            SortValue::Id => Some(Leading { sources: &[], descending: *descending }),
            SortValue::Values(Date | Number | Quantity | String, sources) => {
                Some(Leading { sources, descending: *descending })
            }
            _ => None,
        }
    }

    /// Whether the resources that tie on this value sort in the order of their ordered entries, so that an index
    /// walk can stop among them.
    pub fn follows_entries_of(&self, value: &[u8]) -> bool {
        self.parts.len() == 1 && value.len() < ENTRY_BYTES
    }

    pub fn write_key(&self, resource: Packed, out: &mut Vec<u8>) {
        for Part { by, descending } in &self.parts {
            let reader = SortValueReader { descending: *descending, definitions: self.definitions };
            match reader.value(by, resource, resource) {
                Some(value) => write_value(&value, *descending, out),
                None => out.push(MISSING),
            }
        }
        self.write_end(resource, out);
    }

    /// The key of a resource that sorts by this entry. [`Order::follows_entries_of`] must hold for it.
    pub fn write_key_at(&self, entry: &[u8], resource: Packed, out: &mut Vec<u8>) {
        write_value(entry, self.parts[0].descending, out);
        self.write_end(resource, out);
    }

    /// A descending index walk meets tied resources by descending key, so ties are sorted that way.
    fn write_end(&self, resource: Packed, out: &mut Vec<u8>) {
        if let [Part { descending: true, .. }] = self.parts[..] {
            out.extend((resource.key() ^ i64::MAX).to_be_bytes());
        }
        write_unique(resource, out);
    }
}

fn write_unique(resource: Packed, out: &mut Vec<u8>) {
    out.extend(resource.resource_type.0.to_be_bytes());
    out.extend((resource.key() ^ i64::MIN).to_be_bytes());
}

fn write_value(value: &[u8], descending: bool, out: &mut Vec<u8>) {
    write_start(value, descending, out);
    out.extend(if descending { [0xFF; 2] } else { [0; 2] });
}

/// The start of every sort key whose first value starts with `value`.
pub fn write_start(value: &[u8], descending: bool, out: &mut Vec<u8>) {
    let mask = if descending { 0xFF } else { 0 };
    out.push(HAS_VALUE);
    for byte in value {
        out.push(byte ^ mask);
        if *byte == 0 {
            out.push(0xFF ^ mask);
        }
    }
}

/// The first value of a sort key, unless it has none.
pub fn leading_value(key: &[u8], descending: bool) -> Option<Vec<u8>> {
    let mask = if descending { 0xFF } else { 0 };
    let mut bytes = key.strip_prefix(&[HAS_VALUE])?.iter().map(|byte| byte ^ mask);
    let mut value = Vec::new();
    loop {
        match bytes.next()? {
            0 if bytes.next()? == 0 => return Some(value),
            byte => value.push(byte),
        }
    }
}

/// The type and key that end a sort key.
pub fn unique_part(key: &[u8]) -> Option<(TypeCode, Key)> {
    let [high, low, key @ ..] = *key.last_chunk::<UNIQUE_BYTES>()?;
    Some((TypeCode(u16::from_be_bytes([high, low])), i64::from_be_bytes(key) ^ i64::MIN))
}

/// A match on its way to the result: its sort key, then what is needed to read its document.
#[derive(Clone, Copy)]
pub struct Hit<'a> {
    pub sort_key: &'a [u8],
    pub resource_type: TypeCode,
    pub key: Key,
    pub compact_id: &'a [u8],
    pub version: i32,
    pub is_past: bool,
}

impl<'a> Hit<'a> {
    /// Completes a record that holds the row's sort key. Records sort as their keys do.
    pub fn append(row: Row, record: &mut Vec<u8>) {
        let id = row.packed().compact_id;
        record.extend(id);
        record.extend(row.version.to_le_bytes());
        record.extend([u8::from(row.is_past), id.len() as u8]);
    }

    /// The record of a row whose order does not matter.
    pub fn unsorted(row: Row) -> Vec<u8> {
        let mut record = Vec::with_capacity(40);
        write_unique(row.packed(), &mut record);
        Self::append(row, &mut record);
        record
    }

    pub fn read(record: &'a [u8]) -> Self {
        let (rest, &[a, b, c, d, is_past, id_length]) =
            record.split_last_chunk().expect("made by Hit::append");
        let (sort_key, compact_id) = rest.split_at(rest.len() - usize::from(id_length));
        let (resource_type, key) = unique_part(sort_key).expect("made by Order::write_key");
        Self {
            sort_key,
            resource_type,
            key,
            compact_id,
            version: i32::from_le_bytes([a, b, c, d]),
            is_past: is_past != 0,
        }
    }

    pub fn id(self) -> Cow<'a, str> {
        Compact::expand(self.compact_id)
    }
}
