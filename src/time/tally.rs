//! Resources and changes by type. Each transaction's are in the log, so totals need no resource.

use std::collections::BTreeMap;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::packed::bytes::{Reader, Writer};
use serde::{Deserialize, Serialize};

use super::{feed, pending};
use crate::pg::datum::Value;
use crate::pg::sql::{Access, Flow};
use crate::search::view::View;
use crate::store::head::Operation;

/// What some transactions did to one resource type.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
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

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Tallies(pub BTreeMap<TypeCode, Tally>);

impl Tallies {
    pub fn add(&mut self, more: impl IntoIterator<Item = (TypeCode, Tally)>) {
        for (code, tally) in more {
            let sum = self.0.entry(code).or_default();
            *sum = Tally { resources: sum.resources + tally.resources, changes: sum.changes + tally.changes };
        }
    }

    pub fn changes(&self) -> usize {
        self.0.values().map(|tally| tally.changes as usize).sum()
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

/// The sums over the transactions that a view holds.
pub fn totals(view: &View) -> Result<Tallies> {
    const LOGGED: &str = "SELECT tally FROM @store@.log WHERE t <= $1";
    const CORRECTED: &str = "SELECT tally, tx FROM @store@.correction ORDER BY tx";
    if view.has_policies {
        return visible_totals(view);
    }
    let holds_own = view.moment.as_ref().is_none_or(|moment| moment.own.is_some());
    let mut totals = if holds_own { pending::own_tallies(view.store) } else { Tallies::default() };
    let last = Value::Int8(view.moment.as_ref().map_or(i64::MAX, |moment| moment.t));
    view.store.select(LOGGED, Access::Bitmap, &[last], &mut |row| {
        totals.add(Tallies::decode(row.get(0)?));
        Ok(Flow::Continue)
    })?;
    view.store.select(CORRECTED, Access::InOrder, &[], &mut |row| {
        if view.holds(row.get(1)?)? {
            totals.add(Tallies::decode(row.get(0)?));
        }
        Ok(Flow::Continue)
    })?;
    Ok(totals)
}

/// The log knows no policies, so under one each row is counted.
fn visible_totals(view: &View) -> Result<Tallies> {
    use fhir_core::predicate::{Predicate, Resources};
    let mut totals = Tallies::default();
    super::history::each(view, &super::history::Selection::default(), &mut |changes: &[feed::Change]| {
        totals.add(changes.iter().map(|change| (change.resource_type, Tally { resources: 0, changes: 1 })));
        Ok(Flow::Continue)
    })?;
    for (code, tally) in &mut totals.0 {
        view.scan(*code, &Predicate::ALWAYS, &mut |_| {
            tally.resources += 1;
            Ok(())
        })?;
    }
    Ok(totals)
}
