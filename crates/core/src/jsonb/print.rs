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
        match self.kind() {
            Kind::Null => out.write_str("null"),
            Kind::Bool => out.write_str(if self.as_bool() == Some(true) { "true" } else { "false" }),
            Kind::Number => out.write_str(&self.as_number_text().unwrap_or_default()),
            Kind::String => write_string(self.as_str().unwrap_or_default(), out),
            Kind::Array => {
                out.write_char('[')?;
                for (position, element) in self.elements().enumerate() {
                    if position > 0 {
                        out.write_char(',')?;
                    }
                    element.write_to(out)?;
                }
                out.write_char(']')
            }
            Kind::Object => {
                out.write_char('{')?;
                for (position, (key, value)) in self.entries().enumerate() {
                    if position > 0 {
                        out.write_char(',')?;
                    }
                    write_string(key, out)?;
                    out.write_char(':')?;
                    value.write_to(out)?;
                }
                out.write_char('}')
            }
        }
    }
}

/// Writes `text` as a JSON string, quotes included.
pub fn write_string(text: &str, out: &mut impl Write) -> fmt::Result {
    out.write_char('"')?;
    let mut rest = text;
    while let Some(at) = rest.bytes().position(|byte| byte < 0x20 || byte == b'"' || byte == b'\\') {
        out.write_str(&rest[..at])?;
        match rest.as_bytes()[at] {
            b'"' => out.write_str("\\\"")?,
            b'\\' => out.write_str("\\\\")?,
            b'\n' => out.write_str("\\n")?,
            b'\r' => out.write_str("\\r")?,
            b'\t' => out.write_str("\\t")?,
            control => write!(out, "\\u{control:04x}")?,
        }
        rest = &rest[at + 1..];
    }
    out.write_str(rest)?;
    out.write_char('"')
}
