//! A borrowed view of one jsonb value.

use super::*;
use crate::{Error, limits};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Null,
    Bool,
    Number,
    String,
    Array,
    Object,
}

/// Two views are equal when they hold the same JSON, written with the same precision.
#[derive(Clone, Copy)]
pub struct Json<'a> {
    pub(super) entry_type: u32,
    pub(super) bytes: &'a [u8],
}

#[inline]
fn word(bytes: &[u8], index: usize) -> u32 {
    let at = index * 4;
    u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

/// Keys of one length mostly differ in their first byte, which spares the call to compare the rest.
#[inline]
fn is_same_key(stored: &[u8], wanted: &str) -> bool {
    stored.first() == wanted.as_bytes().first() && stored == wanted.as_bytes()
}

#[inline]
fn end_of(entry: u32, start: usize) -> usize {
    let length = (entry & LENGTH_MASK) as usize;
    if entry & HAS_OFFSET != 0 { length } else { start.wrapping_add(length) }
}

impl<'a> Json<'a> {
    /// The root of a jsonb datum's bytes.
    #[inline]
    pub fn from_bytes(bytes: &'a [u8]) -> Self {
        let root = Self { entry_type: CONTAINER_ENTRY, bytes };
        if word(bytes, 0) & SCALAR_FLAG == 0 {
            return root;
        }
        root.elements().next().unwrap_or(Json::null())
    }

    pub const fn null() -> Json<'static> {
        Json { entry_type: NULL_ENTRY, bytes: &[] }
    }

    pub const fn boolean(value: bool) -> Json<'static> {
        Json { entry_type: if value { TRUE_ENTRY } else { FALSE_ENTRY }, bytes: &[] }
    }

    pub const fn string(text: &'a str) -> Self {
        Self { entry_type: STRING_ENTRY, bytes: text.as_bytes() }
    }

    #[inline]
    pub fn kind(self) -> Kind {
        match self.entry_type {
            STRING_ENTRY => Kind::String,
            NUMBER_ENTRY => Kind::Number,
            FALSE_ENTRY | TRUE_ENTRY => Kind::Bool,
            CONTAINER_ENTRY if word(self.bytes, 0) & OBJECT_FLAG != 0 => Kind::Object,
            CONTAINER_ENTRY => Kind::Array,
            _ => Kind::Null,
        }
    }

    #[inline]
    pub fn as_str(self) -> Option<&'a str> {
        (self.entry_type == STRING_ENTRY).then(|| std::str::from_utf8(self.bytes).ok())?
    }

    /// A string's bytes, for a comparison that need not check them as UTF-8.
    #[inline]
    pub fn as_str_bytes(self) -> Option<&'a [u8]> {
        (self.entry_type == STRING_ENTRY).then_some(self.bytes)
    }

    pub fn as_bool(self) -> Option<bool> {
        matches!(self.entry_type, TRUE_ENTRY | FALSE_ENTRY).then_some(self.entry_type == TRUE_ENTRY)
    }

    /// A number as the server prints it: no exponent, trailing zeros kept.
    pub fn as_number_text(self) -> Option<String> {
        (self.entry_type == NUMBER_ENTRY).then(|| numeric::to_text(self.bytes))
    }

    /// A number as the server's `numeric`, with its length header.
    pub fn as_numeric(self) -> Option<&'a [u8]> {
        (self.entry_type == NUMBER_ENTRY).then_some(self.bytes)
    }

    /// A number's digits, and how many of them follow the point. None if they are too many.
    pub fn as_small_number(self) -> Option<(i64, i64)> {
        numeric::to_small(self.as_numeric()?)
    }

    /// The number of an array's elements or an object's keys.
    #[inline]
    pub fn len(self) -> usize {
        if self.entry_type == CONTAINER_ENTRY { (word(self.bytes, 0) & COUNT_MASK) as usize } else { 0 }
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// An object's member; `None` on anything but an object.
    pub fn get(self, key: &str) -> Option<Json<'a>> {
        let (keys, mut start) = (self.children_of(Kind::Object), 0);
        // Keys are ordered by length first, so most are passed over by their entries alone.
        for (index, entry) in keys.entries.as_chunks().0[..keys.end].iter().enumerate() {
            let end = end_of(u32::from_le_bytes(*entry), start);
            let length = end.wrapping_sub(start);
            if length > key.len() {
                break;
            }
            if length == key.len() && is_same_key(&keys.data[start..end], key) {
                return Some(keys.starting_at(keys.end + index).advance());
            }
            start = end;
        }
        None
    }

    /// An object's members `key` and `_key`, in one pass over its keys.
    #[inline]
    pub fn get_with_underscored(self, key: &str) -> (Option<Json<'a>>, Option<Json<'a>>) {
        let (keys, mut start, mut plain) = (self.children_of(Kind::Object), 0, None);
        let value = |index| Some(keys.starting_at(keys.end + index).advance());
        for (index, entry) in keys.entries.as_chunks().0[..keys.end].iter().enumerate() {
            let end = end_of(u32::from_le_bytes(*entry), start);
            match end.wrapping_sub(start).checked_sub(key.len()) {
                None => {}
                Some(0) if is_same_key(&keys.data[start..end], key) => plain = value(index),
                Some(0) => {}
                Some(1) if keys.data[start] == b'_' && is_same_key(&keys.data[start + 1..end], key) => {
                    return (plain, value(index));
                }
                // An underscore sorts before every lower-case letter.
                Some(1) if keys.data[start] <= b'_' => {}
                Some(_) => break,
            }
            start = end;
        }
        (plain, None)
    }

    /// An object's member, if it is a string.
    #[inline]
    pub fn text(self, key: &str) -> Option<&'a str> {
        self.get(key)?.as_str()
    }

    /// The elements of an object's member, if it is an array.
    pub fn list(self, key: &str) -> Children<'a> {
        self.get(key).unwrap_or(Json::null()).elements()
    }

    /// An array's elements; none on anything but an array.
    #[inline]
    pub fn elements(self) -> Children<'a> {
        self.children_of(Kind::Array)
    }

    /// An object's keys and values; none on anything but an object.
    pub fn entries(self) -> impl Iterator<Item = (&'a str, Json<'a>)> + use<'a> {
        self.keys().zip(self.values())
    }

    pub fn keys(self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.children_of(Kind::Object).map(|key| key.as_str().unwrap_or_default())
    }

    #[inline]
    pub fn key_bytes(self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.children_of(Kind::Object).map(|key| key.bytes)
    }

    /// An object's values or an array's elements.
    #[inline]
    pub fn values(self) -> Children<'a> {
        if self.kind() != Kind::Object {
            return self.elements();
        }
        let keys = self.children_of(Kind::Object);
        Children { end: keys.end * 2, ..keys.starting_at(keys.end) }
    }

    pub fn to_jsonb(self) -> Result<Jsonb> {
        Tree::Stored(self).to_jsonb()
    }

    /// In bytes, as jsonb.
    pub fn size(self) -> usize {
        self.bytes.len()
    }

    /// Where it lies in memory. Of two values of one document, one is inside the other if its range is.
    pub fn addresses(self) -> std::ops::Range<usize> {
        let start = self.bytes.as_ptr().addr();
        start..start + self.bytes.len()
    }

    /// Refuses nesting, numbers and counts of values past their limits. Call it on jsonb from a user
    /// before anything recursive: the server accepts far deeper values.
    pub fn check_limits(self) -> Result<()> {
        let mut left = Allowance { values: limits::MAX_VALUES, digits: limits::MAX_RESOURCE_BYTES };
        self.check_limits_within(MAX_DEPTH, &mut left)
    }

    fn check_limits_within(self, levels_left: usize, left: &mut Allowance) -> Result<()> {
        match self.entry_type {
            NUMBER_ENTRY => {
                let digits = numeric::checked_digits(self.bytes)?;
                left.digits = left.digits.checked_sub(digits).ok_or_else(limits::too_large)?;
                Ok(())
            }
            CONTAINER_ENTRY if levels_left == 0 => Err(too_deep()),
            CONTAINER_ENTRY => {
                left.values = left.values.checked_sub(self.len()).ok_or_else(limits::too_many_values)?;
                self.values().try_for_each(|child| child.check_limits_within(levels_left - 1, left))
            }
            _ => Ok(()),
        }
    }

    #[inline(always)]
    pub(super) fn children_of(self, kind: Kind) -> Children<'a> {
        if self.kind() != kind {
            return Children { entries: &[], data: &[], index: 0, end: 0, offset: 0 };
        }
        let count = self.len();
        let entry_count = if kind == Kind::Object { count * 2 } else { count };
        let (entries, data) = self.bytes[4..].split_at(entry_count * 4);
        Children { entries, data, index: 0, end: count, offset: 0 }
    }
}

