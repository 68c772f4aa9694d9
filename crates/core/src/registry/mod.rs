//! A store's search parameters: the built-in ones, changed by the [`Entry`]s of one generation, and
//! compiled for each resource type on first use.

mod compiled;
mod declaration;
mod entry;
mod extractor;
mod selected;
mod type_index;

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::tz::TimeZone;

use compiled::Customized;
pub use declaration::{Component, Declaration, built_in_component};
pub use entry::{Entries, Entry, State};
pub use extractor::EXTRACTOR_VERSION;
pub use type_index::{EvaluatedPlan, Parameter, SlotPlan, TypeIndex};

use crate::definitions::{Definitions, TypeCode};
use crate::error::quoted;
use crate::packed::{Packed, hash};
use crate::{Error, Result};

/// The hash of the parameter definitions that a version was indexed with, which is stored as `indexed_with`. It is
/// 0 for just the built-in ones.
pub type ParametersHash = i64;

pub struct Registry {
    pub definitions: &'static Definitions,
    pub time_zone: TimeZone,
    /// Identifies this set of entries, and is never used for another set. It is 0 before the store's first change.
    pub generation: i64,
    entries: BTreeMap<TypeCode, Vec<Entry>>,
    types: Arc<Customized>,
}

pub fn definitions_named(fhir_version: &str) -> Result<&'static Definitions> {
    Definitions::get(fhir_version).ok_or_else(|| {
        let message = format!("FHIR version {} is not supported", quoted(fhir_version));
        let is_fhir = ["DSTU2", "STU3", "R6"].contains(&fhir_version);
        if is_fhir { Error::unsupported(message) } else { Error::invalid(message) }
            .with_hint("Use 'R4', 'R4B' or 'R5'.")
    })
}

pub fn time_zone_named(name: &str) -> Result<TimeZone> {
    TimeZone::get(name).ok().filter(|zone| !zone.is_unknown()).ok_or_else(|| {
        Error::invalid(format!("unknown time zone {}", quoted(name)))
            .with_hint("Use a name from the IANA database, such as 'Europe/Berlin'.")
    })
}

impl Registry {
    pub fn new(fhir_version: &str, time_zone: &str) -> Result<Self> {
        let (definitions, time_zone) = (definitions_named(fhir_version)?, time_zone_named(time_zone)?);
        Ok(Self { definitions, time_zone, generation: 0, entries: BTreeMap::new(), types: Customized::new() })
    }

    /// Another generation of the same store. Types whose entries are the same stay compiled.
    pub fn with_entries(&self, generation: i64, list: Vec<Entry>) -> Self {
        let mut entries: BTreeMap<_, Vec<Entry>> = BTreeMap::new();
        list.into_iter().for_each(|entry| entries.entry(entry.resource_type).or_default().push(entry));
        for of_type in entries.values_mut() {
            of_type.sort_by_key(|entry| entry.id);
            of_type.shrink_to_fit();
        }
        let types = self.types.copy_where(|code| entries.get(&code) == self.entries.get(&code));
        Self { definitions: self.definitions, time_zone: self.time_zone.clone(), generation, entries, types }
    }

    pub fn type_index(&self, resource_type: TypeCode) -> Result<Arc<TypeIndex>> {
        let entries = self.entries_of(resource_type);
        let compile = || TypeIndex::compile(self.definitions, resource_type, entries);
        match entries {
            [] => compiled::built_in(self.definitions, resource_type, compile),
            _ => self.types.get_or_compile(resource_type, compile),
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values().flatten()
    }

    pub fn entries_of(&self, resource_type: TypeCode) -> &[Entry] {
        self.entries.get(&resource_type).map_or(&[], Vec::as_slice)
    }

    /// The custom definitions in use that have this canonical URL, one for each base type.
    pub fn by_url(&self, url: &str) -> impl Iterator<Item = &Entry> {
        self.entries().filter(move |entry| {
            entry.is_indexed() && entry.definition.as_ref().is_some_and(|d| d.url == url)
        })
    }

    /// The types of which some versions may lack values, or hold values that nothing uses any more.
    pub fn unsettled_types(&self) -> Vec<TypeCode> {
        let unsettled = self.entries.iter().filter(|(_, entries)| entries.iter().any(Entry::is_unsettled));
        unsettled.map(|(resource_type, _)| *resource_type).collect()
    }

    /// Changes whenever looking up this code could give something else.
    pub fn fingerprint(&self, resource_type: TypeCode, code: &str) -> i64 {
        let entries = self.entries_of(resource_type).iter().filter(|entry| entry.code == code);
        entries.fold(0, |sum, entry| hash::combine(hash::combine(sum, entry.id), entry.state as i64))
    }

    /// The hash that a version gets when this generation indexes it. The types of the resources packed inside it
    /// count too.
    pub fn parameters_hash(&self, packed: Packed) -> Result<ParametersHash> {
        if self.entries.is_empty() {
            return Ok(0);
        }
        let mut parameters_hash = 0;
        for resource_type in packed.types().filter(|code| self.entries.contains_key(code)) {
            match self.type_index(resource_type)?.parameters_hash {
                0 => {}
                own => parameters_hash = hash::combine(parameters_hash, own),
            }
        }
        Ok(parameters_hash)
    }
}
