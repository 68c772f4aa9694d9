//! Reads one file or stream, and tells data from what merely lies beside it.

use std::io::Read;
use std::path::Path;

use memchr::memmem;

use super::frame::{Frame, Framer};
use super::window::Window;
use super::{Sink, decode, is_skippable, package, unpack};
use crate::definitions::Definitions;
use crate::jsonb::Tree;
use crate::{Error, Result, SqlState, interrupt};

const HEAD_BYTES: usize = 1024;

pub struct Source {
    /// What precedes the line in a message: empty, or a name and a comma.
    prefix: String,
    is_from_folder: bool,
    has_json_name: bool,
    has_log_name: bool,
    /// It is named as an export's file of the type Bundle.
    has_bundle_name: bool,
}

impl Source {
    pub fn stream(name: Option<&str>) -> Self {
        let prefix = name.map(|name| format!("{name}, ")).unwrap_or_default();
        Self {
            prefix,
            is_from_folder: false,
            has_json_name: true,
            has_log_name: false,
            has_bundle_name: false,
        }
    }

    pub(super) fn file(path: &Path, is_from_folder: bool) -> Self {
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let last_word = name.trim_end_matches(".gz").rsplit('.').next().unwrap_or_default();
        Self {
            prefix: format!("{}, ", path.display()),
            is_from_folder,
            has_json_name: matches!(last_word, "json" | "ndjson" | "jsonl"),
            has_log_name: name.split(['.', '-', '_']).any(|word| matches!(word, "log" | "manifest")),
            has_bundle_name: name.trim_end_matches(".gz") == "bundle.ndjson",
        }
    }

    pub(super) fn packaged(prefix: String) -> Self {
        Self {
            prefix,
            is_from_folder: true,
            has_json_name: true,
            has_log_name: false,
            has_bundle_name: false,
        }
    }

    pub(super) fn read_packaged(
        &self,
        definitions: &'static Definitions,
        input: &mut dyn Read,
        sink: &mut dyn Sink,
    ) -> Result<()> {
        self.read_values(definitions, Framer::new(Window::new(Ok(Box::new(input)))), sink)
    }

    pub fn read(
        &self,
        definitions: &'static Definitions,
        input: impl Read,
        sink: &mut dyn Sink,
    ) -> Result<()> {
        let mut window = Window::new(decode::to_utf8(Box::new(input)));
        let head = window.peek(HEAD_BYTES);
        let (format, is_json) = (decode::foreign_format(head), begins_as_json(head));
        let is_package = package::is_package(head);
        let may_be_other = (self.is_from_folder || self.has_log_name) && !self.has_json_name;
        if may_be_other && !is_json && window.failure.is_none() {
            sink.note(self.about_all(&format!("passed over: it is {}", format.unwrap_or("not JSON"))));
            return Ok(());
        }
        if is_package {
            return package::read(definitions, &self.prefix, window, sink);
        }
        if let Some(format) = format {
            let error =
                Error::new(SqlState::INVALID_JSON, format!("line 1: the input is {format}, not JSON"));
            return self
                .refuse(error.with_hint("Import reads FHIR JSON and NDJSON, plain or gzipped."), sink);
        }
        self.read_values(definitions, Framer::new(window), sink)
    }

    fn read_values(
        &self,
        definitions: &'static Definitions,
        mut framer: Framer,
        sink: &mut dyn Sink,
    ) -> Result<()> {
        let (mut is_empty, mut has_resources, mut has_log) = (true, false, false);
        // The first line and the count of other JSON, which is harmless unless resources follow it.
        let mut strangers: Option<(usize, usize)> = None;
        loop {
            interrupt::check();
            let frame = framer.next_frame();
            is_empty &= matches!(frame, Frame::End);
            let value = match frame {
                Frame::End => break,
                Frame::Value(value) => value,
                Frame::Broken(error) => {
                    self.refuse(error, sink)?;
                    if let Some(loss) = framer.recover() {
                        sink.note(format!("{}{loss}", self.prefix));
                    }
                    continue;
                }
            };
            let tree = match value.parse() {
                Ok(tree) => tree,
                Err(error) => {
                    self.refuse(error, sink)?;
                    continue;
                }
            };
            if tree.get("resourceType").is_some() {
                has_resources = true;
                if let Some((line, count)) = strangers.take() {
                    self.refuse(untyped(line, count), sink)?;
                }
                let was_stored = tree.get("meta").is_some_and(|meta| meta.get("versionId").is_some());
                let read = if self.has_bundle_name && was_stored { unpack::whole } else { unpack::value };
                read(definitions, &self.prefix, value, tree, sink)?;
            } else if is_export_record(&tree) {
                has_log = true;
            } else if !has_resources && self.tolerates(&tree, value.text) {
                strangers.get_or_insert((value.line, 0)).1 += 1;
            } else {
                self.refuse(untyped(value.line, 1), sink)?;
            }
        }
        if has_log {
            let what = if has_resources {
                "the log or manifest of an export in it"
            } else {
                "it is an export's log or manifest"
            };
            sink.note(self.about_all(&format!("passed over: {what}")));
        } else if strangers.is_some() {
            sink.note(self.about_all("passed over: it is JSON without a resource"));
        } else if is_empty {
            sink.note(self.about_all("it is empty"));
        }
        Ok(())
    }

    /// What has an id, or a type further in, is a damaged or a wrapped resource, and must not be lost.
    fn tolerates(&self, tree: &Tree, text: &[u8]) -> bool {
        self.has_log_name
            || self.is_from_folder
                && tree.get("id").is_none()
                && memmem::find(text, b"\"resourceType\"").is_none()
    }

    fn refuse(&self, mut error: Error, sink: &mut dyn Sink) -> Result<()> {
        error.message.insert_str(0, &self.prefix);
        if is_skippable(error.state.0) { sink.invalid(error) } else { Err(error) }
    }

    fn about_all(&self, note: &str) -> String {
        format!("{}: {note}", self.prefix.strip_suffix(", ").unwrap_or("the input"))
    }
}

fn untyped(line: usize, count: usize) -> Error {
    let others =
        if count > 1 { format!(", here and in the next {} objects", count - 1) } else { String::new() };
    Error::invalid(format!("line {line}: resourceType is missing{others}"))
}

/// Stricter than a first bracket, with which a Markdown file or a text log may begin too.
fn begins_as_json(head: &[u8]) -> bool {
    let mut marks = head.iter().filter(|byte| byte.is_ascii_graphic());
    matches!((marks.next(), marks.next()), (Some(b'{'), Some(b'"')) | (Some(b'['), Some(b'{')))
}

/// An event of a Bulk Data client's log, or the manifest that the server sent.
fn is_export_record(tree: &Tree) -> bool {
    let has = |key| tree.get(key).is_some();
    has("eventId") && (has("exportId") || has("eventDetail")) || has("transactionTime") && has("output")
}
