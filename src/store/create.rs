//! Making and dropping a store and its optional indexes.

use fhir_core::error::quoted;
use fhir_core::registry::{EXTRACTOR_VERSION, Registry};
use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::Oid;

use super::feature::{self, Tables};
use super::format::{AnyStore, FORMAT_VERSION};
use super::partitions::Relation;
use super::{Store, registry_cache, triggers};
use crate::pg::datum::Value;
use crate::pg::sql::{self, texts};
use crate::pg::{catalog, scope};

fn listed(names: fn(&Tables) -> &'static [&'static str]) -> Vec<&'static str> {
    feature::all().flat_map(|feature| names(&feature.tables)).copied().collect()
}

/// The tables of every store, and the optional ones that this store has.
fn tables_in(schema: Oid) -> Vec<&'static str> {
    let optional = feature::all().map(|feature| feature.tables.optional);
    let present = optional.filter(|names| names.first().is_some_and(|first| find(first, schema).is_some()));
    listed(|tables| tables.names).into_iter().chain(present.flatten().copied()).collect()
}

fn find(relation: &str, schema: Oid) -> Option<Oid> {
    catalog::relation_named(&sql::c_text(relation).ok()?, schema)
}

fn definition() -> String {
    feature::all().map(|feature| feature.tables.definition).collect()
}

pub fn create(name: &str, fhir_version: &str, time_zone: &str) -> Result<()> {
    let registry = Registry::new(fhir_version, time_zone)?;
    if name.is_empty() || name.len() > 63 || name.starts_with("pg_") || name.contains('@') {
        return Err(Error::invalid(format!("{} cannot be the name of a store", quoted(name)))
            .with_hint("A name has 1 to 63 bytes, no @, and does not start with pg_."));
    }
    let zone = registry.time_zone.iana_name().unwrap_or(time_zone);
    let existing = catalog::schema_named(name);
    if let Some(store) = AnyStore::find(Some(name))?.pop() {
        return adopt(&store, fhir_version, zone);
    }
    let schema = catalog::quoted_name(name);
    scope::with_safe_path(|| {
        if existing.is_none() {
            sql::run_script(&format!("CREATE SCHEMA {schema}"))?;
        }
        check_schema_owner(name)?;
        let has_lz4 = texts(
            "SELECT name FROM pg_settings WHERE name = 'default_toast_compression' AND 'lz4' = ANY (enumvals)",
            &[],
        )?;
        let compression = if has_lz4.is_empty() { "" } else { "COMPRESSION lz4" };
        sql::run_script(&definition().replace("@compression@", compression).replace("@store@", &schema))?;
        let store = AnyStore::named(name)?;
        triggers::create(&store)?;
        add_store_row(&store, FORMAT_VERSION, [fhir_version, zone], existing.is_none())?;
        add_first_rows(&store)?;
        let relations = [listed(|tables| tables.names), listed(|tables| tables.sequences)].concat();
        make_private(name, &relations, existing.is_none())
    })
}

/// Makes an empty store of the tables that a schema-only restore has left, keeping their grants and policies.
fn adopt(store: &AnyStore, fhir_version: &str, time_zone: &str) -> Result<()> {
    let exists =
        || Error::new(SqlState("42P06"), format!("the store {} exists already", quoted(&store.name)));
    store.check_owners()?;
    if store.format()?.is_some() {
        return Err(exists());
    }
    store.require_owner()?;
    let format = store.check_not_newer(store.format_of_tables()?)?;
    scope::as_role(store.owner, || {
        store.run_each("LOCK TABLE @store@.resource, @store@.store")?;
        for table in ["store", "resource", "head", "history", "log", "parameter"] {
            if !texts(&store.sql(&format!("SELECT 'x' FROM @store@.{table} LIMIT 1")), &[])?.is_empty() {
                return Err(exists().with_hint("A restore may be filling it."));
            }
        }
        add_store_row(store, format, [fhir_version, time_zone], false)?;
        store.migrate()?;
        add_first_rows(store)
    })
}

