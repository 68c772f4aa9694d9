//! An export's files. They get their names when all are complete, and the manifest comes last.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::json;
use tempfile::TempDir;

const MANIFEST: &str = "manifest.json";
/// A plain list. Bulk Data uses Bundles of DELETE entries, but an import of the folder would refuse those.
const DELETIONS: &str = "deleted.txt";
const BUFFER_BYTES: usize = 128 * 1024;

enum Encoder {
    Plain(File),
    Gzip(Box<GzEncoder<File>>),
}

impl Write for Encoder {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Plain(file) => file.write(bytes),
            Self::Gzip(encoder) => encoder.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Output {
    name: String,
    writer: BufWriter<Encoder>,
    lines: u64,
}

impl Output {
    fn create(folder: &Path, name: String) -> io::Result<Self> {
        let file = File::create_new(folder.join(&name))?;
        let encoder = match name.ends_with(".gz") {
            true => Encoder::Gzip(Box::new(GzEncoder::new(file, Compression::new(3)))),
            false => Encoder::Plain(file),
        };
        Ok(Self { name, writer: BufWriter::with_capacity(BUFFER_BYTES, encoder), lines: 0 })
    }

    fn add(&mut self, line: &str) -> io::Result<()> {
        self.lines += 1;
        writeln!(self.writer, "{line}")
    }

    /// Returns the file's name.
    fn close(self) -> io::Result<String> {
        let file = match self.writer.into_inner()? {
            Encoder::Plain(file) => file,
            Encoder::Gzip(encoder) => encoder.finish()?,
        };
        file.sync_all().map(|()| self.name)
    }
}

pub struct Folder {
    path: PathBuf,
    suffix: &'static str,
    by_type: BTreeMap<String, Output>,
    deletions: Option<Output>,
    /// Hidden inside the folder, and removed if the export fails.
    unfinished: TempDir,
}

impl Folder {
    pub fn new(path: &Path, is_gzip: bool) -> Result<Self> {
        fs::create_dir_all(path).with_context(|| failure(path))?;
        // A file of an earlier export would be taken for a part of this one.
        let is_empty = fs::read_dir(path).with_context(|| failure(path))?.next().is_none();
        ensure!(is_empty, "{} is not empty", path.display());
        Ok(Self {
            path: path.to_owned(),
            suffix: if is_gzip { ".ndjson.gz" } else { ".ndjson" },
            by_type: BTreeMap::new(),
            deletions: None,
            unfinished: TempDir::with_prefix_in(".unfinished", path).with_context(|| failure(path))?,
        })
    }

    pub fn add(&mut self, resource_type: &str, id: &str, resource: Option<&str>) -> Result<()> {
        self.write(resource_type, id, resource).with_context(|| failure(&self.path))
    }

    fn write(&mut self, resource_type: &str, id: &str, resource: Option<&str>) -> io::Result<()> {
        let create = |name| Output::create(self.unfinished.path(), name);
        let Some(resource) = resource else {
            let output = self.deletions.take().map_or_else(|| create(DELETIONS.into()), Ok)?;
            return self.deletions.insert(output).add(&format!("{resource_type}/{id}"));
        };
        match self.by_type.get_mut(resource_type) {
            Some(output) => output.add(resource),
            None => {
                let output = create(format!("{resource_type}{}", self.suffix))?;
                self.by_type.entry(resource_type.to_owned()).or_insert(output).add(resource)
            }
        }
    }

    /// Returns how many resources and deletions the export holds.
    pub fn finish(self, t: i64, instant: &str) -> Result<(u64, u64)> {
        let Self { path, by_type, deletions, unfinished, .. } = self;
        let counts =
            (by_type.values().map(|file| file.lines).sum(), deletions.as_ref().map_or(0, |file| file.lines));
        let files =
            by_type.iter().map(|(name, file)| json!({"type": name, "url": file.name, "count": file.lines}));
        let manifest = json!({"transactionTime": instant, "request": "$export", "requiresAccessToken": false,
            "output": Vec::from_iter(files), "error": [], "extension": {"t": t, "deleted": counts.1}});
        let publish = || {
            let mut last = Output::create(unfinished.path(), MANIFEST.into())?;
            last.add(&format!("{manifest:#}"))?;
            let names = by_type.into_values().chain(deletions).chain([last]).map(Output::close);
            for name in names.collect::<io::Result<Vec<_>>>()? {
                fs::rename(unfinished.path().join(&name), path.join(name))?;
            }
            File::open(&path)?.sync_all()
        };
        publish().with_context(|| failure(&path)).map(|()| counts)
    }
}

fn failure(path: &Path) -> String {
    format!("could not write to {}", path.display())
}
