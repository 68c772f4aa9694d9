//! Each store's counters: in shared memory, or without preloading in the memory of each connection.

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::Instant;

use fhir_core::definitions::TypeCode;
use fhir_core::packed::hash;
use fhir_core::query::ParameterUse;

use crate::pg::shared::Shared;
use crate::registry::shelf;
use crate::store::Store;

/// With more stores in use, the one that has been idle longest starts again from zero.
const STORES: usize = 128;
const COUNTERS: usize = 32;
/// Places for parameters that have been used, each a name's hash and a count.
const USES: usize = 4096;
const BLOCK_BYTES: usize = (COUNTERS + 2 * USES) * 8;

/// Times are in nanoseconds.
#[derive(Clone, Copy)]
pub enum Counter {
    LoadsFromMemory,
    LoadsFromTables,
    CacheHits,
    CacheHitTime,
    CacheMisses,
    CacheMissTime,
    CacheEvictions,
    Searches,
    SearchTime,
    Batches,
    BatchTime,
    BatchFailures,
    Reindexed,
    ShardCalls,
    ShardRows,
    ShardBytesSent,
    ShardBytesReceived,
}

struct Directory {
    stores: [i64; STORES],
    used_at: [u64; STORES],
    clock: u64,
}

impl Default for Directory {
    fn default() -> Self {
        Self { stores: [0; STORES], used_at: [0; STORES], clock: 0 }
    }
}

static SHARED: Shared<Directory> = Shared::new(c"fhir_ext counters");

thread_local! {
    static LOCAL: RefCell<HashMap<i64, Vec<u8>>> = RefCell::default();
}

pub fn install() {
    SHARED.reserve(STORES * BLOCK_BYTES);
}

type Words = [[u8; 8]];

fn with_block<T>(store: i64, work: impl Fn(&mut Words) -> T) -> T {
    let shared = SHARED.write(|directory, bytes| {
        let known = directory.stores.iter().position(|known| *known == store);
        let at = known.or_else(|| (0..STORES).min_by_key(|at| directory.used_at[*at])).unwrap_or(0);
        let block = &mut bytes[at * BLOCK_BYTES..][..BLOCK_BYTES];
        if known.is_none() {
            block.fill(0);
        }
        directory.clock += 1;
        (directory.stores[at], directory.used_at[at]) = (store, directory.clock);
        work(block.as_chunks_mut().0)
    });
    shared.unwrap_or_else(|| {
        LOCAL.with_borrow_mut(|local| {
            work(local.entry(store).or_insert_with(|| vec![0; BLOCK_BYTES]).as_chunks_mut().0)
        })
    })
}

fn increase(word: &mut [u8; 8], amount: u64) {
    *word = u64::from_ne_bytes(*word).wrapping_add(amount).to_ne_bytes();
}

/// The position of a parameter's name, or the free one that it would take. Its count follows.
fn place_of(words: &Words, resource_type: TypeCode, code: &str) -> Option<(usize, [u8; 8])> {
    let name =
        (hash::of(code.as_bytes()) as u64).wrapping_add(u64::from(resource_type.0) * 0x9E37_79B9) | 1 << 63;
    let mut places = (0..USES).map(|step| COUNTERS + 2 * ((name as usize % USES + step) % USES));
    places.find(|at| [[0; 8], name.to_ne_bytes()].contains(&words[*at])).map(|at| (at, name.to_ne_bytes()))
}

pub fn since(start: Instant) -> u64 {
    start.elapsed().as_nanos() as u64
}

pub fn add(store: &Store, amounts: &[(Counter, u64)]) {
    add_with_uses(store, amounts, &[]);
}

pub fn add_with_uses(store: &Store, amounts: &[(Counter, u64)], uses: &[ParameterUse]) {
    with_block(shelf::key(store), |words| {
        amounts.iter().for_each(|(counter, amount)| increase(&mut words[*counter as usize], *amount));
        for used in uses.iter().filter(|used| used.found.is_some()) {
            if let Some((at, name)) = place_of(words, used.resource_type, &used.code) {
                words[at] = name;
                increase(&mut words[at + 1], 1);
            }
        }
    });
}

/// A copy of a store's counters.
pub struct Reading(Vec<[u8; 8]>);

impl Reading {
    pub fn of(store: &Store) -> Self {
        Self(with_block(shelf::key(store), |words| words.to_vec()))
    }

    pub fn get(&self, counter: Counter) -> u64 {
        u64::from_ne_bytes(self.0[counter as usize])
    }

    pub fn uses(&self, resource_type: TypeCode, code: &str) -> u64 {
        place_of(&self.0, resource_type, code).map_or(0, |(at, _)| u64::from_ne_bytes(self.0[at + 1]))
    }
}

/// Counts one search and its time, when it is dropped.
pub struct SearchTimer {
    store: i64,
    start: Instant,
    is_new_search: bool,
}

impl SearchTimer {
    pub fn start(store: &Store) -> Self {
        Self { store: shelf::key(store), start: Instant::now(), is_new_search: true }
    }

    /// For more of a search that has been counted.
    pub fn resume(store: &Store) -> Self {
        Self { store: shelf::key(store), start: Instant::now(), is_new_search: false }
    }
}

impl Drop for SearchTimer {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            let time = since(self.start);
            with_block(self.store, |words| {
                increase(&mut words[Counter::Searches as usize], self.is_new_search.into());
                increase(&mut words[Counter::SearchTime as usize], time);
            });
        }
    }
}
