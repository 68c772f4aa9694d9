//! The `history` table: replaced versions, each with its document as gzipped JSON.

use std::io::{Read, Write};

use fhir_core::jsonb::{Json, Jsonb};
use fhir_core::{Error, Result, SqlState};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;

use super::Store;
use super::head::{Identity, Version};
use crate::pg::datum::{Instant, Row, Value};
use crate::pg::scope;

pub fn compress(document: Json) -> Vec<u8> {
    let text = document.to_text_bytes();
    let mut encoder = GzEncoder::new(Vec::with_capacity(text.len() / 2), Compression::new(3));
    encoder.write_all(&text).and_then(|()| encoder.finish()).expect("writing to memory cannot fail")
}

pub fn decompress(payload: &[u8]) -> Result<Jsonb> {
    let mut text = Vec::with_capacity(payload.len() * 4);
    let unpacked = GzDecoder::new(payload).read_to_end(&mut text);
    unpacked.map_err(|cause| Error::new(SqlState::DAMAGED, format!("an old version is damaged: {cause}")))?;
    Jsonb::parse(&text)
}

/// One old version, with the transaction that replaced it.
pub fn version(store: &Store, (code, key): Identity, number: i32) -> Result<Option<(Version, i64)>> {
    const SELECT: &str = "
        SELECT tx, last_updated, version_id, operation, packed, replaced_by FROM @history@
        WHERE type = $1 AND key = $2 AND version_id = $3";
    let values = [Value::Int2(code.0 as i16), Value::Int8(key), Value::Int4(number)];
    Ok(store
        .partitions_of(&[key])
        .collect(SELECT, &values, |row| Ok((Version::read(row)?, row.get(5)?)))?
        .pop())
}

/// The `last_updated` of a version, old or current.
pub fn instant(store: &Store, (code, key): Identity, number: i32) -> Result<Option<i64>> {
    const SELECT: &str = "
        SELECT last_updated FROM @head@ WHERE type = $1 AND key = $2 AND version_id = $3
        UNION ALL SELECT last_updated FROM @history@ WHERE type = $1 AND key = $2 AND version_id = $3";
    let values = [Value::Int2(code.0 as i16), Value::Int8(key), Value::Int4(number)];
    Ok(store.partitions_of(&[key]).collect(SELECT, &values, |row| Ok(row.get::<Instant>(0)?.0))?.pop())
}

/// The instant and the document of an old version that is no deletion.
pub fn document(store: &Store, (code, key): Identity, number: i32) -> Result<Option<(i64, Jsonb)>> {
    const SELECT: &str = "
        SELECT last_updated, payload FROM @history@
        WHERE type = $1 AND key = $2 AND version_id = $3 AND operation <> 3";
    let values = [Value::Int2(code.0 as i16), Value::Int8(key), Value::Int4(number)];
    let read = |row: Row| Ok((row.get::<Instant>(0)?.0, decompress(row.get(1)?)?));
    Ok(store.partitions_of(&[key]).collect(SELECT, &values, read)?.pop())
}

/// A resource's old versions and its head, oldest first, each with the transaction that replaced it.
pub fn with_head(store: &Store, (code, key): Identity) -> Result<Vec<(Version, Option<i64>)>> {
    const SELECT: &str = "
        SELECT tx, last_updated, version_id, operation, packed, replaced_by FROM @history@ WHERE type = $1 AND key = $2
        UNION ALL
        SELECT tx, last_updated, version_id, operation, packed, NULL FROM @head@ WHERE type = $1 AND key = $2";
    let values = [Value::Int2(code.0 as i16), Value::Int8(key)];
    let mut versions = scope::with_latest_snapshot(|| {
        store.partitions_of(&[key]).collect(SELECT, &values, |row| Ok((Version::read(row)?, row.get(5)?)))
    })?;
    versions.sort_by_key(|(version, _)| version.number);
    Ok(versions)
}

pub fn version_numbers(store: &Store, identity: Identity) -> Result<Vec<i32>> {
    Ok(with_head(store, identity)?.iter().map(|(version, _)| version.number).collect())
}
