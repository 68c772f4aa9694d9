//! Drawing a number from a sequence. `nextval` would change what `lastval()` returns to the user.

use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::{self, Oid};

use super::lock::{Lock, LockKind};
use super::single_row::SingleRow;

/// With the current role's rights. Every session must draw from the sequence in this way.
pub fn next_value(sequence: Oid) -> Result<i64> {
    Lock::new(sequence, LockKind::SEQUENCE, 0).while_held(|| {
        let row = SingleRow::of(sequence).numbers()?;
        let [last, _, is_called] =
            row.ok_or_else(|| Error::new(SqlState::DAMAGED, "a sequence has no row"))?;
        let (setval, next) = (pg_sys::F_SETVAL_REGCLASS_INT8.into(), last + is_called);
        // SAFETY: that function takes a regclass and a bigint.
        unsafe { pg_sys::OidFunctionCall2Coll(setval, Oid::INVALID, sequence.into(), next.into()) };
        Ok(next)
    })
}
