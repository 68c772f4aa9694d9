//! Checks that this library and the extension's SQL have the same version.
//!
//! A session keeps the library that it has loaded, even while the SQL and the stores are upgraded. Every upgrade script
//! replaces a function, and every migration calls [`announce_upgrade`]. So a check stays valid until PostgreSQL next
//! invalidates `pg_proc`, which it also does on a rollback.

use std::cell::Cell;
use std::ffi::{CStr, c_int};

use fhir_core::{Error, Result, SqlState};
use pgrx::pg_guard;
use pgrx::pg_sys::{self, Datum, Oid};

use super::datum::contents;

const LIBRARY_VERSION: &str = env!("CARGO_PKG_VERSION");

thread_local! {
    static EPOCH: Cell<u64> = const { Cell::new(1) };
    static CHECKED_IN: Cell<u64> = const { Cell::new(0) };
}

pub fn listen() {
    use pg_sys::SysCacheIdentifier::{DATABASEOID, NAMESPACEOID, PROCOID, RELOID};
    for cache in [PROCOID, RELOID, NAMESPACEOID, DATABASEOID] {
        // SAFETY: the callback is static, and the library is never unloaded.
        unsafe { pg_sys::CacheRegisterSyscacheCallback(cache as c_int, Some(on_change), Datum::null()) };
    }
    // SAFETY: as above.
    unsafe { pg_sys::CacheRegisterRelcacheCallback(Some(on_table_change), Datum::null()) };
}

#[pg_guard]
extern "C-unwind" fn on_table_change(_argument: Datum, _table: Oid) {
    EPOCH.set(EPOCH.get() + 1);
}

#[pg_guard]
extern "C-unwind" fn on_change(_argument: Datum, _cache: c_int, _hash: u32) {
    EPOCH.set(EPOCH.get() + 1);
}

/// A number that changes whenever the extension or a store may have been upgraded, or a table or a schema altered.
pub fn epoch() -> u64 {
    EPOCH.get()
}

/// Changes the epoch here, and in every other session and standby once the transaction commits.
pub fn announce_upgrade() {
    // SAFETY: these only queue and process invalidation messages, inside a transaction.
    unsafe {
        pg_sys::CacheInvalidateCatalog(pg_sys::ProcedureRelationId);
        // A rollback replays only the invalidations of finished commands, and the command counter advances only if the
        // command id was used.
        pg_sys::GetCurrentCommandId(true);
        pg_sys::CommandCounterIncrement();
    }
}

/// Whether the script of some extension is running, which would make every new table its member.
pub fn is_in_script() -> bool {
    // SAFETY: it only reads process state.
    unsafe { pg_sys::creating_extension }
}

pub fn check_version() -> Result<()> {
    let epoch = epoch();
    if CHECKED_IN.get() == epoch {
        return Ok(());
    }
    match installed_version().filter(|installed| installed != LIBRARY_VERSION) {
        None => {
            CHECKED_IN.set(epoch);
            Ok(())
        }
        Some(installed) => Err(Error::new(
            SqlState::NOT_READY,
            format!("the loaded library of fhir_ext is version {LIBRARY_VERSION}, and its SQL is version {installed}"),
        )
        .with_hint(
            "If the SQL is older, run ALTER EXTENSION fhir_ext UPDATE. If the library is, install the newer \
             one, then reconnect, or restart a server that preloads it.",
        )),
    }
}

/// Reads `pg_extension` without SQL, since the first caller can be an index function, even in a parallel worker.
fn installed_version() -> Option<String> {
    let (lock, mut version) = (pg_sys::AccessShareLock as i32, None);
    // SAFETY: the catalog is open and locked. Its name and version are a name and a text that are never
    // NULL, and are copied before the scan moves on.
    unsafe {
        let catalog = pg_sys::table_open(pg_sys::ExtensionRelationId, lock);
        let scan = pg_sys::systable_beginscan(
            catalog,
            Oid::INVALID,
            false,
            std::ptr::null_mut(),
            0,
            std::ptr::null_mut(),
        );
        while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
            let mut column =
                |number| pg_sys::heap_getattr(tuple, number as i32, (*catalog).rd_att, &mut false);
            if CStr::from_ptr(column(pg_sys::Anum_pg_extension_extname).cast_mut_ptr()) == c"fhir_ext" {
                let text = contents(column(pg_sys::Anum_pg_extension_extversion));
                version = Some(String::from_utf8_lossy(text).into_owned());
            }
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(catalog, lock);
    }
    version
}
