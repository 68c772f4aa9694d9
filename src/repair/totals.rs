//! Makes the counts in the log agree with the versions that the store has, by the corrections that erasures use.

use fhir_core::definitions::TypeCode;
use fhir_core::{Result, wire_format};

use super::{Finding, OnFinding};
use crate::log::pending;
use crate::log::tally::{Tallies, Tally};
use crate::pg::datum::Value;
use crate::pg::sorter::Sorter;
use crate::pg::sql::{Access, Flow};
use crate::store::Store;

pub fn reconcile(store: &Store, report: OnFinding) -> Result<()> {
    // A version counts for the transaction that made it, and against the one that replaced it.
    const ACTUAL: &str = "
        SELECT tx, type, sum(resources), sum(changes) FROM (
            SELECT tx, type, (operation <> 3)::integer, 1 FROM @head@
            UNION ALL SELECT tx, type, (operation <> 3)::integer, 1 FROM @history@
            UNION ALL SELECT replaced_by, type, -(operation <> 3)::integer, 0 FROM @history@
        ) version (tx, type, resources, changes) GROUP BY tx, type";
    const COUNTED: &str =
        "SELECT tx, tally FROM @store@.log UNION ALL SELECT tx, tally FROM @store@.correction";
    let mut differences = Sorter::new();
    let mut put = |tx: i64, code: TypeCode, resources: i64, changes: i64| {
        differences.put(&wire_format::to_bytes(&(tx, code, Tally { resources, changes })));
    };
    store.partitions().select(ACTUAL, Access::Indexed, &[], &mut |row| {
        put(row.get(0)?, TypeCode(row.get::<i16>(1)? as u16), row.get(2)?, row.get(3)?);
        Ok(Flow::Continue)
    })?;
    store.select(COUNTED, Access::Indexed, &[], &mut |row| {
        let tx = row.get(0)?;
        Tallies::decode(row.get(1)?)
            .for_each(|(code, tally)| put(tx, code, -tally.resources, -tally.changes));
        Ok(Flow::Continue)
    })?;
    if let Some(tx) = pending::own_key(store) {
        pending::own_tallies(store)
            .0
            .into_iter()
            .for_each(|(code, own)| put(tx, code, -own.resources, -own.changes));
    }
    let (mut open, mut corrected) = (None::<(i64, Tallies)>, 0);
    loop {
        let next: Option<(i64, TypeCode, Tally)> =
            differences.next().map(|mut bytes| wire_format::take(&mut bytes)).transpose()?;
        if let Some((tx, sum)) = open.take_if(|(tx, _)| next.is_none_or(|(next, ..)| next != *tx)) {
            corrected += correct(store, tx, sum)?;
        }
        let Some((tx, code, tally)) = next else { break };
        open.get_or_insert((tx, Tallies::default())).1.add([(code, tally)]);
    }
    if corrected > 0 {
        report(Finding::of_store(format!("the totals of {corrected} transactions were corrected")));
    }
    Ok(())
}

fn correct(store: &Store, tx: i64, mut difference: Tallies) -> Result<u64> {
    difference.0.retain(|_, tally| *tally != Tally::default());
    if difference.0.is_empty() {
        return Ok(0);
    }
    store.modify(
        "INSERT INTO @store@.correction VALUES ($1, $2)",
        &[Value::Int8(tx), Value::Bytes(&difference.encode())],
    )
}