fn add_store_row(
    store: &AnyStore,
    format: i32,
    [fhir_version, zone]: [&str; 2],
    owns_schema: bool,
) -> Result<()> {
    let row = [Value::Int4(format), Value::Text(fhir_version), Value::Text(zone), Value::Bool(owns_schema)];
    texts(&store.sql("INSERT INTO @store@.store VALUES ($1, $2, $3, $4)"), &row).map(std::mem::drop)
}

fn add_first_rows(store: &AnyStore) -> Result<()> {
    store.run_each(&format!(
        "INSERT INTO @store@.registry VALUES (0, 0, {EXTRACTOR_VERSION}) ON CONFLICT DO NOTHING"
    ))?;
    listed(|tables| tables.first_rows).into_iter().try_for_each(|statement| store.run_each(statement))
}

pub fn private_tables() -> Vec<&'static str> {
    listed(|tables| tables.names).into_iter().filter(|name| *name != "resource").collect()
}

/// A schema's owner could replace our tables with their own, whose triggers would then run as the store's owner.
fn check_schema_owner(name: &str) -> Result<()> {
    let lesser = catalog::schema_named(name)
        .and_then(|schema| catalog::untrusted_schema_owner(schema, scope::current_role()));
    let Some(owner) = lesser.map(catalog::role_name) else { return Ok(()) };
    let message =
        format!("the schema {} belongs to {}, who would gain your rights", quoted(name), quoted(&owner));
    Err(Error::new(SqlState::MISSING_RIGHT, message)
        .with_hint("Create the store as that role, or under a new name."))
}

/// Whoever owns one of the tables can put triggers on it, which would run as the store's owner.
pub(super) fn check_owners(schema: Oid, name: &str, owner: Oid) -> Result<()> {
    let mut owners =
        tables_in(schema).into_iter().filter_map(|table| catalog::table_owner(find(table, schema)?));
    let parts = match (
        owners.all(|other| other == owner),
        catalog::untrusted_schema_owner(schema, owner).is_none(),
    ) {
        (true, true) => return Ok(()),
        (false, _) => "the tables",
        (true, false) => "the schema and the tables",
    };
    Err(Error::new(SqlState::NOT_READY, format!("{parts} of store {} have different owners", quoted(name)))
        .with_hint("Give all of them to one role, as REASSIGN OWNED does."))
}

/// Enables row-level security with no policy, which keeps the private tables closed even under `GRANT … ON ALL TABLES`
/// or `pg_write_all_data`. A table without a primary key gets `REPLICA IDENTITY FULL`, or a publication of all tables
/// would block its updates.
fn guard_private_tables(name: &str, relations: &[&str]) -> Result<()> {
    const GUARDS: &str = "
        SELECT format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY', c.oid::regclass)
            || CASE WHEN EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary) THEN '' ELSE ', REPLICA IDENTITY FULL' END
        FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE nspname = $1 AND relname = ANY ($2) AND relkind = 'r' AND relname <> 'resource'";
    let statements = texts(GUARDS, &[Value::Text(name), Value::Texts(relations)])?;
    statements.iter().try_for_each(sql::run_script)
}

