//! Reading a table of one row without the executor, which would take many times as long.

use std::cell::Cell;

use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::{self, ItemPointerData, Oid};

pub struct SingleRow {
    table: Oid,
    /// Where the row was last seen. Whatever version is visible there is the row.
    place: Cell<Option<ItemPointerData>>,
}

impl SingleRow {
    pub fn of(table: Oid) -> Self {
        Self { table, place: Cell::new(None) }
    }

    /// The first columns, each an integer or a boolean, under the active snapshot. No rights are checked.
    pub fn numbers<const N: usize>(&self) -> Result<Option<[i64; N]>> {
        // SAFETY: the table is open and locked, and is checked to be a heap with such columns.
        unsafe {
            let relation = pg_sys::table_open(self.table, pg_sys::AccessShareLock as i32);
            let is_intact = (*relation).rd_tableam == pg_sys::GetHeapamTableAmRoutine()
                && (0..N).all(|column| width_of(relation, column).is_some());
            let snapshot = pg_sys::GetActiveSnapshot();
            let numbers =
                is_intact.then(|| self.fetch(relation, snapshot).or_else(|| self.scan(relation, snapshot)));
            // The lock is kept, so that the store is not distributed under a transaction that has read it.
            pg_sys::table_close(relation, pg_sys::NoLock as i32);
            numbers.ok_or_else(|| Error::new(SqlState::DAMAGED, "a table of the store has been altered"))
        }
    }

    unsafe fn fetch<const N: usize>(
        &self,
        relation: pg_sys::Relation,
        snapshot: pg_sys::Snapshot,
    ) -> Option<[i64; N]> {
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
            let numbers = first_columns(relation, &mut tuple);
            pg_sys::ReleaseBuffer(buffer);
            numbers
        }
    }

    unsafe fn scan<const N: usize>(
        &self,
        relation: pg_sys::Relation,
        snapshot: pg_sys::Snapshot,
    ) -> Option<[i64; N]> {
        // SAFETY: the tuple is read before the scan ends.
        unsafe {
            let scan =
                pg_sys::systable_beginscan(relation, Oid::INVALID, false, snapshot, 0, std::ptr::null_mut());
            let tuple = pg_sys::systable_getnext(scan).as_mut();
            self.place.set(tuple.as_ref().map(|tuple| tuple.t_self));
            let numbers = tuple.and_then(|tuple| first_columns(relation, tuple));
            pg_sys::systable_endscan(scan);
            numbers
        }
    }
}

/// The bits of a column that is an integer or a boolean.
unsafe fn width_of(relation: pg_sys::Relation, column: usize) -> Option<u32> {
    // SAFETY: the relation is open, and the wrapper only borrows its descriptor.
    match unsafe { pgrx::PgTupleDesc::from_pg_unchecked((*relation).rd_att) }.get(column)?.atttypid {
        pg_sys::BOOLOID => Some(8),
        pg_sys::INT4OID => Some(32),
        pg_sys::INT8OID => Some(64),
        _ => None,
    }
}

unsafe fn first_columns<const N: usize>(
    relation: pg_sys::Relation,
    tuple: pg_sys::HeapTuple,
) -> Option<[i64; N]> {
    let mut numbers = [0; N];
    for (column, number) in numbers.iter_mut().enumerate() {
        let mut is_null = false;
        // SAFETY: the tuple is of this table, which has the column.
        let (datum, width) = unsafe {
            let width = width_of(relation, column)?;
            (pg_sys::heap_getattr(tuple, column as i32 + 1, (*relation).rd_att, &mut is_null), width)
        };
        *number = (!is_null).then(|| (datum.value() as i64) << (64 - width) >> (64 - width))?;
    }
    Some(numbers)
}
