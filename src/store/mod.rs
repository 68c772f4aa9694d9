//! A store: its tables, who may use them, and the path of a write through them.

pub mod compartment;
pub mod conditions;
pub mod create;
pub mod erase;
pub mod format;
pub mod head;
pub mod history;
mod placement;
pub mod policy;
pub mod read;
pub mod record;
pub mod references;
pub mod rights;
pub mod stamp;
mod statements;
pub mod write;

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::ffi::CStr;
use std::rc::Rc;
use std::sync::Arc;

use fhir_core::definitions::{Definitions, TypeCode};
use fhir_core::error::quoted;
use fhir_core::index::extract::extract;
use fhir_core::query::{Environment, Handling};
use fhir_core::registry::Registry;
use fhir_core::resource::Resource;
use fhir_core::{Error, Result, SqlState};
use pgrx::pg_sys::Oid;

use crate::citus::intake;
use crate::citus::layout::{Shard, Shards};
use crate::pg::datum::Row;
use crate::pg::single_row::SingleRow;
use crate::pg::sql::{self, Access, Flow};
use crate::pg::trigger::{self, Trigger};
use crate::pg::{self, catalog, extension, scope};
use crate::{registry, settings};
use format::AnyStore;
use placement::Placement;

#[derive(Clone)]
pub struct Store {
    /// The `store` table, which a store that is dropped and made again does not share. For a shard, its `head`.
    pub oid: Oid,
    pub schema: Oid,
    pub name: String,
    quoted_name: String,
    pub owner: Oid,
    pub fhir_version: Rc<str>,
    placement: Placement,
    /// As the snapshot saw it that was active when the store was looked up.
    pub registry: Arc<Registry>,
    pub generation: Rc<SingleRow>,
    /// The [`extension::epoch`] in which its format was last found to be ours.
    checked_in: Cell<u64>,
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

    /// Anyone can attach our trigger functions to a table, so both the table and the trigger must be ours.
    pub fn of_trigger(trigger: &Trigger, names: &[&CStr]) -> Result<Rc<Self>> {
        let (table, schema, name) = trigger.place();
        let is_ours = |store: &Rc<Self>| store.relation(c"resource") == Ok(table) && names.contains(&name);
        if let Some(shard) = intake::open_store(table) {
            let is_named = |own: &&CStr| name.to_bytes().starts_with(&[own.to_bytes(), b"_"].concat());
            return if names.iter().any(is_named) { Ok(shard) } else { Err(trigger::misused()) };
        }
        match Self::in_schema(schema)?.filter(is_ours) {
            Some(store) => Ok(store),
            None if Shard::of(table, "resource")?.is_some() => Err(intake::unannounced()),
            None => Err(trigger::misused()),
        }
    }

    pub fn in_schema(schema: Oid) -> Result<Option<Rc<Self>>> {
        let Some(mut store) = Self::with_any_registry(schema)? else { return Ok(None) };
        let registry = registry::visible(&store)?;
        // Reading the registry has waited for whoever was distributing the store.
        if store.checked_in.get() != extension::epoch() {
            let Some(now) = Self::with_any_registry(schema)? else { return Ok(None) };
            store = now;
        }
        if !Arc::ptr_eq(&registry, &store.registry) {
            store = Rc::new(Self { registry, ..Self::clone(&store) });
            STORES.with_borrow_mut(|stores| stores.insert(schema, store.clone()));
        }
        Ok(Some(store))
    }

    /// This store with the parameters that the active snapshot sees. A search under a new snapshot needs it.
    pub fn refreshed(&self) -> Result<Self> {
        Ok(Self { registry: registry::visible(self)?, ..self.clone() })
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
        create::check_owners(schema, &name, owner)?;
        AnyStore { name: name.clone(), owner }.require_current()?;
        let shards = table(c"shard_anchor").map_or(Ok(None), |_| Shards::of(schema, &name))?;
        if shards.is_some() && pg::is_standby() {
            return Err(Error::unsupported(
                "a distributed store cannot be read on a standby of its coordinator",
            ));
        }
        let placement = shards.map_or(Placement::Local, |shards| Placement::Distributed(Rc::new(shards)));
        let checked_in = Cell::new(epoch);
        let store = Rc::new(match known {
            Some(known) => Self { placement, checked_in, ..Self::clone(&known) },
            None => {
                let quoted_name = catalog::quoted_name(&name);
                let (fhir_version, registry) = load_registry(&quoted_name, owner)
                    .map_err(|error| error.at(format_args!("store {}", quoted(&name))))?;
                let (generation, _) = table(c"registry").ok_or_else(|| {
                    Error::new(SqlState::DAMAGED, format!("store {} has lost its registry", quoted(&name)))
                })?;
                let (registry, generation) = (Arc::new(registry), Rc::new(SingleRow::of(generation)));
                Self {
                    oid,
                    schema,
                    name,
                    quoted_name,
                    owner,
                    fhir_version,
                    placement,
                    registry,
                    generation,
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
        Environment { registry: &self.registry, base_url, handling, now: pg::now(), lookups: None }
    }

    /// Raises what writing the resource would, without writing it.
    pub fn check(&self, resource: &Resource) -> Result<()> {
        resource.document.root().check_limits()?;
        let stamped = fhir_core::resource::stamped(resource.document.root(), &resource.id, 1, 0)?;
        if self.type_name(resource.type_code) == registry::changes::SOURCE_TYPE {
            registry::changes::check(self, stamped.root())?;
        }
        extract(&self.registry, resource.type_code, stamped.root()).map(drop)
    }

    pub fn relation(&self, name: &CStr) -> Result<Oid> {
        let of_shard =
            self.shard().map(|shard| sql::c_text(&shard.name_of(&name.to_string_lossy()))).transpose()?;
        catalog::relation_named(of_shard.as_deref().unwrap_or(name), self.schema).ok_or_else(|| {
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

fn load_registry(quoted_name: &str, owner: Oid) -> Result<(Rc<str>, Registry)> {
    let text = format!("SELECT fhir_version, time_zone FROM {quoted_name}.store");
    let mut registry = Err(Error::new(SqlState::DAMAGED, "its table \"store\" is empty"));
    let mut read = |row: Row| {
        let version: &str = row.get(0)?;
        registry = Registry::new(version, row.get(1)?).map(|registry| (version.into(), registry));
        Ok(Flow::Stop)
    };
    // The row never changes, but the store may be newer than the transaction's snapshot.
    scope::as_role(owner, || {
        scope::with_latest_snapshot(|| sql::run(&text, Access::Indexed, true, &[], &mut read))
    })?;
    registry
}
