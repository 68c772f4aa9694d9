//! A shard's part in a transaction: the session that its triggers write in, and its commit.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::rc::Rc;
use std::time::{Duration, Instant};

use fhir_core::packed::hash::Key;
use fhir_core::rest::Name;
use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};

use super::message::WriteParameters;
use super::plain;
use crate::log::tally::Tallies;
use crate::pg::lock::{Lock, LockKind};
use crate::pg::{self, transaction};
use crate::store::Store;
use crate::store::head::Version;
use crate::store::partitions::Relation;
use crate::store::triggers::Triggers;
use crate::write::context::WriteContext;

/// How long a read waits for a transaction that is between the two phases of its commit.
const MAX_COMMIT_WAIT: Duration = Duration::from_secs(5);
/// Limits one shard's summary, since the coordinator holds the summaries of all shards in memory at once.
const MAX_NOTED_BYTES: usize = 16 << 20;
const COMMITTING: LockKind = LockKind(0x4604);

/// What a statement has done to one shard.
#[derive(Default, Serialize, Deserialize)]
pub struct WriteSummary {
    pub tallies: Tallies,
    pub newest: i64,
    /// The new versions, if the coordinator is to check their references.
    pub versions: Vec<Version>,
    /// The resources that some feature watches.
    pub watched: Vec<Name>,
}

/// One statement on one shard.
struct Session {
    parameters: WriteParameters,
    depth: i32,
    noted_bytes: Cell<usize>,
    summary: RefCell<WriteSummary>,
}

/// Gives a shard's store a write session, for one statement from the coordinator.
pub fn with_session(mut store: Store, parameters: WriteParameters) -> Store {
    store.triggers = Rc::new(Triggers::whole(parameters.has_user_triggers));
    let session = Rc::new(Session {
        parameters,
        depth: transaction::depth(),
        noted_bytes: Cell::new(0),
        summary: RefCell::default(),
    });
    store.placement = store.placement.with::<dyn WriteContext>(session.clone()).with(session);
    store
}

fn session_of(store: &Store) -> Option<&Session> {
    store.placement.get()
}

impl WriteContext for Session {
    fn now(&self) -> i64 {
        self.parameters.instant
    }

    fn is_load(&self) -> bool {
        self.parameters.is_load
    }

    fn transaction_key(&self, _: &Store) -> Result<i64> {
        Ok(self.parameters.tx)
    }

    fn strict_base_url(&self) -> Option<String> {
        self.parameters.strict_base_url.clone()
    }

    /// Citus has routed the row by the given key, so that key must be the hash of the id.
    fn check_key(&self, given: Option<Key>, of_id: Key) -> Result<()> {
        if given == Some(of_id) { Ok(()) } else { Err(plain::wrong_key()) }
    }

    fn count(&self, _: &Store, tallies: Tallies, newest: i64) {
        let mut summary = self.summary.borrow_mut();
        summary.tallies.add(tallies.0);
        summary.newest = summary.newest.max(newest);
    }

    fn check_references(&self, _: &Store, versions: &[&Version]) -> Result<()> {
        for version in versions.iter().filter(|_| self.parameters.checks_references) {
            self.make_room(version.packed.len())?;
            self.summary.borrow_mut().versions.push((*version).clone());
        }
        Ok(())
    }

    fn after_write(&self, _: &Store, names: Vec<Name>) -> Result<()> {
        self.make_room(names.iter().map(|(_, id)| size_of::<Name>() + id.len()).sum())?;
        self.summary.borrow_mut().watched.extend(names);
        Ok(())
    }
}

impl Session {
    fn make_room(&self, bytes: usize) -> Result<()> {
        self.noted_bytes.update(|noted| noted + bytes);
        if self.noted_bytes.get() > MAX_NOTED_BYTES {
            return Err(Error::limit("one statement has written more than the coordinator can check")
                .with_hint("Write fewer rows at a time, or use fhir_import."));
        }
        Ok(())
    }
}

thread_local! {
    /// The shards that have an open write session, each with its `resource` table. The innermost session is last.
    static OPEN: RefCell<Vec<(Oid, Rc<Store>)>> = RefCell::default();
    static WRITTEN: RefCell<HashSet<Oid>> = RefCell::default();
}

pub fn open(store: Rc<Store>) -> Result<()> {
    let table = store.oid_of(Relation::RESOURCE)?;
    WRITTEN.with_borrow_mut(|written| written.insert(store.oid));
    OPEN.with_borrow_mut(|open| open.push((table, store)));
    Ok(())
}

pub fn close(store: &Store) -> Result<WriteSummary> {
    let closed = OPEN.with_borrow_mut(|open| {
        open.iter().rposition(|(_, other)| other.oid == store.oid).map(|position| open.remove(position).1)
    });
    closed.and_then(|store| Some(session_of(&store)?.summary.take())).ok_or_else(unannounced)
}

/// The shard whose `resource` table this is, if the coordinator has announced the statement.
pub fn open_store(table: Oid) -> Option<Rc<Store>> {
    let store = OPEN.with_borrow(|open| Some(open.iter().rfind(|(known, _)| *known == table)?.1.clone()))?;
    // Refuses a write from a subtransaction inside the statement, since its rollback could not be taken out of the
    // summary.
    (session_of(&store)?.depth == transaction::depth()).then_some(store)
}

pub fn unannounced() -> Error {
    Error::unsupported("a distributed store was written past its coordinator").with_hint(
        "Use the functions, on the coordinator. For plain SQL, the coordinator must preload fhir_ext.",
    )
}

pub fn roll_back(depth: i32) {
    OPEN.with_borrow_mut(|open| {
        open.retain(|(_, store)| session_of(store).is_some_and(|session| session.depth < depth))
    });
    if depth == 0 {
        WRITTEN.take();
    }
}

fn committing_lock(shard: Oid) -> Lock {
    Lock::new(shard, COMMITTING, 0)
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

/// Waits for this shard's prepared transactions to end. The coordinator commits before the workers do, so a transaction
/// that is in the log may still be only prepared here.
pub fn await_commits(store: &Store) -> Result<()> {
    let (start, mut committing) = (Instant::now(), committing_lock(store.oid).holders());
    loop {
        committing.retain(|holder| !holder.has_ended());
        if committing.is_empty() {
            return Ok(());
        }
        if start.elapsed() > MAX_COMMIT_WAIT {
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
