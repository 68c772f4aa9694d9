//! How much memory this process holds, and budgets for work whose size is a product of several limits.
//!
//! The host's allocator reports here. Without a host nothing is counted, and no budget runs out.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use crate::{Error, Result, SqlState};

static HELD: AtomicUsize = AtomicUsize::new(0);
static IS_FAILURE_EXPECTED: AtomicBool = AtomicBool::new(false);

/// Notes that a block has changed its size. A block that does not exist has the size 0.
/// A backend has one thread, so the count needs no locked instruction.
#[inline]
pub fn note_resized(old_bytes: usize, new_bytes: usize) {
    HELD.store(
        HELD.load(Relaxed).wrapping_add(taken_by(new_bytes)).wrapping_sub(taken_by(old_bytes)),
        Relaxed,
    );
}

/// About what `malloc` uses for a block.
#[inline]
fn taken_by(bytes: usize) -> usize {
    if bytes == 0 { 0 } else { (bytes.wrapping_add(23) & !15).max(32) }
}

/// Whether the allocation in progress is one whose failure becomes an ordinary error.
pub fn is_failure_expected() -> bool {
    IS_FAILURE_EXPECTED.load(Relaxed)
}

/// Makes room in a text that may grow to hundreds of megabytes, without doubling it then.
pub fn reserve(text: &mut String, more_bytes: usize) -> Result<()> {
    const MAX_SPARE_BYTES: usize = 16 << 20;
    if text.capacity() - text.len() >= more_bytes {
        return Ok(());
    }
    IS_FAILURE_EXPECTED.store(true, Relaxed);
    let outcome = text.try_reserve_exact(more_bytes + text.len().min(MAX_SPARE_BYTES));
    IS_FAILURE_EXPECTED.store(false, Relaxed);
    outcome.map_err(|_| Error::new(SqlState::OUT_OF_MEMORY, "out of memory"))
}

/// Measures by how much the memory in use has grown since it started.
#[derive(Clone, Copy)]
pub struct Meter(usize);

impl Meter {
    pub fn start() -> Self {
        Self(HELD.load(Relaxed))
    }

    pub fn bytes(self) -> usize {
        HELD.load(Relaxed).saturating_sub(self.0)
    }
}

/// The memory that some work may add to what was in use at its start.
#[derive(Clone, Copy)]
pub struct Budget {
    meter: Meter,
    limit: &'static Limit,
}

pub struct Limit {
    pub bytes: usize,
    /// The subject of the error's message.
    pub work: &'static str,
    pub hint: &'static str,
}

impl Budget {
    pub fn start(limit: &'static Limit) -> Self {
        Self { meter: Meter::start(), limit }
    }

    pub fn spent(self) -> usize {
        self.meter.bytes()
    }

    /// The same, apart from some memory that another limit bounds.
    pub fn allowing(self, more_bytes: usize) -> Self {
        Self { meter: Meter(self.meter.0.saturating_add(more_bytes)), ..self }
    }

    #[inline]
    pub fn check(self) -> Result<()> {
        if self.spent() <= self.limit.bytes { Ok(()) } else { Err(self.limit.exceeded()) }
    }
}

impl Limit {
    #[cold]
    fn exceeded(&self) -> Error {
        Error::limit(format!("{} needs more than {} MB of memory", self.work, self.bytes >> 20))
            .with_hint(self.hint)
    }
}
