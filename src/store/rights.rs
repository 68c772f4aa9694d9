//! Read, write and admin, each made of ordinary grants so that `pg_dump` keeps them.
//!
//! Writes run as the caller, so the server checks those. Reads begin in the private tables, as the owner,
//! so they are checked here first.

use fhir_core::error::quoted;
use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::Oid;

use super::Store;
use super::partitions::Relation;
use crate::pg::catalog::{self, Privilege};
use crate::pg::{scope, sql};

impl Store {
    pub fn require_read(&self) -> Result<()> {
        self.require("read", self.may(Privilege::Select, self.oid_of(Relation::RESOURCE)?))
    }

    pub fn require_write(&self) -> Result<()> {
        self.require(
            "write",
            self.may(Privilege::Select, self.oid_of(Relation::RESOURCE)?)
                && self.may(Privilege::Delete, self.oid_of(Relation::RESOURCE)?),
        )
    }

    /// Checks `INSERT`, `UPDATE` and `DELETE`, for a write that runs as the owner and so bypasses PostgreSQL's check.
    pub fn require_every_write(&self) -> Result<()> {
        self.require_write()?;
        self.require(
            "write",
            self.may(Privilege::Insert, self.oid_of(Relation::RESOURCE)?)
                && self.may(Privilege::Update, self.oid_of(Relation::RESOURCE)?),
        )
    }

    /// An admin is a role with `REFERENCES` on the table `store`. That privilege exposes no data, and no built-in role
    /// has it.
    pub fn require_admin(&self) -> Result<()> {
        self.require("admin", self.may(Privilege::References, self.relation(c"store")?))
    }

    /// For output that names resources whatever the policies say. An admin whom a policy limits is refused.
    pub fn require_admin_of_all(&self) -> Result<()> {
        self.require_admin()?;
        if self.has_policies()? { self.require_owner() } else { Ok(()) }
    }

    pub fn require_owner(&self) -> Result<()> {
        self.any().require_owner()
    }

    /// Whether row-level security limits what the caller sees.
    pub fn has_policies(&self) -> Result<bool> {
        Ok(catalog::has_policies(self.oid_of(Relation::RESOURCE)?))
    }

    fn may(&self, privilege: Privilege, table: Oid) -> bool {
        catalog::may_use_schema(self.schema) && catalog::may(privilege, table)
    }

    fn require(&self, level: &str, is_held: bool) -> Result<()> {
        if is_held {
            return Ok(());
        }
        let role = catalog::role_name(scope::current_role()).replace('\'', "''");
        Err(Error::new(
            SqlState::MISSING_RIGHT,
            format!("permission denied for FHIR store {}", quoted(&self.name)),
        )
        .with_hint(format!("Its owner can run fhir_grant('{role}', '{level}').")))
    }
}

pub fn grant(store: &Store, role: &str, level: &str) -> Result<()> {
    const READ: &str = "USAGE ON SCHEMA @store@";
    const WRITE: &str = "SELECT, INSERT, UPDATE, DELETE ON @store@.resource";
    let privileges: &[&str] = match level {
        "read" => &[READ, "SELECT ON @store@.resource"],
        "write" => &[READ, WRITE],
        "admin" => &[READ, WRITE, "REFERENCES ON @store@.store"],
        _ => {
            return Err(Error::invalid(format!("unknown right {}", quoted(level)))
                .with_hint("Use 'read', 'write' or 'admin'."));
        }
    };
    let grantee = grantee(store, role)?;
    privileges.iter().try_for_each(|privilege| {
        sql::run_script(&store.sql(&format!("GRANT {privilege} TO ")).followed_by(&grantee))
    })
}

pub fn revoke(store: &Store, role: &str) -> Result<()> {
    let grantee = grantee(store, role)?;
    if role == catalog::role_name(store.owner) {
        return Err(Error::invalid("the owner of a store keeps its rights"));
    }
    // A schema that was there before the store has other uses.
    let owns_schema = store.owns_schema()?;
    let objects =
        ["@store@.resource, @store@.store"].into_iter().chain(owns_schema.then_some("SCHEMA @store@"));
    objects.into_iter().try_for_each(|object| {
        sql::run_script(&store.sql(&format!("REVOKE ALL ON {object} FROM ")).followed_by(&grantee))
    })
}

fn grantee(store: &Store, role: &str) -> Result<String> {
    store.require_owner()?;
    match role {
        "" => Err(Error::invalid("a role needs a name")),
        "PUBLIC" | "public" => Ok("PUBLIC".to_owned()),
        _ => Ok(catalog::quoted_name(role)),
    }
}
