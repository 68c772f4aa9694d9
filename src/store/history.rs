//! The `history` table: replaced versions, each with its document as gzipped JSON.

use std::io::{Read, Write};

use fhir_core::jsonb::{Json, Jsonb};
use fhir_core::{Error, Result, SqlState};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;

use super::Store;
use super::head::{self, Identity, Version};
use crate::pg::datum::{Instant, Row, Value};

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

/// Adds versions that the transaction `replaced_by` has replaced. A deletion's payload is empty.
pub fn add(store: &Store, versions: &[(Version, Vec<u8>)], replaced_by: i64) -> Result<()> {
    // The row exists when a user's trigger replaced the version again before we saw its document.
    const INSERT: &str = "
        INSERT INTO @store@.history (key, tx, last_updated, version_id, type, operation, packed, indexed_with, payload, replaced_by)
        SELECT unnest($1), unnest($2), unnest($3), unnest($4), unnest($5), unnest($6), unnest($7), nullif(unnest($8), 0),
            unnest($9), $10
        ON CONFLICT (type, key, version_id) DO UPDATE SET payload = excluded.payload";
    let (versions, payloads): (Vec<&Version>, Vec<&[u8]>) =
        versions.iter().map(|(v, payload)| (v, &payload[..])).unzip();
    head::modify_with(store, INSERT, &versions, &[Value::ByteStrings(&payloads), Value::Int8(replaced_by)])
        .map(drop)
}

/// One old version, with the transaction that replaced it.
pub fn version(store: &Store, (code, key): Identity, number: i32) -> Result<Option<(Version, i64)>> {
    const SELECT: &str = "
        SELECT tx, last_updated, version_id, operation, packed, replaced_by FROM @store@.history
        WHERE type = $1 AND key = $2 AND version_id = $3";
    let values = [Value::Int2(code.0 as i16), Value::Int8(key), Value::Int4(number)];
    Ok(store.collect_for(&[key], SELECT, &values, |row| Ok((Version::read(row)?, row.get(5)?)))?.pop())
}

/// The `last_updated` of a version, old or current.
pub fn instant(store: &Store, (code, key): Identity, number: i32) -> Result<Option<i64>> {
    const SELECT: &str = "
        SELECT last_updated FROM @store@.head WHERE type = $1 AND key = $2 AND version_id = $3
        UNION ALL SELECT last_updated FROM @store@.history WHERE type = $1 AND key = $2 AND version_id = $3";
    let values = [Value::Int2(code.0 as i16), Value::Int8(key), Value::Int4(number)];
    Ok(store.collect_for(&[key], SELECT, &values, |row| Ok(row.get::<Instant>(0)?.0))?.pop())
}

/// The instant and the document of an old version that is no deletion.
pub fn document(store: &Store, (code, key): Identity, number: i32) -> Result<Option<(i64, Jsonb)>> {
    const SELECT: &str = "
        SELECT last_updated, payload FROM @store@.history
        WHERE type = $1 AND key = $2 AND version_id = $3 AND operation <> 3";
    let values = [Value::Int2(code.0 as i16), Value::Int8(key), Value::Int4(number)];
    let read = |row: Row| Ok((row.get::<Instant>(0)?.0, decompress(row.get(1)?)?));
    Ok(store.collect_for(&[key], SELECT, &values, read)?.pop())
}
