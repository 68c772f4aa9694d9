//! A shard's part in a transaction: the terms that its triggers write under, what they report, and its commit.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::rc::Rc;
use std::time::{Duration, Instant};

use fhir_core::definitions::TypeCode;
use fhir_core::rest::Name;
use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};

use super::message::Terms;
use crate::pg::lock::{Lock, Purpose};
use crate::pg::{self, transaction};
use crate::store::Store;
use crate::store::head::Version;
use crate::time::tally::{Tallies, Tally};

/// How long a read waits for a transaction that is between the two phases of its commit.
const PATIENCE: Duration = Duration::from_secs(5);
/// The coordinator holds the reports of all shards at once.
const MAX_NOTED_BYTES: usize = 16 << 20;

/// What a statement has done to one shard.
#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    pub tallies: Tallies,
    pub newest: i64,
    /// The new versions that the coordinator must follow up.
    pub versions: Vec<Version>,
    /// The resources that every node has a copy of.
    pub terminology: Vec<Name>,
}

pub struct Intake {
    pub terms: Terms,
    depth: i32,
    noted_bytes: Cell<usize>,
    report: RefCell<Report>,
}

impl Intake {
    pub fn new(terms: Terms) -> Self {
        Self { terms, depth: transaction::depth(), noted_bytes: Cell::new(0), report: RefCell::default() }
    }

    pub fn count(&self, tallies: impl IntoIterator<Item = (TypeCode, Tally)>, newest: i64) {
        let mut report = self.report.borrow_mut();
        report.tallies.add(tallies);
        report.newest = report.newest.max(newest);
    }

    pub fn note(&self, version: &Version) -> Result<()> {
        self.make_room(version.packed.len())?;
        self.report.borrow_mut().versions.push(version.clone());
        Ok(())
    }

    pub fn note_terminology(&self, name: Name) -> Result<()> {
        self.make_room(name.1.len())?;
        self.report.borrow_mut().terminology.push(name);
        Ok(())
    }

    fn make_room(&self, bytes: usize) -> Result<()> {
        if self.noted_bytes.replace(self.noted_bytes.get() + bytes) > MAX_NOTED_BYTES {
            return Err(Error::limit("one statement has written more than the coordinator can check")
                .with_hint("Write fewer rows at a time, or use fhir_import."));
        }
        Ok(())
    }
}

thread_local! {
    /// The shards that may be written now, each with its `resource` table. The innermost is last.
    static OPEN: RefCell<Vec<(Oid, Rc<Store>)>> = RefCell::default();
    static WRITTEN: RefCell<HashSet<Oid>> = RefCell::default();
}

pub fn open(store: Rc<Store>) -> Result<()> {
    let table = store.relation(c"resource")?;
    WRITTEN.with_borrow_mut(|written| written.insert(store.oid));
    OPEN.with_borrow_mut(|open| open.push((table, store)));
    Ok(())
}

pub fn close(store: &Store) -> Result<Report> {
    let closed = OPEN.with_borrow_mut(|open| {
        open.iter().rposition(|(_, other)| other.oid == store.oid).map(|position| open.remove(position).1)
    });
    closed.and_then(|store| Some(store.intake()?.report.take())).ok_or_else(unannounced)
}

/// The shard whose `resource` table this is, if the coordinator has announced the statement.
pub fn open_store(table: Oid) -> Option<Rc<Store>> {
    let store = OPEN.with_borrow(|open| Some(open.iter().rfind(|(known, _)| *known == table)?.1.clone()))?;
    // A report could not forget what a savepoint inside the statement rolls back.
    (store.intake()?.depth == transaction::depth()).then_some(store)
}

pub fn unannounced() -> Error {
    Error::unsupported("a distributed store was written past its coordinator").with_hint(
        "Use the functions, on the coordinator. For plain SQL, the coordinator must preload fhir_ext.",
    )
}

pub fn roll_back(depth: i32) {
    OPEN.with_borrow_mut(|open| {
        open.retain(|(_, store)| store.intake().is_some_and(|intake| intake.depth < depth))
    });
    if depth == 0 {
        WRITTEN.take();
    }
}

fn committing_lock(shard: Oid) -> Lock {
    Lock::new(shard, Purpose::Committing, 0)
}

pub fn before_commit(is_preparing: bool) -> Result<()> {
    if OPEN.with_borrow(|open| !open.is_empty()) {
        return Err(unannounced());
    }
    if WRITTEN.with_borrow(|written| !written.is_empty()) {
        transaction::commit_durably();
    }
    // A prepared transaction keeps its locks, even through a crash.
    WRITTEN.take().into_iter().filter(|_| is_preparing).for_each(|shard| committing_lock(shard).share());
    Ok(())
}

/// The coordinator commits before the workers do. So what its log lists may still be prepared here.
pub fn await_commits(store: &Store) -> Result<()> {
    let (start, mut committing) = (Instant::now(), committing_lock(store.oid).holders());
    loop {
        committing.retain(|holder| !holder.has_ended());
        if committing.is_empty() {
            return Ok(());
        }
        if start.elapsed() > PATIENCE {
            return Err(Error::new(
                SqlState::NOT_READY,
                "a shard has a transaction that is prepared and not finished",
            )
            .with_hint(
                "Citus finishes it within citus.recover_2pc_interval, or at recover_prepared_transactions().",
            ));
        }
        std::thread::sleep((start.elapsed() / 4).clamp(Duration::from_micros(50), Duration::from_millis(20)));
        pg::check_for_interrupts();
    }
}
