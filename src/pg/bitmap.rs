//! Counting rows from a GIN index, without reading the heap pages that are all-visible.
//!
//! A bitmap can hold a dead row that VACUUM removes a moment later, marking its page all-visible. Setting that bit
//! gives the visibility map's page a new LSN. So a bit is trusted only if that LSN is older than the scan: then the
//! heap page was all-visible all along, and its index entries are exactly its live rows.

use std::ptr;

use pgrx::pg_sys::{self, BlockNumber, Buffer, OffsetNumber, Oid, Relation};

use super::datum::{Value, has_column};
use super::memory::Scratch;
use super::sql::Exhaustive;

const MAX_BITMAP_BYTES: usize = 64 << 20;
/// The visibility map has two bits for each block, after a page header.
const BLOCKS_PER_MAP_PAGE: BlockNumber = (pg_sys::BLCKSZ - 24) * 4;
const OVERLAPS: u16 = 1;
const SHARE_LOCK: i32 = pg_sys::AccessShareLock as i32;

/// Counts the rows visible to the active snapshot whose indexed array has an element of each group. `None` if the index
/// alone cannot tell. No rights are checked.
pub fn count(table: Oid, index: Oid, groups: &[Vec<i64>]) -> Option<u64> {
    // SAFETY: both are open and locked while they are read, and `is_usable` checks what they are.
    Scratch::new().run(|| unsafe {
        let (table, index) = (pg_sys::table_open(table, SHARE_LOCK), pg_sys::index_open(index, SHARE_LOCK));
        let count = is_usable(table, index).then(|| {
            let start = match super::is_standby() {
                true => pg_sys::GetXLogReplayRecPtr(ptr::null_mut()),
                false => pg_sys::GetXLogInsertRecPtr(),
            };
            count_visible(table, scan(index, groups), start)
        });
        pg_sys::index_close(index, pg_sys::NoLock as i32);
        pg_sys::table_close(table, pg_sys::NoLock as i32);
        count.flatten()
    })
}

/// Checks the kinds of table and index, since a store's owner can replace them. Also false in a serializable
/// transaction, which must take predicate locks on what it reads.
unsafe fn is_usable(table: Relation, index: Relation) -> bool {
    // SAFETY: both are open, and the second is an index, with at least one column.
    unsafe {
        let (table, index, definition) = (&*table, &*index, &*(*index).rd_index);
        pg_sys::XactIsoLevel != pg_sys::XACT_SERIALIZABLE as i32
            && table.rd_tableam == pg_sys::GetHeapamTableAmRoutine()
            && (*table.rd_rel).relpersistence as u8 == pg_sys::RELPERSISTENCE_PERMANENT
            && (*index.rd_rel).relam == pg_sys::GIN_AM_OID
            && definition.indrelid == table.rd_id
            && definition.indisvalid
            && !definition.indcheckxmin
            && *index.rd_opcintype == pg_sys::ANYARRAYOID
            && has_column(index.rd_att, 0, pg_sys::INT8OID)
    }
}

unsafe fn scan(index: Relation, groups: &[Vec<i64>]) -> *mut pg_sys::TIDBitmap {
    let key = |terms: &Vec<i64>| pg_sys::ScanKeyData {
        sk_attno: 1,
        sk_strategy: OVERLAPS,
        sk_argument: Value::Int8s(terms).to_datum().expect("an array is not NULL"),
        ..Default::default()
    };
    let (mut keys, count) = (Vec::from_iter(groups.iter().map(key)), groups.len() as i32);
    let _exhaustive = Exhaustive::begin();
    // SAFETY: the index takes arrays of bigint, and GIN reads no more of a key than is set here.
    unsafe {
        let (bitmap, snapshot) =
            (pg_sys::tbm_create(MAX_BITMAP_BYTES as _, ptr::null_mut()), pg_sys::GetActiveSnapshot());
        #[cfg(not(feature = "pg18"))]
        let scan = pg_sys::index_beginscan_bitmap(index, snapshot, count);
        #[cfg(feature = "pg18")]
        let scan = pg_sys::index_beginscan_bitmap(index, snapshot, ptr::null_mut(), count);
        pg_sys::index_rescan(scan, keys.as_mut_ptr(), count, ptr::null_mut(), 0);
        pg_sys::index_getbitmap(scan, bitmap);
        pg_sys::index_endscan(scan);
        bitmap
    }
}

