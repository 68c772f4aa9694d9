//! The writes that a transaction's commands resolve to, with the `fullUrl`s and conditional references in their
//! documents replaced.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;

use fhir_core::error::quoted;
use fhir_core::jsonb::{Json, Jsonb};
use fhir_core::resource::{Resource, each_reference};
use fhir_core::rest::links::{EntryTargets, conditional_type, replace_values};
use fhir_core::rest::{Failure, Name, plus};
use fhir_core::{Error, Result, SqlState};

use super::command::Command;
use super::draft::Draft;
use super::read::text_of;
use super::subjects;
use crate::pg::{self, scope};
use crate::store::Store;
use crate::write::conditions::Criteria;

/// The most rounds of resolving conditional references, which can depend on each other.
const MAX_ROUNDS: usize = 10;

/// How a command's resource was determined.
pub enum Basis {
    Named,
    /// No other transaction can know the id.
    NewId,
    /// A conditional update found nothing, and the resource brought its own id.
    Unmatched,
    Matched {
        version: i32,
        criteria: Rc<Criteria>,
    },
}

/// The write of one resource.
pub struct Step {
    pub command: usize,
    pub basis: Basis,
    /// `None` for a delete.
    pub resource: Option<Rc<Resource>>,
    /// The stored resource that a patch was applied to, and the result before its links were replaced.
    pub patched: Option<(Jsonb, Jsonb)>,
}

pub struct Plan<'c, 'a> {
    pub commands: &'c [&'c Command<'a>],
    pub steps: BTreeMap<Name, Step>,
    /// The conditional creates that found their resource, with its document unless a step will write it.
    pub found: Vec<(usize, Name, Option<Jsonb>)>,
    pub links: EntryTargets<'a>,
}

impl<'c, 'a> Plan<'c, 'a> {
    pub fn make(store: &Store, commands: &'c [&'c Command<'a>]) -> Result<Self, Failure> {
        let plan = Plan {
            commands,
            steps: BTreeMap::new(),
            found: Vec::new(),
            links: EntryTargets::new(store.definitions()),
        };
        store.require_read()?;
        let mut plan = subjects::find(store, plan)?;
        plan.write_documents()?;
        plan.resolve_references(store)?;
        Ok(plan)
    }

    /// A step's resource, with its id and with the links that are known so far replaced.
    pub fn linked(&self, (code, id): &Name, command: &Command, document: Json) -> Result<Rc<Resource>> {
        fhir_core::resource::check_size(document)?;
        let mut tree = self.links.rewrite(document, command.full_url);
        tree.set("id", id.clone());
        let origin = command.position.map(|position| position.to_string());
        Ok(Rc::new(Resource { type_code: *code, id: id.clone(), document: tree.to_jsonb()?, origin }))
    }

    pub fn source<'s>(&self, step: &'s Step) -> Option<Json<'s>>
    where
        'a: 's,
    {
        step.patched.as_ref().map(|(_, patched)| patched.root()).or(self.commands[step.command].document())
    }

    fn write_documents(&mut self) -> Result<(), Failure> {
        let mut steps = std::mem::take(&mut self.steps);
        for (name, step) in &mut steps {
            pg::check_for_interrupts();
            let command = self.commands[step.command];
            let linked = self.source(step).map(|document| self.linked(name, command, document));
            step.resource = linked.transpose().map_err(|error| command.locate(error))?;
        }
        self.steps = steps;
        Ok(())
    }

    /// Replaces conditional references, each by the one resource that it matches after the transaction.
    fn resolve_references(&mut self, store: &Store) -> Result<(), Failure> {
        let (mut wanted, mut referring_types) = (BTreeMap::new(), HashSet::new());
        for ((code, _), step) in
            self.steps.iter().filter(|(_, step)| self.commands[step.command].position.is_some())
        {
            // A patch resolves only the conditional references that it adds.
            let mut inherited = Vec::new();
            step.patched
                .iter()
                .for_each(|(old, _)| each_reference(old.root(), &mut |text| inherited.push(text)));
            each_reference(self.source(step).unwrap_or(Json::null()), &mut |text| {
                if conditional_type(store.definitions(), text).is_some() && !inherited.contains(&text) {
                    wanted.entry(text.to_owned()).or_insert(self.commands[step.command]);
                    referring_types.insert(*code);
                }
            });
        }
        if wanted.is_empty() {
            return Ok(());
        }
        for _ in 0..MAX_ROUNDS {
            let mut draft = Draft::default();
            for (name, step) in &self.steps {
                draft.hide(name);
                step.resource.iter().for_each(|resource| draft.add(resource.clone()));
            }
            let (mut answers, mut fault) = (HashMap::new(), None);
            scope::with_new_snapshot(|| {
                for (text, command) in &wanted {
                    match self.answer(store, &draft, text) {
                        Ok(answer) => _ = answers.insert(text.clone(), answer),
                        Err(error) => _ = fault.get_or_insert_with(|| command.locate(error)),
                    }
                }
            });
            let is_changed = answers != self.links.answers;
            if is_changed {
                self.links.answers = answers;
                self.write_documents()?;
            }
            if !is_changed || !referring_types.iter().any(|code| draft.was_searched(*code)) {
                return fault.map_or(Ok(()), Err);
            }
        }
        Err(Error::limit(format!("conditional references depend on each other more than {MAX_ROUNDS} deep"))
            .into())
    }

    fn answer(&self, store: &Store, draft: &Draft, reference: &str) -> Result<String> {
        pg::check_for_interrupts();
        let query = plus::as_either(reference);
        let linked = replace_values(&query, "", |value| self.links.for_query(value));
        let criteria = linked.and_then(|linked| Criteria::parse(store, linked.as_deref().unwrap_or(&query)));
        let criteria = criteria.map_err(|error| error.at(format_args!("reference {}", quoted(reference))))?;
        let found = draft.matches(store, &criteria, false)?.pop().ok_or_else(|| {
            Error::new(
                SqlState::PRECONDITION_FAILED,
                format!("no resource matches the reference {}", criteria.shown()),
            )
        })?;
        Ok(text_of(store, &found.name))
    }
}
