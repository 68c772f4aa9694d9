//! Cuts a text into JSON objects, whether they follow each other or lie in top-level arrays.
//!
//! It matches brackets and leaves the rest to the parser. Only one object is in memory at a time.

use memchr::{memchr, memchr_iter, memchr3};

use super::window::{Window, is_blank};
use crate::error::quoted;
use crate::jsonb::{ParseFault, Tree};
use crate::limits::{self, MAX_TEXT_BYTES};
use crate::{Error, SqlState};

pub enum Frame<'a> {
    Value(Value<'a>),
    /// The message begins with the line. Call [`Framer::recover`] to go on.
    Broken(Error),
    End,
}

#[derive(Clone, Copy)]
pub struct Value<'a> {
    pub text: &'a [u8],
    pub line: usize,
    column: usize,
}

impl<'a> Value<'a> {
    pub fn parse(self) -> crate::Result<Tree<'a>> {
        limits::check_values(self.text).map_err(|error| error.at(format_args!("line {}", self.line)))?;
        Tree::parse_located(self.text).map_err(|ParseFault { mut error, line, column }| {
            if error.state == SqlState::INVALID_ENCODING {
                error = error.with_hint("Save the file as UTF-8 or UTF-16.");
            }
            if line <= 1 {
                return error.at(format_args!("line {}, column {}", self.line, self.column + column));
            }
            error.message += &format!(" (in the value that starts on line {})", self.line);
            error.at(format_args!("line {}, column {column}", self.line + line - 1))
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Position {
    TopLevel,
    ArrayStart,
    AfterElement,
    AfterComma,
    /// After an error in an array, whose commas and brackets can no longer be trusted.
    Lost,
}

#[derive(Clone, Copy)]
enum Recovery {
    Here,
    NextLine,
    /// At the next line that begins with `{` and is indented no deeper.
    NextObject,
}

enum Extent {
    Whole(usize),
    BrokenWithin(usize),
    TooLarge,
}

pub struct Framer<'a> {
    window: Window<'a>,
    position: Position,
    recovery: Recovery,
}

impl<'a> Framer<'a> {
    pub fn new(window: Window<'a>) -> Self {
        Self { window, position: Position::TopLevel, recovery: Recovery::Here }
    }

    pub fn next_frame(&mut self) -> Frame<'_> {
        loop {
            let Some(byte) = self.window.skip_blanks() else { return self.end() };
            self.position = match (self.position, byte) {
                (Position::AfterElement, b'{') => {
                    let error = self.here(invalid_json("a comma is missing between array elements"));
                    return self.broken(error, Recovery::Here);
                }
                (Position::AfterComma, b']') => {
                    let error = self.here(invalid_json("trailing comma"));
                    return self.broken(error, Recovery::Here);
                }
                (_, b'{') => return self.object(),
                (Position::TopLevel, b'[') => Position::ArrayStart,
                (Position::ArrayStart | Position::AfterElement, b']') => Position::TopLevel,
                (Position::AfterElement, b',') => Position::AfterComma,
                (Position::Lost, b'[' | b',' | b']') => Position::Lost,
                _ => return self.unexpected(),
            };
            self.window.take(1);
        }
    }

    /// Moves past a fault. Describes what is lost with it, unless that is one line of NDJSON.
    pub fn recover(&mut self) -> Option<String> {
        let (line, indent) = (self.window.line, self.window.indent);
        match self.recovery {
            Recovery::Here => None,
            Recovery::NextLine => {
                self.window.skip_line();
                None
            }
            Recovery::NextObject => loop {
                self.window.skip_line();
                match self.window.skip_blanks() {
                    None => return Some(format!("line {line}: nothing could be read from here to the end")),
                    Some(b'{') if self.window.indent <= indent => {
                        return Some(format!("line {line}: reading went on at line {}", self.window.line));
                    }
                    Some(_) => {}
                }
            },
        }
    }

    fn end(&mut self) -> Frame<'_> {
        let error = match self.window.failure.take() {
            Some(failure) => failure,
            None if matches!(self.position, Position::TopLevel | Position::Lost) => return Frame::End,
            None => invalid_json("the text ends inside an array"),
        };
        let error = error.at(format_args!("line {}", self.window.line));
        self.broken(error, Recovery::Here)
    }