unsafe fn count_visible(
    table: Relation,
    bitmap: *mut pg_sys::TIDBitmap,
    start: pg_sys::XLogRecPtr,
) -> Option<u64> {
    let (mut count, mut map) = (0, Map { table, buffer: 0, page: None, marks: Vec::new() });
    // SAFETY: the table is open, and the bitmap is of its rows.
    unsafe {
        let is_exact = each_page(bitmap, |block, offsets| {
            count += match map.is_all_visible(block, start) {
                true => offsets.len() as u64,
                false => count_on_page(table, block, offsets),
            };
        });
        if map.buffer != 0 {
            pg_sys::ReleaseBuffer(map.buffer);
        }
        is_exact.then_some(count)
    }
}

/// The visibility map, read a page at a time.
struct Map {
    table: Relation,
    buffer: Buffer,
    page: Option<BlockNumber>,
    /// Empty if the page is missing or too new.
    marks: Vec<u8>,
}

impl Map {
    unsafe fn is_all_visible(&mut self, block: BlockNumber, start: pg_sys::XLogRecPtr) -> bool {
        if self.page.replace(block / BLOCKS_PER_MAP_PAGE) != self.page {
            self.marks.clear();
            // SAFETY: asking pins the map's page, if there is one. The lock keeps its marks and its position
            // together, which VACUUM sets under the same lock.
            unsafe {
                pg_sys::visibilitymap_get_status(self.table, block, &mut self.buffer);
                if self.buffer != 0 {
                    pg_sys::LockBuffer(self.buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
                    let page = pg_sys::BufferGetPage(self.buffer).cast::<u8>();
                    let position = (*page.cast::<pg_sys::PageHeaderData>()).pd_lsn;
                    if u64::from(position.xlogid) << 32 | u64::from(position.xrecoff) <= start {
                        let length = BLOCKS_PER_MAP_PAGE as usize / 4;
                        let marks = page.add(pg_sys::BLCKSZ as usize - length);
                        self.marks.extend_from_slice(std::slice::from_raw_parts(marks, length));
                    }
                    pg_sys::LockBuffer(self.buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
                }
            }
        }
        let at = (block % BLOCKS_PER_MAP_PAGE) as usize;
        let mark = self.marks.get(at / 4).map_or(0, |byte| byte >> (at % 4 * 2));
        u32::from(mark) & pg_sys::VISIBILITYMAP_ALL_VISIBLE != 0
    }
}

unsafe fn count_on_page(table: Relation, block: BlockNumber, offsets: &[OffsetNumber]) -> u64 {
    super::check_for_interrupts();
    // SAFETY: the page is pinned and locked while its rows are tested, and the search checks each offset.
    unsafe {
        let (buffer, snapshot) = (pg_sys::ReadBuffer(table, block), pg_sys::GetActiveSnapshot());
        pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
        let visible = offsets.iter().filter(|offset| {
            let (mut place, mut row) = (pg_sys::ItemPointerData::default(), pg_sys::HeapTupleData::default());
            pgrx::itemptr::item_pointer_set_all(&mut place, block, **offset);
            pg_sys::heap_hot_search_buffer(
                &mut place,
                table,
                buffer,
                snapshot,
                &mut row,
                ptr::null_mut(),
                true,
            )
        });
        let count = visible.count() as u64;
        pg_sys::UnlockReleaseBuffer(buffer);
        count
    }
}

/// Stops, and returns false, at a page that is lossy or needs a recheck.
#[cfg(not(feature = "pg18"))]
unsafe fn each_page(
    bitmap: *mut pg_sys::TIDBitmap,
    mut visit: impl FnMut(BlockNumber, &[OffsetNumber]),
) -> bool {
    // SAFETY: a result is valid until the next, and holds as many offsets as it says.
    unsafe {
        let pages = pg_sys::tbm_begin_iterate(bitmap);
        while let Some(page) = pg_sys::tbm_iterate(pages).as_ref() {
            if page.ntuples < 0 || page.recheck {
                return false;
            }
            visit(page.blockno, page.offsets.as_slice(page.ntuples as usize));
        }
    }
    true
}

#[cfg(feature = "pg18")]
unsafe fn each_page(
    bitmap: *mut pg_sys::TIDBitmap,
    mut visit: impl FnMut(BlockNumber, &[OffsetNumber]),
) -> bool {
    // A row's header alone takes 24 bytes.
    let mut offsets = [0; pg_sys::BLCKSZ as usize / 24];
    // SAFETY: the server writes no more offsets than it is given room for.
    unsafe {
        let (pages, mut page) = (pg_sys::tbm_begin_private_iterate(bitmap), Default::default());
        while pg_sys::tbm_private_iterate(pages, &mut page) {
            if page.lossy || page.recheck {
                return false;
            }
            let count = pg_sys::tbm_extract_page_tuple(&mut page, offsets.as_mut_ptr(), offsets.len() as u32);
            visit(page.blockno, &offsets[..count as usize]);
        }
    }
    true
}
