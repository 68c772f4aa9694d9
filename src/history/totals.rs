//! How many resources and changes of each type the store has, from the log alone.

use fhir_core::Result;
use fhir_core::predicate::{Predicate, Resources};

use super::feed;
use crate::history;
use crate::log::pending;
use crate::log::tally::{Tallies, Tally};
use crate::pg::datum::Value;
use crate::pg::sql::{Access, Flow};
use crate::search::reader::SnapshotReader;

/// The sums of the tallies of the transactions that the reader sees.
pub fn totals(reader: &SnapshotReader) -> Result<Tallies> {
    const LOGGED: &str = "SELECT tally FROM @store@.log WHERE t <= $1";
    const CORRECTED: &str = "SELECT tally, tx FROM @store@.correction ORDER BY tx";
    if reader.has_policies {
        return visible_totals(reader);
    }
    let holds_own = reader.snapshot.as_ref().is_none_or(|snapshot| snapshot.own.is_some());
    let mut totals = if holds_own { pending::own_tallies(reader.store) } else { Tallies::default() };
    let last = Value::Int8(reader.snapshot.as_ref().map_or(i64::MAX, |snapshot| snapshot.t));
    reader.store.select(LOGGED, Access::Bitmap, &[last], &mut |row| {
        totals.add(Tallies::decode(row.get(0)?));
        Ok(Flow::Continue)
    })?;
    reader.store.select(CORRECTED, Access::InOrder, &[], &mut |row| {
        if reader.sees(row.get(1)?)? {
            totals.add(Tallies::decode(row.get(0)?));
        }
        Ok(Flow::Continue)
    })?;
    Ok(totals)
}

/// The log's tallies ignore row-level security, so under a policy the visible rows are counted one by one.
fn visible_totals(reader: &SnapshotReader) -> Result<Tallies> {
    let mut totals = Tallies::default();
    history::each(reader, &history::Selection::default(), &mut |changes: &[feed::Change]| {
        totals.add(changes.iter().map(|change| (change.resource_type, Tally { resources: 0, changes: 1 })));
        Ok(Flow::Continue)
    })?;
    for (code, tally) in &mut totals.0 {
        reader.scan(*code, &Predicate::ALWAYS, &mut |_| {
            tally.resources += 1;
            Ok(())
        })?;
    }
    Ok(totals)
}
