//! The layout of a resource's packed values.
//!
//! ```text
//! resource = type, sized(id), slot*
//! slot     = number, sized(value*)
//! value    = tag, sized(body)
//! ```
//!
//! Each search type lays out its own bodies. A composite's body is one `sized(value*)` per component.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::bytes::{Compact, Reader, Writer};
use super::hash::{self, Key};
use crate::definitions::TypeCode;

/// Numbers one set of elements within a resource type. Parameters that select the same elements,
/// such as `code` and `combo-code`, share its values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Slot(pub u16);

impl Slot {
    pub const LAST_UPDATED: Self = Self(0);
    /// Holds the contained resources and Bundle entries that references point to.
    pub const EMBEDDED: Self = Self(1);
    /// The literal references that no parameter selects, so that a delete can find every referrer.
    pub const OTHER_REFERENCES: Self = Self(2);
    pub const FIRST_BUILT_IN: Self = Self(3);
    /// Holds no values. Its lane in the table `ordered` has each quantity a second time, under the quantity's code.
    pub const MEASUREMENTS: Self = Self(1023);
    pub const FIRST_CUSTOM: Self = Self(1024);
}

/// One slot from which a parameter takes values. A parameter with a union in its expression has several.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ValueSource {
    pub slot: Slot,
    /// Only the references to this type count.
    pub target: Option<TypeCode>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tag(pub u8);

impl Tag {
    /// An element that counts for `:missing` and has nothing else to search.
    pub const PRESENT: Self = Self(0);
    pub const TOKEN: Self = Self(1);
    pub const TOKEN_TEXT: Self = Self(2);
    pub const TYPED_IDENTIFIER: Self = Self(3);
    pub const STRING: Self = Self(4);
    pub const DATE: Self = Self(5);
    pub const NUMBER: Self = Self(6);
    pub const QUANTITY: Self = Self(7);
    pub const URI: Self = Self(8);
    pub const REFERENCE: Self = Self(9);
    pub const POSITION: Self = Self(10);
    pub const TUPLE: Self = Self(11);
    pub const RESOURCE: Self = Self(12);
    pub const NARRATIVE: Self = Self(13);
    pub const BOUNDARY: Self = Self(14);
}

#[derive(Clone, Copy)]
pub struct Value<'a> {
    pub tag: Tag,
    pub body: &'a [u8],
}

impl<'a> Value<'a> {
    #[inline]
    pub fn read(self, tag: Tag) -> Option<Reader<'a>> {
        (self.tag == tag).then_some(Reader(self.body))
    }
}

impl Writer {
    pub fn value(&mut self, tag: Tag, write_body: impl FnOnce(&mut Writer)) {
        let start = self.byte(tag.0).open();
        write_body(self);
        self.close(start);
    }

    pub fn identity(&mut self, resource_type: TypeCode, id: &str) {
        self.number(resource_type.0.into()).sized(&Compact::new(id));
    }
}

#[derive(Clone, Copy)]
pub struct Values<'a>(pub Reader<'a>);

impl<'a> Iterator for Values<'a> {
    type Item = Value<'a>;

    #[inline]
    fn next(&mut self) -> Option<Value<'a>> {
        (!self.0.0.is_empty()).then(|| Value { tag: Tag(self.0.byte()), body: self.0.sized() })
    }
}

#[derive(Clone, Copy)]
pub struct Packed<'a> {
    pub resource_type: TypeCode,
    pub compact_id: &'a [u8],
    slots: Reader<'a>,
}

impl<'a> Packed<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        let mut reader = Reader(bytes);
        Self { resource_type: TypeCode(reader.number() as u16), compact_id: reader.sized(), slots: reader }
    }

    /// The packed form of a deleted resource, which has no values.
    pub fn deleted(resource_type: TypeCode, id: &str) -> Vec<u8> {
        let mut out = Writer::default();
        out.identity(resource_type, id);
        out.into_bytes()
    }

    /// The packed form of this resource without any other slot.
    pub fn with_only(self, slot: Option<Slot>) -> Vec<u8> {
        let mut out = Writer::default();
        out.number(self.resource_type.0.into()).sized(self.compact_id);
        if let Some((slot, values)) = self.slots().find(|(found, _)| Some(*found) == slot) {
            out.number(slot.0.into()).sized(values.0.0);
        }
        out.into_bytes()
    }

    pub fn id(self) -> Cow<'a, str> {
        Compact::expand(self.compact_id)
    }

    pub fn key(self) -> Key {
        hash::of(self.compact_id)
    }

    pub fn slots(self) -> impl Iterator<Item = (Slot, Values<'a>)> {
        let mut reader = self.slots;
        std::iter::from_fn(move || {
            (!reader.0.is_empty()).then(|| (Slot(reader.number() as u16), Values(Reader(reader.sized()))))
        })
    }

    #[inline]
    pub fn values(self, slot: Slot) -> Values<'a> {
        self.slots().find(|(found, _)| *found == slot).map_or(Values(Reader(&[])), |(_, values)| values)
    }

    /// The resource's own type, then the type of each resource that is packed inside it.
    pub fn types(self) -> impl Iterator<Item = TypeCode> {
        let embedded = self.values(Slot::EMBEDDED).map(|value| Packed::new(value.body).resource_type);
        std::iter::once(self.resource_type).chain(embedded)
    }

    /// The resource that an embedded reference points to; 0 is this one.
    pub fn embedded(self, ordinal: usize) -> Option<Packed<'a>> {
        match ordinal.checked_sub(1) {
            None => Some(self),
            Some(position) => self.values(Slot::EMBEDDED).nth(position).map(|value| Packed::new(value.body)),
        }
    }
}
