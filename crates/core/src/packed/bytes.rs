//! The byte-level pieces of packed values.

use std::borrow::Cow;

#[derive(Default)]
pub struct Writer(Vec<u8>);

impl Writer {
    pub fn with_capacity(capacity: usize) -> Self {
        Self(Vec::with_capacity(capacity))
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn position(&self) -> usize {
        self.0.len()
    }

    pub fn rewind(&mut self, position: usize) {
        self.0.truncate(position);
    }

    #[inline]
    pub fn byte(&mut self, byte: u8) -> &mut Self {
        self.0.push(byte);
        self
    }

    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    #[inline]
    pub fn word(&mut self, word: i64) -> &mut Self {
        self.raw(&word.to_le_bytes())
    }

    /// Seven bits a byte, lowest first.
    #[inline]
    pub fn number(&mut self, mut number: usize) -> &mut Self {
        while number >= 0x80 {
            self.0.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.byte(number as u8)
    }

    #[inline]
    pub fn sized(&mut self, bytes: &[u8]) -> &mut Self {
        self.number(bytes.len()).raw(bytes)
    }

    /// Begins bytes whose size is not known yet; [`Writer::close`] ends them.
    pub fn open(&mut self) -> usize {
        self.byte(0).position()
    }

    pub fn close(&mut self, start: usize) {
        let size = self.0.len() - start;
        if size < 0x80 {
            self.0[start - 1] = size as u8;
        } else {
            let mut prefix = Writer::default();
            prefix.number(size);
            self.0.splice(start - 1..start, prefix.0);
        }
    }
}

/// Reads zeros past the end, since SQL can pass any bytes to the function that lists terms.
#[derive(Clone, Copy)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub fn raw(&mut self, size: usize) -> &'a [u8] {
        let (taken, rest) = self.0.split_at(size.min(self.0.len()));
        self.0 = rest;
        taken
    }

    #[inline]
    pub fn byte(&mut self) -> u8 {
        self.raw(1).first().copied().unwrap_or(0)
    }

    #[inline]
    pub fn word(&mut self) -> i64 {
        self.raw(8).try_into().map_or(0, i64::from_le_bytes)
    }

    #[inline]
    pub fn number(&mut self) -> usize {
        let mut number = 0;
        for shift in [0, 7, 14, 21, 28] {
            let byte = self.byte();
            number |= usize::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                break;
            }
        }
        number
    }

    #[inline]
    pub fn sized(&mut self) -> &'a [u8] {
        let size = self.number();
        self.raw(size)
    }
}

/// Never a byte of UTF-8.
const UUID_MARK: u8 = 0xFF;

/// An id or code as it is packed: its own bytes, or 17 bytes for a lower-case UUID.
pub enum Compact<'a> {
    Text(&'a [u8]),
    Uuid([u8; 17]),
}

impl<'a> Compact<'a> {
    pub fn new(text: &'a str) -> Self {
        let is_candidate = text.len() == 36 && !text.bytes().any(|byte| byte.is_ascii_uppercase());
        match is_candidate.then(|| uuid::Uuid::try_parse(text).ok()).flatten() {
            Some(uuid) => {
                let mut bytes = [UUID_MARK; 17];
                bytes[1..].copy_from_slice(uuid.as_bytes());
                Self::Uuid(bytes)
            }
            None => Self::Text(text.as_bytes()),
        }
    }

    pub fn expand(bytes: &[u8]) -> Cow<'_, str> {
        match bytes.strip_prefix(&[UUID_MARK]).and_then(|rest| uuid::Uuid::from_slice(rest).ok()) {
            Some(uuid) => uuid.to_string().into(),
            None => String::from_utf8_lossy(bytes),
        }
    }
}

impl std::ops::Deref for Compact<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Text(bytes) => bytes,
            Self::Uuid(bytes) => bytes,
        }
    }
}
