//! How a module takes part in the life of every store. `lib.rs` lists the features.

use std::sync::OnceLock;

use fhir_core::Result;
use fhir_core::definitions::TypeCode;
use fhir_core::jsonb::Json;
use fhir_core::rest::Name;

use super::Store;
use super::background::{self, BackgroundTask};
use super::partitions::EncodedTask;
use super::placement::Distribution;
use crate::counters::figures::Figures;
use crate::pg::row_source::RowSource;
use crate::pg::transaction::{self, Participant};
use crate::pg::{self, shared};
use crate::workers;

/// A module fills in the fields that it needs, and takes the rest from [`Feature::NONE`].
pub struct Feature {
    /// Runs once, when the server loads the library.
    pub install: fn(),
    pub tables: Tables,
    /// Refuses a resource, in the trigger after a write and for an import's `skip_invalid` alike.
    pub check: fn(&Store, TypeCode, Json) -> Result<()>,
    /// The resource types that `after_write` is for.
    pub watched_types: &'static [&'static str],
    /// Runs when a statement has written or deleted resources of the watched types, and they are indexed.
    pub after_write: fn(&Store, &Written) -> Result<()>,
    pub after_registry_change: fn(&Store),
    /// Runs before versions are removed for good, by an erasure or a repair.
    pub before_erase: fn(&Store) -> Result<()>,
    /// Must remove whatever the feature's tables say of the erased versions.
    pub after_erase: fn(&Store, &Erased) -> Result<()>,
    /// Brings the feature's tables in step with the versions that `fhir_repair` has left.
    pub after_repair: fn(&Store) -> Result<()>,
    pub background_tasks: &'static [&'static BackgroundTask],
    pub partition_tasks: &'static [&'static dyn EncodedTask],
    pub row_sources: &'static [&'static RowSource],
    /// Adds to `fhir_stats`. It runs as the caller, who may read the store.
    pub report: fn(&Store, &mut Figures) -> Result<()>,
    pub participant: Participant,
    /// At most one feature has this.
    pub distribution: Option<&'static dyn Distribution>,
}

impl Feature {
    pub const NONE: Self = Self {
        install: || {},
        tables: Tables::NONE,
        check: |_, _, _| Ok(()),
        watched_types: &[],
        after_write: |_, _| Ok(()),
        after_registry_change: |_| {},
        before_erase: |_| Ok(()),
        after_erase: |_, _| Ok(()),
        after_repair: |_| Ok(()),
        background_tasks: &[],
        partition_tasks: &[],
        row_sources: &[],
        report: |_, _| Ok(()),
        participant: Participant::NONE,
        distribution: None,
    };
}

/// What a feature keeps in a store's schema. The store makes, guards and drops it.
pub struct Tables {
    /// The DDL, with `@store@` for the schema.
    pub definition: &'static str,
    pub names: &'static [&'static str],
    pub sequences: &'static [&'static str],
    /// Statements that give a new store its first rows, unless it has them.
    pub first_rows: &'static [&'static str],
    /// Tables that the feature makes later, in some stores. A store that has the first has all.
    pub optional: &'static [&'static str],
}

impl Tables {
    pub const NONE: Self =
        Self { definition: "", names: &[], sequences: &[], first_rows: &[], optional: &[] };
}

pub struct Written {
    pub names: Vec<Name>,
    /// An import or a repair stores what it is given, so a feature should refuse and start as little as it can.
    pub is_import: bool,
}

pub struct Erased<'a> {
    pub name: &'a Name,
    /// The numbers of the resource's versions that are left.
    pub remaining: &'a [i32],
}

static FEATURES: OnceLock<&[&Feature]> = OnceLock::new();

pub fn install(features: &'static [&Feature]) {
    FEATURES.get_or_init(|| features);
    pg::planner::install(all().flat_map(|feature| feature.row_sources).copied());
    transaction::listen(all().map(|feature| &feature.participant).chain([&workers::PARTICIPANT]).collect());
    if shared::is_preloading() {
        pg::statements::watch_utility_statements();
    }
    all().for_each(|feature| (feature.install)());
    workers::install(background::workload());
}

pub fn all() -> impl Iterator<Item = &'static Feature> + Clone {
    FEATURES.get().copied().unwrap_or_default().iter().copied()
}
