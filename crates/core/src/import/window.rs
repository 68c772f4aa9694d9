//! A moving window on a text, which knows its line and column.

use std::io::{self, ErrorKind, Read};

use memchr::{memchr, memchr_iter, memrchr};

use crate::{Error, SqlState, interrupt};

const CHUNK: usize = 64 * 1024;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

pub struct Window<'a> {
    /// None after its end, or after a failure.
    input: Option<Box<dyn Read + 'a>>,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// Why the text ended early. It is held back until the text before it is used.
    pub failure: Option<Error>,
    /// Of the window's first byte, counted from 1.
    pub line: usize,
    /// The bytes before the window on its line, and how many of them are leading blanks.
    pub column: usize,
    pub indent: usize,
}

impl<'a> Window<'a> {
    pub fn new(input: io::Result<Box<dyn Read + 'a>>) -> Self {
        let failure = input.as_ref().err().map(read_error);
        Self {
            input: input.ok(),
            buffer: Vec::new(),
            start: 0,
            end: 0,
            failure,
            line: 1,
            column: 0,
            indent: 0,
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// Widens the window, unless the text has ended.
    pub fn extend(&mut self) -> bool {
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        self.buffer.resize(self.end + CHUNK, 0);
        while let Some(input) = &mut self.input {
            interrupt::check();
            match input.read(&mut self.buffer[self.end..]) {
                Ok(0) => self.input = None,
                Ok(count) => {
                    self.end += count;
                    return true;
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => (self.input, self.failure) = (None, Some(read_error(&error))),
            }
        }
        false
    }

    /// The next `count` bytes, or as many as are left.
    pub fn peek(&mut self, count: usize) -> &[u8] {
        while self.bytes().len() < count && self.extend() {}
        &self.bytes()[..count.min(self.end - self.start)]
    }

    /// Moves past `count` bytes, and returns them.
    pub fn take(&mut self, count: usize) -> &[u8] {
        let taken = &self.buffer[self.start..self.start + count];
        self.start += count;
        let mut last_line = taken;
        if let Some(at) = memrchr(b'\n', taken) {
            self.line += memchr_iter(b'\n', &taken[..=at]).count();
            (self.column, self.indent, last_line) = (0, 0, &taken[at + 1..]);
        }
        if self.column == self.indent {
            self.indent += last_line.iter().take_while(|byte| is_blank(**byte)).count();
        }
        self.column += last_line.len();
        taken
    }

    /// Moves to the next byte that is neither blank nor part of a byte-order mark.
    pub fn skip_blanks(&mut self) -> Option<u8> {
        loop {
            self.take(self.bytes().iter().take_while(|byte| is_blank(**byte)).count());
            let next = *self.peek(1).first()?;
            if next == BYTE_ORDER_MARK[0] && self.peek(3) == BYTE_ORDER_MARK {
                self.start += BYTE_ORDER_MARK.len();
            } else if !is_blank(next) {
                return Some(next);
            }
        }
    }

    pub fn skip_line(&mut self) {
        loop {
            if let Some(at) = memchr(b'\n', self.bytes()) {
                self.take(at + 1);
                return;
            }
            self.take(self.bytes().len());
            if !self.extend() {
                return;
            }
        }
    }
}

/// Includes the end-of-file mark of DOS and the record separator of JSON text sequences.
pub fn is_blank(byte: u8) -> bool {
    matches!(byte, b' ' | b'\n' | b'\r' | b'\t' | 0x1a | 0x1e)
}

fn read_error(error: &io::Error) -> Error {
    if let Some(own) = error.get_ref().and_then(|cause| cause.downcast_ref::<Error>()) {
        return own.clone();
    }
    match error.kind() {
        ErrorKind::UnexpectedEof => Error::invalid("the gzip data is cut short"),
        ErrorKind::InvalidInput | ErrorKind::InvalidData => {
            Error::invalid(format!("the gzip data is damaged: {error}"))
        }
        _ => Error::new(SqlState::IO, format!("could not read: {error}")),
    }
}
