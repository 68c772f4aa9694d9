//! An external sort whose result can be read many times.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use crate::{Result, interrupt};

/// A temporary file of the host's. Writes leave no gaps, and reads stay within what was written.
pub trait Scratch {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<()>;
    fn read_at(&mut self, offset: u64, bytes: &mut [u8]) -> Result<()>;
}

pub type NewScratch = fn() -> Result<Box<dyn Scratch>>;

impl Scratch for Vec<u8> {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        let range = offset as usize..offset as usize + bytes.len();
        self.resize(self.len().max(range.end), 0);
        self[range].copy_from_slice(bytes);
        Ok(())
    }

    fn read_at(&mut self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        bytes.copy_from_slice(&self[offset as usize..][..bytes.len()]);
        Ok(())
    }
}

/// An entry is the lengths of its key and its value, then both.
const HEADER: usize = 8;
const READ_AHEAD: usize = 16 * 1024;
const WRITE_BEHIND: usize = 128 * 1024;

/// Entries come back in the bytewise order of their keys, and equal keys in the order they were put.
pub struct Spool {
    new_scratch: NewScratch,
    memory_limit: usize,
    /// The entries that are not on disk, and where each starts.
    held: Vec<u8>,
    starts: Vec<usize>,
    file: Option<Box<dyn Scratch>>,
    runs: Vec<Range<u64>>,
}

impl Spool {
    pub fn new(new_scratch: NewScratch, memory_limit: usize) -> Self {
        Self { new_scratch, memory_limit, held: Vec::new(), starts: Vec::new(), file: None, runs: Vec::new() }
    }

    pub fn put(&mut self, key: &[u8], value_parts: &[&[u8]]) -> Result<()> {
        let value_length: usize = value_parts.iter().map(|part| part.len()).sum();
        self.starts.push(self.held.len());
        self.held.extend((key.len() as u32).to_le_bytes());
        self.held.extend((value_length as u32).to_le_bytes());
        self.held.extend_from_slice(key);
        value_parts.iter().for_each(|part| self.held.extend_from_slice(part));
        if self.held.len() >= self.memory_limit { self.write_run() } else { Ok(()) }
    }

    /// Call it after the last `put`. No file is made after it.
    pub fn finish(&mut self) -> Result<()> {
        if self.file.is_some() {
            self.write_run()?;
            (self.held, self.starts) = Default::default();
        }
        self.sort();
        Ok(())
    }

    pub fn for_each(&mut self, mut visit: impl FnMut(&[u8], Cow<[u8]>) -> Result<()>) -> Result<()> {
        let Some(file) = self.file.as_deref_mut() else {
            return self.starts.iter().try_for_each(|&start| {
                interrupt::check();
                let (key, value) =
                    entry_at(&self.held, start)[HEADER..].split_at(lengths(&self.held[start..]).0);
                visit(key, value.into())
            });
        };
        let mut runs: Vec<_> = self.runs.iter().map(|range| Run::new(range.clone())).collect();
        let mut heads = BinaryHeap::new();
        for (index, run) in runs.iter_mut().enumerate() {
            heads.extend(run.next_key(file)?.map(|(key, length)| Reverse((key, index, length))));
        }
        while let Some(Reverse((key, index, length))) = heads.pop() {
            interrupt::check();
            let mut value = vec![0; length];
            runs[index].read(file, &mut value)?;
            visit(&key, value.into())?;
            heads.extend(runs[index].next_key(file)?.map(|(key, length)| Reverse((key, index, length))));
        }
        Ok(())
    }

    fn sort(&mut self) {
        let held = &self.held;
        self.starts.sort_by_key(|&start| &held[start + HEADER..][..lengths(&held[start..]).0]);
    }

    fn write_run(&mut self) -> Result<()> {
        self.sort();
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert((self.new_scratch)()?),
        };
        let run_start = self.runs.last().map_or(0, |run| run.end);
        let (mut offset, mut chunk) = (run_start, Vec::new());
        let mut write = |bytes: &[u8]| {
            interrupt::check();
            file.write_at(offset, bytes).map(|()| offset += bytes.len() as u64)
        };
        for entry in self.starts.iter().map(|&start| entry_at(&self.held, start)) {
            if chunk.len() + entry.len() > WRITE_BEHIND {
                write(&chunk)?;
                chunk.clear();
            }
            if entry.len() > WRITE_BEHIND {
                write(entry)?;
            } else {
                chunk.extend_from_slice(entry);
            }
        }
        write(&chunk)?;
        self.runs.push(run_start..offset);
        self.held.clear();
        self.starts.clear();
        Ok(())
    }
}

fn lengths(header: &[u8]) -> (usize, usize) {
    let word = |at: usize| u32::from_le_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]]);
    (word(0) as usize, word(4) as usize)
}

fn entry_at(held: &[u8], start: usize) -> &[u8] {
    let (key, value) = lengths(&held[start..]);
    &held[start..start + HEADER + key + value]
}

/// Reads one sorted stretch of the file. Its values wait on disk, since they can be huge.
struct Run {
    unread: Range<u64>,
    ahead: Vec<u8>,
    used: usize,
}

impl Run {
    fn new(unread: Range<u64>) -> Self {
        Self { unread, ahead: Vec::new(), used: 0 }
    }

    /// The next key, and the length of the value that must be read after it.
    fn next_key(&mut self, file: &mut dyn Scratch) -> Result<Option<(Vec<u8>, usize)>> {
        if self.unread.is_empty() && self.used == self.ahead.len() {
            return Ok(None);
        }
        let mut header = [0; HEADER];
        self.read(file, &mut header)?;
        let (key_length, value_length) = lengths(&header);
        let mut key = vec![0; key_length];
        self.read(file, &mut key)?;
        Ok(Some((key, value_length)))
    }

    fn read(&mut self, file: &mut dyn Scratch, mut out: &mut [u8]) -> Result<()> {
        while !out.is_empty() {
            if self.used == self.ahead.len() {
                assert!(!self.unread.is_empty(), "a run ends with a whole entry");
                self.ahead.resize((self.unread.end - self.unread.start).min(READ_AHEAD as u64) as usize, 0);
                file.read_at(self.unread.start, &mut self.ahead)?;
                self.unread.start += self.ahead.len() as u64;
                self.used = 0;
            }
            let count = out.len().min(self.ahead.len() - self.used);
            out[..count].copy_from_slice(&self.ahead[self.used..self.used + count]);
            self.used += count;
            out = &mut out[count..];
        }
        Ok(())
    }
}
