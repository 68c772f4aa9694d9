//! Whether a store's triggers see every write, and what follows when they may not have.
//!
//! A store refuses to answer while one of its triggers is missing or disabled. So that it goes on refusing if a
//! row was written meanwhile, an event trigger notes a checksum of the rows when the first trigger goes, and
//! compares it when all are back. Under `session_replication_role = replica`, a trigger notes the write itself.
//! Both set `registry.needs_repair`, which only `fhir_repair` clears.

use std::cell::Cell;

use fhir_core::error::quoted;
use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::Oid;

use super::format::AnyStore;
use super::placement;
use crate::pg::datum::{Row, Value};
use crate::pg::sql::{self, Access, Flow};
use crate::pg::trigger::{self, Trigger};
use crate::pg::{self, catalog, extension, lock, scope, transaction};

const DEFINITION: &str = include_str!("../../sql/store/triggers.sql");

/// A trigger of [`DEFINITION`], with `tgtype` and `tgenabled` as `pg_trigger` has them.
struct Expected {
    name: &'static str,
    function: &'static str,
    events: i16,
    mode: &'static str,
    /// How many transition tables it has.
    tables: i32,
}

const EXPECTED: [Expected; 7] = [
    Expected { name: "zz_fhir_stamp", function: "stamp", events: 23, mode: "O", tables: 0 },
    Expected { name: "fhir_inserted", function: "record", events: 4, mode: "O", tables: 1 },
    Expected { name: "fhir_updated", function: "record", events: 16, mode: "O", tables: 2 },
    Expected { name: "fhir_deleted", function: "record", events: 8, mode: "O", tables: 1 },
    Expected { name: "fhir_truncated", function: "refuse_truncate", events: 34, mode: "A", tables: 0 },
    Expected { name: "fhir_no_parent", function: "record", events: 9, mode: "O", tables: 1 },
    Expected { name: "fhir_bypassed", function: "note_bypass", events: 29, mode: "R", tables: 0 },
];
/// The first four do the work of a write, and the others guard it.
const WORKING: usize = 4;
/// Format 1 had the first five.
const OLDEST: usize = 5;

/// What the catalog says of the triggers on `resource`.
#[derive(Clone, Default)]
pub struct Triggers {
    missing: Vec<&'static str>,
    /// Disabled, or replaced by another of the same name.
    altered: Vec<&'static str>,
    /// Other triggers that call our functions, as one that was renamed does.
    strays: Vec<String>,
    /// `ENABLE TRIGGER ALL` has made a guard forget that it fires for a replica.
    have_lost_modes: bool,
    /// A table that inherits from `resource`, or that `resource` inherits from.
    relative: Option<String>,
    /// A crash would empty some of the tables of resources, and keep the others.
    are_partly_unlogged: bool,
    fire_for_replica: bool,
    /// Whether a user's trigger or rule could skip a row or change it.
    pub has_user_triggers: bool,
}

thread_local! {
    static ARE_BEING_REPLACED: Cell<bool> = const { Cell::new(false) };
    /// The table whose bypass was last noted, and when.
    static LAST_BYPASS: Cell<Option<(Oid, u64, u64)>> = const { Cell::new(None) };
}

impl Triggers {
    pub fn of(store: &AnyStore) -> Result<Self> {
        Self::on(store, catalog::relation_named(c"resource", store.schema).unwrap_or(Oid::INVALID))
    }

