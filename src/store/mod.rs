//! A store: its handle, its tables, who may use them, and reading their rows.

pub mod background;
pub mod create;
pub mod feature;
pub mod format;
pub mod head;
pub mod old_versions;
pub mod partitions;
pub mod placement;
pub mod policy;
pub mod read;
pub mod registry_cache;
pub mod rights;
mod shared_registry;
mod statements;
pub mod triggers;

use std::cell::{Cell, RefCell};
use std::cmp::Ordering;
use std::collections::HashMap;
use std::ffi::CStr;
use std::rc::Rc;
use std::sync::Arc;

use fhir_core::definitions::{Definitions, TypeCode};
use fhir_core::error::quoted;
use fhir_core::query::{Environment, Handling};
use fhir_core::registry::{EXTRACTOR_VERSION, Registry};
use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::Oid;

use crate::counters::Counters;
use crate::pg::datum::Row;
use crate::pg::single_row::SingleRow;
use crate::pg::sql::{self, Access, Flow};
use crate::pg::transaction::Participant;
use crate::pg::trigger::{self, Trigger};
use crate::pg::{self, catalog, extension, scope};
use crate::settings;
use feature::{Feature, Tables};
use format::AnyStore;
use partitions::{Relation, Suffixes};
use placement::Placement;
use triggers::Triggers;

pub static FEATURE: Feature = Feature {
    install: shared_registry::install,
    tables: Tables {
        definition: include_str!("../../sql/store/tables.sql"),
        names: &["store", "resource", "head", "ordered", "history", "log", "correction", "claim"],
        sequences: &["next_tx", "next_t"],
        ..Tables::NONE
    },
    report: registry_cache::report,
    participant: Participant { after_transaction: |_| registry_cache::forget_changes(), ..Participant::NONE },
    ..Feature::NONE
};

/// A store as one call sees it, or one partition of a distributed store.
#[derive(Clone)]
pub struct Store {
    /// The `store` table, which a store that is dropped and made again does not share. For a partition, its `head`.
    pub oid: Oid,
    pub schema: Oid,
    pub name: String,
    quoted_name: String,
    pub owner: Oid,
    pub fhir_version: Rc<str>,
    pub placement: Placement,
    suffixes: Rc<Suffixes>,
    /// As the snapshot saw it that was active when the store was looked up.
    pub registry: Arc<Registry>,
    /// `None` for a partition, which is given its registry.
    registry_row: Option<Rc<SingleRow>>,
    pub triggers: Rc<Triggers>,
    /// As it was at the last check. While it holds, every call looks again.
    had_lost_rows: bool,
    /// The [`extension::epoch`] in which its format was last found to be ours.
    checked_in: Cell<u64>,
}

/// The row of `registry`, which every call reads under its own snapshot.
#[derive(Clone, Copy)]
pub struct Status {
    pub generation: i64,
    pub extractor_version: i32,
    pub needs_repair: bool,
}

thread_local! {
    static STORES: RefCell<HashMap<Oid, Rc<Store>>> = RefCell::default();
}

impl Store {
    /// The one that `fhir.store` names.
    pub fn current() -> Result<Rc<Self>> {
        Self::named(&settings::store())
    }

    pub fn named(name: &str) -> Result<Rc<Self>> {
        catalog::schema_named(name).map_or(Ok(None), Self::in_schema)?.ok_or_else(|| unknown(name))
    }

