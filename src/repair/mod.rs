//! `fhir_check` finds where the private tables disagree with `resource`, and `fhir_repair` makes them agree.

mod api;
mod check;
mod mend;
mod totals;

use std::rc::Rc;

use fhir_core::definitions::TypeCode;
use fhir_core::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::parameters::declarations;
use crate::pg::{extension, scope};
use crate::store::feature::{self, Feature};
use crate::store::format::AnyStore;
use crate::store::partitions::PartitionTask;
use crate::store::triggers::{self, Triggers};
use crate::store::{Store, create};
use crate::{settings, workers, write};

pub static FEATURE: Feature = Feature { partition_tasks: &[&CHECK, &MEND], ..Feature::NONE };

static CHECK: PartitionTask<(), Finding> =
    PartitionTask { name: "check", writes: false, run: |store, (), report| check::tables(store, report) };
static MEND: PartitionTask<(), Finding> =
    PartitionTask { name: "repair", writes: true, run: |store, (), report| mend::tables(store, report) };

/// A problem, or what was done about one.
#[derive(Serialize, Deserialize)]
pub struct Finding {
    pub resource_type: Option<String>,
    pub id: Option<String>,
    pub version: Option<i32>,
    pub text: String,
}

impl Finding {
    fn of_store(text: impl Into<String>) -> Self {
        Self { resource_type: None, id: None, version: None, text: text.into() }
    }

    fn of_version(store: &Store, code: TypeCode, id: &str, version: i32, text: impl Into<String>) -> Self {
        let (resource_type, id) = (Some(store.type_name(code).to_owned()), Some(id.to_owned()));
        Self { resource_type, id, version: Some(version), text: text.into() }
    }
}

pub type OnFinding<'r> = &'r mut dyn FnMut(Finding);

fn open(store: &AnyStore) -> Result<Rc<Store>> {
    let opened = Store::in_any_state(store.schema)?.ok_or_else(|| store.unfilled())?;
    opened.check_extractor(opened.status()?).map(|()| opened)
}

pub fn check(report: OnFinding) -> Result<()> {
    let store = open(&AnyStore::named(&settings::store())?)?;
    store.require_admin_of_all()?;
    let mut count = 0;
    let mut counting = |finding| {
        count += 1;
        report(finding);
    };
    if let Err(fault) = store.triggers.check() {
        counting(Finding::of_store(fault.message));
    }
    store.partitions().run(&CHECK, &(), &mut counting)?;
    if count == 0 && store.status()?.needs_repair {
        report(Finding::of_store("its resources were written past its triggers"));
    }
    Ok(())
}

pub fn repair(report: OnFinding) -> Result<()> {
    let store = AnyStore::named(&settings::store())?;
    store.require_owner()?;
    open(&store)?.triggers.check_they_fire()?;
    if scope::snapshot_is_fixed() {
        return Err(Error::unsupported("a store cannot be repaired above READ COMMITTED"));
    }
    scope::as_role(store.owner, || {
        // Readers go on. Writers, erasures and reindex jobs wait.
        store.run_each("LOCK TABLE @store@.resource IN EXCLUSIVE MODE")?;
        mend_catalog(&store, report)?;
        store.run_each(
            "UPDATE @store@.registry SET needs_repair = false, rows_checksum = NULL WHERE needs_repair",
        )?;
        extension::announce_upgrade();
        let store = scope::with_new_snapshot(|| open(&store))?;
        // What is stored is the truth, as it is for an import, whatever its references lead to.
        scope::with_setting(c"fhir.check_references", c"off", || {
            write::as_import(&store, || mend_rows(&store, report))
        })
    })?;
    workers::wake_all_at_commit();
    Ok(())
}

fn mend_catalog(store: &AnyStore, report: OnFinding) -> Result<()> {
    let found = Triggers::of(store)?;
    found.check_no_relative().map_err(|error| store.located(error))?;
    if !found.are_whole() {
        triggers::without(store, || Ok(()))?;
        report(Finding::of_store("the triggers were made again"));
    }
    for name in create::restore_indexes(store)? {
        report(Finding::of_store(format!("the index {name} was made again")));
    }
    Ok(())
}

fn mend_rows(store: &Store, report: OnFinding) -> Result<()> {
    // A change to a SearchParameter's expression shows in no search value, so all are read again.
    declarations::declare_all(store)?;
    let store = &scope::with_new_snapshot(|| store.refreshed())?;
    feature::all().try_for_each(|feature| (feature.before_erase)(store))?;
    store.partitions().run(&MEND, &(), report)?;
    scope::with_new_snapshot(|| {
        feature::all().try_for_each(|feature| (feature.after_repair)(store))?;
        totals::reconcile(store, report)
    })
}