    fn on(store: &AnyStore, table: Oid) -> Result<Self> {
        const TRIGGERS: &str = "
            SELECT tgname::text, tgfoid::regproc::text, tgtype, tgenabled::text, num_nonnulls(tgoldtable, tgnewtable),
                (tgqual IS NULL OR tgname = 'fhir_no_parent') AND (tgattr::text = '' OR tgname = 'fhir_bypassed')
            FROM pg_trigger WHERE tgrelid = $1 AND NOT tgisinternal";
        const TABLE: &str = "
            SELECT relhasrules, coalesce(
                (SELECT inhparent FROM pg_inherits WHERE inhrelid = $1 LIMIT 1),
                (SELECT inhrelid FROM pg_inherits WHERE inhparent = $1 LIMIT 1))::regclass::text,
                EXISTS (SELECT FROM pg_class o WHERE o.relname IN ('head', 'ordered', 'history', 'log')
                    AND o.relnamespace = c.relnamespace AND o.relpersistence <> c.relpersistence)
            FROM pg_class c WHERE oid = $1";
        let table = [Value::Oid(table)];
        let mut found = Self {
            missing: EXPECTED.map(|known| known.name).into(),
            fire_for_replica: true,
            ..Self::default()
        };
        store.with_latest_as_owner(|| {
            sql::run(TRIGGERS, Access::Indexed, true, &table, &mut |row| {
                found.note(row).map(|()| Flow::Continue)
            })?;
            sql::run(TABLE, Access::Indexed, true, &table, &mut |row| {
                found.has_user_triggers |= row.get::<bool>(0)?;
                found.relative = row.get::<Option<&str>>(1)?.map(str::to_owned);
                found.are_partly_unlogged = row.get(2)?;
                Ok(Flow::Continue)
            })
        })?;
        Ok(found)
    }

    /// For a partition, whose triggers were checked on the store's own table.
    pub fn whole(has_user_triggers: bool) -> Self {
        Self { has_user_triggers, ..Self::default() }
    }

    fn note(&mut self, row: Row) -> Result<()> {
        const BEFORE_ROW: i16 = 3;
        let (name, function) = (row.get::<&str>(0)?, row.get::<&str>(1)?.strip_prefix("fhir_internal."));
        let (events, mode, tables, is_unconditional): (i16, &str, i32, bool) =
            (row.get(2)?, row.get(3)?, row.get(4)?, row.get(5)?);
        let Some((position, expected)) = EXPECTED.iter().enumerate().find(|(_, known)| known.name == name)
        else {
            self.has_user_triggers |= events & BEFORE_ROW == BEFORE_ROW;
            self.strays.extend(function.map(|_| name.to_owned()));
            return Ok(());
        };
        self.missing.retain(|missing| *missing != name);
        let is_ours =
            (function, events, tables) == (Some(expected.function), expected.events, expected.tables);
        let fires = is_unconditional && (matches!(mode, "O" | "A") || mode == expected.mode);
        self.altered.extend((!is_ours || !fires).then_some(expected.name));
        self.fire_for_replica &= position >= WORKING || mode == "A";
        self.have_lost_modes |= mode == "O" && expected.mode != "O";
        Ok(())
    }

    pub fn are_whole(&self) -> bool {
        self.missing.is_empty() && self.altered.is_empty()
    }

    /// Whether the triggers that every format has had are there, and fire.
    pub fn have_recorded_all(&self) -> bool {
        let is_sound =
            |known: &Expected| !self.missing.contains(&known.name) && !self.altered.contains(&known.name);
        EXPECTED[..OLDEST].iter().all(is_sound)
    }

    pub fn check(&self) -> Result<()> {
        self.check_no_relative()?;
        if self.are_partly_unlogged {
            return Err(Error::new(
                SqlState::NOT_READY,
                "some of its tables are unlogged, and others are not",
            )
            .with_hint("Run ALTER TABLE … SET LOGGED, and after a crash SELECT * FROM fhir_check()."));
        }
        let missing = self.missing.iter().map(|name| (name, "is missing"));
        match missing.chain(self.altered.iter().map(|name| (name, "is disabled or altered"))).next() {
            None => Ok(()),
            Some((name, fault)) => Err(Error::new(
                SqlState::NOT_READY,
                format!("its trigger {name} {fault}"),
            )
            .with_hint(
                "Wait for a restore to end. Otherwise the store's owner can run SELECT * FROM fhir_repair().",
            )),
        }
    }

    pub fn check_no_relative(&self) -> Result<()> {
        let Some(relative) = &self.relative else { return Ok(()) };
        let message =
            format!("its resources can be written past its triggers, through the table {}", quoted(relative));
        Err(Error::new(SqlState::NOT_READY, message).with_hint(
            "End the inheritance with NO INHERIT or DETACH PARTITION, then run SELECT * FROM fhir_repair().",
        ))
    }

