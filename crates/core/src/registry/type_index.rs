//! The parameters of one resource type, compiled into the slots that hold their values.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Entry, ParametersHash, State};
use crate::definitions::{Definitions, ParameterDefinition, SearchType, TypeCode};
use crate::error::quoted;
use crate::fhirpath::selection::{Branch, Found, Selection};
use crate::jsonb::Json;
use crate::packed::{Slot, ValueSource, hash};
use crate::params::coded_quantity::Measurement;
use crate::params::token::MIME_SYSTEM;
use crate::{Error, Result, SqlState};

#[derive(Clone)]
pub struct Parameter {
    pub definition: Cow<'static, ParameterDefinition>,
    /// The id of a custom definition's entry; 0 for a built-in one.
    pub id: i64,
    /// Ready, or waiting for a reindex.
    pub state: State,
    pub sources: Arc<[ValueSource]>,
    /// The FHIR types of the elements that it selects.
    pub element_types: Vec<&'static str>,
    pub holds_mime_types: bool,
    /// Whether its expression is plain, and so has a slot for each arm.
    pub is_plain: bool,
    /// See [`Branch::counts_primitives`].
    pub counts_primitives: bool,
}

impl Parameter {
    pub fn code(&self) -> &str {
        &self.definition.code
    }

    pub fn search_type(&self) -> SearchType {
        self.definition.search_type
    }

    pub fn is_ready(&self) -> bool {
        self.state == State::Ready
    }

    pub fn has_references(&self) -> bool {
        let parts = self.definition.components.iter().map(|part| part.search_type);
        parts.chain([self.search_type()]).any(|search_type| search_type == SearchType::Reference)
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
    pub components: Components,
    /// The resource's canonical URL, which is packed with its business version.
    pub is_own_url: bool,
    pub targets: Vec<TypeCode>,
}

impl SlotPlan {
    /// How an error names a selected element. A composite's own path stops short of its components.
    pub fn location_of(&self, found: Found) -> &str {
        found
            .element
            .filter(|_| !self.components.is_empty())
            .map_or(&self.branch.text, |element| &element.path)
    }

    fn selects_same(&self, other: &Self) -> bool {
        let parts = |plan: &Self| -> Vec<_> {
            let arms =
                |branches: &[Branch]| branches.iter().map(|b| (b.text.clone(), b.target)).collect::<Vec<_>>();
            plan.components.iter().map(|(search_type, branches)| (*search_type, arms(branches))).collect()
        };
        self.search_type == other.search_type
            && self.branch.text == other.branch.text
            && parts(self) == parts(other)
            // A slot of whole resources holds only its parameter's target types, so a custom parameter cannot share
            // one.
            && (other.slot < Slot::FIRST_CUSTOM || !self.branch.result_types().contains(&"Resource"))
    }
}

/// How to fill the one slot of an expression that is not plain.
pub struct EvaluatedPlan {
    pub slot: Slot,
    pub search_type: SearchType,
    pub selection: Selection,
    /// Of a composite, with the search type of each.
    pub components: Vec<Selection>,
    pub component_types: Vec<SearchType>,
}

type Components = Vec<(SearchType, Vec<Branch>)>;

pub(super) enum Selector {
    Branches(Vec<(Branch, Components)>),
    /// The expression, and a composite's components.
    Whole(Box<Selection>, Vec<Selection>),
}

/// Where in a SearchParameter an expression stands.
pub(super) fn location_of(component: Option<usize>) -> String {
    component.map_or("expression".to_owned(), |position| format!("component[{position}]: expression"))
}

impl Selector {
    pub fn compile(
        definitions: &'static Definitions,
        base: TypeCode,
        definition: &ParameterDefinition,
    ) -> Result<Self> {
        // Every packed resource begins with its id, so `_id` needs no slot.
        if definition.code == "_id" {
            return Ok(Self::Branches(Vec::new()));
        }
        let at = |component| move |error: Error| error.at(location_of(component));
        let components = || definition.components.iter().enumerate();
        let whole = Selection::compile(definitions, base, &definition.expression).map_err(at(None))?;
        let with_components = |branch: Branch| {
            let relative = components().map(|(position, component)| {
                let parts = branch.relative(&component.expression).map_err(at(Some(position)))?;
                Ok(parts.map(|parts| (component.search_type, parts)))
            });
            Ok(relative.collect::<Result<Option<_>>>()?.map(|relative| (branch, relative)))
        };
        if let Some(branches) = whole.branches()
            && let Some(plain) = branches.into_iter().map(with_components).collect::<Result<_>>()?
        {
            return Ok(Self::Branches(plain));
        }
        let parts =
            components().map(|(position, part)| whole.relative(&part.expression).map_err(at(Some(position))));
        let parts = parts.collect::<Result<_>>()?;
        Ok(Self::Whole(Box::new(whole), parts))
    }
}

/// The FHIR types from which a search type takes values.
pub(super) fn indexable_types(search_type: SearchType) -> Vec<&'static str> {
    let names = match search_type {
        SearchType::Token => {
            "CodeableConcept CodeableReference Coding Identifier ContactPoint boolean code string markdown id uri url canonical oid uuid"
        }
        SearchType::String => "string markdown HumanName Address code id uri url canonical oid uuid",
        SearchType::Date => "date dateTime instant Period Timing",
        SearchType::Number => "decimal integer integer64 positiveInt unsignedInt Range",
        SearchType::Quantity => "Quantity Age Count Distance Duration Money Range SampledData",
        SearchType::Uri => "uri url canonical oid uuid string",
        SearchType::Reference => "Reference CodeableReference canonical uri url Resource",
        SearchType::Narrative => "Narrative",
        SearchType::Boundary => "Attachment",
        SearchType::Composite | SearchType::Special => "",
    };
    names.split_whitespace().collect()
}

