//! The bytes that one node of a cluster sends to another. They are never stored, and both run one version.

use std::marker::PhantomData;

use postcard::de_flavors::{Flavor, Slice};
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// How much stack reading one value may take. A search at every limit of nesting needs a fraction of it.
const MAX_STACK_BYTES: usize = 512 << 10;

pub fn append(value: &impl Serialize, bytes: &mut Vec<u8>) {
    *bytes = postcard::to_extend(value, std::mem::take(bytes)).expect("every length is known");
}

pub fn to_bytes(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    append(value, &mut bytes);
    bytes
}

/// Takes one value off the front.
pub fn take<'a, T: Deserialize<'a>>(bytes: &mut &'a [u8]) -> Result<T> {
    let input = Shallow { input: Slice::new(bytes), start: stack_position(), borrowed: PhantomData };
    let mut reader = postcard::Deserializer::from_flavor(input);
    let value = T::deserialize(&mut reader).and_then(|value| Ok((value, reader.finalize()?)));
    let (value, rest) = value.map_err(|_| Error::invalid("a message between nodes is malformed"))?;
    *bytes = rest;
    Ok(value)
}

fn stack_position() -> usize {
    let marker = 0_u8;
    std::ptr::from_ref(std::hint::black_box(&marker)).addr()
}

/// Input that ends where its values nest too deeply, whichever types those are.
struct Shallow<'a> {
    input: Slice<'a>,
    start: usize,
    borrowed: PhantomData<&'a [u8]>,
}

impl<'a> Flavor<'a> for Shallow<'a> {
    type Remainder = &'a [u8];
    type Source = &'a [u8];

    fn pop(&mut self) -> postcard::Result<u8> {
        if stack_position().abs_diff(self.start) > MAX_STACK_BYTES {
            return Err(postcard::Error::DeserializeBadEncoding);
        }
        self.input.pop()
    }

    fn size_hint(&self) -> Option<usize> {
        self.input.size_hint()
    }

    fn try_take_n(&mut self, count: usize) -> postcard::Result<&'a [u8]> {
        self.input.try_take_n(count)
    }

    fn finalize(self) -> postcard::Result<&'a [u8]> {
        self.input.finalize()
    }
}

/// For `#[serde(with)]` on an `Arc`, which arrives as a copy.
pub mod shared {
    use std::sync::Arc;

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<T: Serialize + ?Sized, S: Serializer>(
        value: &Arc<T>,
        out: S,
    ) -> Result<S::Ok, S::Error> {
        T::serialize(value, out)
    }

    pub fn deserialize<'a, T: ?Sized, D: Deserializer<'a>>(input: D) -> Result<Arc<T>, D::Error>
    where
        Box<T>: Deserialize<'a>,
    {
        Box::deserialize(input).map(Arc::from)
    }
}

/// For `#[serde(with)]` on bytes, which are then copied at once and not one by one.
pub mod bytes {
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(value: &&[u8], out: S) -> Result<S::Ok, S::Error> {
        out.serialize_bytes(value)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(input: D) -> Result<&'a [u8], D::Error> {
        Deserialize::deserialize(input)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::search::Predicate;

    #[test]
    fn endless_nesting_is_refused() {
        let not = to_bytes(&Predicate::Not(Box::new(Predicate::ALWAYS)));
        let nested = |levels: usize| [&not[..1].repeat(levels), &not[1..]].concat();
        assert!(take::<Predicate>(&mut &nested(200)[..]).is_ok());
        assert!(take::<Predicate>(&mut &nested(1_000_000)[..]).is_err());
    }
}
