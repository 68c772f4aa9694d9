//! How a store's parameters differ from the built-in ones, and the steps from one state to the next.
//!
//! On one type, a code has at most one definition that is ready and one that waits for a reindex. Each definition
//! has its own slots, so both are indexed side by side. The slots of a retired definition stay reserved until no
//! version holds values in them.

use serde::{Deserialize, Serialize};

use super::declaration::{Declaration, means_the_same};
use super::type_index::TypeIndex;
use crate::definitions::{Definitions, ParameterDefinition, TypeCode};
use crate::error::quoted;
use crate::packed::{Slot, ValueSource};
use crate::{Error, Result, SqlState, interrupt};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// Writers index it, and older versions may lack it.
    Pending,
    /// The type was empty when the parameter was stored. Only the storing transaction sees this state; its commit
    /// makes the parameter ready or pending.
    Provisional,
    Ready,
    /// Versions may hold values that nothing uses.
    Retired,
    /// A built-in parameter that is turned off.
    Off,
    /// A SearchParameter whose status is not `active`.
    Inactive,
    /// Not a parameter. Its id counts in the type's parameters hash, so that versions packed before an upgrade are
    /// stale.
    Upgraded,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// Random, so that no other definition ever has it.
    pub id: i64,
    pub resource_type: TypeCode,
    pub code: String,
    pub state: State,
    /// The id of the SearchParameter. An entry without one is about a built-in parameter.
    pub source: Option<String>,
    /// The SearchParameter's own status.
    pub status: String,
    pub definition: Option<ParameterDefinition>,
    /// The slots that are the definition's own.
    pub slots: std::ops::Range<u16>,
    /// Where the definition's values are written, built-in slots included. Format 1 did not store it.
    #[serde(default)]
    pub sources: Option<Vec<ValueSource>>,
    /// The definition answered before an upgrade made it wait, so no built-in one may answer in its place.
    #[serde(default)]
    pub is_in_force: bool,
}

impl Entry {
    pub(super) fn new(resource_type: TypeCode, code: &str, state: State) -> Self {
        let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
        Self {
            id: (high ^ low) as i64,
            resource_type,
            code: code.to_owned(),
            state,
            source: None,
            status: String::new(),
            definition: None,
            slots: 0..0,
            sources: None,
            is_in_force: false,
        }
    }

    pub fn is_waiting(&self) -> bool {
        matches!(self.state, State::Pending | State::Provisional)
    }

    pub fn is_indexed(&self) -> bool {
        self.is_waiting() || self.state == State::Ready
    }

    pub fn is_unsettled(&self) -> bool {
        self.is_waiting() || self.state == State::Retired
    }

    pub(super) fn is_about(&self, resource_type: TypeCode, code: &str) -> bool {
        self.resource_type == resource_type && self.code == code
    }

    /// Whether it turns this built-in parameter off, or makes it wait.
    pub(super) fn is_switch_of(&self, resource_type: TypeCode, code: &str) -> bool {
        self.is_about(resource_type, code) && self.source.is_none() && self.state != State::Retired
    }

    fn is_from(&self, source: &str) -> bool {
        self.source.as_deref() == Some(source)
    }
}

/// All the entries of a store, while they are being changed.
pub struct Entries {
    pub definitions: &'static Definitions,
    pub list: Vec<Entry>,
}

impl Entries {
    /// Retires the entries of a SearchParameter that its new version no longer declares. A deleted SearchParameter
    /// has an empty declaration.
    pub fn withdraw(&mut self, source: &str, new: &Declaration) {
        let is_unchanged = |entry: &Entry| {
            (&new.code, &new.status) == (&entry.code, &entry.status)
                && new.inactive_on.contains(&entry.resource_type)
        };
        self.list.retain(|e| !(e.is_from(source) && e.state == State::Inactive) || is_unchanged(e));
        self.retire(|e| {
            e.is_from(source) && !new.definitions.iter().any(|(code, _)| e.is_about(*code, &new.code))
        });
    }

    /// Adds the entries that a SearchParameter declares. Call [`Entries::withdraw`] first.
    pub fn declare(&mut self, source: &str, declaration: &Declaration) -> Result<()> {
        let Declaration { code, status, definitions: active, inactive_on: inactive } = declaration;
        for resource_type in inactive {
            let is_listed = |e: &Entry| {
                e.is_from(source) && e.state == State::Inactive && e.resource_type == *resource_type
            };
            if !self.list.iter().any(is_listed) {
                let entry = Entry::new(*resource_type, code, State::Inactive);
                self.list.push(Entry { source: Some(source.to_owned()), status: status.clone(), ..entry });
            }
        }
        active
            .iter()
            .try_for_each(|(resource_type, definition)| self.define(source, *resource_type, definition))
    }

    fn define(&mut self, source: &str, resource_type: TypeCode, new: &ParameterDefinition) -> Result<()> {
        interrupt::check();
        let definitions = self.definitions;
        let is_custom =
            |e: &Entry| e.is_about(resource_type, &new.code) && e.is_indexed() && e.source.is_some();
        if let Some(rival) = self.list.iter().find(|entry| is_custom(entry) && !entry.is_from(source)) {
            let message = format!(
                "code: {} has the parameter {} already, from SearchParameter/{}",
                definitions.type_name(resource_type),
                quoted(&new.code),
                rival.source.as_deref().unwrap_or_default()
            );
            return Err(
                Error::new(SqlState::CONFLICT, message).with_hint("Update that one, or use another code.")
            );
        }
        let is_same = |entry: &Entry| {
            entry.definition.as_ref().is_some_and(|old| means_the_same(definitions, resource_type, old, new))
        };
        self.retire(|entry| is_custom(entry) && entry.is_waiting() && !is_same(entry));
        if let Some(kept) = self.list.iter_mut().find(|entry| is_custom(entry) && is_same(entry)) {
            kept.definition = Some(new.clone());
            return Ok(());
        }
        let mut entry = self.pending_entry(source, resource_type, new)?;
        // Without slots of its own it reads those of built-in parameters, which may be off.
        if entry.slots.is_empty() && self.index(resource_type)?.has_all_values_of(definitions, new)? {
            self.retire(is_custom);
            entry.state = State::Ready;
        }
        self.list.push(entry);
        Ok(())
    }