pub struct TypeIndex {
    pub resource_type: TypeCode,
    /// For each code that is turned on, the definition that searches use.
    pub parameters: Vec<Arc<Parameter>>,
    pub slots: Vec<SlotPlan>,
    pub evaluated: Vec<EvaluatedPlan>,
    pub measurement: Option<Measurement>,
    pub(super) parameters_hash: ParametersHash,
    built_in: Vec<Arc<Parameter>>,
    /// The slots that every version has filled.
    complete: BTreeSet<Slot>,
    /// Each top-level key with the position of a slot that reads it, sorted.
    slots_by_key: Vec<(String, usize)>,
    unconditional_slots: Vec<usize>,
}

impl TypeIndex {
    fn built_in_only(definitions: &'static Definitions, resource_type: TypeCode) -> Result<Self> {
        let mut index = Self {
            resource_type,
            parameters: Vec::new(),
            slots: Vec::new(),
            evaluated: Vec::new(),
            measurement: None,
            parameters_hash: 0,
            built_in: Vec::new(),
            complete: BTreeSet::new(),
            slots_by_key: Vec::new(),
            unconditional_slots: Vec::new(),
        };
        let mut next_slot = Slot::FIRST_BUILT_IN;
        for definition in definitions.parameters(resource_type) {
            let parameter = index.add(definitions, Cow::Borrowed(definition), &mut next_slot);
            index.built_in.push(Arc::new(parameter.map_err(|error| error.at(&definition.url))?));
        }
        let sources = |code| index.built_in(code).map(|parameter| parameter.sources.to_vec());
        index.measurement =
            sources("code").zip(sources("value-quantity")).map(|(code, value)| Measurement { code, value });
        Ok(index)
    }

    /// A custom definition whose own slots start at `first_slot`, and how many of those it needs.
    pub(super) fn lay_out(
        definitions: &'static Definitions,
        resource_type: TypeCode,
        definition: &ParameterDefinition,
        first_slot: u16,
    ) -> Result<(Parameter, usize)> {
        let first_slot = Slot(first_slot.max(Slot::FIRST_CUSTOM.0));
        let (mut index, mut next_slot) = (Self::built_in_only(definitions, resource_type)?, first_slot);
        let parameter = index.add(definitions, Cow::Owned(definition.clone()), &mut next_slot)?;
        Ok((parameter, usize::from(next_slot.0 - first_slot.0)))
    }

