//! Each backend's cached samples of the resource types. A sample affects the choice of plan, never the result.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::memory::Meter;
use fhir_core::packed::Packed;
use fhir_core::search::plan::{SAMPLE_SIZE, Sample};
use pgrx::pg_sys::Oid;

use crate::pg;
use crate::pg::datum::Value;
use crate::store::Store;

const MAX_AGE_MICROSECONDS: i64 = 60_000_000;
/// Sampled rows are cut to this size, since reading more would cost more than a better estimate could save.
const MAX_ROW_BYTES: i32 = 16 << 10;

/// The limit for the samples of all stores and types together. When it is reached, the cache is emptied.
const MAX_KEPT_BYTES: usize = 32 << 20;
/// Even an empty sample counts as this size, so that the number of samples is bounded too.
const MIN_SAMPLE_BYTES: usize = 8 << 10;

struct CachedSample {
    sample: Rc<Sample>,
    taken_at: i64,
    size: u32,
    bytes: usize,
}

thread_local! {
    static SAMPLES: RefCell<HashMap<(Oid, TypeCode), CachedSample>> = RefCell::default();
}

/// `size` is any measure of the store now; a sample is taken again once that has changed much.
pub fn of(store: &Store, code: TypeCode, size: u32) -> Result<Rc<Sample>> {
    const SELECT: &str = "
        SELECT substr(packed, 1, $3) FROM @head@ WHERE type = $1 AND operation <> 3 ORDER BY key LIMIT $2";
    let now = pg::now();
    let is_fresh = |kept: &&CachedSample| {
        now - kept.taken_at < MAX_AGE_MICROSECONDS && kept.size.abs_diff(size) <= size / 8
    };
    let kept = SAMPLES.with_borrow(|samples| {
        samples.get(&(store.oid, code)).filter(is_fresh).map(|kept| kept.sample.clone())
    });
    if let Some(sample) = kept {
        return Ok(sample);
    }
    // Keys are spread evenly, so no partition is likely to hold more than this many of the sample's rows.
    let limit = SAMPLE_SIZE.min(2 * SAMPLE_SIZE / store.partitioning().count() + 8);
    let values = [Value::Int2(code.0 as i16), Value::Int8(limit as i64), Value::Int4(MAX_ROW_BYTES)];
    let meter = Meter::start();
    let mut rows = store.partitions().collect(SELECT, &values, |row| Ok(row.get::<&[u8]>(0)?.to_vec()))?;
    rows.sort_by_cached_key(|row| Packed::new(row).key());
    rows.truncate(SAMPLE_SIZE);
    let sample = Rc::new(Sample::new(rows));
    let bytes = meter.bytes().max(MIN_SAMPLE_BYTES);
    SAMPLES.with_borrow_mut(|samples| {
        samples.retain(|_, kept| now - kept.taken_at < MAX_AGE_MICROSECONDS);
        if samples.values().map(|kept| kept.bytes).sum::<usize>() + bytes > MAX_KEPT_BYTES {
            samples.clear();
        }
        samples
            .insert((store.oid, code), CachedSample { sample: sample.clone(), taken_at: now, size, bytes });
    });
    Ok(sample)
}
