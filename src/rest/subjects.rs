//! Finding the resources that each command of a transaction applies to.
//!
//! Rows must be locked in the order of their types and ids, and not in FHIR's order of methods. So nothing is written
//! here: the commands are simulated in FHIR's order on a [`Draft`].

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use fhir_core::limits::BUNDLE_MEMORY;
use fhir_core::memory::Budget;
use fhir_core::resource::{id_of, new_id};
use fhir_core::rest::links::{EntryTarget, replace_values};
use fhir_core::rest::{Failure, Method, Name, Revision};
use fhir_core::{Error, Result, SqlState};

use super::command::{Action, Command, Subject, check_same_id};
use super::draft::{Draft, Match};
use super::plan::{Basis, Plan, Step};
use super::read::{missing, text_of};
use crate::pg::{self, scope};
use crate::settings;
use crate::store::{Store, head, read};
use crate::write::conditions::{self, Criteria};

/// Fills in the steps and links of an empty plan, and locks its criteria.
pub fn find<'c, 'a>(store: &Store, plan: Plan<'c, 'a>) -> Result<Plan<'c, 'a>, Failure> {
    let mut planning = Planning { store, plan, draft: Draft::default(), created_for: HashMap::new() };
    planning.find_subjects()?;
    Ok(planning.plan)
}

struct Planning<'s, 'c, 'a> {
    store: &'s Store,
    plan: Plan<'c, 'a>,
    draft: Draft,
    /// The resource that each condition without a match has created. That resource need not meet the condition.
    created_for: HashMap<i64, Name>,
}

impl<'a> Planning<'_, '_, 'a> {
    fn find_subjects(&mut self) -> Result<(), Failure> {
        let commands = self.plan.commands;
        let brought =
            commands.iter().filter_map(|command| command.document()).map(|document| document.size());
        let budget = Budget::start(&BUNDLE_MEMORY).allowing(brought.sum());
        // Commands that need no search come first, since conditions can mention their `fullUrl`s.
        let mut names = Vec::with_capacity(commands.len());
        for command in commands {
            let name = match (&command.subject, &command.action) {
                (Subject::Named(name), _) => Some((name.clone(), Basis::Named)),
                (Subject::New, Action::Create(code, _)) => Some(((*code, new_id()), Basis::NewId)),
                _ => None,
            };
            if let Some((name, basis)) = &name {
                self.link(command, name, matches!(basis, Basis::NewId).then_some(1))
                    .map_err(|e| command.locate(e))?;
            }
            names.push(name);
        }
        let mut waiting = Vec::from_iter(0..commands.len());
        waiting.sort_by_key(|at| commands[*at].method());
        // A condition that mentions another conditional entry's `fullUrl` waits for a later round.
        while !waiting.is_empty() {
            let conditional =
                || waiting.iter().map(|at| (*at, commands[*at])).filter(|(_, c)| c.criteria().is_some());
            let open: HashSet<&str> = conditional().filter_map(|(_, command)| command.full_url).collect();
            let mut ready = HashMap::new();
            for (at, command) in conditional() {
                budget.check()?;
                ready.extend(
                    self.ready_criteria(command, &open).map_err(|e| command.locate(e))?.map(|c| (at, c)),
                );
            }
            conditions::lock_criteria(self.store, ready.values().map(Rc::as_ref))?;
            let is_searching = conditional().next().is_some() && commands.len() > 1;
            let mut postponed = Vec::new();
            for run in waiting.chunk_by(|a, b| {
                commands[*a].method() == Method::Delete && commands[*b].method() == Method::Delete
            }) {
                let mut added = Vec::new();
                for &at in run {
                    pg::check_for_interrupts();
                    budget.check()?;
                    let subjects = match (names[at].take(), ready.remove(&at)) {
                        (Some(named), _) => Ok(vec![named]),
                        (None, Some(criteria)) => self.search(at, criteria),
                        (None, None) => {
                            postponed.push(at);
                            continue;
                        }
                    };
                    for (name, basis) in subjects.map_err(|failure| commands[at].locate(failure))? {
                        self.add_step(at, &name, basis).map_err(|failure| commands[at].locate(failure))?;
                        added.extend(is_searching.then_some(name));
                    }
                }
                // Deletes enter the draft together, so that two deletes of one resource are detected as overlapping.
                added.iter().try_for_each(|name| self.add_to_draft(name))?;
            }
            if postponed.len() == waiting.len() {
                let error = Error::invalid("its condition and that of another entry depend on each other");
                return Err(commands[postponed[0]].locate(error));
            }
            waiting = postponed;
        }
        Ok(())
    }

    /// The command's criteria with `fullUrl`s replaced, or `None` while one of them is still `open`.
    fn ready_criteria(&self, command: &Command, open: &HashSet<&str>) -> Result<Option<Rc<Criteria>>> {
        let Some(criteria) = command.criteria() else { return Ok(None) };
        let mut is_waiting = false;
        let linked = replace_values(&criteria.query, &settings::base_url(), |value| {
            is_waiting |= open.contains(value) && command.full_url != Some(value);
            self.plan.links.for_query(value)
        })?;
        let criteria =
            linked.map_or_else(|| Ok(criteria.clone()), |query| Criteria::parse(self.store, &query))?;
        Ok((!is_waiting).then(|| Rc::new(criteria)))
    }

