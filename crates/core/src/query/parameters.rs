//! Looks a parameter up by its code, and decides what a search does with one that is not fully indexed.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Environment, Handling, ParameterError, Parsed, Search};
use crate::definitions::{SearchType, TypeCode};
use crate::error::quoted;
use crate::packed::hash;
use crate::registry::{Parameter, State};
use crate::{Error, Result, SqlState};

/// What a search does with a parameter that some versions lack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PartialIndex {
    Refuse,
    Allow,
    Evaluate,
}

/// A code that a query looked up on a type, or `*` for all of its references.
#[derive(Clone)]
pub struct ParameterUse {
    pub resource_type: TypeCode,
    pub code: String,
    pub found: Option<Arc<Parameter>>,
}

type Name = (TypeCode, String);

/// The parameters that one query has looked up so far.
pub struct ParameterUsage<'a> {
    partial: PartialIndex,
    /// Whether a type has no version that lacks a parameter, as the caller sees it.
    is_indexed: &'a dyn Fn(TypeCode) -> Result<bool>,
    uses: RefCell<BTreeMap<Name, Option<Arc<Parameter>>>>,
    /// The parameters that were let through although they are not ready.
    partly_indexed: RefCell<BTreeSet<String>>,
    /// The ids of the custom definitions that the applied parameters use.
    in_force: RefCell<Vec<i64>>,
}

impl<'a> ParameterUsage<'a> {
    pub fn new(partial: PartialIndex, is_indexed: &'a dyn Fn(TypeCode) -> Result<bool>) -> Self {
        Self {
            partial,
            is_indexed,
            uses: RefCell::default(),
            partly_indexed: RefCell::default(),
            in_force: RefCell::default(),
        }
    }
}

fn note(resource_type: TypeCode, code: &str, found: Option<&Arc<Parameter>>, environment: Environment) {
    if let Some(usage) = environment.usage {
        usage.uses.borrow_mut().insert((resource_type, code.to_owned()), found.cloned());
        usage.in_force.borrow_mut().extend(found.map(|parameter| parameter.id).filter(|id| *id != 0));
    }
}

/// Runs `parse`, and forgets the definitions that it used if it fails. A parameter that is ignored is left out of
/// the Bundle's links, so its definition must not count in the page token either.
pub(super) fn or_forget<T>(environment: Environment, parse: impl FnOnce() -> Parsed<T>) -> Parsed<T> {
    let mark = environment.usage.map(|usage| (usage, usage.in_force.borrow().len()));
    parse().inspect_err(|_| {
        if let Some((usage, length)) = mark {
            usage.in_force.borrow_mut().truncate(length);
        }
    })
}

pub(super) fn lookup(
    code: &str,
    resource_type: TypeCode,
    environment: Environment,
) -> Parsed<Arc<Parameter>> {
    let index = environment.registry.type_index(resource_type)?;
    let found = index.parameter(code);
    note(resource_type, code, found, environment);
    if let Some(parameter) = found {
        admit(parameter, resource_type, environment)?;
        return Ok(parameter.clone());
    }
    let type_name = environment.registry.definitions.type_name(resource_type);
    if index.built_in(code).is_some() {
        // Not as an unknown name, which a chain would pass over on one of its target types.
        let error = Error::new(
            SqlState::NOT_READY,
            format!("{type_name}'s parameter {} is turned off", quoted(code)),
        );
        return Err(error
            .with_hint(format!("fhir_set_parameter('{type_name}', '{code}', true) turns it on."))
            .into());
    }
    let entries = environment.registry.entries_of(resource_type);
    if let Some(entry) = entries.iter().find(|entry| entry.state == State::Inactive && entry.code == code) {
        let source = entry.source.as_deref().unwrap_or_default();
        let message =
            format!("SearchParameter/{source} defines it with the status {}", quoted(&entry.status));
        return Err(ParameterError::Unknown(
            Error::invalid(message).with_hint("Only an active parameter is used."),
        ));
    }
    let special =
        super::results::CONTROLS.iter().chain(&["_sort", "_include", "_revinclude", "_filter", "_type"]);
    let known = index.parameters.iter().map(|parameter| parameter.code()).chain(special.copied());
    let error = Error::invalid(format!("{type_name} has no search parameter {}", quoted(code)));
    Err(ParameterError::Unknown(error.suggesting(code, known.filter(|name| *name != code))))
}

