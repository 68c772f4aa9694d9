//! Counting matches from the indexes alone.

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::predicate::Predicate;

use super::reader::SnapshotReader;
use crate::pg::bitmap;
use crate::pg::datum::Value;
use crate::store::partitions::Relation;

impl SnapshotReader<'_> {
    /// GIN cannot look up an absent term, so `a AND NOT b` is counted as `a` minus `a AND b`.
    pub(super) fn count_in_index(&self, code: TypeCode, predicate: &Predicate) -> Result<Option<u64>> {
        let (mut held, mut lacked) = (Vec::new(), Vec::new());
        for part in predicate.parts() {
            match part {
                Predicate::Not(inner) => lacked.push(Predicate::clone(inner)),
                other => held.push(other.clone()),
            }
        }
        let (held, lacked) = (Predicate::all(held), Predicate::any(lacked));
        let Some(groups) = held.exact_terms(code) else { return Ok(None) };
        if lacked.is_never() {
            return self.count_terms(code, &groups);
        }
        let Some(both) = held.and(&lacked).exact_terms(code) else { return Ok(None) };
        let counts = self.count_terms(code, &groups)?.zip(self.count_terms(code, &both)?);
        Ok(counts.and_then(|(held, both)| held.checked_sub(both)))
    }

    fn count_terms(&self, code: TypeCode, groups: &[Vec<i64>]) -> Result<Option<u64>> {
        // Each of the two counts is an index-only scan.
        const ALL: &str = "
            SELECT (SELECT count(*) FROM @head@ WHERE type = $1)
                - (SELECT count(*) FROM @head@ WHERE type = $1 AND operation = 3)";
        if groups.is_empty() {
            return Ok(self
                .store
                .partitions()
                .collect(ALL, &[Value::Int2(code.0 as i16)], |row| Ok(row.get::<i64>(0)? as u64))?
                .pop());
        }
        Ok(bitmap::count(
            self.store.oid_of(Relation::HEAD)?,
            self.store.oid_of(Relation::HEAD_TERMS)?,
            groups,
        ))
    }
}
