//! The results, as a Markdown table.

use std::fmt;

use anyhow::Result;

use crate::timing::{Comparison, median, quantile};

const HEADINGS: [&str; 7] = ["Measure", "fhir_ext", "p99", "Floor", "Ratio", "Spread", "Target"];

/// With fewer samples, the 99th percentile is only the slowest one.
const SAMPLES_FOR_P99: usize = 100;

#[derive(Default)]
pub struct Report {
    rows: Vec<[String; 7]>,
    notes: Vec<String>,
    failures: Vec<String>,
}

impl Report {
    /// `target` is the greatest ratio that we aim for.
    pub fn times(&mut self, name: &str, comparison: &Comparison, target: Option<f64>) {
        let Comparison { ours, floor, ratios } = comparison;
        let p99 = (ours.len() >= SAMPLES_FOR_P99).then(|| duration(quantile(ours, 0.99)));
        let spread = format!("{:.2}–{:.2}", quantile(ratios, 0.0), quantile(ratios, 1.0));
        self.rows.push([
            name.into(),
            duration(median(ours)),
            p99.unwrap_or_default(),
            duration(median(floor)),
            format!("{:.2}", median(ratios)),
            if ratios.len() > 1 { spread } else { String::new() },
            target.map(|limit| verdict(&limit.to_string(), median(ratios) <= limit)).unwrap_or_default(),
        ]);
    }

    /// `limit` is the greatest median that we aim for.
    pub fn latency(&mut self, name: &str, samples: &[f64], limit: f64) {
        let [median, p99] = [0.5, 0.99].map(|share| quantile(samples, share));
        let target = verdict(&duration(limit), median <= limit);
        let none = String::new;
        self.rows.push([name.into(), duration(median), duration(p99), none(), none(), none(), target]);
    }

    pub fn sizes(&mut self, name: &str, ours: f64, floor: f64, target: f64) {
        let ratio = ours / floor;
        let target = verdict(&target.to_string(), ratio <= target);
        let none = String::new;
        self.rows.push([
            name.into(),
            megabytes(ours),
            none(),
            megabytes(floor),
            format!("{ratio:.2}"),
            none(),
            target,
        ]);
    }

    pub fn memory(&mut self, name: &str, peaks: &[f64], limit: f64) {
        let (least, most) = (quantile(peaks, 0.0), quantile(peaks, 1.0));
        let spread = format!("{:.0}–{}", least / 1e6, megabytes(most));
        let target = verdict(&megabytes(limit), most <= limit);
        let none = String::new;
        self.rows.push([name.into(), megabytes(median(peaks)), none(), none(), none(), spread, target]);
    }

    pub fn note(&mut self, name: &str, text: &str) {
        self.notes.push(format!("{name}: {text}"));
    }

    /// A measurement that fails is reported, and does not cost the run its other figures.
    pub fn attempt(&mut self, name: &str, measure: impl FnOnce(&mut Report) -> Result<()>) {
        eprintln!("Measuring: {name}");
        if let Err(error) = measure(self) {
            self.failures.push(format!("FAILED: {name}: {error:#}"));
        }
    }

    pub fn has_failures(&self) -> bool {
        !self.failures.is_empty()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let mut rows = vec![HEADINGS.map(String::from)];
        rows.extend(self.rows.iter().cloned());
        let widths: [usize; 7] = std::array::from_fn(|column| {
            rows.iter().map(|row| row[column].chars().count()).max().unwrap_or_default()
        });
        let mut rule = widths.map(|width| "-".repeat(width - 1) + ":");
        rule[0] = "-".repeat(widths[0]);
        rows.insert(1, rule);

        for row in rows {
            write!(out, "| {:<1$} |", row[0], widths[0])?;
            for (cell, width) in row.iter().zip(widths).skip(1) {
                write!(out, " {cell:>width$} |")?;
            }
            writeln!(out)?;
        }
        self.notes.iter().chain(&self.failures).try_for_each(|line| write!(out, "\n- {line}"))
    }
}

fn verdict(limit: &str, is_met: bool) -> String {
    format!("≤ {limit}, {}", if is_met { "met" } else { "MISSED" })
}

fn duration(seconds: f64) -> String {
    match seconds {
        ..0.001 => format!("{:.0} µs", seconds * 1e6),
        0.001..1.0 => format!("{:.1} ms", seconds * 1e3),
        _ => format!("{seconds:.1} s"),
    }
}

fn megabytes(bytes: f64) -> String {
    format!("{:.0} MB", bytes / 1e6)
}
