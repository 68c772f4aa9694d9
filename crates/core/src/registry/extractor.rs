//! What each release extracts differently, and how an upgrade marks the parameters to index again.
//!
//! A store records the extractor version that its values were made by. To change what a stored resource yields
//! (a rule, a slot number, the Unicode or time zone data), raise [`EXTRACTOR_VERSION`] and add a [`Difference`].

use super::type_index::{Parameter, TypeIndex};
use super::{Entries, Entry, State};
use crate::definitions::TypeCode;
use crate::{Result, interrupt};

pub const EXTRACTOR_VERSION: i32 = 2;

/// Parameters whose values are no longer those of the versions before `since`.
struct Difference {
    since: i32,
    /// Takes the name of the resource type. A custom parameter has an `id` other than 0.
    affects: fn(&str, &Parameter) -> bool,
    /// Whether a built-in parameter answers while it is indexed again, as it did before. That suits a
    /// difference in rare resources, for which no store should lose a common search.
    keeps_answering: bool,
}

const DIFFERENCES: &[Difference] = &[
    // A reference in a Bundle's entry resolves against the entry's `fullUrl`.
    Difference {
        since: 2,
        affects: |type_name, parameter| type_name == "Bundle" && parameter.has_references(),
        keeps_answering: false,
    },
    // A primitive that has only extensions exists, so such a `deceased` is no longer false.
    Difference { since: 2, affects: |_, parameter| parameter.counts_primitives, keeps_answering: true },
    // The evaluator is another, and `resolve() is` looks inside the resources that these two types hold.
    Difference {
        since: 2,
        affects: |type_name, parameter| {
            !parameter.is_plain || (parameter.id != 0 && matches!(type_name, "Bundle" | "Parameters"))
        },
        keeps_answering: false,
    },
];

fn differences(version: i32, type_name: &str, parameter: &Parameter) -> Vec<&'static Difference> {
    DIFFERENCES
        .iter()
        .filter(|known| known.since > version && (known.affects)(type_name, parameter))
        .collect()
}

impl Entries {
    /// Makes each parameter wait for a reindex that `version` extracted differently, or laid out in other slots.
    pub fn upgrade(&mut self, version: i32, is_stored: &dyn Fn(TypeCode) -> Result<bool>) -> Result<()> {
        for resource_type in self.definitions.resource_types() {
            interrupt::check();
            let mut is_outdated = self.upgrade_custom(version, resource_type)?;
            let codes = self.changed_built_in(version, resource_type)?;
            if !codes.is_empty() && is_stored(resource_type)? {
                is_outdated = true;
                for (code, keeps_answering) in &codes {
                    match keeps_answering {
                        // A retired entry holds no search back, and stays until the type is indexed again.
                        true => self.list.push(Entry::new(resource_type, code, State::Retired)),
                        false => self.hold_back_built_in(resource_type, code),
                    }
                }
            }
            if is_outdated {
                self.list.retain(|e| e.resource_type != resource_type || e.state != State::Upgraded);
                self.list.push(Entry::new(resource_type, "", State::Upgraded));
            }
        }
        Ok(())
    }

    /// The code of each, and whether it keeps answering.
    fn changed_built_in(&self, version: i32, resource_type: TypeCode) -> Result<Vec<(String, bool)>> {
        if version == EXTRACTOR_VERSION {
            return Ok(Vec::new());
        }
        let type_name = self.definitions.type_name(resource_type);
        let index = TypeIndex::compile(self.definitions, resource_type, &[])?;
        let changed = index.parameters.iter().filter_map(|parameter| {
            let found = differences(version, type_name, parameter);
            (!found.is_empty())
                .then(|| (parameter.code().to_owned(), found.iter().all(|known| known.keeps_answering)))
        });
        Ok(changed.collect())
    }

    /// One that is turned off, or waits already, stays so.
    fn hold_back_built_in(&mut self, resource_type: TypeCode, code: &str) {
        if !self.list.iter().any(|entry| entry.is_switch_of(resource_type, code)) {
            self.list.push(Entry::new(resource_type, code, State::Pending));
        }
    }

    /// Returns whether a custom parameter of the type must be indexed again.
    fn upgrade_custom(&mut self, version: i32, resource_type: TypeCode) -> Result<bool> {
        let (definitions, mut outdated) = (self.definitions, Vec::new());
        for entry in self.list.iter_mut().filter(|entry| entry.resource_type == resource_type) {
            let Some(definition) = entry.definition.as_ref().filter(|_| entry.is_indexed()) else { continue };
            let (parameter, slots) =
                TypeIndex::lay_out(definitions, resource_type, definition, entry.slots.start)?;
            let parameter = Parameter { id: entry.id, ..parameter };
            // Format 1 stored only the number of slots.
            let sources = entry.sources.get_or_insert_with(|| parameter.sources.to_vec());
            if **sources != *parameter.sources
                || slots != entry.slots.len()
                || !differences(version, definitions.type_name(resource_type), &parameter).is_empty()
            {
                outdated.push(entry.clone());
            }
        }
        self.retire(|entry| outdated.iter().any(|old| old.id == entry.id));
        // Of two definitions of a code, the newer one is the one that waits.
        outdated.sort_by_key(|entry| !entry.is_waiting());
        for old in &outdated {
            let answered = old.state == State::Ready || old.is_in_force;
            let is_newer =
                |e: &&mut Entry| e.is_about(resource_type, &old.code) && e.is_waiting() && e.source.is_some();
            if let Some(newer) = self.list.iter_mut().find(is_newer) {
                newer.is_in_force |= answered;
            } else if let Some((source, definition)) = old.source.as_ref().zip(old.definition.as_ref()) {
                let entry = self.pending_entry(source, resource_type, definition)?;
                self.list.push(Entry { is_in_force: answered, ..entry });
            }
        }
        Ok(!outdated.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::definitions::Definitions;

    /// Compartments and canonical references read these without asking whether they are ready.
    #[test]
    fn no_difference_affects_what_a_search_cannot_refuse() {
        for definitions in Definitions::VERSIONS.iter().filter_map(|version| Definitions::get(version)) {
            let entries = Entries { definitions, list: Vec::new() };
            for member in definitions.resource_types() {
                let owners = definitions.resource_types().filter(|owner| definitions.is_compartment(*owner));
                let unguarded = owners.flat_map(|owner| definitions.compartment_parameters(owner, member));
                let unguarded = Vec::from_iter(unguarded.map(String::as_str).chain(["url", "_lastUpdated"]));
                for (code, _) in entries.changed_built_in(1, member).unwrap() {
                    assert!(!unguarded.contains(&&*code), "{}: {code}", definitions.type_name(member));
                }
            }
        }
    }
}
