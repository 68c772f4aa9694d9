//! Reading a table of one row without the executor, which would take many times as long.

use std::cell::Cell;

use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::{self, ItemPointerData, Oid};

use super::datum::has_column;

pub struct SingleRow {
    table: Oid,
    /// Where the row was last seen. Whatever version is visible there is the row.
    place: Cell<Option<ItemPointerData>>,
}

impl SingleRow {
    pub fn of(table: Oid) -> Self {
        Self { table, place: Cell::new(None) }
    }

    /// The first column, a bigint, under the active snapshot. No rights are checked.
    pub fn number(&self) -> Result<Option<i64>> {
        // SAFETY: the table is open and locked, and is checked to be a heap with that column.
        unsafe {
            let relation = pg_sys::table_open(self.table, pg_sys::AccessShareLock as i32);
            let is_intact = (*relation).rd_tableam == pg_sys::GetHeapamTableAmRoutine()
                && has_column((*relation).rd_att, 0, pg_sys::INT8OID);
            let snapshot = pg_sys::GetActiveSnapshot();
            let number =
                is_intact.then(|| self.fetch(relation, snapshot).or_else(|| self.scan(relation, snapshot)));
            // The lock is kept, so that the store is not distributed under a transaction that has read it.
            pg_sys::table_close(relation, pg_sys::NoLock as i32);
            number.ok_or_else(|| Error::new(SqlState::DAMAGED, "a table of the store has been altered"))
        }
    }

    unsafe fn fetch(&self, relation: pg_sys::Relation, snapshot: pg_sys::Snapshot) -> Option<i64> {
        let mut tuple = pg_sys::HeapTupleData { t_self: self.place.get()?, ..Default::default() };
        let block = u32::from(tuple.t_self.ip_blkid.bi_hi) << 16 | u32::from(tuple.t_self.ip_blkid.bi_lo);
        let mut buffer = 0;
        // SAFETY: VACUUM never takes a table's first block while it has a row. A found tuple is pinned.
        unsafe {
            let exists = block == 0
                || block
                    < pg_sys::RelationGetNumberOfBlocksInFork(relation, pg_sys::ForkNumber::MAIN_FORKNUM);
            if !exists || !pg_sys::heap_fetch(relation, snapshot, &mut tuple, &mut buffer, false) {
                return None;
            }
            let number = first_column(relation, &mut tuple);
            pg_sys::ReleaseBuffer(buffer);
            number
        }
    }

    unsafe fn scan(&self, relation: pg_sys::Relation, snapshot: pg_sys::Snapshot) -> Option<i64> {
        // SAFETY: the tuple is read before the scan ends.
        unsafe {
            let scan =
                pg_sys::systable_beginscan(relation, Oid::INVALID, false, snapshot, 0, std::ptr::null_mut());
            let tuple = pg_sys::systable_getnext(scan).as_mut();
            self.place.set(tuple.as_ref().map(|tuple| tuple.t_self));
            let number = tuple.and_then(|tuple| first_column(relation, tuple));
            pg_sys::systable_endscan(scan);
            number
        }
    }
}

unsafe fn first_column(relation: pg_sys::Relation, tuple: pg_sys::HeapTuple) -> Option<i64> {
    let mut is_null = false;
    // SAFETY: the tuple is of this table.
    let datum = unsafe { pg_sys::heap_getattr(tuple, 1, (*relation).rd_att, &mut is_null) };
    (!is_null).then(|| datum.value() as i64)
}
