//! Names, owners and rights, from the server's caches.

use std::ffi::{CStr, c_char};

use pgrx::pg_sys::{self, Oid};

use super::process;
use super::scope::current_role;
use super::sql::c_text;

fn valid(oid: Oid) -> Option<Oid> {
    (oid != Oid::INVALID).then_some(oid)
}

/// Copies and frees a string that the server allocated.
fn taken(text: *mut c_char) -> Option<String> {
    // SAFETY: the callers pass null or a fresh, terminated string.
    (!text.is_null()).then(|| unsafe {
        let copy = CStr::from_ptr(text).to_string_lossy().into_owned();
        pg_sys::pfree(text.cast());
        copy
    })
}

pub fn schema_named(name: &str) -> Option<Oid> {
    let name = c_text(name).ok().filter(|_| name.len() < pg_sys::NAMEDATALEN as usize)?;
    // SAFETY: a cache lookup by a terminated name.
    valid(unsafe { pg_sys::get_namespace_oid(name.as_ptr(), true) })
}

pub fn schema_name(schema: Oid) -> Option<String> {
    // SAFETY: a cache lookup.
    taken(unsafe { pg_sys::get_namespace_name(schema) })
}

pub fn database_exists(database: Oid) -> bool {
    // SAFETY: a cache lookup.
    taken(unsafe { pg_sys::get_database_name(database) }).is_some()
}

pub fn role_name(role: Oid) -> String {
    // SAFETY: a cache lookup.
    taken(unsafe { pg_sys::GetUserNameFromId(role, true) }).unwrap_or_default()
}

pub fn relation_named(name: &CStr, schema: Oid) -> Option<Oid> {
    // SAFETY: a cache lookup by a terminated name.
    valid(unsafe { pg_sys::get_relname_relid(name.as_ptr(), schema) })
}

/// A relation's schema and name.
pub fn relation_place(relation: Oid) -> Option<(Oid, String)> {
    // SAFETY: cache lookups.
    unsafe { taken(pg_sys::get_rel_name(relation)).map(|name| (pg_sys::get_rel_namespace(relation), name)) }
}

/// The owner of an ordinary table.
pub fn table_owner(table: Oid) -> Option<Oid> {
    // SAFETY: the cached row is a `pg_class` row, and is released after it has been read.
    unsafe {
        let tuple = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::RELOID as i32, table.into());
        let class = &*pg_sys::GETSTRUCT(tuple.as_mut()?).cast::<pg_sys::FormData_pg_class>();
        let owner = (class.relkind as u8 == pg_sys::RELKIND_RELATION).then_some(class.relowner);
        pg_sys::ReleaseSysCache(tuple);
        owner
    }
}

/// The owner of a schema, who can replace its tables. `None` if that owner can act as `role` anyway.
pub fn untrusted_schema_owner(schema: Oid, role: Oid) -> Option<Oid> {
    use pg_sys::SysCacheIdentifier::{DATABASEOID, NAMESPACEOID};
    /// # Safety
    /// The cache must hold rows that begin with a `T`.
    unsafe fn owner<T>(cache: u32, key: Oid, read: fn(&T) -> Oid) -> Option<Oid> {
        // SAFETY: the row is released after it has been read.
        unsafe {
            let tuple = pg_sys::SearchSysCache1(cache as i32, key.into());
            let owner = read(&*pg_sys::GETSTRUCT(tuple.as_mut()?).cast::<T>());
            pg_sys::ReleaseSysCache(tuple);
            Some(owner)
        }
    }
    // SAFETY: cache lookups, each with the type of its rows.
    unsafe {
        match owner(NAMESPACEOID, schema, |row: &pg_sys::FormData_pg_namespace| row.nspowner) {
            Some(found) if found.to_u32() == pg_sys::ROLE_PG_DATABASE_OWNER => {
                owner(DATABASEOID, pg_sys::MyDatabaseId, |row: &pg_sys::FormData_pg_database| row.datdba)
            }
            found => found,
        }
        .filter(|owner| !can_act_as(*owner, role))
    }
}

/// An identifier, always in quotes.
pub fn quoted_name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

