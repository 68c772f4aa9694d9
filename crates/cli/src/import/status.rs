//! What the user sees: progress and messages on standard error, the summary on standard output.

use std::io::{self, Read, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use fhir_core::import::Report;
use fhir_core::resource::Resource;
use indicatif::{HumanCount, ProgressBar, ProgressStyle};

use crate::errors;
use crate::stop::Cause;

pub struct Status {
    /// Drawn only on a terminal.
    bar: ProgressBar,
    started: Instant,
    counts: Mutex<Counts>,
}

#[derive(Default)]
struct Counts {
    report: Report,
    read: u64,
    last_read: Option<String>,
}

impl Status {
    pub fn new(total_bytes: Option<u64>) -> Self {
        let bar = match total_bytes {
            Some(total) => {
                ProgressBar::new(total).with_style(style("{wide_bar} {percent}%, {eta} left  {msg}"))
            }
            None => ProgressBar::no_length().with_style(style("{spinner} {bytes} read  {msg}")),
        };
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(200));
        }
        Self { bar, started: Instant::now(), counts: Mutex::default() }
    }

    pub fn track_progress(&self, input: impl Read) -> impl Read {
        self.bar.wrap_read(input)
    }

    pub fn count_read(&self, resource: &Resource) {
        let mut counts = self.counts();
        counts.read += 1;
        counts.last_read.clone_from(&resource.origin);
    }

    pub fn begin_deferred(&self, count: u64) {
        self.bar.set_style(style("{wide_bar} {percent}% of those with references to resolve  {msg}"));
        self.bar.set_length(count);
        self.bar.reset();
    }

    pub fn advance(&self) {
        self.bar.inc(1);
    }

    pub fn committed(&self, batch: Report) {
        batch.errors.into_iter().for_each(|message| self.skipped(message));
        let report = &mut self.counts().report;
        report.created += batch.created;
        report.updated += batch.updated;
        report.unchanged += batch.unchanged;
        self.bar.set_message(format!("{} stored", HumanCount(report.stored())));
    }

    pub fn skipped(&self, message: String) {
        self.print(&format!("skipped: {message}"));
        self.counts().report.add_error(message);
    }

    pub fn note(&self, note: String) {
        self.print(&format!("note: {note}"));
        self.counts().report.add_note(note);
    }

    pub fn unresolved(&self, found: Report) {
        let mut unlisted = found.unresolved;
        for entry in &found.unresolved_references {
            let others =
                if entry.count > 1 { format!(" and {} more", entry.count - 1) } else { String::new() };
            let reference = entry.reference.escape_debug();
            self.print(&format!("unresolved: {reference}: {} ({}{others})", entry.reason, entry.origin));
            unlisted -= entry.count;
        }
        if unlisted > 0 {
            self.print(&format!("unresolved: {unlisted} more"));
        }
        let report = &mut self.counts().report;
        (report.unresolved, report.unresolved_references) = (found.unresolved, found.unresolved_references);
    }

    pub fn finish(&self, as_json: bool, stop: Option<&Cause>) -> io::Result<()> {
        self.bar.finish_and_clear();
        let Counts { report, read, last_read } = &*self.counts();
        if let Some(cause) = stop {
            let place = last_read.as_ref().map(|origin| format!(", up to {origin}")).unwrap_or_default();
            self.print(&format!("Stopped after reading {}{place}.", resources(*read)));
            self.print(&format!(
                "Committed: {}. It is safe to run the import again.",
                resources(report.stored())
            ));
            match cause {
                Cause::Failure(error) => errors::print(error),
                Cause::Signal(_) => self.print("Interrupted."),
            }
        }
        if as_json {
            return writeln!(io::stdout(), "{}", serde_json::to_string_pretty(report)?);
        }
        let [created, updated, unchanged, skipped, unresolved] =
            [report.created, report.updated, report.unchanged, report.skipped, report.unresolved]
                .map(HumanCount);
        writeln!(
            io::stdout(),
            "{} {} in {:.1} s: {created} created, {updated} updated, {unchanged} unchanged, {skipped} skipped, \
             {unresolved} unresolved references",
            if stop.is_some() { "Stopped at" } else { "Imported" },
            resources(report.stored()),
            self.started.elapsed().as_secs_f64(),
        )
    }

    /// A closed standard error is no reason to give up an import.
    fn print(&self, line: &str) {
        let _ = self.bar.suspend(|| writeln!(io::stderr(), "{line}"));
    }

    fn counts(&self) -> MutexGuard<'_, Counts> {
        self.counts.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn resources(count: u64) -> String {
    format!("{} resource{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("the templates are fixed and valid")
}
