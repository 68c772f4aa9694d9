//! What shared memory knows: a desk for each duty that has work in a database, and a seat for each worker.
//!
//! No waking is lost. A commit sets `is_wanted`; the worker clears it before it takes its snapshot, and
//! leaves only under the lock, with the flag clear. A worker that ends in any other way sets it again.

use pgrx::pg_sys::Oid;

use crate::pg::process::Process;
use crate::pg::shared::Shared;

const DESKS: usize = 2048;
pub const SEATS: usize = 64;
const REMEMBERED_STORES: usize = 1021;
/// In the place of a duty: the look into a database for stores.
pub const SURVEY: usize = usize::MAX;
pub const NEVER: i64 = i64::MAX;

/// A database, and the position of a duty.
pub type Post = (u32, usize);

#[derive(Clone, Copy, Default)]
pub struct Desk {
    pub post: Post,
    pub is_wanted: bool,
    /// Its last steps all said that there is nothing to do.
    pub is_idle: bool,
    /// When it needs a worker without being woken.
    pub due: i64,
    pub workers: usize,
    /// No worker starts before this. It also puts those that have had a turn at the back of the queue.
    pub not_before: i64,
    pub failures: u32,
}

#[derive(Clone, Copy)]
pub struct Seat {
    /// Never used twice.
    pub ticket: u64,
    pub post: Post,
    pub number: usize,
    /// `None` while it is starting.
    pub process: Option<Process>,
    /// Others are waiting for a seat.
    pub must_yield: bool,
}

pub struct Board {
    pub launcher: Option<Process>,
    /// Work was turned away for want of a desk.
    pub has_overflowed: bool,
    pub seats: [Option<Seat>; SEATS],
    pub last_ticket: u64,
    /// The first `desk_count` are in use, sorted by post.
    desks: [Desk; DESKS],
    desk_count: usize,
    stores: [(u32, u32); REMEMBERED_STORES],
}

impl Default for Board {
    fn default() -> Self {
        Self {
            launcher: None,
            has_overflowed: false,
            seats: [None; SEATS],
            last_ticket: 0,
            desks: [Desk::default(); DESKS],
            desk_count: 0,
            stores: [(0, 0); REMEMBERED_STORES],
        }
    }
}

static BOARD: Shared<Board> = Shared::new(c"fhir_ext workers");

pub fn reserve() {
    BOARD.reserve(0);
}

/// `None` without preloading.
pub fn write<T>(work: impl FnOnce(&mut Board) -> T) -> Option<T> {
    BOARD.write(|board, _| work(board))
}

/// For the launcher and the workers, which exist only with a board.
pub fn with<T>(work: impl FnOnce(&mut Board) -> T) -> T {
    write(work).expect("the library is preloaded")
}

/// Unless `is_asked`, only a duty that has work is woken. While its worker is busy this is one shared lock.
pub fn wake(post: Post, is_asked: bool) {
    let is_needed = |board: &Board| match board.position(post) {
        Ok(position) => !board.desks[position].is_wanted && (is_asked || !board.desks[position].is_idle),
        Err(_) => is_asked,
    };
    if BOARD.read(|board, _| is_needed(board)) == Some(true)
        && let Some(process) = with(|board| board.want(post))
    {
        process.wake();
    }
}

impl Board {
    fn position(&self, post: Post) -> Result<usize, usize> {
        self.desks().binary_search_by_key(&post, |desk| desk.post)
    }

    pub fn desks(&self) -> &[Desk] {
        &self.desks[..self.desk_count]
    }

    pub fn desk(&mut self, post: Post) -> Option<&mut Desk> {
        self.position(post).ok().map(|position| &mut self.desks[position])
    }

    pub fn has_room(&self) -> bool {
        self.desk_count < DESKS / 2
    }

    /// Returns the process that has to hear of it.
    pub fn want(&mut self, post: Post) -> Option<Process> {
        match self.position(post) {
            Ok(position) => self.desks[position].is_wanted = true,
            Err(_) if self.desk_count == DESKS => self.has_overflowed = true,
            Err(position) => {
                self.desks.copy_within(position..self.desk_count, position + 1);
                self.desks[position] =
                    Desk { post, is_wanted: true, due: NEVER, workers: 1, ..Desk::default() };
                self.desk_count += 1;
            }
        }
        self.seated(post, 0).map_or(self.launcher, |seat| seat.process)
    }

    pub fn remove_desk(&mut self, post: Post) {
        if let Ok(position) = self.position(post) {
            self.desks.copy_within(position + 1..self.desk_count, position);
            self.desk_count -= 1;
        }
    }

    pub fn seated(&self, post: Post, number: usize) -> Option<&Seat> {
        self.seats.iter().flatten().find(|seat| (seat.post, seat.number) == (post, number))
    }

    pub fn seat(&mut self, ticket: u64) -> Option<&mut Seat> {
        self.seats.iter_mut().flatten().find(|seat| seat.ticket == ticket)
    }

    pub fn vacate(&mut self, ticket: u64) -> Option<Seat> {
        let seat = self.seats.iter_mut().find_map(|place| place.take_if(|seat| seat.ticket == ticket))?;
        self.launcher.inspect(|launcher| launcher.wake());
        Some(seat)
    }

    /// For a worker that did not leave by itself. Its successor waits longer with each such end in a row.
    pub fn abandon(&mut self, ticket: u64, now: i64) {
        if let Some(desk) = self.vacate(ticket).and_then(|seat| self.desk(seat.post)) {
            desk.is_wanted = true;
            desk.not_before = now + (50_000 << desk.failures.min(8));
            desk.failures = desk.failures.saturating_add(1);
        }
    }

    /// Whether the store is new to the board, which may forget one.
    pub fn meet(&mut self, database: Oid, store: Oid) -> bool {
        let pair = (database.to_u32(), store.to_u32());
        let place = (pair.0 as usize * 31 + pair.1 as usize) % REMEMBERED_STORES;
        std::mem::replace(&mut self.stores[place], pair) != pair
    }
}