fn admit(parameter: &Parameter, resource_type: TypeCode, environment: Environment) -> Result<()> {
    if parameter.state == State::Ready {
        return Ok(());
    }
    let type_name = environment.registry.definitions.type_name(resource_type);
    let message = format!("{type_name}'s parameter {} is not fully indexed", quoted(parameter.code()));
    match environment.usage {
        Some(usage) if parameter.state == State::Provisional && (usage.is_indexed)(resource_type)? => Ok(()),
        // A write must not rest on a guess at what it would match.
        Some(ParameterUsage { partial: PartialIndex::Allow, .. })
            if environment.handling == Handling::Conditional =>
        {
            Err(Error::new(SqlState::NOT_READY, message))
        }
        Some(usage) if usage.partial != PartialIndex::Refuse => {
            usage.partly_indexed.borrow_mut().insert(message);
            Ok(())
        }
        _ => Err(Error::new(SqlState::NOT_READY, message)),
    }
}

impl Search {
    /// An include with `*` uses every reference parameter of the types that it can start at.
    pub(super) fn check_wildcards(&mut self, environment: Environment) -> Result<()> {
        let registry = environment.registry;
        for include in self.includes.iter().filter(|include| include.parameter.is_none()) {
            note(TypeCode(0), "*", None, environment);
            let is_searched = |code: &TypeCode| self.selections.iter().any(|s| s.resource_type == *code);
            let is_source = |code: &TypeCode| match include.source_type {
                Some(only) => only == *code,
                None => include.is_reverse || include.iterates || is_searched(code),
            };
            for off in registry
                .entries()
                .filter(|entry| entry.state == State::Off && is_source(&entry.resource_type))
            {
                let index = registry.type_index(off.resource_type)?;
                let is_reference =
                    index.built_in(&off.code).is_some_and(|p| p.search_type() == SearchType::Reference);
                if is_reference && index.parameter(&off.code).is_none() {
                    let type_name = registry.definitions.type_name(off.resource_type);
                    let code = quoted(&off.code);
                    self.warnings
                        .push(format!("{type_name}'s parameter {code} is turned off, and includes nothing"));
                }
            }
            for source_type in registry.unsettled_types().into_iter().filter(is_source) {
                let index = registry.type_index(source_type)?;
                for parameter in index.parameters.iter().filter(|p| p.search_type() == SearchType::Reference)
                {
                    match admit(parameter, source_type, environment) {
                        Err(error)
                            if environment.handling == Handling::Lenient
                                && error.state == SqlState::NOT_READY =>
                        {
                            self.warnings.push(format!("{error}, so included resources may be missing"));
                        }
                        outcome => outcome.map_err(|error| error.at("an include with *"))?,
                    }
                }
            }
        }
        Ok(())
    }

    pub(super) fn take_usage(&mut self, environment: Environment) {
        let Some(usage) = environment.usage else { return };
        self.definitions = BTreeSet::from_iter(usage.in_force.take()).into_iter().fold(0, hash::combine);
        let uses = usage.uses.take().into_iter();
        self.uses =
            uses.map(|((resource_type, code), found)| ParameterUse { resource_type, code, found }).collect();
        for message in usage.partly_indexed.take() {
            match usage.partial {
                PartialIndex::Evaluate => self.evaluates = true,
                _ => self.warnings.push(format!("{message}, so the result is partial")),
            }
        }
    }
}
