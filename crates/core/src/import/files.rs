//! The files that some paths stand for.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use walkdir::WalkDir;

use super::Source;
use crate::{Error, Result, SqlState, interrupt};

pub struct SourceFile {
    pub path: PathBuf,
    pub size: u64,
    is_from_folder: bool,
}

impl SourceFile {
    pub fn open(&self) -> Result<File> {
        File::open(&self.path).map_err(|error| file_error(&self.path, &error))
    }

    pub fn source(&self) -> Source {
        Source::file(&self.path, self.is_from_folder)
    }
}

#[derive(Default)]
pub struct Listing {
    pub files: Vec<SourceFile>,
    /// What was left out.
    pub notes: Vec<String>,
}

impl Listing {
    /// A file, or every file below a folder in the bytewise order of their names.
    pub fn of(path: &Path) -> Result<Self> {
        let mut listing = Self::default();
        let mut walk = WalkDir::new(path).follow_links(true).sort_by_file_name().max_open(2).into_iter();
        while let Some(entry) = walk.next() {
            interrupt::check();
            let entry = match entry {
                Ok(entry) => entry,
                // An editor's lock file is a hidden link to nowhere.
                Err(error) if error.depth() > 0 && error.path().is_some_and(is_hidden) => continue,
                Err(error) => return Err(walk_error(path, error)),
            };
            let (kind, is_from_folder) = (entry.file_type(), entry.depth() > 0);
            if is_from_folder && is_hidden(entry.path()) {
                listing.notes.push(format!("{}: passed over: it is hidden", entry.path().display()));
                if kind.is_dir() {
                    walk.skip_current_dir();
                }
            } else if is_from_folder && !kind.is_file() && !kind.is_dir() {
                listing.notes.push(format!("{}: passed over: it is no regular file", entry.path().display()));
            } else if !kind.is_dir() {
                let size = entry.metadata().map_err(|error| walk_error(path, error))?.len();
                listing.files.push(SourceFile { path: entry.into_path(), size, is_from_folder });
            }
        }
        Ok(listing)
    }
}

fn is_hidden(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
}

fn walk_error(root: &Path, error: walkdir::Error) -> Error {
    let path = error.path().unwrap_or(root);
    match error.io_error() {
        Some(cause) => file_error(path, cause),
        None => file_error(path, &io::Error::other("it links to a folder above it")),
    }
}

fn file_error(path: &Path, error: &io::Error) -> Error {
    let state = match error.kind() {
        ErrorKind::NotFound | ErrorKind::NotADirectory => SqlState::UNKNOWN_FILE,
        ErrorKind::PermissionDenied => SqlState::MISSING_RIGHT,
        _ => SqlState::IO,
    };
    Error::new(state, format!("could not open \"{}\": {error}", path.display()))
}
