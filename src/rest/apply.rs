//! Writes a [`Plan`]. Rows are locked in the order of their types and ids, so two transactions cannot deadlock.
//!
//! A statement locks its rows in the order given, so consecutive writes of one kind share a statement. A row with a
//! condition is locked on its own. A row that is locked already, or has a new id, can be written at any time, so all of
//! those are written together at the end.

use std::collections::HashMap;
use std::rc::Rc;

use fhir_core::jsonb::Jsonb;
use fhir_core::packed::hash;
use fhir_core::resource::Resource;
use fhir_core::rest::bundle::ResponseSize;
use fhir_core::rest::precondition::Preconditions;
use fhir_core::rest::{Body, Name, Response, Revision};
use fhir_core::search::resolve::Expansions;
use fhir_core::{Error, Result, SqlState};

use super::Return;
use super::command::Action;
use super::plan::{Basis, Plan, Step};
use super::read::text_of;
use crate::pg::datum::StoredJsonb;
use crate::pg::{self, scope};
use crate::search::matches::search_matches;
use crate::settings;
use crate::store::{Store, head, read};
use crate::write::tables::{self, LOAD_ROWS};
use crate::write::{self, Existing, Intent, Outcome, protected, references};

/// Bounds the size of one statement's argument.
const STATEMENT_ROWS: usize = 2000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Put,
    /// A put that must find no resource.
    Insert,
    Delete,
    /// The target of a reference, which is locked and not written.
    Hold,
}

struct Row<'p> {
    name: &'p Name,
    resource: Option<Rc<Resource>>,
}

struct Applying<'p> {
    store: &'p Store,
    plan: &'p Plan<'p, 'p>,
    wanted: Return,
    /// Consecutive writes of one kind whose rows are not locked yet.
    run: (Kind, Vec<Row<'p>>),
    free_puts: Vec<Row<'p>>,
    free_deletes: Vec<Row<'p>>,
    written: HashMap<&'p Name, (Outcome, Option<Jsonb>)>,
    responses: Vec<Response>,
}

pub fn apply(store: &Store, plan: &Plan, wanted: Return) -> Result<Vec<Response>> {
    let resources = plan.steps.values().filter_map(|step| step.resource.as_ref());
    let targets = references::targets_of(store, resources.map(|resource| resource.document.root()));
    let mut applying = Applying {
        store,
        plan,
        wanted,
        run: (Kind::Put, Vec::new()),
        free_puts: Vec::new(),
        free_deletes: Vec::new(),
        written: HashMap::new(),
        responses: vec![Response::new(204); plan.commands.len()],
    };
    references::deferring_with_own_locks(store, &|error, name| locate(plan, error, name), || {
        let mut targets = targets.iter().filter(|name| !plan.steps.contains_key(name)).peekable();
        for (name, step) in &plan.steps {
            pg::check_for_interrupts();
            while let Some(target) = targets.next_if(|target| *target < name) {
                applying.queue(Kind::Hold, Row { name: target, resource: None })?;
            }
            applying.take(name, step)?;
        }
        targets.try_for_each(|name| applying.queue(Kind::Hold, Row { name, resource: None }))?;
        applying.finish()
    })?;
    if applying.written.len() > LOAD_ROWS {
        tables::merge_pending(store)?;
    }
    scope::with_new_snapshot(|| applying.respond())
}

fn locate(plan: &Plan, error: Error, name: &Name) -> Error {
    match plan.steps.get(name) {
        Some(step) => plan.commands[step.command].locate(error).into(),
        None => error,
    }
}

