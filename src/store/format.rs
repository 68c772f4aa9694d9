//! A store's format: refusing any but this library's, and migrating an older one.
//!
//! `scripts/internal/lay-out-extension` puts the files of `sql/migrations` into the function
//! `fhir_internal.migration`. So a new installation has them too, for a dump that is restored into it.

use fhir_core::error::quoted;
use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::Oid;

use super::create::{close, texts};
use crate::pg::datum::Value;
use crate::pg::sql::{self, Flow};
use crate::pg::{catalog, extension, scope};

pub const FORMAT_VERSION: i32 = 1;

/// What every format has in common: the tables `store` and `head`, and the column `format_version`.
pub struct AnyStore {
    pub name: String,
    pub owner: Oid,
}

impl AnyStore {
    /// Every store of the database, or the one of that name.
    pub fn find(name: Option<&str>) -> Result<Vec<Self>> {
        const SELECT: &str = "
            SELECT nspname::text, store.relowner::bigint
            FROM pg_class store
            JOIN pg_namespace schema ON schema.oid = store.relnamespace
            JOIN pg_class head ON head.relnamespace = schema.oid AND head.relname = 'head' AND head.relkind = 'r'
            JOIN pg_attribute ON attrelid = store.oid AND attname = 'format_version'
            WHERE store.relname = 'store' AND store.relkind = 'r' AND store.relpersistence <> 't'
                AND nspname::text = coalesce($1, nspname)
            ORDER BY nspname";
        let mut stores = Vec::new();
        scope::with_safe_path(|| {
            sql::run_once(SELECT, &[Value::text_or_null(name)], &mut |row| {
                let owner = Oid::from(row.get::<i64>(1)? as u32);
                stores.push(Self { name: row.get::<&str>(0)?.to_owned(), owner });
                Ok(Flow::Continue)
            })
        })?;
        match name {
            Some(name) if stores.is_empty() => Err(super::unknown(name)),
            _ => Ok(stores),
        }
    }

    pub fn require_current(&self) -> Result<()> {
        extension::check_version()?;
        match self.known_format()? {
            FORMAT_VERSION => Ok(()),
            older => Err(self
                .refusal(format!("its format {older} is older than this version of fhir_ext reads"))
                .with_hint("Its owner can migrate it with SELECT * FROM fhir_upgrade().")),
        }
    }

    /// Returns the format that the store had. One that is up to date is not even locked.
    pub fn migrate(&self) -> Result<i32> {
        if !catalog::has_rights_of(self.owner) {
            let message = format!("must be owner of FHIR store {}", quoted(&self.name));
            return Err(Error::new(SqlState::MISSING_RIGHT, message)
                .with_hint("Name a store of your own, as in fhir_upgrade('fhir')."));
        }
        if self.known_format()? == FORMAT_VERSION {
            return Ok(FORMAT_VERSION);
        }
        if extension::is_in_script() || scope::snapshot_is_fixed() {
            // A migration would miss the rows that are newer than a fixed snapshot.
            return Err(self
                .refusal("it cannot be migrated by an extension's script, or above READ COMMITTED".into())
                .with_hint("Run fhir_upgrade() in a transaction of its own, at READ COMMITTED."));
        }
        // As the owner, since a migration can fire what the owner has attached to the tables.
        scope::as_role(self.owner, || {
            self.run("LOCK TABLE @store@.resource")?;
            let (found, relations) = (self.known_format()?, self.relations()?);
            for format in found..FORMAT_VERSION {
                self.run(&self.migration_from(format)?)?;
                self.run(&format!("UPDATE @store@.store SET format_version = {}", format + 1))?;
            }
            let after = self.relations()?;
            let new =
                Vec::from_iter(after.iter().filter(|name| !relations.contains(name)).map(String::as_str));
            close(&self.name, &new, false)?;
            extension::announce_upgrade();
            Ok(found)
        })
    }

    fn migration_from(&self, format: i32) -> Result<String> {
        const SELECT: &str = "SELECT script FROM fhir_internal.migration($1) script WHERE script IS NOT NULL";
        texts(SELECT, &[Value::Int4(format)])?.pop().ok_or_else(|| {
            self.refusal(format!("this version of fhir_ext has no migration from format {format}"))
        })
    }

    fn known_format(&self) -> Result<i32> {
        let (select, mut format) = (self.sql("SELECT format_version FROM @store@.store"), None);
        // The store, or its migration, may be newer than the transaction's snapshot.
        scope::as_role(self.owner, || {
            scope::with_latest_snapshot(|| {
                sql::run(&select, sql::Access::Indexed, true, &[], &mut |row| {
                    format = Some(row.get(0)?);
                    Ok(Flow::Stop)
                })
            })
        })?;
        match format {
            None => {
                Err(Error { state: SqlState::DAMAGED, ..self.refusal("its table \"store\" is empty".into()) })
            }
            Some(newer) if newer > FORMAT_VERSION => Err(self
                .refusal(format!("its format {newer} is unknown to this version of fhir_ext"))
                .with_hint("Install the release that wrote it, or a later one.")),
            Some(format) => Ok(format),
        }
    }

    fn relations(&self) -> Result<Vec<String>> {
        const SELECT: &str = "SELECT relname::text FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace WHERE nspname = $1";
        texts(SELECT, &[Value::Text(&self.name)])
    }

    fn sql(&self, template: &str) -> String {
        template.replace("@store@", &catalog::quoted_name(&self.name))
    }

    fn run(&self, template: &str) -> Result<()> {
        sql::run_script(&self.sql(template))
    }

    fn refusal(&self, message: String) -> Error {
        Error::new(SqlState::NOT_READY, message).at(format_args!("store {}", quoted(&self.name)))
    }
}
