//! The history of the store, a type or a resource, newest first.

pub mod bundle;
pub mod compartment;
pub mod feed;
pub mod totals;

use fhir_core::definitions::TypeCode;
use fhir_core::packed::hash;
use fhir_core::resource::{Literal, known_type};
use fhir_core::{Error, Result};

use crate::log::{self, LogEntry, pending};
use crate::pg::datum::Value;
use crate::pg::sql::Flow;
use crate::search::reader::{BATCH_ROWS, SnapshotReader};
use crate::store::Store;
use crate::store::head::Identity;
use feed::{ChangeFilter, Commits, OnChanges, UNCOMMITTED};

#[derive(Default)]
pub struct Selection {
    pub resource_type: Option<TypeCode>,
    pub resource: Option<Identity>,
    /// Unix microseconds.
    pub since: Option<i64>,
    /// The position of the last change on the page before.
    pub after: Vec<u8>,
}

impl Selection {
    /// The scope is empty, a type or a reference.
    pub fn of(store: &Store, scope: &str, base_url: &str) -> Result<Self> {
        let scope = scope.trim_matches('/');
        if !scope.contains('/') {
            let resource_type =
                (!scope.is_empty()).then(|| known_type(store.definitions(), scope)).transpose()?;
            return Ok(Self { resource_type, ..Self::default() });
        }
        match Literal::local(store.definitions(), scope, base_url)? {
            Literal { version: Some(_), .. } => {
                Err(Error::invalid("a history takes a reference without a version"))
            }
            Literal { type_code, id, .. } => Ok(Self {
                resource_type: Some(type_code),
                resource: Some((type_code, hash::key(id))),
                ..Self::default()
            }),
        }
    }
}

/// The transactions that can have become visible at or after an instant.
#[derive(Default)]
struct Since {
    /// All after this `t`.
    after: i64,
    /// Also these `t`s, which were drawn before the instant but may have committed after it.
    late: Vec<i64>,
}

impl Since {
    fn new(store: &Store, instant: Option<i64>) -> Result<Self> {
        let Some(before) =
            instant.map_or(Ok(None), |instant| log::last_until(store, instant.saturating_sub(1)))?
        else {
            return Ok(Self::default());
        };
        let mut late = log::ascending(store, before.t + 1, i64::MAX, 1)?
            .pop()
            .map_or_else(Vec::new, |next| next.undecided);
        // The log has no commit time for a prepared transaction, only the time at which another first saw it committed.
        let open = log::with_t(store, &[&before.undecided[..], &[before.t]].concat())?;
        late.extend(open.iter().filter(|row| row.was_prepared).map(|row| row.t));
        late.retain(|t| *t <= before.t);
        Ok(Self { after: before.t, late })
    }

    fn holds(&self, t: i64) -> bool {
        t > self.after || self.late.contains(&t)
    }
}

/// Visits, in batches, the selected changes that the reader's snapshot sees, until `visit` stops.
pub fn each(reader: &SnapshotReader, selection: &Selection, visit: OnChanges) -> Result<()> {
    let store = reader.store;
    let since = Since::new(store, selection.since)?;
    let filter = ChangeFilter {
        resource_type: selection.resource_type,
        resource: selection.resource,
        newest_first: true,
        after: &selection.after,
        with_values: false,
    };
    let own_key = reader.snapshot.as_ref().map_or_else(|| pending::own_key(store), |snapshot| snapshot.own);
    // The reader's own transaction keeps the place that it had on the first page, even if it has committed since.
    let own: Commits = own_key.map(|tx| (tx, (UNCOMMITTED, 0))).into_iter().collect();
    let is_held = |row: &&LogEntry| {
        Some(row.tx) != own_key
            && since.holds(row.t)
            && reader
                .snapshot
                .as_ref()
                .is_none_or(|snapshot| row.t <= snapshot.t && !snapshot.undecided.contains(&row.t))
            && selection.resource_type.is_none_or(|code| row.tallies.0.contains_key(&code))
    };
    if let Some(identity) = selection.resource {
        let mut commits =
            feed::commits(log::with_tx(store, &transactions_of(store, identity)?)?.iter().filter(is_held));
        commits.extend(own);
        return feed::read_permitted(reader, &commits, filter, visit).map(drop);
    }
    if !own.is_empty() && feed::read_permitted(reader, &own, filter, visit)? == Flow::Stop {
        return Ok(());
    }
    let resumed = selection.after.first_chunk().map_or(i64::MAX, |bytes| !i64::from_be_bytes(*bytes));
    let mut last = reader.snapshot.as_ref().map_or(i64::MAX, |snapshot| snapshot.t).min(resumed);
    let first = since.late.iter().copied().fold(since.after + 1, i64::min);
    loop {
        let rows = log::descending(store, first, last, BATCH_ROWS / 4)?;
        let Some(oldest) = rows.last() else { return Ok(()) };
        last = oldest.t - 1;
        // Small transactions are read together, and a large one only if the reader gets that far.
        let held: Vec<_> = rows.iter().filter(is_held).collect();
        for group in held.chunk_by(|a, b| a.tallies.changes().max(b.tallies.changes()) < 20) {
            if feed::read_permitted(reader, &feed::commits(group.iter().copied()), filter, visit)?
                == Flow::Stop
            {
                return Ok(());
            }
        }
    }
}

fn transactions_of(store: &Store, (code, key): Identity) -> Result<Vec<i64>> {
    const SELECT: &str = "
        SELECT tx FROM @head@ WHERE type = $1 AND key = $2
        UNION ALL SELECT tx FROM @history@ WHERE type = $1 AND key = $2";
    store
        .partitions_of(&[key])
        .collect(SELECT, &[Value::Int2(code.0 as i16), Value::Int8(key)], |row| row.get(0))
}
