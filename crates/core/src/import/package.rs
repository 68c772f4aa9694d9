//! An implementation guide's npm package: a tar archive with its resources in the folder `package`.

use std::io::{self, Read};

use memchr::memmem;

use super::window::Window;
use super::{Sink, Source};
use crate::definitions::Definitions;
use crate::{Error, Result, SqlState, interrupt};

/// A larger file is not a parameter, and is not held back.
const MAX_HELD_BYTES: u64 = 64 << 10;
const MAX_HELD_FILES: usize = 1000;

/// By the first header of the archive, which may be one that only extends the next.
pub fn is_package(head: &[u8]) -> bool {
    head.get(257..262) == Some(b"ustar")
        && (memmem::find(&head[..100], b"package").is_some() || matches!(head[156], b'x' | b'g' | b'L'))
}

/// Reads the guide's own resources. Its examples lie in a subfolder, and are left out.
pub fn read(
    definitions: &'static Definitions,
    prefix: &str,
    window: Window,
    sink: &mut dyn Sink,
) -> Result<()> {
    let broken = |cause: io::Error| match cause.downcast::<Error>() {
        Ok(own) => Error { message: format!("{prefix}{own}"), ..own },
        Err(cause) => {
            let cause = crate::error::quoted(&cause.to_string());
            Error::new(SqlState::INVALID_JSON, format!("{prefix}the package is damaged: {cause}"))
        }
    };
    let mut archive = tar::Archive::new(Rest(window));
    let (mut composites, mut passed, mut taken) = (Vec::new(), 0, 0);
    for entry in archive.entries().map_err(broken)? {
        interrupt::check();
        let mut entry = entry.map_err(broken)?;
        let path = String::from_utf8_lossy(&entry.path_bytes()).replace(char::is_control, "?");
        let name = path.trim_start_matches("./").strip_prefix("package/").unwrap_or("/");
        if !entry.header().entry_type().is_file() || name == "package.json" || name.starts_with('.') {
            continue;
        }
        if name.contains('/') || !name.ends_with(".json") {
            passed += 1;
            continue;
        }
        taken += 1;
        let source = Source::packaged(format!("{prefix}{path}, "));
        let mut start = Vec::new();
        entry.by_ref().take(MAX_HELD_BYTES).read_to_end(&mut start).map_err(broken)?;
        let holds = |text: &[u8]| memmem::find(&start, text).is_some();
        // A composite needs the parameters that its components name, so it goes last.
        if entry.size() <= MAX_HELD_BYTES && composites.len() < MAX_HELD_FILES && holds(b"\"composite\"") {
            composites.push((source, start));
        } else {
            source.read_packaged(definitions, &mut start.chain(entry), sink)?;
        }
    }
    // The checksum of a gzip file comes after the archive's end.
    io::copy(&mut archive.into_inner(), &mut io::sink()).map_err(broken)?;
    if taken == 0 {
        let message =
            format!("{prefix}line 1: the input is a tar archive without resources in a folder \"package\"");
        return Err(Error::new(SqlState::INVALID_JSON, message));
    }
    if passed > 0 {
        sink.note(format!(
            "{prefix}passed over: {passed} files of the package that are examples or no resources"
        ));
    }
    composites.iter().try_for_each(|(source, text)| source.read_packaged(definitions, &mut &text[..], sink))
}

struct Rest<'a>(Window<'a>);

impl Read for Rest<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.0.peek(1);
        let count = self.0.bytes().len().min(out.len());
        if let Some(failure) = self.0.failure.clone().filter(|_| self.0.bytes().is_empty()) {
            return Err(io::Error::other(failure));
        }
        out[..count].copy_from_slice(self.0.take(count));
        Ok(count)
    }
}
