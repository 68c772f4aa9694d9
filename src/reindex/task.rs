//! The tasks of a job's current round. A worker holds the lock on a task's row for one batch.

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::packed::hash::Key;

use crate::pg::datum::{Row, Value};
use crate::pg::sql::{self, Access, Flow};
use crate::registry::versions::VersionRange;
use crate::store::Store;

const COLUMNS: &str = "job, number, type, is_past, first_key, last_key, keys, next_key";

pub struct Task {
    job: i64,
    number: i32,
    pub range: VersionRange,
    /// `None` when the task is done.
    pub next_key: Option<Key>,
}

impl Task {
    fn read(row: Row) -> Result<Self> {
        let keys = row
            .get::<Option<&[u8]>>(6)?
            .map(|bytes| bytes.as_chunks().0.iter().copied().map(Key::from_le_bytes).collect());
        let code = TypeCode(row.get::<i16>(2)? as u16);
        let range = VersionRange { code, is_past: row.get(3)?, first: row.get(4)?, last: row.get(5)?, keys };
        Ok(Self { job: row.get(0)?, number: row.get(1)?, range, next_key: row.get(7)? })
    }

    pub fn all(store: &Store, job: i64) -> Result<Vec<Self>> {
        let text = format!("SELECT {COLUMNS} FROM @store@.job_task WHERE job = $1 ORDER BY number");
        store.collect(&text, &[Value::Int8(job)], Self::read)
    }

    /// Locks the first task that is neither done nor locked by another worker.
    pub fn take_next(store: &Store, job: i64) -> Result<Option<Self>> {
        let text = store.sql(&format!(
            "SELECT {COLUMNS} FROM @store@.job_task WHERE job = $1 AND next_key IS NOT NULL
             ORDER BY number LIMIT 1 FOR UPDATE SKIP LOCKED"
        ));
        let mut task = None;
        sql::run(&text, Access::InOrder, false, &[Value::Int8(job)], &mut |row| {
            task = Some(Self::read(row)?);
            Ok(Flow::Continue)
        })?;
        Ok(task)
    }

    pub fn remaining(&self) -> VersionRange {
        VersionRange { first: self.next_key.unwrap_or(self.range.first), ..self.range.clone() }
    }

    pub fn advance(&self, store: &Store, completed: u64, next_key: Option<Key>) -> Result<()> {
        const UPDATE: &str = "UPDATE @store@.job_task SET completed = completed + $3, next_key = $4 WHERE job = $1 AND number = $2";
        let next_key = next_key.map_or(Value::NO_INT8, Value::Int8);
        store
            .modify(
                UPDATE,
                &[Value::Int8(self.job), Value::Int4(self.number), Value::Int8(completed as i64), next_key],
            )
            .map(drop)
    }

    /// Replaces a job's tasks, and adds the old tasks' progress to the job. Unless `are_due`, the new tasks are not
    /// run, and only mark the ranges for the next count.
    pub fn replace_all(store: &Store, job: i64, ranges: &[VersionRange], are_due: bool) -> Result<()> {
        const CLEAR: &str = "
            WITH gone AS (DELETE FROM @store@.job_task WHERE job = $1 RETURNING completed)
            UPDATE @store@.job SET completed = completed + (SELECT coalesce(sum(completed), 0) FROM gone) WHERE id = $1";
        store.modify(CLEAR, &[Value::Int8(job)])?;
        let insert = format!(
            "INSERT INTO @store@.job_task ({COLUMNS}) VALUES ($1, $2, $3, $4, $5, $6, nullif($7, ''), $8)"
        );
        for (number, range) in (0..).zip(ranges) {
            let keys: Vec<u8> = range.keys.iter().flatten().flat_map(|key| key.to_le_bytes()).collect();
            let row = [
                Value::Int8(job),
                Value::Int4(number),
                Value::Int2(range.code.0 as i16),
                Value::Bool(range.is_past),
                Value::Int8(range.first),
                Value::Int8(range.last),
                Value::Bytes(&keys),
                if are_due { Value::Int8(range.first) } else { Value::NO_INT8 },
            ];
            store.modify(&insert, &row)?;
        }
        Ok(())
    }
}
