//! The results as Markdown, written section by section so that a later failure loses none.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs::File;
use std::io::Write;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};

use crate::table::{Table, duration, megabytes};
use crate::timing::{Comparison, median, quantile};

const HEADINGS: [&str; 7] = ["Measure", "fhir_ext", "p99", "Floor", "Ratio", "Spread", "Target"];

type Row = [String; 7];

pub enum Target {
    None,
    /// The limit in words, and whether it is met.
    Of(String, bool),
}

impl Target {
    pub fn at_most(limit: impl Display, is_met: bool) -> Target {
        Target::Of(format!("≤ {limit}"), is_met)
    }

    pub fn at_least(limit: f64, value: f64) -> Target {
        Target::Of(format!("≥ {limit}"), value >= limit)
    }
}

#[derive(Default)]
pub struct Report {
    /// It gets a copy of standard output.
    pub file: Option<File>,
    /// The multiple of the data that is being measured.
    pub times: usize,
    rows: Vec<Row>,
    notes: Vec<String>,
    summary: BTreeMap<usize, Vec<Row>>,
    failures: Vec<String>,
}

impl Report {
    /// `cells` are those between the name and the target.
    pub fn row(&mut self, name: &str, cells: [String; 5], target: Target) {
        let [ours, p99, floor, ratio, spread] = cells;
        let target = match target {
            Target::None => String::new(),
            Target::Of(limit, is_met) => format!("{limit}, {}", if is_met { "met" } else { "MISSED" }),
        };
        self.rows.push([name.into(), ours, p99, floor, ratio, spread, target]);
    }

    pub fn figure(&mut self, name: &str, figure: String, target: Target) {
        let none = String::new;
        self.row(name, [figure, none(), none(), none(), none()], target);
    }

    /// `target` is the greatest ratio that we aim for.
    pub fn times(&mut self, name: &str, comparison: &Comparison, target: Option<f64>) {
        let target = target.map_or(Target::None, |limit| Target::at_most(limit, comparison.ratio() <= limit));
        self.row(name, comparison.cells(), target);
    }

    /// The ratio is how many times as fast we are, and `target` the least that we aim for.
    pub fn speedup(&mut self, name: &str, comparison: &Comparison, target: f64) {
        let Comparison { ours, floor, ratios } = comparison;
        let ratios = ratios.iter().map(|ratio| ratio.recip()).collect();
        let inverse = Comparison { ours: ours.clone(), floor: floor.clone(), ratios };
        self.row(name, inverse.cells(), Target::at_least(target, inverse.ratio()));
    }

    /// `limit` is the greatest median that we aim for.
    pub fn latency(&mut self, name: &str, samples: &[f64], limit: f64) {
        let [median, p99] = [0.5, 0.99].map(|share| quantile(samples, share));
        let none = String::new;
        let cells = [duration(median), duration(p99), none(), none(), none()];
        self.row(name, cells, Target::at_most(duration(limit), median <= limit));
    }

    pub fn sizes(&mut self, name: &str, ours: f64, floor: f64, target: f64) {
        let ratio = ours / floor;
        let cells = [megabytes(ours), String::new(), megabytes(floor), format!("{ratio:.2}"), String::new()];
        self.row(name, cells, Target::at_most(target, ratio <= target));
    }

    pub fn memory(&mut self, name: &str, peaks: &[f64], limit: f64) {
        let (least, most) = (quantile(peaks, 0.0), quantile(peaks, 1.0));
        let none = String::new;
        let spread =
            if peaks.len() > 1 { format!("{:.0}–{}", least / 1e6, megabytes(most)) } else { none() };
        let cells = [megabytes(median(peaks)), none(), none(), none(), spread];
        self.row(name, cells, Target::at_most(megabytes(limit), most <= limit));
    }

    pub fn note(&mut self, name: &str, text: &str) {
        let note = format!("- {name}: {text}\n");
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    /// Printed at once, and left out of the summary.
    pub fn table(&mut self, table: &Table) {
        if !table.is_empty() {
            self.print(table);
        }
    }

    pub fn print(&mut self, text: impl Display) {
        let text = format!("{}\n\n", text.to_string().trim_end());
        print!("{text}");
        if let Some(Err(error)) = self.file.as_mut().map(|file| file.write_all(text.as_bytes())) {
            eprintln!("warning: the report's file is incomplete: {error}");
        }
    }

    /// A measurement that fails is reported, and does not cost the run its other figures.
    pub fn attempt<T>(&mut self, name: &str, measure: impl FnOnce(&mut Report) -> Result<T>) -> Option<T> {
        // The test harness's helpers panic on an error.
        let outcome = catch_unwind(AssertUnwindSafe(|| measure(self)));
        let outcome = outcome.unwrap_or_else(|_| Err(anyhow!("it panicked, as standard error shows")));
        let failed = |error: &anyhow::Error| {
            let failure = format!("- FAILED: {name}: {error:#}\n");
            self.notes.push(failure.clone());
            self.failures.push(failure);
        };
        outcome.inspect_err(failed).ok()
    }

    pub fn section<T>(&mut self, title: &str, measure: impl FnOnce(&mut Report) -> Result<T>) -> Option<T> {
        let title =
            if self.times > 1 { format!("{title}, at {} times the data", self.times) } else { title.into() };
        self.print(format!("## {title}"));
        let start = Instant::now();
        let outcome = self.attempt(&title, measure);
        let (rows, notes) = (mem::take(&mut self.rows), mem::take(&mut self.notes));
        self.table(&table_of(&rows));
        if !notes.is_empty() {
            self.print(notes.concat());
        }
        self.summary.entry(self.times).or_default().extend(rows);
        eprintln!("({:.0} s)\n", start.elapsed().as_secs_f64());
        outcome
    }

    /// Every section's rows again, in one table for each size.
    pub fn summarise(&mut self) {
        for (times, rows) in mem::take(&mut self.summary) {
            self.print(if times > 1 {
                format!("## Summary, at {times} times the data")
            } else {
                "## Summary".into()
            });
            self.table(&table_of(&rows));
        }
        if !self.failures.is_empty() {
            self.print(self.failures.concat());
        }
    }

    pub fn outcome(&self) -> Result<()> {
        ensure!(self.failures.is_empty(), "{} measurements failed", self.failures.len());
        Ok(())
    }
}

fn table_of(rows: &[Row]) -> Table {
    let mut table = Table::new(&HEADINGS);
    rows.iter().for_each(|row| table.push(row.clone()));
    table
}
