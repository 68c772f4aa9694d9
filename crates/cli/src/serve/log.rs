//! The log on standard error. A thread of its own writes it, so that a full pipe holds up no request.

use std::io::Write;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, SystemTime};

use fhir_core::resource::instant_text;
use hyper::Uri;

const MAX_WAITING_LINES: usize = 8192;
const MAX_TARGET_CHARS: usize = 500;
/// The writer sleeps this long after each batch, so that a busy shim does not wake it for every line.
const WRITE_INTERVAL: Duration = Duration::from_millis(20);

enum Entry {
    Line(SystemTime, String),
    Flush(mpsc::Sender<()>),
}

pub struct Log {
    entries: mpsc::SyncSender<Entry>,
    dropped: Arc<AtomicU64>,
    is_quiet: bool,
}

impl Log {
    pub fn new(is_quiet: bool) -> Self {
        let (entries, waiting) = mpsc::sync_channel(MAX_WAITING_LINES);
        let dropped = Arc::new(AtomicU64::new(0));
        let counter = dropped.clone();
        thread::spawn(move || write(&waiting, &counter));
        Self { entries, dropped, is_quiet }
    }

    pub fn request(&self, line: impl FnOnce() -> String) {
        if !self.is_quiet {
            self.add(line());
        }
    }

    pub fn note(&self, text: &str) {
        self.add(text.replace(char::is_control, " "));
    }

    fn add(&self, line: String) {
        if self.entries.try_send(Entry::Line(SystemTime::now(), line)).is_err() {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }

    pub fn flush(&self) {
        let (done, written) = mpsc::channel();
        if self.entries.try_send(Entry::Flush(done)).is_ok() {
            let _ = written.recv_timeout(Duration::from_secs(1));
        }
    }
}

fn write(entries: &mpsc::Receiver<Entry>, dropped: &AtomicU64) {
    while let Ok(first) = entries.recv() {
        let (mut text, mut waiter) = (String::new(), None);
        for entry in [first].into_iter().chain(entries.try_iter().take(MAX_WAITING_LINES)) {
            match entry {
                Entry::Line(time, line) => {
                    let time = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
                    text += &format!("{} {line}\n", instant_text(time.as_micros() as i64));
                }
                Entry::Flush(done) => waiter = Some(done),
            }
        }
        match dropped.swap(0, Ordering::Relaxed) {
            0 => {}
            count => text += &format!("{count} lines were dropped, since the log was not read\n"),
        }
        let _ = std::io::stderr().write_all(text.as_bytes());
        drop(waiter);
        thread::sleep(WRITE_INTERVAL);
    }
}

/// The path and the query's parameter names. The values are left out, since they hold patient data.
pub fn without_values(uri: &Uri) -> String {
    // A client that encodes `?` or `=` must not get its values logged either.
    fn up_to_value(text: &str) -> &str {
        text.split(|c: char| !c.is_ascii_alphanumeric() && !"/._-:$*".contains(c)).next().unwrap_or_default()
    }
    let pairs = uri.query().into_iter().flat_map(|query| query.split('&'));
    let names = Vec::from_iter(
        pairs
            .map(|pair| pair.split_once('=').map_or("", |(name, _)| name))
            .map(|name| up_to_value(&name.replace("%3A", ":")).to_owned()),
    );
    let path = uri.path().replace("%24", "$");
    let mut target =
        format!("{}{}{}", up_to_value(&path), if names.is_empty() { "" } else { "?" }, names.join("&"));
    target.truncate(MAX_TARGET_CHARS);
    target
}