/// Undoes whatever `ALTER DEFAULT PRIVILEGES` has granted on the new objects, and guards the tables among them.
pub fn make_private(name: &str, relations: &[&str], owns_schema: bool) -> Result<()> {
    let query = "
        WITH schema AS (SELECT oid, nspowner, nspacl FROM pg_namespace WHERE nspname = $1),
        object (title, owner, acl) AS (
            SELECT format('TABLE %s', c.oid::regclass), relowner, relacl
            FROM pg_class c JOIN schema ON schema.oid = relnamespace WHERE relname = ANY ($2)
            UNION ALL SELECT format('SCHEMA %I', $1), nspowner, nspacl FROM schema WHERE $3
        )
        SELECT DISTINCT format('REVOKE ALL ON %s FROM %s', title, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
        FROM object, aclexplode(acl) WHERE grantee <> owner";
    let statements = texts(query, &[Value::Text(name), Value::Texts(relations), Value::Bool(owns_schema)])?;
    statements.iter().try_for_each(sql::run_script)?;
    guard_private_tables(name, relations)
}

/// Drops a store in any state. A user's view over the store makes the drop fail. The schema is kept if it holds a
/// user's table.
pub fn drop(store: &AnyStore) -> Result<()> {
    const OTHERS: &str = "
        SELECT 'x' FROM pg_depend WHERE refclassid = 'pg_namespace'::regclass AND refobjid = $1 AND deptype = 'n'";
    store.require_owner()?;
    store.check_owners()?;
    store.format()?;
    let owns_schema = store.sql("SELECT 'x' FROM @store@.store WHERE owns_schema");
    let owns_schema = !store.with_latest_as_owner(|| texts(&owns_schema, &[]))?.is_empty();
    catalog::relation_named(c"store", store.schema).into_iter().for_each(registry_cache::forget);
    let existing = |names: Vec<&str>| {
        let found = names.into_iter().filter(|name| find(name, store.schema).is_some());
        Vec::from_iter(found.map(|name| format!("@store@.{name}"))).join(", ")
    };
    scope::with_safe_path(|| {
        let tables = existing(tables_in(store.schema));
        store.run_each(&format!("DROP TABLE {tables}"))?;
        match existing(listed(|tables| tables.sequences)).as_str() {
            "" => {}
            sequences => store.run_each(&format!("DROP SEQUENCE {sequences}"))?,
        }
        if owns_schema && texts(OTHERS, &[Value::Oid(store.schema)])?.is_empty() {
            store.run_each("DROP SCHEMA @store@")?;
        }
        Ok(())
    })
}

/// Recreates missing indexes, such as those that `DROP EXTENSION … CASCADE` drops, and returns their names.
pub fn restore_indexes(store: &AnyStore) -> Result<Vec<&'static str>> {
    let mut made = Vec::new();
    for statement in feature::all().flat_map(|feature| feature.tables.definition.split(";\n")) {
        let word_after = |start: &str| statement.split_once(start)?.1.split(' ').next();
        if let Some(name) = word_after("CREATE INDEX ").or_else(|| word_after("CREATE UNIQUE INDEX ")) {
            if find(name, store.schema).is_none() {
                store.run_each(statement)?;
                made.push(name);
            }
        } else if word_after("ALTER INDEX @store@.").is_some_and(|name| made.contains(&name)) {
            store.run_each(statement)?;
        }
    }
    Ok(made)
}

pub fn set_index(store: &Store, kind: &str, enabled: bool) -> Result<()> {
    store.require_owner()?;
    let (name, definition) = match kind {
        "contains" => (Relation::HEAD_TRIGRAMS.name, "head USING gin (fhir_internal.trigrams(packed))"),
        "text" => (
            Relation::RESOURCE_WORDS.name,
            "resource USING gin (array_to_tsvector(fhir_internal.words(resource)))",
        ),
        _ => {
            return Err(Error::invalid(format!("there is no optional index {}", quoted(kind)))
                .with_hint("Use 'contains' or 'text'."));
        }
    };
    let statement = match (store.relation(name).is_ok(), enabled, name.to_string_lossy()) {
        (false, true, name) => format!("CREATE INDEX {name} ON @store@.{definition}"),
        (true, false, name) => format!("DROP INDEX @store@.{name}"),
        _ => return Ok(()),
    };
    scope::with_safe_path(|| sql::run_script(&store.sql(&statement)))
}

/// Moves the old versions and their indexes, which holds up writers until the transaction ends.
pub fn set_history_tablespace(store: &Store, tablespace: &str) -> Result<()> {
    const MOVES: &str = "
        SELECT format('ALTER TABLE %s SET TABLESPACE %I', $1::oid::regclass, $2)
        UNION ALL
        SELECT format('ALTER INDEX %s SET TABLESPACE %I', indexrelid::regclass, $2) FROM pg_index WHERE indrelid = $1::oid";
    store.require_owner()?;
    let values = [Value::Int8(store.relation(c"history")?.to_u32().into()), Value::Text(tablespace)];
    scope::with_safe_path(|| texts(MOVES, &values)?.iter().try_for_each(sql::run_script))
}