#[derive(Clone, Copy)]
pub enum Privilege {
    Select = pg_sys::ACL_SELECT as isize,
    Insert = pg_sys::ACL_INSERT as isize,
    Update = pg_sys::ACL_UPDATE as isize,
    Delete = pg_sys::ACL_DELETE as isize,
    References = pg_sys::ACL_REFERENCES as isize,
}

pub fn may(privilege: Privilege, table: Oid) -> bool {
    // SAFETY: a cache lookup.
    unsafe {
        pg_sys::pg_class_aclcheck(table, current_role(), privilege as _) == pg_sys::AclResult::ACLCHECK_OK
    }
}

pub fn may_use_schema(schema: Oid) -> bool {
    // SAFETY: a cache lookup.
    unsafe {
        #[cfg(feature = "pg15")]
        let result = pg_sys::pg_namespace_aclcheck(schema, current_role(), pg_sys::ACL_USAGE);
        #[cfg(not(feature = "pg15"))]
        let result = pg_sys::object_aclcheck(
            pg_sys::NamespaceRelationId,
            schema,
            current_role(),
            pg_sys::ACL_USAGE.into(),
        );
        result == pg_sys::AclResult::ACLCHECK_OK
    }
}

pub fn has_rights_of(role: Oid) -> bool {
    // SAFETY: a cache lookup.
    unsafe { pg_sys::has_privs_of_role(current_role(), role) }
}

/// Unlike [`has_rights_of`], it also holds where the rights come only with `SET ROLE`.
pub fn may_become(role: Oid) -> bool {
    can_act_as(current_role(), role)
}

/// From PostgreSQL 16, a membership `WITH INHERIT FALSE, SET FALSE` gives neither the role's rights nor `SET ROLE`.
fn can_act_as(member: Oid, role: Oid) -> bool {
    #[cfg(feature = "pg15")]
    use pg_sys::is_member_of_role as can_set_role;
    #[cfg(not(feature = "pg15"))]
    use pg_sys::member_can_set_role as can_set_role;
    // SAFETY: cache lookups.
    unsafe { pg_sys::has_privs_of_role(member, role) || can_set_role(member, role) }
}

/// Whether row-level security limits what the current role sees of a table.
pub fn has_policies(table: Oid) -> bool {
    // SAFETY: a cache lookup.
    unsafe {
        pg_sys::check_enable_rls(table, Oid::INVALID, false)
            == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
    }
}

/// As [`has_policies`], but it raises no error under `row_security = off`.
pub fn would_have_policies(table: Oid) -> bool {
    // SAFETY: a cache lookup.
    unsafe {
        pg_sys::check_enable_rls(table, Oid::INVALID, true)
            == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
    }
}

pub fn role_named(name: &str) -> Option<Oid> {
    let name = c_text(name).ok()?;
    // SAFETY: a cache lookup by a terminated name.
    valid(unsafe { pg_sys::get_role_oid(name.as_ptr(), true) })
}

/// Whether a role may read a table, and no policy hides a row of it.
pub fn reads_every_row(role: Oid, table: Oid) -> bool {
    // SAFETY: cache lookups.
    unsafe {
        pg_sys::pg_class_aclcheck(table, role, Privilege::Select as _) == pg_sys::AclResult::ACLCHECK_OK
            && pg_sys::check_enable_rls(table, role, true) != pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
    }
}

pub fn size_in_blocks(table: Oid) -> u32 {
    // SAFETY: the table is open and locked while it is measured.
    unsafe {
        let relation = pg_sys::relation_open(table, pg_sys::AccessShareLock as i32);
        let blocks = pg_sys::RelationGetNumberOfBlocksInFork(relation, pg_sys::ForkNumber::MAIN_FORKNUM);
        pg_sys::relation_close(relation, pg_sys::NoLock as i32);
        blocks
    }
}

/// `hashint8`.
pub fn hash_of(number: i64) -> i32 {
    // SAFETY: that function takes a bigint and returns an integer.
    unsafe {
        pg_sys::OidFunctionCall1Coll(pg_sys::F_HASHINT8.into(), Oid::INVALID, number.into()).value() as i32
    }
}

/// An id for an object of this database that is unique across all databases, for use in shared memory.
pub fn server_wide_id(object: Oid) -> i64 {
    i64::from(process::own_database().to_u32()) << 32 | i64::from(object.to_u32())
}
