//! Compact JSON text.

use std::fmt::{self, Write};

use super::{Json, Kind};

impl fmt::Display for Json<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_to(f)
    }
}

impl fmt::Debug for Json<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_to(f)
    }
}

impl Json<'_> {
    pub fn write_to(self, out: &mut impl Write) -> fmt::Result {
        out.write_str(&self.to_text())
    }

    pub fn to_text(self) -> String {
        as_text(self.to_text_bytes())
    }

    pub fn to_text_bytes(self) -> Vec<u8> {
        let mut text = Vec::with_capacity(self.bytes.len() + 16);
        self.print(&mut text);
        text
    }

    fn print(self, out: &mut Vec<u8>) {
        match self.kind() {
            Kind::Null => out.extend(b"null"),
            Kind::Bool => out.extend(if self.as_bool() == Some(true) { &b"true"[..] } else { b"false" }),
            Kind::Number => out.extend(self.as_number_text().unwrap_or_default().as_bytes()),
            Kind::String => print_string(self.bytes, out),
            Kind::Array => {
                out.push(b'[');
                for (position, element) in self.elements().enumerate() {
                    if position > 0 {
                        out.push(b',');
                    }
                    element.print(out);
                }
                out.push(b']');
            }
            Kind::Object => {
                out.push(b'{');
                for (position, (key, value)) in self.children_of(Kind::Object).zip(self.values()).enumerate()
                {
                    if position > 0 {
                        out.push(b',');
                    }
                    print_string(key.bytes, out);
                    out.push(b':');
                    value.print(out);
                }
                out.push(b'}');
            }
        }
    }
}

/// Writes `text` as a JSON string, quotes included.
pub fn write_string(text: &str, out: &mut impl Write) -> fmt::Result {
    let mut quoted = Vec::with_capacity(text.len() + 2);
    print_string(text.as_bytes(), &mut quoted);
    out.write_str(&as_text(quoted))
}

/// Checking a whole text once is far quicker than checking each of its strings.
fn as_text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes).unwrap_or_else(|fault| String::from_utf8_lossy(fault.as_bytes()).into_owned())
}

fn needs_escape(byte: u8) -> bool {
    (byte < 0x20) | (byte == b'"') | (byte == b'\\')
}

#[inline]
fn print_string(text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    // With no early exit, the compiler tests many bytes at once.
    if text.iter().fold(false, |found, byte| found | needs_escape(*byte)) {
        print_escaped(text, out);
    } else {
        out.extend_from_slice(text);
    }
    out.push(b'"');
}

#[cold]
fn print_escaped(mut rest: &[u8], out: &mut Vec<u8>) {
    while let Some(at) = rest.iter().position(|byte| needs_escape(*byte)) {
        out.extend_from_slice(&rest[..at]);
        match rest[at] {
            b'\n' => out.extend(br"\n"),
            b'\r' => out.extend(br"\r"),
            b'\t' => out.extend(br"\t"),
            control @ ..0x20 => out.extend(format!("\\u{control:04x}").as_bytes()),
            other => out.extend([b'\\', other]),
        }
        rest = &rest[at + 1..];
    }
    out.extend_from_slice(rest);
}