    pub(super) fn compile(
        definitions: &'static Definitions,
        resource_type: TypeCode,
        entries: &[Entry],
    ) -> Result<Self> {
        let mut index = Self::built_in_only(definitions, resource_type)?;
        index.parameters = index.built_in.clone();
        if entries.is_empty() {
            index.complete = index.slots.iter().map(|plan| plan.slot).collect();
        } else {
            index.apply(definitions, entries)?;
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

    /// Chooses the definition that searches use for each code, and keeps the slots that any definition needs.
    fn apply(&mut self, definitions: &'static Definitions, entries: &[Entry]) -> Result<()> {
        for switch in entries.iter().filter(|entry| entry.source.is_none()) {
            let Some(at) = self.parameters.iter().position(|known| known.code() == switch.code) else {
                continue;
            };
            match switch.state {
                State::Off => _ = self.parameters.remove(at),
                State::Pending | State::Provisional => {
                    Arc::make_mut(&mut self.parameters[at]).state = switch.state
                }
                _ => {}
            }
        }
        let mut indexed = self.parameters.clone();
        let upgrades = entries.iter().filter(|entry| entry.state == State::Upgraded);
        let mut parameters_hash =
            upgrades.fold(0, |parameters_hash, entry| hash::combine(parameters_hash, entry.id));
        let mut customs: Vec<_> = entries.iter().filter(|entry| entry.is_indexed()).collect();
        customs.sort_by_key(|entry| (entry.slots.start, entry.id));
        let is_in_force = |id| entries.iter().any(|entry| entry.id == id && entry.is_in_force);
        let rank = |parameter: &Parameter| match parameter.state {
            State::Pending if !is_in_force(parameter.id) => (0, parameter.id != 0),
            State::Provisional if parameter.id != 0 => (2, true),
            _ => (1, parameter.id != 0),
        };
        for entry in customs {
            let Some(definition) = entry.definition.clone() else { continue };
            let mut next_slot = Slot(entry.slots.start.max(Slot::FIRST_CUSTOM.0));
            let added = self.add(definitions, Cow::Owned(definition), &mut next_slot)?;
            if entry.sources.as_deref() != Some(&*added.sources) {
                let type_name = definitions.type_name(self.resource_type);
                let message =
                    format!("{type_name}'s parameter {} was indexed in another layout", quoted(&entry.code));
                return Err(Error::new(SqlState::NOT_READY, message).with_hint(
                    "The store's owner can have it indexed again with SELECT * FROM fhir_upgrade().",
                ));
            }
            let parameter = Arc::new(Parameter { id: entry.id, state: entry.state, ..added });
            if !entry.slots.is_empty() {
                parameters_hash = hash::combine(parameters_hash, entry.id);
            }
            match self.parameters.iter_mut().find(|known| known.code() == entry.code) {
                Some(known) if rank(known) < rank(&parameter) => *known = parameter.clone(),
                Some(_) => {}
                None => self.parameters.push(parameter.clone()),
            }
            indexed.push(parameter);
        }
        let slots_of =
            |parameter: &Arc<Parameter>| -> Vec<_> { parameter.sources.iter().map(|s| s.slot).collect() };
        let owners = definitions.resource_types().filter(|owner| definitions.is_compartment(*owner));
        let in_compartments =
            owners.flat_map(|owner| definitions.compartment_parameters(owner, self.resource_type));
        let mut complete: BTreeSet<_> =
            in_compartments.filter_map(|code| self.built_in(code)).flat_map(slots_of).collect();
        complete.extend(self.slots.iter().filter(|p| p.is_own_url).map(|plan| plan.slot));
        complete
            .extend(indexed.iter().filter(|parameter| parameter.state == State::Ready).flat_map(slots_of));
        let needed: BTreeSet<_> = indexed.iter().flat_map(slots_of).chain(complete.iter().copied()).collect();
        let unused = self.slots.extract_if(.., |plan| !needed.contains(&plan.slot));
        self.parameters_hash = unused.fold(parameters_hash, |parameters_hash, plan| {
            hash::combine(parameters_hash, plan.slot.0.into())
        });
        self.complete = complete;
        Ok(())
    }

    fn add(
        &mut self,
        definitions: &'static Definitions,
        definition: Cow<'static, ParameterDefinition>,
        next_slot: &mut Slot,
    ) -> Result<Parameter> {
        let (first_slot, search_type) = (*next_slot, definition.search_type);
        let (mut sources, mut element_types) = (Vec::new(), Vec::new());
        let selector = Selector::compile(definitions, self.resource_type, &definition)?;
        let is_plain = matches!(selector, Selector::Branches(_));
        let branches = match selector {
            Selector::Branches(branches) => branches,
            Selector::Whole(selection, components) => {
                self.evaluated.push(EvaluatedPlan {
                    slot: first_slot,
                    search_type,
                    selection: *selection,
                    components,
                    component_types: definition.components.iter().map(|part| part.search_type).collect(),
                });
                next_slot.0 += 1;
                sources.push(ValueSource { slot: first_slot, target: None });
                element_types = indexable_types(search_type);
                Vec::new()
            }
        };
        let own_url = format!("{}.url", definitions.type_name(self.resource_type));
        let holds_mime_types = branches
            .iter()
            .flat_map(|(branch, _)| branch.result_elements())
            .any(|e| e.code_system("") == Some(MIME_SYSTEM));
        let counts_primitives = branches.iter().any(|(branch, components)| {
            components.iter().flat_map(|(_, parts)| parts).chain([branch]).any(Branch::counts_primitives)
        });
        for (branch, components) in branches {
            let result_types = branch.result_types();
            let target = match definition.targets[..] {
                [only] if result_types == ["Resource"] => Some(only),
                _ => branch.target,
            };
            element_types.extend(result_types);
            let plan = SlotPlan {
                slot: if definition.code == "_lastUpdated" { Slot::LAST_UPDATED } else { *next_slot },
                search_type,
                components,
                is_own_url: search_type == SearchType::Uri
                    && branch.text == own_url
                    && first_slot < Slot::FIRST_CUSTOM,
                targets: definition.targets.clone(),
                branch,
            };
            // Only built-in slots are shared, since a custom definition's slots are removed with that definition.
            let mut shared = self.slots.iter_mut().filter(|known| known.slot < Slot::FIRST_CUSTOM);
            let slot = match shared.find(|known| known.selects_same(&plan)) {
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
            sources.push(ValueSource { slot, target });
        }
        Ok(Parameter {
            definition,
            id: 0,
            state: State::Ready,
            sources: sources.into(),
            element_types,
            holds_mime_types,
            is_plain,
            counts_primitives,
        })
    }

    /// Whether every version holds a definition's values already, in the slots of built-in parameters.
    pub(super) fn has_all_values_of(
        &self,
        definitions: &'static Definitions,
        definition: &ParameterDefinition,
    ) -> Result<bool> {
        let (mut all, mut next_slot) =
            (Self::built_in_only(definitions, self.resource_type)?, Slot::FIRST_CUSTOM);
        let sources = match self.built_in.iter().find(|known| *known.definition == *definition) {
            Some(known) => known.sources.clone(),
            None => all.add(definitions, Cow::Owned(definition.clone()), &mut next_slot)?.sources,
        };
        Ok(sources
            .iter()
            .all(|source| source.slot < Slot::FIRST_CUSTOM && self.complete.contains(&source.slot)))
    }

    pub fn parameter(&self, code: &str) -> Option<&Arc<Parameter>> {
        self.parameters.iter().find(|parameter| parameter.code() == code)
    }

    /// As the specification defines it. Those that make up compartments are indexed even when they are off.
    pub fn built_in(&self, code: &str) -> Option<&Arc<Parameter>> {
        self.built_in.iter().find(|parameter| parameter.code() == code)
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

#[cfg(test)]
mod tests {
    use super::*;

    /// A parameter that selects nothing indexable would be accepted in a query, and never match.
    #[test]
    fn every_built_in_parameter_selects_something_that_its_type_can_index() {
        let mut barren = Vec::new();
        for definitions in Definitions::VERSIONS.iter().filter_map(|version| Definitions::get(version)) {
            for code in definitions.resource_types() {
                let index = TypeIndex::built_in_only(definitions, code).unwrap();
                let name = |branch: &Branch| format!("{} {}", definitions.version(), branch.text);
                for plan in &index.slots {
                    let own = [(plan.search_type, vec![plan.branch.clone()])];
                    for (search_type, arms) in own.iter().chain(&plan.components) {
                        let usable = indexable_types(*search_type);
                        let mut selected = arms.iter().flat_map(Branch::result_types);
                        if !usable.is_empty() && !selected.any(|name| usable.contains(&name)) {
                            barren.push(format!("{} as {}", name(&plan.branch), search_type.name()));
                        }
                    }
                }
            }
        }
        // This is one arm of a union, and FHIR gives a Quantity no meaning as a token.
        assert_eq!(barren, ["R5 MedicinalProductDefinition.characteristic.value.ofType(Quantity) as token"]);
    }
}
