//! A store of any format: finding it, refusing any format but this library's, and migrating an older one.
//!
//! The files of `sql/migrations` are installed in the function `fhir_internal.migration`. So a new
//! installation has them too, for a dump that is restored into it.

use fhir_core::error::quoted;
use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::Oid;

use super::create;
use super::triggers::{self, Triggers};
use crate::pg::datum::Value;
use crate::pg::sql::{self, Flow, InSchema, texts};
use crate::pg::{catalog, extension, scope};

/// `store.format_version` has it as its default.
pub const FORMAT_VERSION: i32 = 2;

/// What every format has in common: the tables `store` and `head`, and the column `format_version`.
pub struct AnyStore {
    pub schema: Oid,
    pub name: String,
    pub owner: Oid,
}

impl AnyStore {
    pub fn in_schema(schema: Oid) -> Option<Self> {
        let owner_of = |table| catalog::table_owner(catalog::relation_named(table, schema)?);
        let (owner, _) = owner_of(c"store").zip(owner_of(c"head"))?;
        Some(Self { schema, name: catalog::schema_name(schema)?, owner })
    }

    pub fn named(name: &str) -> Result<Self> {
        Self::find(Some(name))?.pop().ok_or_else(|| super::unknown(name))
    }

    /// Every store of the database, or the one of that name.
    pub fn find(name: Option<&str>) -> Result<Vec<Self>> {
        const SELECT: &str = "
            SELECT schema.oid
            FROM pg_class store
            JOIN pg_namespace schema ON schema.oid = store.relnamespace
            JOIN pg_attribute ON attrelid = store.oid AND attname = 'format_version' AND atttypid = 'integer'::regtype
            WHERE EXISTS (SELECT FROM pg_attribute WHERE attrelid = store.oid AND attname = 'fhir_version')
              AND store.relname = 'store' AND store.relpersistence <> 't' AND nspname::text = coalesce($1, nspname)
            ORDER BY nspname";
        let mut stores = Vec::new();
        scope::with_safe_path(|| {
            sql::run_once(SELECT, &[Value::text_or_null(name)], &mut |row| {
                stores.extend(Self::in_schema(row.get(0)?));
                Ok(Flow::Continue)
            })
        })?;
        Ok(stores)
    }

    pub fn require_owner(&self) -> Result<()> {
        if catalog::has_rights_of(self.owner) {
            return Ok(());
        }
        Err(Error::new(
            SqlState::MISSING_RIGHT,
            format!("must be owner of FHIR store {}", quoted(&self.name)),
        ))
    }

    pub fn check_owners(&self) -> Result<()> {
        create::check_owners(self.schema, &self.name, self.owner)
    }

    pub fn require_current(&self) -> Result<()> {
        extension::check_version()?;
        match self.known_format()? {
            FORMAT_VERSION => Ok(()),
            older => {
                Err(self.outdated(format!("its format {older} is older than this version of fhir_ext reads")))
            }
        }
    }

    /// Returns the format that the store had. One that is up to date is not even locked.
    pub fn migrate(&self) -> Result<i32> {
        if self.known_format()? == FORMAT_VERSION {
            return Ok(FORMAT_VERSION);
        }
        self.check_may_upgrade()?;
        // As the owner, since a migration can fire what the owner has attached to the tables.
        scope::as_role(self.owner, || {
            self.run_each("LOCK TABLE @store@.resource")?;
            let (found, relations) = (self.known_format()?, self.relations()?);
            if found == FORMAT_VERSION {
                return Ok(found);
            }
            let old_triggers = Triggers::of(self)?;
            old_triggers.check_no_relative().map_err(|error| {
                self.located(error)
                    .with_hint("End the inheritance with NO INHERIT or DETACH PARTITION, and upgrade again.")
            })?;
            triggers::without(self, || {
                (found..FORMAT_VERSION).try_for_each(|format| self.migrate_from(format))
            })?;
            if !old_triggers.have_recorded_all() {
                triggers::demand_repair(self)?;
            }
            let after = self.relations()?;
            let new =
                Vec::from_iter(after.iter().filter(|name| !relations.contains(name)).map(String::as_str));
            create::make_private(&self.name, &new, false)?;
            extension::announce_upgrade();
            Ok(found)
        })
    }

