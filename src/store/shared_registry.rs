//! The newest committed registry of each store, as JSON, in shared memory.
//!
//! Only readers of the tables fill it, and its lock is held just while bytes are copied.

use std::ops::Range;

use pgrx::pg_sys::Oid;

use super::Store;
use crate::pg::shared::Shared;
use crate::pg::{self, catalog};
use crate::settings;

/// Each record is four words (store, generation, serial, size) and then its bytes.
const HEADER: usize = 32;

#[derive(Default)]
struct SharedCache {
    used: usize,
}

static CACHE: Shared<SharedCache> = Shared::new(c"fhir_ext registry");

struct Record {
    store: i64,
    generation: i64,
    serial: i64,
    place: Range<usize>,
}

pub fn install() {
    CACHE.reserve(settings::registry_memory());
}

fn key(store: &Store) -> i64 {
    catalog::server_wide_id(store.oid)
}

impl SharedCache {
    fn records<'a>(&self, bytes: &'a [u8]) -> impl Iterator<Item = Record> + use<'a> {
        let (bytes, mut start) = (&bytes[..self.used], 0);
        std::iter::from_fn(move || {
            let [store, generation, serial, size] =
                bytes[start..].as_chunks().0.first_chunk()?.map(i64::from_ne_bytes);
            let place = start..start + HEADER + size as usize;
            start = place.end;
            Some(Record { store, generation, serial, place })
        })
    }

    fn find(&self, bytes: &[u8], store: i64) -> Option<Record> {
        self.records(bytes).find(|record| record.store == store)
    }

    fn remove(&mut self, bytes: &mut [u8], store: i64) {
        if let Some(Record { place, .. }) = self.find(bytes, store) {
            bytes.copy_within(place.end..self.used, place.start);
            self.used -= place.len();
        }
    }

    /// False when there is no room.
    fn put(&mut self, bytes: &mut [u8], [store, generation, serial]: [i64; 3], json: &[u8]) -> bool {
        if self.find(bytes, store).is_some_and(|known| known.serial > serial) {
            return true;
        }
        self.remove(bytes, store);
        let Some(room) = bytes.get_mut(self.used..self.used + HEADER + json.len()) else { return false };
        room[..HEADER].copy_from_slice(
            [store, generation, serial, json.len() as i64].map(i64::to_ne_bytes).as_flattened(),
        );
        room[HEADER..].copy_from_slice(json);
        self.used += room.len();
        true
    }
}

pub fn get(store: &Store, generation: i64) -> Option<Vec<u8>> {
    CACHE.read(|cache, bytes| {
        let record = cache.find(bytes, key(store)).filter(|record| record.generation == generation)?;
        Some(bytes[record.place][HEADER..].to_vec())
    })?
}

pub fn put(store: &Store, generation: i64, serial: i64, json: &[u8]) {
    let is_refused = || {
        CACHE.write(|cache, bytes| cache.put(bytes, [key(store), generation, serial], json)) == Some(false)
    };
    if !is_refused() {
        return;
    }
    let stores: Vec<i64> =
        CACHE.read(|cache, bytes| cache.records(bytes).map(|r| r.store).collect()).unwrap_or_default();
    for gone in stores.into_iter().filter(|store| !catalog::database_exists(((store >> 32) as u32).into())) {
        CACHE.write(|cache, bytes| cache.remove(bytes, gone));
    }
    if is_refused() {
        pg::error::log(&format!(
            "fhir_ext: fhir.registry_memory has no room for the {} bytes of store {}, so each connection reads its own copy",
            json.len(),
            store.name
        ));
    }
}

pub fn remove(store: Oid) {
    CACHE.write(|cache, bytes| cache.remove(bytes, catalog::server_wide_id(store)));
}

/// The bytes that the store's registry takes.
pub fn size(store: &Store) -> usize {
    CACHE.read(|cache, bytes| cache.find(bytes, key(store))).flatten().map_or(0, |record| record.place.len())
}
