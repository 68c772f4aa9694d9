//! Each process's samples of the resource types, which steer plans and never results.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::search::plan::{SAMPLE_SIZE, Sample};
use pgrx::pg_sys::Oid;

use crate::pg;
use crate::pg::datum::Value;
use crate::store::Store;

const MAX_AGE_MICROSECONDS: i64 = 60_000_000;
/// A larger row would cost more to read than knowing it could save.
const MAX_ROW_BYTES: i32 = 16 << 10;

struct Kept {
    sample: Rc<Sample>,
    taken_at: i64,
    table_blocks: u32,
}

thread_local! {
    static SAMPLES: RefCell<HashMap<(Oid, TypeCode), Kept>> = RefCell::default();
}

/// `table_blocks` is the size of the `head` table now; a sample is taken again once that has changed much.
pub fn of(store: &Store, code: TypeCode, table_blocks: u32) -> Result<Rc<Sample>> {
    const SELECT: &str = "
        SELECT substr(packed, 1, $3) FROM @store@.head WHERE type = $1 AND operation <> 3 ORDER BY key LIMIT $2";
    let now = pg::now();
    let is_fresh = |kept: &&Kept| {
        now - kept.taken_at < MAX_AGE_MICROSECONDS
            && kept.table_blocks.abs_diff(table_blocks) <= table_blocks / 8
    };
    let kept = SAMPLES.with_borrow(|samples| {
        samples.get(&(store.oid, code)).filter(is_fresh).map(|kept| kept.sample.clone())
    });
    if let Some(sample) = kept {
        return Ok(sample);
    }
    let values = [Value::Int2(code.0 as i16), Value::Int8(SAMPLE_SIZE as i64), Value::Int4(MAX_ROW_BYTES)];
    let sample =
        Rc::new(Sample::new(store.collect(SELECT, &values, |row| Ok(row.get::<&[u8]>(0)?.to_vec()))?));
    SAMPLES.with_borrow_mut(|samples| {
        samples.retain(|_, kept| now - kept.taken_at < MAX_AGE_MICROSECONDS);
        samples.insert((store.oid, code), Kept { sample: sample.clone(), taken_at: now, table_blocks });
    });
    Ok(sample)
}
