//! A backend's private memory.

use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};

/// While importing or streaming.
pub const BULK_LIMIT: f64 = 300e6;

pub fn private_bytes(process: i32) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).context("the backend ended")?;
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).context("no RssAnon")?;
    Ok(line.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0)
}

/// Also returns the most that the process was seen to hold meanwhile.
pub fn with_peak<T: Send>(process: i32, work: impl FnOnce() -> Result<T> + Send) -> Result<(T, f64)> {
    thread::scope(|scope| {
        let worker = scope.spawn(work);
        let mut peak = private_bytes(process)?;
        while !worker.is_finished() {
            thread::sleep(Duration::from_millis(10));
            peak = peak.max(private_bytes(process)?);
        }
        Ok((worker.join().expect("the work does not panic")?, peak))
    })
}
