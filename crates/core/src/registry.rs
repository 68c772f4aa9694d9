//! A store's search parameters, compiled for each resource type on first use.

use std::sync::Arc;

use dashmap::DashMap;
use jiff::tz::TimeZone;

use crate::definitions::{Definitions, ParameterDefinition, SearchType, TypeCode};
use crate::error::quoted;
use crate::index::Slot;
use crate::jsonb::Json;
use crate::params::token::MIME_SYSTEM;
use crate::path::{self, Branch};
use crate::{Error, Result};

pub struct Registry {
    pub definitions: &'static Definitions,
    pub time_zone: TimeZone,
    types: DashMap<TypeCode, Arc<TypeIndex>>,
}

impl Registry {
    pub fn new(fhir_version: &str, time_zone: &str) -> Result<Self> {
        let definitions = Definitions::get(fhir_version).ok_or_else(|| {
            let message = format!("FHIR version {} is not supported", quoted(fhir_version));
            let is_fhir = ["DSTU2", "STU3", "R4B", "R5", "R6"].contains(&fhir_version);
            if is_fhir { Error::unsupported(message) } else { Error::invalid(message) }.with_hint("Use 'R4'.")
        })?;
        let time_zone = TimeZone::get(time_zone).ok().filter(|zone| !zone.is_unknown()).ok_or_else(|| {
            Error::invalid(format!("unknown time zone {}", quoted(time_zone)))
                .with_hint("Use a name from the IANA database, such as 'Europe/Berlin'.")
        })?;
        Ok(Self { definitions, time_zone, types: DashMap::with_shard_amount(2) })
    }

    pub fn type_index(&self, resource_type: TypeCode) -> Result<Arc<TypeIndex>> {
        if let Some(index) = self.types.get(&resource_type) {
            return Ok(Arc::clone(&index));
        }
        let index = Arc::new(TypeIndex::compile(self.definitions, resource_type)?);
        self.types.insert(resource_type, Arc::clone(&index));
        Ok(index)
    }
}

/// Where some of a parameter's values are packed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Source {
    pub slot: Slot,
    /// Only the references to this type count.
    pub target: Option<TypeCode>,
}

pub struct Parameter {
    pub definition: &'static ParameterDefinition,
    pub sources: Arc<[Source]>,
    /// The FHIR types of the elements that it selects.
    pub element_types: Vec<&'static str>,
    pub holds_mime_types: bool,
}

impl Parameter {
    pub fn code(&self) -> &str {
        &self.definition.code
    }

    pub fn search_type(&self) -> SearchType {
        self.definition.search_type
    }

    pub fn selects(&self, element_type: &str) -> bool {
        self.element_types.contains(&element_type)
    }

    pub fn holds_canonicals(&self) -> bool {
        self.selects("canonical") || self.selects("uri")
    }

    /// The types that its references can point to.
    pub fn targets(&self) -> Vec<TypeCode> {
        let allowed =
            |code: &TypeCode| self.sources.iter().any(|s| s.target.is_none_or(|only| only == *code));
        self.definition.targets.iter().copied().filter(allowed).collect()
    }
}

/// How to fill one slot.
pub struct SlotPlan {
    pub slot: Slot,
    pub search_type: SearchType,
    pub branch: Branch,
    pub components: Vec<(SearchType, Vec<Branch>)>,
    /// The resource's canonical URL, which is packed with its business version.
    pub is_own_url: bool,
    pub targets: Vec<TypeCode>,
}

impl SlotPlan {
    fn selects_same(&self, other: &Self) -> bool {
        let parts = |plan: &Self| -> Vec<_> {
            let arms =
                |branches: &[Branch]| branches.iter().map(|b| (b.text.clone(), b.target)).collect::<Vec<_>>();
            plan.components.iter().map(|(search_type, branches)| (*search_type, arms(branches))).collect()
        };
        self.search_type == other.search_type
            && self.branch.text == other.branch.text
            && parts(self) == parts(other)
    }
}

