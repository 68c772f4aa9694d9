//! What `fhir_parameters` says of each code of a type.

use std::collections::BTreeMap;

use fhir_core::definitions::{ParameterDefinition, TypeCode};
use fhir_core::registry::{Registry, State};

pub struct Listed<'a> {
    pub status: &'a str,
    /// The newest definition, even if it is not ready yet. An inactive parameter has none.
    pub definition: Option<&'a ParameterDefinition>,
    /// The id of its SearchParameter.
    pub source: Option<&'a str>,
}

/// By code.
pub fn of_type(registry: &Registry, code: TypeCode) -> BTreeMap<&str, Listed<'_>> {
    let built_in = registry.definitions.parameters(code).iter();
    let mut listed: BTreeMap<_, _> = built_in
        .map(|known| (known.code.as_str(), Listed { status: "ready", definition: Some(known), source: None }))
        .collect();
    // Each overrides those before it.
    let mut entries: Vec<_> = registry
        .entries_of(code)
        .iter()
        .filter(|entry| !matches!(entry.state, State::Retired | State::Upgraded))
        .collect();
    entries.sort_by_key(|entry| (entry.source.is_some(), entry.state != State::Inactive, entry.is_waiting()));
    for entry in entries {
        let earlier = listed.get(entry.code.as_str());
        let status = match entry.state {
            State::Inactive if earlier.is_some() => continue,
            State::Inactive => &entry.status,
            State::Off => "off",
            State::Pending
                if entry.source.is_some()
                    && !entry.is_in_force
                    && earlier.is_some_and(|known| known.status == "ready") =>
            {
                "replacing"
            }
            State::Pending => "partial",
            _ => "ready",
        };
        let definition = entry.definition.as_ref().or(earlier.and_then(|known| known.definition));
        listed.insert(&entry.code, Listed { status, definition, source: entry.source.as_deref() });
    }
    listed
}
