//! Heavyweight locks on numbers. They show in `pg_locks` as advisory locks that SQL cannot take.

use pgrx::pg_sys::{self, Oid};

/// What a lock is for. It is the lock's `objsubid`, where SQL's advisory locks have 1 or 2.
#[derive(Clone, Copy)]
pub struct LockKind(pub u16);

impl LockKind {
    /// Held only while a number is drawn from a sequence.
    pub const SEQUENCE: Self = LockKind(0x4601);
}

pub struct Lock(pg_sys::LOCKTAG);

const EXCLUSIVE: i32 = pg_sys::ExclusiveLock as i32;
const SHARED: i32 = pg_sys::ShareLock as i32;

impl Lock {
    /// Only the low 32 bits of the number count.
    pub fn new(object: Oid, kind: LockKind, number: i64) -> Self {
        Self(pg_sys::LOCKTAG {
            // SAFETY: it is set once, when the backend connects.
            locktag_field1: unsafe { pg_sys::MyDatabaseId }.to_u32(),
            locktag_field2: object.to_u32(),
            locktag_field3: number as u32,
            locktag_field4: kind.0,
            locktag_type: pg_sys::LockTagType::LOCKTAG_ADVISORY as u8,
            locktag_lockmethodid: pg_sys::USER_LOCKMETHOD as u8,
        })
    }

    /// Takes the lock exclusively until the transaction ends. A prepared transaction keeps it.
    pub fn take(&self) {
        // SAFETY: the tag is valid, and the transaction releases the lock.
        unsafe { pg_sys::LockAcquire(&self.0, EXCLUSIVE, false, false) };
    }

    /// As [`Lock::take`], but a rollback to a savepoint does not release it.
    pub fn take_past_savepoints(&self) {
        // SAFETY: a transaction is open, so both owners are alive. An abort sets the current one anew.
        unsafe {
            let owner = (&raw mut pg_sys::CurrentResourceOwner).replace(pg_sys::TopTransactionResourceOwner);
            self.take();
            pg_sys::CurrentResourceOwner = owner;
        }
    }

    /// As [`Lock::take`], unless it would have to wait.
    pub fn try_take(&self) -> bool {
        // SAFETY: as above.
        unsafe {
            pg_sys::LockAcquire(&self.0, EXCLUSIVE, false, true)
                != pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
        }
    }

    /// As [`Lock::take`], in shared mode.
    pub fn share(&self) {
        // SAFETY: as above.
        unsafe { pg_sys::LockAcquire(&self.0, SHARED, false, false) };
    }

    /// The other transactions that hold it now, prepared ones included.
    pub fn holders(&self) -> Vec<Holder> {
        let mut count = 0;
        // SAFETY: the server returns an array of that many, in the current memory context.
        unsafe {
            let holders = pg_sys::GetLockConflicts(&self.0, EXCLUSIVE, &mut count);
            std::slice::from_raw_parts(holders, count as usize).iter().copied().map(Holder).collect()
        }
    }

    pub fn while_held<T>(&self, work: impl FnOnce() -> T) -> T {
        self.take();
        let result = work();
        // SAFETY: it was taken above.
        unsafe { pg_sys::LockRelease(&self.0, EXCLUSIVE, false) };
        result
    }

    /// Whether no other transaction has taken it. It never waits.
    pub fn is_free(&self) -> bool {
        // SAFETY: the lock is released only if it was granted.
        unsafe {
            pg_sys::LockAcquire(&self.0, SHARED, false, true)
                != pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
                && pg_sys::LockRelease(&self.0, SHARED, false)
        }
    }
}

pub struct Holder(pg_sys::VirtualTransactionId);

impl Holder {
    pub fn has_ended(&self) -> bool {
        // SAFETY: any identifier may be asked about, and this does not wait.
        unsafe { pg_sys::VirtualXactLock(self.0, false) }
    }
}

/// Releases the locks that `read` takes as soon as it returns. A savepoint would do that too, but Citus would notice
/// it.
pub fn briefly<T>(read: impl FnOnce() -> T) -> T {
    use pg_sys::ResourceReleasePhase::*;
    // SAFETY: the new owner is a child of the current one, so the abort that follows an error releases it too.
    // Whatever the read has opened, it has closed by the time that it returns.
    unsafe {
        let outer = pg_sys::CurrentResourceOwner;
        let own = pg_sys::ResourceOwnerCreate(outer, c"fhir_ext brief read".as_ptr());
        pg_sys::CurrentResourceOwner = own;
        let result = read();
        for phase in [RESOURCE_RELEASE_BEFORE_LOCKS, RESOURCE_RELEASE_LOCKS, RESOURCE_RELEASE_AFTER_LOCKS] {
            pg_sys::ResourceOwnerRelease(own, phase, false, false);
        }
        pg_sys::CurrentResourceOwner = outer;
        pg_sys::ResourceOwnerDelete(own);
        result
    }
}