    /// The definitions of a store's FHIR version. It reads no registry, and so works in a parallel worker.
    pub fn definitions_of(name: &str) -> Result<&'static Definitions> {
        let store = catalog::schema_named(name).map_or(Ok(None), Self::with_any_registry)?;
        Ok(store.ok_or_else(|| unknown(name))?.definitions())
    }

    /// Anyone can attach our trigger functions to a table, so both the table and the trigger must be ours.
    pub fn of_trigger(trigger: &Trigger, names: &[&CStr]) -> Result<Rc<Self>> {
        let (table, schema, name) = trigger.identity();
        let store = match catalog::relation_named(c"resource", schema) == Some(table) {
            true => Self::in_schema(schema)?,
            false => placement::distribution().partition_of(table)?,
        };
        let is_ours = |store: &Rc<Self>| {
            let name = name.to_bytes().strip_suffix(store.suffixes[0].as_bytes());
            names.iter().any(|own| Some(own.to_bytes()) == name)
        };
        store.filter(is_ours).ok_or_else(trigger::misused)
    }

    /// One partition, on the server that holds it. It has the tables of resources and no other.
    pub fn of_partition(
        AnyStore { schema, name, owner }: AnyStore,
        suffixes: Suffixes,
        fhir_version: &str,
        registry: Arc<Registry>,
    ) -> Result<Self> {
        let store = Self {
            oid: Oid::INVALID,
            schema,
            quoted_name: catalog::quoted_name(&name),
            name,
            owner,
            fhir_version: fhir_version.into(),
            placement: Placement::default(),
            suffixes: Rc::new(suffixes),
            registry,
            registry_row: None,
            triggers: Rc::default(),
            had_lost_rows: false,
            checked_in: Cell::new(0),
        };
        Ok(Self { oid: store.oid_of(Relation::HEAD)?, ..store })
    }

    /// It refuses a store whose answers could be wrong.
    pub fn in_schema(schema: Oid) -> Result<Option<Rc<Self>>> {
        let Some((store, status)) = Self::open(schema)? else { return Ok(None) };
        store.check_extractor(status)?;
        store.triggers.check().map_err(|error| store.any().located(error))?;
        if store.had_lost_rows && triggers::has_lost_rows(&store.any())? {
            let refusal =
                store.any().refusal("its index lists resources, and its table \"resource\" is empty".into());
            return Err(refusal.with_hint(
                "Restore the rows with pg_restore --disable-triggers. fhir_repair() would record them all as deleted.",
            ));
        }
        if status.needs_repair {
            let refusal = store.any().refusal("its resources were written past its triggers".into());
            return Err(refusal
                .with_hint("Its owner can bring the index up to date with SELECT * FROM fhir_repair()."));
        }
        Ok(Some(store))
    }

    /// For what checks or mends a store, or completes a transaction that has used it.
    pub fn in_any_state(schema: Oid) -> Result<Option<Rc<Self>>> {
        Ok(Self::open(schema)?.map(|(store, _)| store))
    }

    fn open(schema: Oid) -> Result<Option<(Rc<Self>, Status)>> {
        let Some(mut store) = Self::with_any_registry(schema)? else { return Ok(None) };
        if !scope::has_snapshot() {
            return scope::with_new_snapshot(|| Self::open(schema));
        }
        let status = store.status()?;
        let registry = registry_cache::of_generation(&store, status.generation)?;
        // Reading the registry has waited for whoever was distributing the store.
        if store.checked_in.get() != extension::epoch() {
            let Some(now) = Self::with_any_registry(schema)? else { return Ok(None) };
            store = now;
        }
        if !Arc::ptr_eq(&registry, &store.registry) {
            store = Rc::new(store.with_registry(registry));
            STORES.with_borrow_mut(|stores| stores.insert(schema, store.clone()));
        }
        Ok(Some((store, status)))
    }

    /// Under the active snapshot.
    pub fn status(&self) -> Result<Status> {
        let sound =
            |generation| Status { generation, extractor_version: EXTRACTOR_VERSION, needs_repair: false };
        let Some(row) = &self.registry_row else { return Ok(sound(self.registry.generation)) };
        if let Some([generation, _, extractor_version, needs_repair]) = row.numbers()? {
            return Ok(Status {
                generation,
                extractor_version: extractor_version as i32,
                needs_repair: needs_repair != 0,
            });
        }
        // A store that is newer than the snapshot has nothing in it yet.
        scope::with_latest_snapshot(|| row.numbers::<1>())?.ok_or_else(|| self.any().unfilled())?;
        Ok(sound(0))
    }

    pub fn check_extractor(&self, status: Status) -> Result<()> {
        let message = |age| format!("it was indexed by the rules of {age} version of fhir_ext");
        match status.extractor_version.cmp(&EXTRACTOR_VERSION) {
            Ordering::Equal => Ok(()),
            Ordering::Less => Err(self.any().outdated(message("an earlier"))),
            Ordering::Greater => {
                Err(self.any().refusal(message("a later")).with_hint("Install that release."))
            }
        }
    }

    pub fn any(&self) -> AnyStore {
        AnyStore { schema: self.schema, name: self.name.clone(), owner: self.owner }
    }

    /// This store with the parameters that the active snapshot sees. A search under a new snapshot needs it.
    pub fn refreshed(&self) -> Result<Self> {
        Ok(self.with_registry(self.visible_registry()?))
    }

    pub fn with_registry(&self, registry: Arc<Registry>) -> Self {
        Self { registry, ..self.clone() }
    }

    fn with_any_registry(schema: Oid) -> Result<Option<Rc<Self>>> {
        let table = |name| {
            catalog::relation_named(name, schema).and_then(|oid| Some((oid, catalog::table_owner(oid)?)))
        };
        let (Some((oid, owner)), Some(_), Some(name)) =
            (table(c"store"), table(c"head"), catalog::schema_name(schema))
        else {
            return Ok(None);
        };
        let known = STORES.with_borrow(|stores| stores.get(&schema).cloned());
        let known = known.filter(|store| store.oid == oid && store.owner == owner && store.name == name);
        let epoch = extension::epoch();
        if let Some(store) = known.as_ref().filter(|store| store.checked_in.get() == epoch) {
            return Ok(Some(store.clone()));
        }
        let any = AnyStore { schema, name: name.clone(), owner };
        any.check_owners()?;
        any.require_current()?;
        let triggers = Rc::new(Triggers::of(&any)?);
        let placement = placement::distribution().placement_of(&any)?;
        let (checked_in, had_lost_rows) = (Cell::new(epoch), triggers::has_lost_rows(&any)?);
        let store = Rc::new(match known {
            Some(known) => Self { placement, triggers, had_lost_rows, checked_in, ..Self::clone(&known) },
            None => {
                let quoted_name = catalog::quoted_name(&name);
                let (fhir_version, registry) = load_registry(&any).map_err(|error| any.located(error))?;
                forget_dropped();
                let (registry_row, _) = table(c"registry").ok_or_else(|| {
                    Error::new(SqlState::DAMAGED, format!("store {} has lost its registry", quoted(&name)))
                })?;
                let (registry, registry_row) =
                    (Arc::new(registry), Some(Rc::new(SingleRow::of(registry_row))));
                Self {
                    oid,
                    schema,
                    name,
                    quoted_name,
                    owner,
                    fhir_version,
                    placement,
                    suffixes: Rc::default(),
                    registry,
                    registry_row,
                    triggers,
                    had_lost_rows,
                    checked_in,
                }
            }
        });
        STORES.with_borrow_mut(|stores| stores.insert(schema, store.clone()));
        Ok(Some(store))
    }

    pub fn definitions(&self) -> &'static Definitions {
        self.registry.definitions
    }

    pub fn type_name(&self, code: TypeCode) -> &'static str {
        self.definitions().type_name(code)
    }

    pub fn environment<'a>(&'a self, base_url: &'a str, handling: Handling) -> Environment<'a> {
        Environment { registry: &self.registry, base_url, handling, now: pg::now(), usage: None }
    }

    pub fn counters(&self) -> Counters {
        Counters::of(self.oid)
    }

    /// For a partitioned table or its index, use [`Store::oid_of`].
    pub fn relation(&self, name: &CStr) -> Result<Oid> {
        catalog::relation_named(name, self.schema).ok_or_else(|| {
            Error::new(
                SqlState::DAMAGED,
                format!("store {} has lost its {}", quoted(&self.name), name.to_string_lossy()),
            )
        })
    }

    /// Whether the schema was made for the store, and so has no other use.
    pub fn owns_schema(&self) -> Result<bool> {
        Ok(self.collect("SELECT owns_schema FROM @store@.store", &[], |row| row.get::<bool>(0))? == [true])
    }
}

