//! What the open transaction has written to each store, and its row in the log at commit.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::index::bytes::{Reader, Writer};
use pgrx::pg_sys::Oid;

use crate::pg::datum::Value;
use crate::pg::lock::{Lock, Purpose};
use crate::pg::{self, catalog, scope, transaction};
use crate::store::Store;
use crate::store::head::Operation;

/// Up to this many locks are quicker to try than the log is to read.
const MAX_PROBES_FROM_MEMORY: i64 = 32;

/// What some transactions did to one resource type.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Tally {
    pub resources: i64,
    pub changes: i64,
}

impl Tally {
    pub fn count(&mut self, operation: Operation) {
        self.changes += 1;
        self.resources +=
            i64::from(operation == Operation::Create) - i64::from(operation == Operation::Delete);
    }
}

#[derive(Clone, Default)]
pub struct Tallies(pub BTreeMap<TypeCode, Tally>);

impl Tallies {
    pub fn add(&mut self, more: impl IntoIterator<Item = (TypeCode, Tally)>) {
        for (code, tally) in more {
            let sum = self.0.entry(code).or_default();
            *sum = Tally { resources: sum.resources + tally.resources, changes: sum.changes + tally.changes };
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer::default();
        self.0.iter().for_each(|(code, tally)| {
            _ = out.number(code.0.into()).word(tally.resources).word(tally.changes)
        });
        out.into_bytes()
    }

    pub fn decode(bytes: &[u8]) -> impl Iterator<Item = (TypeCode, Tally)> {
        let mut reader = Reader(bytes);
        std::iter::from_fn(move || {
            (!reader.0.is_empty()).then(|| {
                (TypeCode(reader.number() as u16), Tally { resources: reader.word(), changes: reader.word() })
            })
        })
    }
}

struct Written {
    schema: Oid,
    tx: i64,
    /// By savepoint depth, so that a rollback to one takes its counts away.
    levels: BTreeMap<i32, Tallies>,
}

impl Written {
    fn sum(&self) -> Tallies {
        let mut sum = Tallies::default();
        self.levels.values().for_each(|level| sum.add(level.0.clone()));
        sum
    }
}

thread_local! {
    /// By the store's oid.
    static WRITTEN: RefCell<BTreeMap<u32, Written>> = RefCell::default();
    /// The horizon at this process's last commit to each store.
    static HORIZONS: RefCell<HashMap<Oid, i64>> = RefCell::default();
}

/// The key of the open transaction, if it has written to the store.
pub fn own_key(store: &Store) -> Option<i64> {
    WRITTEN.with_borrow(|written| written.get(&store.oid.to_u32()).map(|written| written.tx))
}

pub fn own_tallies(store: &Store) -> Tallies {
    WRITTEN.with_borrow(|written| written.get(&store.oid.to_u32()).map(Written::sum).unwrap_or_default())
}

pub fn transaction_key(store: &Store) -> Result<i64> {
    if let Some(tx) = own_key(store) {
        return Ok(tx);
    }
    let sequence = store.relation(c"next_tx")?;
    let tx = store.as_owner(|| catalog::next_value(sequence));
    let entry = Written { schema: store.schema, tx, levels: BTreeMap::new() };
    WRITTEN.with_borrow_mut(|written| written.insert(store.oid.to_u32(), entry));
    Ok(tx)
}

pub fn count(store: &Store, tallies: impl IntoIterator<Item = (TypeCode, Tally)>) {
    let depth = transaction::depth();
    WRITTEN.with_borrow_mut(|written| {
        if let Some(written) = written.get_mut(&store.oid.to_u32()) {
            written.levels.entry(depth).or_default().add(tallies);
        }
    });
}

pub fn release_savepoint(depth: i32) {
    WRITTEN.with_borrow_mut(|written| {
        for levels in written.values_mut().map(|written| &mut written.levels) {
            if let Some(released) = levels.remove(&depth) {
                levels.entry(depth - 1).or_default().add(released.0);
            }
        }
    });
}

pub fn roll_back_savepoint(depth: i32) {
    WRITTEN.with_borrow_mut(|written| {
        written.values_mut().for_each(|written| written.levels.retain(|level, _| *level < depth))
    });
}

pub fn forget() {
    WRITTEN.take();
}

pub fn before_commit(is_preparing: bool) -> Result<()> {
    for (oid, written) in WRITTEN.take() {
        let tallies = written.sum();
        if tallies.0.is_empty() {
            continue;
        }
        scope::with_latest_snapshot(|| match Store::in_schema(written.schema)? {
            Some(store) if store.oid.to_u32() == oid => {
                store.as_owner(|| log(&store, written.tx, &tallies, is_preparing))
            }
            // This transaction has dropped the store.
            _ => Ok(()),
        })?;
    }
    Ok(())
}

pub fn undecided_lock(store: &Store, t: i64) -> Lock {
    Lock::new(store.oid, Purpose::Undecided, t)
}

fn log(store: &Store, tx: i64, tallies: &Tallies, is_preparing: bool) -> Result<()> {
    let sequence = store.relation(c"next_t")?;
    // Held for microseconds, so that no t is ever drawn but not yet locked, and instants rise with t.
    let (t, instant) = Lock::new(store.oid, Purpose::Drawing, 0).while_held(|| {
        let t = catalog::next_value(sequence);
        undecided_lock(store, t).take();
        (t, pg::now())
    });
    let remembered = HORIZONS.with_borrow(|horizons| horizons.get(&store.oid).copied());
    let known = match remembered.filter(|known| (1..=MAX_PROBES_FROM_MEMORY).contains(&(t - known))) {
        Some(known) => known,
        None => store
            .collect("SELECT horizon FROM @store@.log ORDER BY t DESC LIMIT 1", &[], |row| row.get(0))?
            .pop()
            .unwrap_or(0),
    };
    let horizon = (known + 1..t)
        .find(|earlier| !undecided_lock(store, *earlier).is_free())
        .map_or(t, |first| first - 1);
    // This transaction is itself undecided until it ends.
    HORIZONS.with_borrow_mut(|horizons| horizons.insert(store.oid, horizon.min(t - 1)));
    let row = [
        Value::Int8(t),
        Value::Int8(tx),
        Value::Int8(horizon),
        Value::Instant(instant),
        Value::Bool(is_preparing),
        Value::Bytes(&tallies.encode()),
    ];
    store.modify("INSERT INTO @store@.log VALUES ($1, $2, $3, $4, $5, $6)", &row).map(drop)
}
