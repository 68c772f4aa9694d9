//! Counters for each database object, such as a store. They are in shared memory, or without preloading in each
//! backend's own.
//!
//! An object has a block of (hash, count) pairs, so a module declares a [`Counter`] without listing it anywhere.

pub mod figures;

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;
use std::time::Instant;

use pgrx::pg_sys::Oid;

use crate::pg::catalog;
use crate::pg::shared::Shared;

/// With more objects in use, the one that has been idle longest starts again from zero.
const OBJECTS: usize = 128;
/// The pairs of a block that are for [`Counter`]s.
const NAMED: Range<usize> = 0..64;
/// The pairs that count uses by hash, such as those of each search parameter.
const USES: Range<usize> = NAMED.end..NAMED.end + 4096;
const BLOCK_BYTES: usize = USES.end * 16;

pub struct Counter {
    /// It ends in `_total`. One that ends in `_seconds_total` counts nanoseconds.
    name: &'static str,
    help: &'static str,
    hash: u64,
}

impl Counter {
    pub const fn new(name: &'static str, help: &'static str) -> Self {
        let (mut hash, mut position) = (0_u64, 0);
        while position < name.len() {
            hash = hash.wrapping_mul(257).wrapping_add(name.as_bytes()[position] as u64);
            position += 1;
        }
        Self { name, help, hash }
    }
}

struct Directory {
    objects: [i64; OBJECTS],
    used_at: [u64; OBJECTS],
    clock: u64,
}

impl Default for Directory {
    fn default() -> Self {
        Self { objects: [0; OBJECTS], used_at: [0; OBJECTS], clock: 0 }
    }
}

static SHARED: Shared<Directory> = Shared::new(c"fhir_ext counters");

thread_local! {
    static LOCAL: RefCell<HashMap<i64, Vec<u8>>> = RefCell::default();
}

pub fn install() {
    SHARED.reserve(OBJECTS * BLOCK_BYTES);
}

/// A hash and a count. A free pair has the hash 0.
type Pair = [[u8; 8]; 2];

/// The counters of one object of this database.
#[derive(Clone, Copy)]
pub struct Counters(i64);

impl Counters {
    pub fn of(object: Oid) -> Self {
        Self(catalog::server_wide_id(object))
    }

    pub fn add(self, amounts: &[(&Counter, u64)]) {
        self.add_with_uses(amounts, std::iter::empty());
    }

    /// Also counts one use of each thing, which is named by a hash.
    pub fn add_with_uses(self, amounts: &[(&Counter, u64)], uses: impl Iterator<Item = u64> + Clone) {
        self.with_block(|pairs| {
            amounts.iter().for_each(|(counter, amount)| increase(&mut pairs[NAMED], counter.hash, *amount));
            uses.clone().for_each(|hash| increase(&mut pairs[USES], hash, 1));
        });
    }

    pub fn read(self) -> CounterValues {
        CounterValues(self.with_block(|pairs| pairs.to_vec()))
    }

    fn with_block<T>(self, work: impl Fn(&mut [Pair]) -> T) -> T {
        let on_bytes = |bytes: &mut [u8]| work(bytes.as_chunks_mut().0.as_chunks_mut().0);
        let shared = SHARED.write(|directory, bytes| {
            let known = directory.objects.iter().position(|known| *known == self.0);
            let at = known.or_else(|| (0..OBJECTS).min_by_key(|at| directory.used_at[*at])).unwrap_or(0);
            let block = &mut bytes[at * BLOCK_BYTES..][..BLOCK_BYTES];
            if known.is_none() {
                block.fill(0);
            }
            directory.clock += 1;
            (directory.objects[at], directory.used_at[at]) = (self.0, directory.clock);
            on_bytes(block)
        });
        shared.unwrap_or_else(|| {
            LOCAL.with_borrow_mut(|local| {
                on_bytes(local.entry(self.0).or_insert_with(|| vec![0; BLOCK_BYTES]))
            })
        })
    }
}

/// The position of a hash, or the free one that it would take, and the hash as it is stored.
fn find(pairs: &[Pair], hash: u64) -> Option<(usize, [u8; 8])> {
    let (first, stored) = (hash as usize % pairs.len(), (hash | 1 << 63).to_ne_bytes());
    let mut positions = (first..pairs.len()).chain(0..first);
    positions.find(|at| [[0; 8], stored].contains(&pairs[*at][0])).map(|at| (at, stored))
}

fn increase(pairs: &mut [Pair], hash: u64, amount: u64) {
    if let Some((at, stored)) = find(pairs, hash) {
        pairs[at] = [stored, u64::from_ne_bytes(pairs[at][1]).wrapping_add(amount).to_ne_bytes()];
    }
}

fn count(pairs: &[Pair], hash: u64) -> u64 {
    find(pairs, hash).map_or(0, |(at, _)| u64::from_ne_bytes(pairs[at][1]))
}

/// A copy of an object's counters.
pub struct CounterValues(Vec<Pair>);

impl CounterValues {
    pub fn get(&self, counter: &Counter) -> u64 {
        count(&self.0[NAMED], counter.hash)
    }

    pub fn uses(&self, hash: u64) -> u64 {
        count(&self.0[USES], hash)
    }
}

pub fn nanoseconds_since(start: Instant) -> u64 {
    start.elapsed().as_nanos() as u64
}