fn unknown(name: &str) -> Error {
    Error::new(SqlState::UNKNOWN_STORE, format!("there is no FHIR store {}", quoted(name)))
        .with_hint("Create it with fhir_create_store, or name another in the setting fhir.store.")
}

/// Frees what this process keeps of stores that any session has dropped.
fn forget_dropped() {
    let known =
        STORES.with_borrow(|stores| Vec::from_iter(stores.values().map(|store| (store.schema, store.oid))));
    for (schema, oid) in known.into_iter().filter(|(_, oid)| catalog::table_owner(*oid).is_none()) {
        STORES.with_borrow_mut(|stores| stores.remove(&schema));
        registry_cache::forget(oid);
    }
}

fn load_registry(store: &AnyStore) -> Result<(Rc<str>, Registry)> {
    let text = store.sql("SELECT fhir_version, time_zone FROM @store@.store");
    let mut registry = Err(Error::new(SqlState::DAMAGED, "its table \"store\" is empty"));
    let mut read = |row: Row| {
        let version: &str = row.get(0)?;
        registry = Registry::new(version, row.get(1)?).map(|registry| (version.into(), registry));
        Ok(Flow::Stop)
    };
    // The row never changes, but the store may be newer than the transaction's snapshot.
    store.with_latest_as_owner(|| sql::run(&text, Access::Indexed, true, &[], &mut read))?;
    registry
}
