//! A flag that the threads of an import or export share. A signal or an error sets it, and it keeps the cause.

use std::io::{self, Cursor, Read};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::connection::Canceller;

const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub enum Cause {
    Signal(i32),
    Failure(anyhow::Error),
}

#[derive(Clone, Default)]
pub struct Stop(Arc<OnceLock<Cause>>);

impl Stop {
    /// A signal also cancels the running statements. A second signal exits at once.
    pub fn on_signal(cancellers: Vec<Canceller>) -> io::Result<Self> {
        let stop = Self::default();
        let (mut signals, cause) = (Signals::new([SIGINT, SIGTERM])?, stop.0.clone());
        thread::spawn(move || {
            let mut signals = signals.forever();
            if let Some(signal) = signals.next() {
                cause.get_or_init(|| Cause::Signal(signal));
                thread::spawn(move || cancellers.iter().for_each(Canceller::cancel_blocking));
            }
            if let Some(signal) = signals.next() {
                std::process::exit(128 + signal);
            }
        });
        Ok(stop)
    }

    /// Only the first cause is kept: later ones are its consequences.
    pub fn fail(&self, error: impl Into<anyhow::Error>) {
        self.0.get_or_init(|| Cause::Failure(error.into()));
    }

    pub fn cause(&self) -> Option<&Cause> {
        self.0.get()
    }

    pub fn check(&self) -> fhir_core::Result<()> {
        self.cause().map_or(Ok(()), |_| Err(stopped()))
    }

    /// Reads in a thread of its own, so that a pipe with nothing to read cannot delay the stop.
    pub fn interruptible(&self, mut pipe: impl Read + Send + 'static) -> impl Read {
        let (sender, chunks) = mpsc::sync_channel(4);
        thread::spawn(move || {
            loop {
                let mut chunk = vec![0; 64 * 1024];
                let outcome = pipe.read(&mut chunk).map(|count| chunk[..count].to_vec());
                if outcome.as_ref().is_ok_and(Vec::is_empty) || sender.send(outcome).is_err() {
                    return;
                }
            }
        });
        InterruptiblePipe { stop: self.clone(), chunks, current: Cursor::default() }
    }
}

/// The error that work returns once the flag is set. The user sees the [`Cause`] instead.
pub fn stopped() -> fhir_core::Error {
    fhir_core::Error::new(fhir_core::SqlState::IO, "stopped")
}

struct InterruptiblePipe {
    stop: Stop,
    chunks: Receiver<io::Result<Vec<u8>>>,
    current: Cursor<Vec<u8>>,
}

impl Read for InterruptiblePipe {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.current.position() == self.current.get_ref().len() as u64 {
            self.stop.check().map_err(io::Error::other)?;
            match self.chunks.recv_timeout(POLL_INTERVAL) {
                Ok(chunk) => self.current = Cursor::new(chunk?),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Ok(0),
            }
        }
        self.current.read(out)
    }
}