impl<'p> Applying<'p> {
    fn take(&mut self, name: &'p Name, step: &'p Step) -> Result<()> {
        let preconditions = &self.plan.commands[step.command].preconditions;
        let mut row = Row { name, resource: step.resource.clone() };
        let is_put = row.resource.is_some();
        match &step.basis {
            Basis::NewId => self.free_puts.push(row),
            Basis::Unmatched => self.queue(Kind::Insert, row)?,
            Basis::Named if step.patched.is_none() && preconditions.is_empty() => {
                self.queue(if is_put { Kind::Put } else { Kind::Delete }, row)?;
            }
            Basis::Named if is_put && step.patched.is_none() && *preconditions == Preconditions::ABSENT => {
                self.queue(Kind::Insert, row)?;
            }
            Basis::Named | Basis::Matched { .. } => {
                self.flush()?;
                let intent = if is_put { Intent::Update } else { Intent::Delete };
                let version = write::lock(self.store, name.0, &name.1, intent)?;
                let is_due =
                    self.review(step, &mut row, version).map_err(|error| locate(self.plan, error, name))?;
                match (is_due, is_put, version) {
                    (true, true, None) => self.queue(Kind::Insert, row)?,
                    (true, true, Some(_)) => self.free_puts.push(row),
                    (true, false, Some(_)) => self.free_deletes.push(row),
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// Checks a step against its locked row, which may have changed since planning. Returns whether to write.
    fn review(&self, step: &Step, row: &mut Row, version: Option<i32>) -> Result<bool> {
        let (store, command, (code, id)) = (self.store, self.plan.commands[step.command], row.name);
        let current = || scope::with_new_snapshot(|| read::current(store, *code, id));
        let mut is_lost = step.patched.is_some() && version.is_none();
        if let Basis::Matched { version: matched, criteria } = &step.basis
            && version != Some(*matched)
        {
            let still_matches = |document: Jsonb| {
                let (base_url, expansions) = (settings::base_url(), Expansions::default());
                scope::with_new_snapshot(|| {
                    search_matches(store, document.root(), &criteria.search, &base_url, &expansions)
                })
            };
            is_lost |= !current()?.map_or(Ok(false), still_matches)?;
        }
        if version.is_none() && is_lost && store.has_policies()? && current()?.is_some() {
            return Err(protected(store, row.name));
        }
        if is_lost {
            // As in a plain DELETE, a row that no longer matches is left alone.
            let is_skipped = row.resource.is_none() && command.preconditions.is_empty();
            return if is_skipped { Ok(false) } else { Err(head::concurrent_change()) };
        }
        command.preconditions.check(&text_of(store, row.name), version)?;
        if let (Some((old, _)), Action::Patch(patch)) = (&step.patched, &command.action)
            && version != Some(Revision::of(old.root()).version)
        {
            let patched = patch.apply(current()?.ok_or_else(head::concurrent_change)?.root())?;
            row.resource = Some(self.plan.linked(row.name, command, patched.root())?);
        }
        Ok(true)
    }

    fn queue(&mut self, kind: Kind, row: Row<'p>) -> Result<()> {
        if self.run.0 != kind {
            self.flush()?;
            self.run.0 = kind;
        }
        self.run.1.push(row);
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let rows = std::mem::take(&mut self.run.1);
        self.write(self.run.0, &rows)
    }

    /// Deletes go first where the locks allow, so that a user's unique index sees FHIR's order: DELETE, then POST and
    /// PUT.
    fn finish(&mut self) -> Result<()> {
        let (deletes, mut puts) =
            (std::mem::take(&mut self.free_deletes), std::mem::take(&mut self.free_puts));
        self.write(Kind::Delete, &deletes)?;
        if self.run.0 == Kind::Put {
            puts.splice(0..0, self.run.1.drain(..));
        }
        self.flush()?;
        self.write(Kind::Put, &puts)
    }

    fn write(&mut self, kind: Kind, rows: &[Row<'p>]) -> Result<()> {
        rows.chunks(STATEMENT_ROWS).try_for_each(|rows| match kind {
            Kind::Hold => references::lock_targets(self.store, rows.iter().map(|row| row.name)),
            Kind::Delete => {
                let names = Vec::from_iter(rows.iter().map(|row| row.name.clone()));
                let deleted = write::delete_all(self.store, &names)?;
                // The count is read only when the request is a single command, so it can all go to the first.
                self.responses[self.plan.steps[rows[0].name].command].deleted += deleted;
                if deleted < names.len() as u64 { self.check_gone(&names) } else { Ok(()) }
            }
            Kind::Put | Kind::Insert => self.put(kind, rows),
        })
    }

    /// Fails if a deleted resource is still there. `DELETE` silently skips a row that a policy shows but protects, or
    /// that a trigger skips, and the response would then wrongly report success.
    fn check_gone(&self, names: &[Name]) -> Result<()> {
        let has_triggers = self.store.triggers.has_user_triggers;
        if !self.store.has_policies()? && !has_triggers {
            return Ok(());
        }
        let (types, ids): (Vec<_>, Vec<_>) =
            names.iter().map(|(code, id)| (self.store.type_name(*code), id.as_str())).unzip();
        let mut refuse = |position: usize, _, _: StoredJsonb| {
            let name = &names[position];
            let error = match self.store.has_policies()? {
                true => protected(self.store, name),
                false => write::skipped(self.store, name.0, &name.1),
            };
            Err(locate(self.plan, error, name))
        };
        scope::with_new_snapshot(|| read::each_current(self.store, &types, &ids, &mut refuse)).map(drop)
    }

    fn put(&mut self, kind: Kind, rows: &[Row<'p>]) -> Result<()> {
        let resources = Vec::from_iter(rows.iter().filter_map(|row| row.resource.as_deref()));
        let existing = if kind == Kind::Put { Existing::Replace } else { Existing::Keep };
        let outcomes =
            write::upsert(self.store, &resources, existing, self.wanted == Return::Representation)?;
        for (row, (outcome, document)) in rows.iter().zip(outcomes) {
            if outcome == Outcome::Skipped {
                return Err(locate(self.plan, write::skipped(self.store, row.name.0, &row.name.1), row.name));
            }
            if kind == Kind::Insert && outcome != Outcome::Created {
                return Err(locate(self.plan, self.in_the_way(row.name)?, row.name));
            }
            self.written.insert(row.name, (outcome, document));
        }
        Ok(())
    }

    fn in_the_way(&self, name: &Name) -> Result<Error> {
        let (step, text) = (&self.plan.steps[name], text_of(self.store, name));
        let current = scope::with_new_snapshot(|| read::current(self.store, name.0, &name.1))?;
        let version = current.map(|document| Revision::of(document.root()).version);
        Ok(match self.plan.commands[step.command].preconditions.check(&text, version) {
            Err(failed) => failed,
            Ok(()) if matches!(step.basis, Basis::Unmatched) => {
                Error::new(SqlState::CONFLICT, format!("{text} exists, and does not match the condition"))
            }
            Ok(()) if self.store.has_policies()? => {
                Error::new(SqlState::CONFLICT, format!("{text} exists, and a policy hides it"))
            }
            Ok(()) => head::concurrent_change(),
        })
    }

    fn respond(&mut self) -> Result<Vec<Response>> {
        let identity = |(code, id): &Name| (*code, hash::key(id));
        let heads = match self.wanted {
            Return::Minimal | Return::Outcome => {
                head::visible(self.store, self.written.keys().map(|name| identity(name)))?
            }
            Return::Representation => HashMap::new(),
        };
        let answer = |status, name: &Name, document: Option<Jsonb>| {
            let document = match document {
                None if self.wanted == Return::Representation => read::current(self.store, name.0, &name.1)?,
                known => known,
            };
            let of_head =
                |head: &head::Version| Revision { version: head.number, last_updated: head.last_updated };
            let revision = document.as_ref().map(|document| Revision::of(document.root()));
            let revision = revision.or_else(|| heads.get(&identity(name)).map(of_head)).ok_or_else(|| {
                let message =
                    format!("a trigger or a policy has kept {} from being stored", text_of(self.store, name));
                locate(self.plan, Error::new(SqlState::PRECONDITION_FAILED, message), name)
            })?;
            Ok::<_, Error>(Response {
                location: Some(format!("{}/_history/{}", text_of(self.store, name), revision.version)),
                revision: Some(revision),
                body: document
                    .filter(|_| self.wanted == Return::Representation)
                    .map_or(Body::None, Body::Resource),
                ..Response::new(status)
            })
        };
        let mut responses = std::mem::take(&mut self.responses);
        for (name, (outcome, document)) in self.written.drain() {
            let status = if outcome == Outcome::Created { 201 } else { 200 };
            responses[self.plan.steps[name].command] = answer(status, name, document)?;
        }
        // Any number of conditional creates can find the same large resource.
        let mut size = ResponseSize::default();
        for (command, name, document) in &self.plan.found {
            responses[*command] = size.admit(answer(200, name, document.clone())?)?;
        }
        match self.wanted {
            Return::Outcome => responses.into_iter().map(Response::with_outcome).collect(),
            _ => Ok(responses),
        }
    }
}