    /// An upgrade would miss the rows that are newer than a fixed snapshot.
    pub fn check_may_upgrade(&self) -> Result<()> {
        if !extension::is_in_script() && !scope::snapshot_is_fixed() {
            return Ok(());
        }
        Err(self
            .refusal("it cannot be migrated by an extension's script, or above READ COMMITTED".into())
            .with_hint("Run fhir_upgrade() in a transaction of its own, at READ COMMITTED."))
    }

    fn migrate_from(&self, format: i32) -> Result<()> {
        const SELECT: &str = "SELECT script FROM fhir_internal.migration($1) script WHERE script IS NOT NULL";
        self.run_each(&texts(SELECT, &[Value::Int4(format)])?.pop().ok_or_else(|| {
            self.refusal(format!("this version of fhir_ext has no migration from format {format}"))
        })?)?;
        self.run_each(&format!("UPDATE @store@.store SET format_version = {}", format + 1))
    }

    /// `None` for tables that were restored without their rows.
    pub fn format(&self) -> Result<Option<i32>> {
        let (select, mut format) = (self.sql("SELECT format_version FROM @store@.store"), None);
        // The store, or its migration, may be newer than the transaction's snapshot.
        self.with_latest_as_owner(|| {
            sql::run(&select, sql::Access::Indexed, true, &[], &mut |row| {
                format = Some(row.get(0)?);
                Ok(Flow::Stop)
            })
        })?;
        format.map(|format| self.check_not_newer(format)).transpose()
    }

    /// The format that the tables were made for, whether or not they have rows.
    pub fn format_of_tables(&self) -> Result<i32> {
        const DEFAULT: &str = "
            SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum)
            WHERE adrelid = $1 AND attname = 'format_version'";
        let table = Value::Oid(catalog::relation_named(c"store", self.schema).unwrap_or(Oid::INVALID));
        let default = self.with_latest_as_owner(|| texts(DEFAULT, &[table]))?.pop();
        // Format 1 had no default.
        Ok(default.and_then(|text| text.parse().ok()).unwrap_or(1))
    }

    pub fn has_current_tables(&self) -> Result<bool> {
        Ok(self.format_of_tables()? == FORMAT_VERSION
            && catalog::relation_named(c"registry", self.schema).is_some())
    }

    pub fn check_not_newer(&self, format: i32) -> Result<i32> {
        if format <= FORMAT_VERSION {
            return Ok(format);
        }
        Err(self
            .refusal(format!("its format {format} is unknown to this version of fhir_ext"))
            .with_hint("Install the release that wrote it, or a later one."))
    }

    fn known_format(&self) -> Result<i32> {
        self.format()?.ok_or_else(|| self.unfilled())
    }

    pub fn unfilled(&self) -> Error {
        self.refusal("its tables have not been given their rows".into()).with_hint(
            "Wait for a restore or a subscription to fill them. After a restore of the schema alone, \
             fhir_create_store makes them an empty store, and fhir_drop_store removes them.",
        )
    }

    pub fn outdated(&self, message: String) -> Error {
        self.refusal(message).with_hint("Its owner can migrate it with SELECT * FROM fhir_upgrade().")
    }

    fn relations(&self) -> Result<Vec<String>> {
        texts("SELECT relname::text FROM pg_class WHERE relnamespace = $1", &[Value::Oid(self.schema)])
    }

    pub fn with_latest_as_owner<T>(&self, work: impl FnOnce() -> T) -> T {
        scope::as_role(self.owner, || scope::with_latest_snapshot(work))
    }

    pub fn sql(&self, template: &str) -> InSchema<'_> {
        let text = template.replace("@store@", &catalog::quoted_name(&self.name));
        InSchema { text, schema: self.schema, schema_name: &self.name }
    }

    /// Runs a script whose statements end their lines. One at a time, since Citus passes the whole text of a
    /// script on with each of its statements.
    pub fn run_each(&self, script: &str) -> Result<()> {
        script.split(";\n").try_for_each(|statement| sql::run_script(&self.sql(statement)))
    }

    pub fn refusal(&self, message: String) -> Error {
        self.located(Error::new(SqlState::NOT_READY, message))
    }

    pub fn located(&self, error: Error) -> Error {
        error.at(format_args!("store {}", quoted(&self.name)))
    }
}
