//! What the server hands to a trigger function.

use std::ptr;

use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::{self, Datum, Oid};

use super::call::{Call, Returned};
use super::datum::{Row, Value, has_column};
use super::memory::Scratch;

pub struct Trigger<'a>(&'a pg_sys::TriggerData);

pub fn misused() -> Error {
    Error::new(SqlState("39P01"), "this function runs only as one of the extension's own triggers")
}

impl<'a> Trigger<'a> {
    pub fn of(call: Call<'a>) -> Result<Self> {
        // SAFETY: the context is null or a node, whose tag is checked before the cast.
        unsafe {
            let context =
                (*call.0).context.as_ref().filter(|node| node.type_ == pg_sys::NodeTag::T_TriggerData);
            context.map(|_| Self(&*(*call.0).context.cast::<pg_sys::TriggerData>())).ok_or_else(misused)
        }
    }

    /// The table, its schema, and the trigger's own name.
    pub fn identity(&self) -> (Oid, Oid, &std::ffi::CStr) {
        // SAFETY: the relation is open and the trigger described for as long as it runs.
        unsafe {
            let relation = &*self.0.tg_relation;
            (
                relation.rd_id,
                (*relation.rd_rel).relnamespace,
                std::ffi::CStr::from_ptr((*self.0.tg_trigger).tgname),
            )
        }
    }

    /// The old row, if this is an update, and the new one, for a trigger before each row.
    pub fn rows(&self) -> Result<(Option<Row<'a>>, Row<'a>)> {
        let wanted = pg_sys::TRIGGER_EVENT_ROW | pg_sys::TRIGGER_EVENT_BEFORE;
        // SAFETY: for these events the slots hold the rows until the trigger returns.
        unsafe {
            match (self.0.tg_event & wanted == wanted, self.0.tg_event & pg_sys::TRIGGER_EVENT_OPMASK) {
                (true, pg_sys::TRIGGER_EVENT_INSERT) => Ok((None, Row::new(self.0.tg_trigslot))),
                (true, pg_sys::TRIGGER_EVENT_UPDATE) => {
                    Ok((Some(Row::new(self.0.tg_trigslot)), Row::new(self.0.tg_newslot)))
                }
                _ => Err(misused()),
            }
        }
    }

    /// The new row with its first columns replaced.
    pub fn returns_row<const N: usize>(&self, values: [Value; N]) -> Result<Returned> {
        self.rows()?;
        let tuple = if self.0.tg_newtuple.is_null() { self.0.tg_trigtuple } else { self.0.tg_newtuple };
        // SAFETY: the tuple is the relation's, and the values are checked against its columns.
        unsafe {
            let columns = (*self.0.tg_relation).rd_att;
            if !values.iter().enumerate().all(|(column, value)| has_column(columns, column, value.type_oid()))
            {
                return Err(Error::new(SqlState::DAMAGED, "the resource table has been altered"));
            }
            let datums = values.map(Value::to_datum);
            let (mut words, mut nulls) =
                (datums.map(|d| d.unwrap_or(Datum::null())), datums.map(|d| d.is_none()));
            let mut numbers: [i32; N] = std::array::from_fn(|column| column as i32 + 1);
            let (numbers, words, nulls) = (numbers.as_mut_ptr(), words.as_mut_ptr(), nulls.as_mut_ptr());
            Ok(Returned(
                pg_sys::heap_modify_tuple_by_cols(tuple, columns, N as i32, numbers, words, nulls).into(),
            ))
        }
    }

    /// Deletes the row, for a trigger after each insert.
    pub fn delete_row(&self) -> Result<()> {
        let kinds =
            pg_sys::TRIGGER_EVENT_ROW | pg_sys::TRIGGER_EVENT_TIMINGMASK | pg_sys::TRIGGER_EVENT_OPMASK;
        // SAFETY: for this event the tuple is one that this transaction has put in the table, a heap.
        unsafe {
            if self.0.tg_event & kinds != pg_sys::TRIGGER_EVENT_ROW | pg_sys::TRIGGER_EVENT_INSERT
                || (*self.0.tg_relation).rd_tableam != pg_sys::GetHeapamTableAmRoutine()
            {
                return Err(misused());
            }
            pg_sys::CommandCounterIncrement();
            pg_sys::simple_heap_delete(self.0.tg_relation, &raw mut (*self.0.tg_trigtuple).t_self);
        }
        Ok(())
    }

    /// The transition tables of a trigger after a statement.
    pub fn changes(&self) -> Result<Changes> {
        if self.0.tg_oldtable.is_null() && self.0.tg_newtable.is_null() {
            return Err(misused());
        }
        // SAFETY: the relation and its transition tables outlive the trigger.
        let reader = |rows| unsafe { Reader::new(rows, (*self.0.tg_relation).rd_att) };
        Ok(Changes {
            old: reader(self.0.tg_oldtable),
            new: reader(self.0.tg_newtable),
            scratch: Scratch::new(),
        })
    }
}

pub struct Changes {
    old: Option<Reader>,
    new: Option<Reader>,
    scratch: Scratch,
}

impl Changes {
    /// Passes the next change's old and new row to `read`. An update adds to both tables in step.
    pub fn next<T>(&mut self, read: impl FnOnce(Option<Row>, Option<Row>) -> T) -> Option<T> {
        let [old, new] =
            [&mut self.old, &mut self.new].map(|reader| reader.as_mut().and_then(Reader::advance));
        // SAFETY: the slots hold their rows until the next call, and `read` cannot keep them.
        let row = |slot| unsafe { Row::new(slot) };
        (old.is_some() || new.is_some()).then(|| self.scratch.run(|| read(old.map(row), new.map(row))))
    }
}

struct Reader {
    rows: *mut pg_sys::Tuplestorestate,
    /// Other triggers read the same table, each with a pointer of its own.
    pointer: i32,
    slot: *mut pg_sys::TupleTableSlot,
}

impl Reader {
    /// # Safety
    /// `rows` must be null or a transition table with these columns that outlives the reader.
    unsafe fn new(rows: *mut pg_sys::Tuplestorestate, columns: pg_sys::TupleDesc) -> Option<Self> {
        // SAFETY: as the caller promises.
        (!rows.is_null()).then(|| unsafe {
            let pointer = pg_sys::tuplestore_alloc_read_pointer(rows, pg_sys::EXEC_FLAG_REWIND as i32);
            pg_sys::tuplestore_select_read_pointer(rows, pointer);
            pg_sys::tuplestore_rescan(rows);
            Self {
                rows,
                pointer,
                slot: pg_sys::MakeSingleTupleTableSlot(columns, ptr::addr_of!(pg_sys::TTSOpsMinimalTuple)),
            }
        })
    }

    fn advance(&mut self) -> Option<*mut pg_sys::TupleTableSlot> {
        // SAFETY: the table and the slot are alive.
        unsafe {
            pg_sys::tuplestore_select_read_pointer(self.rows, self.pointer);
            pg_sys::tuplestore_gettupleslot(self.rows, true, false, self.slot).then_some(self.slot)
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the slot is ours, and is not used again.
            unsafe { pg_sys::ExecDropSingleTupleTableSlot(self.slot) };
        }
    }
}