    /// The resources that a conditional command writes.
    fn search(&mut self, at: usize, criteria: Rc<Criteria>) -> Result<Vec<(Name, Basis)>, Failure> {
        let (store, command) = (self.store, self.plan.commands[at]);
        let allow_multiple = matches!(command.action, Action::Delete { allow_multiple: true });
        let look = || self.draft.matches(store, &criteria, allow_multiple);
        let (mut matches, existing) = scope::with_new_snapshot(|| {
            let matches = look()?;
            let stored =
                matches.first().filter(|found| found.version.is_some() && command.method() == Method::Post);
            let existing =
                stored.map(|Match { name: (code, id), .. }| read::current(store, *code, id)).transpose()?;
            Ok::<_, Error>((matches, existing.flatten()))
        })?;
        // Above READ COMMITTED, the snapshot may miss what the previous holder of the criteria's lock has committed.
        let names = |matches: &[Match]| Vec::from_iter(matches.iter().map(|found| found.name.clone()));
        if scope::snapshot_is_fixed() {
            match scope::with_latest_snapshot(look) {
                Ok(latest) if names(&latest) == names(&matches) => {}
                _ => return Err(head::concurrent_change().into()),
            }
        }
        if matches.is_empty() {
            matches.extend(
                self.created_for
                    .get(&criteria.identity)
                    .map(|name| Match { name: name.clone(), version: None }),
            );
        }
        let (name, basis) = match (&command.action, matches.first()) {
            (Action::Create(..), Some(Match { name, version })) => {
                self.link(command, name, *version)?;
                self.plan.found.push((at, name.clone(), existing));
                return Ok(Vec::new());
            }
            (_, Some(Match { name, .. })) => {
                if let Some(own) = command.document().map(id_of).transpose()?.flatten() {
                    check_same_id(own, &name.1, "the match")?;
                }
                self.link(command, name, None)?;
                let basis = |version: Option<i32>| Basis::Matched {
                    version: version.unwrap_or(0),
                    criteria: criteria.clone(),
                };
                return Ok(matches.into_iter().map(|found| (found.name, basis(found.version))).collect());
            }
            (Action::Patch(_), None) => {
                let error = Error::new(
                    SqlState::PRECONDITION_FAILED,
                    format!("no resource matches {}", criteria.shown()),
                );
                return Err(Failure::not_found(error));
            }
            (action, None) => {
                command.preconditions.check(&format!("a match of {}", criteria.shown()), None)?;
                match action {
                    Action::Update(code, document) if let Some(id) = id_of(*document)? => {
                        ((*code, id.to_owned()), Basis::Unmatched)
                    }
                    Action::Create(code, _) | Action::Update(code, _) => ((*code, new_id()), Basis::NewId),
                    _ => return Ok(Vec::new()),
                }
            }
        };
        self.link(command, &name, matches!(basis, Basis::NewId).then_some(1))?;
        self.created_for.insert(criteria.identity, name.clone());
        Ok(vec![(name, basis)])
    }

    fn link(&mut self, command: &Command<'a>, name: &Name, version: Option<i32>) -> Result<()> {
        let Some(full_url) = command.full_url.filter(|_| command.method() != Method::Delete) else {
            return Ok(());
        };
        let is_canonical = command.document().and_then(|document| document.text("url")) == Some(full_url);
        self.plan
            .links
            .add(full_url, EntryTarget { reference: text_of(self.store, name), version, is_canonical })
    }

    fn add_step(&mut self, at: usize, name: &Name, basis: Basis) -> Result<(), Failure> {
        let (store, command) = (self.store, self.plan.commands[at]);
        if let Some(other) =
            self.plan.steps.get(name).and_then(|step| self.plan.commands[step.command].position)
        {
            return Err(Error::invalid(format!("{other} writes {} too", text_of(store, name)))
                .with_hint("A transaction can write each resource only once.")
                .into());
        }
        let mut patched = None;
        if let Action::Patch(patch) = &command.action {
            let current = scope::with_new_snapshot(|| {
                read::current(store, name.0, &name.1)?.ok_or_else(|| missing(store, name, None))
            })?;
            let version = Revision::of(current.root()).version;
            command.preconditions.check(&text_of(store, name), Some(version))?;
            let result = patch.apply(current.root()).map_err(|error| match error.state {
                // 422: the patch is well formed, but cannot be applied to this resource.
                SqlState::INVALID_VALUE => Failure { status: 422, error },
                _ => error.into(),
            })?;
            patched = Some((current, result));
        }
        self.plan.steps.insert(name.clone(), Step { command: at, basis, resource: None, patched });
        Ok(())
    }

    fn add_to_draft(&mut self, name: &Name) -> Result<(), Failure> {
        let step = &self.plan.steps[name];
        let command = self.plan.commands[step.command];
        match self.plan.source(step).map(|document| self.plan.linked(name, command, document)) {
            Some(resource) => self.draft.add(resource.map_err(|error| command.locate(error))?),
            None => self.draft.hide(name),
        }
        Ok(())
    }
}