/// The parameters of one resource type, and the slots that hold their values.
pub struct TypeIndex {
    pub resource_type: TypeCode,
    pub parameters: Vec<Arc<Parameter>>,
    pub slots: Vec<SlotPlan>,
    /// Each top-level key with the position of a slot that reads it, sorted.
    slots_by_key: Vec<(String, usize)>,
    unconditional_slots: Vec<usize>,
}

impl TypeIndex {
    fn compile(definitions: &'static Definitions, resource_type: TypeCode) -> Result<Self> {
        let mut index = Self {
            resource_type,
            parameters: Vec::new(),
            slots: Vec::new(),
            slots_by_key: Vec::new(),
            unconditional_slots: Vec::new(),
        };
        let mut next_slot = Slot::FIRST_BUILT_IN;
        for definition in definitions.parameters(resource_type) {
            let parameter = index.add(definitions, definition, &mut next_slot);
            index.parameters.push(Arc::new(parameter.map_err(|error| error.at(&definition.url))?));
        }
        for (position, plan) in index.slots.iter().enumerate() {
            match plan.branch.root_keys() {
                Some(keys) => index.slots_by_key.extend(keys.iter().map(|key| (key.clone(), position))),
                None => index.unconditional_slots.push(position),
            }
        }
        index.slots_by_key.sort();
        Ok(index)
    }

    fn add(
        &mut self,
        definitions: &'static Definitions,
        definition: &'static ParameterDefinition,
        next_slot: &mut Slot,
    ) -> Result<Parameter> {
        let mut sources = Vec::new();
        let mut element_types = Vec::new();
        // Every packed resource begins with its id, so `_id` needs no slot.
        let branches = match definition.code.as_str() {
            "_id" => Vec::new(),
            _ => path::compile(definitions, self.resource_type, &definition.expression)?,
        };
        let own_url = format!("{}.url", definitions.type_name(self.resource_type));
        let holds_mime_types =
            branches.iter().flat_map(Branch::result_elements).any(|e| e.code_system("") == Some(MIME_SYSTEM));
        for branch in branches {
            let result_types = branch.result_types();
            let target = match definition.targets[..] {
                [only] if result_types == ["Resource"] => Some(only),
                _ => branch.target,
            };
            element_types.extend(result_types);
            let components =
                definition.components.iter().map(|c| Ok((c.search_type, branch.relative(&c.expression)?)));
            let plan = SlotPlan {
                slot: if definition.code == "_lastUpdated" { Slot::LAST_UPDATED } else { *next_slot },
                search_type: definition.search_type,
                components: components.collect::<Result<_>>()?,
                is_own_url: definition.search_type == SearchType::Uri && branch.text == own_url,
                targets: definition.targets.clone(),
                branch,
            };
            let slot = match self.slots.iter_mut().find(|known| known.selects_same(&plan)) {
                Some(known) => {
                    known.targets.extend(plan.targets);
                    known.slot
                }
                None => {
                    next_slot.0 += u16::from(plan.slot == *next_slot);
                    self.slots.push(plan);
                    self.slots[self.slots.len() - 1].slot
                }
            };
            sources.push(Source { slot, target });
        }
        Ok(Parameter { definition, sources: sources.into(), element_types, holds_mime_types })
    }

    pub fn parameter(&self, code: &str) -> Option<&Arc<Parameter>> {
        self.parameters.iter().find(|parameter| parameter.code() == code)
    }

    /// The slot of the URL by which canonical references name this type.
    pub fn own_url_slot(&self) -> Option<Slot> {
        self.slots.iter().find(|plan| plan.is_own_url).map(|plan| plan.slot)
    }

    /// The slots that can have values, given the resource's top-level keys.
    pub fn slots_for(&self, resource: Json) -> impl Iterator<Item = &SlotPlan> {
        let mut positions = self.unconditional_slots.clone();
        for key in resource.keys() {
            let first = self.slots_by_key.partition_point(|(known, _)| known.as_str() < key);
            let readers = self.slots_by_key[first..].iter().take_while(|(known, _)| known == key);
            positions.extend(readers.map(|(_, position)| *position));
        }
        positions.sort_unstable();
        positions.dedup();
        positions.into_iter().map(|position| &self.slots[position])
    }
}