struct Allowance {
    values: usize,
    /// `1e999` is small as jsonb, and a thousand digits in every text that is made of it.
    digits: usize,
}

pub(crate) fn too_deep() -> Error {
    Error::limit(format!("JSON is nested more than {MAX_DEPTH} levels deep"))
}

impl PartialEq for Json<'_> {
    fn eq(&self, other: &Self) -> bool {
        if self.entry_type != other.entry_type {
            return false;
        }
        if self.bytes == other.bytes {
            return true;
        }
        // Equal values can differ in bytes, where a number was stored with another header.
        match self.kind() {
            Kind::Number => self.as_number_text() == other.as_number_text(),
            Kind::Array | Kind::Object => {
                self.kind() == other.kind()
                    && self.keys().eq(other.keys())
                    && self.values().eq(other.values())
            }
            _ => false,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Children<'a> {
    entries: &'a [u8],
    data: &'a [u8],
    index: usize,
    end: usize,
    offset: usize,
}

impl<'a> Children<'a> {
    #[inline]
    fn starting_at(self, index: usize) -> Self {
        let mut offset = 0_usize;
        for entry in self.entries.as_chunks().0[..index].iter().rev().map(|entry| u32::from_le_bytes(*entry))
        {
            offset = offset.wrapping_add((entry & LENGTH_MASK) as usize);
            if entry & HAS_OFFSET != 0 {
                break;
            }
        }
        Self { index, offset, ..self }
    }

    #[inline(always)]
    fn advance(&mut self) -> Json<'a> {
        let entry = word(self.entries, self.index);
        let end = end_of(entry, self.offset);
        let entry_type = entry & TYPE_MASK;
        let is_aligned = matches!(entry_type, NUMBER_ENTRY | CONTAINER_ENTRY);
        let start = if is_aligned { self.offset.next_multiple_of(4) } else { self.offset };
        self.index += 1;
        self.offset = end;
        Json { entry_type, bytes: &self.data[start..end] }
    }
}

impl<'a> Iterator for Children<'a> {
    type Item = Json<'a>;

    #[inline]
    fn next(&mut self) -> Option<Json<'a>> {
        (self.index < self.end).then(|| self.advance())
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.end - self.index, Some(self.end - self.index))
    }
}