    /// For a function that is about to write.
    pub fn check_they_fire(&self) -> Result<()> {
        if self.fire_for_replica || !pg::is_replica_session() {
            return Ok(());
        }
        Err(Error::new(
            SqlState::NOT_READY,
            "a store cannot be written while session_replication_role is replica",
        )
        .with_hint("The triggers that keep its index and its history would not fire. Reset the setting."))
    }
}

pub fn create(store: &AnyStore) -> Result<()> {
    unfollowed(|| store.run_each(DEFINITION))
}

/// Drops whatever is left of the triggers, runs `work`, and makes them anew.
pub fn without(store: &AnyStore, work: impl FnOnce() -> Result<()>) -> Result<()> {
    let found = Triggers::of(store)?;
    unfollowed(|| {
        for Expected { name, .. } in EXPECTED.iter().filter(|known| !found.missing.contains(&known.name)) {
            store.run_each(&format!("DROP TRIGGER {name} ON @store@.resource"))?;
        }
        for name in &found.strays {
            let on = store.sql("@store@.resource").text;
            sql::run_script(&format!("DROP TRIGGER {} ON {on}", catalog::quoted_name(name)))?;
        }
        work()?;
        create(store)?;
        // The owner has chosen `ENABLE ALWAYS`.
        let mut always =
            EXPECTED[..WORKING].iter().filter(|_| found.fire_for_replica && found.have_recorded_all());
        always.try_for_each(|known| {
            store.run_each(&format!("ALTER TABLE @store@.resource ENABLE ALWAYS TRIGGER {}", known.name))
        })
    })
}

/// Keeps [`follow`] from taking our own DDL for a user's.
fn unfollowed(work: impl FnOnce() -> Result<()>) -> Result<()> {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            ARE_BEING_REPLACED.set(self.0);
        }
    }
    let _restore = Restore(ARE_BEING_REPLACED.replace(true));
    placement::distribution().allowing_triggers(Box::new(work))
}

/// After DDL on a table that has, or had, the triggers of a store. `command` is its tag.
pub fn follow(table: Oid, command: &str) -> Result<()> {
    // Every write gives a row another place or another `xmin`, or removes it.
    const CHECKSUM: &str =
        "(SELECT coalesce(sum(hashtextextended(ctid::text || xmin::text, 0)), 0) FROM @store@.resource)";
    const RESTORE_MODES: &str = "
        ALTER TABLE @store@.resource ENABLE REPLICA TRIGGER fhir_bypassed, ENABLE ALWAYS TRIGGER fhir_truncated";
    // A restore has no triggers between its data and its end, and that is where a copy is scrubbed.
    const DISAGREES: &str = "
        NOT needs_repair AND EXISTS (SELECT FROM @store@.head)
        AND (SELECT coalesce(sum(hashint8extended(key, version_id)), 0) FROM @store@.resource)
            <> (SELECT coalesce(sum(hashint8extended(key, version_id)), 0) FROM @store@.head WHERE operation <> 3)";
    if ARE_BEING_REPLACED.get() {
        return Ok(());
    }
    let Some(store) = current_store_of(table)?.filter(|store| catalog::has_rights_of(store.owner)) else {
        return refuse_if_disabled(table);
    };
    if placement::distribution().guards_writes(&store)? {
        return Ok(());
    }
    let triggers = Triggers::of(&store)?;
    if triggers.are_whole() {
        if triggers.have_lost_modes {
            store.with_latest_as_owner(|| unfollowed(|| store.run_each(RESTORE_MODES)))?;
        }
        let changes = format!("needs_repair = rows_checksum <> {CHECKSUM}, rows_checksum = NULL");
        update_registry(&store, &changes, "rows_checksum IS NOT NULL")?;
        if command == "CREATE TRIGGER" {
            update_registry(&store, "needs_repair = true", DISAGREES)
        } else {
            Ok(())
        }
    } else if command.ends_with(" TRIGGER") && command != "CREATE TRIGGER" || !triggers.altered.is_empty() {
        update_registry(
            &store,
            &format!("needs_repair = true, rows_checksum = {CHECKSUM}"),
            "NOT needs_repair",
        )
    } else {
        // A restore makes the triggers one by one.
        Ok(())
    }
}

