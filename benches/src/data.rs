//! The files to load, and their multiples.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;

use anyhow::{Context, Result};
use clap::Args;
use flate2::Compression;
use flate2::bufread::MultiGzDecoder;
use flate2::write::GzEncoder;

use crate::population::Population;

#[derive(Args)]
pub struct Size {
    /// How many patients to generate
    #[arg(long, default_value = "1000")]
    patients: NonZeroUsize,
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

impl Size {
    pub fn population(&self) -> Population {
        Population::new(self.patients.get(), self.seed)
    }
}

#[derive(Args)]
pub struct Data {
    /// A file or folder to load in place of a generated population
    #[arg(long, conflicts_with_all = ["patients", "seed"])]
    data: Option<PathBuf>,
    #[command(flatten)]
    size: Size,
    /// Multiply the data, with fresh ids
    #[arg(long, default_value = "1")]
    pub times: NonZeroUsize,
}

impl Data {
    /// Fills a new folder, which the server can read though it may be another user. Returns what it holds.
    pub fn write(&self, folder: &Path) -> Result<String> {
        let description = if let Some(path) = &self.data {
            let source = fs::canonicalize(path).with_context(|| path.display().to_string())?;
            fs::create_dir(folder)?;
            fhir_tests::run(Command::new("cp").args(["-RL", "--no-preserve=mode"]).arg(&source).arg(folder));
            source.file_name().unwrap_or_default().to_string_lossy().into_owned()
        } else {
            self.size.population().write(folder)?;
            format!("{} generated patients, seed {}", self.size.patients, self.size.seed)
        };
        open_to_all(folder);
        Ok(description)
    }
}

pub fn open_to_all(path: &Path) {
    fhir_tests::run(Command::new("chmod").args(["-R", "a+rX"]).arg(path));
}

/// Makes a new folder with `times` copies of a folder or file, in the same format. The first is unchanged.
pub fn multiply(source: &Path, target: &Path, times: usize) -> Result<()> {
    fs::create_dir(target)?;
    thread::scope(|scope| {
        let copy = |number: u32| scope.spawn(move || copy(source, &target.join(number.to_string()), number));
        let copies: Vec<_> = (0..times as u32).map(copy).collect();
        copies.into_iter().try_for_each(|copy| copy.join().expect("copying does not panic"))
    })?;
    open_to_all(target);
    Ok(())
}

fn copy(source: &Path, target: &Path, number: u32) -> Result<()> {
    if source.is_dir() {
        fs::create_dir(target)?;
        return fs::read_dir(source)?.try_for_each(|entry| {
            let name = entry?.file_name();
            copy(&source.join(&name), &target.join(&name), number)
        });
    }
    let mut reader = BufReader::new(File::open(source)?);
    let mut writer = BufWriter::new(File::create(target)?);
    if reader.fill_buf()?.starts_with(&[0x1f, 0x8b]) {
        let mut packer = GzEncoder::new(&mut writer, Compression::new(3));
        copy_lines(BufReader::new(MultiGzDecoder::new(reader)), &mut packer, number)?;
        packer.finish()?;
    } else {
        copy_lines(reader, &mut writer, number)?;
    }
    Ok(writer.flush()?)
}

fn copy_lines(mut reader: impl BufRead, writer: &mut impl Write, number: u32) -> Result<()> {
    let mut line = Vec::new();
    while reader.read_until(b'\n', &mut line)? > 0 {
        renew_uuids(&mut line, number);
        writer.write_all(&line)?;
        line.clear();
    }
    Ok(())
}

/// Maps UUIDs one to one, so that references follow their targets, and scatters them as new ones would be.
fn renew_uuids(text: &mut [u8], number: u32) {
    let is_uuid = |bytes: &[u8]| {
        let fits = |(at, byte): (usize, &u8)| match at {
            8 | 13 | 18 | 23 => *byte == b'-',
            _ => matches!(byte, b'0'..=b'9' | b'a'..=b'f'),
        };
        bytes[8] == b'-' && bytes.iter().enumerate().all(fits)
    };
    let mask = number.wrapping_mul(0x9e37_79b1);
    for start in 0..text.len().saturating_sub(35) {
        if is_uuid(&text[start..start + 36]) {
            for (place, byte) in text[start..start + 8].iter_mut().rev().enumerate() {
                let digit = char::from(*byte).to_digit(16).expect("checked above");
                *byte = b"0123456789abcdef"[((digit ^ (mask >> (4 * place))) & 15) as usize];
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_renews_an_id_and_its_references_alike_and_nothing_else() {
        let text = |id: &str| format!("{id} 2019-05-31T10:00:00-04:00 urn:uuid:{id}");
        let original = text("00000001-7dc5-4a08-aba0-3f14f6b70d94");
        let renewed = |number| {
            let mut bytes = original.clone().into_bytes();
            renew_uuids(&mut bytes, number);
            String::from_utf8(bytes).unwrap()
        };
        assert_eq!(renewed(0), original);
        assert_eq!(renewed(1), text("9e3779b0-7dc5-4a08-aba0-3f14f6b70d94"));
    }
}
