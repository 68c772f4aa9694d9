//! An editable JSON value that borrows what it does not change, and its encoding as jsonb.

use std::borrow::Cow;

use super::*;
use crate::Error;

pub type Members<'a> = Vec<(Cow<'a, str>, Tree<'a>)>;

#[derive(Clone, Debug)]
pub enum Tree<'a> {
    Null,
    Bool(bool),
    Number(Cow<'a, str>),
    String(Cow<'a, str>),
    Array(Vec<Tree<'a>>),
    Object(Members<'a>),
    /// Encoded already. It is copied whole unless [`Tree::open`] is called.
    Stored(Json<'a>),
}

impl<'a> From<Json<'a>> for Tree<'a> {
    fn from(json: Json<'a>) -> Self {
        Self::Stored(json)
    }
}

impl<'a> From<&'a str> for Tree<'a> {
    fn from(text: &'a str) -> Self {
        Self::String(text.into())
    }
}

impl From<String> for Tree<'_> {
    fn from(text: String) -> Self {
        Self::String(text.into())
    }
}

impl<'a> Tree<'a> {
    pub fn object(members: impl IntoIterator<Item = (&'a str, Tree<'a>)>) -> Self {
        Self::Object(members.into_iter().map(|(key, value)| (key.into(), value)).collect())
    }

    /// Makes the top level of a stored array or object editable.
    pub fn open(&mut self) -> &mut Self {
        if let Self::Stored(json) = *self {
            match json.kind() {
                Kind::Array => *self = Self::Array(json.elements().map(Self::Stored).collect()),
                Kind::Object => *self = Self::object(json.entries().map(|(key, value)| (key, value.into()))),
                _ => {}
            }
        }
        self
    }

    pub fn as_str(&self) -> Option<&str> {
        match self {
            Self::String(text) => Some(text),
            Self::Stored(json) => json.as_str(),
            _ => None,
        }
    }

    /// A member of a parsed or opened object.
    pub fn get(&self, key: &str) -> Option<&Tree<'a>> {
        let Self::Object(members) = self else { return None };
        members.iter().find(|(name, _)| name == key).map(|(_, value)| value)
    }

    pub fn get_mut(&mut self, key: &str) -> Option<&mut Tree<'a>> {
        let Self::Object(members) = self.open() else { return None };
        members.iter_mut().find(|(name, _)| name == key).map(|(_, value)| value)
    }

    /// Adds or replaces an object's member. Anything but an object stays as it is.
    pub fn set(&mut self, key: &'a str, value: impl Into<Tree<'a>>) {
        let Self::Object(members) = self.open() else { return };
        let value = value.into();
        match members.iter_mut().find(|(name, _)| name == key) {
            Some(member) => member.1 = value,
            None => {
                let at =
                    members.partition_point(|(name, _)| key_order(name.as_bytes(), key.as_bytes()).is_lt());
                members.insert(at, (key.into(), value));
            }
        }
    }

    pub fn remove(&mut self, key: &str) -> Option<Tree<'a>> {
        let Self::Object(members) = self.open() else { return None };
        let at = members.iter().position(|(name, _)| name == key)?;
        Some(members.remove(at).1)
    }

    pub fn to_jsonb(&self) -> Result<Jsonb> {
        let mut out = Vec::with_capacity(match self {
            Self::Array(_) | Self::Object(_) => 2048,
            Self::Stored(json) => json.size() + 8,
            _ => 32,
        });
        let is_container = match self {
            Self::Array(_) | Self::Object(_) => true,
            Self::Stored(json) => json.entry_type == CONTAINER_ENTRY,
            _ => false,
        };
        if is_container {
            self.write(&mut out, MAX_DEPTH)?;
        } else {
            let mut container = Container::begin(&mut out, ARRAY_FLAG | SCALAR_FLAG | 1, 1);
            container.add(&mut out, |out| self.write(out, 0))?;
        }
        // Doubling can leave half unused, which counts where the system does not overcommit memory.
        if out.len() > 1 << 20 {
            out.shrink_to_fit();
        }
        Ok(Jsonb(out))
    }

    /// Appends the value and returns its entry type.
    fn write(&self, out: &mut Vec<u8>, levels_left: usize) -> Result<u32> {
        let deeper = || levels_left.checked_sub(1).ok_or_else(view::too_deep);
        match self {
            Self::Null => Ok(NULL_ENTRY),
            Self::Bool(value) => Ok(if *value { TRUE_ENTRY } else { FALSE_ENTRY }),
            Self::String(text) => write_text(text, out),
            Self::Number(text) => {
                align(out);
                numeric::write(text, out).map(|()| NUMBER_ENTRY)
            }
            Self::Stored(json) => {
                if matches!(json.entry_type, NUMBER_ENTRY | CONTAINER_ENTRY) {
                    align(out);
                }
                out.extend_from_slice(json.bytes);
                Ok(json.entry_type)
            }
            Self::Array(elements) => {
                let levels_left = deeper()?;
                let mut container = Container::begin(out, ARRAY_FLAG | elements.len() as u32, elements.len());
                for element in elements {
                    container.add(out, |out| element.write(out, levels_left))?;
                }
                Ok(CONTAINER_ENTRY)
            }
            Self::Object(members) => {
                let order =
                    |a: &(Cow<str>, Tree), b: &(Cow<str>, Tree)| key_order(a.0.as_bytes(), b.0.as_bytes());
                if members.is_sorted_by(|a, b| order(a, b).is_lt()) {
                    return write_object(members.iter(), out, deeper()?);
                }
                let mut sorted: Vec<_> = members.iter().collect();
                sorted.sort_by(|a, b| order(a, b));
                sorted.dedup_by(|a, b| a.0 == b.0);
                write_object(sorted.into_iter(), out, deeper()?)
            }
        }
    }
}