    fn unexpected(&mut self) -> Frame<'_> {
        let rest = self.window.peek(24);
        let found = String::from_utf8_lossy(&rest[..memchr(b'\n', rest).unwrap_or(rest.len())]).into_owned();
        let expected = if self.position == Position::AfterElement { "\",\" or \"]\"" } else { "a resource" };
        let error =
            self.here(invalid_json(&format!("expected {expected}, found {}", quoted(found.trim_end()))));
        self.broken(error, Recovery::NextLine)
    }

    fn object(&mut self) -> Frame<'_> {
        let length = match measure(&mut self.window) {
            Extent::Whole(length) => length,
            Extent::BrokenWithin(length) => return self.broken_object(length),
            Extent::TooLarge => {
                let message = format!("a resource or Bundle is larger than {} MB", MAX_TEXT_BYTES >> 20);
                let error =
                    Error::limit(message).with_hint("Split the Bundle, or save its resources as NDJSON.");
                let error = error.at(format_args!("line {}", self.window.line));
                return self.broken(error, Recovery::NextObject);
            }
        };
        // A stray `}` must not turn the first part of a resource into a whole one.
        if let Some(junk) = self.junk_after(length) {
            return self.broken_object(junk + 1);
        }
        if matches!(self.position, Position::ArrayStart | Position::AfterComma) {
            self.position = Position::AfterElement;
        }
        let (line, column) = (self.window.line, self.window.column);
        Frame::Value(Value { text: self.window.take(length), line, column })
    }

    fn junk_after(&mut self, length: usize) -> Option<usize> {
        const FURTHEST: usize = 256;
        for at in length..length + FURTHEST {
            match *self.window.peek(at + 1).get(at)? {
                b' ' | b'\t' => {}
                b'{' | b'[' | 0xef => return None,
                b',' | b']' if self.position != Position::TopLevel => return None,
                byte => return (!is_blank(byte)).then_some(at),
            }
        }
        None
    }

    fn broken_object(&mut self, length: usize) -> Frame<'_> {
        let mut text = &self.window.bytes()[..length];
        // A cut line of NDJSON can swallow the next line as a member's value, but not the one after.
        let later_lines: Vec<&[u8]> = memchr_iter(b'\n', text)
            .map(|at| &text[at + 1..])
            .filter(|rest| !rest.is_empty() && !rest.starts_with(b"\n") && !rest.starts_with(b"\r\n"))
            .take(3)
            .collect();
        let is_one_line = later_lines.len() < 3
            && later_lines.iter().all(|rest| matches!(rest.trim_ascii_start(), [] | [b'{' | 0xef, ..]));
        if is_one_line {
            text = text[..memchr(b'\n', text).unwrap_or(length)].trim_ascii_end();
        }
        let is_cut_by_failure = self.window.failure.is_some() && text.len() == self.window.bytes().len();
        if is_cut_by_failure {
            self.window.take(length);
            return self.end();
        }
        let value = Value { text, line: self.window.line, column: self.window.column };
        let error = value.parse().err().unwrap_or_else(|| self.here(invalid_json("unbalanced brackets")));
        self.broken(error, if is_one_line { Recovery::NextLine } else { Recovery::NextObject })
    }

    fn broken(&mut self, error: Error, recovery: Recovery) -> Frame<'_> {
        let is_in_array = !matches!(self.position, Position::TopLevel | Position::Lost);
        self.recovery = match recovery {
            Recovery::NextLine if is_in_array => Recovery::NextObject,
            other => other,
        };
        if is_in_array {
            self.position = Position::Lost;
        }
        Frame::Broken(error)
    }

    fn here(&self, error: Error) -> Error {
        error.at(format_args!("line {}, column {}", self.window.line, self.window.column + 1))
    }
}

fn invalid_json(reason: &str) -> Error {
    Error::new(SqlState::INVALID_JSON, format!("invalid JSON: {reason}"))
}

/// Finds the end of the object that the window begins with. It stops at the first sign that the object
/// was cut off, so that one bad line does not pull the rest of a file into memory.
fn measure(window: &mut Window) -> Extent {
    let (mut at, mut depth, mut previous, mut is_in_string) = (0, 0_usize, b',', false);
    loop {
        let bytes = window.bytes();
        while at < bytes.len() {
            if is_in_string {
                at = memchr3(b'"', b'\\', b'\n', &bytes[at..]).map_or(bytes.len(), |found| at + found);
                match bytes[at..] {
                    [b'"', ..] => (at, is_in_string) = (at + 1, false),
                    [b'\n', ..] | [b'\\', b'\n', ..] => return Extent::BrokenWithin(at + 1),
                    [b'\\', _, ..] => at += 2,
                    _ => break,
                }
                continue;
            }
            let byte = bytes[at];
            at += 1;
            match byte {
                b' ' | b'\n' | b'\r' | b'\t' => continue,
                b'"' => is_in_string = true,
                b'{' if !matches!(previous, b':' | b'[' | b',') => return Extent::BrokenWithin(at),
                b'{' | b'[' => depth += 1,
                b'}' | b']' if depth > 1 => depth -= 1,
                b'}' | b']' if at > MAX_TEXT_BYTES => return Extent::TooLarge,
                b'}' | b']' => return Extent::Whole(at),
                _ => {}
            }
            previous = byte;
        }
        if at > MAX_TEXT_BYTES {
            return Extent::TooLarge;
        }
        if !window.extend() {
            return Extent::BrokenWithin(window.bytes().len());
        }
    }
}
