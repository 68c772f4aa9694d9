//! A store: its tables, who may use them, and the path of a write through them.

pub mod compartment;
pub mod conditions;
pub mod create;
pub mod erase;
pub mod format;
pub mod head;
pub mod history;
pub mod policy;
pub mod read;
pub mod record;
pub mod references;
pub mod rights;
pub mod stamp;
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

use crate::pg::datum::{Row, Value};
use crate::pg::single_row::SingleRow;
use crate::pg::sql::{self, Access, Flow, OnRow};
use crate::pg::trigger::{self, Trigger};
use crate::pg::{self, catalog, extension, scope};
use crate::{registry, settings};
use format::AnyStore;

#[derive(Clone)]
pub struct Store {
    /// The `store` table, which a store that is dropped and made again does not share.
    pub oid: Oid,
    pub schema: Oid,
    pub name: String,
    quoted_name: String,
    pub owner: Oid,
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
        Self::in_schema(schema)?.filter(is_ours).ok_or_else(trigger::misused)
    }

    pub fn in_schema(schema: Oid) -> Result<Option<Rc<Self>>> {
        let Some(mut store) = Self::with_any_registry(schema)? else { return Ok(None) };
        let registry = registry::visible(&store)?;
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
        if known.as_ref().is_none_or(|store| store.checked_in.get() != epoch) {
            create::check_owners(schema, &name, owner)?;
            AnyStore { name: name.clone(), owner }.require_current()?;
        }
        if let Some(store) = known {
            store.checked_in.set(epoch);
            return Ok(Some(store));
        }
        let quoted_name = catalog::quoted_name(&name);
        let registry = load_registry(&quoted_name, owner)
            .map_err(|error| error.at(format_args!("store {}", quoted(&name))))?;
        let (generation, _) = table(c"registry").ok_or_else(|| {
            Error::new(SqlState::DAMAGED, format!("store {} has lost its registry", quoted(&name)))
        })?;
        let (registry, generation) = (Arc::new(registry), Rc::new(SingleRow::of(generation)));
        let checked_in = Cell::new(epoch);
        let store = Rc::new(Self { oid, schema, name, quoted_name, owner, registry, generation, checked_in });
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

    /// Puts the schema in the place of `@store@`.
    pub fn sql(&self, template: &str) -> String {
        template.replace("@store@", &self.quoted_name)
    }

    /// The private tables are reached only so. Nothing that a user wrote may run inside.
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
        mut read: impl FnMut(Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut rows = Vec::new();
        self.select(template, Access::InOrder, values, &mut |row| {
            rows.push(read(row)?);
            Ok(Flow::Continue)
        })?;
        Ok(rows)
    }

    /// Writes as the owner, and returns the number of rows.
    pub fn modify(&self, template: &str, values: &[Value]) -> Result<u64> {
        self.as_owner(|| {
            sql::run(&self.sql(template), Access::Indexed, false, values, &mut |_| Ok(Flow::Continue))
        })
    }
}

fn unknown(name: &str) -> Error {
    Error::new(SqlState::UNKNOWN_STORE, format!("there is no FHIR store {}", quoted(name)))
        .with_hint("Create it with fhir_create_store, or name another in the setting fhir.store.")
}

fn load_registry(quoted_name: &str, owner: Oid) -> Result<Registry> {
    let text = format!("SELECT fhir_version, time_zone FROM {quoted_name}.store");
    let mut registry = Err(Error::new(SqlState::DAMAGED, "its table \"store\" is empty"));
    let mut read = |row: Row| {
        registry = Registry::new(row.get(0)?, row.get(1)?);
        Ok(Flow::Stop)
    };
    // The row never changes, but the store may be newer than the transaction's snapshot.
    scope::as_role(owner, || {
        scope::with_latest_snapshot(|| sql::run(&text, Access::Indexed, true, &[], &mut read))
    })?;
    registry
}