fn align(out: &mut Vec<u8>) {
    out.resize(out.len().next_multiple_of(4), 0);
}

fn write_text(text: &str, out: &mut Vec<u8>) -> Result<u32> {
    out.extend_from_slice(text.as_bytes());
    Ok(STRING_ENTRY)
}

fn write_object<'t, 'a: 't>(
    members: impl ExactSizeIterator<Item = &'t (Cow<'a, str>, Tree<'a>)> + Clone,
    out: &mut Vec<u8>,
    levels_left: usize,
) -> Result<u32> {
    let mut container = Container::begin(out, OBJECT_FLAG | members.len() as u32, members.len() * 2);
    for (key, _) in members.clone() {
        container.add(out, |out| write_text(key, out))?;
    }
    for (_, value) in members {
        container.add(out, |out| value.write(out, levels_left))?;
    }
    Ok(CONTAINER_ENTRY)
}

/// A container being written, whose entries are filled in as its children arrive.
struct Container {
    entries_start: usize,
    data_start: usize,
    added: usize,
}

impl Container {
    fn begin(out: &mut Vec<u8>, header: u32, entry_count: usize) -> Self {
        align(out);
        out.extend(header.to_le_bytes());
        let entries_start = out.len();
        out.resize(entries_start + entry_count * 4, 0);
        Self { entries_start, data_start: out.len(), added: 0 }
    }

    fn add(&mut self, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>) -> Result<u32>) -> Result<()> {
        let start = out.len();
        let entry_type = write(out)?;
        if out.len() > LENGTH_MASK as usize {
            return Err(Error::limit("a JSON value is larger than jsonb's limit of 256 MB"));
        }
        let size = if self.added.is_multiple_of(OFFSET_STRIDE) {
            HAS_OFFSET | (out.len() - self.data_start) as u32
        } else {
            (out.len() - start) as u32
        };
        let at = self.entries_start + self.added * 4;
        out[at..at + 4].copy_from_slice(&(entry_type | size).to_le_bytes());
        self.added += 1;
        Ok(())
    }
}