    /// An entry for a definition, with slots that no other entry has.
    pub(super) fn pending_entry(
        &self,
        source: &str,
        resource_type: TypeCode,
        definition: &ParameterDefinition,
    ) -> Result<Entry> {
        let lay_out =
            |first_slot| TypeIndex::lay_out(self.definitions, resource_type, definition, first_slot);
        let slots = self.free_slots(resource_type, lay_out(0)?.1)?;
        Ok(Entry {
            source: Some(source.to_owned()),
            status: "active".to_owned(),
            definition: Some(definition.clone()),
            sources: Some(lay_out(slots.start)?.0.sources.to_vec()),
            slots,
            ..Entry::new(resource_type, &definition.code, State::Pending)
        })
    }

    /// Turns a built-in parameter off, or on again.
    pub fn switch(&mut self, resource_type: TypeCode, code: &str, is_on: bool) -> Result<()> {
        let built_in = self.definitions.parameters(resource_type);
        let Some(definition) = built_in.iter().find(|known| known.code == code) else {
            let type_name = self.definitions.type_name(resource_type);
            let error = Error::invalid(format!("{type_name} has no built-in parameter {}", quoted(code)));
            return Err(error.suggesting(code, built_in.iter().map(|known| known.code.as_str())));
        };
        if matches!(code, "_id" | "_lastUpdated") {
            return Err(Error::invalid(format!("{code} is always on")));
        }
        let is_switch = |entry: &Entry| entry.is_switch_of(resource_type, code);
        if is_on != self.list.iter().any(|entry| is_switch(entry) && entry.state == State::Off) {
            return Ok(());
        }
        let is_ready = is_on && self.index(resource_type)?.has_all_values_of(self.definitions, definition)?;
        self.list.retain(|entry| !is_switch(entry));
        let states: &[State] = match (is_on, is_ready) {
            (true, true) => &[],
            (true, false) => &[State::Pending],
            (false, _) => &[State::Off, State::Retired],
        };
        self.list.extend(states.iter().map(|state| Entry::new(resource_type, code, *state)));
        Ok(())
    }

    /// Call this once every version of the type is indexed with these entries. Waiting entries become ready, and
    /// the definitions that they replace are retired.
    pub fn mark_indexed(&mut self, resource_type: TypeCode) {
        self.list.retain(|entry| entry.resource_type != resource_type || entry.state != State::Retired);
        let is_promoted = |entry: &Entry| entry.resource_type == resource_type && entry.is_waiting();
        self.list.retain(|entry| !is_promoted(entry) || entry.source.is_some());
        let codes: Vec<_> =
            self.list.iter().filter(|e| is_promoted(e)).map(|entry| entry.code.clone()).collect();
        self.retire(|e| {
            e.resource_type == resource_type && e.state == State::Ready && codes.contains(&e.code)
        });
        self.list.iter_mut().filter(|entry| is_promoted(entry)).for_each(|entry| entry.state = State::Ready);
    }

    /// Gives the type's waiting entries this state.
    pub fn mark_waiting(&mut self, resource_type: TypeCode, state: State) {
        let waiting = self.list.iter_mut().filter(|e| e.resource_type == resource_type && e.is_waiting());
        waiting.for_each(|entry| entry.state = state);
    }

    pub fn is_unsettled(&self, resource_type: TypeCode) -> bool {
        self.list.iter().any(|entry| entry.resource_type == resource_type && entry.is_unsettled())
    }

    pub(super) fn retire(&mut self, is_chosen: impl Fn(&Entry) -> bool) {
        let has_switches: Vec<_> =
            self.list.iter().filter(|e| e.source.is_none()).map(|e| e.resource_type).collect();
        self.list.retain_mut(|entry| {
            if !entry.is_indexed() || !is_chosen(entry) {
                return true;
            }
            (entry.state, entry.definition, entry.sources) = (State::Retired, None, None);
            // A definition without slots of its own leaves no values behind, unless it kept filled the slots of a
            // built-in parameter that is off.
            !entry.slots.is_empty() || has_switches.contains(&entry.resource_type)
        });
    }

    fn index(&self, resource_type: TypeCode) -> Result<TypeIndex> {
        let entries: Vec<_> =
            self.list.iter().filter(|e| e.resource_type == resource_type).cloned().collect();
        TypeIndex::compile(self.definitions, resource_type, &entries)
    }

    fn free_slots(&self, resource_type: TypeCode, count: usize) -> Result<std::ops::Range<u16>> {
        if count == 0 {
            return Ok(0..0);
        }
        let mut taken: Vec<_> =
            self.list.iter().filter(|e| e.resource_type == resource_type).map(|entry| &entry.slots).collect();
        taken.sort_by_key(|slots| slots.start);
        let mut first = usize::from(Slot::FIRST_CUSTOM.0);
        for slots in taken {
            if usize::from(slots.start) < first + count {
                first = first.max(slots.end.into());
            }
        }
        let end = u16::try_from(first + count).map_err(|_| {
            Error::limit(format!(
                "{} has too many custom parameters",
                self.definitions.type_name(resource_type)
            ))
        })?;
        Ok(first as u16..end)
    }
}
