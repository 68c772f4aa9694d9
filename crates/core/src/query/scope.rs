//! The types that a query covers: by its path, its compartment and `_type`.

use super::{Clause, Environment, ParameterError, Search, Selection};
use crate::definitions::{SearchType, TypeCode};
use crate::error::quoted;
use crate::packed::hash;
use crate::params::reference::Targets;
use crate::predicate::Predicate;
use crate::resource::{check_id, known_type};
use crate::{Error, Result};

impl Search {
    /// Fills the selections, and returns whether the query names no type at all.
    pub(super) fn select_types(
        &mut self,
        listings: &[(String, String)],
        environment: Environment,
    ) -> Result<bool> {
        let definitions = environment.registry.definitions;
        let path = self.path.clone();
        let segments: Vec<&str> = path.split('/').collect();
        let (compartment, type_name) = match *segments.strip_suffix(&["_search"]).unwrap_or(&segments) {
            [] | [""] => (None, "*"),
            [type_name] if !type_name.contains('=') => (None, type_name),
            [owner, id, type_name] if !owner.ends_with(':') => {
                (Some(compartment_of(owner, id, environment)?), type_name)
            }
            _ => {
                return Err(Error::invalid(format!("{} is not the path of a search", quoted(&path)))
                    .with_hint("Write Patient?name=x, ?_type=Patient,Device or Patient/1/Observation."));
            }
        };
        let mut is_open = type_name == "*";
        let mut types: Vec<_> = match is_open {
            true => definitions.resource_types().collect(),
            false => vec![known_type(definitions, type_name)?],
        };
        for (_, listing) in listings {
            let mut listed = Vec::new();
            for name in listing.split(',') {
                match known_type(definitions, name) {
                    Ok(code) => listed.push(code),
                    Err(error) => self.pass_over(ParameterError::Unknown(error), "_type", environment)?,
                }
            }
            if !listed.is_empty() {
                types.retain(|code| listed.contains(code));
                let names: Vec<_> = listed.iter().map(|code| definitions.type_name(*code)).collect();
                self.applied.push(("_type".to_owned(), names.join(",")));
                is_open = false;
            }
        }
        self.has_criteria = compartment.is_some();
        for resource_type in types {
            let mut clauses = Vec::new();
            if let Some((owner, id)) = compartment {
                let membership = membership(owner, id, resource_type, environment)?;
                if membership.is_never() && is_open {
                    continue;
                }
                if membership.is_never() {
                    let [member, owner] = [resource_type, owner].map(|code| definitions.type_name(code));
                    self.warnings.push(format!("no {member} is in the compartment of a {owner}"));
                }
                clauses.push(Clause::Local(membership));
            }
            self.selections.push(Selection { resource_type, clauses, sort: Vec::new() });
        }
        Ok(is_open)
    }
}

fn compartment_of<'a>(owner: &str, id: &'a str, environment: Environment) -> Result<(TypeCode, &'a str)> {
    let definitions = environment.registry.definitions;
    let code = known_type(definitions, owner)?;
    if !definitions.is_compartment(code) {
        return Err(Error::invalid(format!("{owner} has no compartment"))
            .with_hint("Patient, Encounter, Practitioner, RelatedPerson and Device have one."));
    }
    Ok((code, check_id(id)?))
}

/// Holds for the resources of one type that are in a compartment. Its owner is one of them.
fn membership(owner: TypeCode, id: &str, member: TypeCode, environment: Environment) -> Result<Predicate> {
    let definitions = environment.registry.definitions;
    let codes = definitions.compartment_parameters(owner, member);
    let mut ways = Vec::new();
    if owner == member {
        ways.push(Predicate::keys([hash::key(id)]));
    }
    if !codes.is_empty() {
        let index = environment.registry.type_index(member)?;
        let mut sources = Vec::new();
        for source in codes.iter().filter_map(|code| index.built_in(code)).flat_map(|p| p.sources.iter()) {
            if !sources.contains(source) {
                sources.push(*source);
            }
        }
        let reference = format!("{}/{id}", definitions.type_name(owner));
        let test = Targets::parse(&[&reference], None, environment.values())?;
        ways.push(Predicate::values(SearchType::Reference, sources.into(), Box::new(test)));
    }
    Ok(Predicate::any(ways))
}
