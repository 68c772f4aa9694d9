//! The scheduler's state in shared memory: a work item for each database and task kind that has work, and a slot for
//! each running worker.
//!
//! No wake-up is lost. A commit sets `is_wanted`. The worker clears that flag before it takes its snapshot, and exits
//! only under the lock, with the flag clear. If a worker ends in any other way, the flag is set again.

use fhir_core::Result;
use pgrx::pg_sys::Oid;

use crate::pg::process::Process;
use crate::pg::shared::Shared;

const MAX_ITEMS: usize = 2048;
pub const MAX_SLOTS: usize = 64;
const REMEMBERED_OBJECTS: usize = 1021;
/// A pseudo task kind, whose worker searches a database for schemas that have work.
pub const DISCOVERY: usize = usize::MAX;
pub const NEVER: i64 = i64::MAX;

/// A database's OID, and a position in `Workload::kinds`.
pub type WorkKey = (u32, usize);

#[derive(Clone, Copy, Default)]
pub struct WorkItem {
    pub key: WorkKey,
    pub is_wanted: bool,
    /// Set if the last step in every schema returned `Next::Idle`.
    pub is_idle: bool,
    /// When the item needs a worker even without a wake-up.
    pub due: i64,
    pub workers: usize,
    /// No worker starts before this time. Waiting items are sorted by it, so one that has just run goes last.
    pub not_before: i64,
    pub failures: u32,
}

#[derive(Clone, Copy)]
pub struct WorkerSlot {
    /// Never reused.
    pub worker_id: u64,
    pub key: WorkKey,
    pub number: usize,
    /// `None` while the worker is starting.
    pub process: Option<Process>,
    /// Set when the worker should exit, because other work is waiting for a slot.
    pub must_yield: bool,
}

pub struct Scheduler {
    pub launcher: Option<Process>,
    /// Set when work was dropped because `items` was full.
    pub has_overflowed: bool,
    pub slots: [Option<WorkerSlot>; MAX_SLOTS],
    pub last_worker_id: u64,
    /// The first `item_count` are in use, sorted by key.
    items: [WorkItem; MAX_ITEMS],
    item_count: usize,
    objects: [(u32, u32); REMEMBERED_OBJECTS],
}

impl Default for Scheduler {
    fn default() -> Self {
        Self {
            launcher: None,
            has_overflowed: false,
            slots: [None; MAX_SLOTS],
            last_worker_id: 0,
            items: [WorkItem::default(); MAX_ITEMS],
            item_count: 0,
            objects: [(0, 0); REMEMBERED_OBJECTS],
        }
    }
}

static SCHEDULER: Shared<Scheduler> = Shared::new(c"fhir_ext workers");

pub fn reserve() {
    SCHEDULER.reserve(0);
}

/// `None` without preloading.
pub fn write<T>(work: impl FnOnce(&mut Scheduler) -> T) -> Option<T> {
    SCHEDULER.write(|scheduler, _| work(scheduler))
}

/// For the launcher and the workers, which exist only with a scheduler.
pub fn with<T>(work: impl FnOnce(&mut Scheduler) -> T) -> T {
    write(work).expect("the library is preloaded")
}

/// Unless `is_asked`, wakes the item only if it exists and is not idle. If a wake-up is pending already, this costs
/// only one shared lock.
pub fn wake(key: WorkKey, is_asked: bool) {
    let is_needed = |scheduler: &Scheduler| match scheduler.position(key) {
        Ok(position) => {
            !scheduler.items[position].is_wanted && (is_asked || !scheduler.items[position].is_idle)
        }
        Err(_) => is_asked,
    };
    if SCHEDULER.read(|scheduler, _| is_needed(scheduler)) == Some(true)
        && let Some(process) = with(|scheduler| scheduler.want(key))
    {
        process.wake();
    }
}

impl Scheduler {
    fn position(&self, key: WorkKey) -> Result<usize, usize> {
        self.items().binary_search_by_key(&key, |item| item.key)
    }

    pub fn items(&self) -> &[WorkItem] {
        &self.items[..self.item_count]
    }

    pub fn item(&mut self, key: WorkKey) -> Option<&mut WorkItem> {
        self.position(key).ok().map(|position| &mut self.items[position])
    }

    pub fn has_room(&self) -> bool {
        self.item_count < MAX_ITEMS / 2
    }

    /// Marks the item as wanted. Returns the process to wake: the item's worker, or else the launcher.
    pub fn want(&mut self, key: WorkKey) -> Option<Process> {
        match self.position(key) {
            Ok(position) => self.items[position].is_wanted = true,
            Err(_) if self.item_count == MAX_ITEMS => self.has_overflowed = true,
            Err(position) => {
                self.items.copy_within(position..self.item_count, position + 1);
                self.items[position] =
                    WorkItem { key, is_wanted: true, due: NEVER, workers: 1, ..WorkItem::default() };
                self.item_count += 1;
            }
        }
        self.slot_for(key, 0).map_or(self.launcher, |slot| slot.process)
    }

    pub fn remove_item(&mut self, key: WorkKey) {
        if let Ok(position) = self.position(key) {
            self.items.copy_within(position + 1..self.item_count, position);
            self.item_count -= 1;
        }
    }

    pub fn slot_for(&self, key: WorkKey, number: usize) -> Option<&WorkerSlot> {
        self.slots.iter().flatten().find(|slot| (slot.key, slot.number) == (key, number))
    }

    pub fn slot(&mut self, worker_id: u64) -> Option<&mut WorkerSlot> {
        self.slots.iter_mut().flatten().find(|slot| slot.worker_id == worker_id)
    }

    pub fn release(&mut self, worker_id: u64) -> Option<WorkerSlot> {
        let slot =
            self.slots.iter_mut().find_map(|place| place.take_if(|slot| slot.worker_id == worker_id))?;
        self.launcher.inspect(|launcher| launcher.wake());
        Some(slot)
    }

    /// Frees the slot of a worker that failed or was killed. The delay before a restart doubles with each failure in a
    /// row.
    pub fn abandon(&mut self, worker_id: u64, now: i64) {
        if let Some(item) = self.release(worker_id).and_then(|slot| self.item(slot.key)) {
            item.is_wanted = true;
            item.not_before = now + (50_000 << item.failures.min(8));
            item.failures = item.failures.saturating_add(1);
        }
    }

    /// Records the object, and returns whether it is new. The hash table is lossy, so an object can be new twice.
    pub fn remember(&mut self, database: Oid, object: Oid) -> bool {
        let pair = (database.to_u32(), object.to_u32());
        let place = (pair.0 as usize * 31 + pair.1 as usize) % REMEMBERED_OBJECTS;
        std::mem::replace(&mut self.objects[place], pair) != pair
    }
}
