//! Running SQL on a store's tables.
//!
//! On a distributed store, a statement on the tables of resources runs on each shard, and their rows come one
//! after another. So it must name no other table, and nothing may rest on its order, limit or aggregates.

use fhir_core::Result;
use fhir_core::packed::hash::Key;

use super::Store;
use crate::citus::layout::reads_shards;
use crate::pg::datum::{Row, Value};
use crate::pg::scope;
use crate::pg::sql::{self, Access, Flow, InSchema, OnRow};

impl Store {
    /// Puts the schema in the place of `@store@`.
    pub fn sql(&self, template: &str) -> InSchema<'_> {
        let narrowed = self.shard().map(|shard| shard.narrow(template));
        let text = narrowed.as_deref().unwrap_or(template).replace("@store@", &self.quoted_name);
        InSchema { text, schema: self.schema, schema_name: &self.name }
    }

    /// The private tables are reached only so. Nothing that a user wrote may run inside.
    pub fn as_owner<T>(&self, work: impl FnOnce() -> T) -> T {
        scope::as_role(self.owner, work)
    }

    /// Reads as the owner, under the active snapshot. A shard reads under its latest.
    pub fn select(&self, template: &str, access: Access, values: &[Value], on_row: OnRow) -> Result<()> {
        self.select_among(None, template, access, values, on_row)
    }

    /// As [`Store::select`], for a statement that may be known to find only resources with these keys.
    pub fn select_among(
        &self,
        keys: Option<&[Key]>,
        template: &str,
        access: Access,
        values: &[Value],
        on_row: OnRow,
    ) -> Result<()> {
        match self.cluster().filter(|_| reads_shards(template)) {
            Some(cluster) => cluster.select(keys, template, access, values, on_row),
            None => self.as_owner(|| sql::run(&self.sql(template), access, true, values, on_row)).map(drop),
        }
    }

    /// As [`Store::select`], into a list.
    pub fn collect<T>(
        &self,
        template: &str,
        values: &[Value],
        read: impl FnMut(Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.gather(None, template, values, read)
    }

    /// As [`Store::collect`], for a statement that finds only resources with these keys.
    pub fn collect_for<T>(
        &self,
        keys: &[Key],
        template: &str,
        values: &[Value],
        read: impl FnMut(Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.gather(Some(keys), template, values, read)
    }

    fn gather<T>(
        &self,
        keys: Option<&[Key]>,
        template: &str,
        values: &[Value],
        mut read: impl FnMut(Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut rows = Vec::new();
        self.select_among(keys, template, Access::InOrder, values, &mut |row| {
            rows.push(read(row)?);
            Ok(Flow::Continue)
        })?;
        Ok(rows)
    }

    /// Writes as the owner, and returns the number of rows. It does not reach the shards.
    pub fn modify(&self, template: &str, values: &[Value]) -> Result<u64> {
        self.as_owner(|| {
            sql::run(&self.sql(template), Access::Indexed, false, values, &mut |_| Ok(Flow::Continue))
        })
    }

    /// As [`Store::modify`], for rows of the resources with these keys.
    pub fn modify_for(&self, keys: &[Key], template: &str, values: &[Value]) -> Result<u64> {
        self.as_owner(|| self.change_for(keys, template, values, &mut |_| Ok(Flow::Continue)))
    }

    /// Writes or locks rows of the resources with these keys, as the caller. On a shard that is the owner.
    pub fn change_for(&self, keys: &[Key], template: &str, values: &[Value], on_row: OnRow) -> Result<u64> {
        match self.cluster() {
            Some(cluster) => cluster.modify(keys, template, values, on_row),
            None => sql::run(&self.sql(template), Access::Indexed, false, values, on_row),
        }
    }
}