/// For a table that is renamed, or has another owner than its store. Nothing could note what is written then.
fn refuse_if_disabled(table: Oid) -> Result<()> {
    let schema = catalog::relation_place(table).map(|(schema, _)| schema);
    let Some(store) = schema.and_then(AnyStore::in_schema) else { return Ok(()) };
    // Only the catalog is read, so the caller's own rights will do.
    let store = AnyStore { owner: scope::current_role(), ..store };
    let found = Triggers::on(&store, table)?;
    if store.has_current_tables()? && found.missing.is_empty() && !found.altered.is_empty() {
        let message =
            "its triggers can be off only on the table \"resource\", and by the owner of all its tables";
        return Err(store
            .refusal(message.into())
            .with_hint("Enable the triggers before you rename the table or give it away."));
    }
    Ok(())
}

/// Whether `resource` is without any page while the index lists resources, as after a restore that left its rows out.
pub fn has_lost_rows(store: &AnyStore) -> Result<bool> {
    let is_empty = |table| {
        catalog::relation_named(table, store.schema)
            .is_none_or(|table| lock::briefly(|| catalog::size_in_blocks(table)) == 0)
    };
    if !is_empty(c"resource") || is_empty(c"head") {
        return Ok(false);
    }
    let select = store.sql("SELECT 'x' FROM @store@.head WHERE operation <> 3 LIMIT 1");
    // Another transaction may have written its first resource meanwhile.
    Ok(!store.with_latest_as_owner(|| sql::texts(&select, &[]))?.is_empty() && is_empty(c"resource"))
}

/// After each row that is written as a replica.
pub fn note_bypass(trigger: &Trigger) -> Result<()> {
    const IS_REPLICATED_WHOLE: &str = "SELECT 'x' FROM pg_subscription_rel WHERE srrelid = $1";
    let (table, _, name) = trigger.identity();
    // A partition's trigger has a suffix, and fires while logical replication moves the partition to another server.
    if !name.to_bytes().starts_with(b"fhir_bypassed") {
        return Err(trigger::misused());
    }
    let now = Some((table, transaction::boundaries_passed(), extension::epoch()));
    if !pg::is_replica_session() || LAST_BYPASS.replace(now) == now {
        return Ok(());
    }
    let Some(store) = current_store_of(table)? else { return Ok(()) };
    let is_indexed = match pg::is_applying_subscription() {
        true => {
            let head = Value::Oid(catalog::relation_named(c"head", store.schema).unwrap_or(Oid::INVALID));
            !store.with_latest_as_owner(|| sql::texts(IS_REPLICATED_WHOLE, &[head]))?.is_empty()
        }
        false => Triggers::of(&store)?.fire_for_replica,
    };
    if is_indexed { Ok(()) } else { demand_repair(&store) }
}

pub fn demand_repair(store: &AnyStore) -> Result<()> {
    update_registry(
        store,
        "needs_repair = true, rows_checksum = NULL",
        "(NOT needs_repair OR rows_checksum IS NOT NULL)",
    )
}

/// A store that has no row in `store` is being filled by a restore, which brings the index too.
fn update_registry(store: &AnyStore, changes: &str, condition: &str) -> Result<()> {
    let update = format!(
        "UPDATE @store@.registry SET {changes} WHERE {condition} AND EXISTS (SELECT FROM @store@.store)"
    );
    store.with_latest_as_owner(|| store.run_each(&update))
}

/// The store whose `resource` this is, if its tables are of this format.
fn current_store_of(table: Oid) -> Result<Option<AnyStore>> {
    let schema =
        catalog::relation_place(table).filter(|(_, name)| name == "resource").map(|(schema, _)| schema);
    let Some(store) = schema.and_then(AnyStore::in_schema) else { return Ok(None) };
    Ok((store.check_owners().is_ok() && store.has_current_tables()?).then_some(store))
}
