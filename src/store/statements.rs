//! Running SQL on the tables that are never partitioned, such as `log` and `job`.
//!
//! A statement names them as `@store@.log`. For the tables of resources, see `partitions`.

use fhir_core::Result;

use super::Store;
use crate::pg::datum::{Row, Value};
use crate::pg::scope;
use crate::pg::sql::{self, Access, Flow, InSchema, OnRow};

impl Store {
    /// Puts the schema in the place of `@store@`.
    pub fn sql(&self, template: &str) -> InSchema<'_> {
        self.statement(template.replace("@store@", &self.quoted_name))
    }

    pub(super) fn statement(&self, text: String) -> InSchema<'_> {
        InSchema { text, schema: self.schema, schema_name: &self.name }
    }

    /// The only way to reach the private tables. `work` must not run any code that a user wrote.
    pub fn as_owner<T>(&self, work: impl FnOnce() -> T) -> T {
        scope::as_role(self.owner, work)
    }

    /// Reads as the owner, under the active snapshot.
    pub fn select(&self, template: &str, access: Access, values: &[Value], on_row: OnRow) -> Result<()> {
        self.as_owner(|| sql::run(&self.sql(template), access, true, values, on_row)).map(drop)
    }

    /// As [`Store::select`], into a list.
    pub fn collect<T>(
        &self,
        template: &str,
        values: &[Value],
        read: impl FnMut(Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        collect_rows(read, |on_row| self.select(template, Access::InOrder, values, on_row))
    }

    /// Writes as the owner, and returns the number of rows.
    pub fn modify(&self, template: &str, values: &[Value]) -> Result<u64> {
        self.as_owner(|| {
            sql::run(&self.sql(template), Access::Indexed, false, values, &mut |_| Ok(Flow::Continue))
        })
    }
}

pub(super) fn collect_rows<T>(
    mut read: impl FnMut(Row) -> Result<T>,
    select: impl FnOnce(OnRow) -> Result<()>,
) -> Result<Vec<T>> {
    let mut rows = Vec::new();
    select(&mut |row| {
        rows.push(read(row)?);
        Ok(Flow::Continue)
    })?;
    Ok(rows)
}
