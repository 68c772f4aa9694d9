//! The encoding of messages between the nodes of a Citus cluster. A message is never stored, and both nodes run the
//! same version, so the encoding may change freely.

use std::marker::PhantomData;

use postcard::de_flavors::{Flavor, Slice};
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// How much stack reading one value may take. A search at every limit of nesting needs a fraction of it.
const MAX_STACK_BYTES: usize = 512 << 10;

pub fn append(value: &impl Serialize, bytes: &mut Vec<u8>) {
    *bytes = shared::within_one_value(|| postcard::to_extend(value, std::mem::take(bytes)))
        .expect("every length is known");
}

pub fn to_bytes(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    append(value, &mut bytes);
    bytes
}

/// Takes one value off the front.
pub fn take<'a, T: Deserialize<'a>>(bytes: &mut &'a [u8]) -> Result<T> {
    let input = DepthLimited { input: Slice::new(bytes), start: stack_position(), borrowed: PhantomData };
    let mut reader = postcard::Deserializer::from_flavor(input);
    let value = shared::within_one_value(|| T::deserialize(&mut reader))
        .and_then(|value| Ok((value, reader.finalize()?)));
    let (value, rest) = value.map_err(|_| Error::invalid("a message between nodes is malformed"))?;
    *bytes = rest;
    Ok(value)
}

fn stack_position() -> usize {
    let marker = 0_u8;
    std::ptr::from_ref(std::hint::black_box(&marker)).addr()
}

/// Input that fails once decoding has used too much stack, so that a deeply nested message cannot overflow it.
struct DepthLimited<'a> {
    input: Slice<'a>,
    start: usize,
    borrowed: PhantomData<&'a [u8]>,
}

impl<'a> Flavor<'a> for DepthLimited<'a> {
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

/// For `#[serde(with)]` on an `Arc`. An `Arc` that a message holds many times is sent once, and is shared again
/// when it arrives.
pub mod shared {
    use std::any::{Any, TypeId};
    use std::cell::RefCell;
    use std::collections::HashMap;
    use std::sync::Arc;

    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    #[derive(Serialize, Deserialize)]
    enum Sent<T> {
        Whole(T),
        /// The number of a value that was sent before. Both nodes number the values in the order in which their
        /// encoding ends.
        Again(usize),
    }

    #[derive(Default)]
    struct Seen {
        numbers: HashMap<(usize, TypeId), usize>,
        received: Vec<Box<dyn Any>>,
    }

    thread_local! {
        static SEEN: RefCell<Seen> = RefCell::default();
    }

    pub(super) fn within_one_value<T>(work: impl FnOnce() -> T) -> T {
        let outer = SEEN.take();
        let result = work();
        SEEN.set(outer);
        result
    }

    pub fn serialize<T: Serialize + ?Sized + 'static, S: Serializer>(
        value: &Arc<T>,
        out: S,
    ) -> Result<S::Ok, S::Error> {
        let key = (Arc::as_ptr(value).addr(), TypeId::of::<T>());
        if let Some(number) = SEEN.with_borrow(|seen| seen.numbers.get(&key).copied()) {
            return Sent::<&T>::Again(number).serialize(out);
        }
        let sent = Sent::Whole(&**value).serialize(out)?;
        SEEN.with_borrow_mut(|Seen { numbers, .. }| numbers.insert(key, numbers.len()));
        Ok(sent)
    }

    pub fn deserialize<'a, T: ?Sized + 'static, D: Deserializer<'a>>(input: D) -> Result<Arc<T>, D::Error>
    where
        Box<T>: Deserialize<'a>,
    {
        match Sent::<Box<T>>::deserialize(input)? {
            Sent::Whole(value) => {
                let value = Arc::<T>::from(value);
                SEEN.with_borrow_mut(|seen| seen.received.push(Box::new(value.clone())));
                Ok(value)
            }
            Sent::Again(number) => SEEN
                .with_borrow(|seen| seen.received.get(number)?.downcast_ref::<Arc<T>>().cloned())
                .ok_or_else(|| D::Error::custom("no such earlier value")),
        }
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
